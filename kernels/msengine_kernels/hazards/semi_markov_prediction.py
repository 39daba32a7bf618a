"""State probabilities on a lattice of times, when hazards depend on the time of entry to a state.

The work for a state follows from the factors that its exits vary with. By time alone, its stays
move as one. By duration alone, they are all shifts of one stay, and their sums are convolutions.
Otherwise each is followed by itself.
"""

import numpy as np

from msengine_kernels.compiling import ZERO, Floats, Positions, helper, inlined, kernel
from msengine_kernels.hazards.lattice_steps import (
    DURATION,
    ENTRY,
    TIME,
    Arrivals,
    Lattice,
    advance,
    follow,
    follow_back,
    leaving,
    retreat,
)
from msengine_kernels.simd.lane_math import absolute
from msengine_kernels.simd.lanes import add_to, item, load, store, total

_POOLED, _SHIFTED, _SINGLY = range(3)
_BLOCK = 64  # points, whose lanes stay in the first cache while they reach all earlier points


@helper
def _methods(lattice: Lattice) -> Positions:
    """How the stays in each state are summed."""
    methods = np.empty(lattice.first_exit.size - 1, np.int64)
    for state in range(methods.size):
        by_time = False
        by_duration = False
        by_entry = False
        for k in range(lattice.first_exit[state], lattice.first_exit[state + 1]):
            by_time |= lattice.varies[k, TIME]
            by_duration |= lattice.varies[k, DURATION]
            by_entry |= lattice.varies[k, ENTRY]
        if by_entry or (by_time and by_duration):
            methods[state] = _SINGLY
        else:
            methods[state] = _SHIFTED if by_duration else _POOLED
    return methods


@helper
def _first_stays(lattice: Lattice, methods: Positions) -> tuple[Floats, Arrivals]:
    """Of a unit of mass in each shifted state, what stays and what takes each exit, by duration."""
    transitions, _, points = lattice.factors.shape
    survival = np.zeros((methods.size, points))
    exits = np.empty(transitions, np.int32)
    for k in range(transitions):
        exits[k] = k
    density = Arrivals(np.zeros((transitions, points)), exits)
    for state in range(methods.size):
        if methods[state] == _SHIFTED:
            follow(lattice, state, ZERO, ZERO, 1.0, density, survival[state])
    return survival, density


@inlined
def _add_multiple(out: Floats, values: Floats, factor: float) -> None:
    for i in range(out.size):
        out[i] += factor * values[i]


@kernel
def occupy(lattice: Lattice, inflow: Floats, occupied: Floats) -> None:
    """The mass that enters each state at each point, and the mass that is in it.

    A stay in state h that began at point u has the mass m(u, u) = inflow[h, u], and at each later t

        inflow[target of k, t] += m(t - 1, u) q a_k(t, u)
        m(t, u) = m(t - 1, u) (1 - q A),    occupied[h, t] += m(t, u).

    a_k : the increment of exit k, from `lattice.factors`. A : `summed`, that of all exits from h.
    q : `chance`, (1 - exp(-A)) / A if `lattice.exponential` and else 1. m : `mass`.
    inflow, occupied : (states, points), zero at first. Nothing moves up to `lattice.start`.

    Source: docs/internals.md, "Predictions from step hazards".
    Twin: `semi_markov_path` in tests/naive/hazards.py.
    """
    states, points = inflow.shape
    origin = lattice.origin
    methods = _methods(lattice)
    survival, density = _first_stays(lattice, methods)
    arrivals = Arrivals(inflow, lattice.target)
    pooled = np.zeros(states)
    inflow[origin, 0] = 1.0
    follow(lattice, origin, ZERO, lattice.start, 1.0, arrivals, occupied[origin])
    for u in range(lattice.start + 1, points):
        for state in range(states):
            mass = inflow[state, u]
            if methods[state] == _POOLED:
                mass += pooled[state]
                occupied[state, u] += mass
                if u + 1 < points:
                    pooled[state] = advance(lattice, state, u + 1, u, mass, arrivals)
            elif mass == 0.0:
                continue
            elif methods[state] == _SHIFTED:
                _add_multiple(occupied[state, u:], survival[state], mass)
                for k in range(lattice.first_exit[state], lattice.first_exit[state + 1]):
                    _add_multiple(inflow[lattice.target[k], u + 1 :], density.values[k, 1:], mass)
            else:
                follow(lattice, state, u, u, mass, arrivals, occupied[state])


@inlined
def _not_zero(values: Floats, first: int, last: int) -> tuple[int, int]:
    """The rows [first, last) without the zeros at either end."""
    while first < last and total(absolute(load(values, first))) == 0.0:
        first += 1
    while first < last and total(absolute(load(values, last - 1))) == 0.0:
        last -= 1
    return first, last


@helper
def _correlate(
    weights: Floats, values: Floats, first: int, last: int, low: int, out: Floats
) -> None:
    """out[i] += Σ weights[t - i] values[t] over t in [first, last), for i in [low, first)."""
    high = first
    first, last = _not_zero(values, first, last)
    if first == last:
        return
    rest = high - (high - low) % 2
    for i in range(low, rest, 2):  # Two sums fill the registers.
        one = load(out, i)
        two = load(out, i + 1)
        for t in range(first, last):
            value = load(values, t)
            one += value * item(weights, t - i)
            two += value * item(weights, t - i - 1)
        store(out, i, one)
        store(out, i + 1, two)
    for i in range(rest, high):
        for t in range(first, last):
            add_to(out, i, load(values, t) * item(weights, t - i))


