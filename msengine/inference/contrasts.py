"""Differences and ratios between the curves of a result."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np

from msengine.data.groups import described
from msengine.data.wording import check_choice, listed, span
from msengine.exceptions import warn
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import summarise
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine_kernels.compiling import Floats, Positions


def contrast(
    result: Result,
    *,
    reference: Mapping[str, Hashable],
    kind: Literal["difference", "ratio"] = "difference",
) -> Result:
    """Compare each group's curves with those of a reference group.

    Parameters
    ----------
    result : Result
        Estimated with `by`, or standardised or predicted at several covariate values. If it was
        bootstrapped, the contrast has bands, from the same replicates.
    reference : dict
        The reference group, as in {"rx": "Obs"}.
    kind : {"difference", "ratio"}
        Each curve minus, or over, that of the reference.
    """
    check_choice("kind", kind, ("difference", "ratio"))
    if not isinstance(result, Result) or not isinstance(reference, Mapping) or not reference:
        raise TypeError("Call it as ms.contrast(result, reference={'column': value}).")
    result.select(**reference)  # Checks the labels.
    settings, notes = result._settings, []
    if settings.bootstrap:
        result._require_replicates()

    def rest(label: dict[str, Any]) -> tuple[Any, ...]:
        return tuple(value for name, value in label.items() if name not in reference)

    curves = [(block, c, label) for block in result._blocks for c, label in enumerate(block.labels)]
    is_base = [
        all(label[name] == value for name, value in reference.items()) for *_, label in curves
    ]
    bases = {
        rest(label): (b, c) for (b, c, label), base in zip(curves, is_base, strict=True) if base
    }
    blocks, spreads = [], []
    for (block, curve, label), base in zip(curves, is_base, strict=True):
        if base:
            continue
        if rest(label) not in bases:
            notes.append(f"There is no reference curve for {label}, so it is left out.")
            continue
        other, base_curve = bases[rest(label)]
        paired = block is other and block.loadings is not None
        if settings.analytic and not paired and not set(reference) <= set(result._independent):
            raise ValueError(
                f"Curves that differ in {listed(reference)} share subjects or clusters, so their "
                "contrast needs replicates. Estimate them with bootstrap=ms.Bootstrap()."
            )
        compared, spread = _compare(block, curve, other, base_curve, kind, paired)
        blocks.append(compared)
        spreads.append(spread)
    if not blocks:
        raise ValueError(f"There is no other group to compare with {dict(reference)}.")
    if settings.bootstrap:
        size = settings.bootstrap.n_resamples
        spreads = [
            np.full((size, *b.estimate.shape), np.nan) if s is None else s
            for b, s in zip(blocks, spreads, strict=True)
        ]
        notes += summarise(blocks, spreads, settings.bootstrap, settings.confidence_level)
    elif settings.analytic:
        for block, se in zip(blocks, spreads, strict=True):
            add_limits(block, se, settings.confidence_level)
    lost = np.concatenate([block.times[np.isnan(block.estimate[0])] for block in blocks])
    if lost.size:
        notes.append(
            f"Contrasts are missing at {span(lost)}: a curve is missing, or a divisor is 0."
        )
    warn(notes)
    title = f"{kind.capitalize()} against {described(reference)}: {result._title}"
    return Result(
        title,
        [*settings.describe(), *notes],
        blocks,
        settings=settings,
        quantity=kind.capitalize(),
        axis=result._axis,
    )


def _common_times(first: Curves, second: Curves) -> tuple[Floats, Positions, Positions]:
    """The times to compare at, and where each block keeps its inference for them."""
    own, other = first.times[first.inferred], second.times[second.inferred]
    if np.array_equal(own, other):
        times = own
    elif all(block.start and block.inferred_at is None for block in (first, second)):
        times = np.union1d(own, other)  # Step curves hold between their jumps.
        times = times[(times >= max(own[0], other[0])) & (times <= min(own[-1], other[-1]))]
    else:
        times = np.empty(0)
    if not times.size:
        raise ValueError(
            "The groups were estimated at different times. Give times= to the estimator."
        )
    return (
        times,
        np.searchsorted(own, times, "right") - 1,
        np.searchsorted(other, times, "right") - 1,
    )


def _compare(
    block: Curves, curve: int, other: Curves, base: int, kind: str, paired: bool
) -> tuple[Curves, Any]:
    """The contrast, and its replicates or standard errors."""
    times, here, there = _common_times(block, other)
    top = block.estimate[curve, block.inferred[here]]
    bottom = other.estimate[base, other.inferred[there]]

    def combine(a: Floats, b: Floats) -> Floats:
        return a - b if kind == "difference" else a / np.where(b == 0, np.nan, b)

    ratio, estimate = kind == "ratio", combine(top, bottom)
    floor = 0.0 if ratio and block.floor == 0 else -np.inf
    compared = Curves([block.labels[curve]], times, estimate[None], floor, null=float(ratio))
    if times.size == block.times.size and block.shown is not None:
        compared.shown = block.shown
    if block.start and other.start and block.inferred_at is None:
        compared.start = (times[0], estimate[:1])
    if block.replicates is not None and other.replicates is not None:
        return compared, combine(
            block.replicates[:, curve, here], other.replicates[:, base, there]
        )[:, None]
    if "se" not in block.columns or "band_lower" in block.columns:
        return compared, None
    slope = combine(np.ones_like(top), bottom) if ratio else np.ones_like(top)
    base_slope = estimate * slope if ratio else slope
    if paired and block.loadings is not None:
        own = slope[:, None] * block.loadings[curve] - base_slope[:, None] * block.loadings[base]
        return compared, np.linalg.norm(own, axis=1)[None]
    se = block.columns["se"][curve, block.inferred[here]]
    base_se = other.columns["se"][base, other.inferred[there]]
    return compared, np.hypot(slope * se, base_slope * base_se)[None]
