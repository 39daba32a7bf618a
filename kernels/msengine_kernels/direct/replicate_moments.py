"""The moments of `expansion`, for LANES bootstrap replicates at once and at many times.

A replicate is a weight for each subject. So all replicates share the Taylor series of a subject's
score term, and all times share the products of its covariates. Sums run in single precision over
a block of subjects, which stays in the cache, and in double precision over the blocks.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import ZERO, Codes, Floats, Positions, helper, inlined, kernel
from msengine_kernels.direct.links import LOGIT, BinomialModel, curve, taylor_terms
from msengine_kernels.direct.subject_blocks import (
    BLOCK,
    GONE,
    Followed,
    Products,
    SubjectBlock,
    new_block,
    next_block,
)
from msengine_kernels.simd.float32_lanes import (
    load_float32,
    narrow,
    plus_product,
    store_product,
    widen,
)
from msengine_kernels.simd.lanes import LANES, add_to, if_less, item, load, spread, store

Floats32 = NDArray[np.float32]
_ONE = np.float32(1)
_AT_ONCE = 5  # So many rows of sums stay in the registers, and share their loads.


@helper
def _add_sums(
    products: Floats32,
    active: Codes,
    count: int,
    values: Floats32,
    first: int,
    last: int,
    out: Floats,
) -> None:
    """Add products[m, active] @ values to out[m], for m from `first` to `last` - 1."""
    for m in range(first, last, _AT_ONCE):
        a = b = c = d = e = narrow(spread(0.0))
        for k in range(count):
            value = load_float32(values, k)
            i = item(active, k)
            a = plus_product(a, value, item(products, (m, i)))
            b = plus_product(b, value, item(products, (m + 1, i)))
            c = plus_product(c, value, item(products, (m + 2, i)))
            d = plus_product(d, value, item(products, (m + 3, i)))
            e = plus_product(e, value, item(products, (m + 4, i)))
        add_to(out, m, widen(a))
        if m + 1 < last:
            add_to(out, m + 1, widen(b))
        if m + 2 < last:
            add_to(out, m + 2, widen(c))
        if m + 3 < last:
            add_to(out, m + 3, widen(d))
        if m + 4 < last:
            add_to(out, m + 4, widen(e))


@inlined
def _linear_predictors(block: SubjectBlock, beta: Floats, row: int, out: Floats) -> None:
    for at in range(0, BLOCK, LANES):
        eta = spread(0.0)
        for j in range(beta.shape[1]):
            eta += load(block.products, (1 + j, at)) * item(beta, (row, j))
        store(out, (0, at), eta)


@inlined
def _series(
    block: SubjectBlock,
    t: int,
    beta: Floats,
    row: int,
    model: BinomialModel,
    work: Floats,
    out: Floats,
) -> None:
    """Write each subject's Taylor coefficients about beta[row] to out (degrees, BLOCK)."""
    _linear_predictors(block, beta, row, out)
    if model.link == LOGIT and not model.likelihood and out.shape[0] in (1, 3):
        for at in range(0, BLOCK, LANES):  # Without branches or calls, chunks overlap in time.
            p, q, slope, bend = curve(load(out, (0, at)), LOGIT)
            miss = if_less(load(block.responses, (t, at)), 1.0, -p, q)
            store(out, (0, at), slope * miss)
            if out.shape[0] == 3:
                store(out, (1, at), slope * (bend * miss - slope))
                store(out, (2, at), slope * ((0.5 - slope * 3.0) * miss - slope * bend * 1.5))
        return
    for at in range(0, BLOCK, LANES):
        zeros = if_less(load(block.responses, (t, at)), 1.0, 1.0, 0.0)
        taylor_terms(load(out, (0, at)), 1.0 - zeros, zeros, model, work, work[5])
        for k in range(out.shape[0]):
            store(out, (k, at), load(work, (5, k)))


@inlined
def _list_active(block: SubjectBlock, t: int, size: int, active: Codes, weights: Floats32) -> int:
    """Those who are not censored by then, and their weights. Returns their number."""
    count = ZERO
    common = load(block.inverse_g, t)
    for b in range(size):
        if t < item(block.exit, b):
            store_product(weights, count, narrow(load(block.drawn, b) * common), _ONE)
        else:
            store_product(weights, count, narrow(load(block.settled, b)), _ONE)
        active[np.uint64(count)] = b
        count += item(block.responses, (t, b)) != GONE  # A branch would be mispredicted.
    return count


