"""A weighted binomial regression, by Newton's method with safeguards."""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import ZERO, Floats, Positions, helper, inlined, kernel
from msengine_kernels.direct.links import (
    CAUCHIT,
    CLOGLOG,
    IDENTITY,
    LOG,
    LOGIT,
    PROBIT,
    BinomialModel,
    terms,
)
from msengine_kernels.simd.gram import add_to_gram, new_gram, write_gram
from msengine_kernels.simd.lane_math import absolute
from msengine_kernels.simd.lanes import LANES, Lanes, item, load, spread, store, total

SCORE_ONLY = ZERO
EXACT = ZERO + 1
EXPECTED = ZERO + 2
_BLOCK = 8  # chunks, which stay in the first-level cache
_MOST_PASSES = 80
_LONGEST_STEP = 3.0
_FIRST_SWING = 8.0
_SMALLEST_PIVOT = 1e-11
_SHORT_SWING = 0.05  # A change in every linear predictor too small to alter the curvature.
_CONVERGED, _FAILED = -1, -2
_FAR = 27.0  # The length of β from which on it may be running off to infinity.
_MANY_CHUNKS = 128
_FLAT = 1e-14  # a cell's slope and curvature, relative to its weight, that no longer steer a step


class Cells(NamedTuple):
    """Rows of a design with uncorrelated columns of unit size, in chunks of LANES."""

    x: Floats  # (chunks, p, LANES)
    offset: Floats  # (chunks, LANES), or empty
    reach: Floats  # (p,) the largest |x| of each column
    level: Floats  # (p,) the coefficients that come closest to a linear predictor of 1


class Newton(NamedTuple):
    """What a solve is given, and what it leaves behind."""

    tolerance: float
    null: Floats  # (p, p) projects on the directions that the data say nothing about
    factor: Floats  # (p, p) the Cholesky factor of the last Jacobian
    step: Floats  # (p,) the last step


@inlined
def linear_predictor(cells: Cells, chunk: int, beta: Floats) -> Lanes:
    eta = load(cells.offset, chunk) if cells.offset.size else spread(0.0)
    for j in range(beta.size):
        eta += load(cells.x, (chunk, j)) * item(beta, j)
    return eta


@helper
def _block_terms(model: BinomialModel, expected: bool, block: Floats, count: int) -> float:
    """From eta, zeros and ones in the block to the score and curvature terms, and the loss."""
    loss = spread(0.0)
    if model.link == LOGIT and not model.likelihood:  # Without branches, chunks overlap in time.
        for b in range(count):
            loss += _chunk_terms(BinomialModel(LOGIT, False), expected, block, b)
    else:
        for b in range(count):
            loss += _chunk_terms(model, expected, block, b)
    return total(loss)


@inlined
def _chunk_terms(model: BinomialModel, expected: bool, block: Floats, b: int) -> Lanes:
    eta = load(block, (0, b))
    zeros = load(block, (1, b))
    ones = load(block, (2, b))
    loss, pull, exact, on_average = terms(eta, ones, zeros, model)
    store(block, (0, b), pull)
    store(block, (1, b), on_average if expected else exact)
    return loss


