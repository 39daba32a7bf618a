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
from msengine_kernels.direct.coefficient_path import SOLVED, Path, obstacle
from msengine_kernels.direct.cohort import CENSORED, GOES_ON, Cohort, Tally, apply_update
from msengine_kernels.direct.links import Model, taylor_terms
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
    anchor: Floats  # (p,) the solution
    whiten: Floats  # (p, p) lower triangular: z = whiten @ x, and beta = anchor + d @ whiten
    moments: Floats  # (strata + 1, monomials + p * p): of the open in each stratum, then of all
    leverage: Floats  # (1,) the largest squared |z| over its reach


@inlined
def _omitted(series: Floats, order: int) -> Lanes:
    return (absolute(load(series, order + 1)) + absolute(load(series, order + 2)) * _REACH) * 1.5


@inlined
def _leverage(series: Floats, eta: Lanes, weight: Lanes, square: Lanes) -> Lanes:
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
        degree, column, summed = terms.degree[m], terms.column[m], spread(0.0)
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
    cells: Cells, cohort: Cohort, tally: Tally, model: Model, terms: Monomials, out: Expansion
) -> None:
    """Add the moments of the cohort as it stands to `out`, whose moments start at zero."""
    p, order, chunks = out.anchor.size, terms.order, cohort.stratum.size
    z, powers = np.empty((_GROUP, p, LANES)), np.ones((_GROUP, order + 2, LANES))
    series, work = np.empty((_GROUP, order + 3, LANES)), np.empty((5, order + 3, LANES))
    largest, everyone = np.zeros((1, LANES)), tally.inverse_g.size
    for part in range(2):
        weights, count = tally.open if part else tally.settled, 0
        for chunk in range(chunks):
            zeros, ones = load(weights, (0, chunk)), load(weights, (1, chunk))
            if total(zeros + ones) > 0.0:
                eta, square = linear_predictor(cells, chunk, out.anchor), spread(0.0)
                for j in range(p):
                    entry = spread(0.0)
                    for k in range(j + 1):
                        entry += load(cells.x, (chunk, k)) * item(out.whiten, (j, k))
                    store(z, (count, j), entry)
                    square += entry * entry
                own = series[count]
                taylor_terms(eta, ones, zeros, model, work, own)
                leverage = _leverage(own, eta, ones + zeros, square)
                store(largest, 0, if_less(load(largest, 0), leverage, leverage, load(largest, 0)))
                bound, length = _omitted(own, order), root(square)
                for _ in range(order):
                    bound *= length
                store(own, order + 2, bound)
                count += 1
            stratum = cohort.stratum[chunk]
            if count == _GROUP or chunk == chunks - 1 or cohort.stratum[chunk + 1] != stratum:
                _add_group(
                    z, series, powers, count, terms, out.moments[stratum if part else everyone]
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
        parent, column = np.uint64(item(terms.parent, m)), np.uint64(item(terms.column, m))
        step[column] += item(back, m) * power[parent]
        back[parent] += item(back, m) * d[column]


@kernel
def follow(
    cells: Cells,
    cohort: Cohort,
    tally: Tally,
    model: Model,
    terms: Monomials,
    expansion: Expansion,
    allowed: float,
    path: Path,
    begin: int,
    end: int,
) -> tuple[int, float]:
    """Solve at times from `begin` on, until the bound on the error in d passes `allowed`.

    Returns the last time tried, which is below `end`, and its bound. The tally stands at that
    time, and the caller solves it afresh. The bound is infinite if no solution was written.
    """
    anchor, whiten, moments, leverage = expansion
    p, order, count, everyone = anchor.size, terms.order, terms.parent.size, tally.inverse_g.size
    d, z, step = np.zeros(p), np.empty(p), np.empty(p)
    power, back, change = np.ones(count), np.zeros(count), np.empty((2, order + 2))
    series, work = np.empty((order + 3, LANES)), np.empty((5, order + 3, LANES))
    sides = np.zeros((2, LANES))  # Lane 0 expands a response of 0, and lane 1 one of 1.
    sides[0, 0], sides[1, 1] = 1.0, 1.0
    bounds, wear, bound = np.empty((2, LANES)), 0.0, np.inf
    for j in range(begin, end):
        for update in range(tally.done[0], path.updates[j]):
            i, after, fate = cohort.subject[update], cohort.response[update], cohort.fate[update]
            chunk, lane = cohort.cell[i] // LANES, cohort.cell[i] % LANES
            stratum, before, weight = cohort.stratum[chunk], tally.response[i], cohort.weight[i]
            inverse_g = tally.inverse_g[stratum]
            apply_update(cohort, tally, update)
            eta, square = cells.offset[chunk, lane] if cells.offset.size else 0.0, 0.0
            for a in range(p):
                eta, z[a] = eta + cells.x[chunk, a, lane] * anchor[a], 0.0
                for b in range(a + 1):
                    z[a] += whiten[a, b] * cells.x[chunk, b, lane]
                square += z[a] * z[a]
            taylor_terms(spread(eta), load(sides, 1), load(sides, 0), model, work, series)
            store(bounds, 0, _omitted(series, order) * (weight * square ** (order / 2)))
            store(bounds, 1, _leverage(series, spread(eta), spread(1.0), spread(square)))
            leverage[0] = max(leverage[0], bounds[1, after])
            # The change in the open sums, and in the total before G moves.
            for k in range(order + 1):
                old, new = weight * series[k, before], weight * series[k, after]
                change[0, k + 1] = new * (fate == GOES_ON) - old
                change[1, k + 1] = (new * (fate != CENSORED) - old) * inverse_g
            growth = tally.inverse_g[stratum] - inverse_g
            wear += abs(change[1, 2]) * square + growth / inverse_g
            own, whole = moments[stratum], moments[everyone]
            for m in range(1, count):
                power[m] = item(power, item(terms.parent, m)) * item(z, item(terms.column, m))
                own[m] += power[m] * item(change, (0, item(terms.degree, m)))
                whole[m] += power[m] * item(change, (1, item(terms.degree, m)))
            if after != before:  # Bounds only ever grow.
                added = bounds[0, 0] + bounds[0, 1]
                for a in range(p):
                    for b in range(a + 1):
                        own[count + a * p + b] += added * z[a] * z[b] * (fate == GOES_ON)
                        whole[count + a * p + b] += added * z[a] * z[b] * inverse_g
            if growth:
                for m in range(whole.size):
                    whole[m] += growth * own[m]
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
        square, form = 0.0, 0.0
        for a in range(p):
            square += d[a] ** 2
            for b in range(a + 1):
                form += (2 - (a == b)) * d[a] * d[b] * moments[everyone, count + a * p + b]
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
