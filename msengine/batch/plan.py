"""Reading a plan, and finding all the faults that can be found without its data."""

import hashlib
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from msengine.batch import catalogue
from msengine.batch.bounds import check_plan_file
from msengine.batch.catalogue import Function
from msengine.batch.faults import PlanError
from msengine.batch.linked import LinkedTable, join_parameters, linked_tables, located
from msengine.batch.options import Converter, accepts, parameters_of, path_from
from msengine.batch.scanning import scan
from msengine.batch.steps import PlannedAnalysis, Step
from msengine.data.graph import as_list
from msengine.data.joins.method import Joining
from msengine.data.labels import Labelled
from msengine.data.wording import listed, suggestion
from msengine.disclosure.rules import Rules
from msengine.io.layouts import LAYOUTS, VISIT_LAYOUTS
from msengine.io.reading import read

VERSION = 2  # It added [tables], joins and [labels].
NAME = re.compile(r"\w[\w-]{0,59}")
_SETTINGS = {"version": int, "title": str, "seed": int, "out": str}
_SECTIONS = ("input", "tables", "labels", "prepare", "analysis", "export")


@dataclass(eq=False)
class Plan:
    file: Path
    text: str
    title: str
    seed: int
    out: Path
    written: dict[str, Any]
    input: Path = Path()
    partitioned: bool = False
    reading: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, LinkedTable] = field(default_factory=dict)  # those that are joined
    labels: dict[str, Any] = field(default_factory=dict)  # the arguments of `label`
    preparations: list[Step] = field(default_factory=list)
    analyses: list[PlannedAnalysis] = field(default_factory=list)
    export: Rules | None = None

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


def _parsed(file: Path) -> tuple[str, dict[str, Any]]:
    raw = file.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return text, tomllib.loads(text)
    except UnicodeDecodeError:
        raise PlanError(file, ["It is not UTF-8 text. Save it in that encoding."]) from None
    except (ValueError, RecursionError) as error:
        advice = " Write a Windows path in single quotes." if b"\\" in raw else ""
        raise PlanError(file, [f"It is not TOML: {error}.{advice}"]) from None


def read_plan(file: Path) -> Plan:
    check_plan_file(file)
    text, written = _parsed(file)
    if accepts(int, version := written.get("version", VERSION)) and version > VERSION:
        raise PlanError(
            file, [f"It has version {version}, and this release reads up to {VERSION}."]
        )
    known = [*_SETTINGS, *_SECTIONS]
    settings: dict[str, Any] = {}
    faults = []
    for name, value in written.items():
        if name not in known:
            faults.append(f"There is no setting {name!r}.{suggestion(name, known)}")
        elif name in _SETTINGS and accepts(_SETTINGS[name], value) and str(value)[:1] != "-":
            settings[name] = value
        elif name in _SETTINGS:
            faults.append(
                f"{name} must be {'text' if _SETTINGS[name] is str else 'a whole number from 0'}."
            )
    out = file.parent / f"{file.stem}-results"
    try:
        out = path_from(file.parent, "out", settings["out"]) if "out" in settings else out
    except ValueError as error:
        faults.append(str(error))
    plan = Plan(
        file=file,
        text=text,
        title=settings.get("title", file.stem),
        seed=settings.get("seed", 1),
        out=out,
        written=written,
    )
    reader = _PlanReader(plan, faults)
    reader.input(written.get("input"))
    reader.linked(written)
    reader.export(written.get("export"))
    reader.labels(written.get("labels", {}))
    for number, table in enumerate(reader.tables("prepare", written), 1):
        reader.preparation(f"prepare {number}", table)
    for table in reader.tables("analysis", written):
        reader.analysis(table)
    if not written.get("analysis"):
        faults.append("There is no [[analysis]].")
    if faults:
        raise PlanError(file, faults)
    return plan


