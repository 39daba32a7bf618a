"""Standardising over step hazards, whose jumps are gathered in blocks that all profiles share.

A profile's hazard of transition k jumps by x_k'b_k(u). In a Cox model x_k is one number, the
hazard ratio. Over a block, the logarithm of the product of the steps is

    Σ_k (x_k' Σ_u b_k(u)) E_k + Σ_(j<k) (x_j' L_jk x_k) (E_j E_k - E_k E_j) + ...,
    L_jk = ½ Σ_(u<v) (b_j(u) b_k(v)' - b_j(v) b_k(u)'),

less ½ Σ_u dA(u)² if the steps are I + dA (Magnus 1954). So a profile costs blocks, and not jumps.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msengine.hazards.profiles import PredictionRequest
from msengine.hazards.standardising.generators import Generators
from msengine.hazards.standardising.markov import EXACT_SERIES, ProfileSweep, in_lanes
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.population_steps import Schedule, block_sums
from msengine_kernels.simd.lanes import LANES

_MOST_FUSED = 128
_triangle = cache(np.triu_indices)


class RatioDesign(NamedTuple):
    """For hazard ratios exp((columns - centre) @ coefficients)."""

    columns: Floats  # (profiles, columns)
    coefficients: Positions  # (columns,) their places among the parameters
    centre: Floats  # (parameters up to the last coefficient,)

    def add_gradient(self, in_columns: Floats, in_logs: Floats, gradient: Floats) -> None:
        """From the sums of the slopes in the log ratios (k,), and of those times each column."""
        gradient[self.coefficients] += in_columns
        gradient[: self.centre.size] -= np.outer(self.centre, in_logs)


class StepHazard(NamedTuple):
    """A transition's jumps in (s, the last time], for the profiles of one kind."""

    time: Floats
    jumps: Floats  # (times, columns)
    x: Floats  # (profiles of all kinds, columns)
    first_parameter: int  # The jumps are parameters of the fit from here on, in C order.
    design: RatioDesign | None = None  # where x is a hazard ratio


class Timeline:
    """The jumps of one kind side by side, with a row for each time.

    For the time in each state, rows that only let time pass lie between them, in a last column.
    """

    def __init__(self, request: PredictionRequest, hazards: list[StepHazard]) -> None:
        self.request = request
        self.hazards = hazards
        self.is_proportional = all(hazard.design for hazard in hazards)
        self.generators = Generators(request)
        self.factors = list(request.factors.values())
        widths = [hazard.jumps.shape[1] for hazard in hazards]
        self.transition = np.repeat(np.arange(len(hazards)), widths)
        bounds = np.cumsum([0, *widths, *[1] * request.areas]).tolist()
        self.columns = [slice(*bound) for bound in pairwise(bounds)]
        passed = np.maximum(request.times, request.s) if request.areas else np.empty(0)
        time = np.unique(np.concatenate([passed, *(hazard.time for hazard in hazards)]))
        stride = 2 if request.areas else 1
        self.rows = [stride * (np.searchsorted(time, hazard.time) + 1) - 1 for hazard in hazards]
        self.jumps = np.zeros((stride * time.size, bounds[-1]))
        for k, hazard in enumerate(hazards):
            self.jumps[self.rows[k], self.columns[k]] = hazard.jumps * self.factors[k]
        self.waits = np.zeros(len(self.jumps))
        if request.areas:
            readings = request.clock(np.append(request.s, time))
            self.waits[::2] = np.diff(readings) / self.generators.span
            self.jumps[:, -1] = self.waits
        self._squares = self.jumps.T @ self.jumps
        self.first_row = np.append(0, stride * np.searchsorted(time, request.times, side="right"))

    def share_columns(self, j: int, k: int) -> bool:
        """Whether two matrices, with j <= k, belong to transitions that have one design."""
        return k < len(self.hazards) and self.hazards[j].x is self.hazards[k].x

    def risks(self, x: list[Floats]) -> Floats:
        """(transitions, profiles): the root of the sum of a profile's squared jumps.

        Here and below, x has the rows (profiles, columns) of some profiles for each transition.
        """
        squares = [
            np.einsum("ij,ij->i", own @ self._squares[columns, columns], own)
            for own, columns in zip(x, self.columns, strict=False)
        ]
        return np.sqrt(np.abs(squares))

    def largest_hazards(self, x: list[Floats]) -> Floats:
        """(rows,): the largest jump that any of the profiles has, summed over the transitions.

        Additive jumps have either sign and mostly cancel, so their mean size is taken.
        """
        largest = np.zeros(len(self.jumps))
        for k, hazard in enumerate(self.hazards):
            own = x[k].max(keepdims=True) if hazard.design else x[k]
            largest[self.rows[k]] += np.abs(own @ hazard.jumps.T).mean(axis=0) * self.factors[k]
        return largest

    def overdraws(self, x: list[Floats]) -> bool:
        """Whether a product step takes more out of a state than it has, for any of the profiles."""
        jumps = self.jumps[self.largest_hazards(x) * len(x[0]) > 1]
        leaving = np.zeros((self.generators.outputs, len(jumps), len(x[0])))
        for k, left in enumerate(self.generators.entries.left):
            leaving[left] += jumps[:, self.columns[k]] @ x[k].T
        return bool((leaving > 1 + 1e-12).any())


