"""The rows at risk of one transition: their least-squares fit, and how it follows their weights.

Everything here is in the uncorrelated columns of the transition's `Basis`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.fitting.basis import distinct_rows
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.hazards.additive import (
    AdditiveRows,
    add_influence,
    event_effects,
    residual_sums,
    solve_in_risk_sets,
)
from msengine_kernels.simd.lanes import LANES


class LeastSquares(NamedTuple):
    """The fits in all risk sets."""

    effects: Floats  # (events, columns) what each event adds to the cumulative coefficients
    full_rank: Bools  # (times,) At the other times the events add nothing.


def sums_by_time(values: Floats, first_event: Positions) -> Floats:
    """(times, k), from values (events, k) and the position of the first event at each time."""
    return np.add.reduceat(values, first_event) if first_event.size else values


@stored("additive_risk_sets")
@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveRiskSets:
    """Rows in order of `exit`. Row i is at risk at the event times entry[i] to exit[i] - 1."""

    design: Floats  # (rows, columns), or only the distinct rows if there is a `pattern`
    pattern: Codes | None = None  # each row's place in the design
    weight: Floats
    entry: Codes
    exit: Codes
    event: Bools
    unit: Codes
    has_frequencies: bool  # The weights count identical units.

    def _check(self) -> None:
        pattern = self._patterns
        positions = (pattern, self.entry, self.exit, self.unit)
        require(
            self.design.ndim == 2
            and self.design.dtype == self.weight.dtype == np.float64
            and self.event.dtype == bool
            and all(array.dtype == np.int32 for array in positions)
            and all(array.shape == (pattern.size,) for array in (*positions, self.weight))
            and self.event.shape == (pattern.size,)
            and all((array >= 0).all() for array in positions)
            and (pattern < len(self.design)).all()
            and (self.entry < self.exit).all()
            and (self.exit[1:] >= self.exit[:-1]).all()
            and self.first_event.size == self.n_times,
            "the rows of an additive model",
        )

    def _to_save(self) -> "AdditiveRiskSets":
        """Equal rows of the design are written once."""
        if self.pattern is not None or not self.design.size:
            return self
        pattern = distinct_rows(self.design, np.zeros(len(self.design), dtype=np.int32))
        examples = np.unique(pattern, return_index=True)[1]
        if examples.size == pattern.size:
            return self
        return replace(self, design=self.design[examples], pattern=pattern)

    @property
    def _patterns(self) -> Codes:
        return np.arange(len(self.design), dtype=np.int32) if self.pattern is None else self.pattern

    @property
    def n_times(self) -> int:
        return int(self.exit[-1]) if self.exit.size else 0

    @cached_property
    def first_event(self) -> Positions:
        """(times,) the position of each time's first event, among the events."""
        return np.flatnonzero(np.diff(self.exit[self.event], prepend=0))

    @cached_property
    def copies(self) -> Floats:
        """(events,) how many identical events each stands for."""
        return self.weight[self.event] if self.has_frequencies else np.ones(self.event.sum())

    @cached_property
    def _rows(self) -> AdditiveRows:
        late = np.flatnonzero(self.entry)
        x = self.design if self.pattern is None else self.design[self.pattern]
        return AdditiveRows(
            x=np.ascontiguousarray(x),
            weight=self.weight,
            entry=self.entry,
            exit=self.exit,
            event=self.event,
            late=late[np.argsort(self.entry[late], kind="stable")],
        )

    def fit(self, factors: Floats | None = None) -> LeastSquares:
        """With each row's weight multiplied by its factor, if those are given."""
        stop_if_abandoned()
        rows = self._rows
        if factors is not None:
            rows = rows._replace(weight=self.weight * factors)
        effects = np.zeros((self.copies.size, self.design.shape[1]))
        full_rank = np.zeros(self.n_times, dtype=bool)
        event_effects(rows, effects, full_rank)
        return LeastSquares(effects, full_rank)

    @cached_property
    def _jumps(self) -> Floats:
        return sums_by_time(self.fit().effects, self.first_event)

    def solutions(self, vectors: Floats) -> Iterator[tuple[slice, Floats]]:
        """(X'WX)⁻¹ times vectors (times, columns, k) at each time, or 0 where there is no inverse.

        They come a few at a time: their places among the k, and an array (times, columns, LANES).
        """
        count = vectors.shape[2]
        for first in range(0, count, LANES):
            stop_if_abandoned()
            batch = slice(first, min(first + LANES, count))
            solutions = np.zeros((self.n_times, self.design.shape[1], LANES))
            solutions[:, :, : batch.stop - first] = vectors[:, :, batch]
            solve_in_risk_sets(self._rows, solutions)
            yield batch, solutions

    def influence(self, gradient: Floats, units: int, *, as_root: bool) -> Floats:
        """(units, k), from the gradients (times, columns, k) of k outputs in the jumps.

        In a root, a unit that stands for f identical ones has its influence divided by √f.
        """
        self._require_units(units)
        rows = self._rows
        if as_root and self.has_frequencies:
            rows = rows._replace(weight=np.sqrt(self.weight))
        influence = np.empty((units, gradient.shape[2]))
        for batch, solutions in self.solutions(gradient):
            in_lanes = np.zeros((units, LANES))
            add_influence(rows, self.unit, self._jumps, solutions, in_lanes)
            influence[:, batch] = in_lanes[:, : batch.stop - batch.start]
        return influence

    def shifts(self, draws: Draws) -> Floats:
        """(times, columns, replicates): the derivatives of the jumps along the multipliers."""
        self._require_units(len(draws.values))
        shifts = np.empty((self.n_times, self.design.shape[1], LANES))
        multipliers = np.ascontiguousarray(draws.values[:, :LANES])
        residual_sums(self._rows, self.unit, self._jumps, multipliers, shifts)
        solve_in_risk_sets(self._rows, shifts)
        return shifts[:, :, : draws.lanes]

    def _require_units(self, count: int) -> None:
        if self.unit.max(initial=-1) >= count:
            raise ValueError(f"The rows of the model belong to more than {count:,} units.")
