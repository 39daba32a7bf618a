"""How each family of models predicts for many subjects."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from msengine.adjusted.accuracy.fitted_groups import row_chunks
from msengine.adjusted.accuracy.risks import GroupProfiles, ModelRisks, Question
from msengine.data.graph import Pair
from msengine.data.new_data import NewData
from msengine.data.sample import Sample
from msengine.data.times import landmarks
from msengine.data.visits import numbers
from msengine.data.wording import listed, shown
from msengine.direct.fit import RegressionFit
from msengine.direct.record import FittedPath, RegressionRecord
from msengine.direct.selection import paths_at
from msengine.direct.solver import probabilities
from msengine.hazards.fine_gray.first_entry import MODELLED
from msengine.hazards.fine_gray.model import FineGrayModel
from msengine.hazards.model import HazardModel, predictor_of
from msengine.hazards.prediction import Predictor
from msengine.hazards.profiles import Hazards, PredictionRequest
from msengine.hazards.standardising.scenarios import require_modelled
from msengine.hazards.standardising.standardise import averager_of
from msengine.hazards.tasks import OccupationOptions, occupation_request
from msengine.inference.batches import Runner
from msengine.markov.chains import Intervals, pack
from msengine.markov.log_linear import LogLinear
from msengine.markov.model import PanelModel
from msengine.markov.record import PanelRecord
from msengine.results.fitted import record_in
from msengine_kernels.compiling import Floats

_TIMES_AT_ONCE = 4  # They come with the probabilities of all states.
_OUTCOME = ("s", "from", "to")


class HazardRisks(ModelRisks):
    reads_scales_at_s = False

    def __init__(self, predictor: Predictor[Any], runner: Runner) -> None:
        super().__init__([group.labels for group in predictor.context.groups], runner)
        self.predictor = predictor
        self.graph = predictor.context.graph

    def _blank(self, group: int = 0) -> Hazards:
        fit = self.predictor.record.fits[group]
        return self.predictor.hazards(group, fit, NewData(pd.DataFrame()))

    def _needed(self, question: Question) -> list[Pair]:
        origin, _ = question.pair_in(self.graph)
        pairs = question.followed_in(self.graph).transitions
        modelled = self.predictor.record.pairs
        remedy = "Fit the model with that transition."
        if not question.first_entry:
            remedy += " For the chance of ever entering the state, pass first_entry=True."
        require_modelled(self.graph, origin, [(a, b) for a, b in pairs if a != b], modelled, remedy)
        return [pair for pair in pairs if pair in modelled]

    def columns(self, question: Question) -> list[str]:
        blank = self._blank()
        names = [name for pair in self._needed(question) for name in blank.covariates(pair)]
        return list(dict.fromkeys([*self.groups[0], *names]))

    def scales(self, question: Question) -> list[str]:
        blank = self._blank()
        names = [name for pair in self._needed(question) for name in blank.running_scales(pair)]
        return list(dict.fromkeys(names))

    def depends_on_entry(self, question: Question) -> bool:
        origin, _ = question.pair_in(self.graph)
        exits = [pair for pair in self._needed(question) if pair[0] == origin]
        return any(map(self._blank().depends_on_entry, exits))

    def _request(self, question: Question, group: int) -> PredictionRequest:
        predictor = self.predictor
        needed = self._needed(question)
        s = question.mark.label
        options = OccupationOptions(
            s=s,
            times=question.times,
            from_state=None,
            step="exponential",
            hazard_factors={},
            entered=None,
        )
        return occupation_request(
            self._blank(group),
            options,
            factors={pair: float(pair in needed) for pair in self.graph.transitions},
            modelled=predictor.record.pairs,
            clock=predictor.clock,
            group=predictor.context.groups[group],
            mark=landmarks(s, np.maximum(question.times, s), predictor.clock)[0],
            origin=question.pair_in(self.graph)[0],
        )[0]

    def predict(self, question: Question, profiles: GroupProfiles) -> Floats:
        predictor = self.predictor
        group, frame, entered = profiles
        request = self._request(question, group)
        if entered is not None:
            request = request._replace(entered=min(float(entered.max()), request.s))
            entered = np.minimum(entered, request.s) if np.ptp(entered) else None
        fit = predictor.record.fits[group]
        threaded = self.runner.thread_count() > 1
        averager, hazards = averager_of(
            predictor, group, fit, request, NewData(frame), entered, threaded=threaded
        )
        count = request.times.size
        firsts = range(0, count, _TIMES_AT_ONCE)
        spans = [slice(first, min(first + _TIMES_AT_ONCE, count)) for first in firsts]
        _, target = question.pair_in(self.graph)
        values = np.concatenate([some[target].copy() for some in averager.predictions(spans)])
        follow_up = predictor.context.groups[group]
        ends, gap_notes = hazards.support(request, follow_up.end)
        problems = [*hazards.problems, *averager.problems, *gap_notes]
        if (late := predictor.late(request.times, ends, extend=question.extend)).any():
            values[late.T] = np.nan
            problems.append(
                f"The model's own follow-up ends at {shown(ends.min())}. extend=True carries its "
                "last hazards on."
            )
        if not question.extend:
            problems += averager.extrapolations
        self.problems += map(follow_up.about, problems)
        self.remarks += averager.remarks
        return values


class FineGrayRisks(HazardRisks):
    """Its one hazard gives the chance of leaving the first state, as if nothing competed."""

    def _needed(self, question: Question) -> list[Pair]:
        asked = question.graph.name(question.pair)
        if asked != self.graph.name(MODELLED):
            raise ValueError(f"The Fine-Gray model is of {self.graph.name(MODELLED)}, not {asked}.")
        if not question.first_entry and question.pair[1] not in question.graph.absorbing:
            raise ValueError(
                "A Fine-Gray model predicts having entered the state, and not being in it. Leave "
                "out first_entry=False."
            )
        begin = min(group.begin for group in self.predictor.context.groups)
        if self.predictor.clock.snap(question.mark.label) != self.predictor.clock.snap(begin):
            raise ValueError(
                f"The Fine-Gray model predicts from s = {shown(begin)}, not from "
                f"{shown(question.mark.label)}. Give that s, or fit it again with s=."
            )
        return [MODELLED]


class RegressionRisks(ModelRisks):
    """Of direct and pseudo-value regression."""

    def __init__(self, record: RegressionRecord, sample: Sample, runner: Runner) -> None:
        if record.predicts != "Probability":
            raise ValueError("This model is of the time in a state, and predicts no probability.")
        groups = {tuple(self._group_of(path).items()): None for path in record.paths}
        super().__init__([dict(labels) for labels in groups], runner)
        self._record = record
        self._sample = sample

    @staticmethod
    def _group_of(path: FittedPath) -> dict[str, Any]:
        return {name: value for name, value in path.label.items() if name not in _OUTCOME}

    def _answers(self, path: FittedPath, question: Question) -> bool:
        """A fit of a state's occupation holds from the start, for those in any state."""
        origin, target = (str(question.graph.states[state]) for state in question.pair)
        clock = self._sample.clock
        return bool(
            str(path.label["to"]) == target
            and str(path.label.get("from", origin)) == origin
            and clock.snap(path.label.get("s", clock.times[0])) == question.mark.s
        )

    def columns(self, question: Question) -> list[str]:
        paths = self._record.paths
        if question.first_entry and question.pair[1] not in question.graph.absorbing:
            raise ValueError(
                "A regression predicts being in the state, and not having entered it. Fit and "
                "judge it on histories that end in that state."
            )
        if not any(self._answers(path, question) for path in paths):
            fitted = {
                name: listed(dict.fromkeys(path.label[name] for path in paths))
                for name in _OUTCOME
                if name in paths[0].label
            }
            raise ValueError(
                f"The regression has no fit of {question.graph.name(question.pair)} at s = "
                f"{shown(question.mark.label)}, only "
                f"{'; '.join(f'{name} = {values}' for name, values in fitted.items())}."
            )
        return list(dict.fromkeys([*self.groups[0], *self._record.coding.variables]))

    def predict(self, question: Question, profiles: GroupProfiles) -> Floats:
        record = self._record
        values = np.full((question.times.size, len(profiles.frame)), np.nan)
        own = [
            number
            for number, path in enumerate(record.paths)
            if self._answers(path, question) and self._group_of(path) == self.groups[profiles.group]
        ]
        solution = paths_at(record, None, own, question.times)[0][0].coefficients if own else None
        if solution is None:
            return values

        def fill(rows: slice) -> None:
            x = record.coding.apply(profiles.frame.iloc[rows])[:, solution.columns]
            fitted = probabilities(solution.basis.rows(x) @ solution.beta.T, solution.link)[0]
            fitted[solution.undetermined(x, np.arange(len(values)))] = np.nan
            values[:, rows] = fitted.T

        list(self.runner.map(fill, row_chunks(len(profiles.frame)), "Subjects"))
        return values


