"""From the fitted hazards of some profiles to their cumulative hazards and state probabilities."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.data.wording import shown
from msengine.hazards.coverage import Followed, last_times
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.markov_prediction import Jumps, synthesise
from msengine_kernels.simd.lanes import LANES


class Question(NamedTuple):
    factors: dict[Pair, float]  # the transitions that matter, and what multiplies their hazards
    states: int
    origin: int
    s: float
    entered: float
    times: Floats
    exponential: bool
    areas: bool


class Increments(NamedTuple):
    """The jumps of one transition's cumulative hazard for LANES profiles; see `Jumps`."""

    time: Floats
    size: Floats
    noise: Floats
    mean: Floats
    design: Floats
    baseline: int  # Transitions with one baseline share its noise.


class Hazards(ABC):
    """A fitted model at some profiles."""

    def __init__(self, graph: Graph, profiles: int) -> None:
        self.graph, self.profiles = graph, profiles
        self.problems: list[str] = []
        self.remarks: list[str] = []
        self.extrapolations: list[str] = []  # problems, unless the user asked to extend
        self.units_per_error = 0  # how many units the error at each time takes a pass over

    def followed(self, pair: Pair) -> Followed | None:
        """When the transition was under observation, if more is known than its group's end."""
        return None

    def depends_on_entry(self, pair: Pair) -> bool:
        """Whether it matters to the hazard that a transition into the same state starts a stay."""
        return False

    def all_followed(self, pairs: Iterable[Pair]) -> dict[Pair, Followed]:
        return {pair: own for pair in pairs if (own := self.followed(pair)) is not None}

    def last_times(self, question: Question) -> Floats:
        """For each profile, the last time that the follow-up of its strata and clocks supports."""
        return last_times(
            self.all_followed(question.factors),
            origin=question.origin,
            s=question.s,
            entered=question.entered,
            profiles=self.profiles,
        )

    @abstractmethod
    def times(self, pair: Pair) -> Floats:
        """Where the transition's cumulative hazard jumps."""

    @abstractmethod
    def markov(self, pairs: Iterable[Pair]) -> bool:
        """Whether the probabilities jump where these hazards do, and nowhere else."""

    @abstractmethod
    def occupy(self, question: Question, infer: bool) -> tuple[Floats, Floats]:
        """The estimates and their variances, (profiles * states, times)."""


class JumpHazards(Hazards):
    """Cumulative hazards that are step functions."""

    covariance: Floats  # of all coefficients

    @abstractmethod
    def known(self, pair: Pair) -> Bools:
        """For which profiles the hazard is estimated."""

    @abstractmethod
    def increments(self, pair: Pair, profiles: Positions, low: float, high: float) -> Increments:
        """In (low, high], for LANES profiles of one kind."""

    def kinds(self) -> Positions:
        """Profiles of one kind share their baselines."""
        return np.zeros(self.profiles, dtype=np.int64)

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return True

    def occupy(self, question: Question, infer: bool) -> tuple[Floats, Floats]:
        return markov_probabilities(self, question, infer)

    def cumulative(self, pair: Pair, times: Floats, infer: bool) -> tuple[Floats, Floats]:
        """The cumulative hazards and their variances, (profiles, times)."""
        return _cumulative(pair, times, self, infer)

    def in_lanes(self, pairs: Iterable[Pair]) -> Iterator[tuple[Positions, Positions]]:
        """Batches of the profiles whose hazards are known, as they are and filling the lanes."""
        known = np.logical_and.reduce([np.ones(self.profiles, dtype=bool), *map(self.known, pairs)])
        kinds = self.kinds()
        for kind in np.unique(kinds[known]):
            alike = np.flatnonzero(known & (kinds == kind))
            for first in range(0, alike.size, LANES):
                stop_if_abandoned()
                yield alike[first : first + LANES], np.resize(alike[first : first + LANES], LANES)


def _cumulative(
    pair: Pair, times: Floats, hazards: JumpHazards, infer: bool
) -> tuple[Floats, Floats]:
    estimate, variance = np.full((2, hazards.profiles, times.size), np.nan)
    for own, lanes in hazards.in_lanes([pair]):
        jumps = hazards.increments(pair, lanes, -np.inf, times[-1])
        at = np.searchsorted(jumps.time, times, side="right")

        def so_far(values: Floats, at: Positions = at) -> Floats:
            return np.cumsum(np.concatenate([np.zeros((1, *values.shape[1:])), values]), axis=0)[at]

        total = so_far(jumps.size[:, : own.size])
        estimate[own] = total.T
        for lane, profile in enumerate(own if infer else ()):
            slope = total[:, [lane]] * jumps.design[:, lane] - so_far(
                jumps.size[:, [lane]] * jumps.mean
            )
            variance[profile] = so_far(jumps.noise[:, lane] ** 2) + (
                (slope @ hazards.covariance) * slope
            ).sum(axis=1)
    return estimate, variance


def markov_probabilities(
    hazards: JumpHazards, question: Question, infer: bool
) -> tuple[Floats, Floats]:
    pairs, times, p = list(question.factors), question.times, len(hazards.covariance)
    out = np.full((2, hazards.profiles, question.states, times.size), np.nan)
    nothing = Increments(
        np.empty(0),
        np.empty((0, LANES)),
        np.empty((0, LANES)),
        np.empty((0, p)),
        np.zeros((p, LANES)),
        0,
    )
    for own, lanes in hazards.in_lanes(pairs):
        each = [hazards.increments(pair, lanes, question.s, times[-1]) for pair in pairs] or [
            nothing
        ]
        transition = np.repeat(
            np.arange(len(each), dtype=np.int32), [part.time.size for part in each]
        )
        source = np.array([part.baseline for part in each], dtype=np.int32)[transition]
        time, size, noise, mean = (np.concatenate([part[k] for part in each]) for k in range(4))
        order = np.lexsort((source, time))
        factor = np.array([*question.factors.values(), 1.0])[transition[order], None]
        jumps = Jumps(
            time[order],
            transition[order],
            source[order],
            size[order] * factor,
            noise[order] * factor,
            mean[order],
            np.array([part.design for part in each]),
            np.array(pairs or [(0, 0)], dtype=np.int32),
        )
        if not question.exponential:
            hazards.problems += _steps_too_large(hazards.graph, jumps)
        estimate, variance = (
            np.empty((count, question.states, LANES)) for count in (times.size, times.size * infer)
        )
        synthesise(
            jumps,
            question.origin,
            question.s,
            times,
            question.exponential,
            question.areas,
            hazards.covariance,
            estimate,
            variance,
        )
        out[0, own] = estimate.T[: own.size]
        out[1, own] = variance.T[: own.size] if infer else np.nan
    return out[0].reshape(-1, times.size), out[1].reshape(-1, times.size)


def _steps_too_large(graph: Graph, jumps: Jumps) -> Iterator[str]:
    origins = jumps.ends[jumps.transition, 0]
    for origin in np.unique(origins):
        times, first = np.unique(jumps.time[origins == origin], return_index=True)
        if (
            over := (np.add.reduceat(jumps.size[origins == origin], first) > 1 + 1e-12).any(axis=1)
        ).any():
            yield (
                f"The hazard increment out of {shown(graph.states[origin])} exceeds 1 at time "
                f"{shown(times[over][0])}. step='exponential' keeps probabilities in [0, 1]."
            )
