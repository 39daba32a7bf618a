"""The covariance of the scores of Gray's test, at a cost of groups² for each time."""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Bools, Floats, kernel


class GrayTerms(NamedTuple):
    """All but the first two are (times, groups)."""

    has_events: Bools  # (times,) Elsewhere λ and n are 0.
    hazard: Floats  # (times,) λ, the pooled subdistribution hazard
    shares: Floats  # π
    size: Floats  # h
    event_noise: Floats  # n
    carry: Floats  # b, how much of an event's noise stays in its group's risk set
    competing_noise: Floats  # m


@kernel
def gray_covariance(terms: GrayTerms, out: Floats) -> None:
    """An event counts in the scores at once, and later through its group's risk set.

        out + out' += Σ_t Σ_k n_tk (a_tk + b_tk c_tk)(a_tk + b_tk c_tk)' + m_tk c_tk c_tk'
        a_tk = h_tk (e_k - π_t),    c_tk = Σ_{u > t} λ_u a_uk

    e_k : the k-th unit vector. out : (groups, groups). The pass goes forward, with the variance of
    what each risk set has gathered, and its covariance with the scores so far.

    Source: Gray (1988); docs/methods.md, "Fine-Gray".
    Twin: `gray_covariance` in tests/naive/fine_gray.py.
    """
    groups = out.shape[0]
    gathered = np.zeros(groups)
    with_scores = np.zeros((groups, groups))
    summed = np.zeros(groups)
    for t in range(terms.hazard.size):
        shares = terms.shares[t]
        if terms.has_events[t]:
            for k in range(groups):
                size = terms.size[t, k]
                noise = terms.event_noise[t, k]
                slope = terms.hazard[t] * size
                square = (slope * slope * gathered[k] + noise * size * size) / 2
                link = slope * gathered[k] + noise * terms.carry[t, k] * size
                for j in range(groups):
                    term = slope * with_scores[k, j] - square * shares[j]
                    out[k, j] += term
                    summed[j] += term
                    with_scores[k, j] -= link * shares[j]
                out[k, k] += square
                summed[k] += square
                with_scores[k, k] += link
                gathered[k] += noise * terms.carry[t, k] ** 2
            for k in range(groups):
                for j in range(groups):
                    out[k, j] -= shares[k] * summed[j]
            for j in range(groups):
                summed[j] = 0.0
        for k in range(groups):
            gathered[k] += terms.competing_noise[t, k]
