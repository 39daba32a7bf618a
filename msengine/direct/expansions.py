"""What a moment expansion costs, against the other ways along a path."""

import math
from functools import lru_cache

import numpy as np

from msengine_kernels.compiling import Floats
from msengine_kernels.direct.expansion import Monomials

_ORDERS = range(1, 7)
_MOST_MONOMIALS = 60_000
_FARTHEST_SHARED = 0.5  # that the solution can move within a set of times that share passes
# Ways to solve some times, besides the orders of expansions.
PLAIN_PASSES = 0
SIDE_BY_SIDE = -1


@lru_cache(maxsize=16)
def monomials(columns: int, order: int) -> Monomials:
    """In depth-first order, which the kernels rely on."""
    rows = [(0, 0, 0, 0.0)]  # the parent, the column that multiplies it, the degree and the ways

    def extend(parent: int, degree: int, least: int, repeats: int, ways: float) -> None:
        for column in range(least, columns):
            run = repeats + 1 if column == least else 1
            rows.append((parent, column, degree, ways / run))
            if degree <= order:
                extend(len(rows) - 1, degree + 1, column, run, ways * degree / run)

    extend(0, 1, 0, 0, 1.0)
    parents, variables, degrees = np.array([row[:3] for row in rows], dtype=np.int32).T.copy()
    return Monomials(order, parents, variables, degrees, np.array([row[3] for row in rows]))


class ExpansionPlanner:
    """Weighs expansions against passes, and learns from how far each one got.

    Costs are rough nanoseconds. They depend on the data alone, never on a clock, so that every
    run takes the same route.
    """

    def __init__(self, cells: int, columns: int, strata: int) -> None:
        self._cells = cells
        self._columns = columns
        self._pass = cells * (4 + 0.1 * columns**2)
        self._sizes = {order: math.comb(columns + order + 1, columns) for order in _ORDERS}
        self._sizes = {
            order: size
            for order, size in self._sizes.items()
            if size <= _MOST_MONOMIALS and size * strata <= 100 * _MOST_MONOMIALS
        }
        self._luck = 0.5  # How far expansions have reached, against what was expected.
        self._pace = math.inf  # How far the solution moves from one time to the next.
        self._heading = np.zeros(columns)  # Its last direction.
        self._lead = 0.0  # The share of its radius by which an expansion is set ahead.

    def _radius(self, order: int) -> float:
        return (1e-7 * 2**order / self._columns ** (order / 2)) ** (1 / (order + 1))

    def choose(self, times: int, updates_per_time: float, neighbours: int) -> int:
        """The cheapest way for the times that are left, of which `neighbours` can share passes."""
        costs = {PLAIN_PASSES: 2.5 * self._pass}
        # Until a few plain passes show the pace, every expansion looks too dear.
        if neighbours and (moved := neighbours * self._pace) < _FARTHEST_SHARED:
            passes = 2.5 + 12 * moved
            one_pass = self._cells * (30 + self._columns / 2) * (1 + 2 * moved)
            shared = passes * one_pass + self._pass + 1e6
            costs[SIDE_BY_SIDE] = shared / neighbours + 80 * passes * updates_per_time
        for order, size in self._sizes.items():
            distance = self._luck * self._radius(order) * (1 + self._lead)
            reach = min(max(distance / self._pace, 1), times)
            anchor = self._cells * (15 + 0.3 * self._columns**2 + 0.3 * size + order**2)
            per_time = 12 * size + updates_per_time * (600 + 4 * size)
            costs[order] = (anchor + 2.5 * self._pass + 1e5) / reach + per_time
        return min(costs, key=costs.__getitem__)

    def lead(self, order: int) -> Floats:
        """On a straight path, an expansion about a point ahead serves on both sides of it."""
        return self._heading * self._lead * self._luck * self._radius(order)

    def learn(self, moved: Floats, times: int, order: int, exhausted: bool) -> None:
        """From how far the solution moved over so many times, and whether an expansion ran out."""
        distance = float(np.linalg.norm(moved))
        if not 0 < distance < math.inf:
            self._pace = 1e-12 if distance == 0 else math.inf
            self._lead = 0.0
            return
        pace = distance / times
        self._pace = pace if math.isinf(self._pace) else math.sqrt(self._pace * pace)
        if exhausted:
            radius = np.linalg.norm(moved - self.lead(order))
            self._luck = math.sqrt(self._luck * max(radius / self._radius(order), 1e-3))
        self._lead = 0.75 if exhausted and moved @ self._heading > 0.7 * distance else 0.0
        self._heading = moved / distance
