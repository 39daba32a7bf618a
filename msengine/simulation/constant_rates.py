"""Whole lives from one kernel, where no rate changes during a stay."""

from collections.abc import Sequence

import numpy as np

from msengine.data.episodes import MOST_STAYS
from msengine.data.graph import Graph
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats
from msengine_kernels.constant_rate_lives import Rates, Stays, simulate_lives


def plain_rates(graph: Graph, levels: Sequence[float]) -> Rates:
    """From a number for each transition."""
    transitions = np.array(graph.transitions, dtype=np.int32)
    order = np.argsort(transitions[:, 0], kind="stable")
    first_exit = np.searchsorted(transitions[order, 0], np.arange(len(graph.states) + 1))
    return Rates(
        first_exit=first_exit.astype(np.int32),
        target=transitions[order, 1],
        level=np.array(levels)[order],
        slope=np.zeros(order.size),
        effects=np.empty((order.size, 0)),
    )


def simulate_stays(
    rates: Rates,
    covariates: Floats,
    end: Floats,
    key: np.uint64,
    *,
    first: int = 0,
    state: int = 0,
    start: float = 0.0,
) -> Stays | None:
    """Of lives first, first + 1, ..., each until its `end`; None if one of them has too many."""
    room = max(2 * end.size, MOST_STAYS)
    parts = []
    done = 0
    while done < end.size:
        stop_if_abandoned()
        out = Stays(*np.empty((3, room), np.int32), *np.empty((2, room)))
        done, written = simulate_lives(key, first, done, rates, covariates, state, start, end, out)
        if not written:
            return None
        if done < end.size and np.bincount(out.life[:written] - out.life[0]).max() > MOST_STAYS:
            return None
        parts.append([column[:written] for column in out])
    if len(parts) == 1:
        return Stays._make(parts[0])
    return Stays(*map(np.concatenate, zip(*parts, strict=True)))
