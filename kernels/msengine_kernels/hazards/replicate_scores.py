"""The scores of a partial likelihood for LANES replicates, in one pass and without a matrix."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, inlined, kernel
from msengine_kernels.simd.lanes import (
    LANES,
    Lanes,
    add_to,
    if_less,
    item,
    load,
    prefetch,
    spread,
    store,
    total,
)
from msengine_kernels.simd.thin_products import (
    BlockedDesign,
    add_transposed,
    exponentials,
    multiply,
)

LOOK_AHEAD = 32  # rows, whose draws are fetched early
_SMALL_SHARE = 0.01  # of a risk set that fails at one time, summed over the lanes


class BackwardSteps(NamedTuple):
    """The changes of the risk sets, from each stratum's last time to its first.

    A row of the design joins the risk set. One that entered late comes again, with a negative
    risk, where it leaves. A step is a run of rows that ends with all the events of one time, or
    with a block.
    """

    unit: Codes  # (rows + LOOK_AHEAD,)
    risk: Floats  # (rows,) the weight times exp(x'β) at the sample's coefficients
    slot: Codes  # (rows,) twice the number of its step within the block, plus 1 for an event
    first_event: Positions  # (blocks + 1,)
    event_row: Codes  # (events,) within the block
    event_weight: Floats  # (events,)
    event_copies: Floats  # (events,) how many tied subjects each stands for
    first_step: Positions  # (blocks + 1,)
    end: Codes  # (steps,) among the rows of the block
    events: Codes  # (steps,) how many of its last rows are events
    closes_stratum: Bools  # (steps,)
    efron: bool
    exact: bool  # exp is needed to the last digit, where otherwise seven digits will do.


@inlined
def _efron_terms(size: Lanes, failing: Lanes, weight: Lanes, count: Lanes) -> tuple[Lanes, Lanes]:
    """The means over f = 0, 1/count, ... of weight / (size - f failing), and of f times that."""
    count = if_less(count, 1.0, 1.0, count)
    inverse = 1.0 / (size * count)
    per_size = inverse * count
    spacing = inverse * size
    share = failing * per_size
    if total(share) < _SMALL_SHARE:  # A series in the share, with the means of f, f² and f³.
        first = 0.5 - 0.5 * spacing
        second = first * (2.0 / 3.0 - spacing * (1.0 / 3.0))
        spared = weight * per_size * (first + share * (second + share * first * first))
        return weight * per_size + share * spared, spared
    jump = spread(0.0)
    spared = spread(0.0)
    step = 0.0
    while total(if_less(step + 0.5, count, 1.0, 0.0)) > 0.0:
        part = spacing * step
        term = if_less(step + 0.5, count, weight * spacing / (size - part * failing), 0.0)
        jump += term
        spared += term * part
        step += 1.0
    return jump, spared


@kernel
def replicate_scores(
    design: BlockedDesign, steps: BackwardSteps, draws: NDArray[Any], shift: Floats, score: Floats
) -> None:
    """Add the scores at the sample's coefficients plus shift (columns, LANES) to score.

    U = Σ x (w dN - r H), over the rows. Here w is the weight times draws (units, LANES), and
    r = w exp(x'β). H sums the jumps dN / S of the times at which the row is at risk, where S is the
    sum of r over the risk set, or Efron's mean of such terms.

    Going backward, S is a running sum, and so is B, the sum of the later jumps. H is the stratum's
    last B less the B at which the row joined. So Σ x r is carried until that last B is known.

    Source: docs/internals.md, "Replicates side by side".
    Twin: `newton` in tests/naive/hazards.py, on the resampled rows.
    """
    largest = np.diff(design.first_row).max()
    risk = np.empty((largest, LANES))
    work = np.empty((largest + 1, LANES))  # x'shift, then the running sum S, then the residuals
    later_at = np.empty((2 * np.diff(steps.first_step).max(), LANES))  # B for each slot
    observed = np.empty((np.diff(steps.first_event).max(), LANES))
    carried = np.zeros(shift.shape)
    is_carrying = False
    is_shifted = shift.any()
    size = spread(0.0)
    later = spread(0.0)
    for block in range(design.first_row.size - 1):
        first = design.first_row[block]
        count = design.first_row[block + 1] - first
        if is_shifted:
            multiply(design, block, shift, work)
            exponentials(work, count, steps.exact, risk)
        store(work, 0, size)
        for i in range(count):
            prefetch(draws, item(steps.unit, first + i + LOOK_AHEAD))
            row_risk = load(draws, item(steps.unit, first + i)) * item(steps.risk, first + i)
            if is_shifted:
                row_risk *= load(risk, i)
            store(risk, i, row_risk)
            size += load(risk, i)
            store(work, i + 1, size)

        first_event = steps.first_event[block]
        first_step = steps.first_step[block]
        event = 0
        opening_row = 0  # of the current stratum, in this block
        opening_slot = 0
        before = spread(0.0)  # what earlier strata have added to the running sum
        for step in range(steps.first_step[block + 1] - first_step):
            end = item(steps.end, first_step + step)
            failing = spread(0.0)
            weight = spread(0.0)
            copies = spread(0.0)
            for i in range(end - item(steps.events, first_step + step), end):
                drawn = load(draws, item(steps.unit, first + i))
                store(observed, event, drawn * item(steps.event_weight, first_event + event))
                weight += load(observed, event)
                copies += drawn * item(steps.event_copies, first_event + event)
                failing += load(risk, i)
                event += 1
            at_risk = if_less(0.0, weight, load(work, end) - before, 1.0)
            if steps.efron:
                jump, spared = _efron_terms(at_risk, failing, weight, copies)
            else:
                jump = weight / at_risk
                spared = spread(0.0)
            store(later_at, 2 * step, later)
            store(later_at, 2 * step + 1, later + spared)
            later += jump
            if steps.closes_stratum[first_step + step]:
                for slot in range(opening_slot, 2 * step + 2):
                    add_to(later_at, slot, -later)
                for column in range(len(carried) if is_carrying else 0):
                    add_to(score, column, load(carried, column) * -later)
                    store(carried, column, 0.0)
                is_carrying = False
                later = spread(0.0)
                before = load(work, end)
                opening_row = end
                opening_slot = 2 * step + 2
        size -= before

        for i in range(count):
            store(work, i, load(risk, i) * load(later_at, item(steps.slot, first + i)))
        for place in range(event):
            add_to(work, item(steps.event_row, first_event + place), load(observed, place))
        add_transposed(design, block, work, score)
        if opening_row < count:
            for i in range(opening_row):
                store(risk, i, 0.0)
            add_transposed(design, block, risk, carried)
            is_carrying = True
