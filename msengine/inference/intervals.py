"""Limits, bands and p-values from standard errors. docs/methods.md has the formulas."""

from statistics import NormalDist

import numpy as np

from msengine.results.corrections import NO_CORRECTION, Correction
from msengine.results.curves import Curves
from msengine.results.uncertainty import Uncertainty
from msengine_kernels.compiling import Floats

Limits = tuple[Floats, Floats]

_LARGEST_LOG = 700
_ROUNDING = 1e-9


def normal_quantile(confidence_level: float) -> float:
    return NormalDist().inv_cdf(0.5 + confidence_level / 2)


def correction_of(curves: Curves, settings: Uncertainty, curve: int = 0) -> Correction:
    """That of the block, or else of the group and starting state in this curve's label."""
    if curves.correction is not None:
        return Correction(*curves.correction)  # A file holds it as a plain tuple.
    return settings.correction(curves.labels[curve])


def _by_correction(
    curves: Curves, settings: Uncertainty
) -> list[tuple[Correction, slice | list[int]]]:
    """Each correction with the curves that take it. A block can hold several groups."""
    if curves.labels and (curves.correction is not None or not settings.unit_counts):
        return [(correction_of(curves, settings), slice(None))]
    members: dict[Correction, list[int]] = {}
    for curve in range(len(curves.labels)):
        members.setdefault(correction_of(curves, settings, curve), []).append(curve)
    return list(members.items())


def _critical_values(curves: Curves, z: float | Floats, settings: Uncertainty) -> float | Floats:
    """The multiples of se that are as rare as z, which is a number or has a row for each curve."""
    corrections = _by_correction(curves, settings)
    if len(corrections) == 1:
        return corrections[0][0].critical(z)
    critical = np.full((len(curves.labels), 1), z)
    for correction, members in corrections:
        critical[members] = correction.critical(critical[members])
    return critical


def set_errors(curves: Curves, se: Floats, settings: Uncertainty) -> None:
    """Set the column se, and p_value if the curves have a null value."""
    se = curves.columns["se"] = np.where(np.isnan(curves.estimate), np.nan, se)
    if curves.null is not None:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z = np.where(se > 0, (curves.estimate - curves.null) / se, np.nan)
            if is_ratio(curves):
                z = np.where(se > 0, np.log(curves.estimate) * curves.estimate / se, np.nan)
            p_value = curves.columns["p_value"] = np.empty_like(z)
            for correction, members in _by_correction(curves, settings):
                p_value[members] = correction.tail(np.square(z[members]))


def is_ratio(curves: Curves) -> bool:
    return curves.floor == 0 and curves.null == 1


def plain_limits(curves: Curves, margin: Floats) -> Limits:
    """The estimate ± the margin, kept within the curves' bounds."""
    lower = np.clip(curves.estimate - margin, curves.floor, curves.ceiling)
    upper = np.clip(curves.estimate + margin, curves.floor, curves.ceiling)
    return lower, upper


def add_limits(curves: Curves, se: Floats, settings: Uncertainty) -> None:
    """Set the columns se, lower and upper, and p_value if the curves have a null value."""
    set_errors(curves, se, settings)
    set_limits(curves, settings)


def set_limits(curves: Curves, settings: Uncertainty, band: Floats | None = None) -> None:
    """From the column se. `band` has the normal deviate that each curve's band reaches to."""
    sizes = _sizes_without_events(curves)
    critical = _critical_values(curves, normal_quantile(settings.confidence_level), settings)
    lower, upper = _widened(curves, _free_limits(curves, critical), critical, sizes)
    curves.columns.update(lower=lower, upper=upper)
    if band is not None:
        critical = _critical_values(curves, band[:, None], settings)
        limits = _free_limits(curves, critical, as_counts=not is_ratio(curves))
        set_band(curves, _widened(curves, limits, critical, sizes))
    curves.sizes = None  # They may hold the data.


def set_band(curves: Curves, limits: Limits) -> None:
    """A band is never narrower than the pointwise limits."""
    curves.columns["band_lower"] = np.minimum(limits[0], curves.columns["lower"])
    curves.columns["band_upper"] = np.maximum(limits[1], curves.columns["upper"])


