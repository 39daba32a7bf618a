"""Fitting Poisson and parametric rate models to the transitions of a process."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np

from msengine.data.graph import Graph, Pair, Transition, Transitions
from msengine.data.groups import By, Group
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, Sample
from msengine.data.scales import as_breaks
from msengine.data.wording import check_choice, listed
from msengine.fitting.options import formulas_of, per_transition, transition_sets
from msengine.hazards.rates.design import STATE, variables_of
from msengine.hazards.rates.learning import Learned, covariates_of, learn
from msengine.hazards.rates.likelihood import RateFit
from msengine.hazards.rates.model import RateModel
from msengine.hazards.rates.parametric import FAMILIES, ParametricFit
from msengine.hazards.rates.poisson import PoissonFit
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.tabulation import Breaks
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats

Variance = Literal["auto", "model", "robust"] | None
Family = Literal["weibull", "gompertz", "gompertz_makeham"]


def _analysis(
    sample: Sample, by: By, missing: str, variance: str | None, *options: Any
) -> Analysis:
    check_choice("variance", variance, ("auto", "model", "robust", None))
    variance = ("model" if sample.units.simple else "robust") if variance == "auto" else variance
    return Analysis(sample, by, missing, Settings(variance, *options), ("model", "robust", None))


def _by_transition(graph: Graph, pairs: list[Pair], value: Any) -> dict[Pair, Any]:
    """For an option whose own values may be dicts by scale."""
    keyed = isinstance(value, Mapping) and any(
        isinstance(key, tuple) or "->" in str(key) for key in value
    )
    return per_transition(graph, pairs, value, None) if keyed else dict.fromkeys(pairs, value)


def _fit(
    analysis: Analysis,
    title: str,
    formulas: dict[Pair, str],
    pooled: Any,
    split: dict[str, Floats],
    fit_one: Callable[[Group, list[Pair], Learned], RateFit],
) -> RateModel:
    sample, pairs = analysis.sample, list(formulas)
    sets = transition_sets(sample.graph, "pooled", pooled, pairs)
    for each in sets:
        if len({formulas[pair] for pair in each}) > 1 or len({origin for origin, _ in each}) < len(
            each
        ):
            raise ValueError(
                f"To pool {listed(map(sample.graph.name, each))}, they need one formula and "
                "different starting states."
            )
    for (origin, _), formula in formulas.items():
        analysis.require(covariates_of(sample, formula), partial(_in_state, origin))
    sets += [[pair] for pair in pairs if not any(pair in each for each in sets)]
    learned = _learn_each(analysis.sample, formulas, sets, split)
    fits = analysis.settings.fitter.spread(
        lambda task: fit_one(*task, learned[task[1][0]]),
        list(product(analysis.groups, sets)),
        "Rate models",
        [analysis.sample, *analysis.groups],
    )
    return RateModel(analysis, title, pairs, list(fits))


def _learn_each(
    sample: Sample, formulas: dict[Pair, str], sets: list[list[Pair]], split: dict[str, Floats]
) -> dict[Pair, Learned]:
    """By the first transition of each set. Only the levels of `state` are a set's own."""
    made: dict[tuple[str, tuple[int, ...]], Learned] = {}
    learned = {}
    for pairs in sets:
        formula = formulas[pairs[0]]
        states = sorted(origin for origin, _ in pairs)
        key = (formula, tuple(states) if STATE in variables_of(sample, formula) else ())
        if key not in made:
            origins = [origin for (origin, _), own in formulas.items() if own == formula]
            made[key] = learn(sample, formula, origins, states, split)
        learned[pairs[0]] = made[key]
    return learned


def _in_state(state: int, rows: Any) -> Any:
    return np.equal(rows.origin, state)


def poisson(
    h: Histories,
    formula: str | Mapping[Transition, str],
    *,
    transitions: Transitions = None,
    breaks: Breaks | Mapping[Transition, Breaks] = None,
    splines: Mapping[Any, Any] | None = None,
    split: Breaks = None,
    pooled: Sequence[Any] | None = None,
    by: By = None,
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> RateModel:
    """Fit a log-linear rate to each transition, on any number of time scales.

    Follow-up is split piece by piece as the fit runs, and never held whole.

    Parameters
    ----------
    formula : str or dict
        The covariates, for all transitions or for each. Any function of the time scales and of
        the clocks of `cox` may enter, and `state` is the state that is left.
    breaks : list or dict, optional
        Makes the rate piecewise constant on the histories' own time, or on scales, as in
        {"age": [60, 70]}. It may also be a dict of such values by transition, as may `splines`.
    splines : dict, optional
        Natural cubic splines of scales, each with its knots or their number, as in {"age": 5}.
        A number puts them at quantiles of the events.
    split : list or dict, optional
        Where follow-up is cut for splines and the formula's scales, which are read at the start
        of each piece. By default into 100 steps of the histories' own time.
    pooled : list, optional
        Transitions that share one model, or a list of such lists. The first one's `breaks` and
        `splines` hold.

    Other options are as for `cox`.
    """
    sample = sample_of(h, formula)
    analysis = _analysis(
        sample,
        by,
        missing,
        variance,
        bootstrap,
        confidence_level,
        Runner(threads, progress, client),
    )
    formulas = formulas_of(sample.graph, formula, transitions)
    bands, smooth = (
        _by_transition(sample.graph, list(formulas), value) for value in (breaks, splines)
    )
    if not all(isinstance(own, Mapping | None) for own in smooth.values()):
        raise ValueError("splines= maps scales to knots or their number, as in {'age': 5}.")

    pieces = as_breaks("split", split)

    def fit_one(group: Group, pairs: list[Pair], learned: Learned) -> RateFit:
        shapes = (as_breaks("breaks", bands[pairs[0]]), dict(smooth[pairs[0]] or {}), pieces)
        if any(ENTRY_TIME in shape for shape in shapes):
            raise ValueError(f"{ENTRY_TIME!r} does not advance. Use it in the formula.")
        return PoissonFit(analysis.sample, group, pairs, learned, *shapes)

    return _fit(analysis, "Poisson rate models", formulas, pooled, pieces, fit_one)


def parametric(
    h: Histories,
    formula: str | Mapping[Transition, str],
    *,
    family: Family | Mapping[Transition, Family] = "weibull",
    scale: str | Mapping[Transition, str] = CURRENT_TIME,
    transitions: Transitions = None,
    by: By = None,
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> RateModel:
    """Fit a parametric intensity to each transition, on one time scale t.

    "weibull" is exp(x'b) k t^(k - 1), with the term `log_shape` for log k. "gompertz" is
    exp(x'b + slope t), and "gompertz_makeham" adds exp(log_constant). `scale` may be a scale of
    the histories, or "time_in_state". Other options are as for `cox`.
    """
    sample = sample_of(h, formula)
    analysis = _analysis(
        sample,
        by,
        missing,
        variance,
        bootstrap,
        confidence_level,
        Runner(threads, progress, client),
    )
    formulas = formulas_of(sample.graph, formula, transitions)
    families = per_transition(sample.graph, list(formulas), family, "weibull")
    scales = per_transition(sample.graph, list(formulas), scale, CURRENT_TIME)
    for own in families.values():
        check_choice("family", own, FAMILIES)

    def fit_one(group: Group, pairs: list[Pair], learned: Learned) -> RateFit:
        (pair,) = pairs
        return ParametricFit(analysis.sample, group, pairs, learned, families[pair], scales[pair])

    return _fit(analysis, "parametric rate models", formulas, None, {}, fit_one)
