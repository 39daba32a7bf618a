"""Where a simulated transition gets its rate from. Each source draws many waiting times."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.new_data import NewData
from msengine.data.sample import CURRENT_TIME, TIME_IN_STATE
from msengine.data.wording import check_number, listed, shown
from msengine.fitting.newton import square_root
from msengine.hazards.additive.model import AdditiveModel
from msengine.hazards.cox.hazards import CoxHazards
from msengine.hazards.cox.model import CoxModel
from msengine.hazards.cox.simulated import Perturbation, SimulatedHazard
from msengine.hazards.fine_gray.model import FineGrayModel
from msengine.hazards.model import predictor_of
from msengine.hazards.rates.design import Moment
from msengine.hazards.rates.model import RateModel, rate_predictor
from msengine.inference.bootstrap import exponential_draws
from msengine.markov.piecewise import Piecewise
from msengine.markov.population import PopulationPredictions, markov_predictor
from msengine.simulation.markov_rates import MarkovRate
from msengine.simulation.rate_source import RateSource
from msengine_kernels.compiling import Floats, Positions

_CELLS = 200  # of the grid on which a function is evaluated
_ROWS_PER_CALL = 2**18


class ConstantRate(RateSource):
    """One number for all lives and times."""

    reaches_infinity = True

    def __init__(self, name: str, rate: Any) -> None:
        super().__init__(name)
        self.rate = check_number(f"The rate of {name}", rate)
        if self.rate < 0:
            raise ValueError(f"The rate of {name} is negative: {shown(rate)}.")

    def waits(
        self, now: Moment, key: np.uint64, life: Positions, limit: Floats, theta: Any
    ) -> Floats:
        return exponential_draws(key, life) / self.rate if self.rate else np.full(life.size, np.inf)


class StepwiseRate(RateSource):
    """Constant within the bands of one scale."""

    def __init__(self, name: str, rate: Piecewise) -> None:
        super().__init__(name)
        self._scale = rate.time_scale
        self._rates = np.array(rate.rates, dtype=float)
        self._breaks = np.array(rate.breaks, dtype=float)
        # The cumulative hazard from the first break to each break.
        self._areas = np.append(0, np.cumsum(np.diff(self._breaks) * self._rates[1:-1]))
        self.scales = {} if self._scale in (TIME_IN_STATE, CURRENT_TIME) else {self._scale: None}

    def waits(
        self, now: Moment, key: np.uint64, life: Positions, limit: Floats, theta: Any
    ) -> Floats:
        reading = now.readings[self._scale]
        draws = exponential_draws(key, life)
        band = np.searchsorted(self._breaks, np.nan_to_num(reading), side="right")
        edge = np.maximum(band - 1, 0)
        goal = self._areas[edge] + (reading - self._breaks[edge]) * self._rates[band] + draws
        event_band = np.searchsorted(self._areas, goal)
        edge = np.maximum(event_band - 1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            event = self._breaks[edge] + (goal - self._areas[edge]) / self._rates[event_band]
            # A scale yet to start reads 0.
            return np.where(np.isnan(reading), draws / self._rates[band], event - reading)


def _frame_at(now: Moment, lives: Any, elapsed: Floats) -> pd.DataFrame:
    """The covariates and readings of some lives after the times elapsed (lives, k)."""
    later = now.after(lives, elapsed)
    return now.profiles.frame.take(later.profile).reset_index(drop=True).assign(**later.readings)


def _on_a_grid(areas: Callable[[slice, Floats], Floats], draws: Floats, limit: Floats) -> Floats:
    """Invert cumulative hazards that are linear between the edges (lives, cells + 1) of a grid."""
    out = np.empty(draws.size)
    stride = _ROWS_PER_CALL // _CELLS
    for first in range(0, draws.size, stride):
        lives = slice(first, first + stride)
        sizes = areas(lives, limit[lives, None] * np.linspace(0, 1, _CELLS + 1))
        total = np.cumsum(sizes, axis=1)
        cell = (total < draws[lives, None]).sum(axis=1)
        rows = np.arange(len(total))
        inside = np.minimum(cell, _CELLS - 1)
        unused = (total[rows, inside] - draws[lives]) / np.maximum(sizes[rows, inside], 1e-300)
        out[lives] = np.where(cell < _CELLS, (cell + 1 - unused) * limit[lives] / _CELLS, np.inf)
    return out


class FunctionRate(RateSource):
    """The user's function of covariates and readings, evaluated on a grid."""

    def __init__(self, name: str, function: Callable[[pd.DataFrame], Any]) -> None:
        super().__init__(name)
        self._function = function

    def waits(
        self, now: Moment, key: np.uint64, life: Positions, limit: Floats, theta: Any
    ) -> Floats:
        def areas(lives: slice, edges: Floats) -> Floats:
            middles = (edges[:, 1:] + edges[:, :-1]) / 2
            return self._rates(_frame_at(now, lives, middles)).reshape(-1, _CELLS) * np.diff(edges)

        return _on_a_grid(areas, exponential_draws(key, life), limit)

    def _rates(self, frame: pd.DataFrame) -> Floats:
        """What the function gives for each row, checked."""
        try:
            rates = np.asarray(self._function(frame), dtype=float)
        except KeyError as error:
            raise ValueError(
                f"The rate of {self.name} asks for {error}, but there are only "
                f"{listed(frame.columns, 30)}."
            ) from error
        if rates.shape not in ((), (len(frame),)):
            raise ValueError(f"The rate of {self.name} must give one number for each row.")
        rates = np.broadcast_to(rates, len(frame))
        wrong = ~(np.isfinite(rates) & (rates >= 0))
        if wrong.any():
            row = frame[wrong].iloc[0].to_dict()
            raise ValueError(
                f"The rate of {self.name} is {rates[wrong][0]} at {row}. It must be finite and "
                "not negative."
            )
        return rates


