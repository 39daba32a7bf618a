"""The likelihood of visits from dense matrix exponentials, one subject at a time."""

from itertools import pairwise

import numpy as np
from scipy.linalg import expm


def generator(pairs, rates, size):
    q = np.zeros((size, size))
    for (a, b), rate in zip(pairs, rates, strict=True):
        q[a, b] += rate
        q[a, a] -= rate
    return q


def probabilities(q_at, cuts, start, stop):
    edges = [start, *sorted(cut for cut in cuts if start < cut < stop), stop]
    p = np.eye(len(q_at(start)))
    for a, b in pairwise(edges):
        p = p @ expm(q_at((a + b) / 2) * (b - a))
    return p


def chance(q_at, cuts, rows):
    """Of rows (time, states, exact) after the first, which has one state."""
    size = len(q_at(0))
    vector = np.eye(size)[rows[0][1][0]]
    for (start, _, _), (stop, states, exact) in pairwise(rows):
        vector = vector @ probabilities(q_at, cuts, start, stop)
        if exact:
            q = q_at(stop)
            vector = vector @ (q - np.diag(q.diagonal()))
        vector = np.array([vector[s] if s in states else 0 for s in range(size)])
    return vector.sum()
