"""Multi-state event history analysis. The names listed here are the whole public interface.

Each is imported when it is first used, so that a program waits only for what it needs.
"""

import importlib
import threading
from typing import TYPE_CHECKING

import msengine.data.joins.reader as _joins

if TYPE_CHECKING:
    from msengine.adjusted.accuracy.concordance import concordance
    from msengine.adjusted.accuracy.result import Accuracy, Calibration
    from msengine.adjusted.accuracy.scoring import accuracy
    from msengine.adjusted.population.excess_hazards import excess_hazards
    from msengine.adjusted.population.expected_survival import expected_survival
    from msengine.adjusted.population.net_survival import net_survival
    from msengine.adjusted.population.ratios import standardized_rates, standardized_ratios
    from msengine.adjusted.population.years_lost import life_years_lost
    from msengine.adjusted.weighting.fitting import adjusted_probabilities
    from msengine.adjusted.weighting.result import AdjustedProbabilities
    from msengine.batch.scanning import scan
    from msengine.data.histories import Histories
    from msengine.data.partitioned import PartitionedHistories
    from msengine.data.visits import PrevalentCohort, Survey, Visits
    from msengine.direct.binomial import DirectFit, direct_regression
    from msengine.direct.fit import RegressionFit
    from msengine.direct.pseudo import pseudo_regression
    from msengine.exceptions import DataWarning, EstimationWarning, HistoryError, MsengineWarning
    from msengine.hazards.additive.fitting import additive
    from msengine.hazards.additive.model import AdditiveModel
    from msengine.hazards.cox.fitting import cox
    from msengine.hazards.cox.model import CoxModel
    from msengine.hazards.cox.smoothing import PSpline
    from msengine.hazards.fine_gray.fitting import fine_gray
    from msengine.hazards.fine_gray.gray_test import gray_test
    from msengine.hazards.fine_gray.model import FineGrayModel
    from msengine.hazards.rates.fitting import parametric, poisson
    from msengine.hazards.rates.model import RateModel
    from msengine.inference.contrasts import contrast
    from msengine.io.reading import read
    from msengine.markov.fitting import panel
    from msengine.markov.known import MarkovProcess
    from msengine.markov.life_table import LifeTable
    from msengine.markov.model import PanelModel
    from msengine.markov.piecewise import Piecewise
    from msengine.markov.sampling import sample_cohort, sample_survey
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
    from msengine.nonparametric.pseudo_values import PseudoValues, pseudo_values
    from msengine.nonparametric.quantiles import time_to_state
    from msengine.nonparametric.rates import occurrence_exposure
    from msengine.nonparametric.smoothing import smoothed_hazards
    from msengine.nonparametric.tabulation import person_time, state_counts
    from msengine.plotting.diagrams import box_diagram, lexis_diagram
    from msengine.results.baseline import BaselineTable
    from msengine.results.exported import Exported, export
    from msengine.results.frames import format_table
    from msengine.results.hypothesis_tests import Tests
    from msengine.results.result import Result
    from msengine.results.table import Table
    from msengine.results.uncertainty import Bootstrap
    from msengine.simulation.counts import simulate_counts
    from msengine.simulation.designs import simulate_azarang, simulate_registry
    from msengine.simulation.lives import simulate
    from msengine.storage.archive import load

__version__ = "0.3.0"

__all__ = [
    "Accuracy",
    "AdditiveModel",
    "AdjustedProbabilities",
    "BaselineTable",
    "Bootstrap",
    "Calibration",
    "CoxModel",
    "DataWarning",
    "DirectFit",
    "EstimationWarning",
    "Exported",
    "FineGrayModel",
    "Histories",
    "HistoryError",
    "LifeTable",
    "MarkovProcess",
    "MsengineWarning",
    "PSpline",
    "PanelModel",
    "PartitionedHistories",
    "Piecewise",
    "PrevalentCohort",
    "PseudoValues",
    "RateModel",
    "RegressionFit",
    "Result",
    "Survey",
    "Table",
    "Tests",
    "Visits",
    "accuracy",
    "additive",
    "adjusted_probabilities",
    "baseline_table",
    "box_diagram",
    "concordance",
    "contrast",
    "cox",
    "direct_regression",
    "ever_visited",
    "excess_hazards",
    "expected_survival",
    "export",
    "fine_gray",
    "format_table",
    "gap_times",
    "gray_test",
    "lexis_diagram",
    "life_years_lost",
    "load",
    "logrank",
    "markov_test",
    "mean_events",
    "nelson_aalen",
    "net_survival",
    "occurrence_exposure",
    "panel",
    "parametric",
    "person_time",
    "poisson",
    "prevalence",
    "pseudo_regression",
    "pseudo_values",
    "read",
    "sample_cohort",
    "sample_survey",
    "scan",
    "simulate",
    "simulate_azarang",
    "simulate_counts",
    "simulate_registry",
    "smoothed_hazards",
    "standardized_rates",
    "standardized_ratios",
    "state_counts",
    "state_occupation",
    "time_in_state",
    "time_to_state",
    "transition_probabilities",
]

