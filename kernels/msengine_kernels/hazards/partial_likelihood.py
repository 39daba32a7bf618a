"""Sweeps over the risk sets of a Cox model, each linear in the rows.

The information is the rows' Gram matrix, weighted by their expected events, less that of the
risk-set means. So no sweep carries a matrix. Columns are padded to whole chunks of LANES.
"""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, kernel
from msengine_kernels.simd.lane_math import exp
from msengine_kernels.simd.lanes import LANES, add_to, item, load, spread, store, total

# Sums over the d steps of Efron's method, with f = 0, 1/d, ... and D = S0 - f E0, each times the
# mean event weight: of 1/D, f/D, 1/D², f/D² and f²/D². Breslow's method has f = 0 alone.
HAZARD, TIED_HAZARD, SQUARE, TIED_SQUARE, TWICE_TIED = range(5)


class RiskSets(NamedTuple):
    """Rows ascend in `exit`. Row i is at risk at event times entry[i] to exit[i] - 1."""

    entry: Codes
    exit: Codes
    events: Codes  # the rows that end in an event
    late: Codes  # the rows that enter after their stratum's first event time
    first_row: Positions  # (strata + 1,)
    first_time: Positions  # (strata + 1,)


@kernel
def linear_predictors(x: Floats, beta: Floats, eta: Floats, risk: Floats) -> None:
    """Linear predictors and relative risks.

        eta_i += x_i'β,    risk_i = exp(eta_i)

    x : (p, chunks, LANES). β : `beta` (p,). eta, risk : (chunks, LANES).

    Source: Andersen and Keiding (2002), section 5.1.4; docs/methods.md, "Hazard models".
    Twin: `partial_likelihood` in tests/naive/hazards.py.
    """
    for chunk in range(x.shape[1]):
        value = load(eta, chunk)
        for j in range(beta.size):
            value += load(x, (j, chunk)) * item(beta, j)
        store(eta, chunk, value)
        store(risk, chunk, exp(value))


@kernel
def risk_sums(sets: RiskSets, weight: Floats, x: Floats, out: Floats) -> None:
    """Sums over the risk sets, which are S0 and S1 when the weights include the relative risks.

        out[j, t] = Σ_i w_i x[j, i] 1(entry_i <= t < exit_i)

    w : `weight` (rows,). x : (p, rows). entry, exit : (rows,), in `sets`. out : (p, times).

    Source: docs/internals.md, "Hazard models".
    Twin: `risk_sums` in tests/naive/sweeps.py.
    """
    entry, exit, _, late, first_row, first_time = sets
    entering = np.empty(first_time[-1] if late.size else 0)
    for j in range(x.shape[0]):
        column = x[j]
        sums = out[j]
        for stratum in range(first_row.size - 1):
            running = 0.0
            for i in range(first_row[stratum + 1] - 1, first_row[stratum] - 1, -1):
                running += item(weight, i) * item(column, i)
                # Every time has a row that ends there.
                sums[np.uint32(item(exit, i) - 1)] = running
        if not late.size:
            continue
        entering[:] = 0.0
        for i in late:
            entering[np.uint32(item(entry, i) - 1)] += item(weight, i) * item(column, i)
        for stratum in range(first_row.size - 1):
            running = 0.0
            for t in range(first_time[stratum + 1] - 1, first_time[stratum] - 1, -1):
                running += item(entering, t)
                sums[np.uint64(t)] -= running


@kernel
def event_sums(sets: RiskSets, weight: Floats, x: Floats, out: Floats) -> None:
    """Sums over the rows with an event at each time, which are E0 and E1 under the relative risks.

        out[j, t] += Σ w_i x[j, i] over i in `sets.events` with exit_i - 1 = t

    w : `weight` (rows,). x : (p, rows). out : (p, times).

    Source: docs/internals.md, "Hazard models".
    Twin: `event_sums` in tests/naive/sweeps.py.
    """
    exit = sets.exit
    events = sets.events
    for j in range(x.shape[0]):
        column = x[j]
        sums = out[j]
        for i in events:
            sums[np.uint32(item(exit, i) - 1)] += item(weight, i) * item(column, i)


