"""Predictions from the record of a rate model, and the covariances that their errors come from."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Pair, Transitions
from msengine.data.new_data import NewData
from msengine.data.times import Times, landmarks
from msengine.data.wording import check_number, listed
from msengine.exceptions import warn
from msengine.fitting.newton import square_root
from msengine.fitting.options import require_new_data
from msengine.hazards.context import FitContext
from msengine.hazards.prediction import Predictor
from msengine.hazards.profiles import Estimates, Hazards, Wanted
from msengine.hazards.rates.design import Moment, scale_readings
from msengine.hazards.rates.fit import negative_rate_note
from msengine.hazards.rates.hazards import OneFitGradients, RateHazards, rate_slopes, stay_request
from msengine.hazards.rates.record import (
    FittedTransition,
    RateData,
    RateRecord,
    Thetas,
    fitted_transitions,
    keeps_sandwiches,
    parameter_slices,
)
from msengine.hazards.tasks import Profiles, Task, report_grid
from msengine.inference.bootstrap import Draws
from msengine.inference.coefficients import coefficient_curves
from msengine.inference.linearisation import ParameterLinearisation, Prediction, infer
from msengine.inference.resampling import OWN_DRAWS, resample
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats

# `RateHazards.cumulative` or `RateHazards.intensity`.
AlongStay = Callable[[RateHazards, Pair, Floats, Wanted, float], Estimates]


class _RatesAtRows(NamedTuple):
    """Of one transition. Limits are made on the log scale, and errors on the rates' own."""

    fitted: FittedTransition
    now: Moment
    logs: Curves
    rates: Curves


class RatePredictor(Predictor[Thetas]):
    def __init__(self, record: RateRecord, data: RateData | None) -> None:
        super().__init__(record.hazards, data)
        self.fits = record.fits
        self._saved_sandwiches = record.sandwiches
        self._rate_data = data

    def hazards(self, group: int, fit: Thetas, newdata: NewData) -> RateHazards:
        return RateHazards(self.fits[group], fit, newdata)

    def parameters(self) -> int:
        return sum(theta.size for thetas in self.record.fits for theta in thetas)

    def fitted(self, transitions: Transitions = None) -> list[FittedTransition]:
        return fitted_transitions(self.context, self.fits, self.chosen(transitions))

    @property
    def is_robust(self) -> bool:
        """Whether the parameters' covariance is a sandwich, even if no errors were asked for."""
        variance = self.context.settings.variance
        if variance is not None:
            return variance == "robust"
        if self._rate_data is None:
            return self._saved_sandwiches is not None
        return not self._rate_data.units.simple

    @cached_property
    def sandwiches(self) -> list[Floats] | None:
        """As `RateRecord.sandwiches`. Release 0.2.0 saved only those of the single fits."""
        if self._rate_data is not None and self.is_robust:
            return self._rate_data.sandwiches
        return self._saved_sandwiches

    def covariance(self, group: int) -> Floats:
        """Of all parameters of a group."""
        from scipy.linalg import block_diag

        if self.sandwiches is not None:
            return self.sandwiches[group]
        return block_diag(*(fit.covariance(robust=self.is_robust) for fit in self.fits[group]))

    def covariance_for_tests(self, fitted: FittedTransition) -> Floats:
        """Of one fit. After a bootstrap, the sandwich stands in for the replicates."""
        if keeps_sandwiches(self.context.settings):
            return fitted.fit.covariance(robust=True)
        parameters = parameter_slices(self.fits[fitted.group])[fitted.number]
        return self.covariance(fitted.group)[parameters, parameters]

    def linearisation(self, group: int) -> ParameterLinearisation:
        return ParameterLinearisation(square_root(self.covariance(group)))

    def rate_table(self, newdata: pd.DataFrame, transitions: Transitions) -> pd.DataFrame:
        """As `RateModel.rates`."""
        rows = NewData(as_frame(newdata))
        profiles = [label["profile"] for label in require_new_data(rows.frame)]
        notes: list[str] = []
        parts = [
            _rates_at(rows, fitted, self.context, notes) for fitted in self.fitted(transitions)
        ]
        tables = []
        with np.errstate(invalid="ignore"):  # A Weibull rate is 0 or infinite at 0.
            notes += self._infer_rates(parts)
            for fitted, _, logs, rates in parts:
                columns = {"estimate": rates.estimate}
                if logs.columns:
                    columns["se"] = rates.columns.get("se", rates.estimate * logs.columns["se"])
                    columns |= {limit: np.exp(logs.columns[limit]) for limit in ("lower", "upper")}
                labels = self.context.groups[fitted.group].labels | {"profile": profiles}
                values = {name: column[:, 0] for name, column in columns.items()}
                tables.append(pd.DataFrame(labels | fitted.label | values))
        warn(notes)
        return pd.concat(tables, ignore_index=True)

    def _infer_rates(self, parts: list[_RatesAtRows]) -> list[str]:
        settings, notes = self._possible_settings()
        wanted = self._wanted(settings)
        units = OWN_DRAWS if self._data is None else self._data.units
        if wanted is Wanted.NOTHING:
            if settings.bootstrap is None:
                return notes
            blocks = [part.logs for part in parts] + [part.rates for part in parts]
            return resample(blocks, units, settings, partial(self._refitted_rates, parts))
        groups = {part.fitted.group for part in parts}
        linearisations = {group: self._linearisation_for(group, wanted) for group in groups}
        predictions = []
        for (group, number, fit, _), now, logs, rates in parts:
            slopes = fit.log_rate_slopes(fit.solution.beta, now)[:, None]
            blocks_and_slopes = [(logs, slopes)]
            if settings.bootstrap:
                blocks_and_slopes.append((rates, rate_slopes(rates.estimate, slopes)))
            for curves, values in blocks_and_slopes:
                gradients = OneFitGradients.among(self.fits[group], number, values)
                predictions.append(Prediction(curves, gradients, linearisations[group], group))
        return infer(predictions, settings, units)

    def _refitted_rates(self, parts: list[_RatesAtRows], draws: Draws) -> list[Floats]:
        logs = np.empty((len(parts), draws.lanes, *parts[0].logs.estimate.shape))
        for lane in range(draws.lanes):
            refits = self._refits(draws, lane)
            for part, out in zip(parts, logs, strict=True):
                group, number, fit, _ = part.fitted
                out[lane, :, 0] = fit.log_rates(refits[group][number], part.now)
        return [*logs, *np.exp(logs)]


