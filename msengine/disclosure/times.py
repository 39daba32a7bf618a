"""Numbers that someone chose, as opposed to a subject's own."""

from typing import Any

import numpy as np

from msengine.data.sample import Sample
from msengine.disclosure.people import enough, few
from msengine_kernels.compiling import Bools, Codes, Floats

_DAYS_IN_A_YEAR = (365.0, 365.25)


def round_times(begin: float, end: float, most: int) -> Floats:
    """The multiples of 1, 2 or 5 times a power of ten that cut the span into at most so many."""
    if not end > begin:
        return np.empty(0)
    least = (end - begin) / most
    power = 10.0 ** np.floor(np.log10(least))
    step = next(power * each for each in (1, 2, 5, 10) if power * each >= least * (1 - 1e-9))
    multiples = np.arange(np.ceil(begin / step - 1e-9), np.floor(end / step + 1e-9) + 1)
    return np.array([float(f"{time:.12g}") + 0.0 for time in step * multiples])


def coarse_decimals(spread: float) -> int:
    """Those of two digits of a standard deviation."""
    return 1 - int(np.floor(np.log10(spread))) if spread > 0 else 12


def _is_round(value: float) -> bool:
    """It has two digits, or three that end in 5, or is a number of years in days."""
    if not np.isfinite(value) or any(float(f"{x:.2g}") == x for x in (value, value / 5, value * 2)):
        return True
    years = round(value / 365.25)
    return years > 0 and any(value in (n := years * days, round(n)) for days in _DAYS_IN_A_YEAR)


def _are_round(values: Floats) -> Bools:
    return np.array([_is_round(value) for value in values.tolist()], dtype=bool)


def impersonal(
    values: Any, sample: Sample, observed: Floats, subjects: Codes, minimum: int
) -> Bools:
    """Each is round, or is nobody's value among those observed, or that of enough people."""
    values = np.asarray(values, dtype=np.float64)
    verdicts = _are_round(values)
    if not verdicts.all():
        order = np.argsort(observed)
        ordered = observed[order]
        for place in np.flatnonzero(~verdicts):
            slack = 1e-9 * abs(values[place])
            first, last = np.searchsorted(ordered, values[place] + np.array([-slack, slack]))
            verdicts[place] = not few(sample, subjects[order[first:last]], minimum)
    return verdicts


def impersonal_times(times: Any, sample: Sample, minimum: int) -> Bools:
    """The clock also knows the times of those who were left out, or are in other groups."""
    times = np.asarray(times, dtype=np.float64)
    exact = sample.clock.snap(times)
    verdicts = _are_round(times) | ~np.isin(exact, sample.clock.times)
    rows = sample.episodes
    for place in np.flatnonzero(~verdicts):
        theirs = ((rows.start == exact[place]) | (rows.stop == exact[place])) & (rows.weight > 0)
        verdicts[place] = enough(sample, rows.subject[theirs], minimum)
    return verdicts
