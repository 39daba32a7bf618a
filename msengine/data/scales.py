"""Time scales that advance with follow-up, and cutting follow-up along them.

A scale is a covariate column that holds its reading at the start of each row. One that counts
from entry to a state is missing until then.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.coding import Declared, observed_pairs, order_states
from msengine.data.dates import in_years
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.faults import Faults
from msengine.data.graph import Graph
from msengine.data.joins.running_scales import require_steady
from msengine.data.sample import CLOCKS, CURRENT_TIME, TIME_IN_STATE, Sample
from msengine.data.times import as_numbers
from msengine.data.wording import check_number, gigabytes, listed, require_columns, suggestion
from msengine_kernels.compiling import Bools, Codes, Floats, Positions

MOST_ROWS = 2 * 10**8
_MOST_CELLS = 10**7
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
    if value is None:
        return {}
    given = value if isinstance(value, Mapping) else {CURRENT_TIME: value}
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
        """How many breaks lie at or before the start of each piece."""
        return np.searchsorted(self.breaks, self.readings[row] + (begin + self.slack), side="right")

    @property
    def cells(self) -> int:
        """A band before the first break, one after each, and one for a scale that does not run."""
        return self.breaks.size + 2

    def cell(self, row: Positions, begin: Floats) -> Positions:
        """Of each piece, among the `cells`."""
        return np.where(np.isnan(self.readings[row]), self.cells - 1, self.band(row, begin))


def table_size(shape: tuple[int, ...]) -> int:
    """The cells of a table of person-time, unless they are too many."""
    if (size := math.prod(shape)) > _MOST_CELLS:
        raise ValueError(
            f"That is {size:,} cells, and the limit is {_MOST_CELLS:,}. Use fewer breaks."
        )
    return size


class Pieces(NamedTuple):
    """The parts into which rows are cut, in order."""

    row: Positions
    begin: Floats  # from the start of the row
    end: Floats
    last: Bools  # of its row


def pieces_of(lengths: Floats, cuts: list[Cuts], rows: slice = slice(None)) -> Pieces:
    """Cut rows of these lengths at the breaks of one scale after another."""
    row = np.arange(*rows.indices(lengths.size))
    begin = np.zeros(row.size)
    end = lengths[rows]
    for cut in cuts:
        first, count = cut.inside(row, begin, end)
        stops = np.cumsum(count + 1)
        parent = np.repeat(np.arange(row.size), count + 1)
        row = row[parent]
        # A piece ends at the next break, unless it is the last of its parent.
        next_break = np.arange(row.size) + (first - stops + count + 1)[parent]
        ends = cut.breaks.take(next_break, mode="clip")
        ends -= cut.readings[row]
        ends[stops - 1] = end
        begins = np.roll(ends, 1)
        begins[stops - count - 1] = begin
        begin = begins
        end = ends
    return Pieces(row, begin, end, np.diff(row, append=-1) != 0)


def piece_counts(lengths: Floats, cuts: list[Cuts]) -> Positions:
    """At most so many for each row."""
    everything = np.arange(lengths.size)
    zero = np.zeros(lengths.size)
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
    """The pieces as episodes, and their covariates with each scale read at their start."""
    whole = sample.episodes[pieces.row]
    stop = np.where(pieces.last, whole.stop, sample.clock.snap(whole.start + pieces.end))
    table = sample.covariates.take(whole.row)
    table = table.assign(**{name: table[name].to_numpy() + pieces.begin for name in sample.scales})
    target = np.where(pieces.last, whole.target, NO_STATE)
    start = np.where(np.roll(pieces.last, 1), whole.start, np.roll(stop, 1))
    return replace(whole, start=start, stop=stop, target=target), table


def split(sample: Sample, breaks: Any) -> Sample:
    rows = sample.episodes
    cuts = [
        Cuts.of(sample, reading(sample, rows, name), at)
        for name, at in as_breaks("breaks", breaks).items()
    ]
    count = int(piece_counts(rows.stop - rows.start, cuts).sum())
    if count > MOST_ROWS:
        raise ValueError(
            f"That is {count:,} rows, over {gigabytes(100 * count)}. ms.poisson and ms.person_time "
            "split without holding them."
        )
    return sample.with_rows(*_with_pieces(sample, pieces_of(rows.stop - rows.start, cuts)))


def per_subject(sample: Sample, option: str, value: Any, *, required: bool) -> Floats:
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
        readings = per_subject(sample, "at_entry", at_entry, required=True)
        readings += rows.start - rows.start[rows.run_start(rows.first)]
    else:
        state = sample.graph.state(since)
        entered = np.full(sample.n_subjects, np.inf)
        np.minimum.at(entered, rows.subject[rows.origin == state], rows.start[rows.origin == state])
        readings = rows.start - entered[rows.subject]
        since = sample.states[state]
        readings[readings < 0] = np.nan
    table = sample.covariates.take(rows.row).assign(**{name: readings})
    return sample.with_rows(rows, table).changed(scales=sample.scales | {name: since})


def on_scale(sample: Sample, name: str) -> Sample:
    require_steady(sample, name)
    rows = sample.episodes
    start = reading(sample, rows, name) if name != TIME_IN_STATE else np.full(len(rows), np.nan)
    running = np.isfinite(start)
    if not running.any():
        raise ValueError(
            f"Histories cannot run on {name!r}: it starts anew in each stay, or for nobody."
        )
    stop = np.where(rows.continued, np.roll(start, -1), start + (rows.stop - rows.start))
    rows = replace(rows, start=start, stop=stop)[running]
    return sample.with_rows(rows, sample.covariates.take(rows.row))


def cut(
    sample: Sample,
    at: str,
    state: Hashable,
    *,
    on: str,
    from_state: list[Hashable] | None,
    split_later: bool | Mapping[Hashable, Hashable],
) -> tuple[Sample, list[str]]:
    """The sample with a new state, as `Histories.cut` describes it, and notes."""
    graph = sample.graph
    rows = sample.episodes
    if str(state) in map(str, graph.states):
        raise ValueError(f"The state {state!r} exists already. Give the new state another name.")
    require_steady(sample, on)
    when = per_subject(sample, "at", at, required=False)
    cuts = Cuts.of(sample, reading(sample, rows, on) - when, np.zeros(1))
    cuts = cuts._replace(
        slack=max(cuts.slack, sample.clock.tolerance * np.nanmax(np.abs(when), initial=0))
    )
    pieces = pieces_of(rows.stop - rows.start, [cuts])
    after = (cuts.band(pieces.row, pieces.begin) > 0) & np.isfinite(cuts.readings[pieces.row])
    ends_at = np.abs(cuts.readings[pieces.row] + pieces.end) <= cuts.slack
    rows, table = _with_pieces(sample, pieces)
    labels, recode = _states_after_cut(graph, state, from_state, split_later)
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
    lost = int((arrives & ~moves_on & ~rows.continued).sum())
    if lost:
        notes.append(
            f"{lost:,} subjects reach {state!r} just as their follow-up ends in another "
            "transition, which is counted instead."
        )
    absorbing = [labels[code] for code in {*graph.absorbing, *recode[list(graph.absorbing)]}]
    graph, rows = _with_states(
        graph, replace(rows, origin=origin, target=target), labels, absorbing
    )
    return sample.changed(graph=graph).with_rows(rows, table), notes


def _states_after_cut(
    graph: Graph,
    state: Hashable,
    from_state: list[Hashable] | None,
    split_later: bool | Mapping[Hashable, Hashable],
) -> tuple[list[Hashable], Codes]:
    """The old labels and the new, and the code that each old code takes after the cut."""
    precursors = graph.transient if from_state is None else list(map(graph.state, from_state))
    later = list(graph.states)
    if split_later is True:
        later = [f"{old}({state})" for old in graph.states]
    elif isinstance(split_later, Mapping):
        for old, new in split_later.items():
            later[graph.state(old)] = new
    for code in precursors:
        later[code] = state
    labels = list(dict.fromkeys([*graph.states, *later]))
    return labels, np.array([*map(labels.index, later), NO_STATE], dtype=np.int32)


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
