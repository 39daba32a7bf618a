"""Weighted comparisons from their definitions, on a frame of episodes with weights in `w`."""

import numpy as np
from scipy.optimize import root


def growing_weights(entry, exit, weight, rate, level):
    """(rows, times): each row's weight while it is at risk."""
    time = np.arange(len(level))
    at_risk = (entry[:, None] <= time) & (time < exit[:, None])
    return at_risk * weight[:, None] * np.exp(np.where(at_risk, np.outer(rate, level), 0))


def chances(x, beta):
    """(subjects, levels), from coefficients (columns, levels - 1)."""
    odds = np.exp(np.column_stack([np.zeros(len(x)), x @ beta]))
    return odds / odds.sum(axis=1, keepdims=True)


def propensities(x, arm, weight):
    """(subjects, levels) of a multinomial logistic model with an intercept."""
    x = np.column_stack([np.ones(len(x)), x])
    received = np.eye(arm.max() + 1)[arm]

    def shares(beta):
        return chances(x, beta.reshape(x.shape[1], -1))

    def score(beta):
        return (x.T @ (weight[:, None] * (received - shares(beta))[:, 1:])).ravel()

    return shares(root(score, np.zeros(x.shape[1] * arm.max()), tol=1e-13).x)


def censoring_weights(z, arm, end, censored, weight):
    """A function of t that gives each subject's 1 / G(t-), from a Cox model stratified by arm."""
    # Row i has those at risk when subject i is censored. Events come first within a tie.
    at_risk = (arm == arm[:, None]) & ((end > end[:, None]) | ((end == end[:, None]) & censored))
    at_risk = at_risk[censored]

    def score(gamma):
        risk = at_risk * weight * np.exp(z @ gamma)
        return weight[censored] @ (z[censored] - risk @ z / risk.sum(axis=1, keepdims=True))

    ratio = np.exp(z @ root(score, np.zeros(z.shape[1]), tol=1e-13).x)
    jumps = weight[censored] / (at_risk @ (weight * ratio))
    own_arm = arm[:, None] == arm[censored]
    return lambda t: np.exp(ratio * (own_arm @ (jumps * (end[censored] < t))))


def weighted_curves(rows, states, origin, s, times, weight_at):
    """Probabilities and their areas, each (states, times). `weight_at(t)` has one for each row."""
    here = rows["from"].map(states.index).to_numpy()
    there = rows["to"].astype(object).fillna(rows["from"]).map(states.index).to_numpy()
    start, stop = rows["start"].to_numpy(), rows["stop"].to_numpy()
    p, area, last, found = np.eye(len(states))[states.index(origin)], 0.0, s, {}
    for t in sorted({*stop[stop > s], *times}):
        area, last = area + p * (t - last), t
        weight = weight_at(t) * ((start < t) & (t <= stop))
        step = np.eye(len(states))
        for i in np.flatnonzero((stop == t) & (here != there) & (weight > 0)):
            hazard = weight[i] / weight[here == here[i]].sum()
            step[here[i], there[i]] += hazard
            step[here[i], here[i]] -= hazard
        p = p @ step
        found[t] = p, area
    return np.array([found[t] for t in times]).transpose(1, 2, 0)


def adjusted_curves(frame, states, absorbing, times, *, s=0, origin="H", among=None, censoring=()):
    """(2, arms, states, times), for the treatment `arm` and the confounders x and g.

    `among` is a function of the subjects and a level.
    """
    people = frame[(frame["start"] <= s) & (s < frame["stop"]) & (frame["from"] == origin)]
    rows = frame[frame["id"].isin(people["id"])]
    owner = np.searchsorted(people["id"], rows["id"])
    arm, weight = people["arm"].to_numpy(), people["w"].to_numpy()
    fitted = propensities(people[["x", "g"]].to_numpy(), arm, weight)
    levels = range(fitted.shape[1])
    tilt = sum(fitted[:, a] * (1 if among is None else among(people, a)) for a in levels)
    of_treatment = np.asarray(tilt) / fitted[np.arange(arm.size), arm]
    last = rows.drop_duplicates("id", keep="last")
    of_censoring = np.ones_like
    if censoring:
        z = people[list(censoring)].to_numpy()
        censored = ~last["to"].isin(absorbing).to_numpy()
        of_censoring = censoring_weights(z, arm, last["stop"].to_numpy(), censored, weight)

    def of_arm(a):
        def weight_at(t):
            return rows["w"].to_numpy() * ((arm == a) * of_treatment * of_censoring(t))[owner]

        return weighted_curves(rows, states, origin, s, times, weight_at)

    return np.stack([of_arm(a) for a in levels], axis=1)
