"""Choosing the times of a grid, and the states, so that enough people stand behind each step."""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

import numpy as np

from msengine.disclosure.people import small
from msengine.disclosure.tallies import PeopleTally, StepMoves
from msengine_kernels.compiling import Bools, Floats, Positions


def apart(states: int) -> Positions:
    """The classes of states that can all be told apart, and of the unobserved."""
    return np.arange(states + 1)


def merged(classes: Positions, states: Collection[int]) -> Positions:
    """With these states, and those in their classes, in one."""
    among = np.isin(classes, classes[list(states)])
    return np.where(among, classes[among].min(initial=classes.size), classes)


class GridPooling:
    """Of some ascending times.

    `wholes` hold all the people behind a curve, and `parts` those of its strata, arms or levels.
    If the numbers at risk are `counted` out, entries, censorings and net changes must pass too.
    """

    def __init__(
        self,
        times: Floats,
        wholes: Sequence[PeopleTally],
        parts: Sequence[PeopleTally],
        minimum: int,
        *,
        counted: bool = False,
    ) -> None:
        self._times = times
        self._tallies = [*wholes, *parts]
        self._minimum = minimum
        self._counted = counted
        # (ways to count the ties at a time, states, times)
        self._at_risk = [
            np.stack([tally.remaining(times), tally.at_risk(times), tally.just_after(times)])
            for tally in self._tallies
        ]
        self._is_followed = np.ones(times.size, dtype=bool)  # Only a part may be empty.
        for tally, counts in zip(wholes, self._at_risk, strict=False):
            self._is_followed &= (counts[0].sum(axis=0) >= minimum) | (times < tally.begin)
        self._numbers = np.hstack([counts[:2] for counts in self._at_risk[: len(wholes)]])
        self._steps: dict[tuple[int | None, int], list[tuple[PeopleTally, StepMoves]]] = {}

    def _enough_at_risk(self, classes: Positions) -> Bools:
        """No state holds a few. No grid helps one that never holds enough, so its class counts."""
        sound = self._is_followed.copy()
        for tally, counts in zip(self._tallies, self._at_risk, strict=True):
            own = classes[tally.states]
            of_classes = (own[:, None] == own) @ counts
            is_scarce = counts.max(axis=(0, 2), initial=0) < self._minimum
            checked = np.where(is_scarce[:, None], of_classes, counts)
            sound &= ~small(checked, self._minimum).any(axis=(0, 1)) | (self._times < tally.begin)
        return sound

    def _step_is_small(self, last: int | None, place: int, classes: Positions) -> bool:
        minimum = self._minimum
        if self._counted and last is not None:
            changes = self._numbers[..., place] - self._numbers[..., last]
            if small(np.abs(np.append(changes, changes.sum(axis=1))), minimum).any():
                return True
        if (last, place) not in self._steps:
            after = -np.inf if last is None else self._times[last]
            self._steps[last, place] = [
                (tally, tally.step(after, self._times[place], side, minimum, counted=self._counted))
                for tally in self._tallies
                for side in (("right", "left") if self._counted else ("right",))
            ]
        return any(
            each.shows_a_few(step, classes, minimum) for each, step in self._steps[last, place]
        )

    def kept(self, classes: Positions) -> Bools:
        """Each time as soon as the step to it is large enough, for these classes of states.

        The last time is often the headline, so a small step to it is pooled with the one before.
        """
        sound = np.flatnonzero(self._enough_at_risk(classes)).tolist()
        places: list[int] = []
        for place in sound:
            if not self._step_is_small(places[-1] if places else None, place, classes):
                places.append(place)
        ends_early = len(places) > 1 and places[-1] != sound[-1]
        if ends_early and not self._step_is_small(places[-2], sound[-1], classes):
            places[-1] = sound[-1]
        return np.isin(np.arange(self._times.size), places)

    def _by_rarity(self, states: Collection[int]) -> list[int]:
        """Those that anyone enters or leaves, by how many do in the tally where they are fewest."""
        end = self._times.max(initial=-np.inf)
        moves = np.zeros((len(self._tallies), len(self._tallies[0].sample.states)))
        for own, tally in zip(moves, self._tallies, strict=True):
            for flow in tally.transitions:
                own[list(flow.ends)] += np.count_nonzero(flow.times <= end)
        fewest = np.where(moves > 0, moves, np.inf).min(axis=0)
        return sorted((state for state in states if fewest[state] < np.inf), key=fewest.__getitem__)

    def best(self, classes: Positions, shown: Collection[int]) -> tuple[Bools, list[int]]:
        """The times, and the states to withhold, that leave the most estimates.

        States are withheld only if that doubles the times. Those that are not `shown` form one
        class already, which the withheld ones join.
        """
        final = self._tallies[0].sample.graph.absorbing
        moving = self._by_rarity(shown)
        flows = (flow for tally in self._tallies for flow in tally.transitions)
        has_moved = self._times >= min((f.times[0] for f in flows if f.times.size), default=np.inf)
        absent = [state for state in range(classes.size - 1) if state not in shown]

        def worth(hidden: list[int]) -> int:
            """The curves of final states are those that a paper needs most."""
            return sum(1 + (state in final) for state in moving if state not in hidden)

        best: tuple[Bools, list[int]] = (self.kept(classes), [])
        with_all = np.count_nonzero(best[0] & has_moved)
        at_most = np.count_nonzero(has_moved & self._is_followed)
        to_beat = worth([]) * with_all
        for hidden in _candidates(moving) if at_most >= 2 * with_all else ():
            if worth(hidden) * at_most > to_beat:
                kept = self.kept(merged(classes, [*hidden, *absent[:1]]))
                times = np.count_nonzero(kept & has_moved)
                if times >= 2 * with_all and worth(hidden) * times > to_beat:
                    best = (kept, sorted(hidden))
                    to_beat = worth(hidden) * times
        return best


def _candidates(by_rarity: list[int]) -> Iterator[list[int]]:
    """Any one state or two, and then ever more of the rarest with one other.

    The state that people start in is tried first as the other: its curve tells least.
    """
    yield from ([state] for state in by_rarity)
    yield from map(list, combinations(sorted(by_rarity), 2))
    for count in range(2, len(by_rarity)):
        yield from ([*by_rarity[:count], other] for other in sorted(by_rarity[count:]))
