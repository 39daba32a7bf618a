"""Hazards of the log-gamma distribution, whose density is exp(-g(w)) up to a constant.

    g(w) = (exp(Q w) - 1 - Q w) / Q²,    which is w² / 2 at Q = 0

Its lower tail is the upper one of -Q. Each tail's ratio to the density is tabulated for w >= 0, on
panels of equal width in log(1 + w max(|Q|, 1)).
"""

import math

import numpy as np

from msengine_kernels.compiling import Floats, inlined, kernel

PANEL_WIDTH = 0.5
TERMS = 16  # of each panel's polynomial
_LARGEST_W = 1e8
_LARGEST_LOG = 200.0  # of exp(Q w), whose square must not overflow
_NEGLIGIBLE_LOG = 40.0  # A tail is integrated until the density has fallen by this much.
_SERIES_BELOW = 0.5
_SERIES = np.array([1 / math.factorial(power + 2) for power in reversed(range(16))])


@inlined
def _remainder(x: float) -> tuple[float, float, float]:
    """(exp(x) - 1 - x) / x², and its first two derivatives."""
    if abs(x) < _SERIES_BELOW:
        value = slope = half_curvature = 0.0
        for term in _SERIES:
            half_curvature = half_curvature * x + slope
            slope = slope * x + value
            value = value * x + term
        return value, slope, 2 * half_curvature
    growth = math.exp(x)
    inverse = 1 / x
    zeroth = (growth - 1) * inverse
    first = (growth - zeroth) * inverse
    value = (zeroth - 1) * inverse
    slope = (first - value) * inverse
    return value, slope, ((growth - 2 * first) * inverse - 2 * slope) * inverse


@inlined
def _tail_length(q: float, slope: float, curvature: float) -> float:
    """A distance over which g rises by at least _NEGLIGIBLE_LOG, given g' and g'' at its start."""
    if q < 0:  # From g(v) >= v² / (2 - Q v).
        lean = -q * _NEGLIGIBLE_LOG - 2 * slope
        root = math.sqrt(lean * lean + 8 * _NEGLIGIBLE_LOG)
        return (root + lean) / 2 if lean > 0 else 4 * _NEGLIGIBLE_LOG / (root - lean)
    root = math.hypot(slope, math.sqrt(2 * _NEGLIGIBLE_LOG * curvature))
    length = 2 * _NEGLIGIBLE_LOG / (slope + root)  # from g(v) >= v² / 2
    if q * length < 1:
        return length
    return min(length, math.log1p(q * (length + q * _NEGLIGIBLE_LOG / curvature)) / q)


@kernel
def tail_ratios(w: Floats, q: float, shares: Floats, weights: Floats, out: Floats) -> None:
    """The log of the upper tail over the density, and its first two derivatives in Q.

        R(w) = ∫ exp(-D(v)) dv over v > 0,    D(v) = g(w + v) - g(w) = g'(w) v + g''(w) g(v)

    w : (n,) not negative. shares, weights : a rule of quadrature on the unit interval.
    out : (n, 3).

    Source: Prentice (1974); docs/internals.md, "The generalised gamma distribution".
    Twin: `log_gamma_hazards` in tests/naive/families.py.
    """
    for i in range(w.size):
        at = w[i]
        x = q * at
        value, slope, curvature = _remainder(x)
        rise = at * (1 + x * value)
        rise_q = at * at * (value + x * slope)
        rise_qq = at * at * at * (2 * slope + x * curvature)
        bend = math.exp(x)
        length = _tail_length(q, rise, bend)
        total = total_q = total_qq = 0.0
        for node in range(shares.size):
            v = length * shares[node]
            value, slope, curvature = _remainder(q * v)
            square = bend * v * v
            mass = weights[node] * math.exp(-rise * v - square * value)
            in_q = rise_q * v + square * (at * value + v * slope)
            in_qq = rise_qq * v + square * (at * (at * value + 2 * v * slope) + v * v * curvature)
            total += mass
            total_q -= mass * in_q
            total_qq += mass * (in_q * in_q - in_qq)
        mean = total_q / total
        out[i, 0] = math.log(total * length)
        out[i, 1] = mean
        out[i, 2] = total_qq / total - mean * mean


@inlined
def _bounded(w: float, q: float) -> float:
    w = min(max(w, -_LARGEST_W), _LARGEST_W)
    return _LARGEST_LOG / q if q * w > _LARGEST_LOG else w


@inlined
def _position(w: float, q: float) -> float:
    """In panels."""
    return math.log(1 + abs(w) * max(abs(q), 1.0)) / PANEL_WIDTH