# The imports above, by module.
_HOMES = {
    "adjusted.accuracy.concordance": ("concordance",),
    "adjusted.accuracy.result": ("Accuracy", "Calibration"),
    "adjusted.accuracy.scoring": ("accuracy",),
    "adjusted.population.excess_hazards": ("excess_hazards",),
    "adjusted.population.expected_survival": ("expected_survival",),
    "adjusted.population.net_survival": ("net_survival",),
    "adjusted.population.ratios": ("standardized_rates", "standardized_ratios"),
    "adjusted.population.years_lost": ("life_years_lost",),
    "adjusted.weighting.fitting": ("adjusted_probabilities",),
    "adjusted.weighting.result": ("AdjustedProbabilities",),
    "batch.scanning": ("scan",),
    "data.histories": ("Histories",),
    "data.partitioned": ("PartitionedHistories",),
    "data.visits": ("PrevalentCohort", "Survey", "Visits"),
    "direct.binomial": ("DirectFit", "direct_regression"),
    "direct.fit": ("RegressionFit",),
    "direct.pseudo": ("pseudo_regression",),
    "exceptions": ("DataWarning", "EstimationWarning", "HistoryError", "MsengineWarning"),
    "hazards.additive.fitting": ("additive",),
    "hazards.additive.model": ("AdditiveModel",),
    "hazards.cox.fitting": ("cox",),
    "hazards.cox.model": ("CoxModel",),
    "hazards.cox.smoothing": ("PSpline",),
    "hazards.fine_gray.fitting": ("fine_gray",),
    "hazards.fine_gray.gray_test": ("gray_test",),
    "hazards.fine_gray.model": ("FineGrayModel",),
    "hazards.rates.fitting": ("parametric", "poisson"),
    "hazards.rates.model": ("RateModel",),
    "inference.contrasts": ("contrast",),
    "io.reading": ("read",),
    "markov.fitting": ("panel",),
    "markov.known": ("MarkovProcess",),
    "markov.life_table": ("LifeTable",),
    "markov.model": ("PanelModel",),
    "markov.piecewise": ("Piecewise",),
    "markov.sampling": ("sample_cohort", "sample_survey"),
    "nonparametric.baseline": ("baseline_table",),
    "nonparametric.gap_times": ("gap_times",),
    "nonparametric.hazards": ("nelson_aalen",),
    "nonparametric.logrank": ("logrank",),
    "nonparametric.markov_test": ("markov_test",),
    "nonparametric.first_visits": ("ever_visited",),
    "nonparametric.quantiles": ("time_to_state",),
    "nonparametric.means": ("mean_events", "time_in_state"),
    "nonparametric.probabilities": ("prevalence", "state_occupation", "transition_probabilities"),
    "nonparametric.pseudo_values": ("PseudoValues", "pseudo_values"),
    "nonparametric.rates": ("occurrence_exposure",),
    "nonparametric.smoothing": ("smoothed_hazards",),
    "nonparametric.tabulation": ("person_time", "state_counts"),
    "plotting.diagrams": ("box_diagram", "lexis_diagram"),
    "results.baseline": ("BaselineTable",),
    "results.frames": ("format_table",),
    "results.exported": ("Exported", "export"),
    "results.hypothesis_tests": ("Tests",),
    "results.result": ("Result",),
    "results.table": ("Table",),
    "results.uncertainty": ("Bootstrap",),
    "simulation.counts": ("simulate_counts",),
    "simulation.designs": ("simulate_azarang", "simulate_registry"),
    "simulation.lives": ("simulate",),
    "storage.archive": ("load",),
}
# Threads that enter one package by different modules can be handed a half-imported one.
_importing = threading.RLock()


def _public(name: str) -> object:
    with _importing:
        if name == "exceptions":
            return importlib.import_module("msengine.exceptions")
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"msengine.{module}"), name)
                return globals()[name]
    raise AttributeError(f"module 'msengine' has no attribute {name!r}")


def _record_reader() -> _joins.RecordReader:
    with _importing:
        return importlib.import_module("msengine.io.records").read_records


# `Histories.join` takes files, but lies below the package that reads them.
_joins.provide_reader(_record_reader)


def __dir__() -> list[str]:
    return sorted([*__all__, *(name for name in globals() if name.startswith("__"))])


if not TYPE_CHECKING:  # A type checker would accept any name, even a misspelt one.
    __getattr__ = _public
