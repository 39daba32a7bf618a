"""A binomial regression at many times, from a Taylor expansion of its score about one solution.

With z the design in coordinates where the Jacobian is the identity, and d the step from that
solution, each term of the score is a polynomial in z'd. The sum over subjects is then a set of
moments of z, an update changes one subject's share of them, and a solve costs the moments and
not the subjects. The terms left out are summed too, as a quadratic form that bounds the error.
"""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, helper, inlined, kernel
from msengine_kernels.direct.binomial import Cells, linear_predictor
from msengine_kernels.direct.coefficient_path import SOLVED, CoefficientPath, obstacle
from msengine_kernels.direct.cohort import CENSORED, GOES_ON, Cohort, Tally, apply_update
from msengine_kernels.direct.links import BinomialModel, taylor_terms
from msengine_kernels.simd.lane_math import absolute, root
from msengine_kernels.simd.lanes import LANES, Lanes, if_less, item, load, spread, store, total

_GROUP = 8  # Chunks that share one walk over the monomials.
_REACH = 0.5  # How far a linear predictor may move before the omitted terms say too little.
_WEAR = 0.25  # How much of the Jacobian the updates may replace.
_MOST_STEPS = 16


class Monomials(NamedTuple):
    """All products of up to order + 1 columns, each after its parent. Number 0 is the constant."""

    order: int
    parent: Codes
    column: Codes  # what multiplies the parent
    degree: Codes
    factor: Floats  # the multinomial coefficient over the degree


class Expansion(NamedTuple):
    """The score as a polynomial in the step from one solution."""

    anchor: Floats  # (p,) the solution
    whiten: Floats  # (p, p) lower triangular: z = whiten @ x, and beta = anchor + d @ whiten
    moments: Floats  # (strata + 1, monomials + p * p): of the open in each stratum, then of all
    leverage: Floats  # (1,) the largest squared |z| over its reach


@inlined
def _omitted(series: Floats, order: int) -> Lanes:
    """The size of the first two terms that are left out of a series, with a margin."""
    return (absolute(load(series, order + 1)) + absolute(load(series, order + 2)) * _REACH) * 1.5


@inlined
def _leverage(series: Floats, eta: Lanes, weight: Lanes, square: Lanes) -> Lanes:
    """|z|² over the square of how far the linear predictor may move; 0 without weight."""
    # Far out in a tail the term is flat, and stays so until eta has come half the way back.
    flat = absolute(load(series, 1)) + absolute(load(series, 2))
    reach = if_less(flat, absolute(weight) * 1e-17, absolute(eta) * 0.5 + _REACH, _REACH)
    return if_less(0.0, absolute(weight), square / (reach * reach), 0.0)


@helper
def _add_group(
    z: Floats, series: Floats, powers: Floats, count: int, terms: Monomials, out: Floats
) -> None:
    """z : (_GROUP, p, LANES). series : (_GROUP, order + 3, LANES), with the error bound last."""
    p = z.shape[1]
    for m in range(1, terms.parent.size):
        degree = terms.degree[m]
        column = terms.column[m]
        summed = spread(0.0)
        if degree <= terms.order:
            for g in range(count):
                power = load(powers, (g, degree - 1)) * load(z, (g, column))
                store(powers, (g, degree), power)
                summed += power * load(series, (g, degree - 1))
                if degree == terms.order:  # Its children, most of all monomials, are leaves.
                    store(powers, (g, degree + 1), power * load(series, (g, degree)))
        else:
            for g in range(count):
                summed += load(powers, (g, degree)) * load(z, (g, column))
        out[m] += total(summed)
    for j in range(p):
        for k in range(j + 1):
            summed = spread(0.0)
            for g in range(count):
                summed += load(series, (g, terms.order + 2)) * load(z, (g, j)) * load(z, (g, k))
            out[terms.parent.size + j * p + k] += total(summed)