@kernel
def farthest_panel(w: Floats, q: float) -> int:
    """The last panel that `hazards_from_tails` reads for these w, (n,), and a finite Q.

    Source: docs/internals.md, "The generalised gamma distribution".
    Twin: `log_gamma_hazards` in tests/naive/families.py.
    """
    farthest = 0.0
    for at in w:
        if abs(at) > farthest:
            farthest = max(farthest, abs(_bounded(at, q)))
    return int(min(_position(farthest, q), 100.0))


@inlined
def _tail(table: Floats, position: float, side: float) -> tuple[float, float, float]:
    """log R and its derivatives in Q, from the table of the upper tail of side * Q."""
    panel = int(position)
    t = 2 * (position - panel) - 1
    value = slope = curvature = 0.0
    for term in range(TERMS - 1, -1, -1):
        value = value * t + table[panel, term, 0]
        slope = slope * t + table[panel, term, 1]
        curvature = curvature * t + table[panel, term, 2]
    return value, side * slope, curvature


@inlined
def _log_total(upper: Floats, lower: Floats) -> tuple[float, float, float]:
    """Of the integral of exp(-g), which is the two ratios at 0; and its derivatives in Q."""
    above, above_q, above_qq = _tail(upper, 0.0, 1.0)
    below, below_q, below_qq = _tail(lower, 0.0, -1.0)
    share = 1 / (1 + math.exp(below - above))
    spread = share * (1 - share) * (above_q - below_q) ** 2
    return (
        above - math.log(share),
        share * above_q + (1 - share) * below_q,
        share * above_qq + (1 - share) * below_qq + spread,
    )


@kernel
def hazards_from_tails(w: Floats, q: float, upper: Floats, lower: Floats, out: Floats) -> None:
    """The log hazard L and the cumulative hazard H, with two derivatives in w and Q.

        w >= 0:  L = -log R(w; Q),  H = L - log f(w)
        w < 0:   H = -log(1 - f(w) R(-w; -Q)),  L = H + log f(w)

    w : (n,). upper, lower : (panels, TERMS, 3), polynomials on [-1, 1] of what `tail_ratios` gives
    for Q and for -Q. out : (12, n), L and then H, each as value, w, Q, ww, wQ, QQ. It is missing
    for a w that is missing or past the panels.

    Source: Prentice (1974); docs/internals.md, "The generalised gamma distribution".
    Twin: `log_gamma_hazards` in tests/naive/families.py.
    """
    total, total_q, total_qq = _log_total(upper, lower)
    panels = min(len(upper), len(lower))
    for i in range(w.size):
        at = _bounded(w[i], q)
        position = _position(at, q)
        if math.isnan(w[i]) or not position < panels:
            out[:, i] = np.nan
            continue
        x = q * at
        value, slope, curvature = _remainder(x)
        square = at * at
        density = -total - square * value  # These three are of its logarithm.
        density_q = -total_q - square * at * slope
        density_qq = -total_qq - square * square * curvature
        if at >= 0:
            ratio, ratio_q, ratio_qq = _tail(upper, position, 1.0)
            log_hazard = -ratio
            log_hazard_q = -ratio_q
            log_hazard_qq = -ratio_qq
            cumulative = log_hazard - density
            cumulative_q = log_hazard_q - density_q
            cumulative_qq = log_hazard_qq - density_qq
        else:
            ratio, ratio_q, ratio_qq = _tail(lower, position, -1.0)
            below = math.exp(density + ratio)
            below_q = density_q + ratio_q
            odds = below / (1 - below)
            cumulative = -math.log1p(-below)
            cumulative_q = odds * below_q
            cumulative_qq = odds * (density_qq + ratio_qq + below_q * below_q * (1 + odds))
            log_hazard = cumulative + density
            log_hazard_q = cumulative_q + density_q
            log_hazard_qq = cumulative_qq + density_qq
        hazard = math.exp(log_hazard)
        log_hazard_w = hazard - at * (1 + x * value)
        out[0, i] = log_hazard
        out[1, i] = log_hazard_w
        out[2, i] = log_hazard_q
        out[3, i] = hazard * log_hazard_w - (1 + x + x * x * value)
        out[4, i] = hazard * log_hazard_q - square * (value + x * slope)
        out[5, i] = log_hazard_qq
        out[6, i] = cumulative
        out[7, i] = hazard
        out[8, i] = cumulative_q
        out[9, i] = hazard * log_hazard_w
        out[10, i] = hazard * log_hazard_q
        out[11, i] = cumulative_qq
