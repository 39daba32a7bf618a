"""A design times LANES vectors of coefficients, and its transpose times LANES vectors of values.

These two products are most of a pass over the data for replicates that stand side by side. Rows
are taken in blocks whose values stay in the first cache. Columns that are mostly 0, as dummies
are, keep only their other entries, so a factor costs the same with any number of levels.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.simd.lane_math import exp
from msengine_kernels.simd.lanes import add_to, item, load, spread, store, total

BLOCK_ROWS = 128


class BlockedDesign(NamedTuple):
    """A run holds the entries of one sparse column in one block."""

    first_row: Positions  # (blocks + 1,)
    dense: Floats  # (rows, dense columns)
    dense_columns: Positions
    first_run: Positions  # (blocks + 1,)
    run_column: Codes
    first_entry: Positions  # (runs + 1,)
    entry_row: Codes  # within the block
    entry_value: Floats


@kernel
def fill_blocks(x: Floats, rows: Positions, sparse_columns: Positions, out: BlockedDesign) -> None:
    """Lay out the design whose row i is x[:, rows[i]], for the blocks and dense columns of `out`.

    The arrays of runs and entries have room for one more than there are, and may have more.

    Source: docs/internals.md, "Replicates side by side".
    Twin: `test_the_products_are_those_of_the_dense_design`.
    """
    runs = 0
    entries = 0
    for block in range(out.first_row.size - 1):
        first = out.first_row[block]
        last = out.first_row[block + 1]
        out.first_run[block] = runs
        for place, column in enumerate(out.dense_columns):
            for i in range(first, last):
                out.dense[i, place] = item(x, (column, item(rows, i)))
        for column in sparse_columns:
            out.first_entry[runs] = entries
            out.run_column[runs] = column
            for i in range(first, last):
                # Each value is written, and a 0 is then overwritten: a branch would be a guess.
                value = item(x, (column, item(rows, i)))
                out.entry_row[np.uint64(entries)] = i - first
                out.entry_value[np.uint64(entries)] = value
                entries += value != 0.0
            if entries > out.first_entry[runs]:
                runs += 1
    out.first_run[-1] = runs
    out.first_entry[runs] = entries


@inlined
def multiply(design: BlockedDesign, block: int, coefficients: Floats, out: Floats) -> None:
    """out[i] = Σ x[i, j] coefficients[j], for the block's rows i. Both are (any, LANES)."""
    first = item(design.first_row, block)
    for i in range(item(design.first_row, block + 1) - first):
        summed = spread(0.0)
        for place in range(design.dense_columns.size):
            column = item(design.dense_columns, place)
            summed += load(coefficients, column) * item(design.dense, (first + i, place))
        store(out, i, summed)
    for run in range(item(design.first_run, block), item(design.first_run, block + 1)):
        coefficient = load(coefficients, item(design.run_column, run))
        for entry in range(item(design.first_entry, run), item(design.first_entry, run + 1)):
            add_to(
                out, item(design.entry_row, entry), coefficient * item(design.entry_value, entry)
            )


@inlined
def add_transposed(design: BlockedDesign, block: int, values: Floats, out: Floats) -> None:
    """out[j] += Σ x[i, j] values[i], over the block's rows i. Both are (any, LANES)."""
    first = item(design.first_row, block)
    count = item(design.first_row, block + 1) - first
    for place in range(design.dense_columns.size):
        # Two sums, so that an addition need not wait for the one before it.
        even = spread(0.0)
        odd = spread(0.0)
        for i in range(0, count - 1, 2):
            even += load(values, i) * item(design.dense, (first + i, place))
            odd += load(values, i + 1) * item(design.dense, (first + i + 1, place))
        if count % 2:
            even += load(values, count - 1) * item(design.dense, (first + count - 1, place))
        add_to(out, item(design.dense_columns, place), even + odd)
    for run in range(item(design.first_run, block), item(design.first_run, block + 1)):
        summed = spread(0.0)
        for entry in range(item(design.first_entry, run), item(design.first_entry, run + 1)):
            summed += load(values, item(design.entry_row, entry)) * item(design.entry_value, entry)
        add_to(out, item(design.run_column, run), summed)


@inlined
def exponentials(values: Floats, count: int, exact: bool, out: Floats) -> None:
    """out[i] = exp(values[i]) for i < count. Both are (any, LANES).

    A replicate moves a linear predictor very little. So unless `exact`, this is the fourth power of
    a short series, which is off by 2e-8 at ±0.5. If a value could lie past ±2, all are redone.
    """
    fourth_powers = spread(0.0)
    for i in range(0 if exact else count):
        x = load(values, i)
        square = x * x
        fourth_powers += square * square
        even = (square * (1 / 6144) + 1 / 32) * square + 1.0
        odd = (square * (1 / 122880) + 1 / 384) * square + 1 / 4
        quarter = odd * x + even
        half = quarter * quarter
        store(out, i, half * half)
    if exact or not total(fourth_powers) < 16.0:
        for i in range(count):
            store(out, i, exp(load(values, i)))


@kernel
def sparse_gram(x: Floats, weight: Floats, out: Floats) -> None:
    """Add the lower triangle of a weighted Gram matrix, for columns that are mostly 0.

        out[j, k] += Σ_i weight[i] x[j, i] x[k, i], for k <= j

    x : (p, rows). A row costs a look at each column, and the square of its other entries.

    Source: docs/internals.md, "Hazard models".
    Twin: `test_every_way_to_a_gram_matrix_gives_the_product`.
    """
    p = x.shape[0]
    # The odd width keeps the rows of a block from falling on the same lines of the cache.
    columns = np.empty((BLOCK_ROWS, p + 1 + p % 2), np.uint32)
    values = np.empty(columns.shape)
    counts = np.empty(BLOCK_ROWS, np.uint32)
    for first in range(0, x.shape[1], BLOCK_ROWS):
        rows = min(BLOCK_ROWS, x.shape[1] - first)
        for i in range(rows):
            counts[i] = 0
        for j in range(p):
            for i in range(rows):
                value = item(x, (j, first + i))
                if value != 0.0:
                    columns[i, counts[i]] = j
                    values[i, counts[i]] = value
                    counts[i] += 1
        for i in range(rows):
            for a in range(counts[i]):
                weighted = item(weight, first + i) * item(values, (i, a))
                for b in range(a + 1):
                    out[item(columns, (i, a)), item(columns, (i, b))] += weighted * item(
                        values, (i, b)
                    )
