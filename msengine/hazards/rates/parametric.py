"""A fitted rate from one of the parametric families."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msengine.hazards.rates.design import Moment, linear_predictor
from msengine.hazards.rates.families import FAMILIES, Differentiated, HazardFamily
from msengine.hazards.rates.fit import RateFit
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Floats, Positions


@stored("parametric_rate", attributes={"family": "family_name"})
@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricFit(RateFit):
    """It runs on one time scale. The baseline's parameters are the family's shape parameters."""

    family_name: str
    typical_time: float

    def _check(self) -> None:
        super()._check()
        require(self.family_name in FAMILIES and len(self.scales) == 1, "a rate's family and scale")
        shapes = len(self.family.shape_names)
        require(len(self.names) == self.centre.size + shapes, "a rate's family and parameters")

    @cached_property
    def family(self) -> HazardFamily:
        return FAMILIES[self.family_name](self.typical_time)

    def coefficients(self, theta: Any) -> Any:
        beta, shape = np.split(theta, [self.centre.size])
        intercept, shape = self.family.reported(beta[0] - beta @ self.centre, shape)
        return np.concatenate([[intercept], beta[1:], shape])

    def _arguments(self, theta: Floats, now: Moment) -> tuple[Floats, Floats, Floats]:
        """The lives' linear predictors, the shape and their times, as a family takes them."""
        size = self.centre.size
        time = now.readings[self.scales[0]]
        eta = linear_predictor(now.coded(self.design).level, self.centre, theta[:size], now.profile)
        return np.broadcast_to(eta, time.shape), theta[size:], time

    def _log_hazard(self, theta: Floats, now: Moment) -> Differentiated:
        with np.errstate(divide="ignore", invalid="ignore"):  # It may be infinite at time 0.
            return self.family.log_hazard(*self._arguments(theta, now))

    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        return self._log_hazard(theta, now).value

    def log_rate_slopes(self, theta: Floats, now: Moment) -> Floats:
        in_eta, *in_shape = self._log_hazard(theta, now).slopes
        x = self.design.columns(now) - self.centre
        return np.column_stack([in_eta[:, None] * x, *in_shape])

    def varying_slopes(self, theta: Floats, now: Moment) -> Floats:
        return np.array(np.broadcast_arrays(*self._log_hazard(theta, now).slopes))

    def exponent(self, theta: Floats) -> float | None:
        return self.family.exponent(theta[self.centre.size :])

    def check_readings(self, readings: dict[str, Floats]) -> None:
        (scale,) = self.scales
        require_running(FAMILIES[self.family_name], scale, readings[scale], self.name)

    def waits(
        self, theta: Floats, now: Moment, key: np.uint64, life: Positions, limit: Floats
    ) -> Floats:
        self.check_readings(now.readings)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.family.waits(*self._arguments(theta, now), key, life)


def require_running(family: type[HazardFamily], scale: str, readings: Floats, name: str) -> None:
    """That the family has a hazard at these readings, on the transition of this name."""
    if not (readings >= family.first_time).all():
        also = ", and not negative," if family.first_time == 0 else ""
        raise ValueError(f"{scale!r} must be running{also} for everyone at risk of {name}.")