class FittedRate(RateSource):
    """Of a Poisson or parametric model with a single group."""

    def __init__(self, name: str, model: RateModel, pair: Pair) -> None:
        super().__init__(name)
        self._predictor = rate_predictor(model)
        self.context = self._predictor.context
        (fits,) = self._predictor.fits
        fit = next(fit for fit in fits if pair in fit.pairs)
        self._fit = fit
        # Robust errors correlate the fits of a model, which are then drawn together.
        self._together = fits if self._predictor.is_robust else [fit]
        self.owner = self._together[0]
        self.scales = {scale: fit.since[scale] for scale in fit.scales if scale in fit.since}

    def check(self, profiles: NewData) -> None:
        if not self._fit.has_events:
            return
        known = self._fit.can_predict(profiles)
        if not known.all():
            rows = profiles.frame.index[~known]
            raise ValueError(
                f"The rate of {self.name} is unknown for rows {listed(rows)}: a "
                "covariate, a scale or a coefficient is missing."
            )

    def perturbed(self, generator: np.random.Generator) -> list[Floats]:
        if self._predictor.is_robust:
            covariance = self._predictor.covariance(0)
        else:
            covariance = self._fit.covariance(robust=False)
        changes = square_root(covariance) @ generator.normal(size=len(covariance))
        thetas = [fit.solution.beta for fit in self._together]
        ends = np.cumsum([theta.size for theta in thetas])
        return np.split(np.concatenate(thetas) + changes, ends[:-1])

    def waits(
        self, now: Moment, key: np.uint64, life: Positions, limit: Floats, theta: Any
    ) -> Floats:
        if not self._fit.has_events:
            return np.full(life.size, np.inf)
        if theta is None:
            return self._fit.waits(self._fit.solution.beta, now, key, life, limit)
        return self._fit.waits(theta[self._together.index(self._fit)], now, key, life, limit)


