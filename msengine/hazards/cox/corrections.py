"""The correction of a Cox model's robust limits and tests for few clusters."""

from dataclasses import replace

import numpy as np

from msengine.hazards.cox.joint_fit import JointFit
from msengine.inference.settings import Settings
from msengine.results.corrections import Correction


def fit_correction(fit: JointFit, settings: Settings) -> Correction:
    """Where transitions share a fit, the one with the most clusters sets it.

    A spline counts with its degrees of freedom.
    """
    solution = fit.solution
    spared = sum(
        smooth.columns.size - smooth.df(solution.information, solution.covariance)
        for smooth in (fit.smooths if settings.unit_counts and solution.converged else ())
    )
    parameters = fit.size - float(np.nan_to_num(spared))
    return max(settings.correction(fit.label(each), parameters) for each in fit.transitions)


def sandwich_correction(fit: JointFit, settings: Settings) -> Correction:
    """For a test that takes the sandwich, whichever errors the table has."""
    return fit_correction(fit, replace(settings, variance="robust"))
