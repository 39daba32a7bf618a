"""Refits of a regression over time to bootstrap resamples, side by side."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from msengine.direct.sparse_design import SparseDesign
from msengine.fitting.row_blocks import Rows, blocks_of, picked, product_of
from msengine.fitting.side_by_side import (
    SMALL_SAMPLE,
    InfluentialRows,
    Shifts,
    leverages,
    solve_side_by_side,
    tolerance_for,
)
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.direct.replicate_scores import WeightedRows, binomial_scores
from msengine_kernels.simd.lanes import LANES

# The replicates' rows at each time.
Sweep = Callable[[], Iterator[WeightedRows]]

_FLATTEST = 1e-9  # direction of a Jacobian, against its steepest
# Of a linear predictor through one column. Further out, least squares may have other solutions.
_LONGEST_SWING = 3.0
_ROUNDING = 5e-7  # of a linear predictor in single precision
_ROWS_PER_DIRECTION = 100
_LEAST_SELECTED = 0.3  # of the information in any direction, which a pattern in the rows can spoil
_STEERING = 2e6  # nanoseconds that Python spends on the passes of one time


def lanes_pay(subjects: int, cells: int, columns: int, *, plain_is_compiled: bool = False) -> bool:
    """Plain refits are faster for few distinct rows, and a small sample's replicates lie far out.

    The costs are rough nanoseconds for LANES replicates at one time.
    """
    plain = cells * (200 + 2 * columns**2)
    side_by_side = subjects * (50 + 3 * columns) + (_STEERING if plain_is_compiled else 0)
    return subjects >= SMALL_SAMPLE and side_by_side < plain


@dataclass(frozen=True, eq=False)
class JointInverse:
    """Of the Jacobian of several times. Parameters are each time's own, then the constant ones."""

    own: Floats  # (times, varying, varying) the inverse of each time's block
    through: Floats  # (times, varying, constants) how those fall as the constants rise
    constant: Floats  # (constants, constants) the inverse of what is left for them

    @classmethod
    def of(cls, jacobians: Floats, varying: int) -> "JointInverse":
        own = np.asarray(np.linalg.inv(jacobians[:, :varying, :varying]), dtype=np.float64)
        through = own @ jacobians[:, :varying, varying:]
        left = jacobians[:, varying:, varying:] - jacobians[:, varying:, :varying] @ through
        return cls(own, through, np.linalg.inv(left.sum(axis=0)))

    def __len__(self) -> int:
        return self.own[:, 0].size + len(self.constant)

    def __matmul__(self, scores: Floats) -> Floats:
        if len(self.own) == 1 and not self.constant.size:
            return self.own[0] @ scores
        count = self.own[:, 0].size
        through = self.through.reshape(count, len(self.constant))
        constant = self.constant @ (scores[count:] - through.T @ scores[:count])
        own = self.own @ scores[:count].reshape(len(self.own), -1, LANES)
        return np.vstack([own.reshape(count, LANES) - through @ constant, constant])

    def by_time(self, parameters: Floats) -> Floats:
        """From (parameters, LANES) to (times, columns, LANES)."""
        count = self.own[:, 0].size
        own = parameters[:count].reshape(len(self.own), -1, LANES)
        if not self.constant.size:
            return own
        constant = np.broadcast_to(parameters[count:], (len(self.own), len(self.constant), LANES))
        return np.hstack([own, constant])


