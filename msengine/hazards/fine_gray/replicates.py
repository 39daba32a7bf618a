"""Refits of a Fine-Gray model to bootstrap resamples, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msengine.data.sorting import sums_by
from msengine.fitting.newton import square_root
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
from msengine.hazards.fine_gray.influence import SubdistributionSweep
from msengine.hazards.fine_gray.risk_sets import SubdistributionRisk
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Floats
from msengine_kernels.hazards.subdistribution import CarriedWeights
from msengine_kernels.hazards.subdistribution_replicates import (
    ReplicateRows,
    Resampled,
    expected_sums,
)
from msengine_kernels.simd.lanes import LANES

# Of the sum of all risks times that of all jumps. The kernel's running sums round in proportion.
_MOST_SPAN = 1e10
_FEW_AT_RISK = 40  # An event tells nothing in a replicate that lacks all the others.


@dataclass(frozen=True, eq=False)
class SubdistributionSolver:
    sweep: SubdistributionSweep  # at the sample's solution
    inverse: Floats  # of its information
    rows: ReplicateRows
    influential: InfluentialRows
    limits: Floats
    units: int

    @classmethod
    def of(cls, fit: JointFit) -> "SubdistributionSolver | None":
        """None where every replicate needs a plain refit."""
        solution = fit.solution
        (sweep,) = fit.sweeps()
        assert isinstance(sweep, SubdistributionSweep)
        span = sweep.risk.sum() * sweep.breslow_jumps().sum()
        if not (solution.known.any() and span < _MOST_SPAN) or solution.infinite.any():
            return None
        block = sweep.block
        at_risk = sweep.at_risk
        events = at_risk.sets.events
        residuals = sweep.schoenfeld() * np.sqrt(block.weight[events])
        heads = at_risk.reweighted(np.ones(block.unit.size))
        fragile = heads.in_risk_sets(at_risk.ones[0], at_risk.ones)[0] < _FEW_AT_RISK
        influential = InfluentialRows.among(
            block.unit[events],
            residuals.T @ square_root(solution.covariance),
            fragile[at_risk.event_time],
        )
        tolerance = tolerance_for(block.unit.size, influential)
        return cls(
            sweep=sweep,
            inverse=solution.covariance,
            rows=_laid_out(at_risk, block.x),
            influential=influential,
            limits=tolerance * np.sqrt(solution.covariance.diagonal()),
            units=fit.spec.sample.units.count,
        )

    def solve(self, draws: Draws) -> Shifts:
        require_resamples(draws, self.units)
        block = self.sweep.block
        events = block.at_risk.sets.events
        counts = draws.values.take(block.unit, axis=0)
        failing = counts[events] * block.weight[events, None]
        observed = block.x.take(events, axis=1) @ failing
        lanes = self._resampled(counts, failing)

        def scores(shifts: Floats) -> Floats:
            expected = np.zeros_like(observed)
            expected_sums(self.rows, lanes, shifts, expected)
            return observed - expected

        wanted = self.influential.are_kept(draws)
        return solve_side_by_side(scores, self.inverse, self.limits, wanted)

    def _resampled(self, counts: Floats, failing: Floats) -> Resampled:
        """From how often each row was drawn, (rows, LANES), and the weights of the events."""
        at_risk = self.sweep.at_risk
        weight = at_risk.outcomes.weight
        by_lane = [at_risk.reweighted(weight * drawn).weights for drawn in counts.T]
        edges = at_risk.times.size + at_risk.sets.first_time.size
        event_edge = self.rows.end[at_risk.sets.events]
        return Resampled(
            risk=counts * self.sweep.risk[: weight.size, None],
            events=_in_lanes([sums_by(event_edge, column, edges) for column in failing.T]),
            weights=CarriedWeights._make(map(_in_lanes, zip(*by_lane, strict=True))),
            of_rows=np.empty((weight.size, LANES)),
            of_slots=np.empty((at_risk.carried.begin.size, LANES)),
            of_edges=np.empty((edges, LANES)),
        )


def _in_lanes(columns: Sequence[Floats]) -> Floats:
    return np.ascontiguousarray(np.array(columns).T)


def _laid_out(at_risk: SubdistributionRisk, x: Floats) -> ReplicateRows:
    """A row that is never at risk in its own right begins and ends at an edge that no sum reads."""
    sets = at_risk.sets
    count = at_risk.order.size
    begin, end = np.zeros((2, count), dtype=np.int32)
    stratum = at_risk.outcomes.stratum[: sets.exit.size]
    begin[: stratum.size] = sets.entry + stratum
    end[: stratum.size] = sets.exit + stratum
    place = np.full(count, -1, dtype=np.int32)
    place[at_risk.carried.row] = np.arange(at_risk.carried.row.size)
    design = blocked_design(x, np.arange(count))
    return ReplicateRows(design, begin, end, at_risk.carried, place, exact=count < SMALL_SAMPLE)
