"""The hazards of an additive model at some profiles, for predictions."""

from dataclasses import dataclass

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.data.new_data import NewData
from msengine.data.wording import counted, shown
from msengine.hazards.additive.fitted import FittedAdditive
from msengine.hazards.additive.linearisation import AdditiveLinearisation, parameter_places
from msengine.hazards.coverage import ObservedSpan
from msengine.hazards.jump_gradients import ProfileHazard
from msengine.hazards.jumps import JumpHazards
from msengine.hazards.markov_sweep import LaneRatios, SharedJumps
from msengine.hazards.prediction import Predictor
from msengine.hazards.standardising.jump_blocks import StepHazard
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.simd.lanes import LANES


@dataclass(frozen=True, eq=False)
class _AdditiveProfileHazard(ProfileHazard):
    """Each jump is x'b, where b is that of the cumulative coefficients."""

    time: Floats
    size: Floats
    x: Floats  # (kept columns,)
    parameters: slice  # those of these jumps

    def add_gradient(self, slopes: Floats, gradient: Floats) -> None:
        by_column = slopes[:, None, :] * self.x[:, None]
        gradient[self.parameters] += by_column.reshape(-1, slopes.shape[1])

    def along(self, shifts: Floats) -> Floats:
        by_time = shifts[:, self.parameters].reshape(len(shifts), self.time.size, self.x.size)
        return (by_time @ self.x).T


class AdditiveHazards(JumpHazards):
    """The fitted hazards of each row of newdata, in one group."""

    proportional = False
    covariance = np.zeros((0, 0))  # All parameters are jumps.

    def __init__(self, graph: Graph, fits: list[FittedAdditive], newdata: NewData) -> None:
        super().__init__(graph, len(newdata.frame))
        self._fits = {fit.pair: fit for fit in fits}
        self._newdata = newdata
        self._places = dict(zip(self._fits, parameter_places(fits), strict=True))
        linearisation = AdditiveLinearisation(fits)
        self.parameters = linearisation.gradient_size
        self.units_per_error = linearisation.rows_per_error

    def _design(self, pair: Pair) -> Floats:
        fit = self._fits[pair]
        coded = self._newdata.once(fit.coding.key, fit.coding.apply)
        if fit.kept.all():
            return coded
        return self._newdata.once((fit.coding.key, *fit.kept), lambda _: coded[:, fit.kept])

    def covariates(self, pair: Pair) -> list[str]:
        return self._fits[pair].coding.variables

    def times(self, pair: Pair) -> Floats:
        return self._fits[pair].times

    def followed(self, pair: Pair) -> ObservedSpan | None:
        coverage = self._fits[pair].coverage
        if coverage is None:
            return None
        stratum = np.zeros(self.profiles, dtype=np.int64)
        return ObservedSpan(self.graph.name(pair), coverage, [{}], stratum)

    def known(self, pair: Pair) -> Bools:
        x = self._design(pair)
        known: Bools = np.isfinite(x).all(axis=1) & ~self._fits[pair].basis.cannot_predict(x, None)
        if not known.all():
            self.problems.append(
                f"Estimates are missing for {counted((~known).sum(), 'row')} without a covariate "
                "or its effect."
            )
        return known

    def of_profile(self, pair: Pair, profile: int, low: float, high: float) -> ProfileHazard:
        fit = self._fits[pair]
        x = self._design(pair)[profile]
        first, last = np.searchsorted(fit.times, [low, high], side="right").tolist()
        start = self._places[pair].start
        return _AdditiveProfileHazard(
            time=fit.times[first:last],
            size=fit.jumps(x)[first:last],
            x=x,
            parameters=slice(start + first * x.size, start + last * x.size),
        )

    def step_hazard(self, pair: Pair, profile: int, low: float, high: float) -> StepHazard:
        fit = self._fits[pair]
        self._note_horizon(pair, high)
        first, last = np.searchsorted(fit.times, [low, high], side="right").tolist()
        return StepHazard(
            time=fit.times[first:last],
            jumps=fit.jumps()[first:last],
            x=self._design(pair),
            first_parameter=self._places[pair].start + first * fit.columns,
        )

    def _note_horizon(self, pair: Pair, high: float) -> None:
        fit = self._fits[pair]
        if fit.horizon <= high:
            self.problems.append(
                f"The hazard of {self.graph.name(pair)} is taken as 0 from {shown(fit.horizon)} "
                "on, where too few are at risk."
            )

    def shared_jumps(self, pair: Pair, profile: int, low: float, high: float) -> SharedJumps:
        fit = self._fits[pair]
        self._note_horizon(pair, high)
        time = fit.times[(low < fit.times) & (fit.times <= high)]
        return SharedJumps(
            time=time,
            size=np.ones(time.size),
            noise=np.ones(time.size),
            mean=np.empty((time.size, 0)),
            coefficients=np.empty(0, dtype=np.int64),
            baseline=list(self._fits).index(pair),
        )

    def ratios(self, pair: Pair, profiles: Positions, low: float, high: float) -> LaneRatios:
        fit = self._fits[pair]
        x = self._design(pair)[profiles].T
        within = (low < fit.times) & (fit.times <= high)
        return LaneRatios(
            size=fit.jumps(x)[within],
            noise=np.sqrt(fit.jump_variances(x)[within]),
            design=np.empty((0, LANES)),
        )


class AdditivePredictor(Predictor[list[FittedAdditive]]):
    def hazards(self, group: int, fit: list[FittedAdditive], newdata: NewData) -> AdditiveHazards:
        return AdditiveHazards(self.context.graph, fit, newdata)

    def linearisation(self, group: int) -> AdditiveLinearisation:
        return AdditiveLinearisation(self.record.fits[group])

    def parameters(self) -> int:
        return sum(AdditiveLinearisation(fits).gradient_size for fits in self.record.fits)

    def jump_times(self) -> list[Floats]:
        return [fit.times for fits in self.record.fits for fit in fits]
