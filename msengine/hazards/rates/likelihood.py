"""The likelihood of a rate, which holds the subjects' rows: its maximum, refits and influence."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.sample import Sample
from msengine.fitting.newton import Solution
from msengine.fitting.newton_method import (
    Derivatives,
    Evaluation,
    NewtonRules,
    Objective,
    newton_maximum,
    unsolved,
)
from msengine.hazards.rates.design import (
    RateDesign,
    central_values,
    covariate_table,
    readings_of,
    require_finite,
)
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.learning import LearnedFormula
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats

# What shifts of the parameters add to the scores of resamples. Both are (parameters, LANES).
ScoreChanges = Callable[[Draws, Floats], Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class TransitionRows:
    """A group's follow-up in the states that one transition, or several pooled ones, leave."""

    sample: Sample
    group: Group
    pairs: list[Pair]
    name: str
    rows: Episodes
    event: Bools  # (rows,) which end in one of the transitions

    @classmethod
    def of(cls, sample: Sample, group: Group, rows: Episodes, pairs: list[Pair]) -> Self:
        """From all rows of the group, however they are cut."""
        if sample.has_sampling_weights:
            # Otherwise the unit of sampling weights would pass for information.
            rows = replace(rows, weight=rows.weight / rows.weight[rows.first].mean())
        origins = [origin for origin, _ in pairs]
        rows = rows[np.isin(rows.origin, origins) & (rows.stop > rows.start)]
        name = "+".join(map(sample.graph.name, pairs))
        if not len(rows):
            raise ValueError(
                group.about(f"Nobody is at risk of {name}. Leave it out with transitions=.")
            )
        event = np.logical_or.reduce(
            [(rows.origin == origin) & (rows.target == target) for origin, target in pairs]
        )
        return cls(sample=sample, group=group, pairs=pairs, name=name, rows=rows, event=event)

    @cached_property
    def lengths(self) -> Floats:
        return self.rows.stop - self.rows.start

    @cached_property
    def unit(self) -> Codes:
        return self.sample.units.of_subject[self.rows.subject]

    @cached_property
    def events(self) -> float:
        return float(self.rows.weight @ self.event)

    @cached_property
    def person_time(self) -> float:
        return float(self.rows.weight @ self.lengths)

    @property
    def log_crude_rate(self) -> float:
        return float(np.log(max(self.events, 1e-300) / self.person_time))

    def readings(self, scale: str) -> Floats:
        """At the start of the rows."""
        return readings_of(self.sample, self.rows, scale)

    def coded(self, formula: LearnedFormula) -> Floats:
        """(rows, columns): the formula at the start of the rows."""
        if formula.coded is not None:
            return formula.coded.of(self.rows)
        design = formula.design
        readings = {name: self.readings(name) for name in design.scales}
        x = design.evaluate(*covariate_table(self.sample, self.rows, design), readings)
        require_finite(self.sample, self.rows, design, x)
        return x


