"""A Cox model for censoring, whose weights are 1 / G(u | z) = exp(A(u) exp(z'c))."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.sorting import sums_by
from msengine.direct.outcome import LandmarkOutcome
from msengine.fitting.basis import distinct_rows
from msengine.fitting.newton import Solution
from msengine.fitting.risk_sets import AtRisk, padded
from msengine.formulas.coding import Coding
from msengine.formulas.design import Design
from msengine.formulas.terms import INTERCEPT
from msengine.hazards.cox.likelihood import Block, Sweep, centred_columns
from msengine.hazards.cox.maximising import maximise
from msengine.hazards.cox.replicates import CoxReplicateSolver
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats
from msengine_kernels.simd.lanes import LANES


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxCensoring:
    """Fitted to one landmark sample. Subjects are in the order of its outcome."""

    coding: Coding
    z: Floats  # (subjects, columns), without an intercept
    horizon: float  # Those censored then count as observed.
    unit_count: int
    solution: Solution
    sweep: Sweep  # the risk sets under the solution

    @classmethod
    def fit(cls, design: Design, outcome: LandmarkOutcome, unit: Codes) -> "CoxCensoring":
        """`unit` numbers each subject's independent unit, from 0 and without gaps."""
        return cls.of_follow_up(
            design,
            outcome.at_s,
            end=outcome.end,
            settled=outcome.settled,
            stratum=outcome.stratum,
            unit=unit,
            horizon=outcome.horizon,
        )

    @classmethod
    def of_follow_up(
        cls,
        design: Design,
        at_s: Episodes,
        *,
        end: Floats,
        settled: Bools,
        stratum: Codes,
        unit: Codes,
        horizon: float = np.inf,
    ) -> "CoxCensoring":
        """Each subject, whose row at s is given, is censored at its `end` unless it settles."""
        z = design.of(at_s)[:, [name != INTERCEPT for name in design.coding.names]]
        # A subject with an event at u is not at risk of censoring at u.
        stop = np.where(settled, np.nextafter(end, -np.inf), end)
        at_risk = AtRisk.of(np.full(stop.size, -np.inf), stop, ~settled, stratum)
        block = Block(
            at_risk,
            np.arange(z.shape[1]),
            *centred_columns(lambda rows: z[at_risk.order[rows]], at_risk.order.size),
            at_risk.arrange(at_s.weight),
            at_risk.ones[0],
            unit[at_risk.order],
            False,
        )
        solution, sweep = _maximised(block, start=None)
        return cls(
            coding=design.coding,
            z=z,
            horizon=horizon,
            unit_count=int(unit.max()) + 1,
            solution=solution,
            sweep=sweep,
        )

    def _reweighted(self, factors: Floats) -> Block:
        block = self.sweep.block
        return replace(block, weight=block.weight * block.at_risk.arrange(factors))

    def refit(self, factors: Floats) -> "CoxCensoring":
        """With each subject's weight multiplied by its factor."""
        start = np.where(self.solution.infinite == 0, self.solution.beta, 0.0)
        solution, sweep = _maximised(self._reweighted(factors), start)
        return replace(self, solution=solution, sweep=sweep)

    def replicate_solver(self) -> CoxReplicateSolver | None:
        return CoxReplicateSolver.of_sweeps([self.sweep], self.solution, self.unit_count)

    def refits(
        self, draws: Draws, unit: Codes, solver: CoxReplicateSolver | None
    ) -> Iterator["CoxCensoring | None"]:
        """For the hazards of all LANES replicates, with None where the fit fails."""
        shifts = None if solver is None else solver.solve(draws)
        for lane in range(LANES):
            factors = draws.values[:, lane].take(unit)
            if shifts is not None and shifts.converged[lane]:
                beta = self.solution.beta + shifts.values[:, lane]
                yield replace(self, sweep=Sweep(self._reweighted(factors), beta))
            elif factors.any() and (refitted := self.refit(factors)).solution.converged:
                yield refitted
            else:
                yield None

    @property
    def terms(self) -> list[str]:
        """The names of the columns of z."""
        return [name for name in self.coding.names if name != INTERCEPT]

    @property
    def has_events(self) -> bool:
        return bool(self.sweep.block.events.any())

    @property
    def centred(self) -> Floats:
        return self.z - self.sweep.block.centre

    @cached_property
    def influence(self) -> Floats:
        """(units, columns), on the coefficients."""
        return self.sweep.unit_scores(self.unit_count) @ self.solution.covariance

    def _hazard_until(self, time: float) -> Floats:
        """The baseline's jumps up to the time."""
        times = self.sweep.block.at_risk.times
        events = self.sweep.block.events[: times.size]
        counted = (times <= time) & (times < self.horizon) & (events > 0)
        jumps = np.zeros(self.sweep.size.size)
        np.divide(events, self.sweep.size[: times.size], out=jumps[: times.size], where=counted)
        return jumps

    def hazards(self, time: float) -> tuple[Floats, Floats]:
        """Each subject's cumulative baseline hazard up to the time, and its relative risk."""
        block = self.sweep.block
        order = block.at_risk.order
        baseline = np.zeros(len(self.z))
        baseline[order] = block.at_risk.accumulated(self._hazard_until(time))[: order.size]
        return baseline, self.relative_risks()

    def relative_risks(self) -> Floats:
        """Against the centre of z. It is 0 for a subject who is never at risk of censoring."""
        block = self.sweep.block
        order = block.at_risk.order
        risk = np.zeros(len(self.z))
        risk[order] = (self.sweep.risk / np.where(block.weight > 0, block.weight, 1))[: order.size]
        return risk

    def weights(self, time: float) -> Floats:
        """Each subject's 1 / G, at the time or at the end of its follow-up if that is earlier."""
        baseline, risk = self.hazards(time)
        return np.exp(baseline * risk)

    def influence_through_weights(self, terms: Floats, time: float) -> Floats:
        """(units, k): each unit's influence on the sums of weighted terms (k, subjects)."""
        sweep = self.sweep
        block = sweep.block
        at_risk = block.at_risk
        count = at_risk.order.size
        hazard = self._hazard_until(time)
        arranged = np.zeros((len(terms), padded(count)))
        arranged[:, :count] = terms[:, at_risk.order] / block.weight[:count]
        # What each sum gains from a unit more of the baseline at each time, per unit at risk.
        gains = np.where(hazard > 0, at_risk.in_risk_sets(sweep.risk, arranged), 0.0)
        gains /= np.where(sweep.size > 0, sweep.size, 1)
        slope = (arranged * (sweep.risk * at_risk.accumulated(hazard))) @ block.x.T
        slope -= (gains * hazard) @ at_risk.in_risk_sets(sweep.risk, block.x).T
        influence = self.influence @ slope.T
        events = at_risk.sets.events
        for column, gain in zip(influence.T, gains, strict=True):
            martingale = -sweep.risk * at_risk.accumulated(gain * hazard)
            martingale[events] += block.weight[events] * gain[at_risk.event_time]
            column += sums_by(block.unit, martingale[:count], self.unit_count)
        return influence

    def levels(self) -> Iterator[tuple[str, Codes]]:
        """Each term that is made of indicators, with each subject's level."""
        names = self.coding.names
        for term, places in self.coding.terms.items():
            if not places or names[places[0]] == INTERCEPT:
                continue
            indicators = self.z[:, [self.terms.index(names[place]) for place in places]]
            if ((indicators == 0) | (indicators == 1)).all():
                yield term, distinct_rows(indicators, np.zeros(len(indicators), dtype=np.int32))


def _maximised(block: Block, start: Floats | None) -> tuple[Solution, Sweep]:
    columns = block.columns.size
    solution = maximise([block], np.zeros((columns, columns)), np.ones(columns, dtype=bool), start)
    return solution, Sweep(block, solution.beta)
