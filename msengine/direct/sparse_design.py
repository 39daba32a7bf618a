"""A design laid out for replicates or times side by side, in single precision."""

from dataclasses import dataclass

import numpy as np

from msengine.fitting.basis import Basis
from msengine.fitting.row_blocks import Rows, blocks_of, rows_at
from msengine.fitting.side_by_side import DENSE_SHARE, blocked_design
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.simd.float32_products import in_float32
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import BlockedDesign

_BLOCK_ROWS = 12 * LANES  # Their weights and terms stay in the first cache.
_ALIKE = 0.9  # the cosine between two columns, as between a dummy and its product with a year
# Rounding grows by these factors: where columns nearly repeat others, and where terms cancel.
_MOST_INFLATION = 100.0
_LARGEST_TERMS = 200.0


@dataclass(frozen=True, eq=False)
class SparseDesign:
    """Columns that are mostly 0 stay so. As far as that allows, they are made uncorrelated."""

    blocks: BlockedDesign
    from_basis: Floats  # (rank, rank) from the coefficients of the basis to its own

    @classmethod
    def of(cls, x: Rows, basis: Basis, order: Positions, *, sparse: bool = True) -> "SparseDesign":
        """From the design x and its basis. Row i is the subject order[i]."""
        kept = np.flatnonzero(basis.kept)
        dense = (x[:: len(x) // 1000 + 1][:, kept] != 0).mean(axis=0) > DENSE_SHARE
        dense |= not sparse
        to_basis = np.asarray(np.linalg.inv(basis.to_coefficients[kept]), dtype=np.float64)
        to_basis[:, dense] = np.linalg.qr(to_basis[:, dense])[0]
        mix = _taken_apart(to_basis[:, ~dense])
        to_basis[:, ~dense] = to_basis[:, ~dense] @ mix
        mixed = np.flatnonzero(np.count_nonzero(mix, axis=0) > 1)
        columns = np.empty((kept.size, order.size))
        to_dense = basis.mix @ to_basis[:, dense]
        for some in blocks_of(order.size, x.shape[1]):
            block = rows_at(x, order[some])
            others = block.T[kept[~dense]]
            others[mixed] = mix[:, mixed].T @ others
            columns[~dense, some] = others
            columns[dense, some] = ((block - basis.centre) @ to_dense).T
        reach = np.maximum(columns.max(axis=1), -columns.min(axis=1))
        scale = np.where(dense, 1.0, reach)
        columns /= scale[:, None]
        first_row = np.append(np.arange(0, order.size, _BLOCK_ROWS), order.size)
        blocks = in_float32(blocked_design(columns, np.arange(order.size), first_row))
        return cls(blocks, np.asarray(np.linalg.inv(to_basis / scale), dtype=np.float64))

    @property
    def _to_terms(self) -> Floats:
        """From the coefficients of the basis to the sizes of its own terms."""
        return self.from_basis * np.linalg.norm(np.linalg.inv(self.from_basis), axis=0)[:, None]

    @property
    def has_distinct_columns(self) -> bool:
        """Whether single precision can tell them apart."""
        return bool(np.linalg.norm(self._to_terms, axis=1).max() < _MOST_INFLATION)

    def keeps_digits(self, beta: Floats) -> Bools:
        """Whether single precision is enough at each of the basis's coefficients (times, rank)."""
        terms = np.abs(beta @ self._to_terms.T).sum(axis=1)
        return (terms < _LARGEST_TERMS) & self.has_distinct_columns


def _taken_apart(columns: Floats) -> Floats:
    """The matrix that leaves of each column what the earlier ones that are alike do not explain."""
    directions = columns / np.linalg.norm(columns, axis=0)
    alike = np.triu(np.abs(directions.T @ directions) > _ALIKE, k=1)
    mix = np.eye(columns.shape[1])
    for column in np.flatnonzero(alike.any(axis=0)):
        earlier = alike[:, column]
        shares = np.linalg.lstsq(directions[:, earlier], columns[:, column], rcond=None)[0]
        mix[earlier, column] = -shares / np.linalg.norm(columns[:, earlier], axis=0)
    return mix
