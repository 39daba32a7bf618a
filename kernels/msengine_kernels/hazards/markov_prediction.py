"""State probabilities from fitted hazards, with delta-method variances, for LANES profiles."""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import ZERO, Codes, Floats, helper, kernel
from msengine_kernels.simd.lane_math import absolute
from msengine_kernels.simd.lanes import LANES, add_to, if_less, load, spread, store, total

CERTAIN = 60.0  # A hazard increment that empties a state, to the last digit.


class Jumps(NamedTuple):
    """The jumps of all cumulative hazards, in order of time."""

    time: Floats
    transition: Codes
    source: Codes  # Neighbours with one source share their noise, as proportional baselines do.
    size: Floats  # (jumps, LANES)
    noise: Floats  # (jumps, LANES) its standard deviation, given the coefficients
    mean: Floats  # (jumps, p) d log size / d coefficients is design[transition] - mean
    design: Floats  # (transitions, p, LANES)
    ends: Codes  # (transitions, 2) the states that are left and entered


@helper
def series_length(largest: float, exponential: bool) -> tuple[int, int]:
    """The pieces and terms that give exp(dA) to the last digit, if its norm is at most `largest`.

    The product I + dA is one term. There is always a piece, as a jump of 0 has a derivative too.
    """
    pieces = max(math.ceil(largest), 1) if exponential else 1
    terms = ZERO + 1
    rest = 1.0
    while exponential and rest > 1e-17:
        rest = rest * largest / pieces / terms
        terms += 1
    return pieces, terms


@helper
def carry(
    rows: Floats,
    count: int,
    tangents: int,
    pairs: Codes,
    sizes: Floats,
    jumps: int,
    terms: int,
    pieces: int,
    work: Floats,
) -> None:
    """Take rows[:count] through exp(dA), by `terms` of its series in each of `pieces` parts.

    The last `tangents` of those rows become the derivatives of row 0 in each jump's size.
    """
    states = work.shape[2]
    for _ in range(pieces):
        for row in range(count):
            for state in range(states):
                store(work, (0, row, state), load(rows, (row, state)))
        for term in range(1, terms + 1):
            old = (term - 1) % 2
            new = term % 2
            scale = 1.0 / (term * pieces)
            for row in range(count):
                for state in range(states):
                    store(work, (new, row, state), 0.0)
                for jump in range(jumps):
                    amount = load(work, (old, row, pairs[jump, 0])) * load(sizes, jump)
                    if row == count - tangents + jump:
                        amount += load(work, (old, 0, pairs[jump, 0]))
                    add_to(work, (new, row, pairs[jump, 1]), amount * scale)
                    add_to(work, (new, row, pairs[jump, 0]), amount * -scale)
                for state in range(states):
                    add_to(rows, (row, state), load(work, (new, row, state)))


@helper
def _transpose(rows: Floats, first: int) -> None:
    for a in range(rows.shape[1]):
        for b in range(a):
            upper = load(rows, (first + b, a))
            store(rows, (first + b, a), load(rows, (first + a, b)))
            store(rows, (first + a, b), upper)


@helper
def _wait(rows: Floats, count: int, states: int, elapsed: float) -> None:
    """Add the time that elapses between two jumps to the areas, which follow the states."""
    for row in range(count):
        for state in range(rows.shape[1] - states):
            add_to(rows, (row, states + state), load(rows, (row, state)) * elapsed)


