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
    """The sums of a cohort at one time. Its arrays may have room for more cells than it has."""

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
    """Set the tally to the landmark, when everybody is open and has the first response y.

        open[y, c] = Σ w_i over the subjects i in cell c,    settled = 0,    G = 1

    w : `cohort.weight` (subjects,). open, settled : (2, chunks, LANES), in `tally`.
    1 / G : `tally.inverse_g` (strata,).

    Source: docs/methods.md, "Direct regression".
    Twin: `censoring_weights` in tests/naive/binomial.py.
    """
    tally.done[0] = 0
    for response in range(2):
        for chunk in range(cohort.stratum.size):
            store(tally.settled, (response, chunk), 0.0)
            store(tally.open, (response, chunk), 0.0)
        for cell in range(cohort.stratum.size * LANES):
            tally.members[response, cell] = 0
    for stratum in range(tally.inverse_g.size):
        tally.followed[stratum, 0] = 0.0
        tally.followed[stratum, 1] = 0.0
        tally.inverse_g[stratum] = 1.0
    first = cohort.first_response
    subjects = 0
    for i in range(cohort.cell.size):
        place = np.uint64(cohort.cell[i])
        present = cohort.weight[i] > 0.0
        tally.response[i] = first
        tally.fixed[i] = OPEN
        tally.open[first, place // np.uint64(LANES), place % np.uint64(LANES)] += cohort.weight[i]
        # A resample leaves subjects out at random, so a branch here would be mispredicted.
        tally.members[first, place] += present
        subjects += present
    for chunk in range(cohort.stratum.size):
        weight = 0.0
        heads = 0
        for lane in range(LANES):
            weight += tally.open[first, chunk, lane]
            heads += tally.members[first, chunk * LANES + lane]
        tally.followed[cohort.stratum[chunk], 0] += weight
        tally.followed[cohort.stratum[chunk], 1] += heads
    tally.counts[first] = subjects
    tally.counts[1 - first] = 0
    tally.counts[2] = 0


@inlined
def apply_update(cohort: Cohort, tally: Tally, update: int) -> None:
    """Change one subject's response, settle it or censor it."""
    i = np.uint64(item(cohort.subject, update))
    weight = cohort.weight[i]
    if weight == 0.0:
        return
    cell = np.uint64(cohort.cell[i])
    before = np.uint64(tally.response[i])
    after = np.uint64(item(cohort.response, update))
    chunk = cell // np.uint64(LANES)
    lane = cell % np.uint64(LANES)
    stratum = np.uint64(cohort.stratum[chunk])
    fate = item(cohort.fate, update)
    # Fates cannot be predicted, so conditions serve as factors of 0 or 1 where they can.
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
    """Apply the updates before number `until`, and weight the cells for censoring at that time t.

        weights[y, c] = Σ_settled w_i / G(V_i-) + Σ_open w_i / G(t)
        1 / G(t) = ∏ (1 + w_i / R_i) over the subjects censored by t

    The sums are over the subjects in cell c with response y, and V_i is when one settled.
    weights : `tally.weights` (2, chunks, LANES). w : `cohort.weight` (subjects,).
    1 / G : `tally.inverse_g` (strata,).
    R_i : `tally.followed[stratum, 0]`, the weight that is still open once i has left.

    Source: Azarang, Scheike and de Uña-Álvarez (2017), section 2;
    docs/methods.md, "Direct regression".
    Twin: `censoring_weights` in tests/naive/binomial.py.
    """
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
