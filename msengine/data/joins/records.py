"""The records of a joined table: read, matched to subjects, sorted and grouped by what they set."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.coding import factorized
from msengine.data.conditions import rows_meeting
from msengine.data.faults import Faults
from msengine.data.frames import respellings, words_in
from msengine.data.graph import MOST_STATES, as_list, plain_label
from msengine.data.joins.matching import subjects_of
from msengine.data.joins.options import JoinOptions, as_span
from msengine.data.joins.ordering import by_subject_and_time, ends_run, last_of_ties
from msengine.data.joins.placing import Aligner, Placing
from msengine.data.joins.reader import RecordColumns, record_reader
from msengine.data.sample import Sample
from msengine.data.wording import counted, listed, require_columns, shown, suggestion
from msengine_kernels.compiling import Bools, Codes, Floats, Positions


@dataclass(frozen=True, eq=False)
class Records:
    """Records of known subjects, sorted by subject, time and their order in the table."""

    subject: Codes
    dated: Floats  # the record's own time
    time: Floats  # when it takes effect, after the lag
    lapse: Floats | None  # when it ceases to, before any grace
    row: Positions  # in the table

    def __len__(self) -> int:
        return self.subject.size

    def __getitem__(self, chosen: Bools) -> "Records":
        if chosen.all():
            return self
        places = np.flatnonzero(chosen)
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v.take(places) for k, v in columns.items() if v is not None})

    @property
    def last_of_ties(self) -> Bools:
        return last_of_ties(self.subject, self.time)

    @property
    def first_of_subject(self) -> Bools:
        return np.roll(ends_run(self.subject), 1)


class Source(NamedTuple):
    """The records behind one new column or state, and how many more could not be used."""

    name: Hashable
    records: Records
    values: pd.Series | None  # for each row of the table
    unknown_id: int
    missing: int  # a time or a value


class RecordTable:
    """A table that is being joined."""

    def __init__(
        self,
        source: Any,
        sample: Sample,
        options: JoinOptions,
        placing: Placing,
        reading: Mapping[str, Any],
    ) -> None:
        self.options = options
        self.unit = placing.unit
        self.align = Aligner(sample.clock)
        self.notes: list[str] = []
        lag = as_span("lag", options.lag, self.unit)
        self.frame, self._id = _read(source, options, {**reading, "unit": self.unit})
        ids = self.frame[self._id]
        self.faults = Faults(ids)
        subject = subjects_of(ids, sample.ids)
        self._known = subject >= 0
        self._label_codes, self._groups = self._grouped()
        dated = placing.times(self.frame[options.time], subject, self.faults)
        lapse = self._lapses(dated, subject, placing)
        self._timed = ~np.isnan(dated)
        chosen = np.any(list(self._groups.values()), axis=0)[self._label_codes]
        self._check_periods(dated, lapse, chosen & self._known & np.isfinite(dated))
        self.faults.raise_any()
        self._note_unusable(chosen)

        row = np.flatnonzero(chosen & self._known & self._timed)
        order, subject, dated = by_subject_and_time(subject[row], self.align(dated[row]))
        row = order if row.size == chosen.size else row[order]
        time = self.align(dated + lag) if lag else dated
        if lapse is not None:
            lapse = np.maximum(self.align(lapse[row] + lag), time)
        self._records = Records(subject, dated, time, lapse, row)

    def _grouped(self) -> tuple[Positions, dict[Hashable, Bools]]:
        """The code of each record's label, and for each new name which codes it takes."""
        options = self.options
        if options.label is None:
            return np.zeros(len(self.frame), dtype=np.int64), {options.name: np.ones(1, dtype=bool)}
        codes, distinct = factorized(self.frame[options.label])
        found = [plain_label(label) for label in distinct]
        if options.labels is None:
            groups = {label: [label] for label in sorted(found, key=_numbers_first)}
            if unlabelled := int((codes < 0).sum()):
                self.notes.append(
                    f"Left out {counted(unlabelled, 'record')} with nothing in {options.label!r}."
                )
        elif isinstance(options.labels, Mapping):
            groups = {name: as_list(labels) for name, labels in options.labels.items()}
        else:
            groups = {label: [label] for label in as_list(options.labels)}
        if options.name is not None:
            groups = {options.name: [label for labels in groups.values() for label in labels]}
        if not 0 < len(groups) <= MOST_STATES:
            raise ValueError(
                f"Column {options.label!r} gives {counted(len(groups), 'label')}, and a join takes "
                f"1 to {MOST_STATES}. Choose with labels=, or pool them under one name=."
            )
        texts = [str(label) for label in found]
        members = {
            name: _matching(texts, labels, patterns=options.labels is not None)
            for name, labels in groups.items()
        }
        self.notes += [
            f"No record has {listed(groups[name], 3)} in {options.label!r}."
            + "".join(suggestion(label, found) for label in groups[name][:1])
            for name in groups
            if not members[name].any()
        ]
        return codes, members

    def _lapses(self, dated: Floats, subject: Codes, placing: Placing) -> Floats | None:
        options = self.options
        if options.end is not None:
            ends = placing.times(self.frame[options.end], subject, self.faults)
            return np.where(np.isnan(ends), np.inf, ends)
        if options.duration is not None:
            beside_dates = self.frame[options.time].dtype.kind == "M"
            column = self.frame[options.duration]
            return dated + placing.lengths(column, self.faults, beside_dates=beside_dates)
        if options.expiry is None:
            return None
        expiry = as_span("expiry", options.expiry, self.unit)
        if not expiry:
            raise ValueError("With expiry=0 no record would ever hold. Give a longer time.")
        return dated + expiry

    def _check_periods(self, dated: Floats, lapse: Floats | None, used: Bools) -> None:
        name = self.options.end or self.options.duration
        if lapse is not None and name is not None:
            self.faults.add(
                "period of negative or unknown length",
                used & ~(lapse >= dated) & ~self.faults.faulty,
                lambda i: f"has {name!r} = {shown(self.frame[name].iloc[i])}",
                "Correct the record, or leave it out with condition=.",
            )

    def _note_unusable(self, chosen: Bools) -> None:
        options = self.options
        if (unknown := chosen & ~self._known).any():
            first = self.frame[self._id].iloc[unknown.argmax()]
            self.notes.append(
                f"Left out {counted(int(unknown.sum()), 'record')} of {int(chosen.sum()):,} whose "
                f"{self._id!r} is not in the histories (first: {shown(first)})."
            )
        if (untimed := chosen & self._known & ~self._timed).any():
            self.notes.append(
                f"Left out {counted(int(untimed.sum()), 'record')} with nothing in "
                f"{options.time!r} (first: row {self.faults.row_label(int(untimed.argmax()))})."
            )

    def sources(self) -> Iterator[Source]:
        """One for each new column, or each state that records lead to."""
        codes = self._label_codes
        of_records = codes[self._records.row] if len(self._groups) > 1 else None
        unknown = codes[~self._known]
        untimed = codes[self._known & ~self._timed]
        columns = self._value_columns()
        for group, member in self._groups.items():
            records = self._records if of_records is None else self._records[member[of_records]]
            unknown_id = int(member[unknown].sum())
            missing = int(member[untimed].sum())
            if not columns:
                yield Source(group, records, None, unknown_id, missing)
            for name, column in columns.items():
                values = self.frame[column]
                present = values.notna().to_numpy()
                measured = records if present.all() else records[present[records.row]]
                gaps = len(records) - len(measured)
                name = name if group is None else group
                yield Source(name, measured, values, unknown_id, missing + gaps)

    def _value_columns(self) -> dict[Any, str]:
        options = self.options
        if options.kind not in ("value", "total"):
            return {}
        used = (self._id, options.time, options.label, options.end, options.duration)
        columns = options.value_columns or {c: c for c in self.frame if c not in used}
        if not columns:
            raise ValueError("The table has no column of values. For events, give kind='ever'.")
        if len(columns) > 1 and (options.label is not None or options.name is not None):
            raise ValueError(
                f"With label= or name=, values= must name one column, not {listed(columns)}."
            )
        return columns


