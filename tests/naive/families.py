"""Parametric families from their definitions."""

import math
from decimal import Decimal, localcontext
from itertools import pairwise

import numpy as np
from scipy import integrate


def _rise(q, w, distance):
    """Of (exp(q w) - 1 - q w) / q² from w on, with enough digits for any q."""
    if abs(q) < 1e-20:
        return distance * (w + distance / 2)
    with localcontext(prec=80):
        q, w, distance = map(Decimal, (q, w, distance))
        return float(((q * w).exp() * ((q * distance).exp() - 1) - q * distance) / q**2)


def _tail_over_density(q, w):
    """For w >= 0."""
    edges = [0.0, 1e-7]
    while _rise(q, w, edges[-1]) < 45:
        edges.append(edges[-1] * (8 if _rise(q, w, edges[-1]) < 1e-3 else 2))

    def density(distances):
        return np.exp([-_rise(q, w, distance) for distance in distances])

    return sum(integrate.fixed_quad(density, *ends, n=20)[0] for ends in pairwise(edges))


def log_gamma_hazards(w, q):
    """The log hazard and the cumulative hazard of Prentice's log-gamma distribution."""
    total = _tail_over_density(q, 0.0) + _tail_over_density(-q, 0.0)
    log_density = -_rise(q, 0.0, w) - math.log(total)
    if w >= 0:
        log_hazard = -math.log(_tail_over_density(q, w))
        return log_hazard, log_hazard - log_density
    cumulative = -math.log1p(-math.exp(log_density) * _tail_over_density(-q, -w))
    return log_density + cumulative, cumulative


def royston_parmar(gamma, knots, times):
    """The log cumulative hazard, in the basis of Royston and Parmar (2002)."""
    first, *inner, last = np.log(knots)
    x = np.log(times)
    total = gamma[0] + gamma[1] * x
    for weight, knot in zip(gamma[2:], inner, strict=True):
        share = (last - knot) / (last - first)
        cubes = [np.maximum(x - at, 0) ** 3 for at in (knot, first, last)]
        total = total + weight * (cubes[0] - share * cubes[1] - (1 - share) * cubes[2])
    return total
