"""From a function of a Markov process's parameters to a result, with errors, for each profile."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Graph
from msengine.exceptions import warn
from msengine.fitting.options import require_new_data
from msengine.inference.linearisation import (
    KnownGradients,
    ParameterLinearisation,
    Prediction,
    infer,
)
from msengine.inference.resampling import OWN_DRAWS, summarise
from msengine.inference.settings import Settings
from msengine.markov.intensities import Intensities
from msengine.markov.profile import ProfileProcess, Quantity
from msengine.results.curves import Curves, check_size, long_table
from msengine.results.result import Result
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats

Labels = list[dict[str, Any]]
Recipe = Callable[[ProfileProcess], Quantity]  # whose values have the shape (curves, times)

_NUDGE = 1e-5  # of a log rate, for central differences
_NO_TIME = np.zeros(1)


@stored("parameters")
@dataclass(frozen=True, eq=False, kw_only=True)
class GroupParameters:
    """All that predictions need of one group's fit."""

    labels: dict[str, Any]
    theta: Floats
    root: Floats  # times its transpose, the covariance
    reach: Floats  # the most that a unit of each parameter changes a log rate
    unknown: Bools  # not identified, or the fit did not converge
    infinite: Bools  # held where the likelihood has become flat
    replicates: Floats | None = None  # (resamples, parameters)

    def _check(self) -> None:
        vectors = (self.theta, self.reach, self.unknown, self.infinite)
        size = len(self.root)
        require(all(vector.shape == (size,) for vector in vectors), "its parameters")

    @classmethod
    def none(cls) -> "GroupParameters":
        """Of a process whose rates are known."""
        return cls(
            labels={},
            theta=np.empty(0),
            root=np.empty((0, 0)),
            reach=np.empty(0),
            unknown=np.empty(0, bool),
            infinite=np.empty(0, bool),
        )

    def linearisation(self) -> ParameterLinearisation:
        return ParameterLinearisation(self.root)


class CodedProfile(NamedTuple):
    """One row of `newdata`."""

    label: dict[str, Any]
    features: Floats
    birth: float


