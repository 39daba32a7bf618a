"""Averages of predictions that are too slow to make for every profile, as when not Markov.

A prediction is a smooth function of a few numbers: the profile's log hazards. So it is made in
full for some profiles, the nodes, and interpolated for the others with a Gaussian kernel. Nodes
are chosen one by one where the interpolant is least certain (a pivoted Cholesky factor), until
more of them no longer change the mean. If the profiles are few, all are nodes, and that is exact.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from msengine.data.new_data import NewData
from msengine.hazards.profiles import Estimates, Hazards, LogHazards, PredictionRequest, Wanted
from msengine.hazards.standardising.averager import Averager, WeightedSum
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats, Positions

_MOST_EXACT_PROFILES = 100
_NODE_COUNTS = (24, 48, 96, 192, 384)
_GRADIENT_NODES = 32  # Errors need fewer digits than estimates.
_CANDIDATES = 3000
_LENGTH = 2.5  # of the kernel, in log hazards
_NUGGET = 1e-10
_TOLERANCE = 5e-5  # of the change in a mean as the nodes double. Its error is then far less.
_NOTABLE_ERROR = 3e-4
_CHUNK_ROWS = 2048


def _kernel(points: Floats, nodes: Floats) -> Floats:
    exponent = points @ nodes.T
    exponent -= (points**2).sum(axis=1, keepdims=True) / 2
    exponent -= (nodes**2).sum(axis=1) / 2
    return np.asarray(np.exp(np.minimum(exponent, 0.0, out=exponent), out=exponent))


def _chunks(count: int) -> Iterator[slice]:
    for first in range(0, count, _CHUNK_ROWS):
        stop_if_abandoned()
        yield slice(first, first + _CHUNK_ROWS)


def _ordered_nodes(points: Floats) -> Positions:
    """The best nodes first. The choice does not depend on the order of the points."""
    distance = (points**2).sum(axis=1)
    order = np.argsort(distance, kind="stable")
    evenly = order[np.linspace(0, order.size - 1, min(_CANDIDATES, order.size)).astype(np.int64)]
    candidates = np.array(
        [*dict.fromkeys([*evenly.tolist(), *order[-_CANDIDATES // 10 :].tolist()])]
    )
    at = points[candidates]
    # Few profiles lie far out, so an error there matters less.
    farther = order.size - np.searchsorted(distance[order], distance[candidates])
    importance = np.sqrt(farther / order.size)
    factor = np.zeros((_NODE_COUNTS[-1], candidates.size))
    unexplained = np.ones(candidates.size)
    chosen: list[int] = []
    while len(chosen) < len(factor) and unexplained.max() > _NUGGET:
        node = int(np.argmax(np.where(unexplained > _NUGGET, unexplained * importance, 0.0)))
        done = factor[: len(chosen)]
        row = _kernel(at, at[[node]])[:, 0] - done[:, node] @ done
        factor[len(chosen)] = row / np.sqrt(unexplained[node])
        unexplained -= factor[len(chosen)] ** 2
        chosen.append(node)
    return candidates[chosen]


class _Interpolant:
    """Over the profiles of one kind, from their first nodes. It reproduces a constant."""

    def __init__(self, members: Positions, points: Floats | None, nodes: Positions) -> None:
        """Without points, all members are nodes."""
        self.members = members
        self.points = points
        self.nodes = nodes  # among the members

    def first(self, count: int) -> "_Interpolant":
        nodes = self.nodes if self.points is None else self.nodes[:count]
        return _Interpolant(self.members, self.points, nodes)

    def _solved(self, right: Floats) -> Floats:
        """The kernel's system, bordered for the constant. `right` has a last row for that."""
        assert self.points is not None
        at = self.points[self.nodes]
        system = np.ones((len(at) + 1, len(at) + 1))
        system[:-1, :-1] = _kernel(at, at) + _NUGGET * np.eye(len(at))
        system[-1, -1] = 0.0
        return np.asarray(np.linalg.solve(system, right), dtype=np.float64)

    def _coefficients(self, values: Floats) -> Floats:
        return self._solved(np.vstack([values, np.zeros(values.shape[1])]))

    def node_weights(self, weights: Floats) -> Floats:
        """Those under which the nodes add up to the members' interpolated sum."""
        if self.points is None:
            return weights
        at = self.points[self.nodes]
        sums = sum(weights[rows] @ _kernel(self.points[rows], at) for rows in _chunks(weights.size))
        return self._solved(np.append(sums, weights.sum()))[:-1]

    def values(self, at_nodes: Floats) -> Floats:
        """(members, k), from (nodes, k)."""
        if self.points is None:
            return at_nodes
        coefficients = self._coefficients(at_nodes)
        at = self.points[self.nodes]
        out = np.empty((self.members.size, at_nodes.shape[1]))
        for rows in _chunks(len(out)):
            out[rows] = _kernel(self.points[rows], at) @ coefficients[:-1] + coefficients[-1]
        return out

    def slopes(self, at_nodes: Floats) -> Iterator[tuple[slice, Floats]]:
        """For some members at a time, (coordinates, members, k) in their points."""
        assert self.points is not None
        coefficients = self._coefficients(at_nodes)[:-1]
        at = self.points[self.nodes]
        for rows in _chunks(self.members.size):
            near = _kernel(self.points[rows], at)
            pulled = near @ (at.T[:, :, None] * coefficients)
            yield rows, pulled - self.points[rows].T[:, :, None] * (near @ coefficients)