@kernel
def expand(
    cells: Cells,
    cohort: Cohort,
    tally: Tally,
    model: BinomialModel,
    terms: Monomials,
    out: Expansion,
) -> None:
    """Add the moments of the cohort as it stands to `out.moments`, which start at zero.

        M_a = Σ_c s_c[|a| - 1] z_c^a,    B = Σ_c r_c |z_c|^order z_c z_c'

    z_c : (p,) `out.whiten` times the row of cell c. a : one of `terms`, of degree |a|.
    s_c : `coefficients` (order + 3,), the Taylor series about `out.anchor` of the cell's weighted
        score term, in its linear predictor. r_c : the size of the omitted part, from `_omitted`.
    M, B : (monomials,) and (p, p), side by side in each row of `out.moments`.

    Source: docs/internals.md, "The coefficient path".
    Twin: `solve` in tests/naive/binomial.py.
    Test: `test_expansions_agree_with_plain_passes_at_every_jump`.
    """
    p = out.anchor.size
    order = terms.order
    chunks = cohort.stratum.size
    z = np.empty((_GROUP, p, LANES))
    powers = np.ones((_GROUP, order + 2, LANES))
    series = np.empty((_GROUP, order + 3, LANES))
    work = np.empty((5, order + 3, LANES))
    largest = np.zeros((1, LANES))
    everyone = tally.inverse_g.size
    for part in range(2):  # The settled, and then the open.
        weights = tally.open if part == 1 else tally.settled
        count = 0
        for chunk in range(chunks):
            zeros = load(weights, (0, chunk))
            ones = load(weights, (1, chunk))
            if total(zeros + ones) > 0.0:
                eta = linear_predictor(cells, chunk, out.anchor)
                square = spread(0.0)
                for j in range(p):
                    entry = spread(0.0)
                    for k in range(j + 1):
                        entry += load(cells.x, (chunk, k)) * item(out.whiten, (j, k))
                    store(z, (count, j), entry)
                    square += entry * entry
                coefficients = series[count]
                taylor_terms(eta, ones, zeros, model, work, coefficients)
                leverage = _leverage(coefficients, eta, ones + zeros, square)
                store(largest, 0, if_less(load(largest, 0), leverage, leverage, load(largest, 0)))
                bound = _omitted(coefficients, order)
                length = root(square)
                for _ in range(order):
                    bound *= length
                store(coefficients, order + 2, bound)
                count += 1
            stratum = cohort.stratum[chunk]
            if count == _GROUP or chunk == chunks - 1 or cohort.stratum[chunk + 1] != stratum:
                _add_group(
                    z, series, powers, count, terms, out.moments[stratum if part == 1 else everyone]
                )
                count = 0
    for stratum in range(everyone):
        for m in range(out.moments.shape[1]):
            out.moments[everyone, m] += tally.inverse_g[stratum] * out.moments[stratum, m]
    for lane in range(LANES):
        out.leverage[0] = max(out.leverage[0], largest[0, lane])


@inlined
def _newton_step(
    terms: Monomials, moments: Floats, d: Floats, power: Floats, back: Floats, step: Floats
) -> None:
    """The score is the gradient of a polynomial, taken backwards through the monomials."""
    for m in range(1, power.size):
        power[m] = item(power, item(terms.parent, m)) * item(d, item(terms.column, m))
        back[m] = item(terms.factor, m) * item(moments, m)
    for j in range(step.size):
        step[j] = 0.0
    for m in range(power.size - 1, 0, -1):
        parent = np.uint64(item(terms.parent, m))
        column = np.uint64(item(terms.column, m))
        step[column] += item(back, m) * power[parent]
        back[parent] += item(back, m) * d[column]


