"""The outcome model of a doubly robust estimate: Cox models for the transitions after s."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msengine.adjusted.weighting.subjects import ComparedSubjects
from msengine.data.graph import Pair
from msengine.data.histories import histories_of
from msengine.data.new_data import NewData
from msengine.data.sample import Sample, numbered
from msengine.data.sorting import sums_by
from msengine.data.times import Grid
from msengine.direct.landmark_covariates import read_at
from msengine.exceptions import collecting_warnings
from msengine.fitting.options import formulas_of
from msengine.formulas.variables import formula_variables
from msengine.hazards.clocks import clocks_in
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.fitting import cox
from msengine.hazards.model import predictor_of
from msengine.hazards.prediction import Predictor
from msengine.hazards.profiles import PredictionRequest
from msengine.hazards.standardising.averager import Averager
from msengine.hazards.standardising.population import TargetPopulation
from msengine.hazards.standardising.scenarios import require_modelled, under
from msengine.hazards.standardising.standardise import averager_of
from msengine.hazards.tasks import Step
from msengine.inference.batches import Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import Linearisation
from msengine.nonparametric.state_quantity import StateQuantity
from msengine_kernels.compiling import Floats, Positions


def _variables_in(formula: str, sample: Sample) -> list[str]:
    clocks = dict.fromkeys(clocks_in(formula, sample), 0.0)
    names = formula_variables(formula, sample.covariates.iloc[:0].assign(**clocks))
    return [name for name in names if name not in clocks]


def outcome_formulas(sample: Sample, given: Any, treatment: str) -> dict[Pair, str]:
    """Of the transitions that are modelled, each with the treatment in it."""
    formulas = formulas_of(sample.graph, given, None)
    return {
        pair: text if treatment in _variables_in(text, sample) else f"{text} + C(`{treatment}`)"
        for pair, text in formulas.items()
    }


def outcome_variables(sample: Sample, formulas: dict[Pair, str]) -> list[str]:
    names = [name for text in formulas.values() for name in _variables_in(text, sample)]
    return list(dict.fromkeys(names))


def _needed(subjects: ComparedSubjects, formulas: dict[Pair, str]) -> dict[Pair, str]:
    """A transition back into its own state counts only where it restarts a clock."""
    sample = subjects.sample
    timed = {a for (a, b), text in formulas.items() if a != b and clocks_in(text, sample)}
    needed = [
        (a, b)
        for a, b in sample.graph.direct(None)
        if a in subjects.reachable and (a != b or a in timed)
    ]
    remedy = "Add each to outcome_formula; {{{}: '1'}} gives it the treatment alone."
    require_modelled(sample.graph, subjects.origin, needed, formulas, remedy)
    return {pair: formulas[pair] for pair in needed}


def _own_sample(subjects: ComparedSubjects, variables: list[str]) -> Sample:
    """Each subject is a unit, and keeps the covariates that it has at s."""
    sample = read_at(subjects.sample, variables, subjects.mark.s)
    episodes, ids, units = numbered(
        subjects.rows.renumbered(),
        sample.ids.take(subjects.at_s.subject),
        None,
        weighted=sample.weight_column is not None,
        frequencies=sample.has_frequencies,
    )
    return sample.changed(
        episodes=episodes,
        covariates=sample.covariates[variables].take(subjects.rows.row),
        ids=ids,
        units=units,
        scales={},
        clusters=None,
        cluster_column=None,
    )


def _at_its_limit(fit: FittedCox) -> FittedCox:
    """A coefficient that runs off stays where the search left it, as this model need not be right.

    So a level without events of some transition has a hazard of 0 there, and not a missing one.
    """
    hazards = {pair: replace(hazard, settled=True) for pair, hazard in fit.hazards.items()}
    return replace(fit, hazards=hazards)


class Linearised(NamedTuple):
    """Both are (subjects, outputs): the states that can be reached, and within each the times."""

    predictions: Floats
    through_fit: Floats  # the influence on a weighted sum of the predictions


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeModel:
    """It predicts for every subject under each level of the treatment."""

    predictor: Predictor[FittedCox]
    request: PredictionRequest  # without its times
    reachable: list[int]  # of a profile's curves
    profile: Positions  # (subjects,) Those with equal covariates share a row of the profiles.
    profiles: list[NewData]  # under each level

    @classmethod
    def fit(
        cls,
        subjects: ComparedSubjects,
        formulas: dict[Pair, str],
        runner: Runner,
        *,
        step: Step,
        quantity: StateQuantity,
    ) -> tuple["OutcomeModel", list[str]]:
        """With what its fit warns of."""
        graph = subjects.sample.graph
        treatment = subjects.treatment
        formulas = _needed(subjects, formulas)
        sample = _own_sample(subjects, outcome_variables(subjects.sample, formulas))
        named: dict[Any, str] = {
            (graph.states[a], graph.states[b]): text for (a, b), text in formulas.items()
        }
        with collecting_warnings() as notes:
            model = cox(
                histories_of(sample), named, variance=None, threads=runner.threads, progress=False
            )
        table = sample.covariates.drop(columns=treatment.name)[sample.episodes.first]
        people = TargetPopulation.of(
            table, weight=subjects.weight, subject=None, headcount=len(table)
        )
        request = PredictionRequest(
            factors=dict.fromkeys(formulas, 1.0),
            states=len(graph.states),
            origin=subjects.origin,
            s=subjects.mark.s,
            entered=subjects.mark.s,
            times=np.empty(0),
            exponential=step == "exponential",
            quantity=quantity,
        )
        arms = range(len(treatment.levels))
        outcome = cls(
            predictor=predictor_of(model),
            request=request,
            reachable=quantity.curves(subjects.reachable),
            profile=people.profile,
            profiles=[NewData(under(treatment.label(arm), people.frame)) for arm in arms],
        )
        return outcome, [subjects.about(f"In the outcome model: {note}") for note in notes]

    def _averager(self, arm: int, grid: Grid, refit: FittedCox | None = None) -> Averager:
        fit = _at_its_limit(refit or self.predictor.record.fits[0])
        request = self.request._replace(times=grid.exact)
        profiles = self.profiles[arm]
        return averager_of(self.predictor, 0, fit, request, profiles, threaded=refit is None)[0]

    def _by_profile(self, weights: Floats) -> Floats:
        return sums_by(self.profile, weights)

    def sums(self, arm: int, weights: Floats, grid: Grid, refit: FittedCox | None = None) -> Floats:
        """(states, times): the subjects' predictions under a level, added up with any weights."""
        if not weights.any():  # An arm that is the target population needs no model.
            return np.zeros((len(self.reachable), grid.times.size))
        averager = self._averager(arm, grid, refit)
        return averager.weighted_sum(self._by_profile(weights), gradient=False).values[
            self.reachable
        ]

    @cached_property
    def _linearisation(self) -> Linearisation[Floats]:
        return self.predictor.fit_errors()[0].with_influence(0)

    def linearised(
        self, arm: int, weights: Floats, grid: Grid, spans: Sequence[slice]
    ) -> Iterator[Linearised]:
        """What the errors of `sums` need, for each span of the times. The spans follow on."""
        linearisation = self._linearisation
        averager = self._averager(arm, grid)
        gradient_of = averager.gradient(self._by_profile(weights))

        def at(span: slice, by_profile: Floats) -> Linearised:
            times = np.arange(span.start, span.stop)
            states = np.repeat(self.reachable, times.size)
            gradient = gradient_of(states, np.resize(times, states.size))
            # A prediction that is missing has no weight, or else the estimate is missing too.
            predictions = by_profile[self.reachable].reshape(states.size, -1).T[self.profile]
            predictions[np.isnan(predictions[:, 0])] = 0.0
            return Linearised(predictions, linearisation.influence(gradient))

        return map(at, spans, averager.rough_predictions(spans))

    def refit(self, draws: Draws, lane: int) -> FittedCox:
        """From draws by subject."""
        return self.predictor.fit_errors()[0].refits(draws, lane)[0]
