"""Direct regression with censoring weights from a Cox model: 1 / G(u | x) = exp(A(u) exp(x'c))."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from msengine.data.sorting import sums_by
from msengine.data.wording import listed, shown
from msengine.direct.equations import Equations, Snapshot
from msengine.direct.follow_up import FollowUp
from msengine.direct.landmark_problem import LandmarkProblem
from msengine.direct.outcome import EXTREME_WEIGHT, new_tally
from msengine.direct.path import Nulls
from msengine.direct.solver import ESTIMATE_TOLERANCE, replicate_tolerance
from msengine.fitting.basis import distinct_rows
from msengine.fitting.newton import Solution
from msengine.fitting.risk_sets import AtRisk, padded
from msengine.formulas.design import Design
from msengine.formulas.terms import INTERCEPT
from msengine.hazards.cox.likelihood import Block, Sweep, centred_columns
from msengine.hazards.cox.maximising import maximise
from msengine.inference.batches import Runner
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.binomial import score_terms
from msengine_kernels.direct.coefficient_path import DIVERGED, ONE_RESPONSE, SOLVED
from msengine_kernels.direct.cohort import advance
from msengine_kernels.simd.lanes import LANES

# A level whose follow-up has ended gets a warning if its weights fall short by more than both.
_LOST_SHARE = 0.1
_LOST_SUBJECTS = 10


class CoxCensoredProblem(LandmarkProblem):
    """Every open subject has a weight of its own, so each time costs plain passes."""

    def __init__(self, *arguments: Any, censoring: dict[float, Design], **options: Any) -> None:
        super().__init__(*arguments, **options)
        outcome = self.outcome
        names = censoring[self.s].coding.names
        self.censoring_terms = [name for name in names if name != INTERCEPT]
        z = censoring[self.s].of(self.subjects)[:, [name != INTERCEPT for name in names]]
        self._censoring_design = z
        self._censoring_coding = censoring[self.s].coding
        # A subject with an event at u is not at risk of censoring at u.
        stop = np.where(outcome.settled, np.nextafter(outcome.end, -np.inf), outcome.end)
        at_risk = AtRisk.of(np.full(stop.size, -np.inf), stop, ~outcome.settled, outcome.stratum)
        weight, unit = at_risk.arrange(self.subjects.weight), self.unit[at_risk.order]
        self._block = Block(
            at_risk,
            np.arange(z.shape[1]),
            *centred_columns(z[at_risk.order]),
            weight,
            at_risk.ones[0],
            unit,
            False,
        )
        self._censoring, self.censoring_fit = self._fit_censoring(self._block, None)
        self.equations = self._weighted(self._censoring, self.subjects.weight)

    def _fit_censoring(self, block: Block, start: Floats | None) -> tuple[Sweep, Solution]:
        p = block.columns.size
        solution = maximise([block], np.zeros((p, p)), np.ones(p, dtype=bool), start)
        return Sweep(block, solution.beta), solution

    def _hazard_until(self, sweep: Sweep, time: float) -> Floats:
        """The baseline's jumps up to the time. Those censored last count as observed."""
        at_risk, out = sweep.block.at_risk, np.zeros(sweep.size.size)
        counted = (at_risk.times <= time) & (at_risk.times < self.outcome.horizon)
        np.divide(
            sweep.block.events[: counted.size],
            sweep.size[: counted.size],
            out=out[: counted.size],
            where=counted & (sweep.block.events[: counted.size] > 0),
        )
        return out

    def _log_weights(self, sweep: Sweep, time: float) -> Floats:
        block, out = sweep.block, np.zeros(len(self.subjects))
        own = (
            block.at_risk.accumulated(self._hazard_until(sweep, time))
            * sweep.risk
            / np.where(block.weight > 0, block.weight, 1)
        )
        out[block.at_risk.order] = own[: block.at_risk.order.size]
        return out

    def _weighted(self, censoring: Sweep, case_weight: Floats) -> Equations:
        def sweep(positions: Positions) -> Iterator[Snapshot | None]:
            tally, cells = new_tally(self._cohort), self._cohort.stratum.size * LANES
            for position in positions:
                advance(self._cohort, tally, self._updates[position])
                time = self.grid.exact[position]
                weight = (
                    case_weight * (tally.fixed != 0) * np.exp(self._log_weights(censoring, time))
                )
                sums = sums_by(
                    self._cohort.cell + cells * tally.response, weight, 2 * cells
                ).reshape(2, -1, LANES)
                scores = partial(self._cox_scores, weight, tally.response, time)
                yield (
                    Snapshot(sums, scores)
                    if position < self._followed and sums.any(axis=(1, 2)).all()
                    else None
                )

        return Equations(self._cells, self.varying, self.terms.model, sweep)

    def _cox_scores(self, weight: Floats, response: Any, time: float, beta: Floats) -> Floats:
        terms, units = np.empty((2, self._cohort.stratum.size, LANES)), self.units.size
        score_terms(self._cells, self.terms.model, beta, terms)
        own = self.rows.T * (weight * terms.reshape(2, -1)[response, self._cohort.cell])
        scores = np.column_stack([sums_by(self.unit, row, units) for row in own])
        if not self._estimated_weights:
            return scores
        sweep, block, at_risk = self._censoring, self._block, self._block.at_risk
        hazard, count = self._hazard_until(sweep, time), at_risk.order.size
        arranged = np.zeros((len(own), padded(count)))
        arranged[:, :count] = own[:, at_risk.order] / block.weight[:count]
        # What the score gains from a unit more of the baseline at each time, per unit at risk.
        gains = (
            at_risk.in_risk_sets(sweep.risk, arranged)
            * (hazard > 0)
            / np.where(sweep.size > 0, sweep.size, 1)
        )
        for column, gain in zip(scores.T, gains, strict=True):
            surprise = -sweep.risk * at_risk.accumulated(gain * hazard)
            surprise[at_risk.sets.events] += (
                block.weight[at_risk.sets.events] * gain[at_risk.event_time]
            )
            column += sums_by(block.unit, surprise[:count], units)
        slope = (arranged * (sweep.risk * at_risk.accumulated(hazard))) @ block.x.T
        slope -= (gains * hazard) @ at_risk.in_risk_sets(sweep.risk, block.x).T
        return scores + self._censoring_influence @ slope.T

    @cached_property
    def _censoring_influence(self) -> Floats:
        return self._censoring.unit_scores(self.units.size) @ self.censoring_fit.covariance

    def censoring_errors(self) -> Floats:
        """Of the censoring model: robust under sampling weights or clusters, else model-based."""
        if self.terms.units.simple:
            return np.sqrt(self.censoring_fit.covariance.diagonal())
        return np.linalg.norm(self._censoring_influence, axis=0)

    def follow_up(self) -> FollowUp | None:
        plain = super().follow_up()
        if plain is None or not self.censoring_fit.converged:
            return None
        z = self._censoring_design - self._block.centre
        return replace(plain, modelled=z, relative_risk=np.exp(z @ self.censoring_fit.beta))

    def solve_run(self, run: range) -> Nulls:
        positions, v = np.array(run), self.varying
        found = np.full((positions.size, v), np.nan)
        nulls = replace(self.equations, cells=self._varying_cells).solve(
            positions, found, ESTIMATE_TOLERANCE
        )
        found[:] = found if self.censoring_fit.converged else np.nan
        solved = np.isfinite(found[:, 0])
        self.beta[positions[solved]] = np.column_stack(
            [found, np.tile(self._constant, (positions.size, 1))]
        )[solved]
        self._path.status[positions] = SOLVED
        for position, snapshot in zip(
            positions[~solved], self.equations.sweep(positions[~solved]), strict=True
        ):
            self._path.status[position] = ONE_RESPONSE if snapshot is None else DIVERGED
        return list(zip(run, nulls, strict=True))

    def prepare_replicates(self, runner: Runner) -> None:
        """Refits share nothing, as each has its own censoring model."""

    def _refit_together(self, draws: Draws, beta: Floats) -> Bools:
        return np.ones(draws.lanes, dtype=bool)

    def _refit(self, factors: Floats, positions: Positions, beta: Floats) -> Nulls:
        block = replace(
            self._block, weight=self._block.weight * self._block.at_risk.arrange(factors)
        )
        censoring, solution = self._fit_censoring(
            block, self.censoring_fit.beta * (self.censoring_fit.infinite == 0)
        )
        nulls = self._weighted(censoring, self.subjects.weight * factors).solve(
            positions, beta, replicate_tolerance(self._cells.reach)
        )
        beta *= 1 if solution.converged else np.nan
        return list(enumerate(nulls))

    def weights_at(self, time: float) -> tuple[Floats, Floats]:
        response, weight = super().weights_at(time)
        return response, np.sign(weight) * np.exp(self._log_weights(self._censoring, time))

    def failures(self) -> list[str]:
        notes, fit, solved = super().failures(), self.censoring_fit, np.isfinite(self.beta[:, 0])
        if self._block.events.any() and not fit.known.all():
            notes.append(
                "the censoring model has no estimate for "
                f"{listed(np.array(self.censoring_terms)[~fit.known].tolist())}."
            )
        if (
            solved.any()
            and (largest := np.nanmax(self.weights_at(self.grid.exact[solved][-1])[1]))
            > EXTREME_WEIGHT
        ):
            notes.append(
                f"censoring weights of the Cox model reach {largest:.3g}, so late estimates rest "
                "on few subjects."
            )
        if solved.any():
            notes += self._unrepresented_levels(int(np.flatnonzero(solved)[-1]))
        return notes

    def _unrepresented_levels(self, position: int) -> list[str]:
        """The Cox model has one baseline, and so runs on past the end of a level's follow-up."""
        time = self.grid.exact[position]
        outcome = self.outcome
        weight = self.subjects.weight
        still_open = (outcome.end > time) | (~outcome.settled & ~outcome.censored)
        unspoken_for = weight * (1 - self.weights_at(time)[1])
        copies = weight if self.terms.units.frequency is not None else np.ones(weight.size)
        notes = []
        for term, level in self._censoring_levels():
            share = sums_by(level, unspoken_for) / sums_by(level, weight)
            lost = sums_by(level, still_open) == 0
            lost &= (share > _LOST_SHARE) & (share * sums_by(level, copies) > _LOST_SUBJECTS)
            if lost.any():
                notes.append(
                    f"a level of {term!r} is followed only to "
                    f"{shown(outcome.end[lost[level]].max())}, so no weights can speak for it at "
                    f"time {shown(self.grid.times[position])}, and estimates there are biased. "
                    "Ask for earlier times."
                )
        return notes

    def _censoring_levels(self) -> Iterator[tuple[str, Codes]]:
        """Each term of the censoring model that is made of indicators, and each subject's level."""
        coding = self._censoring_coding
        for term, places in coding.terms.items():
            if not places or coding.names[places[0]] == INTERCEPT:
                continue
            columns = [self.censoring_terms.index(coding.names[place]) for place in places]
            indicators = self._censoring_design[:, columns]
            if ((indicators == 0) | (indicators == 1)).all():
                yield term, distinct_rows(indicators, np.zeros(len(indicators), dtype=np.int32))
