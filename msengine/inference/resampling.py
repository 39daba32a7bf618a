"""Running the bootstrap for any estimator, and turning replicates into limits and bands."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from msengine.data.units import Units
from msengine.data.wording import gigabytes, span
from msengine.inference.bootstrap import Draws, draw
from msengine.inference.checkpoints import resumed
from msengine.inference.intervals import (
    effective_events,
    is_ratio,
    normal_quantile,
    plain_limits,
    set_band,
    set_errors,
    set_limits,
)
from msengine.inference.settings import Settings
from msengine.results.corrections import Correction
from msengine.results.curves import Curves
from msengine.results.uncertainty import Bootstrap, Uncertainty
from msengine_kernels.compiling import Floats
from msengine_kernels.product_integral.replicates import WIDE
from msengine_kernels.resampling.deviations import add_deviations, largest_deviations
from msengine_kernels.simd.lanes import LANES

# Both give one array (replicates, curves, times) for each block of curves.
Refit = Callable[[Draws], list[Floats]]
Linearised = Callable[[list[Draws]], list[Floats]]  # sums of influence values times multipliers

KEPT_BYTES = 2**28
MOST_BYTES = 2**31
_NUDGE = 2.0**-17
_FEW_EVENTS = 50
_LEAST_DF = 5
# For a refit that finds its own weights, and needs only the replicates' numbers.
OWN_DRAWS = Units(np.zeros(1, dtype=np.int32), 1, None, simple=True)


Outcome = TypeVar("Outcome")


class BatchShape(NamedTuple):
    """A batch holds so many `Draws`, each of so many chunks of LANES replicates."""

    draws: int = 1
    chunks: int = 1

    @property
    def replicates(self) -> int:
        return self.draws * self.chunks * LANES


_ONE_CHUNK = BatchShape()


def resample(
    blocks: list[Curves],
    units: Units,
    settings: Settings,
    refit: Refit | None,
    linearised: Linearised | None = None,
    *,
    keep: bool = False,
    wide: bool = False,
) -> list[str]:
    """Fill in the inference of the blocks from replicates, and return notes on failed ones.

    Without `linearised`, multiplier replicates are the derivative of `refit` along the
    multipliers. Unless `keep` is set, replicates too large to hold are made twice instead.
    With `wide`, the refit also takes WIDE times LANES replicates at a time.
    """
    bootstrap = settings.bootstrap
    assert bootstrap is not None
    size = sum(block.estimate.nbytes for block in blocks)
    keep = keep or bootstrap.interval == "percentile" or size * bootstrap.n_resamples <= KEPT_BYTES
    check_memory(blocks, bootstrap.n_resamples, keep=keep)
    if bootstrap.kind == "multiplier" and linearised is not None:
        # Many draws share the cost of influence values.
        bytes_per_draw = LANES * max(units.count, size)
        shape = BatchShape(draws=int(np.clip(KEPT_BYTES // bytes_per_draw, 1, 16)))
    else:  # Replicates that are too large to keep are too large for wide batches.
        shape = BatchShape(chunks=_chunks(units, settings, size) if wide and keep else 1)
    width = shape.replicates
    firsts = range(0, bootstrap.n_resamples, width)
    estimates = [block.estimate for block in blocks]
    batch = partial(_replicates, estimates, bootstrap, refit, linearised)
    batches = partial(each_batch, batch, units, settings, shape=shape)
    if keep:
        shapes = [block.estimate.shape for block in blocks]
        kept = [np.empty((bootstrap.n_resamples, *of_block)) for of_block in shapes]
        for number, values in enumerate(resumed(batches, firsts, shapes)):
            for whole, part in zip(kept, values, strict=True):
                whole[number * width : (number + 1) * width] = part
        return summarise(blocks, kept, settings)
    return _summarise(blocks, lambda: batches(firsts), settings)


def _replicates(
    estimates: list[Floats],
    bootstrap: Bootstrap,
    refit: Refit | None,
    linearised: Linearised | None,
    batch: list[Draws],
) -> list[Floats]:
    """One batch of replicates (replicates, curves, times) of each of the estimates."""
    if bootstrap.kind == "multiplier" and linearised is not None:
        changes = zip(estimates, linearised(batch), strict=True)
        values = [estimate + change for estimate, change in changes]
    else:
        assert refit is not None
        values = refit(for_refit(batch[0], bootstrap))
        if bootstrap.kind == "multiplier":
            pairs = zip(estimates, values, strict=True)
            values = [estimate + (nudged - estimate) / _NUDGE for estimate, nudged in pairs]
    wanted = sum(draws.lanes for draws in batch)
    return [value[:wanted] for value in values]


def check_memory(blocks: list[Curves], n_resamples: int, *, keep: bool) -> None:
    estimates = sum(block.estimate.size for block in blocks)
    curves = sum(len(block.estimate) for block in blocks)
    # Even of replicates that are not kept, the bands need one number for each curve.
    needed = 8 * max(estimates * (n_resamples if keep else 4 * LANES), curves * n_resamples)
    if needed > MOST_BYTES:
        raise ValueError(
            f"{n_resamples:,} replicates of {estimates:,} estimates need {gigabytes(needed)}, and "
            f"the limit is {gigabytes(MOST_BYTES)}. Ask for fewer times, curves or resamples."
        )


def each_batch(
    work: Callable[[list[Draws]], Outcome],
    units: Units,
    settings: Settings,
    firsts: Sequence[int],
    shape: BatchShape = _ONE_CHUNK,
) -> Iterator[Outcome]:
    """The work's outcome from each of the `firsts` on, given a batch of draws of this shape."""
    bootstrap = settings.bootstrap
    assert bootstrap is not None
    width = shape.chunks * LANES
    scratch = threading.local()  # Fresh memory for each batch would cost as much as the draws.

    def batch(first: int) -> Outcome:
        if not hasattr(scratch, "room"):
            scratch.room = _on_cache_lines((shape.draws, units.count, width))
        rooms = zip(range(first, bootstrap.n_resamples, width), scratch.room, strict=False)
        return work([draw(bootstrap, units, number, room) for number, room in rooms])

    return settings.runner.spread(batch, firsts, "Bootstrap")


