"""The scores of a Fine-Gray model for LANES replicates, each with its own censoring weights."""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, helper, kernel
from msengine_kernels.hazards.subdistribution import CarriedRows, CarriedWeights
from msengine_kernels.simd.lanes import LANES, add_to, if_less, item, load, spread, store
from msengine_kernels.simd.thin_products import (
    BLOCK_ROWS,
    BlockedDesign,
    add_transposed,
    exponentials,
    multiply,
)


class ReplicateRows(NamedTuple):
    """What all replicates share. A row is at risk in its own right from edge `begin` to `end`."""

    design: BlockedDesign
    begin: Codes
    end: Codes
    carried: CarriedRows
    place: Codes  # of each row among the carried ones, or -1
    exact: bool  # exp is needed to the last digit, where otherwise seven digits will do.


class Resampled(NamedTuple):
    """Arrays with a last axis of LANES replicates."""

    risk: Floats  # (rows,) the weight times exp(x'β) at the sample's coefficients
    events: Floats  # (edges,) the weight of the events at the time before each
    weights: CarriedWeights
    of_rows: Floats  # and the next two: room to work in
    of_slots: Floats
    of_edges: Floats


@helper
def _add_carried(rows: CarriedRows, lanes: Resampled) -> None:
    """To the changes of the risk sets at the edges, from the risks in `of_rows`."""
    share, level, goes_on = lanes.weights
    for s in range(rows.begin.size):
        store(lanes.of_slots, s, 0.0)
    for j in range(rows.row.size):
        risk = load(lanes.of_rows, item(rows.row, j))
        add_to(lanes.of_slots, item(rows.slot, j), risk * load(share, j))
    running = spread(0.0)
    for s in range(rows.begin.size):
        running = running * load(goes_on, s) + load(lanes.of_slots, s)
        amount = running * load(level, s)
        add_to(lanes.of_edges, item(rows.begin, s), -amount)
        add_to(lanes.of_edges, item(rows.end, s), amount)


@helper
def _cumulative_hazards(rows: CarriedRows, lanes: Resampled) -> None:
    """From the changes of the risk sets to the hazard before each edge, and from each slot on."""
    edges = lanes.of_edges
    for stratum in range(rows.first_time.size - 1):
        first = rows.first_time[stratum] + stratum
        last = rows.first_time[stratum + 1] + stratum
        size = spread(0.0)
        for edge in range(last, first, -1):
            size += load(edges, edge)
            events = load(lanes.events, edge)
            store(edges, edge, if_less(0.0, events, events / size, 0.0))
        store(edges, first, 0.0)
        for edge in range(first, last):
            add_to(edges, edge + 1, load(edges, edge))
    running = spread(0.0)
    for s in range(rows.begin.size - 1, -1, -1):
        hazard = load(edges, item(rows.end, s)) - load(edges, item(rows.begin, s))
        running = running * load(lanes.weights.goes_on, s + 1)
        running += load(lanes.weights.level, s) * hazard
        store(lanes.of_slots, s, running)


@kernel
def expected_sums(rows: ReplicateRows, lanes: Resampled, shifts: Floats, out: Floats) -> None:
    """The part of the score that depends on the coefficients.

        out[k] += Σ_i x[i, k] r_i Σ_t W_i(t) d_t / Σ_j W_j(t) r_j,    r_i = risk_i exp(x_i' shift)

    W_i(t) : the weight of row i in the risk set at t. d : `events`. shifts, out : (p, LANES).

    Source: Fine and Gray (1999); docs/internals.md, "Fine-Gray".
    Twin: `fit` in tests/naive/fine_gray.py.
    """
    design = rows.design
    edges = lanes.of_edges
    logs = np.empty((BLOCK_ROWS, LANES))
    values = np.empty((BLOCK_ROWS, LANES))
    for edge in range(len(edges)):
        store(edges, edge, 0.0)
    for block in range(design.first_row.size - 1):
        first = design.first_row[block]
        count = design.first_row[block + 1] - first
        multiply(design, block, shifts, logs)
        exponentials(logs, count, rows.exact, values)
        for i in range(first, first + count):
            risk = load(lanes.risk, i) * load(values, i - first)
            store(lanes.of_rows, i, risk)
            add_to(edges, item(rows.begin, i), -risk)
            add_to(edges, item(rows.end, i), risk)
    _add_carried(rows.carried, lanes)
    _cumulative_hazards(rows.carried, lanes)
    for block in range(design.first_row.size - 1):
        first = design.first_row[block]
        for i in range(first, design.first_row[block + 1]):
            hazard = load(edges, item(rows.end, i)) - load(edges, item(rows.begin, i))
            j = item(rows.place, i)
            if j >= 0:
                later = load(lanes.of_slots, item(rows.carried.slot, j))
                hazard += load(lanes.weights.share, j) * later
            store(values, i - first, load(lanes.of_rows, i) * hazard)
        add_transposed(design, block, values, out)
