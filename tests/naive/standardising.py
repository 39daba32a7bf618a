"""Many subjects' steps, one subject and one whole matrix at a time."""

import numpy as np
from scipy.linalg import expm


def stepped_slots(matrices, exponential, first_step, origin):
    """(times, slots) for one subject, from its matrices (steps, slots, slots)."""
    identity = np.eye(matrices.shape[1])
    path = [identity[origin]]
    for matrix, is_exponential in zip(matrices, exponential, strict=True):
        path.append(path[-1] @ (expm(matrix) if is_exponential else identity + matrix))
    return np.array(path)[first_step[1:]]


def block_products(rows):
    """Of one block: the sum of its rows, of each times each earlier one, and of their squares."""
    zero = np.zeros((rows.shape[1], rows.shape[1]))
    iterated = sum((np.outer(rows[u], rows[v]) for u in range(len(rows)) for v in range(u)), zero)
    return rows.sum(axis=0), iterated, sum((np.outer(row, row) for row in rows), zero)


def jump_influence(terms, jump_per_risk, gradient):
    """(units, k), from the dense terms (units, 2 times)."""
    influence = np.zeros((len(terms), gradient.shape[1]))
    for time, own in enumerate(gradient):
        influence += np.outer(terms[:, 2 * time], own)
        influence += np.outer(
            terms[:, 2 * time + 1], jump_per_risk[: time + 1] @ gradient[: time + 1]
        )
    return influence
