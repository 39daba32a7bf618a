"""Each subject's score at one time, with its effect through Kaplan-Meier censoring weights."""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import ZERO, Codes, Floats, helper, kernel
from msengine_kernels.direct.binomial import Cells, linear_predictor
from msengine_kernels.direct.cohort import OPEN, Cohort, Tally
from msengine_kernels.direct.links import BinomialModel, terms
from msengine_kernels.simd.gram import add_to_gram, new_gram, write_gram
from msengine_kernels.simd.lanes import LANES, add_to, item, load, prefetch, spread, store, total

_CHUNKS = 8  # of subjects, whose scores stay in the first-level cache
_BLOCK = _CHUNKS * LANES


class ScoreParts(NamedTuple):
    """The score at some coefficients, by cell and by stratum."""

    terms: Floats  # (2, chunks, LANES) for the responses 0 and 1, without weights
    totals: Floats  # (strata, p)


class _Running(NamedTuple):
    """Where a sweep over the subjects stands."""

    later: Floats  # (p,) the sum of the scores that are still to come in the stratum
    owed: Floats  # (p,) what a unit of weight owes for the censorings so far
    rest: Floats  # (1,) the weight that is still to come in the stratum
    stratum: Codes  # (1,)


@kernel
def score_parts(
    cells: Cells,
    stratum: Codes,
    weights: Floats,
    model: BinomialModel,
    beta: Floats,
    out: ScoreParts,
) -> None:
    """Write each cell's terms u_c(y) of the score, and the score U_s of each stratum.

        U_s = Σ_c Σ_y w_yc u_c(y) x_c over the cells c of stratum s

    u : `out.terms`, as in `score_terms` at `beta` (p,), or 0 in a chunk without weight.
    U : `out.totals` (strata, p).
    w : `weights` (2, chunks, LANES). x : `cells.x`. stratum : (chunks,), ascending without gaps.

    Source: docs/methods.md, "Direct regression".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    sums = np.zeros((beta.size, LANES))
    for chunk in range(stratum.size):
        zeros = load(weights, (0, chunk))
        ones = load(weights, (1, chunk))
        of_zero = of_one = spread(0.0)
        if total(zeros + ones) > 0.0:
            eta = linear_predictor(cells, chunk, beta)
            _, of_zero, _, _ = terms(eta, spread(0.0), spread(1.0), model)
            _, of_one, _, _ = terms(eta, spread(1.0), spread(0.0), model)
            pull = of_zero * zeros + of_one * ones
            for j in range(beta.size):
                add_to(sums, j, load(cells.x, (chunk, j)) * pull)
        store(out.terms, (0, chunk), of_zero)
        store(out.terms, (1, chunk), of_one)
        if chunk == stratum.size - 1 or stratum[chunk + 1] != stratum[chunk]:
            for j in range(beta.size):
                out.totals[stratum[chunk], j] = total(load(sums, j))
                store(sums, j, 0.0)


@helper
def _new_sweep(p: int) -> _Running:
    running = _Running(np.zeros(p), np.zeros(p), np.zeros(1), np.zeros(1, np.int32))
    running.stratum[0] = -1
    return running


@helper
def _fill_block(
    x: Floats,
    cohort: Cohort,
    tally: Tally,
    parts: ScoreParts,
    estimated: bool,
    first: int,
    running: _Running,
    out: Floats,
) -> int:
    """Write the next subjects' U + ψ to out (_CHUNKS, p, LANES), and return their number."""
    later, owed, _, _ = running
    rest = running.rest[0]
    subjects = cohort.cell.size
    count = min(_BLOCK, subjects - first)
    lanes = np.uint64(LANES)
    for b in range(count):
        i = first + b
        cell = np.uint64(item(cohort.cell, i))
        stratum = item(cohort.stratum, cell // lanes)
        if stratum != running.stratum[0]:
            running.stratum[0] = stratum
            for j in range(later.size):
                later[j] = parts.totals[stratum, j]
                owed[j] = 0.0
            rest = 0.0
            for k in range(i, subjects):
                if item(cohort.stratum, item(cohort.cell, k) // LANES) != stratum:
                    break
                rest += item(cohort.weight, k)
        # A later chunk is fetched bit by bit, as its rows would each miss the cache many times.
        ahead = min(np.int64(cell // lanes) + 2, len(x) - 1)
        for j in range(np.int64(cell % lanes), later.size, LANES):
            prefetch(x, (ahead, j, 0))
            prefetch(x, (ahead, j, LANES // 2))
        weight = item(cohort.weight, i)
        fixed = item(tally.fixed, i)
        rest -= weight
        chunk = np.uint64(b) // lanes
        lane = np.uint64(b) % lanes
        if estimated and fixed == 0.0:
            # A censored subject hands its weight to those after it; all at risk share the cost.
            gain = weight / rest
            cost = gain / (rest + weight)
            for j in range(later.size):
                owed[j] += later[j] * cost
                out[chunk, j, lane] = later[j] * gain - weight * owed[j]
        else:
            pull = weight * (item(tally.inverse_g, stratum) if fixed == OPEN else fixed)
            pull *= item(parts.terms, (item(tally.response, i), cell // lanes, cell % lanes))
            for j in range(later.size):
                score = pull * item(x, (cell // lanes, j, cell % lanes))
                later[j] -= score
                out[chunk, j, lane] = score - weight * owed[j]
    running.rest[0] = rest
    return count


@kernel
def unit_scores(
    x: Floats,
    cohort: Cohort,
    tally: Tally,
    parts: ScoreParts,
    estimated: bool,
    unit: Codes,
    out: Floats,
) -> None:
    """Add each subject's score U_i to out[unit[i]], and if `estimated` its effect ψ_i through G.

        U_i = w_i W_i u_i x_i
        ψ_i = c_i w_i L_i / R_i - w_i Σ_{k <= i} c_k w_k L_k / (R_k (R_k + w_k))

    w : `cohort.weight` (subjects,). W : the censoring weight in `tally`. c_i : 1 if i is censored.
    u : `parts.terms`, from `score_parts` under `tally.weights`. x : (chunks, p, LANES), by cell.
    L_i, R_i : the sums of U and of w after i in its stratum.
    unit : (subjects,). out : (units, p).

    Source: Azarang, Scheike and de Uña-Álvarez (2017), appendix;
    docs/methods.md, "Direct regression".
    Twin: `influence` in tests/naive/binomial.py.
    """
    p = x.shape[1]
    running = _new_sweep(p)
    block = np.zeros((_CHUNKS, p, LANES))
    for first in range(0, cohort.cell.size, _BLOCK):
        for b in range(_fill_block(x, cohort, tally, parts, estimated, first, running, block)):
            row = np.uint64(item(unit, first + b))
            for j in range(p):
                out[row, j] += item(block, (b // LANES, j, b % LANES))


@kernel
def score_products(
    x: Floats,
    cohort: Cohort,
    tally: Tally,
    parts: ScoreParts,
    estimated: bool,
    frequencies: bool,
    out: Floats,
) -> None:
    """The cross product of the scores of `unit_scores` where each subject is a unit.

        out = Σ_i (U_i + ψ_i) (U_i + ψ_i)' / f_i

    f : `cohort.weight` if the weights are `frequencies`, and else 1. out : (p, p).
    The scores are made in blocks and never kept.

    Source: docs/internals.md, "The coefficient path".
    Twin: `influence` in tests/naive/binomial.py.
    """
    p = x.shape[1]
    running = _new_sweep(p)
    block = np.zeros((_CHUNKS, p, LANES))
    shares = np.ones((_CHUNKS, LANES))
    sums = new_gram(p, len(block))
    for first in range(0, cohort.cell.size, _BLOCK):
        count = _fill_block(x, cohort, tally, parts, estimated, first, running, block)
        for b in range(count if frequencies else 0):
            shares[b // LANES, b % LANES] = 1.0 / cohort.weight[first + b]
        for b in range(count, _BLOCK):
            shares[b // LANES, b % LANES] = 0.0
        add_to_gram(sums, block, ZERO, len(block), shares)
    write_gram(sums, out)