def _chunks(units: Units, settings: Settings, size: int) -> int:
    """Wide batches must keep all threads busy, and their memory within bounds."""
    assert settings.bootstrap is not None
    lanes = WIDE * LANES * settings.runner.thread_count()
    bytes_per_lane = units.count * (1 if units.frequency is None else 16) + 4 * size
    enough_work = 3 * lanes <= 2 * settings.bootstrap.n_resamples
    return WIDE if enough_work and lanes * bytes_per_lane <= 6 * KEPT_BYTES else 1


def _on_cache_lines(shape: tuple[int, ...]) -> NDArray[np.int8]:
    room = np.empty(math.prod(shape) + 64, dtype=np.int8)
    return room[-room.ctypes.data % 64 :][: math.prod(shape)].reshape(shape)


def for_refit(draws: Draws, bootstrap: Bootstrap) -> Draws:
    """Multipliers only nudge the weights, so that a refit gives the derivative along them."""
    return draws._replace(base=1.0, scale=_NUDGE) if bootstrap.kind == "multiplier" else draws


def summarise(blocks: list[Curves], replicates: list[Floats], settings: Uncertainty) -> list[str]:
    """Inference from replicates that are at hand."""
    for block, values in zip(blocks, replicates, strict=True):
        values[:, np.isnan(block.estimate)] = np.nan
        block.replicates = values
    return _summarise(blocks, lambda: [replicates], settings)


def _summarise(
    blocks: list[Curves], batches: Callable[[], Iterable[list[Floats]]], settings: Uncertainty
) -> list[str]:
    """Two passes over the replicates: one for the errors, and one for the bands that need them."""
    bootstrap = settings.bootstrap
    assert bootstrap is not None
    sums = [np.zeros((3, *block.estimate.shape)) for block in blocks]
    for values in batches():
        for block, total, value in zip(blocks, sums, values, strict=True):
            rows = np.ascontiguousarray(value).reshape(len(value), block.estimate.size)
            add_deviations(rows, block.estimate.flatten(), total.reshape(3, -1))
    for block, (count, first, second) in zip(blocks, sums, strict=True):
        block.usable = count.astype(np.int64)
        count = np.where(count > 1, count, np.nan)
        se = np.sqrt(np.maximum(second - first**2 / count, 0) / (count - 1))
        # What is left of a constant after rounding must not count as variation.
        noise = 1e-9 if bootstrap.kind == "multiplier" else 1e-13
        size = np.maximum(np.abs(block.estimate), np.nan_to_num(block.ceiling, posinf=0))
        set_errors(block, np.where(se < noise * size, 0.0, se), settings)

    largest: list[list[Floats]] = [[] for _ in blocks]
    for values in batches():
        for block, maxima, value in zip(blocks, largest, values, strict=True):
            if bootstrap.interval == "auto" and is_ratio(block):
                value = _unskewed(value, block.estimate)
            maxima.append(largest_t(value, block.estimate, block.columns["se"]))
    for block, maxima in zip(blocks, largest, strict=True):
        _add_limits_and_band(block, np.concatenate(maxima), settings)
    return _failure_notes(blocks, bootstrap.n_resamples) + _skewness_notes(
        blocks, bootstrap.interval
    )


