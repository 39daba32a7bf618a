"""Sorting, searching and adding up, for large arrays."""

from typing import Any

import numpy as np

from msengine_kernels.compiling import Floats, Positions


def stable_order(times: Floats) -> Positions:
    """As np.argsort(times, kind="stable"), for times that are finite or -inf."""
    # NumPy sorts integers several times faster than it finds an order.
    if times.size < 1000:
        return np.argsort(times, kind="stable")
    bits = int(times.size).bit_length()
    high = times.max()
    low = times.min(where=times > -np.inf, initial=high)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        scale = 2.0 ** (62 - bits) / (high - low or 1.0)
    if not 0 < scale < np.inf:
        return np.argsort(times, kind="stable")
    # Each key is a rounded time, followed by the position that it came from.
    keys = np.maximum((times - low) * scale, -1.0).astype(np.int64)
    keys <<= bits
    keys |= np.arange(times.size)
    keys.sort()
    rounded = keys >> bits
    order = keys & ((1 << bits) - 1)
    tied = np.flatnonzero(rounded[1:] == rounded[:-1])
    if (times[order[tied]] > times[order[tied + 1]]).any():
        return order[np.argsort(times[order], kind="stable")]  # Quick, as it is almost in order.
    return order


def count_up_to(times: Floats, values: Floats) -> Positions:
    """How many of the ascending times are at or before each value."""
    if times.size < 4096:
        return np.searchsorted(times, values, side="right")
    order = stable_order(values)
    out = np.empty(values.size, dtype=np.int64)
    out[order] = np.searchsorted(times, values[order], side="right")  # In order, it stays in cache.
    return out


def sums_by(codes: Any, values: Any, size: int = 0) -> Floats:
    """np.bincount, which gives integers when there is nothing to add up, always as floats."""
    return np.bincount(codes, values, size).astype(np.float64, copy=False)
