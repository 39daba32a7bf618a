"""How the jumps of an additive model respond to the data.

The parameters are the jumps of each transition of a group in turn, as an array (times, kept
columns) in C order. The sources of error are the events in Aalen's variance, and the units in the
robust one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from msengine.hazards.additive.fitted import FittedAdditive
from msengine.hazards.additive.risk_sets import AdditiveRiskSets
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import Linearisation
from msengine_kernels.compiling import Floats


def parameter_places(fits: list[FittedAdditive]) -> list[slice]:
    """Where each transition's jumps stand among the parameters."""
    bounds = accumulate((fit.times.size * fit.columns for fit in fits), initial=0)
    return [slice(start, stop) for start, stop in pairwise(bounds)]


@dataclass(frozen=True, eq=False)
class AdditiveLinearisation(Linearisation[Floats]):
    """Of one group. Only `influence` and `shifts` need the data."""

    fits: list[FittedAdditive]
    data: list[AdditiveRiskSets] | None = None  # for each fit, with the sample's units
    units: int = 0  # of the sample

    @cached_property
    def _robust_risk_sets(self) -> list[AdditiveRiskSets]:
        """Those of all fits under the robust variance, and otherwise none."""
        return [fit.risk_sets for fit in self.fits if fit.risk_sets is not None]

    @property
    def rows_per_error(self) -> int:
        """How many rows the error of an output takes a pass over: 0 for Aalen's variance."""
        return sum(max(risk_sets.unit.size, 1) for risk_sets in self._robust_risk_sets)

    @property
    def gradient_size(self) -> int:
        return parameter_places(self.fits)[-1].stop

    @cached_property
    def sources(self) -> int:
        if self._robust_risk_sets:
            return 1 + max(int(rows.unit.max(initial=0)) for rows in self._robust_risk_sets)
        return sum(len(fit.effects) for fit in self.fits)

    def _by_transition(self, gradient: Floats) -> Iterator[Floats]:
        """The gradient in each transition's jumps, (times, kept columns, outputs)."""
        for fit, place in zip(self.fits, parameter_places(self.fits), strict=True):
            yield gradient[place].reshape(fit.times.size, fit.columns, gradient.shape[1])

    def root(self, gradient: Floats) -> Floats:
        if self._robust_risk_sets:
            return self._of_units(gradient, self._robust_risk_sets, self.sources, as_root=True)
        return np.vstack(list(map(_of_events, self.fits, self._by_transition(gradient))))

    def influence(self, gradient: Floats) -> Floats:
        assert self.data is not None
        return self._of_units(gradient, self.data, self.units, as_root=False)

    def _of_units(
        self, gradient: Floats, data: list[AdditiveRiskSets], units: int, *, as_root: bool
    ) -> Floats:
        influence = np.zeros((units, gradient.shape[1]))
        for fit, rows, in_jumps in zip(self.fits, data, self._by_transition(gradient), strict=True):
            if in_jumps.any():
                in_basis = fit.basis.to_coefficients.T @ in_jumps
                influence += rows.influence(in_basis, units, as_root=as_root)
        return influence

    def shifts(self, draws: Draws) -> Floats:
        assert self.data is not None
        shifts = np.empty((draws.lanes, self.gradient_size))
        for fit, rows, place in zip(self.fits, self.data, parameter_places(self.fits), strict=True):
            in_jumps = fit.basis.to_coefficients @ rows.shifts(draws)
            shifts[:, place] = in_jumps.reshape(-1, draws.lanes).T
        return shifts


def _of_events(fit: FittedAdditive, in_jumps: Floats) -> Floats:
    """(events, outputs): the root of Aalen's variance, to which each event adds its square."""
    assert fit.first_event is not None
    assert fit.copies is not None
    at_events = in_jumps.repeat(np.diff(fit.first_event, append=len(fit.effects)), axis=0)
    root: Floats = np.einsum("ej,ejk->ek", fit.effects, at_events)
    return root / np.sqrt(fit.copies)[:, None]