@kernel
def tie_terms(
    at_risk: Floats, failing: Floats, weight: Floats, steps: Floats, out: Floats
) -> float:
    """The denominators of the partial likelihood under Efron's or Breslow's rule for ties.

        D_k = S0 - f_k E0,    f_k = k / d,    k = 0, ..., d - 1
        out[:, t] += W / d Σ_k (1 / D_k, f_k / D_k, 1 / D_k², f_k / D_k², f_k² / D_k²)

    S0, E0 : `at_risk` and `failing` (times,). W : `weight` (times,), that of the events.
    d : `steps` (times,). If that is empty, d = 1, and only HAZARD and SQUARE are written.
    out : (5, times). Returns the sum over the times of W / d Σ_k log D_k.

    Source: docs/methods.md, "Hazard models"; docs/internals.md, "Hazard models".
    Twin: `partial_likelihood` in tests/naive/hazards.py.
    """
    logs = 0.0
    for t in range(weight.size):
        if weight[t] > 0.0:
            count = round(steps[t]) if steps.size else 1
            mean_weight = weight[t] / count
            for step in range(count):
                part = step / count
                size = at_risk[t] - part * failing[t] if step else at_risk[t]
                logs += mean_weight * math.log(size)
                out[HAZARD, t] += mean_weight / size
                out[SQUARE, t] += mean_weight / size**2
                if step:
                    out[TIED_HAZARD, t] += mean_weight * part / size
                    out[TIED_SQUARE, t] += mean_weight * part / size**2
                    out[TWICE_TIED, t] += mean_weight * (part / size) ** 2
    return logs


@kernel
def while_at_risk(sets: RiskSets, increments: Floats, spared: Floats, out: Floats) -> None:
    """The sum of increments, such as the baseline hazard's, while each row is at risk.

        out[i] = Σ_t a_t 1(entry_i <= t < exit_i) - δ_i b[exit_i - 1]

    a : `increments` (times,). b : `spared` (times,), or empty for 0.
    δ_i : 1 for the rows in `sets.events`. out : (rows,).

    Source: docs/internals.md, "Hazard models".
    Twin: `while_at_risk` in tests/naive/sweeps.py.
    """
    entry, exit, events, _, first_row, first_time = sets
    running = np.empty(first_time[-1] + 1)
    for stratum in range(first_row.size - 1):
        running[first_time[stratum]] = so_far = 0.0
        for t in range(first_time[stratum], first_time[stratum + 1]):
            so_far += item(increments, t)
            running[t + 1] = so_far
        for i in range(first_row[stratum], first_row[stratum + 1]):
            out[i] = item(running, item(exit, i)) - item(running, item(entry, i))
    if spared.size:
        for i in events:
            out[i] -= item(spared, item(exit, i) - 1)


@kernel
def gram(x: Floats, weight: Floats, out: Floats) -> None:
    """A weighted Gram matrix.

        out[j, k] = Σ_i w_i x[j, i] x[k, i]

    x : (p, chunks, LANES). w : `weight` (chunks, LANES). out : (p, p).

    Source: docs/internals.md, "Hazard models".
    Twin: `partial_likelihood` in tests/naive/hazards.py.
    """
    p = x.shape[0]
    block = 16
    sums = np.zeros((p, p, LANES))
    scaled = np.empty((block, LANES))
    for first in range(0, x.shape[1], block):
        count = min(block, x.shape[1] - first)
        for j in range(p):
            for b in range(count):
                store(scaled, b, load(x, (j, first + b)) * load(weight, first + b))
            for k in range(j + 1):
                summed = spread(0.0)
                for b in range(count):
                    summed += load(scaled, b) * load(x, (k, first + b))
                add_to(sums, (j, k), summed)
    for j in range(p):
        for k in range(j + 1):
            out[j, k] = out[k, j] = total(load(sums, (j, k)))
