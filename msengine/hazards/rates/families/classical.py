"""The exponential, Weibull, Gompertz and Gompertz-Makeham hazards."""

import math
from typing import Any, ClassVar

import numpy as np

from msengine.hazards.rates.families.base import Differentiated, HazardFamily, Start
from msengine.inference.bootstrap import exponential_draws
from msengine_kernels.compiling import Floats, Positions

_SERIES_TERMS = 10
_SERIES_BELOW = 0.1


class Exponential(HazardFamily):
    """exp(eta)."""

    shape_names = ()

    def log_hazard(
        self, eta: Floats, shape: Floats, time: Floats, order: int = 2
    ) -> Differentiated:
        return Differentiated(eta, [np.ones(time.size)], {})

    def cumulative_hazard(
        self, eta: Floats, shape: Floats, begin: Floats, end: Floats, order: int = 2
    ) -> Differentiated:
        total = np.exp(eta) * (end - begin)
        return Differentiated(total, [total], {(0, 0): total})

    def waits(
        self, eta: Floats, shape: Floats, time: Floats, key: np.uint64, life: Positions
    ) -> Floats:
        return exponential_draws(key, life) / np.exp(eta)

    def reach(self, span: float) -> list[float]:
        return []

    def reported(self, intercept: Any, shape: Any) -> tuple[Any, Any]:
        return intercept, shape


class Weibull(HazardFamily):
    """exp(eta) k (t / typical)^(k - 1), whose shape parameter is log k."""

    shape_names = ("log_shape",)
    first_time = 0.0

    def log_hazard(
        self, eta: Floats, shape: Floats, time: Floats, order: int = 2
    ) -> Differentiated:
        log_time = np.log(time / self.typical_time)
        log_power = np.exp(shape[0]) * log_time
        value = eta + (shape[0] + np.expm1(shape[0]) * log_time)
        return Differentiated(value, [np.ones(time.size), 1 + log_power], {(1, 1): log_power})

    def _from_zero(self, log_shape: float, time: Floats) -> tuple[Floats, Floats, Floats]:
        """typical (t / typical)^k, and its first two derivatives in log k."""
        started = time > 0
        log_power = np.exp(log_shape) * np.log(np.where(started, time / self.typical_time, 1.0))
        area = np.exp(log_power) * np.where(started, self.typical_time, 0.0)
        slope = area * log_power
        return area, slope, slope * (1 + log_power)

    def cumulative_hazard(
        self, eta: Floats, shape: Floats, begin: Floats, end: Floats, order: int = 2
    ) -> Differentiated:
        if not begin.any():
            return _proportional(eta, *self._from_zero(shape[0], end))
        ends = zip(self._from_zero(shape[0], begin), self._from_zero(shape[0], end), strict=True)
        return _proportional(eta, *(late - early for early, late in ends))

    def waits(
        self, eta: Floats, shape: Floats, time: Floats, key: np.uint64, life: Positions
    ) -> Floats:
        needed = exponential_draws(key, life) / np.exp(eta)
        reached = (time / self.typical_time) ** np.exp(shape[0]) + needed / self.typical_time
        return self.typical_time * reached ** np.exp(-shape[0]) - time

    def reach(self, span: float) -> list[float]:
        return [5.0]

    def reported(self, intercept: Any, shape: Any) -> tuple[Any, Any]:
        return intercept - (np.exp(shape[0]) - 1) * np.log(self.typical_time), shape

    def exponent(self, shape: Floats) -> float | None:
        return float(np.exp(shape[0]))


