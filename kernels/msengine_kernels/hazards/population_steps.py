"""State probabilities of many subjects, LANES at a time, each with matrices of its own.

A step takes the row vector p to p exp(G), or to p (I + G). The subjects share where G has
entries. The places of p are called slots, since they may hold the time in each state too. With N
terms of the series, Horner's rule is y_N = p, y_(n-1) = p + y_n G / n, and p exp(G) = y_0.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import ZERO, Bools, Floats, Positions, helper, inlined, kernel
from msengine_kernels.hazards.markov_steps import CERTAIN, MOST_TERMS, series_length
from msengine_kernels.simd.lane_math import absolute
from msengine_kernels.simd.lanes import LANES, add_to, if_less, item, load, spread, store, total

_LARGEST_NORM = 2 * CERTAIN
_TAPE_ROWS = int(_LARGEST_NORM) * MOST_TERMS + 1


class Entries(NamedTuple):
    """Where G is not 0, column by column."""

    row: Positions
    column: Positions
    first_in_column: Positions  # (slots + 1,)
    by_row: Positions  # the entries in the order of their rows
    first_in_row: Positions  # (slots + 1,) among `by_row`
    left: Positions  # (transitions,) the slot
    entered: Positions


class Schedule(NamedTuple):
    """The steps up to each report time."""

    first_step: Positions  # (times + 1,)
    exponential: Bools  # (steps,)
    tolerance: float  # A series ends with a term below this.


class Pooling(NamedTuple):
    """Derivatives that are summed over the subjects, for each step apart."""

    transition: Positions  # (columns,)
    wanted: Bools  # (steps, columns)
    factor: Floats  # (batches, columns, LANES)
    sums: Floats  # (steps, columns, times, outputs)


class Directions(NamedTuple):
    """Derivatives that are summed over the steps, for each subject apart."""

    transition: Positions  # (directions,)
    change: Floats  # (batches, steps, directions, LANES), or one batch that serves all
    tangent: Floats  # (batches, directions, times, outputs, LANES)


@inlined
def _limited_norm(
    entries: Entries, sizes: Floats, step: int, exponential: bool, scales: Floats
) -> float:
    """The largest absolute row sum of any lane, after rows that empty a state are scaled down.

    scales : (slots + 1, LANES), for the factor of each row. The last is room to work in.
    """
    slots = entries.first_in_row.size - 1
    largest = spread(0.0)
    for row in range(slots):
        norm = spread(0.0)
        for k in range(item(entries.first_in_row, row), item(entries.first_in_row, row + 1)):
            norm += absolute(load(sizes, (step, item(entries.by_row, k))))
        largest = if_less(largest, norm, norm, largest)
        store(scales, row, 1.0)
        if exponential and total(norm) > _LARGEST_NORM:
            scale = if_less(_LARGEST_NORM, norm, _LARGEST_NORM / norm, 1.0)
            store(scales, row, scale)
            for k in range(item(entries.first_in_row, row), item(entries.first_in_row, row + 1)):
                place = (step, item(entries.by_row, k))
                store(sizes, place, load(sizes, place) * scale)
    store(scales, slots, largest)
    most = 0.0
    for lane in range(LANES):
        most = max(most, item(scales, (slots, lane)))
    return min(most, _LARGEST_NORM)


@inlined
def _forwards(
    entries: Entries, sizes: Floats, step: int, pieces: int, terms: int, tape: Floats
) -> int:
    """Take row 0 of the tape through a step, and return the row that holds the result."""
    top = ZERO
    for _ in range(pieces):
        before = top
        for term in range(terms, 0, -1):
            scale = 1.0 / (term * pieces)
            entry = ZERO
            for slot in range(tape.shape[1]):
                gain = spread(0.0)
                while entry < item(entries.first_in_column, slot + 1):
                    gain += load(tape, (top, item(entries.row, entry))) * load(sizes, (step, entry))
                    entry += 1
                store(tape, (top + 1, slot), load(tape, (before, slot)) + gain * scale)
            top += 1
    return top


@inlined
def _backwards(
    entries: Entries,
    sizes: Floats,
    step: int,
    pieces: int,
    terms: int,
    tape: Floats,
    worth: Floats,
    slope: Floats,
    work: Floats,
) -> None:
    """Take worth (targets, slots, LANES) back through the step that is on the tape.

    slope : (targets, transitions, LANES), for each target's derivative in each hazard of the step.
    """
    slots = tape.shape[1]
    for target in range(worth.shape[0]):
        for transition in range(entries.left.size):
            store(slope, (target, transition), 0.0)
        top = pieces * terms
        for _ in range(pieces):
            for slot in range(slots):
                store(work, (0, slot), load(worth, (target, slot)))
            for term in range(1, terms + 1):
                old = (term - 1) & 1
                scale = 1.0 / (term * pieces)
                top -= 1
                for transition in range(entries.left.size):
                    left = item(entries.left, transition)
                    after = load(work, (old, item(entries.entered, transition)))
                    gain = (after - load(work, (old, left))) * scale
                    add_to(slope, (target, transition), gain * load(tape, (top, left)))
                k = ZERO
                for slot in range(slots):
                    gain = spread(0.0)
                    while k < item(entries.first_in_row, slot + 1):
                        entry = item(entries.by_row, k)
                        onward = load(work, (old, item(entries.column, entry)))
                        gain += onward * load(sizes, (step, entry))
                        k += 1
                    store(work, (1 - old, slot), gain * scale)
                    add_to(worth, (target, slot), gain * scale)


@kernel
def advance(
    entries: Entries, schedule: Schedule, sizes: Floats, state: Floats, out: Floats, trail: Floats
) -> None:
    """Take each subject's slots through the steps, by p <- p exp(G) or p <- p (I + G).

    sizes : (batches, steps, entries, LANES), the entries of G. A row that would empty its state
        to the last digit is scaled down to that, in place.
    state : (batches, slots, LANES), p before the first step and then after the last.
    out : (batches, times, outputs, LANES), for the last slots at each report time.
    trail : (batches, steps, 2, slots + 1, LANES), or empty. For `add_slopes`, it gets p before
        each step with the norm of G, and the factors that scaled the rows.

    Source: docs/methods.md, "Standardisation".
    Twin: `stepped_slots` in tests/naive/standardising.py.
    """
    slots = state.shape[1]
    hidden = slots - out.shape[2]
    tape = np.empty((_TAPE_ROWS, slots, LANES))
    scales = np.empty((slots + 1, LANES))
    for batch in range(state.shape[0]):
        own = sizes[batch]
        for slot in range(slots):
            store(tape, (0, slot), load(state, (batch, slot)))
        for time in range(out.shape[1]):
            for step in range(schedule.first_step[time], schedule.first_step[time + 1]):
                exponential = schedule.exponential[step]
                norm = _limited_norm(entries, own, step, exponential, scales)
                if trail.size:
                    store(trail, (batch, step, 0, slots), spread(norm))
                    for slot in range(slots):
                        store(trail, (batch, step, 0, slot), load(tape, (0, slot)))
                        store(trail, (batch, step, 1, slot), load(scales, slot))
                pieces, terms = series_length(norm, exponential, schedule.tolerance)
                top = _forwards(entries, own, step, pieces, terms, tape)
                for slot in range(slots):
                    store(tape, (0, slot), load(tape, (top, slot)))
            for output in range(out.shape[2]):
                store(out, (batch, time, output), load(tape, (0, hidden + output)))
        for slot in range(slots):
            store(state, (batch, slot), load(tape, (0, slot)))


@inlined
def _pool(
    pooling: Pooling, batch: int, step: int, time: int, slope: Floats, far: Floats, work: Floats
) -> None:
    """far : (times, outputs, slots, LANES), what each slot at `time` adds to later outputs."""
    slots = far.shape[2]
    first = 0
    while first < pooling.transition.size:
        transition = item(pooling.transition, first)
        last = first + 1
        while last < pooling.transition.size and item(pooling.transition, last) == transition:
            last += 1
        alone = last == first + 1  # Then its factor is applied once, and not for each output.
        factor = load(pooling.factor, (batch, first)) if alone else spread(1.0)
        for slot in range(slots):
            store(work, (0, slot), load(slope, (slot, transition)) * factor)
        for later in range(time if pooling.wanted[step, first] else far.shape[0], far.shape[0]):
            for output in range(far.shape[1]):
                change = spread(0.0)
                for slot in range(slots):
                    change += load(work, (0, slot)) * load(far, (later, output, slot))
                for column in range(first, last):
                    own = change if alone else change * load(pooling.factor, (batch, column))
                    place = np.uint64(step), np.uint64(column), np.uint64(later), np.uint64(output)
                    pooling.sums[place] += total(own)
        first = last


@inlined
def _carry_back(far: Floats, time: int, matrix: Floats, work: Floats) -> None:
    """From the end of the span up to `time` to its start. matrix : (to, from, LANES)."""
    slots = far.shape[2]
    for later in range(time, far.shape[0]):
        for output in range(far.shape[1]):
            for slot in range(slots):
                store(work, (0, slot), load(far, (later, output, slot)))
            for slot in range(slots):
                summed = spread(0.0)
                for target in range(slots):
                    summed += load(matrix, (target, slot)) * load(work, (0, target))
                store(far, (later, output, slot), summed)


@helper
def _write_tangents(matrices: Floats, gained: Floats, out: Floats) -> None:
    """Add up what each direction gains in each span, (times, directions, slots, LANES)."""
    slots = gained.shape[2]
    hidden = slots - out.shape[2]
    for time in range(gained.shape[0]):
        for direction in range(gained.shape[1]):
            for target in range(slots):
                summed = load(gained, (time, direction, target))
                for slot in range(slots if time else 0):
                    before = load(gained, (time - 1, direction, slot))
                    summed += before * load(matrices, (time, target, slot))
                store(gained, (time, direction, target), summed)
                if target >= hidden:
                    store(out, (direction, time, target - hidden), summed)


@kernel
def add_slopes(
    entries: Entries,
    schedule: Schedule,
    sizes: Floats,
    trail: Floats,
    pooling: Pooling,
    directions: Directions,
) -> None:
    """The derivatives of the outputs of `advance`, from its `sizes` and `trail`.

    A hazard a of a transition adds a to G[left, entered] and -a to G[left, left]. With
    d(step, transition) for an output's derivative in that hazard,

        sums[step, column] += Σ_subjects factor[column] d(step, transition[column])
        tangent[direction] = Σ_steps change[step, direction] d(step, transition[direction])

    A sweep back through the span between two report times gives d for the slots at its end, and
    the span's matrix. Those matrices then take d on to all later times.

    Source: docs/methods.md, "Standardisation".
    Twin: `stepped_slots` in tests/naive/standardising.py, by differences.
    """
    slots = trail.shape[3] - 1
    _, count, times, outputs, _ = directions.tangent.shape
    tape = np.empty((_TAPE_ROWS, slots, LANES))
    work = np.empty((2, slots, LANES))
    slope = np.empty((slots, entries.left.size, LANES))
    matrices = np.empty((times, slots, slots, LANES))
    far = np.empty((times, outputs, slots, LANES))
    gained = np.empty((times, count, slots, LANES))
    for batch in range(sizes.shape[0]):
        own = sizes[batch]
        change = directions.change[min(batch, directions.change.shape[0] - 1)]
        for time in range(times - 1, -1, -1):
            worth = matrices[time]
            for slot in range(slots):
                for target in range(slots):
                    store(worth, (target, slot), 1.0 if target == slot else 0.0)
                for output in range(outputs):
                    is_read = slot == slots - outputs + output
                    store(far, (time, output, slot), 1.0 if is_read else 0.0)
                for direction in range(count):
                    store(gained, (time, direction, slot), 0.0)
            for step in range(schedule.first_step[time + 1] - 1, schedule.first_step[time] - 1, -1):
                for slot in range(slots):
                    store(tape, (0, slot), load(trail, (batch, step, 0, slot)))
                norm = trail[batch, step, 0, slots, 0]
                pieces, terms = series_length(norm, schedule.exponential[step], schedule.tolerance)
                _forwards(entries, own, step, pieces, terms, tape)
                _backwards(entries, own, step, pieces, terms, tape, worth, slope, work)
                for transition in range(entries.left.size if norm == _LARGEST_NORM else 0):
                    scale = load(trail, (batch, step, 1, entries.left[transition]))
                    for slot in range(slots):
                        store(slope, (slot, transition), load(slope, (slot, transition)) * scale)
                _pool(pooling, batch, step, time, slope, far, work)
                for direction in range(count):
                    transition = item(directions.transition, direction)
                    for slot in range(slots):
                        moved = load(slope, (slot, transition)) * load(change, (step, direction))
                        add_to(gained, (time, direction, slot), moved)
            if pooling.transition.size:
                _carry_back(far, time, worth, work)
        _write_tangents(matrices, gained, directions.tangent[batch])


@kernel
def block_sums(
    jumps: Floats, first_row: Positions, totals: Floats, iterated: Floats, squares: Floats
) -> None:
    """Add the sums and products of the rows b(u) of `jumps` within each block.

        totals += Σ_u b(u),    iterated += Σ_(v<u) b(u) b(v)',    squares += Σ_u b(u) b(u)'

    first_row : (blocks + 1,). totals : (blocks, columns), which must be 0 at first.
    iterated, squares : (blocks, columns, columns). An empty `squares` is not computed.

    Source: docs/methods.md, "Standardisation".
    Twin: `block_products` in tests/naive/standardising.py.
    """
    columns = jumps.shape[1]
    for block in range(first_row.size - 1):
        so_far = totals[block]
        for row in range(first_row[block], first_row[block + 1]):
            for j in range(columns):
                jump = item(jumps, (row, j))
                if jump != 0.0:
                    for k in range(columns):
                        iterated[block, j, k] += jump * so_far[k]
                    for k in range(columns if squares.size else 0):
                        squares[block, j, k] += jump * item(jumps, (row, k))
            for j in range(columns):
                so_far[j] += item(jumps, (row, j))
