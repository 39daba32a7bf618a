"""Direct regression with censoring weights from a Cox model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from msengine.data.sorting import sums_by
from msengine.data.wording import listed, shown
from msengine.direct.censoring_model import CoxCensoring
from msengine.direct.equations import Equations, Snapshot
from msengine.direct.follow_up import FollowUpEnds
from msengine.direct.landmark_problem import LandmarkProblem, SolvedRun
from msengine.direct.outcome import EXTREME_WEIGHT, new_tally
from msengine.direct.replicate_outcomes import ReplicateOutcomes
from msengine.direct.replicate_solver import lanes_pay
from msengine.direct.solver import ESTIMATE_TOLERANCE, Nulls, replicate_tolerance
from msengine.formulas.design import Design
from msengine.hazards.cox.replicates import CoxReplicateSolver
from msengine.inference.batches import Runner
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.binomial import score_terms
from msengine_kernels.direct.coefficient_path import DIVERGED, ONE_RESPONSE, SOLVED
from msengine_kernels.direct.cohort import advance
from msengine_kernels.simd.float32_lanes import Floats32
from msengine_kernels.simd.lanes import LANES

# A level whose follow-up has ended gets a warning if its weights fall short by more than both.
_LOST_SHARE = 0.1
_LOST_SUBJECTS = 10


class CoxCensoredProblem(LandmarkProblem):
    """Every open subject has a weight of its own, so each time costs plain passes.

    Call `fit_censoring` before solving it.
    """

    censoring: CoxCensoring
    _censoring_solver: CoxReplicateSolver | None = None

    def fit_censoring(self, design: Design) -> None:
        self.censoring = CoxCensoring.fit(design, self.outcome, self.unit)
        self.equations = self._weighted(self.censoring, self.subjects.weight)

    def _weighted(self, censoring: CoxCensoring, case_weight: Floats) -> Equations:
        sweep = partial(self._weighted_snapshots, censoring, case_weight)
        return Equations(self._cells, self.varying, self.design.model, sweep)

    def _weighted_snapshots(
        self, censoring: CoxCensoring, case_weight: Floats, positions: Positions
    ) -> Iterator[Snapshot | None]:
        cohort = self._cohort
        tally = new_tally(cohort)
        cells = cohort.stratum.size * LANES
        for position in positions:
            advance(cohort, tally, self._updates[position])
            time = self.grid.exact[position]
            uncensored = tally.fixed != 0
            weight = case_weight * uncensored * censoring.weights(time)
            sums = sums_by(cohort.cell + cells * tally.response, weight, 2 * cells)
            sums = sums.reshape(2, -1, LANES)
            if position < self._followed and sums.any(axis=(1, 2)).all():
                yield Snapshot(sums, partial(self._weighted_scores, weight, tally.response, time))
            else:
                yield None

    def _weighted_scores(
        self, weight: Floats, response: Codes, time: float, beta: Floats
    ) -> Floats:
        of_cells = np.empty((2, self._cohort.stratum.size, LANES))
        score_terms(self._cells, self.design.model, beta, of_cells)
        terms = self.rows.T * (weight * of_cells.reshape(2, -1)[response, self._cohort.cell])
        scores = np.column_stack([sums_by(self.unit, row, self.units.size) for row in terms])
        if self._estimated_weights:
            scores += self.censoring.influence_through_weights(terms, time)
        return scores

    def censoring_errors(self) -> Floats:
        """Of the censoring model: robust under sampling weights or clusters, else model-based."""
        if self.design.units.simple:
            return np.sqrt(self.censoring.solution.covariance.diagonal())
        return np.linalg.norm(self.censoring.influence, axis=0)

    def follow_up(self) -> FollowUpEnds | None:
        plain = super().follow_up()
        solution = self.censoring.solution
        if plain is None or not solution.converged:
            return None
        z = self.censoring.centred
        return replace(plain, modelled=z, relative_risk=np.exp(z @ solution.beta))

    def solve_run(self, run: range) -> SolvedRun:
        positions = np.array(run)
        beta = np.full((positions.size, self.varying), np.nan)
        equations = replace(self.equations, cells=self._varying_cells)
        nulls = equations.solve(positions, beta, ESTIMATE_TOLERANCE)
        if not self.censoring.solution.converged:
            beta[:] = np.nan
        failed = np.isnan(beta[:, 0])
        status = np.full(positions.size, SOLVED, dtype=np.int32)
        status[failed] = [
            ONE_RESPONSE if snapshot is None else DIVERGED
            for snapshot in equations.sweep(positions[failed])
        ]
        return SolvedRun(beta, status, list(zip(run, nulls, strict=True)))

    def prepare_replicates(self, runner: Runner) -> None:
        subjects, columns = self.rows_view.shape
        # Each subject has a weight of its own, so equal rows spare a plain refit little.
        if self.solved.size and lanes_pay(subjects, subjects, columns):
            self._prepare_lanes(runner)
            self._censoring_solver = self.censoring.replicate_solver()

    def _censoring_in_lanes(
        self, draws: Draws, outcomes: ReplicateOutcomes
    ) -> tuple[Floats32, Floats32]:
        table = outcomes.new_table(0.0)
        risk = np.zeros((LANES, outcomes.order.size), dtype=np.float32)
        own_draws = draws._replace(values=draws.values.take(self.units, axis=0))
        refits = self.censoring.refits(own_draws, self.unit, self._censoring_solver)
        for lane, censoring in enumerate(refits):
            if censoring is None:
                table[:, lane] = np.nan
                continue
            baseline, relative_risk = censoring.hazards(np.inf)
            table[outcomes.first_slot :, lane] = baseline[outcomes.marked]
            risk[lane] = relative_risk[outcomes.order]
        return table, np.ascontiguousarray(risk.T)

    def _refit_together(self, draws: Draws, beta: Floats) -> Bools:
        return self._refit_in_lanes(draws, beta)

    def _refit(self, factors: Floats, positions: Positions, beta: Floats) -> Nulls:
        censoring = self.censoring.refit(factors)
        equations = self._weighted(censoring, self.subjects.weight * factors)
        nulls = equations.solve(positions, beta, replicate_tolerance(self._cells.reach))
        if not censoring.solution.converged:
            beta[:] = np.nan
        return list(enumerate(nulls))

    def weights_at(self, time: float) -> tuple[Floats, Floats]:
        response, weight = super().weights_at(time)
        return response, np.sign(weight) * self.censoring.weights(time)

    def _failures(self) -> list[str]:
        notes = super()._failures()
        known = self.censoring.solution.known
        if self.censoring.has_events and not known.all():
            unknown = np.array(self.censoring.terms)[~known].tolist()
            notes.append(f"the censoring model has no estimate for {listed(unknown)}.")
        solved = np.flatnonzero(np.isfinite(self.beta[:, 0]))
        if not solved.size:
            return notes
        weights = self.weights_at(self.grid.exact[solved[-1]])[1]
        if np.nanmax(weights) > EXTREME_WEIGHT:
            notes.append(
                f"censoring weights of the Cox model reach {np.nanmax(weights):.3g}, so late "
                "estimates rest on few subjects."
            )
        return notes + self._unrepresented_levels(int(solved[-1]), weights)

    def _unrepresented_levels(self, position: int, censoring_weights: Floats) -> list[str]:
        """The Cox model has one baseline, and so runs on past the end of a level's follow-up."""
        outcome = self.outcome
        weight = self.subjects.weight
        followed_to_the_end = ~outcome.settled & ~outcome.censored
        still_open = (outcome.end > self.grid.exact[position]) | followed_to_the_end
        unspoken_for = weight * (1 - censoring_weights)
        copies = weight if self.design.units.frequency is not None else np.ones(weight.size)
        notes = []
        for term, level in self.censoring.levels():
            share = sums_by(level, unspoken_for) / sums_by(level, weight)
            lost = sums_by(level, still_open) == 0
            lost &= (share > _LOST_SHARE) & (share * sums_by(level, copies) > _LOST_SUBJECTS)
            if lost.any():
                notes.append(
                    f"a level of {term!r} is followed only to "
                    f"{shown(outcome.end[lost[level]].max())}, so no weights can speak for it at "
                    f"time {shown(self.grid.times[position])}, and estimates there are biased. "
                    "Ask for earlier times."
                )
        return notes
