"""Direct binomial regression for one landmark sample and one state to be in."""

import threading
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from msengine.data.groups import Group
from msengine.data.times import Grid
from msengine.data.wording import shown, span
from msengine.direct.equations import Equations, Snapshot
from msengine.direct.follow_up import FollowUp
from msengine.direct.outcome import EXTREME_WEIGHT, Outcome, new_tally, slices_of
from msengine.direct.path import WORK_PER_CALL, Nulls, Walk
from msengine.direct.problem import Problem, Terms
from msengine.direct.replicate_expansion import ReplicateExpansion, followed, is_worthwhile
from msengine.direct.solver import ESTIMATE_TOLERANCE, derivatives, new_newton, replicate_tolerance
from msengine.fitting.basis import lay_out, split_columns
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.binomial import Cells, score_terms
from msengine_kernels.direct.coefficient_path import DIVERGED, NO_FOLLOW_UP, ONE_RESPONSE, Path
from msengine_kernels.direct.cohort import OPEN, Cohort, Tally, advance, unit_scores
from msengine_kernels.direct.links import IDENTITY, LOG
from msengine_kernels.direct.refits import Room, drawn_part, refit
from msengine_kernels.simd.lanes import LANES

_MOST_RUNS = 24
_WORK_PER_RUN = 5 * 10**6  # cells times solves, below which a run of times is not worth a task


