"""Fine-Gray models and Gray's scores from their definitions, with a weight for each time and row.

A cohort is a frame of start, stop, cause (0 censored, 1 the event, 2 competing), stratum and
censoring, with one row for each subject.
"""

import numpy as np


def weights_at(cohort, weight, times, events_first):
    """(times, subjects): each one's share in the risk set, whatever the stratum."""
    start, stop, cause, censoring = cohort[["start", "stop", "cause", "censoring"]].to_numpy().T
    out = ((start < times[:, None]) & (times[:, None] <= stop)).astype(float)
    for i in np.flatnonzero((cause == 2) & (weight > 0)):
        own = weight * (censoring == censoring[i])

        def size(t, own=own):
            return ((start < t[:, None]) & (t[:, None] <= stop)) @ own

        exits = np.unique(stop[(stop >= stop[i]) & (cause > 0) & (own > 0)])
        leaving = stop == exits[:, None]
        exposed = size(exits) - (0 if events_first else (leaving & (cause == 0)) @ own)
        factors = 1 - (leaving & (cause > 0)) @ own / exposed
        survival = np.where(exits < times[:, None], factors * (factors > 1e-12), 1).prod(axis=1)
        ratio = size(times) / size(stop[[i]]) / np.where(survival > 0, survival, np.inf)
        out[times > stop[i], i] = ratio[times > stop[i]]
    return out


def fit(cohort, x, weight, events_first):
    """The coefficients, and a function of a stratum, a row of x and times: the incidence."""
    events = np.flatnonzero((cohort["cause"] == 1) & (weight > 0))
    stratum = cohort["stratum"].to_numpy()
    times = cohort["stop"].to_numpy()[events]
    share = weights_at(cohort, weight, times, events_first) * (stratum[events, None] == stratum)
    beta = np.zeros(x.shape[1])
    for _ in range(12):
        risk = share * weight * np.exp(x @ beta)
        size = risk.sum(axis=1)
        means = risk @ x / size[:, None]
        squares = np.einsum("e,ei,ij,ik->jk", weight[events] / size, risk, x, x, optimize=True)
        information = squares - (means.T * weight[events]) @ means
        beta = beta + np.linalg.solve(information, weight[events] @ (x[events] - means))

    def incidence(own, profile, at):
        jumps = weight[events] / size * (stratum[events] == own) * np.exp(profile @ beta)
        return 1 - np.exp(-((times <= np.asarray(at)[:, None]) @ jumps))

    return beta, incidence


def gray_scores(cohort, weight, groups):
    """Observed less expected events, where the groups are the censoring strata."""
    scores = np.zeros(groups)
    for stratum in cohort["stratum"].unique():
        part = cohort[cohort["stratum"] == stratum]
        own = weight[cohort["stratum"] == stratum]
        x = np.eye(groups)[part["censoring"]]
        events = np.flatnonzero(part["cause"] == 1)
        risk = weights_at(part, own, part["stop"].to_numpy()[events], events_first=True) * own
        scores += own[events] @ (x[events] - risk @ x / risk.sum(axis=1, keepdims=True))
    return scores


def gray_covariance(hazard, shares, size, event_noise, carry, competing_noise):
    """As a sum of outer products, one for each time, group and kind of event."""
    times, groups = shares.shape
    covariance = np.zeros((groups, groups))
    for k in range(groups):
        at_once = size[:, [k]] * (np.eye(groups)[k] - shares)
        for t in range(times):
            later = hazard[t + 1 :] @ at_once[t + 1 :]
            of_event = at_once[t] + carry[t, k] * later
            covariance += event_noise[t, k] * np.outer(of_event, of_event)
            covariance += competing_noise[t, k] * np.outer(later, later)
    return covariance


def numerical_influence(estimate, weight, unit):
    """(units, outputs): the derivatives of estimate(weight) in the log weight of each unit."""
    step = 1e-5
    changes = [
        estimate(weight * (1 + step * (unit == k))) - estimate(weight * (1 - step * (unit == k)))
        for k in np.unique(unit)
    ]
    return np.array(changes) / (2 * step)
