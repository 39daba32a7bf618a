"""Pepe's estimator: the probability of a state as a difference of Kaplan-Meier curves."""

from itertools import pairwise

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph
from msengine.data.times import Grid
from msengine.nonparametric.estimand import Estimand, steps_until
from msengine.nonparametric.moves import Moves
from msengine_kernels.product_integral.estimate import NOWHERE


def progression(graph: Graph) -> list[int] | None:
    """The states in order, if they have one order and every transition goes forward in it."""
    order = np.argsort(graph.reaches.sum(axis=0)).tolist()
    forward = all(graph.reaches[a, b] and not graph.reaches[b, a] for a, b in pairwise(order))
    return order if forward and len(order) > 1 else None


def pepe(graph: Graph, landmark_rows: Episodes, s: float, origin: int, grid: Grid) -> Estimand:
    """From the landmark sample of a progressive graph. Curve k is the time to pass state k."""
    order = progression(graph)
    assert order is not None
    chain = order[order.index(origin) :]
    rank = np.zeros(len(order) + 1, dtype=np.int32)
    rank[chain] = np.arange(len(chain))
    passed = len(chain) - 1  # The slot that collects what the curves lose.
    moves = Moves([1.0] * passed + [0.0], max(passed, 1))
    signs = np.zeros((len(order), passed + 1))
    for k in range(max(passed, 1)):
        rows = landmark_rows[rank[landmark_rows.origin] <= k]
        moves.follow(rows, s, k, np.where(rank[rows.target] > k, passed, NOWHERE))
    for k in range(passed):
        signs[chain[k], k] = 1.0
        signs[chain[k + 1], k] = -1.0
    constant = np.eye(len(order))[chain[-1], :, None, None]
    process, step_times = moves.build()
    return Estimand(
        labels=[{"to": state} for state in graph.states],
        grid=grid,
        process=process,
        report=steps_until(step_times, grid),
        readout=lambda masses: constant + np.tensordot(signs, masses, (1, 1)),
        units=landmark_rows.subject,
        linear=True,
        step_times=step_times,
        end=float(landmark_rows.stop.max()),
        open_slots=list(range(passed)),
        start=(s, np.eye(len(order))[origin]),
    )
