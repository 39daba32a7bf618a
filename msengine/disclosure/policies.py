"""The rule for each kind of result. A kind that is not listed here is withheld."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from msengine.data.wording import shown as in_words
from msengine.disclosure.balance import clear_arm_sizes, clear_balance
from msengine.disclosure.baseline import clear_baseline
from msengine.disclosure.calibration import clear_calibration, clear_outcome_counts
from msengine.disclosure.coefficients import clear_by_events, clear_coefficients, clear_ratios
from msengine.disclosure.cohorts import estimator_of
from msengine.disclosure.counts import clear_counts
from msengine.disclosure.curves import clear_curves, clear_state_counts
from msengine.disclosure.origins import Origin, origin_of
from msengine.disclosure.people import present
from msengine.disclosure.predictions import (
    clear_derived,
    clear_model_tests,
    clear_predictions,
    clear_summary,
)
from msengine.disclosure.quantiles import clear_quantiles
from msengine.disclosure.ratio_curves import clear_ratio_curves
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
    "Each step of a curve, or of a sum of curves, rests on no people or at least the minimum, and "
    "so many remain at risk in every state."
)
_COEFFICIENTS = "Each coefficient rests on events of at least the minimum of people at each level."
_COUNTS = "Each cell has at least the minimum of people, and no events or those of as many people."
_EVENTS = "Each row rests on the events of at least the minimum of people, in each group with any."
_OF_MODEL = "No coefficient of the model is withheld."
_BASELINE = (
    "Each count is 0 or at least the minimum, and so is each sum of those withheld. Summaries have "
    "at least the minimum of people behind them, and quartiles are rounded."
)
_BALANCE = (
    "Each arm has at least the minimum of people, and nobody or that many at each level and in the "
    "levels that are withheld. Differences are rounded."
)
_ARMS = "Each arm has at least the minimum of people."
_OUTCOMES = "Each count of cases and controls is 0 or at least the minimum, and so is its change."
_RATIO_CURVES = "At least the minimum of people have an event on either side of each value."
_QUANTILES = "At least the minimum of people have their event within the rounding of each time."
_OF_SUBJECTS = "It holds values of single subjects."
_UNCOUNTED = "There is no rule for this kind of result."
_OPTIONS_IN_TITLES = {
    "outcome_formula": "doubly robust",
    "among": "in a part of the population",
    "standard": "standardised for age",
    "window": "by period analysis",
}


def _curves(title: str) -> Policy:
    return Policy(title, _CURVES, clear_curves, on_a_grid=True)


def _prediction(title: str) -> Policy:
    return Policy(title, f"{_OF_MODEL} {_CURVES}", clear_predictions, on_a_grid=True)


def _derived(title: str) -> Policy:
    return Policy(title, _OF_MODEL, clear_derived)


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


def _shown_in_source(request: Request) -> tuple[Cleared, pd.DataFrame, list[str]]:
    """The source cleared, its rows that have an estimate, and the keys that this shares."""
    source = request.of_source()
    policy = policy_of(source.origin)
    if policy.on_a_grid and "to" in request.frame and "to" not in request.compared:
        # States that were not selected must not crowd out those that were.
        wanted = source.frame[found_in(source.frame, request.frame, ["to"])]
        source = replace(source, frame=wanted.reset_index(drop=True))
    cleared = policy.clear(source)
    keys = present(cleared.frame, *up_to(request.frame, "estimate"))
    return cleared, cleared.frame[cleared.frame["estimate"].notna()], keys


def _clear_selection(request: Request) -> Cleared:
    cleared, _, keys = _shown_in_source(request)
    labels = [name for name in keys if name != request.made._axis[0]]
    at_risk = cleared.at_risk
    if at_risk is not None:
        at_risk = at_risk[found_in(at_risk, request.frame, present(at_risk, *labels))]
    frame = cleared.frame[found_in(cleared.frame, request.frame, labels)]
    return Cleared(frame, cleared.withheld, at_risk)


def _clear_contrast(request: Request) -> Cleared:
    estimator = estimator_of(origin_of(request.origin.source))
    if estimator is not None and estimator.name == "time_to_state":
        raise WithheldError("It would give away the times that are rounded. Export the quantiles.")
    compared = (*request.compared, *request.options["reference"])
    cleared, shown, keys = _shown_in_source(replace(request, compared=compared))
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
    "standardized_rates": Policy("Rates", _COUNTS, clear_counts),
    "baseline_table": Policy("Characteristics at entry", _BASELINE, clear_baseline),
    "logrank": _tests("Log-rank tests"),
    "gray_test": _tests("Gray's test"),
    "markov_test": _tests("Tests of the Markov property"),
    "concordance": Policy("Concordance", _EVENTS, _clear_concordance),
    "pseudo_values": _never("Pseudo-values", _OF_SUBJECTS),
    "time_to_state": Policy("Quantiles of the time to a state", _QUANTILES, clear_quantiles),
    "gap_times": _never("Gap times", "The people behind each step of a gap are not counted."),
    "smoothed_hazards": _curves("Smoothed hazards"),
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
    "rates": _derived("Predicted rates"),
    "life_expectancy": _derived("Life expectancy"),
    "sojourn_times": _derived("Mean sojourn times"),
    "hazard_ratios": Policy("Ratios", _COEFFICIENTS, clear_ratios),
    "time_ratios": Policy("Time ratios", _COEFFICIENTS, clear_ratios),
    "balance": Policy("Standardised differences", _BALANCE, clear_balance),
    "calibration": Policy("Calibration", _OUTCOMES, clear_calibration),
    "AdjustedProbabilities.summary": Policy("Sizes of the arms", _ARMS, clear_arm_sizes),
    "Accuracy.summary": Policy("Cases and controls", _OUTCOMES, clear_outcome_counts),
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
            *("censoring_model", "details", "simulate_counts"),
            *("age_distribution", "survivor_intensities", "observed_expected", "smoothing"),
            *("population_prevalence", "prevalence_odds", "logistic_limits"),
        )
    },
}


def _for_options(policy: Policy, origin: Origin) -> Policy:
    """Some options change what the numbers are."""
    given = {name: value for name, value in origin.options.items() if value is not None}
    if origin.name == "hazard_ratios" and "variable" in given:
        rule = f"{_COEFFICIENTS} {_RATIO_CURVES}"
        title = f"{origin.source._ratio.capitalize()}s of {in_words(given['variable'])}"
        return Policy(title, rule, clear_ratio_curves)
    words = [text for option, text in _OPTIONS_IN_TITLES.items() if option in given]
    return policy._replace(title=", ".join([policy.title, *words]))


def policy_of(origin: Origin) -> Policy:
    is_method = "." in origin.function.__qualname__ or origin.name in (
        "contrast",
        "simulate_counts",
    )
    table = FOLLOW_UPS if is_method else ESTIMATORS
    found = table.get(origin.function.__qualname__) or table.get(origin.name)
    found = _for_options(found or _never("", _UNCOUNTED), origin)
    if origin.name not in ("select", "contrast") or (earlier := origin_of(origin.source)) is None:
        return found
    source = policy_of(earlier)
    title = source.title
    if origin.name == "contrast":
        title = f"{title}: {origin.options.get('kind', 'difference')}s"
    return Policy(title, f"{source.rule} {found.rule}".strip(), found.clear, source.on_a_grid)
