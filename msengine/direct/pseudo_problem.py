"""The estimating equations of a regression on pseudo-values."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine.data.graph import Graph
from msengine.data.sorting import stable_order
from msengine.data.wording import span
from msengine.direct.design import RegressionDesign
from msengine.direct.equations import Equations, Snapshot
from msengine.direct.follow_up import FollowUpEnds
from msengine.direct.influence import EquationInfluence
from msengine.direct.outcome import settling_states
from msengine.direct.problem import PathScope, RegressionProblem
from msengine.direct.pseudo_equations import PooledInfluence, PseudoEquations, by_unit
from msengine.direct.replicate_outcomes import NO_RISKS, relative_weights
from msengine.direct.replicate_solver import ReplicateSolver, lanes_pay
from msengine.direct.solver import ESTIMATE_TOLERANCE, Nulls, replicate_tolerance
from msengine.fitting.basis import lay_out
from msengine.inference.batches import Runner
from msengine.inference.bootstrap import Draws
from msengine.nonparametric.methods import transition_times
from msengine.nonparametric.pseudo_values import PseudoSample
from msengine.nonparametric.state_quantity import StateQuantity
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.direct.binomial import score_terms
from msengine_kernels.direct.links import IDENTITY
from msengine_kernels.direct.replicate_scores import WeightedRows
from msengine_kernels.simd.float32_lanes import Floats32
from msengine_kernels.simd.lanes import LANES

_SUBJECTS_AT_ONCE = 2048
_MOST_VALUES = 2**27  # pseudo-values of replicates side by side, which take 4 bytes each


def _varies(responses: Floats, weight: Floats) -> Bools:
    """Whether the responses (times, subjects) differ among those who have weight."""
    present = np.flatnonzero(weight)
    return np.array([np.ptp(response.take(present)) > 1e-12 for response in responses], dtype=bool)


class PseudoOutcome(NamedTuple):
    """What each state means for the curve that is modelled."""

    quantity: StateQuantity
    worth: Floats  # what being in it counts for
    settling: Bools  # That can no longer change.

    @classmethod
    def of(cls, graph: Graph, quantity: StateQuantity, curve: int) -> "PseudoOutcome":
        worth = quantity.combined(np.eye(len(graph.states)))[curve]
        if quantity.values is None:
            return cls(quantity, worth, settling_states(graph, curve))
        return cls(quantity, worth, ~(graph.reaches & (worth != worth[:, None])).any(axis=1))

    def largest(self, elapsed: Floats) -> float:
        """Of any subject's outcome up to these times, whatever its sign."""
        length = self.quantity.length(elapsed.max()) if self.quantity.areas else 1.0
        return float(np.abs(self.worth).max() * max(length, 0.0))


