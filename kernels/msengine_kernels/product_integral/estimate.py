"""Product integrals over counting processes: the engine of every nonparametric estimator.

A vector of masses x moves through time in steps, one per distinct time. A step is a set of
simultaneous moves. In a move, members of total weight d leave one risk set h, of weight Y just
before the step, and join another; the amount x[h] d / Y is added to one slot of x and taken
from another. With slots as states this is the Aalen-Johansen estimator. A move that leaves and
joins the same risk set only tallies, which gives hazards, mean counts and areas.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.simd.lanes import item

NOWHERE = -1
LEFT, JOINED, GAIN, LOSS = range(4)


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


@inlined
def _single_move(
    flows: Flows, move: int, x: Floats, sums: Floats, errors: Floats, out: Increments
) -> None:
    """A step of one member. Its kind cannot be predicted, so spare slots stand in for branches."""
    k, moved = item(flows.kind, move), item(flows.weight, item(flows.first_member, move))
    left, joined = item(flows.kinds, (k, LEFT)), item(flows.kinds, (k, JOINED))
    gain, loss = item(flows.kinds, (k, GAIN)), item(flows.kinds, (k, LOSS))
    size = sums[left] + errors[left]
    moving = np.float64((gain != NOWHERE) & (size > 0.0))
    divisor = size * moving + (1.0 - moving)
    rate = moved * moving / divisor
    out.at_risk[move], out.hazard[move] = size * moving, rate
    out.share[move], amount = x[left] * moving / divisor, x[left] * rate
    x[gain] += amount
    x[loss] -= amount
    if left != joined:
        _add_exactly(sums, errors, left, -moved)
        _add_exactly(sums, errors, joined, moved)


@kernel
def integrate(flows: Flows, report: Positions, increments: Increments, out: Floats) -> None:
    """Write x after report[j] steps to out[j], and fill `increments`, in O(members).

    report : (m,) ascending. out : (m, slots).
    """
    first_move, kind, first_member, _, weight, kinds, initial, risk_sets = flows
    hazard, share, at_risk = increments
    x = np.zeros(initial.size + 1)  # As an index, NOWHERE is the spare slot at the end.
    for slot in range(initial.size):
        x[slot] = initial[slot]
    sums, errors = np.zeros(risk_sets + 1), np.zeros(risk_sets + 1)
    amounts = np.empty(kinds.shape[0])
    done = 0
    for j in range(report.size):
        for step in range(done, report[j]):
            moves = range(item(first_move, step), item(first_move, step + 1))
            if item(first_member, moves.stop) == item(first_member, moves.start) + 1:
                _single_move(flows, moves.start, x, sums, errors, increments)
                continue
            for move in moves:
                k = item(kind, move)
                left, rate = item(kinds, (k, LEFT)), 0.0
                if item(kinds, (k, GAIN)) != NOWHERE and sums[left] + errors[left] > 0.0:
                    moved, size = 0.0, sums[left] + errors[left]
                    for member in range(item(first_member, move), item(first_member, move + 1)):
                        moved += item(weight, member)
                    rate = moved / size
                    at_risk[move], hazard[move], share[move] = size, rate, x[left] / size
                amounts[k] = x[left] * rate
            for move in moves:
                k = item(kind, move)
                left, joined = item(kinds, (k, LEFT)), item(kinds, (k, JOINED))
                gain, loss = item(kinds, (k, GAIN)), item(kinds, (k, LOSS))
                if gain != NOWHERE:
                    x[gain] += item(amounts, k)
                if loss != NOWHERE:
                    x[loss] -= item(amounts, k)
                if left != joined:
                    for member in range(item(first_member, move), item(first_member, move + 1)):
                        if left != NOWHERE:
                            _add_exactly(sums, errors, left, -item(weight, member))
                        if joined != NOWHERE:
                            _add_exactly(sums, errors, joined, item(weight, member))
        done = report[j]
        for slot in range(initial.size):
            out[j, slot] = x[slot]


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
