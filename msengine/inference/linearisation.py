"""One way from a model to the errors of its predictions. docs/methods.md has the formulas.

A fit says how its parameters respond to the weight of each unit: a `Linearisation`. A prediction
says how its estimates respond to the parameters: its `Gradients`. `infer` turns the two into
errors, the covariances that contrasts need, multiplier replicates and bands.

The type of a gradient is the model's own. For most it is an array (parameters, outputs).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from msengine.data.units import Units
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws, multiplied
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import Refit, resample
from msengine.inference.settings import Settings
from msengine.results.covariances import chunks, variances
from msengine.results.curves import Curves, Roots
from msengine_kernels.compiling import Floats, Positions

Gradient = TypeVar("Gradient")
# Of a block of curves: (curves, times), or a function that gives them at some of the times.
Variances = Floats | Callable[[Positions], Floats]


class Linearisation(ABC, Generic[Gradient]):
    """How the parameters of one fit, baseline jumps included, respond to the data."""

    @property
    @abstractmethod
    def sources(self) -> int:
        """The number of independent sources of error, which are the rows of a root."""

    @property
    def subtracted(self) -> int:
        """How many of the last sources take away from a covariance, where the others add to it."""
        return 0

    @property
    def gradient_size(self) -> int:
        """The values in one output's gradient, if those can be far more than the sources."""
        return 0

    @abstractmethod
    def root(self, gradient: Gradient) -> Floats:
        """(sources, outputs), such that root.T @ root is the outputs' covariance. Needs no data."""

    @abstractmethod
    def influence(self, gradient: Gradient) -> Floats:
        """(units, outputs): the derivative of each output in the log weight of each unit."""

    @abstractmethod
    def shifts(self, draws: Draws) -> Floats:
        """(replicates, parameters): the sums of the units' influence times their multipliers."""

    def shifts_by_batch(self, batches: Sequence[Draws]) -> Iterator[Floats]:
        """The `shifts` of each batch. A fit whose batches can share a pass overrides this."""
        return map(self.shifts, batches)


class Gradients(ABC, Generic[Gradient]):
    """How a block of curves responds to the parameters."""

    @abstractmethod
    def of(self, curves: Positions, times: Positions) -> Gradient:
        """Of the outputs (curves[k], times[k])."""

    @abstractmethod
    def along(self, shifts: Floats) -> Floats:
        """(replicates, curves, times): the derivatives along shifts (replicates, parameters)."""


@dataclass(frozen=True, eq=False)
class ParameterLinearisation(Linearisation[Floats]):
    """Of a model with few parameters."""

    loadings: Floats  # (parameters, sources), whose product with its transpose is the covariance
    unit_influence: Floats | None = None  # (units, parameters), which needs the data

    @property
    def sources(self) -> int:
        return self.loadings.shape[1]

    def root(self, gradient: Floats) -> Floats:
        return self.loadings.T @ gradient

    def influence(self, gradient: Floats) -> Floats:
        assert self.unit_influence is not None
        return self.unit_influence @ gradient

    def shifts(self, draws: Draws) -> Floats:
        assert self.unit_influence is not None
        return multiplied(self.unit_influence, draws)


@dataclass(frozen=True, eq=False)
class Replayed(Linearisation[Gradient]):
    """Of a loaded model, whose multiplier replicates were saved."""

    without_data: Linearisation[Gradient]
    saved_shifts: Floats  # (resamples, parameters)

    @property
    def sources(self) -> int:
        return self.without_data.sources

    @property
    def subtracted(self) -> int:
        return self.without_data.subtracted

    def root(self, gradient: Gradient) -> Floats:
        return self.without_data.root(gradient)

    def influence(self, gradient: Gradient) -> Floats:
        return self.without_data.influence(gradient)

    def shifts(self, draws: Draws) -> Floats:
        return self.saved_shifts[draws.first : draws.first + draws.lanes]


