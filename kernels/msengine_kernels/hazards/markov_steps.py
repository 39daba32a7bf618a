"""One step of a Markov prediction for LANES profiles, forwards and backwards.

A step takes the probabilities p to p M, where M is exp(dA) or I + dA. With N terms of the series,
Horner's rule is y_N = p, y_(n-1) = p + y_n dA / n, and p M = y_0. The y_n stay on a tape, from
which the way back gives the derivatives in the sizes of the jumps.
"""

import math
from typing import NamedTuple

from msengine_kernels.compiling import ZERO, Codes, Floats, Positions, inlined
from msengine_kernels.simd.lane_math import absolute
from msengine_kernels.simd.lanes import add_to, if_less, item, load, spread, store, total

CERTAIN = 60.0  # A hazard increment that empties a state, to the last digit.
MOST_TERMS = 17
LAST_TERM = 1e-14  # The next is lost in rounding, and a derivative is short of this one alone.


class Jumps(NamedTuple):
    """What profiles share of the jumps of all cumulative hazards. Those at one time make a step."""

    time: Floats  # (steps,) ascending
    first_jump: Positions  # (steps + 1,)
    transition: Codes
    left: Codes  # the state
    entered: Codes
    source: Codes  # Neighbours with one source share their noise, as proportional baselines do.
    row: Codes  # among the `Ratios`
    size: Floats
    noise: Floats  # the standard deviation of the size, given the coefficients
    mean: Floats  # (jumps, columns) d log size / d coefficients is the profile's design less this
    coefficient: Codes  # (transitions, columns) of each column


class Ratios(NamedTuple):
    """What multiplies the jumps for LANES profiles."""

    size: Floats  # (rows, LANES)
    noise: Floats  # (rows, LANES)
    largest: Floats  # (rows,) of the absolute values in `size`
    design: Floats  # (transitions, columns, LANES)


class StepBuffer(NamedTuple):
    """Room for some consecutive steps. Their jumps are counted from the first, at an `offset`."""

    size: Floats  # (jumps, LANES)
    noise: Floats  # (jumps, LANES)
    slope: Floats  # (jumps, slots, LANES) of the slots at the block's end, in the jump's size
    series: Positions  # (steps, 2) the pieces and terms
    tape: Floats  # (rows, states, LANES)


@inlined
def series_length(largest: float, exponential: bool, tolerance: float) -> tuple[int, int]:
    """The pieces and terms of exp(dA) for a norm up to `largest`. The last is below `tolerance`.

    The product I + dA is one term. There is always a piece, as a jump of 0 has a derivative too.
    """
    pieces = max(math.ceil(largest), 1) if exponential else 1
    norm = largest / pieces
    terms = ZERO + 1
    power = norm
    allowed = tolerance
    while exponential and power > allowed and terms < MOST_TERMS:
        terms += 1
        power *= norm
        allowed *= terms
    return pieces, terms


@inlined
def read_step(jumps: Jumps, ratios: Ratios, step: int, block: StepBuffer, offset: int) -> float:
    """Put a step's sizes and noises in the block, and return a bound on the sum of the sizes."""
    bound = 0.0
    for jump in range(jumps.first_jump[step], jumps.first_jump[step + 1]):
        row = item(jumps.row, jump)
        store(block.size, jump - offset, load(ratios.size, row) * item(jumps.size, jump))
        store(block.noise, jump - offset, load(ratios.noise, row) * item(jumps.noise, jump))
        bound += abs(item(jumps.size, jump)) * item(ratios.largest, row)
    return bound


@inlined
def limit_step(
    jumps: Jumps,
    ratios: Ratios,
    step: int,
    block: StepBuffer,
    offset: int,
    exponential: bool,
    overdrawn: Floats,
) -> None:
    """Scale what leaves a state down to CERTAIN, or for a product note when it first exceeds 1."""
    first = jumps.first_jump[step]
    last = jumps.first_jump[step + 1]
    for jump in range(first, last):
        state = jumps.left[jump]
        leaving = spread(0.0)
        for other in range(first, last):
            if jumps.left[other] == state:
                size = load(ratios.size, jumps.row[other]) * jumps.size[other]
                leaving += absolute(size) if exponential else size
        if exponential:
            cap = if_less(CERTAIN, leaving, CERTAIN / leaving, 1.0)
            store(block.size, jump - offset, load(block.size, jump - offset) * cap)
            store(block.noise, jump - offset, load(block.noise, jump - offset) * cap)
        elif total(if_less(1 + 1e-12, leaving, 1.0, 0.0)) > 0:
            overdrawn[state] = min(overdrawn[state], jumps.time[step])


@inlined
def step_forwards(
    jumps: Jumps, step: int, block: StepBuffer, offset: int, top: int, pieces: int, terms: int
) -> int:
    """Take the probabilities in row `top` of the tape through a step, and return their new row."""
    tape = block.tape
    for _ in range(pieces):
        before = top
        for term in range(terms, 0, -1):
            scale = 1.0 / (term * pieces)
            for state in range(tape.shape[1]):
                store(tape, (top + 1, state), load(tape, (before, state)))
            for jump in range(item(jumps.first_jump, step), item(jumps.first_jump, step + 1)):
                left = item(jumps.left, jump)
                moved = load(tape, (top, left)) * load(block.size, jump - offset)
                add_to(tape, (top + 1, item(jumps.entered, jump)), moved * scale)
                add_to(tape, (top + 1, left), moved * -scale)
            top += 1
    return top


@inlined
def step_backwards(
    jumps: Jumps,
    step: int,
    block: StepBuffer,
    offset: int,
    top: int,
    pieces: int,
    terms: int,
    worth: Floats,
) -> int:
    """Write the slopes of a step that ended in row `top`, and return the row where it began.

    worth : (MOST_TERMS + 1, states, slots, LANES). worth[0] is what a unit of mass in each state
        adds to each slot at the block's end, and becomes M worth[0]. The rest are the terms of that
        series, and 0 between calls.
    """
    first = item(jumps.first_jump, step)
    last = item(jumps.first_jump, step + 1)
    slots = worth.shape[2]
    for jump in range(first, last):
        for slot in range(slots):
            store(block.slope, (jump - offset, slot), 0.0)
    for _ in range(pieces):
        for term in range(1, terms + 1):
            scale = 1.0 / (term * pieces)
            top -= 1
            for jump in range(first, last):
                left = item(jumps.left, jump)
                entered = item(jumps.entered, jump)
                size = load(block.size, jump - offset) * scale
                mass = load(block.tape, (top, left)) * scale
                for slot in range(slots):
                    after = load(worth, (term - 1, entered, slot))
                    gain = after - load(worth, (term - 1, left, slot))
                    add_to(worth, (term, left, slot), gain * size)
                    add_to(block.slope, (jump - offset, slot), gain * mass)
        for jump in range(first, last):
            state = item(jumps.left, jump)
            if jump > first and item(jumps.left, jump - 1) == state:
                continue
            for slot in range(slots):
                summed = spread(0.0)
                for term in range(terms, 0, -1):
                    summed += load(worth, (term, state, slot))
                    store(worth, (term, state, slot), 0.0)
                add_to(worth, (0, state, slot), summed)
    return top
