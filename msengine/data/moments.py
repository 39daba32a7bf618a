"""Means and variances by group, and how far apart the groups lie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Floats, Positions

Members = Sequence[Positions | slice]


class Moments(NamedTuple):
    """Each is (groups, variables). Variances are divided by the whole weight."""

    means: Floats
    variances: Floats


def group_means(x: Floats, weight: Floats, groups: Members) -> Floats:
    """(groups, variables), of x (variables, subjects). Missing for a group without weight."""
    with np.errstate(invalid="ignore"):
        return np.array([x[:, some] @ weight[some] / weight[some].sum() for some in groups])


def group_moments(x: Floats, weight: Floats, groups: Members) -> Moments:
    means = group_means(x, weight, groups)
    variances = np.empty_like(means)
    for group, some in enumerate(groups):
        weights = weight[some]
        for variable, values in enumerate(x):
            squares = (values[some] - means[group, variable]) ** 2
            variances[group, variable] = group_means(squares[None], weights, [slice(None)])[0, 0]
    return Moments(means, variances)


def standardised_differences(means: Floats, variances: Floats) -> Floats:
    """(groups - 1, variables): each later group's mean less the first's, over their pooled spread.

    That is the root of the mean of their two variances. Without any spread it is missing.
    """
    spread = np.sqrt((variances[1:] + variances[0]) / 2)
    # The mean of equal values has rounding, which must not pass for a spread.
    is_constant = spread <= 1e-14 * np.maximum(np.abs(means[1:]), np.abs(means[0]))
    return (means[1:] - means[0]) / np.where(is_constant, np.nan, spread)
