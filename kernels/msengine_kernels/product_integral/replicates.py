"""Bootstrap replicates of a product integral: one sweep, with the replicates in vector lanes.

A sweep takes one chunk of LANES replicates, or WIDE chunks, whose draws then fill a cache line.
The arithmetic of a replicate is the same either way.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import (
    FALSE,
    TRUE,
    ZERO,
    Codes,
    Floats,
    Positions,
    helper,
    inlined,
    kernel,
)
from msengine_kernels.product_integral.estimate import (
    GAIN,
    JOINED,
    LEFT,
    LOSS,
    NOWHERE,
    CountingProcess,
)
from msengine_kernels.simd.lanes import (
    LANES,
    Lanes,
    add_rows,
    add_to,
    if_less,
    item,
    load,
    multiply_add,
    prefetch,
    spread,
    store,
)

WIDE = 4
_SOURCE = 4
_FORM = 5
_CENSORING, _ABSORPTION, _TRANSITION, _ANY = range(4)
_ROW = WIDE * LANES
_PIECE = 128  # members, whose draws stay in the cache and add up within 16 bits
_LOOK_AHEAD = 24
_NOBODY = 1e-200  # In place of an empty risk set, from which nothing moves.


class _Sweep(NamedTuple):
    """Arrays of lanes are flat, which makes their offsets constants."""

    places: Codes  # (kinds, 6) offsets in `state` for each end and the source, then the form
    draws: NDArray[Any]
    base: float
    scale: float
    plain: bool  # The draws are the weights.
    state: Floats  # for each slot a row of masses, then one of the weights at risk
    waiting: Floats  # the same for each move of a step: its amount, then its weight


@helper
def _places(process: CountingProcess) -> Codes:
    """Updates that a kind does not need go to spare slots, so they need no branch."""
    kinds = process.kinds
    spare = process.initial.size
    places = np.empty((kinds.shape[0], 6), np.int32)
    for k in range(kinds.shape[0]):
        left = kinds[k, LEFT]
        joined = kinds[k, JOINED]
        gain = kinds[k, GAIN]
        loss = kinds[k, LOSS]
        for end in range(4):
            unused = kinds[k, end] == NOWHERE or (end < GAIN and left == joined)
            places[k, end] = 2 * _ROW * (spare + end % 2 if unused else kinds[k, end])
        places[k, _SOURCE] = 2 * _ROW * max(left, 0)
        places[k, _FORM] = _ANY
        if joined == NOWHERE and gain == NOWHERE and loss == NOWHERE:
            places[k, _FORM] = _CENSORING
        elif left != NOWHERE and loss == left and gain != left and joined != left:
            places[k, _FORM] = _ABSORPTION if joined == NOWHERE else _TRANSITION
    return places


@helper
def _all_ones(weight: Floats) -> bool:
    others = 0
    for i in range(weight.size):
        others += weight[i] != 1.0  # A count vectorises, and an early return would not.
    return others == 0


@inlined
def _at_risk(state: Floats, at: int) -> Lanes:
    size = load(state, at + _ROW)
    return if_less(size, _NOBODY, _NOBODY, size)


@inlined
def _apply(sweep: _Sweep, k: int, at: int, moved: Lanes, mass: Lanes, share: Lanes) -> None:
    """Any kind of move, with the digits that `_wide_move` gives."""
    places = sweep.places
    state = sweep.state
    gain = item(places, (k, GAIN)) + at
    loss = item(places, (k, LOSS)) + at
    store(state, gain, multiply_add(mass, share, load(state, gain)))
    store(state, loss, multiply_add(-mass, share, load(state, loss)))
    left = item(places, (k, LEFT)) + at
    store(state, left + _ROW, _at_risk(state, left) - moved)
    add_to(state, item(places, (k, JOINED)) + _ROW + at, moved)


@inlined
def _moved(sweep: _Sweep, at: int, weight: float, plain: bool) -> Lanes:
    """The weight of one member in LANES replicates, whose draws begin at `at`."""
    drawn = load(sweep.draws, at)
    return drawn if plain else multiply_add(drawn, sweep.scale * weight, sweep.base * weight)


@inlined
def _wide_move(sweep: _Sweep, form: int, k: int, row: int, weight: float, plain: bool) -> None:
    """Each call has a constant form and plainness, so that it compiles to what those need."""
    places = sweep.places
    state = sweep.state
    left = item(places, (k, LEFT))
    joined = item(places, (k, JOINED))
    gain = item(places, (k, GAIN))
    for at in range(0, _ROW, LANES):
        moved = _moved(sweep, row + at, weight, plain)
        size = _at_risk(state, left + at)
        store(state, left + _ROW + at, size - moved)
        if form == _TRANSITION:
            add_to(state, joined + _ROW + at, moved)
        if form != _CENSORING:
            share = moved / size
            mass = load(state, left + at)
            store(state, gain + at, multiply_add(mass, share, load(state, gain + at)))
            store(state, left + at, multiply_add(-mass, share, mass))


@inlined
def _untied_moves(
    process: CountingProcess,
    sweep: _Sweep,
    chunks: int,
    move: int,
    member: int,
    run: int,
    plain: bool,
) -> None:
    """Untied times make long runs of steps with one member each."""
    ahead = min(_LOOK_AHEAD, process.unit.size - member - run)
    for i in range(run):
        prefetch(sweep.draws, item(process.unit, member + i + ahead) * chunks * LANES)
        row = item(process.unit, member + i) * chunks * LANES
        k = item(process.kind, move + i)
        weight = item(process.weight, member + i)
        form = item(sweep.places, (k, _FORM))
        # The form cannot be predicted. A branch on it pays only if several chunks share it.
        if chunks == 1 or form == _ANY:
            source = item(sweep.places, (k, _SOURCE))
            for at in range(0, chunks * LANES, LANES):
                moved = _moved(sweep, row + at, weight, plain)
                share = moved / _at_risk(sweep.state, source + at)
                _apply(sweep, k, at, moved, load(sweep.state, source + at), share)
        elif form == _TRANSITION:
            _wide_move(sweep, ZERO + _TRANSITION, k, row, weight, plain)
        elif form == _ABSORPTION:
            _wide_move(sweep, ZERO + _ABSORPTION, k, row, weight, plain)
        else:
            _wide_move(sweep, ZERO + _CENSORING, k, row, weight, plain)


@inlined
def _weigh_members(
    process: CountingProcess, sweep: _Sweep, chunks: int, begin: int, end: int, at: int
) -> None:
    """Write the weight that moves to sweep.waiting[at:]."""
    unit = process.unit
    weight = process.weight
    draws = sweep.draws
    waiting = sweep.waiting
    ahead = min(_LOOK_AHEAD, unit.size - end)
    width = chunks * LANES
    undrawn = 0.0
    for v in range(0, width, LANES):
        store(waiting, at + v, 0.0)
    for first in range(begin, end, _PIECE):
        last = min(first + _PIECE, end)
        equal = True
        for i in range(first, first if sweep.plain else last):
            prefetch(draws, item(unit, i + ahead) * width)
            undrawn += item(weight, i)
            equal &= item(weight, i) == item(weight, first)
        chosen = (unit, first, last, ahead)
        factor = sweep.scale * item(weight, first)
        if equal and chunks == 1:
            add_rows(waiting, at, draws, LANES, chosen, factor)
        elif equal:
            add_rows(waiting, at, draws, _ROW, chosen, factor)
        else:
            for v in range(0, width, LANES):
                summed = spread(0.0)
                for i in range(first, last):
                    drawn = load(draws, item(unit, i) * width + v)
                    summed = multiply_add(drawn, item(weight, i), summed)
                store(waiting, at + v, multiply_add(summed, sweep.scale, load(waiting, at + v)))
    if sweep.base != 0.0:
        for v in range(0, width, LANES):
            add_to(waiting, at + v, spread(sweep.base * undrawn))


@inlined
def _tied_moves(process: CountingProcess, sweep: _Sweep, chunks: int, begin: int, end: int) -> None:
    """All moves of a step see the values from before it."""
    places = sweep.places
    state = sweep.state
    waiting = sweep.waiting
    for move in range(begin, end):
        k = item(process.kind, move)
        pending = 2 * _ROW * (move - begin)
        first = item(process.first_member, move)
        last = item(process.first_member, move + 1)
        _weigh_members(process, sweep, chunks, first, last, pending + _ROW)
        if item(places, (k, _FORM)) != _CENSORING:
            source = item(places, (k, _SOURCE))
            for at in range(0, chunks * LANES, LANES):
                share = load(waiting, pending + _ROW + at) / _at_risk(state, source + at)
                store(waiting, pending + at, load(state, source + at) * share)
    for move in range(begin, end):
        k = item(process.kind, move)
        pending = 2 * _ROW * (move - begin)
        left = item(places, (k, LEFT))
        form = item(places, (k, _FORM))
        for at in range(0, chunks * LANES, LANES):
            moved = load(waiting, pending + _ROW + at)
            if form == _CENSORING:
                add_to(state, left + _ROW + at, -moved)
            else:
                _apply(sweep, k, at, moved, load(waiting, pending + at), spread(1.0))


@inlined
def _steps(process: CountingProcess, sweep: _Sweep, chunks: int, step: int, end: int) -> None:
    """Take the state through the steps from `step` to `end` - 1."""
    first_move = process.first_move
    first_member = process.first_member
    while step < end:
        move = item(first_move, step)
        member = item(first_member, move)
        run = end - step
        if item(first_member, item(first_move, step + 1)) > member + 1:
            _tied_moves(process, sweep, chunks, move, item(first_move, step + 1))
            step += 1
            continue
        while item(first_member, item(first_move, step + run)) != member + run:
            run //= 2
        if sweep.plain:  # Each call compiles to a loop of its own.
            _untied_moves(process, sweep, chunks, move, member, run, TRUE)
        else:
            _untied_moves(process, sweep, chunks, move, member, run, FALSE)
        step += run


@kernel
def integrate_replicates(
    process: CountingProcess,
    report: Positions,
    draws: NDArray[Any],
    base: float,
    scale: float,
    out: Floats,
) -> None:
    """The product integral of `integrate`, for each replicate r under its own weights.

        x_r(t) = x(s) ∏ (I + dA_r(u)),    w_ir = w_i (base + scale draws[unit of i, r])

    w : `process.weight` (members,). dA_r is d / Y with both summed over w_ir.
    draws : (units, width). The width is LANES, or WIDE times that.
    out : (m, slots, width) gets x_r after each of `report` (m,) steps.

    Source: docs/internals.md, "One product integral".
    Twin: `aalen_johansen` in tests/naive/curves.py.
    """
    slots = process.initial.size
    width = draws.shape[1]
    state = np.zeros(2 * _ROW * (slots + 2))
    waiting = np.empty(2 * _ROW * process.kinds.shape[0])
    for at in range(slots * _ROW):
        state[at + at // _ROW * _ROW] = process.initial[at // _ROW]
    plain = base == 0.0 and scale == 1.0 and _all_ones(process.weight)
    sweep = _Sweep(_places(process), draws.reshape(draws.size), base, scale, plain, state, waiting)
    done = ZERO
    for j in range(report.size):
        if width == LANES:
            _steps(process, sweep, ZERO + 1, done, report[j])
        else:
            _steps(process, sweep, ZERO + WIDE, done, report[j])
        done = report[j]
        for slot in range(slots):
            for at in range(0, width, LANES):
                store(out, (j, slot, at), load(state, 2 * _ROW * slot + at))
