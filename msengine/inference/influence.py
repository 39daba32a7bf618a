"""Errors and multiplier bands from influence values that are too many to hold at all times."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from msengine.data.units import Units
from msengine.inference.bootstrap import Draws, multiplied
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import check_memory, each_batch, summarise
from msengine.inference.settings import Settings
from msengine.results.covariances import square_root
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats
from msengine_kernels.simd.lanes import LANES

# Each span of a block's times, with the influence (units, curves, times) of each unit there.
Influences = Iterable[tuple[slice, Floats]]

_MOST_VALUES = 2**25  # in memory at once
_WIDEST_PRODUCT = 64


def spans_of(times: int, values_each: int) -> list[slice]:
    """Of the times, such that the values of one span fit in memory."""
    step = max(_MOST_VALUES // max(values_each, 1), 1)
    return [slice(first, min(first + step, times)) for first in range(0, times, step)]


def infer_from_influence(
    blocks: list[Curves], influences: Sequence[Influences], settings: Settings, units: Units
) -> list[str]:
    """Fill in analytic errors, or the limits and bands of a multiplier bootstrap; return notes."""
    pairs = list(zip(blocks, influences, strict=True))
    if settings.bootstrap is None:
        for curves, of_block in pairs:
            add_errors(curves, of_block, settings, units)
        return []
    check_memory(blocks, settings.bootstrap.n_resamples, keep=True)
    replicates = [multiplier_replicates(*pair, settings, units) for pair in pairs]
    return summarise(blocks, replicates, settings)


def add_errors(curves: Curves, influences: Influences, settings: Settings, units: Units) -> None:
    """The curves keep their covariances at each time, which is all that contrasts need."""
    count, times = curves.estimate.shape
    variance = np.full((count, times), np.nan)
    loadings = np.zeros((count, times, count))
    for span, influence in influences:
        for time, covariance in enumerate(_covariances(influence, units), span.start):
            known = np.flatnonzero(np.isfinite(covariance.diagonal()))
            variance[known, time] = covariance.diagonal()[known]
            loadings[known, time, : known.size] = square_root(covariance[np.ix_(known, known)])
    loadings[np.isnan(variance)] = np.nan
    curves.loadings = loadings
    add_limits(curves, np.sqrt(variance), settings)


def _covariances(influence: Floats, units: Units) -> Iterator[Floats]:
    """Between the curves at each time. One product serves a few times, as that is quicker."""
    count, times = influence.shape[1:]
    step = max(_WIDEST_PRODUCT // count, 1)
    for first in range(0, times, step):
        some = influence[:, :, first : first + step]
        width = some.shape[2]
        covariance = units.covariance(some.reshape(len(some), -1))
        yield from (covariance[time::width, time::width] for time in range(width))


def multiplier_replicates(
    curves: Curves, influences: Influences, settings: Settings, units: Units
) -> Floats:
    """(resamples, curves, times). Draws are quick to make again for each span of the times."""
    assert settings.bootstrap is not None
    resamples = settings.bootstrap.n_resamples
    # Influence values would take longer to send to a cluster than to add up.
    settings = replace(settings, runner=replace(settings.runner, client=None))
    replicates = np.empty((resamples, *curves.estimate.shape))
    for span, influence in influences:
        work = partial(_multiplied, influence.reshape(len(influence), -1))
        batches = each_batch(work, units, settings, range(0, resamples, LANES))
        replicates[:, :, span] = np.concatenate(list(batches)).reshape(-1, *influence.shape[1:])
    return replicates + curves.estimate


def _multiplied(influence: Floats, batch: list[Draws]) -> Floats:
    return multiplied(influence, batch[0])
