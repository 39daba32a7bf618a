"""Laying out observed intervals for the kernel: cut where rates change, and packed in lanes."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from msengine.data.wording import gigabytes
from msengine.markov.intensities import Intensities
from msengine_kernels.compiling import Bools, Floats, Positions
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

    def __getitem__(self, rows: Any) -> "Intervals":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Intervals(*(getattr(self, field.name).take(rows, axis=0) for field in fields(self)))

    def chains(self) -> tuple[Positions, Positions]:
        """The first interval of each chain, and how many it has."""
        heads = np.flatnonzero(self.origin != CONTINUED)
        return heads, np.diff(heads, append=self.origin.size)


def runs(first: Positions, sizes: Positions) -> Positions:
    """first[0], first[0] + 1, ... for sizes[0] numbers, then the same from first[1], and so on."""
    return np.repeat(first - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def _crossings(spans: Intervals, model: Intensities) -> list[tuple[Floats, Floats, Any, Any]]:
    """For age and calendar time: cuts, origins, and each interval's first cut and their count."""
    found = []
    for cuts, shift in ((model.breaks, np.zeros(spans.start.size)), (model.periods, spans.birth)):
        if cuts.size:
            first = np.searchsorted(cuts, spans.start + shift, side="right")
            count = np.maximum(np.searchsorted(cuts, spans.stop + shift) - first, 0)
            found.append((cuts, shift, first, count))
    return found


def _pieces(spans: Intervals, model: Intensities) -> tuple[Positions, Floats, Floats, Bools]:
    """Each piece's interval, start and stop, and whether it ends the interval."""
    owners, stops = [], []
    for cuts, shift, first, count in _crossings(spans, model):
        owners.append(own := np.repeat(np.arange(count.size), count))
        stops.append(
            np.clip(cuts[runs(first, count)] - shift[own], spans.start[own], spans.stop[own])
        )
    owner = np.concatenate([*owners, np.arange(spans.stop.size)])
    stop = np.concatenate([*stops, spans.stop])
    if owners:
        order = np.lexsort((stop, owner))
        owner, stop = owner[order], stop[order]
    ends = np.append(owner[1:] != owner[:-1], True)
    return owner, np.where(np.roll(ends, 1), spans.start[owner], np.roll(stop, 1)), stop, ends


class Batch:
    """Chains that come in rising order of their number of pieces."""

    def __init__(self, spans: Intervals, model: Intensities, depth: Positions) -> None:
        owner, start, stop, ends = _pieces(spans, model)
        self.count, states = depth.size, spans.seen.shape[1]
        block, lane = np.divmod(np.arange(depth.size), LANES)
        first = np.append(0, np.cumsum(np.maximum.reduceat(depth, np.flatnonzero(lane == 0))))
        row, column, rows = runs(first[block], depth), np.repeat(lane, depth), int(first[-1])
        opening = np.zeros((first.size - 1, states, LANES), np.int8)
        opening[block, spans.origin[spans.origin != CONTINUED], lane] = 1
        opening[-1, 0, lane[-1] + 1 :] = 1
        length, exact = np.zeros((rows, LANES)), np.zeros((rows, LANES), np.int8)
        length[row, column], exact[row, column] = stop - start, spans.exact[owner] & ends
        seen = np.ones((rows, states, LANES), np.int8)
        seen[row[ends], :, column[ends]] = spans.seen
        self._steps = Steps(
            first, opening.reshape(-1, LANES), length, exact, seen.reshape(-1, LANES)
        )
        age = (start + stop) / 2
        design, known = model.at(spans.features[owner], age, age + spans.birth[owner])
        self.design, self._known = np.zeros((design.shape[1], rows * LANES)), None
        self.design[:, row * LANES + column] = design.T
        if known is not None:
            self._known = np.zeros((known.shape[1], rows * LANES))
            self._known[:, row * LANES + column] = known.T
        self._model = model
        self._ends = np.array(model.graph.transitions, dtype=np.int32).T.copy()

    def _sweep(self, table: Floats, weights: Floats, active: Any = None) -> tuple[Floats, Floats]:
        rates = np.empty((table.shape[1], self.design.shape[1]))
        log_linear(table, self.design.reshape(-1, LANES), rates.reshape(-1, LANES))
        if self._known is not None:
            rates *= self._known
        if active is not None:
            rates[~active] = 0
        chances, scores = np.empty_like(self._steps.length), np.empty_like(rates)
        laid = rates.reshape(-1, LANES), weights.reshape(-1, LANES)
        origin, target = self._ends
        sweep_chains(origin, target, self._steps, *laid, chances, scores.reshape(-1, LANES))
        return chances, scores

    def _padded(self, weights: Any) -> Floats:
        out = np.zeros((self._steps.first.size - 1) * LANES)
        out[: self.count] = weights
        return out

    def _per_chain(self, values: Floats, how: Any = np.add) -> Floats:
        values, first = values.reshape(-1, LANES), self._steps.first
        if len(values) >= first.size:
            values = how.reduceat(values, first[:-1])
        return values.ravel()[: self.count]

    def chances(self, table: Floats, active: Bools | None = None) -> Floats:
        """Of each chain, with only the active transitions. `table` holds the coefficients."""
        chances = self._sweep(table, np.empty(0), active)[0]
        return self._per_chain(np.nan_to_num(chances), np.multiply)

    def totals(self, table: Floats, weights: Floats) -> tuple[float, Floats]:
        """The weighted log likelihood, and its gradient in the shape of the table."""
        chances, scores = self._sweep(table, self._padded(weights))
        slopes = np.zeros((table.size, LANES))
        table_slopes(
            self.design.reshape(-1, LANES), scores.reshape(-1, LANES), len(chances), slopes
        )
        with np.errstate(all="ignore"):
            loglik = float((self._per_chain(np.log(chances)) * weights).sum())
            return loglik, slopes.sum(axis=1).reshape(table.shape)

    def scores(self, table: Floats) -> Floats:
        """(chains, parameters)"""
        scores, index = self._sweep(table, self._padded(1.0))[1], self._model.index
        out = np.zeros((index.max() + 1, self.count))
        for column, k in np.argwhere(index >= 0):
            out[index[column, k]] += self._per_chain(self.design[column] * scores[k])
        return out.T


def pack(spans: Intervals, model: Intensities) -> tuple[list[Batch], Positions]:
    """The batches, and the chains in the order in which they hold them."""
    heads, sizes = spans.chains()
    pieces = sum((count for *_, count in _crossings(spans, model)), np.ones_like(spans.origin))
    depth = np.add.reduceat(pieces, heads)
    if (size := 8 * int(depth.sum()) * (sum(model.index.shape) + 2)) > _MOST_BYTES:
        raise ValueError(
            f"Cutting follow-up where rates change gives {depth.sum():,} pieces, or "
            f"{gigabytes(size)}; the limit is {gigabytes(_MOST_BYTES)}. Use wider bands of age "
            "and period, or round the ages and dates of birth of a survey."
        )
    # Chains of like length need a like number of terms.
    length = np.add.reduceat(spans.stop - spans.start, heads)
    order = np.argsort(depth + length / (2 * length.max() + 1e-300), kind="stable")
    starts = np.flatnonzero(np.diff(np.cumsum(depth[order]) // _STEPS_PER_BATCH)) + 1
    parts = np.split(order, np.unique(starts[starts >= LANES] // LANES * LANES))
    return [Batch(spans[runs(heads[p], sizes[p])], model, depth[p]) for p in parts], order
