"""Polynomials on panels of time: Gauss's rule, estimates of its error, and where to divide."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from msengine_kernels.compiling import Bools, Floats, Positions

ORDER = 12
MOST_ROUNDS = 60
LARGEST_LOG_RATE = 400.0  # Higher rates empty a state no sooner, and would overflow.
_ROOTS, _DOUBLE_WEIGHTS = legendre.leggauss(ORDER)

# All of these are for the unit interval, and the matrices act on values at the nodes.
NODES = (_ROOTS + 1) / 2
WEIGHTS = _DOUBLE_WEIGHTS / 2
TO_LEGENDRE = np.linalg.inv(legendre.legvander(_ROOTS, ORDER - 1))
TO_INTEGRAL = legendre.legint(TO_LEGENDRE, lbnd=-1) / 2  # its Legendre coefficients
RUNNING = legendre.legvander(_ROOTS, ORDER) @ TO_INTEGRAL
SLOPES = 2 * legendre.legvander(_ROOTS, ORDER - 2) @ legendre.legder(TO_LEGENDRE)
AT_START, AT_END = legendre.legvander([-1.0, 1.0], ORDER - 1) @ TO_LEGENDRE

# Where a first panel is cut at once, if time runs as a power of u.
SINGULAR_SHARES = np.array([0.15, 0.4, 0.7])

_PROBES = np.array([1e-7, 1 - 1e-7])
_AT_PROBES = legendre.legvander(2 * _PROBES - 1, ORDER - 1) @ TO_LEGENDRE
_MOST_PARTS = 6
_GRADING = 3.0


class Integrand(NamedTuple):
    """Competing rates along some stays, as functions of the time since each stay began."""

    # From the stay of each panel and times (panels, k) to the rates (exits, panels, k).
    rates: Callable[[Positions, Floats], Floats]
    power: float  # Time runs as u ** power, which smooths a rate that is singular at 0.
    may_jump: bool  # at a time that is not known beforehand


class PanelNodes(NamedTuple):
    """The integrand at the nodes of some panels, each stretched to the unit interval."""

    time: Floats  # (panels, nodes)
    speed: Floats  # of time along the unit interval
    hazard: Floats  # (exits, panels, nodes), the rates times the speed
    unseen: Floats  # (panels,) hazard that may hide between an edge and the nearest node


def sample(integrand: Integrand, stay: Positions, low: Floats, high: Floats) -> PanelNodes:
    """The panels run from `low` to `high` in u."""
    places = np.append(NODES, _PROBES) if integrand.may_jump else NODES
    width = (high - low)[:, None]
    u = low[:, None] + width * places
    time = u if integrand.power == 1 else np.maximum(u**integrand.power, 1e-300)
    speed = integrand.power * width * (time / u)
    hazard = integrand.rates(stay, time) * speed
    unseen = np.zeros(low.size)
    if integrand.may_jump:
        surprise = hazard[..., ORDER:] - hazard[..., :ORDER] @ _AT_PROBES.T
        unseen = NODES[0] * np.abs(np.nan_to_num(surprise)).sum(axis=(0, 2))
    return PanelNodes(time[:, :ORDER], speed[:, :ORDER], hazard[..., :ORDER], unseen)


def roughness(values: Floats) -> Floats:
    """The size of the last two Legendre terms along the last axis, which bounds what is missed."""
    flat = values.reshape(-1, ORDER)
    size = np.abs(flat @ TO_LEGENDRE[-1]) + np.abs(flat @ TO_LEGENDRE[-2])
    return size.reshape(values.shape[:-1])


def divided(
    low: Floats, high: Floats, excess: Floats, *, to_start: Bools, to_end: Bools | None = None
) -> tuple[Positions, Floats, Floats]:
    """Divide the panels whose error is over the tolerance, by the factor `excess`.

    Parts are equal, or shrink towards the start or the end of the panels so marked. Returns each
    part's parent and its edges.
    """
    wanted = np.clip(np.ceil(np.fmax(excess, 1) ** (1 / 8)), 2, _MOST_PARTS)
    counts = np.where(excess > 1, wanted, 1).astype(np.int64)
    parent = np.repeat(np.arange(low.size), counts)
    parts = counts[parent]
    before = np.arange(parent.size) - (np.cumsum(counts) - counts)[parent]
    share = np.where(to_start[parent] & (before > 0), _GRADING ** (before - parts), before / parts)
    if to_end is not None:
        share = np.where(to_end[parent], 1 - _GRADING**-before, share)
    starts = low[parent] + (high - low)[parent] * share
    return parent, starts, np.where(before == parts - 1, high[parent], np.roll(starts, -1))
