"""A fitted rate model, as users see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Pair, Transitions, as_list
from msengine.data.new_data import NewData
from msengine.data.units import Units
from msengine.data.wording import listed
from msengine.exceptions import warn
from msengine.fitting.newton import solve_scaled, square_root
from msengine.fitting.options import require_new_data
from msengine.hazards.context import FitContext, FollowUp, HazardRecord
from msengine.hazards.model import HazardModel
from msengine.hazards.prediction import Predictor
from msengine.hazards.rates.design import Moment, scale_readings
from msengine.hazards.rates.likelihood import RateFit
from msengine.hazards.rates.occupation import RateHazards
from msengine.hazards.rates.poisson import PoissonFit
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.inference.coefficients import add_errors, coefficient_curves
from msengine.inference.intervals import chi_square
from msengine.inference.linearisation import ParameterLinearisation
from msengine.inference.resampling import OWN_DRAWS, resample
from msengine.results.curves import Curves
from msengine.results.model import Coefficient, Model
from msengine.results.result import Tests
from msengine.storage.classes import require, stored, unsaved
from msengine_kernels.compiling import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _slopes(function: Any, theta: Floats) -> Floats:
    """(values, parameters), by complex steps."""
    return np.column_stack(
        [np.imag(function(theta + 1e-100j * e)) / 1e-100 for e in np.eye(theta.size)]
    )


@stored("rate_model", private=True)
class RateModel(Model, HazardModel):
    """Rates of the transitions. `ms.poisson` and `ms.parametric` make it; users do not.

    Its table holds the coefficients of the log rate.
    """

    _analysis: Analysis = unsaved()
    _hazards: HazardRecord[list[Floats]]

    def __init__(
        self, analysis: Analysis, title: str, pairs: list[Pair], fits: list[RateFit]
    ) -> None:
        self._analysis = analysis
        self._pairs = pairs
        self._name = title
        self._fits = [[fit for fit in fits if fit.group is group] for group in analysis.groups]
        settings, self._curves = analysis.settings, dict[RateFit, Curves]()
        for fit in fits:
            analysis.problems += map(fit.group.about, fit.notes())
            beta = fit.solution.beta
            self._curves[fit] = coefficient_curves(fit.reported(beta), fit.solution.known)
            if settings.analytic:
                loadings = _slopes(fit.reported, beta) @ square_root(
                    fit.covariance(settings.variance)
                )
                add_errors(self._curves[fit], (loadings**2).sum(axis=1), settings)

        def replicates(draws: Draws) -> list[Floats]:
            lanes = range(draws.lanes)
            found = [[fit.reported(fit.refit(draws, lane)) for lane in lanes] for fit in fits]
            return [np.array(values)[..., None] for values in found]

        if settings.bootstrap:
            blocks = list(self._curves.values())
            analysis.problems += resample(
                blocks, analysis.sample.units, settings, replicates, keep=True
            )
        Model.__init__(self, *analysis.describe(title.capitalize()))

    def _check(self) -> None:
        sizes = [(sum(len(fit.names) for fit in fits),) * 2 for fits in self._fits]
        kept = vars(self).get("_sandwiches")
        require(kept is None or [own.shape for own in kept] == sizes, "the fits and their errors")

    def _each(
        self, transitions: Transitions = None
    ) -> list[tuple[RateFit, FollowUp, dict[str, Any]]]:
        graph, pairs = self._study.graph, self._predictor.chosen(transitions)
        return [
            (fit, group, group.labels | graph.labels(pair))
            for group, fits in zip(self._study.groups, self._fits, strict=True)
            for pair in pairs
            for fit in fits
            if pair in fit.pairs
        ]

    def _coefficients(self) -> tuple[list[str], list[Coefficient]]:
        return list(self._study.groups[0].labels), [
            Coefficient(label | {"term": term}, self._curves[fit], k)
            for fit, _, label in self._each()
            for k, term in enumerate(fit.names)
        ]

    def summary(self) -> pd.DataFrame:
        """Events, person-time, log likelihood and AIC; for Poisson models also the deviances.

        The deviances depend on how follow-up was split. Pooled transitions show their joint fit.
        """
        return self._summary.copy()

    def _summary_rows(self) -> list[dict[str, Any]]:
        rows = []
        for fit, _, label in self._each():
            solution, count = fit.solution, int(fit.solution.free.sum())
            loglik = solution.loglik if solution.converged else np.nan
            row = {
                "events": fit.events,
                "person_time": fit.exposure,
                "loglik": loglik,
                "aic": 2 * (count - loglik),
            }
            if isinstance(fit, PoissonFit):
                null = fit.events * (np.log(max(fit.events, 1e-300) / fit.exposure) - 1)
                row |= {
                    "records": fit.records,
                    "null_deviance": fit.deviance(null),
                    "deviance": fit.deviance(loglik),
                    "df_residual": fit.records - count,
                }
            rows.append(label | row)
        return rows

    def knots(self) -> pd.DataFrame:
        """The knots of each spline: the `by` columns, from, to, scale and knot."""
        terms = [
            (label, term) for fit, _, label in self._each() for term in getattr(fit, "terms", ())
        ]
        rows = [
            label | {"scale": term.scale, "knot": knot}
            for label, term in terms
            for knot in as_list(term.knots)
        ]
        return pd.DataFrame(
            rows, columns=[*self._study.groups[0].labels, "from", "to", "scale", "knot"]
        )

    def _covariance(self, fit: RateFit) -> Floats:
        """Of the parameters. After a bootstrap, the sandwich stands in for the replicates."""
        settings = self._study.settings
        return fit.covariance("robust" if settings.bootstrap else settings.variance)

    @property
    def _is_robust(self) -> bool:
        """Whether the parameters' covariance is a sandwich, even if no errors were asked for."""
        if (variance := self._study.settings.variance) is not None:
            return variance == "robust"
        if "_analysis" in vars(self):
            return not self._analysis.sample.units.simple
        return self._sandwiches is not None

    @cached_property
    def _sandwiches(self) -> list[Floats] | None:
        """For each group, the robust covariance of all its parameters, if that is the one to use.

        Weights and clusters correlate the estimates of different transitions.
        """
        if not self._is_robust:
            return None
        units = self._analysis.sample.units
        return [units.covariance(np.hstack([fit.influence() for fit in own])) for own in self._fits]

    def _joint_covariance(self, group: int) -> Floats:
        from scipy.linalg import block_diag

        if self._sandwiches is not None:
            return self._sandwiches[group]
        variance = self._study.settings.variance
        return block_diag(*(fit.covariance(variance) for fit in self._fits[group]))

    def test(self, terms: str | Sequence[str], *, transitions: Transitions = None) -> Tests:
        """Wald and likelihood-ratio tests of terms. A scale's name covers its curve."""
        rows, named, simple = [], as_list(terms), self._analysis.sample.units.simple
        if unknown := [
            term
            for term in named
            if not any(fit.columns_of(term) for fit, *_ in self._each(transitions))
        ]:
            raise ValueError(f"There is no term {listed(unknown)} to test.")
        for fit, _, label in self._each(transitions):
            full, at = fit.solution, [k for term in named for k in fit.columns_of(term)]
            tested = np.isin(np.arange(len(fit.names)), at) & full.free
            if not at:
                continue
            wald = full.beta[tested] @ solve_scaled(
                self._covariance(fit)[np.ix_(tested, tested)], full.beta[tested]
            )
            rows.append(
                label
                | {"test": "wald"}
                | chi_square(float(wald) if full.known[tested].all() else np.nan, int(tested.sum()))
            )
            if simple:
                rest = fit.solve(~tested, fit.rows.weight)
                gain = (
                    2 * (full.loglik - rest.loglik) if full.converged and rest.converged else np.nan
                )
                rows.append(
                    label | {"test": "likelihood_ratio"} | chi_square(gain, int(tested.sum()))
                )
        notes = [] if simple else ["With sampling weights or clusters, only the Wald test holds."]
        return Tests(
            f"Tests of {listed(named)}",
            notes,
            pd.DataFrame(rows),
            pd.DataFrame(rows).rename(columns={"test": "term"}),
        )

    def rates(self, newdata: pd.DataFrame, *, transitions: Transitions = None) -> pd.DataFrame:
        """The rate of each transition at each row of `newdata`, which gives covariates and scales.

        Columns: `by`, profile, from, to, estimate, se, lower, upper. Limits are on the log scale,
        and come from the model's bootstrap if it has one.
        """
        newdata = as_frame(newdata)
        settings = self._study.settings
        profiles = [label["profile"] for label in require_new_data(newdata)]
        rows = NewData(newdata)
        each = self._each(transitions)
        moments = []
        blocks = []
        notes = []
        for fit, _, label in each:
            readings = scale_readings(fit.since, newdata, fit.scales, clocks=True)
            now = Moment(rows, np.arange(len(newdata)), label["from"], readings)
            log_rates = fit.log_rates(fit.solution.beta, now)
            known = fit.can_predict(rows, clocks=True) & ~np.isnan(log_rates) & fit.has_events
            if not known.all():
                notes.append(
                    f"The rate of {fit.name} is missing in rows {listed(newdata.index[~known])}: a "
                    "covariate, a scale or a coefficient is."
                )
            moments.append(now)
            blocks.append(coefficient_curves(log_rates, known))
            if settings.analytic:
                slopes = fit.log_rate_slopes(fit.solution.beta, now)
                with np.errstate(invalid="ignore"):  # A Weibull rate is 0 or infinite at 0.
                    variances = ((slopes @ self._covariance(fit)) * slopes).sum(axis=1)
                    add_errors(blocks[-1], variances, settings)
        rates = [replace(block, estimate=np.exp(block.estimate), columns={}) for block in blocks]
        if settings.bootstrap:
            notes += self._resample_rates([fit for fit, *_ in each], moments, blocks + rates)
        tables = []
        for (_, group, label), logs, rate in zip(each, blocks, rates, strict=True):
            columns = {"estimate": rate.estimate}
            if logs.columns:
                with np.errstate(invalid="ignore"):
                    columns["se"] = rate.columns.get("se", rate.estimate * logs.columns["se"])
                columns |= {limit: np.exp(logs.columns[limit]) for limit in ("lower", "upper")}
            values = {name: column[:, 0] for name, column in columns.items()}
            tables.append(pd.DataFrame(group.labels | {"profile": profiles} | label | values))
        warn(notes)
        return pd.concat(tables, ignore_index=True)

    def _resample_rates(
        self, fits: list[RateFit], moments: list[Moment], blocks: list[Curves]
    ) -> list[str]:
        """The blocks are the log rates of each fit at its moment, and then the rates."""
        units = self._analysis.sample.units if "_analysis" in vars(self) else OWN_DRAWS
        record = self._predictor.record
        if units is OWN_DRAWS and record.refits is None and record.shifts is None:
            return ["The saved model has no replicates, so its rates have no limits."]

        def replicates(draws: Draws) -> list[Floats]:
            logs = np.empty((len(fits), draws.lanes, *blocks[0].estimate.shape))
            for lane in range(draws.lanes):
                refitted = (
                    chain.from_iterable(self._predictor._refits(draws, lane))
                    if record.shifts is None
                    else [
                        theta + draws.scale * part
                        for thetas, shifts in zip(record.fits, record.shifts, strict=True)
                        for theta, part in zip(
                            thetas,
                            np.split(
                                shifts[draws.first + lane], np.cumsum([t.size for t in thetas])[:-1]
                            ),
                            strict=True,
                        )
                    ]
                )
                thetas = dict(zip(chain.from_iterable(self._fits), refitted, strict=True))
                for fit, now, out in zip(fits, moments, logs, strict=True):
                    out[lane, :, 0] = fit.log_rates(thetas[fit], now)
            return [*logs, *np.exp(logs)]

        with np.errstate(invalid="ignore"):
            return resample(blocks, units, self._study.settings, replicates)

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the rate ratios of the formula's terms, with a panel for each transition."""
        from msengine.plotting.tables import forest

        terms = [name for fit, *_ in self._each() for name in fit.design.coding.names[1:]]
        return forest(self._table[self._table["term"].isin(terms)], ax)

    @cached_property
    def _predictor(self) -> "RatePredictor":
        if "_analysis" not in vars(self):
            return RatePredictor(self._hazards, None, self._fits, self._joint_covariance)
        record = HazardRecord(
            context=self._study,
            pairs=self._pairs,
            name=self._name,
            fits=[[fit.solution.beta for fit in fits] for fits in self._fits],
        )
        data = RateData(self._analysis.sample.units, self._fits)
        return RatePredictor(record, data, self._fits, self._joint_covariance)

    @cached_property
    def _study(self) -> FitContext:
        return FitContext.of(self._analysis) if "_analysis" in vars(self) else self._hazards.context

    def _to_save(self) -> "RateModel":
        self._hazards = self._predictor.record_to_save()
        return self


@dataclass(frozen=True, eq=False)
class RateData:
    units: Units
    fits: list[list[RateFit]]

    def refit(self, group: int, draws: Draws, lane: int) -> list[Floats]:
        return [fit.refit(draws, lane) for fit in self.fits[group]]

    def linearisation(self, group: int) -> ParameterLinearisation:
        influence = np.hstack([fit.influence() for fit in self.fits[group]])
        return ParameterLinearisation(square_root(self.units.covariance(influence)), influence)


class RatePredictor(Predictor[list[Floats]]):
    def __init__(
        self,
        record: HazardRecord[list[Floats]],
        data: RateData | None,
        fits: list[list[RateFit]],
        covariance: Callable[[int], Floats],
    ) -> None:
        super().__init__(record, data)
        self._fits = fits
        self._covariance = covariance

    def hazards(self, group: int, fit: list[Floats], newdata: NewData) -> RateHazards:
        return RateHazards(self._fits[group], fit, newdata)

    def linearisation(self, group: int) -> ParameterLinearisation:
        return ParameterLinearisation(square_root(self._covariance(group)))

    def parameters(self) -> int:
        return sum(theta.size for thetas in self.record.fits for theta in thetas)
