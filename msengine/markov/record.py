"""What a fitted panel model keeps, and how that follows from the fits of its groups."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.groups import about, independent_columns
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
from msengine.results.corrections import Correction
from msengine.results.curves import Curves
from msengine.results.fitted import (
    Coefficient,
    CoefficientRecord,
    coefficient_replicates,
    coefficient_table,
)
from msengine.storage.classes import require
from msengine_kernels.compiling import Floats, Positions


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelRecord(CoefficientRecord):
    """Its table has the `rows` of the intensities for one group after another."""

    intensities: LogLinear
    groups: list[GroupParameters]
    settings: Settings
    birth_column: str
    share_units: bool  # Some cluster has subjects in two of the groups.

    def _check(self) -> None:
        sizes = {group.theta.size for group in self.groups}
        rows = len(self.groups) * len(self.intensities.rows)
        require(sizes == {self.intensities.size}, "the terms and parameters")
        require(len(self.table) == rows, "the terms and coefficients")


class _Block(NamedTuple):
    """Some parameters of one group, as curves for `infer` to fill."""

    group: int
    parameters: Positions
    curves: Curves


def corrections_of(
    intensities: LogLinear, labels: dict[str, Any], settings: Settings
) -> list[Correction]:
    """Of each parameter, for few clusters. If transitions share it, the one with most sets it."""
    sizes = Counter(row.pair for row in intensities.rows)
    found: dict[int, list[Correction]] = {}
    for pair, _, parameter in intensities.rows:
        correction = settings.correction(labels | intensities.graph.labels(pair), sizes[pair])
        found.setdefault(parameter, []).append(correction)
    return [max(found[parameter]) for parameter in range(intensities.size)]


def _as_shown(group: int, fit: PanelGroupFit, settings: Settings) -> list[_Block]:
    """A block has one correction."""
    corrections = corrections_of(fit.likelihood.intensities, fit.labels, settings)
    blocks = []
    for correction in dict.fromkeys(corrections):
        own = np.flatnonzero([each == correction for each in corrections])
        curves = coefficient_curves(fit.maximum.theta[own], fit.maximum.known[own], correction)
        blocks.append(_Block(group, own, curves))
    return blocks


def panel_record(analysis: Analysis, fits: list[PanelGroupFit], birth_column: str) -> PanelRecord:
    """With the errors and replicates that the analysis asks for."""
    intensities = fits[0].likelihood.intensities
    settings = analysis.settings
    for fit in fits:
        problems = _problems(fit.maximum, intensities.names)
        analysis.problems += [about(fit.labels, problem) for problem in problems]
    linearisations = [_linearisation(fit, settings) for fit in fits]
    # A rate of zero is a missing coefficient, yet it predicts. So the parameters go through the
    # bootstrap twice: as the table shows them, and as they are.
    shown = [block for group, fit in enumerate(fits) for block in _as_shown(group, fit, settings)]
    whole = [
        _Block(group, np.arange(intensities.size), coefficient_curves(fit.maximum.theta))
        for group, fit in enumerate(fits)
    ]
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
        for fit, linearisation, (*_, curves) in zip(fits, linearisations, whole, strict=True)
    ]
    places = {
        (group, parameter): (curves, place)
        for group, parameters, curves in shown
        for place, parameter in enumerate(parameters.tolist())
    }
    coefficients = [
        Coefficient(
            fit.labels | intensities.graph.labels(pair) | {"term": column.name}, *places[group, at]
        )
        for group, fit in enumerate(fits)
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
        share_units=independent_columns(analysis.sample, analysis.groups) != list(fits[0].labels),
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


def _linearisation(fit: PanelGroupFit, settings: Settings) -> ParameterLinearisation:
    """The units' influence is computed only if the settings use it."""
    inverse = fit.maximum.inverse
    units = fit.likelihood.units
    # Where the table has no analytic errors, tests and simulations still need a valid covariance.
    is_robust = settings.variance == "robust" if settings.analytic else not units.simple
    has_multipliers = settings.bootstrap is not None and settings.bootstrap.kind == "multiplier"
    if not (is_robust or has_multipliers):
        return ParameterLinearisation(square_root(inverse))
    influence = fit.likelihood.unit_scores(fit.maximum.theta) @ inverse
    covariance = units.covariance(influence) if is_robust else inverse
    return ParameterLinearisation(square_root(covariance), influence if has_multipliers else None)


def _add_inference(
    analysis: Analysis,
    fits: list[PanelGroupFit],
    linearisations: list[ParameterLinearisation],
    shown: list[_Block],
    whole: list[_Block],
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
        return [
            np.array(values[group])[:, parameters, None]
            for blocks, values in ((shown, as_shown), (whole, as_whole))
            for group, parameters, _ in blocks
        ]

    identity = np.eye(fits[0].maximum.theta.size)[:, None]
    predictions = [
        Prediction(curves, KnownGradients(identity[parameters]), linearisations[group], group)
        for group, parameters, curves in shown + whole
    ]
    return infer(predictions, analysis.settings, analysis.sample.units, refit, keep=True)
