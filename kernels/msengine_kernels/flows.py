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
from msengine_kernels.lanes import LANES, Lanes, add_to, if_less, load, prefetch, spread, store

NOWHERE = -1
LEFT, JOINED, GAIN, LOSS = range(4)
_LOOK_AHEAD = 24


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
    return load(x, left) * moved / if_less(0.0, size, size, 1.0)


@inlined
def _apply(x: Floats, at_risk: Floats, kinds: Codes, k: int, moved: Lanes, amount: Lanes) -> None:
    left, joined, gain, loss = kinds[k, LEFT], kinds[k, JOINED], kinds[k, GAIN], kinds[k, LOSS]
    if gain != NOWHERE:
        add_to(x, gain, amount)
        if loss != NOWHERE:
            store(x, loss, load(x, loss) - amount)
    if left != joined:
        if left != NOWHERE:
            store(at_risk, left, load(at_risk, left) - moved)
        if joined != NOWHERE:
            add_to(at_risk, joined, moved)


@kernel
def integrate_replicates(
    flows: Flows, report: Positions, draws: NDArray[Any], base: float, scale: float, out: Floats
) -> None:
    """As `integrate`, for LANES replicates in one sweep.

    draws : (units, LANES); a unit's weights are multiplied by base + scale * draws.
    out : (m, slots, LANES).
    """
    first_move, kind, first_member, unit, weight, kinds, initial, risk_sets = flows
    x, at_risk = np.empty((initial.size, LANES)), np.zeros((risk_sets, LANES))
    for slot in range(initial.size):
        store(x, slot, initial[slot])
    waiting = np.empty((kinds.shape[0], 2, LANES))
    done, last = 0, unit.size - 1
    for j in range(report.size):
        for step in range(done, report[j]):
            begin, end = first_move[step], first_move[step + 1]
            for move in range(begin, end):
                k, moved, amount = kind[move], spread(0.0), spread(0.0)
                for member in range(first_member[move], first_member[move + 1]):
                    prefetch(draws, unit[min(member + _LOOK_AHEAD, last)])
                    moved += (load(draws, unit[member]) * scale + base) * weight[member]
                if kinds[k, GAIN] != NOWHERE:
                    amount = _amount(x, at_risk, kinds[k, LEFT], moved)
                if move == end - 1:
                    _apply(x, at_risk, kinds, k, moved, amount)
                else:  # The other moves of this step must still see the old values.
                    store(waiting, (move - begin, 0), moved)
                    store(waiting, (move - begin, 1), amount)
            for i in range(end - 1 - begin):
                moved, amount = load(waiting, (i, 0)), load(waiting, (i, 1))
                _apply(x, at_risk, kinds, kind[begin + i], moved, amount)
        done = report[j]
        for slot in range(initial.size):
            store(out, (j, slot), load(x, slot))
