"""Accelerated failure times: log(T / typical) = eta + sigma W, for a standard variable W."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

import numpy as np

from msengine.hazards.rates.families.base import (
    Differentiated,
    HazardFamily,
    Start,
    between,
    with_limit_at_zero,
)
from msengine.hazards.rates.families.log_gamma import log_gamma_hazards, log_gamma_reaching
from msengine.inference.bootstrap import exponential_draws
from msengine_kernels.compiling import Floats, Positions

TIME_RATIO = "time ratio"
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
# In units of 1 / sigma. A log-normal cumulative hazard starts flatter than any power, but rises
# like this one where its first events fall.
_STEEPEST_EXPONENT = 1.5


class AcceleratedFamily(HazardFamily):
    """The first shape parameter is log sigma, and any others belong to W."""

    shape_names: ClassVar[tuple[str, ...]] = ("log_sigma",)
    first_time = 0.0
    is_proportional = False
    ratio = TIME_RATIO
    intercept_is_log_rate = False

    @abstractmethod
    def _standard(self, w: Floats, shape: Floats) -> tuple[Differentiated, Differentiated]:
        """The log hazard and cumulative hazard of W, with derivatives in w and its own shape."""

    @abstractmethod
    def _reaching(self, cumulative: Floats, shape: Floats) -> Floats:
        """The w at which W has these cumulative hazards."""

    @abstractmethod
    def _lower_tail(self, shape: Floats) -> float:
        """The slope in w of the log of its cumulative hazard, far below 0."""

    def _standardised(self, eta: Floats, shape: Floats, time: Floats) -> Floats:
        return (np.log(time / self.typical_time) - eta) * np.exp(-shape[0])

    def log_hazard(
        self, eta: Floats, shape: Floats, time: Floats, order: int = 2
    ) -> Differentiated:
        positive = np.where(time == 0, self.typical_time, time)
        w = self._standardised(eta, shape, positive)
        value, slopes, curvatures = _chained(self._standard(w, shape)[0], w, shape[0], order)
        value = value - shape[0] - np.log(positive)
        if not time.all():
            value = with_limit_at_zero(value, time, self._lower_tail(shape) / np.exp(shape[0]))
        if order:
            slopes[1] -= 1
        return Differentiated(value, slopes, curvatures)

    def _from_zero(self, eta: Floats, shape: Floats, order: int, time: Floats) -> Differentiated:
        w = self._standardised(eta, shape, time)
        return _chained(self._standard(w, shape)[1], w, shape[0], order)

    def cumulative_hazard(
        self, eta: Floats, shape: Floats, begin: Floats, end: Floats, order: int = 2
    ) -> Differentiated:
        return between(partial(self._from_zero, eta, shape, order), begin, end)

    def waits(
        self, eta: Floats, shape: Floats, time: Floats, key: np.uint64, life: Positions
    ) -> Floats:
        goal = exponential_draws(key, life)
        late = np.flatnonzero(time > 0)
        goal[late] += self._from_zero(eta[late], shape, 0, time[late]).value
        log_time = eta + np.exp(shape[0]) * self._reaching(goal, shape)
        return np.maximum(self.typical_time * np.exp(log_time) - time, 0.0)

    def reach(self, span: float) -> list[float]:
        return [5.0] * len(self.shape_names)

    def reported(self, intercept: Any, shape: Any) -> tuple[Any, Any]:
        return intercept + np.log(self.typical_time), shape

    def start(self, log_rate: float) -> Start:
        return Start(-log_rate - np.log(self.typical_time), [0.0])

    def exponent(self, shape: Floats) -> float | None:
        return min(self._lower_tail(shape), _STEEPEST_EXPONENT) / float(np.exp(shape[0]))


class LogNormal(AcceleratedFamily):
    """W is standard normal."""

    def _standard(self, w: Floats, shape: Floats) -> tuple[Differentiated, Differentiated]:
        from scipy.special import log_ndtr

        cumulative = -log_ndtr(-w)
        log_hazard = cumulative - (w * w / 2 + _LOG_ROOT_TWO_PI)
        hazard = np.exp(log_hazard)
        slope = hazard - w
        rise = hazard * slope
        return (
            Differentiated(log_hazard, [slope], {(0, 0): rise - 1}),
            Differentiated(cumulative, [hazard], {(0, 0): rise}),
        )

    def _reaching(self, cumulative: Floats, shape: Floats) -> Floats:
        from scipy.special import ndtri_exp

        return np.asarray(-ndtri_exp(-cumulative))

    def _lower_tail(self, shape: Floats) -> float:
        return np.inf


class LogLogistic(AcceleratedFamily):
    """W is standard logistic."""

    def _standard(self, w: Floats, shape: Floats) -> tuple[Differentiated, Differentiated]:
        odds = np.exp(-np.abs(w))  # of the rarer side
        excess = np.log1p(odds)
        cumulative = np.maximum(w, 0) + excess
        log_hazard = np.minimum(w, 0) - excess
        hazard = np.maximum(odds, w > 0) / (1 + odds)
        survival = np.maximum(odds, w < 0) / (1 + odds)
        density = hazard * survival
        return (
            Differentiated(log_hazard, [survival], {(0, 0): -density}),
            Differentiated(cumulative, [hazard], {(0, 0): density}),
        )

    def _reaching(self, cumulative: Floats, shape: Floats) -> Floats:
        return cumulative + np.log(-np.expm1(-cumulative))

    def _lower_tail(self, shape: Floats) -> float:
        return 1.0


class GeneralizedGamma(AcceleratedFamily):
    """W is Prentice's log-gamma variable. Q = 1 makes T Weibull, and Q = 0 log-normal."""

    shape_names = ("log_sigma", "shape_q")
    has_one_maximum = False

    def _standard(self, w: Floats, shape: Floats) -> tuple[Differentiated, Differentiated]:
        return log_gamma_hazards(w, shape[1])

    def _reaching(self, cumulative: Floats, shape: Floats) -> Floats:
        return log_gamma_reaching(cumulative, shape[1])

    def _lower_tail(self, shape: Floats) -> float:
        return 1 / float(shape[1]) if shape[1] > 0 else np.inf

    def start(self, log_rate: float) -> Start:
        return Start(super().start(log_rate).intercept, [0.0, 1.0])

    def first_stage(self, log_rate: float) -> Start | None:
        """Far from the maximum, Q and sigma stand in for each other. So a Weibull comes first."""
        return self.start(log_rate)

    def other_starts(self, log_rate: float) -> list[Start]:
        """With late entry, a ridge towards a large Q can hide a maximum at a negative one."""
        return [Start(self.start(log_rate).intercept, [0.0, q]) for q in (-1.0, -3.0)]


def _chained(standard: Differentiated, w: Floats, log_sigma: Floats, order: int) -> Differentiated:
    """From derivatives in w and W's own shape, to those in eta, log sigma and that shape."""
    if not order:
        return Differentiated(standard.value, [], {})
    in_w, *in_own = standard.slopes
    moves = [-np.exp(-log_sigma), -w]  # of w, with eta and with log sigma
    slopes = [*(in_w * move for move in moves), *in_own]
    if order == 1:
        return Differentiated(standard.value, slopes, {})
    curvature = standard.curvatures[0, 0]
    bend = curvature * moves[1] - in_w
    curvatures = {
        (0, 0): curvature * moves[0] ** 2,
        (1, 0): bend * moves[0],
        (1, 1): bend * moves[1],
    }
    if in_own:
        curvatures |= {(2, k): standard.curvatures[1, 0] * move for k, move in enumerate(moves)}
        curvatures[2, 2] = standard.curvatures[1, 1]
    return Differentiated(standard.value, slopes, curvatures)
