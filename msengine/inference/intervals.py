"""Pointwise limits and p-values from standard errors."""

from statistics import NormalDist

import numpy as np

from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats


def normal_quantile(confidence_level: float) -> float:
    return NormalDist().inv_cdf(0.5 + confidence_level / 2)


def two_sided_p(z: Floats) -> Floats:
    from scipy.special import ndtr

    return 2 * ndtr(-np.abs(z))


def set_errors(curves: Curves, se: Floats) -> None:
    """Set the column se, and p_value if the curves have a null value."""
    se = curves.columns["se"] = np.where(np.isnan(curves.estimate), np.nan, se)
    if curves.null is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.where(se > 0, (curves.estimate - curves.null) / se, np.nan)
            if curves.floor == 0 and curves.null == 1:  # A ratio is tested on its log scale.
                z = np.where(se > 0, np.log(curves.estimate) * curves.estimate / se, np.nan)
        curves.columns["p_value"] = two_sided_p(z)


def plain_limits(curves: Curves, margin: Floats) -> tuple[Floats, Floats]:
    """The estimate ± the margin, kept within the curves' bounds."""
    lower = np.clip(curves.estimate - margin, curves.floor, curves.ceiling)
    upper = np.clip(curves.estimate + margin, curves.floor, curves.ceiling)
    return lower, upper


def add_limits(curves: Curves, se: Floats, confidence_level: float) -> None:
    """Normal limits on the scale that frees the estimate of its bounds: logit, log or its own."""
    set_errors(curves, se)
    margin = normal_quantile(confidence_level) * curves.columns["se"]
    estimate = curves.estimate
    lower, upper = plain_limits(curves, margin)
    if curves.floor == 0:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            part = estimate / curves.ceiling
            rest = 1 - part
            inside = (estimate > 0) & (rest > 0)
            factor = np.exp(np.minimum(margin / (estimate * rest), 700))
            np.divide(estimate, part + rest * factor, out=lower, where=inside)
            np.divide(estimate, part + rest / factor, out=upper, where=inside)
    curves.columns.update(lower=lower, upper=upper)


def poisson_limits(events: Floats, confidence_level: float) -> Floats:
    """Garwood's exact limits for a Poisson mean, stacked on a new first axis."""
    from scipy.special import gammaincinv

    tail = 0.5 - confidence_level / 2
    lower = np.where(events > 0, gammaincinv(np.maximum(events, 1), tail), 0.0)
    return np.stack([lower, gammaincinv(events + 1, 1 - tail)])


def chi_square(statistic: float, df: float) -> dict[str, float]:
    """The columns statistic, df and p_value of a test. Without any df there is no statistic."""
    from scipy.special import chdtrc

    statistic = max(statistic, 0.0) if df > 0 else np.nan
    return {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}
