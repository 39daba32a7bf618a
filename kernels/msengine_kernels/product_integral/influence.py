"""Every unit's influence on a few functions of a product integral, by one backward sweep."""

import numpy as np

from msengine_kernels.compiling import Floats, Positions, kernel
from msengine_kernels.product_integral.estimate import (
    GAIN,
    JOINED,
    LEFT,
    LOSS,
    NOWHERE,
    Flows,
    Increments,
)
from msengine_kernels.simd.lanes import LANES, add_to, load, spread, store


@kernel
def influences(
    flows: Flows, increments: Increments, report: Positions, gradient: Floats, out: Floats
) -> None:
    """Add to out[u] the derivative of LANES functions as all weights of unit u grow in proportion.

    Function k is the sum over j of gradient[j, :, k] times x after report[j] steps.
    report : (m,) ascending. gradient : (m, slots, LANES). out : (units, LANES).
    """
    first_move, kind, first_member, unit, weight, kinds, initial, risk_sets = flows
    hazard, share, _ = increments
    # What a unit of mass in each slot is worth, and a unit of weight kept in each risk set.
    worth, exposure = np.zeros((initial.size, LANES)), np.zeros((risk_sets, LANES))
    payoffs = np.empty((kinds.shape[0], LANES))
    for j in range(report.size - 1, -1, -1):
        for slot in range(initial.size):
            add_to(worth, slot, load(gradient, (j, slot)))
        for step in range(report[j] - 1, (report[j - 1] if j else 0) - 1, -1):
            begin, end = first_move[step], first_move[step + 1]
            for move in range(begin, end):
                k, payoff = kind[move], spread(0.0)
                if kinds[k, GAIN] != NOWHERE:
                    payoff = load(worth, kinds[k, GAIN])
                if kinds[k, LOSS] != NOWHERE:
                    payoff -= load(worth, kinds[k, LOSS])
                store(payoffs, move - begin, payoff)
                effect = payoff * share[move]
                if kinds[k, LEFT] != kinds[k, JOINED]:
                    if kinds[k, LEFT] != NOWHERE:
                        effect -= load(exposure, kinds[k, LEFT])
                    if kinds[k, JOINED] != NOWHERE:
                        effect += load(exposure, kinds[k, JOINED])
                for member in range(first_member[move], first_member[move + 1]):
                    add_to(out, unit[member], effect * weight[member])
            for move in range(begin, end):
                if hazard[move] != 0.0:
                    left = kinds[kind[move], LEFT]
                    passed_on = load(payoffs, move - begin) * hazard[move]
                    add_to(worth, left, passed_on)
                    add_to(exposure, left, passed_on * -share[move])
