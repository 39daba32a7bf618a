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


class CountingProcess(NamedTuple):
    """Who moves at each step, and what each kind of move does to x."""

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
    """sums[at] += term, with what rounding loses added to errors[at]."""
    # The last subjects of millions would otherwise inherit the rounding of all before them.
    summed = sums[at] + term
    taken = summed - sums[at]
    errors[at] += (sums[at] - (summed - taken)) + (term - taken)
    sums[at] = summed


@inlined
def _untied_move(
    process: CountingProcess, move: int, x: Floats, sums: Floats, errors: Floats, out: Increments
) -> None:
    """A step of one member. Its kind cannot be predicted, so spare slots stand in for branches."""
    k = item(process.kind, move)
    moved = item(process.weight, item(process.first_member, move))
    left = item(process.kinds, (k, LEFT))
    joined = item(process.kinds, (k, JOINED))
    gain = item(process.kinds, (k, GAIN))
    loss = item(process.kinds, (k, LOSS))
    size = sums[left] + errors[left]
    # A factor of 0 or 1, where a branch would be mispredicted.
    moving = np.float64((gain != NOWHERE) & (size > 0.0))
    divisor = size * moving + (1.0 - moving)
    rate = moved * moving / divisor
    out.at_risk[move] = size * moving
    out.hazard[move] = rate
    amount = x[left] * rate
    out.share[move] = x[left] * moving / divisor
    x[gain] += amount
    x[loss] -= amount
    if left != joined:
        _add_exactly(sums, errors, left, -moved)
        _add_exactly(sums, errors, joined, moved)


@kernel
def integrate(
    process: CountingProcess, report: Positions, increments: Increments, out: Floats
) -> None:
    """The product integral x(t) = x(s) ∏ (I + dA(u)), in O(members).

    Each move of a step, from risk set h, does this with the values from before the step:

        dA = d / Y[h],    x[gain] += x[h] dA,    x[loss] -= x[h] dA

    d : the sum of `process.weight` (members,) over the members of the move.
    Y : (risk_sets,) the weight that has joined each risk set and not left it.
    x : (slots,) starts as `process.initial`. After report[j] steps it is written to out[j].
    report : (m,) ascending. out : (m, slots).
    increments : (moves,) each, zero at first. They get dA, x[h] / Y[h] and Y[h].

    Source: Andersen and Keiding (2002), section 5.1.3; docs/methods.md, "Nonparametric estimators".
    Twin: `aalen_johansen` in tests/naive/curves.py.
    """
    first_move, kind, first_member, _, weight, kinds, initial, risk_sets = process
    hazard, share, at_risk = increments
    x = np.zeros(initial.size + 1)  # As an index, NOWHERE is the spare slot at the end.
    for slot in range(initial.size):
        x[slot] = initial[slot]
    sums = np.zeros(risk_sets + 1)
    errors = np.zeros(risk_sets + 1)
    amounts = np.empty(kinds.shape[0])
    done = 0
    for j in range(report.size):
        for step in range(done, report[j]):
            moves = range(item(first_move, step), item(first_move, step + 1))
            if item(first_member, moves.stop) == item(first_member, moves.start) + 1:
                _untied_move(process, moves.start, x, sums, errors, increments)
                continue
            for move in moves:
                k = item(kind, move)
                left = item(kinds, (k, LEFT))
                rate = 0.0
                if item(kinds, (k, GAIN)) != NOWHERE and sums[left] + errors[left] > 0.0:
                    moved = 0.0
                    size = sums[left] + errors[left]
                    for member in range(item(first_member, move), item(first_member, move + 1)):
                        moved += item(weight, member)
                    rate = moved / size
                    share[move] = x[left] / size
                    hazard[move] = rate
                    at_risk[move] = size
                amounts[k] = x[left] * rate
            for move in moves:
                k = item(kind, move)
                left = item(kinds, (k, LEFT))
                joined = item(kinds, (k, JOINED))
                gain = item(kinds, (k, GAIN))
                loss = item(kinds, (k, LOSS))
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
    out: CountingProcess,
    times: Floats,
) -> tuple[int, int]:
    """Group members into steps by their time, and within a step into moves by their kind.

        move (t, k) = {i : time[i] = t and kind[i] = k}

    time, kind, unit, weight : (members,). order : (members,) sorts them by time.
    out : has room for a step and a move per member. times : (members,) gets each step's time.
    Returns the numbers of steps and of moves.

    Source: docs/internals.md, "One product integral".
    Twin: `grouped_moves` in tests/naive/sweeps.py.
    """
    first_move, move_kind, first_member, out_unit, out_weight, kinds, _, _ = out
    place = np.zeros(kinds.shape[0], np.int64)
    for i in range(order.size):  # A loop of its own, so that the cache misses overlap.
        at = item(order, i)
        times[i] = item(time, at)
        move_kind[i] = item(kind, at)
        out_unit[i] = item(unit, at)
        out_weight[i] = item(weight, at)
    steps = 0
    moves = 0
    begin = 0
    while begin < order.size:
        end = begin + 1
        mixed = False
        k = item(move_kind, begin)
        while end < order.size and item(times, end) == item(times, begin):
            mixed |= item(move_kind, end) != k
            end += 1
        times[steps] = item(times, begin)
        first_move[steps] = moves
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
                first_member[move] = member
                member += place[k]
                place[k] = first_member[move]
            for at in order[begin:end]:
                out_unit[place[kind[at]]] = unit[at]
                out_weight[place[kind[at]]] = weight[at]
                place[kind[at]] += 1
            for move in range(first_move[steps], moves):
                place[move_kind[move]] = 0
        else:
            move_kind[moves] = k
            first_member[moves] = begin
            moves += 1
        steps += 1
        begin = end
    first_move[steps] = moves
    first_member[moves] = order.size
    return steps, moves
