"""The sum of a Markov model's predictions over many profiles, in time linear in their number.

Profiles of like risk form a `ProfileSweep`, which cuts time into a few dozen steps. Each kind
of model says what its subjects' matrices are in those steps, and the kernels do the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from msengine.hazards.profiles import PredictionRequest
from msengine.hazards.standardising.averager import Averager, GradientOf, WeightedSum
from msengine.hazards.standardising.generators import Generators
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.population_steps import (
    Directions,
    Pooling,
    Schedule,
    add_slopes,
    advance,
)
from msengine_kernels.simd.lanes import LANES

# Where the series of a step's exponential end: if the step is exact, for estimates, and for slopes.
EXACT_SERIES, ESTIMATE_SERIES, SLOPE_SERIES = 1e-14, 1e-7, 1e-4
_FINEST = 1e9
_CHUNK_VALUES = 2**17  # of the matrices that are made at once, which then stay in the cache
_LEAST_BATCHES = 4  # in a chunk, unless there are thousands of steps
_TASK_WORK = 2**17  # profiles times steps
_RISK_RATIO = 4.0  # between the members of a cohort, at most
_LEAST_OF_RISK = 1 / 4  # of the median. Profiles below it would take as many steps in any case.
_NO_TRAIL = np.empty((0, 0, 0, 0, LANES))


def least_steps(profiles: int) -> int:
    """For derivatives, before any report time. They are taken to be constant within a step."""
    return int(np.clip(80_000 // profiles, 16, 128))


def by_risk(members: Positions, risk: Floats) -> list[Positions]:
    """The members in classes of like risk."""
    typical = float(np.median(risk)) or 1.0
    ratios = np.maximum(risk / typical, _LEAST_OF_RISK)
    levels = np.floor(np.log(ratios) / np.log(_RISK_RATIO) + 0.5)
    return [members[levels == level] for level in np.unique(levels)]


def pilots_of(members: Positions, risks: Floats) -> Positions:
    """Those with the highest of the risks (transitions, members), of each and of all together."""
    highest = np.argpartition(-risks.sum(axis=0), min(LANES, members.size) - 1)[:LANES]
    chosen = np.union1d(risks.argmax(axis=1), highest)
    return np.resize(members[chosen], chosen.size + -chosen.size % LANES)


def in_lanes(values: Floats) -> Floats:
    """From (..., profiles) to (batches, ..., LANES)."""
    shape = (*values.shape[:-1], values.shape[-1] // LANES, LANES)
    return np.ascontiguousarray(np.moveaxis(values.reshape(shape), -2, 0))


def from_lanes(values: Floats) -> Floats:
    """From (batches, ..., LANES) to (..., profiles)."""
    return np.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], len(values) * LANES)


class ProfileSweep(ABC):
    """Profiles that share their steps. Its methods take a multiple of LANES of them."""

    generators: Generators
    members: Positions
    schedule: Schedule

    @abstractmethod
    def sizes(self, profiles: Positions, times: slice) -> Floats:
        """(batches, steps, entries, LANES): the matrices of the steps up to some times."""

    @property
    def steps(self) -> int:
        return self.schedule.exponential.size

    def start(self, count: int) -> Floats:
        """The slots of so many profiles at s."""
        state = np.zeros((count // LANES, self.generators.slots, LANES))
        state[:, self.generators.origin] = 1.0
        return state

    def advanced(self, profiles: Positions, state: Floats, times: slice) -> Floats:
        """The outputs (batches, times, outputs, LANES), as the state moves through these times."""
        return self._advanced(self.sizes(profiles, times), state, times, _NO_TRAIL)

    def _advanced(self, sizes: Floats, state: Floats, times: slice, trail: Floats) -> Floats:
        stop_if_abandoned()
        bounds = self.schedule.first_step[times.start : times.stop + 1]
        schedule = self.schedule._replace(
            first_step=bounds - bounds[0],
            exponential=self.schedule.exponential[bounds[0] : bounds[-1]],
        )
        out = np.empty((len(state), bounds.size - 1, self.generators.outputs, LANES))
        advance(self.generators.entries, schedule, sizes, state, out, trail)
        return out

    @property
    def all_times(self) -> slice:
        return slice(0, self.schedule.first_step.size - 1)

    def outputs_of(self, profiles: Positions) -> Floats:
        return self.advanced(profiles, self.start(profiles.size), self.all_times)

    def tangents(
        self, sizes: Floats, transitions: Positions, changes: Floats, pooling: Pooling | None = None
    ) -> Floats:
        """(directions, times, outputs, profiles), from the matrices of all steps.

        Direction d changes the hazard of transitions[d] by `changes`, as in `Directions`.
        """
        generators = self.generators
        batches = len(sizes)
        shape = (self.all_times.stop, generators.outputs)
        trail = np.empty((batches, self.steps, 2, generators.slots + 1, LANES))
        self._advanced(sizes, self.start(batches * LANES), self.all_times, trail)
        pooling = pooling or Pooling(
            transition=np.empty(0, dtype=np.int64),
            wanted=np.empty((self.steps, 0), dtype=bool),
            factor=np.empty((batches, 0, LANES)),
            sums=np.empty((self.steps, 0, *shape)),
        )
        tangent = np.empty((batches, transitions.size, *shape, LANES))
        directions = Directions(transitions, changes, tangent)
        add_slopes(generators.entries, self.schedule, sizes, trail, pooling, directions)
        return from_lanes(tangent)

    def chunks(self, places: slice, steps: int) -> Iterator[tuple[slice, Positions]]:
        """Some of the members at a time: their places, and them filled up to whole batches."""
        each = LANES * max(steps * self.generators.entries.row.size, 1)
        size = LANES * max(_CHUNK_VALUES // each, _LEAST_BATCHES if steps < 2000 else 1)
        for first in range(places.start, places.stop, size):
            chunk = slice(first, min(first + size, places.stop))
            count = chunk.stop - first
            yield chunk, np.resize(self.members[chunk], count + -count % LANES)

    def tasks(self) -> list[slice]:
        size = LANES * max(_TASK_WORK // (LANES * max(self.steps, 1)), 4)
        count = self.members.size
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]


Refined = TypeVar("Refined", bound=ProfileSweep)


def refined(
    cohort_at: Callable[[float, int], Refined],
    pilots: Positions,
    most_steps: int,
    tolerance: float,
    *,
    on_average: bool = False,
) -> tuple[Refined, float]:
    """A cohort whose steps are short enough for the pilots, and the error that is left.

    `cohort_at` takes how many times less hazard a step has than at first, and into how many parts
    each step is then cut. The error is measured against four parts. It is the largest of any pilot,
    or `on_average` that of their mean.
    """
    fineness = 1.0
    while True:
        cohort = cohort_at(fineness, 1)
        errors = cohort.outputs_of(pilots) - cohort_at(fineness, 4).outputs_of(pilots)
        errors = np.nan_to_num(errors)
        error = float(np.abs(errors.mean(axis=(0, 3)) if on_average else errors).max())
        if error <= tolerance or cohort.steps >= most_steps or fineness > _FINEST:
            return cohort, error
        fineness *= float(np.clip(np.cbrt(error / tolerance), 1.5, 4.0))


class Cohorts(NamedTuple):
    """How to make them, as not every call needs both. Influence values bear longer steps."""

    known: Sequence[Positions]  # their members
    fine: Callable[[], Sequence[ProfileSweep]]
    rough: Callable[[], Sequence[ProfileSweep]]

    @classmethod
    def ready(cls, cohorts: Sequence[ProfileSweep]) -> "Cohorts":
        """The same for both uses."""
        return cls([cohort.members for cohort in cohorts], lambda: cohorts, lambda: cohorts)


class MarkovAverager(Averager):
    """A profile that is in no cohort has no prediction."""

    def __init__(
        self,
        request: PredictionRequest,
        cohorts: Cohorts,
        differentiated: Callable[[Floats], GradientOf],
        *,
        profiles: int,
        runner: Runner,
    ) -> None:
        """`differentiated` takes the weights. Its gradients are of the outputs of `Generators`."""
        super().__init__()
        self._cohorts = cohorts
        self._request = request
        self._generators = Generators(request)
        self._differentiated = differentiated
        self._runner = runner
        self._known = np.zeros(profiles, dtype=bool)
        for members in cohorts.known:
            self._known[members] = True

    @cached_property
    def _fine(self) -> Sequence[ProfileSweep]:
        return self._cohorts.fine()

    def weighted_sum(self, weights: Floats, *, gradient: bool) -> WeightedSum:
        request = self._request
        values = np.zeros((request.states, request.times.size))
        if weights[~self._known].any():
            values[:] = np.nan
            weights = np.zeros_like(weights)
        tasks = [(cohort, places) for cohort in self._fine for places in cohort.tasks()]
        for summed in self._runner.map(partial(self._sum_of, weights), tasks, "Subjects"):
            values[request.reached] += summed.T * self._generators.unit
        return WeightedSum(values, self.gradient(weights) if gradient else None)

    def gradient(self, weights: Floats) -> GradientOf:
        if weights[~self._known].any():
            weights = np.zeros_like(weights)
        return partial(_of_states, self._generators, self._differentiated(weights))

    def _sum_of(self, weights: Floats, task: tuple[ProfileSweep, slice]) -> Floats:
        cohort = task[0]
        summed = np.zeros((self._request.times.size, cohort.generators.outputs))
        for chunk, profiles in cohort.chunks(task[1], cohort.steps):
            out = cohort.outputs_of(profiles)
            own = weights[profiles]
            own[chunk.stop - chunk.start :] = 0.0
            by_batch = own.reshape(-1, LANES)
            added = np.einsum("btol,bl->to", out, by_batch)
            if np.isnan(added).any():  # What has no weight must not make the sum missing.
                out = np.where(by_batch[:, None, None] == 0, 0.0, out)
                added = np.einsum("btol,bl->to", out, by_batch)
            summed += added
        return summed

    def predictions(self, spans: Sequence[slice]) -> Iterator[Floats]:
        return self._predictions(self._fine, spans)

    def rough_predictions(self, spans: Sequence[slice]) -> Iterator[Floats]:
        return self._predictions(self._cohorts.rough(), spans)

    def _predictions(
        self, cohorts: Sequence[ProfileSweep], spans: Sequence[slice]
    ) -> Iterator[Floats]:
        tasks = []
        for cohort in cohorts:
            states = cohort.start(cohort.members.size + -cohort.members.size % LANES)
            tasks += [(cohort, states, places) for places in cohort.tasks()]
        for span in spans:
            out = np.zeros((self._request.states, span.stop - span.start, self._known.size))
            out[:, :, ~self._known] = np.nan
            for _ in self._runner.map(partial(self._predict, span, out), tasks, "Subjects"):
                pass
            yield out

    def _predict(self, span: slice, out: Floats, task: tuple[ProfileSweep, Floats, slice]) -> None:
        cohort, states, places = task
        first, last = cohort.schedule.first_step[[span.start, span.stop]].tolist()
        for chunk, profiles in cohort.chunks(places, last - first):
            state = states[chunk.start // LANES :][: profiles.size // LANES]
            values = from_lanes(cohort.advanced(profiles, state, span)) * cohort.generators.unit
            members = cohort.members[chunk]
            for output, curve in enumerate(cohort.generators.states):
                out[curve][:, members] = values[:, output, : members.size]


def _of_states(
    generators: Generators, gradient_of: GradientOf, states: Positions, times: Positions
) -> Floats:
    """Those that cannot be reached have a gradient of 0."""
    reached = np.isin(states, generators.states)
    outputs = np.searchsorted(generators.states, np.where(reached, states, generators.states[0]))
    gradient = gradient_of(outputs, times)
    if generators.unit != 1 or not reached.all():
        gradient *= reached * generators.unit
    return gradient
