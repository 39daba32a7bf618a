"""The rule for each kind of result. A kind that is not listed here is withheld."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from msengine.disclosure.baseline import clear_baseline
from msengine.disclosure.coefficients import clear_by_events, clear_coefficients, clear_ratios
from msengine.disclosure.counts import clear_counts
from msengine.disclosure.curves import clear_curves, clear_state_counts
from msengine.disclosure.origins import Origin, origin_of
from msengine.disclosure.predictions import clear_model_tests, clear_predictions, clear_summary
from msengine.disclosure.rules import (
    INFERENCE,
    Cleared,
    Request,
    WithheldError,
    found_in,
    only,
    up_to,
)

Clear = Callable[[Request], Cleared]


class Policy(NamedTuple):
    title: str  # A result's own has counts in it.
    rule: str  # in words, for the output checker
    clear: Clear
    on_a_grid: bool = False


_CURVES = (
    "Each step rests on no people or at least the minimum for every transition, and so many "
    "remain at risk in every state."
)
_COEFFICIENTS = "Each coefficient rests on events of at least the minimum of people at each level."
_COUNTS = "Each cell has at least the minimum of people, and no events or those of as many people."
_EVENTS = "Each row rests on the events of at least the minimum of people, in each group with any."
_OF_MODEL = "No coefficient of the model is withheld."
_BASELINE = (
    "Each count is 0 or at least the minimum, and so is each sum of those withheld. Summaries have "
    "at least the minimum of people behind them, and quartiles are rounded."
)
_OF_SUBJECTS = "It holds values of single subjects."
_UNCOUNTED = "There is no rule for this kind of result."


def _curves(title: str) -> Policy:
    return Policy(title, _CURVES, clear_curves, on_a_grid=True)


def _prediction(title: str) -> Policy:
    return Policy(title, f"{_OF_MODEL} {_CURVES}", clear_predictions, on_a_grid=True)


def _model(title: str) -> Policy:
    return Policy(title, _COEFFICIENTS, clear_coefficients)


def _tests(title: str) -> Policy:
    clear = partial(clear_by_events, first_number="statistic", numbers=("df", "p_value"))
    return Policy(title, _EVENTS, clear)


def _model_tests(title: str) -> Policy:
    return Policy(title, f"{_OF_MODEL} {_EVENTS}", clear_model_tests)


def _never(title: str, reason: str) -> Policy:
    def refuse(_: Request) -> Cleared:
        raise WithheldError(reason)

    return Policy(title, "This kind of result is never exported.", refuse)


def _clear_hazard_ratios(request: Request) -> Cleared:
    if request.options.get("variable") is not None:
        raise WithheldError("A curve of ratios shows the range of its covariate. Export the model.")
    return clear_ratios(request)


def _shown_in_source(request: Request) -> tuple[Cleared, pd.DataFrame, list[str]]:
    """The source cleared, its rows that have an estimate, and the keys that this shares."""
    source = request.of_source()
    cleared = policy_of(source.origin).clear(source)
    keys = [name for name in up_to(request.frame, "estimate") if name in cleared.frame]
    return cleared, cleared.frame[cleared.frame["estimate"].notna()], keys


def _clear_selection(request: Request) -> Cleared:
    cleared, _, keys = _shown_in_source(request)
    labels = [name for name in keys if name != "time"]
    at_risk = cleared.at_risk
    if at_risk is not None:
        at_risk = at_risk[found_in(at_risk, request.frame, [n for n in labels if n in at_risk])]
    frame = cleared.frame[found_in(cleared.frame, request.frame, labels)]
    return Cleared(frame, cleared.withheld, at_risk)


def _clear_contrast(request: Request) -> Cleared:
    cleared, shown, keys = _shown_in_source(replace(request, together=True))
    if request.rules.rounding and {"events", "observed", "count"} & set(shown):
        raise WithheldError("It would give away the counts that are rounded.")
    frame = only(request.frame, "estimate", INFERENCE)
    reference = frame.assign(**request.options["reference"])
    kept = found_in(frame, shown, keys) & found_in(reference, shown, keys)
    return Cleared(frame[kept], cleared.withheld)


_clear_concordance = partial(clear_by_events, first_number="estimate", numbers=INFERENCE)

ESTIMATORS = {
    "transition_probabilities": _curves("Transition probabilities"),
    "state_occupation": _curves("State occupation"),
    "prevalence": _curves("Prevalence among the living"),
    "ever_visited": _curves("Probability of having visited a state"),
    "time_in_state": _curves("Mean time in each state"),
    "mean_events": _curves("Mean number of events"),
    "nelson_aalen": _curves("Cumulative hazards"),
    "adjusted_probabilities": _curves("Adjusted comparison"),
    "net_survival": _curves("Net survival"),
    "expected_survival": _curves("Expected survival"),
    "life_years_lost": _curves("Life years lost"),
    "accuracy": _curves("Accuracy of predictions"),
    "direct_regression": _curves("Direct binomial regression"),
    "pseudo_regression": _curves("Pseudo-value regression"),
    "additive": _curves("Additive hazards"),
    "state_counts": Policy("State counts", _CURVES, clear_state_counts, on_a_grid=True),
    "cox": _model("Cox models"),
    "fine_gray": _model("Fine-Gray model"),
    "poisson": _model("Poisson rate models"),
    "parametric": _model("Parametric rate models"),
    "excess_hazards": _model("Excess hazard models"),
    "panel": _model("Panel model"),
    "person_time": Policy("Events and person-time", _COUNTS, clear_counts),
    "occurrence_exposure": Policy("Occurrence/exposure rates", _COUNTS, clear_counts),
    "standardized_ratios": Policy("Standardised ratios", _COUNTS, clear_counts),
    "standardized_rates": Policy("Standardised rates", _COUNTS, clear_counts),
    "baseline_table": Policy("Characteristics at entry", _BASELINE, clear_baseline),
    "logrank": _tests("Log-rank tests"),
    "gray_test": _tests("Gray's test"),
    "markov_test": _tests("Tests of the Markov property"),
    "concordance": Policy("Concordance", _EVENTS, _clear_concordance),
    "pseudo_values": _never("Pseudo-values", _OF_SUBJECTS),
    "time_to_state": _never("Time to a state", "A quantile is a subject's own time."),
    "gap_times": _never("Gap times", "The people behind each step of a gap are not counted."),
    "smoothed_hazards": _never(
        "Smoothed hazards", "A narrow kernel shows single events. Export occurrence_exposure."
    ),
}
FOLLOW_UPS = {
    "select": Policy("", "", _clear_selection),
    "contrast": Policy("", "Both curves of each comparison are cleared.", _clear_contrast),
    "predict": _prediction("Predictions"),
    "standardize": _prediction("Standardised curves"),
    "time_in_state": _prediction("Predicted time in each state"),
    "cumulative_hazards": _prediction("Predicted cumulative hazards"),
    "cumulative_incidence": _prediction("Predicted cumulative incidence"),
    "intensities": _prediction("Predicted intensities"),
    "prevalence": _prediction("Predicted prevalence"),
    "hazard_ratios": Policy("Ratios", _COEFFICIENTS, _clear_hazard_ratios),
    "summary": Policy("Summary of the model", f"{_OF_MODEL} {_EVENTS}", clear_summary),
    "test": _model_tests("Tests of terms"),
    "test_effects": _model_tests("Tests of effects over time"),
    "test_proportionality": _model_tests("Tests of proportional hazards"),
    "markov_test": _model_tests("Tests of the Markov property"),
    **{
        name: _never("", _OF_SUBJECTS)
        for name in ("residuals", "weights", "frailties", "replicates", "usable_replicates")
    },
    "at_risk": _never("Numbers at risk", "They are exported with their curves."),
    "knots": _never("", "Knots are quantiles and extremes of the subjects' values."),
    **{
        name: _never("", _UNCOUNTED)
        for name in (
            *("balance", "calibration", "censoring_model", "details", "rates"),
            *("age_distribution", "survivor_intensities", "observed_expected", "smoothing"),
            *("population_prevalence", "prevalence_odds", "logistic_limits", "sojourn_times"),
            *("life_expectancy", "simulate_counts"),
        )
    },
}


def policy_of(origin: Origin) -> Policy:
    is_method = "." in origin.function.__qualname__ or origin.name in (
        "contrast",
        "simulate_counts",
    )
    found = (FOLLOW_UPS if is_method else ESTIMATORS).get(origin.name) or _never("", _UNCOUNTED)
    if origin.name not in ("select", "contrast") or (earlier := origin_of(origin.source)) is None:
        return found
    source = policy_of(earlier)
    title = source.title
    if origin.name == "contrast":
        title = f"{title}: {origin.options.get('kind', 'difference')}s"
    return Policy(title, f"{source.rule} {found.rule}".strip(), found.clear, source.on_a_grid)
