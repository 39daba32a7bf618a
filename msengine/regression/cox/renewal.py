"""Predictions when hazards depend on the time of entry to a state, by sums over a lattice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msengine.data.graph import Pair
from msengine.data.scales import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.inference.batches import stop_if_abandoned
from msengine.regression.synthesis import Question
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.lanes import LANES
from msengine_kernels.renewal import DURATION, TIME, Lattice, occupy, sensitivities

_MOST_EXACT_POINTS = 8000
_POINTS = 2000


class Stay(NamedTuple):
    """One transition's hazard for one profile. Vectors run over all coefficients."""

    pair: Pair
    reset: bool
    baseline: int
    time: Floats
    jump: Floats
    noise: Floats
    mean: Floats
    x: Floats
    beta: Floats
    shift: Callable[
        [str, Floats], Floats | None
    ]  # what readings of a clock add to x, if it is used


def _spacing(jumps: Floats, horizon: float) -> float | None:
    """A step that every jump is a multiple of, if a lattice with it is small enough."""
    gaps = np.diff(np.unique(np.append(jumps, 0.0)))
    least = gaps[gaps > 1e-9 * horizon].min(initial=horizon)
    for step in least / np.arange(1, int(_MOST_EXACT_POINTS * least / horizon) + 1):
        if np.abs(jumps / step - np.rint(jumps / step)).max(initial=0) < 1e-7:
            return float(step)
    return None


def renewal_probabilities(
    stays: list[Stay], question: Question, covariance: Floats | None, remarks: list[str]
) -> Floats:
    """The estimates and variances, (2, states, times)."""
    stays, begin = sorted(stays, key=lambda stay: stay.pair), question.entered
    horizon = (question.times[-1] - begin) or 1.0
    offsets = [stay.time - begin * (not stay.reset) for stay in stays]
    inside = [
        (at > (0 if stay.reset else question.s - begin)) & (at <= horizon * (1 + 1e-12))
        for stay, at in zip(stays, offsets, strict=True)
    ]
    exact = _spacing(
        np.concatenate([at[own] for at, own in zip(offsets, inside, strict=True)]), horizon
    )
    step = exact or horizon / _POINTS
    if not exact:
        remarks.append(
            f"Times are rounded to a lattice of {_POINTS:,} steps, as the model is not Markov."
        )

    def point(time: Any) -> Positions:
        return np.floor((np.asarray(time) - begin) / step + (1e-7 if exact else 0.5)).astype(
            np.int64
        )

    report, start = point(question.times), int(point(question.s))
    points = int(report[-1]) + 1
    readings: Any = step * np.arange(points)
    factors, cells, shifts = np.ones((len(stays), 3, points)), [], []
    for stay, at, own, table in zip(stays, offsets, inside, factors, strict=True):
        earliest = min(1 if stay.reset else start + 1, points - 1)
        cells.append(np.clip(np.rint(at[own] / step), earliest, points - 1).astype(np.int64))
        shifts.append(
            [
                stay.shift(CURRENT_TIME, begin + readings),
                stay.shift(TIME_IN_STATE, readings),
                stay.shift(ENTRY_TIME, begin + readings),
            ]
        )
        for row, shift in zip(table, shifts[-1], strict=True):
            row *= 1.0 if shift is None else np.exp(np.minimum(shift @ stay.beta, 100))
        ratio = question.factors[stay.pair] * np.exp(min(float(stay.x @ stay.beta), 100))
        table[DURATION if stay.reset else TIME] *= ratio * np.bincount(
            cells[-1], stay.jump[own], points
        )
    origins, targets = np.array([stay.pair for stay in stays], dtype=np.int32).T
    first_exit = np.searchsorted(origins, np.arange(question.states + 1)).astype(np.int32)
    lattice = Lattice(
        factors, first_exit, targets.copy(), question.origin, start, question.exponential
    )
    inflow, occupied = np.zeros((2, question.states, points))
    occupy(lattice, inflow, occupied)

    def reward(time: int) -> Floats:
        if not question.areas:
            return np.eye(1, points, report[time])[0]
        edges = np.clip(
            begin + step * (np.arange(points + 1) - 0.5 * (not exact)),
            question.s,
            question.times[time],
        )
        return np.diff(edges)

    out = np.full((2, question.states, report.size), np.nan)
    out[0] = np.column_stack([occupied @ reward(time) for time in range(report.size)])
    if covariance is None:
        return out
    for first in range(0, out[0].size, LANES):
        stop_if_abandoned()
        times, states = np.divmod(
            np.arange(first, min(first + LANES, out[0].size)), question.states
        )
        rewards = np.zeros((question.states, points, LANES))
        slopes = np.zeros((*factors.shape, LANES))
        for lane, (state, time) in enumerate(zip(states, times, strict=True)):
            rewards[state, :, lane] = reward(time)
        sensitivities(lattice, inflow, rewards, slopes)
        gradient, noise = np.zeros((stays[0].x.size, LANES)), dict[int, Floats]()
        for stay, own, cell, moved, slope in zip(stays, inside, cells, shifts, slopes, strict=True):
            gradient += np.outer(stay.x, slope[TIME].sum(axis=0))
            gradient += sum(
                shift.T @ row for shift, row in zip(moved, slope, strict=True) if shift is not None
            )
            sizes = np.bincount(cell, stay.jump[own], points)[cell, None]
            per_jump = slope[DURATION if stay.reset else TIME][cell] / np.where(sizes > 0, sizes, 1)
            gradient -= (stay.mean[own] * stay.jump[own, None]).T @ per_jump
            noise[stay.baseline] = noise.get(stay.baseline, 0) + per_jump * stay.noise[own, None]
        variance = (gradient * (covariance @ gradient)).sum(axis=0) + sum(
            (each**2).sum(axis=0) for each in noise.values()
        )
        out[1, states, times] = variance[: states.size]
    return out
