"""The coefficients of a Cox model with their errors, and the tables that describe its fit."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pandas as pd

from msengine.fitting.newton import square_root
from msengine.fitting.side_by_side import Shifts
from msengine.hazards.cox.corrections import fit_correction
from msengine.hazards.cox.handle import CoxData
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.replicates import CoxReplicateSolver
from msengine.inference.bootstrap import Draws
from msengine.inference.coefficients import coefficient_curves
from msengine.inference.intervals import chi_square
from msengine.inference.linearisation import (
    KnownGradients,
    ParameterLinearisation,
    Prediction,
    infer,
)
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine.results.fitted import Coefficient
from msengine_kernels.compiling import Floats


class SideBySide(Protocol):
    """What refits a batch of resamples at once."""

    def solve(self, draws: Draws) -> Shifts: ...


def inferred_coefficients(
    data: CoxData, solver_of: Callable[[JointFit], SideBySide | None] = CoxReplicateSolver.of
) -> tuple[dict[JointFit, Curves], list[str]]:
    """Those of each fit that has any, with the errors that were asked for; and notes on them."""
    settings = data.analysis.settings
    fits = [fit for fit in data.joint_fits if fit.size]
    if not fits:
        return {}, []
    curves = {
        fit: coefficient_curves(
            fit.solution.beta, fit.solution.known, fit_correction(fit, settings)
        )
        for fit in fits
    }
    predictions = [
        Prediction(
            curves=curves[fit],
            gradients=KnownGradients(np.eye(fit.size)[:, None]),
            linearisation=_linearisation(fit, settings),
            source=number,
        )
        for number, fit in enumerate(fits)
    ]

    solvers = []
    if settings.bootstrap and settings.bootstrap.kind == "resample":
        solvers = list(settings.runner.map(solver_of, fits, "Preparing the bootstrap"))

    def refit(draws: Draws) -> list[Floats]:
        return [_refitted(fit, solver, draws) for fit, solver in zip(fits, solvers, strict=True)]

    return curves, infer(predictions, settings, data.units, refit, keep=True)


def _linearisation(fit: JointFit, settings: Settings) -> ParameterLinearisation:
    """The influence values take a pass over the rows, so they are made only if they are needed."""
    covariance = fit.covariance(robust=settings.analytic and settings.variance == "robust")
    is_finite = np.isfinite(covariance).all()
    loadings = square_root(covariance) if is_finite else np.full_like(covariance, np.nan)
    if settings.bootstrap and settings.bootstrap.kind == "multiplier":
        return ParameterLinearisation(loadings, fit.influence)
    return ParameterLinearisation(loadings)


def _refitted(fit: JointFit, solver: SideBySide | None, draws: Draws) -> Floats:
    """(replicates, coefficients, 1)"""
    replicates = np.full((draws.lanes, fit.size, 1), np.nan)
    if not fit.solution.known.any():
        return replicates
    solved = np.zeros(draws.lanes, dtype=bool)
    if solver is not None:
        shifts, converged = solver.solve(draws)
        solved = converged[: draws.lanes]
        betas = np.where(fit.solution.known, fit.solution.beta + shifts.T, np.nan)
        replicates[solved, :, 0] = betas[: draws.lanes][solved]
    for lane in np.flatnonzero(~solved).tolist():
        solution = fit.refit(draws, lane).solution
        replicates[lane, solution.known, 0] = solution.beta[solution.known]
    return replicates


def table_rows(data: CoxData, curves: dict[JointFit, Curves]) -> list[Coefficient]:
    """The coefficients outside splines."""
    return [
        Coefficient(fit.label(transition) | {"term": term}, curves[fit], coefficient)
        for fit, transition in data.transitions()
        for term, coefficient in transition.plain_terms()
    ]


def summary_table(data: CoxData) -> pd.DataFrame:
    rows = [
        fit.label(transition) | {"events": transition.events} | _likelihoods(fit)
        for fit, transition in data.transitions()
    ]
    return pd.DataFrame(rows)


def _likelihoods(fit: JointFit) -> dict[str, float]:
    solution = fit.solution
    frailty = fit.spec.frailty
    row = {
        "loglik_null": solution.extras.get("loglik_null", np.nan),
        "loglik": solution.loglik if solution.converged else np.nan,
    }
    if frailty is None:
        return row
    for name in ("frailty_variance", "loglik_without_frailty"):
        row[name] = solution.extras.get(name, np.nan)
    if frailty.variance is None:
        gain = 2 * (row["loglik"] - row["loglik_without_frailty"])
        # A variance of 0 is on the edge of its range, which halves the tail.
        row["frailty_p_value"] = 1.0 if gain <= 0 else chi_square(gain, 1)["p_value"] / 2
    return row


def frailty_table(data: CoxData) -> pd.DataFrame:
    sample = data.spec.sample
    frailty = data.spec.frailty
    if frailty is None:
        raise ValueError("The model has no frailty. Pass frailty='column'.")
    tables = []
    for fit, transition in data.transitions():
        present = frailty.labels.isin(sample.covariates[frailty.column].take(fit.group.rows.row))
        estimate: Any = np.nan
        if fit.solution.log_frailty is not None and fit.solution.converged:
            estimate = np.exp(fit.solution.log_frailty[present])
        families = fit.group.labels | {frailty.column: frailty.labels[present]}
        ends = sample.graph.labels(transition.pair)
        tables.append(pd.DataFrame(families | ends | {"estimate": estimate}))
    return pd.concat(tables, ignore_index=True)
