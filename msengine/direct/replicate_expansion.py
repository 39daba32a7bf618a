"""Bootstrap replicates of a large sample, from a Taylor expansion of their scores.

A replicate's solution lies within about 1/√n of the sample's. Its own moments give the terms of
its score up to the square of that distance, and the sample's serve for the next two powers.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine.direct.outcome import LandmarkOutcome
from msengine.direct.path import WORK_PER_CALL
from msengine.direct.solver import replicate_tolerance
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.cohort import CENSORED, GOES_ON
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.direct.replicate_moments import add_moments, add_own_moments
from msengine_kernels.direct.score_roots import OWN_LAST, SCORE, Polynomials, find_roots
from msengine_kernels.direct.subject_blocks import GONE, Followed, Products
from msengine_kernels.simd.lanes import LANES

_REPLICATE_DEGREE = 3  # the highest of a replicate's moments
_SAMPLE_DEGREE = 5
_MOST_COLUMNS = 5
_SUBJECTS_PER_COLUMN = 2000
_MOST_TIMES = 1000
_LONGEST_SWING = 1.0  # of any linear predictor, from the sample's


def is_worthwhile(subjects: int, cells: int, columns: int, times: int) -> bool:
    """Other ways are faster for few distinct rows or more columns, and for small samples."""
    large = subjects >= _SUBJECTS_PER_COLUMN * columns and 8 * cells > subjects
    return large and columns <= _MOST_COLUMNS and 0 < times <= _MOST_TIMES


class _Polynomial(NamedTuple):
    """times[j, m] is the number of product m times column j. See `Polynomials` for the rest."""

    products: Products
    times: Positions
    ways: Floats

    def up_to(self, degree: int) -> Products:
        parent, column, first = self.products
        return Products(parent[: first[degree]], column[: first[degree]], first[: degree + 1])


@lru_cache(maxsize=8)
def _polynomial(columns: int) -> _Polynomial:
    # A product is the ascending tuple of its columns.
    by_degree = [
        list(combinations_with_replacement(range(columns), degree))
        for degree in range(_SAMPLE_DEGREE + 1)
    ]
    number = {product: m for m, product in enumerate(chain.from_iterable(by_degree))}
    parents = np.array(
        [(number[product[:-1]], product[-1] if product else 0) for product in number], np.int32
    )
    first = np.cumsum([len(degree) for degree in by_degree], dtype=np.int32)
    lower = [product for product in number if len(product) < _SAMPLE_DEGREE]
    times = [[number[tuple(sorted((*product, j)))] for j in range(columns)] for product in lower]
    ways = [
        math.factorial(len(product))
        / math.prod(math.factorial(product.count(j)) for j in set(product))
        for product in lower
    ]
    products = Products(parents[:, 0].copy(), parents[:, 1].copy(), first)
    return _Polynomial(products, np.transpose(times), np.array(ways))


def followed(outcome: LandmarkOutcome, rows: Floats, unit: Codes, updates: Positions) -> Followed:
    """`updates` says how many of the outcome's have happened by each time."""
    time = np.repeat(
        np.arange(updates.size + 1), np.diff(updates, prepend=0, append=outcome.time.size)
    )
    leaves = outcome.fate != GOES_ON
    exit = np.full(len(rows), updates.size, dtype=np.int32)
    exit[outcome.subject[leaves]] = time[leaves]
    response = np.where(outcome.fate == CENSORED, GONE, outcome.response)
    order = np.argsort(outcome.subject, kind="stable")
    changes = (
        np.column_stack([outcome.subject, time, response]).astype(np.int32).take(order, axis=0)
    )
    strata = np.append(0, np.cumsum(np.bincount(outcome.stratum)))
    weight = outcome.at_s.weight / outcome.at_s.weight.mean()  # Single precision has less range.
    return Followed(
        rows=rows,
        weight=weight,
        unit=unit,
        exit=exit,
        censored=outcome.censored,
        first_subject=strata,
        first_response=outcome.first_response,
        changes=changes,
    )


def _pieces(sample: Followed, count: int) -> Iterator[slice]:
    """Of so many passes over the sample, with a look for Ctrl-C between them."""
    stride = 1 + 4 * WORK_PER_CALL // len(sample.rows)
    for begin in range(0, count, stride):
        stop_if_abandoned()
        yield slice(begin, begin + stride)


def _moments_of_cases(
    sample: Followed,
    draws: NDArray[Any],
    model: BinomialModel,
    *,
    degree: int,
    cases: Positions,
    beta: Floats,
    times: int,
) -> Floats:
    """(cases, products). A case is one of the `times` and a lane, and has a row of `beta`."""
    products = _polynomial(beta.shape[1]).up_to(degree)
    out = np.zeros((len(cases), products.parent.size, LANES))
    for some in _pieces(sample, len(cases)):
        add_own_moments(sample, draws, model, products, beta[some], cases[some], times, out[some])
    return out.sum(axis=2)


