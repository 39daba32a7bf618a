"""The sum of many profiles' predictions from step hazards, and its gradient.

Estimates need seven digits and errors only three or four, so each has blocks of its own. For the
gradient of a large population, profiles with nearly the same hazard ratios count as one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from msengine.hazards.distinct import numbered_rows
from msengine.hazards.profiles import PredictionRequest
from msengine.hazards.standardising.averager import GradientOf
from msengine.hazards.standardising.jump_blocks import BlockEdges, Blocks, StepHazard, Timeline
from msengine.hazards.standardising.markov import (
    ESTIMATE_SERIES,
    SLOPE_SERIES,
    Cohorts,
    MarkovAverager,
    by_risk,
    in_lanes,
    least_steps,
    pilots_of,
    refined,
)
from msengine.inference.batches import Runner
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.population_steps import Pooling
from msengine_kernels.simd.lanes import LANES

_MOST_EXACT_WORK = 8 * 10**6  # profiles times jump times
_SLOPES_WORK = 8  # against that of the estimates
_MOST_EXACT_VALUES = 2**23
_TOLERANCE = 6e-7
_ROUGH_TOLERANCE = 3e-5  # of a subject's own prediction, which enters the errors alone
_LARGEST_BLOCK = 0.25  # of hazard. The series of the logarithm holds only for small ones.
_LARGEST_PRODUCT_STEP = 0.007
_SAMPLE = 4 * LANES
_LEAST_TO_MERGE = 10_000
_CELL_WIDTH = 0.1  # in log hazard ratios. It costs a gradient at most its square over 24.


Chain = Callable[[Floats], Floats]


class ProfileKind(NamedTuple):
    """Profiles that share their jumps, as those of a stratum do."""

    members: Positions
    hazards: list[StepHazard]  # for each transition of the request


def _is_small(line: Timeline, profiles: int, *, for_slopes: bool) -> bool:
    """Whether each jump can be a step of its own."""
    work = max(profiles, LANES) * len(line.jumps) * (_SLOPES_WORK if for_slopes else 1)
    held = (
        line.jumps.size
        * line.generators.outputs
        * (line.request.times.size if for_slopes else LANES)
    )
    return not line.hazards or (work <= _MOST_EXACT_WORK and held <= _MOST_EXACT_VALUES)


def _classes(
    line: Timeline, x: list[Floats], members: Positions
) -> list[tuple[Positions, Positions, BlockEdges]]:
    """Members of like risk, with their pilots and the cuts that suit them.

    Under hazard ratios the pilots are the hardest to get right. An additive model's rarest profiles
    are mostly noise, and would set the pace for all, so its pilots are a sample.
    """
    risks = line.risks([own[members] for own in x])
    classes = []
    for places in by_risk(np.arange(members.size), risks.sum(axis=0)):
        if line.is_proportional:
            pilots = pilots_of(members[places], risks[:, places])
        else:
            order = places[np.argsort(risks[:, places].sum(axis=0), kind="stable")]
            pilots = members[order[((np.arange(_SAMPLE) + 0.5) * order.size / _SAMPLE).astype(int)]]
        cuts = BlockEdges(line, line.largest_hazards([own[pilots] for own in x]))
        classes.append((members[places], pilots, cuts))
    return classes


def _blocks_at(
    line: Timeline, members: Positions, cuts: BlockEdges, fineness: float, parts: int
) -> Blocks:
    first_row = cuts.at(_LARGEST_BLOCK / fineness, parts=parts)
    return Blocks(line, [each.x for each in line.hazards], members, first_row, ESTIMATE_SERIES)


def _cohorts(line: Timeline, members: Positions, profiles: int, tolerance: float) -> list[Blocks]:
    x = [hazard.x for hazard in line.hazards]
    if _is_small(line, profiles, for_slopes=False):
        return [Blocks(line, x, members, np.arange(len(line.jumps) + 1))]
    cohorts = []
    for alike, pilots, cuts in _classes(line, x, members):
        blocks_at = partial(_blocks_at, line, alike, cuts)
        on_average = not line.is_proportional
        cohorts.append(
            refined(blocks_at, pilots, len(line.jumps), tolerance, on_average=on_average)[0]
        )
    return cohorts


class _Cells:
    """The members of one kind, in cells that count as one profile. Most cells have one member."""

    def __init__(self, line: Timeline, members: Positions, weights: Floats) -> None:
        self._weights = weights
        self._members = members
        self._first = np.arange(members.size + 1)
        self.x = [hazard.x[members] for hazard in line.hazards]
        if members.size >= _LEAST_TO_MERGE and line.is_proportional:
            logs = [np.log(np.maximum(x[:, 0], 1e-300)) / _CELL_WIDTH for x in self.x]
            cell = numbered_rows(members.size, [np.rint(log).astype(np.int64) for log in logs])
            sizes = np.abs(weights[members])
            totals = np.bincount(cell, sizes)
            self.x = [(np.bincount(cell, sizes * x[:, 0]) / totals)[:, None] for x in self.x]
            self._members = members[np.argsort(cell, kind="stable")]
            self._first = np.append(0, np.cumsum(np.bincount(cell)))
        self.count = self._first.size - 1

    def sums(self, hazards: list[StepHazard], cells: Positions) -> tuple[Floats, list[Floats]]:
        """Over each cell's members: of weight times x; and of that times each ratio's columns."""
        from scipy.sparse import csr_array

        counts = self._first[cells + 1] - self._first[cells]
        bounds = np.append(0, np.cumsum(counts))
        places = np.arange(bounds[-1])
        members = self._members[places + np.repeat(self._first[cells] - bounds[:-1], counts)]
        weighted = [hazard.x[members] * self._weights[members, None] for hazard in hazards]
        sums = [np.add.reduceat(own, bounds[:-1]) for own in weighted]
        of_ratios = []
        for hazard, own, summed in zip(hazards, weighted, sums, strict=True):
            if hazard.design:
                in_cells = csr_array((own[:, 0], places, bounds))
                of_ratios.append(np.hstack([in_cells @ hazard.design.columns[members], summed]))
        return np.hstack(sums), of_ratios


class _Slopes:
    """Of the weighted sum over one kind: in the jumps of each block, and in the coefficients."""

    def __init__(
        self, line: Timeline, members: Positions, weights: Floats, profiles: int, runner: Runner
    ) -> None:
        self._line = line
        self._ratios = np.flatnonzero([hazard.design is not None for hazard in line.hazards])
        self._shape = (line.request.times.size, line.generators.outputs)
        cells = _Cells(line, members, weights)
        cohorts = self._cohorts(cells, profiles)
        first_row = np.unique(np.concatenate([cohort.first_row for cohort in cohorts]))
        self._in_blocks, *self._in_ratios = self._blank(first_row.size - 1)
        tasks = [(cohort, task) for cohort in cohorts for task in cohort.tasks()]
        outcomes = runner.map(partial(self._of_task, cells), tasks, "Errors")
        for (cohort, _), (in_blocks, *in_ratios) in zip(tasks, outcomes, strict=True):
            self._in_blocks += in_blocks[_blocks_of(first_row[:-1], cohort.first_row)]
            for whole, part in zip(self._in_ratios, in_ratios, strict=True):
                whole += part
        self._blocks = [_blocks_of(rows, first_row) for rows in line.rows]

    def _cohorts(self, cells: _Cells, profiles: int) -> list[Blocks]:
        line = self._line
        every = np.arange(cells.count)
        if _is_small(line, profiles, for_slopes=True):
            return [Blocks(line, cells.x, every, np.arange(len(line.jumps) + 1))]
        least = least_steps(profiles)
        if cells.count < profiles / 4:
            least = max(least, 32)
        # A product step differs from a block's exponential by as much as its hazard.
        alone = np.inf if line.request.exponential else _LARGEST_PRODUCT_STEP
        return [
            Blocks(
                line,
                cells.x,
                alike,
                cuts.at(_LARGEST_BLOCK / 2, least=least, alone=alone),
                SLOPE_SERIES,
            )
            for alike, _, cuts in _classes(line, cells.x, every)
        ]

    def _blank(self, blocks: int) -> list[Floats]:
        """A ratio has a slope for each of its columns, and last that in its logarithm."""
        designs = [hazard.design for hazard in self._line.hazards if hazard.design]
        return [
            np.zeros((blocks, self._line.transition.size, *self._shape)),
            *(np.zeros((design.coefficients.size + 1, *self._shape)) for design in designs),
        ]

    def _of_task(self, cells: _Cells, task: tuple[Blocks, slice]) -> list[Floats]:
        cohort, places = task
        line = self._line
        slopes = self._blank(cohort.steps)
        wanted = np.zeros((cohort.steps, line.transition.size), dtype=bool)
        for rows, columns in zip(line.rows, line.columns, strict=False):
            wanted[:, columns] = np.diff(np.searchsorted(rows, cohort.first_row))[:, None] > 0
        baselines = cohort.totals[:, [line.columns[k].start for k in self._ratios]]
        changes = baselines[None, :, :, None].repeat(LANES, axis=3)
        for chunk, profiles in cohort.chunks(places, cohort.steps):
            count = chunk.stop - chunk.start
            weighted, of_ratios = cells.sums(line.hazards, profiles[:count])
            factor = np.zeros((weighted.shape[1], profiles.size))
            factor[:, :count] = weighted.T
            pooling = Pooling(line.transition, wanted, in_lanes(factor), slopes[0])
            sizes = cohort.sizes(profiles, cohort.all_times)
            tangents = cohort.tangents(sizes, self._ratios, changes, pooling)
            for summed, tangent, sums in zip(slopes[1:], tangents, of_ratios, strict=True):
                in_columns = tangent.reshape(-1, profiles.size)[:, :count] @ sums
                summed += in_columns.T.reshape(summed.shape)
        return slopes

    def add_gradient(self, outputs: Positions, times: Positions, gradient: Floats) -> None:
        line = self._line
        in_blocks = self._in_blocks[:, :, times, outputs]
        in_ratios = iter(self._in_ratios)
        for k, hazard in enumerate(line.hazards):
            of_hazard = np.ascontiguousarray(in_blocks[:, line.columns[k]] * line.factors[k])
            parameters = slice(hazard.first_parameter, hazard.first_parameter + hazard.jumps.size)
            gradient[parameters] += of_hazard.take(self._blocks[k], axis=0).reshape(-1, times.size)
            if hazard.design:
                summed = next(in_ratios)[:, times, outputs]
                hazard.design.add_gradient(summed[:-1], summed[-1], gradient)


def _blocks_of(rows: Positions, first_row: Positions) -> Positions:
    return np.searchsorted(first_row, rows, side="right") - 1


def _gradient(
    slopes: list[_Slopes], parameters: int, chain: Chain, outputs: Positions, times: Positions
) -> Floats:
    gradient = np.zeros((parameters, outputs.size))
    for of_kind in slopes:
        of_kind.add_gradient(outputs, times, gradient)
    return chain(gradient)


def jump_averager(
    request: PredictionRequest,
    kinds: list[ProfileKind],
    *,
    profiles: int,
    parameters: int,
    runner: Runner,
    chain: Chain = np.asarray,
) -> MarkovAverager:
    """For so many profiles, of which those that are of no kind have no prediction.

    `chain` takes a gradient in these `parameters` to one in the fit's, if those are others.
    """
    lines = [(Timeline(request, hazards), members) for members, hazards in kinds]

    def cohorts_within(tolerance: float) -> list[Blocks]:
        return [cohort for kind in lines for cohort in _cohorts(*kind, profiles, tolerance)]

    def differentiated(weights: Floats) -> GradientOf:
        slopes = [
            _Slopes(line, members[weights[members] != 0], weights, profiles, runner)
            for line, members in lines
            if line.hazards and len(line.jumps) and weights[members].any()
        ]
        return partial(_gradient, slopes, parameters, chain)

    cohorts = Cohorts(
        known=[members for _, members in lines],
        fine=partial(cohorts_within, _TOLERANCE),
        rough=partial(cohorts_within, _ROUGH_TOLERANCE),
    )
    averager = MarkovAverager(request, cohorts, differentiated, profiles=profiles, runner=runner)
    if not request.exponential and any(_overdraws(*kind) for kind in lines):
        averager.problems.append(
            "Some subjects' hazard increments exceed 1. step='exponential' keeps their "
            "probabilities in [0, 1]."
        )
    return averager


def _overdraws(line: Timeline, members: Positions) -> bool:
    if not line.hazards:
        return False
    pilots = pilots_of(members, line.risks([hazard.x[members] for hazard in line.hazards]))
    return line.overdraws([hazard.x[pilots] for hazard in line.hazards])
