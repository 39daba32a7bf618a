"""State probabilities from fitted hazards, with delta-method variances, for LANES profiles."""

import numpy as np

from msengine_kernels.compiling import ZERO, Floats, Positions, helper, inlined, kernel
from msengine_kernels.hazards.markov_steps import (
    CERTAIN,
    LAST_TERM,
    MOST_TERMS,
    Jumps,
    Ratios,
    StepBuffer,
    limit_step,
    read_step,
    series_length,
    step_backwards,
    step_forwards,
)
from msengine_kernels.simd.lane_math import absolute
from msengine_kernels.simd.lanes import LANES, add_to, if_less, item, load, spread, store

COLUMNS_AT_ONCE = 2  # Their sums fill the registers. The columns of `Jumps` are a multiple of it.
_BLOCK_STEPS = 48
_BLOCK_ROWS = 512  # of the tape. A block ends with the step that passes this.
_STEP_ROWS = int(2 * CERTAIN) * MOST_TERMS  # the most that one step takes


@helper
def _sweep_back(
    jumps: Jumps,
    block: StepBuffer,
    steps: range,
    top: int,
    began: float,
    ended: float,
    worth: Floats,
) -> None:
    """Write the block's slopes, and leave in worth[0] its matrix from the states to the slots."""
    states = worth.shape[1]
    slots = worth.shape[2]
    for state in range(states):
        for slot in range(slots):
            store(worth, (0, state, slot), 1.0 if slot == state else 0.0)
    offset = jumps.first_jump[steps.start]
    for step in range(steps.stop - 1, steps.start - 1, -1):
        for state in range(slots - states):
            add_to(worth, (0, state, states + state), spread(ended - jumps.time[step]))
        ended = jumps.time[step]
        pieces = block.series[step - steps.start, 0]
        terms = block.series[step - steps.start, 1]
        top = step_backwards(jumps, step, block, offset, top, pieces, terms, worth)
    for state in range(slots - states):
        add_to(worth, (0, state, states + state), spread(ended - began))


@helper
def _carry(rows: Floats, matrix: Floats, work: Floats) -> None:
    """Take rows (any, slots, LANES) through a block's matrix. An area keeps what it has."""
    states = matrix.shape[0]
    for row in range(rows.shape[0]):
        for state in range(states):
            store(work, state, load(rows, (row, state)))
            store(rows, (row, state), 0.0)
        for slot in range(rows.shape[1]):
            summed = load(rows, (row, slot))
            for state in range(states):
                summed += load(work, state) * load(matrix, (state, slot))
            store(rows, (row, slot), summed)


@inlined
def _transpose(square: Floats) -> None:
    for a in range(square.shape[0]):
        for b in range(a):
            upper = load(square, (b, a))
            store(square, (b, a), load(square, (a, b)))
            store(square, (a, b), upper)


@helper
def _add_noise(jumps: Jumps, block: StepBuffer, steps: range, square: Floats, work: Floats) -> None:
    slots = square.shape[0]
    offset = jumps.first_jump[steps.start]
    work[:] = 0.0
    for step in steps:
        last = jumps.first_jump[step + 1]
        for jump in range(jumps.first_jump[step], last):
            noise = load(block.noise, jump - offset)
            for slot in range(slots):
                add_to(work, slot, load(block.slope, (jump - offset, slot)) * noise)
            if jump + 1 < last and jumps.source[jump + 1] == jumps.source[jump]:
                continue
            for a in range(slots):
                for b in range(a, slots):
                    add_to(square, (a, b), load(work, a) * load(work, b))
                store(work, a, 0.0)
    for a in range(slots):
        for b in range(a):
            store(square, (a, b), load(square, (b, a)))


