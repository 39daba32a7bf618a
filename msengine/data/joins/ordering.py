"""Lists of entries in the order of their subjects and times."""

import numpy as np

from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.joins.merging import sort_within_subjects

_MOST_NEIGHBOURS = 500  # of an entry, on average, among which insertion is still quick


def by_subject_and_time(subject: Codes, time: Floats) -> tuple[Positions, Codes, Floats]:
    """The stable order, and the subjects and times in it."""
    counts = np.bincount(subject)
    by_time = None
    if counts @ counts > _MOST_NEIGHBOURS * subject.size:
        by_time = np.argsort(time, kind="stable")
        subject = subject[by_time]
        time = time[by_time]
    order = np.empty(subject.size, dtype=np.int64)
    in_order = np.empty(subject.size)
    sort_within_subjects(subject, time, np.cumsum(counts) - counts, order, in_order)
    subjects = np.repeat(np.arange(counts.size, dtype=np.int32), counts)
    return order if by_time is None else by_time[order], subjects, in_order


def ends_run(codes: Codes | Positions | Floats) -> Bools:
    """The next is another, or there is none."""
    last = np.ones(codes.size, dtype=bool)
    np.not_equal(codes[1:], codes[:-1], out=last[:-1])
    return last


def last_of_ties(subject: Codes, time: Floats) -> Bools:
    """The next of these sorted entries is another subject's, or later."""
    return ends_run(subject) | ends_run(time)
