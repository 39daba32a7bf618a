"""The small kernels that estimators are built from, each as its formula stands."""

import numpy as np

from naive.binomial import LINKS


def grouped_moves(time, kind, unit, weight):
    """{(time, kind): the unit and weight of each member}."""
    moves = {}
    for i in range(len(time)):
        moves.setdefault((time[i], kind[i]), []).append((unit[i], weight[i]))
    return moves


def _at_risk(entry, exit, times):
    """(rows, times)"""
    t = np.arange(times)
    return (entry[:, None] <= t) & (t < exit[:, None])


def _failing(exit, event, times):
    """(rows, times)"""
    return event[:, None] & (exit[:, None] - 1 == np.arange(times))


def risk_sums(entry, exit, weight, x, times):
    return (weight * x) @ _at_risk(entry, exit, times)


def event_sums(exit, event, weight, x, times):
    return (weight * x) @ _failing(exit, event, times)


def while_at_risk(entry, exit, event, increments, spared):
    times = increments.size
    return _at_risk(entry, exit, times) @ increments - _failing(exit, event, times) @ spared


def piecewise_cubic(lower, origin, coefficients, x):
    """The columns of one curve at the number x."""
    piece = max(k for k in range(len(lower)) if lower[k] <= x)
    return sum(coefficients[piece, :, n] * (x - origin[piece]) ** n for n in range(4))


def weighted_predictions(x, beta, link, weights):
    inverse_link, _ = LINKS[link]
    return (weights * inverse_link(x @ beta)).sum(axis=0)


def mixed_step(starts, steps, scores, ridge=1e-3):
    """Anderson's next point for one equation, from its last passes in their order."""
    moves, turns, gains = (np.diff(values, axis=0) for values in (starts, steps, scores))
    products = turns @ gains.T
    shares = np.linalg.solve(
        products + ridge * np.diag(abs(products.diagonal())), turns @ scores[-1]
    )
    return starts[-1] + steps[-1] - shares @ (moves + turns)
