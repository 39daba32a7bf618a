"""Bootstrap replicates of a product integral: one sweep, with the replicates in vector lanes.

A sweep takes one chunk of LANES replicates, or WIDE chunks, whose draws then fill a cache line.
The arithmetic of a replicate is the same either way.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import ZERO, Codes, Floats, Positions, helper, inlined, kernel
from msengine_kernels.flows import GAIN, JOINED, LEFT, LOSS, NOWHERE, Flows
from msengine_kernels.lanes import (
    LANES,
    Lanes,
    add_to,
    if_less,
    item,
    load,
    prefetch,
    rounded_product,
    spread,
    store,
    sum_of_rows,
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


@inlined
def _amount(mass: Lanes, size: Lanes, moved: Lanes) -> Lanes:
    """Not fused with what follows, so that every form gives the same digits."""
    return rounded_product(mass, moved / if_less(_NOBODY, size, size, _NOBODY))


@inlined
def _apply(sweep: _Sweep, k: int, at: int, moved: Lanes, amount: Lanes) -> None:
    add_to(sweep.state, item(sweep.places, (k, GAIN)) + at, amount)
    add_to(sweep.state, item(sweep.places, (k, LOSS)) + at, -amount)
    add_to(sweep.state, item(sweep.places, (k, LEFT)) + _ROW + at, -moved)
    add_to(sweep.state, item(sweep.places, (k, JOINED)) + _ROW + at, moved)


@inlined
def _single_moves(
    flows: Flows, sweep: _Sweep, chunks: int, move: int, member: int, run: int
) -> None:
    """Untied times make long runs of steps with one member each."""
    places, draws, base, scale, state, _ = sweep
    ahead = min(_LOOK_AHEAD, flows.unit.size - member - run)
    for i in range(run):
        prefetch(draws, item(flows.unit, member + i + ahead) * chunks * LANES)
        row, k = item(flows.unit, member + i) * chunks * LANES, item(flows.kind, move + i)
        own = item(flows.weight, member + i)
        slope, level = scale * own, base * own
        source, form = item(places, (k, _SOURCE)), item(places, (k, _FORM))
        # The form cannot be predicted. A branch on it pays only if several chunks share it.
        if chunks == 1 or form == _ANY:
            for v in range(chunks):
                moved, at = load(draws, row + v * LANES) * slope + level, source + v * LANES
                _apply(
                    sweep,
                    k,
                    v * LANES,
                    moved,
                    _amount(load(state, at), load(state, at + _ROW), moved),
                )
        elif form == _CENSORING:
            left = item(places, (k, LEFT)) + _ROW
            for v in range(chunks):
                add_to(state, left + v * LANES, -(load(draws, row + v * LANES) * slope + level))
        else:
            gain, joined = item(places, (k, GAIN)), item(places, (k, JOINED)) + _ROW
            for v in range(chunks):
                moved, at = load(draws, row + v * LANES) * slope + level, source + v * LANES
                mass, size = load(state, at), load(state, at + _ROW)
                amount = _amount(mass, size, moved)
                store(state, at + _ROW, size - moved)
                store(state, at, mass - amount)
                add_to(state, gain + v * LANES, amount)
                if form == _TRANSITION:
                    add_to(state, joined + v * LANES, moved)


@inlined
def _weigh_members(flows: Flows, sweep: _Sweep, chunks: int, begin: int, end: int, at: int) -> None:
    """Write the weight that moves to sweep.waiting[at:]."""
    unit, weight, draws = flows.unit, flows.weight, sweep.draws
    ahead = min(_LOOK_AHEAD, unit.size - end)
    for first in range(begin, end, _PIECE):
        last, plain, equal = min(first + _PIECE, end), 0.0, True
        for i in range(first, last):
            prefetch(draws, item(unit, i + ahead) * chunks * LANES)
            plain, equal = plain + item(weight, i), equal & (item(weight, i) == item(weight, first))
        for v in range(chunks):
            if equal:
                summed = sum_of_rows(draws, unit, first, last, chunks * LANES, v * LANES)
                summed = rounded_product(summed, item(weight, first))
            else:
                summed = spread(0.0)
                for i in range(first, last):
                    summed += load(draws, (item(unit, i) * chunks + v) * LANES) * item(weight, i)
            summed = rounded_product(summed, sweep.scale) + rounded_product(sweep.base, plain)
            earlier = spread(0.0) if first == begin else load(sweep.waiting, at + v * LANES)
            store(sweep.waiting, at + v * LANES, earlier + summed)


@inlined
def _tied_moves(flows: Flows, sweep: _Sweep, chunks: int, begin: int, end: int) -> None:
    """All moves of a step see the values from before it."""
    places, _, _, _, state, waiting = sweep
    for move in range(begin, end):
        k, own = item(flows.kind, move), 2 * _ROW * (move - begin)
        members = item(flows.first_member, move), item(flows.first_member, move + 1)
        _weigh_members(flows, sweep, chunks, members[0], members[1], own + _ROW)
        if item(places, (k, _FORM)) != _CENSORING:
            for v in range(chunks):
                at = item(places, (k, _SOURCE)) + v * LANES
                moved = load(waiting, own + _ROW + v * LANES)
                store(
                    waiting,
                    own + v * LANES,
                    _amount(load(state, at), load(state, at + _ROW), moved),
                )
    for move in range(begin, end):
        k, own = item(flows.kind, move), 2 * _ROW * (move - begin)
        for v in range(chunks):
            moved = load(waiting, own + _ROW + v * LANES)
            if item(places, (k, _FORM)) == _CENSORING:
                add_to(state, item(places, (k, LEFT)) + _ROW + v * LANES, -moved)
            else:
                _apply(sweep, k, v * LANES, moved, load(waiting, own + v * LANES))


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
        _single_moves(flows, sweep, chunks, move, member, run)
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
    sweep = _Sweep(_places(flows), draws.reshape(draws.size), base, scale, state, waiting)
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
