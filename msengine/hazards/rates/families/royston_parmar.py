"""The model of Royston and Parmar (2002): log H(t) = eta + a natural cubic spline of log t."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from msengine.hazards.rates.curves import ScaleTerm, cubics_between
from msengine.hazards.rates.families.base import (
    Differentiated,
    HazardFamily,
    Start,
    between,
    rising_roots,
    with_limit_at_zero,
)
from msengine.inference.bootstrap import exponential_draws
from msengine_kernels.compiling import Bools, Floats, Positions

_LARGEST_LOG_TIME = 700.0
_POWERS = np.arange(4)


class _Stretch(NamedTuple):
    """Log times, counted from an origin, over which each row's spline only rises or only falls."""

    origin: float
    cubic: Floats  # (4,), or (4, rows)
    low: Any
    high: Any


class RoystonParmar(HazardFamily):
    """The first shape parameter is that of log t, and each inner knot has another.

    The table has them in the authors' basis of truncated cubes. That is nearly collinear, so the
    parameters go with columns that are orthogonal over the knots, each to those before it.
    """

    first_time = 0.0
    has_knots = True
    intercept_is_log_rate = False

    def shape_terms(self, scale: str) -> list[str]:
        return [f"log({scale})", *(f"ns({scale})[{k}]" for k in range(1, len(self.knots) - 1))]

    @cached_property
    def _log_knots(self) -> Floats:
        return np.log(self.knots)

    @cached_property
    def _origins(self) -> Floats:
        """Of the pieces. The first ends at its origin, and the others begin at theirs."""
        return np.append(self._log_knots[0], self._log_knots)

    @cached_property
    def _truncated_cubes(self) -> Floats:
        """(pieces, columns, 4): the authors' basis, from the constant on."""
        knots = self._log_knots
        past = (self._origins[:, None] - knots)[:, :, None]
        has_begun = np.tri(knots.size + 1, knots.size, -1)[:, :, None]
        cubes = has_begun * [1, 3, 3, 1] * past ** _POWERS[::-1]
        share = ((knots[-1] - knots[1:-1]) / (knots[-1] - knots[0]))[:, None]
        basis = np.zeros(cubes.shape)
        basis[:, 0, 0] = basis[:, 1, 1] = 1.0
        basis[:, 1, 0] = self._origins
        basis[:, 2:] = cubes[:, 1:-1] - share * cubes[:, :1] - (1 - share) * cubes[:, -1:]
        basis[-1, :, 2:] = 0.0
        return basis

    @cached_property
    def _to_reported(self) -> Floats:
        """Upper triangular, from eta and the shape to the authors' coefficients."""
        triangle = np.linalg.qr(self._truncated_cubes[1:, :, 0]).R
        triangle *= np.sign(triangle.diagonal())[:, None]
        return np.triu(np.linalg.inv(triangle / triangle[0, 0]))

    @cached_property
    def _cubics(self) -> Floats:
        """(pieces, shape parameters, 4)"""
        return self._to_reported.T[1:] @ self._truncated_cubes

    @cached_property
    def _basis_and_slopes(self) -> tuple[ScaleTerm, ScaleTerm]:
        slopes = np.roll(self._cubics * _POWERS, -1, axis=2)
        basis, of_slopes = (
            ScaleTerm(
                "", self.shape_terms(""), cubics_between(self._log_knots, self._origins, each)
            )
            for each in (self._cubics, slopes)
        )
        return basis, of_slopes

    def log_hazard(
        self, eta: Floats, shape: Floats, time: Floats, order: int = 2
    ) -> Differentiated:
        log_time = np.log(np.where(time == 0, self.knots[0], time))
        basis, basis_slopes = (term.columns(log_time) for term in self._basis_and_slopes)
        rise = _combined(shape, basis_slopes)
        is_floored = rise <= 0
        divisor = np.where(is_floored, np.inf, rise)
        value = eta + _combined(shape, basis) + np.log(divisor) - log_time
        value = np.where(is_floored, -np.inf, with_limit_at_zero(value, time, rise))
        if not order:
            return Differentiated(value, [], {})
        of_rise = [column / divisor for column in basis_slopes]
        slopes = [np.ones(time.size), *map(np.add, basis, of_rise)]
        curvatures = {
            (j + 1, k + 1): -of_rise[j] * of_rise[k]
            for j in range(len(basis) if order > 1 else 0)
            for k in range(j + 1)
        }
        return Differentiated(value, slopes, curvatures)

    def _from_zero(self, eta: Floats, shape: Floats, order: int, time: Floats) -> Differentiated:
        basis = self._basis_and_slopes[0].columns(np.log(time))
        total = np.exp(eta + _combined(shape, basis))
        slopes = [total, *(total * column for column in basis)]
        curvatures = {
            (j, k): slopes[j] * basis[k - 1] if k else slopes[j]
            for j in range(len(slopes) if order > 1 else 0)
            for k in range(j + 1)
        }
        return Differentiated(total, slopes, curvatures)

    def cumulative_hazard(
        self, eta: Floats, shape: Floats, begin: Floats, end: Floats, order: int = 2
    ) -> Differentiated:
        """As the likelihood has it, with any negative hazard counted."""
        return between(partial(self._from_zero, eta, shape, order), begin, end)

    def _stretches(self, shape: Floats) -> Iterator[_Stretch]:
        """In the order of time. Some may have no length."""
        edges = np.concatenate([[-_LARGEST_LOG_TIME], self._log_knots, [_LARGEST_LOG_TIME]])
        for piece, origin in enumerate(self._origins.tolist()):
            cubic = self._cubics[piece].T @ shape
            low, high = edges[piece : piece + 2] - origin
            with np.errstate(divide="ignore", invalid="ignore"):
                root = np.sqrt(cubic[2] ** 2 - 3 * cubic[1] * cubic[3])
                larger = -cubic[2] - np.copysign(root, cubic[2])
                turns = np.array([larger / (3 * cubic[3]), cubic[1] / larger])
            turns = np.sort(np.where((low < turns) & (turns < high), turns, high), axis=0)
            for begin, end in zip([low, *turns], [*turns, high], strict=True):
                if np.any(end > begin):
                    yield _Stretch(origin, cubic, begin, end)

    def turns_negative(self, shape: Floats, begin: Floats, end: Floats) -> Bools:
        found = np.zeros(begin.shape, dtype=bool)
        for origin, cubic, low, high in self._stretches(shape):
            falls = (_slope(cubic, (low + high) / 2) < 0) & (high > low)
            if falls.any():
                found |= falls & (begin < np.exp(origin + high)) & (end > np.exp(origin + low))
        return found

    def waits(
        self, eta: Floats, shape: Floats, time: Floats, key: np.uint64, life: Positions
    ) -> Floats:
        needed = exponential_draws(key, life) / np.exp(eta)
        log_time = np.log(time)
        event = np.full(life.size, np.inf)
        for origin, cubic, low, high in self._stretches(shape):
            begin = np.clip(log_time - origin, low, high)
            with np.errstate(over="ignore"):
                so_far = np.exp(_value(cubic, begin))
                gain = np.fmax(np.exp(_value(cubic, high)) - so_far, 0.0)
            lives = np.flatnonzero((needed > 0) & (needed <= gain))
            own = np.broadcast_to(cubic.reshape(4, -1), (4, life.size))[:, lives]
            goal = np.log(so_far[lives] + needed[lives])
            end = np.broadcast_to(high, life.size)[lives]
            solved = rising_roots(partial(_excess, own, goal), begin[lives], end, start=0.0)
            event[lives] = np.exp(origin + solved)
            needed -= gain
        return np.maximum(event - time, 0.0)

    def reach(self, span: float) -> list[float]:
        return [3.0] * (len(self.knots) - 1)

    def reported(self, intercept: Any, shape: Any) -> tuple[Any, Any]:
        coefficients = self._to_reported @ np.append(intercept, shape)
        return coefficients[0], coefficients[1:]

    def start(self, log_rate: float) -> Start:
        constant_rate = np.append([log_rate, 1.0], np.zeros(len(self.knots) - 2))
        intercept, *shape = np.linalg.solve(self._to_reported, constant_rate).tolist()
        return Start(intercept, shape)

    def exponent(self, shape: Floats) -> float | None:
        power = float(self._cubics[0, :, 1] @ shape)
        return power if power > 0 else None


def _combined(shape: Floats, columns: Floats) -> Floats:
    if shape.ndim == 1:
        return shape @ columns
    if shape.ndim == 3 and shape.shape[2] == 1:
        return shape[:, :, 0].T @ columns
    return np.asarray(np.einsum("k...n,kn->...n", shape, columns))


def _value(cubic: Floats, at: Any) -> Any:
    return cubic[0] + at * (cubic[1] + at * (cubic[2] + at * cubic[3]))


def _slope(cubic: Floats, at: Any) -> Any:
    return cubic[1] + at * (2 * cubic[2] + 3 * at * cubic[3])


def _excess(cubics: Floats, goals: Floats, at: Floats, which: Positions) -> tuple[Floats, Floats]:
    own = cubics[:, which]
    return _value(own, at) - goals[which], _slope(own, at)
