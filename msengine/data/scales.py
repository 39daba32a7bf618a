"""Time scales that advance with follow-up, and cutting follow-up along them.

A scale is a covariate column that holds its reading at the start of each row. One that counts
from entry to a state is missing until then.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.coding import Declared, observed_pairs, order_states
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.faults import Faults
from msengine.data.graph import Graph
from msengine.data.sample import CLOCKS, CURRENT_TIME, TIME_IN_STATE, Sample
from msengine.data.times import as_numbers
from msengine.data.wording import check_number, gigabytes, listed, require_columns, suggestion
from msengine_kernels.compiling import Bools, Floats, Positions

_SECONDS = 365.25 * 86400  # in a year
PLACEHOLDER_YEAR = 2900  # Dates from then on, such as 2999-12-31 and 9999-12-31, stand for none.
MOST_ROWS = 2 * 10**8
_PIECES_PER_CHUNK = 2**15


def reading(sample: Sample, rows: Episodes, name: str) -> Floats:
    """At the start of each row. `rows` must hold whole stays."""
    if name in sample.scales:
        return sample.covariates[name].to_numpy(dtype=np.float64).take(rows.row)
    if name not in CLOCKS[1:]:
        known = [*sample.scales, *CLOCKS[1:]]
        raise ValueError(
            f"There is no time scale {name!r}, only {listed(known)}.{suggestion(name, known)} "
            "add_scale() makes one."
        )
    return rows.start if name == CURRENT_TIME else rows.start - rows.entered


def as_breaks(option: str, value: Any) -> dict[str, Floats]:
    """A list for the histories' own time, or a dict of them by scale."""
    given = {} if value is None else value if isinstance(value, Mapping) else {CURRENT_TIME: value}
    return {name: np.unique(as_numbers(option, breaks)) for name, breaks in given.items()}


class Cuts(NamedTuple):
    """Where to cut rows on one scale. Readings within `slack` of a break are at it."""

    readings: Floats
    breaks: Floats
    slack: float

    @classmethod
    def of(cls, sample: Sample, readings: Floats, breaks: Floats) -> "Cuts":
        size = np.nanmax(np.abs(readings), initial=sample.clock.largest)
        return cls(readings, breaks, max(sample.clock.tolerance, 1e-15) * float(size))

    def inside(self, row: Positions, begin: Floats, end: Floats) -> tuple[Positions, Positions]:
        """The first break within each piece, and how many there are."""
        at = self.readings[row]
        first = np.searchsorted(self.breaks, at + (begin + self.slack), side="right")
        return first, np.maximum(np.searchsorted(self.breaks, at + (end - self.slack)) - first, 0)

    def band(self, row: Positions, begin: Floats) -> Positions:
        return np.searchsorted(self.breaks, self.readings[row] + (begin + self.slack), side="right")


class Pieces(NamedTuple):
    row: Positions
    begin: Floats  # from the start of the row
    end: Floats
    last: Bools  # of its row


def pieces_of(lengths: Floats, cuts: list[Cuts], rows: slice = slice(None)) -> Pieces:
    row = np.arange(*rows.indices(lengths.size))
    begin, end = np.zeros(row.size), lengths[rows]
    for cut in cuts:
        first, count = cut.inside(row, begin, end)
        stops, parent = np.cumsum(count + 1), np.repeat(np.arange(row.size), count + 1)
        row = row[parent]
        ends = cut.breaks.take(
            np.arange(row.size) + (first - stops + count + 1)[parent], mode="clip"
        )
        ends -= cut.readings[row]
        ends[stops - 1] = end
        begins = np.roll(ends, 1)
        begins[stops - count - 1] = begin
        begin, end = begins, ends
    return Pieces(row, begin, end, np.diff(row, append=-1) != 0)


def piece_counts(lengths: Floats, cuts: list[Cuts]) -> Positions:
    """At most so many for each row."""
    everything, zero = np.arange(lengths.size), np.zeros(lengths.size)
    return sum(
        (cut.inside(everything, zero, lengths)[1] for cut in cuts),
        np.ones(lengths.size, dtype=np.int64),
    )


def chunks(lengths: Floats, cuts: list[Cuts]) -> Iterator[slice]:
    """Runs of rows whose pieces fit in the cache."""
    number = np.cumsum(piece_counts(lengths, cuts)) // _PIECES_PER_CHUNK
    edges = np.flatnonzero(np.diff(number, prepend=-1, append=-1))
    return map(slice, edges[:-1].tolist(), edges[1:].tolist())


def _with_pieces(sample: Sample, pieces: Pieces) -> tuple[Episodes, pd.DataFrame]:
    whole = sample.episodes[pieces.row]
    stop = np.where(pieces.last, whole.stop, sample.clock.snap(whole.start + pieces.end))
    table = sample.covariates.take(whole.row)
    table = table.assign(**{name: table[name].to_numpy() + pieces.begin for name in sample.scales})
    target = np.where(pieces.last, whole.target, NO_STATE)
    return replace(
        whole,
        start=np.where(np.roll(pieces.last, 1), whole.start, np.roll(stop, 1)),
        stop=stop,
        target=target,
    ), table