@helper
def _pooled_masses(lattice: Lattice, methods: Positions, inflow: Floats) -> Floats:
    """(states, points): what each pooled state holds, without the first stay of all."""
    masses = np.zeros(inflow.shape)
    for state in range(methods.size):
        if methods[state] == _POOLED:
            for t in range(lattice.start + 1, inflow.shape[1]):
                summed, chance = leaving(lattice, state, t, t)
                masses[state, t] = masses[state, t - 1] * (1.0 - chance * summed) + inflow[state, t]
    return masses


@kernel
def sensitivities(
    lattice: Lattice, inflow: Floats, reward: Floats, work: Floats, out: Floats
) -> None:
    """Add the derivatives of LANES sums θ = Σ reward * occupied in the logs of the factors.

    For each stay of `occupy`, whose symbols these are, going back from the last point:

        g = Σ_k a_k (E[target of k, t] - W(t))
        ∂θ / ∂log a_k(t, u) = m(t - 1, u) a_k (q (E[target of k, t] - W(t)) + g dq/dA)
        W(t - 1) = reward[h, t - 1] + W(t) + q g,    E[h, u] = W(u)

    Where the stays are shifts of one, of which S(d) stays and f_k(d) takes exit k at duration d:

        E[h, u] = Σ_d S(d) reward[h, u + d] + Σ_k f_k(d) E[target of k, u + d]
        ∂θ / ∂S(d) = Σ_u inflow[h, u] reward[h, u + d]
        ∂θ / ∂f_k(d) = Σ_u inflow[h, u] E[target of k, u + d]

    and that one stay is followed back with these derivatives in place of the reward and E.

    W : `value`, what a unit of the stay's mass is worth. g : `gain`. dq/dA : `bend`.
    E : `on_entry` (states, points, LANES). reward : the same shape. inflow : from `occupy`.
    S, f : `survival` and `density`. work : (2 states + transitions, points, LANES), zero at first.
    out : (transitions, 3, points, LANES). A derivative goes to each factor of a_k that varies.

    Source: docs/internals.md, "Predictions from step hazards".
    Twin: `semi_markov_path` in tests/naive/hazards.py.
    """
    states, points = inflow.shape
    start = lattice.start
    methods = _methods(lattice)
    survival, density = _first_stays(lattice, methods)
    pooled = _pooled_masses(lattice, methods, inflow)
    on_entry = work[:states]
    in_survival = work[states : 2 * states]
    in_density = work[2 * states :]
    worth = Arrivals(on_entry, lattice.target)
    entered = np.zeros(states, np.bool_)
    for state in range(states):
        for u in range(start + 1, points):
            entered[state] |= inflow[state, u] != 0.0

    def reach_back(state: int, first: int, last: int, low: int) -> None:
        """From the points [first, last) of a shifted state, to the entries and durations before."""
        _correlate(survival[state], reward[state], first, last, low, on_entry[state])
        _correlate(inflow[state], reward[state], first, last, low, in_survival[state])
        for k in range(lattice.first_exit[state], lattice.first_exit[state + 1]):
            ahead = on_entry[lattice.target[k]]
            _correlate(density.values[k], ahead, first, last, low, on_entry[state])
            _correlate(inflow[state], ahead, first, last, low, in_density[k])

    for low in range((points - 1) // _BLOCK * _BLOCK, -1, -_BLOCK):
        high = min(low + _BLOCK, points)
        for u in range(high - 1, max(low - 1, start), -1):
            for state in range(states):
                if not entered[state]:
                    continue
                mass = inflow[state, u]
                if methods[state] == _SHIFTED:
                    add_to(on_entry, (state, u), load(reward, (state, u)))
                elif methods[state] == _POOLED:
                    value = load(reward, (state, u))
                    if u + 1 < points:
                        t = u + 1
                        summed, chance = leaving(lattice, state, t, u)
                        mass = pooled[state, u]
                        after = load(on_entry, (state, t))
                        value += retreat(
                            lattice, state, t, u, mass, summed, chance, after, worth, out
                        )
                    store(on_entry, (state, u), value)
                elif mass != 0.0:
                    value = follow_back(lattice, state, u, u, mass, worth, reward[state], out)
                    store(on_entry, (state, u), value)
            for state in range(states):
                if entered[state] and methods[state] == _SHIFTED:
                    reach_back(state, u, u + 1, low)
        for state in range(states):
            if entered[state] and methods[state] == _SHIFTED:
                reach_back(state, low, high, ZERO)
    by_duration = Arrivals(in_density, density.row)
    for state in range(states):
        if entered[state] and methods[state] == _SHIFTED:
            follow_back(lattice, state, ZERO, ZERO, 1.0, by_duration, in_survival[state], out)
    follow_back(lattice, lattice.origin, ZERO, start, 1.0, worth, reward[lattice.origin], out)
