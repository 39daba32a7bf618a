"""State probabilities on a lattice of times, when hazards depend on the time of entry to a state.

Transition k, for a stay that began at point u, has the increment
factors[k, TIME, t] * factors[k, DURATION, t - u] * factors[k, ENTRY, u] at point t.
"""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, inlined, kernel
from msengine_kernels.simd.lanes import LANES, add_to, load, spread, store

TIME, DURATION, ENTRY = range(3)
_SMALL = 0.01  # Below this, seven terms of a series give (1 - exp(-x)) / x to the last digit.


class Lattice(NamedTuple):
    """The hazards of one profile on equally spaced points, and where it starts."""

    factors: Floats  # (transitions, 3, points)
    first_exit: Codes  # (states + 1,) the transitions are sorted by the state they leave
    target: Codes
    origin: int  # This state is entered at point 0,
    start: int  # and still held at this point.
    exponential: bool


@inlined
def _increment(factors: Floats, k: int, t: int, u: int) -> float:
    return factors[k, TIME, t] * factors[k, DURATION, t - u] * factors[k, ENTRY, u]


@inlined
def _leaving(lattice: Lattice, state: int, t: int, u: int) -> tuple[float, float]:
    """The total increment, and the chance of leaving per unit of it."""
    summed = 0.0
    for k in range(lattice.first_exit[state], lattice.first_exit[state + 1]):
        summed += _increment(lattice.factors, k, t, u)
    if not (lattice.exponential and summed > 0.0):
        return summed, 1.0
    if summed > _SMALL:
        return summed, -math.expm1(-summed) / summed
    tail = 1 / 24 - summed * (1 / 120 - summed * (1 / 720 - summed * (1 / 5040)))
    return summed, 1.0 - summed * (1 / 2 - summed * (1 / 6 - summed * tail))


@kernel
def occupy(lattice: Lattice, inflow: Floats, occupied: Floats) -> None:
    """The mass that enters each state at each point, and the mass that is in it.

    A stay in state h that began at point u has the mass m(u, u) = inflow[h, u], and at each later t

        inflow[target of k, t] += m(t - 1, u) q a_k(t, u)
        m(t, u) = m(t - 1, u) (1 - q A),    occupied[h, t] += m(t, u).

    a_k : the increment of exit k, from `lattice.factors`. A : `summed`, that of all exits from h.
    q : `chance`, (1 - exp(-A)) / A if `lattice.exponential` and else 1. m : `mass`.
    inflow, occupied : (states, points), zero at first. Nothing moves up to `lattice.start`.

    Source: docs/internals.md, "Hazard models".
    Twin: `semi_markov_path` in tests/naive/hazards.py.
    """
    factors, first_exit, target, origin, start, _ = lattice
    inflow[origin, 0] = 1.0
    for u in range(inflow.shape[1]):
        for state in range(inflow.shape[0]):
            mass = inflow[state, u]
            if mass == 0.0:
                continue
            occupied[state, max(u, start)] += mass
            for t in range(max(u, start) + 1, inflow.shape[1]):
                summed, chance = _leaving(lattice, state, t, u)
                if summed > 0.0:
                    for k in range(first_exit[state], first_exit[state + 1]):
                        inflow[target[k], t] += mass * chance * _increment(factors, k, t, u)
                    mass *= 1.0 - chance * summed
                occupied[state, t] += mass


@kernel
def sensitivities(lattice: Lattice, inflow: Floats, reward: Floats, out: Floats) -> None:
    """Add the derivatives of LANES sums θ = Σ reward * occupied in the logs of the factors.

    For each stay of `occupy`, whose symbols these are, going back from the last point:

        g = Σ_k a_k (E[target of k, t] - W(t))
        ∂θ / ∂log a_k(t, u) = m(t - 1, u) a_k (q (E[target of k, t] - W(t)) + g dq/dA)
        W(t - 1) = reward[h, t - 1] + W(t) + q g,    E[h, u] = W(u)

    W : `value`, what a unit of the stay's mass is worth. g : `gain`. dq/dA : `bend`.
    E : `on_entry` (states, points, LANES). reward : the same shape. inflow : from `occupy`.
    out : (transitions, 3, points, LANES). Each derivative goes to all three factors of a_k.

    Source: docs/internals.md, "Hazard models".
    Twin: `semi_markov_path` in tests/naive/hazards.py.
    """
    factors, first_exit, target, _, start, exponential = lattice
    states, points = inflow.shape
    on_entry = np.zeros((states, points, LANES))
    before = np.empty((3, points))
    for u in range(points - 1, -1, -1):
        for state in range(states):
            mass = inflow[state, u]
            first = max(u, start)
            if mass == 0.0:
                continue
            for t in range(first + 1, points):
                summed, chance = _leaving(lattice, state, t, u)
                before[0, t] = mass
                before[1, t] = summed
                before[2, t] = chance
                mass *= 1.0 - chance * summed
            value = load(reward, (state, points - 1))  # of being in the state after point t
            for t in range(points - 1, first, -1):
                mass = before[0, t]
                summed = before[1, t]
                chance = before[2, t]
                if summed > 0.0:
                    gain = spread(0.0)
                    for k in range(first_exit[state], first_exit[state + 1]):
                        advantage = load(on_entry, (target[k], t)) - value
                        gain += advantage * _increment(factors, k, t, u)
                    bend = (1.0 - chance * summed - chance) / summed if exponential else 0.0
                    for k in range(first_exit[state], first_exit[state + 1]):
                        slope = (load(on_entry, (target[k], t)) - value) * chance + gain * bend
                        slope *= mass * _increment(factors, k, t, u)
                        add_to(out, (k, TIME, t), slope)
                        add_to(out, (k, DURATION, t - u), slope)
                        add_to(out, (k, ENTRY, u), slope)
                    value += gain * chance
                value += load(reward, (state, t - 1))
            store(on_entry, (state, u), value)
