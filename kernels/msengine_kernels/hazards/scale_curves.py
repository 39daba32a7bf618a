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
    """The last piece of a curve that begins at or before x."""
    piece = item(cubics.first, curve)
    count = item(cubics.first, curve + 1) - item(cubics.first, curve)
    while count > 1:
        half = count // 2
        # A bisection cannot be predicted, so the comparison serves as a factor of 0 or 1.
        piece += half * (item(cubics.lower, piece + half) <= x)
        count -= half
    return piece


@inlined
def _value(cubics: Cubics, piece: int, column: int, x: float) -> float:
    u = x - item(cubics.origin, piece)
    c = cubics.coefficients
    high = item(c, (piece, column, 2)) + u * item(c, (piece, column, 3))
    return item(c, (piece, column, 0)) + u * (item(c, (piece, column, 1)) + u * high)


@kernel
def cubic_columns(cubics: Cubics, x: Floats, out: Floats) -> None:
    """The columns of curve 0 at each x.

        out[j, i] = Σ_n c[k, j, n] (x_i - origin[k])^n,    k = the last piece with lower[k] <= x_i

    c : `cubics.coefficients` (pieces, columns, 4). x : (n,). out : (columns, at least n).

    Source: docs/internals.md, "Rates and lives".
    Twin: `piecewise_cubic` in tests/naive/sweeps.py.
    """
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
    """The first uniform number of each life's stream.

        out[i] = U(key, life[i], 0)

    U : as in `resampling.streams`. life, out : (lives,).

    Source: docs/internals.md, "Rates and lives".
    Twin: `uniforms` in tests/naive/streams.py.
    """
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
    """Draw each life's wait T for an event, exactly, by thinning.

        P(T > t) = exp(-∫ λ(u) du over (0, t]),    log λ(u) = a + b u + Σ_c f_c(x_c + v_c u)

    Candidates come at a rate λ* >= λ that is constant for `ceilings.width` at a time, and one at u
    is accepted with the chance λ(u) / λ*.

    a, b : `level` and `slope` (lives,). f : `cubics`. λ* : `ceiling`.
    x, v : `readings` and `speed` (lives, curves), with speeds of 0 or 1.
    life : (lives,) the numbers of the streams under `key`.
    T : `out` (lives,), infinite if it passes `limit` (lives,).

    Source: docs/internals.md, "Rates and lives".
    Twin: `thinned_wait` in tests/naive/streams.py.
    """
    width, start, height = ceilings
    for i in range(life.size):
        stream, share = uniform(open_stream(key, life[i]))
        budget = -math.log(share)
        t = 0.0
        out[i] = np.inf
        while t < limit[i]:
            end = min(t + width, limit[i])
            top = level[i] + max(slope[i] * t, slope[i] * end)
            for c in range(readings.shape[1]):
                cell = int((readings[i, c] + speed[i, c] * t - start[c]) / width)
                top += height[c, min(max(cell, 0), height.shape[1] - 1)]
            ceiling = math.exp(top)
            if budget >= ceiling * (end - t):
                budget -= ceiling * (end - t)
                t = end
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