class RateLikelihood(ABC):
    """`fit` makes the record. A model keeps the likelihood too, for refits and tests."""

    names: list[str]  # of the parameters
    scales: list[str]  # all that the rate depends on
    has_one_maximum = True  # at most
    has_close_maxima = False  # perhaps; then even a short step may lead to another

    def __init__(self, at_risk: TransitionRows, formula: LearnedFormula) -> None:
        self.at_risk = at_risk
        self.design: RateDesign = formula.design
        x = at_risk.coded(formula)
        self.centre = central_values(x)
        self._x = np.ascontiguousarray((x - self.centre).T)  # (the formula's columns, rows)

    @property
    @abstractmethod
    def start(self) -> Floats:
        """The parameters from which the search begins."""

    @abstractmethod
    def _column_sizes(self) -> Floats:
        """How far a unit of each parameter can move a log rate."""

    @abstractmethod
    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        """The log likelihood, the score and the information, under a weight for each row."""

    @abstractmethod
    def row_scores(self, theta: Floats) -> Floats:
        """(parameters, rows), unweighted."""

    @abstractmethod
    def event_slopes(self, theta: Floats) -> Floats:
        """(parameters, events): of the log rate at the end of the rows that have one."""

    @abstractmethod
    def score_changes(self, theta: Floats) -> ScoreChanges:
        """From theta on."""

    @abstractmethod
    def _record(self, **shared: Any) -> RateFit:
        """Given the fields that all fits have."""

    def rank_matrix(self, information: Floats, theta: Floats, weight: Floats) -> Floats:
        """A matrix that is singular where parameters are redundant."""
        return information

    @cached_property
    def reach(self) -> Floats:
        sizes = self._column_sizes()
        return np.where(sizes > 0, sizes, 1.0)

    def fit(self, *, with_sandwich: bool) -> RateFit:
        at_risk = self.at_risk
        solution = self.without(np.zeros(len(self.names), dtype=bool))
        sandwich = None
        if with_sandwich:
            sandwich = at_risk.sample.units.covariance(self.influence(solution))
        return self._record(
            graph=at_risk.sample.graph,
            pairs=at_risk.pairs,
            name=at_risk.name,
            names=self.names,
            design=self.design,
            centre=self.centre,
            scales=self.scales,
            since=at_risk.sample.scales,
            has_events=bool(at_risk.event.any()),
            solution=solution,
            reach=self.reach,
            sandwich=sandwich,
        )

    def without(self, dropped: Bools) -> Solution:
        """The maximum with some parameters held at 0."""
        return self._maximum(np.where(dropped, 0.0, self.start), ~dropped, self.at_risk.rows.weight)

    def refit(self, full: Solution, draws: Draws, lane: int) -> Floats:
        """The parameters of one replicate; missing unless all are as known as in the full fit."""
        weight = self.at_risk.rows.weight * draws.factors(self.at_risk.unit, lane)
        replicate = self._maximum(full.beta, full.free, weight)
        if replicate.known[full.known].all():
            return replicate.beta
        return np.full(full.beta.size, np.nan)

    def _maximum(self, start: Floats, wanted: Bools, weight: Floats) -> Solution:
        no_penalty = np.zeros((start.size, start.size))
        if not weight @ self.at_risk.event > 0:
            return unsolved(start, no_penalty)
        return newton_maximum(_WeightedLikelihood(self, weight), start, wanted, no_penalty)

    def influence(self, solution: Solution) -> Floats:
        """Of each unit on the parameters, (units, parameters)."""
        at_risk = self.at_risk
        scores = self.row_scores(solution.beta) * at_risk.rows.weight
        units = at_risk.sample.units.count
        unit_scores = np.column_stack([np.bincount(at_risk.unit, row, units) for row in scores])
        return unit_scores @ solution.covariance

    def notes(self, solution: Solution) -> list[str]:
        """Warnings about the fit that need the rows."""
        return []

    def summary(self, solution: Solution) -> dict[str, float]:
        """The fit's row in the model's summary."""
        loglik = solution.loglik if solution.converged else np.nan
        return {
            "events": self.at_risk.events,
            "person_time": self.at_risk.person_time,
            "loglik": loglik,
            "aic": 2 * (int(solution.free.sum()) - loglik),
        }


class _LikelihoodAt(Evaluation):
    def __init__(self, likelihood: RateLikelihood, theta: Floats, weight: Floats) -> None:
        self._likelihood = likelihood
        self._point = (theta, weight)
        with np.errstate(all="ignore"):
            self.loglik, score, information = likelihood.derivatives(theta, weight)
        self._derivatives = Derivatives(score, information)

    def derivatives(self) -> Derivatives:
        return self._derivatives

    def rank_matrix(self) -> tuple[Floats, Floats]:
        matrix = self._likelihood.rank_matrix(self._derivatives.information, *self._point)
        return matrix, matrix.diagonal()


class _WeightedLikelihood(Objective):
    rules = NewtonRules(
        most_steps=200,
        trusted_swing=1e-3,
        settled_swing=1e-9,
        settled_gain=1e-18,
        level_gain=1e-10,
        concave=False,
    )

    def __init__(self, likelihood: RateLikelihood, weight: Floats) -> None:
        self._likelihood = likelihood
        self._weight = weight
        self.reach = likelihood.reach
        self.mean_weight = float(weight.mean())

    def at(self, beta: Floats) -> Evaluation:
        return _LikelihoodAt(self._likelihood, beta, self._weight)

    def longest_swing(self, beta: Floats) -> float:
        return 30.0
