"""Supremum tests that a coefficient path is zero, and that it is constant."""

import numpy as np
import pandas as pd

from msengine.inference.resampling import largest_t, tail_share
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats


def effect_tests(blocks: list[Curves], constant: set[str]) -> pd.DataFrame:
    rows = []
    for block in blocks:
        assert block.replicates is not None
        for curve, label in enumerate(block.labels):
            se = block.columns["se"][curve]
            known = se > 0
            path, se = block.estimate[curve, known], se[known]
            noise = block.replicates[:, curve, known] - path
            rows.append(label | {"hypothesis": "zero"} | _supremum(path, noise, se))
            if label["term"] in constant:
                continue
            path, noise = _about_the_mean(path, se), _about_the_mean(noise, se)
            usable = np.maximum(np.isfinite(noise).sum(axis=0), 1)
            spread = np.sqrt(np.nansum(noise**2, axis=0) / usable)
            spread[spread < 1e-9 * se] = 0.0  # One time alone says nothing about constancy.
            rows.append(label | {"hypothesis": "constant"} | _supremum(path, noise, spread))
    return pd.DataFrame(rows)


def _about_the_mean(paths: Floats, se: Floats) -> Floats:
    """Deviations from the precision-weighted mean over the times that are known."""
    weight = np.isfinite(paths) / se**2
    total = weight.sum(axis=-1, keepdims=True)
    return paths - np.nansum(paths * weight, axis=-1, keepdims=True) / np.where(total > 0, total, 1)


def _supremum(path: Floats, noise: Floats, se: Floats) -> dict[str, float]:
    paths, se = np.vstack([path, noise])[:, None], se[None]
    largest = largest_t(paths, np.zeros_like(se), se)[:, 0]
    return {"statistic": float(largest[0]), "p_value": tail_share(largest[0], largest[1:])}