class CoxRate(RateSource):
    """Events fall on the jumps of the baseline. After its last jump the hazard is 0."""

    def __init__(self, name: str, model: CoxModel, pair: Pair) -> None:
        super().__init__(name)
        predictor = predictor_of(model)
        self.context = predictor.context
        self._graph = predictor.context.graph
        self._fit = predictor.record.fits[0]
        self._pair = pair
        self._transition = self._fit.hazards[pair]
        self._clock = TIME_IN_STATE if self._transition.reset else CURRENT_TIME
        self.owner = self._fit

    def check(self, profiles: NewData) -> None:
        self._hazards = CoxHazards(self._graph, self._fit, profiles)
        if not self._hazards.known(self._pair).all():
            raise ValueError(
                f"The hazard of {self.name} is unknown. {' '.join(self._hazards.problems)}"
            )

    def perturbed(self, generator: np.random.Generator) -> Perturbation:
        covariance = self._hazards.covariance
        shift = square_root(covariance) @ generator.normal(size=len(covariance))
        return Perturbation(shift, seed=int(generator.integers(2**63)))

    def waits(
        self, now: Moment, key: np.uint64, life: Positions, limit: Floats, theta: Any
    ) -> Floats:
        strata = self._hazards.strata(self._pair)[now.profile]
        draws = exponential_draws(key, life)
        waits = np.empty(life.size)
        for stratum in np.unique(strata):
            lives = np.flatnonzero(strata == stratum)
            hazard = self._hazards.for_simulation(self._pair, int(now.profile[lives[0]]), theta)
            if self._transition.moves:
                areas = partial(self._areas, hazard, now, lives)
                waits[lives] = _on_a_grid(areas, draws[lives], limit[lives])
            else:
                readings = now.readings[self._clock][lives]
                ratios = self._ratios(hazard, now, lives, np.zeros((lives.size, 1)))[:, 0]
                goals = hazard.cumulative_at(readings) + draws[lives] / ratios
                waits[lives] = hazard.time_of_reaching(goals) - readings
        return waits

    def _ratios(
        self, hazard: SimulatedHazard, now: Moment, lives: Positions, elapsed: Floats
    ) -> Floats:
        """The hazard ratios of some lives after the times elapsed (lives, k)."""
        clocks = self._transition.clocks
        if not clocks:
            return hazard.ratios(self._hazards.design(self._pair))[now.profile[lives], None]
        frame = _frame_at(now, lives, elapsed)
        stepped = {name: self._fit.steps.value(name, frame[name].to_numpy()) for name in clocks}
        design = self._transition.design(frame.assign(**stepped))
        return hazard.ratios(design).reshape(elapsed.shape)

    def _areas(
        self, hazard: SimulatedHazard, now: Moment, lives: Positions, batch: slice, edges: Floats
    ) -> Floats:
        """The cumulative hazard in each cell of a grid, for a batch of these lives."""
        lives = lives[batch]
        baseline = hazard.cumulative_at(now.readings[self._clock][lives, None] + edges)
        middles = (edges[:, 1:] + edges[:, :-1]) / 2
        return np.diff(baseline) * self._ratios(hazard, now, lives, middles)


def refuse_model_without_rates(model: Any) -> None:
    """Of the models that users may take for a description of the process."""
    if isinstance(model, FineGrayModel):
        reason = "A Fine-Gray model gives the incidence of one event, and no transition's rate"
    elif isinstance(model, AdditiveModel):
        reason = "The hazards of an additive model can be negative"
    else:
        return
    raise TypeError(
        f"{reason}, so lives cannot be simulated from it. Fit ms.cox, ms.poisson or "
        "ms.parametric to the transitions, and simulate from that."
    )


def source_of(ends: tuple[Hashable, Hashable], rate: Any) -> RateSource:
    """From one entry of the option `rates`."""
    name = f"{ends[0]}->{ends[1]}"
    refuse_model_without_rates(rate)
    if isinstance(rate, RateModel | CoxModel):
        if len(predictor_of(rate).context.groups) > 1:
            raise ValueError(
                "A model fitted with by= has several rates. Fit it to h.subset(...) instead."
            )
        (pair,) = predictor_of(rate).chosen([ends])
        if isinstance(rate, CoxModel):
            return CoxRate(name, rate, pair)
        return FittedRate(name, rate, pair)
    if isinstance(rate, PopulationPredictions):
        predictor = markov_predictor(rate)
        return MarkovRate(name, predictor, predictor.graph.direct([ends])[0])
    if isinstance(rate, Piecewise):
        return StepwiseRate(name, rate)
    return FunctionRate(name, rate) if callable(rate) else ConstantRate(name, rate)
