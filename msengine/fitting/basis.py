"""Designs rewritten with uncorrelated columns, and the coefficients they cannot determine."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msengine.data.wording import listed
from msengine.fitting.newton import NEGLIGIBLE
from msengine.fitting.row_blocks import Rows, blocks_of, rows_at
from msengine.inference.blas import one_blas_thread
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.simd.lanes import LANES

_DEPENDENT = 1e-11  # of a column's variance, left after the columns before it
_PROBE = 20_000  # rows, which show whether looking for repeated ones will pay


@stored("basis")
@dataclass(frozen=True, eq=False)
class Basis:
    """z = (x - centre) @ mix has uncorrelated columns of unit size, each made of earlier ones."""

    centre: Floats
    mix: Floats  # (columns, rank)
    to_coefficients: Floats  # (columns, rank)
    kept: Bools  # the columns that add to the rank
    null: Floats  # (columns, k) changes in the coefficients that change no fitted value
    scale: Floats

    @classmethod
    @one_blas_thread()
    def of(cls, x: Rows) -> "Basis":
        """By Gram-Schmidt on the columns of x, (rows, columns), centred if the first is 1."""
        p = x.shape[1]
        centre = _centre(x)
        gram = np.zeros((p, p))
        for block in blocks_of(*x.shape):
            centred = x[block] - centre
            gram += centred.T @ centred
        gram /= len(x)
        mix = np.eye(p)
        kept = np.zeros(p, dtype=bool)
        for j in range(p):
            for _ in range(2):  # The second round removes the rounding of the first.
                mix[:, j] -= mix[:, kept] @ (mix[:, kept].T @ gram @ mix[:, j])
            left = mix[:, j] @ gram @ mix[:, j]
            if left > _DEPENDENT * gram[j, j]:
                mix[:, j] /= np.sqrt(left)
                kept[j] = True
        plain = mix.copy()
        plain[0] -= centre @ mix
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        return cls(
            centre=centre,
            mix=mix[:, kept],
            to_coefficients=plain[:, kept],
            kept=kept,
            null=plain[:, ~kept],
            scale=scale,
        )

    def rows(self, x: Floats) -> Floats:
        """From x to z."""
        return (x - self.centre) @ self.mix

    def free(self, projector: Floats | None = None) -> Floats:
        """All undetermined directions, given a projector on those among the z, scaled to size 1."""
        free = self.null
        if projector is not None and projector.any():
            values, vectors = np.linalg.eigh(projector)
            free = np.hstack(
                [free, self.to_coefficients[:, : len(projector)] @ vectors[:, values > 0.5]]
            )
        centred = free.copy()  # A large mean would let the intercept dwarf the rest.
        centred[0] += self.centre @ free
        return free / np.abs(centred * self.scale[:, None]).max(axis=0, initial=0)

    def undetermined(self, projector: Floats | None = None) -> Bools:
        """Which coefficients have no estimate."""
        return np.abs(self.free(projector)).max(axis=1, initial=0) * self.scale > NEGLIGIBLE

    def cannot_predict(self, x: Floats, projector: Floats | None) -> Bools:
        """Which rows of x need an undetermined direction."""
        return np.abs(x @ self.free(projector)).max(axis=1, initial=0) > NEGLIGIBLE


def _centre(x: Rows) -> Floats:
    """The means of the other columns if the first is 1, and else 0."""
    first = x[:1][0]  # Measured from a row, a constant column becomes exactly 0.
    sums = np.zeros(x.shape[1])
    for block in blocks_of(*x.shape):
        rows = x[block]
        if (rows[:, 0] != 1).any():
            return np.zeros(x.shape[1])
        sums += np.ones(len(rows)) @ (rows - first)
    return np.append(0.0, (first + sums / len(x))[1:])


def collinearity_notes(basis: Basis, names: list[str]) -> list[str]:
    """Name the columns that repeat earlier ones."""
    notes = []
    for column, direction in zip(np.flatnonzero(~basis.kept), basis.free().T, strict=True):
        involved = np.flatnonzero(np.abs(direction) * basis.scale > NEGLIGIBLE)
        others = [names[k] for k in involved if k != column and names[k] != "Intercept"]
        fault = f"is collinear with {listed(others)}" if others else "is constant"
        notes.append(f"{names[column]!r} {fault}, so its effect is missing.")
    return notes


def distinct_rows(x: Rows, stratum: Codes) -> Codes:
    """Number the distinct pairs of row and stratum, in order of first appearance."""
    leading = x[:_PROBE]
    probe = np.sin(np.arange(1.0, x.shape[1] + 1)) / np.maximum(np.abs(leading).max(axis=0), 1e-300)
    if pd.unique(np.einsum("ij,j->i", leading, probe)).size < len(leading):
        blocks = list(blocks_of(*x.shape))
        projection = np.concatenate([np.einsum("ij,j->i", x[block], probe) for block in blocks])
        codes = pd.factorize(projection + stratum * np.pi)[0]
        example = np.empty(codes.max() + 1, dtype=np.int64)
        example[codes] = np.arange(len(x))
        alike = example[codes]  # Different rows could share a projection, so compare them.
        same = all((rows_at(x, alike[block]) == x[block]).all() for block in blocks)
        if same and (stratum[alike] == stratum).all():
            return codes.astype(np.int32)
    return np.arange(len(x), dtype=np.int32)


def rows_of_cells(cell: Codes, chunks: int) -> Positions:
    """For each place of the chunked layout. Unused places repeat a row, without weight."""
    source = np.zeros(chunks * LANES, dtype=np.int64)
    source[cell] = np.arange(cell.size)
    return source


def lay_out(z: Rows, cell: Codes, chunks: int) -> Cells:
    """Put row i of z in place cell[i] of the chunked layout."""
    columns = z.shape[1]
    source = rows_of_cells(cell, chunks)
    members = np.bincount(cell, minlength=source.size)
    x = np.empty((chunks, columns, LANES))
    reach = np.zeros((columns, LANES))
    level = np.zeros(columns)
    for block in blocks_of(chunks, columns * LANES):
        places = slice(block.start * LANES, block.stop * LANES)
        rows = rows_at(z, source[places])
        x[block] = rows.reshape(len(rows) // LANES, LANES, columns).swapaxes(1, 2)
        np.maximum(reach, np.abs(x[block]).max(axis=0), out=reach)
        level += members[places] @ rows
    return Cells(x, np.empty((0, LANES)), reach.max(axis=1), level / len(z))


def split_columns(cells: Cells, varying: int, constant: Floats) -> Cells:
    """The first columns alone, with the others as an offset under the given coefficients."""
    if not constant.size:
        return cells
    offset = np.einsum("cjl,j->cl", cells.x[:, varying:], constant)
    x = np.ascontiguousarray(cells.x[:, :varying])
    return Cells(x, offset, cells.reach[:varying].copy(), cells.level[:varying].copy())
