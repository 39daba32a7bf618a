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
    """Add beta @ x to eta, and write exp(eta) to risk. x : (p, chunks, LANES)."""
    for chunk in range(x.shape[1]):
        value = load(eta, chunk)
        for j in range(beta.size):
            value += load(x, (j, chunk)) * item(beta, j)
        store(eta, chunk, value)
        store(risk, chunk, exp(value))


@kernel
def risk_sums(sets: RiskSets, weight: Floats, x: Floats, out: Floats) -> None:
    """out[j, t] is the sum of weight * x[j] over the rows at risk at time t."""
    entry, exit, _, late, first_row, first_time = sets
    entering = np.empty(first_time[-1] * (late.size > 0))
    for j in range(x.shape[0]):
        column, sums = x[j], out[j]
        for stratum in range(first_row.size - 1):
            running = 0.0
            for i in range(first_row[stratum + 1] - 1, first_row[stratum] - 1, -1):
                running += item(weight, i) * item(column, i)
                sums[np.uint32(item(exit, i) - 1)] = (
                    running  # Every time has a row that ends there.
                )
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
    """Add weight * x[j] of the rows with an event at time t to out[j, t]."""
    exit, events = sets.exit, sets.events
    for j in range(x.shape[0]):
        column, sums = x[j], out[j]
        for i in events:
            sums[np.uint32(item(exit, i) - 1)] += item(weight, i) * item(column, i)


@kernel
def tie_terms(
    at_risk: Floats, failing: Floats, weight: Floats, steps: Floats, out: Floats
) -> float:
    """Fill out (5, times) from S0, E0, the event weight and d; return the sum of weight * log D.

    With `steps` empty, there is one step at each time and only two rows of `out` are written.
    """
    logs = 0.0
    for t in range(weight.size):
        if weight[t] > 0.0:
            count = round(steps[t]) if steps.size else 1
            each = weight[t] / count
            for step in range(count):
                part = step / count
                size = at_risk[t] - part * failing[t] if step else at_risk[t]
                logs += each * math.log(size)
                out[HAZARD, t] += each / size
                out[SQUARE, t] += each / size**2
                if step:
                    out[TIED_HAZARD, t] += each * part / size
                    out[TIED_SQUARE, t] += each * part / size**2
                    out[TWICE_TIED, t] += each * (part / size) ** 2
    return logs


@kernel
def while_at_risk(sets: RiskSets, increments: Floats, spared: Floats, out: Floats) -> None:
    """out[i] adds up the increments while row i is at risk, less spared[t] if it fails at t."""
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
    """Write the sum of weight * x[j] * x[k] to out[j, k], for k <= j. x : (p, chunks, LANES)."""
    p, block = x.shape[0], 16
    sums, scaled = np.zeros((p, p, LANES)), np.empty((block, LANES))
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
