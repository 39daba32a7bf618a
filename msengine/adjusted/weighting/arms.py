"""The Aalen-Johansen estimate of one arm, under weights that are fixed or that grow with time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msengine.adjusted.weighting.censoring import CensoringByArm, CensoringHazards
from msengine.adjusted.weighting.growing_sums import GrowingSums, row_ends
from msengine.adjusted.weighting.subjects import ComparedSubjects
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.sorting import count_up_to
from msengine.data.times import Grid
from msengine.inference.bootstrap import Draws
from msengine.nonparametric.aalen_johansen import aalen_johansen
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.methods import changes_state
from msengine.nonparametric.state_quantity import StateQuantity
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.weighting.growing_weights import RowEnds

_LEAST_WEIGHT = 1e-100  # of a pool, whose sum can round to 0 or less


def summed_rows(codes: Codes | Positions, values: Floats, size: int) -> Floats:
    """(size, k): the sums of the rows of values that have each code."""
    from scipy.sparse import csc_array

    parts = (np.ones(codes.size), codes, np.arange(codes.size + 1))
    return np.asarray(csc_array(parts, shape=(size, codes.size)) @ values)


class ArmInfluence(NamedTuple):
    """On the outputs of an arm: each state that can be reached, and within it each time."""

    own: Floats  # (members, outputs): the derivatives in the members' log weights
    through_censoring: Floats | None = None  # (all subjects, outputs)


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedArm:
    """Each member has one weight at all times."""

    subjects: ComparedSubjects
    number: int
    rows: Episodes  # that the product integral runs over
    quantity: StateQuantity

    @property
    def size(self) -> int:
        members = self.subjects.arms[self.number]
        return members.stop - members.start

    def estimand(self, grid: Grid) -> Estimand:
        """With a curve for each state that can be reached, or for their total value."""
        subjects = self.subjects
        graph = subjects.sample.graph
        whole = aalen_johansen(
            graph, self.rows, subjects.mark.s, subjects.origin, grid, quantity=self.quantity
        )
        return whole.only(self.quantity.curves(subjects.reachable))

    def influence(self, grid: Grid) -> ArmInfluence:
        parts = list(self.estimand(grid).influences(self.size))
        return ArmInfluence(parts[0] if len(parts) == 1 else np.hstack(parts))

    def replicates(
        self, grid: Grid, factors: Floats, censoring: Sequence[CensoringHazards | None]
    ) -> Floats:
        """(LANES, states, times), with the members' weights times factors (members, LANES)."""
        return self.estimand(grid).replicates(Draws(0, np.ascontiguousarray(factors), LANES))


