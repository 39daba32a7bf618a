"""Multi-state event history analysis. The names listed here are the whole public interface."""

from msengine.data.histories import Histories
from msengine.exceptions import DataWarning, EstimationWarning, HistoryError, MsengineWarning
from msengine.inference.bootstrap import Bootstrap
from msengine.nonparametric.gap_times import gap_times
from msengine.nonparametric.hazards import nelson_aalen, smoothed_hazards
from msengine.nonparametric.means import mean_events, time_in_state
from msengine.nonparametric.probabilities import prevalence, state_occupation, transition_probabilities
from msengine.nonparametric.rates import occurrence_exposure
from msengine.results.result import Result
from msengine.simulation.designs import simulate_azarang, simulate_registry

__version__ = "0.1.0"
from msengine.regression.direct import direct_regression, DirectFit
from msengine.inference.contrasts import contrast