@helper
def _add_tangents(
    jumps: Jumps,
    design: Floats,
    block: StepBuffer,
    steps: range,
    tangent: Floats,
    members: Positions,
    in_logs: Floats,
) -> None:
    """For each transition and slot, the product of its jumps' means and slopes in their logs."""
    offset = jumps.first_jump[steps.start]
    mean = jumps.mean
    for transition in range(design.shape[0]):
        count = 0
        for jump in range(offset, jumps.first_jump[steps.stop]):
            if jumps.transition[jump] == transition:
                members[count] = jump
                count += 1
        if count == 0:
            continue
        coefficient = jumps.coefficient[transition]
        for slot in range(tangent.shape[1]):
            summed = spread(0.0)
            for k in range(count):
                place = item(members, k) - offset
                store(in_logs, k, load(block.slope, (place, slot)) * load(block.size, place))
                summed += load(in_logs, k)
            for column in range(0, mean.shape[1], COLUMNS_AT_ONCE):
                first = summed * load(design, (transition, column))
                second = summed * load(design, (transition, column + 1))
                for k in range(count):
                    jump = item(members, k)
                    slope = load(in_logs, k)
                    first -= slope * item(mean, (jump, column))
                    second -= slope * item(mean, (jump, column + 1))
                add_to(tangent, (coefficient[column], slot), first)
                add_to(tangent, (coefficient[column + 1], slot), second)


@helper
def _write_noise(square: Floats, estimate: Floats, out: Floats) -> None:
    """The variances of the last slots, given the coefficients.

    The estimates have a fixed sum. So one that is most of it has the variance of the sum of the
    others, which keeps its digits as they vanish.
    """
    states = out.shape[0]
    first = square.shape[0] - states
    most = spread(0.0)  # of the absolute values, so that at most one estimate exceeds it
    for state in range(states):
        most += absolute(load(estimate, state)) * 0.9
    others = spread(0.0)
    for a in range(states):
        for b in range(states):
            entry = if_less(most, load(estimate, a), 0.0, load(square, (first + a, first + b)))
            others += if_less(most, load(estimate, b), 0.0, entry)
    for state in range(states):
        own = load(square, (first + state, first + state))
        store(out, state, if_less(most, load(estimate, state), others, own))


@helper
def _add_coefficients_error(
    tangent: Floats, covariance: Floats, first_linked: Positions, out: Floats
) -> None:
    """To the variances of the last slots. Row c of the covariance is 0 before first_linked[c]."""
    for state in range(out.shape[0]):
        slot = tangent.shape[1] - out.shape[0] + state
        summed = load(out, state)
        for c in range(tangent.shape[0]):
            earlier = spread(0.0)
            for d in range(first_linked[c], c):
                earlier += load(tangent, (d, slot)) * item(covariance, (c, d))
            slope = load(tangent, (c, slot))
            summed += slope * (earlier * 2.0 + slope * covariance[c, c])
        store(out, state, summed)


@helper
def _write_total(
    square: Floats, tangent: Floats, values: Floats, noise: Floats, slopes: Floats
) -> None:
    """For the sum of the last slots times their values: its noise, and its tangent as one slot."""
    first = square.shape[0] - values.size
    summed = spread(0.0)
    for a in range(values.size):
        for b in range(values.size):
            summed += load(square, (first + a, first + b)) * (values[a] * values[b])
    store(noise, 0, summed)
    for c in range(tangent.shape[0]):
        summed = spread(0.0)
        for a in range(values.size):
            summed += load(tangent, (c, first + a)) * values[a]
        store(slopes, (c, 0), summed)


