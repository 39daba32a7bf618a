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
from msengine_kernels.product_integral.estimate import GAIN, JOINED, LEFT, LOSS, NOWHERE, Flows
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
_SOURCE, _FORM = 4, 5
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
def _places(flows: Flows) -> Codes:
    """Updates that a kind does not need go to spare slots, so they need no branch."""
    kinds, spare = flows.kinds, flows.initial.size
    places = np.empty((kinds.shape[0], 6), np.int32)
    for k in range(kinds.shape[0]):
        left, joined, gain, loss = kinds[k, LEFT], kinds[k, JOINED], kinds[k, GAIN], kinds[k, LOSS]
        for end in range(4):
            unused = kinds[k, end] == NOWHERE or (end < GAIN and left == joined)
            places[k, end] = 2 * _ROW * (spare + end % 2 if unused else kinds[k, end])
        places[k, _SOURCE], places[k, _FORM] = 2 * _ROW * max(left, 0), _ANY
        if joined == NOWHERE and gain == NOWHERE and loss == NOWHERE:
            places[k, _FORM] = _CENSORING
        elif left != NOWHERE and loss == left and gain != left and joined != left:
            places[k, _FORM] = _ABSORPTION if joined == NOWHERE else _TRANSITION
    return places


@helper
def _all_ones(weight: Floats) -> bool:
    others = 0
    for i in range(weight.size):
        others += weight[i] != 1.0
    return others == 0


@inlined
def _at_risk(state: Floats, at: int) -> Lanes:
    size = load(state, at + _ROW)
    return if_less(size, _NOBODY, _NOBODY, size)


@inlined
def _apply(sweep: _Sweep, k: int, at: int, moved: Lanes, mass: Lanes, share: Lanes) -> None:
    """Any kind of move, with the digits that `_wide_move` gives."""
    places, state = sweep.places, sweep.state
    gain, loss = item(places, (k, GAIN)) + at, item(places, (k, LOSS)) + at
    store(state, gain, multiply_add(mass, share, load(state, gain)))
    store(state, loss, multiply_add(-mass, share, load(state, loss)))
    left = item(places, (k, LEFT)) + at
    store(state, left + _ROW, _at_risk(state, left) - moved)
    add_to(state, item(places, (k, JOINED)) + _ROW + at, moved)


@inlined
def _moved(sweep: _Sweep, at: int, weight: float, plain: bool) -> Lanes:
    drawn = load(sweep.draws, at)
    return drawn if plain else multiply_add(drawn, sweep.scale * weight, sweep.base * weight)


@inlined
def _wide_move(sweep: _Sweep, form: int, k: int, row: int, weight: float, plain: bool) -> None:
    """Each call has a constant form and plainness, so that it compiles to what those need."""
    places, state = sweep.places, sweep.state
    left, joined = item(places, (k, LEFT)), item(places, (k, JOINED))
    gain = item(places, (k, GAIN))
    for at in range(0, _ROW, LANES):
        moved, size = _moved(sweep, row + at, weight, plain), _at_risk(state, left + at)
        store(state, left + _ROW + at, size - moved)
        if form == _TRANSITION:
            add_to(state, joined + _ROW + at, moved)
        if form != _CENSORING:
            share, mass = moved / size, load(state, left + at)
            store(state, gain + at, multiply_add(mass, share, load(state, gain + at)))
            store(state, left + at, multiply_add(-mass, share, mass))


