"""The log-gamma distribution of Prentice (1974), for any shape Q and far into both tails.

Incomplete gamma functions lose all digits as Q nears 0, and have no derivatives in their order. So
the ratio of a tail to the density is integrated at a few points, and interpolated between them.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from msengine.hazards.rates.families.base import Differentiated, rising_roots
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.log_gamma import (
    PANEL_WIDTH,
    TERMS,
    farthest_panel,
    hazards_from_tails,
    tail_ratios,
)

_PANELS_AT_ONCE = 4
_POINTS = chebyshev.chebpts1(TERMS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, TERMS - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, TERMS - 1 - k)) for k, row in enumerate(np.eye(TERMS))]
).T
# Gauss's rule in the root of the distance, since a long tail changes fastest where it begins.
_ROOTS, _DOUBLE_WEIGHTS = legendre.leggauss(64)
_SHARES = ((_ROOTS + 1) / 2) ** 2
_WEIGHTS = _DOUBLE_WEIGHTS * (_ROOTS + 1) / 2


@lru_cache(maxsize=128)
def _tail_polynomials(q: float, panels: int) -> Floats:
    """(panels, TERMS, 3): of the log of the upper tail's ratio, and its two derivatives in Q."""
    position = (np.arange(panels)[:, None] + (_POINTS + 1) / 2).ravel()
    values = np.empty((position.size, 3))
    tail_ratios(np.expm1(position * PANEL_WIDTH) / max(abs(q), 1.0), q, _SHARES, _WEIGHTS, values)
    with np.errstate(invalid="ignore"):  # Panels overflow that lie past any w which is read.
        # The product of the two matrices would lose five digits.
        return _TO_POWERS @ (_TO_CHEBYSHEV @ values.reshape(panels, TERMS, 3))


def log_gamma_hazards(w: Floats, q: Floats) -> tuple[Differentiated, Differentiated]:
    """The log hazard and the cumulative hazard, with derivatives in w and Q.

    Either w is (rows,) with one Q, or w is (lanes, rows) and Q (lanes, 1).
    """
    lanes = np.ascontiguousarray(np.atleast_2d(w))
    out = np.empty((len(lanes), 12, lanes.shape[1]))
    for of_lane, own_q, part in zip(lanes, np.ravel(q).tolist(), out, strict=True):
        if not np.isfinite(own_q):
            part[:] = np.nan
            continue
        panels = (farthest_panel(of_lane, own_q) // _PANELS_AT_ONCE + 1) * _PANELS_AT_ONCE
        tails = _tail_polynomials(own_q, panels), _tail_polynomials(-own_q, panels)
        hazards_from_tails(of_lane, own_q, *tails, part)
    parts = [part.reshape(w.shape) for part in out.swapaxes(0, 1)]
    return _gathered(parts[:6]), _gathered(parts[6:])


def _gathered(parts: list[Floats]) -> Differentiated:
    curvatures = dict(zip([(0, 0), (1, 0), (1, 1)], parts[3:], strict=True))
    return Differentiated(parts[0], parts[1:3], curvatures)


def log_gamma_reaching(goal: Floats, q: Floats) -> Floats:
    """The w at which the cumulative hazard reaches each goal."""

    def log_excess(w: Floats, which: Positions) -> tuple[Floats, Floats]:
        value, (hazard, _), _ = log_gamma_hazards(w, q)[1]
        return np.log(value / goal[which]), hazard / value

    # The density is log-concave, so tangents at 0 bound the cumulative hazard and the lower tail.
    (at_zero,), ((hazard,), _), _ = log_gamma_hazards(np.zeros(1), q)[1]
    odds = np.expm1(at_zero)
    low = np.minimum(np.log(goal / odds) * odds / hazard, 0.0)
    high = np.maximum((goal - at_zero) / hazard, 0.0)
    return rising_roots(log_excess, low, high, np.log(goal / at_zero) * at_zero / hazard)
