"""A cohort at LANES neighbouring times, whose regressions share their passes over the cells.

The tally stands at the last of the times. Every lane weights its sums by the lane's own 1 / G, and
then takes back the few updates that come after its time.
"""

from typing import NamedTuple

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, kernel
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.direct.coefficient_path import SOLVED, obstacle
from msengine_kernels.direct.cohort import GOES_ON, Cohort, Tally, apply_update
from msengine_kernels.direct.links import BinomialModel, terms
from msengine_kernels.simd.lanes import LANES, add_to, if_less, item, load, spread


class LaneTimes(NamedTuple):
    """What a cohort was like at each of LANES times."""

    updates: Positions  # (LANES,) how many have happened by each time; ascending
    inverse_g: Floats  # (strata, LANES)
    solvable: Bools  # (LANES,)
    before: Codes  # the response before each of the last updates


@kernel
def advance_through(cohort: Cohort, tally: Tally, times: LaneTimes) -> None:
    """Apply the updates up to the last of `times.updates`, and fill in the rest of `times`.

        times.inverse_g[s, lane] = 1 / G_s(t_lane)

    `times.before` has one place for each update that is applied. `tally.weights` is not renewed.

    Source: docs/internals.md, "The coefficient path".
    Twin: `censoring_weights` in tests/naive/binomial.py.
    """
    first = tally.done[0]
    for lane in range(LANES):
        for update in range(tally.done[0], times.updates[lane]):
            times.before[update - first] = tally.response[cohort.subject[update]]
            apply_update(cohort, tally, update)
        tally.done[0] = times.updates[lane]
        times.solvable[lane] = obstacle(tally) == SOLVED
        for stratum in range(tally.inverse_g.size):
            times.inverse_g[stratum, lane] = tally.inverse_g[stratum]


@kernel
def add_undone_scores(
    cells: Cells,
    cohort: Cohort,
    tally: Tally,
    model: BinomialModel,
    times: LaneTimes,
    beta: Floats,
    out: Floats,
) -> None:
    """Add what it does to each lane's score and loss to take back the updates after its time t.

        out[:p] += Σ w_i (u_i(y) / G(t) - u_i(y') W') x_i

    y : the response of subject i before the update, and y' after it.
    W' : 1 / G(t) if the subject stays open, and else its final censoring weight.
    u : as in `score_terms`, at `beta` (p, LANES). out : (p + 1, LANES), with the loss last.

    Source: docs/internals.md, "The coefficient path".
    Twin: `score_terms` in tests/naive/binomial.py.
    """
    p = beta.shape[0]
    first = tally.done[0] - times.before.size
    happened = load(times.updates, 0)
    for update in range(first, tally.done[0]):
        i = cohort.subject[update]
        chunk = cohort.cell[i] // LANES
        lane = cohort.cell[i] % LANES
        eta = spread(cells.offset[chunk, lane] if cells.offset.size else 0.0)
        for j in range(p):
            eta += load(beta, j) * item(cells.x, (chunk, j, lane))
        weight = if_less(update, happened, 0.0, cohort.weight[i])
        inverse_g = load(times.inverse_g, cohort.stratum[chunk])
        old = weight * inverse_g
        new = old if cohort.fate[update] == GOES_ON else weight * tally.fixed[i]
        ones = old * times.before[update - first] - new * cohort.response[update]
        loss, pull, _, _ = terms(eta, ones, old - new - ones, model)
        for j in range(p):
            add_to(out, j, pull * item(cells.x, (chunk, j, lane)))
        add_to(out, p, loss)
