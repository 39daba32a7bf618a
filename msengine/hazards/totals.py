"""From predictions of the time in each state to those of its total value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from msengine.hazards.profiles import Estimates, PredictionRequest
from msengine.hazards.standardising.averager import Averager, GradientOf, WeightedSum
from msengine.inference.linearisation import Gradients
from msengine_kernels.compiling import Floats, Positions


def totalled(request: PredictionRequest, estimates: Estimates) -> Estimates:
    """With a curve for each profile, if the request has values."""
    if request.quantity.values is None:
        return estimates
    of_states, gradients, variance = estimates
    totals = None if gradients is None else _TotalGradients(request, gradients)
    return Estimates(_totals(request, of_states), totals, variance)


def _totals(request: PredictionRequest, curves: Floats) -> Floats:
    """From (..., profiles x states, times) to (..., profiles, times)."""
    by_profile = curves.reshape(*curves.shape[:-2], -1, request.states, curves.shape[-1])
    return np.asarray(request.quantity.values) @ by_profile


def _gradient_of_totals(
    request: PredictionRequest, of_states: GradientOf, profiles: Positions, times: Positions
) -> Floats:
    values = np.asarray(request.quantity.values)
    states = request.reached[values[request.reached] != 0]
    if not states.size:
        states = request.reached[:1]
    curves = np.add.outer(profiles * request.states, states)
    gradient = of_states(curves.ravel(), times.repeat(states.size))
    return gradient.reshape(len(gradient), *curves.shape) @ values[states]


@dataclass(frozen=True, eq=False)
class _TotalGradients(Gradients[Floats]):
    request: PredictionRequest
    of_states: Gradients[Floats]

    def of(self, curves: Positions, times: Positions) -> Floats:
        return _gradient_of_totals(self.request, self.of_states.of, curves, times)

    def along(self, shifts: Floats) -> Floats:
        return _totals(self.request, self.of_states.along(shifts))


class TotalAverager(Averager):
    """A profile has one curve."""

    def __init__(self, request: PredictionRequest, of_states: Averager) -> None:
        self._request = request
        self._of_states = of_states
        self.problems = of_states.problems
        self.remarks = of_states.remarks
        self.extrapolations = of_states.extrapolations

    def weighted_sum(self, weights: Floats, *, gradient: bool) -> WeightedSum:
        summed = self._of_states.weighted_sum(weights, gradient=False)
        totals = self._request.quantity.combined(summed.values)
        return WeightedSum(totals, self.gradient(weights) if gradient else None)

    def gradient(self, weights: Floats) -> GradientOf:
        return partial(_gradient_of_totals, self._request, self._of_states.gradient(weights))

    def predictions(self, spans: Sequence[slice]) -> Iterator[Floats]:
        return map(self._request.quantity.combined, self._of_states.predictions(spans))

    def rough_predictions(self, spans: Sequence[slice]) -> Iterator[Floats]:
        return map(self._request.quantity.combined, self._of_states.rough_predictions(spans))