def split(sample: Sample, breaks: Any) -> Sample:
    rows = sample.episodes
    cuts = [
        Cuts.of(sample, reading(sample, rows, name), at)
        for name, at in as_breaks("breaks", breaks).items()
    ]
    if (count := int(piece_counts(rows.stop - rows.start, cuts).sum())) > MOST_ROWS:
        raise ValueError(
            f"That is {count:,} rows, over {gigabytes(100 * count)}. ms.poisson and ms.person_time "
            "split without holding them."
        )
    return sample.with_rows(*_with_pieces(sample, pieces_of(rows.stop - rows.start, cuts)))


def _per_subject(sample: Sample, option: str, value: Any, *, required: bool) -> Floats:
    """A number, or a column's value in each subject's first row, for every row."""
    rows = sample.episodes
    if not isinstance(value, str):
        return np.full(len(rows), check_number(option, value))
    require_columns(sample.covariates, [(option, value)])
    column = sample.covariates[value].take(rows.row[rows.first])
    faults = Faults(pd.Series(sample.ids, index=column.index))
    values = faults.numbers(in_years(column), required=required)
    faults.raise_any()
    return values[rows.subject]


def add_scale(sample: Sample, name: str, at_entry: Any, since: Hashable | None) -> Sample:
    rows = sample.episodes
    if (at_entry is None) == (since is None):
        raise ValueError("Give either at_entry=, a column or number, or since=, a state.")
    if (
        not isinstance(name, str)
        or name in CLOCKS
        or name in sample.scales
        or (name in sample.covariates and name != at_entry)
    ):
        raise ValueError(f"The name {name!r} is taken. Choose another for the scale.")
    if since is None:
        readings = _per_subject(sample, "at_entry", at_entry, required=True)
        readings += rows.start - rows.start[rows.run_start(rows.first)]
    else:
        state, entered = sample.graph.state(since), np.full(sample.n_subjects, np.inf)
        np.minimum.at(entered, rows.subject[rows.origin == state], rows.start[rows.origin == state])
        readings, since = rows.start - entered[rows.subject], sample.states[state]
        readings[readings < 0] = np.nan
    table = sample.covariates.take(rows.row).assign(**{name: readings})
    return sample.with_rows(rows, table).changed(scales=sample.scales | {name: since})


def on_scale(sample: Sample, name: str) -> Sample:
    rows = sample.episodes
    start = reading(sample, rows, name) if name != TIME_IN_STATE else np.full(len(rows), np.nan)
    if not (running := np.isfinite(start)).any():
        raise ValueError(
            f"Histories cannot run on {name!r}: it starts anew in each stay, or for nobody."
        )
    stop = np.where(rows.continued, np.roll(start, -1), start + (rows.stop - rows.start))
    rows = replace(rows, start=start, stop=stop)[running]
    return sample.with_rows(rows, sample.covariates.take(rows.row))


def cut(
    sample: Sample, at: str, state: Hashable, on: str, from_state: Any, split_later: Any
) -> tuple[Sample, list[str]]:
    graph, rows = sample.graph, sample.episodes
    if str(state) in map(str, graph.states):
        raise ValueError(f"The state {state!r} exists already. Give the new state another name.")
    when = _per_subject(sample, "at", at, required=False)
    cuts = Cuts.of(sample, reading(sample, rows, on) - when, np.zeros(1))
    cuts = cuts._replace(
        slack=max(cuts.slack, sample.clock.tolerance * np.nanmax(np.abs(when), initial=0))
    )
    pieces = pieces_of(rows.stop - rows.start, [cuts])
    after = (cuts.band(pieces.row, pieces.begin) > 0) & np.isfinite(cuts.readings[pieces.row])
    ends_at = np.abs(cuts.readings[pieces.row] + pieces.end) <= cuts.slack
    rows, table = _with_pieces(sample, pieces)
    precursors = graph.transient if from_state is None else [graph.state(s) for s in from_state]
    names = split_later if isinstance(split_later, Mapping) else {}
    names = {graph.state(old): new for old, new in names.items()}
    later = [
        state
        if code in precursors
        else names.get(code, f"{old}({state})" if split_later is True else old)
        for code, old in enumerate(graph.states)
    ]
    labels = list(dict.fromkeys([*graph.states, *later]))
    recode = np.array([*map(labels.index, later), NO_STATE], dtype=np.int32)
    origin, target = (np.where(after, recode[codes], codes) for codes in (rows.origin, rows.target))
    target[after & (origin == target) & (rows.origin != rows.target)] = NO_STATE
    # An event at the very end of a stay is kept, unless another transition happens then.
    arrives = ~after & (ends_at | (rows.continued & np.roll(after, -1)))
    moves_on = (
        arrives
        & (rows.continued | (rows.target == NO_STATE))
        & (recode[rows.state_after] != rows.state_after)
    )
    target[moves_on] = recode[rows.state_after[moves_on]]
    notes = []
    if lost := int((arrives & ~moves_on & ~rows.continued).sum()):
        notes.append(
            f"{lost:,} subjects reach {state!r} just as their follow-up ends in another "
            "transition, which is counted instead."
        )
    absorbing = [labels[code] for code in {*graph.absorbing, *recode[list(graph.absorbing)]}]
    graph, rows = _with_states(
        graph, replace(rows, origin=origin, target=target), labels, absorbing
    )
    return sample.changed(graph=graph).with_rows(rows, table), notes