class _PlanReader:
    def __init__(self, plan: Plan, faults: list[str]) -> None:
        self._plan = plan
        self._faults = faults
        self._names: set[str] = set()
        self._estimators = catalogue.ON_HISTORIES
        self._linked: dict[str, LinkedTable] = {}

    def _converter(self) -> Converter:
        return Converter(self._plan.file.parent, self._plan.seed)

    def tables(self, name: str, within: dict[str, Any]) -> list[dict[str, Any]]:
        found = within.get(name, [])
        found = [found] if isinstance(found, dict) else found
        if isinstance(found, list) and all(isinstance(table, dict) for table in found):
            return [dict(table) for table in found]
        self._faults.append(f"Write each {name} as a table, under a heading in double brackets.")
        return []

    def _flag(self, where: str, table: dict[str, Any], name: str) -> bool:
        if not isinstance(value := table.pop(name, False), bool):
            self._faults.append(f"{where}: {name} is true or false.")
        return value is True

    def input(self, table: Any) -> None:
        if not isinstance(table, dict) or not isinstance(table.get("path"), str):
            self._faults.append("There is no [input] with a path.")
            return
        plan = self._plan
        table = dict(table)
        path = table.pop("path")
        plan.partitioned = self._flag("input", table, "partitioned")
        layout = str(table.get("layout", "episodes"))
        known = parameters_of(read) | (parameters_of(scan) if plan.partitioned else {})
        plan.reading, faults = self._converter().arguments(
            table, LAYOUTS.get(layout, LAYOUTS["episodes"]).parameters | known
        )
        plan.input = located(plan.file.parent, path, plan.reading, faults)
        self._faults += [f"input: {fault}" for fault in faults]
        if plan.partitioned or layout in VISIT_LAYOUTS:
            self._estimators = catalogue.ON_DISK if plan.partitioned else catalogue.ON_VISITS

    def linked(self, written: dict[str, Any]) -> None:
        self._linked = linked_tables(written.get("tables", {}), self._converter(), self._faults)

    def export(self, table: Any) -> None:
        if table is None:
            return
        known = ["minimum", "rounding", "preset"]
        if not isinstance(table, dict):
            self._faults.append("Write [export] as a heading, with minimum = 5 beneath it.")
        elif unknown := [name for name in table if name not in known]:
            self._faults.append(
                f"export: There is no setting {unknown[0]!r}, only {listed(known)}."
                + suggestion(unknown[0], known)
            )
        else:
            try:
                self._plan.export = Rules.of(**table)
            except ValueError as error:
                self._faults.append(f"export: {error}")

    def labels(self, table: Any) -> None:
        if not isinstance(table, dict):
            self._faults.append("Write the labels as a table, under the heading [labels].")
            return
        self._plan.labels, faults = self._converter().arguments(
            table, parameters_of(Labelled.label)
        )
        self._faults += [f"labels: {fault}" for fault in faults]

    def _step(
        self,
        where: str,
        table: dict[str, Any],
        functions: dict[str, Function],
        converter: Converter,
    ) -> Step | None:
        name = table.pop("function", None)
        if not isinstance(name, str) or name not in functions:
            self._faults.append(
                f"{where}: function = {name!r} is not possible here. The choices are "
                f"{listed(functions, 30) or 'none'}.{suggestion(name, functions)}"
            )
            return None
        function = functions[name]
        known = join_parameters() if function is Joining.join else parameters_of(function)
        repeats = functions is not catalogue.PREPARATIONS  # They give one data set.
        repeatable = [
            option for option in known if repeats and catalogue.takes_one(function, option)
        ]
        for option in repeatable:
            kind = known[option].annotation
            known[option] = known[option].replace(annotation=kind | Sequence[kind])  # type: ignore[valid-type]
        arguments, faults = converter.arguments(table, known)
        faults += [
            f"{option} is empty."
            for option, value in arguments.items()
            if isinstance(value, list) and not value and catalogue.takes_one(function, option)
        ]
        self._faults += [f"{where}: {fault}" for fault in faults]
        return Step(where, function, arguments)

    def preparation(self, where: str, table: dict[str, Any]) -> None:
        functions = catalogue.PREPARATIONS if self._estimators is catalogue.ON_HISTORIES else {}
        given: dict[str, Any] = {}
        if functions and table.get("function") == "join":
            name = table.pop("table", None)
            if not isinstance(name, str) or name not in self._linked:
                self._faults.append(
                    f"{where}: table = {name!r} must name one of the [tables], which are "
                    f"{listed(self._linked) or 'none'}.{suggestion(name, self._linked)}"
                )
                return
            linked = self._plan.tables[name] = self._linked[name]
            table = linked.defaults | table
            given = {"table": linked.path, **linked.reading}
            where = f"{where}, joining {name}"
        if step := self._step(where, table, functions, self._converter()):
            self._plan.preparations.append(replace(step, arguments=given | step.arguments))

    def _name(self, table: dict[str, Any], prefix: str = "") -> str:
        name = table.pop("name", table.get("function", "analysis"))
        if not isinstance(name, str) or not NAME.fullmatch(name):
            self._faults.append(f"The name {name!r} names files, so use letters, digits, - and _.")
        elif f"{prefix}{name}".casefold() in self._names:
            self._faults.append(f"{prefix}{name} comes twice. Give one another name.")
        self._names.add(f"{prefix}{name}".casefold())
        return f"{prefix}{name}"

    def analysis(self, table: dict[str, Any]) -> None:
        written = dict(table)
        converter = self._converter()
        follow_ups = self.tables("then", table)
        name = self._name(table)
        groups = table.pop("groups", [])
        save = self._flag(name, table, "save")
        table.pop("then", None)
        if not accepts(str | Sequence[str], groups):
            self._faults.append(f"{name}: groups names columns.")
            groups = []
        if (first := self._step(name, table, self._estimators, converter)) is None:
            return
        steps = {name: first}
        for follow_up in follow_ups:
            label = self._name(follow_up, f"{name}.")
            source = f"{name}.{follow_up.pop('of')}" if "of" in follow_up else name
            if source not in steps:
                self._faults.append(
                    f"{label}: of must name an earlier step, and there is no {source}."
                )
                continue
            functions = catalogue.follow_ups(catalogue.outcome_of(steps[source].function))
            if step := self._step(label, follow_up, functions, converter):
                steps[label] = replace(step, source=source)
        apart = self._apart(list(steps.values()), as_list(groups))
        files = list(converter.files)
        # Saved work is void once the labels of any table change.
        readings = [self._plan.reading, *(table.reading for table in self._plan.tables.values())]
        files += [reading["catalogue"] for reading in readings if "catalogue" in reading]
        self._plan.analyses.append(
            PlannedAnalysis(
                steps=list(steps.values()), groups=apart, save=save, written=written, files=files
            )
        )

    def _apart(self, steps: list[Step], groups: list[str]) -> list[str]:
        """The columns of `by` too, unless their groups are compared or are read in one pass."""
        arguments = steps[0].arguments
        by = as_list(arguments.get("by"))
        if not all(isinstance(name, str) for name in by):
            return []
        if self._plan.partitioned:
            arguments["by"] = [*groups, *by]
            return []
        compared = by if steps[0].function in catalogue.GROUPS_TOGETHER else []
        for step in steps[1:]:
            reference = step.arguments.get("reference")
            compared += [name for name in by if isinstance(reference, dict) and name in reference]
        arguments["by"] = list(dict.fromkeys(compared))
        return list(dict.fromkeys([*groups, *(name for name in by if name not in compared)]))