class BlockEdges:
    """Where the rows of a timeline are cut into blocks, for profiles with so much hazard."""

    def __init__(self, line: Timeline, hazard: Floats) -> None:
        self._bounds = line.first_row
        amounts = [hazard, line.waits] if line.request.areas else [hazard]
        self._running = [np.append(0.0, np.cumsum(amount)) for amount in amounts]

    def at(
        self, largest: float, *, least: int = 1, parts: int = 1, alone: float = np.inf
    ) -> Positions:
        """The first row of each block, and the end of the last.

        A block has at most twice the `largest` hazard, unless it is a single row. Before each
        report time lie at `least` so many. Each is then cut into so many `parts`. A row with more
        hazard than `alone` is a block in any case.
        """
        cuts = [self._bounds]
        if alone < np.inf:
            rows = np.flatnonzero(np.diff(self._running[0]) > alone)
            cuts += [rows, rows + 1]
        for running, most in zip(self._running, (largest, np.inf), strict=False):
            begin = running[self._bounds[:-1]]
            end = running[self._bounds[1:]]
            wanted = (end - begin) / np.clip(end / least, 1e-300, most)
            counts = np.minimum(parts * np.ceil(wanted), 4 * running.size).astype(np.int64)
            span = np.repeat(np.arange(counts.size), counts)
            width = (end - begin)[span] / counts[span]
            place = np.arange(span.size) - (np.cumsum(counts) - counts)[span]
            rows = np.searchsorted(running, begin[span] + place * width, side="right") - 1
            rows = np.minimum(rows, running.size - 2)
            cuts += [rows, rows[running[rows + 1] - running[rows] >= width] + 1]
            if counts.max() == 4 * running.size:
                return np.arange(running.size)
        return np.unique(np.concatenate(cuts))


class _Term(NamedTuple):
    """A part of each block's matrix: its entries times a sum over some features of a profile."""

    entries: Floats
    matrices: tuple[int, ...]  # The features are the products of their columns.
    coefficients: Floats  # (blocks, features)
    is_folded: bool = False  # The two matrices are one, so each product of columns comes once.


def _folded(form: Floats) -> Floats:
    """(blocks, upper triangle): the coefficients of x'Mx, from M (blocks, columns, columns)."""
    rows, columns = _triangle(form.shape[1])
    both_ways = (form + form.mT).reshape(len(form), -1).take(rows * form.shape[1] + columns, axis=1)
    return both_ways * np.where(rows == columns, 0.5, 1.0)


def _features(x: list[Floats], matrices: tuple[int, ...], is_folded: bool) -> Floats:
    """(features, profiles), from each transition's x (columns, profiles)."""
    first, *others = (x[k] for k in matrices)
    if is_folded:
        rows, columns = _triangle(len(first))
        return first[rows] * first[columns]
    return (first[:, None] * others[0]).reshape(-1, first.shape[1]) if others else first


