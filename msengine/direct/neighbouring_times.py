"""Solving LANES neighbouring times of a path at once, with the Jacobian of an earlier time."""

from typing import NamedTuple

import numpy as np

from msengine.fitting.side_by_side import solve_side_by_side
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.direct.cohort import Cohort, Tally
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.direct.neighbouring_times import (
    LaneTimes,
    add_cell_scores,
    add_undone_scores,
    advance_through,
)
from msengine_kernels.direct.subject_scores import ScoreParts, score_parts
from msengine_kernels.simd.lanes import LANES

_MOST_PASSES = 8  # More would cost as much as solving the times one by one.
_OUT_OF_RANGE = 1e200  # a loss that shows a probability outside (0, 1)


class SolvedTimes(NamedTuple):
    """The solutions up to the first time that failed."""

    beta: Floats  # (times, columns)
    passes: int


class NeighbouringTimes:
    """Moves a tally on from a time that has the solution `beta`, and the Jacobian's `factor`.

    `bounded` (any, columns) leads to the quantities whose error may be `allowed`. Its last rows
    are the identity.
    """

    def __init__(
        self,
        cells: Cells,
        cohort: Cohort,
        tally: Tally,
        model: BinomialModel,
        *,
        beta: Floats,
        factor: Floats,
        bounded: Floats,
        allowed: float,
    ) -> None:
        self._shared = (cells, cohort, tally, model)
        self._cohort = cohort
        self._tally = tally
        whitened = bounded @ np.linalg.inv(factor).T
        self._inverse = whitened @ whitened.T
        self._limits = np.full(len(bounded), allowed)
        parts = ScoreParts(np.empty_like(tally.open), np.empty((tally.inverse_g.size, beta.size)))
        score_parts(cells, cohort.stratum, tally.open, model, beta, parts)
        self._open_scores = parts.totals

    def solve(self, updates: Positions, beta: Floats) -> SolvedTimes:
        """At up to LANES times with so many updates, from the solution where the tally stands."""
        tally = self._tally
        times = LaneTimes(
            updates=updates.take(np.arange(LANES), mode="clip"),
            inverse_g=np.empty((tally.inverse_g.size, LANES)),
            solvable=np.empty(LANES, dtype=bool),
            before=np.empty(updates[-1] - tally.done[0], dtype=np.int32),
        )
        start = times._replace(
            updates=np.full(LANES, tally.done[0], dtype=np.int64),
            inverse_g=np.repeat(tally.inverse_g[:, None], LANES, axis=1),
        )
        advance_through(self._cohort, tally, times)
        own = slice(-beta.size, None)
        steps: list[Floats] = []  # where each evaluation of the scores leads

        def scores(shifts: Floats) -> Floats:
            if len(steps) > _MOST_PASSES:
                return np.full_like(shifts, np.nan)
            lanes = beta[:, None] + shifts[own]
            found = np.zeros_like(shifts)
            found[own] = self._scores(times, lanes) if steps else self._gains(start, times, lanes)
            with np.errstate(invalid="ignore"):
                steps.append(lanes + self._inverse[own] @ found)
            return found

        wanted = np.logical_and.accumulate(times.solvable) & (np.arange(LANES) < updates.size)
        converged = solve_side_by_side(scores, self._inverse, self._limits, wanted).converged
        if not steps:
            return SolvedTimes(np.empty((0, beta.size)), passes=0)
        # A lane that settled early takes the last step too, as its own may have been luckily short.
        solved = np.logical_and.accumulate(converged & np.isfinite(steps[-1]).all(axis=0))
        return SolvedTimes(steps[-1].T[solved], passes=len(steps) - 1)

    def _scores(self, times: LaneTimes, beta: Floats) -> Floats:
        sums = self._undone(times, beta)
        add_cell_scores(*self._shared, times, beta, sums)
        return np.where(sums[-1] < _OUT_OF_RANGE, sums[:-1], np.nan)

    def _gains(self, start: LaneTimes, times: LaneTimes, beta: Floats) -> Floats:
        """Nearly the scores at the last solution, from the updates since and without a pass."""
        changes = self._undone(times, beta) - self._undone(start, beta)
        return changes[:-1] + self._open_scores.T @ (times.inverse_g - start.inverse_g)

    def _undone(self, times: LaneTimes, beta: Floats) -> Floats:
        sums = np.zeros((len(beta) + 1, LANES))
        add_undone_scores(*self._shared, times, beta, sums)
        return sums
