"""What an additive model keeps of one transition, to predict and to give errors."""

from dataclasses import dataclass

import numpy as np

from msengine.data.graph import Pair
from msengine.fitting.basis import Basis
from msengine.formulas.coding import Coding
from msengine.hazards.additive.risk_sets import AdditiveRiskSets, sums_by_time
from msengine.hazards.coverage import Coverage
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions


@stored("additive_hazard", attributes={"firsts": "first_event", "follow_up": "coverage"})
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedAdditive:
    """One transition in one group.

    For Aalen's variance, `effects` has a row for each event. Otherwise it has one for each time:
    the robust variance comes from the `risk_sets`, and a bootstrap's replicate has no errors.
    """

    pair: Pair
    coding: Coding
    kept: Bools  # the columns of the design that do not repeat earlier ones
    basis: Basis  # of the kept columns, among the rows at risk
    times: Floats  # of the events
    horizon: float  # From this time on, those at risk are too few to tell the terms apart.
    effects: Floats  # (events or times, kept columns) what the cumulative coefficients gain
    first_event: Positions | None = None  # (times,) if the effects are those of events
    copies: Floats | None = None  # (events,) how many identical events each stands for
    risk_sets: AdditiveRiskSets | None = None
    coverage: Coverage | None = None

    def _check(self) -> None:
        if self.coverage is not None:
            self.coverage.check(strata=1)
        count = self.times.size
        if self.first_event is not None:
            count = len(self.effects)
            bounds = np.append(self.first_event, count)
            require(
                self.first_event.shape == self.times.shape
                and bounds[0] == 0
                and (np.diff(bounds) > 0).all()
                and self.copies is not None
                and self.copies.shape == (count,),
                "the events of an additive model and their times",
            )
        require(
            self.effects.shape == (count, self.kept.sum()),
            "the effects of an additive model and its terms",
        )
        if self.risk_sets is not None:
            require(
                self.risk_sets.n_times == self.times.size
                and self.basis.to_coefficients.shape
                == (self.columns, self.risk_sets.design.shape[1]),
                "an additive model and its rows",
            )

    @property
    def columns(self) -> int:
        return self.effects.shape[1]

    @property
    def estimable(self) -> Bools:
        """For each column of the design, whether its cumulative coefficient is estimated."""
        estimable = self.kept.copy()
        estimable[self.kept] = ~self.basis.undetermined() & (self.times.size > 0)
        return estimable

    def jumps(self, x: Floats | None = None) -> Floats:
        """(times, kept columns); or those times x, which has a row for each kept column."""
        effects = self.effects if x is None else self.effects @ x
        return effects if self.first_event is None else sums_by_time(effects, self.first_event)

    def jump_variances(self, x: Floats | None = None) -> Floats:
        """Aalen's, of `jumps(x)` for a matrix x. They are 0 in a fit that has no such variance."""
        effects = self.effects if x is None else self.effects @ x
        if self.first_event is None or self.copies is None:
            return np.zeros_like(effects)
        return sums_by_time(effects**2 / self.copies[:, None], self.first_event)

    def events_by_time(self) -> Floats:
        """(times,), with each counted as often as its frequency says."""
        if self.risk_sets is not None:
            return sums_by_time(self.risk_sets.copies, self.risk_sets.first_event)
        assert self.copies is not None
        assert self.first_event is not None
        return sums_by_time(self.copies, self.first_event)
