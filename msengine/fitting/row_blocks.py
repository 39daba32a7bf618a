"""Tall matrices that are read a block of rows at a time, so that no second copy is needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions

_BLOCK = 2**16  # entries, which stay in the cache
_SMALL = 2**23  # entries, up to which a copy costs less than picking its rows again and again


@dataclass(frozen=True, eq=False)
class RowView:
    """A matrix whose rows are made when they are asked for, by a slice or by their numbers."""

    shape: tuple[int, int]
    make: Callable[[slice | Positions | Codes], Floats]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Positions | Codes) -> Floats:
        return self.make(rows)


Rows = Floats | RowView


def blocks_of(rows: int, width: int) -> Iterator[slice]:
    """Slices that cover so many rows, each with `width` entries."""
    step = max(_BLOCK // max(width, 1), 16)
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))


def rows_at(x: Rows, rows: slice | Positions | Codes) -> Floats:
    """x[rows], by the quickest way."""
    if isinstance(x, RowView) or isinstance(rows, slice) or not x.flags.c_contiguous:
        return x[rows]
    return x.take(rows, axis=0)


@dataclass(frozen=True, eq=False)
class _Picker:
    x: Rows
    rows: Positions
    columns: list[int] | None

    def __call__(self, chosen: slice | Positions | Codes) -> Floats:
        block = rows_at(self.x, self.rows[chosen])
        return block if self.columns is None else block.take(self.columns, axis=1)


def picked(x: Rows, rows: Positions, columns: list[int] | None = None) -> Rows:
    """These rows and columns of x: a copy if that is small, and else a view."""
    width = x.shape[1] if columns is None else len(columns)
    if columns == list(range(x.shape[1])):
        columns = None
    view = RowView((rows.size, width), _Picker(x, rows, columns))
    return np.ascontiguousarray(view[:]) if rows.size * width <= _SMALL else view


def product_of(x: Rows, matrix: Floats) -> RowView:
    """x @ matrix, as a view."""
    return RowView((len(x), matrix.shape[1]), lambda chosen: rows_at(x, chosen) @ matrix)
