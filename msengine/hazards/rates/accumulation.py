"""The cumulative hazard of one transition along a stay, by quadrature on panels that adapt."""

from typing import NamedTuple

import numpy as np

from msengine.hazards.rates import panels
from msengine.hazards.rates.forward import first_edges
from msengine.hazards.rates.panels import WEIGHTS
from msengine.hazards.rates.process import Exit, integrand_of
from msengine_kernels.compiling import Floats

_TOLERANCE = 1e-10  # of each panel, relative to the next cumulative hazard that is reported
_MOST_ADDED_PANELS = 20_000


class Accumulated(NamedTuple):
    value: Floats  # (times,)
    gradient: Floats  # (times, the fit's parameters), with no parameters unless it was asked for
    error: float  # relative; what is left where it could not be made negligible


def accumulate(exit: Exit, times: Floats, *, gradient: bool) -> Accumulated:
    """From the start of the exit's readings to each of the ascending, positive times."""
    integrand = integrand_of([exit], np.zeros(1))
    edges = first_edges([exit], times, integrand)
    reports = np.searchsorted(edges, times) - 1
    edges = edges ** (1 / integrand.power)
    low = edges[:-1]
    high = edges[1:]
    most = low.size + _MOST_ADDED_PANELS
    for rounds_left in reversed(range(panels.MOST_ROUNDS)):
        nodes = panels.sample(integrand, np.zeros(low.size, dtype=np.int64), low, high)
        (hazard,) = nodes.hazard
        totals = np.cumsum(hazard @ WEIGHTS)
        next_report = reports[np.searchsorted(reports, np.arange(low.size))]
        errors = (panels.roughness(hazard) + nodes.unseen) / np.maximum(totals[next_report], 1e-300)
        excess = np.nan_to_num(errors) / _TOLERANCE
        if not (excess > 1).any() or low.size > most or not rounds_left:
            break
        parent, low, high = panels.divided(low, high, excess, to_start=low == 0)
        reports = np.searchsorted(parent, reports, side="right") - 1

    slopes = np.empty((low.size, 0))
    if gradient:
        in_logs = exit.slopes(np.zeros((low.size, 1)), nodes.time)
        slopes = np.einsum("pn,pnk->pk", hazard * WEIGHTS, in_logs)
    error = float(errors[excess > 1].sum())
    return Accumulated(totals[reports], np.cumsum(slopes, axis=0)[reports], error)