@kernel
def evaluate(
    cells: Cells,
    weights: Floats,
    model: BinomialModel,
    beta: Floats,
    mode: int,
    score: Floats,
    jacobian: Floats,
) -> float:
    """Return the loss L of a binomial regression, and write its score and Jacobian.

        L = Σ_c Σ_y w_yc l(y, p_c),    p_c = g⁻¹(x_c'β + offset_c),    U = -∂L/∂β,    J = -∂U/∂β

    l : (y - p)² / 2 for least squares, and -y log p - (1 - y) log(1 - p) for the likelihood.
    g : `model.link`. x : `cells.x` (chunks, columns, LANES). β : `beta` (columns,).
    w : `weights` (2, chunks, LANES), of the responses y = 0 and y = 1 in each cell c.
    U : `score` (columns,).
    J : `jacobian` (columns, columns), by `mode`: EXACT, its EXPECTED value, or left alone for
        SCORE_ONLY.

    Source: Azarang, Scheike and de Uña-Álvarez (2017), section 2;
    docs/methods.md, "Direct regression".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    x = cells.x
    p = beta.size
    sums = np.zeros((p, LANES))
    block = np.empty((3, _BLOCK, LANES))
    curvatures = block[1]
    gram = new_gram(0 if mode == SCORE_ONLY else p, len(curvatures))
    loss = 0.0
    for first in range(0, x.shape[0], _BLOCK):
        count = min(_BLOCK, x.shape[0] - first)
        weight = spread(0.0)
        for b in range(count):
            zeros = load(weights, (0, first + b))
            ones = load(weights, (1, first + b))
            store(block, (1, b), zeros)
            store(block, (2, b), ones)
            weight += zeros + ones
        if total(weight) == 0.0:
            continue
        for b in range(count):
            store(block, (0, b), linear_predictor(cells, first + b, beta))
        loss += _block_terms(model, mode == EXPECTED, block, count)
        for j in range(p):
            summed = load(sums, j)
            for b in range(count):
                summed += load(x, (first + b, j)) * load(block, (0, b))
            store(sums, j, summed)
        if mode != SCORE_ONLY:
            add_to_gram(gram, x, first, count, curvatures)
    for j in range(p):
        score[j] = total(load(sums, j))
    if mode != SCORE_ONLY:
        write_gram(gram, jacobian)
    return loss


@kernel
def score_terms(cells: Cells, model: BinomialModel, beta: Floats, out: Floats) -> None:
    """Each cell's term u(y) of the score U = Σ w u(y) x, for the responses y = 0 and y = 1.

        u(y) = p' (y - p) for least squares,    u(y) = p' (y - p) / (p (1 - p)) for the likelihood

    p, p' : the inverse link and its slope at x'β + offset.
    x : `cells.x` (chunks, columns, LANES). β : `beta` (columns,).
    u : `out` (2, chunks, LANES).

    Source: Azarang, Scheike and de Uña-Álvarez (2017), section 2;
    docs/methods.md, "Direct regression".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    for chunk in range(cells.x.shape[0]):
        eta = linear_predictor(cells, chunk, beta)
        for response in range(2):
            _, score, _, _ = terms(eta, spread(response), spread(1 - response), model)
            store(out, (response, chunk), score)


@helper
def factorise(matrix: Floats, null: Floats, smallest: float) -> bool:
    """Cholesky in place, with the null directions filled in. False unless positive definite."""
    size = 0.0
    for j in range(matrix.shape[0]):
        size = max(size, matrix[j, j])
    for j in range(matrix.shape[0]):
        for k in range(j + 1):
            entry = matrix[j, k] + size * null[j, k]
            for i in range(k):
                entry -= matrix[j, i] * matrix[k, i]
            if k == j and not entry > smallest * size:
                return False
            matrix[k, j] = 0.0
            matrix[j, k] = math.sqrt(entry) if k == j else entry / matrix[k, k]
    return True


@helper
def has_full_rank(cells: Cells, weights: Floats, newton: Newton) -> bool:
    """Whether the cells determine all directions outside `newton.null`. Spoils the factor."""
    beta = np.zeros(newton.step.size)
    score = np.empty(newton.step.size)
    evaluate(cells, weights, BinomialModel(IDENTITY, False), beta, EXACT, score, newton.factor)
    return factorise(newton.factor, newton.null, _SMALLEST_PIVOT)


@helper
def back_solve(factor: Floats, vector: Floats) -> None:
    """Replace the vector b by the solution x of L L' x = b, where L is `factor`."""
    for j in range(vector.size):
        for k in range(j):
            vector[j] -= factor[j, k] * vector[k]
        vector[j] /= factor[j, j]
    for j in range(vector.size - 1, -1, -1):
        for k in range(j + 1, vector.size):
            vector[j] -= factor[k, j] * vector[k]
        vector[j] /= factor[j, j]


