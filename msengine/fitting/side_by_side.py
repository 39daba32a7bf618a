"""Refits of bootstrap replicates, side by side in the vector lanes and for any number of columns.

A replicate lies close to the sample's fit, so it needs no Jacobian of its own. Its steps use the
sample's, and Anderson's method mixes the last few. A model only supplies its scores. A replicate
that this cannot be trusted with is left to the model's plain refit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from msengine.fitting.row_blocks import Rows, blocks_of, rows_at
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.resampling.mixed_steps import new_search, take_steps
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import BLOCK_ROWS, BlockedDesign, fill_blocks

DENSE_SHARE = 0.6  # of a column's entries that are not 0, from which on all are kept
_MOST_PASSES = 40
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
        # The spare value may never be written, and is cast to float32 with the others.
        entry_value=np.zeros(entries[~is_dense].sum() + 1),
    )
    fill_blocks(x, rows, np.flatnonzero(~is_dense), design)
    return design


def leverages(whitened: Rows) -> Floats:
    """The squared length of each row."""
    squares = np.empty(len(whitened))
    for block in blocks_of(*whitened.shape):
        rows = whitened[block]
        squares[block] = np.einsum("ij,ij->i", rows, rows)
    return squares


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
    def among(cls, unit: Codes, whitened: Rows, fragile: Bools | None = None) -> "InfluentialRows":
        high = np.flatnonzero(np.bincount(unit, leverages(whitened))[unit] > _HIGH_LEVERAGE)
        fragile = np.zeros(unit.size, dtype=bool) if fragile is None else fragile
        return cls(unit[high], rows_at(whitened, high), fragile[high])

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
    *,
    fastest: float = 0.05,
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
    fastest : float
        The smallest ratio by which steps are trusted to go on shrinking.
    """
    start = np.zeros((len(inverse), LANES)) if start is None else start
    search = new_search(start, limits, wanted, fastest)
    for passes in range(_MOST_PASSES):
        if not search.active.any():
            break
        stop_if_abandoned()
        score = np.ascontiguousarray(scores(search.shifts))
        with np.errstate(all="ignore"):
            step = np.ascontiguousarray(inverse @ score)
        if not step.shape == score.shape == start.shape:
            raise ValueError("The scores do not fit the parameters.")
        take_steps(search, step, score, passes)
    return Shifts(search.shifts, search.converged)
