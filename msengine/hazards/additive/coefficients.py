"""The cumulative coefficients of an additive model: their curves, gradients and notes."""

from dataclasses import dataclass

import numpy as np

from msengine.data.graph import Graph
from msengine.data.times import Grid
from msengine.data.wording import listed, shown, span
from msengine.hazards.additive.fitted import FittedAdditive
from msengine.hazards.additive.linearisation import AdditiveLinearisation, parameter_places
from msengine.hazards.context import FollowUp
from msengine.inference.linearisation import Gradients, Prediction
from msengine.inference.settings import inference_positions
from msengine.results.curves import Curves
from msengine_kernels.compiling import Bools, Floats, Positions


@dataclass(frozen=True, eq=False)
class CumulativeCoefficients(Gradients[Floats]):
    """Of one transition: a curve for each column of the design, which adds up that one's jumps."""

    fits: list[FittedAdditive]  # of all transitions of the group
    transition: int  # this one's place among them
    times: Floats  # of the curves, as they stand in the data

    @property
    def fit(self) -> FittedAdditive:
        return self.fits[self.transition]

    @property
    def _reached(self) -> Positions:
        """How many jumps there are up to each time."""
        return np.searchsorted(self.fit.times, self.times, side="right")

    def summed(self, jumps: Floats) -> Floats:
        """(..., curves, times), from jumps (..., event times, kept columns)."""
        leading = jumps.shape[:-2]
        sums = np.zeros((*leading, self.fit.times.size + 1, self.fit.columns))
        np.cumsum(jumps, axis=-2, out=sums[..., 1:, :])
        curves = np.full((*leading, self.fit.kept.size, self.times.size), np.nan)
        curves[..., self.fit.kept, :] = sums.take(self._reached, axis=-2).swapaxes(-1, -2)
        return curves

    def estimates(self, jumps: Floats, end: float) -> Floats:
        """(curves, times), missing where the data say nothing; follow-up lasts until `end`."""
        estimates = self.summed(jumps)
        estimates[~self.fit.estimable] = np.nan
        estimates[:, (self.times >= self.fit.horizon) | (self.times > end)] = np.nan
        return estimates

    def of(self, curves: Positions, times: Positions) -> Floats:
        fit = self.fit
        places = parameter_places(self.fits)
        gradient = np.zeros((places[-1].stop, curves.size))
        by_time = gradient[places[self.transition]].reshape(
            fit.times.size, fit.columns, curves.size
        )
        column = np.cumsum(fit.kept) - 1
        outputs = np.flatnonzero(fit.kept[curves])
        counted = np.arange(fit.times.size)[:, None] < self._reached[times[outputs]]
        by_time[:, column[curves[outputs]], outputs] = counted
        return gradient

    def along(self, shifts: Floats) -> Floats:
        in_jumps = shifts[:, parameter_places(self.fits)[self.transition]]
        return self.summed(in_jumps.reshape(len(shifts), self.fit.times.size, self.fit.columns))


def coefficient_curves_of(
    coefficients: CumulativeCoefficients, grid: Grid, graph: Graph, follow_up: FollowUp
) -> Curves:
    """The estimates, for inference to fill in."""
    fit = coefficients.fit
    label = follow_up.labels | graph.labels(fit.pair)
    return Curves(
        [label | {"term": name} for name in fit.coding.names],
        grid.times,
        coefficients.estimates(fit.jumps(), follow_up.end),
        null=0.0,
        shown=grid.shown,
        start=(follow_up.begin, np.zeros(fit.kept.size)) if grid.jumps else None,
        end=float(follow_up.end),
    )


def with_gradients(
    curves: Curves,
    coefficients: CumulativeCoefficients,
    linearisation: AdditiveLinearisation,
    group: int,
) -> Prediction[Floats]:
    """Aalen's variance is a running sum. A robust one takes a pass over the rows for each time, so
    curves at every jump get it at some of their times.
    """
    fit = coefficients.fit
    variance = None
    inferred = None
    if fit.risk_sets is None:
        variance = coefficients.summed(fit.jump_variances())
    elif curves.start is not None:
        cost = max(fit.risk_sets.unit.size * fit.columns, 1)
        inferred = inference_positions(curves.times, cost, None)
    return Prediction(
        curves=curves,
        gradients=coefficients,
        linearisation=linearisation,
        source=group,
        variance=variance,
        inferred=inferred,
    )


def coefficient_notes(
    fit: FittedAdditive, full_rank: Bools, grid: Grid, name: str, end: float
) -> list[str]:
    """On the estimates that are missing, and the events that are not used."""
    if not fit.times.size:
        return [f"{name} has no events; its effects cannot be estimated."]
    notes = []
    lost = fit.kept & ~fit.estimable
    if lost.any():
        terms = np.array(fit.coding.names)[lost].tolist()
        notes.append(
            f"Those at risk of {name} cannot tell {listed(terms)} from other terms, so they are "
            "missing."
        )
    skipped = ~full_rank & (fit.times < fit.horizon) & (fit.times <= grid.until)
    if skipped.any():
        notes.append(
            f"The events of {name} at {span(fit.times[skipped])} are not used: too few are at "
            "risk to tell the terms apart."
        )
    past_horizon = grid.exact >= fit.horizon
    if past_horizon.any():
        notes.append(
            f"Estimates of {name} are missing at {span(grid.times[past_horizon])}: from "
            f"{shown(fit.horizon)} on, too few are at risk."
        )
    past_end = ~past_horizon & (grid.exact > end)
    if past_end.any():
        notes.append(
            f"Estimates are missing at {span(grid.times[past_end])}, past the end of follow-up "
            f"({shown(end)})."
        )
    return notes
