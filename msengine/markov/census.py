"""Who is alive in a population at one date (Zeng, Cook and Lee 2019, section 2)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msengine.fitting.newton import solve_scaled
from msengine.markov.births import Births
from msengine.markov.profile import ProfileProcess, Quantity
from msengine_kernels.compiling import Floats


def age_density(
    process: ProfileProcess, origin: int, births: Births | None, ages: Floats
) -> Quantity:
    """(ages, states): the density of people, up to a factor. Without births they are stationary."""
    if births is None:
        return process.probabilities(origin, 0.0, ages)
    probabilities = process.probabilities(origin, 0.0, ages, birth=births.date - ages)
    birth_rate = births.at_age(ages)[:, None]
    return lambda theta: probabilities(theta) * birth_rate


class Census(NamedTuple):
    """A population as a weighted sum over some ages."""

    ages: Floats
    counts: Quantity  # (ages, states): the people that each age stands for, up to a factor


def census(process: ProfileProcess, origin: int, births: Births | None) -> Census:
    if births is None:
        ages, weights = process.quadrature([origin], 0.0, np.inf)
    else:
        # The integrand bends where a lifeline crosses a corner of the grid of rates.
        intensities = process.intensities
        corners = births.date - intensities.periods[:, None] + np.append(0, intensities.breaks)
        kinks = np.append(births.date - births.dates, corners).round(9)
        oldest = replace(process, birth=births.dates[0])
        ages, weights = oldest.quadrature([origin], 0.0, births.date - oldest.birth, kinks=kinks)
    density = age_density(process, origin, births, ages)
    return Census(ages, lambda theta: density(theta) * weights[:, None])


def logistic_limit(
    censuses: Sequence[Census],
    shares: Floats,
    covariates: Floats,
    *,
    case: int,
    control: int,
    adjust_for_age: bool,
) -> Quantity:
    """The coefficients of logistic regression on everyone in two states.

    Each kind of person has a census, a share of the births, and a row of covariates.
    """
    design = np.repeat(covariates, [kind.ages.size for kind in censuses], axis=0)
    if adjust_for_age:
        design = np.column_stack([design, np.concatenate([kind.ages for kind in censuses])])

    def coefficients(theta: Floats) -> Floats:
        counts = np.vstack(
            [share * kind.counts(theta) for share, kind in zip(shares, censuses, strict=True)]
        )
        return _logistic_regression(design, counts[:, case], counts[:, control])

    return coefficients


def _logistic_regression(design: Floats, cases: Floats, controls: Floats) -> Floats:
    from scipy.special import expit

    beta = np.zeros(design.shape[1])
    total = cases + controls
    for _ in range(100):
        chance = expit(design @ beta)
        information = (design.T * (total * chance * (1 - chance))) @ design
        step = solve_scaled(information, design.T @ (cases - total * chance))
        beta = beta + step
        if (design @ step) ** 2 @ total < 1e-20 * total.sum():
            return beta
    raise ValueError(
        "The logistic regression has no limit. Check that each term varies in newdata."
    )