def _read(
    source: Any, options: JoinOptions, reading: Mapping[str, Any]
) -> tuple[pd.DataFrame, str]:
    """The rows that meet the condition, and the name of their column of ids."""
    values = tuple(options.value_columns.values())
    times = [name for name in (options.time, options.end) if name is not None]
    named = [(option, getattr(options, option)) for option in ("time", "end", "duration")]
    named += [("label", options.label), *(("values", column) for column in values)]
    for option, column in named:
        if not pd.api.types.is_hashable(column):
            raise ValueError(f"{option}= names one column, not {column!r}.")
    columns = RecordColumns(options.ids, times, options.duration, options.label, values)
    frame = record_reader()(source, columns, reading)
    id = columns.id_in(frame) or options.ids[0]
    require_columns(frame, [("id", id), *named])
    if options.condition is None:
        return frame, id
    spelled = frame.rename(columns=respellings(frame, words_in(options.condition)))
    try:
        return frame[rows_meeting(spelled, options.condition)], id
    except TypeError as error:
        raise ValueError(
            f"The condition {options.condition!r} cannot be applied: {error}"
        ) from None


def _numbers_first(label: Hashable) -> tuple[bool, Any]:
    return (False, label) if isinstance(label, int | float) else (True, str(label))


def _matching(texts: list[str], labels: list[Hashable], *, patterns: bool) -> Bools:
    """For each text, and lastly for a gap, whether it is among the labels. E11* takes E11.9."""
    wanted = {str(plain_label(label)) for label in labels}
    stems = tuple(text[:-1] for text in wanted if patterns and text.endswith("*"))
    return np.array([*(text in wanted or text.startswith(stems) for text in texts), False])
