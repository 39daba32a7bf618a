"""Each unit's influence on the curves of a product integral, computed when it is asked for."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msengine.inference.batches import stop_if_abandoned
from msengine.results.curves import Roots
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.product_integral.estimate import CountingProcess, Increments
from msengine_kernels.product_integral.influence import influences
from msengine_kernels.simd.lanes import LANES


@dataclass(frozen=True, eq=False, kw_only=True)
class InfluenceRoots(Roots):
    """The arrays of an `Estimand` that its influence values follow from."""

    process: CountingProcess
    increments: Increments
    report: Positions
    gradient: Floats  # (times, curves, slots), or one time for all
    on_path: bool
    units: int
    frequency: Floats | None

    @property
    def sources(self) -> int:
        return self.units

    def at(self, curves: Positions, times: Positions) -> Floats:
        influence = np.hstack(list(self.in_lanes(curves, times)))
        if self.frequency is not None:
            influence /= np.sqrt(np.maximum(self.frequency, 1))[:, None]
        return influence

    def in_lanes(self, curves: Positions, times: Positions) -> Iterator[Floats]:
        """Arrays (units, up to LANES) of the influence on curves[k] at times[k]."""
        for first in range(0, curves.size, LANES):
            stop_if_abandoned()
            curve = curves[first : first + LANES]
            time = times[first : first + LANES]
            the_only = np.zeros_like(time)
            steps = self.report[time if self.on_path else the_only]
            report, at = np.unique(steps, return_inverse=True)
            seeds = np.zeros((report.size, self.gradient.shape[2], LANES))
            of_time = the_only if len(self.gradient) == 1 else time
            seeds[at, :, np.arange(at.size)] = self.gradient[of_time, curve]
            out = np.zeros((self.units, LANES))
            influences(self.process, self.increments, report, seeds, out)
            yield out[:, : at.size]
