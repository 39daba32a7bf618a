"""A fitted rate model, as users see it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Pair, Transitions, as_list
from msengine.data.new_data import NewData
from msengine.data.wording import listed
from msengine.exceptions import warn
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.inference.coefficients import add_errors, coefficient_curves
from msengine.inference.intervals import chi_square, normal_quantile
from msengine.inference.resampling import resample
from msengine.regression.hazard_design import require_new_data
from msengine.regression.hazard_model import PREDICTOR_FIELDS, Predictor
from msengine.regression.newton import solve_scaled
from msengine.regression.rates.design import Moment, scale_readings
from msengine.regression.rates.likelihood import RateFit
from msengine.regression.rates.occupation import RateHazards
from msengine.regression.rates.poisson import PoissonFit
from msengine.regression.study import FollowUp
from msengine.results.curves import Curves
from msengine.results.model import MODEL_FIELDS, Coefficient, Model
from msengine.results.result import Tests
from msengine.results.storage import stored
from msengine_kernels.compiling import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _slopes(function: Any, theta: Floats) -> Floats:
    """(values, parameters), by complex steps."""
    return np.column_stack(
        [np.imag(function(theta + 1e-100j * e)) / 1e-100 for e in np.eye(theta.size)]
    )


@stored("rate_model", *MODEL_FIELDS, *PREDICTOR_FIELDS, "_fits")
class RateModel(Model, Predictor):
    """Rates of the transitions. `ms.poisson` and `ms.parametric` make it; users do not.

    Its table holds the coefficients of the log rate.
    """

    def __init__(
        self, analysis: Analysis, title: str, pairs: list[Pair], fits: list[RateFit]
    ) -> None:
        Predictor.__init__(self, analysis, pairs, title)
        self._fits = [[fit for fit in fits if fit.group is group] for group in analysis.groups]
        settings, self._curves = analysis.settings, dict[RateFit, Curves]()
        for fit in fits:
            analysis.problems += map(fit.group.about, fit.notes())
            beta = fit.solution.beta
            self._curves[fit] = coefficient_curves(fit.reported(beta), fit.solution.known)
            if settings.analytic:
                loadings = _slopes(fit.reported, beta) @ fit.spread(settings.variance)
                add_errors(self._curves[fit], (loadings**2).sum(axis=1), settings)

        def replicates(draws: Draws) -> list[Floats]:
            lanes = range(draws.lanes)
            found = [[fit.reported(fit.refit(draws, lane)) for lane in lanes] for fit in fits]
            return [np.array(values)[..., None] for values in found]

        if settings.bootstrap:
            blocks = list(self._curves.values())
            analysis.problems += resample(
                blocks, analysis.h._units, settings, replicates, keep=True
            )
        Model.__init__(self, *analysis.describe(title.capitalize()))

    def _each(
        self, transitions: Transitions = None
    ) -> list[tuple[RateFit, FollowUp, dict[str, Any]]]:
        graph, pairs = self._study.graph, self._chosen(transitions)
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

    def test(self, terms: str | Sequence[str], *, transitions: Transitions = None) -> Tests:
        """Wald and likelihood-ratio tests of terms. A scale's name covers its curve."""
        rows, named, simple = [], as_list(terms), self._analysis.h._units.simple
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

        Columns: `by`, profile, from, to, estimate, se, lower, upper. Limits are on the log scale.
        """
        newdata, settings = as_frame(newdata), self._study.settings
        profiles = [label["profile"] for label in require_new_data(newdata)]
        tables, notes, rows = [], [], NewData(newdata)
        for fit, group, label in self._each(transitions):
            readings = scale_readings(fit.since, newdata, fit.scales, clocks=True)
            now = Moment(rows, np.arange(len(newdata)), label["from"], readings)
            if not (known := fit.can_predict(rows, clocks=True) & fit.has_events).all():
                notes.append(
                    f"The rate of {fit.name} is missing in rows {listed(newdata.index[~known])}: a "
                    "covariate, a scale or a coefficient is."
                )
            rate = np.where(known, np.exp(fit.log_rates(fit.solution.beta, now)), np.nan)
            columns = {"estimate": rate}
            if settings.wanted:
                slopes = _slopes(
                    lambda theta, fit=fit, now=now: fit.log_rates(theta, now), fit.solution.beta
                )
                se = np.sqrt(np.maximum(((slopes @ self._covariance(fit)) * slopes).sum(axis=1), 0))
                factor = np.exp(normal_quantile(settings.confidence_level) * se)
                columns |= {"se": rate * se, "lower": rate / factor, "upper": rate * factor}
            tables.append(pd.DataFrame(group.labels | {"profile": profiles} | label | columns))
        warn(notes)
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the rate ratios of the formula's terms, with a panel for each transition."""
        from msengine.results.table_plots import forest

        terms = [name for fit, *_ in self._each() for name in fit.design.coding.names[1:]]
        return forest(self._table[self._table["term"].isin(terms)], ax)

    def _fit_of(self, group: int, draw: tuple[Draws, int] | None) -> list[Floats]:
        return [
            fit.solution.beta if draw is None else fit.refit(*draw) for fit in self._fits[group]
        ]

    def _hazards(self, group: int, fit: list[Floats], newdata: NewData) -> RateHazards:
        return RateHazards(self._fits[group], fit, newdata, self._study.settings.variance)
