"""Where the boxes, arrows and labels of a box diagram go, so that none covers another."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine_kernels.compiling import Floats

_MOST_LAYERS = 5
_MOST_SEARCHED = 12  # states
_CLEARANCE = 0.11  # of an arrow from the centre of another box, in the unit square
_BENDS = (0.0, 0.12, -0.12, 0.22, -0.22, 0.35, -0.35)
_SHARPEST_BEND = 0.4
_ALONG = np.linspace(0, 1, 81)
_SPOTS = slice(10, 71)  # of those, for a label
_COLLISION = 1000.0  # as a cost
_COVERING = 10.0
_ROUNDS = 4


class Arrangement(NamedTuple):
    """Of the transitions between two states."""

    bends: list[float]  # as Matplotlib's "arc3" takes them
    labels: Floats  # (transitions, 2) their centres
    collisions: int  # of boxes and labels with each other
    blemishes: int  # labels that cover another arrow, and arrows that must go round a box


def placements(graph: Graph) -> list[Floats]:
    """Some to try, as (states, 2) in the unit square: from left to right, or in a ring."""
    columns = [graph.transient, sorted(graph.absorbing)]
    if max(map(len, columns)) <= 2:
        places = np.zeros((len(graph.states), 2))
        for x, column in enumerate(columns):
            places[column] = [(x, 0.5 if len(column) == 1 else 1 - k) for k in range(len(column))]
        return [places]
    angles = 2 * np.pi * np.arange(len(graph.states)) / len(graph.states)
    ring = np.column_stack([-np.cos(angles), np.sin(angles)])
    ring = (ring - ring.min(axis=0)) / np.ptp(ring, axis=0)
    pairs = np.array(sorted({tuple(sorted(p)) for p in graph.transitions if p[0] != p[1]}))
    if len(ring) > _MOST_SEARCHED or not pairs.size:
        return [ring]
    layer = _layers(graph)
    if not 0 < layer.max() < _MOST_LAYERS:
        return [_untangled(ring, pairs)]
    layered = min(_layered(layer, pairs), key=lambda places: _clutter(places, pairs))
    return [layered, _untangled(ring, pairs)]


def _untangled(ring: Floats, pairs: np.ndarray) -> Floats:
    """All states but the first change places while that helps."""
    least = _clutter(ring, pairs)
    for _, (first, second) in product(range(2), combinations(range(1, len(ring)), 2)):
        trial = ring.copy()
        trial[[first, second]] = ring[[second, first]]
        if (clutter := _clutter(trial, pairs)) < least - 1e-9:
            ring = trial
            least = clutter
    return ring


def _layers(graph: Graph) -> np.ndarray:
    """The most moves forward that lead to each state. The absorbing states come last."""
    layer = np.zeros(len(graph.states), dtype=int)
    for origin, target in sorted(graph.transitions):
        if origin < target:
            layer[target] = max(layer[target], layer[origin] + 1)
    layer[sorted(graph.absorbing)] = layer[graph.transient].max() + 1
    return layer


def _layered(layer: np.ndarray, pairs: np.ndarray) -> Iterator[Floats]:
    """From a few beginnings, states move up and down their layers while that helps."""
    levels = np.linspace(1, 0, max(5, 2 * np.bincount(layer).max() - 1))
    for shuffled in range(3):
        places = np.column_stack([layer / layer.max(), np.full(layer.size, 0.5)])
        for members in (np.flatnonzero(layer == k) for k in np.unique(layer)):
            if members.size > 1:
                spread = np.linspace(0, levels.size - 1, members.size).round().astype(int)
                places[np.roll(members, shuffled * members[0]), 1] = levels[spread]
        least = _clutter(places, pairs)
        for _, state, level in product(range(2), range(layer.size), levels):
            trial = places.copy()
            trial[(layer == layer[state]) & (places[:, 1] == level), 1] = places[state, 1]
            trial[state, 1] = level
            if (clutter := _clutter(trial, pairs)) < least - 1e-9:
                places = trial
                least = clutter
        yield places


def _cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _clutter(places: Floats, pairs: np.ndarray) -> float:
    """Straight arrows that cross or pass through boxes, and boxes that crowd each other."""
    start = places[pairs[:, 0], None]
    run = places[pairs[:, 1], None] - start
    offsets = places - start  # (arrows, states, 2)
    along = (offsets * run).sum(axis=2) / (run**2).sum(axis=2)
    side = _cross(run, offsets) / np.linalg.norm(run, axis=2)
    through = (np.abs(side) < _CLEARANCE) & (along > 0.01) & (along < 0.99)
    parts = side[:, pairs[:, 0]] * side[:, pairs[:, 1]] < -1e-9
    distances = np.linalg.norm(places - places[:, None], axis=2)[np.triu_indices(len(places), 1)]
    crowding = (0.02 / distances**2).sum()
    return float(4 * through.sum() + (parts & parts.T).sum() / 2 + crowding)


def _arc(start: Floats, end: Floats, bend: float) -> Floats:
    control = (start + end) / 2 + bend * (end - start)[::-1] * [1, -1]
    t = _ALONG[:, None]
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end


def _overlaps(centres: Floats, size: Floats, others: Floats, sizes: Floats) -> np.ndarray:
    """(centres, others)"""
    return np.asarray((np.abs(centres[:, None] - others) < (size + sizes) / 2).all(axis=2))


def arrange(centres: Floats, sizes: Floats, pairs: list[Pair], label_size: Floats) -> Arrangement:
    """Bend the arrows round the boxes, and slide each label along its arrow to a free place.

    All lengths are in one unit. After the states, `centres` may have further things to avoid.
    """
    collisions = sum(
        int(_overlaps(centres[[a]], sizes[a], centres[[b]], sizes[b])[0, 0])
        for a, b in combinations(range(len(centres)), 2)
    )
    bends = [
        _bend(centres, sizes, pair, label_size if pair[::-1] in pairs else None) for pair in pairs
    ]
    arcs = [_arc(centres[a], centres[b], bend) for (a, b), bend in zip(pairs, bends, strict=True)]
    costs = []
    for number, arc in enumerate(arcs):
        spots = arc[_SPOTS]
        # Beside a box there must be room for an arrowhead.
        cost = _COLLISION * _overlaps(spots, label_size, centres, sizes).sum(axis=1)
        cost += 3 * _overlaps(spots, 1.7 * label_size, centres, sizes).sum(axis=1)
        for other in (*arcs[:number], *arcs[number + 1 :]):
            cost += _COVERING * _overlaps(spots, label_size, other, np.zeros(2)).any(axis=1)
        costs.append(cost + np.abs(_ALONG[_SPOTS] - 0.5))
    labels = np.full((len(arcs), 2), np.inf)
    least = np.zeros(len(arcs))
    for _, number in product(range(_ROUNDS), np.argsort([np.ptp(a, axis=0).sum() for a in arcs])):
        spots = arcs[number][_SPOTS]
        labels[number] = np.inf
        taken = _overlaps(spots, label_size, labels, label_size).sum(axis=1)
        cost = costs[number] + _COLLISION * taken
        labels[number] = spots[cost.argmin()]
        least[number] = cost.min()
    detours = sum(b != 0 and pair[::-1] not in pairs for pair, b in zip(pairs, bends, strict=True))
    collisions += int((least >= _COLLISION).sum())
    return Arrangement(bends, labels, collisions, detours + int((least >= _COVERING).sum()))


def _bend(centres: Floats, sizes: Floats, pair: Pair, label_size: Floats | None) -> float:
    """The slightest that passes the fewest other boxes.

    With a `label_size` there is an arrow back, from which the label must keep clear.
    """
    others = ~np.isin(np.arange(len(centres)), pair)

    def boxes_passed(bend: float) -> int:
        arc = _arc(centres[pair[0]], centres[pair[1]], bend)
        return int(_overlaps(arc, np.zeros(2), centres[others], sizes[others]).any(axis=0).sum())

    if label_size is None:
        return min(_BENDS, key=boxes_passed)
    run = np.abs(centres[pair[1]] - centres[pair[0]])
    least = min(0.6 * (run[::-1] @ label_size) / (run @ run or 1.0), _SHARPEST_BEND)
    return min(np.linspace(max(least, 0.08), _SHARPEST_BEND, 4), key=boxes_passed)