class Blocks(ProfileSweep):
    """A step for each block of rows. A block of one row is exact."""

    def __init__(
        self,
        line: Timeline,
        x: list[Floats],
        members: Positions,
        first_row: Positions,
        tolerance: float = EXACT_SERIES,
    ) -> None:
        """The members are rows of x. `first_row` has that of each block, and the end."""
        self.generators = line.generators
        self.members = members
        self.first_row = first_row
        self._line = line
        self._x = x
        exponential = line.request.exponential
        gathered = np.diff(first_row) > 1
        self._pairs = self.generators.pairs(squares=not exponential) if gathered.any() else []
        first_step = np.searchsorted(first_row, line.first_row)
        self.schedule = Schedule(first_step, exponential | gathered, tolerance)
        self.totals, iterated, squares = self._sums(gathered)
        self._terms = self._terms_of(iterated, squares)
        # With few features, one product gives all entries. With many, it would repeat each sum.
        self._fused: Floats | None = None
        if sum(term.coefficients.shape[1] for term in self._terms) <= _MOST_FUSED:
            parts = [term.entries[:, None] * term.coefficients[:, None] for term in self._terms]
            nothing = np.empty((self.steps, self.generators.entries.row.size, 0))
            self._fused = np.concatenate([nothing, *parts], axis=2)

    def _sums(self, gathered: Bools) -> tuple[Floats, Floats, Floats]:
        """Each block's total jumps, its iterated sums between all columns, and any squares."""
        jumps = self._line.jumps
        columns = jumps.shape[1]
        if not gathered.any():
            return jumps, np.empty(0), np.empty(0)
        totals = np.zeros((self.steps, columns))
        iterated = np.zeros((self.steps, columns, columns))
        squares = np.zeros((0 if self._line.request.exponential else self.steps, columns, columns))
        block_sums(jumps, self.first_row, totals, iterated, squares)
        if len(squares):
            squares[~gathered] = 0.0
        return totals, iterated, squares

    def _terms_of(self, iterated: Floats, squares: Floats) -> list[_Term]:
        generators = self.generators
        columns = self._line.columns
        terms = [
            _Term(entries, (k,), self.totals[:, columns[k]])
            for k, entries in enumerate(generators.linear)
        ]
        for j, k in self._pairs:
            lead = iterated[:, columns[k], columns[j]].mT - iterated[:, columns[j], columns[k]]
            parts = [
                (generators.commutator(j, k) / 2, lead),
                (generators.square(j, k) / -2, squares[:, columns[j], columns[k]]),
            ]
            is_folded = self._line.share_columns(j, k)
            for entries, form in parts:
                if entries.any() and form.any():
                    coefficients = _folded(form) if is_folded else form.reshape(self.steps, -1)
                    terms.append(_Term(entries, (j, k), coefficients, is_folded))
        return terms

    def sizes(self, profiles: Positions, times: slice) -> Floats:
        x = [own[profiles].T for own in self._x]
        x += [np.ones((1, profiles.size))] * self._line.request.areas
        features = [_features(x, term.matrices, term.is_folded) for term in self._terms]
        steps = slice(*self.schedule.first_step[[times.start, times.stop]])
        if self._fused is None:
            sums = np.empty((len(self._terms), steps.stop - steps.start, profiles.size))
            for term, own, out in zip(self._terms, features, sums, strict=True):
                np.matmul(term.coefficients[steps], own, out=out)
            by_term = np.transpose([term.entries for term in self._terms])
            sizes = np.tensordot(by_term, sums, axes=1)
            return in_lanes(sizes.swapaxes(0, 1))
        count, entries, width = self._fused[steps].shape
        by_batch = in_lanes(np.concatenate([np.empty((0, profiles.size)), *features]))
        sizes = self._fused[steps].reshape(count * entries, width) @ by_batch
        return sizes.reshape(len(by_batch), count, entries, LANES)
