"""The outcome of a Newton fit, and the linear algebra that all such fits share."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from msengine.results.covariances import square_root as square_root
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Floats

NEGLIGIBLE = 1e-6  # of a direction that is scaled to size 1


@stored("solution")
@dataclass(frozen=True, eq=False)
class Solution:
    """Where the search for the maximum of a likelihood in p coefficients ended."""

    beta: Floats
    loglik: float  # without the penalty
    score: Floats
    information: Floats
    penalty: Floats
    free: Bools  # the coefficients that were solved for; the others are 0
    null: Floats  # (p, k) directions that the data do not determine, scaled by the columns' reach
    infinite: Floats  # the sign in which each coefficient runs off, or 0
    converged: bool
    log_frailty: Floats | None = None
    extras: dict[str, float] = field(default_factory=dict)

    @cached_property
    def known(self) -> Bools:
        """Which coefficients have an estimate."""
        undetermined = (np.abs(self.null) > NEGLIGIBLE).any(axis=1)
        return self.free & self.converged & (self.infinite == 0) & ~undetermined

    @cached_property
    def covariance(self) -> Floats:
        """Zero for the coefficients that are not free or have no finite estimate."""
        solved = self.free & self.converged
        used = np.ix_(solved, solved)
        out = np.zeros_like(self.information)
        out[used] = solve_scaled((self.information + self.penalty)[used], np.eye(used[0].size))
        out[self.infinite != 0] = out[:, self.infinite != 0] = 0.0
        return out


def solve_scaled(matrix: Floats, right: Floats) -> Floats:
    """Solve with the diagonal scaled to 1, so that units do not matter. Missing if singular."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)
    try:
        return (np.linalg.solve(matrix / np.outer(scale, scale), (right.T / scale).T).T / scale).T
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


def independent_columns(
    information: Floats, scale: Floats, wanted: Bools, reach: Floats
) -> tuple[Bools, Floats]:
    """The wanted columns that add to the rank, and a null direction for each of the others."""
    free = np.zeros(wanted.size, dtype=bool)
    nulls = []
    for j in np.flatnonzero(wanted):
        direction = np.eye(wanted.size)[j]
        direction[free] = -solve_scaled(information[np.ix_(free, free)], information[free, j])
        if direction @ information @ direction > 1e-10 * scale[j]:
            free[j] = True
        else:
            nulls.append(direction * reach / np.abs(direction * reach).max())
    return free, np.array(nulls).reshape(len(nulls), wanted.size).T


def quadratic_form(covariance: Floats, vector: Floats) -> float:
    """The chi-square statistic of a vector with this covariance."""
    return float(vector @ solve_scaled(covariance, vector))
