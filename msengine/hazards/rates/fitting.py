"""Fitting Poisson and parametric rate models to the transitions of a process."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from msengine.data.graph import Graph, Pair, Transition, Transitions
from msengine.data.groups import By, Group, MissingRows
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, Sample
from msengine.data.scales import as_breaks
from msengine.data.wording import check_choice, either, listed
from msengine.fitting.options import formulas_of, per_transition
from msengine.hazards.rates.estimation import fit_rates
from msengine.hazards.rates.families.table import FAMILIES, Family
from msengine.hazards.rates.learning import LearnedFormula
from msengine.hazards.rates.likelihood import RateLikelihood, TransitionRows
from msengine.hazards.rates.model import RateModel
from msengine.hazards.rates.parametric_likelihood import FamilyOptions, ParametricLikelihood
from msengine.hazards.rates.poisson_likelihood import PoissonLikelihood, ScaleOptions, rows_to_split
from msengine.hazards.rates.spline_options import KnotOptions, apart_from_time
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.rows import RowAnalysis
from msengine.inference.settings import Settings
from msengine.nonparametric.tabulation import Breaks
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap

Variance = Literal["auto", "model", "robust"] | None
Knots = int | Sequence[float] | None

_VARIANCES = ("model", "robust", None)


def rate_analysis(sample: Sample, by: By, missing: MissingRows, settings: Settings) -> Analysis:
    """The groups of a rate model, with `variance="auto"` resolved."""
    check_choice("variance", settings.variance, ("auto", *_VARIANCES))
    if settings.variance == "auto":
        settings = replace(settings, variance="model" if sample.units.simple else "robust")
    return RowAnalysis(sample, by, missing, settings, _VARIANCES)


def _by_transition(graph: Graph, pairs: list[Pair], value: Any) -> dict[Pair, Any]:
    """For an option whose own values may be dicts by scale."""
    keyed = isinstance(value, Mapping) and any(
        isinstance(key, tuple) or "->" in str(key) for key in value
    )
    return per_transition(graph, pairs, value, None) if keyed else dict.fromkeys(pairs, value)


def scale_options(
    graph: Graph, pairs: list[Pair], breaks: Any, splines: Any, split: Breaks
) -> dict[Pair, ScaleOptions]:
    """Those options of `poisson`, checked, for each transition."""
    bands = _by_transition(graph, pairs, breaks)
    knots = _by_transition(graph, pairs, splines)
    if not all(isinstance(by_scale, Mapping | None) for by_scale in knots.values()):
        raise ValueError("splines= maps scales to knots or their number, as in {'age': 5}.")
    pieces = as_breaks("split", split)
    options = {
        pair: ScaleOptions(as_breaks("breaks", bands[pair]), dict(knots[pair] or {}), pieces)
        for pair in pairs
    }
    if any(ENTRY_TIME in by_scale for own in options.values() for by_scale in own):
        raise ValueError(f"{ENTRY_TIME!r} does not advance. Use it in the formula.")
    return options


@labelled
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
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> RateModel:
    """Fit a log-linear rate to each transition, on any number of time scales.

    Follow-up is split piece by piece as the fit runs, and never held whole. Options that are not
    described here are as for `cox`.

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

    Returns
    -------
    RateModel
        Its table has the `by` columns, from, to, term, estimate, se, lower, upper and p_value, of
        the log rate.

    Examples
    --------
    >>> h = ms.simulate_registry(500, seed=1)
    >>> model = ms.poisson(h, "age + sex", transitions="healthy->ill", breaks=[5])
    >>> model.to_frame()["term"].tolist()
    ['Intercept', 'age', 'sex', 'current_time(5, inf]']
    """
    sample = sample_of(h, formula)
    runner = Runner(threads, progress, client)
    analysis = rate_analysis(
        sample, by, missing, Settings(variance, bootstrap, confidence_level, runner)
    )
    formulas = formulas_of(sample.graph, formula, transitions)
    options = scale_options(sample.graph, list(formulas), breaks, splines, split)

    def likelihood_of(group: Group, pairs: list[Pair], learned: LearnedFormula) -> RateLikelihood:
        at_risk, own = rows_to_split(analysis.sample, group, pairs, learned, options[pairs[0]])
        return PoissonLikelihood(at_risk, learned, own)

    pieces = as_breaks("split", split)
    return fit_rates(
        analysis, "Poisson rate models", formulas, likelihood_of, pooled=pooled, split=pieces
    )


def _knot_options(
    graph: Graph, pairs: list[Pair], with_knots: list[Pair], knots: Any, boundary_knots: Any
) -> dict[Pair, KnotOptions]:
    """Those options of `parametric`, checked, for each transition whose family has knots."""
    inner, boundary = (per_transition(graph, pairs, each, None) for each in (knots, boundary_knots))
    for option, given, own in (
        ("knots", knots, inner),
        ("boundary_knots", boundary_knots, boundary),
    ):
        idle = [pair for pair in pairs if own[pair] is not None and pair not in with_knots]
        if idle and (isinstance(given, Mapping) or not with_knots):
            raise ValueError(
                f"{option}= needs family='royston_parmar' for {listed(map(graph.name, idle))}."
            )
    return {pair: KnotOptions.checked(inner[pair], boundary[pair]) for pair in with_knots}


@labelled
def parametric(
    h: Histories,
    formula: str | Mapping[Transition, str],
    *,
    family: Family | Mapping[Transition, Family] = "weibull",
    knots: Knots | Mapping[Transition, Knots] = None,
    boundary_knots: Sequence[float] | Mapping[Transition, Sequence[float]] | None = None,
    time_scale: str | Mapping[Transition, str] | None = None,
    scale: str | Mapping[Transition, str] | None = None,
    transitions: Transitions = None,
    by: By = None,
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> RateModel:
    """Fit a parametric intensity to each transition, on one time scale t.

    Options that are not described here are as for `cox`.

    Parameters
    ----------
    formula : str or dict
        The covariates x, for all transitions or for each. In a Royston-Parmar model, an
        interaction with the time scale lets an effect change with time: "sex:current_time" along
        the spline, and "sex:log(current_time)" along log t alone.
    family : str or dict
        "exponential" is exp(x'b). "weibull" is exp(x'b) k t^(k - 1), with the term `log_shape` for
        log k. "gompertz" is exp(x'b + slope t), and "gompertz_makeham" adds exp(log_constant).
        In "royston_parmar", the log of the cumulative hazard is x'b plus a spline of log t.
        In "lognormal", "loglogistic" and "generalized_gamma", the log of the time to the event is
        x'b plus exp(log_sigma) times an error, so their effects are log time ratios. The last also
        has `shape_q`.
    knots : int, list or dict, optional
        The inner knots of a Royston-Parmar spline, as times or as their number, which puts them at
        quantiles of the log event times. There are 2 by default, and 0 gives a Weibull model.
    boundary_knots : list or dict, optional
        The two times outside which the spline is linear. By default the first and last event's.
    time_scale : str or dict, optional
        A scale of the histories, or "time_in_state". By default it is the histories' own time.
        `scale` is an older name for it.

    Returns
    -------
    RateModel
        Its table has the `by` columns, from, to, term, estimate, se, lower, upper and p_value.

    Examples
    --------
    >>> h = ms.simulate_registry(500, seed=1)
    >>> model = ms.parametric(h, "age", transitions="ill->dead", time_scale="time_in_state")
    >>> model.to_frame()["term"].tolist()
    ['Intercept', 'age', 'log_shape']
    >>> model = ms.parametric(h, {"healthy->ill": "age"}, family="royston_parmar", knots=1)
    >>> model.to_frame()["term"].tolist()
    ['Intercept', 'age', 'log(current_time)', 'ns(current_time)[1]']
    """
    sample = sample_of(h, formula)
    runner = Runner(threads, progress, client)
    analysis = rate_analysis(
        sample, by, missing, Settings(variance, bootstrap, confidence_level, runner)
    )
    formulas = formulas_of(sample.graph, formula, transitions)
    families = per_transition(sample.graph, list(formulas), family, "weibull")
    time_scale = either("time_scale", time_scale, "scale", scale, CURRENT_TIME)
    scales = per_transition(sample.graph, list(formulas), time_scale, CURRENT_TIME)
    for name in families.values():
        check_choice("family", name, FAMILIES)
    with_knots = [pair for pair, name in families.items() if FAMILIES[name].has_knots]
    knot_options = _knot_options(sample.graph, list(formulas), with_knots, knots, boundary_knots)
    options = {pair: FamilyOptions(families[pair], scales[pair], None, []) for pair in formulas}
    for pair, own in knot_options.items():
        formulas[pair], effects = apart_from_time(sample, formulas[pair], scales[pair])
        options[pair] = options[pair]._replace(knots=own, effects=effects)

    def likelihood_of(group: Group, pairs: list[Pair], learned: LearnedFormula) -> RateLikelihood:
        (pair,) = pairs
        at_risk = TransitionRows.of(analysis.sample, group, group.rows, pairs)
        return ParametricLikelihood(at_risk, learned, options[pair])

    return fit_rates(analysis, "parametric rate models", formulas, likelihood_of)