def _free_limits(curves: Curves, critical: float | Floats, *, as_counts: bool = False) -> Limits:
    """Normal limits on the scale that frees the estimate of its bounds: logit, log or its own."""
    estimate = curves.estimate
    margin = critical * curves.columns["se"]
    lower, upper = plain_limits(curves, margin)
    if curves.floor != 0:
        return lower, upper
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        part = estimate / curves.ceiling
        rest = 1 - part
        inside = (estimate > 0) & (rest > 0)
        margin = margin / (estimate * rest)
        if as_counts:
            down, up = _count_factors(margin, rest - part)
        else:
            down = up = np.exp(np.minimum(margin, _LARGEST_LOG))
        np.divide(estimate, part + rest * down, out=lower, where=inside)
        np.divide(estimate, part + rest / up, out=upper, where=inside)
    return lower, upper


def _count_factors(margin: Floats, lean: Floats) -> Limits:
    """What divides and what multiplies the odds, given a normal margin for their logarithm.

    A band reaches far into the tails, where few events are skewed. Wilson's interval holds on the
    side away from the nearer bound. Towards that bound it is stretched as a cube root would be.
    `lean` is 1 - 2p.
    """
    wilson = np.square(margin / 2 + np.sqrt(1 + margin * margin / 4))
    third = np.clip(margin * np.abs(lean) / 3, 1e-12, 1.0)
    stretch = np.exp(np.minimum(margin * (-np.log1p(-third) / third - 1), _LARGEST_LOG))
    return wilson * np.where(lean > 0, stretch, 1.0), wilson * np.where(lean < 0, stretch, 1.0)


def _sizes_without_events(curves: Curves) -> Limits | None:
    """The sizes where the estimate is within half a subject of its floor, and of its ceiling.

    They are infinite elsewhere. Such an estimate rests on no event of its own, so its standard
    error knows nothing of how far the first would move it.
    """
    if curves.sizes is None or curves.floor != 0:
        return None
    estimate = curves.estimate
    gaps = (estimate, curves.ceiling - estimate)
    near = 3 * curves.columns["se"] + _ROUNDING * _range_of(curves)
    doubts = [gap <= near for gap in gaps]
    if not (doubtful := doubts[0] | doubts[1]).any():
        return None
    sizes = curves.sizes(doubtful)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Times on a lattice give exactly half, and rounding must not decide that case.
        half = _range_of(curves) * (1 - 1e-6) / (2 * sizes)
    low, high = (
        np.where(doubt & (gap < half), sizes, np.inf)
        for gap, doubt in zip(gaps, doubts, strict=True)
    )
    return low, high


def effective_events(estimate: Floats, se: Floats, ceiling: float | Floats) -> Floats:
    """So many events would fix the distance from the nearer bound as well; 0 at a bound."""
    gap = np.minimum(estimate, ceiling - estimate)
    return np.square(gap / np.where(se == 0, np.inf, se))


def _range_of(curves: Curves) -> Floats:
    """What one subject can contribute: the ceiling, or else one event."""
    return np.where(np.isfinite(curves.ceiling), curves.ceiling, 1.0)


def _widened(
    curves: Curves, limits: Limits, critical: float | Floats, sizes: Limits | None
) -> Limits:
    """At least Wilson's limits for no event, or for nothing but events, among so many subjects."""
    if sizes is None:
        return limits
    square = np.square(critical)
    shrinking = np.where(np.isfinite(curves.ceiling), square, 0.0)
    up, down = (_range_of(curves) * square / (size + shrinking) for size in sizes)
    return np.minimum(limits[0], curves.ceiling - down), np.maximum(limits[1], up)


def poisson_limits(events: Floats, confidence_level: float) -> Floats:
    """Garwood's exact limits for a Poisson mean, stacked on a new first axis."""
    from scipy.special import gammaincinv

    tail = 0.5 - confidence_level / 2
    lower = np.where(events > 0, gammaincinv(np.maximum(events, 1), tail), 0.0)
    return np.stack([lower, gammaincinv(events + 1, 1 - tail)])


def chi_square(
    statistic: float, df: float, correction: Correction = NO_CORRECTION
) -> dict[str, float]:
    """The columns statistic, df and p_value of a test. Without any df there is no statistic."""
    statistic = max(statistic, 0.0) if df > 0 else np.nan
    p_value = correction.tail(statistic, df) if df > 0 else np.nan
    return {"statistic": statistic, "df": df, "p_value": float(p_value)}
