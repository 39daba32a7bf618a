"""Direct binomial regression for one landmark sample and one state to be in."""

import threading
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from msengine.data.wording import shown, span
from msengine.direct.design import RegressionDesign
from msengine.direct.equations import Equations, Snapshot
from msengine.direct.follow_up import FollowUpEnds
from msengine.direct.outcome import EXTREME_WEIGHT, LandmarkOutcome, new_tally, slices_of
from msengine.direct.path import WORK_PER_CALL, PathSolver
from msengine.direct.problem import PathScope, RegressionProblem
from msengine.direct.replicate_expansion import ReplicateExpansion, followed, is_worthwhile
from msengine.direct.replicate_outcomes import NO_RISKS, ReplicateOutcomes
from msengine.direct.replicate_solver import ReplicateSolver, lanes_pay
from msengine.direct.solver import ESTIMATE_TOLERANCE, Nulls, new_newton, replicate_tolerance
from msengine.direct.sparse_design import SparseDesign
from msengine.fitting.basis import lay_out, rows_of_cells, split_columns
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.direct.coefficient_path import (
    DIVERGED,
    NO_FOLLOW_UP,
    ONE_RESPONSE,
    CoefficientPath,
)
from msengine_kernels.direct.cohort import OPEN, Cohort, Tally, advance
from msengine_kernels.direct.links import IDENTITY, LOG
from msengine_kernels.direct.refits import Room, drawn_part, refit
from msengine_kernels.direct.subject_scores import (
    ScoreParts,
    score_parts,
    score_products,
    unit_scores,
)
from msengine_kernels.simd.float32_lanes import Floats32
from msengine_kernels.simd.lanes import LANES

_MOST_RUNS = 24
_WORK_PER_RUN = 5 * 10**6  # cells times solves, below which a run of times is not worth a task


class SolvedRun(NamedTuple):
    """The solution at a run of consecutive times."""

    beta: Floats  # (times, varying columns)
    status: Codes  # (times,) SOLVED, or why not
    nulls: Nulls


class _Lanes(NamedTuple):
    """What refits side by side share."""

    outcomes: ReplicateOutcomes
    solver: ReplicateSolver


class _PerThread(threading.local):
    """Scratch space, which a copy starts without."""

    room: Room | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _PerThread, ()


