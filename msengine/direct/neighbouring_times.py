"""Solving LANES neighbouring times of a path at once, with the Jacobian of an earlier time."""

from typing import NamedTuple

import numpy as np

from msengine.direct.sparse_design import SparseDesign
from msengine.fitting.side_by_side import solve_side_by_side
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.direct.cell_series import (
    SETTLED,
    STILL_OPEN,
    add_score_changes,
    expand_cells,
    new_series,
)
from msengine_kernels.direct.cohort import Cohort, Tally
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.direct.neighbouring_times import LaneTimes, add_undone_scores, advance_through
from msengine_kernels.simd.lanes import LANES

_MOST_PASSES = 8  # More would cost as much as solving the times one by one.
# Of a step against the last. Neighbouring times have more alike Jacobians than replicates have.
_FASTEST = 0.01
_OUT_OF_RANGE = 1e200  # a loss that shows a probability outside (0, 1)


class SolvedTimes(NamedTuple):
    """The solutions up to the first time that failed."""

    beta: Floats  # (times, columns)
    passes: int


class NeighbouringTimes:
    """Moves a tally on through the times of a path.

    `design` has a row for each of the cells. Its basis may have further columns, after theirs.
    """

    def __init__(
        self, cells: Cells, design: SparseDesign, cohort: Cohort, tally: Tally, model: BinomialModel
    ) -> None:
        if design.blocks.first_row[-1] != cells.x[:, 0].size:
            raise ValueError("The design does not fit the cells.")
        self._cells = cells
        self._blocks = design.blocks
        self._to_design = design.from_basis[:, : cells.x.shape[1]]
        self._cohort = cohort
        self._tally = tally
        self._model = model
        self._series = new_series(cells, tally.inverse_g.size)

    def solve(
        self, updates: Positions, beta: Floats, inverse: Floats, allowed: float
    ) -> SolvedTimes:
        """At up to LANES times with so many updates, from the solution where the tally stands.

        `inverse` leads from scores to the steps of the quantities whose error may be `allowed`.
        The last of those are the coefficients.
        """
        times = self.advance(updates, beta)
        own = slice(-beta.size, None)
        steps: list[Floats] = []  # where each evaluation of the scores leads

        def scores(shifts: Floats) -> Floats:
            if len(steps) > _MOST_PASSES:
                return np.full_like(shifts, np.nan)
            found = np.zeros_like(shifts)
            found[own] = self.scores(times, shifts[own])
            with np.errstate(invalid="ignore"):
                steps.append(beta[:, None] + shifts[own] + inverse[own] @ found)
            return found

        wanted = np.logical_and.accumulate(times.solvable) & (np.arange(LANES) < updates.size)
        limits = np.full(len(inverse), allowed)
        converged = solve_side_by_side(scores, inverse, limits, wanted, fastest=_FASTEST).converged
        if not steps:
            return SolvedTimes(np.empty((0, beta.size)), passes=0)
        # A lane that settled early takes the last step too, as its own may have been luckily short.
        solved = np.logical_and.accumulate(converged & np.isfinite(steps[-1]).all(axis=0))
        return SolvedTimes(steps[-1].T[solved], passes=len(steps) - 1)

    def advance(self, updates: Positions, centre: Floats) -> LaneTimes:
        """Go to the last of the times, and expand the score there about these coefficients."""
        tally = self._tally
        times = LaneTimes(
            updates=updates.take(np.arange(LANES), mode="clip"),
            inverse_g=np.empty((tally.inverse_g.size, LANES)),
            solvable=np.empty(LANES, dtype=bool),
            before=np.empty(updates[-1] - tally.done[0], dtype=np.int32),
        )
        advance_through(self._cohort, tally, times)
        self._series.centre[:] = centre
        expand_cells(self._cells, self._cohort.stratum, tally, self._model, self._series)
        return times

    def scores(self, times: LaneTimes, shifts: Floats) -> Floats:
        """Each time's, at the centre plus its shift (columns, LANES). No shift needs no pass."""
        series = self._series
        sums = np.zeros((len(shifts) + 1, LANES))
        sums[:-1] = series.scores[:, STILL_OPEN].T @ times.inverse_g
        sums[:-1] += series.scores[:, SETTLED].sum(axis=0)[:, None]
        beta = series.centre[:, None] + shifts
        add_undone_scores(self._cells, self._cohort, self._tally, self._model, times, beta, sums)
        if shifts.any():
            own_shifts = (self._to_design @ shifts).astype(np.float32)
            changes = np.zeros((len(own_shifts) + 1, LANES))
            sample = (self._cells, self._cohort.stratum, self._tally, self._model)
            add_score_changes(*sample, series, times.inverse_g, self._blocks, own_shifts, changes)
            sums[:-1] += self._to_design.T @ changes[:-1]
            sums[-1] += changes[-1]
        return np.where(sums[-1] < _OUT_OF_RANGE, sums[:-1], np.nan)
