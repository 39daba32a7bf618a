"""Fitting a Fine-Gray model to the first entry to a state."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE
from msengine.data.graph import Transition
from msengine.data.groups import By, by_columns, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import Sample
from msengine.data.wording import check_choice, listed, shown
from msengine.formulas.terms import parse
from msengine.formulas.variables import formula_variables
from msengine.hazards.clocks import TimeSteps, clocks_in
from msengine.hazards.cox.coefficients import inferred_coefficients, summary_table
from msengine.hazards.cox.estimability import missing_notes
from msengine.hazards.cox.model import CoxRecord
from msengine.hazards.cox.specification import Specification
from msengine.hazards.fine_gray.first_entry import COMPETING, MODELLED, first_entries
from msengine.hazards.fine_gray.handle import FineGrayData, FineGrayFit, Weighting, fit_group
from msengine.hazards.fine_gray.model import FineGrayModel
from msengine.hazards.fine_gray.replicates import SubdistributionSolver
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap

_VARIANCES = ("jackknife", "asymptotic", "fixed_weights", None)
_EVENTS_FIRST = {"auto": None, "together": False, "after": True}


@labelled
def fine_gray(
    h: Histories,
    formula: str,
    *,
    transition: Transition,
    s: float | None = None,
    strata: By = None,
    censoring_strata: By = None,
    tied_censoring: Literal["auto", "together", "after"] = "auto",
    by: By = None,
    variance: Literal["auto", "jackknife", "robust", "asymptotic", "fixed_weights"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> FineGrayModel:
    """Fit Fine and Gray's model for the probability of having entered a state, its incidence.

    Parameters
    ----------
    formula : str
        The covariates. They must not change during follow-up.
    transition : str or tuple
        The starting state and the state of interest, which may be entered by any path. The states
        from which it cannot be reached are the competing events.
    s : float, optional
        Begin follow-up at this time. With late entry, choose one at which many are at risk.
    strata : str or list, optional
        Columns whose groups have their own baselines.
    censoring_strata : str or list, optional
        Columns within whose groups the chances of censoring and late entry are estimated.
    tied_censoring : {"auto", "together", "after"}
        Whether censoring at the time of an event happens together with it, as in R's cmprsk, or
        after it, as in R's survival. "auto" is "after" with late entry, and else "together".
    variance : {"auto", "jackknife", "asymptotic", "fixed_weights", None}
        "auto" and "robust" are the infinitesimal jackknife, which allows for the estimation of
        the weights. "asymptotic" is Fine and Gray's formula, as in cmprsk. "fixed_weights" takes
        the weights as known, as survival does.

    Other options are as for `transition_probabilities`.

    Returns
    -------
    FineGrayModel
        Its table has the `by` columns, from, to, term, estimate, se, lower, upper and p_value, for
        the log subdistribution hazard ratios.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> model = ms.fine_gray(h, "age + sex", transition="healthy->ill")
    >>> model.hazard_ratios()["term"].tolist()
    ['age', 'sex']
    """
    sample = sample_of(h, formula, strata, censoring_strata, by)
    check_choice("tied_censoring", tied_censoring, tuple(_EVENTS_FIRST))
    check_choice("variance", variance, ("auto", "robust", *_VARIANCES))
    if variance == "auto" or variance == "robust":
        variance = "jackknife"
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    baselines = named_columns(sample, "strata", strata)
    weighting = Weighting(
        strata=named_columns(sample, "censoring_strata", censoring_strata),
        events_first=_EVENTS_FIRST[tied_censoring],
        variance=variance or "jackknife",
    )
    columns = list(dict.fromkeys([*_covariates(sample, formula), *baselines, *weighting.strata]))
    entries = first_entries(sample, transition, s, [*columns, *by_columns(sample.covariates, by)])
    analysis = Analysis(entries.sample, by, missing, settings, _VARIANCES)
    entries.report_to(analysis)
    analysis.require(columns)
    analysis.compare_by(_covariates(sample, formula))

    spec = Specification(
        sample=analysis.sample,
        formulas={MODELLED: formula},
        reset={MODELLED: False},
        strata={MODELLED: baselines},
        baselines=[[MODELLED]],
        shared=[],
        splines={},
        steps=TimeSteps(),
        efron=False,
        frailty=None,
    ).learned(analysis.groups)
    work = partial(fit_group, spec, weighting, settings)
    shared = [spec, *analysis.groups]
    fits = list(settings.fitter.spread(work, analysis.groups, "Fine-Gray models", shared))
    for fit in fits:
        analysis.problems += map(fit.group.about, _problems(fit))
    spec = replace(spec, designs={})  # The fits hold their own rows of it.
    return _model(FineGrayData(analysis, spec, [replace(fit, spec=spec) for fit in fits]))


def _covariates(sample: Sample, formula: str) -> list[str]:
    if not isinstance(formula, str):
        raise ValueError(f"The formula is one text, such as 'age + sex', not {formula!r}.")
    if clocks := clocks_in(formula, sample):
        raise ValueError(
            f"A Fine-Gray model takes covariates that are fixed at the start, and no clock such as "
            f"{listed(clocks)}. For an effect that changes with time, use ms.direct_regression."
        )
    if any(factor.is_offset for factor in parse(formula, sample.covariates.columns).factors):
        raise ValueError("A Fine-Gray model takes no offset(). Fit the variable as a term.")
    return formula_variables(formula, sample.covariates)


def _problems(fit: FineGrayFit) -> Iterator[str]:
    name = fit.spec.sample.graph.name(MODELLED)
    for note in missing_notes(name, fit.transitions[0], fit.solution, fit.repeats):
        yield note.replace(" from this transition, or share it with another", ", or merge levels")
    outcomes = fit.at_risk.outcomes
    if not outcomes.has_late_entry:
        return
    if fit.variance == "asymptotic":
        raise ValueError("variance='asymptotic' does not allow for late entry. Use 'jackknife'.")
    observation = fit.at_risk.observation
    advice = "Give s= to begin where more are at risk, or use fewer censoring strata."
    if (stranded := observation.after_the_end()).any():
        yield (
            "All who were under observation had an event before others entered at time "
            f"{shown(outcomes.start[stranded].min())}. The earlier competing events are left out "
            f"of the later risk sets. {advice}"
        )
    elif (heavy := observation.stands_for_many() & (outcomes.ending != NO_STATE)).any():
        yield (
            f"Few are at risk at the events up to time {shown(outcomes.stop[heavy].max())}. Each "
            f"stands for many who enter later, so the estimates are unstable. {advice}"
        )


def _summary(data: FineGrayData) -> pd.DataFrame:
    table = summary_table(data)
    groups = [group.rows for group in data.analysis.groups]
    for name, ending in (("competing", COMPETING), ("censored", NO_STATE)):
        counts = [data.units.headcount(rows.subject[rows.target == ending]) for rows in groups]
        table.insert(table.shape[1] - 2, name, np.array(counts), allow_duplicates=True)
    return table


def _model(data: FineGrayData) -> FineGrayModel:
    analysis = data.analysis
    curves, failures = inferred_coefficients(data, SubdistributionSolver.of)
    analysis.problems += failures
    record = CoxRecord.of(data, "Fine-Gray model", curves, _summary(data))
    return FineGrayModel(record, data.with_replicates(curves))
