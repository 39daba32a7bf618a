"""Weibull and Gompertz-Makeham intensities, by their exact likelihood."""

from typing import Any

import numpy as np

from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.sample import Sample
from msengine.data.wording import listed
from msengine.hazards.rates.design import Moment, central_values, linear_predictor, readings_of
from msengine.hazards.rates.learning import Learned
from msengine.hazards.rates.likelihood import RateFit
from msengine.inference.bootstrap import exponential_draws
from msengine.storage.classes import stored
from msengine_kernels.compiling import Floats

FAMILIES = {
    "weibull": ["log_shape"],
    "gompertz": ["slope"],
    "gompertz_makeham": ["slope", "log_constant"],
}


def _growth(z: Any) -> tuple[Any, Any, Any]:
    """The integrals of exp(z u), u exp(z u) and u² exp(z u) over the unit interval."""
    small = np.abs(z) < 0.1
    far = np.where(small, 1.0, z)
    zeroth = np.expm1(far) / far
    first = (np.exp(far) - zeroth) / far
    exact, terms = (zeroth, first, (np.exp(far) - 2 * first) / far), np.arange(10)
    series = [
        np.polynomial.polynomial.polyval(z, 1 / np.cumprod(np.maximum(terms, 1)) / (terms + k + 1))
        for k in range(3)
    ]
    return (
        np.where(small, series[0], exact[0]),
        np.where(small, series[1], exact[1]),
        np.where(small, series[2], exact[2]),
    )


