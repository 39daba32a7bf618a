"""Refits of bootstrap replicates, side by side in the vector lanes and for any number of columns.

A replicate lies close to the sample's fit, so it needs no Jacobian of its own. Its steps use the
sample's, and Anderson's method mixes the last few. A model only supplies its scores. A replicate
that this cannot be trusted with is left to the model's plain refit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import BLOCK_ROWS, BlockedDesign, fill_blocks

DENSE_SHARE = 0.6  # of a column's entries that are not 0, from which on all are kept
_MEMORY = 5  # earlier steps that are mixed
_RIDGE = 1e-3  # keeps steps that are nearly alike from being mixed with huge shares
_MOST_PASSES = 40
_CAUTION = 4  # times the estimate of the error that is left
# Of a replicate's Jacobian against the sample's. A flatter one may be running off to infinity.
_LEAST_SLOPE = 0.1
_MOST_GROWTH = 10  # of a step against the last, past which a replicate is given up
SMALL_SAMPLE = 5000  # rows, for which further passes cost next to nothing
# The error that is left, in standard errors: half of the thousandth that the manual promises.
_TOLERANCE = 5e-4
_SMALL_SAMPLE_TOLERANCE = 1e-9
# To lose a direction that rests on lesser units, a replicate must lack 40 given ones: 1 in 10¹⁷.
_HIGH_LEVERAGE = 1 / 40
_MOST_LOST = 0.7  # of the information in any one direction


def blocked_design(x: Floats, rows: Positions, first_row: Positions | None = None) -> BlockedDesign:
    """The design whose row i is x[:, rows[i]], in even blocks unless their first rows are given."""
    if first_row is None:
        first_row = np.append(np.arange(0, rows.size, BLOCK_ROWS), rows.size)
    in_order = first_row[0] == 0 and first_row[-1] == rows.size and (np.diff(first_row) > 0).all()
    if not in_order or (rows.size and not 0 <= rows.min() <= rows.max() < x.shape[1]):
        raise ValueError("The rows and blocks do not fit the design.")
    uses = np.bincount(rows, minlength=x.shape[1]).astype(np.float64)
    entries = np.array([uses @ (column != 0) for column in x], dtype=np.int64)
    is_dense = entries > DENSE_SHARE * rows.size
    runs = np.minimum(entries[~is_dense], first_row.size - 1).sum()
    design = BlockedDesign(
        first_row=first_row,
        dense=np.empty((rows.size, is_dense.sum())),
        dense_columns=np.flatnonzero(is_dense),
        first_run=np.empty_like(first_row),
        run_column=np.empty(runs + 1, dtype=np.int32),
        first_entry=np.empty(runs + 1, dtype=np.int64),
        entry_row=np.empty(entries[~is_dense].sum() + 1, dtype=np.int32),
        entry_value=np.empty(entries[~is_dense].sum() + 1),
    )
    fill_blocks(x, rows, np.flatnonzero(~is_dense), design)
    return design


@dataclass(frozen=True, eq=False)
class InfluentialRows:
    """The rows of the units that carry much of the information in some direction.

    Without them a replicate can lose a rare level. Its score is then 0 at any value of that
    coefficient, which steps with the sample's Jacobian would take for a solution.
    """

    unit: Codes
    whitened: Floats  # (rows, directions); over all rows, the cross product is about the identity
    fragile: Bools  # Its information can be lost with a few other units, so it is never counted on.

    @classmethod
    def among(
        cls, unit: Codes, whitened: Floats, fragile: Bools | None = None
    ) -> "InfluentialRows":
        leverage = np.bincount(unit, np.einsum("ij,ij->i", whitened, whitened))
        high = leverage[unit] > _HIGH_LEVERAGE
        fragile = np.zeros(unit.size, dtype=bool) if fragile is None else fragile
        return cls(unit[high], whitened[high], fragile[high])

    def are_kept(self, draws: Draws) -> Bools:
        """(LANES,): whether a replicate has enough of them to determine every direction."""
        kept = np.ones(LANES, dtype=bool)
        for lane in range(LANES):
            lost = self.whitened[self.fragile | (draws.values[self.unit, lane] == 0)]
            if np.einsum("ij,ij", lost, lost) > _MOST_LOST:
                kept[lane] = np.linalg.norm(lost, 2) ** 2 <= _MOST_LOST
        return kept


class Shifts(NamedTuple):
    """Where the replicates' solutions lie from the sample's."""

    values: Floats  # (parameters, LANES)
    converged: Bools  # (LANES,)


class Inverse(Protocol):
    """A matrix, or what multiplies scores (parameters, LANES) as one does."""

    def __len__(self) -> int: ...

    def __matmul__(self, scores: Floats, /) -> Floats: ...


def require_resamples(draws: Draws, units: int) -> None:
    """The kernels index the draws by unit, and take their values as counts."""
    if draws.values.shape != (units, LANES) or draws.base or draws.scale != 1:
        raise ValueError("These draws are not resamples of the model's units.")


def tolerance_for(rows: int, influential: InfluentialRows) -> float:
    """In standard errors. A direction that rests on few units can converge slowly, unseen."""
    tolerance = _SMALL_SAMPLE_TOLERANCE if rows < SMALL_SAMPLE else _TOLERANCE
    return tolerance / 10 if influential.unit.size else tolerance


def solve_side_by_side(
    scores: Callable[[Floats], Floats],
    inverse: Inverse,
    limits: Floats,
    wanted: Bools,
    start: Floats | None = None,
) -> Shifts:
    """Find the roots of LANES estimating equations.

    Parameters
    ----------
    scores : callable
        From shifts of the parameters (parameters, LANES) to the scores there.
    inverse : (parameters, parameters)
        Of minus the sample's Jacobian. A parameter whose row is 0 is held.
    limits : (parameters,)
        The error that may be left in each.
    wanted : (LANES,)
        The lanes to solve. Kernels choose their formulas for all lanes at once, so a replicate
        keeps its last digits only if this does not depend on how many replicates were asked for.
    start : (parameters, LANES), optional
        By default no shift.
    """
    shifts = np.zeros((len(inverse), LANES)) if start is None else start.copy()
    per_limit = 1 / np.where(limits > 0, limits, np.inf)[:, None]

    def sizes(changes: Floats) -> Floats:
        return np.abs(changes * per_limit).max(axis=0, initial=0)

    active = wanted.copy()
    converged = np.zeros(LANES, dtype=bool)
    history: list[_Iterate] = []
    slowest = np.zeros(LANES)  # the largest ratio of a step to the one before it
    for _ in range(_MOST_PASSES):
        if not active.any():
            break
        stop_if_abandoned()
        score = scores(shifts)
        with np.errstate(all="ignore"):
            step = inverse @ score
            size = sizes(step)
            settled = size == 0
            if history:
                last = history[-1]
                slowest = np.maximum(slowest, size / sizes(last.step))
                steep = sizes(step - last.step) >= _LEAST_SLOPE * sizes(shifts - last.start)
                active &= steep & (slowest < _MOST_GROWTH)
                # Steps that shrink by a ratio leave ratio / (1 - ratio) of the last.
                ratio = np.clip(slowest, 0.05, 0.9)
                settled = size * _CAUTION * ratio / (1 - ratio) <= 1
            converged |= active & settled
            history = [*history[-_MEMORY:], _Iterate(shifts, step, score)]
            moved = np.where(settled, shifts + step, _mixed(history, active & ~settled))
        shifts = np.where(active, moved, shifts)
        active &= ~settled
    return Shifts(shifts, converged)


class _Iterate(NamedTuple):
    start: Floats
    step: Floats
    score: Floats


def _mixed(history: list[_Iterate], active: Bools) -> Floats:
    """The combination of the steps' ends whose own step is shortest, by the information."""
    last = history[-1]
    if len(history) == 1:
        return last.start + last.step
    moves, steps, scores = (
        np.where(active, np.diff(values, axis=0), 0.0) for values in zip(*history, strict=True)
    )
    products = np.einsum("apl,bpl->lab", steps, scores)
    right = np.einsum("apl,pl->la", steps, np.where(active, last.score, 0.0))
    lengths = np.sqrt(np.abs(np.einsum("laa->la", products)))
    lengths[lengths == 0] = 1.0
    products /= lengths[:, :, None] * lengths[:, None, :]
    products += _RIDGE * np.eye(len(steps))
    shares = np.linalg.solve(products, (right / lengths)[..., None])[..., 0] / lengths
    return last.start + last.step - np.einsum("apl,la->pl", moves + steps, shares)
