"""The likelihood of one group's intervals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.units import Units
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine.markov.chains import CONTINUED, ChainBatch, Intervals, known_state, pack, runs
from msengine.markov.log_linear import LogLinear
from msengine.markov.observations import Observations
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.simd.lane_math import EXP_LIMIT

Value = TypeVar("Value")

_THREADED_FROM = 8  # batches


def _distinct(
    intervals: Intervals, heads: Positions, sizes: Positions
) -> tuple[Positions, Positions]:
    """One of each kind of chain, and the kind of each. Only single intervals are matched."""
    first = intervals[heads]
    longer = np.where(sizes > 1, heads + sizes, -1)
    keys = [longer, first.origin, first.exact, first.start, first.stop, first.birth]
    keys += [*first.seen.T, *first.features.T]
    hashed = np.zeros(heads.size)
    for number, key in enumerate(keys):
        hashed += key * np.sqrt(np.pi + number)
    bucket = pd.factorize(hashed)[0]
    earliest = np.flatnonzero(np.diff(np.maximum.accumulate(bucket), prepend=-1))[bucket]
    # A chain that only shares its hash with the earliest stands for itself.
    is_equal = np.all([key == key[earliest] for key in keys], axis=0)
    itself = np.arange(bucket.size)
    example = np.where(is_equal, earliest, itself)
    is_example = example == itself
    return np.flatnonzero(is_example), np.cumsum(is_example)[example] - 1


def _weighted_chains(intervals: Intervals, weight: Floats) -> tuple[Positions, Positions, Floats]:
    """The first interval of each chain, how many it has, and its weight.

    An interval's chance is that of its chain so far, over that of the chain before it. So where
    the weight changes within a chain, the part before counts as a chain too, with the difference.
    """
    heads, sizes = intervals.chains()
    continued = np.flatnonzero(intervals.origin == CONTINUED)
    own = weight.copy()
    own[continued - 1] -= weight[continued]
    last = np.flatnonzero(own)
    first = np.repeat(heads, sizes)[last]
    return first, last - first + 1, own[last]


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelLikelihood:
    """A product over chains. The batches hold each kind of chain once, with its total weight."""

    intensities: LogLinear
    intervals: Intervals
    interval_weight: Floats
    units: Units
    batches: list[ChainBatch]
    runner: Runner
    # These have an entry for each chain.
    place: Positions  # of its kind, among the batches' chains
    weight: Floats  # negative if its chance divides the likelihood
    unit: Codes
    factor: Positions  # A selected subject's chains make one factor; others are one each.
    # And this has one for each factor.
    factor_weight: Floats

    @classmethod
    def of(
        cls,
        observed: Observations,
        rows: Episodes,
        features: Floats,
        intensities: LogLinear,
        *,
        units: Units,
        threads: int | None,
    ) -> "PanelLikelihood":
        """Of the intervals that the rows point to, which have these features."""
        intervals = observed.intervals(rows.row, features)
        if not intensities.periods.size:
            intervals.birth[:] = 0  # More chains are then equal.
        heads, sizes, weight = _weighted_chains(intervals, rows.weight)
        opens_factor = rows.first | (~observed.selected[rows.row] & (intervals.origin != CONTINUED))
        examples, kind = _distinct(intervals, heads, sizes)
        batches, order = pack(intervals[runs(heads[examples], sizes[examples])], intensities)
        return cls(
            intensities=intensities,
            intervals=intervals,
            interval_weight=rows.weight,
            units=units,
            batches=batches,
            runner=Runner(threads, progress=False),
            place=np.argsort(order)[kind],
            weight=weight * observed.sign[rows.row[heads]],
            unit=units.of_subject[rows.subject[heads]],
            factor=np.cumsum(opens_factor)[heads] - 1,
            factor_weight=rows.weight[opens_factor],
        )

    def weights(self, drawn: Floats | None = None) -> Floats:
        """Of each kind of chain; in a replicate, with each unit's multiplied by what was drawn."""
        weight = self.weight if drawn is None else self.weight * drawn[self.unit]
        return np.asarray(np.bincount(self.place, weight), np.float64)

    @cached_property
    def _first_places(self) -> Positions:
        return np.cumsum([0, *(batch.count for batch in self.batches)])

    def _for_batches(
        self, work: Callable[[int], Value], *, serial: bool = False
    ) -> Iterator[Value]:
        numbers = range(len(self.batches))
        if serial or len(numbers) < _THREADED_FROM:
            return map(work, numbers)
        tasks = np.array_split(numbers, min(len(numbers) // 4, 64))
        done = self.runner.map(lambda task: list(map(work, task)), tasks, "Likelihood")
        return (value for values in done for value in values)

    def __call__(
        self, theta: Floats, weights: Floats, *, serial: bool = False
    ) -> tuple[float, Floats]:
        """The log likelihood and its gradient."""
        stop_if_abandoned()
        coefficients = self.intensities.coefficients(theta)
        first = self._first_places

        def totals(number: int) -> tuple[float, Floats]:
            return self.batches[number].totals(
                coefficients, weights[first[number] : first[number + 1]]
            )

        logliks, slopes = zip(*self._for_batches(totals, serial=serial), strict=True)
        index = self.intensities.index
        used = index >= 0
        score = np.bincount(index[used], np.asarray(sum(slopes))[used])
        return sum(logliks), np.asarray(score, np.float64)

    def factor_scores(self, theta: Floats) -> Floats:
        """(factors of the likelihood, parameters), whose cross product is about the information."""
        weight = self.weight / np.sqrt(self.factor_weight)[self.factor]
        return self._summed_scores(theta, weight, self.factor, self.factor_weight.size)

    def unit_scores(self, theta: Floats) -> Floats:
        """(units, parameters), which is 0 for those in other groups."""
        return self._summed_scores(theta, self.weight, self.unit, self.units.count)

    def _summed_scores(
        self, theta: Floats, weight: Floats, row: Positions | Codes, rows: int
    ) -> Floats:
        from scipy import sparse

        coefficients = self.intensities.coefficients(theta)
        parts = self._for_batches(lambda number: self.batches[number].scores(coefficients))
        by_kind = np.concatenate(list(parts))
        adding = sparse.coo_array((weight, (row, self.place)), shape=(rows, len(by_kind)))
        return adding @ by_kind

    @cached_property
    def reach(self) -> Floats:
        """The most that a unit of each parameter changes a log rate."""
        index = self.intensities.index
        column, transition = np.nonzero(index >= 0)
        reach = np.zeros(self.intensities.size)
        np.maximum.at(reach, index[column, transition], np.abs(self._extremes).max(axis=0)[column])
        return np.where(reach > 0, reach, 1.0)

    @cached_property
    def _extremes(self) -> Floats:
        """The design where a column is least or greatest, and at some points besides."""
        points = []
        for batch in self.batches:
            unpadded = batch.design[:, batch.design.any(axis=0)]
            points += [unpadded[:, unpadded.argmin(axis=1)], unpadded[:, unpadded.argmax(axis=1)]]
        return np.hstack(points).T

    def swing(self, step: Floats) -> float:
        """About the most that a step changes a log rate."""
        return float(np.abs(self._extremes @ self.intensities.coefficients(step)).max())

    def overflows(self, theta: Floats) -> bool:
        """Whether the kernels cap a rate, so that the score is no longer the likelihood's slope."""
        coefficients = self.intensities.coefficients(theta)
        return bool(np.abs(theta) @ self.reach > EXP_LIMIT) and any(
            (coefficients.T @ batch.design).max() > EXP_LIMIT for batch in self.batches
        )

    def crude(self) -> Floats:
        """Parameters as if each subject had moved straight from one known state to the next."""
        intervals = self.intervals
        intensities = self.intensities
        states = intervals.seen.shape[1]
        starts_known = intervals.origin != CONTINUED
        origin = intervals.origin[starts_known]
        target = known_state(intervals.seen, intervals.origin)[starts_known]
        weight = self.interval_weight[starts_known]
        length = (intervals.stop - intervals.start)[starts_known] * weight
        moves = np.bincount(origin * states + target, weight, states**2).reshape(states, states)
        time = np.bincount(origin, length, minlength=states)
        time_per_move = max(length.sum(), 1e-300) / max(1, weight[origin != target].sum())
        time = np.where(time > 0, time, time_per_move)
        theta = np.zeros(intensities.size)
        for transition, pair in enumerate(intensities.graph.transitions):
            if pair not in intensities.tabled:
                intercept = intensities.index[intensities.intercepts, transition].max()
                theta[intercept] = np.log((moves[pair] + 0.5) / time[pair[0]])
        return theta
