"""A plan's second set of outputs, which holds only what has passed the rules of its [export]."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from msengine.batch.folder import REPORT, file_stem, output_file, remove_outputs
from msengine.batch.jobs import Outcome
from msengine.batch.outputs import Section, status_of, write_outputs
from msengine.batch.plan import Plan
from msengine.batch.progress import Progress
from msengine.batch.record import FORMAT, VERSION, Record, write_record
from msengine.batch.report import write_report
from msengine.batch.steps import PlannedAnalysis
from msengine.batch.subgroups import Subgroup
from msengine.data.groups import about
from msengine.disclosure.rules import SMALL_GROUPS
from msengine.disclosure.sheets import SHEET, SHEET_COLUMNS, Verdict, sheet_row
from msengine.io.writing import write_csv

EXPORT = "export"
_RECORD = "record.json"
_FAILED = "The analysis failed in this group. The report that stays on the server says why."
_GENERAL_FILES = {
    REPORT: "It shows the cleared tables and figures, under the plan's title and names.",
    _RECORD: "It holds the versions, the time of the run and the names of the outputs.",
    SHEET: "This sheet. It names no group, level or profile that is withheld.",
}
_NEVER = (
    "The description of the data, the sizes of groups, warnings, errors, paths, digests, the "
    "plan's text, saved models and progress."
)


def remove_export(out: Path, earlier: list[str]) -> None:
    """What an earlier run exported, which may have passed other rules."""
    folder = out / EXPORT
    if not folder.is_dir():
        return
    (folder / "progress").mkdir(exist_ok=True)  # Removing notes the files' permissions there.
    remove_outputs(folder, earlier, [])
    shutil.rmtree(folder / "progress", ignore_errors=True)
    for name in _GENERAL_FILES:
        (folder / name).unlink(missing_ok=True)
    for emptied in (folder / "tables", folder / "plots", folder):
        with suppress(OSError):
            emptied.rmdir()


class _ClearedProgress:
    """The outcomes of one analysis, with their exports in place of their outputs."""

    def __init__(self, progress: Progress, groups: list[Subgroup]) -> None:
        self._progress = progress
        self.verdicts: dict[
            str, list[tuple[dict[str, Any], Verdict]]
        ] = {}  # by step, with their groups
        self.remarks: list[str] = []
        self.groups: list[tuple[dict[str, object], None] | None] = []
        for number, group in enumerate(groups):
            outcome = progress.outcome(number)
            self.groups.append((group.labels, None) if outcome.may_be_named else None)
            if not outcome.may_be_named:
                self.remarks.append(SMALL_GROUPS)
                continue
            self.remarks += [about(group.labels, _FAILED)] if outcome.error else []
            for output, verdict in zip(outcome.exports, outcome.verdicts, strict=True):
                self.verdicts.setdefault(output.step, []).append((group.labels, verdict))

    def outcome(self, group: int) -> Outcome:
        outcome = self._progress.outcome(group)
        return Outcome(outcome.exports, _FAILED if outcome.error else None)


def _of_groups(found: list[tuple[dict[str, Any], Verdict]]) -> list[Verdict]:
    """A reason names its group, unless it holds in all."""

    def in_words(labels: dict[str, Any], reason: str) -> str:
        is_common = all(reason in verdict.withheld for _, verdict in found)
        return reason if is_common else about(labels, reason)

    return [
        verdict._replace(withheld=[in_words(labels, reason) for reason in verdict.withheld])
        for labels, verdict in found
    ]


def _sheet_rows(
    folder: Path, section: Section, cleared: _ClearedProgress, rules: str
) -> Iterator[list[str]]:
    for step in section.analysis.steps:
        found = cleared.verdicts.get(step.name, [])
        verdicts = _of_groups(found)
        if cleared.remarks or not verdicts:
            verdicts.append(
                Verdict(False, verdicts[0].rule if verdicts else rules, cleared.remarks)
            )
        for ending in ("csv", "parquet"):
            yield sheet_row(f"tables/{file_stem(step.name)}.{ending}", verdicts)
        shown = [each for group in section.groups for each in group.shown]
        pictures = [each.picture for each in shown if each.output.step == step.name]
        for picture, (_, verdict) in zip(pictures, found, strict=True):
            if picture is not None:
                yield sheet_row(picture.relative_to(folder).as_posix(), [verdict])


def _write_sheet(folder: Path, rows: list[list[str]], rules: str) -> None:
    rows += [[name, "cleared", f"{rules} {what}", _NEVER] for name, what in _GENERAL_FILES.items()]
    listed = {row[0] for row in rows}
    for file in sorted(filter(Path.is_file, folder.rglob("*"))):
        if (name := file.relative_to(folder).as_posix()) not in listed:
            rows.append([name, "NOT CHECKED", "This run did not write it.", ""])
    sheet = pd.DataFrame(rows, columns=SHEET_COLUMNS)
    with output_file(folder, folder / SHEET) as stream:
        write_csv([sheet], stream, sheet.columns)


def write_export(
    plan: Plan, work: list[tuple[PlannedAnalysis, list[Subgroup], Progress]], record: Record
) -> None:
    folder = plan.out / EXPORT
    remove_export(plan.out, record["outputs"])  # The record of an earlier run may be lost.
    folder.mkdir(exist_ok=True)
    rules = str(plan.export)
    sections = []
    rows: list[list[str]] = []
    for analysis, groups, progress in work:
        cleared = _ClearedProgress(progress, groups)
        sections.append(write_outputs(folder, analysis, cleared.groups, cleared.outcome))
        rows += _sheet_rows(folder, sections[-1], cleared, rules)
    # The first record has paths, digests of the data, warnings and the plan's conditions.
    public = {"format": f"{FORMAT} export", "version": VERSION, "export": rules}
    public |= {name: record[name] for name in ("finished", "versions", "outputs")}
    public |= status_of(sections)
    write_report(folder, plan, None, sections, public)
    write_record(folder, public)
    _write_sheet(folder, rows, rules)
