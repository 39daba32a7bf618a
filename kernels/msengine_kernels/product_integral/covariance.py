"""Greenwood and Aalen variances of a product integral, by forward recursion."""

import numpy as np

from msengine_kernels.compiling import Floats, Positions, inlined, kernel
from msengine_kernels.product_integral.estimate import (
    GAIN,
    LEFT,
    LOSS,
    NOWHERE,
    CountingProcess,
    Increments,
)


@inlined
def write_variances(covariance: Floats, gradient: Floats, j: int, out: Floats) -> None:
    """out[j, c] = g' V g, with g = gradient[j, c], or gradient[0, c] if that is all there is."""
    at = min(j, gradient.shape[0] - 1)
    slots = gradient.shape[2]
    for curve in range(out.shape[1]):
        variance = 0.0
        for a in range(slots):
            if gradient[at, curve, a] != 0.0:
                for b in range(slots):
                    variance += gradient[at, curve, a] * covariance[a, b] * gradient[at, curve, b]
        out[j, curve] = max(variance, 0.0)


@kernel
def markov_variances(
    process: CountingProcess,
    increments: Increments,
    report: Positions,
    gradient: Floats,
    multinomial_steps: int,
    out: Floats,
) -> None:
    """The variances g' V g of linear functions of x, where at each step

        V <- (I + dA)' V (I + dA) + Σ_h x[h]² / Y[h] (Σ_m dA_m e_m e_m' - c b_h b_h'),
        b_h = Σ_m dA_m e_m.

    V : `covariance` (slots, slots), of x. The sums over m are over the moves from risk set h.
    e_m : (slots,) 1 at the move's gain, and -1 at its loss. b_h : `drift` (slots,).
    dA, Y : `increments.hazard` and `increments.at_risk` (moves,), from `integrate`.
    c : 1 in the first `multinomial_steps` steps, which take x before the step (Greenwood), and 0
        in the rest, which take x after it (Aalen).
    g : `gradient` (m or 1, curves, slots).
    out : (m, curves), after each of `report` (m,) steps.

    Source: docs/methods.md, "Uncertainty".
    Twin: `markov_variance` in tests/naive/curves.py.
    """
    first_move, kind, _, _, _, kinds, initial, risk_sets = process
    hazard, share, at_risk = increments
    slots = initial.size
    # One spare slot at the end absorbs NOWHERE.
    x = np.zeros(slots + 1)
    covariance = np.zeros((slots + 1, slots + 1))
    for slot in range(slots):
        x[slot] = initial[slot]
    amounts = np.empty(kinds.shape[0])
    drift = np.empty(slots + 1)
    done = 0
    for j in range(report.size):
        for step in range(done, report[j]):
            begin = first_move[step]
            end = first_move[step + 1]
            if end == begin + 1 and hazard[begin] == 0.0:
                continue
            for _ in range(2):  # Carry the rows forward, transpose, and again.
                for a in range(slots):
                    for move in range(begin, end):
                        amounts[move - begin] = (
                            covariance[a, kinds[kind[move], LEFT]] * hazard[move]
                        )
                    for move in range(begin, end):
                        covariance[a, kinds[kind[move], GAIN]] += amounts[move - begin]
                        covariance[a, kinds[kind[move], LOSS]] -= amounts[move - begin]
                for a in range(slots):
                    for b in range(a):
                        covariance[a, b], covariance[b, a] = covariance[b, a], covariance[a, b]
            for move in range(begin, end):
                amount = share[move] * at_risk[move] * hazard[move]
                x[kinds[kind[move], GAIN]] += amount
                x[kinds[kind[move], LOSS]] -= amount
            for left in range(risk_sets):
                size = 0.0
                for a in range(slots):
                    drift[a] = 0.0
                for move in range(begin, end):
                    if kinds[kind[move], LEFT] != left or hazard[move] == 0.0:
                        continue
                    gain = kinds[kind[move], GAIN]
                    loss = kinds[kind[move], LOSS]
                    size = at_risk[move]
                    mass = share[move] * size if step < multinomial_steps else x[left]
                    noise = mass * mass * hazard[move] / size
                    covariance[gain, gain] += noise
                    drift[gain] += mass * hazard[move]
                    if loss != NOWHERE:
                        covariance[loss, loss] += noise
                        covariance[gain, loss] -= noise
                        covariance[loss, gain] -= noise
                        drift[loss] -= mass * hazard[move]
                if size > 0.0 and step < multinomial_steps:
                    for a in range(slots):
                        for b in range(slots):
                            covariance[a, b] -= drift[a] * drift[b] / size
        done = report[j]
        write_variances(covariance, gradient, j, out)