@kernel
def predict_markov(
    jumps: Jumps,
    ratios: Ratios,
    origin: int,
    s: float,
    times: Floats,
    exponential: bool,
    areas: bool,
    values: Floats,
    covariance: Floats,
    estimate: Floats,
    variance: Floats,
    overdrawn: Floats,
) -> None:
    """P(s, t) from `origin`, or with `areas` its integral, and the delta-method variance.

    At each time with jumps, P <- P M, where M is exp(dA) if `exponential` and else I + dA. After a
    block of such steps, whose product is W, a sweep back gives w_k = ∂P / ∂a_k for its jumps k:

        D <- D W + Σ_k a_k (z_k - m_k) w_k
        V <- W' V W + Σ_sources b' b,    b = Σ n_k w_k over the jumps of one source and time
        var P_j = V_jj + D_j' C D_j

    a, n : the size and the noise of `jumps` times those of `ratios`. The jumps lie after s.
    z, m : `ratios.design` and `jumps.mean`, which have the columns of the jump's transition alone.
    D, V : `tangent` (p, slots) and `square` (slots, slots). The slots are the states, and then
        their areas if wanted. W : worth[0]. w : `block.slope`.
    C : `covariance` (p, p), of the coefficients.
    estimate, variance : (times, states, LANES). An empty `variance` is not computed.
    v : `values` (states,), or empty. With them, `variance` is (times, 1, LANES), and that of the
        total Σ v_j P_j, which is v' V v + (D v)' C (D v).
    overdrawn : (states,) lowered to the first time when a product step takes out more than all.

    Source: Andersen and Keiding (2002), sections 5.1.3 and 5.1.4; docs/methods.md, "Hazard models".
    Twin: `markov_path` in tests/naive/hazards.py.
    """
    states = estimate.shape[1]
    slots = 2 * states if areas else states
    most = 0
    for step in range(jumps.time.size):
        most = max(most, jumps.first_jump[step + 1] - jumps.first_jump[step])
    block = StepBuffer(
        np.empty((_BLOCK_STEPS * most, LANES)),
        np.empty((_BLOCK_STEPS * most, LANES)),
        np.empty((_BLOCK_STEPS * most, slots, LANES)),
        np.empty((_BLOCK_STEPS, 2), np.int64),
        np.empty((_BLOCK_ROWS + _STEP_ROWS, states, LANES)),
    )
    members = np.empty(_BLOCK_STEPS * most, np.int64)
    in_logs = np.empty((_BLOCK_STEPS * most, LANES))
    worth = np.zeros((MOST_TERMS + 1, states, slots, LANES))
    tangent = np.zeros((covariance.shape[0], slots, LANES))
    of_total = np.empty((covariance.shape[0], 1, LANES))
    square = np.zeros((slots, slots, LANES))
    work = np.empty((slots, LANES))
    area = np.zeros((states, LANES))
    first_linked = np.zeros(covariance.shape[0], np.int64)
    for c in range(first_linked.size):
        while first_linked[c] < c and covariance[c, first_linked[c]] == 0.0:
            first_linked[c] += 1
    tape = block.tape
    for state in range(states):
        store(tape, (0, state), 1.0 if state == origin else 0.0)

    now = s
    step = ZERO
    report = 0
    while report < times.size:
        opening = step
        offset = jumps.first_jump[step]
        began = now
        top = ZERO
        reached = False
        while step - opening < _BLOCK_STEPS and top < _BLOCK_ROWS:
            reached = step == jumps.time.size or jumps.time[step] > times[report]
            until = times[report] if reached else jumps.time[step]
            for state in range(slots - states):
                add_to(area, state, load(tape, (top, state)) * (until - now))
            now = until
            if reached:
                break
            bound = read_step(jumps, ratios, step, block, offset)
            if not bound < (CERTAIN if exponential else 1.0):
                limit_step(jumps, ratios, step, block, offset, exponential, overdrawn)
                bound = CERTAIN
            pieces, terms = series_length(2 * bound, exponential, LAST_TERM)
            block.series[step - opening, 0] = pieces
            block.series[step - opening, 1] = terms
            top = step_forwards(jumps, step, block, offset, top, pieces, terms)
            step += 1
        if variance.size:
            steps = range(opening, step)
            _sweep_back(jumps, block, steps, top, began, now, worth)
            _carry(tangent, worth[0], work)
            _add_tangents(jumps, ratios.design, block, steps, tangent, members, in_logs)
            _carry(square, worth[0], work)
            _transpose(square)
            _carry(square, worth[0], work)
            _add_noise(jumps, block, steps, square, work)
        for state in range(states):
            store(tape, (0, state), load(tape, (top, state)))
        if reached:
            for state in range(states):
                value = load(area, state) if areas else load(tape, (0, state))
                store(estimate, (report, state), value)
            if variance.size:
                if values.size:
                    _write_total(square, tangent, values, variance[report], of_total)
                else:
                    _write_noise(square, estimate[report], variance[report])
                slopes = of_total if values.size else tangent
                _add_coefficients_error(slopes, covariance, first_linked, variance[report])
            report += 1
