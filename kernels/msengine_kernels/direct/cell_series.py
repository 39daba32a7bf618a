"""The scores of a binomial regression at LANES sets of coefficients that lie close together.

The score at a centre is summed once, in double precision, along with a Taylor series of each
cell's term. A pass then sums only the small changes from the centre, in single precision.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, helper, inlined, kernel
from msengine_kernels.direct.binomial import Cells, linear_predictor
from msengine_kernels.direct.cohort import Tally
from msengine_kernels.direct.links import IDENTITY, LOG, BinomialModel, taylor_terms, terms
from msengine_kernels.simd.float32_lanes import (
    Floats32,
    larger_size,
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
from msengine_kernels.simd.lane_math import absolute
from msengine_kernels.simd.lanes import (
    LANES,
    Lanes,
    add_to,
    if_less,
    item,
    load,
    prefetch,
    spread,
    store,
    total,
)
from msengine_kernels.simd.thin_products import BlockedDesign

SETTLED, STILL_OPEN = range(2)
_ORDER = 5
_LAST_TERM = 1e-6  # of a linear predictor: what a series' last term, times the move, amounts to
_WIDEST = 1.0


class CellSeries(NamedTuple):
    """The terms of the score about a centre, for the SETTLED subjects and those STILL_OPEN."""

    centre: Floats  # (p,)
    scores: Floats  # (strata, 2, p) at the centre
    terms: Floats32  # (chunks, 2, _ORDER, LANES) of the powers from the first on
    radius: Floats  # (chunks, 2) how far they hold, which is infinite where there is no weight


def new_series(cells: Cells, strata: int) -> CellSeries:
    chunks, columns, _ = cells.x.shape
    return CellSeries(
        centre=np.empty(columns),
        scores=np.empty((strata, 2, columns)),
        terms=np.empty((chunks, 2, _ORDER, LANES), dtype=np.float32),
        radius=np.empty((chunks, 2)),
    )


@kernel
def expand_cells(
    cells: Cells, stratum: Codes, tally: Tally, model: BinomialModel, out: CellSeries
) -> None:
    """Fill in the series about `out.centre`, under the settled and the open weights of the tally.

        Σ_y w_yc u_c(y; η_c + m) = Σ_k a_kc m^k,    scores = Σ_c a_0c x_c over a stratum

    u : as in `score_terms`. η : the linear predictor at the centre. a : `out.terms`.
    x : `cells.x` (chunks, p, LANES). stratum : (chunks,), ascending without gaps.

    Source: docs/internals.md, "The coefficient path".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    p = out.centre.size
    series = np.empty((_ORDER + 1, LANES))
    work = np.empty((5, _ORDER + 1, LANES))
    sums = np.zeros((2, p, LANES))
    # A series does not see where these links leave the range of a probability.
    bounded = model.likelihood and model.link in (LOG, IDENTITY)
    for chunk in range(stratum.size):
        for kind in range(2):
            weights = tally.settled if kind == SETTLED else tally.open
            zeros = load(weights, (0, chunk))
            ones = load(weights, (1, chunk))
            out.radius[chunk, kind] = np.inf
            if total(zeros + ones) == 0.0:
                continue
            eta = linear_predictor(cells, chunk, out.centre)
            taylor_terms(eta, ones, zeros, model, work, series)
            for k in range(_ORDER):
                store_float32(out.terms, (chunk, kind, k), narrow(load(series, k + 1)))
            pull = load(series, 0)
            for j in range(p):
                add_to(sums, (kind, j), load(cells.x, (chunk, j)) * pull)
                prefetch(cells.x, (min(chunk + 2, stratum.size - 1), j, 0))
                prefetch(cells.x, (min(chunk + 2, stratum.size - 1), j, LANES // 2))
            slope = absolute(load(series, 1)) + absolute(load(series, 2))
            last = absolute(load(series, _ORDER))
            store(series, 0, if_less(0.0, last, last / slope, 0.0))
            steepest = 1e-30
            for lane in range(LANES):
                steepest = max(steepest, item(series, (0, lane)))
            radius = min((_LAST_TERM / steepest) ** (1 / (_ORDER + 1)), _WIDEST)
            out.radius[chunk, kind] = -1.0 if bounded else radius
        if chunk == stratum.size - 1 or stratum[chunk + 1] != stratum[chunk]:
            for kind in range(2):
                for j in range(p):
                    out.scores[stratum[chunk], kind, j] = total(load(sums, (kind, j)))
                    store(sums, (kind, j), 0.0)


@inlined
def _radius(series: CellSeries, chunk: int) -> float:
    return min(series.radius[chunk, SETTLED], series.radius[chunk, STILL_OPEN])


@inlined
def _series_changes(
    series: CellSeries, chunk: int, inverse_g: Lanes, first: int, work: Floats32
) -> None:
    """From the moves of a chunk's linear predictors, in work[first:], to changes of its terms."""
    has_settled = series.radius[chunk, SETTLED] < np.inf
    has_open = series.radius[chunk, STILL_OPEN] < np.inf
    for c in range(LANES):
        move = load_float32(work, first + c)
        slope = spread_float32(0.0)
        if has_settled:
            slope = _secant(series, chunk, SETTLED, c, move)
        if has_open:
            of_open = _secant(series, chunk, STILL_OPEN, c, move)
            slope = multiply_add_float32(of_open, inverse_g, slope)
        store_float32(work, first + c, slope * move)


@inlined
def _secant(series: CellSeries, chunk: int, kind: int, cell: int, move: Lanes) -> Lanes:
    value = spread_float32(item(series.terms, (chunk, kind, _ORDER - 1, cell)))
    for k in range(_ORDER - 2, -1, -1):
        value = multiply_add_float32(value, move, item(series.terms, (chunk, kind, k, cell)))
    return value


@helper
def _exact_changes(
    model: BinomialModel,
    eta: Floats,
    tally: Tally,
    chunk: int,
    inverse_g: Lanes,
    first: int,
    work: Floats32,
) -> Lanes:
    """As `_series_changes`, but from the link itself about eta (cells,). Returns the loss."""
    summed = spread(0.0)
    for c in range(LANES):
        zeros = inverse_g * tally.open[0, chunk, c] + tally.settled[0, chunk, c]
        ones = inverse_g * tally.open[1, chunk, c] + tally.settled[1, chunk, c]
        _, central, _, _ = terms(spread(eta[c]), ones, zeros, model)
        loss, pull, _, _ = terms(widen(load_float32(work, first + c)) + eta[c], ones, zeros, model)
        summed += loss
        store_float32(work, first + c, narrow(pull - central))
    return summed


@kernel
def add_score_changes(
    cells: Cells,
    stratum: Codes,
    tally: Tally,
    model: BinomialModel,
    series: CellSeries,
    inverse_g: Floats,
    design: BlockedDesign,
    shifts: Floats32,
    out: Floats,
) -> None:
    """Add what each lane's shift δ of the coefficients changes in its score.

        out[:p] += Σ_c Σ_y (settled_yc + open_yc / G) (u_c(y; η_c + x_c'δ) - u_c(y; η_c)) x_c

    x : `design`, from `in_float32`, with a row for each cell and whole chunks in each block.
    δ : `shifts` (p, LANES). 1 / G : `inverse_g` (strata, LANES). The rest is as in `expand_cells`,
    which gave the `series` of this tally. Past its radius, u comes from the link itself.
    out : (p + 1, LANES). Its last row gets a huge loss if a probability has left its range.

    Source: docs/internals.md, "The coefficient path".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    largest_block = design.first_row[1]
    work = np.empty((largest_block + SPARE_ROWS, LANES), np.float32)
    eta = np.empty(LANES)
    for block in range(design.first_row.size - 1):
        chunks = range(design.first_row[block] // LANES, design.first_row[block + 1] // LANES)
        has_weight = False
        for chunk in chunks:
            has_weight |= _radius(series, chunk) < np.inf
        if not has_weight:
            continue
        multiply_float32(design, block, shifts, work)
        for chunk in chunks:
            first = chunk * LANES - design.first_row[block]
            largest = spread_float32(0.0)
            for c in range(LANES):
                largest = larger_size(largest, load_float32(work, first + c))
            of_open = load(inverse_g, stratum[chunk])
            if total(if_less(_radius(series, chunk), widen(largest), 1.0, 0.0)) == 0.0:
                _series_changes(series, chunk, narrow(of_open), first, work)
            else:
                store(eta, 0, linear_predictor(cells, chunk, series.centre))
                loss = _exact_changes(model, eta, tally, chunk, of_open, first, work)
                add_to(out, len(shifts), loss)
        add_transposed_float32(design, block, work, out)
