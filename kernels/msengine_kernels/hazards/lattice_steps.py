"""One stay on a lattice of times, followed forwards and backwards.

Transition k, for a stay that began at point u, has the increment
factors[k, TIME, t] * factors[k, DURATION, t - u] * factors[k, ENTRY, u] at point t.
"""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Bools, Codes, Floats, helper, inlined
from msengine_kernels.simd.lanes import Lanes, add_to, item, load, spread

TIME, DURATION, ENTRY = range(3)
_SMALL = 0.01  # Below this, seven terms of a series give (1 - exp(-x)) / x to the last digit.


class Lattice(NamedTuple):
    """The hazards of one profile on equally spaced points, and where it starts."""

    factors: Floats  # (transitions, 3, points)
    varies: Bools  # (transitions, 3) Any other factor is 1 throughout.
    first_exit: Codes  # (states + 1,) the transitions are sorted by the state they leave
    target: Codes
    origin: int  # This state is entered at point 0,
    start: int  # and still held at this point.
    exponential: bool


class Arrivals(NamedTuple):
    """A value for each point at which an exit is taken. Exit k has values[row[k]]."""

    values: Floats
    row: Codes


@inlined
def _increment(factors: Floats, k: int, t: int, u: int) -> float:
    by_time = item(factors, (k, TIME, t))
    return by_time * item(factors, (k, DURATION, t - u)) * item(factors, (k, ENTRY, u))


@inlined
def leaving(lattice: Lattice, state: int, t: int, u: int) -> tuple[float, float]:
    """The total increment, and the chance of leaving per unit of it."""
    summed = 0.0
    for k in range(item(lattice.first_exit, state), item(lattice.first_exit, state + 1)):
        summed += _increment(lattice.factors, k, t, u)
    if not (lattice.exponential and summed > 0.0):
        return summed, 1.0
    if summed > _SMALL:
        return summed, -math.expm1(-summed) / summed
    tail = 1 / 24 - summed * (1 / 120 - summed * (1 / 720 - summed * (1 / 5040)))
    return summed, 1.0 - summed * (1 / 2 - summed * (1 / 6 - summed * tail))


@inlined
def advance(lattice: Lattice, state: int, t: int, u: int, mass: float, inflow: Arrivals) -> float:
    """Add what leaves at point t to the inflow, and return what stays."""
    summed, chance = leaving(lattice, state, t, u)
    if not summed > 0.0:
        return mass
    for k in range(item(lattice.first_exit, state), item(lattice.first_exit, state + 1)):
        moved = mass * chance * _increment(lattice.factors, k, t, u)
        inflow.values[item(inflow.row, k), t] += moved
    return mass * (1.0 - chance * summed)


@inlined
def retreat(
    lattice: Lattice,
    state: int,
    t: int,
    u: int,
    mass: float,
    summed: float,
    chance: float,
    value: Lanes,
    worth: Arrivals,
    out: Floats,
) -> Lanes:
    """From what a unit of mass is worth after point t, give its worth before, and add to `out`.

    `mass` is that before the point, and `summed` and `chance` are from `leaving`.
    """
    if not summed > 0.0:
        return value
    first = item(lattice.first_exit, state)
    last = item(lattice.first_exit, state + 1)
    gain = spread(0.0)
    for k in range(first, last):
        advantage = load(worth.values, (item(worth.row, k), t)) - value
        gain += advantage * _increment(lattice.factors, k, t, u)
    bend = (1.0 - chance * summed - chance) / summed if lattice.exponential else 0.0
    for k in range(first, last):
        slope = (load(worth.values, (item(worth.row, k), t)) - value) * chance + gain * bend
        slope *= mass * _increment(lattice.factors, k, t, u)
        if lattice.varies[k, TIME]:
            add_to(out, (k, TIME, t), slope)
        if lattice.varies[k, DURATION]:
            add_to(out, (k, DURATION, t - u), slope)
        if lattice.varies[k, ENTRY]:
            add_to(out, (k, ENTRY, u), slope)
    return value + gain * chance


@helper
def follow(
    lattice: Lattice, state: int, u: int, held: int, mass: float, inflow: Arrivals, occupied: Floats
) -> None:
    """Add to the inflow and to occupied (points,) a stay from point u that is whole at `held`."""
    occupied[held] += mass
    for t in range(held + 1, occupied.size):
        mass = advance(lattice, state, t, u, mass, inflow)
        occupied[t] += mass


@helper
def follow_back(
    lattice: Lattice,
    state: int,
    u: int,
    held: int,
    mass: float,
    worth: Arrivals,
    reward: Floats,
    out: Floats,
) -> Lanes:
    """Add that stay's derivatives to `out`, and return what a unit of its mass is worth.

    reward : (points, LANES), for being in the state.
    """
    points = reward.shape[0]
    before = np.empty((points, 3))
    for t in range(held + 1, points):
        summed, chance = leaving(lattice, state, t, u)
        before[t, 0] = mass
        before[t, 1] = summed
        before[t, 2] = chance
        mass *= 1.0 - chance * summed
    value = load(reward, points - 1)
    for t in range(points - 1, held, -1):
        mass = item(before, (t, 0))
        summed = item(before, (t, 1))
        chance = item(before, (t, 2))
        value = retreat(lattice, state, t, u, mass, summed, chance, value, worth, out)
        value += load(reward, t - 1)
    return value
