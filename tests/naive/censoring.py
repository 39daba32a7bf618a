"""The scores behind the check of censoring, one censoring time after another."""

import numpy as np


def scores(end, settled, censored, weight, risk, stratum, x):
    """The sum over censorings of a covariate's distance from its mean among those at risk."""
    total = 0.0
    for i in np.flatnonzero(censored):
        at_risk = (stratum == stratum[i]) & ((end > end[i]) | ((end == end[i]) & ~settled))
        total += weight[i] * (x[i] - np.average(x[at_risk], weights=(weight * risk)[at_risk]))
    return total
