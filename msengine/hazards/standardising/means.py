"""From the predictions of a population to their means, with errors, bands and a result.

A subject of the sample moves a mean in two ways: its own prediction differs from that mean, and
it has a part in the fit. A population that was given is fixed, so only the fit varies.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.hazards.standardising.averager import Averager, WeightedSum
from msengine.hazards.standardising.population import TargetPopulation
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.influence import infer_from_influence, spans_of
from msengine.inference.linearisation import Gradients, Linearisation, Prediction, infer
from msengine.inference.resampling import resample
from msengine.inference.settings import Settings
from msengine.results.covariances import chunks
from msengine.results.curves import Curves
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.simd.lanes import LANES


@dataclass(frozen=True, eq=False, kw_only=True)
class Standardisation:
    """A block of curves to estimate: those of the first scenario, then of the second, and so on."""

    group: int
    labels: list[dict[str, Any]]
    grid: Grid
    states: int  # A total is made from the predictions for all of them.
    floor: float
    ceiling: float | Floats
    population: TargetPopulation | None  # None if it is empty, and then the curves are missing
    averagers: list[Averager]  # of its profiles, under each scenario
    late: Bools  # (scenarios, times) the estimates that the data do not reach
    refitted: Callable[[Any], list[Averager]]  # the same for a refit of the group
    sizes: Callable[[Bools], Floats] | None = None  # for `Curves.sizes`


class FitErrors(NamedTuple):
    """How a model's fits respond to the data."""

    settings: Settings
    units: Units
    uses_gradients: bool  # or else refits, if there is a bootstrap
    linearisation: Callable[[int], Linearisation[Floats]]  # of a group, as its predictions use it
    with_influence: Callable[[int], Linearisation[Floats]]  # the same, made from the data
    refits: Callable[[Draws, int], list[Any]]  # of every group, for one lane of the draws


class _MeanGradients(Gradients[Floats]):
    def __init__(self, sums: list[WeightedSum]) -> None:
        self._sums = sums
        self._curves_each, self._times = sums[0].values.shape

    def of(self, curves: Positions, times: Positions) -> Floats:
        scenarios, curves = np.divmod(curves, self._curves_each)
        parts = []
        for scenario in np.unique(scenarios).tolist():
            gradient_of = self._sums[scenario].gradient_of
            assert gradient_of is not None
            parts.append(gradient_of(curves[scenarios == scenario], times[scenarios == scenario]))
        gradient = np.hstack(parts)
        if (np.diff(scenarios) >= 0).all():
            return gradient
        return gradient[:, np.argsort(np.argsort(scenarios, kind="stable"))]

    def along(self, shifts: Floats) -> Floats:
        outputs = len(self._sums) * self._curves_each * self._times
        curves, times = np.divmod(np.arange(outputs), self._times)
        changes = [
            shifts @ self.of(curves[chunk], times[chunk])
            for chunk in chunks(outputs, shifts.shape[1])
        ]
        return np.hstack(changes).reshape(len(shifts), -1, self._times)


class _Estimated(NamedTuple):
    task: Standardisation
    population: TargetPopulation
    curves: Curves
    gradients: _MeanGradients


def standardised(tasks: list[Standardisation], fits: FitErrors) -> tuple[list[Curves], list[str]]:
    """The curves of each task with all that the settings ask for, and notes on replicates."""
    blocks = []
    estimated = []
    for task in tasks:
        if task.population is None:
            blocks.append(_curves(task, np.full((len(task.labels), task.grid.times.size), np.nan)))
            blocks[-1].columns = dict.fromkeys(fits.settings.columns, blocks[-1].estimate)
            continue
        shares = task.population.shares()
        sums = [each.weighted_sum(shares, gradient=fits.uses_gradients) for each in task.averagers]
        blocks.append(_curves(task, np.concatenate([summed.values for summed in sums])))
        estimated.append(_Estimated(task, task.population, blocks[-1], _MeanGradients(sums)))
    if not estimated or not fits.settings.wanted:
        return blocks, []
    for each in estimated:
        each.curves.sizes = each.task.sizes
    return blocks, _add_inference(estimated, fits)


