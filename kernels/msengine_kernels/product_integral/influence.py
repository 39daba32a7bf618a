"""Every unit's influence on a few functions of a product integral, by one backward sweep."""

import numpy as np

from msengine_kernels.compiling import Floats, Positions, kernel
from msengine_kernels.product_integral.estimate import (
    GAIN,
    JOINED,
    LEFT,
    LOSS,
    NOWHERE,
    CountingProcess,
    Increments,
)
from msengine_kernels.simd.lanes import LANES, add_to, load, spread, store


@kernel
def influences(
    process: CountingProcess,
    increments: Increments,
    report: Positions,
    gradient: Floats,
    out: Floats,
) -> None:
    """Add each unit's influence, Σ w_i ∂θ/∂w_i over its members i, on LANES functions θ.

    With θ = Σ_j g_j' x(after report[j] steps), the sweep goes back over the moves:

        r = v[gain] - v[loss]
        out[unit of i] += w_i (r x[left] / Y - e[left] + e[joined])
        v[left] += r dA,    e[left] -= r dA x[left] / Y

    v : `worth` (slots, LANES), ∂θ/∂x. It gains g_j on reaching report[j]. r : `payoff`.
    e : `exposure` (risk_sets, LANES), ∂θ/∂Y summed over the later steps.
    dA, x / Y : `increments.hazard` and `increments.share` (moves,).
    w : `process.weight` (members,).
    g : `gradient` (m, slots, LANES). report : (m,) ascending. out : (units, LANES).

    Source: docs/methods.md, "Uncertainty"; docs/internals.md, "One product integral".
    Twin: `jackknife` in tests/naive/curves.py.
    """
    first_move, kind, first_member, unit, weight, kinds, initial, risk_sets = process
    hazard, share, _ = increments
    # What a unit of mass in each slot is worth, and a unit of weight kept in each risk set.
    worth = np.zeros((initial.size, LANES))
    exposure = np.zeros((risk_sets, LANES))
    payoffs = np.empty((kinds.shape[0], LANES))
    for j in range(report.size - 1, -1, -1):
        for slot in range(initial.size):
            add_to(worth, slot, load(gradient, (j, slot)))
        for step in range(report[j] - 1, (report[j - 1] if j else 0) - 1, -1):
            begin = first_move[step]
            end = first_move[step + 1]
            for move in range(begin, end):
                k = kind[move]
                payoff = spread(0.0)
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
