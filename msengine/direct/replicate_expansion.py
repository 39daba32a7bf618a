"""Bootstrap replicates of a large sample, from a Taylor expansion of their scores.

A replicate's solution lies within about 1/√n of the sample's. Its own moments give the terms of
its score up to the square of that distance, and the sample's serve for the next two powers.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from msengine.direct.outcome import Outcome
from msengine.direct.path import WORK_PER_CALL
from msengine.direct.solver import replicate_tolerance
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.cohort import CENSORED, GOES_ON
from msengine_kernels.direct.links import Model
from msengine_kernels.direct.replicate_moments import add_moments, add_own_moments
from msengine_kernels.direct.score_roots import OWN_LAST, SCORE, Polynomials, find_roots
from msengine_kernels.direct.subject_blocks import GONE, Followed, Products
from msengine_kernels.simd.lanes import LANES

_OWN, _SHARED = 3, 5  # the highest degrees of the moments
_MOST_COLUMNS, _SUBJECTS_PER_COLUMN, _MOST_TIMES = 8, 2000, 1000
_LONGEST_SWING = 1.0


def is_worthwhile(subjects: int, cells: int, columns: int, times: int) -> bool:
    """Plain refits are faster for few distinct rows or many columns. Small samples need them."""
    large = subjects >= _SUBJECTS_PER_COLUMN * columns and 8 * cells > subjects
    return large and columns <= _MOST_COLUMNS and 0 < times <= _MOST_TIMES


class _Polynomial(NamedTuple):
    """times[j, m] is the number of product m times column j. See `Polynomials` for the rest."""

    products: Products
    times: Positions
    ways: Floats


@lru_cache(maxsize=8)
def _polynomial(columns: int) -> _Polynomial:
    each = [list(combinations_with_replacement(range(columns), k)) for k in range(_SHARED + 1)]
    number = {own: m for m, own in enumerate(own for degree in each for own in degree)}
    parents = np.array([(number[own[:-1]], own[-1] if own else 0) for own in number], np.int32)
    first = np.cumsum([len(degree) for degree in each], dtype=np.int32)
    lower = [own for own in number if len(own) < _SHARED]
    times = [[number[tuple(sorted((*own, j)))] for j in range(columns)] for own in lower]
    ways = [
        math.factorial(len(own)) / math.prod(math.factorial(own.count(j)) for j in set(own))
        for own in lower
    ]
    products = Products(parents[:, 0].copy(), parents[:, 1].copy(), first)
    return _Polynomial(products, np.transpose(times), np.array(ways))


def followed(outcome: Outcome, rows: Floats, unit: Codes, updates: Positions) -> Followed:
    """`updates` says how many of the outcome's have happened by each time."""
    time = np.repeat(
        np.arange(updates.size + 1), np.diff(updates, prepend=0, append=outcome.time.size)
    )
    exit, leaves = np.full(len(rows), updates.size, dtype=np.int32), outcome.fate != GOES_ON
    exit[outcome.subject[leaves]] = time[leaves]
    response = np.where(outcome.fate == CENSORED, GONE, outcome.response)
    order = np.argsort(outcome.subject, kind="stable")
    changes = (
        np.column_stack([outcome.subject, time, response]).astype(np.int32).take(order, axis=0)
    )
    strata = np.append(0, np.cumsum(np.bincount(outcome.stratum)))
    weight = outcome.at_s.weight / outcome.at_s.weight.mean()  # Single precision has less range.
    return Followed(
        rows, weight, unit, exit, outcome.censored, strata, outcome.first_response, changes
    )


