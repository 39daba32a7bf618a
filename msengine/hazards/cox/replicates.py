"""Refits of a Cox model to bootstrap resamples, side by side."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msengine.fitting.newton import Solution, square_root
from msengine.fitting.row_blocks import product_of
from msengine.fitting.side_by_side import (
    SMALL_SAMPLE,
    InfluentialRows,
    Shifts,
    blocked_design,
    require_resamples,
    solve_side_by_side,
    tolerance_for,
)
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.likelihood import Sweep
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.replicate_scores import LOOK_AHEAD, BackwardSteps, replicate_scores
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import BLOCK_ROWS, BlockedDesign

# Of the sum of all risks times that of all jumps. The kernel's running sums round in proportion.
_MOST_SPAN = 1e10
_FEW_AT_RISK = 40  # An event tells nothing in a replicate that lacks all the others.
_NEGLIGIBLE_INFORMATION = 1e-6  # in events


class _Baseline(NamedTuple):
    """The rows that share a baseline, as the kernel takes them."""

    columns: Positions
    design: BlockedDesign
    steps: BackwardSteps


@dataclass(frozen=True, eq=False)
class CoxReplicateSolver:
    solution: Solution  # of the sample
    baselines: list[_Baseline]
    influential: InfluentialRows
    limits: Floats
    units: int

    @classmethod
    def of(cls, fit: JointFit) -> "CoxReplicateSolver | None":
        """None where every replicate needs a plain refit."""
        if fit.spec.frailty is not None:
            return None
        return cls.of_sweeps(fit.sweeps(), fit.solution, fit.spec.sample.units.count)

    @classmethod
    def of_sweeps(
        cls, sweeps: list[Sweep], solution: Solution, units: int
    ) -> "CoxReplicateSolver | None":
        """From the risk sets of each baseline under the solution."""
        sweeps = [sweep for sweep in sweeps if sweep.block.at_risk.times.size]
        if not sweeps or not _is_regular(sweeps, solution):
            return None
        rows = sum(sweep.block.unit.size for sweep in sweeps)
        influential = _influential_events(sweeps, solution.covariance)
        return cls(
            solution=solution,
            baselines=[_laid_out(sweep, exact=rows < SMALL_SAMPLE) for sweep in sweeps],
            influential=influential,
            limits=tolerance_for(rows, influential) * np.sqrt(solution.covariance.diagonal()),
            units=units,
        )

    def solve(self, draws: Draws) -> Shifts:
        require_resamples(draws, self.units)
        solution = self.solution

        def scores(shifts: Floats) -> Floats:
            total = -solution.penalty @ (solution.beta[:, None] + shifts)
            for columns, design, steps in self.baselines:
                score = np.zeros((columns.size, LANES))
                replicate_scores(design, steps, draws.values, shifts[columns], score)
                total[columns] += score
            return total

        wanted = self.influential.are_kept(draws)
        return solve_side_by_side(scores, solution.covariance, self.limits, wanted)


def _influential_events(sweeps: list[Sweep], covariance: Floats) -> InfluentialRows:
    """The information is about the sum of the squares of the Schoenfeld residuals."""
    loadings = square_root(covariance)
    units = []
    whitened = []
    fragile = []
    for sweep in sweeps:
        block = sweep.block
        events = block.at_risk.sets.events
        units.append(block.unit[events])
        residuals = sweep.schoenfeld()
        residuals *= np.sqrt(block.weight[events])
        whitened.append(product_of(residuals.T, loadings[block.columns]))
        at_risk = block.at_risk.in_risk_sets(np.sign(block.weight), block.at_risk.ones)[0]
        fragile.append(at_risk[block.at_risk.event_time] < _FEW_AT_RISK)
    return InfluentialRows.among(
        np.concatenate(units),
        whitened[0] if len(sweeps) == 1 else np.vstack([rows[:] for rows in whitened]),
        np.concatenate(fragile),
    )


def _is_regular(sweeps: list[Sweep], solution: Solution) -> bool:
    """A coefficient without a finite estimate can be held, if its rows have dropped out."""
    if not solution.known.any():
        return False
    for sweep in sweeps:
        block = sweep.block
        jumps = block.events / np.where(block.events > 0, sweep.size, 1.0)
        if not sweep.risk.sum() * jumps.sum() < _MOST_SPAN:
            return False
        runs_off = solution.infinite[block.columns] != 0
        information = block.x[runs_off] ** 2 @ sweep.expected()
        if (information > _NEGLIGIBLE_INFORMATION * block.reach[runs_off] ** 2).any():
            return False
    return True


def _laid_out(sweep: Sweep, *, exact: bool) -> _Baseline:
    block = sweep.block
    sets = block.at_risk.sets
    times = block.at_risk.times.size
    count = sets.exit.size
    # The rows, and again those that entered late: by their time from the last, events at the end.
    key = 2 * (times - np.concatenate([sets.exit, sets.entry[sets.late]]).astype(np.int64))
    key[sets.events] += 1
    order = np.argsort(key, kind="stable")
    rows = np.concatenate([np.arange(count), sets.late])[order]
    event_places = np.flatnonzero(key[order] % 2)
    first_event, time_end = np.cumsum(np.bincount(key, minlength=2 * times)).reshape(-1, 2).T

    cuts = np.arange(BLOCK_ROWS, rows.size, BLOCK_ROWS)
    cut_time = np.searchsorted(time_end, cuts, side="right")
    cuts = np.where(cuts > first_event[cut_time], time_end[cut_time], cuts)  # Ties stay together.
    first_row = np.unique(np.concatenate([[0], cuts, [rows.size]]))
    step_end = np.sort(np.concatenate([time_end, cuts]), kind="stable")
    step_end = step_end[np.diff(step_end, prepend=0) > 0]
    step_time = np.searchsorted(time_end, step_end)
    ends_time = step_end == time_end[step_time]
    first_step = np.searchsorted(step_end, first_row, side="right")
    offset = np.repeat(first_row[:-1], np.diff(first_step))
    opens_stratum = np.zeros(times + 1, dtype=bool)
    opens_stratum[sets.first_time] = True
    step_events = np.where(ends_time, step_end - first_event[step_time], 0)
    step_number = np.arange(step_end.size) - np.repeat(first_step[:-1], np.diff(first_step))
    slot = np.repeat(2 * step_number, np.diff(step_end, prepend=0))
    slot[event_places] += 1
    steps = BackwardSteps(
        unit=np.pad(block.unit[rows], (0, LOOK_AHEAD)),
        risk=np.where(order < count, sweep.risk[rows], -sweep.risk[rows]),
        slot=slot.astype(np.int32),
        first_event=np.searchsorted(event_places, first_row),
        event_row=(event_places - np.repeat(offset, step_events)).astype(np.int32),
        event_weight=block.weight[rows[event_places]],
        event_copies=block.copies[rows[event_places]],
        first_step=first_step,
        end=(step_end - offset).astype(np.int32),
        events=step_events.astype(np.int32),
        closes_stratum=ends_time & opens_stratum[times - 1 - step_time],
        efron=block.efron,
        exact=exact,
    )
    return _Baseline(block.columns, blocked_design(block.x, rows, first_row), steps)