def _curves(task: Standardisation, values: Floats) -> Curves:
    values[np.repeat(task.late, len(values) // len(task.late), axis=0)] = np.nan
    values = np.where(np.abs(values - task.ceiling) < 1e-12 * np.abs(values), task.ceiling, values)
    grid = task.grid
    start = (grid.times[0], values[:, 0]) if grid.jumps else None
    return Curves(
        task.labels, grid.times, values, task.floor, task.ceiling, shown=grid.shown, start=start
    )


def _add_inference(estimated: list[_Estimated], fits: FitErrors) -> list[str]:
    settings = fits.settings
    blocks = [each.curves for each in estimated]
    if not fits.uses_gradients:
        # The sample's own averagers need not travel to a cluster.
        refit = partial(_refitted_means, [replace(e.task, averagers=[]) for e in estimated], fits)
        return resample(blocks, fits.units, settings, refit, keep=True)
    of_sample = estimated[0].population.subject is not None
    groups = dict.fromkeys(each.task.group for each in estimated)
    linearisation_of = fits.with_influence if of_sample else fits.linearisation
    linearisations = {group: linearisation_of(group) for group in groups}
    if not of_sample:
        predictions = [
            Prediction(curves, gradients, linearisations[task.group], task.group)
            for task, _, curves, gradients in estimated
        ]
        return infer(predictions, settings, fits.units, keep=True)
    influences = [
        _influences(each, linearisations[each.task.group], fits.units) for each in estimated
    ]
    return infer_from_influence(blocks, influences, settings, fits.units)


def _influences(
    estimated: _Estimated, linearisation: Linearisation[Floats], units: Units
) -> Iterator[tuple[slice, Floats]]:
    """For some times at once, the influence (units, curves, times) of each unit on the means."""
    from scipy.sparse import csr_array

    task, population, curves, gradients = estimated
    assert population.subject is not None
    share = population.weight / population.weight.sum()
    shares = csr_array(
        (share, (units.of_subject[population.subject], population.profile)),
        shape=(units.count, len(population.frame)),
    )
    count, times = curves.estimate.shape
    held = len(task.averagers) * task.states
    each_time = held * max(units.count, len(population.frame), linearisation.gradient_size)
    spans = spans_of(times, each_time)
    streams = [averager.rough_predictions(spans) for averager in task.averagers]
    for span in spans:
        stop_if_abandoned()
        width = span.stop - span.start
        curve, time = np.divmod(np.arange(count * width), width)
        influence = linearisation.influence(gradients.of(curve, span.start + time))
        by_scenario = influence.reshape(units.count, len(streams), -1)
        means = curves.estimate[:, span].reshape(len(streams), -1)
        for scenario, stream in enumerate(streams):
            own = next(stream).reshape(-1, len(population.frame))
            by_scenario[:, scenario] += shares @ np.subtract(own.T, means[scenario], order="C")
        yield span, by_scenario.reshape(units.count, count, width)


def _refitted_means(tasks: list[Standardisation], fits: FitErrors, draws: Draws) -> list[Floats]:
    """Each resample's fit, averaged over the subjects that it drew."""
    out = [np.full((LANES, len(task.labels), task.grid.times.size), np.nan) for task in tasks]
    for lane in range(draws.lanes):
        refits = fits.refits(draws, lane)
        for task, values in zip(tasks, out, strict=True):
            population = task.population
            assert population is not None
            if population.subject is None:
                shares = population.shares()
            else:
                drawn = draws.factors(fits.units.of_subject[population.subject], lane)
                shares = population.shares(drawn)
            if np.isfinite(shares).all():
                averagers = task.refitted(refits[task.group])
                sums = [each.weighted_sum(shares, gradient=False) for each in averagers]
                values[lane] = np.concatenate([summed.values for summed in sums])
    return out
