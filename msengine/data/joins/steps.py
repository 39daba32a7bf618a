"""From records to a step function of time for each subject, by the kind of join."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.joins.options import as_span
from msengine.data.joins.ordering import by_subject_and_time, ends_run, last_of_ties
from msengine.data.joins.records import Records, RecordTable, Source
from msengine.data.times import as_numbers
from msengine.data.wording import counted, shown
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.joins.merging import find_latest, queued_ends, running_totals

NEVER = "never"


class LevelSteps(NamedTuple):
    """From time[i] on, subject[i] has levels[level[i]]. Before any step, and at -1, it has none."""

    subject: Codes
    time: Floats
    level: Positions
    levels: pd.Series

    def at(self, subject: Codes, time: Floats) -> Positions:
        """The level just after each of these sorted times."""
        latest = np.empty(subject.size, dtype=np.int64)
        find_latest(self.subject, self.time, subject, time, True, latest)
        return np.append(self.level, -1)[latest]


def steps_of(source: Source, table: RecordTable) -> LevelSteps:
    kind = table.options.kind
    if kind == "value":
        return _carried_forward(*_one_at_a_time(source, table))
    if kind == "time_since":
        return _time_since(source.records, table)
    if table.options.same_time is not None:
        records, values = _one_at_a_time(source, table)
    else:
        records = source.records
        values = source.values
    amounts = np.ones(len(records))
    if kind == "total":
        amounts = _numbers(values, "kind='total'")[records.row]
    lapse = None if records.lapse is None else _ends(records, records.lapse, table)
    subject, time, total = _totals(records, amounts, lapse)
    if kind != "total":
        total = (total if kind == "count" else total > 0).astype(np.int64)
    return _changes(subject, time, total)


def _totals(
    records: Records, amounts: Floats, lapse: Floats | None
) -> tuple[Codes, Floats, Floats]:
    """Subjects and times, and the sum of the amounts that are in force from each on."""
    subject = records.subject
    time = records.time
    sign = np.ones(len(records))
    if lapse is not None:
        ends = np.flatnonzero(np.isfinite(lapse))
        order, subject, time = by_subject_and_time(
            np.append(subject, subject[ends]), np.append(time, lapse[ends])
        )
        sign = np.where(order < len(records), 1.0, -1.0)
        amounts = np.append(amounts, amounts[ends])[order]
    total = np.empty(subject.size)
    running_totals(subject, sign, amounts, total)
    settled = last_of_ties(subject, time)
    return subject[settled], time[settled], total[settled]


def _changes(subject: Codes, time: Floats, values: Any) -> LevelSteps:
    """Only where a subject's value, which starts at 0, becomes another."""
    before = np.roll(np.where(ends_run(subject), 0, values), 1)
    changed = np.flatnonzero(values != before)
    levels = pd.Series(values[changed])
    return LevelSteps(subject[changed], time[changed], np.arange(changed.size), levels)


def _ends(records: Records, lapse: Floats, table: RecordTable) -> Floats:
    """A grace follows every period: to bridge only the gaps that close would be to look ahead."""
    grace = as_span("grace", table.options.grace, table.unit)
    if table.options.overlap == "extend":
        queued = np.empty(len(records))
        queued_ends(records.subject, records.time, lapse, queued)
        return table.align(queued + grace)
    return table.align(lapse + grace) if grace else lapse


def _numbers(values: Any, needed_by: str) -> Floats:
    if values.dtype.kind not in "iufb" and values.notna().any():
        raise ValueError(f"{needed_by} needs numbers, and {values.name!r} holds none.")
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    if (infinite := np.isinf(numbers)).any():
        row = shown(values.index[infinite.argmax()])
        raise ValueError(f"{needed_by} needs finite numbers. Correct {values.name!r} in row {row}.")
    return numbers


def _one_at_a_time(source: Source, table: RecordTable) -> tuple[Records, Any]:
    """One record for each subject and time, and the values that their rows point into."""
    rule = table.options.same_time
    records = source.records
    values = source.values
    last = records.last_of_ties
    if rule is None and values is not None:
        _note_disagreements(source.name, records, last, values, table)
    if rule in (None, "last"):
        return records[last], values
    first = np.roll(last, 1)
    if rule == "first":
        return records[first], values
    numbers = _numbers(values, f"same_time={rule!r}")[records.row]
    starts = np.flatnonzero(first)
    combine = {"mean": np.add, "min": np.minimum, "max": np.maximum}[str(rule)]
    combined = combine.reduceat(numbers, starts)
    if rule == "mean":
        combined /= np.diff(starts, append=len(records))
    return replace(records[last], row=np.arange(starts.size)), pd.Series(combined)


def _note_disagreements(
    name: Any, records: Records, last: Bools, values: pd.Series, table: RecordTable
) -> None:
    tied = np.flatnonzero(~last)
    rows = records.row[tied]
    differ = values.take(rows).to_numpy() != values.take(records.row[tied + 1]).to_numpy()
    if differ.any():
        table.notes.append(
            f"{name!r} has {counted(int(differ.sum()), 'value')} that another at the same time "
            f"replaces (first: row {table.faults.row_label(int(rows[differ][0]))}). The last in "
            "the table holds; same_time= chooses 'last', 'first', 'mean', 'min' or 'max'."
        )


def _next_times(records: Records) -> Floats:
    """When the subject's next record takes effect, if ever."""
    return np.where(ends_run(records.subject), np.inf, np.roll(records.time, -1))


def _carried_forward(records: Records, values: pd.Series) -> LevelSteps:
    if records.lapse is None:
        return LevelSteps(records.subject, records.time, records.row, values)
    expires = records.lapse < _next_times(records)
    record = np.repeat(np.arange(len(records)), 1 + expires)
    is_expiry = np.diff(record, prepend=-1) == 0
    time = np.where(is_expiry, records.lapse[record], records.time[record])
    level = np.where(is_expiry, -1, records.row[record])
    return LevelSteps(records.subject[record], time, level, values)


def _time_since(records: Records, table: RecordTable) -> LevelSteps:
    """The levels are the times to count from, or with breaks the bands of the time since."""
    options = table.options
    records = records[
        records.first_of_subject if options.since == "first" else records.last_of_ties
    ]
    if options.breaks is None:
        levels = pd.Series(records.time)
        return LevelSteps(records.subject, records.time, np.arange(len(records)), levels)
    edges = np.union1d(as_numbers("breaks", options.breaks), [0.0])
    if edges[0] < 0:
        raise ValueError("breaks are times since a record, and cannot be negative.")
    texts = [shown(edge) for edge in edges]
    names = [NEVER, *map("{}-{}".format, texts, texts[1:]), f"{texts[-1]}+"]
    reached = table.align((records.time[:, None] + edges).ravel()).reshape(-1, edges.size)
    record, band = np.nonzero(reached < _next_times(records)[:, None])
    levels = pd.Series(pd.Categorical(names, names))
    return LevelSteps(records.subject[record], reached[record, band], band + 1, levels)
