"""The estimating equations of a regression on pseudo-values."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from msengine.data.sorting import stable_order
from msengine.data.wording import span
from msengine.direct.design import RegressionDesign
from msengine.direct.equations import Equations, Snapshot
from msengine.direct.follow_up import FollowUpEnds
from msengine.direct.problem import PathScope, RegressionProblem
from msengine.direct.solver import ESTIMATE_TOLERANCE, Nulls, replicate_tolerance
from msengine.fitting.basis import lay_out
from msengine.nonparametric.methods import transition_times
from msengine.nonparametric.pseudo_values import PseudoSample
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.direct.binomial import score_terms
from msengine_kernels.direct.links import IDENTITY
from msengine_kernels.simd.lanes import LANES


class PseudoProblem(RegressionProblem):
    """Each subject has a cell, where its pseudo-value y counts as y ones and 1 - y zeros.

    `target` is the state that is modelled, and `settling` marks the states in which being in it,
    or not, can no longer change.
    """

    def __init__(
        self,
        design: RegressionDesign,
        scope: PathScope,
        pseudo_sample: PseudoSample,
        *,
        target: int,
        settling: Bools,
    ) -> None:
        super().__init__(design, scope, pseudo_sample.at_s, np.arange(scope.grid.times.size))
        self._pseudo_sample = pseudo_sample
        self._target = target
        self._settling = settling
        count = len(self.subjects)
        self._cells = lay_out(self.rows, np.arange(count, dtype=np.int32), -(-count // LANES))
        # Times in a state are solved for as shares of the longest, which the solver expects.
        self._longest = float(np.max(pseudo_sample.estimand.ceiling)) or 1.0
        linear = design.model.link == IDENTITY
        self._shift = 0.0 if linear else np.log(self._longest) * self._cells.level
        self._stretch = self._longest if linear else 1.0

    def solve(self, values: Floats) -> None:
        """For these pseudo-values, (subjects, times)."""
        self.equations = self._equations(values, self.subjects.weight)
        self.nulls = self._solve(self.equations, self.inferred, self.beta, ESTIMATE_TOLERANCE)

    def _equations(self, values: Floats, weight: Floats) -> Equations:
        sweep = partial(self._snapshots, values, weight)
        return Equations(self._cells, self.varying, self.design.model, sweep)

    def _snapshots(
        self, values: Floats, weight: Floats, positions: Positions
    ) -> Iterator[Snapshot | None]:
        weights = np.zeros((2, len(self._cells.x), LANES))
        of_zeros, of_ones = weights.reshape(2, -1)[:, : weight.size]
        for response in values.T[positions] / self._longest:
            of_zeros[:] = weight * (1 - response)
            of_ones[:] = weight * response
            varies = np.ptp(response[weight > 0]) > 1e-12
            yield Snapshot(weights, partial(self._scores, weights)) if varies else None

    def _scores(self, weights: Floats, beta: Floats) -> Floats:
        terms = np.empty_like(weights)
        score_terms(self._cells, self.design.model, beta, terms)
        pull = (terms * weights).sum(axis=0).ravel()[: self.unit.size] * self._stretch
        return np.column_stack([np.bincount(self.unit, pull * column) for column in self.rows.T])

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
        changes = (rows.origin == self._target) != (rows.state_after == self._target)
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