class PseudoProblem(RegressionProblem):
    """Each subject has a cell, where its pseudo-value y counts as y ones and 1 - y zeros."""

    equations: PseudoEquations

    def __init__(
        self,
        design: RegressionDesign,
        scope: PathScope,
        pseudo_sample: PseudoSample,
        outcome: PseudoOutcome,
    ) -> None:
        super().__init__(design, scope, pseudo_sample.at_s, np.arange(scope.grid.times.size))
        self._pseudo_sample = pseudo_sample
        self._solver: ReplicateSolver | None = None
        self._worth = outcome.worth
        self._settling = outcome.settling
        count = len(self.subjects)
        self._cells = lay_out(self.rows, np.arange(count, dtype=np.int32), -(-count // LANES))
        # Times in a state are solved for as shares of the longest, which the solver expects.
        self._longest = outcome.largest(scope.grid.exact - scope.s) or 1.0
        linear = design.model.link == IDENTITY
        self._shift = 0.0 if linear else np.log(self._longest) * self._cells.level
        self._stretch = self._longest if linear else 1.0

    def solve(self, values: Floats) -> None:
        """For these pseudo-values, (subjects, times)."""
        self.equations = self._equations(values, self.subjects.weight)
        self.nulls = self._solve(self.equations, self.inferred, self.beta, ESTIMATE_TOLERANCE)

    def _responses(self, values: Floats) -> Floats:
        """From pseudo-values (subjects, times) to shares of the longest, (times, subjects)."""
        responses = np.empty(values.T.shape)
        for first in range(0, len(values), _SUBJECTS_AT_ONCE):
            some = slice(first, first + _SUBJECTS_AT_ONCE)
            np.divide(values[some].T, self._longest, out=responses[:, some])
        return responses

    def _equations(self, values: Floats, weight: Floats) -> PseudoEquations:
        responses = self._responses(values)
        sweep = partial(self._snapshots, responses, _varies(responses, weight), weight)
        return PseudoEquations(self._cells, self.varying, self.design.model, sweep, self.rows)

    def _snapshots(
        self, responses: Floats, varies: Bools, weight: Floats, positions: Positions
    ) -> Iterator[Snapshot | None]:
        weights = np.zeros((2, len(self._cells.x), LANES))
        of_zeros, of_ones = weights.reshape(2, -1)[:, : weight.size]
        for position in positions:
            np.multiply(weight, responses[position], out=of_ones)
            np.subtract(weight, of_ones, out=of_zeros)
            yield Snapshot(weights, partial(self._scores, weights)) if varies[position] else None

    def _scores(self, weights: Floats, beta: Floats) -> Floats:
        terms = np.empty_like(weights)
        score_terms(self._cells, self.design.model, beta, terms)
        pull = (terms * weights).sum(axis=0).ravel()[: self.unit.size] * self._stretch
        return by_unit(self.unit, self.rows * pull[:, None])

    def _influence_at(
        self, positions: Positions, pooled: EquationInfluence | None
    ) -> EquationInfluence:
        influence = super()._influence_at(positions, pooled)
        if self.varying == self.beta.shape[1]:
            return influence
        return PooledInfluence(
            equations=self.equations,
            positions=positions,
            beta=influence.beta,
            nulls=influence.nulls,
            exact_jacobian=influence.exact_jacobian,
            pooled=pooled,
            unit=self.unit,
            scale=self._stretch,
            frequency=self.design.units.frequencies_of(self.units),
        )

    def _solve(
        self, equations: Equations, positions: Positions, beta: Floats, tolerance: float
    ) -> Nulls:
        of_shares = self._as_solved(beta)
        nulls = equations.solve(positions, of_shares, tolerance)
        beta[:] = of_shares * self._stretch + self._shift
        return list(enumerate(nulls))

    def _as_solved(self, beta: Floats) -> Floats:
        return np.asarray((beta - self._shift) / self._stretch)

    def _refit(self, factors: Floats, positions: Positions, beta: Floats) -> Nulls:
        values = self._pseudo_sample.infinitesimal(factors)[:, 0]
        equations = self._equations(values, self.subjects.weight * factors)
        return self._solve(equations, positions, beta, replicate_tolerance(self._cells.reach))

    def prepare_replicates(self, runner: Runner) -> None:
        subjects = len(self.subjects)
        times = self.solved.size
        fits = 0 < times * subjects * LANES <= _MOST_VALUES
        if fits and lanes_pay(subjects, subjects, self.beta.shape[1]):
            everyone = np.full(times, subjects)
            self._solver = self._replicate_solver(np.arange(subjects), everyone, runner)

    def _refit_together(self, draws: Draws, beta: Floats) -> Bools:
        if self._solver is None:
            return np.zeros(beta.shape[:2], dtype=bool)
        drawn = draws.values.take(self.units[self.unit], axis=0)
        weight = relative_weights(self.subjects.weight)
        times = [
            WeightedRows(
                known=weight.size,
                drawn=drawn,
                weight=weight,
                slot=np.zeros(weight.size, dtype=np.int32),
                censoring=np.ones((1, LANES), dtype=np.float32),
                risk=NO_RISKS,
                response=np.arange(weight.size, dtype=np.int32),
                responses=responses,
            )
            for responses in self._responses_in_lanes(drawn)
        ]
        roots, solved = self._solver.solve(draws, partial(iter, times))
        done = solved[: draws.lanes]
        beta[done] = roots[: draws.lanes][done] * self._stretch + self._shift
        return done

    def _responses_in_lanes(self, drawn: NDArray[Any]) -> list[Floats32]:
        """(subjects, LANES) at each solved time. They are missing where they do not vary."""
        by_time = [np.full(drawn.T.shape, np.nan, dtype=np.float32) for _ in self.solved]
        for lane, factors in enumerate(np.ascontiguousarray(drawn.T)):
            if not factors.any():
                continue
            responses = self._responses(self._pseudo_sample.infinitesimal(factors)[:, 0])
            varies = _varies(responses, factors)
            for out, position in zip(by_time, self.solved, strict=True):
                if varies[position]:
                    out[lane] = responses[position]
        for time in range(len(by_time)):  # One at a time, so that there is no second copy of all.
            by_time[time] = np.ascontiguousarray(by_time[time].T)
        return by_time

    @cached_property
    def _ends(self) -> tuple[Floats, Bools]:
        """When each subject's outcome settles or the subject is lost, and which settle."""
        rows = self._pseudo_sample.rows
        s = self.scope.s
        settles = self._settling.take(rows.state_after)
        later = (rows.stop > s) | (rows.start == s)
        closing = np.flatnonzero(later & (settles | ~rows.continued))
        closing = closing[np.diff(rows.subject[closing], prepend=-1) > 0]  # each subject's first
        end = np.where(self._settling.take(self.subjects.origin), s, rows.stop[closing])
        return end, settles[closing]

    def follow_up(self) -> FollowUpEnds | None:
        known = self._pseudo_sample.known
        if not known.any():
            return None
        transitions = transition_times(self._pseudo_sample.rows)
        # Censoring changes a pseudo-value only if a transition comes after it.
        last_time = self.grid.exact[known][-1]
        last_transition = transitions.max(where=transitions <= last_time, initial=self.scope.s)
        end, settled = self._ends
        order = np.argsort(~settled, kind="stable")
        return FollowUpEnds(
            end=end,
            settled=settled,
            censored=~settled & (end < last_transition),
            strata=[slice(0, end.size)],
            order=order[stable_order(end[order])],
        )

    def _events_and_censorings(self, time: float) -> tuple[Bools, Bools]:
        rows = self._pseudo_sample.rows
        changes = self._worth.take(rows.origin) != self._worth.take(rows.state_after)
        changes &= (rows.stop > self.scope.s) & (rows.stop <= time)
        changed = np.zeros(self.design.units.of_subject.size, dtype=bool)
        changed[rows.subject.compress(changes)] = True
        end, settled = self._ends
        return changed.take(self.subjects.subject), ~settled & (end < time)

    def _failures(self) -> list[str]:
        failed = self._pseudo_sample.known & np.isnan(self.beta[:, 0])
        if not failed.any():
            return []
        return [
            f"estimates are missing at {span(self.grid.times[failed])}, where the pseudo-values "
            "do not vary or the fit has no finite solution."
        ]
