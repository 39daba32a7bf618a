"""What a rate model keeps: a record that can be saved, and a handle to its likelihoods."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msengine.data.graph import Pair
from msengine.data.units import Units
from msengine.fitting.newton import square_root
from msengine.hazards.context import FitContext, HazardRecord
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.likelihood import RateLikelihood
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import ParameterLinearisation
from msengine.inference.settings import Settings
from msengine.results.corrections import Correction
from msengine.results.fitted import CoefficientRecord
from msengine.storage.classes import require
from msengine_kernels.compiling import Floats

# The parameters of each fit of one group. Gradients have them one after another.
Thetas = list[Floats]


def keeps_sandwiches(settings: Settings) -> bool:
    """Whether each fit has its robust covariance. After a bootstrap, Wald tests use it."""
    return settings.variance == "robust" or settings.bootstrap is not None


@dataclass(frozen=True, eq=False, kw_only=True)
class RateRecord(CoefficientRecord):
    hazards: HazardRecord[Thetas]
    fits: list[list[RateFit]]  # for each group
    # For each group, the robust covariance of all its parameters, if that is the one to use. It is
    # filled in for saving.
    sandwiches: list[Floats] | None = None

    def _check(self) -> None:
        shapes = [[fit.solution.beta.shape for fit in fits] for fits in self.fits]
        for groups in (self.hazards.fits, *(self.hazards.refits or [])):
            given = [[theta.shape for theta in thetas] for thetas in groups]
            require(given == shapes, "the fits and their parameters")
        settings = self.hazards.context.settings
        if keeps_sandwiches(settings):
            present = [fit.sandwich is not None for fits in self.fits for fit in fits]
            require(all(present), "the fits and their errors")
        if self.sandwiches is not None:
            sizes = [sum(len(fit.names) for fit in fits) for fits in self.fits]
            given_shapes = [sandwich.shape for sandwich in self.sandwiches]
            require(given_shapes == [(size, size) for size in sizes], "the fits and their errors")


@dataclass(frozen=True, eq=False)
class RateData:
    """The fits of each group, and the likelihoods that they maximise."""

    analysis: Analysis
    fits: list[list[RateFit]]
    likelihoods: list[list[RateLikelihood]]
    # The parameters of each fit under a resampling bootstrap, (replicates, parameters).
    replicates: dict[RateFit, Floats] = field(default_factory=dict)

    @property
    def units(self) -> Units:
        return self.analysis.sample.units

    def _of(self, group: int) -> list[tuple[RateFit, RateLikelihood]]:
        return list(zip(self.fits[group], self.likelihoods[group], strict=True))

    def refit(self, group: int, draws: Draws, lane: int) -> Thetas:
        return [self.replicates[fit][draws.first + lane] for fit in self.fits[group]]

    def _influence(self, group: int) -> Floats:
        return np.hstack(
            [likelihood.influence(fit.solution) for fit, likelihood in self._of(group)]
        )

    def linearisation(self, group: int) -> ParameterLinearisation:
        influence = self._influence(group)
        return ParameterLinearisation(square_root(self.units.covariance(influence)), influence)

    @cached_property
    def sandwiches(self) -> list[Floats]:
        """For each group. Weights and clusters correlate the estimates of different transitions."""
        return [self.units.covariance(self._influence(group)) for group in range(len(self.fits))]


class FittedTransition(NamedTuple):
    """One transition in one group. Pooled transitions share their fit."""

    group: int
    number: int  # of the fit, among those of the group
    fit: RateFit
    label: dict[str, Any]  # the `by` columns, from and to

    def correction(self, context: FitContext) -> Correction:
        """For few clusters. Among pooled transitions, the one with the most sets it."""
        labels = [self.label | context.graph.labels(pair) for pair in self.fit.pairs]
        return max(context.settings.correction(label, len(self.fit.names)) for label in labels)


def fitted_transitions(
    context: FitContext, fits: list[list[RateFit]], pairs: list[Pair]
) -> list[FittedTransition]:
    """In the order of a model's tables."""
    return [
        FittedTransition(group, number, fit, follow_up.labels | context.graph.labels(pair))
        for group, follow_up in enumerate(context.groups)
        for pair in pairs
        for number, fit in enumerate(fits[group])
        if pair in fit.pairs
    ]


def parameter_slices(fits: list[RateFit]) -> list[slice]:
    """Where the parameters of each fit stand among those of its group."""
    ends = np.cumsum([len(fit.names) for fit in fits]).tolist()
    return list(map(slice, [0, *ends], ends))