class Gompertz(HazardFamily):
    """exp(eta + slope (t - typical))."""

    shape_names: ClassVar[tuple[str, ...]] = ("slope",)

    def log_hazard(
        self, eta: Floats, shape: Floats, time: Floats, order: int = 2
    ) -> Differentiated:
        centred = time - self.typical_time
        return Differentiated(eta + shape[0] * centred, [np.ones(time.size), centred], {})

    def cumulative_hazard(
        self, eta: Floats, shape: Floats, begin: Floats, end: Floats, order: int = 2
    ) -> Differentiated:
        centred = begin - self.typical_time
        length = end - begin
        zeroth, first, second = _exponential_moments(shape[0] * length)
        size = length * np.exp(shape[0] * centred)
        slope = centred * zeroth + length * first
        curvature = centred**2 * zeroth + 2 * centred * length * first + length**2 * second
        return _proportional(eta, size * zeroth, size * slope, size * curvature)

    def waits(
        self, eta: Floats, shape: Floats, time: Floats, key: np.uint64, life: Positions
    ) -> Floats:
        slope = shape[0]
        at_constant_rate = exponential_draws(key, life) / np.exp(eta)
        at_constant_rate *= np.exp(-slope * (time - self.typical_time))
        if slope == 0:
            return at_constant_rate
        # A falling hazard may never add up to the draw.
        return np.nan_to_num(np.log1p(slope * at_constant_rate) / slope, nan=np.inf, posinf=np.inf)

    def reach(self, span: float) -> list[float]:
        return [span]

    def reported(self, intercept: Any, shape: Any) -> tuple[Any, Any]:
        return intercept - shape[0] * self.typical_time, shape


class GompertzMakeham(Gompertz):
    """The Gompertz hazard plus a constant, which is the same for all covariates."""

    shape_names = ("slope", "log_constant")
    has_one_maximum = False
    is_proportional = False

    def log_hazard(
        self, eta: Floats, shape: Floats, time: Floats, order: int = 2
    ) -> Differentiated:
        gompertz = super().log_hazard(eta, shape, time)
        value = np.logaddexp(gompertz.value, shape[1])
        share = np.exp(gompertz.value - value)
        spread = share * (1 - share)
        gaps = [*gompertz.slopes, -1.0]  # between the slopes of the two parts' logarithms
        return Differentiated(
            value,
            [*(share * slope for slope in gompertz.slopes), 1 - share],
            {(j, k): spread * gaps[j] * gaps[k] for j in range(3) for k in range(j + 1)},
        )

    def cumulative_hazard(
        self, eta: Floats, shape: Floats, begin: Floats, end: Floats, order: int = 2
    ) -> Differentiated:
        value, slopes, curvatures = super().cumulative_hazard(eta, shape, begin, end)
        constant = np.exp(shape[1]) * (end - begin)
        return Differentiated(
            value + constant, [*slopes, constant], curvatures | {(2, 2): constant}
        )

    def waits(
        self, eta: Floats, shape: Floats, time: Floats, key: np.uint64, life: Positions
    ) -> Floats:
        by_constant = exponential_draws(~key, life) / np.exp(shape[1])
        return np.minimum(super().waits(eta, shape, time, key, life), by_constant)

    def reach(self, span: float) -> list[float]:
        return [span, 1.0]

    def start(self, log_rate: float) -> Start:
        return Start(log_rate, [0.0, log_rate - 3])

    def first_stage(self, log_rate: float) -> Start | None:
        """With no slope, the constant could not be told from the rest. So it is first held at 0."""
        return Start(log_rate, [0.0, log_rate - 20])


def _proportional(eta: Floats, area: Floats, slope: Floats, curvature: Floats) -> Differentiated:
    """exp(eta) times an area, given that area's derivatives in a single shape parameter."""
    ratio = np.exp(eta)
    total = ratio * area
    in_shape = ratio * slope
    curvatures = {(0, 0): total, (1, 0): in_shape, (1, 1): ratio * curvature}
    return Differentiated(total, [total, in_shape], curvatures)


def _exponential_moments(z: Floats) -> list[Floats]:
    """The integrals of exp(z u), u exp(z u) and u² exp(z u) over the unit interval."""
    small = np.abs(z) < _SERIES_BELOW  # There the closed forms would cancel.
    growth = np.exp(z)
    # Integration by parts links neighbours. Near 0 it is stable downward, and elsewhere upward.
    second = np.zeros(z.shape)
    for power in reversed(range(_SERIES_TERMS)):
        second *= z
        second += 1 / (math.factorial(power) * (power + 3))
    first = (growth - z * second) / 2
    zeroth = growth - z * first
    if small.all():
        return [zeroth, first, second]
    far = np.where(small, 1.0, z)
    zeroth = np.where(small, zeroth, np.expm1(far) / far)
    first = np.where(small, first, (growth - zeroth) / far)
    return [zeroth, first, np.where(small, second, (growth - 2 * first) / far)]
