"""The cumulative hazard of one transition along a stay, by quadrature on panels that adapt."""

from typing import NamedTuple

import numpy as np

from msengine.hazards.rates import panels
from msengine.hazards.rates.mesh import TimeMesh
from msengine.hazards.rates.panels import WEIGHTS
from msengine.hazards.rates.process import Exit
from msengine_kernels.compiling import Floats

_TOLERANCE = 1e-10  # of each panel, relative to the next cumulative hazard that is reported


class Accumulated(NamedTuple):
    value: Floats  # (times,)
    gradient: Floats  # (times, the fit's parameters), with no parameters unless it was asked for
    error: float  # relative; what is left where it could not be made negligible


def accumulate(exit: Exit, times: Floats, *, gradient: bool) -> Accumulated:
    """From the start of the exit's readings to each of the ascending, positive times."""
    mesh = TimeMesh([exit], times)
    while True:
        nodes = mesh.sample()
        reports = mesh.reports
        (hazard,) = nodes.hazard
        totals = np.cumsum(hazard @ WEIGHTS)
        next_report = reports[np.searchsorted(reports, np.arange(totals.size))]
        errors = (panels.roughness(hazard) + nodes.unseen) / np.maximum(totals[next_report], 1e-300)
        excess = np.nan_to_num(errors) / _TOLERANCE
        if not mesh.divide(excess):
            break

    slopes = np.empty((totals.size, 0))
    if gradient:
        in_logs = exit.slopes(np.zeros((totals.size, 1)), nodes.time)
        slopes = np.einsum("pn,pnk->pk", hazard * WEIGHTS, in_logs)
    error = float(errors[excess > 1].sum())
    return Accumulated(totals[reports], np.cumsum(slopes, axis=0)[reports], error)
