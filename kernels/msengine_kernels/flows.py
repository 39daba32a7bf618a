"""Product integrals over counting processes: the engine of every nonparametric estimator.

A vector of masses x moves through time in steps, one per distinct time. A step is a set of
simultaneous moves. In a move, members of total weight d leave one risk set h, of weight Y just
before the step, and join another; the amount x[h] d / Y is added to one slot of x and taken
from another. With slots as states this is the Aalen-Johansen estimator. A move that leaves and
joins the same risk set only tallies, which gives hazards, mean counts and areas.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.lanes import (
    LANES,
    Lanes,
    add_to,
    if_less,
    item,
    load,
    prefetch,
    spread,
    store,
)

NOWHERE = -1
LEFT, JOINED, GAIN, LOSS = range(4)
_SOURCE = 4
_LOOK_AHEAD = 24
_NOBODY = 1e-200  # In place of an empty risk set, from which nothing moves.


class Flows(NamedTuple):
    first_move: Positions  # (steps + 1,)
    kind: Codes  # (moves,) rows of `kinds`
    first_member: Positions  # (moves + 1,)
    unit: Codes  # (members,) the subject or cluster that is resampled
    weight: Floats  # (members,)
    kinds: Codes  # (kinds, 4): LEFT, JOINED, GAIN, LOSS, each a slot or NOWHERE
    initial: Floats  # (slots,) x before the first step
    risk_sets: int  # The first slots have a risk set each.


class Increments(NamedTuple):
    """What the variances need of each move; zero where no mass moves."""

    hazard: Floats  # d / Y
    share: Floats  # x[h] / Y
    at_risk: Floats  # Y


@inlined
def _add_exactly(sums: Floats, errors: Floats, at: int, term: float) -> None:
    # The last subjects of millions would otherwise inherit the rounding of all before them.
    summed = sums[at] + term
    taken = summed - sums[at]
    errors[at] += (sums[at] - (summed - taken)) + (term - taken)
    sums[at] = summed


@kernel
def integrate(flows: Flows, report: Positions, increments: Increments, out: Floats) -> None:
    """Write x after report[j] steps to out[j], and fill `increments`, in O(members).

    report : (m,) ascending. out : (m, slots).
    """
    first_move, kind, first_member, _, weight, kinds, initial, risk_sets = flows
    hazard, share, at_risk = increments
    x = initial.copy()
    sums, errors = np.zeros(risk_sets), np.zeros(risk_sets)
    amounts = np.empty(kinds.shape[0])
    done = 0
    for j in range(report.size):
        for step in range(done, report[j]):
            moves = range(first_move[step], first_move[step + 1])
            for move in moves:
                left = kinds[kind[move], LEFT]
                if kinds[kind[move], GAIN] != NOWHERE and sums[left] + errors[left] > 0.0:
                    moved = 0.0
                    for member in range(first_member[move], first_member[move + 1]):
                        moved += weight[member]
                    at_risk[move] = sums[left] + errors[left]
                    hazard[move], share[move] = moved / at_risk[move], x[left] / at_risk[move]
                amounts[kind[move]] = x[left] * hazard[move]
            for move in moves:
                k = kind[move]
                left, joined = kinds[k, LEFT], kinds[k, JOINED]
                if kinds[k, GAIN] != NOWHERE:
                    x[kinds[k, GAIN]] += amounts[k]
                if kinds[k, LOSS] != NOWHERE:
                    x[kinds[k, LOSS]] -= amounts[k]
                if left != joined:
                    for member in range(first_member[move], first_member[move + 1]):
                        if left != NOWHERE:
                            _add_exactly(sums, errors, left, -weight[member])
                        if joined != NOWHERE:
                            _add_exactly(sums, errors, joined, weight[member])
        done = report[j]
        for slot in range(x.size):
            out[j, slot] = x[slot]


@inlined
def _amount(x: Floats, at_risk: Floats, left: int, moved: Lanes) -> Lanes:
    size = load(at_risk, left)
    return load(x, left) * (moved / if_less(_NOBODY, size, size, _NOBODY))


@inlined
def _apply(x: Floats, at_risk: Floats, places: Codes, k: int, moved: Lanes, amount: Lanes) -> None:
    add_to(x, item(places, (k, GAIN)), amount)
    add_to(x, item(places, (k, LOSS)), -amount)
    add_to(at_risk, item(places, (k, LEFT)), -moved)
    add_to(at_risk, item(places, (k, JOINED)), moved)


@kernel
def integrate_replicates(
    flows: Flows, report: Positions, draws: NDArray[Any], base: float, scale: float, out: Floats
) -> None:
    """As `integrate`, for LANES replicates in one sweep.

    draws : (units, LANES); a unit's weights are multiplied by base + scale * draws.
    out : (m, slots, LANES).
    """
    first_move, kind, first_member, unit, weight, kinds, initial, risk_sets = flows
    slots = initial.size
    # The kind of the next move cannot be predicted, so every move does all four updates, and
    # those it does not need go to spare rows. A fifth column holds the source of the amount.
    x, at_risk = np.zeros((slots + 4, LANES)), np.zeros((risk_sets + 4, LANES))
    places = np.empty((kinds.shape[0], 5), np.int32)
    for k in range(kinds.shape[0]):
        for end in (LEFT, JOINED):
            stays = kinds[k, end] == NOWHERE or kinds[k, LEFT] == kinds[k, JOINED]
            places[k, end] = risk_sets + end if stays else kinds[k, end]
        for end in (GAIN, LOSS):
            places[k, end] = slots + end if kinds[k, end] == NOWHERE else kinds[k, end]
        places[k, _SOURCE] = max(kinds[k, LEFT], 0)
    for slot in range(slots):
        store(x, slot, initial[slot])
    waiting = np.empty((kinds.shape[0], 2, LANES))
    done, move, member, last = 0, 0, 0, unit.size - 1
    for j in range(report.size):
        step = done
        while step < report[j]:
            # Untied times make long runs of steps with one member each.
            run = report[j] - step
            while first_member[first_move[step + run]] != member + run:
                run = 0 if first_member[first_move[step + 1]] > member + 1 else run // 2
            ahead = min(_LOOK_AHEAD, last + 1 - member - run)
            for i in range(run):
                prefetch(draws, item(unit, member + i + ahead))
                own, k = item(weight, member + i), item(kind, move + i)
                moved = load(draws, item(unit, member + i)) * (scale * own) + base * own
                amount = _amount(x, at_risk, item(places, (k, _SOURCE)), moved)
                _apply(x, at_risk, places, k, moved, amount)
            step, move, member = step + run, move + run, member + run
            if run:
                continue
            moves = first_move[step + 1] - move
            for i in range(moves):  # All moves of a step see the values from before it.
                moved, plain, end = spread(0.0), 0.0, first_member[move + i + 1]
                ahead = min(_LOOK_AHEAD, last + 1 - end)
                for at in range(member, end):
                    prefetch(draws, item(unit, at + ahead))
                    moved += load(draws, item(unit, at)) * item(weight, at)
                    plain += item(weight, at)
                moved, member = moved * scale + base * plain, end
                store(waiting, (i, 0), moved)
                store(waiting, (i, 1), _amount(x, at_risk, places[kind[move + i], _SOURCE], moved))
            for i in range(moves):
                moved, amount = load(waiting, (i, 0)), load(waiting, (i, 1))
                _apply(x, at_risk, places, kind[move + i], moved, amount)
            step, move = step + 1, move + moves
        done = report[j]
        for slot in range(slots):
            store(out, (j, slot), load(x, slot))


@kernel
def group_moves(
    order: Positions,
    time: Floats,
    kind: Codes,
    unit: Codes,
    weight: Floats,
    out: Flows,
    times: Floats,
) -> tuple[int, int]:
    """Fill `out` with the members in the given order of time, those of a step grouped by kind.

    `out` has room for a step and a move per member. Writes the time of each step to `times`, and
    returns the numbers of steps and moves.
    """
    first_move, move_kind, first_member, out_unit, out_weight, kinds, _, _ = out
    place = np.zeros(kinds.shape[0], np.int64)
    for i in range(order.size):  # A loop of its own, so that the cache misses overlap.
        at = item(order, i)
        times[i], move_kind[i] = item(time, at), item(kind, at)
        out_unit[i], out_weight[i] = item(unit, at), item(weight, at)
    steps, moves, begin = 0, 0, 0
    while begin < order.size:
        end, mixed, k = begin + 1, False, item(move_kind, begin)
        while end < order.size and item(times, end) == item(times, begin):
            mixed |= item(move_kind, end) != k
            end += 1
        times[steps], first_move[steps] = item(times, begin), moves
        if mixed:  # A counting sort, with the kinds in their order of appearance.
            for i in range(begin, end):
                k = move_kind[i]
                if place[k] == 0:
                    move_kind[moves] = k
                    moves += 1
                place[k] += 1
            member = begin
            for move in range(first_move[steps], moves):
                k = move_kind[move]
                first_member[move], member, place[k] = member, member + place[k], member
            for at in order[begin:end]:
                out_unit[place[kind[at]]], out_weight[place[kind[at]]] = unit[at], weight[at]
                place[kind[at]] += 1
            for move in range(first_move[steps], moves):
                place[move_kind[move]] = 0
        else:
            move_kind[moves], first_member[moves] = k, begin
            moves += 1
        steps, begin = steps + 1, end
    first_move[steps], first_member[moves] = moves, order.size
    return steps, moves
