"""The times at which a transition was under observation, and so can be predicted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Pair
from msengine.data.groups import combinations, described
from msengine.data.sample import Sample
from msengine.data.wording import shown
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions

# A prediction that starts this share of its span before anybody is observed gets a warning.
_EARLY_SHARE = 0.1


@stored("coverage")
class Coverage(NamedTuple):
    """The follow-up of one baseline hazard."""

    begin: Floats  # (strata,) when the first member is observed, in any state
    end: Floats  # (strata,) and the last
    longest: Floats  # (strata,) the longest stay on a reset clock, and otherwise infinity
    gap_stratum: Positions  # (gaps,)
    gaps: Floats  # (gaps, 2) the spells with nobody at risk, on the baseline's own clock

    def check(self, strata: int) -> None:
        shapes = [np.shape(array) for array in self]
        count = len(self.gaps)
        require(shapes == [(strata,)] * 3 + [(count,), (count, 2)], "the strata and their times")


def coverage_of(
    sample: Sample,
    rows: Episodes,
    origins: list[int],
    *,
    reset: bool = False,
    strata: list[dict[str, Any]] | None = None,
) -> Coverage:
    """For the baseline that is shared by transitions out of `origins`, in a group's rows."""
    strata = strata or [{}]
    stratum = _stratum_of(sample, rows, strata)
    # The extra place at the end takes the rows that are in no stratum.
    begin = np.full(len(strata) + 1, np.inf)
    end = np.full(len(strata) + 1, -np.inf)
    np.minimum.at(begin, stratum, rows.start)
    np.maximum.at(end, stratum, rows.stop)

    at_risk = np.isin(rows.origin, origins) & (rows.stop > rows.start)
    start = rows.start - rows.entered if reset else rows.start
    stop = rows.stop - rows.entered if reset else rows.stop
    longest = np.full(len(strata) + 1, 0.0 if reset else np.inf)
    if reset:
        np.maximum.at(longest, stratum[at_risk], stop[at_risk])

    followed_on = np.roll(rows.continued, 1) & (
        (np.roll(rows.target, 1) != NO_STATE) | (np.roll(stratum, 1) == stratum)
    )
    late = at_risk & ~followed_on & (start > (0.0 if reset else begin[stratum]))
    gap_stratum = [np.empty(0, dtype=np.int64)]
    gaps = [np.empty((0, 2))]
    if late.any():
        # Durations inherit the rounding of the times that they are differences of.
        slack = sample.clock.tolerance * sample.clock.largest if reset else 0.0
        order = np.flatnonzero(at_risk)
        order = order[np.argsort(stratum[order].astype(np.int16), kind="stable")]
        for members in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
            gaps.append(_gaps(start[members], stop[members], late[members], slack))
            gap_stratum.append(np.full(len(gaps[-1]), stratum[members[0]]))
    return Coverage(
        begin=begin[:-1],
        end=end[:-1],
        longest=longest[:-1],
        gap_stratum=np.concatenate(gap_stratum),
        gaps=np.concatenate(gaps),
    )


def _stratum_of(sample: Sample, rows: Episodes, strata: list[dict[str, Any]]) -> Positions:
    """Each row's place among the strata, or -1. A row in another state may lack their columns."""
    columns = list(strata[0])
    if not columns:
        return np.zeros(len(rows), dtype=np.int64)
    complete = sample.covariates[columns].notna().all(axis=1).to_numpy()[rows.row]
    codes, labels = combinations(sample, columns, rows[complete])
    places = {tuple(label.values()): place for place, label in enumerate(strata)}
    stratum = np.full(len(rows), -1)
    place_of_code = np.array([places.get(tuple(label.values()), -1) for label in labels])
    stratum[complete] = place_of_code[codes]
    return stratum


