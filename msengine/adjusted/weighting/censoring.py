"""The censoring model of a comparison: a Cox model with a baseline for each arm."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.adjusted.weighting.subjects import ComparedSubjects, NotComparableError
from msengine.data.sorting import count_up_to
from msengine.direct.censoring_model import CoxCensoring
from msengine.formulas.design import Design
from msengine.hazards.cox.jackknife import UnitResponses
from msengine.hazards.cox.replicates import CoxReplicateSolver
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Floats, Positions


class CensoringHazards(NamedTuple):
    """In one arm. A subject's weight at t is exp(its relative risk times the baseline before t)."""

    relative_risk: Floats  # (subjects of the arm,)
    cumulative: Floats  # (1 + jumps,) the baseline after so many jumps


@dataclass(frozen=True, eq=False)
class CensoringByArm:
    subjects: ComparedSubjects
    model: CoxCensoring
    end: Floats  # of each subject's follow-up

    @classmethod
    def fit(cls, subjects: ComparedSubjects, design: Design) -> "CensoringByArm | None":
        """The subjects' rows have no gaps. Gives None if nobody is censored."""
        last = subjects.rows[subjects.rows.last]
        settled = np.isin(last.state_after, list(subjects.sample.graph.absorbing))
        if settled.all():
            return None
        model = CoxCensoring.of_follow_up(
            design,
            subjects.at_s,
            end=last.stop,
            settled=settled,
            stratum=subjects.arm,
            unit=last.subject,
        )
        if not model.solution.converged:
            note = "The censoring model does not converge. Give it fewer terms."
            raise NotComparableError(subjects.about(note))
        return cls(subjects, model, last.stop)

    def _jumps_of(self, arm: int) -> slice:
        return slice(*self.model.sweep.block.at_risk.sets.first_time[arm : arm + 2].tolist())

    def jumps_before(self, arm: int, times: Floats) -> Positions:
        """How many times of censoring in the arm lie before each of these."""
        censored_at = self.model.sweep.block.at_risk.times[self._jumps_of(arm)]
        return count_up_to(censored_at, np.nextafter(times, -np.inf))

    def _hazards_of(self, model: CoxCensoring) -> list[CensoringHazards]:
        risk = model.relative_risks()
        jumps = model.sweep.breslow_jumps()
        return [
            CensoringHazards(risk[members], np.append(0.0, np.cumsum(jumps[self._jumps_of(arm)])))
            for arm, members in enumerate(self.subjects.arms)
        ]

    @cached_property
    def hazards(self) -> list[CensoringHazards]:
        """Of each arm."""
        return self._hazards_of(self.model)

    def largest_weight(self, arm: int, time: float) -> float:
        """Up to this time."""
        risk, cumulative = self.hazards[arm]
        until = np.minimum(self.end[self.subjects.arms[arm]], time)
        return float(np.exp(min((risk * cumulative[self.jumps_before(arm, until)]).max(), 700)))

    @cached_property
    def _solver(self) -> CoxReplicateSolver | None:
        return self.model.replicate_solver()

    def refits(self, draws: Draws) -> Iterator[list[CensoringHazards] | None]:
        """Of each lane in turn, from draws by subject; None where the fit fails."""
        subject = np.arange(self.subjects.count, dtype=np.int32)
        for model in self.model.refits(draws, subject, self._solver):
            yield None if model is None else self._hazards_of(model)

    @cached_property
    def _responses(self) -> tuple[UnitResponses, Floats]:
        """With (jumps, columns): how each jump follows the coefficients."""
        sweep = self.model.sweep
        following = -sweep.breslow_errors()[1] * sweep.breslow_jumps()[:, None]
        return UnitResponses.of([sweep], [self.model.influence]), following

    @cached_property
    def _centred(self) -> Floats:
        return self.model.centred

    def influence(self, arm: int, in_log_risks: Floats, in_cumulative: Floats) -> Floats:
        """(subjects, k): the influence on k estimates of one arm, through this fit.

        The estimates have these derivatives in the two fields of the arm's `CensoringHazards`.
        """
        responses, following = self._responses
        jumps = self._jumps_of(arm)
        in_jumps = np.cumsum(in_cumulative[:0:-1], axis=0)[::-1]
        slopes = self._centred[self.subjects.arms[arm]].T @ in_log_risks
        slopes += following[jumps].T @ in_jumps
        influence = responses.coefficients @ slopes
        influence += responses.baselines[0].of(jumps, in_jumps)
        return influence
