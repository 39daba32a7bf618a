"""Derivatives of Markov state probabilities in the jumps of the cumulative hazards.

A step takes the row vector p to p M, where M is exp(dA) or I + dA. If v is the derivative of the
result in the size of one jump, and c is what a unit of mass in each state is worth to an output
after that step, then v c is the output's derivative. One pass forward gives every v, and one pass
backward, by c <- M c, gives the derivatives of LANES outputs. Another pass forward gives the
derivatives of all outputs in LANES directions.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import ZERO, Codes, Floats, Positions, helper, kernel
from msengine_kernels.hazards.markov_steps import LAST_TERM, series_length
from msengine_kernels.simd.lanes import LANES, add_to, if_less, load, spread, store


class Path(NamedTuple):
    """The jumps of one profile, in order of time. Those at one time make a step."""

    time: Floats  # (steps + 1,) ending in infinity
    first_jump: Positions  # (steps + 1,)
    ends: Codes  # (jumps, 2) the states that are left and entered
    size: Floats  # (jumps,)
    exponential: bool


@helper
def _series_of(path: Path, step: int) -> tuple[int, int]:
    summed = 0.0
    for jump in range(path.first_jump[step], path.first_jump[step + 1]):
        summed += abs(path.size[jump])
    return series_length(2 * summed, path.exponential, LAST_TERM)


@helper
def _most_jumps(path: Path) -> int:
    """In any one step."""
    most = 0
    for step in range(path.time.size - 1):
        most = max(most, path.first_jump[step + 1] - path.first_jump[step])
    return most


@helper
def _load_jumps(path: Path, step: int, pairs: Codes, sizes: Floats) -> int:
    """Lay out the step's jumps for `_carry`, and return how many there are."""
    first = path.first_jump[step]
    count = path.first_jump[step + 1] - first
    for k in range(count):
        pairs[k, 0] = path.ends[first + k, 0]
        pairs[k, 1] = path.ends[first + k, 1]
        store(sizes, k, spread(path.size[first + k]))
    return count


@helper
def _carry(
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


@kernel
def responses(path: Path, origin: int, out: Floats) -> None:
    """Write to out (jumps, states) how the probabilities after each jump respond to its size.

    v[j] = p dM / d size[j], where p is the row vector of probabilities before the jump's step,
    starting from `origin`, and M is that step's matrix.

    Source: docs/methods.md, "Errors of predictions".
    Twin: `markov_path` in tests/naive/hazards.py, by differences.
    """
    states = out.shape[1]
    most = _most_jumps(path)
    rows = np.zeros((1 + most, states, LANES))
    work = np.empty((2, 1 + most, states, LANES))
    pairs = np.empty((most, 2), np.int32)
    sizes = np.empty((most, LANES))
    store(rows, (0, origin), 1.0)
    for step in range(path.time.size - 1):
        first = path.first_jump[step]
        count = _load_jumps(path, step, pairs, sizes)
        for k in range(count):
            for state in range(states):
                store(rows, (1 + k, state), 0.0)
        pieces, terms = _series_of(path, step)
        _carry(rows, 1 + count, count, pairs, sizes, count, terms, pieces, work)
        for k in range(count):
            for state in range(states):
                out[first + k, state] = rows[1 + k, state, 0]


@helper
def _carry_back(path: Path, step: int, worth: Floats, work: Floats) -> None:
    """Multiply the columns of worth (states, LANES) by the step's matrix."""
    states = worth.shape[0]
    pieces, terms = _series_of(path, step)
    for _ in range(pieces):
        for state in range(states):
            store(work, (0, state), load(worth, state))
        for term in range(1, terms + 1):
            old = (term - 1) % 2
            new = term % 2
            for state in range(states):
                store(work, (new, state), 0.0)
            for jump in range(path.first_jump[step], path.first_jump[step + 1]):
                left = path.ends[jump, 0]
                gain = load(work, (old, path.ends[jump, 1])) - load(work, (old, left))
                add_to(work, (new, left), gain * (path.size[jump] / (term * pieces)))
            for state in range(states):
                add_to(worth, state, load(work, (new, state)))


@kernel
def jump_gradients(
    path: Path, response: Floats, wanted: Floats, until: Floats, areas: bool, out: Floats
) -> None:
    """Write the derivatives of LANES outputs in each jump's size to out (jumps, LANES).

    An output is the probability, or with `areas` its integral, at the time until (1, LANES), of
    the state that is 1 in its column of wanted (states, LANES). `response` is from `responses`.

    out[j] = v[j] c, where c <- M c + (what the output gains from each state until the next step),
    backwards from c = 0.

    Source: docs/methods.md, "Errors of predictions".
    Twin: `markov_path` in tests/naive/hazards.py, by differences.
    """
    states = wanted.shape[0]
    worth = np.zeros((states, LANES))
    work = np.empty((2, states, LANES))
    report = load(until, 0)
    for step in range(path.time.size - 2, -1, -1):
        now = spread(path.time[step])
        following = spread(path.time[step + 1])
        if areas:
            reward = if_less(report, following, report, following) - now
        else:
            reward = if_less(report, following, 1.0, 0.0)
        reward = if_less(report, now, 0.0, reward)
        for state in range(states):
            add_to(worth, state, reward * load(wanted, state))
        for jump in range(path.first_jump[step], path.first_jump[step + 1]):
            slope = spread(0.0)
            for state in range(states):
                slope += load(worth, state) * response[jump, state]
            store(out, jump, slope)
        _carry_back(path, step, worth, work)


@kernel
def tangents(
    path: Path, response: Floats, shifts: Floats, times: Floats, areas: bool, out: Floats
) -> None:
    """Write the probabilities' derivatives in LANES directions to out (times, states, LANES).

    A direction is a column of shifts (jumps, LANES). Its derivative d starts at 0, and each step
    takes it to d M + Σ shifts[j] v[j], over the step's jumps j. With `areas`, out gets the integral
    of d up to each of the ascending `times`. `response` is from `responses`.

    Source: docs/methods.md, "Errors of predictions".
    Twin: `markov_path` in tests/naive/hazards.py, by differences.
    """
    states = out.shape[1]
    most = _most_jumps(path)
    tangent = np.zeros((1, states, LANES))
    area = np.zeros((states, LANES))
    work = np.empty((2, 1, states, LANES))
    pairs = np.empty((most, 2), np.int32)
    sizes = np.empty((most, LANES))
    now = min(path.time[0], times[0])
    step = 0
    for report in range(times.size):
        while True:
            until = min(path.time[step], times[report])
            for state in range(states):
                add_to(area, state, load(tangent, (0, state)) * (until - now))
            now = until
            if step == path.time.size - 1 or path.time[step] > times[report]:
                break
            first = path.first_jump[step]
            count = _load_jumps(path, step, pairs, sizes)
            pieces, terms = _series_of(path, step)
            _carry(tangent, ZERO + 1, ZERO, pairs, sizes, count, terms, pieces, work)
            for jump in range(first, first + count):
                for state in range(states):
                    add_to(tangent, (0, state), load(shifts, jump) * response[jump, state])
            step += 1
        for state in range(states):
            store(out, (report, state), load(area, state) if areas else load(tangent, (0, state)))