@kernel
def add_moments(
    sample: Followed,
    draws: NDArray[Any],
    model: BinomialModel,
    terms: Products,
    beta: Floats,
    wanted: Positions,
    out: Floats,
) -> None:
    """Add the moments of LANES replicates r about beta[t], at the times t that are `wanted`.

        out[t, a, r] += Σ_i f_ir w_i W_ir(t) s_it[|a| - 1] x_i^a

    f : `draws` (units, LANES). w : `sample.weight` (subjects,). x : `sample.rows` (subjects, p).
    W_r : the replicate's censoring weights. a : one of `terms`, of degree |a|.
    s_it : `series` (degrees,), the Taylor series of i's score term in its linear predictor.
    beta : (times, p). out : (times, products, LANES).

    Source: docs/internals.md, "Replicates of a large regression".
    Twin: `solve` in tests/naive/binomial.py.
    Test: `test_expanded_replicates_solve_their_equations`.
    """
    count = terms.parent.size
    degrees = terms.first.size - 1
    block = new_block(count, beta.shape[0])
    active = np.empty(BLOCK, np.int32)
    products = np.zeros((count + _AT_ONCE, BLOCK), np.float32)
    series = np.empty((degrees, BLOCK))
    weights = np.empty((BLOCK, LANES), np.float32)
    values = np.empty((BLOCK, LANES), np.float32)
    work = np.empty((6, degrees, LANES))
    active_count = ZERO
    size = next_block(sample, draws, terms, block)
    while size:
        for m in range(count):
            for at in range(0, BLOCK, LANES):
                store_product(products, (m, at), narrow(load(block.products, (m, at))), _ONE)
        all_gone = False  # From then on, the block's weights stand.
        for t in wanted:
            if not all_gone:
                active_count = _list_active(block, t, size, active, weights)
                all_gone = t >= block.exit[size - 1]
            _series(block, t, beta, t, model, work, series)
            for k in range(degrees):
                for i in range(active_count):
                    coefficient = np.float32(item(series, (k, item(active, i))))
                    store_product(values, i, load_float32(weights, i), coefficient)
                first = terms.first[k]
                last = terms.first[k + 1]
                _add_sums(products, active, active_count, values, first, last, out[t])
        size = next_block(sample, draws, terms, block)


@kernel
def add_own_moments(
    sample: Followed,
    draws: NDArray[Any],
    model: BinomialModel,
    terms: Products,
    beta: Floats,
    cases: Positions,
    times: int,
    out: Floats,
) -> None:
    """The moments of `add_moments` in double precision, each about a replicate's own coefficients.

        Σ_lanes out[k, a] += Σ_i f_ir w_i W_ir(t) s_ik[|a| - 1] x_i^a,    (t, r) = cases[k]

    s_ik : the Taylor series about beta[k]. The other symbols are those of `add_moments`.
    cases : (k, 2). beta : (k, p). times : the number of times in `sample`.
    out : (k, products, LANES). Its lanes hold subjects, and the caller adds them up.

    Source: docs/internals.md, "Replicates of a large regression".
    Twin: `solve` in tests/naive/binomial.py.
    Test: `test_expanded_replicates_agree_with_plain_refits`.
    """
    degrees = terms.first.size - 1
    block = new_block(terms.parent.size, times)
    work = np.empty((6, degrees, LANES))
    values = np.empty((degrees, BLOCK))
    by_lane = np.zeros((LANES, 2, BLOCK))
    used = np.zeros(LANES, np.bool_)
    for case in range(cases.shape[0]):
        used[cases[case, 1]] = True
    while next_block(sample, draws, terms, block):
        for lane in range(LANES):
            if not used[lane]:
                continue
            for b in range(BLOCK):
                by_lane[lane, 0, b] = item(block.drawn, (b, lane))
                by_lane[lane, 1, b] = item(block.settled, (b, lane))
        for case in range(cases.shape[0]):
            t = cases[case, 0]
            lane = cases[case, 1]
            _series(block, t, beta, case, model, work, values)
            for at in range(0, BLOCK, LANES):
                still_open = load(by_lane, (lane, 0, at)) * block.inverse_g[t, lane]
                weight = if_less(t, load(block.exit, at), still_open, load(by_lane, (lane, 1, at)))
                for k in range(degrees):
                    store(values, (k, at), load(values, (k, at)) * weight)
            for k in range(degrees):
                for m in range(terms.first[k], terms.first[k + 1]):
                    summed = load(out, (case, m))
                    for at in range(0, BLOCK, LANES):
                        summed += load(block.products, (m, at)) * load(values, (k, at))
                    store(out, (case, m), summed)
