"""Survival through many stays at once, by quadrature on panels that adapt to each stay."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from msengine.hazards.rates import panels
from msengine.hazards.rates.panels import RUNNING, WEIGHTS, Integrand, PanelNodes, roughness
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats, Positions

TOLERANCE = 1e-9  # in probability, for each panel
_MOST_PANELS = 500_000
_HALVINGS = 50


@dataclass(frozen=True, eq=False)
class FollowedStays:
    """Panels in the order of their stays, and of time within each. Every stay has some."""

    stay: Positions
    low: Floats
    high: Floats
    nodes: PanelNodes

    @cached_property
    def first(self) -> Positions:
        """The first panel of each stay."""
        return np.flatnonzero(np.diff(self.stay, prepend=-1))

    @cached_property
    def last(self) -> Positions:
        return np.append(self.first[1:], self.stay.size) - 1

    def _sums_so_far(self, values: Floats, place: Positions) -> Floats:
        """Each stay is summed apart, so that it takes no rounding from the others."""
        table = np.zeros((self.first.size, place.max() + 2, *values.shape[1:]))
        table[self.stay, place + 1] = values
        return np.cumsum(table, axis=1)[self.stay, place]

    def earlier(self, values: Floats) -> Floats:
        """For each panel, the sum of the values of its stay's earlier panels."""
        return self._sums_so_far(values, np.arange(self.stay.size) - self.first[self.stay])

    def later(self, values: Floats) -> Floats:
        return self._sums_so_far(values, self.last[self.stay] - np.arange(self.stay.size))

    @cached_property
    def hazard(self) -> Floats:
        """Of all exits together."""
        return self.nodes.hazard.sum(axis=0)

    @cached_property
    def cumulative(self) -> tuple[Floats, Floats]:
        """The cumulative hazard at the start and at the end of each panel."""
        within = self.hazard @ WEIGHTS
        before = self.earlier(within)
        return before, before + within

    @cached_property
    def survival(self) -> Floats:
        """At the nodes."""
        return np.exp(-self.cumulative[0][:, None] - np.maximum(self.hazard @ RUNNING.T, 0))

    @cached_property
    def errors(self) -> Floats:
        """Of each panel. The balance of mass shows a stay that ends before the first node."""
        entering, leaving = (np.exp(-total) for total in self.cumulative)
        density = self.hazard * self.survival
        balance = np.abs(density @ WEIGHTS - (entering - leaving))
        rates = roughness(self.nodes.hazard).sum(axis=0) + self.nodes.unseen
        return balance + roughness(density) + entering * rates

    def reaching(self, goals: Floats) -> Floats:
        """When each stay's cumulative hazard reaches its goal, in u; infinite if it never does."""
        before, after = self.cumulative
        passed = np.add.reduceat(after < goals[self.stay], self.first, dtype=np.int64)
        panel = np.minimum(self.first + passed, self.last)
        integral = panels.TO_INTEGRAL @ self.hazard[panel].T
        needed = goals - before[panel]
        place = np.zeros(goals.size)
        for step in 0.5 ** np.arange(1, _HALVINGS):
            short = legendre.legval(place, integral, tensor=False) < needed
            place += np.where(short, step, -step)
        time = self.low[panel] + (self.high - self.low)[panel] * (place + 1) / 2
        time[np.isnan(after[panel])] = np.nan
        return np.where(self.first + passed > self.last, np.inf, time)


def follow(integrand: Integrand, lengths: Floats, cuts: Floats) -> FollowedStays:
    """Follow each stay for its positive length. Panels end at its `cuts`, (stays, k), if inside."""
    # A cut within rounding of the end would have the rate read on its far side.
    cuts = np.where((cuts > 0) & (cuts < lengths[:, None] * (1 - 1e-10)), cuts, 0.0)
    ends = lengths[:, None] ** (1 / integrand.power)
    shares = [0.0, 1.0] if integrand.power == 1 else [0.0, *panels.SINGULAR_SHARES, 1.0]
    edges = np.sort(np.hstack([ends * shares, cuts ** (1 / integrand.power)]))
    stay, place = np.nonzero(np.diff(edges) > 0)
    low = edges[stay, place]
    high = edges[stay, place + 1]
    stays = FollowedStays(stay, low, high, panels.sample(integrand, stay, low, high))
    for _ in range(panels.MOST_ROUNDS):
        stop_if_abandoned()
        excess = stays.errors / TOLERANCE
        if not (excess > 1).any() or stays.stay.size > _MOST_PANELS:
            break
        stays = _refined(integrand, stays, excess)
    return stays


def _refined(integrand: Integrand, stays: FollowedStays, excess: Floats) -> FollowedStays:
    parent, low, high = panels.divided(stays.low, stays.high, excess, to_start=stays.low == 0)
    stay = stays.stay[parent]
    new = np.flatnonzero(excess[parent] > 1)
    fresh = panels.sample(integrand, stay[new], low[new], high[new])
    old = stays.nodes
    nodes = PanelNodes(
        old.time[parent], old.speed[parent], old.hazard[:, parent], old.unseen[parent]
    )
    nodes.time[new] = fresh.time
    nodes.speed[new] = fresh.speed
    nodes.hazard[:, new] = fresh.hazard
    nodes.unseen[new] = fresh.unseen
    return FollowedStays(stay, low, high, nodes)
