"""The table of all estimators, which feeds test_invariances.py.

To add one, give its function, its options as a function of a `Study`, and what its result answers.
An exemption needs a mathematical reason. That the code fails is none.
"""

from invariances.accuracy import ACCURACY
from invariances.adjusted_comparisons import ADJUSTED_COMPARISONS
from invariances.competing_risks import COMPETING_RISKS
from invariances.discounted import DISCOUNTED
from invariances.hazard_models import HAZARD_MODELS
from invariances.nonparametric import NONPARAMETRIC
from invariances.panel_models import PANEL_MODELS
from invariances.population import POPULATION
from invariances.probability_models import PROBABILITY_MODELS
from invariances.rate_models import RATE_MODELS
from invariances.standardised import STANDARDISED

ESTIMATORS = [
    *NONPARAMETRIC,
    *PROBABILITY_MODELS,
    *HAZARD_MODELS,
    *RATE_MODELS,
    *STANDARDISED,
    *PANEL_MODELS,
]
ESTIMATORS += POPULATION
ESTIMATORS += COMPETING_RISKS
ESTIMATORS += ADJUSTED_COMPARISONS
ESTIMATORS += ACCURACY
ESTIMATORS += DISCOUNTED

NOT_ESTIMATORS = {
    "Calibration",  # Its table is an answer of `Accuracy`.
    *("read", "scan", "load", "box_diagram", "lexis_diagram"),
    *("format_table", "Table"),
    *("Histories", "PartitionedHistories", "Visits", "Survey", "PrevalentCohort"),
    *("Bootstrap", "PSpline", "Piecewise", "LifeTable", "MarkovProcess"),
    *("export", "Exported"),  # tests/disclosure compares them with their results.
    *("simulate", "simulate_counts", "simulate_azarang", "simulate_registry"),
    *("sample_cohort", "sample_survey"),
    *("MsengineWarning", "DataWarning", "EstimationWarning", "HistoryError"),
}
RESULTS = {
    "Accuracy",
    *("Result", "Tests", "PseudoValues", "RegressionFit", "DirectFit", "AdjustedProbabilities"),
    "BaselineTable",
    *("CoxModel", "AdditiveModel", "RateModel", "PanelModel"),
    "FineGrayModel",
}
NOT_ANSWERS = {
    *("export", "at_risk"),
    *("notes", "plot", "save", "select", "label", "table", "simulate_population"),
    *("replicates", "usable_replicates"),  # A bootstrap's errors are made of them.
}
