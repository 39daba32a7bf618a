"""Solving along a run of times, by the cheapest of plain passes, shared passes and expansions."""

from collections.abc import Callable

import numpy as np

from msengine.direct.expansions import PLAIN_PASSES, SIDE_BY_SIDE, ExpansionPlanner, monomials
from msengine.direct.neighbouring_times import NeighbouringTimes
from msengine.direct.outcome import new_tally
from msengine.direct.solver import Nulls, new_newton, widen_null
from msengine.direct.sparse_design import SparseDesign
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.direct.coefficient_path import DIVERGED, SOLVED, CoefficientPath, solve_times
from msengine_kernels.direct.cohort import CENSORED, Cohort
from msengine_kernels.direct.expansion import Expansion, expand, follow
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.simd.lanes import LANES

ALLOWED_ERROR = 1e-6  # in any coefficient; relative to a tenth of it, above 10
_CHEAP_CELLS = 2000
_LONGEST_STRETCH = 6 * LANES  # times that share one Jacobian
_USUAL_PASSES = 3  # If times side by side need more, their Jacobian is renewed.
WORK_PER_CALL = 2 * 10**7  # cells times solves between two looks for Ctrl-C


class PathSolver:
    """One thread's way through the times of a path, which it fills in."""

    def __init__(
        self,
        cells: Cells,
        cohort: Cohort,
        model: BinomialModel,
        path: CoefficientPath,
        tolerance: float,
        sparse_cells: Callable[[], SparseDesign],
    ) -> None:
        self._sparse_cells = sparse_cells  # which are made only if times share passes
        self._cells = cells
        self._cohort = cohort
        self._model = model
        self._path = path
        self._tally = new_tally(cohort)
        self._newton = new_newton(cells.x.shape[1], tolerance)
        self._size = cells.x.shape[0] * cells.x.shape[2]
        self.nulls: Nulls = []

    def _until_failure(self, begin: int, end: int) -> int:
        shared = (self._cells, self._cohort, self._tally, self._model, self._newton, self._path)
        return solve_times(*shared, begin, end)

    def _by_passes(self, begin: int, end: int, limit: int) -> int:
        """Solve up to `end`, and return the next time: a failure can skip to `limit`."""
        while begin < end:
            stop_if_abandoned()
            stop = min(end, begin + 1 + WORK_PER_CALL // self._size)
            begin = self._until_failure(begin, stop)
            if begin == stop:
                continue
            if widen_null(self._cells, self._tally.weights, self._newton):
                self.nulls.append((begin, self._newton.null.copy()))
            else:
                failed = slice(begin, self._next_chance(begin, limit))
                self._path.status[failed] = DIVERGED
                self._path.beta[failed] = np.nan
                begin = failed.stop
        return begin

    def _next_chance(self, failed: int, limit: int) -> int:
        """The first time that could have a finite solution again.

        The last step points the way the solution ran off. That way stays open until a subject
        on one side of it turns to the other response, or all such subjects are censored.
        """
        path = self._path
        cohort = self._cohort
        if self._size <= _CHEAP_CELLS:
            return failed + 1
        lean = np.einsum("cjl,j->cl", self._cells.x, self._newton.step).ravel()[cohort.cell]
        lean = np.where(self._tally.fixed == 0, 0, lean)
        side = np.where(np.abs(lean) > 1e-3 * np.abs(lean).max(), np.sign(lean), 0.0)
        response = self._tally.response
        separated = side.any() and not (side * (2 * response - 1) < 0).any()
        later = slice(path.updates[failed], path.updates[limit - 1])
        who = cohort.subject[later]
        now = cohort.response[later]
        censored = cohort.fate[later] == CENSORED
        if not separated:
            reopens = (now != response[who]) | (np.cumsum(censored) > 0.001 * response.size)
        else:
            reopens = side[who] * (2 * now - 1) < 0
            reopens |= np.cumsum(censored & (side[who] != 0)) == np.count_nonzero(side)
        if not reopens.any():
            return limit
        return int(np.searchsorted(path.updates, later.start + np.argmax(reopens), side="right"))

    def solve(self, begin: int, end: int, to_coefficients: Floats) -> None:
        """`to_coefficients` leads to the user's coefficients, in which the error is bounded."""
        path = self._path
        planner = ExpansionPlanner(self._size, path.beta.shape[1], self._tally.inverse_g.size)
        at = self._by_passes(begin, begin + 1, end)
        caution = 1.0  # divides the error that an expansion may have
        stride = 2  # times to solve by passes before the planner is asked again
        singly_until = 0  # Times do not share passes before this one.
        pause = LANES  # how far that is put off when they fail to
        while at < end:
            stop_if_abandoned()
            per_time = (path.updates[end - 1] - path.updates[at - 1]) / (end - at)
            order = PLAIN_PASSES
            if path.status[at - 1] == SOLVED and path.carry_on[at]:
                neighbours = self._steady_times(at, end) if at >= singly_until else 0
                order = planner.choose(end - at, per_time, neighbours)
            if order == SIDE_BY_SIDE:
                reached, trusted = self._side_by_side(at, end, to_coefficients)
                pause = LANES if trusted else 2 * pause
                singly_until = 0 if trusted else reached + pause
            elif order != PLAIN_PASSES:
                reached, trusted = self._by_expansion(
                    at,
                    end,
                    order=order,
                    lead=planner.lead(order),
                    to_coefficients=to_coefficients,
                    caution=caution,
                )
                if not trusted:  # Go over these times again, more warily.
                    caution *= 10
                    self._tally = new_tally(self._cohort)
                    path.carry_on[at] = True
                    reached = self._by_passes(at, at + 1, end)
                stride = 2
            else:
                reached = self._by_passes(at, min(at + stride, end), end)
                stride = min(2 * stride, max(8, 10**6 // self._size))
            planner.learn(
                moved=path.beta[reached - 1] - path.beta[at - 1],
                times=reached - at,
                order=order,
                exhausted=order > 0 and reached < end,
            )
            at = reached

    def _steady_times(self, begin: int, end: int) -> int:
        """How many of the next LANES times can each start from the one before."""
        steady = self._path.carry_on[begin : min(begin + LANES, end)]
        return int(np.logical_and.accumulate(steady).sum())

    def _side_by_side(self, begin: int, end: int, to_coefficients: Floats) -> tuple[int, bool]:
        """Solve times in the lanes while one Jacobian serves, and check the last by a plain solve.

        Returns the next time to solve, and whether all went well.
        """
        path = self._path
        bounded = _bounded(to_coefficients, path.beta[begin - 1])
        whitened = bounded @ np.linalg.inv(self._newton.factor).T
        inverse = whitened @ whitened.T
        neighbours = NeighbouringTimes(
            self._cells, self._sparse_cells(), self._cohort, self._tally, self._model
        )
        at = begin
        complete = True
        while count := self._steady_times(at, min(end, begin + _LONGEST_STRETCH)):
            updates = path.updates[at : at + count]
            beta, passes = neighbours.solve(updates, path.beta[at - 1], inverse, ALLOWED_ERROR)
            path.beta[at : at + len(beta)] = beta
            path.status[at : at + len(beta)] = SOLVED
            at += len(beta)
            complete = len(beta) == count
            if not complete or passes > _USUAL_PASSES:
                break
        if not complete:  # The tally has gone too far.
            self._tally = new_tally(self._cohort)
        if at > begin and self._is_confirmed(at - 1, bounded):
            return at, complete
        self._tally = new_tally(self._cohort)
        return self._by_passes(begin, max(at, begin + 1), end), False

    def _is_confirmed(self, time: int, bounded: Floats) -> bool:
        """Solve plainly from the solution that the time has. It fails if a direction was lost."""
        path = self._path
        found = path.beta[time].copy()
        path.carry_on[time] = False
        solved = self._until_failure(time, time + 1) > time
        path.carry_on[time] = True
        return solved and bool(np.abs(bounded @ (path.beta[time] - found)).max() <= ALLOWED_ERROR)

    def _by_expansion(
        self,
        begin: int,
        end: int,
        *,
        order: int,
        lead: Floats,
        to_coefficients: Floats,
        caution: float,
    ) -> tuple[int, bool]:
        """Expand about a point `lead` ahead, and check the last time against a plain solve.

        Returns the next time to solve, and whether the check passed.
        """
        path = self._path
        columns = path.beta.shape[1]
        anchor = path.beta[begin - 1] + lead
        factor = self._newton.factor.copy()
        whiten = np.tril(np.linalg.inv(factor))
        terms = monomials(columns, order)
        bounded = _bounded(to_coefficients, anchor)
        allowed = ALLOWED_ERROR / np.linalg.norm(bounded @ whiten.T, axis=1).max()
        moments = np.zeros((self._tally.inverse_g.size + 1, terms.parent.size + columns**2))
        expansion = Expansion(anchor, whiten, moments, np.zeros(1))
        shared = (self._cells, self._cohort, self._tally, self._model, terms, expansion)
        expand(*shared)
        stop = min(end, begin + 1 + 10 * WORK_PER_CALL // terms.parent.size)
        last, bound = follow(*shared, allowed / caution, path, begin, stop)
        expanded = path.beta[last].copy()
        if not np.isfinite(bound):  # The expansion failed there, so it gives no start.
            path.beta[last] = path.beta[last - 1] if path.carry_on[last] else np.nan
        path.carry_on[last] = False
        reached = self._by_passes(last, last + 1, end)
        error = np.linalg.norm((path.beta[last] - expanded) @ factor)
        return reached, bool(np.isinf(bound) or error <= max(bound, allowed))


def _bounded(to_coefficients: Floats, beta: Floats) -> Floats:
    """Leads to what may be off by ALLOWED_ERROR: the user's coefficients, and then beta itself."""
    sizes = np.maximum(np.abs(to_coefficients @ beta) / 10, 1)
    return np.vstack([to_coefficients / sizes[:, None], np.eye(beta.size)])
