"""Who is at risk and who moves, and whether a few of those who move could be told apart.

A table of states gives the step of any sum of its curves, which rests on those who move into or
out of that set of states. So a rare transition is hidden if enough people cross every boundary
that it crosses: a few deaths of the healthy, by those who fall ill and those who die ill.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair
from msengine.data.sample import Sample
from msengine.disclosure.people import enough, few
from msengine_kernels.compiling import Bools, Codes, Floats, Positions

UNOBSERVED = -1  # Late entrants come from this state, and the censored go to it.
_MOST_SIDES = 10  # Past so many, the boundaries are too many to try.


class _Flow(NamedTuple):
    """People who make one kind of move, in the order of time."""

    ends: Pair
    times: Floats
    subjects: Codes

    @classmethod
    def of(cls, ends: Pair, times: Floats, subjects: Codes, chosen: Bools) -> "_Flow":
        order = np.argsort(times[chosen])
        return cls(ends, times[chosen][order], subjects[chosen][order])

    def within(self, after: float, until: float, side: Any) -> Codes:
        """In (after, until] for the side "right", and in [after, until) for "left"."""
        first, last = np.searchsorted(self.times, [after, until], side)
        return self.subjects[first:last]


class StepMoves(NamedTuple):
    """The moves between two times."""

    common: list[Pair]  # Enough people make each of these.
    rare: list[tuple[Pair, Codes]]

    def shows_a_few(self, sample: Sample, classes: Positions, minimum: int) -> bool:
        """`classes` numbers the states that can be told apart, with `UNOBSERVED` last."""
        if not self.rare:
            return False
        side = classes.copy()
        for origin, target in self.common:  # No boundary between these two can be crossed by few.
            side[side == side[origin]] = side[target]
        crossing = [(side[a], side[b], who) for (a, b), who in self.rare if side[a] != side[b]]
        sides = np.unique([ends for *ends, _ in crossing]).tolist()
        if len(sides) > _MOST_SIDES:
            return True
        for subset in range(1, 2 ** len(sides) // 2):
            inside = {each for place, each in enumerate(sides) if subset >> place & 1}
            movers = [who for a, b, who in crossing if (a in inside) != (b in inside)]
            if movers and few(sample, np.concatenate(movers), minimum):
                return True
        return False


class PeopleTally:
    """Among some rows and from some time on.

    It follows the transitions `pairs` and the risk sets `states`, by default all. With `as_one`,
    its transitions are one kind of event, which no other hides.
    """

    def __init__(
        self,
        sample: Sample,
        rows: Episodes,
        begin: float,
        *,
        pairs: Sequence[Pair] | None = None,
        states: Sequence[int] | None = None,
        as_one: bool = False,
    ) -> None:
        self.sample = sample
        self.begin = begin  # minus infinity for all of follow-up
        self.pairs = list(sample.graph.transitions if pairs is None else pairs)
        self.states = list(sample.graph.transient if states is None else states)
        self.as_one = as_one
        self.rows = rows[rows.stop > begin]

    def of(self, rows: Episodes, **changes: Any) -> "PeopleTally":
        """The like of this, among other rows."""
        scope: dict[str, Any] = {"pairs": self.pairs, "states": self.states, "as_one": self.as_one}
        return PeopleTally(self.sample, rows, self.begin, **scope | changes)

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

    @property
    def first_time(self) -> float:
        return max(self.begin, self.rows.start.min(initial=np.inf))

    def just_after(self, times: Floats) -> Floats:
        """(states, ascending times): start <= t < stop."""
        return self._in_rows("left", times)

    def at_risk(self, times: Floats) -> Floats:
        """start < t <= stop; but at the very beginning, those who start then."""
        is_first = times <= self.first_time
        return np.where(is_first, self.just_after(times), self._in_rows("right", times))

    def remaining(self, times: Floats) -> Floats:
        """After the transitions at each time, with those who are censored at it."""
        rows = self.rows
        ends = (rows.stop, rows.state_after, ~rows.continued)
        last_seen = self._passed(*ends, "left", times) - self._passed(*ends, "right", times)
        return self.just_after(times) + last_seen

    @cached_property
    def transitions(self) -> list[_Flow]:
        rows = self.rows
        return [
            _Flow.of((a, b), rows.stop, rows.subject, (rows.origin == a) & (rows.target == b))
            for a, b in self.pairs
        ]

    @cached_property
    def _entries_and_losses(self) -> list[_Flow]:
        rows = self.rows
        enters = ~np.roll(rows.continued, 1) & (rows.start > self.first_time)
        flows = []
        for state in self.states:
            entering = (rows.origin == state) & enters
            lost = (rows.state_after == state) & ~rows.continued
            flows.append(_Flow.of((UNOBSERVED, state), rows.start, rows.subject, entering))
            flows.append(_Flow.of((state, UNOBSERVED), rows.stop, rows.subject, lost))
        return flows

    def step(
        self, after: float, until: float, side: Any, minimum: int, *, counted: bool
    ) -> StepMoves:
        """If numbers at risk are `counted` out, entries and censorings are moves too."""
        step = StepMoves([], [])
        for flow in self.transitions + self._entries_and_losses if counted else self.transitions:
            movers = flow.within(after, until, side)
            if movers.size and enough(self.sample, movers, minimum):
                step.common.append(flow.ends)
            elif movers.size:
                step.rare.append((flow.ends, movers))
        return step

    def shows_a_few(self, step: StepMoves, classes: Positions, minimum: int) -> bool:
        if not self.as_one:
            return step.shows_a_few(self.sample, classes, minimum)
        if step.common or not step.rare:
            return False
        return few(self.sample, np.concatenate([movers for _, movers in step.rare]), minimum)
