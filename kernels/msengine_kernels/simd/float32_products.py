"""The products of `thin_products` in single precision, which takes half the instructions.

Sums over a block's rows are added up in double precision. Rows are taken four at a time, so the
dense columns, and the arrays of a block's values, have SPARE_ROWS more than they use.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Floats, inlined
from msengine_kernels.simd.float32_lanes import (
    Floats32,
    load_float32,
    multiply_add_float32,
    spread_float32,
    store_float32,
    widen,
)
from msengine_kernels.simd.lanes import Lanes, add_to, item
from msengine_kernels.simd.thin_products import BlockedDesign

SPARE_ROWS = 3


def in_float32(design: BlockedDesign) -> BlockedDesign:
    shape = (len(design.dense) + SPARE_ROWS, design.dense.shape[1])
    dense: NDArray[Any] = np.zeros(shape, dtype=np.float32)
    dense[:-SPARE_ROWS] = design.dense
    return design._replace(dense=dense, entry_value=design.entry_value.astype(np.float32))


@inlined
def multiply_float32(
    design: BlockedDesign, block: int, coefficients: Floats32, out: Floats32
) -> None:
    """out[i] = Σ x[i, j] coefficients[j], for the block's rows i. Both are (any, LANES)."""
    dense = design.dense
    first = item(design.first_row, block)
    for row in range(first, item(design.first_row, block + 1), 4):
        a = b = c = d = spread_float32(0.0)
        for place in range(design.dense_columns.size):
            coefficient = load_float32(coefficients, item(design.dense_columns, place))
            a = multiply_add_float32(coefficient, item(dense, (row, place)), a)
            b = multiply_add_float32(coefficient, item(dense, (row + 1, place)), b)
            c = multiply_add_float32(coefficient, item(dense, (row + 2, place)), c)
            d = multiply_add_float32(coefficient, item(dense, (row + 3, place)), d)
        store_float32(out, row - first, a)
        store_float32(out, row - first + 1, b)
        store_float32(out, row - first + 2, c)
        store_float32(out, row - first + 3, d)
    for run in range(item(design.first_run, block), item(design.first_run, block + 1)):
        coefficient = load_float32(coefficients, item(design.run_column, run))
        for entry in range(item(design.first_entry, run), item(design.first_entry, run + 1)):
            i = item(design.entry_row, entry)
            value = item(design.entry_value, entry)
            store_float32(out, i, multiply_add_float32(coefficient, value, load_float32(out, i)))


@inlined
def add_transposed_float32(
    design: BlockedDesign, block: int, values: Floats32, out: Floats
) -> None:
    """out[j] += Σ x[i, j] values[i], over the block's rows i. The spare values must be 0."""
    dense = design.dense
    first = item(design.first_row, block)
    for place in range(design.dense_columns.size):
        # Several sums, so that an addition need not wait for the one before it.
        a = b = c = d = spread_float32(0.0)
        for row in range(first, item(design.first_row, block + 1), 4):
            i = row - first
            a = multiply_add_float32(load_float32(values, i), item(dense, (row, place)), a)
            b = multiply_add_float32(load_float32(values, i + 1), item(dense, (row + 1, place)), b)
            c = multiply_add_float32(load_float32(values, i + 2), item(dense, (row + 2, place)), c)
            d = multiply_add_float32(load_float32(values, i + 3), item(dense, (row + 3, place)), d)
        add_to(out, item(design.dense_columns, place), widen((a + b) + (c + d)))
    for run in range(item(design.first_run, block), item(design.first_run, block + 1)):
        a = b = spread_float32(0.0)
        begin = item(design.first_entry, run)
        end = item(design.first_entry, run + 1)
        for entry in range(begin, end - 1, 2):
            a = _plus_entry(design, entry, values, a)
            b = _plus_entry(design, entry + 1, values, b)
        if (end - begin) % 2:
            a = _plus_entry(design, end - 1, values, a)
        add_to(out, item(design.run_column, run), widen(a + b))


@inlined
def _plus_entry(design: BlockedDesign, entry: int, values: Floats32, summed: Lanes) -> Lanes:
    row = load_float32(values, item(design.entry_row, entry))
    return multiply_add_float32(row, item(design.entry_value, entry), summed)
