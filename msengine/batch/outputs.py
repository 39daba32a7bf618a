"""A plan's tables, plots and models as files, written one group at a time."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from msengine.batch.folder import file_stem, output_file
from msengine.batch.jobs import Outcome, Output
from msengine.batch.steps import PlannedAnalysis
from msengine.io.writing import write_csv, write_parquet

_SHOWN_ROWS = 60
_SHOWN_TIMES = 5
_HELD_ROWS = 200_000  # Tables beyond so many rows are read again for each file.


@dataclass
class Shown:
    """What the report shows of an output, whose table is cut short."""

    output: Output
    rows: int
    picture: Path | None


@dataclass
class GroupReport:
    labels: dict[str, Any]
    subjects: int | None  # None in an export
    error: str | None
    shown: list[Shown] = field(default_factory=list)


@dataclass
class Section:
    analysis: PlannedAnalysis
    groups: list[GroupReport]


def _excerpt(table: pd.DataFrame) -> pd.DataFrame:
    axis = next((name for name in ("time", "value") if name in table), None)
    if len(table) > _SHOWN_ROWS and axis is not None:
        times = table[axis].drop_duplicates().sort_values()
        picks = [len(times) * k // _SHOWN_TIMES - 1 for k in range(1, _SHOWN_TIMES + 1)]
        table = table[table[axis].isin(times.iloc[picks])]
    return table[:_SHOWN_ROWS].copy()


def _write_bytes(out: Path, file: Path, content: Any) -> Path | None:
    if content is None:
        return None
    with output_file(out, file) as stream:
        stream.write(content.tobytes())
    return file


def _file_name(number: int, labels: dict[str, Any], repeat: int) -> str:
    """The number keeps apart labels that differ only in what a file name cannot hold."""
    words = re.sub(r"[^A-Za-z0-9]+", "-", " ".join(f"{k} {v}" for k, v in labels.items()))
    parts = [f"{number + 1:03}", words[:60].strip("-"), str(repeat + 1) if repeat else ""]
    return "-".join(filter(None, parts))


def write_outputs(
    out: Path,
    analysis: PlannedAnalysis,
    groups: Sequence[tuple[dict[str, Any], int | None] | None],
    outcome_of: Callable[[int], Outcome],
) -> Section:
    """Each group has its labels and its size, or is None if it may not be named."""
    named = {number: group for number, group in enumerate(groups) if group is not None}
    section = Section(analysis, [])
    held: dict[int, list[Output]] = {}
    rows = 0
    for number, (labels, subjects) in named.items():
        outcome = outcome_of(number)
        if (rows := rows + sum(len(output.table) for output in outcome.outputs)) <= _HELD_ROWS:
            held[number] = [each._replace(picture=None, model=None) for each in outcome.outputs]
        section.groups.append(report := GroupReport(labels, subjects, outcome.error))
        for output in outcome.outputs:
            earlier_steps = [shown.output.step for shown in report.shown]
            name = _file_name(number, labels, repeat=earlier_steps.count(output.step))
            stem = file_stem(output.step)
            picture = _write_bytes(out, out / "plots" / stem / f"{name}.png", output.picture)
            _write_bytes(out, out / "models" / stem / f"{name}.msengine", output.model)
            short = output._replace(table=_excerpt(output.table), picture=None, model=None)
            report.shown.append(Shown(short, len(output.table), picture))

    def tables(step: str) -> Iterator[pd.DataFrame]:
        for number, (labels, _) in named.items():
            for output in held[number] if number in held else outcome_of(number).outputs:
                if output.step == step and len(output.table.columns):
                    yield with_labels(output.table, labels)

    (out / "tables").mkdir(exist_ok=True)
    names = [step.name for step in analysis.steps]
    for step in names:
        samples = [
            with_labels(shown.output.table, group.labels)
            for group in section.groups
            for shown in group.shown
            if shown.output.step == step and len(shown.output.table.columns)
        ]
        if samples:
            like = pd.concat(samples)
            with output_file(out, out / "tables" / f"{file_stem(step)}.csv") as stream:
                write_csv(tables(step), stream, like.columns)
            with output_file(out, out / "tables" / f"{file_stem(step)}.parquet") as stream:
                write_parquet(tables(step), stream, like)
    return section


def with_labels(table: pd.DataFrame, labels: dict[str, Any]) -> pd.DataFrame:
    front = {name: pd.Series([value]).repeat(len(table)).array for name, value in labels.items()}
    return pd.DataFrame(front | {name: table[name].array for name in table if name not in front})


def status_of(sections: Sequence[Section]) -> dict[str, Any]:
    """The status of a run that has ended, and its failed jobs, for its record."""
    failures = [
        {"analysis": section.analysis.name, "group": group.labels, "error": group.error}
        for section in sections
        for group in section.groups
        if group.error
    ]
    return {"status": "failed in part" if failures else "finished", "failures": failures}
