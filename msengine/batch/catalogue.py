"""What a plan may call: the estimators, the methods of their results, and changes to the data."""

import inspect
import typing
from collections.abc import Callable
from typing import Any

import pandas as pd

from msengine.adjusted.accuracy.concordance import concordance
from msengine.adjusted.accuracy.scoring import accuracy
from msengine.adjusted.population.excess_hazards import excess_hazards
from msengine.adjusted.population.expected_survival import expected_survival
from msengine.adjusted.population.net_survival import net_survival
from msengine.adjusted.population.ratios import standardized_rates, standardized_ratios
from msengine.adjusted.population.years_lost import life_years_lost
from msengine.adjusted.weighting.fitting import adjusted_probabilities
from msengine.data.histories import Histories
from msengine.direct.binomial import direct_regression
from msengine.direct.pseudo import pseudo_regression
from msengine.hazards.additive.fitting import additive
from msengine.hazards.cox.fitting import cox
from msengine.hazards.cox.model import CoxModel
from msengine.hazards.fine_gray.fitting import fine_gray
from msengine.hazards.fine_gray.gray_test import gray_test
from msengine.hazards.model import HazardModel
from msengine.hazards.rates.fitting import parametric, poisson
from msengine.hazards.rates.model import RateModel
from msengine.inference.contrasts import contrast
from msengine.markov.fitting import panel
from msengine.markov.model import PanelModel
from msengine.nonparametric.baseline import baseline_table
from msengine.nonparametric.first_visits import ever_visited
from msengine.nonparametric.gap_times import gap_times
from msengine.nonparametric.hazards import nelson_aalen
from msengine.nonparametric.logrank import logrank
from msengine.nonparametric.markov_test import markov_test
from msengine.nonparametric.means import mean_events, time_in_state
from msengine.nonparametric.probabilities import (
    prevalence,
    state_occupation,
    transition_probabilities,
)
from msengine.nonparametric.pseudo_values import pseudo_values
from msengine.nonparametric.quantiles import time_to_state
from msengine.nonparametric.rates import occurrence_exposure
from msengine.nonparametric.smoothing import smoothed_hazards
from msengine.nonparametric.tabulation import person_time, state_counts
from msengine.results.report import Report
from msengine.results.result import Result
from msengine.simulation.counts import simulate_counts

Function = Callable[..., Any]


def _by_name(*functions: Function) -> dict[str, Function]:
    return {function.__name__: function for function in functions}


ON_DISK = _by_name(transition_probabilities, state_occupation, nelson_aalen)
ON_HISTORIES = ON_DISK | _by_name(
    *(prevalence, time_in_state, mean_events, smoothed_hazards, occurrence_exposure, gap_times),
    *(baseline_table, ever_visited, time_to_state),
    *(pseudo_values, logrank, markov_test, person_time, state_counts),
    *(direct_regression, pseudo_regression, cox, additive, poisson, parametric),
    *(standardized_ratios, standardized_rates, expected_survival, net_survival),
    *(excess_hazards, life_years_lost),
    *(fine_gray, gray_test),
    adjusted_probabilities,
)
# They compare their `by` groups, or subjects can move between those, so these cannot run apart.
GROUPS_TOGETHER = (baseline_table, logrank, gray_test, standardized_ratios, standardized_rates)
ON_VISITS = _by_name(panel)
PREPARATIONS = _by_name(
    Histories.subset, Histories.add_scale, Histories.on_scale, Histories.cut, Histories.split
) | _by_name(Histories.end_at, Histories.merge_states, Histories.join)


def outcome_of(function: Function) -> Any:
    returned = inspect.signature(function).return_annotation
    # Of a method that gives a table or a result, only the result can have further steps.
    return Result if returned == "Result" or Result in typing.get_args(returned) else returned


def follow_ups(kind: type) -> dict[str, Function]:
    """Those that give a table or a result."""
    if not issubclass(kind, Report):
        return {}
    found: dict[str, Function] = {
        name: method
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") and name not in ("to_frame", "select")
    }
    found = {name: method for name, method in found.items() if _is_table(outcome_of(method))}
    if "predict" in found and kind is not PanelModel:  # Visits cannot judge a model.
        found |= (
            _by_name(accuracy, concordance) if issubclass(kind, HazardModel) else _by_name(accuracy)
        )
    found |= _by_name(contrast) if issubclass(kind, Result) else {}
    return found | (_by_name(simulate_counts) if kind in (CoxModel, RateModel, PanelModel) else {})


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Report | pd.DataFrame)


def takes_one(function: Function, option: str) -> bool:
    """Whether a list of landmarks, states or transitions needs a call for each."""
    parameter = inspect.signature(function).parameters.get(option)
    if parameter is None or option not in ("s", "state", "from_state", "transition"):
        return False
    parts = typing.get_args(parameter.annotation)
    return not any("Sequence" in str(part) for part in parts)
