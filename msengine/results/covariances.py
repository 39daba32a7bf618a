"""The covariances between curves: for contrasts, and in the form that is saved."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats, Positions

_CHUNK_VALUES = 2**22
_MOST_HELD = 2**25  # values of roots in memory at once
_MOST_WORK = 2 * 10**8  # values of roots that saving computes


def chunks(outputs: int, values_each: int) -> Iterator[slice]:
    """Outputs are taken a few at a time, since each can have a value for every unit or jump."""
    from msengine_kernels.simd.lanes import LANES  # A saved result opens without Numba.

    size = LANES * max(_CHUNK_VALUES // (LANES * max(values_each, 1)), 1)
    for first in range(0, outputs, size):
        yield slice(first, first + size)


def variances(root: Floats, subtracted: int) -> Floats:
    """From a root (sources, outputs), so many of whose last sources count negatively."""
    added, taken = np.split(root, [len(root) - subtracted])
    squares = np.einsum("sk,sk->k", added, added) - np.einsum("sk,sk->k", taken, taken)
    return np.maximum(squares, 0)


def square_root(covariance: Floats) -> Floats:
    """A matrix whose product with its transpose is the covariance."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    scale[covariance.diagonal() == 0] = 0.0  # Rounding must not pass for the error of a constant.
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def are_linked(first: Curves, second: Curves) -> bool:
    """Whether the covariances between the curves of these blocks are known."""
    if not (first.sources and second.sources):
        return False
    return first is second or (first.source is not None and first.source == second.source)


class WeightedEstimates(NamedTuple):
    """Estimates of one block, each with its weight in a sum."""

    block: Curves
    curves: Positions
    times: Positions  # among those with inference
    weights: Floats


def errors_of_sums(term: WeightedEstimates, base: WeightedEstimates) -> Floats:
    """The standard error of each weighted estimate of `term` plus that of `base`.

    The blocks are linked. Many sums share their estimate of `base`, so its root is kept if it fits.
    """
    sources = term.block.sources
    distinct, place = np.unique([base.curves, base.times], axis=1, return_inverse=True)
    kept = base.block.root(*distinct) if distinct.shape[1] * sources <= _MOST_HELD else None
    errors = np.empty(term.curves.size)
    for chunk in chunks(errors.size, sources):
        if kept is None:
            base_root = base.block.root(base.curves[chunk], base.times[chunk])
        else:
            base_root = kept[:, place.ravel()[chunk]]
        root = term.block.root(term.curves[chunk], term.times[chunk]) * term.weights[chunk]
        root += base_root * base.weights[chunk]
        errors[chunk] = np.sqrt(variances(root, term.block.subtracted))
    return errors


def with_loadings(blocks: list[Curves]) -> list[Curves] | None:
    """The blocks with loadings in place of roots that are computed on demand; None if too large."""
    linked: dict[object, list[int]] = {}
    for number, block in enumerate(blocks):
        if block.roots is not None:
            linked.setdefault((block.source, block.times[block.inferred].tobytes()), []).append(
                number
            )
    sets = [[blocks[number] for number in numbers] for numbers in linked.values()]
    sizes = [(sum(len(block.labels) for block in each), each[0]) for each in sets]
    work = sum(curves * first.inferred.size * first.sources for curves, first in sizes)
    kept = sum(curves * first.inferred.size * min(curves, first.sources) for curves, first in sizes)
    widest = max((curves * first.sources for curves, first in sizes), default=0)
    if work > _MOST_WORK or max(kept, widest) > _MOST_HELD:
        return None
    changed = list(blocks)
    for source, (numbers, each) in enumerate(zip(linked.values(), sets, strict=True)):
        for number, loadings in zip(numbers, _joint_loadings(each), strict=True):
            changed[number] = replace(blocks[number], roots=None, loadings=loadings, source=source)
    return changed


def _joint_loadings(blocks: list[Curves]) -> list[Floats]:
    """For linked blocks with the same times. Only the covariances at one time are kept."""
    counts = [len(block.labels) for block in blocks]
    times = np.arange(blocks[0].inferred.size)
    sources = blocks[0].sources
    loadings = np.empty((sum(counts), times.size, min(sum(counts), sources)))
    step = max(_CHUNK_VALUES // (sources * sum(counts)), 1)
    for first in range(0, times.size, step):
        some = times[first : first + step]
        roots = [
            block.root(np.arange(count).repeat(some.size), np.tile(some, count))
            for block, count in zip(blocks, counts, strict=True)
        ]
        by_time = np.hstack(roots).reshape(sources, -1, some.size).transpose(2, 0, 1)
        unknown = ~np.isfinite(by_time).all(axis=1, keepdims=True)
        factor = _smallest_root(np.where(unknown, 0.0, by_time), blocks[0].subtracted)
        loadings[:, some] = np.where(unknown, np.nan, factor).transpose(2, 0, 1)
    return np.split(loadings, np.cumsum(counts)[:-1])


def _smallest_root(roots: Floats, subtracted: int) -> Floats:
    """From (times, sources, curves), roots with at most a source a curve, none subtracted."""
    rank = min(roots.shape[1:])
    added, taken = np.split(roots, [roots.shape[1] - subtracted], axis=1)
    if not subtracted:
        return np.asarray(np.linalg.qr(added, mode="r"))
    values, vectors = np.linalg.eigh(added.mT @ added - taken.mT @ taken)
    factor = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]).mT[:, -rank:]
    # A curve without any error must not get one from the rounding of the eigenvectors.
    return np.where(roots.any(axis=1, keepdims=True), factor, 0.0)
