"""The process that one covariate profile follows: its rates, probabilities and their integrals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from msengine.markov.chains import Intervals, pack
from msengine.markov.intensities import Intensities
from msengine.nonparametric.state_quantity import MEAN_TIME, StateQuantity
from msengine_kernels.compiling import Floats

# A function of the parameters. What does not depend on them is prepared once, outside it.
Quantity = Callable[[Floats], Floats]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def end_probabilities(
    intervals: Intervals, intensities: Intensities, factors: Floats | None = None
) -> Quantity:
    """(intervals, states): the chance of each state at the end of each interval."""
    count = intervals.origin.size
    states = len(intensities.graph.states)
    repeated = intervals[np.repeat(np.arange(count), states)]
    one_per_state = replace(repeated, seen=np.tile(np.eye(states, dtype=bool), (count, 1)))
    batches, order = pack(one_per_state, intensities)

    def probabilities(theta: Floats) -> Floats:
        coefficients = intensities.coefficients(theta)
        out = np.empty(order.size)
        out[order] = np.concatenate([batch.chances(coefficients, factors) for batch in batches])
        return np.minimum(out, 1.0).reshape(count, states)

    return probabilities


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileProcess:
    """One profile in one group."""

    intensities: Intensities
    theta: Floats  # the estimate, which places the nodes of integrals
    features: Floats
    birth: float
    factors: Floats | None = None  # They multiply the rate of each transition.

    def scaled(self, factors: ArrayLike) -> Self:
        """With these factors. Booleans say which transitions are kept."""
        return replace(self, factors=np.asarray(factors, dtype=np.float64))

    def _features_at(self, ages: Floats) -> Floats:
        return np.broadcast_to(self.features, (ages.size, self.features.size))

    def _rate_changes(self) -> Floats:
        return np.concatenate([self.intensities.breaks, self.intensities.periods - self.birth])

    def rates(self, theta: Floats, ages: Floats) -> Floats:
        """(ages, transitions)"""
        rates = self.intensities.rates(theta, self._features_at(ages), ages, ages + self.birth)
        return rates if self.factors is None else rates * self.factors

    def cumulative_hazards(self, start: float, times: Floats) -> Quantity:
        """(times, transitions): the integrals of the rates from `start`."""
        changes = self._rate_changes()
        edges = np.unique(np.concatenate([changes[changes > start], times]))
        widths = np.diff(edges, prepend=start)
        reached = np.searchsorted(edges, times)

        def integrals(theta: Floats) -> Floats:
            areas = self.rates(theta, edges - widths / 2) * widths[:, None]
            return np.cumsum(areas, axis=0)[reached]

        return integrals

    def probabilities(
        self, origin: ArrayLike, start: ArrayLike, stop: ArrayLike, birth: Floats | None = None
    ) -> Quantity:
        """(intervals, states): P(start, stop) from `origin`, perhaps for other dates of birth."""
        origins, starts, stops, births = np.broadcast_arrays(
            origin, start, stop, self.birth if birth is None else birth
        )
        intervals = Intervals(
            origin=origins,
            seen=np.zeros((stops.size, 1), bool),
            exact=np.zeros(stops.size, bool),
            start=starts,
            stop=stops,
            birth=births,
            features=self._features_at(stops),
        )
        return end_probabilities(intervals, self.intensities, self.factors)

    def occupation(self, origins: list[int], start: float, times: Floats) -> Quantity:
        """(origins, states, times): P(start, t)."""
        rows = self.probabilities(
            np.repeat(origins, times.size), start, np.tile(times, len(origins))
        )
        return lambda theta: rows(theta).reshape(len(origins), times.size, -1).swapaxes(1, 2)

    def time_in_states(
        self, origins: list[int], start: float, times: Floats, asked: StateQuantity = MEAN_TIME
    ) -> Quantity:
        """(origins, states, times): the mean time up to rising times; the last may be infinite.

        It is discounted as asked, and the states are left apart.
        """
        shape = (len(origins), len(self.intensities.graph.states))
        ages, weights = self.quadrature(
            origins, start, times[-1], kinks=times, discount=asked.discount
        )
        if not ages.size:
            return lambda _: np.zeros((*shape, times.size))
        occupation = self.occupation(origins, start, ages)
        nodes_before = np.searchsorted(ages, times)
        weights = weights * asked.factor(ages - start)
        length = asked.length(times - start)

        def integrals(theta: Floats) -> Floats:
            sums = np.zeros((*shape, ages.size + 1))
            np.cumsum(occupation(theta) * weights, axis=2, out=sums[..., 1:])
            return np.minimum(sums[..., nodes_before], length)

        return integrals

    def quadrature(
        self,
        origins: list[int],
        start: float,
        stop: float,
        kinks: ArrayLike = (),
        discount: float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Rising nodes, and weights, on panels that double in width after each change of rates."""
        cuts = np.append(self._rate_changes(), kinks)
        edges = np.append(start, np.unique(cuts[(start < cuts) & (cuts < stop)]))
        last = self._last_age(origins, edges[-1], discount) if stop == np.inf else stop
        edges = np.append(edges, last)
        widths = np.diff(edges)
        total_rate = self.rates(self.theta, (edges[1:] + edges[:-1]) / 2).sum(axis=1) + discount
        halvings = np.log2(np.maximum(total_rate * widths, 1)).astype(int)
        inner = [
            edge + width * 0.5 ** np.arange(1, count + 1)
            for edge, width, count in zip(edges[:-1], widths, halvings, strict=True)
        ]
        edges = np.unique(np.concatenate([edges, *inner]))
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()

    def _last_age(self, origins: list[int], since: float, discount: float) -> float:
        """When nobody is left who counts, if rates stay as they are after `since`."""
        graph = self.intensities.graph
        leaves, enters = np.array(graph.transitions).T
        generator = np.zeros(graph.reaches.shape)
        generator[leaves, enters] = self.rates(self.theta, np.array([since + 1]))[0]
        generator -= np.diag(generator.sum(axis=1))
        leaving = leaves if self.factors is None else leaves[self.factors > 0]
        living = [state for state in np.unique(leaving) if graph.reaches[origins, state].any()]
        decay = discount - np.linalg.eigvals(generator[np.ix_(living, living)]).real.max()
        if not decay > 1e-12 * np.abs(generator).max():
            raise ValueError("Some lives never end in this model. Give a finite horizon or births.")
        return float(since + (40 + 4 * len(living)) / decay)