@dataclass(frozen=True, eq=False)
class ReplicateExpansion:
    """What the replicates of one problem share."""

    sample: Followed
    model: BinomialModel
    beta: Floats  # (times, columns) the sample's solution
    reach: Floats  # (columns,) the largest size of each
    sample_moments: Floats  # (times, columns, products)

    @classmethod
    def about(
        cls, beta: Floats, sample: Followed, model: BinomialModel, reach: Floats, runner: Runner
    ) -> "ReplicateExpansion":
        everyone = sample._replace(unit=np.zeros_like(sample.unit))
        drawn_once = np.ones((1, LANES), np.int8)

        def moments(times: Positions) -> Floats:
            return _moments_of_cases(
                everyone,
                drawn_once,
                model,
                degree=_SAMPLE_DEGREE,
                cases=np.column_stack([times, np.zeros_like(times)]),
                beta=beta[times],
                times=len(beta),
            )

        halves = np.array_split(np.arange(len(beta)), 2)
        sums = np.concatenate(list(Runner(runner.threads, progress=False).map(moments, halves, "")))
        return cls(sample, model, beta, reach, sums.take(_polynomial(beta.shape[1]).times, axis=1))

    def _replicate_moments(self, draws: Draws) -> Floats:
        """(times, LANES, columns, products)"""
        polynomial = _polynomial(self.beta.shape[1])
        products = polynomial.up_to(_REPLICATE_DEGREE)
        times = np.arange(len(self.beta))
        out = np.zeros((times.size, products.parent.size, LANES))
        for some in _pieces(self.sample, times.size):
            add_moments(
                self.sample, draws.values, self.model, products, self.beta, times[some], out
            )
        lower = products.first[_REPLICATE_DEGREE - 1]
        return out.swapaxes(1, 2).take(polynomial.times[:, :lower], axis=2)

    def _exact_scores(self, draws: Draws, shift: Floats, wanted: Bools) -> Floats:
        """(cases, columns), at the wanted ones of the (times, LANES) shifted solutions."""
        moments = _moments_of_cases(
            self.sample,
            draws.values,
            self.model,
            degree=1,
            cases=np.argwhere(wanted).copy(),
            beta=(self.beta[:, None] + shift)[wanted],
            times=len(self.beta),
        )
        return moments[:, 1:]

    def solve(self, draws: Draws) -> tuple[Floats, Bools]:
        """The coefficients (LANES, times, columns), and which of them are within the tolerance."""
        times, columns = self.beta.shape
        tolerance = replicate_tolerance(self.reach)
        polynomial = _polynomial(columns)
        moments = self._replicate_moments(draws)
        scores = Polynomials(polynomial.products, polynomial.ways, moments, self.sample_moments)
        shift = np.zeros((times, LANES, columns))  # from the sample's solution
        parts = np.zeros((times, LANES, 3, columns))  # of the score: its value and its last terms

        def rooted(wanted: Bools) -> Bools:
            find_roots(scores, inverse, np.argwhere(wanted).copy(), 0.01 * tolerance, shift, parts)
            return wanted & (np.abs(shift) @ self.reach < _LONGEST_SWING)

        with np.errstate(all="ignore"):
            linear = slice(1, 1 + columns)
            inverse, near = _inverse_jacobians(
                moments[..., linear], self.sample_moments[..., linear]
            )
            near[:, draws.lanes :] = False
            near = rooted(near)
            # As in a Newton solve, what is left out is at most the last terms times the swing.
            swing = np.abs(shift) @ self.reach
            last_terms = np.linalg.norm(parts[:, :, OWN_LAST:] @ inverse, axis=3).sum(axis=2)
            trusted = near & (last_terms * swing <= tolerance)
            for _ in range(2):  # Elsewhere, move the polynomial to agree with the exact score.
                doubtful = near & ~trusted
                if not doubtful.any():
                    break
                before = shift.copy()
                exact = self._exact_scores(draws, shift, doubtful)
                moments[doubtful, :, 0] += exact - parts[doubtful, SCORE]
                near &= rooted(doubtful) | trusted
                moved = np.linalg.norm(shift - before, axis=2)
                trusted |= near & (moved * swing**2 <= tolerance)
        return (self.beta[:, None] + shift).swapaxes(0, 1), trusted.T


def _inverse_jacobians(of_replicates: Floats, of_sample: Floats) -> tuple[Floats, Bools]:
    """Of minus the replicates', and which of them are near enough to the sample's to have one."""
    identity = np.eye(of_sample.shape[-1])
    values, vectors = np.linalg.eigh(np.nan_to_num(-of_sample, posinf=0, neginf=0))
    values = np.where(values > 1e-4 * values[:, -1:], values, np.nan)
    whiten = (vectors / np.sqrt(values)[:, None])[:, None]
    whitened = whiten.swapaxes(2, 3) @ of_replicates @ whiten
    near = np.linalg.norm(whitened + identity, axis=(2, 3)) < 0.3
    return np.linalg.inv(np.where(near[..., None, None], -of_replicates, identity)), near