@stored(
    "parametric_rate",
    attributes={name: f"_{name}" for name in ("centre", "sandwich", "weibull", "p", "unit")},
)
class ParametricFit(RateFit):
    """The rate is exp(x'b) g(t) + c: g = k t^(k - 1) for Weibull, and exp(slope t) otherwise.

    It is fitted on t / unit for Weibull, and on t - unit otherwise.
    """

    def __init__(
        self,
        sample: Sample,
        group: Group,
        pairs: list[Pair],
        learned: Learned,
        family: str,
        scale: str,
    ) -> None:
        super().__init__(sample, group, group.rows, pairs, learned.design)
        if self.design.scales:
            raise ValueError(
                "A parametric rate runs on one scale, given as scale=. Take "
                f"{listed(self.design.scales)} out of the formula, or use ms.poisson."
            )
        x = self._coded(learned)
        self.scale, self.scales, self._weibull = scale, [scale], family == "weibull"
        self.names, self._p = self.design.coding.names + FAMILIES[family], x.shape[1]
        self._begin = readings_of(sample, self.rows, scale)
        self._end = self._begin + (self.rows.stop - self.rows.start)
        if not (self._begin >= (0 if self._weibull else -np.inf)).all():
            raise ValueError(
                f"{scale!r} must be running{', and not negative,' * self._weibull} for everyone at "
                f"risk of {self.name}."
            )
        self._unit, self._centre = (float(np.median(self._end)), central_values(x))
        self._x = np.ascontiguousarray((x - self._centre).T)
        level = np.log(max(self.events, 1e-300) / self.exposure)
        start = np.eye(len(self.names))[0] * level
        reach = np.concatenate(
            [
                np.abs(self._x).max(axis=1),
                [5.0 if self._weibull else np.ptp([self._begin, self._end]), 1.0],
            ]
        )
        if (
            family == "gompertz_makeham"
        ):  # With no slope, the constant could not be told from the rest.
            self._start, self.reach, start[-1] = start, reach, level - 20
            start = self.solve(np.arange(start.size) < start.size - 1, self.rows.weight, start).beta
            start[-1] = level - 3
        self._fit(start, reach[: start.size])

    def _shape(self, shape: Any, t: Floats) -> tuple[Any, Any, Any]:
        """log g, and its first two derivatives in the shape."""
        if not self._weibull:
            return shape * (t - self._unit), t - self._unit, 0.0
        logarithm = np.log(t / self._unit)
        power = np.exp(shape) * logarithm
        return shape + np.expm1(shape) * logarithm, 1 + power, power

    def _area(self, shape: Any, begin: Floats, end: Floats) -> tuple[Any, Any, Any]:
        """The integral of g, and its first two derivatives in the shape."""
        if self._weibull:
            powers = [
                np.exp(shape) * np.log(np.maximum(t / self._unit, 1e-300)) for t in (begin, end)
            ]
            low, high = (
                self._unit * (t > 0) * np.exp(u) * np.array([np.ones_like(u), u, u + u * u])
                for t, u in zip((begin, end), powers, strict=True)
            )
            return high[0] - low[0], high[1] - low[1], high[2] - low[2]
        a, length = begin - self._unit, end - begin
        (g0, g1, g2), size = _growth(shape * length), length * np.exp(shape * a)
        return (
            size * g0,
            size * (a * g0 + length * g1),
            size * (a * a * g0 + 2 * a * length * g1 + length**2 * g2),
        )

    def _constant(self, theta: Any) -> Any:
        return np.exp(theta[-1]) if theta.size > self._p + 1 else 0.0

    def _pieces(self, theta: Floats) -> tuple[Any, ...]:
        eta, constant = theta[: self._p] @ self._x, self._constant(theta)
        log_g, slope, bend = self._shape(theta[self._p], self._end)
        own = np.exp(eta + log_g)
        areas = [np.exp(eta) * area for area in self._area(theta[self._p], self._begin, self._end)]
        share = np.where(self.event, own / (own + constant), 0.0)
        return (
            np.log(np.where(self.event, own + constant, 1.0)),
            share,
            slope,
            bend,
            constant * (self._end - self._begin),
            *areas,
        )

    def row_scores(self, theta: Floats) -> Floats:
        _, share, slope, _, flat, area, area_slope, _ = self._pieces(theta)
        return np.vstack(
            [self._x * (share - area), share * slope - area_slope, self.event - share - flat]
        )[: theta.size]

    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        log_rate, share, slope, bend, flat, area, area_slope, area_bend = self._pieces(theta)
        p, x, information = self._p, self._x, np.zeros((self._p + 2, self._p + 2))
        information[:p, :p] = (x * (weight * area)) @ x.T
        information[p, :p] = information[:p, p] = x @ (weight * area_slope)
        information[p, p], information[-1, -1] = weight @ (area_bend - share * bend), weight @ flat
        mixed = np.vstack([x[:, self.event], slope[self.event], -np.ones(self.event.sum())])
        information -= (mixed * (weight * share * (1 - share))[self.event]) @ mixed.T
        score = np.append(
            x @ (weight * (share - area)),
            [weight @ (share * slope - area_slope), weight @ (self.event - share - flat)],
        )
        return (
            weight @ (log_rate - area - flat),
            score[: theta.size],
            information[: theta.size, : theta.size],
        )

    def rank_matrix(self, theta: Floats, information: Floats) -> tuple[Floats, Floats]:
        matrix = np.eye(theta.size)
        matrix[: self._p, : self._p] = self._x @ self._x.T
        return matrix, matrix.diagonal()

    def reported(self, theta: Any) -> Any:
        out, shape = theta.copy(), theta[self._p]
        out[0] -= theta[: self._p] @ self._centre + (
            (np.exp(shape) - 1) * np.log(self._unit) if self._weibull else shape * self._unit
        )
        return out

    def _ratio(self, theta: Floats, now: Moment) -> Floats:
        return np.exp(
            linear_predictor(
                now.coded(self.design).level, self._centre, theta[: self._p], now.profile
            )
        )

    def _log_shaped(self, theta: Floats, now: Moment) -> tuple[Floats, Floats]:
        """The logarithm of exp(x'b) g(t), and its slope in the shape."""
        level = now.coded(self.design).level
        with np.errstate(divide="ignore", invalid="ignore"):
            log_g, slope, _ = self._shape(theta[self._p], now.readings[self.scale])
        return linear_predictor(level, self._centre, theta[: self._p], now.profile) + log_g, slope

    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        shaped = self._log_shaped(theta, now)[0]
        if theta.size == self._p + 1:
            return shaped
        with np.errstate(invalid="ignore"):
            return np.logaddexp(shaped, theta[-1])

    def log_rate_slopes(self, theta: Floats, now: Moment) -> Floats:
        shaped, slope = self._log_shaped(theta, now)
        slopes = np.empty((slope.size, theta.size))
        slopes[:, : self._p] = self.design.columns(now) - self._centre
        slopes[:, self._p] = slope
        if theta.size > self._p + 1:
            share = np.exp(shaped - self.log_rates(theta, now))
            slopes[:, :-1] *= share[:, None]
            slopes[:, -1] = 1 - share
        return slopes

    def exponent(self, theta: Floats) -> float | None:
        return float(np.exp(theta[self._p])) if self._weibull else None

    def check_readings(self, readings: dict[str, Floats]) -> None:
        if not (readings[self.scale] >= (0 if self._weibull else -np.inf)).all():
            raise ValueError(
                f"{self.scale!r} must be running, and for Weibull not negative, in {self.name}."
            )

    def waits(self, theta: Floats, now: Moment, key: np.uint64, life: Any, limit: Floats) -> Floats:
        needed = exponential_draws(key, life) / self._ratio(theta, now)
        self.check_readings(now.readings)
        t = now.readings[self.scale]
        shape = theta[self._p]
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._weibull:
                return (
                    self._unit
                    * ((t / self._unit) ** np.exp(shape) + needed / self._unit) ** np.exp(-shape)
                    - t
                )
            needed = needed * np.exp(-shape * (t - self._unit))
            wait = (
                np.nan_to_num(np.log1p(shape * needed) / shape, nan=np.inf, posinf=np.inf)
                if shape
                else needed
            )
            return np.minimum(wait, exponential_draws(~key, life) / self._constant(theta))