@inlined
def _single_moves(
    flows: Flows, sweep: _Sweep, chunks: int, move: int, member: int, run: int, plain: bool
) -> None:
    """Untied times make long runs of steps with one member each."""
    ahead = min(_LOOK_AHEAD, flows.unit.size - member - run)
    for i in range(run):
        prefetch(sweep.draws, item(flows.unit, member + i + ahead) * chunks * LANES)
        row, k = item(flows.unit, member + i) * chunks * LANES, item(flows.kind, move + i)
        weight, form = item(flows.weight, member + i), item(sweep.places, (k, _FORM))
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
def _weigh_members(flows: Flows, sweep: _Sweep, chunks: int, begin: int, end: int, at: int) -> None:
    """Write the weight that moves to sweep.waiting[at:]."""
    unit, weight, draws, waiting = flows.unit, flows.weight, sweep.draws, sweep.waiting
    ahead, width, undrawn = min(_LOOK_AHEAD, unit.size - end), chunks * LANES, 0.0
    for v in range(0, width, LANES):
        store(waiting, at + v, 0.0)
    for first in range(begin, end, _PIECE):
        last, equal = min(first + _PIECE, end), True
        for i in range(first, first if sweep.plain else last):
            prefetch(draws, item(unit, i + ahead) * width)
            undrawn += item(weight, i)
            equal &= item(weight, i) == item(weight, first)
        chosen, factor = (unit, first, last, ahead), sweep.scale * item(weight, first)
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
def _tied_moves(flows: Flows, sweep: _Sweep, chunks: int, begin: int, end: int) -> None:
    """All moves of a step see the values from before it."""
    places, state, waiting = sweep.places, sweep.state, sweep.waiting
    for move in range(begin, end):
        k, own = item(flows.kind, move), 2 * _ROW * (move - begin)
        members = item(flows.first_member, move), item(flows.first_member, move + 1)
        _weigh_members(flows, sweep, chunks, members[0], members[1], own + _ROW)
        if item(places, (k, _FORM)) != _CENSORING:
            source = item(places, (k, _SOURCE))
            for at in range(0, chunks * LANES, LANES):
                share = load(waiting, own + _ROW + at) / _at_risk(state, source + at)
                store(waiting, own + at, load(state, source + at) * share)
    for move in range(begin, end):
        k, own = item(flows.kind, move), 2 * _ROW * (move - begin)
        left, form = item(places, (k, LEFT)), item(places, (k, _FORM))
        for at in range(0, chunks * LANES, LANES):
            moved = load(waiting, own + _ROW + at)
            if form == _CENSORING:
                add_to(state, left + _ROW + at, -moved)
            else:
                _apply(sweep, k, at, moved, load(waiting, own + at), spread(1.0))


@inlined
def _steps(flows: Flows, sweep: _Sweep, chunks: int, step: int, end: int) -> None:
    first_move, first_member = flows.first_move, flows.first_member
    while step < end:
        move = item(first_move, step)
        member, run = item(first_member, move), end - step
        if item(first_member, item(first_move, step + 1)) > member + 1:
            _tied_moves(flows, sweep, chunks, move, item(first_move, step + 1))
            step += 1
            continue
        while item(first_member, item(first_move, step + run)) != member + run:
            run //= 2
        if sweep.plain:  # Each call compiles to a loop of its own.
            _single_moves(flows, sweep, chunks, move, member, run, TRUE)
        else:
            _single_moves(flows, sweep, chunks, move, member, run, FALSE)
        step += run


@kernel
def integrate_replicates(
    flows: Flows, report: Positions, draws: NDArray[Any], base: float, scale: float, out: Floats
) -> None:
    """As `flows.integrate`, with each unit's weights multiplied by base + scale * draws.

    draws : (units, width). out : (m, slots, width). The width is LANES, or WIDE times that.
    """
    slots, width = flows.initial.size, draws.shape[1]
    state, waiting = np.zeros(2 * _ROW * (slots + 2)), np.empty(2 * _ROW * flows.kinds.shape[0])
    for at in range(slots * _ROW):
        state[at + at // _ROW * _ROW] = flows.initial[at // _ROW]
    plain = base == 0.0 and scale == 1.0 and _all_ones(flows.weight)
    sweep = _Sweep(_places(flows), draws.reshape(draws.size), base, scale, plain, state, waiting)
    done = ZERO
    for j in range(report.size):
        if width == LANES:
            _steps(flows, sweep, ZERO + 1, done, report[j])
        else:
            _steps(flows, sweep, ZERO + WIDE, done, report[j])
        done = report[j]
        for slot in range(slots):
            for at in range(0, width, LANES):
                store(out, (j, slot, at), load(state, 2 * _ROW * slot + at))
