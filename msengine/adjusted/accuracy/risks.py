"""Each subject's predicted probability, from any kind of model."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.adjusted.accuracy.fitted_groups import members_of
from msengine.adjusted.accuracy.given import GivenValues, require_scales
from msengine.data.episodes import Episodes
from msengine.data.graph import Graph, Pair
from msengine.data.sample import Sample
from msengine.data.times import Landmark, as_numbers
from msengine.data.wording import counted, shown, span
from msengine.hazards.standardising.population import sample_population
from msengine.inference.batches import Runner
from msengine_kernels.compiling import Floats


class Question(NamedTuple):
    """The chance of a state at some times, for those in a state at a landmark."""

    graph: Graph  # of the data
    pair: Pair
    mark: Landmark
    first_entry: bool  # The chance is that of having entered the state, and not of being in it.
    extend: bool

    @property
    def times(self) -> Floats:
        assert self.mark.asked is not None
        return self.mark.asked.times

    def pair_in(self, graph: Graph) -> Pair:
        """Among the states of a model."""
        origin, target = (graph.state(self.graph.states[state]) for state in self.pair)
        return origin, target

    def followed_in(self, graph: Graph) -> Graph:
        """With only the transitions that can change the outcome."""
        origin, target = self.pair_in(graph)
        if self.first_entry:
            onward = tuple(pair for pair in graph.transitions if pair[0] != target)
            graph = Graph(graph.states, onward, graph.absorbing | {target})
        reaches = graph.reaches
        kept = [(a, b) for a, b in graph.transitions if reaches[origin, a] and reaches[a, target]]
        return replace(graph, transitions=tuple(kept))


class LandmarkRows(NamedTuple):
    """Those for whom predictions are wanted."""

    sample: Sample
    whole: Episodes  # all rows of their group
    at_s: Episodes


class RiskSource(ABC):
    """It collects what the user is to be told."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self.remarks: list[str] = []

    @abstractmethod
    def columns(self, question: Question) -> list[str]:
        """Those that every subject must have at the landmark."""

    def scales(self, question: Question) -> list[str]:
        """The time scales that the data must have, though some may not have started."""
        return []

    @abstractmethod
    def risks(self, question: Question, rows: LandmarkRows) -> Floats:
        """(times, subjects)"""


class GivenRisks(RiskSource):
    def __init__(self, given: Any, sample: Sample, times: Any, *, only_ranks: bool) -> None:
        """With `only_ranks`, any marker will do, and one serves all times."""
        super().__init__()
        self._values = GivenValues(given, sample)
        self._only_ranks = only_ranks
        asked = as_numbers("times", times)
        self._column = np.unique(asked, return_index=True)[1]
        if only_ranks and self._values.width == 1:
            self._column[:] = 0
        elif self._values.width != asked.size:
            raise ValueError(
                f"There are {counted(self._values.width, 'column')} of predictions for "
                f"{counted(asked.size, 'time')}. Give one for each time, in the order of times=. "
                "One marker serves all times only with measures='auc'."
            )

    def columns(self, question: Question) -> list[str]:
        return self._values.columns

    def risks(self, question: Question, rows: LandmarkRows) -> Floats:
        sample = rows.sample
        values = self._values.at(sample, rows.at_s)
        for place, name in enumerate(self._values.columns):
            if name in sample.scales:
                values[place] += question.mark.s - rows.at_s.start
        if not self._only_ranks and (wrong := (values < 0) | (values > 1)).any():
            column, row = np.argwhere(wrong)[0]
            raise ValueError(
                f"The prediction for subject {shown(sample.ids[rows.at_s.subject[row]])} is "
                f"{shown(values[column, row])}. Give probabilities from 0 to 1, or judge a marker "
                "with measures='auc'."
            )
        return values[self._column]


class GroupProfiles(NamedTuple):
    """The distinct covariates in one of a model's groups."""

    group: int
    frame: pd.DataFrame
    entered: Floats | None  # when each stay began, if the model depends on that


class ModelRisks(RiskSource):
    """Subjects with equal covariates share one prediction."""

    reads_scales_at_s = True  # or else at the start of a row, as in the fit

    def __init__(self, groups: list[dict[str, Any]], runner: Runner) -> None:
        super().__init__()
        self.groups = groups
        self.runner = runner

    @abstractmethod
    def predict(self, question: Question, profiles: GroupProfiles) -> Floats:
        """(times, profiles). It notes why any are missing."""

    def depends_on_entry(self, question: Question) -> bool:
        return False

    def risks(self, question: Question, rows: LandmarkRows) -> Floats:
        sample, whole, at_s = rows
        s = question.mark.s
        columns = self.columns(question)
        scales = self.scales(question)
        require_scales(sample, scales)
        if self.reads_scales_at_s:
            scales = [*scales, *(name for name in columns if name in sample.scales)]
        entered = None
        if self.depends_on_entry(question):
            present = whole.at(s)
            entered = whole.entered[present][np.searchsorted(whole.subject[present], at_s.subject)]
        population = sample_population(sample, at_s, s, columns, scales=scales, entered=entered)
        frame = population.frame
        values = np.empty((question.times.size, len(frame)))
        for group, members in members_of(self.groups, frame):
            own = frame if members.size == len(frame) else frame.take(members)
            since = None if population.entered is None else population.entered[members]
            values[:, members] = self.predict(question, GroupProfiles(group, own, since))
        values = values.take(population.profile, axis=1)
        self._check(values, question, rows)
        return values

    def _check(self, values: Floats, question: Question, rows: LandmarkRows) -> None:
        if (missing := ~np.isfinite(values)).any():
            subjects = rows.at_s.subject[missing.any(axis=0)]
            self.problems.append(
                f"The model has no prediction for "
                f"{counted(rows.sample.units.headcount(subjects), 'subject')} (first: "
                f"{shown(rows.sample.ids[subjects.min()])}), so its measures are missing at "
                f"{span(question.times[missing.any(axis=1)])}."
            )
        if ((values < -1e-9) | (values > 1 + 1e-9)).any():
            self.remarks.append("Some predictions lie outside [0, 1]. They are not clipped.")
