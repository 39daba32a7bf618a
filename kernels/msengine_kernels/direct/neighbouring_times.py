"""The scores of a binomial regression at LANES neighbouring times, side by side in one pass.

The tally stands at the last of the times. Every lane weights its sums by the lane's own 1 / G, and
then takes back the few updates that come after its time.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, helper, inlined, kernel
from msengine_kernels.direct.binomial import Cells, linear_predictor
from msengine_kernels.direct.coefficient_path import SOLVED, obstacle
from msengine_kernels.direct.cohort import GOES_ON, Cohort, Tally, apply_update
from msengine_kernels.direct.links import IDENTITY, LOG, BinomialModel, taylor_terms, terms
from msengine_kernels.simd.float32_lanes import (
    Floats32,
    larger_size,
    load_float32,
    multiply_add_float32,
    narrow,
    plus_product,
    spread_float32,
    store_float32,
    widen,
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

_TOGETHER = 4  # sums that run side by side, so that none waits for its last addition
_SINGLE_RUN = 16  # chunks that are summed in single precision
_ORDER = 5
_LAST_TERM = 1e-6  # the largest shift of a linear predictor that a series' last term may amount to


class LaneTimes(NamedTuple):
    """What a cohort was like at each of LANES times."""

    updates: Positions  # (LANES,) how many have happened by each time; ascending
    inverse_g: Floats  # (strata, LANES)
    solvable: Bools  # (LANES,)
    before: Codes  # the response before each of the last updates


@kernel
def advance_through(cohort: Cohort, tally: Tally, times: LaneTimes) -> None:
    """Apply the updates up to the last of `times.updates`, and fill in the rest of `times`.

        times.inverse_g[s, lane] = 1 / G_s(t_lane)

    `times.before` has one place for each update that is applied. `tally.weights` is not renewed.

    Source: docs/internals.md, "The coefficient path".
    Twin: `censoring_weights` in tests/naive/binomial.py.
    """
    first = tally.done[0]
    for lane in range(LANES):
        for update in range(tally.done[0], times.updates[lane]):
            times.before[update - first] = tally.response[cohort.subject[update]]
            apply_update(cohort, tally, update)
        tally.done[0] = times.updates[lane]
        times.solvable[lane] = obstacle(tally) == SOLVED
        for stratum in range(tally.inverse_g.size):
            times.inverse_g[stratum, lane] = tally.inverse_g[stratum]


@kernel
def add_undone_scores(
    cells: Cells,
    cohort: Cohort,
    tally: Tally,
    model: BinomialModel,
    times: LaneTimes,
    beta: Floats,
    out: Floats,
) -> None:
    """Add what it does to each lane's score and loss to take back the updates after its time t.

        out[:p] += Σ w_i (u_i(y) / G(t) - u_i(y') W') x_i

    y : the response of subject i before the update, and y' after it.
    W' : 1 / G(t) if the subject stays open, and else its final censoring weight.
    u : as in `score_terms`, at `beta` (p, LANES). out : (p + 1, LANES), with the loss last.

    Source: docs/internals.md, "The coefficient path".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    p = beta.shape[0]
    first = tally.done[0] - times.before.size
    happened = load(times.updates, 0)
    for update in range(first, tally.done[0]):
        i = cohort.subject[update]
        chunk = cohort.cell[i] // LANES
        lane = cohort.cell[i] % LANES
        eta = spread(cells.offset[chunk, lane] if cells.offset.size else 0.0)
        for j in range(p):
            eta += load(beta, j) * item(cells.x, (chunk, j, lane))
        weight = if_less(update, happened, 0.0, cohort.weight[i])
        inverse_g = load(times.inverse_g, cohort.stratum[chunk])
        old = weight * inverse_g
        new = old if cohort.fate[update] == GOES_ON else weight * tally.fixed[i]
        ones = old * times.before[update - first] - new * cohort.response[update]
        loss, pull, _, _ = terms(eta, ones, old - new - ones, model)
        for j in range(p):
            add_to(out, j, pull * item(cells.x, (chunk, j, lane)))
        add_to(out, p, loss)


@inlined
def _four_products(
    rows: Floats32, count: int, x: Floats32, start: int, step: int, gap: int
) -> tuple[Lanes, ...]:
    """Σ_k rows[k] x[start + k step + m gap] over k < count, for m = 0 to 3. x is flat."""
    first = second = third = fourth = spread_float32(0.0)
    for k in range(count):
        row = load_float32(rows, k)
        at = start + k * step
        first = plus_product(first, row, item(x, at))
        second = plus_product(second, row, item(x, at + gap))
        third = plus_product(third, row, item(x, at + 2 * gap))
        fourth = plus_product(fourth, row, item(x, at + 3 * gap))
    return first, second, third, fourth


@inlined
def _add_single(sums: Floats32, row: int, values: Lanes) -> None:
    store_float32(sums, row, load_float32(sums, row) + values)


class _Chunk(NamedTuple):
    """The score terms of LANES cells at all the times, and room to make them."""

    moves: Floats32  # (cells, LANES) of the linear predictors, from those of lane 0
    common: Floats  # (cells,) the terms of lane 0
    differences: Floats32  # (cells, LANES) of the terms, from those of lane 0
    series: Floats  # (_ORDER + 1, cells)
    single_series: Floats32
    work: Floats  # (5, _ORDER + 1, cells)


@inlined
def _move_cells(shifts: Floats32, x: Floats32, out: _Chunk) -> float:
    """Write the moves under these shifts of β, clear the terms, and return the largest move."""
    nothing = largest = spread_float32(0.0)
    for c in range(0, LANES, _TOGETHER):
        moves = _four_products(shifts, len(shifts), x, c, LANES, 1)
        for m in range(_TOGETHER):
            store_float32(out.moves, c + m, moves[m])
            store_float32(out.differences, c + m, nothing)
            largest = larger_size(largest, moves[m])
    store(out.common, 0, widen(largest))
    reach = 0.0
    for lane in range(LANES):
        reach = max(reach, item(out.common, lane))
    store(out.common, 0, 0.0)
    return reach


@inlined
def _add_series(
    model: BinomialModel,
    eta: Lanes,
    reach: float,
    weights: Floats,
    chunk: int,
    factor: Lanes,
    out: _Chunk,
) -> bool:
    """Add the terms under `weights` times each lane's factor, from Taylor series about eta.

    Returns False if those cannot be trusted as far as `reach`.
    """
    zeros = load(weights, (0, chunk))
    ones = load(weights, (1, chunk))
    if total(zeros + ones) == 0.0:
        return True
    series = out.series
    taylor_terms(eta, ones, zeros, model, out.work, series)
    slope = absolute(load(series, 1)) + absolute(load(series, 2))
    last = absolute(load(series, _ORDER)) * reach**_ORDER
    if total(if_less(slope * _LAST_TERM, last, 1.0, 0.0)) > 0.0:
        return False
    single = out.single_series
    for k in range(_ORDER + 1):
        store_float32(single, k, narrow(load(series, k)))
    store(out.work, (0, 0), factor)
    first_factor = out.work[0, 0, 0]
    add_to(out.common, 0, load(series, 0) * first_factor)
    growth = narrow(factor - first_factor)
    scale = narrow(factor)
    for c in range(LANES):
        move = load_float32(out.moves, c)
        value = spread_float32(item(single, (_ORDER, c)))
        for k in range(_ORDER - 1, 0, -1):
            value = multiply_add_float32(value, move, item(single, (k, c)))
        change = plus_product(value * (move * scale), growth, item(single, (0, c)))
        _add_single(out.differences, c, change)
    return True


@helper
def _exact_terms(
    model: BinomialModel, eta: Lanes, tally: Tally, chunk: int, inverse_g: Lanes, out: _Chunk
) -> Lanes:
    """Write the terms from the link itself, and return the loss."""
    store(out.series, 0, eta)
    summed = spread(0.0)
    for c in range(LANES):
        zeros = inverse_g * tally.open[0, chunk, c] + tally.settled[0, chunk, c]
        ones = inverse_g * tally.open[1, chunk, c] + tally.settled[1, chunk, c]
        moved = widen(load_float32(out.moves, c)) + out.series[0, c]
        loss, pull, _, _ = terms(moved, ones, zeros, model)
        summed += loss
        store(out.series, 1, pull)
        out.common[c] = out.series[1, 0]
        store_float32(out.differences, c, narrow(pull - out.common[c]))
    return summed


@kernel
def add_cell_scores(
    cells: Cells,
    cohort: Cohort,
    tally: Tally,
    model: BinomialModel,
    times: LaneTimes,
    beta: Floats,
    out: Floats,
) -> None:
    """Add the score of the cells as the tally has them, under each lane's 1 / G(t) and β.

        out[:p] += Σ_c Σ_y (settled_yc + open_yc / G(t)) u_c(y) x_c

    u : as in `score_terms`, at `beta` (p, LANES). x : `cells.x`.
    out : (p + 1, LANES). Its last row gets a huge loss if a probability has left its range.
    Lane 0 is taken in double precision, and the others' small differences from it in single. They
    come from a Taylor series of u where its last term is negligible, and else from the link.

    Source: docs/internals.md, "The coefficient path".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    p = beta.shape[0]
    centre = np.empty(p)
    shifts = np.empty((p, LANES), np.float32)
    for j in range(p):
        centre[j] = beta[j, 0]
        store_float32(shifts, j, narrow(load(beta, j) - centre[j]))
    x = np.zeros((p + _TOGETHER) * LANES, np.float32)
    cell_terms = _Chunk(
        moves=np.empty((LANES, LANES), np.float32),
        common=np.empty(LANES),
        differences=np.empty((LANES, LANES), np.float32),
        series=np.empty((_ORDER + 1, LANES)),
        single_series=np.empty((_ORDER + 1, LANES), np.float32),
        work=np.empty((5, _ORDER + 1, LANES)),
    )
    common_sums = np.zeros((p, LANES))
    single_sums = np.zeros((p + _TOGETHER, LANES), np.float32)
    # A series does not see where these links leave the range of a probability.
    bounded = model.likelihood and model.link in (LOG, IDENTITY)
    chunks = cohort.stratum.size
    for first in range(0, chunks, _SINGLE_RUN):
        for chunk in range(first, min(first + _SINGLE_RUN, chunks)):
            weight = load(tally.settled, (0, chunk)) + load(tally.settled, (1, chunk))
            if total(weight + load(tally.open, (0, chunk)) + load(tally.open, (1, chunk))) == 0.0:
                continue
            eta = linear_predictor(cells, chunk, centre)
            for j in range(p):
                store_float32(x, j * LANES, narrow(load(cells.x, (chunk, j))))
            reach = _move_cells(shifts, x, cell_terms)
            inverse_g = load(times.inverse_g, cohort.stratum[chunk])
            if bounded or not (
                _add_series(model, eta, reach, tally.settled, chunk, spread(1.0), cell_terms)
                and _add_series(model, eta, reach, tally.open, chunk, inverse_g, cell_terms)
            ):
                add_to(out, p, _exact_terms(model, eta, tally, chunk, inverse_g, cell_terms))
            for j in range(0, p, _TOGETHER):
                for ahead in range(j, min(j + _TOGETHER, p)):
                    prefetch(cells.x, (min(chunk + 2, chunks - 1), ahead, 0))
                    prefetch(cells.x, (min(chunk + 2, chunks - 1), ahead, LANES // 2))
                sums = _four_products(cell_terms.differences, LANES, x, j * LANES, 1, LANES)
                _add_single(single_sums, j, sums[0])
                _add_single(single_sums, j + 1, sums[1])
                _add_single(single_sums, j + 2, sums[2])
                _add_single(single_sums, j + 3, sums[3])
            pull = load(cell_terms.common, 0)
            for j in range(p):
                add_to(common_sums, j, load(cells.x, (chunk, j)) * pull)
        for j in range(p):
            add_to(out, j, widen(load_float32(single_sums, j)))
            store_float32(single_sums, j, spread_float32(0.0))
    for j in range(p):
        add_to(out, j, spread(total(load(common_sums, j))))