@dataclass(frozen=True, eq=False, kw_only=True)
class _StatePools:
    """The times at which a state is left. At each, those who stay are pooled into one row."""

    state: int
    times: Floats
    censorings: Positions  # (times,) the jumps of the censoring baseline before each
    events: Episodes
    event_time: Positions
    stayers: RowEnds
    pooled: Positions  # the times at which somebody stays

    @classmethod
    def of(cls, rows: Episodes, censoring: CensoringByArm, arm: int) -> "_StatePools":
        """From the rows in one state."""
        leaves = changes_state(rows)
        times = np.unique(rows.stop[leaves])
        entry = count_up_to(times, rows.start)
        exit = count_up_to(times, rows.stop) - leaves
        staying = np.cumsum(
            np.bincount(entry, minlength=times.size + 1)
            - np.bincount(exit, minlength=times.size + 1)
        )
        return cls(
            state=int(rows.origin[0]),
            times=times,
            censorings=censoring.jumps_before(arm, times),
            events=rows[leaves],
            event_time=exit[leaves],
            stayers=row_ends(entry, exit, rows.subject, rows.weight),
            pooled=np.flatnonzero(staying[:-1]),
        )

    @property
    def size(self) -> int:
        return len(self.events) + self.pooled.size

    def sums(self, hazards: CensoringHazards) -> GrowingSums:
        return GrowingSums.of(
            self.stayers, hazards.relative_risk, hazards.cumulative[self.censorings]
        )

    def log_growth(self, hazards: CensoringHazards) -> Floats:
        """The logarithm of each event's censoring weight."""
        baseline = hazards.cumulative[self.censorings[self.event_time]]
        return hazards.relative_risk[self.events.subject] * baseline

    def weights(self, hazards: CensoringHazards, factors: Floats) -> Floats:
        """Of the events, and then of the pools, with each member's weight times its factor."""
        of_events = self.events.weight * factors[self.events.subject]
        of_pools = self.sums(hazards).by_time(factors)[self.pooled]
        return np.append(of_events * np.exp(self.log_growth(hazards)), np.maximum(of_pools, 0))

    def rows(self, hazards: CensoringHazards, s: float) -> Episodes:
        """The events and the pools, each at risk at one time alone."""
        time = np.append(self.event_time, self.pooled)
        weight = self.weights(hazards, np.ones(hazards.relative_risk.size))
        return Episodes(
            subject=np.zeros(self.size, dtype=np.int32),
            origin=np.full(self.size, self.state, dtype=np.int32),
            target=np.append(self.events.target, np.full(self.pooled.size, NO_STATE, np.int32)),
            start=np.append(s, self.times)[time],
            stop=self.times[time],
            weight=np.maximum(weight, _LEAST_WEIGHT),
            row=time,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoringWeightedArm(WeightedArm):
    """A member's weight is also divided by its chance of being uncensored so far.

    Its `rows` stand in for the members': those of each state's pools, and a last one that marks the
    end of follow-up. Each is a unit of its own, and the chain rule leads back to the members.
    """

    censoring: CensoringByArm
    states: list[_StatePools]

    @classmethod
    def of(cls, plain: WeightedArm, censoring: CensoringByArm) -> "CensoringWeightedArm":
        subjects = plain.subjects
        arm = plain.number
        rows = plain.rows
        left = np.unique(rows.origin[changes_state(rows)])
        states = [_StatePools.of(rows[rows.origin == state], censoring, arm) for state in left]
        parts = [pools.rows(censoring.hazards[arm], subjects.mark.s) for pools in states]
        last_event = rows.stop.max(where=changes_state(rows), initial=subjects.mark.s)
        closing = replace(
            rows[np.zeros(1, dtype=np.int64)],
            target=np.full(1, NO_STATE, dtype=np.int32),
            start=np.array([last_event]),
            stop=rows.stop.max(keepdims=True),
        )
        pooled = Episodes.joined([*parts, closing])
        return cls(
            subjects=subjects,
            number=arm,
            rows=replace(pooled, subject=np.arange(len(pooled), dtype=np.int32)),
            quantity=plain.quantity,
            censoring=censoring,
            states=states,
        )

    def estimand(self, grid: Grid) -> Estimand:
        return replace(super().estimand(grid), notes=[])  # They would speak of the stand-ins.

    def influence(self, grid: Grid) -> ArmInfluence:
        chunks = self.estimand(grid).influences(len(self.rows))
        parts = [self._of_members(of_rows) for of_rows in chunks]
        return (
            parts[0] if len(parts) == 1 else ArmInfluence(*map(np.hstack, zip(*parts, strict=True)))
        )

    def _of_members(self, of_rows: Floats) -> ArmInfluence:
        """From the derivatives (rows, up to LANES) in the log weights of the stand-ins."""
        hazards = self.censoring.hazards[self.number]
        risk = hazards.relative_risk
        outputs = slice(of_rows.shape[1])
        own = np.zeros((self.size, LANES))
        in_risks = np.zeros((self.size, LANES))
        in_cumulative = np.zeros((hazards.cumulative.size, of_rows.shape[1]))
        first = 0
        for pools in self.states:
            of_events = of_rows[first : first + len(pools.events)]
            places = slice(first + len(pools.events), first + pools.size)
            first = places.stop
            per_weight = np.zeros((pools.times.size, LANES))
            per_weight[pools.pooled, outputs] = of_rows[places] / self.rows.weight[places, None]
            sums = pools.sums(hazards)
            level = sums.growth.level[:, None]
            who = pools.events.subject

            sums.add_by_subject(per_weight, own)
            own[:, outputs] += summed_rows(who, of_events, self.size)
            sums.add_by_subject(per_weight * level, in_risks)
            in_risks[:, outputs] += summed_rows(who, of_events * level[pools.event_time], self.size)
            in_level = per_weight[:, outputs] * sums.by_time(risk)[:, None]
            in_level += summed_rows(pools.event_time, of_events * risk[who, None], len(level))
            in_cumulative += summed_rows(pools.censorings, in_level, len(in_cumulative))
        in_log_risks = in_risks[:, outputs] * risk[:, None]
        through_fit = self.censoring.influence(self.number, in_log_risks, in_cumulative)
        return ArmInfluence(own[:, outputs], through_fit)

    def replicates(
        self, grid: Grid, factors: Floats, censoring: Sequence[CensoringHazards | None]
    ) -> Floats:
        """`censoring` has the refit of each lane that is wanted, or None where it failed."""
        ratios = np.ones((LANES, len(self.rows)))
        for lane, hazards in enumerate(censoring):
            if hazards is not None and self.states:
                of_lane = np.ascontiguousarray(factors[:, lane])
                weights = [pools.weights(hazards, of_lane) for pools in self.states]
                ratios[lane, :-1] = np.concatenate(weights) / self.rows.weight[:-1]
        values = super().replicates(grid, ratios.T, ())
        values[[lane for lane, hazards in enumerate(censoring) if hazards is None]] = np.nan
        return values


def weighted_arm(
    subjects: ComparedSubjects,
    number: int,
    weights: Floats,
    censoring: CensoringByArm | None,
    *,
    quantity: StateQuantity,
) -> WeightedArm:
    """`weights` are the treatment weights of all the subjects."""
    rows = subjects.rows_of(number)
    rows = replace(rows, weight=rows.weight * weights[subjects.arms[number]][rows.subject])
    plain = WeightedArm(
        subjects=subjects, number=number, rows=rows[rows.weight > 0], quantity=quantity
    )
    return plain if censoring is None else CensoringWeightedArm.of(plain, censoring)