class LandmarkProblem(Problem):
    def __init__(
        self,
        terms: Terms,
        group: Group,
        label: dict[str, Any],
        s: float,
        grid: Grid,
        at: Positions,
        outcome: Outcome,
        *,
        estimated_weights: bool,
    ) -> None:
        super().__init__(terms, group, label, s, grid, at, outcome.at_s)
        self.outcome, self._estimated_weights = outcome, estimated_weights
        self._cohort = outcome.cohort(self.x)
        self._updates = np.searchsorted(outcome.time, grid.exact, side="right")
        self._followed = int(np.searchsorted(grid.exact, outcome.horizon, side="right"))
        self._threads = threading.local()
        self._expansion: ReplicateExpansion | None = None
        self._cells = lay_out(self.rows, self._cohort.cell, self._cohort.stratum.size)
        self.equations = self._equations(self._cells, self._cohort)
        self._path = Path(
            self._updates,
            outcome.steady(self._updates, self.varying),
            np.full((grid.times.size, self.varying), np.nan),
            np.full(grid.times.size, NO_FOLLOW_UP, dtype=np.int32),
            np.empty((0, 0, 0)),
        )
        self._constant = np.zeros(self.rows.shape[1] - self.varying)

    def _equations(self, cells: Cells, cohort: Cohort) -> Equations:
        def sweep(positions: Positions) -> Iterator[Snapshot | None]:
            tally = new_tally(cohort)
            for position in positions:
                advance(cohort, tally, self._updates[position])
                solvable = (
                    position < self._followed and tally.counts[:2].all() and not tally.counts[2]
                )
                yield Snapshot(tally.weights, partial(self._scores, tally)) if solvable else None

        return Equations(cells, self.varying, self.terms.model, sweep)

    def _scores(self, tally: Tally, beta: Floats) -> Floats:
        terms, out = np.empty_like(tally.weights), np.zeros((self.units.size, beta.size))
        score_terms(self._cells, self.terms.model, beta, terms)
        unit_scores(
            self._cohort,
            tally,
            self.rows,
            terms.reshape(2, -1),
            self._estimated_weights,
            self.unit,
            out,
        )
        return out

    def plan(self) -> list[range]:
        """Find any constant coefficients, and cut the times into runs that can be solved apart.

        The runs depend on the data alone, so the result is the same on any number of threads.
        """
        if self._constant.size:
            beta = self.beta[self.at]
            self.equations.solve(self.at, beta, ESTIMATE_TOLERANCE)
            self._constant = np.fmax.reduce(beta[:, self.varying :], axis=0)
        self._varying_cells = split_columns(self._cells, self.varying, self._constant)
        times = self._followed
        if np.isnan(self._constant).any() or not self.varying:
            self._path.status[:times], times = DIVERGED, 0
        work = times * self._cells.x[:, 0].size
        runs = min(work // _WORK_PER_RUN, _MOST_RUNS)
        runs = max(runs, 2 if 4 * work >= _WORK_PER_RUN else 1)  # The second thread pays sooner.
        # The solution moves fastest at both ends, so runs are shorter there.
        shares = np.tanh(np.linspace(-1, 1, runs + 1) * np.log1p(times / 100) / 2)
        cuts = np.unique(np.rint(times * (shares / (shares[-1] or 1) + 1) / 2).astype(int))
        return list(map(range, cuts[:-1], cuts[1:]))

    def stretch(self, run: range) -> tuple[Nulls, Floats, Codes]:
        """Solve a run, perhaps in a copy of this problem, for `adopt` to take."""
        own = slice(run.start, run.stop)
        return self.solve_run(run), self.beta[own], self._path.status[own]

    def adopt(self, run: range, nulls: Nulls, beta: Floats, status: Codes) -> None:
        self.nulls += nulls
        self.beta[run.start : run.stop], self._path.status[run.start : run.stop] = beta, status

    def solve_run(self, run: range) -> Nulls:
        self._path.carry_on[run.start] = False
        v = self.varying
        walk = Walk(
            self._varying_cells, self._cohort, self.terms.model, self._path, ESTIMATE_TOLERANCE
        )
        walk.cheaply(run.start, run.stop, self.basis.to_coefficients[:, :v].copy())
        found = self._path.beta[run.start : run.stop]
        self.beta[run.start : run.stop, :v] = found
        self.beta[run.start : run.stop, v:] = np.where(
            np.isnan(found[:, :1]), np.nan, self._constant
        )
        return walk.nulls

    @cached_property
    def _factors(self) -> Floats:
        """Of the full sample's Jacobians, which take the first step in each replicate."""
        influence, factors = self.influence, []
        snapshots = self.equations.sweep(influence.positions)
        for snapshot, beta, null in zip(snapshots, influence.beta, influence.nulls, strict=True):
            assert snapshot is not None
            jacobian = derivatives(self._cells, snapshot.weights, self.terms.model, beta)[2]
            factors.append(np.linalg.cholesky(jacobian + null * jacobian.max()))
        return np.array(factors)

    def _room(self) -> Room:
        if not hasattr(self._threads, "room"):
            whole = self._cohort
            own = whole._replace(
                cell=whole.cell.copy(), weight=whole.weight.copy(), stratum=whole.stratum.copy()
            )
            place = np.empty(whole.stratum.size * LANES, dtype=np.int32)
            self._threads.room = Room(np.zeros_like(self._cells.x), place, own, new_tally(whole))
        return self._threads.room

    def _refit(self, factors: Floats, positions: Positions, beta: Floats) -> Nulls:
        cells, cohort = drawn_part(self._cells, self._cohort, factors, self._room())
        tolerance = replicate_tolerance(self._cells.reach)
        return list(enumerate(self._equations(cells, cohort).solve(positions, beta, tolerance)))

    def prepare_replicates(self, runner: Runner) -> None:
        positions, sizes = self.at[self.solved], (len(self.rows), self._cells.x[:, 0].size)
        # A polynomial does not see where these links leave the range of a probability.
        if self._constant.size or self.terms.model.link in (LOG, IDENTITY):
            return
        if is_worthwhile(*sizes, self.varying, positions.size):
            sample = followed(
                self.outcome, self.rows, self.units[self.unit], self._updates[positions]
            )
            self._expansion = ReplicateExpansion(
                sample, self.terms.model, self.beta[positions], self._cells.reach, runner
            )

    def _refit_together(self, draws: Draws, beta: Floats) -> Bools:
        left = np.full(draws.lanes, self._constant.size > 0)
        if self._constant.size:
            return left
        solved = np.zeros(beta.shape[:2], dtype=bool)
        if self._expansion is not None:
            found, trusted = self._expansion.solve(draws)
            found, solved = found[: draws.lanes], trusted[: draws.lanes]
            beta[solved] = found[solved]
        if not solved.all():
            lanes, times = (np.flatnonzero(~solved.all(axis=axis)) for axis in (1, 0))
            found, left[lanes] = self._refit_singly(self._factors_of(draws, lanes), times)
            part = np.ix_(lanes, times)
            beta[part] = np.where(solved[part][..., None], beta[part], found)
        return left

    def _refit_singly(self, factors: Floats, times: Positions) -> tuple[Floats, Bools]:
        """At these of the solved times. Also returns the replicates that lack a direction."""
        positions, count = self.at[self.solved[times]], times.size
        beta = np.repeat(self.beta[None, positions], len(factors), axis=0)
        left = np.count_nonzero(factors, axis=1) == 0
        newton = new_newton(self.varying, replicate_tolerance(self._cells.reach))
        fresh, status = np.zeros(count, dtype=bool), np.empty(count, dtype=np.int32)
        path = Path(self._updates[positions], fresh, beta[0], status, self._factors[times])
        problem = (self._cells, self._cohort, self.terms.model, newton, path, self._room())
        stride = 1 + WORK_PER_CALL // (count * len(self.subjects))
        for first in range(0, len(factors), stride):
            some = slice(first, first + stride)
            stop_if_abandoned()
            refit(*problem, factors[some], beta[some], left[some])
        return beta, left

    def weights_at(self, time: float) -> tuple[Floats, Floats]:
        """Each subject's response, missing once censored, and censoring weight."""
        tally = new_tally(self._cohort)
        advance(self._cohort, tally, int(np.searchsorted(self.outcome.time, time, side="right")))
        weight = np.where(tally.fixed == OPEN, tally.inverse_g[self.outcome.stratum], tally.fixed)
        weight = np.where((tally.fixed == OPEN) & (time > self.outcome.horizon), np.nan, weight)
        return np.where(weight > 0, tally.response, np.nan), weight

    def follow_up(self) -> FollowUp | None:
        if not self._followed:
            return None
        outcome = self.outcome
        return FollowUp(
            end=outcome.end,
            settled=outcome.settled,
            censored=outcome.censored & (outcome.end <= self.grid.exact[self._followed - 1]),
            strata=slices_of(outcome.stratum),
        )

    def failures(self) -> list[str]:
        outcome, times, status = self.outcome, self.grid.times, self._path.status
        reasons = {
            ONE_RESPONSE: f"nobody or everybody is in {shown(self.label['to'])}",
            NO_FOLLOW_UP: f"follow-up has ended ({shown(outcome.horizon)})",
            DIVERGED: "the fit has no finite solution, as when a covariate separates the outcomes",
        }
        if not (outcome.before != outcome.response).any():
            return ["it has no events, so its effects cannot be estimated."]
        notes = [
            f"estimates are missing at {span(times[status == code])}, where {reason}."
            for code, reason in reasons.items()
            if (status == code).any()
        ]
        if (np.isfinite(self.beta[:, 0]) & (self.grid.exact >= outcome.extreme_from)).any():
            notes.append(
                f"censoring weights exceed {EXTREME_WEIGHT:g} from time {outcome.extreme_from:.6g} "
                "on, so estimates there rest on few subjects."
            )
        return notes
