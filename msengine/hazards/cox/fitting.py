"""Fitting Cox models to the transitions of a process."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Literal

import numpy as np

from msengine.data.coding import sorted_codes
from msengine.data.graph import Transition, Transitions
from msengine.data.groups import By, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import Sample
from msengine.data.wording import check_choice, check_number
from msengine.fitting.options import formulas_of, per_transition, shared_terms, transition_sets
from msengine.hazards.clocks import Steps, require_covariates
from msengine.hazards.cox.component import Component
from msengine.hazards.cox.model import CoxModel
from msengine.hazards.cox.smoothing import PSpline
from msengine.hazards.cox.specification import Specification
from msengine.hazards.cox.stacking import check_baselines, connected_baselines
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.results.uncertainty import Bootstrap

Clock = Literal["forward", "reset"]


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
    missing: Missing = "error",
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
        evaluated at each event time.
    transitions : list, optional
        By default all, or the keys of `formula`.
    clock : {"forward", "reset"} or dict
        The baseline's time: since the origin, or since entry to the state.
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

    Other options are as for `transition_probabilities`.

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
    analysis, graph = (
        Analysis(sample, by, missing, settings, ("model", "robust", None)),
        sample.graph,
    )
    formulas = formulas_of(graph, formula, transitions)
    pairs = list(formulas)
    clocks = per_transition(graph, pairs, clock, "forward")
    within = {
        pair: named_columns(sample, "strata", own)
        for pair, own in per_transition(graph, pairs, strata, None).items()
    }
    require_covariates(analysis, formulas)
    for pair in pairs:
        check_choice("clock", clocks[pair], ("forward", "reset"))
        if within[pair]:
            analysis.require(within[pair], lambda rows, origin=pair[0]: rows.origin == origin)  # type: ignore[misc]
    if not isinstance(splines, Mapping | None) or not all(
        isinstance(s, PSpline) for s in (splines or {}).values()
    ):
        raise ValueError("splines= maps terms to splines, as in {'age': ms.PSpline(df=4)}.")
    family, families = None, None
    if frailty is not None or frailty_variance is not None:
        _check_frailty(sample, frailty, frailty_variance, settings)
        analysis.require(named_columns(sample, "frailty", frailty))
        codes, families = sorted_codes(sample.covariates[frailty])
        present = np.unique(codes[analysis.sample.episodes.row])
        family = np.searchsorted(present, codes).clip(max=present.size - 1).astype(np.int32)
        families = families[present]
    joined = transition_sets(graph, "proportional", proportional, pairs)
    alone = [[pair] for pair in pairs if not any(pair in each for each in joined)]
    spec = Specification(
        analysis.sample,
        formulas,
        {pair: own == "reset" for pair, own in clocks.items()},
        within,
        joined + alone,
        shared_terms(graph, shared, pairs),
        dict(splines or {}),
        Steps.of(time_steps, sample),
        ties == "efron",
        frailty,
        frailty_variance,
    )
    check_baselines(spec)
    spec = spec.learned(analysis.groups)

    def fit(model: Specification) -> list[Component]:
        model = model.learned(analysis.groups)
        tasks = list(product(analysis.groups, connected_baselines(model)))
        shared = [model, *analysis.groups]
        made = settings.fitter.spread(
            lambda task: Component(model, *task, family), tasks, "Cox models", shared
        )
        return list(made)

    return CoxModel(analysis, spec, fit, families)


def _check_frailty(
    sample: Sample, frailty: Any, variance: float | None, settings: Settings
) -> None:
    if not isinstance(frailty, str):
        raise ValueError("frailty= names the one column whose groups share a frailty.")
    if variance is not None:
        check_number("frailty_variance", variance, positive=True)
    if sample.weight_column is not None or settings.variance == "robust":
        raise ValueError("A frailty model takes no case weights and no robust variance.")
    if settings.bootstrap and (
        settings.bootstrap.kind != "resample" or sample.cluster_column != frailty
    ):
        raise ValueError(
            f"To bootstrap a frailty model, resample its clusters: pass cluster={frailty!r} to "
            "Histories."
        )
