"""The coefficients of a rate model: their errors, and tests of its terms."""

from itertools import chain

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.units import Units
from msengine.data.wording import listed
from msengine.fitting.newton import quadratic_form, square_root
from msengine.hazards.context import FitContext
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.likelihood import RateLikelihood
from msengine.hazards.rates.prediction import RatePredictor
from msengine.hazards.rates.record import FittedTransition, RateData, fitted_transitions
from msengine.hazards.rates.replicates import RateSolver, refitted
from msengine.inference.bootstrap import Draws
from msengine.inference.coefficients import coefficient_curves
from msengine.inference.intervals import chi_square
from msengine.inference.linearisation import (
    KnownGradients,
    ParameterLinearisation,
    Prediction,
    infer,
)
from msengine.inference.resampling import resample, summarise
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine.results.hypothesis_tests import Tests
from msengine_kernels.compiling import Bools, Floats


def inferred_coefficients(
    data: RateData, context: FitContext, pairs: list[Pair]
) -> tuple[dict[RateFit, Curves], list[str]]:
    """The coefficients of each fit, with the inference that the settings ask for; and notes."""
    settings = context.settings
    transitions = fitted_transitions(context, data.fits, pairs)
    corrections = {each.fit: each.correction(context) for each in transitions}
    fitted = list(zip(chain(*data.fits), chain(*data.likelihoods), strict=True))
    curves = {
        fit: coefficient_curves(
            fit.coefficients(fit.solution.beta), fit.known_coefficients, corrections[fit]
        )
        for fit, _ in fitted
    }
    bootstrap = settings.bootstrap
    if bootstrap and bootstrap.kind == "resample":
        data.replicates.update(_resampled_parameters(fitted, data.units, settings))
        replicates = [
            np.array([fit.coefficients(theta) for theta in data.replicates[fit]])[:, :, None]
            for fit in curves
        ]
        blocks = list(curves.values())
        return curves, summarise(blocks, replicates, settings)
    predictions = [
        Prediction(
            curves=curves[fit],
            gradients=KnownGradients(fit.coefficient_slopes()[:, None]),
            linearisation=_linearisation(fit, likelihood, settings),
            source=source,
        )
        for source, (fit, likelihood) in enumerate(fitted)
    ]
    return curves, infer(predictions, settings, data.units, keep=True)


def _resampled_parameters(
    fitted: list[tuple[RateFit, RateLikelihood]], units: Units, settings: Settings
) -> dict[RateFit, Floats]:
    """Predictions need them all, even those whose coefficients are missing in the table."""

    def solver_of(fit_and_likelihood: tuple[RateFit, RateLikelihood]) -> RateSolver | None:
        fit, likelihood = fit_and_likelihood
        return RateSolver.of(likelihood, fit.solution)

    solvers = list(settings.runner.map(solver_of, fitted, "Preparing the bootstrap"))

    def refit(draws: Draws) -> list[Floats]:
        return [
            refitted(likelihood, fit.solution, solver, draws)[:, :, None]
            for (fit, likelihood), solver in zip(fitted, solvers, strict=True)
        ]

    blocks = {fit: coefficient_curves(fit.solution.beta) for fit, _ in fitted}
    resample(list(blocks.values()), units, settings, refit, keep=True)
    return {fit: np.asarray(block.replicates)[:, :, 0] for fit, block in blocks.items()}


def _linearisation(
    fit: RateFit, likelihood: RateLikelihood, settings: Settings
) -> ParameterLinearisation:
    """Of one fit alone, so that the influence values of all fits need not be held together."""
    loadings = square_root(fit.covariance(robust=settings.variance == "robust"))
    if settings.bootstrap and settings.bootstrap.kind == "multiplier":
        return ParameterLinearisation(loadings, likelihood.influence(fit.solution))
    return ParameterLinearisation(loadings)


def term_tests(
    predictor: RatePredictor,
    data: RateData | None,
    chosen: list[FittedTransition],
    terms: list[str] | None,
) -> Tests:
    """Of the terms together, on each transition that has some; of all effects if None."""
    unknown = [
        term for term in terms or [] if not any(fitted.fit.columns_of(term) for fitted in chosen)
    ]
    if unknown:
        raise ValueError(f"There is no term {listed(unknown)} to test.")
    rows = []
    for fitted in chosen:
        fit = fitted.fit
        columns = fit.effects if terms is None else list(chain(*map(fit.columns_of, terms)))
        if not columns:
            continue
        tested = np.isin(np.arange(len(fit.names)), columns) & fit.solution.free
        statistics = {"wald": _wald(fit, predictor.covariance_for_tests(fitted), tested)}
        if data is not None and data.units.simple:
            likelihood = data.likelihoods[fitted.group][fitted.number]
            statistics["likelihood_ratio"] = _likelihood_ratio(fit, likelihood, tested)
        # The likelihood ratio is given only where there is nothing to correct.
        correction = fitted.correction(predictor.context)
        for test, statistic in statistics.items():
            outcome = chi_square(statistic, int(tested.sum()), correction)
            rows.append(fitted.label | {"test": test} | outcome)
    if not rows:
        raise ValueError("There are no covariates to test. Name a term, or a scale for its curve.")
    notes = []
    if data is None:
        notes.append("A saved model has only the Wald test, since the other needs the data.")
    elif not data.units.simple:
        notes.append("With sampling weights or clusters, only the Wald test holds.")
    table = pd.DataFrame(rows)
    title = "Tests of all effects" if terms is None else f"Tests of {listed(terms)}"
    return Tests(title, notes, table, table.rename(columns={"test": "term"}))


def _wald(fit: RateFit, covariance: Floats, tested: Bools) -> float:
    if not fit.solution.known[tested].all():
        return np.nan
    return quadratic_form(covariance[np.ix_(tested, tested)], fit.solution.beta[tested])


def _likelihood_ratio(fit: RateFit, likelihood: RateLikelihood, tested: Bools) -> float:
    reduced = likelihood.without(tested)
    if not (fit.solution.converged and reduced.converged):
        return np.nan
    return 2 * (fit.solution.loglik - reduced.loglik)