def panel_columns(record: PanelRecord) -> list[str]:
    """The covariates that the intensities depend on, and the model's groups."""
    intensities = record.intensities
    assert isinstance(intensities, LogLinear)
    names = [name for coding in intensities.codings.values() for name in coding.variables]
    names += intensities.life_table.by if intensities.life_table else []
    names += [record.birth_column] if intensities.periods.size else []
    return list(dict.fromkeys([*record.groups[0].labels, *names]))


def panel_features(record: PanelRecord, frame: pd.DataFrame) -> tuple[Floats, Floats]:
    """The rows' coded covariates, and their dates of birth if those matter."""
    by_period = record.intensities.periods.size
    births = numbers(frame, record.birth_column) if by_period else np.zeros(len(frame))
    return record.intensities.features(frame), births


class PanelRisks(ModelRisks):
    reads_scales_at_s = False

    def __init__(self, record: PanelRecord, runner: Runner) -> None:
        super().__init__([group.labels for group in record.groups], runner)
        self._record = record

    def columns(self, question: Question) -> list[str]:
        return panel_columns(self._record)

    def predict(self, question: Question, profiles: GroupProfiles) -> Floats:
        work = partial(self._chances, question, profiles)
        return np.hstack(list(self.runner.map(work, row_chunks(len(profiles.frame)), "Subjects")))

    def _chances(self, question: Question, profiles: GroupProfiles, rows: slice) -> Floats:
        intensities = self._record.intensities
        graph = intensities.graph
        group = self._record.groups[profiles.group]
        origin, target = question.pair_in(graph)
        followed = question.followed_in(graph).transitions
        factors = np.array([float(pair in followed) for pair in graph.transitions])
        features, births = panel_features(self._record, profiles.frame.iloc[rows])
        known = np.isfinite(features).all(axis=1)
        s = float(question.mark.label)
        at_s = Intervals(
            origin=np.full(known.size, origin),
            seen=np.tile(np.arange(len(graph.states)) == target, (known.size, 1)),
            exact=np.zeros(known.size, dtype=bool),
            start=np.full(known.size, s),
            stop=np.full(known.size, s),
            birth=births,
            features=np.nan_to_num(features),
        )
        thetas = [group.theta]
        if group.unknown.any():  # A prediction that follows such a coefficient is missing.
            thetas.append(group.theta + group.unknown / group.reach)
        values = np.empty((len(thetas), question.times.size, known.size))
        for place, time in enumerate(np.maximum(question.times, s)):
            batches, order = pack(replace(at_s, stop=np.full(known.size, time)), intensities)
            for theta, out in zip(thetas, values[:, place], strict=True):
                coefficients = intensities.coefficients(theta)
                out[order] = np.concatenate(
                    [each.chances(coefficients, factors) for each in batches]
                )
        steady = np.abs(values[-1] - values[0]) <= 1e-8 * values[0]
        return np.where(known & steady, np.minimum(values[0], 1.0), np.nan)


def risks_of(model: Any, sample: Sample, runner: Runner) -> ModelRisks | None:
    """None for what is no fitted model."""
    if isinstance(model, FineGrayModel):
        return FineGrayRisks(predictor_of(cast(HazardModel, model)), runner)
    if isinstance(model, HazardModel):
        return HazardRisks(predictor_of(model), runner)
    if isinstance(model, RegressionFit):
        return RegressionRisks(record_in(model), sample, runner)
    if isinstance(model, PanelModel):
        return PanelRisks(record_in(model), runner)
    return None
