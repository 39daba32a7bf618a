"""Standardising over step hazards, whose jumps are gathered in blocks that all profiles share.

A profile's hazard of transition k jumps by x_k'b_k(u). In a Cox model x_k is one number, the
hazard ratio. Over a block, the logarithm of the product of the steps is

    Σ_k (x_k' Σ_u b_k(u)) E_k + Σ_(j<k) (x_j' L_jk x_k) (E_j E_k - E_k E_j) + ...,
    L_jk = ½ Σ_(u<v) (b_j(u) b_k(v)' - b_j(v) b_k(u)'),

less ½ Σ_u dA(u)² if the steps are I + dA (Magnus 1954). So a profile costs blocks, and not jumps.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msengine.hazards.profiles import PredictionRequest
from msengine.hazards.standardising.generators import Generators
from msengine.hazards.standardising.markov import (
    Cohort,
    MarkovAverager,
    Stepped,
    by_risk,
    from_lanes,
    in_lanes,
    least_steps,
    pilots_of,
    refined,
    schedule_of,
)
from msengine.inference.batches import Runner
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.population_steps import Directions, Pooling
from msengine_kernels.simd.lanes import LANES

_MOST_EXACT_WORK = 2 * 10**6  # profiles times jump times
_MOST_EXACT_SLOPES = 2**23
_LARGEST_BLOCK = 0.25  # of hazard. The series of the logarithm holds only for small ones.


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


class Kind(NamedTuple):
    """Profiles that share their jumps, as those of a stratum do."""

    members: Positions
    hazards: list[StepHazard]  # for each transition of the request


class _Timeline:
    """The jumps of one kind side by side, with a row for each time.

    For the time in each state, rows that only let time pass lie between them, in a last column.
    """

    def __init__(self, request: PredictionRequest, hazards: list[StepHazard]) -> None:
        self.request = request
        self.hazards = hazards
        self.generators = Generators(request)
        self.factors = list(request.factors.values())
        widths = [hazard.jumps.shape[1] for hazard in hazards]
        self.transition = np.repeat(np.arange(len(hazards)), widths)
        bounds = np.cumsum([0, *widths, *[1] * request.areas]).tolist()
        self.columns = [slice(*bound) for bound in pairwise(bounds)]
        passed = np.maximum(request.times, request.s) if request.areas else []
        time = np.unique(np.concatenate([passed, *(hazard.time for hazard in hazards)]))
        stride = 2 if request.areas else 1
        self.rows = [stride * (np.searchsorted(time, hazard.time) + 1) - 1 for hazard in hazards]
        self.jumps = np.zeros((stride * time.size, bounds[-1]))
        for k, hazard in enumerate(hazards):
            self.jumps[self.rows[k], self.columns[k]] = hazard.jumps * self.factors[k]
        self.waits = np.zeros(len(self.jumps))
        if request.areas:
            self.waits[::2] = np.diff(time, prepend=request.s) / self.generators.span
            self.jumps[:, -1] = self.waits
        self.first_row = np.append(0, stride * np.searchsorted(time, request.times, side="right"))

    def x(self, profiles: Positions) -> list[Floats]:
        """(columns, profiles) for each matrix."""
        of_time = [np.ones((1, profiles.size))] * self.request.areas
        return [hazard.x[profiles].T for hazard in self.hazards] + of_time

    def risks(self, profiles: Positions) -> Floats:
        """(transitions, profiles): the root of the sum of the squared jumps."""
        risks = np.zeros((len(self.hazards), profiles.size))
        for k, hazard in enumerate(self.hazards):
            jumps = self.jumps[:, self.columns[k]]
            x = hazard.x[profiles]
            risks[k] = np.sqrt(np.abs(np.einsum("ij,ij->i", x @ (jumps.T @ jumps), x)))
        return risks

    def largest_hazards(self, profiles: Positions) -> Floats:
        """(rows,): the largest jump that any of the profiles has, summed over the transitions."""
        largest = np.zeros(len(self.jumps))
        for k, hazard in enumerate(self.hazards):
            x = hazard.x[profiles]
            x = x.max(keepdims=True) if hazard.design else x
            largest[self.rows[k]] += np.abs(x @ hazard.jumps.T).max(axis=0) * self.factors[k]
        return largest

    def overdraws(self, profiles: Positions) -> bool:
        """Whether a product step takes more out of a state than it has, for any of the profiles."""
        jumps = self.jumps[self.largest_hazards(profiles) > 1]
        leaving = np.zeros((self.generators.outputs, len(jumps), profiles.size))
        x = self.x(profiles)
        for k, left in enumerate(self.generators.entries.left):
            leaving[left] += jumps[:, self.columns[k]] @ x[k]
        return bool((leaving > 1 + 1e-12).any())

    def block_starts(self, hazard: Floats, least: int, fineness: float, parts: int) -> Positions:
        """Blocks have a bounded hazard, and a bounded share of all before their report time."""
        counts = np.diff(self.first_row)
        length = hazard * (fineness / _LARGEST_BLOCK)  # in blocks
        for amount in (hazard, self.waits):
            so_far = np.append(0.0, np.cumsum(amount))[self.first_row[1:]].repeat(counts)
            length = np.maximum(length, least * amount / np.maximum(so_far, 1e-300))
        length = np.minimum(length * parts, 1.0)
        starts = np.diff(np.floor(np.cumsum(length) - length), prepend=-1) > 0
        starts |= (length == 1) | np.roll(length == 1, 1)
        starts[self.first_row[self.first_row < starts.size]] = True
        return np.flatnonzero(starts)


class _Blocks(Cohort):
    """A step for each block of rows. A block of one row is exact."""

    def __init__(self, line: _Timeline, members: Positions, starts: Positions) -> None:
        self.generators = line.generators
        self.members = members
        self._line = line
        self._starts = starts
        self._lengths = np.diff(starts, append=len(line.jumps))
        exact = starts.size == len(line.jumps)
        exponential = line.request.exponential
        self._totals = line.jumps if exact else np.add.reduceat(line.jumps, starts)
        self._pairs = [] if exact else self.generators.pairs(squares=not exponential)
        self.schedule = schedule_of(
            np.searchsorted(starts, line.first_row), exponential | (self._lengths > 1), exact=exact
        )
        self._ratios = np.flatnonzero([hazard.design is not None for hazard in line.hazards])
        self._coefficients = self._coefficients_of_features()

    def _coefficients_of_features(self) -> Floats:
        """(blocks, entries, features), where the features are the columns and their products."""
        line = self._line
        generators = self.generators
        parts = [np.empty((self.steps, generators.entries.row.size, 0))]
        for entries, columns in zip(generators.linear, line.columns, strict=True):
            parts.append(entries[:, None] * self._totals[:, None, columns])
        iterated, squares = self._second_order()
        for j, k in self._pairs:
            place = np.s_[:, None, line.columns[j], line.columns[k]]
            terms = generators.commutator(j, k)[:, None, None] * iterated[place]
            terms -= generators.square(j, k)[:, None, None] * squares[place] / 2
            parts.append(terms.reshape(*terms.shape[:2], -1))
        return np.concatenate(parts, axis=2)

    def _second_order(self) -> tuple[Floats, Floats]:
        """L between all columns, and under product steps the sums of the jumps' products."""
        jumps = self._line.jumps
        iterated, squares = np.zeros((2, self.steps * bool(self._pairs), *jumps.shape[1:] * 2))
        for block in np.flatnonzero(self._lengths > 1).tolist() if self._pairs else []:
            some = jumps[self._starts[block] :][: self._lengths[block]]
            iterated[block] = some.cumsum(axis=0).T @ some
            if not self._line.request.exponential:
                squares[block] = some.T @ some
        return (iterated - iterated.mT) / 2, squares

    def sizes(self, profiles: Positions, times: slice) -> Floats:
        steps = slice(*self.schedule.first_step[[times.start, times.stop]])
        x = self._line.x(profiles)
        products = [(x[j][:, None] * x[k]).reshape(-1, profiles.size) for j, k in self._pairs]
        features = in_lanes(np.concatenate([np.empty((0, profiles.size)), *x, *products]))
        count, entries, width = self._coefficients[steps].shape
        sizes = self._coefficients[steps].reshape(count * entries, width) @ features
        return sizes.reshape(len(features), count, entries, LANES)

    def blank_slopes(self) -> list[Floats]:
        """In each block's jumps, and in the coefficients of each hazard ratio."""
        line = self._line
        outputs = (line.request.times.size, self.generators.outputs)
        designs = [hazard.design for hazard in line.hazards if hazard.design]
        return [
            np.zeros((self.steps, line.transition.size, *outputs)),
            *(np.zeros((design.coefficients.size + 1, *outputs)) for design in designs),
        ]

    @cached_property
    def _blocks_of_jumps(self) -> list[Positions]:
        return [np.searchsorted(self._starts, rows, side="right") - 1 for rows in self._line.rows]

    @cached_property
    def _shared_by_batches(self) -> tuple[np.ndarray, Floats]:
        """Which blocks have jumps in each column; and the baselines' totals, in lanes."""
        line = self._line
        wanted = np.zeros((self.steps, line.transition.size), dtype=bool)
        for blocks, columns in zip(self._blocks_of_jumps, line.columns, strict=False):
            wanted[blocks, columns] = True
        totals = self._totals[:, [line.columns[k].start for k in self._ratios]]
        return wanted, totals[None, :, :, None].repeat(LANES, axis=3)

    def add_slopes(
        self, profiles: Positions, weights: Floats, stepped: Stepped, slopes: list[Floats]
    ) -> None:
        line = self._line
        if not line.hazards:
            return
        wanted, totals = self._shared_by_batches
        weighted = [x * weights for x in line.x(profiles)[: len(line.hazards)]]
        pooling = Pooling(line.transition, wanted, in_lanes(np.concatenate(weighted)), slopes[0])
        tangent = np.empty((profiles.size // LANES, self._ratios.size, *slopes[0].shape[2:], LANES))
        self.differentiate(stepped, pooling, Directions(self._ratios, totals, tangent))
        for place, k in enumerate(self._ratios.tolist()):
            design = line.hazards[k].design
            assert design is not None
            in_logs = from_lanes(tangent[:, place]).reshape(-1, profiles.size) * weighted[k]
            summed = slopes[1 + place].reshape(-1, len(in_logs))
            summed[:-1] += (in_logs @ design.columns[profiles]).T
            summed[-1] += in_logs.sum(axis=1)

    def add_gradient(
        self, slopes: list[Floats], outputs: Positions, times: Positions, gradient: Floats
    ) -> None:
        line = self._line
        in_blocks = slopes[0][:, :, times, outputs]
        of_ratios = iter(slopes[1:])
        for k, hazard in enumerate(line.hazards):
            in_jumps = (in_blocks[:, line.columns[k]] * line.factors[k])[self._blocks_of_jumps[k]]
            parameters = slice(hazard.first_parameter, hazard.first_parameter + hazard.jumps.size)
            gradient[parameters] += in_jumps.reshape(-1, outputs.size)
            if design := hazard.design:
                summed = next(of_ratios)[:, times, outputs]
                design.add_gradient(summed[:-1], summed[-1], gradient)


def _cohorts(line: _Timeline, members: Positions, profiles: int) -> list[_Blocks]:
    rows = len(line.jumps)
    slopes = line.jumps.size * line.request.times.size * line.generators.outputs
    small = max(profiles, LANES) * rows <= _MOST_EXACT_WORK and slopes <= _MOST_EXACT_SLOPES
    if small or not line.hazards or not rows:
        return [_Blocks(line, members, np.arange(rows))]
    cohorts = []
    for alike in by_risk(members, line.risks(members).sum(axis=0)):
        pilots = pilots_of(alike, line.risks(alike))
        starts = partial(line.block_starts, line.largest_hazards(pilots), least_steps(profiles))
        cohorts.append(refined(partial(_blocks_at, line, alike, starts), pilots, rows)[0])
    return cohorts


def _blocks_at(
    line: _Timeline,
    members: Positions,
    starts: Callable[[float, int], Positions],
    fineness: float,
    parts: int,
) -> _Blocks:
    return _Blocks(line, members, starts(fineness, parts))


def jump_averager(
    request: PredictionRequest, kinds: list[Kind], *, profiles: int, parameters: int, runner: Runner
) -> MarkovAverager[_Blocks]:
    """For so many profiles, of which those that are of no kind have no prediction."""
    cohorts = []
    overdrawn = False
    for members, hazards in kinds:
        line = _Timeline(request, hazards)
        cohorts += _cohorts(line, members, profiles)
        if hazards and not request.exponential:
            overdrawn |= line.overdraws(pilots_of(members, line.risks(members)))
    averager = MarkovAverager(
        request, cohorts, profiles=profiles, parameters=parameters, runner=runner
    )
    if overdrawn:
        averager.problems.append(
            "Some subjects' hazard increments exceed 1. step='exponential' keeps their "
            "probabilities in [0, 1]."
        )
    return averager
