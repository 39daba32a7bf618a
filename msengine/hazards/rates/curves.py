"""Bands and natural splines of a time scale, as piecewise cubics."""

from collections.abc import Iterable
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
    """The columns that one scale adds to a baseline: bands, or a spline if it has knots."""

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
        """(columns, readings)."""
        out = np.empty((len(self.names), readings.size)) if out is None else out
        cubic_columns(self.cubics, np.ascontiguousarray(readings, dtype=np.float64), out)
        return out

    def curve(self, weights: Floats, readings: Floats) -> Floats:
        """The columns times their coefficients."""
        summed = (weights @ self.cubics.coefficients)[:, None]
        out = np.empty((1, readings.size))
        cubic_columns(self.cubics._replace(coefficients=summed), readings, out)
        return out[0]


def fill_columns(terms: list[ScaleTerm], readings: Iterable[Floats], out: Floats) -> None:
    """Write the columns of all terms, each at its own readings, to the rows of `out`."""
    first = 0
    for term, reading in zip(terms, readings, strict=True):
        term.columns(reading, out[first : first + len(term.names)])
        first += len(term.names)


def cubics_between(edges: Floats, origin: Floats, coefficients: Floats) -> Cubics:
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
    return ScaleTerm(
        scale, names, cubics_between(breaks - slack, np.zeros(breaks.size + 1), coefficients)
    )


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
    return ScaleTerm(scale, names, cubics_between(knots, origin, coefficients), knots)


def combined(terms: list[ScaleTerm], weights: list[Floats]) -> Cubics:
    """One curve for each term: its columns times their coefficients."""
    parts = [term.cubics for term in terms]
    sums = [
        np.einsum("pck,c->pk", part.coefficients, weight)[:, None]
        for part, weight in zip(parts, weights, strict=True)
    ]
    return Cubics(
        np.cumsum([0, *(part.lower.size for part in parts)], dtype=np.int32),
        np.concatenate([np.empty(0), *(part.lower for part in parts)]),
        np.concatenate([np.empty(0), *(part.origin for part in parts)]),
        np.concatenate([np.empty((0, 1, 4)), *sums]),
    )


def ceilings(cubics: Cubics, start: Floats, extent: float, width: float) -> Ceilings:
    """Upper bounds of each curve on cells of this width, from `start` to `start + extent`."""
    cells = int(extent / width) + 2
    height = np.full((start.size, cells + 1), -np.inf)
    for curve, top in enumerate(height):
        edges = start[curve] + width * np.arange(cells + 2)
        first, end = cubics.first[curve : curve + 2]
        for piece in range(first, end):
            upper = cubics.lower[piece + 1] if piece + 1 < end else np.inf
            low = np.maximum(edges[:-1], cubics.lower[piece]) - cubics.origin[piece]
            high = np.minimum(edges[1:], upper) - cubics.origin[piece]
            (cubic,) = cubics.coefficients[piece]
            turns = np.roots([3 * cubic[3], 2 * cubic[2], cubic[1]]).real
            candidates = np.array([low, high, *(np.clip(turn, low, high) for turn in turns)])
            values = np.polynomial.polynomial.polyval(candidates, cubic)
            np.maximum(top, values.max(axis=0), out=top, where=low <= high)
    return Ceilings(width, start, np.maximum(height[:, :-1], height[:, 1:]))
