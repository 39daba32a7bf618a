"""Statistics over all the times of coefficient paths, and their p-values."""

from typing import Any

import numpy as np
import pandas as pd

from msengine.inference.intervals import chi_square, correction_of
from msengine.inference.resampling import largest_t, tail_share
from msengine.results.corrections import NO_CORRECTION, Correction
from msengine.results.curves import Curves
from msengine.results.uncertainty import Uncertainty
from msengine_kernels.compiling import Floats

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix


def zero_and_constant_tests(
    blocks: list[Curves], constant: list[str], settings: Uncertainty
) -> pd.DataFrame:
    """For each curve of bootstrapped blocks, supremum tests of zero and of constancy."""
    rows = []
    for block in blocks:
        assert block.replicates is not None
        for curve, label in enumerate(block.labels):
            correction = correction_of(block, settings, curve)
            known = block.columns["se"][curve] > 0
            se = block.columns["se"][curve, known]
            path = block.estimate[curve, known]
            noise = block.replicates[:, curve, known] - path
            rows.append(label | {"hypothesis": "zero"} | _supremum(path, noise, se, correction))
            if label["term"] not in constant:
                rows.append(
                    label | {"hypothesis": "constant"} | _constancy(path, noise, se, correction)
                )
    return pd.DataFrame(rows)


def _constancy(path: Floats, noise: Floats, se: Floats, correction: Correction) -> dict[str, float]:
    noise = _about_the_mean(noise, se)
    usable = np.maximum(np.isfinite(noise).sum(axis=0), 1)
    spread = np.sqrt(np.nansum(noise**2, axis=0) / usable)
    spread[spread < 1e-9 * se] = 0.0  # One time alone says nothing about constancy.
    return _supremum(_about_the_mean(path, se), noise, spread, correction)


def _about_the_mean(paths: Floats, se: Floats) -> Floats:
    """Deviations from the precision-weighted mean over the times that are known."""
    weight = np.isfinite(paths) / se**2
    total = weight.sum(axis=-1, keepdims=True)
    return paths - np.nansum(paths * weight, axis=-1, keepdims=True) / np.where(total > 0, total, 1)


def _supremum(path: Floats, noise: Floats, se: Floats, correction: Correction) -> dict[str, float]:
    """The largest |path| / se over the times, set against that of noise (replicates, times)."""
    paths = np.vstack([path, noise])[:, None]
    largest = largest_t(paths, np.zeros((1, se.size)), se[None])[:, 0]
    p_value = tail_share(correction.discounted(largest[0] ** 2), largest[1:] ** 2)
    return {"statistic": float(largest[0]), "p_value": p_value}


def joint_test(
    tested: Curves, correction: Correction = NO_CORRECTION, *, supremum: bool
) -> dict[str, Any]:
    """That all the curves are zero at all their times, by the largest Wald statistic.

    Without `supremum` the times share one statistic, which is chi-squared. The covariances are
    analytic if the curves hold those, and otherwise those of the replicates.
    """
    estimate = tested.estimate.T
    noise = None if tested.replicates is None else _centred(tested.replicates, estimate)
    if tested.sources:
        covariances = _analytic_covariances(tested)
    else:
        assert noise is not None
        covariances = _empirical_covariances(noise)
    whiten = _whitening(covariances, estimate)
    ranks = whiten.any(axis=1).sum(axis=1)
    name = "supremum" if supremum else "wald"
    if not ranks.any():
        return {"test": name, "statistic": np.nan, "df": 0, "p_value": np.nan}
    statistic = float(_wald(np.nan_to_num(estimate)[:, None], whiten).max())
    if not supremum:
        return {"test": name} | chi_square(statistic, int(ranks.max()), correction)
    assert noise is not None
    under_null = _wald(noise, whiten)
    if not tested.sources:
        under_null = _each_left_out(under_null)
    discounted = correction.discounted(statistic, ranks.max())
    p_value = tail_share(discounted, np.fmax.reduce(under_null[ranks > 0], axis=0))
    return {"test": name, "statistic": statistic, "df": int(ranks.max()), "p_value": p_value}


def _centred(replicates: Floats, estimate: Floats) -> Floats:
    """(times, replicates, curves). One that lacks a known estimate is missing as a whole."""
    noise = np.where(np.isnan(estimate)[:, None], 0.0, replicates.transpose(2, 0, 1))
    usable = np.isfinite(noise).all(axis=2, keepdims=True)
    noise = np.where(usable, noise, np.nan)
    count = np.maximum(usable.sum(axis=1, keepdims=True), 1)
    return noise - np.nansum(noise, axis=1, keepdims=True) / count


def _analytic_covariances(tested: Curves) -> Floats:
    curves, times = np.indices(tested.estimate.shape).reshape(2, -1)
    roots = tested.root(curves, times).reshape(-1, *tested.estimate.shape)
    return np.einsum("sat,sbt->tab", roots, roots)


def _empirical_covariances(noise: Floats) -> Floats:
    """They are missing where the replicates are too few to leave one out."""
    count = np.isfinite(noise[:, :, 0]).sum(axis=1)
    degrees = np.where(count > noise.shape[2] + 1, count - 1, np.nan)
    filled = np.nan_to_num(noise)
    return filled.swapaxes(1, 2) @ filled / degrees[:, None, None]


def _whitening(covariances: Floats, estimate: Floats) -> Floats:
    """(times, curves, curves): W such that W W' inverts the covariance of the known estimates."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    known = np.isfinite(estimate) & (variances > 0)
    scale = np.where(known, 1 / np.sqrt(np.where(known, variances, 1.0)), 0.0)
    correlations = np.nan_to_num(covariances) * scale[:, :, None] * scale[:, None]
    values, vectors = np.linalg.eigh(correlations)
    stretch = np.where(values > _SINGULAR, 1 / np.sqrt(np.maximum(values, _SINGULAR)), 0.0)
    return scale[:, :, None] * vectors * stretch[:, None]


def _wald(values: Floats, whiten: Floats) -> Floats:
    """From (times, replicates, curves) to (times, replicates)."""
    return np.square(values @ whiten).sum(axis=2)


def _each_left_out(statistics: Floats) -> Floats:
    """Each replicate's statistic under the covariance of the others, as the estimate's is.

    A replicate that is part of its own covariance looks less extreme, and p-values too small.
    """
    count = np.maximum(np.isfinite(statistics).sum(axis=1, keepdims=True), 2)
    leverage = np.minimum(statistics * count / (count - 1) ** 2, 1 - _SINGULAR)
    return (count - 2) * leverage / (1 - leverage)
