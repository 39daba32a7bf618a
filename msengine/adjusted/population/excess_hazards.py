"""Poisson models of the hazard that a cohort has on top of the population's."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from msengine.adjusted.population.events import CountedEvents
from msengine.adjusted.population.matching import AnyLifeTable, Population, sample_and_table
from msengine.data.graph import Graph, Pair, Transition, Transitions
from msengine.data.groups import By, Group, MissingRows
from msengine.data.histories import Histories
from msengine.data.scales import as_breaks
from msengine.data.wording import listed
from msengine.fitting.newton import Solution
from msengine.fitting.options import formulas_of
from msengine.hazards.rates.estimation import fit_rates
from msengine.hazards.rates.fitting import Variance, rate_analysis, scale_options
from msengine.hazards.rates.learning import LearnedFormula
from msengine.hazards.rates.likelihood import RateLikelihood, ScoreChanges, TransitionRows
from msengine.hazards.rates.model import RateModel
from msengine.hazards.rates.poisson_likelihood import PoissonLikelihood, ScaleOptions, rows_to_split
from msengine.inference.batches import Client, Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.settings import Settings
from msengine.nonparametric.tabulation import Breaks
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Codes, Floats


@labelled
def excess_hazards(
    h: Histories,
    life_table: AnyLifeTable,
    formula: str | Mapping[Transition, str],
    *,
    transitions: Transitions = None,
    breaks: Breaks | Mapping[Transition, Breaks] = None,
    splines: Mapping[Any, Any] | None = None,
    split: Breaks = None,
    pooled: Sequence[Any] | None = None,
    by: By = None,
    age: str = "age",
    period: str = "period",
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> RateModel:
    """Fit the hazard of death as the population's rate plus a log-linear excess.

    Options that are not described here are as for `poisson` and `standardized_ratios`.

    Parameters
    ----------
    formula : str or dict
        The covariates of the excess.
    transitions : transition or list, optional
        By default all that enter the state of death. Each has the whole rate of the life table,
        so they must leave different states.

    Returns
    -------
    RateModel
        Of the excess alone: its hazard ratios are excess hazard ratios, and it predicts net
        survival. Its summary has the deaths that the life table expects.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> table = pd.DataFrame({"age": [0, 60, 80], "rate": [0.01, 0.03, 0.12]})
    >>> model = ms.excess_hazards(h, table, "sex", transitions="ill->dead", breaks=[5])
    >>> model.to_frame()["term"].tolist()
    ['Intercept', 'sex', 'current_time(5, inf]']
    """
    sample, table = sample_and_table(h, life_table, formula)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = rate_analysis(sample, by, missing, settings)
    graph = sample.graph
    if transitions is None and not isinstance(formula, Mapping):
        transitions = _transitions_to_death(graph, table.transition)
    formulas = formulas_of(graph, formula, transitions)
    origins = [origin for origin, _ in formulas]
    if len(set(origins)) < len(origins):
        raise ValueError(
            f"{listed(map(graph.name, formulas))} cannot each have the life table's whole rate, as "
            "some leave the same state. Make the causes of death one with h.merge_states(), or "
            "name one with transitions=."
        )
    deaths = CountedEvents("", list(formulas), origins)
    is_mortality = all(target in graph.absorbing for _, target in formulas)
    scales = {"age": age, "period": period}
    population = Population.of(analysis, table, scales, deaths.at_risk, is_mortality=is_mortality)
    population.check_follow_up(analysis, deaths.at_risk)
    options = scale_options(graph, list(formulas), breaks, splines, split)

    def likelihood_of(group: Group, pairs: list[Pair], learned: LearnedFormula) -> RateLikelihood:
        at_risk, own = rows_to_split(analysis.sample, group, pairs, learned, options[pairs[0]])
        return ExcessLikelihood(at_risk, learned, own, population)

    pieces = as_breaks("split", split)
    return fit_rates(
        analysis, "excess hazard models", formulas, likelihood_of, pooled=pooled, split=pieces
    )


def _transitions_to_death(graph: Graph, tabled: Transition | None) -> list[Transition]:
    if tabled is None and len(graph.absorbing) != 1:
        raise ValueError(
            "Name the transitions to death, with transitions=. The life table is for all causes "
            "together, so first make several causes of death one state with h.merge_states."
        )
    pairs = CountedEvents.of(graph, None, tabled).pairs
    return [(graph.states[origin], graph.states[target]) for origin, target in pairs]


class ExcessLikelihood(PoissonLikelihood):
    """Σ_deaths log(λ* + exp(η)) - ∫ (λ* + exp(η)) dt, with the population's rate λ*.

    It is the Poisson likelihood, less a term for each death's share in the population's rate.
    """

    has_one_maximum = False

    def __init__(
        self,
        at_risk: TransitionRows,
        formula: LearnedFormula,
        options: ScaleOptions,
        population: Population,
    ) -> None:
        super().__init__(at_risk, formula, options)
        # The rows at risk may have been joined across a change of the table's stratum.
        whole = TransitionRows.of(at_risk.sample, at_risk.group, at_risk.group.rows, at_risk.pairs)
        rows = whole.rows
        with np.errstate(divide="ignore"):
            self._log_background = np.log(
                population.rates_at_exit(at_risk.sample, rows[whole.event])
            )
        lives = population.during(rows, rows.start, rows.stop)
        self._expected = float(rows.weight @ population.expected(lives))

    @cached_property
    def _at_deaths(self) -> Floats:
        """(parameters, deaths): the columns of the log excess."""
        return super().event_slopes(self.start)

    def _background_shares(self, theta: Floats) -> Floats:
        return _share_of(self._log_background, theta @ self._at_deaths)

    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        loglik, score, information = super().derivatives(theta, weight)
        x = self._at_deaths
        weight = weight[self.at_risk.event]
        log_odds = self._log_background - theta @ x
        shares = _share_of(log_odds, 0.0)
        return (
            loglik + float(weight @ np.logaddexp(0, log_odds)),
            score - x @ (weight * shares),
            information - (x * (weight * shares * (1 - shares))) @ x.T,
        )

    def rank_matrix(self, information: Floats, theta: Floats, weight: Floats) -> Floats:
        """The information can be indefinite, so that of the plain Poisson model decides."""
        x = self._at_deaths
        shares = self._background_shares(theta)
        return information + (x * (weight[self.at_risk.event] * shares * (1 - shares))) @ x.T

    def row_scores(self, theta: Floats) -> Floats:
        scores = super().row_scores(theta)
        scores[:, self.at_risk.event] -= self._at_deaths * self._background_shares(theta)
        return scores

    def event_slopes(self, theta: Floats) -> Floats:
        return self._at_deaths * (1 - self._background_shares(theta))

    def score_changes(self, theta: Floats) -> ScoreChanges:
        at_risk = self.at_risk
        return _ExcessChanges(
            super().score_changes(theta),
            self._at_deaths,
            log_odds=self._log_background - theta @ self._at_deaths,
            weight=at_risk.rows.weight[at_risk.event],
            unit=at_risk.unit[at_risk.event],
        )

    def summary(self, solution: Solution) -> dict[str, float]:
        row = RateLikelihood.summary(self, solution)  # A deviance would depend on the splitting.
        return {
            "events": row["events"],
            "expected": self._expected,
            "person_time": row["person_time"],
            "loglik": row["loglik"] - self._expected,
            "aic": row["aic"] + 2 * self._expected,
        }


def _share_of(log_part: Any, log_rest: Any) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(log_rest - log_part)))


class _ExcessChanges:
    """The `ScoreChanges` of the Poisson part, and those of the deaths' shares."""

    def __init__(
        self, poisson: ScoreChanges, x: Floats, *, log_odds: Floats, weight: Floats, unit: Codes
    ) -> None:
        self._poisson = poisson
        self._x = x
        self._log_odds = log_odds[:, None]
        self._weight = weight[:, None]
        self._unit = unit

    def __call__(self, draws: Draws, shifts: Floats) -> Floats:
        changes = _share_of(self._log_odds, self._x.T @ shifts) - _share_of(self._log_odds, 0.0)
        changes *= self._weight * draws.values[self._unit]
        return self._poisson(draws, shifts) - self._x @ changes
