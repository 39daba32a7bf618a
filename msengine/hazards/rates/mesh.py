"""Panels of time from the start of a prediction to its report times, which adapt to the rates."""

import numpy as np

from msengine.hazards.rates import panels
from msengine.hazards.rates.panels import Integrand, PanelNodes
from msengine.hazards.rates.process import Exit, Runs, corners, integrand_of
from msengine_kernels.compiling import Floats

_MOST_ADDED_PANELS = 20_000
_LEAST_PANELS_IF_JUMPS = 8


class TimeMesh:
    def __init__(self, exits: list[Exit], times: Floats) -> None:
        """The times are ascending and positive."""
        self._integrand = integrand_of(exits, np.zeros(1))
        edges = _first_edges(exits, times, self._integrand)
        self.reports = np.searchsorted(edges, times) - 1  # the panel that ends at each time
        edges = edges ** (1 / self._integrand.power)
        self._low = edges[:-1]
        self._high = edges[1:]
        self._most = self._low.size + _MOST_ADDED_PANELS
        self._rounds = 1

    def sample(self) -> PanelNodes:
        stay = np.zeros(self._low.size, dtype=np.int64)
        return panels.sample(self._integrand, stay, self._low, self._high)

    def divide(self, excess: Floats) -> bool:
        """The panels whose error is over the tolerance, by that factor. False if none can be."""
        is_spent = self._low.size > self._most or self._rounds == panels.MOST_ROUNDS
        if is_spent or not (excess > 1).any():
            return False
        parent, self._low, self._high = panels.divided(
            self._low, self._high, excess, to_start=self._low == 0
        )
        self.reports = np.searchsorted(parent, self.reports, side="right") - 1
        self._rounds += 1
        return True


def _first_edges(exits: list[Exit], times: Floats, integrand: Integrand) -> Floats:
    """Of the panels before any is divided: the report times, and where rates are not smooth."""
    cuts = [corners(exits, runs, times[-1]) for runs in (Runs.WITH_TIME, Runs.WITH_STAY)]
    if integrand.power > 1:
        cuts.append(times[0] * panels.SINGULAR_SHARES**integrand.power)
    if integrand.may_jump:
        cuts.append(np.linspace(0, times[-1], _LEAST_PANELS_IF_JUMPS + 1)[:-1])
    inner = np.concatenate(cuts)
    # A cut within rounding of a report time would have the rate read on its far side.
    inner = inner[inner < times[np.searchsorted(times, inner)] * (1 - 1e-10)]
    return np.unique(np.concatenate([[0.0], inner, times]))