@dataclass(frozen=True, eq=False)
class KnownGradients(Gradients[Floats]):
    """Those that were computed along with the estimates."""

    values: Floats  # (curves, times, parameters)

    def of(self, curves: Positions, times: Positions) -> Floats:
        return self.values[curves, times].T

    def along(self, shifts: Floats) -> Floats:
        """A parameter that is missing in a replicate counts only for the outputs that use it."""
        changes = self.values @ np.nan_to_num(shifts).T
        if (missing := np.isnan(shifts)).any():
            changes[(self.values != 0) @ missing.T] = np.nan
        return changes.transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class Prediction(Generic[Gradient]):
    """A block of curves, with what their errors follow from."""

    curves: Curves
    gradients: Gradients[Gradient]
    linearisation: Linearisation[Gradient]
    source: int  # the number of the fit, which is that of its group
    variance: Variances | None = None  # where the model has a quicker way than by the gradients
    inferred: Positions | None = None  # the times that get analytic errors, if not all


@dataclass(frozen=True, eq=False)
class _PredictionRoots(Roots, Generic[Gradient]):
    gradients: Gradients[Gradient]
    linearisation: Linearisation[Gradient]
    times: Positions  # those with inference, among all

    @property
    def sources(self) -> int:
        return self.linearisation.sources

    @property
    def subtracted(self) -> int:
        return self.linearisation.subtracted

    def at(self, curves: Positions, times: Positions) -> Floats:
        root = np.empty((self.sources, curves.size))
        for chunk in chunks(curves.size, max(self.sources, self.linearisation.gradient_size)):
            stop_if_abandoned()
            gradient = self.gradients.of(curves[chunk], self.times[times[chunk]])
            root[:, chunk] = self.linearisation.root(gradient)
        return root


def infer(
    predictions: Sequence[Prediction[Gradient]],
    settings: Settings,
    units: Units,
    refit: Refit | None = None,
    *,
    keep: bool = False,
) -> list[str]:
    """Fill in the errors, limits and bands that the settings ask for, and return notes.

    A resampling bootstrap calls `refit` for the predictions under each replicate's weights.
    With `keep`, the curves hold their replicates even if those are large.
    """
    if settings.analytic:
        for prediction in predictions:
            _add_analytic_errors(prediction, settings)
    if settings.bootstrap is None:
        return []

    def linearised(batches: list[Draws]) -> list[Floats]:
        fits = {prediction.source: prediction.linearisation for prediction in predictions}
        changes: list[list[Floats]] = [[] for _ in predictions]
        streams = {source: fit.shifts_by_batch(batches) for source, fit in fits.items()}
        for _ in batches:
            stop_if_abandoned()
            shifts = {source: next(stream) for source, stream in streams.items()}
            for prediction, found in zip(predictions, changes, strict=True):
                found.append(prediction.gradients.along(shifts[prediction.source]))
        return [np.concatenate(found) for found in changes]

    blocks = [prediction.curves for prediction in predictions]
    return resample(blocks, units, settings, refit, linearised, keep=keep)


def add_roots(prediction: Prediction[Gradient]) -> None:
    """Let curves that have their errors give their covariances too."""
    curves = prediction.curves
    curves.roots = _PredictionRoots(prediction.gradients, prediction.linearisation, curves.inferred)
    curves.source = prediction.source


def _add_analytic_errors(prediction: Prediction[Gradient], settings: Settings) -> None:
    curves = prediction.curves
    times = np.arange(curves.times.size) if prediction.inferred is None else prediction.inferred
    roots = _PredictionRoots(prediction.gradients, prediction.linearisation, times)
    part = curves if prediction.inferred is None else curves.at(times)
    if callable(prediction.variance):
        variance = prediction.variance(times)
    elif prediction.variance is not None:
        variance = prediction.variance[:, times]
    else:
        variance = np.full(part.estimate.shape, np.nan)
        known_curves, known_times = np.nonzero(~np.isnan(part.estimate))
        for chunk in chunks(known_curves.size, roots.sources):
            root = roots.at(known_curves[chunk], known_times[chunk])
            variance[known_curves[chunk], known_times[chunk]] = variances(root, roots.subtracted)
    add_limits(part, np.sqrt(np.maximum(variance, 0)), settings)
    if part is not curves:
        curves.adopt(part, times)
    add_roots(prediction)
