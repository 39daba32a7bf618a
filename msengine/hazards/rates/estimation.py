"""From the formulas of a rate model and a way to make each likelihood, to the fitted model."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph, Pair
from msengine.data.groups import Group
from msengine.data.sample import Sample
from msengine.data.wording import listed
from msengine.fitting.options import transition_sets
from msengine.hazards.context import FitContext, HazardRecord
from msengine.hazards.rates.coefficients import inferred_coefficients
from msengine.hazards.rates.design import STATE, variables_of
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.learning import LearnedFormula, covariates_of, learn
from msengine.hazards.rates.likelihood import RateLikelihood
from msengine.hazards.rates.model import RateModel
from msengine.hazards.rates.record import RateData, RateRecord, fitted_transitions, keeps_sandwiches
from msengine.inference.analysis import Analysis
from msengine.results.fitted import Coefficient, coefficient_replicates, coefficient_table
from msengine_kernels.compiling import Bools, Floats


def fit_rates(
    analysis: Analysis,
    name: str,
    formulas: dict[Pair, str],
    likelihood_of: Callable[[Group, list[Pair], LearnedFormula], RateLikelihood],
    *,
    pooled: Any = None,
    split: dict[str, Floats] | None = None,
) -> RateModel:
    """Fit each transition, or set of pooled ones, in each group."""
    sets = _sets_to_fit(analysis.sample.graph, formulas, pooled)
    for (origin, _), formula in formulas.items():
        analysis.require(covariates_of(analysis.sample, formula), partial(_in_state, origin))
        analysis.compare_by(covariates_of(analysis.sample, formula))
    learned = _learn_formulas(analysis.sample, formulas, sets, split or {})
    with_sandwich = keeps_sandwiches(analysis.settings)

    def fit_one(task: tuple[Group, list[Pair]]) -> tuple[RateFit, RateLikelihood]:
        group, pairs = task
        likelihood = likelihood_of(group, pairs, learned[pairs[0]])
        return likelihood.fit(with_sandwich=with_sandwich), likelihood

    tasks = list(product(analysis.groups, sets))
    shared = [analysis.sample, *analysis.groups]
    outcomes = list(analysis.settings.fitter.spread(fit_one, tasks, "Rate models", shared))
    by_group = [outcomes[first : first + len(sets)] for first in range(0, len(tasks), len(sets))]
    data = RateData(
        analysis=analysis,
        fits=[[fit for fit, _ in group] for group in by_group],
        likelihoods=[[likelihood for _, likelihood in group] for group in by_group],
    )
    return RateModel(_record(analysis, name, list(formulas), data), data)


def _sets_to_fit(graph: Graph, formulas: dict[Pair, str], pooled: Any) -> list[list[Pair]]:
    """The pooled transitions, and then each of the others alone."""
    sets = transition_sets(graph, "pooled", pooled, list(formulas))
    for pairs in sets:
        origins = {origin for origin, _ in pairs}
        if len({formulas[pair] for pair in pairs}) > 1 or len(origins) < len(pairs):
            raise ValueError(
                f"To pool {listed(map(graph.name, pairs))}, they need one formula and different "
                "starting states."
            )
    return sets + [[pair] for pair in formulas if not any(pair in pairs for pairs in sets)]


def _in_state(state: int, rows: Episodes) -> Bools:
    return np.equal(rows.origin, state)


def _learn_formulas(
    sample: Sample, formulas: dict[Pair, str], sets: list[list[Pair]], split: dict[str, Floats]
) -> dict[Pair, LearnedFormula]:
    """By the first transition of each set. Only the levels of `state` are a set's own."""
    made: dict[tuple[str, tuple[int, ...]], LearnedFormula] = {}
    learned = {}
    for pairs in sets:
        formula = formulas[pairs[0]]
        states = sorted(origin for origin, _ in pairs)
        key = (formula, tuple(states) if STATE in variables_of(sample, formula) else ())
        if key not in made:
            origins = [origin for (origin, _), other in formulas.items() if other == formula]
            made[key] = learn(sample, formula, origins, states, split)
        learned[pairs[0]] = made[key]
    return learned


def _record(analysis: Analysis, name: str, pairs: list[Pair], data: RateData) -> RateRecord:
    context = FitContext.of(analysis)
    for group, fits, likelihoods in zip(context.groups, data.fits, data.likelihoods, strict=True):
        for fit, likelihood in zip(fits, likelihoods, strict=True):
            analysis.problems += map(group.about, fit.notes() + likelihood.notes(fit.solution))
    analysis.remarks += [remark for fit in data.fits[0] for remark in fit.remarks()]
    curves, bootstrap_notes = inferred_coefficients(data, context, pairs)
    analysis.problems += bootstrap_notes
    coefficients = []
    summary = []
    for group_number, number, fit, label in fitted_transitions(context, data.fits, pairs):
        for place, term in enumerate(fit.names):
            coefficients.append(Coefficient(label | {"term": term}, curves[fit], place))
        summary.append(label | data.likelihoods[group_number][number].summary(fit.solution))
    title, notes = analysis.describe(name.capitalize())
    thetas = [[fit.solution.beta for fit in fits] for fits in data.fits]
    return RateRecord(
        title=title,
        notes=notes,
        table=coefficient_table(context.groups[0].labels, coefficients),
        replicates=coefficient_replicates(coefficients),
        summary=pd.DataFrame(summary),
        hazards=HazardRecord(context=context, pairs=pairs, name=name, fits=thetas),
        fits=data.fits,
    )
