"""A fitted panel model, as users see it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msengine.data.times import as_numbers
from msengine.data.wording import listed
from msengine.fitting.newton import square_root
from msengine.formulas.terms import INTERCEPT
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.coefficients import add_errors, coefficient_curves
from msengine.inference.resampling import resample
from msengine.markov.chains import CONTINUED
from msengine.markov.intensities import MORTALITY_RATIO, LogLinear
from msengine.markov.likelihood import Likelihood, Maximum, maximise
from msengine.markov.observations import Observations
from msengine.markov.population import Population
from msengine.markov.process import Parameters, ends_of
from msengine.results.model import Coefficient, Model
from msengine.storage.classes import stored, unsaved
from msengine_kernels.compiling import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _problems(best: Maximum, names: list[str]) -> list[str]:
    if not best.converged:
        return ["The fit did not converge, so all is missing. Try fewer terms or transitions."]
    reasons = [
        (best.unidentified, "The data cannot identify {}. Add a source that can, or drop terms."),
        (best.infinite, "There is no finite estimate of {}. Share or drop such terms."),
    ]
    return [text.format(listed(np.array(names)[at], 30)) for at, text in reasons if at.any()]


@stored("panel_model", private=True)
class PanelModel(Model, Population):
    """Intensities fitted to visits. `ms.panel` makes it; users do not.

    Its table holds the coefficients of the log intensities.
    """

    _analysis: Analysis = unsaved()

    def __init__(
        self,
        analysis: Analysis,
        found: Observations,
        model: LogLinear,
        likelihoods: list[Likelihood],
        birth: str,
    ) -> None:
        self._analysis, self._found, self._likelihoods = analysis, found, likelihoods
        fitter = analysis.settings.fitter
        fitter = fitter if fitter.client else Runner(1, False)  # Each fit has its own threads.
        fits = fitter.spread(lambda own: maximise(own, own.weights()), likelihoods, "Models")
        self._maxima = list(fits)
        settings, self._terms, self._curves, sets = analysis.settings, model.terms, [], []
        for k, (group, best) in enumerate(zip(analysis.groups, self._maxima, strict=True)):
            analysis.problems += map(group.about, _problems(best, model.names))
            self._curves.append(coefficient_curves(best.theta, best.known))
            covariance = best.inverse
            if settings.analytic and settings.variance == "robust":
                covariance = analysis.sample.units.covariance(self._influence(k))
            if settings.analytic:
                add_errors(self._curves[-1], covariance.diagonal(), settings)
            unknown = best.unidentified | (not best.converged)
            sets.append(
                Parameters(
                    group.labels,
                    best.theta,
                    square_root(covariance),
                    likelihoods[k].reach,
                    unknown,
                    best.infinite,
                )
            )
        if settings.bootstrap:
            drawn = self._bootstrap()
            sets = [
                replace(own, replicates=values) for own, values in zip(sets, drawn, strict=True)
            ]
        Population.__init__(self, model, sets, settings, birth)
        Model.__init__(self, *analysis.describe("Markov model of panel data"))

    def _influence(self, group: int) -> Floats:
        best = self._maxima[group]
        return (
            self._likelihoods[group].scores(best.theta, self._analysis.sample.n_subjects)
            @ best.inverse
        )

    def _bootstrap(self) -> list[Floats]:
        """Each group's replicates. A rate of zero is a missing coefficient, yet it predicts."""
        analysis, fits = self._analysis, list(zip(self._likelihoods, self._maxima, strict=True))
        raw = [coefficient_curves(best.theta) for best in self._maxima]
        assert analysis.settings.bootstrap is not None
        multiplier = analysis.settings.bootstrap.kind == "multiplier"
        influences = [self._influence(k) for k in range(len(fits) * multiplier)]

        def refit(draws: Draws) -> list[Floats]:
            factors = [draws.factors(slice(None), lane) for lane in range(draws.lanes)]
            again = [[maximise(own, own.weights(w), best) for w in factors] for own, best in fits]
            shown = [[np.where(m.known, m.theta, np.nan) for m in group] for group in again]
            whole = [[np.where(m.converged, m.theta, np.nan) for m in group] for group in again]
            return [np.array(values)[..., None] for values in shown + whole]

        def linearised(draws: list[Draws]) -> list[Floats]:
            signs = np.hstack([draw.values for draw in draws]).T
            return [(signs @ influence)[..., None] for influence in influences] * 2

        blocks = self._curves + raw
        analysis.problems += resample(
            blocks, analysis.sample.units, analysis.settings, refit, linearised, keep=True
        )
        return [np.asarray(block.replicates)[..., 0] for block in raw]

    def _coefficients(self) -> tuple[list[str], list[Coefficient]]:
        return list(self._sets[0].labels), [
            Coefficient(own.labels | self._model.graph.labels(pair) | {"term": term}, curves, k)
            for own, curves in zip(self._sets, self._curves, strict=True)
            for pair, term, k in self._terms
        ]

    def hazard_ratios(self) -> pd.DataFrame:
        """The exponentials of the coefficients and their limits, without the baselines."""
        table = self.to_frame()
        table = table[table["term"] != INTERCEPT].drop(columns="se", errors="ignore")
        ratios = {n: np.exp(table[n]) for n in ("estimate", "lower", "upper") if n in table}
        table = table.assign(
            term=table["term"].replace(MORTALITY_RATIO, "mortality_ratio"), **ratios
        )
        return table.reset_index(drop=True)

    def summary(self) -> pd.DataFrame:
        """The number of parameters, the log likelihood and AIC."""
        return self._summary.copy()

    def _summary_rows(self) -> list[dict[str, Any]]:
        rows = []
        for own, best in zip(self._sets, self._maxima, strict=True):
            count = int(((best.inverse.diagonal() > 0) | best.infinite).sum())
            loglik = best.loglik if best.converged else np.nan
            rows.append(
                own.labels | {"parameters": count, "loglik": loglik, "aic": 2 * (count - loglik)}
            )
        return rows

    def observed_expected(self, breaks: Sequence[float] | None = None) -> pd.DataFrame:
        """How many visits in each band of time found each state, and how many the model expects.

        Expectations start from the state last known, and allow for who could have been seen.
        Visits that find or follow a set of states are not counted. By default there are five bands.
        """
        graph, tables = self._model.graph, []
        for group, likelihood, best in zip(
            self._analysis.groups, self._likelihoods, self._maxima, strict=True
        ):
            spans, sampled = likelihood.spans, self._found.sampled[group.rows.row]
            usable = (
                sampled.any(axis=1) & (spans.origin != CONTINUED) & (spans.seen.sum(axis=1) == 1)
            )
            if not (usable := usable & (spans.seen & sampled).any(axis=1)).any():
                raise ValueError(
                    group.about("No visit shows a state that could have been another.")
                )
            spans = spans[usable]
            expected = ends_of(spans, self._model)(best.theta) * sampled[usable]
            expected /= expected.sum(axis=1, keepdims=True) if best.converged else np.nan
            cuts = (
                np.quantile(spans.stop, [0.2, 0.4, 0.6, 0.8])
                if breaks is None
                else as_numbers("breaks", breaks)
            )
            edges = np.concatenate([[-np.inf], np.unique(cuts), [np.inf]])
            band = np.searchsorted(edges, spans.stop) - 1
            for state in np.flatnonzero(sampled.any(axis=0)):
                columns = {"start": edges[:-1], "stop": edges[1:], "state": graph.states[state]}
                columns["observed"] = np.bincount(
                    band[spans.seen[:, state]], minlength=edges.size - 1
                )
                columns["expected"] = np.bincount(band, expected[:, state], edges.size - 1)
                tables.append(pd.DataFrame(group.labels | columns))
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the hazard ratios, with a panel for each transition."""
        from msengine.plotting.tables import forest

        table = self.to_frame()
        if (table["term"] == INTERCEPT).all():
            raise ValueError("There are no ratios to draw. Plot predict(...) or intensities(...).")
        return forest(table[table["term"] != INTERCEPT], ax)
