"""What a fitted panel model keeps, and how that follows from the fits of its groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.groups import about
from msengine.data.units import Units
from msengine.data.wording import listed
from msengine.fitting.newton import square_root
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.inference.coefficients import coefficient_curves
from msengine.inference.linearisation import (
    KnownGradients,
    ParameterLinearisation,
    Prediction,
    infer,
)
from msengine.inference.settings import Settings
from msengine.markov.group_fit import PanelGroupFit
from msengine.markov.log_linear import LogLinear
from msengine.markov.maximum import Maximum, maximise_again
from msengine.markov.predictor import GroupParameters
from msengine.results.curves import Curves
from msengine.results.fitted import (
    Coefficient,
    CoefficientRecord,
    coefficient_replicates,
    coefficient_table,
)
from msengine.storage.classes import require
from msengine_kernels.compiling import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelRecord(CoefficientRecord):
    """Its table has the `rows` of the intensities for one group after another."""

    intensities: LogLinear
    groups: list[GroupParameters]
    settings: Settings
    birth_column: str

    def _check(self) -> None:
        sizes = {group.theta.size for group in self.groups}
        rows = len(self.groups) * len(self.intensities.rows)
        require(sizes == {self.intensities.size}, "the terms and parameters")
        require(len(self.table) == rows, "the terms and coefficients")


def panel_record(analysis: Analysis, fits: list[PanelGroupFit], birth_column: str) -> PanelRecord:
    """With the errors and replicates that the analysis asks for."""
    intensities = fits[0].likelihood.intensities
    settings = analysis.settings
    for fit in fits:
        problems = _problems(fit.maximum, intensities.names)
        analysis.problems += [about(fit.labels, problem) for problem in problems]
    linearisations = [_linearisation(fit, settings, analysis.sample.units) for fit in fits]
    # A rate of zero is a missing coefficient, yet it predicts. So the parameters go through the
    # bootstrap twice: as the table shows them, and as they are.
    shown = [coefficient_curves(fit.maximum.theta, fit.maximum.known) for fit in fits]
    whole = [coefficient_curves(fit.maximum.theta) for fit in fits]
    analysis.problems += _add_inference(analysis, fits, linearisations, shown, whole)

    groups = [
        GroupParameters(
            labels=fit.labels,
            theta=fit.maximum.theta,
            root=linearisation.loadings,
            reach=fit.likelihood.reach,
            unknown=fit.maximum.unidentified | (not fit.maximum.converged),
            infinite=fit.maximum.infinite,
            replicates=None if curves.replicates is None else curves.replicates[..., 0],
        )
        for fit, linearisation, curves in zip(fits, linearisations, whole, strict=True)
    ]
    coefficients = [
        Coefficient(fit.labels | intensities.graph.labels(pair) | {"term": column.name}, curves, at)
        for fit, curves in zip(fits, shown, strict=True)
        for pair, column, at in intensities.rows
    ]
    title, notes = analysis.describe("Markov model of panel data")
    return PanelRecord(
        title=title,
        notes=notes,
        table=coefficient_table(fits[0].labels, coefficients),
        replicates=coefficient_replicates(coefficients),
        summary=pd.DataFrame([fit.labels | _summary_row(fit.maximum) for fit in fits]),
        intensities=intensities,
        groups=groups,
        settings=settings,
        birth_column=birth_column,
    )


def _problems(maximum: Maximum, names: list[str]) -> list[str]:
    if not maximum.converged:
        return ["The fit did not converge, so all is missing. Try fewer terms or transitions."]
    problems = []
    if maximum.unidentified.any():
        terms = listed(np.array(names)[maximum.unidentified], 30)
        problems.append(f"The data cannot identify {terms}. Add a source that can, or drop terms.")
    if maximum.infinite.any():
        terms = listed(np.array(names)[maximum.infinite], 30)
        problems.append(f"There is no finite estimate of {terms}. Share or drop such terms.")
    return problems


def _summary_row(maximum: Maximum) -> dict[str, Any]:
    parameters = maximum.degrees_of_freedom
    loglik = maximum.loglik if maximum.converged else np.nan
    return {"parameters": parameters, "loglik": loglik, "aic": 2 * (parameters - loglik)}


def _linearisation(fit: PanelGroupFit, settings: Settings, units: Units) -> ParameterLinearisation:
    """The subjects' influence is computed only if the settings use it."""
    inverse = fit.maximum.inverse
    is_robust = settings.analytic and settings.variance == "robust"
    has_multipliers = settings.bootstrap is not None and settings.bootstrap.kind == "multiplier"
    if not (is_robust or has_multipliers):
        return ParameterLinearisation(square_root(inverse))
    influence = fit.likelihood.subject_scores(fit.maximum.theta, units.count) @ inverse
    covariance = units.covariance(influence) if is_robust else inverse
    return ParameterLinearisation(square_root(covariance), influence if has_multipliers else None)


def _add_inference(
    analysis: Analysis,
    fits: list[PanelGroupFit],
    linearisations: list[ParameterLinearisation],
    shown: list[Curves],
    whole: list[Curves],
) -> list[str]:
    """Fill in both kinds of each group's coefficients, and return notes."""

    def refit(draws: Draws) -> list[Floats]:
        weights = [draws.factors(slice(None), lane) for lane in range(draws.lanes)]
        as_shown = []
        as_whole = []
        for fit in fits:
            refits = [maximise_again(fit.likelihood, fit.maximum, drawn) for drawn in weights]
            as_shown.append([np.where(new.known, new.theta, np.nan) for new in refits])
            as_whole.append([np.where(new.converged, new.theta, np.nan) for new in refits])
        return [np.array(values)[..., None] for values in as_shown + as_whole]

    identity = KnownGradients(np.eye(fits[0].maximum.theta.size)[:, None])
    predictions = [
        Prediction(curves, identity, linearisations[group], group)
        for blocks in (shown, whole)
        for group, curves in enumerate(blocks)
    ]
    return infer(predictions, analysis.settings, analysis.sample.units, refit, keep=True)
