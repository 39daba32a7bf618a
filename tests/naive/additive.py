"""Aalen's least squares in each risk set, from the definitions.

`rows` has the arrays x, weight, entry, exit and event. A row is at risk at the times numbered
entry to exit - 1, and its event is at the last of them.
"""

import numpy as np


def _risk_sets(rows):
    for time in range(rows.exit.max(initial=0)):
        at_risk = (rows.entry <= time) & (time < rows.exit)
        yield at_risk, rows.event & (rows.exit == time + 1)


def inverses(rows):
    """(times, p, p): those of X'WX, and 0 where X is not of full rank."""
    p = rows.x.shape[1]
    return np.array(
        [
            np.linalg.inv((rows.x.T * rows.weight * at_risk) @ rows.x)
            if at_risk.any() and np.linalg.matrix_rank(rows.x[at_risk]) == p
            else np.zeros((p, p))
            for at_risk, _ in _risk_sets(rows)
        ]
    )


def event_effects(rows):
    """(events, p)"""
    inverse = inverses(rows)
    events = np.flatnonzero(rows.event)
    return np.array([inverse[rows.exit[i] - 1] @ rows.x[i] * rows.weight[i] for i in events])


def jumps(rows):
    """(times, p)"""
    sums = [(rows.weight * failing) @ rows.x for _, failing in _risk_sets(rows)]
    return np.einsum("tjk,tk->tj", inverses(rows), sums)


def jump_influence(rows, unit, units):
    """(units, times, p): the derivatives of the jumps in the log weights, by a complex step."""
    stepped = [rows.weight * (1 + 1e-30j * (unit == number)) for number in range(units)]
    return np.array([jumps(rows._replace(weight=weight)).imag / 1e-30 for weight in stepped])
