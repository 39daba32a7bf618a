"""Measures of accuracy from their definitions, pair by pair."""

import numpy as np


def censoring_weights(end, settled, stratum, weight, time):
    """1 / G for those whose outcome is known at the time. Events precede censoring in a tie."""
    found = np.zeros(end.size)
    for i in range(end.size):
        if end[i] <= time and not settled[i]:
            continue
        found[i] = 1.0
        own = stratum == stratum[i]
        for u in np.unique(end[own & ~settled]):
            if u <= time and u < end[i]:
                lost = weight[own & ~settled & (end == u)].sum()
                left = weight[own & (end > u)].sum()
                if lost:
                    found[i] *= (lost + left) / left if left else np.nan
    return found


def measures(risk, case, weight, censoring, group):
    """auc, brier, null_brier, brier_gain and observed_expected; then each group's risk."""
    u = weight * censoring
    pairs = np.outer(u * case, u * ~case)
    agree = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    observed = u @ case / u.sum()
    brier = u @ (case - risk) ** 2 / weight.sum()
    null = u @ (case - observed) ** 2 / weight.sum()
    ratio = observed / np.average(risk, weights=weight)
    groups = [(u * case)[group == k].sum() / u[group == k].sum() for k in np.unique(group)]
    return np.array(
        [(pairs * agree).sum() / pairs.sum(), brier, null, 1 - brier / null, ratio, *groups]
    )


def influence(estimate, weight, unit):
    """(units, outputs): the derivative of estimate(weight) in each unit's log weight."""
    step = 1e-5
    return np.array(
        [
            (estimate(weight * (1 + step * own)) - estimate(weight * (1 - step * own))) / (2 * step)
            for own in unit == np.unique(unit)[:, None]
        ]
    )


def concordance(start, stop, event, stratum, weight, score):
    """`score` gives every row's at a time."""
    agreeing = compared = 0.0
    for i in np.flatnonzero(event):
        others = (stratum == stratum[i]) & (start < stop[i]) & (stop[i] <= stop)
        others &= ~(event & (stop == stop[i]))
        now = score(stop[i])
        agreeing += weight[i] * weight[others] @ ((1 + np.sign(now[i] - now[others])) / 2)
        compared += weight[i] * weight[others].sum()
    return np.array([agreeing / compared if compared else np.nan])