@kernel
def predict_markov(
    jumps: Jumps,
    origin: int,
    s: float,
    times: Floats,
    exponential: bool,
    areas: bool,
    covariance: Floats,
    estimate: Floats,
    variance: Floats,
) -> None:
    """P(s, t) from `origin`, or with `areas` its integral, and the delta-method variance.

    At each time with jumps k, M is exp(dA) if `exponential` and else I + dA, and

        v_k = ∂(P M) / ∂a_k,    P <- P M
        D <- D M + Σ_k a_k (z_k - m_k) v_k
        V <- M' V M + Σ_sources b' b,    b = Σ n_k v_k over the jumps of one source
        var P_j = V_jj + D_j' C D_j

    a, n : `jumps.size` and `jumps.noise` (jumps, LANES). The jumps lie after s, and dA holds them.
    z, m : `jumps.design` (transitions, p, LANES) and `jumps.mean` (jumps, p).
    P, D, V, v : the parts of `rows`, in that order: (slots,), (p, slots), (slots, slots) and
        (jumps of the step, slots). The slots are the states, and then their areas if wanted.
    C : `covariance` (p, p), of the coefficients. b : `source_noise`.
    estimate, variance : (times, states, LANES). An empty `variance` is not computed.

    Source: Andersen and Keiding (2002), sections 5.1.3 and 5.1.4; docs/methods.md, "Hazard models".
    Twin: `markov_path` in tests/naive/hazards.py.
    """
    time, transition, source, size, noise, mean, design, ends = jumps
    states = estimate.shape[1]
    with_variance = variance.size > 0
    most = ends.shape[0]
    slots = 2 * states if areas else states
    p = mean.shape[1] if with_variance else 0
    # Row 0 is the estimate. Then come its derivatives in the coefficients, its covariance given
    # them, and its derivatives in the jumps of the current step.
    first = 1 + p
    steady = first + slots if with_variance else first
    rows = np.zeros((steady + most, slots, LANES))
    work = np.empty((2, steady + most, states, LANES))
    pairs = np.empty((most, 2), np.int32)
    sizes = np.empty((most, LANES))
    noises = np.empty((most, LANES))
    source_noise = np.empty((slots, LANES))
    store(rows, (0, origin), 1.0)
    square = rows[first:]
    now = s
    at = 0
    for j in range(times.size):
        while True:
            until = min(time[at], times[j]) if at < time.size else times[j]
            _wait(rows, steady, states, until - now)
            if with_variance and areas:
                _transpose(rows, first)
                _wait(square, slots, states, until - now)
            now = until
            count = ZERO
            largest = 0.0
            while at + count < time.size and time[at + count] == now:
                pairs[count, 0], pairs[count, 1] = ends[transition[at + count]]
                count += 1
            if count == 0:
                break
            for k in range(count):
                leaving = spread(0.0)
                for other in range(count):
                    if pairs[other, 0] == pairs[k, 0]:
                        leaving += absolute(load(size, at + other))
                cap = spread(1.0)
                if exponential:
                    cap = if_less(CERTAIN, leaving, CERTAIN / leaving, 1.0)
                store(sizes, k, load(size, at + k) * cap)
                store(noises, k, load(noise, at + k) * cap)
                largest = max(largest, min(2 * total(leaving), 2 * CERTAIN))
            pieces, terms = series_length(largest, exponential)
            tangents = count if with_variance else ZERO
            for k in range(tangents):
                for slot in range(slots):
                    store(rows, (steady + k, slot), 0.0)
            carry(rows, steady + tangents, tangents, pairs, sizes, count, terms, pieces, work)
            if with_variance:
                _transpose(rows, first)
                carry(square, slots, ZERO, pairs, sizes, count, terms, pieces, work)
            for k in range(tangents):
                jump = at + k
                for state in range(states):
                    slope = load(rows, (steady + k, state))
                    shared = k > 0 and source[jump] == source[jump - 1]
                    store(
                        source_noise,
                        state,
                        slope * load(noises, k)
                        + (load(source_noise, state) if shared else spread(0.0)),
                    )
                    slope *= load(sizes, k)
                    for c in range(p):
                        centred = load(design, (transition[jump], c)) - mean[jump, c]
                        add_to(rows, (1 + c, state), slope * centred)
                if k == count - 1 or source[jump + 1] != source[jump]:
                    for a in range(states):
                        for b in range(states):
                            add_to(square, (a, b), load(source_noise, a) * load(source_noise, b))
            at += count
        for state in range(states):
            slot = states + state if areas else state
            store(estimate, (j, state), load(rows, (0, slot)))
            if with_variance:
                summed = load(square, (slot, slot))
                for c in range(p):
                    for d in range(p):
                        summed += (
                            load(rows, (1 + c, slot)) * load(rows, (1 + d, slot)) * covariance[c, d]
                        )
                store(variance, (j, state), summed)
