"""The scores of a binomial regression for LANES replicates, and their censoring weights."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, helper, inlined, kernel
from msengine_kernels.direct.links import LOGIT, BinomialModel, curve
from msengine_kernels.simd.float32_lanes import (
    Floats32,
    exp_float32,
    load_float32,
    multiply_add_float32,
    narrow,
    spread_float32,
    store_float32,
    widen,
)
from msengine_kernels.simd.float32_products import (
    SPARE_ROWS,
    add_transposed_float32,
    multiply_float32,
)
from msengine_kernels.simd.lanes import LANES, Lanes, add_to, if_less, item, load, spread
from msengine_kernels.simd.thin_products import BlockedDesign


class WeightedRows(NamedTuple):
    """The rows of a design at one time. Rows that are alike share an entry of a table."""

    known: int  # Only the first so many rows count. The rest are censored.
    drawn: NDArray[Any]  # (rows, LANES) what each replicate multiplies the weight by
    weight: Floats32  # (rows,)
    slot: Codes  # (rows,) in `censoring`
    censoring: Floats32  # (slots, LANES) 1 / G, or with `risk` the cumulative baseline hazard
    risk: Floats32  # (rows, LANES) relative risks of censoring, or empty
    response: Codes  # (rows,) in `responses`
    responses: Floats32  # (any, LANES)


@inlined
def _case_weight(rows: WeightedRows, row: int) -> Lanes:
    return load_float32(rows.drawn, row) * item(rows.weight, row)


@inlined
def _fill_weights(rows: WeightedRows, first: int, count: int, out: Floats32) -> None:
    if not rows.risk.size:
        for i in range(count):
            inverse = load_float32(rows.censoring, item(rows.slot, first + i))
            store_float32(out, i, _case_weight(rows, first + i) * inverse)
        return
    for i in range(count):
        baseline = load_float32(rows.censoring, item(rows.slot, first + i))
        inverse = exp_float32(baseline * load_float32(rows.risk, first + i), 1.0)
        inverse = multiply_add_float32(baseline, 0.0, inverse)  # Missing if the baseline is.
        store_float32(out, i, _case_weight(rows, first + i) * inverse)


@inlined
def _logit_terms(
    rows: WeightedRows, first: int, count: int, likelihood: bool, weights: Floats32, work: Floats32
) -> None:
    """From linear predictors to terms of the score, in short loops whose rows overlap in time."""
    for i in range(count):
        store_float32(work, i, exp_float32(load_float32(work, i), -1.0))
    for i in range(count):
        odds_against = load_float32(work, i)
        p = 1.0 / (odds_against + 1.0)
        y = load_float32(rows.responses, item(rows.response, first + i))
        # This form of y - p keeps its digits where p is near 1.
        term = load_float32(weights, i) * multiply_add_float32(y, odds_against, y - 1.0) * p
        store_float32(work, i, term if likelihood else term * (odds_against * p * p))


@helper
def _other_terms(
    rows: WeightedRows,
    first: int,
    count: int,
    model: BinomialModel,
    weights: Floats32,
    work: Floats32,
    totals: Floats,
) -> None:
    """As `_logit_terms`. The weights of the responses 0 and 1 are added to totals (2, LANES)."""
    for i in range(count):
        p, q, slope, _ = curve(widen(load_float32(work, i)), model.link)
        weight = widen(load_float32(weights, i))
        ones = weight * widen(load_float32(rows.responses, item(rows.response, first + i)))
        zeros = weight - ones
        add_to(totals, 0, zeros)
        add_to(totals, 1, ones)
        term = slope * (ones * q - zeros * p)
        if model.likelihood:
            term = if_less(0.0, p * q, term / (p * q), if_less(0.0, weight, math.nan, weight))
        store_float32(work, i, narrow(term))


@kernel
def binomial_scores(
    design: BlockedDesign, rows: WeightedRows, model: BinomialModel, beta: Floats, score: Floats
) -> None:
    """Add each replicate r's score at its own coefficients to `score` (columns, LANES).

        U_r = Σ_i f_ir w_i W_ir u(y_ir, x_i'β_r) x_i,    over the rows i < `rows.known`

    f : `rows.drawn`. w : `rows.weight`. y : `rows.responses[rows.response]`.
    W : c = `rows.censoring[rows.slot]`, or exp(c `rows.risk`) if there are risks.
    u : as in `score_terms`. x : `design`, from `in_float32`. β : `beta` (columns, LANES).

    A score is missing where a likelihood has a probability outside (0, 1). It is also missing if
    all responses are alike, except under the logit link, where it then has no root anyway.

    Source: docs/internals.md, "Replicates of direct regression".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    largest = np.diff(design.first_row).max()
    work = np.empty((largest + SPARE_ROWS, LANES), np.float32)
    weights = np.empty((largest, LANES), np.float32)
    coefficients = np.empty(beta.shape, np.float32)
    for column in range(len(beta)):
        store_float32(coefficients, column, load_float32(beta, column))
    totals = np.zeros((2, LANES))
    for block in range(design.first_row.size - 1):
        first = design.first_row[block]
        size = design.first_row[block + 1] - first
        count = min(size, rows.known - first)
        if count <= 0:
            break
        multiply_float32(design, block, coefficients, work)
        _fill_weights(rows, first, count, weights)
        if model.link == LOGIT:
            _logit_terms(rows, first, count, model.likelihood, weights, work)
        else:
            _other_terms(rows, first, count, model, weights, work, totals)
        for i in range(count, size + SPARE_ROWS):
            store_float32(work, i, spread_float32(0.0))
        add_transposed_float32(design, block, work, score)
    if model.link != LOGIT:
        missing = if_less(0.0, load(totals, 0) * load(totals, 1), 0.0, math.nan)
        for column in range(len(score)):
            add_to(score, column, missing)


@kernel
def inverse_survivals(
    drawn: NDArray[Any],
    weight: Floats,
    censored: Bools,
    first_subject: Positions,
    slot: Codes,
    out: Floats32,
) -> None:
    """Write each replicate's Kaplan-Meier weight once subject i has left to out[slot[i]].

        1 / G_ir = ∏ (1 + f_kr w_k / R_kr) over the censored k <= i in the stratum

    f : `drawn` (subjects, LANES). w : `weight` (subjects,). Subjects are sorted as in a `Cohort`.
    R_k : `followed`, the sum of f w after k in the stratum. If nobody is left, G is missing.
    first_subject : (strata + 1,). out : (slots, LANES). A slot keeps its last subject's value.

    Source: Azarang, Scheike and de Uña-Álvarez (2017), section 2;
    docs/internals.md, "Replicates of direct regression".
    Twin: `censoring_weights` in tests/naive/binomial.py.
    """
    for stratum in range(first_subject.size - 1):
        followed = spread(0.0)
        heads = spread(0.0)  # Unlike a sum of weights, this returns to exactly 0.
        for i in range(first_subject[stratum], first_subject[stratum + 1]):
            followed += load(drawn, i) * item(weight, i)
            heads += if_less(0.0, load(drawn, i), 1.0, 0.0)
        inverse = spread(1.0)
        for i in range(first_subject[stratum], first_subject[stratum + 1]):
            leaving = load(drawn, i) * item(weight, i)
            followed -= leaving
            heads -= if_less(0.0, leaving, 1.0, 0.0)
            if censored[i]:
                factor = if_less(0.0, heads, 1.0 + leaving / followed, math.nan)
                inverse *= if_less(0.0, leaving, factor, 1.0)
            store_float32(out, item(slot, i), narrow(inverse))
