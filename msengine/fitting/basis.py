"""Designs rewritten with uncorrelated columns, and the coefficients they cannot determine."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msengine.data.wording import listed
from msengine.fitting.newton import NEGLIGIBLE
from msengine.inference.blas import one_blas_thread
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Codes, Floats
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
    def of(cls, x: Floats) -> "Basis":
        """By Gram-Schmidt on the columns of x, (rows, columns), centred if the first is 1."""
        p = x.shape[1]
        centre = np.zeros(p)
        centred = np.empty_like(x, dtype=np.float64)
        if (x[:, 0] == 1).all():
            centre[1:] = x[0, 1:]  # First by a row, so that a constant column becomes exactly 0.
            centre[1:] += (np.ones(len(x)) @ np.subtract(x, centre, out=centred))[1:] / len(x)
        np.subtract(x, centre, out=centred)
        gram = centred.T @ centred / len(x)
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


def collinearity_notes(basis: Basis, names: list[str]) -> list[str]:
    """Name the columns that repeat earlier ones."""
    notes = []
    for column, direction in zip(np.flatnonzero(~basis.kept), basis.free().T, strict=True):
        involved = np.flatnonzero(np.abs(direction) * basis.scale > NEGLIGIBLE)
        others = [names[k] for k in involved if k != column and names[k] != "Intercept"]
        fault = f"is collinear with {listed(others)}" if others else "is constant"
        notes.append(f"{names[column]!r} {fault}, so its effect is missing.")
    return notes


def distinct_rows(x: Floats, stratum: Codes) -> Codes:
    """Number the distinct pairs of row and stratum, in order of first appearance."""
    sizes = np.maximum(np.abs(x[:_PROBE]).max(axis=0), 1e-300)
    probe = np.sin(np.arange(1.0, x.shape[1] + 1)) / sizes
    if pd.unique(np.einsum("ij,j->i", x[:_PROBE], probe)).size < min(len(x), _PROBE):
        codes = pd.factorize(np.einsum("ij,j->i", x, probe) + stratum * np.pi)[0]
        example = np.empty(codes.max() + 1, dtype=np.int64)
        example[codes] = np.arange(len(x))
        alike = example[codes]  # Different rows could share a projection, so compare them.
        if (x.take(alike, axis=0) == x).all() and (stratum[alike] == stratum).all():
            return codes.astype(np.int32)
    return np.arange(len(x), dtype=np.int32)


def lay_out(z: Floats, cell: Codes, chunks: int) -> Cells:
    """Put row i of z in place cell[i] of the chunked layout."""
    source = np.zeros(chunks * LANES, dtype=np.int64)  # Unused places repeat a row, without weight.
    source[cell] = np.arange(len(z))
    x = np.ascontiguousarray(z.take(source, axis=0).reshape(chunks, LANES, -1).swapaxes(1, 2))
    reach = np.maximum(x.max(axis=0), -x.min(axis=0)).max(axis=1)
    return Cells(x, np.empty((0, LANES)), reach, np.ones(len(z)) @ z / len(z))


def split_columns(cells: Cells, varying: int, constant: Floats) -> Cells:
    """The first columns alone, with the others as an offset under the given coefficients."""
    if not constant.size:
        return cells
    offset = np.einsum("cjl,j->cl", cells.x[:, varying:], constant)
    x = np.ascontiguousarray(cells.x[:, :varying])
    return Cells(x, offset, cells.reach[:varying].copy(), cells.level[:varying].copy())
