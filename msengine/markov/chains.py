"""Laying out observed intervals for the kernel: cut where rates change, and packed in lanes."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from msengine.data.wording import gigabytes
from msengine.markov.intensities import Intensities
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.panel_likelihood import Steps, log_linear, sweep_chains, table_slopes
from msengine_kernels.simd.lanes import LANES

CONTINUED = -1
_STEPS_PER_BATCH = 2**14  # Its rates and scores stay in the cache.
_MOST_BYTES = 2**33


@dataclass(frozen=True, eq=False)
class Intervals:
    """From one observation to the next. A chain runs from a known state until the next one."""

    origin: Positions  # the state at `start`, or CONTINUED where the interval before says it
    seen: Bools  # (intervals, states): where the subject may be at `stop`
    exact: Bools  # that state was entered at `stop`
    start: Floats
    stop: Floats
    birth: Floats
    features: Floats  # (intervals, columns): the coded covariates

    def __getitem__(self, rows: Positions) -> "Intervals":
        return Intervals(*(getattr(self, field.name).take(rows, axis=0) for field in fields(self)))

    def chains(self) -> tuple[Positions, Positions]:
        """The first interval of each chain, and how many it has."""
        heads = np.flatnonzero(self.origin != CONTINUED)
        return heads, np.diff(heads, append=self.origin.size)


def known_state(seen: Bools, otherwise: Positions | int = CONTINUED) -> Positions:
    """For each row of (rows, states), its state if it has just one."""
    states = np.arange(seen.shape[1], dtype=np.float32)
    # A product is several times as fast as sums along such short rows.
    count, total = np.array([np.ones_like(states), states]) @ seen.T.astype(np.float32)
    return np.where(count == 1, total.astype(np.int64), otherwise)


def runs(first: Positions, sizes: Positions) -> Positions:
    """first[0], first[0] + 1, ... for sizes[0] numbers, then the same from first[1], and so on."""
    return np.repeat(first - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


class _Crossings(NamedTuple):
    """The changes of rates within each interval, on the scale of age or of calendar time."""

    cuts: Floats
    zero: Floats  # the scale's reading at age 0
    first: Positions  # among the cuts
    number: Positions


def _crossings(intervals: Intervals, intensities: Intensities) -> list[_Crossings]:
    scales = [
        (intensities.breaks, np.zeros(intervals.start.size)),
        (intensities.periods, intervals.birth),
    ]
    crossings = []
    for cuts, zero in scales:
        if cuts.size:
            first = np.searchsorted(cuts, intervals.start + zero, side="right")
            number = np.maximum(np.searchsorted(cuts, intervals.stop + zero) - first, 0)
            crossings.append(_Crossings(cuts, zero, first, number))
    return crossings


class _ConstantPieces(NamedTuple):
    """The parts of intervals in which no rate changes."""

    interval: Positions
    start: Floats
    stop: Floats
    is_last: Bools  # in its interval


def _pieces(intervals: Intervals, intensities: Intensities) -> _ConstantPieces:
    owners = []
    stops = []
    for cuts, zero, first, number in _crossings(intervals, intensities):
        owner = np.repeat(np.arange(number.size), number)
        ages = cuts[runs(first, number)] - zero[owner]
        owners.append(owner)
        stops.append(np.clip(ages, intervals.start[owner], intervals.stop[owner]))
    interval = np.concatenate([*owners, np.arange(intervals.stop.size)])
    stop = np.concatenate([*stops, intervals.stop])
    if owners:
        order = np.lexsort((stop, interval))
        interval = interval[order]
        stop = stop[order]
    is_last = np.append(interval[1:] != interval[:-1], True)
    start = np.where(np.roll(is_last, 1), intervals.start[interval], np.roll(stop, 1))
    return _ConstantPieces(interval, start, stop, is_last)


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainBatch:
    """Chains side by side in blocks of LANES. A block has a row for each piece of its longest.

    A place is a row and a lane. Methods take `coefficients` as (design columns, transitions).
    """

    count: int  # of chains
    steps: Steps
    design: Floats  # (columns, places)
    known: Floats | None  # (transitions, places): the known factors of the rates, unless all are 1
    ends: Codes  # (2, transitions): the states that are left and entered
    index: Positions  # as in `Intensities`

    @classmethod
    def of(cls, intervals: Intervals, intensities: Intensities, depth: Positions) -> "ChainBatch":
        """From chains in rising order of `depth`, which is their number of pieces."""
        pieces = _pieces(intervals, intensities)
        states = intervals.seen.shape[1]
        block, lane = np.divmod(np.arange(depth.size), LANES)
        first_row = np.append(0, np.cumsum(np.maximum.reduceat(depth, np.flatnonzero(lane == 0))))
        rows = int(first_row[-1])
        piece_row = runs(first_row[block], depth)
        piece_lane = np.repeat(lane, depth)

        opening = np.zeros((first_row.size - 1, states, LANES), np.int8)
        opening[block, intervals.origin[intervals.origin != CONTINUED], lane] = 1
        opening[-1, 0, lane[-1] + 1 :] = 1  # Spare lanes stay in some state, with probability 1.
        length = np.zeros((rows, LANES))
        length[piece_row, piece_lane] = pieces.stop - pieces.start
        exact = np.zeros((rows, LANES), np.int8)
        exact[piece_row, piece_lane] = intervals.exact[pieces.interval] & pieces.is_last
        seen = np.ones((rows, states, LANES), np.int8)
        seen[piece_row[pieces.is_last], :, piece_lane[pieces.is_last]] = intervals.seen

        def by_place(by_piece: Floats) -> Floats:
            out = np.zeros((by_piece.shape[1], rows * LANES))
            out[:, piece_row * LANES + piece_lane] = by_piece.T
            return out

        age = (pieces.start + pieces.stop) / 2
        date = age + intervals.birth[pieces.interval]
        design, known = intensities.at(intervals.features[pieces.interval], age, date)
        return cls(
            count=depth.size,
            steps=Steps(first_row, _in_lanes(opening), length, exact, _in_lanes(seen)),
            design=by_place(design),
            known=None if known is None else by_place(known),
            ends=np.array(intensities.graph.transitions, dtype=np.int32).T.copy(),
            index=intensities.index,
        )

    def _sweep(
        self, coefficients: Floats, weights: Floats, factors: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The chance at each place; and unless `weights` is empty, the score in each log rate."""
        rates = np.empty((coefficients.shape[1], self.design.shape[1]))
        log_linear(coefficients, _in_lanes(self.design), _in_lanes(rates))
        if self.known is not None:
            rates *= self.known
        if factors is not None:
            rates *= factors[:, None]
        chances = np.empty_like(self.steps.length)
        scores = np.empty_like(rates)
        origin, target = self.ends
        sweep_chains(
            origin,
            target,
            self.steps,
            _in_lanes(rates),
            _in_lanes(weights),
            chances,
            _in_lanes(scores),
        )
        return chances, scores

    def _padded(self, weights: Floats | float) -> Floats:
        out = np.zeros((self.steps.first.size - 1) * LANES)
        out[: self.count] = weights
        return out

    def _per_chain(self, values: Floats, combine: np.ufunc = np.add) -> Floats:
        values = _in_lanes(values)
        first_row = self.steps.first
        if len(values) >= first_row.size:  # Some block has several rows.
            values = combine.reduceat(values, first_row[:-1])
        return values.ravel()[: self.count]

    def chances(self, coefficients: Floats, factors: Floats | None = None) -> Floats:
        """Of each chain, with the rate of each transition multiplied by its factor."""
        chances, _ = self._sweep(coefficients, np.empty(0), factors)
        return self._per_chain(np.nan_to_num(chances), np.multiply)

    def totals(self, coefficients: Floats, weights: Floats) -> tuple[float, Floats]:
        """The weighted log likelihood, and its gradient in the coefficients."""
        chances, scores = self._sweep(coefficients, self._padded(weights))
        slopes = np.zeros((coefficients.size, LANES))
        table_slopes(_in_lanes(self.design), _in_lanes(scores), len(chances), slopes)
        with np.errstate(all="ignore"):
            loglik = float((self._per_chain(np.log(chances)) * weights).sum())
            return loglik, slopes.sum(axis=1).reshape(coefficients.shape)

    def scores(self, coefficients: Floats) -> Floats:
        """(chains, parameters)"""
        _, scores = self._sweep(coefficients, self._padded(1.0))
        out = np.zeros((self.index.max() + 1, self.count))
        for column, transition in np.argwhere(self.index >= 0):
            parameter = self.index[column, transition]
            out[parameter] += self._per_chain(self.design[column] * scores[transition])
        return out.T


