"""Bands and natural splines of a time scale, as piecewise cubics."""

from dataclasses import dataclass

import numpy as np

from msengine.data.wording import shown
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Floats
from msengine_kernels.hazards.scale_curves import Ceilings, Cubics, cubic_columns

stored("cubics")(Cubics)


@stored("scale_term")
@dataclass(frozen=True, eq=False)
class ScaleTerm:
    scale: str
    names: list[str]
    cubics: Cubics
    knots: Floats | None = None

    def _check(self) -> None:
        first, lower, origin, coefficients = self.cubics
        require(first.tolist() == [0, lower.size] and lower.size, "a curve's pieces")
        require(lower.shape == origin.shape == (lower.size,), "a curve's pieces")
        require(coefficients.shape == (lower.size, len(self.names), 4), "a curve's pieces")

    def columns(self, readings: Floats, out: Floats | None = None) -> Floats:
        out = np.empty((len(self.names), readings.size)) if out is None else out
        cubic_columns(self.cubics, np.ascontiguousarray(readings, dtype=np.float64), out)
        return out

    def curve(self, weights: Floats, readings: Floats) -> Floats:
        """The columns times their coefficients."""
        summed = (weights @ self.cubics.coefficients)[:, None]
        out = np.empty((1, readings.size))
        cubic_columns(self.cubics._replace(coefficients=summed), readings, out)
        return out[0]


def _cubics(edges: Floats, origin: Floats, coefficients: Floats) -> Cubics:
    first = np.array([0, edges.size + 1], dtype=np.int32)
    return Cubics(first, np.append(-np.inf, edges), origin, np.ascontiguousarray(coefficients))


def bands(scale: str, breaks: Floats, slack: float) -> ScaleTerm:
    """An indicator for each band after the first."""
    coefficients = np.zeros((breaks.size + 1, breaks.size, 4))
    coefficients[1:, :, 0] = np.eye(breaks.size)
    names = [
        f"{scale}({shown(a)}, {shown(b)}]"
        for a, b in zip(breaks, [*breaks[1:], np.inf], strict=True)
    ]
    return ScaleTerm(scale, names, _cubics(breaks - slack, np.zeros(breaks.size + 1), coefficients))


def natural_spline(scale: str, knots: Floats) -> ScaleTerm:
    """Zero at the first knot and linear outside the outer ones, in the basis of R's Epi::Ns."""
    from scipy.interpolate import BSpline

    splines = BSpline(
        np.concatenate([knots[:1].repeat(3), knots, knots[-1:].repeat(3)]),
        np.eye(knots.size + 2)[:, 1:],
        3,
    )
    natural = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    origin = np.append(knots[0], knots)
    coefficients = np.stack(
        [splines(origin, k) @ natural / factorial for k, factorial in enumerate((1, 1, 2, 6))],
        axis=2,
    )
    coefficients[[0, -1], :, 2:] = 0.0
    names = [f"ns({scale})[{k}]" for k in range(1, knots.size)]
    return ScaleTerm(scale, names, _cubics(knots, origin, coefficients), knots)


def combined(terms: list[ScaleTerm], weights: list[Floats]) -> Cubics:
    """One curve for each term: its columns times their coefficients."""
    each = [term.cubics for term in terms]
    sums = [
        np.einsum("pck,c->pk", own.coefficients, w)[:, None]
        for own, w in zip(each, weights, strict=True)
    ]
    return Cubics(
        np.cumsum([0, *(own.lower.size for own in each)], dtype=np.int32),
        np.concatenate([np.empty(0), *(own.lower for own in each)]),
        np.concatenate([np.empty(0), *(own.origin for own in each)]),
        np.concatenate([np.empty((0, 1, 4)), *sums]),
    )


def ceilings(cubics: Cubics, start: Floats, extent: float, width: float) -> Ceilings:
    """For readings from `start` to `start + extent`."""
    cells = int(extent / width) + 2
    height = np.full((start.size, cells + 1), -np.inf)
    for curve, top in enumerate(height):
        edges = start[curve] + width * np.arange(cells + 2)
        own = slice(*cubics.first[curve : curve + 2])
        uppers = np.append(cubics.lower[own][1:], np.inf)
        for low, high, origin, (c,) in zip(
            cubics.lower[own], uppers, cubics.origin[own], cubics.coefficients[own], strict=True
        ):
            a, b = np.maximum(edges[:-1], low) - origin, np.minimum(edges[1:], high) - origin
            turns = np.roots([3 * c[3], 2 * c[2], c[1]]).real
            values = np.polynomial.polynomial.polyval(
                np.array([a, b, *(np.clip(turn, a, b) for turn in turns)]), c
            )
            np.maximum(top, values.max(axis=0), out=top, where=a <= b)
    return Ceilings(width, start, np.maximum(height[:, :-1], height[:, 1:]))
