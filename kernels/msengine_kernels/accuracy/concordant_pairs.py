"""Concordant pairs in risk sets, from trees of running sums over the ranks of a score.

A node has LANES children, and holds for each the weight in the children before it. So adding a
weight is one vector operation for each level, and reading a sum is one number for each.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.hazards.partial_likelihood import RiskSets
from msengine_kernels.simd.lanes import LANES, add_to, item, load, prefetch

_BITS = LANES.bit_length() - 1
_AHEAD = 12  # Rows lie in no order of their ranks, so their nodes are fetched so many places early.
# The share of a weight in child c that each lane gains, in the leaves and above. A tie is a half.
_STEPS = np.triu(np.ones((LANES, LANES)), 1) + np.array([0.5, 0.0])[:, None, None] * np.eye(LANES)


class ScoredRows(NamedTuple):
    """The rows of some `RiskSets`."""

    rank: Codes  # of the score, from 0
    by_entry: Positions  # the rows in ascending order of `entry`
    first_node: Positions  # (levels + 1,) of a tree, from the leaves up


def tree_levels(ranks: int) -> Positions:
    """The `first_node` of a tree over so many ranks."""
    nodes = [(max(ranks, 1) - 1) // LANES + 1]
    while nodes[-1] > 1:
        nodes.append((nodes[-1] - 1) // LANES + 1)
    return np.cumsum(np.array([0, *nodes], dtype=np.int64))


@inlined
def _add(tree: Floats, first_node: Positions, rank: int, weight: float) -> None:
    place = np.int64(rank)
    for level in range(first_node.size - 1):
        step = load(_STEPS, (min(level, 1), place & (LANES - 1)))
        place >>= _BITS
        add_to(tree, item(first_node, level) + place, weight * step)


@inlined
def _below(tree: Floats, first_node: Positions, rank: int) -> float:
    place = np.int64(rank)
    total = 0.0
    for level in range(first_node.size - 1):
        total += item(tree, (item(first_node, level) + (place >> _BITS), place & (LANES - 1)))
        place >>= _BITS
    return total


@inlined
def _fetch(tree: Floats, first_node: Positions, rank: int) -> None:
    """The nodes of the two lowest levels. The others stay in the cache."""
    place = np.int64(rank)
    for level in range(min(first_node.size - 1, 2)):
        place >>= _BITS
        node = item(first_node, level) + place
        prefetch(tree, (node, 0))
        prefetch(tree, (node, LANES // 2))
        prefetch(tree, (node, LANES - 1))


@kernel
def count_pairs(
    sets: RiskSets, rows: ScoredRows, weight: Floats, concordant: Floats, comparable: Floats
) -> None:
    """For each row the weight of the rows that it is compared with, and of those that agree.

    A row with an event is compared with each row that is at risk then and has no event then.

        comparable_i += Σ_j w_j
        concordant_i += Σ_j w_j (1[the event's score is higher] + 1[tie] / 2)

    The sweep runs back in time. A row reads the tree of events when it joins the risk set and when
    it leaves, and the difference is that of the events in between.

    Source: Harrell's concordance, as in Therneau and Atkinson's vignette "Concordance";
    docs/methods.md, "Accuracy".
    Twin: `concordance` in tests/naive/accuracy.py.
    """
    levels = rows.first_node
    at_risk = np.zeros((levels[-1], LANES))
    failed = np.zeros((levels[-1], LANES))
    all_at_risk = 0.0
    all_failed = 0.0
    joined = sets.exit.size  # The rows from here on have joined.
    left = sets.exit.size  # And so for `by_entry`.
    events = sets.events.size
    for time in range(sets.first_time[-1] - 1, -1, -1):
        last_event = events
        while joined > 0 and sets.exit[joined - 1] > time:
            joined -= 1
            coming = rows.rank[max(joined - _AHEAD, 0)]
            _fetch(at_risk, levels, coming)
            _fetch(failed, levels, coming)
            if events > 0 and sets.events[events - 1] == joined:
                events -= 1
                continue
            _add(at_risk, levels, rows.rank[joined], weight[joined])
            all_at_risk += weight[joined]
            concordant[joined] -= all_failed - _below(failed, levels, rows.rank[joined])
            comparable[joined] -= all_failed
        for event in range(events, last_event):
            i = sets.events[event]
            concordant[i] += _below(at_risk, levels, rows.rank[i])
            comparable[i] += all_at_risk
            _add(failed, levels, rows.rank[i], weight[i])
            all_failed += weight[i]
        for event in range(events, last_event):
            i = sets.events[event]
            _add(at_risk, levels, rows.rank[i], weight[i])
            all_at_risk += weight[i]
            concordant[i] -= all_failed - _below(failed, levels, rows.rank[i])
            comparable[i] -= all_failed
        while left > 0 and sets.entry[rows.by_entry[left - 1]] >= time:
            left -= 1
            coming = rows.rank[rows.by_entry[max(left - _AHEAD, 0)]]
            _fetch(failed, levels, coming)
            if time > 0:
                _fetch(at_risk, levels, coming)
            i = rows.by_entry[left]
            concordant[i] += all_failed - _below(failed, levels, rows.rank[i])
            comparable[i] += all_failed
            if time > 0:
                _add(at_risk, levels, rows.rank[i], -weight[i])
                all_at_risk -= weight[i]
