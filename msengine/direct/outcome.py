"""The response 'is in this state at t' of a landmark sample, as a list of updates in time."""

from dataclasses import dataclass

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph
from msengine.data.sorting import stable_order
from msengine.fitting.basis import distinct_rows
from msengine.fitting.row_blocks import Rows, picked
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.direct.cohort import CENSORED, GOES_ON, SETTLES, Cohort, Tally, start_tally
from msengine_kernels.simd.lanes import LANES

EXTREME_WEIGHT = 20.0


@dataclass(frozen=True, eq=False, kw_only=True)
class LandmarkOutcome:
    """Subjects are sorted by stratum, then by the order in which they settle or are censored."""

    at_s: Episodes  # each subject's row at s, in the order of the cohort
    stratum: Codes  # (subjects,) numbered from 0
    end: Floats  # (subjects,) when each settles or is censored
    settled: Bools
    censored: Bools  # before the end of follow-up
    first_response: int
    time: Floats  # (updates,) and so are the next four
    subject: Codes
    before: Codes  # the response before the update
    response: Codes
    fate: Codes  # GOES_ON, SETTLES or CENSORED
    horizon: float  # past it, censoring has left nobody to speak for a stratum
    extreme_from: float  # the first time with a censoring weight above EXTREME_WEIGHT

    def jumps(self) -> Floats:
        """The times at which a response or a weight changes, from the first event on."""
        moved = self.before != self.response
        return self.time[(moved | (self.fate == CENSORED)) & np.logical_or.accumulate(moved)]

    def steady(self, updates: Positions, columns: int) -> Bools:
        """Which times differ so little from the one before that its solution is a safe start.

        With few events least squares can have several minima, and the one that is found must
        not depend on the other times that were asked for.
        """

        def so_far(values: Codes | Bools) -> Positions:
            return np.append(0, np.cumsum(values))[updates]

        censoring = self.fate == CENSORED
        gained = np.where(censoring, 0, self.response) - self.before
        ones = self.first_response * len(self.at_s) + so_far(gained)
        rarer = np.minimum(ones, len(self.at_s) - so_far(censoring) - ones)
        changes = np.diff(so_far(self.before != self.response), prepend=-len(self.at_s))
        # Changes pull in all directions, so many of them move the solution by their square root.
        return 10 * np.maximum(columns * np.sqrt(changes), changes) < rarer

    def cohort(self, x: Rows) -> Cohort:
        """Give equal rows of the design one cell. The censored come first, so passes skip them."""
        order = np.argsort(~self.censored, kind="stable")
        row = np.empty(order.size, dtype=np.int32)
        row[order] = distinct_rows(picked(x, order), self.stratum[order])
        stratum = np.empty(row.max() + 1, dtype=np.int32)
        stratum[row] = self.stratum
        sizes = np.bincount(stratum)
        chunks = -(-sizes // LANES)
        padding = np.cumsum(chunks * LANES - sizes) - (chunks * LANES - sizes)
        place = np.empty(stratum.size, dtype=np.int32)
        place[np.argsort(stratum.astype(np.int16), kind="stable")] = np.arange(stratum.size)
        cell = (place + padding[stratum]).astype(np.int32)[row]
        return Cohort(
            cell=cell,
            weight=self.at_s.weight,
            stratum=np.repeat(np.arange(sizes.size, dtype=np.int32), chunks),
            first_response=self.first_response,
            subject=self.subject,
            response=self.response,
            fate=self.fate,
        )


def _by_time(time: Floats, tie: Bools | Positions) -> Positions:
    """Sort by time, then by a small code, then by position."""
    order = np.argsort(tie.astype(np.int8), kind="stable")
    return order[stable_order(time[order])]


def settling_states(graph: Graph, target: int) -> Bools:
    """The states in which being in the target, or not, can no longer change."""
    final = ~graph.reaches[:, target]
    final[target] = graph.reaches[target].sum() == 1 and target in graph.absorbing
    return final


def slices_of(stratum: Codes) -> list[slice]:
    """Where each stratum lies among subjects who are sorted by it."""
    bounds = np.searchsorted(stratum, np.arange(stratum[-1] + 2, dtype=stratum.dtype))
    return list(map(slice, bounds[:-1], bounds[1:]))


def outcome_of(graph: Graph, sample: Episodes, target: int, strata: Codes) -> LandmarkOutcome:
    """`strata` holds a code for each row of the covariates.

    The response is settled on reaching a state where it can no longer change. A gap in
    follow-up censors.
    """
    final = settling_states(graph, target)
    rows = sample.through(~sample.continued | final[sample.state_after])
    firsts = np.flatnonzero(rows.first)
    lasts = np.flatnonzero(rows.last)
    code = strata[rows.row[firsts]]
    # Number the strata that are present from 0. np.unique would sort all the subjects for it.
    stratum = (np.cumsum(np.bincount(code) > 0, dtype=np.int32) - 1).take(code)
    censored = ~final.take(rows.state_after[lasts])
    order = _by_time(rows.stop[lasts], censored)
    order = order[np.argsort(stratum[order].astype(np.int16), kind="stable")]
    number = np.empty(order.size, dtype=np.int32)
    number[order] = np.arange(order.size)
    at_s = rows[firsts[order]]
    lasts = lasts[order]
    end = rows.stop[lasts]
    stratum = stratum[order]
    censored = censored[order]

    # Those censored last are known up to that time, and nobody could take over their weight.
    slices = slices_of(stratum)
    last = censored & (end == end[[members.stop - 1 for members in slices]][stratum])
    censored &= ~last

    # A response is updated where it flips, and where it settles or is censored.
    flips = np.flatnonzero(
        ((rows.origin == target) != (rows.state_after == target)) & ~final[rows.state_after]
    )
    closing = np.flatnonzero(~last)
    fate = np.concatenate(
        [np.full(flips.size, GOES_ON), np.where(censored, CENSORED, SETTLES)[closing]]
    )
    subject = np.concatenate([number[np.cumsum(rows.first)[flips] - 1], closing])
    changed = np.concatenate([flips, lasts[closing]])
    time = rows.stop[changed]
    after = rows.state_after[changed]
    before = np.where(fate == CENSORED, after, rows.origin[changed])
    order = _by_time(time, fate)
    return LandmarkOutcome(
        at_s=at_s,
        stratum=stratum,
        end=end,
        settled=~(censored | last),
        censored=censored,
        first_response=int(at_s.origin[0] == target),
        time=time[order],
        subject=subject[order].astype(np.int32),
        before=(before == target)[order].astype(np.int32),
        response=(after == target)[order].astype(np.int32),
        fate=fate[order].astype(np.int32),
        horizon=end[last].min(initial=np.inf),
        extreme_from=min(_first_extreme(end[k], censored[k], at_s.weight[k]) for k in slices),
    )


def _first_extreme(end: Floats, censored: Bools, weight: Floats) -> float:
    """When the censoring weight of a stratum passes EXTREME_WEIGHT, or infinity."""
    at_risk = np.cumsum(weight[::-1])[::-1]
    survival = np.cumprod(1 - censored * weight / at_risk)
    # A weight of exactly the limit must not pass it by rounding, at some scales only.
    return float(end[survival * EXTREME_WEIGHT < 1 - 1e-9].min(initial=np.inf))


def new_tally(cohort: Cohort) -> Tally:
    """At the start of follow-up."""
    chunks = cohort.stratum.size
    subjects = cohort.cell.size
    strata = int(cohort.stratum[-1]) + 1
    settled, still_open, weights = np.zeros((3, 2, chunks, LANES))
    tally = Tally(
        done=np.empty(1, dtype=np.int32),
        response=np.empty(subjects, dtype=np.int32),
        fixed=np.empty(subjects),
        settled=settled,
        open=still_open,
        members=np.empty((2, chunks * LANES), dtype=np.int32),
        weights=weights,
        followed=np.empty((strata, 2)),
        inverse_g=np.empty(strata),
        counts=np.empty(3, dtype=np.int32),
    )
    start_tally(cohort, tally)
    return tally
