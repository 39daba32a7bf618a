"""A landmark sample followed through time, with Kaplan-Meier censoring weights.

A subject whose outcome is settled keeps the weight 1 / G(V-) for good. All who are still open
share their stratum's 1 / G(t). So each cell of the design needs only these two sums for each
response, and an update changes one of them.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, inlined, kernel
from msengine_kernels.simd.lanes import LANES, item, load, store

GOES_ON, SETTLES, CENSORED = range(3)
OPEN = -1.0


class Cohort(NamedTuple):
    """Subjects are sorted by stratum, then by the order in which they settle or are censored."""

    cell: Codes  # (subjects,)
    weight: Floats  # (subjects,)
    stratum: Codes  # (chunks,) each chunk of cells lies in one stratum, and they ascend
    first_response: int
    subject: Codes  # (updates,) in order of time, with censorings last in a tie
    response: Codes  # (updates,) after the update
    fate: Codes  # (updates,)


class Tally(NamedTuple):
    """Its arrays may have room for more cells than the cohort has."""

    done: Codes  # (1,) updates so far
    response: Codes  # (subjects,)
    fixed: Floats  # (subjects,) the censoring weight once it is final, and OPEN before
    settled: Floats  # (2, chunks, LANES) by response, censoring weights included
    open: Floats  # (2, chunks, LANES) by response, without them
    members: Codes  # (2, cells) the subjects behind `open`, so that it returns to exactly 0
    weights: Floats  # (2, chunks, LANES) filled by `weigh`
    followed: Floats  # (strata, 2) open weight and open subjects
    inverse_g: Floats  # (strata,)
    counts: Codes  # (3,) subjects with responses 0 and 1, and strata that have run out


@kernel
def start_tally(cohort: Cohort, tally: Tally) -> None:
    tally.done[0] = 0
    for response in range(2):
        for chunk in range(cohort.stratum.size):
            store(tally.settled, (response, chunk), 0.0)
            store(tally.open, (response, chunk), 0.0)
        for cell in range(cohort.stratum.size * LANES):
            tally.members[response, cell] = 0
    for stratum in range(tally.inverse_g.size):
        tally.followed[stratum, 0], tally.followed[stratum, 1] = 0.0, 0.0
        tally.inverse_g[stratum] = 1.0
    first, subjects = cohort.first_response, 0
    for i in range(cohort.cell.size):
        place, present = np.uint64(cohort.cell[i]), cohort.weight[i] > 0.0
        tally.response[i], tally.fixed[i] = first, OPEN
        tally.open[first, place // np.uint64(LANES), place % np.uint64(LANES)] += cohort.weight[i]
        tally.members[first, place] += present
        subjects += present
    for chunk in range(cohort.stratum.size):
        weight, heads = 0.0, 0
        for lane in range(LANES):
            weight += tally.open[first, chunk, lane]
            heads += tally.members[first, chunk * LANES + lane]
        tally.followed[cohort.stratum[chunk], 0] += weight
        tally.followed[cohort.stratum[chunk], 1] += heads
    tally.counts[first], tally.counts[1 - first], tally.counts[2] = subjects, 0, 0


@inlined
def apply_update(cohort: Cohort, tally: Tally, update: int) -> None:
    i = np.uint64(item(cohort.subject, update))
    weight = cohort.weight[i]
    if weight == 0.0:
        return
    cell = np.uint64(cohort.cell[i])
    before = np.uint64(tally.response[i])
    after = np.uint64(item(cohort.response, update))
    chunk, lane = cell // np.uint64(LANES), cell % np.uint64(LANES)
    stratum, fate = np.uint64(cohort.stratum[chunk]), item(cohort.fate, update)
    tally.members[before, cell] -= 1
    remains = tally.members[before, cell] > 0
    tally.open[before, chunk, lane] = (tally.open[before, chunk, lane] - weight) * remains
    tally.response[i] = after
    tally.counts[before] -= 1
    tally.counts[after] += fate != CENSORED
    if fate == GOES_ON:
        tally.members[after, cell] += 1
        tally.open[after, chunk, lane] += weight
        return
    tally.followed[stratum, 0] -= weight
    tally.followed[stratum, 1] -= 1.0
    tally.fixed[i] = tally.inverse_g[stratum] * (fate == SETTLES)
    tally.settled[after, chunk, lane] += weight * tally.fixed[i]
    if fate == CENSORED:  # Tied factors telescope.
        if tally.followed[stratum, 1] > 0.0:
            tally.inverse_g[stratum] *= 1.0 + weight / tally.followed[stratum, 0]
        else:
            tally.counts[2] += 1


@kernel
def advance(cohort: Cohort, tally: Tally, until: int) -> None:
    """Apply the updates before number `until`, and fill `tally.weights`."""
    for update in range(tally.done[0], until):
        apply_update(cohort, tally, update)
    tally.done[0] = until
    for response in range(2):
        for chunk in range(cohort.stratum.size):
            still_open = (
                load(tally.open, (response, chunk)) * tally.inverse_g[cohort.stratum[chunk]]
            )
            store(
                tally.weights,
                (response, chunk),
                load(tally.settled, (response, chunk)) + still_open,
            )


@kernel
def unit_scores(
    cohort: Cohort,
    tally: Tally,
    rows: Floats,
    terms: Floats,
    estimated: bool,
    unit: Codes,
    out: Floats,
) -> None:
    """Add each subject's weighted score to out[unit], with its effect through G if `estimated`.

    rows : (subjects, p), the design. terms : (2, cells), from `score_terms`. out : (units, p).
    """
    p, n, begin = rows.shape[1], rows.shape[0], 0
    later, owed = np.empty(p), np.empty(p)
    while begin < n:
        stratum, end, rest = cohort.stratum[cohort.cell[begin] // LANES], begin, 0.0
        for j in range(p):
            later[j], owed[j] = 0.0, 0.0
        while end < n and cohort.stratum[cohort.cell[end] // LANES] == stratum:
            pull = _pull(cohort, tally, terms, end, stratum)
            for j in range(p):
                later[j] += pull * rows[end, j]
            rest += cohort.weight[end]
            end += 1
        # A censored subject hands its weight to those after it; all at risk share the cost.
        for i in range(begin, end):
            weight, pull = cohort.weight[i], _pull(cohort, tally, terms, i, stratum)
            rest -= weight
            censored = estimated and tally.fixed[i] == 0.0
            gain = weight / rest if censored else 0.0
            cost = gain / (rest + weight) if censored else 0.0
            row = np.uint64(unit[i])
            for j in range(p):
                own = pull * rows[i, j]
                later[j] -= own
                owed[j] += later[j] * cost
                out[row, j] += own + later[j] * gain - weight * owed[j]
        begin = end


@inlined
def _pull(cohort: Cohort, tally: Tally, terms: Floats, i: int, stratum: int) -> float:
    fixed = item(tally.fixed, i)
    weight = item(cohort.weight, i) * (item(tally.inverse_g, stratum) if fixed == OPEN else fixed)
    return weight * item(terms, (item(tally.response, i), item(cohort.cell, i)))