class ReplicateExpansion:
    def __init__(
        self, sample: Followed, model: Model, beta: Floats, reach: Floats, runner: Runner
    ) -> None:
        self._sample, self._model, self._beta, self._reach = sample, model, beta, reach
        self._tolerance = replicate_tolerance(reach)
        self._terms = _polynomial(beta.shape[1])
        everyone = sample._replace(unit=np.zeros_like(sample.unit))
        ones = np.ones((1, LANES), np.int8)

        def moments(times: Positions) -> Floats:
            return self._own_moments(
                everyone, ones, _SHARED, np.column_stack([times, 0 * times]), beta[times]
            )

        halves = Runner(runner.threads, False).map(
            moments, np.array_split(np.arange(len(beta)), 2), ""
        )
        self._shared = np.concatenate(list(halves)).take(self._terms.times, axis=1)

    def _up_to(self, degree: int) -> Products:
        parent, column, first = self._terms.products
        return Products(parent[: first[degree]], column[: first[degree]], first[: degree + 1])

    def _pieces(self, count: int) -> Iterator[slice]:
        stride = 1 + 4 * WORK_PER_CALL // len(self._sample.rows)
        for begin in range(0, count, stride):
            stop_if_abandoned()
            yield slice(begin, begin + stride)

    def _moments(self, draws: Draws) -> Floats:
        """(times, LANES, products)"""
        products, times = self._up_to(_OWN), np.arange(len(self._beta))
        out = np.zeros((times.size, products.parent.size, LANES))
        for some in self._pieces(times.size):
            add_moments(
                self._sample, draws.values, self._model, products, self._beta, times[some], out
            )
        return out.swapaxes(1, 2)

    def _own_moments(
        self, sample: Followed, draws: Any, degree: int, cases: Positions, beta: Floats
    ) -> Floats:
        """(cases, products)"""
        products, times = self._up_to(degree), len(self._beta)
        out = np.zeros((len(cases), products.parent.size, LANES))
        for some in self._pieces(len(cases)):
            add_own_moments(
                sample, draws, self._model, products, beta[some], cases[some], times, out[some]
            )
        return out.sum(axis=2)

    def solve(self, draws: Draws) -> tuple[Floats, Bools]:
        """The coefficients (LANES, times, p), and which of them are within the tolerance."""
        (products, times, ways), p = self._terms, self._beta.shape[1]
        own = self._moments(draws).take(times[:, : products.first[_OWN - 1]], axis=2)
        polynomials = Polynomials(products, ways, own, self._shared)
        d, parts = np.zeros((*own.shape[:2], p)), np.zeros((*own.shape[:2], 3, p))

        def rooted(wanted: Bools) -> Bools:
            cases = np.argwhere(wanted).copy()
            find_roots(polynomials, inverse, cases, 0.01 * self._tolerance, d, parts)
            return wanted & (np.abs(d) @ self._reach < _LONGEST_SWING)

        with np.errstate(all="ignore"):
            inverse, near = _inverse_jacobians(own[..., 1 : 1 + p], self._shared[..., 1 : 1 + p])
            near[:, draws.lanes :] = False
            near = rooted(near)
            # As in a Newton solve, what is left out is at most the last terms times the swing.
            swing = np.abs(d) @ self._reach
            last_terms = np.linalg.norm(parts[:, :, OWN_LAST:] @ inverse, axis=3).sum(axis=2)
            trusted = near & (last_terms * swing <= self._tolerance)
            for _ in range(2):  # Elsewhere, shift the polynomial to agree with the exact score.
                if not (doubtful := near & ~trusted).any():
                    break
                cases, before = np.argwhere(doubtful).copy(), d.copy()
                beta = (self._beta[:, None] + d)[doubtful]
                exact = self._own_moments(self._sample, draws.values, 1, cases, beta)[:, 1:]
                own[doubtful, :, 0] += exact - parts[doubtful, SCORE]
                near &= rooted(doubtful) | trusted
                moved = np.linalg.norm(d - before, axis=2)
                trusted |= near & (moved * swing**2 <= self._tolerance)
        return (self._beta[:, None] + d).swapaxes(0, 1), trusted.T


def _inverse_jacobians(own: Floats, shared: Floats) -> tuple[Floats, Bools]:
    """Of minus the replicates', and which of them are near enough to the sample's to have one."""
    identity = np.eye(shared.shape[-1])
    values, vectors = np.linalg.eigh(np.nan_to_num(-shared, posinf=0, neginf=0))
    whiten = (vectors / np.sqrt(np.where(values > 1e-4 * values[:, -1:], values, np.nan))[:, None])[
        :, None
    ]
    near = np.linalg.norm(whiten.swapaxes(2, 3) @ own @ whiten + identity, axis=(2, 3)) < 0.3
    return np.linalg.inv(np.where(near[..., None, None], -own, identity)), near
