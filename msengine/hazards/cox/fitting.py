"""Fitting Cox models to the transitions of a process."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from msengine.data.coding import sorted_codes
from msengine.data.graph import Pair, Transition, Transitions
from msengine.data.groups import By, MissingRows, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.wording import check_choice, check_number, listed
from msengine.fitting.options import formulas_of, per_transition, shared_terms, transition_sets
from msengine.hazards.clocks import TimeSteps, in_states, require_covariates
from msengine.hazards.cox.coefficients import inferred_coefficients, summary_table
from msengine.hazards.cox.estimability import missing_notes
from msengine.hazards.cox.handle import CoxData
from msengine.hazards.cox.model import CoxModel, CoxRecord
from msengine.hazards.cox.smoothing import PSpline
from msengine.hazards.cox.specification import Frailty, Specification
from msengine.hazards.cox.stacking import check_baselines
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.rows import RowAnalysis
from msengine.inference.settings import Settings
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap

Clock = Literal["forward", "reset"]


@labelled
def cox(
    h: Histories,
    formula: str | Mapping[Transition, str],
    *,
    transitions: Transitions = None,
    clock: Clock | Mapping[Transition, Clock] = "forward",
    ties: Literal["efron", "breslow"] = "efron",
    strata: By | Mapping[Transition, By] = None,
    shared: str | Sequence[str] | Mapping[str, Sequence[Any]] | None = None,
    proportional: Sequence[Any] | None = None,
    time_steps: Mapping[str, Sequence[float]] | None = None,
    splines: Mapping[str, PSpline] | None = None,
    frailty: str | None = None,
    frailty_variance: float | None = None,
    by: By = None,
    variance: Literal["auto", "model", "robust"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> CoxModel:
    """Fit a Cox model to each transition. No stacking of the data is needed.

    Parameters
    ----------
    formula : str or dict
        The covariates, for all transitions or for each. Besides columns it may use `entry_time`,
        when the current state was entered, and `time_in_state` and `current_time`, which are
        evaluated at each event time. A term such as offset(np.log(x)) has the coefficient 1.
    transitions : list, optional
        By default all, or the keys of `formula`.
    clock : {"forward", "reset"} or dict
        The baseline's time: since the origin, or since entry to the state.
    ties : {"efron", "breslow"}
        The partial likelihood's rule for events at one time.
    strata : str, list or dict, optional
        Columns whose groups have their own baselines.
    shared : list or dict, optional
        Terms with one coefficient on all transitions, or {"sex": ["a->c", "b->c"]} for some.
    proportional : list, optional
        Transitions whose baselines are proportional, or a list of such lists.
    time_steps : dict, optional
        Breaks at which `time_in_state` or `current_time` steps, as in {"time_in_state": [1, 5]}.
        The formula then sees the last break reached, and memory stays linear in the rows.
    splines : dict, optional
        Numeric terms to model by a penalised spline, as in {"age": ms.PSpline(df=4)}.
    frailty, frailty_variance : str and float, optional
        A column whose groups share a gamma frailty on each transition. Its variance is estimated
        unless given.
    variance : {"auto", "model", "robust", None}
        "auto" is robust with sampling weights or clusters, and otherwise the inverse information.
    missing : {"error", "drop", "drop_rows"}
        For a missing value, leave out the subject, or only the rows that lack it.

    Other options are as for `transition_probabilities`.

    Returns
    -------
    CoxModel
        Its table has the `by` columns, from, to, term, estimate, se, lower, upper and p_value, for
        the log hazard ratios.

    Examples
    --------
    >>> model = ms.cox(ms.simulate_registry(1000, seed=1), "age + sex")
    >>> model.to_frame().shape
    (6, 8)
    """
    sample = sample_of(h, formula, strata, frailty)
    check_choice("ties", ties, ("efron", "breslow"))
    check_choice("variance", variance, ("auto", "model", "robust", None))
    if variance == "auto":
        variance = "model" if sample.units.simple or frailty else "robust"
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = RowAnalysis(sample, by, missing, settings, ("model", "robust", None))
    graph = sample.graph
    formulas = formulas_of(graph, formula, transitions)
    pairs = list(formulas)
    clocks = per_transition(graph, pairs, clock, "forward")
    for name in clocks.values():
        check_choice("clock", name, ("forward", "reset"))

    # Each of these may drop subjects with missing values, so the sample is read after them.
    require_covariates(analysis, formulas)
    strata_columns = _strata(analysis, pairs, strata)
    families = _frailty(analysis, frailty, frailty_variance)

    joined = transition_sets(graph, "proportional", proportional, pairs)
    alone = [[pair] for pair in pairs if not any(pair in baseline for baseline in joined)]
    spec = Specification(
        sample=analysis.sample,
        formulas=formulas,
        reset={pair: name == "reset" for pair, name in clocks.items()},
        strata=strata_columns,
        baselines=joined + alone,
        shared=shared_terms(graph, shared, pairs),
        splines=_splines(splines),
        steps=TimeSteps.of(time_steps, sample),
        efron=ties == "efron",
        frailty=families,
    )
    check_baselines(spec)
    data = CoxData.fitted(analysis, spec)
    _check_named_terms(data)
    return _model(data)


def _strata(
    analysis: Analysis, pairs: list[Pair], strata: By | Mapping[Transition, By]
) -> dict[Pair, list[str]]:
    """The columns of each transition, which only its rows at risk need."""
    columns = {
        pair: named_columns(analysis.sample, "strata", given)
        for pair, given in per_transition(analysis.sample.graph, pairs, strata, None).items()
    }
    for (origin, _), names in columns.items():
        if names:
            analysis.require(names, partial(in_states, [origin]))
    return columns


def _splines(given: Any) -> dict[str, PSpline]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(s, PSpline) for s in given.values()):
        raise ValueError("splines= maps terms to splines, as in {'age': ms.PSpline(df=4)}.")
    return dict(given)


def _frailty(analysis: Analysis, column: Any, variance: float | None) -> Frailty | None:
    if column is None and variance is None:
        return None
    if not isinstance(column, str):
        raise ValueError("frailty= names the one column whose groups share a frailty.")
    if variance is not None:
        check_number("frailty_variance", variance, positive=True)
    bootstrap = analysis.settings.bootstrap
    if analysis.sample.weight_column is not None or analysis.settings.variance == "robust":
        raise ValueError("A frailty model takes no case weights and no robust variance.")
    if bootstrap and (bootstrap.kind != "resample" or analysis.sample.cluster_column != column):
        raise ValueError(
            f"To bootstrap a frailty model, resample its clusters: pass cluster={column!r} to "
            "Histories."
        )
    analysis.require(named_columns(analysis.sample, "frailty", column))
    codes, labels = sorted_codes(analysis.sample.covariates[column])
    present = np.unique(codes[analysis.sample.episodes.row])
    family = np.searchsorted(present, codes).clip(max=present.size - 1).astype(np.int32)
    return Frailty(column=column, labels=labels[present], family=family, variance=variance)


def _check_named_terms(data: CoxData) -> None:
    """Those of `shared` and `splines`."""
    designs = [transition.columns for _, transition in data.transitions()]
    for term, _ in data.spec.shared:
        if len([columns for columns in designs if columns.of_term(term)]) < 2:
            raise ValueError(
                f"shared= names {term!r}, which is not a term of two or more formulas."
            )
    used = {name for columns in designs for name in columns.splines}
    if unused := set(data.spec.splines) - used:
        raise ValueError(
            f"splines= names {listed(sorted(unused))}. Put it in a formula as a numeric term."
        )


def _model(data: CoxData) -> CoxModel:
    """Add the errors of the coefficients, and warn of what is missing."""
    analysis = data.analysis
    for fit in data.joint_fits:
        for transition in fit.transitions:
            name = analysis.sample.graph.name(transition.pair)
            missing = missing_notes(name, transition, fit.solution, fit.repeats)
            analysis.problems += map(fit.group.about, missing)
    curves, failures = inferred_coefficients(data)
    analysis.problems += failures
    ties = "Efron" if data.spec.efron else "Breslow"
    record = CoxRecord.of(data, f"Cox models ({ties} ties)", curves, summary_table(data))
    return CoxModel(record, data.with_replicates(curves))
