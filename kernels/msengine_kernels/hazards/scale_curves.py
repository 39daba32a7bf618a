"""Piecewise cubics of time scales: as design columns, and as a log rate to draw events from."""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import ZERO, Codes, Floats, Positions, inlined, kernel
from msengine_kernels.resampling.streams import open_stream, uniform
from msengine_kernels.simd.lanes import item


class Cubics(NamedTuple):
    """Curve c has the pieces first[c] to first[c + 1] - 1; piece i is a cubic in x - origin[i]."""

    first: Codes
    lower: Floats  # (pieces,) where each begins; -inf for a curve's first
    origin: Floats
    coefficients: Floats  # (pieces, columns, 4)


@inlined
def _piece(cubics: Cubics, curve: int, x: float) -> int:
    piece = item(cubics.first, curve)
    count = item(cubics.first, curve + 1) - item(cubics.first, curve)
    while count > 1:
        half = count // 2
        piece, count = piece + half * (item(cubics.lower, piece + half) <= x), count - half
    return piece


@inlined
def _value(cubics: Cubics, piece: int, column: int, x: float) -> float:
    u, c = x - item(cubics.origin, piece), cubics.coefficients
    high = item(c, (piece, column, 2)) + u * item(c, (piece, column, 3))
    return item(c, (piece, column, 0)) + u * (item(c, (piece, column, 1)) + u * high)


@kernel
def cubic_columns(cubics: Cubics, x: Floats, out: Floats) -> None:
    """Write the columns of curve 0 at x to out (columns, at least x.size)."""
    for i in range(x.size):
        piece = _piece(cubics, ZERO, x[i])
        for column in range(out.shape[0]):
            out[column, i] = _value(cubics, piece, column, x[i])


class Ceilings(NamedTuple):
    """Curve c stays below height[c, i] for `width` on from any x in its cell i."""

    width: float
    start: Floats  # (curves,) where cell 0 begins; cells are `width` wide
    height: Floats


@kernel
def uniforms(key: np.uint64, life: Positions, out: Floats) -> None:
    for i in range(life.size):
        out[i] = uniform(open_stream(key, life[i]))[1]


@kernel
def thin(
    key: np.uint64,
    life: Positions,
    level: Floats,
    slope: Floats,
    readings: Floats,
    speed: Floats,
    cubics: Cubics,
    ceilings: Ceilings,
    limit: Floats,
    out: Floats,
) -> None:
    """Draw the wait for an event, exactly, by thinning; infinite if it passes `limit`.

    After a time t the log rate is level + slope t plus each curve at readings + speed t.
    readings, speed : (lives, curves), with speeds of 0 or 1.
    """
    width, start, height = ceilings
    for i in range(life.size):
        stream, share = uniform(open_stream(key, life[i]))
        budget, t, out[i] = -math.log(share), 0.0, np.inf
        while t < limit[i]:
            end = min(t + width, limit[i])
            top = level[i] + max(slope[i] * t, slope[i] * end)
            for c in range(readings.shape[1]):
                cell = int((readings[i, c] + speed[i, c] * t - start[c]) / width)
                top += height[c, min(max(cell, 0), height.shape[1] - 1)]
            ceiling = math.exp(top)
            if budget >= ceiling * (end - t):
                budget, t = budget - ceiling * (end - t), end
                continue
            t += budget / ceiling
            log_rate = level[i] + slope[i] * t
            for c in range(readings.shape[1]):
                x = readings[i, c] + speed[i, c] * t
                log_rate += _value(cubics, _piece(cubics, c, x), ZERO, x)
            stream, share = uniform(stream)
            if share * ceiling < math.exp(log_rate):
                out[i] = t
                break
            stream, share = uniform(stream)
            budget = -math.log(share)
