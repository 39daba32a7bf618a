"""How the scores of a log-linear rate change with its coefficients, for replicates side by side.

Only the columns that move with time are worked out for each split record. The rest cost one term
for each row, however finely it is split.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from msengine.fitting.side_by_side import SMALL_SAMPLE, blocked_design
from msengine.hazards.rates.likelihood import TransitionRows
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.hazards.rate_replicates import SplitRows, add_expected_changes
from msengine_kernels.simd.thin_products import BLOCK_ROWS, BlockedDesign


class MovingRecords(NamedTuple):
    """The pieces of one chunk of rows."""

    x: Floats  # (moving columns, at least records)
    row: Positions  # within the chunk, in order; each has at least one
    expected: Floats  # events, at the sample's coefficients


def split_rows(fixed: BlockedDesign, unit: Codes, records: MovingRecords) -> SplitRows:
    """As the kernel takes them. `fixed` has even blocks."""
    count = records.row.size
    first_record = np.searchsorted(records.row, fixed.first_row)
    first_of_parts = np.union1d(first_record, np.arange(0, count, BLOCK_ROWS))
    return SplitRows(
        fixed=fixed,
        unit=unit,
        first_part=np.searchsorted(first_of_parts, first_record),
        moving=blocked_design(records.x, np.arange(count), first_of_parts),
        row=(records.row % BLOCK_ROWS).astype(np.int32),
        expected=records.expected,
    )


class PoissonChanges:
    """The `ScoreChanges` of a Poisson model. Records past `kept_bytes` are made anew each time."""

    def __init__(
        self,
        at_risk: TransitionRows,
        *,
        chunks: list[slice],
        fixed_columns: Iterable[Floats],
        records_of: Callable[[slice], MovingRecords],
        is_moving: Bools,
        kept_bytes: int,
    ) -> None:
        self._at_risk = at_risk
        self._chunks = chunks
        self._fixed = [
            blocked_design(np.ascontiguousarray(x), np.arange(x.shape[1])) for x in fixed_columns
        ]
        self._records_of = records_of
        self._is_moving = is_moving
        self._kept_bytes = kept_bytes
        self._kept: dict[int, SplitRows] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Split records are quicker to make again than to send."""
        return {**vars(self), "_kept": {}}

    def _split(self, number: int) -> SplitRows:
        if number in self._kept:
            return self._kept[number]
        rows = self._chunks[number]
        records = self._records_of(rows)
        weight = self._at_risk.rows.weight[rows][records.row]
        records = records._replace(expected=records.expected * weight)
        split = split_rows(self._fixed[number], self._at_risk.unit[rows], records)
        size = sum(array.nbytes for array in (*split.moving, split.row, split.expected))
        if (number + 1) * size < self._kept_bytes:
            self._kept[number] = split
        return split

    def __call__(self, draws: Draws, shifts: Floats) -> Floats:
        parts = (shifts[~self._is_moving], shifts[self._is_moving])
        sums = (np.zeros(parts[0].shape), np.zeros(parts[1].shape))
        exact = len(self._at_risk.rows) < SMALL_SAMPLE
        for number in range(len(self._chunks)):
            stop_if_abandoned()
            add_expected_changes(self._split(number), draws.values, exact, parts, sums)
        changes = np.empty(shifts.shape)
        changes[~self._is_moving] = -sums[0]
        changes[self._is_moving] = -sums[1]
        return changes