class _Kind(NamedTuple):
    """Profiles that share their baselines."""

    interpolant: _Interpolant
    at_nodes: Floats  # (nodes, states x times)
    axes: Floats  # (log hazards, coordinates) from the one to the other


class InterpolatedAverager(Averager):
    def __init__(
        self,
        request: PredictionRequest,
        hazards: Hazards,
        hazards_at: Callable[[NewData], Hazards],
        profiles: NewData,
        entered: Floats | None,
    ) -> None:
        """`hazards` are those of all the profiles. `entered` gives each its own time of entry."""
        super().__init__()
        self._request = request
        self._runner = hazards.runner
        self._hazards_at = hazards_at
        self._frame = profiles.frame
        self._entered = entered
        self._parameters = hazards.parameters
        self._known = hazards.known_for_all(request.factors)
        self._logs: LogHazards | None = None
        kinds = hazards.kinds()
        self._kinds = []
        for kind in np.unique(kinds[self._known]):
            members = np.flatnonzero(self._known & (kinds == kind))
            if members.size <= _MOST_EXACT_PROFILES:
                every = _Interpolant(members, None, np.arange(members.size))
                self._kinds.append(_Kind(every, self._values(members), np.empty((0, 0))))
            else:
                self._logs = self._logs or hazards.log_hazards(request)
                self._kinds.append(self._interpolated(members, self._logs.values[members]))

    def _predicted(
        self, profiles: Positions, wanted: Wanted
    ) -> Iterator[tuple[Positions, Estimates, Hazards]]:
        """For those that share their time of entry: their places, and their predictions."""
        request = self._request
        entered = np.full(profiles.size, request.entered)
        if self._entered is not None:
            entered = self._entered[profiles]
        for time in np.unique(entered).tolist():
            stop_if_abandoned()
            places = np.flatnonzero(entered == time)
            hazards = self._hazards_at(NewData(self._frame.take(profiles[places])))
            hazards.runner = self._runner
            yield places, hazards.occupy(request._replace(entered=time), wanted), hazards

    def _values(self, profiles: Positions) -> Floats:
        values = np.empty((profiles.size, self._request.states * self._request.times.size))
        for places, estimates, hazards in self._predicted(profiles, Wanted.NOTHING):
            values[places] = estimates.values.reshape(places.size, -1)
            # The notes of the first nodes stand for those of the others.
            self.problems = self.problems or hazards.problems
            self.extrapolations = self.extrapolations or hazards.extrapolations
            self.remarks = list(dict.fromkeys([*self.remarks, *hazards.remarks]))
        return values

    def _interpolated(self, members: Positions, logs: Floats) -> _Kind:
        request = self._request
        if self._entered is not None:
            stayed = request.s - self._entered[members]
            logs = np.column_stack([logs, 4 * np.sqrt(stayed / (stayed.max() or 1.0))])
        centred = (logs - logs.mean(axis=0)) / _LENGTH
        spreads, axes = np.linalg.eigh(centred.T @ centred / members.size)
        axes = axes[:, spreads > 1e-12]
        points = centred @ axes
        whole = _Interpolant(members, points, _ordered_nodes(points))
        ceiling = request.times - request.s if request.areas else np.ones(request.times.size)
        scale = np.tile(np.where(ceiling > 0, ceiling, 1.0), request.states)
        # The errors of several kinds mostly cancel in the mean.
        scale /= np.sqrt(members.size / self._known.sum())
        evenly = np.full(members.size, 1 / members.size)
        at_nodes = np.empty((0, scale.size))
        before = np.full(scale.size, np.inf)
        for count in _NODE_COUNTS:
            interpolant = whole.first(count)
            added = self._values(members[interpolant.nodes[len(at_nodes) :]])
            at_nodes = np.vstack([at_nodes, added])
            mean = interpolant.node_weights(evenly) @ at_nodes
            change = float(np.nan_to_num(np.abs(mean - before) / scale).max())
            before = mean
            if change <= _TOLERANCE or count >= whole.nodes.size:
                break
        self.remarks.append("Predictions are interpolated between profiles.")
        if change > _NOTABLE_ERROR and whole.nodes.size == _NODE_COUNTS[-1]:
            self.problems.append(
                f"The interpolation between profiles may be off by {change:.0e}. Round the "
                "covariates, or average over fewer with among=."
            )
        return _Kind(interpolant, at_nodes, axes / _LENGTH)

    def weighted_sum(self, weights: Floats, *, gradient: bool) -> WeightedSum:
        summed = np.zeros(self._request.states * self._request.times.size)
        if weights[~self._known].any():
            summed[:] = np.nan
        for interpolant, at_nodes, _ in self._kinds:
            of_nodes = interpolant.node_weights(weights[interpolant.members])
            summed += of_nodes[of_nodes != 0] @ at_nodes[of_nodes != 0]
        values = summed.reshape(self._request.states, -1)
        if not gradient:
            return WeightedSum(values)
        return WeightedSum(values, partial(_outputs_of, self._gradient(weights), values.shape[1]))

    def _gradient(self, weights: Floats) -> Floats:
        """(parameters, states x times)"""
        request = self._request
        gradient = np.zeros((self._parameters, request.states * request.times.size))
        for kind in self._kinds:
            interpolant = kind.interpolant.first(_GRADIENT_NODES)
            own = weights[interpolant.members]
            of_nodes = interpolant.node_weights(own)
            counted = of_nodes != 0
            nodes = interpolant.members[interpolant.nodes[counted]]
            self._add_nodes(nodes, of_nodes[counted], gradient)
            if interpolant.points is not None:
                lacking = own.copy()
                lacking[interpolant.nodes] -= of_nodes
                self._add_own_covariates(kind, lacking, gradient)
        return gradient

    def _add_nodes(self, nodes: Positions, weights: Floats, gradient: Floats) -> None:
        request = self._request
        each = request.times.size
        outputs = (each * request.reached[:, None] + np.arange(each)).ravel()
        states, times = np.divmod(outputs, each)
        summed = np.zeros((self._parameters, outputs.size))
        for places, estimates, _ in self._predicted(nodes, Wanted.GRADIENTS):
            assert estimates.gradients is not None
            curves = [states + request.states * profile for profile in range(places.size)]
            work = partial(estimates.gradients.of, times=times)
            found = self._runner.map(work, curves, "Errors")
            for weight, of_node in zip(weights[places], found, strict=True):
                summed += weight * of_node
        gradient[:, outputs] += summed

    def _add_own_covariates(self, kind: _Kind, lacking: Floats, gradient: Floats) -> None:
        """Profiles with the same log hazards differ in how those follow the coefficients.

        The nodes' gradients miss that part, and the interpolant's slopes supply it.
        """
        assert self._logs is not None
        axes = kind.axes[: self._logs.values.shape[1]]
        for rows, slopes in kind.interpolant.slopes(kind.at_nodes):
            in_logs = np.tensordot(axes, slopes * lacking[rows, None], axes=1)
            self._logs.add_gradient(kind.interpolant.members[rows], in_logs, gradient)

    def predictions(self, spans: Sequence[slice]) -> Iterator[Floats]:
        states = self._request.states
        for span in spans:
            out = np.full((states * (span.stop - span.start), self._known.size), np.nan)
            for interpolant, at_nodes, _ in self._kinds:
                in_span = at_nodes.reshape(len(at_nodes), states, -1)[:, :, span]
                out[:, interpolant.members] = interpolant.values(in_span.reshape(-1, len(out))).T
            yield out.reshape(states, -1, self._known.size)


def _outputs_of(gradient: Floats, each: int, curves: Positions, times: Positions) -> Floats:
    return gradient[:, curves * each + times]
