"""The probabilities of the states under each treatment, adjusted by weighting."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from msengine.adjusted.weighting.comparisons import (
    ComparisonRequest,
    Estimated,
    estimate_comparisons,
)
from msengine.adjusted.weighting.errors import AdjustedCurves, add_inference
from msengine.adjusted.weighting.result import AdjustedProbabilities
from msengine.data.graph import Transition
from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.times import Times
from msengine.data.wording import check_choice, check_number
from msengine.direct.landmark_covariates import LandmarkAnalysis
from msengine.hazards.tasks import Step
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import InferenceTimes, Missing, Settings, thinning_note
from msengine.nonparametric.estimation import VARIANCES, Variance
from msengine.nonparametric.probabilities import States
from msengine.nonparametric.state_quantity import Quantity, StateQuantity, StateValues
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap


@labelled
def adjusted_probabilities(
    h: Histories,
    treatment: str,
    *,
    treatment_formula: str,
    times: Times = None,
    outcome_formula: str | Mapping[Transition, str] | None = None,
    censoring_formula: str | None = None,
    s: float | Sequence[float] = 0,
    from_state: States = None,
    quantity: Quantity = "probability",
    discount: float = 0.0,
    state_values: StateValues = None,
    among: str | None = None,
    levels: Sequence[Hashable] | None = None,
    truncate: float | None = None,
    step: Step = "exponential",
    by: By = None,
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    inference_times: InferenceTimes = None,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> AdjustedProbabilities:
    """Estimate the probability of each state if everybody had been given each treatment.

    The subjects are those observed in `from_state` at s, and all models are fitted to them, with
    the covariates that they have then. Errors allow for the estimation of every model.

    Parameters
    ----------
    treatment : str
        A column with two or more levels, which does not change after s.
    treatment_formula : str
        The confounders, for a logistic or multinomial model of the treatment.
    times : list, optional
        By default every jump point, or 100 of them with an outcome model.
    outcome_formula : str or dict, optional
        The covariates of Cox models for the transitions, which make the estimate doubly robust.
        The treatment is added to a formula that lacks it.
    censoring_formula : str, optional
        The covariates of a Cox model for censoring, with a baseline for each level. Without it,
        censoring may depend on the treatment alone.
    quantity : {"probability", "time_in_state"}
        The second is the restricted mean time in each state over (s, t].
    discount, state_values : optional
        For time in state, as for `time_in_state`.
    among : str, optional
        A condition at s that defines the target population, such as "treated == 1".
    levels : list, optional
        The levels to compare, in order; by default all. Subjects with any other are left out.
    truncate : float, optional
        A quantile such as 0.99. Larger treatment weights are cut to it, within each level.
    step : {"exponential", "product"}
        Of the outcome model's predictions, as in `CoxModel.predict`.
    inference_times : int, list or "all", optional
        Where errors are given; by default at all times up to 100, and more in a small sample.

    Other options are as for `transition_probabilities`.

    Returns
    -------
    AdjustedProbabilities
        The `by` columns, the treatment, s, from, to, time, estimate, se, lower and upper. A
        bootstrap adds band_lower and band_upper. `ms.contrast` gives differences and ratios.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> risks = ms.adjusted_probabilities(h, "smoker", treatment_formula="age + sex", times=[5])
    >>> ms.contrast(risks, reference={"smoker": 0}).to_frame()["to"].tolist()
    ['healthy', 'ill', 'dead']
    """
    sample = sample_of(h, treatment, treatment_formula, outcome_formula, censoring_formula, among)
    asked = StateQuantity.of(sample.graph, quantity, discount, state_values)
    check_choice("step", step, ("exponential", "product"))
    check_choice("extend", extend, (True, False))
    check_choice("variance", variance, VARIANCES)
    if truncate is not None and not 0.5 < check_number("truncate", truncate) <= 1:
        raise ValueError(f"truncate is a quantile above 0.5, such as 0.99; not {truncate}.")
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    if variance == "auto":
        settings = replace(settings, variance="jackknife")
    analysis = LandmarkAnalysis(sample, by, missing, settings, VARIANCES)
    request = ComparisonRequest(
        treatment=treatment,
        levels=levels,
        treatment_formula=treatment_formula,
        outcome_formula=outcome_formula,
        censoring_formula=censoring_formula,
        among=among,
        truncate=truncate,
        step=step,
        quantity=asked,
        extend=extend,
        inference_times=inference_times,
        runner=settings.runner,
    )
    estimated = estimate_comparisons(analysis, request, s=s, times=times, from_state=from_state)
    if settings.wanted:
        _infer(analysis, estimated)
    return AdjustedProbabilities(
        analysis,
        [each.curves for each in estimated],
        title=request.title,
        quantity=asked.named(),
        balance=pd.concat([each.balance for each in estimated], ignore_index=True),
        summary=pd.concat([each.sizes for each in estimated], ignore_index=True),
        weights=[each.subject_weights() for each in estimated],
    )


def _infer(analysis: Analysis, estimated: list[Estimated]) -> None:
    for each in estimated:
        each.curves.sizes = each.effective_sizes
        if analysis.settings.takes_corrections:
            each.curves.correction = each.correction()
    parts = [
        AdjustedCurves(each.adjustment, each.grid.at(each.inferred), each.curves.at(each.inferred))
        for each in estimated
    ]
    analysis.problems += add_inference(parts, analysis.settings, analysis.sample.units)
    for each, part in zip(estimated, parts, strict=True):
        each.curves.adopt(part.curves, each.inferred)
    analysis.remarks += thinning_note(
        sum(each.inferred.size for each in estimated),
        sum(each.grid.times.size for each in estimated),
    )