def _with_states(
    graph: Graph, rows: Episodes, labels: list[Hashable], absorbing: list[Hashable]
) -> tuple[Graph, Episodes]:
    """The graph with those of the new labels that the rows use, and the rows in its codes."""
    entered = [target for _, target in observed_pairs(rows, len(labels))]
    used = sorted({*range(len(graph.states)), *np.unique(rows.origin), *entered})
    codes = np.cumsum(np.isin(range(len(labels)), used)) - 1
    code = np.append(codes, NO_STATE).astype(np.int32)
    rows = replace(rows, origin=code[rows.origin], target=code[rows.target])
    labels = [labels[k] for k in used]
    pairs = sorted({*observed_pairs(rows, len(labels)), *graph.transitions})
    final = frozenset(k for k, label in enumerate(labels) if label in absorbing)
    return order_states(Graph(tuple(labels), tuple(pairs), final), rows, Declared([], [], []))


def in_years(column: pd.Series) -> pd.Series:
    """Dates as decimal years of 365.25 days, counted from 1970. Anything else as it is."""
    if column.dtype.kind != "M" and pd.api.types.infer_dtype(column) not in ("date", "datetime"):
        return column
    if column.dtype.kind == "M":
        dates = column.dt.tz_localize(None).dt.as_unit("us")
    else:  # By way of NumPy, since pandas may try nanoseconds, which span only 584 years.
        local = [None if pd.isna(own) else _without_zone(own) for own in column]
        dates = pd.Series(np.array(local, dtype="M8[us]"), column.index, name=column.name)
    return (dates - np.datetime64(0, "us")).dt.total_seconds() / _SECONDS + 1970


def _without_zone(moment: Any) -> Any:
    return moment.replace(tzinfo=None) if getattr(moment, "tzinfo", None) else moment


def _check_calendar_years(column: pd.Series, years: Floats, faults: Faults) -> None:
    faults.add(
        "no calendar year",
        np.abs(years) >= PLACEHOLDER_YEAR,
        lambda i: f"has {column.name!r} = {column.iloc[i]}",
        "Give dates or decimal years, and a gap for no date. ms.read takes other numbers with "
        "date_format=, as in '%Y%m%d'; or 'excel', 'sas' or 'stata' for counts of days.",
    )


def wide_from_dates(
    frame: pd.DataFrame,
    id: str | None,
    entry: str,
    exit: str,
    events: Mapping[Hashable, str],
    scales: Mapping[str, str | None],
) -> pd.DataFrame:
    """Event and exit dates as years since entry, and a column for each scale's reading at entry."""
    origins = [origin for origin in scales.values() if origin is not None]
    named = [
        ("id", id),
        ("entry", entry),
        ("exit", exit),
        *(("events", c) for c in events.values()),
        *(("scales", c) for c in origins),
    ]
    require_columns(frame, named)
    if taken := [name for name in scales if name in frame]:
        raise ValueError(f"The name {listed(taken)} is taken. Choose another for the scale.")
    faults = Faults(frame.index.to_series() if id is None else frame[id])
    required = [entry, *origins]
    years = {
        c: faults.numbers(in_years(frame[c]), required=c in required)
        for c in dict.fromkeys([*required, exit, *events.values()])
    }
    # Where an event may have ended follow-up, an exit such as 9999-12-31 is only a gap.
    has_event = np.any([np.isfinite(years[c]) for c in events.values() if c != exit], axis=0)
    years[exit][has_event & (years[exit] >= PLACEHOLDER_YEAR)] = np.nan
    for name, values in years.items():
        _check_calendar_years(frame[name], values, faults)
    faults.raise_any()
    # Whole seconds, so that equal spans between different dates are tied.
    since_entry = {
        column: np.rint((years[column] - years[entry]) * _SECONDS) / _SECONDS
        for column in (exit, *events.values())
    }
    readings = {
        name: years[entry] - (0 if origin is None else years[origin])
        for name, origin in scales.items()
    }
    return frame.assign(**since_entry, **readings)