class ReplicateSolver:
    """What the replicates of one problem share.

    Parameters
    ----------
    rows : (subjects, rank) the design in its uncorrelated columns.
    reach : (rank,) the largest size of each of those.
    order : the subject in each row of a sweep.
    unit : (subjects,) their units among those of the draws.
    known : (times,) how many of the rows count at each time, which never rises.
    beta, jacobians : the sample's at each time, on those columns and with a mean weight of 1.
    varying : how many of those have a coefficient for each time.
    """

    def __init__(
        self,
        *,
        design: SparseDesign,
        rows: Rows,
        reach: Floats,
        order: Positions,
        unit: Codes,
        known: Positions,
        beta: Floats,
        jacobians: Floats,
        varying: int,
        model: BinomialModel,
    ) -> None:
        self._design = design
        self._reach = reach
        self._model = model
        self._beta = beta
        self._varying = varying
        self._rows = order.size

        eigenvalues = np.linalg.eigvalsh(jacobians)
        self._regular = eigenvalues[:, 0] > _FLATTEST * eigenvalues[:, -1]
        self._regular &= design.keeps_digits(beta)
        self._is_joint = varying < beta.shape[1]
        if self._is_joint:
            self._regular[:] = self._regular.all()
        self._inverses: dict[int, JointInverse] = {}  # by their first time
        self._influential = None
        if not self._regular.any():
            return
        if self._is_joint:
            self._inverses[0] = JointInverse.of(jacobians, varying)
        else:
            for time in np.flatnonzero(self._regular).tolist():
                self._inverses[time] = JointInverse.of(jacobians[[time]], varying)
        always_known = order[: known[self._regular][-1]]
        self._influential = _influential(picked(rows, always_known), unit[always_known])
        self._tolerance = tolerance_for(len(rows), self._influential)

    def solve(self, draws: Draws, sweep: Sweep) -> tuple[Floats, Bools]:
        """The coefficients (LANES, times, rank), and which of them are within the tolerance."""
        shifts = np.zeros((*self._beta.shape, LANES))
        solved = np.zeros((len(shifts), LANES), dtype=bool)
        if self._influential is not None:
            wanted = self._influential.are_kept(draws)
            if self._is_joint:
                inverse = self._inverses[0]
                found = self._roots(sweep, 0, wanted, np.zeros((len(inverse), LANES)))
                shifts = inverse.by_time(found.values)
                solved[:] = found.converged
            else:
                self._solve_in_turn(sweep, wanted, shifts, solved)
        shifts = np.where(solved[:, None], shifts, 0.0)
        return self._beta + shifts.transpose(2, 0, 1), solved.T

    def _solve_in_turn(self, sweep: Sweep, wanted: Bools, shifts: Floats, solved: Bools) -> None:
        """A time starts from the shifts of the one before, shrunk as the information grows."""
        start = np.zeros(shifts.shape[1:])
        last_width = np.ones(len(start))
        for time, rows in enumerate(sweep()):
            if time not in self._inverses:
                continue
            width = np.sqrt(np.abs(self._inverses[time].own[0].diagonal()))
            start *= np.minimum(width / last_width, 1)[:, None]
            shifts[time], solved[time] = self._roots(partial(iter, [rows]), time, wanted, start)
            start = np.where(solved[time], shifts[time], 0.0)
            last_width = width

    def _roots(self, sweep: Sweep, first: int, wanted: Bools, start: Floats) -> Shifts:
        """Of the times that are solved together, from the first on."""
        inverse = self._inverses[first]
        first_scores = self._scores(sweep(), first, start)
        # After one step, the median shift is about two thirds of a standard error.
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(np.abs(start + inverse @ first_scores))
        limits = self._tolerance * np.sort(sizes, axis=1)[:, LANES // 2]
        reach = self._reach[: self._varying]
        reach = np.append(np.tile(reach, len(inverse.own)), self._reach[self._varying :])
        limits = np.maximum(limits, _ROUNDING / reach)
        pending = [first_scores]

        def scores(shifts: Floats) -> Floats:
            return pending.pop() if pending else self._scores(sweep(), first, shifts)

        shifts, converged = solve_side_by_side(scores, inverse, limits, wanted, start)
        swings = np.abs(inverse.by_time(shifts)) * self._reach[:, None]
        return Shifts(shifts, converged & (swings < _LONGEST_SWING).all(axis=(0, 1)))

    def _scores(self, times: Iterable[WeightedRows], first: int, shifts: Floats) -> Floats:
        by_time = self._inverses[first].by_time(shifts)
        of_sample = self._beta[first : first + len(by_time), :, None]
        beta = self._design.from_basis @ (of_sample + by_time)
        scores = np.zeros(beta.shape)
        for rows, coefficients, score in zip(times, beta, scores, strict=True):
            if rows.drawn.shape != (self._rows, LANES):
                raise ValueError("The draws do not fit the sample.")
            binomial_scores(self._design.blocks, rows, self._model, coefficients, score)
        scores = self._design.from_basis.T @ scores
        own = scores[:, : self._varying].reshape(-1, LANES)
        if not self._is_joint:
            return own
        return np.vstack([own, scores[:, self._varying :].sum(axis=0)])


def _influential(rows: Rows, unit: Codes) -> InfluentialRows:
    """Among a selection by leverage. A replicate with enough of those has every direction."""
    whitened = product_of(rows, _whitening(rows))
    share = np.minimum(_ROWS_PER_DIRECTION * leverages(whitened), 1)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(share)), prepend=0))
    selection = whitened[chosen] / np.sqrt(share[chosen])[:, None]
    if np.linalg.eigvalsh(selection.T @ selection)[0] < _LEAST_SELECTED:
        return InfluentialRows.among(unit, whitened)
    return InfluentialRows.among(unit[chosen], selection @ _whitening(selection))


def _whitening(rows: Rows) -> Floats:
    """The matrix that gives the rows the identity as their cross product."""
    gram = np.zeros((rows.shape[1], rows.shape[1]))
    for block in blocks_of(*rows.shape):
        some = rows[block]
        gram += some.T @ some
    values, vectors = np.linalg.eigh(gram)
    return vectors / np.sqrt(values)