def _gaps(start: Floats, stop: Floats, late: Bools, slack: float) -> Floats:
    """The spells between rows, (gaps, 2), after which somebody still enters late.

    A state that only transitions refill is empty now and then in any small study, which is no
    fault. The nonparametric estimators draw the same line.
    """
    if not late.any():
        return np.empty((0, 2))
    # Everybody has left if the k-th stop in order comes before the next start in order.
    left = np.sort(stop)[:-1]
    back = np.sort(start)[1:]
    empty = (back > left + slack) & (back <= start[late].max())
    return np.column_stack([left[empty], back[empty]])


class ObservedSpan(NamedTuple):
    """A transition's coverage, as it bears on some profiles."""

    name: str
    coverage: Coverage
    strata: list[dict[str, Any]]
    stratum: Positions  # (profiles,) -1 for one that is in no stratum

    @property
    def reset(self) -> bool:
        return bool(np.isfinite(self.coverage.longest).any())

    @property
    def end(self) -> Floats:
        """For each profile, the end of follow-up in its stratum."""
        return np.append(self.coverage.end, np.inf)[self.stratum]

    @property
    def longest(self) -> Floats:
        """For each profile, the longest stay in its stratum if the clock is reset."""
        return np.append(self.coverage.longest, np.inf)[self.stratum]

    @property
    def last(self) -> float:
        """The end of follow-up over all strata, on the transition's own clock."""
        return float((self.coverage.longest if self.reset else self.coverage.end).max())

    def gap_notes(self, low: float, high: float) -> list[str]:
        """Name the first spell with nobody at risk that overlaps (low, high] on its clock."""
        left, back = self.coverage.gaps.T
        crossed = (back > low) & (left < high) & np.isin(self.coverage.gap_stratum, self.stratum)
        if not crossed.any() or high <= low:
            return []
        first = np.argmax(crossed)
        others = " That is the first of several such spells." if crossed.sum() > 1 else ""
        stratum = int(self.coverage.gap_stratum[first])
        return [self._nobody(stratum, left[first], back[first]) + others]

    def late_start_notes(self, s: float, until: float) -> list[str]:
        """Say so if a prediction over (s, until] starts well before its stratum's follow-up."""
        strata = np.unique(self.stratum[self.stratum >= 0])
        early = strata[self.coverage.begin[strata] > s + _EARLY_SHARE * (until - s)]
        if self.reset or not early.size or until <= s:
            return []
        return [self._nobody(int(early[0]), s, self.coverage.begin[early[0]])]

    def _nobody(self, stratum: int, left: float, back: float) -> str:
        where = f" with {described(self.strata[stratum])}" if self.strata[stratum] else ""
        clock = " of time in the state" if self.reset else ""
        return (
            f"Nobody{where} is at risk of {self.name} on ({shown(left)}, {shown(back)}]{clock}, "
            "so its hazard is taken as 0 there."
        )


def last_times(
    followed: Mapping[Pair, ObservedSpan], origin: int, s: float, entered: float, profiles: int
) -> Floats:
    """For each profile, how far the data carry a prediction from a stay in `origin` at s.

    That is to the end of follow-up in each of its strata. On reset clocks it is also no further
    than the longest stays that were seen can add up to.
    """
    unlimited = np.full(profiles, np.inf)
    longest: dict[int, Floats] = {}
    for (state, _), transition in followed.items():
        longest[state] = np.minimum(longest.get(state, unlimited), transition.longest)
    lasting: dict[int, Floats] = {}

    def longest_life(state: int) -> Floats:
        if state not in longest:
            return np.zeros(profiles)
        if state not in lasting:
            lasting[state] = unlimited  # This is what a path finds that comes back here.
            onward = [longest_life(target) for left, target in followed if left == state]
            lasting[state] = longest[state] + np.max(onward, axis=0)
        return lasting[state]

    ends = [unlimited, *(transition.end for transition in followed.values())]
    if origin in longest:
        stay_ends = entered + longest[origin]
        ends.append(np.where(stay_ends <= s, stay_ends, entered + longest_life(origin)))
    return np.asarray(np.min(ends, axis=0))
