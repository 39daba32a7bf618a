"""The true probabilities of the simulated designs, by quadrature."""

from itertools import product

import numpy as np
import pandas as pd

from msengine.simulation.designs import IllnessDeath
from msengine_kernels.compiling import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def true_probabilities(
    design: IllnessDeath, covariates: pd.DataFrame, s: float, origin: int, times: Floats
) -> Floats:
    """P(s, t | x) from healthy (0) or ill (1), as an array (profiles, times, states)."""
    ratio = np.exp(design.centred(covariates) @ np.array(design.effects).T)[:, :, None]
    to_ill = design.level[0] * ratio[:, 0]
    to_dead = design.level[1] * ratio[:, 1]

    def ill_at(t: float, after: float, before: float) -> Floats:
        """The chance to fall ill between two times and be alive at t, given healthy at `after`."""
        onset = after + (before - after) * (_NODES + 1) / 2
        dying = (design.level[2] + design.slope[2] * onset) * ratio[:, 2]
        density = to_ill * np.exp(-(to_ill + to_dead) * (onset - after) - dying * (t - onset))
        return density @ _WEIGHTS * (before - after) / 2

    if origin == 0:
        healthy = np.exp(-(to_ill + to_dead) * (times - s))
        ill = np.column_stack([ill_at(t, s, t) for t in times])
    else:
        ill = np.column_stack([ill_at(t, 0, s) / ill_at(s, 0, s) for t in times])
        healthy = np.zeros_like(ill)
    return np.stack([healthy, ill, 1 - healthy - ill], axis=2)


def registry_population() -> tuple[pd.DataFrame, Floats]:
    """Covariate profiles and their weights, which integrate over the registry's population."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    profiles = product(60 + 10 * nodes, 27 + 4 * nodes, (0, 1), (0, 1))
    shares = np.prod(list(product(weights, weights, (0.5, 0.5), (0.7, 0.3))), axis=1)
    return pd.DataFrame(profiles, columns=["age", "bmi", "sex", "smoker"]), shares / shares.sum()


def limiting_coefficients(x: Floats, shares: Floats, probability: Floats) -> Floats:
    """What a least-squares logit fit estimates in an endless sample. x includes the constant."""
    overall = np.log(shares @ probability / (shares @ (1 - probability)))
    beta = np.linalg.lstsq(x, np.full(len(x), overall))[0]
    for _ in range(100):
        fitted = 1 / (1 + np.exp(-x @ beta))
        slopes = x * (np.sqrt(shares) * fitted * (1 - fitted))[:, None]
        step = np.linalg.lstsq(slopes, np.sqrt(shares) * (probability - fitted))[0]
        beta = beta + step
        if np.abs(step).max() < 1e-12:
            break
    return beta