def _unskewed(ratios: Floats, estimate: Floats) -> Floats:
    """Replicates whose deviations are nearly those of their logarithms, but bounded.

    A small divisor throws a ratio far upwards, which would widen a band that is on the log scale.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return estimate * (1 + 2 * (ratios - estimate) / (np.abs(ratios) + estimate))


def largest_t(values: Floats, centre: Floats, se: Floats) -> Floats:
    """The largest |value - centre| / se of each replicate and curve, where that is known."""
    if not values.shape[1:] == centre.shape == se.shape:
        raise ValueError(f"Replicates of shape {values.shape} do not fit estimates {se.shape}.")
    out = np.empty(values.shape[:2])
    largest_deviations(np.ascontiguousarray(values), centre.copy(), se.copy(), out)
    return out


def _quantiles(values: Floats, levels: Any, method: Any = "linear") -> Floats:
    if not np.isnan(values).any():
        return np.quantile(values, levels, axis=0, method=method)
    empty = np.isnan(values).all(axis=0)  # These stay missing, without NumPy's warning.
    return np.where(
        empty, np.nan, np.nanquantile(np.where(empty, 0.0, values), levels, axis=0, method=method)
    )


def _add_limits_and_band(block: Curves, largest: Floats, settings: Uncertainty) -> None:
    """`largest` (replicates, curves) holds each replicate's largest standardised deviation."""
    assert settings.bootstrap is not None
    level = settings.confidence_level
    z = normal_quantile(level)
    if settings.bootstrap.interval == "auto":
        deviates = np.fmax(_band_deviates(largest, level), z)
        if settings.bootstrap.kind == "multiplier":
            deviates = _for_few_subjects(block, deviates)
        set_limits(block, settings, deviates)
        return
    se = block.columns["se"]
    lower, upper = plain_limits(block, z * se)
    if settings.bootstrap.interval == "percentile" and block.replicates is not None:
        limits = _quantiles(block.replicates, [0.5 - level / 2, 0.5 + level / 2])
        lower, upper = np.where(np.isnan(se), np.nan, np.clip(limits, block.floor, block.ceiling))
    block.columns.update(lower=lower, upper=upper)
    set_band(block, plain_limits(block, np.fmax(_quantiles(largest, level), z)[:, None] * se))
    block.sizes = None


def _band_deviates(largest: Floats, level: float) -> Floats:
    """For each curve, what the deviation of one more replicate would stay below.

    That is the order statistic at (B + 1) level. It is then stretched, because a replicate is part
    of its own standard errors and so looks less extreme than the estimate would.
    """
    quantiles = _quantiles(largest, level, method="weibull")
    count = np.maximum(np.isfinite(largest).sum(axis=0), 1)
    return quantiles * np.sqrt(1 + np.minimum(quantiles**2 / count, 1))


def _for_few_subjects(block: Curves, deviates: Floats) -> Floats:
    """Multipliers have normal tails however few subjects there are, so take Student's instead.

    A share p of a bounded range counts as p (1 - p) / se² subjects, on average over its times.
    """
    if block.floor != 0:
        return deviates
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = block.columns["se"] ** 2 / (block.estimate * (block.ceiling - block.estimate))
        known = np.isfinite(inverse) & (inverse > 0)
        subjects = known.sum(axis=1) / np.where(known, inverse, 0.0).sum(axis=1)
    df = np.maximum(np.nan_to_num(subjects - 1, nan=np.inf, posinf=np.inf), _LEAST_DF)
    return np.asarray(Correction(df).critical(deviates))


def _skewness_notes(blocks: list[Curves], interval: str) -> list[str]:
    """Limits that ignore the bounds fail where the events are few."""
    for block in blocks:
        if interval == "auto" or block.floor != 0:
            continue
        se = block.columns["se"]
        skewed = (se > 0) & (effective_events(block.estimate, se, block.ceiling) < _FEW_EVENTS)
        if (2 * skewed.sum(axis=1) > (se > 0).sum(axis=1)).any():
            return [
                f"The sample is too small for interval={interval!r}: most estimates of some curve "
                f"rest on fewer than {_FEW_EVENTS} events, so its limits and band are too narrow. "
                "The default, interval='auto', allows for that."
            ]
    return []


def _failure_notes(blocks: list[Curves], n_resamples: int) -> list[str]:
    fewest = n_resamples
    times = []
    for block in blocks:
        assert block.usable is not None
        short = (block.usable < n_resamples) & np.isfinite(block.estimate)
        fewest = min(fewest, block.usable[short].min(initial=n_resamples))
        times.append(block.times[short.any(axis=0)])
    if fewest == n_resamples:
        return []
    at = np.concatenate(times)
    where = (
        " of some coefficient" if np.isnan(at).all() else f", at {span(at)}, and are left out there"
    )
    return [
        f"Up to {n_resamples - fewest:,} of {n_resamples:,} replicates gave no estimate{where}; "
        "see usable_replicates()."
    ]


def tail_share(statistic: float, replicates: Floats) -> float:
    """A p-value from replicates under the null hypothesis, which is never exactly 0."""
    replicates = replicates[np.isfinite(replicates)]
    if not np.isfinite(statistic) or not replicates.size:
        return np.nan
    return (1 + int((replicates >= statistic).sum())) / (1 + replicates.size)
