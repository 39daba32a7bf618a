"""Counting people: a frequency counts as so many, and a sampling weight or a row does not."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Pair, as_list
from msengine.data.sample import Sample
from msengine.disclosure.origins import Origin
from msengine_kernels.compiling import Bools, Codes, Floats, Positions

_GLANCE = 2000  # rows, which nearly always hold enough people to settle the matter


def people(sample: Sample, subjects: Codes) -> int:
    return sample.units.headcount(np.unique(subjects))


def enough(sample: Sample, subjects: Codes, minimum: int) -> bool:
    return people(sample, subjects[:_GLANCE]) >= minimum or people(sample, subjects) >= minimum


def few(sample: Sample, subjects: Codes, minimum: int) -> bool:
    """Some people, but too few."""
    return subjects.size > 0 and not enough(sample, subjects, minimum)


def small(counts: Any, minimum: int) -> Any:
    return (counts > 0) & (counts < minimum)


def people_by_cell(sample: Sample, cell: Positions, subjects: Codes, cells: int) -> Floats:
    """Each is counted once in a cell. Negative cells are passed over."""
    inside = cell >= 0
    pairs = np.unique(cell[inside].astype(np.int64) * sample.n_subjects + subjects[inside])
    own_cell, subject = np.divmod(pairs, sample.n_subjects)
    return np.bincount(own_cell, sample.units.frequencies_of(subject), cells).astype(np.float64)


def group_columns(origin: Origin, frame: pd.DataFrame) -> list[str]:
    """The columns of a table that split the subjects."""
    return [name for name in dict.fromkeys(as_list(origin.options.get("by"))) if name in frame]


def parts_of(
    frame: pd.DataFrame, columns: Sequence[Any]
) -> Iterator[tuple[dict[Any, Any], pd.DataFrame]]:
    """The rows of a table for each combination of values, with those values."""
    if not columns:
        yield {}, frame
        return
    for values, part in frame.groupby(list(columns), sort=False, dropna=False, observed=True):
        yield dict(zip(columns, values, strict=True)), part


def rows_in(sample: Sample, labels: Mapping[str, Any]) -> Episodes:
    """Those of positive weight that have these values."""
    rows = sample.episodes
    chosen = rows.weight > 0
    for name, value in labels.items():
        equal = (sample.covariates[name] == value).to_numpy(dtype=bool, na_value=False)
        chosen &= equal[rows.row]
    return rows.part(chosen)


@dataclass(frozen=True, eq=False)
class _Flow:
    """People who make one kind of move, in the order of time."""

    times: Floats
    subjects: Codes

    @classmethod
    def of(cls, times: Floats, subjects: Codes, chosen: Bools) -> "_Flow":
        order = np.argsort(times[chosen])
        return cls(times[chosen][order], subjects[chosen][order])

    def within(self, after: float, until: float, side: Any) -> Codes:
        """In (after, until] for the side "right", and in [after, until) for "left"."""
        first, last = np.searchsorted(self.times, [after, until], side)
        return self.subjects[first:last]


class Tally:
    """Who is at risk and who moves, among some rows and from some time on."""

    def __init__(
        self, sample: Sample, rows: Episodes, begin: float, pairs: Sequence[Pair] | None = None
    ) -> None:
        self.sample = sample
        self.begin = begin  # minus infinity for all of follow-up
        self.pairs = list(sample.graph.transitions if pairs is None else pairs)
        self.states = sample.graph.transient if pairs is None else sorted({a for a, _ in pairs})
        self.rows = rows[rows.stop > begin]

    def _passed(self, times: Floats, state: Codes, chosen: Any, side: Any, at: Floats) -> Floats:
        """(states, at): the people whose times lie before each of `at`, or also on it if "left"."""
        width = at.size + 1
        cell = state[chosen].astype(np.int64) * width + np.searchsorted(at, times[chosen], side)
        copies = self.sample.units.frequencies_of(self.rows.subject[chosen])
        counts = np.bincount(cell, copies, len(self.sample.states) * width).reshape(-1, width)
        return np.cumsum(counts[self.states], axis=1, dtype=np.float64)[:, :-1]

    def _in_rows(self, side: Any, times: Floats) -> Floats:
        rows = self.rows
        begun = self._passed(rows.start, rows.origin, slice(None), side, times)
        return begun - self._passed(rows.stop, rows.origin, slice(None), side, times)

    def just_after(self, times: Floats) -> Floats:
        """(states, ascending times): start <= t < stop."""
        return self._in_rows("left", times)

    def at_risk(self, times: Floats) -> Floats:
        """start < t <= stop; but at the very beginning, those who start then."""
        first = max(self.begin, self.rows.start.min(initial=np.inf))
        return np.where(times <= first, self.just_after(times), self._in_rows("right", times))

    def remaining(self, times: Floats) -> Floats:
        """After the transitions at each time, with those who are censored at it."""
        rows = self.rows
        ends = (rows.stop, rows.state_after, ~rows.continued)
        last_seen = self._passed(*ends, "left", times) - self._passed(*ends, "right", times)
        return self.just_after(times) + last_seen

    @cached_property
    def _transitions(self) -> list[_Flow]:
        rows = self.rows
        return [
            _Flow.of(rows.stop, rows.subject, (rows.origin == origin) & (rows.target == target))
            for origin, target in self.pairs
        ]

    @cached_property
    def _other_moves(self) -> list[_Flow]:
        """Into and out of each state: by entry, censoring, or a transition that is not followed."""
        rows = self.rows
        enters = ~np.roll(rows.continued, 1) & (rows.start > max(self.begin, rows.start.min()))
        flows = []
        for state in self.states:
            here = rows.origin == state
            lost = (rows.state_after == state) & ~rows.continued
            flows.append(_Flow.of(rows.start, rows.subject, here & enters))
            flows.append(_Flow.of(rows.stop, rows.subject, lost))
        for pair in set(self.sample.graph.transitions) - set(self.pairs):
            if set(pair) & set(self.states):
                moves = (rows.origin == pair[0]) & (rows.target == pair[1]) & (pair[1] != NO_STATE)
                flows.append(_Flow.of(rows.stop, rows.subject, moves))
        return flows

    def step_is_small(self, after: float, until: float, minimum: int, *, counted: bool) -> bool:
        """Too few make some move. If numbers at risk are `counted` out, any move would show."""
        if not len(self.rows):
            return False
        flows = self._transitions + self._other_moves if counted else self._transitions
        return any(
            few(self.sample, flow.within(after, until, side), minimum)
            for flow in flows
            for side in (("right", "left") if counted else ("right",))
        )
