"""The passes over the data that give the scores of a rate for LANES replicates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Codes, Floats, Positions, kernel
from msengine_kernels.simd.lanes import LANES, add_to, item, load, store
from msengine_kernels.simd.thin_products import (
    BlockedDesign,
    add_transposed,
    exponentials,
    multiply,
)


class SplitRows(NamedTuple):
    """Rows and the records that they are split into.

    A part is a block of records, and lies within one block of rows.
    """

    fixed: BlockedDesign  # of the rows: the columns that do not change with time
    unit: Codes  # (rows,)
    first_part: Positions  # (blocks of rows + 1,)
    moving: BlockedDesign  # of the records: the other columns
    row: Codes  # (records,) within its block
    expected: Floats  # (records,) the weighted events that the sample's fit expects


@kernel
def add_expected_changes(
    split: SplitRows,
    draws: NDArray[Any],
    exact: bool,
    shifts: tuple[Floats, Floats],
    sums: tuple[Floats, Floats],
) -> None:
    """Add what shifts of a log-linear rate's coefficients add to the expected sums of its columns.

        Σ_i c_i Σ_r m_r (exp(x_i'a) exp(z_r'b) - 1) (x_i, z_r),    over rows i and their records r

    x, z, m : `split.fixed`, `split.moving` and `split.expected`. c : draws (units, LANES).
    a, b : shifts, each (its columns, LANES), as are the sums. `exact` is as for `exponentials`.

    Source: docs/internals.md, "Replicates of rate models".
    Twin: `expected_changes` in tests/naive/rates.py.
    """
    fixed = split.fixed
    moving = split.moving
    largest = max(np.diff(fixed.first_row).max(), np.diff(moving.first_row).max())
    work = np.empty((largest, LANES))
    drawn = np.empty((largest, LANES))
    risk = np.empty((largest, LANES))
    of_rows = np.empty((largest, LANES))
    of_records = np.empty((largest, LANES))
    for block in range(fixed.first_row.size - 1):
        first = fixed.first_row[block]
        count = fixed.first_row[block + 1] - first
        for i in range(count):
            store(drawn, i, load(draws, item(split.unit, first + i)))
            store(of_rows, i, 0.0)
        multiply(fixed, block, shifts[0], work)
        exponentials(work, count, exact, risk)
        for part in range(split.first_part[block], split.first_part[block + 1]):
            first_record = moving.first_row[part]
            records = moving.first_row[part + 1] - first_record
            multiply(moving, part, shifts[1], work)
            exponentials(work, records, exact, of_records)
            for r in range(records):
                row = item(split.row, first_record + r)
                expected = load(drawn, row) * item(split.expected, first_record + r)
                store(of_records, r, expected * (load(risk, row) * load(of_records, r) - 1.0))
                add_to(of_rows, row, load(of_records, r))
            add_transposed(moving, part, of_records, sums[1])
        add_transposed(fixed, block, of_rows, sums[0])


@kernel
def design_products(design: BlockedDesign, coefficients: Floats, out: Floats) -> None:
    """out[i] = Σ_j x[i, j] coefficients[j].

    x : the design. coefficients : (columns, LANES). out : (rows, LANES).

    Source: docs/internals.md, "Replicates of rate models".
    Twin: `test_whole_designs_are_multiplied_as_dense_ones`.
    """
    for block in range(design.first_row.size - 1):
        multiply(design, block, coefficients, out[design.first_row[block] :])


@kernel
def add_column_sums(design: BlockedDesign, unit: Codes, factors: NDArray[Any], out: Floats) -> None:
    """out[j] += Σ_i x[i, j] factors[unit[i]].

    x : the design. unit : (rows,). factors : (units, LANES). out : (columns, LANES).

    Source: docs/internals.md, "Replicates of rate models".
    Twin: `test_whole_designs_are_multiplied_as_dense_ones`.
    """
    gathered = np.empty((np.diff(design.first_row).max(), LANES))
    for block in range(design.first_row.size - 1):
        first = design.first_row[block]
        for i in range(design.first_row[block + 1] - first):
            store(gathered, i, load(factors, item(unit, first + i)))
        add_transposed(design, block, gathered, out)