class LandmarkProblem(RegressionProblem):
    """With censoring weights from Kaplan-Meier curves.

    To solve it, call `solve_constants`, and then `adopt` the outcome of `solve_run` for each of
    `runs`. With `estimated_weights`, the influence values allow for the estimation of the weights.
    """

    def __init__(
        self,
        design: RegressionDesign,
        scope: PathScope,
        outcome: LandmarkOutcome,
        inferred: Positions,
        *,
        estimated_weights: bool,
    ) -> None:
        super().__init__(design, scope, outcome.at_s, inferred)
        times = self.grid.times.size
        self.outcome = outcome
        self.horizon = float(outcome.horizon)
        self._estimated_weights = estimated_weights
        self._cohort = outcome.cohort(self.x_view)
        self._updates = np.searchsorted(outcome.time, self.grid.exact, side="right")
        self._followed = int(np.searchsorted(self.grid.exact, outcome.horizon, side="right"))
        self._scratch = _PerThread()
        self._expansion: ReplicateExpansion | None = None
        self._lanes: _Lanes | None = None
        self._cells = lay_out(self.rows_view, self._cohort.cell, self._cohort.stratum.size)
        self._varying_cells = self._cells  # with the constant terms as an offset, once solved
        self._constant = np.zeros(self.beta.shape[1] - self.varying)
        self.equations = self._equations(self._cells, self._cohort)
        self._path = CoefficientPath(
            updates=self._updates,
            carry_on=outcome.steady(self._updates, self.varying),
            beta=np.full((times, self.varying), np.nan),
            status=np.full(times, NO_FOLLOW_UP, dtype=np.int32),
            factors=np.empty((0, 0, 0)),
        )

    def _equations(self, cells: Cells, cohort: Cohort) -> Equations:
        return Equations(cells, self.varying, self.design.model, partial(self._snapshots, cohort))

    def _snapshots(self, cohort: Cohort, positions: Positions) -> Iterator[Snapshot | None]:
        tally = new_tally(cohort)
        clustered = self.design.units.count < self.design.units.of_subject.size
        for position in positions:
            advance(cohort, tally, self._updates[position])
            zeros, ones, ended_strata = tally.counts
            if position < self._followed and zeros and ones and not ended_strata:
                products = None if clustered else partial(self._score_products, tally)
                yield Snapshot(tally.weights, partial(self._scores, tally), products)
            else:
                yield None

    def _score_parts(self, tally: Tally, beta: Floats) -> ScoreParts:
        parts = ScoreParts(
            np.empty_like(tally.weights), np.empty((tally.inverse_g.size, beta.size))
        )
        score_parts(
            self._cells, self._cohort.stratum, tally.weights, self.design.model, beta, parts
        )
        return parts

    def _scores(self, tally: Tally, beta: Floats) -> Floats:
        sample = (self._cells.x, self._cohort, tally, self._score_parts(tally, beta))
        scores = np.zeros((self.units.size, beta.size))
        unit_scores(*sample, self._estimated_weights, self.unit, scores)
        return scores

    def _score_products(self, tally: Tally, beta: Floats) -> Floats:
        sample = (self._cells.x, self._cohort, tally, self._score_parts(tally, beta))
        frequencies = self.design.units.frequency is not None
        products = np.empty((beta.size, beta.size))
        score_products(*sample, self._estimated_weights, frequencies, products)
        return products

    @property
    def _solvable(self) -> bool:
        return self.varying > 0 and not np.isnan(self._constant).any()

    def solve_constants(self) -> None:
        """Find any constant coefficients. Given those, each time can be solved apart."""
        if self._constant.size:
            beta = self.beta[self.inferred]
            self.equations.solve(self.inferred, beta, ESTIMATE_TOLERANCE)
            self._constant = np.fmax.reduce(beta[:, self.varying :], axis=0)
            self._varying_cells = split_columns(self._cells, self.varying, self._constant)
        if not self._solvable:
            self._path.status[: self._followed] = DIVERGED

    def runs(self) -> list[range]:
        """They depend on the data alone, so the result is the same on any number of threads."""
        if not self._solvable:
            return []
        times = self._followed
        work = times * self._cells.x[:, 0].size
        runs = min(work // _WORK_PER_RUN, _MOST_RUNS)
        runs = max(runs, 2 if 4 * work >= _WORK_PER_RUN else 1)  # The second thread pays sooner.
        # The solution moves fastest at both ends, so runs are shorter there.
        shares = np.tanh(np.linspace(-1, 1, runs + 1) * np.log1p(times / 100) / 2)
        cuts = np.unique(np.rint(times * (shares / (shares[-1] or 1) + 1) / 2).astype(int))
        return list(map(range, cuts[:-1], cuts[1:]))

    def solve_run(self, run: range) -> SolvedRun:
        """This may happen in a copy of the problem, on a cluster."""
        self._path.carry_on[run.start] = False
        solver = PathSolver(
            self._varying_cells,
            self._cohort,
            self.design.model,
            self._path,
            ESTIMATE_TOLERANCE,
            lambda: self._sparse_cells,
        )
        to_coefficients = self.basis.to_coefficients[:, : self.varying].copy()
        solver.solve(run.start, run.stop, to_coefficients)
        times = slice(run.start, run.stop)
        return SolvedRun(self._path.beta[times], self._path.status[times], solver.nulls)

    @cached_property
    def _sparse_cells(self) -> SparseDesign:
        rows = rows_of_cells(self._cohort.cell, self._cohort.stratum.size)
        design = SparseDesign.of(self.x_view, self.basis, rows)
        if design.has_distinct_columns:
            return design
        return SparseDesign.of(self.x_view, self.basis, rows, sparse=False)

    def adopt(self, run: range, solved: SolvedRun) -> None:
        """Runs must be adopted in their order."""
        times = slice(run.start, run.stop)
        failed = np.isnan(solved.beta[:, :1])
        self.beta[times, : self.varying] = solved.beta
        self.beta[times, self.varying :] = np.where(failed, np.nan, self._constant)
        self._path.status[times] = solved.status
        self.nulls += solved.nulls

    @cached_property
    def _jacobian_factors(self) -> Floats:
        """Cholesky factors of the sample's Jacobians, which take each replicate's first step."""
        positions = self.inferred[self.solved]
        factors = [
            np.linalg.cholesky(jacobian + self._null_at(position) * jacobian.max())
            for position, jacobian in zip(positions, self._jacobians(positions), strict=True)
        ]
        return np.array(factors)

    def _room(self) -> Room:
        if self._scratch.room is None:
            whole = self._cohort
            self._scratch.room = Room(
                x=np.zeros_like(self._cells.x),
                place=np.empty(whole.stratum.size * LANES, dtype=np.int32),
                cohort=whole._replace(
                    cell=whole.cell.copy(), weight=whole.weight.copy(), stratum=whole.stratum.copy()
                ),
                tally=new_tally(whole),
            )
        return self._scratch.room

    def _refit(self, factors: Floats, positions: Positions, beta: Floats) -> Nulls:
        cells, cohort = drawn_part(self._cells, self._cohort, factors, self._room())
        tolerance = replicate_tolerance(self._cells.reach)
        return list(enumerate(self._equations(cells, cohort).solve(positions, beta, tolerance)))

    def prepare_replicates(self, runner: Runner) -> None:
        positions = self.inferred[self.solved]
        subjects, columns = self.rows_view.shape
        cells = self._cells.x[:, 0].size
        by_kernel = not self._constant.size
        # A polynomial does not see where these links leave the range of a probability.
        expands = by_kernel and self.design.model.link not in (LOG, IDENTITY)
        if expands and is_worthwhile(subjects, cells, columns, positions.size):
            sample = followed(
                self.outcome, self.rows, self.units[self.unit], self._updates[positions]
            )
            self._expansion = ReplicateExpansion.about(
                self.beta[positions], sample, self.design.model, self._cells.reach, runner
            )
        elif positions.size and lanes_pay(subjects, cells, columns, plain_is_compiled=by_kernel):
            self._prepare_lanes(runner)

    def _prepare_lanes(self, runner: Runner) -> None:
        outcomes = ReplicateOutcomes(self.outcome, self._updates[self.inferred[self.solved]])
        self._lanes = _Lanes(
            outcomes, self._replicate_solver(outcomes.order, outcomes.known, runner)
        )

    def _censoring_in_lanes(
        self, draws: Draws, outcomes: ReplicateOutcomes
    ) -> tuple[Floats32, Floats32]:
        """The replicates' table of censoring, and the relative risks of the rows if they differ."""
        return outcomes.kaplan_meier(draws.values.take(self.units[self.unit], axis=0)), NO_RISKS

    def _refit_in_lanes(self, draws: Draws, beta: Floats) -> Bools:
        """As `_refit_together`, for all replicates at once."""
        if self._expansion is not None:
            roots, trusted = self._expansion.solve(draws)
        elif self._lanes is not None:
            outcomes, solver = self._lanes
            drawn = draws.values.take(self.units[self.unit[outcomes.order]], axis=0)
            table, risk = self._censoring_in_lanes(draws, outcomes)
            roots, trusted = solver.solve(draws, partial(outcomes.sweep, drawn, table, risk))
        else:
            return np.zeros(beta.shape[:2], dtype=bool)
        done = trusted[: draws.lanes]
        beta[done] = roots[: draws.lanes][done]
        return done

    def _refit_together(self, draws: Draws, beta: Floats) -> Bools:
        done = self._refit_in_lanes(draws, beta)
        if self._constant.size:
            return done
        patterns, pattern = np.unique(~done, axis=0, return_inverse=True)
        for number in np.flatnonzero(patterns.any(axis=1)):
            lanes = np.flatnonzero(pattern.ravel() == number)
            times = np.flatnonzero(patterns[number])
            refitted, deficient = self._refit_singly(self._weight_factors(draws, lanes), times)
            beta[np.ix_(lanes, times)] = refitted
            done[lanes[~deficient]] = True
        return done

    def _refit_singly(self, factors: Floats, times: Positions) -> tuple[Floats, Bools]:
        """At these of the solved times. Also returns the replicates that lack a direction."""
        positions = self.inferred[self.solved[times]]
        beta = np.repeat(self.beta[None, positions], len(factors), axis=0)
        left = np.count_nonzero(factors, axis=1) == 0
        newton = new_newton(self.varying, replicate_tolerance(self._cells.reach))
        path = CoefficientPath(
            updates=self._updates[positions],
            carry_on=np.zeros(times.size, dtype=bool),
            beta=beta[0],
            status=np.empty(times.size, dtype=np.int32),
            factors=self._jacobian_factors[times],
        )
        shared = (self._cells, self._cohort, self.design.model, newton, path, self._room())
        stride = 1 + WORK_PER_CALL // (times.size * len(self.subjects))
        for first in range(0, len(factors), stride):
            lanes = slice(first, first + stride)
            stop_if_abandoned()
            refit(*shared, factors[lanes], beta[lanes], left[lanes])
        return beta, left

    def weights_at(self, time: float) -> tuple[Floats, Floats]:
        """Each subject's response, missing once censored, and censoring weight."""
        tally = new_tally(self._cohort)
        advance(self._cohort, tally, int(np.searchsorted(self.outcome.time, time, side="right")))
        weight = np.where(tally.fixed == OPEN, tally.inverse_g[self.outcome.stratum], tally.fixed)
        weight = np.where((tally.fixed == OPEN) & (time > self.outcome.horizon), np.nan, weight)
        return np.where(weight > 0, tally.response, np.nan), weight

    def follow_up(self) -> FollowUpEnds | None:
        if not self._followed:
            return None
        outcome = self.outcome
        return FollowUpEnds(
            end=outcome.end,
            settled=outcome.settled,
            censored=outcome.censored & (outcome.end <= self.grid.exact[self._followed - 1]),
            strata=slices_of(outcome.stratum),
        )

    def _events_and_censorings(self, time: float) -> tuple[Bools, Bools]:
        outcome = self.outcome
        changes = (outcome.before != outcome.response) & (outcome.time <= time)
        changed = np.zeros(len(self.subjects), dtype=bool)
        changed[outcome.subject.compress(changes)] = True
        return changed, ~outcome.settled & (outcome.end < time)

    def _failures(self) -> list[str]:
        outcome = self.outcome
        if not (outcome.before != outcome.response).any():
            return ["it has no events, so its effects cannot be estimated."]
        reasons = {
            ONE_RESPONSE: f"nobody or everybody is in {shown(self.scope.outcome_label['to'])}",
            NO_FOLLOW_UP: f"follow-up has ended ({shown(outcome.horizon)})",
            DIVERGED: "the fit has no finite solution, as when a covariate separates the outcomes",
        }
        status = self._path.status
        notes = [
            f"estimates are missing at {span(self.grid.times[status == code])}, where {reason}."
            for code, reason in reasons.items()
            if (status == code).any()
        ]
        if (np.isfinite(self.beta[:, 0]) & (self.grid.exact >= outcome.extreme_from)).any():
            notes.append(
                f"censoring weights exceed {EXTREME_WEIGHT:g} from time {outcome.extreme_from:.6g} "
                "on, so estimates there rest on few subjects."
            )
        return notes
