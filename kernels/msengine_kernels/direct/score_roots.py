"""Roots of the polynomials that stand in for the scores of replicates."""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Floats, Positions, inlined, kernel
from msengine_kernels.direct.subject_blocks import Products

SCORE, OWN_LAST, SHARED_LAST = range(3)
_MOST_STEPS = 12


class Polynomials(NamedTuple):
    """A score's entry j is the sum over m of moments[j, m] * ways[m] * product m of the shift.

    A replicate has its own moments for the low degrees, and the sample's for the rest.
    """

    products: Products
    ways: Floats  # (terms,)
    own: Floats  # (times, replicates, p, terms of the low degrees)
    shared: Floats  # (times, p, terms)


@inlined
def _dot(left: Floats, right: Floats, begin: int, end: int) -> float:
    summed = 0.0
    for m in range(np.uint64(begin), np.uint64(end)):
        summed += left[m] * right[m]
    return summed


@inlined
def _evaluate(each: Polynomials, t: int, r: int, shift: Floats, work: Floats, out: Floats) -> None:
    (parent, column, first), terms, few = each.products, each.ways.size, each.own.shape[3]
    plain, powers = work[0], work[1]
    for m in range(1, terms):
        plain[m] = plain[np.uint32(parent[m])] * shift[np.uint32(column[m])]
        powers[m] = plain[m] * each.ways[m]
    own_last, shared_last = 0, 0
    for begin in first:
        own_last = begin if begin < few else own_last
        shared_last = begin if begin < terms else shared_last
    for j in range(shift.size):
        own, shared = each.own[t, r, j], each.shared[t, j]
        mine, last = _dot(own, powers, own_last, few), _dot(shared, powers, shared_last, terms)
        between = _dot(shared, powers, few, shared_last)
        out[SCORE, j] = _dot(own, powers, 0, own_last) + mine + between + last
        out[OWN_LAST, j], out[SHARED_LAST, j] = mine - _dot(shared, powers, own_last, few), last


@kernel
def find_roots(
    each: Polynomials,
    inverse: Floats,
    cases: Positions,
    tolerance: float,
    shifts: Floats,
    out: Floats,
) -> None:
    """Move the shifts of the cases, (k, 2) times and replicates, to a root, or make them missing.

    inverse : (times, replicates, p, p), of minus the Jacobians. shifts : (times, replicates, p).
    out : (times, replicates, 3, p), at the root: the score, how far the last own degree is from
    the sample's, and the last degree of all.
    """
    work = np.ones((2, each.ways.size))
    for case in range(cases.shape[0]):
        t, r = cases[case, 0], cases[case, 1]
        shift, parts, settled = shifts[t, r], out[t, r], False
        _evaluate(each, t, r, shift, work, parts)
        for _ in range(_MOST_STEPS):
            settled = True
            for j in range(shift.size):
                step = 0.0
                for i in range(shift.size):
                    step += parts[SCORE, i] * inverse[t, r, i, j]
                shift[j] += step
                settled &= abs(step) < tolerance
            _evaluate(each, t, r, shift, work, parts)
            if settled:
                break
        if not settled:
            shift[:] = np.nan
