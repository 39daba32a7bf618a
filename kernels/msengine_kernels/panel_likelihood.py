"""The likelihood of chains of observations of a Markov process, and its gradient.

A step carries a row vector through exp(Q dt), makes a jump if its time is exact, and keeps the
states that were seen. The exponential is a series in Q + xI, whose terms are all nonnegative, so
nothing cancels where exit rates are equal. A stiff step is halved until it is mild, and squared.
LANES chains advance side by side: every array has LANES columns.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import ZERO, Codes, Floats, Positions, inlined, kernel
from msengine_kernels.simd.lane_math import exp
from msengine_kernels.simd.lanes import LANES, add_to, load, spread, store

_MILD = 8.0
_MOST_TERMS = 64
_MOST_HALVINGS = 1000


class Steps(NamedTuple):
    """Block b has the rows first[b] to first[b + 1] - 1, one for each step of its chains."""

    first: Positions
    opening: NDArray[np.int8]  # (blocks * states, LANES): 1 for the state where a chain begins
    length: Floats  # (rows, LANES)
    exact: NDArray[np.int8]  # (rows, LANES)
    seen: NDArray[np.int8]  # (rows * states, LANES)


class _Matrix(NamedTuple):
    """(Q + xI) dt, where x is the largest exit rate."""

    origin: Codes
    target: Codes
    moves: Floats  # (transitions, LANES)
    stays: Floats  # (states + 1, LANES); the last row is exp(-x dt)


@inlined
def _fill(matrix: _Matrix, rates: Floats, length: Floats, row: int) -> tuple[int, int]:
    """Set the matrix of a step, and return the halvings and the terms that it needs."""
    states = matrix.stays.shape[0] - 1
    largest = 0.0
    for s in range(states + 1):
        store(matrix.stays, s, spread(0.0))
    for k in range(matrix.origin.size):
        move = load(rates, k * length.shape[0] + row) * load(length, row)
        store(matrix.moves, k, move)
        add_to(matrix.stays, matrix.origin[k], move)
    for s in range(states):
        for lane in range(LANES):
            matrix.stays[states, lane] = max(matrix.stays[states, lane], matrix.stays[s, lane])
    for lane in range(LANES):
        largest = max(largest, matrix.stays[states, lane])
    halvings = ZERO
    if largest > _MILD:
        halvings = int(min(math.log2(largest) + 1.0, float(_MOST_HALVINGS)))
    scale = 0.5**halvings
    x = load(matrix.stays, states) * scale
    for s in range(states):
        store(matrix.stays, s, x - load(matrix.stays, s) * scale)
    for k in range(matrix.origin.size):
        store(matrix.moves, k, load(matrix.moves, k) * scale)
    store(matrix.stays, states, exp(x * -1.0))
    terms = ZERO
    size = 1.0
    while size > 1e-16 and terms < _MOST_TERMS:
        terms += 1
        size *= largest * scale / terms
    # A state that is d jumps away first shows in term d.
    return halvings, terms + states - 2


@inlined
def _carry(
    matrix: _Matrix, n: int, source: Floats, at: int, terms: Floats, out: Floats, to: int
) -> None:
    """out[to:] = source[at:] exp(Q dt). Term i is kept, divided by i + 1."""
    states = matrix.stays.shape[0] - 1
    for s in range(states):
        store(terms, s, load(source, at + s))
        store(out, to + s, load(source, at + s))
    for i in range(1, n + 1):
        old = (i - 1) * states
        new = i * states
        for s in range(states):
            store(terms, new + s, load(terms, old + s) * load(matrix.stays, s))
        for k in range(matrix.origin.size):
            add_to(
                terms,
                new + matrix.target[k],
                load(terms, old + matrix.origin[k]) * load(matrix.moves, k),
            )
        for s in range(states):
            term = load(terms, new + s)
            add_to(out, to + s, term)
            store(terms, new + s, term * (1.0 / (i + 1)))
    for s in range(states):
        store(out, to + s, load(out, to + s) * load(matrix.stays, states))


@inlined
def _pull_back(matrix: _Matrix, n: int, terms: Floats, adjoint: Floats, score: Floats) -> None:
    """The reverse of `_carry`: adjoint[:states] goes from its end to its start."""
    states = matrix.stays.shape[0] - 1
    old = states
    new = 2 * states
    for s in range(states):
        store(adjoint, s, load(adjoint, s) * load(matrix.stays, states))
        store(adjoint, old + s, load(adjoint, s))
    for i in range(n, 0, -1):
        for s in range(states):
            later = load(adjoint, old + s) * load(matrix.stays, s)
            store(adjoint, new + s, load(adjoint, s) + later * (1.0 / i))
        for k in range(matrix.origin.size):
            a = matrix.origin[k]
            move = load(matrix.moves, k)
            there = load(adjoint, old + matrix.target[k])
            add_to(adjoint, new + a, there * move * (1.0 / i))
            gain = (there - load(adjoint, old + a)) * move
            add_to(score, k, load(terms, (i - 1) * states + a) * gain)
        old, new = new, old
    for s in range(states):
        store(adjoint, s, load(adjoint, old + s))


@inlined
def _square(powers: Floats, states: int, halvings: int) -> None:
    """Square the first matrix repeatedly. Rows are made to sum to 1, or rounding would double."""
    for level in range(halvings):
        old = level * states * states
        new = (level + 1) * states * states
        for a in range(states):
            total = spread(0.0)
            for b in range(states):
                entry = spread(0.0)
                for c in range(states):
                    left = load(powers, old + a * states + c)
                    entry += left * load(powers, old + c * states + b)
                store(powers, new + a * states + b, entry)
                total += entry
            for b in range(new + a * states, new + (a + 1) * states):
                store(powers, b, load(powers, b) / total)


@inlined
def _unsquare(powers: Floats, states: int, halvings: int) -> None:
    """The reverse of `_square`: the adjoint in the last place moves down to the second."""
    size = states * states
    for level in range(halvings - 1, -1, -1):
        power = level * size
        old = (level + 2) * size
        new = (level + 1) * size
        # The reverse of dividing rows by their sums. Without it, rounding doubles at each level.
        for a in range(states):
            mean = spread(0.0)
            for b in range(a * states, (a + 1) * states):
                mean += load(powers, old + b) * load(powers, power + size + b)
            for b in range(old + a * states, old + (a + 1) * states):
                store(powers, b, load(powers, b) - mean)
        for a in range(states):
            for b in range(states):
                entry = spread(0.0)
                for c in range(states):
                    right = load(powers, old + a * states + c) * load(
                        powers, power + b * states + c
                    )
                    left = load(powers, power + c * states + a) * load(powers, old + c * states + b)
                    entry = entry + right + left
                store(powers, new + a * states + b, entry)


@inlined
def _powers(
    matrix: _Matrix, n: int, halvings: int, unit: Floats, terms: Floats, out: Floats
) -> None:
    """Write exp(Q dt) for the halved step to `out`, and then each of its repeated squares."""
    states = matrix.stays.shape[0] - 1
    for a in range(states):
        _carry(matrix, n, unit, states - 1 - a, terms, out, a * states)
    _square(out, states, halvings)


@kernel
def sweep_chains(
    origin: Codes,
    target: Codes,
    steps: Steps,
    rates: Floats,
    weights: Floats,
    chances: Floats,
    scores: Floats,
) -> None:
    """The chance c_r of each step r of a chain given those before it, and the scores.

        c_r f_r = f_(r-1) exp(Q_r dt_r) J_r diag(seen_r),    with f_r adding up to 1
        exp(Q dt) = exp(-x dt) Σ_n ((Q + xI) dt)^n / n!
        scores[k, r] = w ∂(Σ log c) / ∂log q_kr

    f : `before` (states,), which starts as `steps.opening`. dt : `steps.length` (rows, LANES).
    q : `rates` (transitions * rows, LANES), from `origin` to `target` (transitions,). They make Q,
        whose largest exit rate is x.
    J : Q without its diagonal where `steps.exact`, and I elsewhere. c : `chances` (rows, LANES).
    w : `weights` (blocks, LANES). If it is empty, `scores`, shaped like the rates, is left alone.

    Source: docs/methods.md, "Panel data"; docs/internals.md, "Panel likelihood".
    Twin: `chance` in tests/naive/markov.py.
    """
    rows = steps.length.shape[0]
    blocks = steps.first.size - 1
    count = origin.size
    states = steps.seen.shape[0] // rows
    depth = 0
    for block in range(blocks):
        depth = max(depth, steps.first[block + 1] - steps.first[block])
    matrix = _Matrix(origin, target, np.empty((count, LANES)), np.empty((states + 1, LANES)))
    before = np.empty(((depth + 1) * states, LANES))
    moved = np.empty((depth * states, LANES))
    terms = np.empty(((_MOST_TERMS + states) * states, LANES))
    powers = np.empty((0, LANES))
    adjoint = np.empty((3 * states, LANES))
    score = np.empty((count, LANES))
    spare = np.empty((2 * states, LANES))
    unit = np.zeros((2 * states, LANES))
    for lane in range(LANES):
        unit[states - 1, lane] = 1.0
    for block in range(blocks):
        first = steps.first[block]
        last = steps.first[block + 1] - 1
        halvings = ZERO
        n = ZERO
        for s in range(states):
            store(before, s, load(steps.opening, block * states + s))
        for row in range(first, last + 1):
            at = (row - first) * states
            halvings, n = _fill(matrix, rates, steps.length, row)
            if halvings:
                if powers.shape[0] < (halvings + 2) * states * states:
                    powers = np.empty(((halvings + 2) * states * states, LANES))
                _powers(matrix, n, halvings, unit, terms, powers)
                for b in range(states):
                    store(moved, at + b, spread(0.0))
                    for a in range(states):
                        entry = load(powers, (halvings * states + a) * states + b)
                        add_to(moved, at + b, load(before, at + a) * entry)
            else:
                _carry(matrix, n, before, at, terms, moved, at)
            exact = load(steps.exact, row)
            after = at + states
            chance = spread(0.0)
            for s in range(states):
                store(before, after + s, load(moved, at + s) * (spread(1.0) - exact))
            for k in range(count):
                jump = load(rates, k * rows + row) * exact
                add_to(before, after + target[k], load(moved, at + origin[k]) * jump)
            for s in range(states):
                kept = load(before, after + s) * load(steps.seen, row * states + s)
                store(before, after + s, kept)
                chance += kept
            store(chances, row, chance)
            for s in range(states):
                store(before, after + s, load(before, after + s) / chance)
        if not weights.size:
            continue
        for s in range(states):
            store(adjoint, s, load(weights, block))
        for row in range(last, first - 1, -1):
            at = (row - first) * states
            exact = load(steps.exact, row)
            for s in range(states):
                kept = load(adjoint, s) * load(steps.seen, row * states + s) / load(chances, row)
                store(spare, s, kept)
                store(adjoint, s, kept * (spread(1.0) - exact))
            for k in range(count):
                jump = load(rates, k * rows + row) * exact * load(spare, target[k])
                add_to(adjoint, origin[k], jump)
                store(score, k, jump * load(moved, at + origin[k]))
            if row < last:  # The last step's terms are still at hand.
                halvings, n = _fill(matrix, rates, steps.length, row)
                if halvings:
                    _powers(matrix, n, halvings, unit, terms, powers)
                else:
                    _carry(matrix, n, before, at, terms, spare, ZERO)
            if halvings:
                for a in range(states):
                    store(spare, states + a, spread(0.0))
                    for b in range(states):
                        entry = (halvings * states + a) * states + b
                        end_adjoint = load(adjoint, b)
                        add_to(spare, states + a, load(powers, entry) * end_adjoint)
                        store(powers, entry + states * states, load(before, at + a) * end_adjoint)
                _unsquare(powers, states, halvings)
                for a in range(states):
                    _carry(matrix, n, unit, states - 1 - a, terms, spare, ZERO)
                    for b in range(states):
                        store(adjoint, b, load(powers, (states + a) * states + b))
                    _pull_back(matrix, n, terms, adjoint, score)
                for s in range(states):
                    store(adjoint, s, load(spare, states + s))
            else:
                _pull_back(matrix, n, terms, adjoint, score)
            for k in range(count):
                store(scores, k * rows + row, load(score, k))


@kernel
def log_linear(table: Floats, design: Floats, out: Floats) -> None:
    """Log-linear rates. A BLAS would start threads of its own inside ours.

        q_kr = exp(Σ_c β_ck z_cr)

    β : `table` (columns, transitions). z : `design` (columns * rows, LANES).
    q : `out` (transitions * rows, LANES).

    Source: docs/internals.md, "Panel likelihood".
    Twin: `chance` in tests/naive/markov.py.
    Test: `test_likelihood_and_gradient_match_the_twin`.
    """
    rows = design.shape[0] // table.shape[0]
    for row in range(rows):
        for k in range(table.shape[1]):
            predictor = spread(0.0)
            for column in range(table.shape[0]):
                predictor += load(design, column * rows + row) * table[column, k]
            store(out, k * rows + row, exp(predictor))


@kernel
def table_slopes(design: Floats, scores: Floats, rows: int, out: Floats) -> None:
    """Turn derivatives in the log rates into those in the table of `log_linear`, lane by lane.

        out[c, k] += Σ_r z_cr s_kr

    z : `design` (columns * rows, LANES). s : `scores` (transitions * rows, LANES).
    out : (columns * transitions, LANES).

    Source: docs/internals.md, "Panel likelihood".
    Twin: `chance` in tests/naive/markov.py.
    Test: `test_likelihood_and_gradient_match_the_twin`.
    """
    count = scores.shape[0] // rows
    for row in range(rows):
        for column in range(design.shape[0] // rows):
            value = load(design, column * rows + row)
            for k in range(count):
                add_to(out, column * count + k, value * load(scores, k * rows + row))
