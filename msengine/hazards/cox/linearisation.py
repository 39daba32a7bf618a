"""How a Cox model's coefficients and baseline jumps respond to the data.

The parameters are all coefficients, and then the jumps of each baseline. A jump is estimated at
the fitted coefficients, so it follows them by -jump x (the columns' means in the risk set). What
is left of its error is independent noise in the model-based variance, and a sum over the units in
the robust one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.fitting.newton import square_root
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.jackknife import UnitResponses
from msengine.inference.bootstrap import Draws, multiplied
from msengine.inference.linearisation import Linearisation
from msengine_kernels.compiling import Floats

_NEGLIGIBLE_VARIANCE = 1e-13  # of a combination of standardised coefficients


class UsedStratum(NamedTuple):
    """One stratum of a baseline, in whose jumps a gradient is not 0."""

    baseline: int  # among those of `FittedCox.baselines`
    times: slice  # among the baseline's
    gradient: Floats


@dataclass(frozen=True, eq=False)
class CoxLinearisation(Linearisation[Floats]):
    """The rows of a root are the baselines' own errors, and then those of the coefficients.

    In the robust variance the two are correlated. With c the part of the baselines' error that the
    coefficients' error explains, the variance is |baselines|² + |coefficients + c|² - |c|². That
    needs the covariances alone, where a plain sum of squares would need every unit's influence
    on the coefficients, which a saved model should not hold.
    """

    fit: FittedCox
    responses: UnitResponses | None = None  # These need the data.

    @property
    def _baseline_sources(self) -> int:
        return self.fit.robust_units or self.fit.parameters - self.fit.size

    @property
    def subtracted(self) -> int:
        return self.fit.size if self.fit.robust_units else 0

    @property
    def sources(self) -> int:
        return self._baseline_sources + self.fit.size + self.subtracted

    @property
    def gradient_size(self) -> int:
        return self.fit.parameters

    @property
    def coefficient_rows(self) -> slice:
        return slice(self._baseline_sources, self._baseline_sources + self.fit.size)

    @cached_property
    def loadings(self) -> Floats:
        """(coefficients, coefficients), whose product with its transpose is their covariance."""
        fit = self.fit
        covariance = fit.covariance if fit.joint_covariance is None else fit.joint_covariance
        assert covariance is not None
        return square_root(covariance)

    @cached_property
    def _whitening(self) -> Floats:
        """The inverse of the loadings, as far as they have one."""
        scale = np.linalg.norm(self.loadings, axis=1)
        scale[scale == 0] = 1.0
        cutoff = np.sqrt(_NEGLIGIBLE_VARIANCE)
        return np.linalg.pinv(self.loadings / scale[:, None], rcond=cutoff) / scale

    def _used_strata(self, gradient: Floats) -> Iterator[UsedStratum]:
        for number, placed in enumerate(self.fit.baselines):
            in_jumps = gradient[placed.jumps]
            used = np.flatnonzero(in_jumps.any(axis=1))
            used_before = np.searchsorted(used, placed.baseline.first_time)
            for stratum in np.flatnonzero(np.diff(used_before)).tolist():
                times = placed.baseline.times_of(stratum)
                yield UsedStratum(number, times, in_jumps[times])

    def _total_slopes(self, gradient: Floats, strata: list[UsedStratum]) -> Floats:
        """The gradient in the coefficients, as the jumps follow them."""
        slopes = gradient[: self.fit.size].copy()
        for number, times, in_jumps in strata:
            baseline, _, coefficients = self.fit.baselines[number]
            assert baseline.means is not None
            in_log_jumps = in_jumps * baseline.jump[times, None]
            slopes[coefficients] -= baseline.means[times].T @ in_log_jumps
        return slopes

    def root(self, gradient: Floats) -> Floats:
        strata = list(self._used_strata(gradient))
        root = np.zeros((self.sources, gradient.shape[1]))
        root[self.coefficient_rows] = self.loadings.T @ self._total_slopes(gradient, strata)
        cross = np.zeros((self.fit.size, gradient.shape[1]))
        for number, times, in_jumps in strata:
            baseline, jumps, _ = self.fit.baselines[number]
            jackknife = baseline.influence
            if jackknife is not None:
                root[: jackknife.units] += jackknife.of(times, in_jumps)
                cross += jackknife.cross[times].T @ in_jumps
            else:
                assert baseline.noise is not None
                rows = root[jumps.start - self.fit.size : jumps.stop - self.fit.size]
                rows[times] = baseline.noise[times, None] * in_jumps
        if self.subtracted:
            explained = self._whitening @ cross
            root[self.coefficient_rows] += explained
            root[-self.subtracted :] = explained
        return root

    def influence(self, gradient: Floats) -> Floats:
        assert self.responses is not None
        strata = list(self._used_strata(gradient))
        influence = self.responses.coefficients @ self._total_slopes(gradient, strata)
        for number, times, in_jumps in strata:
            influence += self.responses.baselines[number].of(times, in_jumps)
        return influence

    def shifts(self, draws: Draws) -> Floats:
        assert self.responses is not None
        shifts = np.empty((draws.lanes, self.fit.parameters))
        shifts[:, : self.fit.size] = multiplied(self.responses.coefficients, draws)
        multipliers = draws.values[:, : draws.lanes].astype(np.float64)
        for placed, terms in zip(self.fit.baselines, self.responses.baselines, strict=True):
            baseline = placed.baseline
            assert baseline.means is not None
            in_logs = shifts[:, placed.coefficients] @ baseline.means.T
            at_fixed_coefficients = terms.sums(multipliers, baseline.first_time).T
            shifts[:, placed.jumps] = at_fixed_coefficients - in_logs * baseline.jump
        return shifts
