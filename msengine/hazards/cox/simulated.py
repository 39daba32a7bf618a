"""A Cox hazard in the form that lives are simulated from."""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Floats


class Perturbation(NamedTuple):
    """One draw of a fit's parameters from their uncertainty."""

    shift: Floats  # of all coefficients
    seed: int  # of the noise in the baselines


class SimulatedHazard(NamedTuple):
    """One transition in one stratum."""

    times: Floats  # (jumps,)
    cumulative: Floats  # (jumps + 1,) the baseline before the first jump, and after each
    beta: Floats

    def ratios(self, design: Floats) -> Floats:
        return np.exp(design @ self.beta)

    def cumulative_at(self, times: Floats) -> Floats:
        return self.cumulative[np.searchsorted(self.times, times, side="right")]

    def time_of_reaching(self, goals: Floats) -> Floats:
        """The jump that takes the baseline to each goal, or infinity if none does."""
        return np.append(self.times, np.inf)[np.searchsorted(self.cumulative, goals) - 1]
