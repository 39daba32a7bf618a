"""Direct binomial regression from its definition."""

import numpy as np
from scipy import optimize, stats

LINKS = {
    "logit": (stats.logistic.cdf, stats.logistic.pdf),
    "probit": (stats.norm.cdf, stats.norm.pdf),
    "cloglog": (stats.gumbel_l.cdf, stats.gumbel_l.pdf),
    "cauchit": (stats.cauchy.cdf, stats.cauchy.pdf),
    "log": (np.exp, np.exp),
    "identity": (lambda eta: eta, np.ones_like),
}


def _can_reach(graph, state, target):
    seen, edge = {state}, [state]
    while edge:
        edge = [b for a, b in graph if a in edge and b not in seen]
        seen.update(edge)
    return target in seen


def sample(frame, graph, s, origin, target, t):
    """The rows at s, and for each: when it settled or was censored, which, and its response."""
    at_s = frame[(frame["from"] == origin) & (frame["start"] <= s) & (s < frame["stop"])]
    absorbing = {b for _, b in graph} - {a for a, _ in graph}
    found = []
    for subject in at_s["id"]:
        state, now, settled, response = origin, None, False, origin == target
        for row in frame[(frame["id"] == subject) & (frame["stop"] > s)].to_dict("records"):
            if settled or now not in (None, row["start"]):
                break
            state, now = row["to"] if isinstance(row["to"], str) else state, row["stop"]
            settled = state in absorbing or not _can_reach(graph, state, target)
            response = state == target if now <= t else response
        found.append((now, settled, response))
    return at_s, *map(np.array, zip(*found, strict=True))


def censoring_weights(end, settled, weight, strata, t):
    peers = (strata[:, None] == strata) & (weight.real > 0)
    later = peers & (end[:, None] < end)  # later[i, j]: j is followed past the end of i
    lost = ~settled & (end <= t) & later.any(axis=1)
    tied = peers & (end[:, None] == end) & ~settled
    # One subject of each tie carries the factor of its time.
    leads = lost & (np.argmax(tied, axis=1) == np.arange(end.size))
    followed_past = later[leads]
    kept = (followed_past * weight).sum(axis=1)
    factor = kept / (kept + (tied[leads] * weight).sum(axis=1))
    return ~lost * (weight.real > 0) / np.where(followed_past, factor[:, None], 1).prod(axis=0)


def score_terms(x, y, beta, link, equation):
    cdf, pdf = LINKS[link]
    p, slope = cdf(x @ beta), pdf(x @ beta)
    return x * (slope * (y - p) / (p * (1 - p) if equation == "likelihood" else 1))[:, None]


def solve(x, y, weight, link, equation, start):
    found = optimize.root(lambda b: weight @ score_terms(x, y, b, link, equation), start, tol=1e-13)
    assert np.abs(found.fun).max() < 1e-9
    return found.x


def influence(x, y, weight_of, case_weight, subject, beta, link, equation):
    """By the implicit function theorem, with numerical derivatives. Rows may repeat subjects."""
    weight, terms = weight_of(case_weight), score_terms(x, y, beta, link, equation)
    slopes = [
        weight
        @ (
            score_terms(x, y, beta + e, link, equation)
            - score_terms(x, y, beta - e, link, equation)
        )
        for e in 1e-6 * np.eye(beta.size)
    ]
    pulls = [
        weight_of(case_weight * (1 + 1e-30j * (subject == own))).imag / 1e-30 @ terms
        for own in np.unique(subject)
    ]
    return -np.array(pulls) @ np.linalg.inv(np.array(slopes) / 2e-6)