@kernel
def follow(
    cells: Cells,
    cohort: Cohort,
    tally: Tally,
    model: BinomialModel,
    terms: Monomials,
    expansion: Expansion,
    allowed: float,
    path: CoefficientPath,
    begin: int,
    end: int,
) -> tuple[int, float]:
    """Solve at times from `begin` on, until the bound on the error in d passes `allowed`.

    Each update changes one subject's share of the moments. Then, at each time,

        d <- d + ∇ Σ_a f_a M_a d^a until it settles,    β = anchor + d @ whiten,
        bound = 1.5 d'B d |d|^(order - 1) + |the last step|.

    M, B : the last row of `expansion.moments`, as in `expand`. f : `terms.factor` (monomials,).
    d : (p,). β : `path.beta` (times, p).
    Returns the last time tried, which is below `end`, and its bound. The tally stands at that
    time, and the caller solves it afresh. The bound is infinite if no solution was written.

    Source: docs/internals.md, "The coefficient path".
    Twin: `solve` in tests/naive/binomial.py.
    Test: `test_expansions_agree_with_plain_passes_at_every_jump`.
    """
    anchor, whiten, moments, leverage = expansion
    p = anchor.size
    order = terms.order
    count = terms.parent.size
    everyone = tally.inverse_g.size
    d = np.zeros(p)
    z = np.empty(p)
    step = np.empty(p)
    power = np.ones(count)
    back = np.zeros(count)
    change = np.empty((2, order + 2))
    series = np.empty((order + 3, LANES))
    work = np.empty((5, order + 3, LANES))
    sides = np.zeros((2, LANES))  # Lane 0 expands a response of 0, and lane 1 one of 1.
    sides[0, 0] = 1.0
    sides[1, 1] = 1.0
    bounds = np.empty((2, LANES))
    wear = 0.0
    bound = np.inf
    for j in range(begin, end):
        for update in range(tally.done[0], path.updates[j]):
            i = cohort.subject[update]
            after = cohort.response[update]
            fate = cohort.fate[update]
            chunk = cohort.cell[i] // LANES
            lane = cohort.cell[i] % LANES
            stratum = cohort.stratum[chunk]
            before = tally.response[i]
            weight = cohort.weight[i]
            inverse_g = tally.inverse_g[stratum]
            apply_update(cohort, tally, update)
            eta = cells.offset[chunk, lane] if cells.offset.size else 0.0
            square = 0.0
            for a in range(p):
                eta += cells.x[chunk, a, lane] * anchor[a]
                z[a] = 0.0
                for b in range(a + 1):
                    z[a] += whiten[a, b] * cells.x[chunk, b, lane]
                square += z[a] * z[a]
            taylor_terms(spread(eta), load(sides, 1), load(sides, 0), model, work, series)
            store(bounds, 0, _omitted(series, order) * (weight * square ** (order / 2)))
            store(bounds, 1, _leverage(series, spread(eta), spread(1.0), spread(square)))
            leverage[0] = max(leverage[0], bounds[1, after])
            # The change in the open sums, and in the total before G moves. Fates cannot be
            # predicted, so they serve as factors of 0 or 1.
            for k in range(order + 1):
                old = weight * series[k, before]
                new = weight * series[k, after]
                change[0, k + 1] = new * (fate == GOES_ON) - old
                change[1, k + 1] = (new * (fate != CENSORED) - old) * inverse_g
            growth = tally.inverse_g[stratum] - inverse_g
            wear += abs(change[1, 2]) * square + growth / inverse_g
            open_moments = moments[stratum]
            all_moments = moments[everyone]
            for m in range(1, count):
                power[m] = item(power, item(terms.parent, m)) * item(z, item(terms.column, m))
                open_moments[m] += power[m] * item(change, (0, item(terms.degree, m)))
                all_moments[m] += power[m] * item(change, (1, item(terms.degree, m)))
            if after != before:  # Bounds only ever grow.
                added = bounds[0, 0] + bounds[0, 1]
                for a in range(p):
                    for b in range(a + 1):
                        open_moments[count + a * p + b] += added * z[a] * z[b] * (fate == GOES_ON)
                        all_moments[count + a * p + b] += added * z[a] * z[b] * inverse_g
            if growth != 0.0:
                for m in range(all_moments.size):
                    all_moments[m] += growth * open_moments[m]
        tally.done[0] = path.updates[j]
        if wear > _WEAR or obstacle(tally) != SOLVED or not path.carry_on[j]:
            return j, np.inf
        size = np.inf
        for _ in range(_MOST_STEPS):
            _newton_step(terms, moments[everyone], d, power, back, step)
            size = 0.0
            for a in range(p):
                d[a] += step[a]
                size += step[a] ** 2
            if size <= (0.1 * allowed) ** 2:
                break
        square = 0.0
        form = 0.0
        for a in range(p):
            square += d[a] ** 2
            for b in range(a + 1):
                copies = 1 if a == b else 2
                form += copies * d[a] * d[b] * moments[everyone, count + a * p + b]
        if not (size <= (0.1 * allowed) ** 2 and square * leverage[0] <= 1.0):
            return j, np.inf
        path.status[j] = SOLVED
        for b in range(p):
            path.beta[j, b] = anchor[b]
            for a in range(b, p):
                path.beta[j, b] += d[a] * whiten[a, b]
        bound = 1.5 * form * math.sqrt(square) ** (order - 1) + math.sqrt(size)
        if bound > allowed:
            return j, bound
    return end - 1, bound