@helper
def _start_at_the_mean(cells: Cells, weights: Floats, link: int, beta: Floats) -> None:
    """Set beta so that every cell has about the mean response as its probability."""
    zeros = spread(0.0)
    ones = spread(0.0)
    shift = spread(0.0)
    for chunk in range(cells.x.shape[0]):
        zeros += load(weights, (0, chunk))
        ones += load(weights, (1, chunk))
        if cells.offset.size:
            shift += load(cells.offset, chunk) * (
                load(weights, (0, chunk)) + load(weights, (1, chunk))
            )
    eta = mean = min(max(total(ones) / total(ones + zeros), 1e-9), 1 - 1e-9)
    if link in (LOGIT, PROBIT):
        eta = math.log(mean / (1 - mean))
        if link == PROBIT:  # Near enough to the normal quantile.
            eta = math.copysign(math.sqrt(2.0 * abs(eta) + 2.56) - 1.6, eta)
    elif link == CLOGLOG:
        eta = math.log(-math.log(1 - mean))
    elif link == CAUCHIT:
        eta = math.tan(math.pi * (mean - 0.5))
    elif link == LOG:
        eta = math.log(mean)
    for j in range(beta.size):
        beta[j] = (eta - total(shift) / total(ones + zeros)) * cells.level[j]


@helper
def _iterate(
    cells: Cells,
    weights: Floats,
    model: BinomialModel,
    newton: Newton,
    beta: Floats,
    mode: int,
    begin: int,
    farthest: float,
) -> int:
    """The passes of `solve` from number `begin` on, the first of which has this `mode`.

    Returns _CONVERGED, _FAILED, or the number of the pass at which β was longer than `farthest`.
    """
    tolerance, null, factor, step = newton
    score = np.empty(beta.size)
    best = np.inf
    previous = 0.0
    swing = np.inf
    drift = np.inf
    for attempt in range(begin, _MOST_PASSES):
        loss = evaluate(cells, weights, model, beta, mode, score, factor)
        # Differences in the loss drown in rounding before short steps stop helping.
        if not (loss < 1e200 and (loss <= best or swing < _SHORT_SWING)):
            if attempt == begin:
                return _FAILED
            for j in range(beta.size):
                step[j] /= 2
                beta[j] -= step[j]
            mode = EXACT
            swing = swing / 2
            previous = 0.0
            continue
        if mode != SCORE_ONLY:
            drift = 0.0
            while not factorise(factor, null, _SMALLEST_PIVOT):
                if mode == EXPECTED:
                    return _FAILED
                mode = EXPECTED  # Least squares is not convex.
                evaluate(cells, weights, model, beta, mode, score, factor)
        back_solve(factor, score)
        size = 0.0
        swing = 0.0
        distance = 0.0
        for j in range(beta.size):
            size += score[j] ** 2
            distance += beta[j] ** 2
            swing += abs(score[j]) * cells.reach[j]
        size = math.sqrt(size)
        if distance > farthest**2 and size > _LONGEST_STEP:
            return attempt
        longest = _LONGEST_STEP
        if model.link == CAUCHIT:  # Its tails are so heavy that solutions can lie far out.
            longest *= max(1.0, math.sqrt(distance) / 6)
        # Outlying rows move gently at first, lest a step leap to another local minimum.
        share = min(1.0, longest / size, _FIRST_SWING * 1.3**attempt / swing)
        swing *= share
        for j in range(beta.size):
            step[j] = score[j] * share
            beta[j] += step[j]
        drift += swing
        # What a step leaves undone is at most its size times the change in curvature.
        contracting = size <= max(0.1 * previous, 1e-7) and swing < _SHORT_SWING
        if mode != EXPECTED and contracting and size * drift <= tolerance:
            return _CONVERGED
        slowing = mode == SCORE_ONLY and size > 0.1 * previous
        mode = EXACT if mode == EXPECTED or slowing or drift > _SHORT_SWING else SCORE_ONLY
        best = loss
        previous = size
    return _FAILED


