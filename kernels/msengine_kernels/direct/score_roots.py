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
    replicate: Floats  # (times, replicates, p, terms of the low degrees)
    shared: Floats  # (times, p, terms)


@inlined
def _dot(left: Floats, right: Floats, begin: int, end: int) -> float:
    summed = 0.0
    for m in range(np.uint64(begin), np.uint64(end)):
        summed += left[m] * right[m]
    return summed


@inlined
def _evaluate(
    polynomials: Polynomials, t: int, r: int, shift: Floats, work: Floats, out: Floats
) -> None:
    """Write the three parts of `find_roots` at a shift to out (3, p)."""
    (parent, column, first) = polynomials.products
    terms = polynomials.ways.size
    few = polynomials.replicate.shape[3]
    plain = work[0]
    powers = work[1]
    for m in range(1, terms):
        plain[m] = plain[np.uint32(parent[m])] * shift[np.uint32(column[m])]
        powers[m] = plain[m] * polynomials.ways[m]
    replicate_top = 0
    shared_top = 0
    for begin in first:
        replicate_top = begin if begin < few else replicate_top
        shared_top = begin if begin < terms else shared_top
    for j in range(shift.size):
        replicate = polynomials.replicate[t, r, j]
        shared = polynomials.shared[t, j]
        replicate_last = _dot(replicate, powers, replicate_top, few)
        last = _dot(shared, powers, shared_top, terms)
        between = _dot(shared, powers, few, shared_top)
        out[SCORE, j] = _dot(replicate, powers, 0, replicate_top) + replicate_last + between + last
        out[OWN_LAST, j] = replicate_last - _dot(shared, powers, replicate_top, few)
        out[SHARED_LAST, j] = last


@kernel
def find_roots(
    polynomials: Polynomials,
    inverse: Floats,
    cases: Positions,
    tolerance: float,
    shifts: Floats,
    out: Floats,
) -> None:
    """Move the shift d of each case to a root of its score S, or make it missing.

        S_j(d) = Σ_a n_a M_ja d^a,    d <- d + S(d) J⁻¹ until no entry moves by `tolerance`

    a : one of `polynomials.products`. n : `polynomials.ways` (terms,).
    M : `polynomials.replicate` for the low degrees, and `polynomials.shared` for the rest.
    J⁻¹ : `inverse` (times, replicates, p, p), of minus the Jacobians.
    d : `shifts` (times, replicates, p). cases : (k, 2) a time and a replicate.
    out : (times, replicates, 3, p), at the root: the score, how far the replicate's last degree is
        from the sample's, and the last degree of all.

    Source: docs/internals.md, "Replicates of a large regression".
    Test: `test_roots_of_score_polynomials`.
    """
    work = np.ones((2, polynomials.ways.size))
    for case in range(cases.shape[0]):
        t = cases[case, 0]
        r = cases[case, 1]
        shift = shifts[t, r]
        parts = out[t, r]
        settled = False
        _evaluate(polynomials, t, r, shift, work, parts)
        for _ in range(_MOST_STEPS):
            settled = True
            for j in range(shift.size):
                step = 0.0
                for i in range(shift.size):
                    step += parts[SCORE, i] * inverse[t, r, i, j]
                shift[j] += step
                settled &= abs(step) < tolerance
            _evaluate(polynomials, t, r, shift, work, parts)
            if settled:
                break
        if not settled:
            shift[:] = np.nan