class WantedCurves(NamedTuple):
    """Curves that are yet to be estimated."""

    group: int
    labels: Labels
    quantity: Quantity


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkovPredictor:
    """The intensities of a process, with each group's parameters and the kind of errors to give."""

    intensities: Intensities
    groups: list[GroupParameters]
    settings: Settings
    birth_column: str
    share_units: bool = False  # Some cluster has subjects in two of the groups.

    @property
    def graph(self) -> Graph:
        return self.intensities.graph

    def origin(self, from_state: Hashable | None) -> int:
        """The named state, or else the one that the first transition leaves."""
        graph = self.graph
        state = graph.transitions[0][0] if from_state is None else graph.state(from_state)
        if state in graph.absorbing:
            raise ValueError(f"from_state={from_state!r} has no transition out of it.")
        return state

    def origins(self, from_state: Hashable | None) -> list[int]:
        """The named state, or else all that can be left."""
        return self.graph.transient if from_state is None else [self.origin(from_state)]

    def profiles(self, newdata: pd.DataFrame | None, *, needs_birth: bool) -> list[CodedProfile]:
        """A quantity of the whole population needs no date of birth, even with rates by period."""
        frame = pd.DataFrame(index=[0]) if newdata is None else as_frame(newdata)
        labels = [{}] if newdata is None else require_new_data(frame)
        birth_column = self.birth_column if needs_birth else None
        features, births = self.intensities.of_profiles(frame, birth_column)
        return list(map(CodedProfile, labels, features, births))

    def process(self, group: int, profile: CodedProfile) -> ProfileProcess:
        return ProfileProcess(
            intensities=self.intensities,
            theta=self.groups[group].theta,
            features=profile.features,
            birth=profile.birth,
        )

    def result(
        self,
        title: str,
        newdata: pd.DataFrame | None,
        recipe: Recipe,
        *,
        labels: Labels,
        times: Floats,
        floor: float = 0.0,
        ceiling: float | Floats = np.inf,
        needs_birth: bool = True,
        about: Sequence[str] = (),
    ) -> Result:
        """A quantity for each group and profile. `about` has remarks on it."""
        wanted = self._for_profiles(newdata, recipe, labels, times, needs_birth=needs_birth)
        blocks, notes = self._estimate(wanted, times, floor=floor, ceiling=ceiling)
        return Result(
            title,
            [*self.settings.describe(), *about, *notes],
            blocks,
            settings=self.settings,
            quantity=title,
            independent=() if self.share_units else self.groups[0].labels,
        )

    def table(
        self,
        newdata: pd.DataFrame | None,
        recipe: Recipe,
        *,
        labels: Labels,
        floor: float = 0.0,
        ceiling: float = np.inf,
        needs_birth: bool = True,
    ) -> pd.DataFrame:
        """As `result`, for a quantity without times."""
        wanted = self._for_profiles(newdata, recipe, labels, _NO_TIME, needs_birth=needs_birth)
        return self.tabulate(wanted, floor=floor, ceiling=ceiling)

    def tabulate(
        self, wanted: Iterable[WantedCurves], *, floor: float = -np.inf, ceiling: float = np.inf
    ) -> pd.DataFrame:
        """Any quantities without times, with their errors."""
        blocks, _ = self._estimate(wanted, _NO_TIME, floor=floor, ceiling=ceiling)
        unused = ["time", "band_lower", "band_upper"]
        return long_table(blocks, "time").drop(columns=unused, errors="ignore")

    def _for_profiles(
        self,
        newdata: pd.DataFrame | None,
        recipe: Recipe,
        labels: Labels,
        times: Floats,
        *,
        needs_birth: bool,
    ) -> Iterator[WantedCurves]:
        """One at a time, since a prepared quantity can be large."""
        profiles = self.profiles(newdata, needs_birth=needs_birth)
        check_size(len(self.groups) * len(profiles) * len(labels) * times.size)
        for number, group in enumerate(self.groups):
            for profile in profiles:
                yield WantedCurves(
                    group=number,
                    labels=[group.labels | profile.label | label for label in labels],
                    quantity=recipe(self.process(number, profile)),
                )

    def _estimate(
        self,
        wanted: Iterable[WantedCurves],
        times: Floats,
        *,
        floor: float,
        ceiling: float | Floats,
    ) -> tuple[list[Curves], list[str]]:
        """The curves with their errors, and notes."""
        settings = self.settings
        bootstrap = settings.bootstrap
        linearisations = [group.linearisation() for group in self.groups]
        predictions = []
        replicates = []
        notes = []
        for number, labels, quantity in wanted:
            group = self.groups[number]
            estimate = quantity(group.theta).reshape(len(labels), times.size)
            gradients = _gradients(
                quantity, group, group.unknown | settings.analytic, estimate.shape
            )
            notes += _blank_unknown(estimate, gradients, group)
            # Of either kind of bootstrap, the parameters' replicates are at hand.
            values = _at_replicates(quantity, group, estimate.shape) if bootstrap else None
            for part in _corrected_alike(labels, settings):
                curves = Curves(labels[part], times, estimate[part], floor, ceiling)
                known = KnownGradients(gradients[part])
                predictions.append(Prediction(curves, known, linearisations[number], number))
                if values is not None:
                    replicates.append(values[:, part])
        blocks = [prediction.curves for prediction in predictions]
        if bootstrap is not None:
            notes += summarise(blocks, replicates, settings)
        else:
            notes += infer(predictions, settings, OWN_DRAWS)
        warn(notes)
        return blocks, notes


def _corrected_alike(labels: Labels, settings: Settings) -> Iterator[slice]:
    """A block of curves has one correction for few clusters, and each starting state its own."""
    first = 0
    for _, alike in groupby(labels, settings.correction):
        last = first + len(list(alike))
        yield slice(first, last)
        first = last


def _gradients(
    quantity: Quantity, group: GroupParameters, needed: Bools, shape: tuple[int, ...]
) -> Floats:
    """(curves, times, parameters), by central differences; 0 for those that are not needed."""
    gradients = np.zeros((*shape, group.theta.size))
    steps = np.diag(_NUDGE / group.reach)
    for parameter in np.flatnonzero(needed):
        step = steps[parameter]
        change = quantity(group.theta + step) - quantity(group.theta - step)
        gradients[..., parameter] = change.reshape(shape) / (2 * step[parameter])
    return gradients


def _blank_unknown(estimate: Floats, gradients: Floats, group: GroupParameters) -> list[str]:
    """Make the estimates that depend on unknown parameters missing, and return notes."""
    notes = []
    responses = np.abs(gradients / group.reach)[..., group.unknown]
    dependent = (responses > 1e-8 * np.abs(estimate[..., None])).any(axis=-1)
    if dependent.any():
        estimate[dependent] = np.nan
        notes.append("Estimates that rest on unidentified coefficients are missing.")
    if group.infinite.any():
        notes.append("Coefficients without a finite estimate are held at their limits.")
    return notes


def _at_replicates(quantity: Quantity, group: GroupParameters, shape: tuple[int, ...]) -> Floats:
    """(resamples, curves, times), which is missing where the refit failed."""
    assert group.replicates is not None
    values = np.full((len(group.replicates), *shape), np.nan)
    for number, theta in enumerate(group.replicates):
        if not np.isnan(theta).any():
            values[number] = quantity(theta).reshape(shape)
    return values
