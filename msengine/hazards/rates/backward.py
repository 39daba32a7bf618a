"""State probabilities when rates depend on the entry to a state, from the backward equations.

Let V_a(e) be the outputs at the horizon T of a life that enters state a at e, and S its survival
in that stay. With r_a the indicator of the state,

    V_a(e) = S(e, T) r_a + sum over exits a -> b of the integral of S(e, t) rate(e, t) V_b(t) dt,

and for mean times the first term is the integral of S(e, t) r_a, discounted to s. V is a polynomial
on each cell of entry times, and the equation holds at the cells' nodes. Cells are divided until V
is smooth wherever lives enter. Each horizon is solved apart. The twin is `naive.rates.renewal`.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from msengine.hazards.rates import panels
from msengine.hazards.rates.panels import NODES, ORDER, TO_LEGENDRE, WEIGHTS
from msengine.hazards.rates.process import (
    Exit,
    RateProcess,
    Runs,
    SolvedProfile,
    corners,
    integrand_of,
)
from msengine.hazards.rates.stays import TOLERANCE, follow
from msengine.nonparametric.state_quantity import StateQuantity
from msengine_kernels.compiling import Floats, Positions

_MOST_CELLS = 300
_CELL_TOLERANCE = 1e-8  # Integrals over a cell are far more accurate than V is within it.
_DISCOUNT_CUTS = np.array([2.0, 6.0, 14.0, 30.0])  # of the discount rate times the time
_Links = dict[tuple[int, int], Floats]


class _Cohort:
    """Stays in one state that begin at some times, each followed to the horizon."""

    def __init__(
        self,
        process: RateProcess,
        state: int,
        exits: list[Exit],
        entry: Floats,
        edges: Floats,
        quantity: StateQuantity,
    ) -> None:
        self._process = process
        self._state = state
        self._exits = exits
        self._edges = edges
        self._quantity = quantity
        horizon = edges[-1]
        in_time = corners(exits, Runs.WITH_TIME, horizon)
        if any(exit.target in process.exits for exit in exits):
            in_time = np.union1d(in_time, edges[1:-1])
        if quantity.discount:  # On each panel, its factor is then as good as a polynomial.
            cuts = _DISCOUNT_CUTS / quantity.discount
            in_time = np.union1d(in_time, cuts[cuts < horizon])
        in_stay = np.tile(corners(exits, Runs.WITH_STAY, horizon), (entry.size, 1))
        cuts = np.hstack([in_time - entry[:, None], in_stay])
        self.stays = follow(integrand_of(exits, entry), horizon - entry, cuts)
        self._entry = entry[self.stays.stay, None]
        self._time = self._entry + self.stays.nodes.time
        self._density = self.stays.nodes.hazard * self.stays.survival
        self._remaining = np.exp(-self.stays.cumulative[1][self.stays.last])

    @cached_property
    def _basis(self) -> tuple[Positions, Any]:
        """The cell that holds each panel, and its Legendre polynomials at the panel's nodes."""
        cell = np.searchsorted(self._edges[1:-1], self._time[:, ORDER // 2])
        share = (self._time - self._edges[cell, None]) / np.diff(self._edges)[cell, None]
        return cell, legendre.legvander(np.clip(2 * share - 1, -1, 1), ORDER - 1)

    def _settled(self) -> Floats | float:
        """The output of a life that comes to rest at each node."""
        length = self._quantity.length
        return length(self._edges[-1]) - length(self._time) if self._quantity.areas else 1.0

    def _spent(self) -> Floats:
        """The time in the stay itself, as a density at the nodes."""
        return self.stays.survival * self.stays.nodes.speed * self._quantity.factor(self._time)

    def direct(self) -> Floats:
        """The part of each stay's outputs that needs no V: (stays, states)."""
        stays = self.stays
        out = np.zeros((stays.first.size, self._process.states))
        out[:, self._state] = self._remaining
        if self._quantity.areas:
            out[:, self._state] = np.add.reduceat(self._spent() @ WEIGHTS, stays.first)
        for exit, density in zip(self._exits, self._density, strict=True):
            if exit.target not in self._process.exits:
                out[:, exit.target] += np.add.reduceat(
                    (density * self._settled()) @ WEIGHTS, stays.first
                )
        return out

    def links(self) -> dict[int, Floats]:
        """For each state that is entered next, the weights (stays, nodes) of its V."""
        links: dict[int, Any] = {}
        count = self.stays.first.size
        cells = self._edges.size - 1
        for exit, density in zip(self._exits, self._density, strict=True):
            if exit.target in self._process.exits:
                cell, polynomials = self._basis
                weights = np.einsum("pn,pnj->pj", density * WEIGHTS, polynomials) @ TO_LEGENDRE
                place = (self.stays.stay * cells + cell)[:, None] * ORDER + np.arange(ORDER)
                sums = np.bincount(place.ravel(), weights.ravel(), count * cells * ORDER)
                links[exit.target] = sums.reshape(count, -1)
        return links

    def _onward(self, target: int, values: dict[int, Floats]) -> Floats:
        """V of the target at the nodes: (states, panels, nodes)."""
        states = self._process.states
        if target in values:
            cell, polynomials = self._basis
            series = TO_LEGENDRE @ values[target].reshape(-1, ORDER, states)
            return np.einsum("pnj,pjs->spn", polynomials, series[cell], optimize=True)
        out = np.zeros((states, *self._time.shape))
        out[target] = self._settled()
        return out

    def gradient(self, values: dict[int, Floats], entering: Floats) -> Floats:
        """Through these stays' own rates, given how many lives enter each.

        A little more of an exit at t gains the target's V(t), and loses what was still to come.
        """
        stays = self.stays
        onward = [self._onward(exit.target, values) for exit in self._exits]
        gain = np.zeros_like(onward[0])
        for density, value in zip(self._density, onward, strict=True):
            gain += density * value
        if self._quantity.areas:
            gain[self._state] += self._spent()
        to_come = gain @ (WEIGHTS - panels.RUNNING).T
        to_come += stays.later((gain @ WEIGHTS).T).T[:, :, None]
        if not self._quantity.areas:
            to_come[self._state] += self._remaining[stays.stay, None]
        weight = entering[stays.stay, None] * WEIGHTS
        out = np.zeros((self._process.states, self._process.parameters))
        for exit, hazard, value in zip(self._exits, stays.nodes.hazard, onward, strict=True):
            response = (value * stays.survival - to_come) * (weight * hazard)
            out[:, exit.parameters] += exit.gradient(self._entry, stays.nodes.time, response)
        return out


def _substitute(links: _Links, given: dict[int, Floats], cells: range) -> dict[int, Floats]:
    """Solve x_a = given_a + sum of links[a, b] x_b. A cell needs only those before it in turn."""
    if not links:
        return given
    place = {state: slice(k * ORDER, (k + 1) * ORDER) for k, state in enumerate(given)}
    out = {state: np.zeros_like(values) for state, values in given.items()}
    for cell in cells:
        nodes = slice(cell * ORDER, (cell + 1) * ORDER)
        matrix = np.eye(len(given) * ORDER)
        right = np.concatenate([values[nodes] for values in given.values()])
        for (a, b), weights in links.items():
            right[place[a]] += weights[nodes] @ out[b]
            matrix[place[a], place[b]] -= weights[nodes, nodes]
        solved = np.linalg.solve(matrix, right)
        for state, rows in place.items():
            out[state][nodes] = solved[rows]
    return out


class _MeshSolution:
    """On one mesh of entry times."""

    def __init__(self, process: RateProcess, edges: Floats, quantity: StateQuantity) -> None:
        self._process = process
        self._edges = edges
        self._quantity = quantity
        entry = (edges[:-1, None] + np.diff(edges)[:, None] * NODES).ravel()
        self._opening = _Cohort(
            process, process.origin, process.opening, np.zeros(1), edges, quantity
        )
        self._cohorts = {
            state: _Cohort(process, state, exits, entry, edges, quantity)
            for state, exits in process.exits.items()
        }
        links = {
            (state, target): weights
            for state, cohort in self._cohorts.items()
            for target, weights in cohort.links().items()
        }
        cells = range(edges.size - 1)
        direct = {state: cohort.direct() for state, cohort in self._cohorts.items()}
        self._values = _substitute(links, direct, cells[::-1])
        first = {state: np.zeros(entry.size) for state in process.exits}
        first |= {state: weights[0] for state, weights in self._opening.links().items()}
        transposed = {(b, a): weights.T for (a, b), weights in links.items()}
        self._entering = _substitute(transposed, first, cells)
        self.value = self._opening.direct()[0] + sum(
            first[state] @ values for state, values in self._values.items()
        )

    def cell_errors(self, may_jump: Floats) -> Floats:
        """How rough V is in each cell, and how far from its neighbours, times those who enter."""
        states = self._process.states
        errors = np.zeros(self._edges.size - 1)
        for state, values in self._values.items():
            by_cell = values.reshape(-1, ORDER, states).swapaxes(1, 2)
            at_horizon = np.zeros(states) if self._quantity.areas else np.eye(states)[state]
            following = np.vstack([by_cell[1:] @ panels.AT_START, at_horizon])
            gaps = np.abs(by_cell @ panels.AT_END - following).max(axis=1)
            gaps[np.isin(self._edges[1:], may_jump)] = 0.0
            # A gap can hide only in the margins, outside the outer nodes.
            hidden = NODES[0] * (gaps + np.append(0.0, gaps[:-1]))
            lives = np.abs(self._entering[state]).reshape(-1, ORDER).sum(axis=1)
            errors += lives * (panels.roughness(by_cell).max(axis=1) + hidden)
        return errors / (self._quantity.length(self._edges[-1]) if self._quantity.areas else 1.0)

    def stay_error(self) -> float:
        """Of the panels that did not reach the tolerance."""
        total = 0.0
        for cohort, entering in self._each_cohort():
            errors = cohort.stays.errors
            total += float((np.abs(entering[cohort.stays.stay]) * errors)[errors > TOLERANCE].sum())
        return total

    def gradient(self) -> Floats:
        out = np.zeros((self._process.states, self._process.parameters))
        if self._process.parameters:
            for cohort, entering in self._each_cohort():
                out += cohort.gradient(self._values, entering)
        return out

    def _each_cohort(self) -> list[tuple[_Cohort, Floats]]:
        later = [(cohort, self._entering[state]) for state, cohort in self._cohorts.items()]
        return [(self._opening, np.ones(1)), *later]


def _last_stays(process: RateProcess, horizon: float) -> Floats:
    """Times before the horizon, on the scale of the shortest stays. V changes fastest there."""
    typical = horizon
    for exits in process.exits.values():
        integrand = integrand_of(exits, np.array([horizon / 2]))
        stays = follow(integrand, np.array([horizon / 2]), np.empty((1, 0)))
        typical = min(typical, stays.reaching(np.ones(1))[0] ** integrand.power)
    return typical * 2.0 ** np.arange(1, max(np.log2(horizon / typical) - 0.5, 2))


def _first_edges(process: RateProcess, horizon: float) -> Floats:
    """Where V is known to bend: at the corners of the rates, and where two of them meet."""
    exits = process.later_exits
    known = [
        corners(exits, Runs.WITH_ENTRY, horizon),
        corners(exits, Runs.WITH_TIME, horizon),
        horizon - corners(exits, Runs.WITH_STAY, horizon),
    ]
    in_time, in_stay = (
        corners(exits, runs, horizon, jumps_only=True) for runs in (Runs.WITH_TIME, Runs.WITH_STAY)
    )
    known.append(np.subtract.outer(in_time, in_stay).ravel())
    finest = horizon / 3
    if any(exit.target in process.exits for exit in exits):  # Rounds of division cost most here.
        known.append(horizon - np.add.outer(in_stay, in_stay).ravel())
        last = _last_stays(process, horizon)
        known.append(horizon - last)
        finest = min(finest, last[0] / 3)
    if integrand_of(exits, np.zeros(1)).power > 1:
        known.append(horizon - finest * 3.0 ** -np.arange(7))
    edges = np.array([0.0, horizon])
    for cuts in known:
        cuts = np.unique(cuts[(cuts > 0) & (cuts < horizon)])
        after = np.searchsorted(edges, cuts)
        room = np.minimum(edges[after] - cuts, cuts - edges[after - 1])
        cuts = cuts[np.minimum(room, np.diff(cuts, prepend=0.0)) > 1e-10 * horizon]
        if edges.size + cuts.size <= _MOST_CELLS:
            edges = np.union1d(edges, cuts)
    return edges


def _solve_at(
    process: RateProcess, horizon: float, quantity: StateQuantity
) -> tuple[Floats, Floats, float]:
    exits = process.later_exits
    edges = _first_edges(process, horizon)
    may_jump = corners(exits, Runs.WITH_ENTRY, horizon)
    for _ in range(panels.MOST_ROUNDS):
        solution = _MeshSolution(process, edges, quantity)
        errors = solution.cell_errors(may_jump)
        low = edges[:-1]
        high = edges[1:]
        # The nodes of a narrower cell could not be told apart.
        excess = np.where(high - low > 1e-10 * high, errors / _CELL_TOLERANCE, 0.0)
        starts = panels.divided(low, high, excess, to_start=low == 0, to_end=high == horizon)[1]
        if starts.size == low.size or starts.size > _MOST_CELLS:
            break
        edges = np.append(starts, horizon)
    error = float(errors[errors > _CELL_TOLERANCE].sum()) + solution.stay_error()
    return solution.value, solution.gradient(), error


def solve_backward(process: RateProcess, times: Floats, quantity: StateQuantity) -> SolvedProfile:
    """At positive times."""
    values, gradients, errors = zip(
        *(_solve_at(process, time, quantity) for time in times.tolist()), strict=True
    )
    return SolvedProfile(np.array(values), np.array(gradients), max(errors))