def _in_lanes(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, LANES)


def pack(intervals: Intervals, intensities: Intensities) -> tuple[list[ChainBatch], Positions]:
    """The batches, and the chains in the order in which they hold them."""
    heads, sizes = intervals.chains()
    pieces = np.ones_like(intervals.origin)
    for crossings in _crossings(intervals, intensities):
        pieces = pieces + crossings.number
    depth = np.add.reduceat(pieces, heads)
    memory = 8 * int(depth.sum()) * (sum(intensities.index.shape) + 2)
    if memory > _MOST_BYTES:
        raise ValueError(
            f"Cutting follow-up where rates change gives {depth.sum():,} pieces, or "
            f"{gigabytes(memory)}; the limit is {gigabytes(_MOST_BYTES)}. Use wider bands of age "
            "and period, or round the ages and dates of birth of a survey."
        )
    # Chains of like length need a like number of terms.
    length = np.add.reduceat(intervals.stop - intervals.start, heads)
    order = np.argsort(depth + length / (2 * length.max() + 1e-300), kind="stable")
    starts = np.flatnonzero(np.diff(np.cumsum(depth[order]) // _STEPS_PER_BATCH)) + 1
    parts = np.split(order, np.unique(starts[starts >= LANES] // LANES * LANES))
    batches = [
        ChainBatch.of(intervals[runs(heads[part], sizes[part])], intensities, depth[part])
        for part in parts
    ]
    return batches, order
