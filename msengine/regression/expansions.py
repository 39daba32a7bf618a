"""What a moment expansion costs, and so whether and at what order to use one."""

import math
from functools import lru_cache

import numpy as np

from msengine_kernels.expansion import Monomials

_ORDERS = range(1, 7)
_MOST_MONOMIALS = 60_000


@lru_cache(maxsize=16)
def monomials(columns: int, order: int) -> Monomials:
    """In depth-first order, which the kernels rely on."""
    rows = [(0, 0, 0, 0.0)]

    def extend(parent: int, degree: int, least: int, repeats: int, ways: float) -> None:
        for column in range(least, columns):
            run = repeats + 1 if column == least else 1
            rows.append((parent, column, degree, ways / run))
            if degree <= order:
                extend(len(rows) - 1, degree + 1, column, run, ways * degree / run)

    extend(0, 1, 0, 0, 1.0)
    parent, column, degree, factor = zip(*rows, strict=True)
    return Monomials(order, *(np.array(c, dtype=np.int32) for c in (parent, column, degree)), np.array(factor))


class Planner:
    """Weighs expansions against plain passes, and learns from how far each one got.

    Costs are rough nanoseconds. They depend on the data alone, never on a clock, so that every
    run takes the same route.
    """

    def __init__(self, cells: int, columns: int, strata: int) -> None:
        self._cells, self._columns = cells, columns
        self._pass = cells * (3 + 0.1 * columns**2)
        self._sizes = {order: math.comb(columns + order + 1, columns) for order in _ORDERS}
        self._sizes = {
            order: size
            for order, size in self._sizes.items()
            if size <= _MOST_MONOMIALS and size * strata <= 100 * _MOST_MONOMIALS
        }
        self._luck = 1.0  # How far expansions have reached, against what was expected.
        self._pace = math.inf  # How far the solution moves from one time to the next.

    def _radius(self, order: int) -> float:
        return (1e-7 * 2**order / self._columns ** (order / 2)) ** (1 / (order + 1))

    def choose(self, times: int, updates_per_time: float) -> int:
        """The cheapest order for the times that are left, or 0 for plain passes."""
        costs = {0: 2.5 * self._pass}
        for order, size in self._sizes.items():
            reach = min(max(self._luck * self._radius(order) / self._pace, 1), times)
            anchor = self._cells * (15 + 0.3 * self._columns**2 + 0.2 * size + 0.5 * order**2)
            each = 9 * size + updates_per_time * (400 + 3 * size)
            costs[order] = (anchor + 2.5 * self._pass + 1e5) / reach + each
        return min(costs, key=costs.__getitem__)

    def learn(self, distance: float, times: int, order: int, exhausted: bool) -> None:
        if not math.isfinite(distance):
            self._pace = math.inf
            return
        pace = max(distance / times, 1e-12)
        self._pace = pace if math.isinf(self._pace) else math.sqrt(self._pace * pace)
        if exhausted:
            self._luck = math.sqrt(self._luck * max(distance / self._radius(order), 1e-3))
