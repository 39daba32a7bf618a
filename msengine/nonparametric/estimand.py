"""A function of a product integral, and its estimate, variances and replicates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.inference.bootstrap import Draws
from msengine.nonparametric.influence import InfluenceRoots
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.product_integral.covariance import markov_variances
from msengine_kernels.product_integral.estimate import CountingProcess, Increments, integrate
from msengine_kernels.product_integral.jackknife import jackknife_variances
from msengine_kernels.product_integral.replicates import integrate_replicates

# From masses (reports, slots, k) to values (curves, times, k). Its derivatives are taken by a
# complex step, so it must be arithmetic that holds for complex numbers.
Readout = Callable[[Any], Any]
_COMPLEX_STEP = 1e-100
_WITNESSES = 64  # All of so many units are absent from one resample in 10**27.


def slots_readout(slots: Any) -> Readout:
    """The readout whose curves are the masses in these slots."""
    return lambda masses: masses[:, slots].swapaxes(0, 1)


class Windows(NamedTuple):
    """The follow-up behind each value of a rate. Arrays have the shape (times,)."""

    rows: Episodes
    start: Floats
    stop: Floats
    efficiency: float | Floats = 1.0  # against counting every event in a window alike


@dataclass(frozen=True, eq=False)
class Estimand:
    """Curves over a grid.

    On a path, the value at each time reads the masses at that time, and the variance at all
    times takes one sweep. Otherwise all values read the final masses, and cost a sweep each.
    """

    labels: list[dict[str, Any]]
    grid: Grid
    process: CountingProcess
    report: Positions  # the masses are read after so many steps
    readout: Readout
    units: Codes  # a replicate with none of these has no estimate
    on_path: bool = True
    linear: bool = False  # the readout is the same linear map at all times
    floor: float = 0.0
    ceiling: float | Floats = 1.0
    begin: float = -np.inf  # of follow-up
    end: float = np.inf  # of follow-up
    open_slots: list[int] | None = None  # with no mass left in these, values hold past the end
    tallies: int = 0  # the last slots, which hold times or counts and not probabilities
    start: tuple[float, Floats] | None = None  # the time and values from which a plot's steps rise
    opening_steps: int = 0  # steps that sample the initial distribution
    notes: list[str] = field(default_factory=list)
    nested: bool = False  # There is one risk set, which only shrinks.
    step_times: Floats | None = None  # where the processes of samples can be added up
    windows: Windows | None = None  # if the values are rates

    def only(self, curves: list[int]) -> "Estimand":
        """With these of its curves."""
        labels = [self.labels[curve] for curve in curves]
        start = self.start and (self.start[0], self.start[1][curves])
        return replace(
            self, labels=labels, readout=lambda masses: self.readout(masses)[curves], start=start
        )

    def with_units(self, units: Units) -> "Estimand":
        """The same, with clusters in place of subjects."""
        if units.count == units.of_subject.size and (np.diff(units.of_subject) > 0).all():
            return self
        process = self.process._replace(unit=units.of_subject[self.process.unit])
        return replace(self, process=process, units=units.of_subject[self.units])

    @cached_property
    def _integral(self) -> tuple[Floats, Increments]:
        increments = Increments(*np.zeros((3, self.process.kind.size)))
        masses = np.empty((self.report.size, self.process.initial.size))
        integrate(self.process, self.report, increments, masses)
        self._clear_rounding(masses)
        return masses, increments

    def _clear_rounding(self, masses: Floats) -> None:
        """Where masses are probabilities, a slot that has run empty holds exactly 0."""
        if self.open_slots is not None:
            probabilities = masses[:, : masses.shape[1] - self.tallies]
            probabilities[np.abs(probabilities) < 1e-15] = 0.0

    @property
    def masses(self) -> Floats:
        """(reports, slots)"""
        return self._integral[0]

    @property
    def shares(self) -> Floats:
        """(moves,): the mass that each unit of weight carries in a move."""
        return self._integral[1].share

    def typical_weight(self, moves: Bools) -> float:
        """Of the members of these moves: their total weight over their effective number."""
        weight = self.process.weight[np.repeat(moves, np.diff(self.process.first_member))]
        return float(weight @ weight / weight.sum())

    def unfinished(self) -> Bools:
        """The times past the end of follow-up at which the values could still change."""
        late = self.grid.exact > self.end
        if self.open_slots is not None and late.any():
            late &= (self.masses[:, self.open_slots] > 1e-13).any(axis=1)
        return late

    def _read(self, masses: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.readout(masses)
        return np.where(np.isfinite(values), values, np.nan)

    def estimate(self) -> Floats:
        """(curves, times), missing where the readout is not defined."""
        return self._read(self.masses[..., None])[..., 0]

    @cached_property
    def _witnesses(self) -> Codes:
        """Enough of the units to tell whether a replicate has any of them."""
        few = np.unique(self.units[: 4 * _WITNESSES])
        return (few if few.size >= _WITNESSES else pd.unique(self.units))[:_WITNESSES]

    def replicates(self, draws: Draws) -> Floats:
        """(replicates, curves, times)"""
        masses = np.empty((self.report.size, self.process.initial.size, draws.values.shape[1]))
        integrate_replicates(
            self.process, self.report, draws.values, draws.base, draws.scale, masses
        )
        self._clear_rounding(masses)
        values = self._read(masses).transpose(2, 0, 1)
        if self._witnesses.size < _WITNESSES:
            values[~draws.factors(self._witnesses).any(axis=0)] = np.nan
        return values

    def _slope(self, masses: Floats, slots: Any) -> Floats:
        """The derivatives (curves, times, slots) of the readout."""
        stepped = np.repeat(masses[..., None], len(slots), axis=2).astype(complex)
        stepped[:, slots, np.arange(len(slots))] += 1j * _COMPLEX_STEP
        return self._read(stepped).imag / _COMPLEX_STEP

    @cached_property
    def _gradient(self) -> Floats:
        """(times, curves, slots), or one time for all if the readout is linear."""
        masses = self.masses[:1] if self.linear else self.masses
        slots = np.arange(masses.shape[1])
        parts = np.array_split(slots, min(slots.size, 1 + masses.size * slots.size // 2**21))
        slopes = np.concatenate([self._slope(masses, part) for part in parts], axis=2)
        return np.ascontiguousarray(slopes.swapaxes(0, 1))

    def influence_roots(self, units: Units) -> InfluenceRoots:
        return self._influence_values(units.count, units.frequency)

    def _influence_values(self, units: int, frequency: Floats | None = None) -> InfluenceRoots:
        return InfluenceRoots(
            process=self.process,
            increments=self._integral[1],
            report=self.report,
            gradient=self._gradient,
            on_path=self.on_path,
            units=units,
            frequency=frequency,
        )

    def is_constant(self) -> Bools:
        """(curves,): no mass bears on it, as on the prevalence of the only living state."""
        return np.asarray(~(np.abs(self._gradient) > 1e-12).any(axis=(0, 2)))

    def influences(self, units: int) -> Iterator[Floats]:
        """Arrays (units, up to LANES) of influence values, through the curves and their times."""
        times = self.grid.times.size
        outputs = np.divmod(np.arange(len(self.labels) * times), times)
        return self._influence_values(units).in_lanes(*outputs)

    def variances(self, kind: str, units: Units) -> Floats:
        """(curves, times). Off a path, the kind is always the jackknife."""
        if kind == "jackknife" and self.nested and units.simple:
            kind = "greenwood"  # It is then the same, and far quicker.
        process = self.process
        increments = self._integral[1]
        copies = None if units.frequency is None else np.maximum(units.frequency, 1)
        if not self.on_path:
            share = np.ones(units.count) if copies is None else 1 / copies
            sums = [
                np.einsum("u,uk,uk->k", share, part, part) for part in self.influences(units.count)
            ]
            return np.concatenate(sums).reshape(len(self.labels), -1)
        if kind == "jackknife":
            size = (
                process.weight if copies is None else process.weight / np.sqrt(copies[process.unit])
            )
            return self.squared_influences(process, size, units.count)
        out = np.empty((self.report.size, len(self.labels)))
        steps = process.first_move.size if kind == "greenwood" else self.opening_steps
        markov_variances(process, increments, self.report, self._gradient, steps, out)
        return out.T

    def squared_influences(self, process: CountingProcess, size: Floats, units: int) -> Floats:
        """Summed over the members of this process, which is the estimand's or part of it."""
        out = np.empty((self.report.size, len(self.labels)))
        unit = process.unit
        if unit.size < units // 2:  # A small group does not need a row for everybody.
            codes, present = pd.factorize(unit)
            unit = codes.astype(np.int32)
            units = present.size
        increments = self._integral[1]
        jackknife_variances(
            process, increments, self.report, self._gradient, unit, size, units, out
        )
        return out.T


Build = Callable[[Grid], Estimand]


def steps_until(step_times: Floats, grid: Grid) -> Positions:
    """For each time of the grid, how many steps lie at or before it."""
    return np.searchsorted(step_times, grid.exact, side="right")
