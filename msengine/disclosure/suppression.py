"""Which counts of a table to withhold, so that none of 1 to below the minimum can be worked out."""

import numpy as np

from msengine.disclosure.people import small
from msengine_kernels.compiling import Bools, Floats


def hidden_lines(counts: Floats, minimum: int, unshown: Bools | bool = False) -> Bools:
    """From counts (lines, columns) whose sums down the columns are known.

    A line is withheld in all its columns, with other lines until each column has none or enough
    people in those. The `unshown` lines are not in the table to begin with.
    """
    hidden = small(counts, minimum).any(axis=1) | unshown
    while not hidden.all() and (short := small(counts[hidden].sum(axis=0), minimum)).any():
        useful = np.flatnonzero(~hidden & (counts[:, short] > 0).any(axis=1))
        if not useful.size:  # The whole column holds a few, which its zeros would place.
            return np.ones_like(hidden)
        hidden[useful[np.argmin(counts[useful].sum(axis=1))]] = True
    return np.asarray(hidden)


def steady(counts: Floats, minimum: int) -> Bools:
    """From counts (ascending times, kinds): the times at which none is small, nor its change."""
    kept = np.zeros(len(counts), dtype=bool)
    last = np.zeros(counts.shape[1])
    for place, own in enumerate(counts):
        if not small(np.append(own, np.abs(own - last)), minimum).any():
            kept[place] = True
            last = own
    return kept