@helper
def _steering_cells(cells: Cells, weights: Floats, model: BinomialModel, beta: Floats) -> Positions:
    """The numbers of the cells whose terms are not flat at beta."""
    numbers = np.empty(len(cells.x) * LANES, np.int64)
    excess = np.empty(LANES)
    count = 0
    for chunk in range(len(cells.x)):
        zeros = load(weights, (0, chunk))
        ones = load(weights, (1, chunk))
        _, pull, _, curvature = terms(linear_predictor(cells, chunk, beta), ones, zeros, model)
        store(excess, 0, absolute(pull) + curvature - (zeros + ones) * _FLAT)
        for lane in range(LANES):
            if excess[lane] > 0.0:
                numbers[count] = chunk * LANES + lane
                count += 1
    return numbers[:count]


@helper
def _runs_off(
    cells: Cells, weights: Floats, model: BinomialModel, newton: Newton, beta: Floats, begin: int
) -> bool:
    """Whether the iteration will fail, if the few cells that still steer it can show that."""
    numbers = _steering_cells(cells, weights, model, beta)
    chunks = numbers.size // LANES + 1
    if 4 * chunks > len(cells.x):
        return False
    x = np.zeros((chunks, beta.size, LANES))
    offset = np.zeros((chunks if cells.offset.size else 0, LANES))
    kept = np.zeros((2, chunks, LANES))
    for place in range(chunks * LANES if numbers.size else 0):
        # Unused places repeat a cell, without weight.
        chunk, lane = divmod(numbers[min(place, numbers.size - 1)], LANES)
        for j in range(beta.size):
            x[place // LANES, j, place % LANES] = cells.x[chunk, j, lane]
        if offset.size:
            offset[place // LANES, place % LANES] = cells.offset[chunk, lane]
        for response in range(2 if place < numbers.size else 0):
            kept[response, place // LANES, place % LANES] = weights[response, chunk, lane]
    few = Cells(x, offset, cells.reach, cells.level)
    end = beta.copy()
    if _iterate(few, kept, model, newton, end, EXACT, begin, np.inf) == _CONVERGED:
        return False
    # None of the others may have come back to life.
    steering = _steering_cells(few, kept, model, end).size
    return steering == _steering_cells(cells, weights, model, end).size


@helper
def _descend(
    cells: Cells, weights: Floats, model: BinomialModel, newton: Newton, beta: Floats, mode: int
) -> bool:
    """The iteration of `solve`, from beta. `mode` is that of its first pass."""
    farthest = _FAR if len(cells.x) >= _MANY_CHUNKS else np.inf
    reached = _iterate(cells, weights, model, newton, beta, mode, ZERO, farthest)
    if reached >= 0 and not _runs_off(cells, weights, model, newton, beta, reached):
        reached = _iterate(cells, weights, model, newton, beta, EXACT, reached, np.inf)
    return reached == _CONVERGED


@helper
def find_root(
    cells: Cells, weights: Floats, model: BinomialModel, newton: Newton, beta: Floats, primed: bool
) -> bool:
    """`solve` for other kernels, which would compile its machine code twice if they called that."""
    warm = SCORE_ONLY if primed else EXACT
    if not math.isnan(beta[0]) and _descend(cells, weights, model, newton, beta, warm):
        return True
    _start_at_the_mean(cells, weights, model.link, beta)
    if _descend(cells, weights, model, newton, beta, EXPECTED):
        return True
    for j in range(beta.size):
        beta[j] = np.nan
    return False


@kernel
def solve(
    cells: Cells, weights: Floats, model: BinomialModel, newton: Newton, beta: Floats, primed: bool
) -> bool:
    """Solve U(β) = 0 in place by Newton's method, and return whether that succeeded.

        β <- β + a J⁻¹ U(β)

    U, J : the score and Jacobian of `evaluate`, under `weights` (2, chunks, LANES).
    a : at most 1. It limits the length of a step, and is halved while the loss rises.
    β : `beta` (p,). If it is missing or fails as a start, the mean response is tried. It is left
        missing if that fails too.
    primed : whether `newton.factor` is near enough to the factor of J to take the first step.

    Source: Azarang, Scheike and de Uña-Álvarez (2017), section 2;
    docs/methods.md, "Direct regression".
    Twin: `solve` in tests/naive/binomial.py.
    """
    return find_root(cells, weights, model, newton, beta, primed)
