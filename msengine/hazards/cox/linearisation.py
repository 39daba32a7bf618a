"""From the gradient of a prediction to its variance, model-based or by the jackknife."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msengine.hazards.cox.fitted import FittedCox
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats
from msengine_kernels.simd.lanes import LANES

# The number of a baseline, and of one of its strata.
BaselineKey = tuple[int, int]


class Gradient(NamedTuple):
    """The derivatives of k outputs in the parameters of a fit."""

    coefficients: Floats  # (all coefficients, k) with the jumps held fixed
    jumps: dict[BaselineKey, Floats]  # (times of the stratum, k)

    def of_baseline(self, key: BaselineKey, times: int) -> Floats:
        """The array to add to. Transitions with proportional baselines add to the same one."""
        if key not in self.jumps:
            self.jumps[key] = np.zeros((times, self.coefficients.shape[1]))
        return self.jumps[key]


class BaselineErrors(NamedTuple):
    """What the baselines bring to the errors of k outputs."""

    variance: Floats  # (k,) with the coefficients held fixed
    cross: Floats  # (all coefficients, k) the covariance of that part with the coefficients
    through_jumps: Floats  # (all coefficients, k) the derivatives, as the jumps follow them
    covariance: Floats  # of the coefficients

    def with_coefficients(self, gradient: Floats) -> Floats:
        """The whole variances, given the gradient in the coefficients at fixed jumps."""
        slope = gradient + self.through_jumps
        return np.asarray(
            self.variance + (slope * (2 * self.cross + self.covariance @ slope)).sum(axis=0)
        )


def baseline_errors(
    fit: FittedCox, jumps: dict[BaselineKey, Floats], outputs: int
) -> BaselineErrors:
    hazards = {hazard.baseline.number: hazard for hazard in fit.hazards.values()}
    variance = np.zeros(outputs)
    cross, through_jumps = np.zeros((2, fit.size, outputs))
    influence = None
    for (number, stratum), gradient in jumps.items():
        baseline = hazards[number].baseline
        assert baseline.means is not None
        assert baseline.noise is not None
        times = baseline.times_of(stratum)
        in_logs = gradient * baseline.jump[times, None]
        through_jumps[hazards[number].offset + baseline.columns] -= (
            baseline.means[times].T @ in_logs
        )
        if (jackknife := baseline.influence) is None:
            variance += baseline.noise[times] ** 2 @ gradient**2
            continue
        cross += jackknife.cross[times].T @ gradient
        if influence is None:
            influence = jackknife.of(times, gradient)
        else:
            influence += jackknife.of(times, gradient)
    if influence is not None:
        variance = np.einsum("uk,uk->k", influence, influence)
    covariance = fit.covariance if fit.joint_covariance is None else fit.joint_covariance
    assert covariance is not None
    return BaselineErrors(variance, cross, through_jumps, covariance)


def variances(fit: FittedCox, gradient: Gradient) -> Floats:
    errors = baseline_errors(fit, gradient.jumps, gradient.coefficients.shape[1])
    return errors.with_coefficients(gradient.coefficients)


def in_batches(outputs: int) -> Iterator[slice]:
    """Outputs are taken a few at a time, since each has a value for every unit and every jump."""
    for first in range(0, outputs, LANES):
        stop_if_abandoned()
        yield slice(first, first + LANES)