def _rates_at(
    rows: NewData, fitted: FittedTransition, context: FitContext, notes: list[str]
) -> _RatesAtRows:
    fit = fitted.fit
    readings = scale_readings(fit.since, rows.frame, fit.scales, clocks=True)
    now = Moment(rows, np.arange(len(rows.frame)), fitted.label["from"], readings)
    log_rates = fit.log_rates(fit.solution.beta, now)
    known = fit.can_predict(rows, clocks=True) & ~np.isnan(log_rates) & fit.has_events
    if not known.all():
        notes.append(
            f"The rate of {fit.name} is missing in rows {listed(rows.frame.index[~known])}: a "
            "covariate, a scale or a coefficient is."
        )
    is_negative = known & fit.turns_negative(fit.solution.beta, now, 0.0)
    if is_negative.any():
        notes.append(negative_rate_note(fit, rows.frame.index[is_negative]))
    logs = coefficient_curves(log_rates, known, fitted.correction(context))
    rates = replace(logs, estimate=np.exp(logs.estimate), columns={})
    return _RatesAtRows(fitted, now, logs, rates)


def _along_stay(
    quantity: AlongStay, pair: Pair, s: float, hazards: Hazards, times: Floats, wanted: Wanted
) -> Estimates:
    assert isinstance(hazards, RateHazards)
    return quantity(hazards, pair, times, wanted, s)


def stay_tasks(
    profiles: Profiles, quantity: AlongStay, pairs: list[Pair], *, s: float, times: Times
) -> list[Task]:
    """One for each group and transition, along a stay that begins at s."""
    graph = profiles.context.graph
    (mark,) = landmarks(check_number("s", s), times, profiles.clock)
    tasks = []
    for (number, group), pair in product(enumerate(profiles.context.groups), pairs):
        hazards = profiles.hazards[number]
        grid = report_grid(hazards, {pair: 1.0}, mark, group.end, profiles.clock)
        ends, notes = hazards.support(stay_request(graph, pair, mark.s, grid.exact), group.end)
        tasks.append(
            Task(
                group=number,
                labels=[group.labels | label | graph.labels(pair) for label in profiles.labels],
                grid=grid,
                compute=partial(_along_stay, quantity, pair, mark.s),
                ceiling=np.inf,
                ends=ends,
                gap_notes=notes,
                asked=times is not None,
            )
        )
    return tasks
