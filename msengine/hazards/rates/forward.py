"""State probabilities of a Markov process, from the forward equations p' = p Q(t).

On each panel p is a polynomial, found by the discontinuous Galerkin method (Lesaint and Raviart,
1974). That damps stiff components, has order 23 at the panels' ends, and reads the rates only
inside them. Panels are divided until the polynomials are smooth and meet. The twin is
`naive.rates.forward`.
"""

from collections.abc import Iterator

import numpy as np

from msengine.hazards.rates import panels
from msengine.hazards.rates.mesh import TimeMesh
from msengine.hazards.rates.panels import AT_END, AT_START, ORDER, WEIGHTS, PanelNodes
from msengine.hazards.rates.process import Exit, RateProcess, SolvedProfile
from msengine.inference.batches import stop_if_abandoned
from msengine.nonparametric.state_quantity import StateQuantity
from msengine_kernels.compiling import Floats

_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-14
_UNSEEN_TOLERANCE = 1e-11
_ENTRIES_AT_ONCE = 2**22
# The weak form of the derivative, with the value at the panel's start taken from the panel before.
_DERIVATIVE = np.outer(AT_END, AT_END) - panels.SLOPES.T * WEIGHTS


class _Chain:
    """The states that can be reached, numbered from 0 for the stay that is under way at s.

    Discounting is one more way out of every state, so p then holds the discounted probabilities.
    """

    def __init__(self, process: RateProcess, discount: float) -> None:
        self._discount = discount
        apart = process.origin not in process.exits or any(
            exit.remembers_entry for exit in process.opening
        )
        later = {
            state: exits
            for state, exits in process.exits.items()
            if apart or state != process.origin
        }
        self.exits: list[Exit] = [
            *process.opening,
            *(exit for exits in later.values() for exit in exits),
        ]
        entered = sorted(
            {exit.target for exit in self.exits} - (set() if apart else {process.origin})
        )
        number = {process.origin: 0} | {state: k for k, state in enumerate(entered, 1)}
        self.states = [process.origin, *entered]
        self.sources = [0] * len(process.opening)
        self.sources += [number[state] for state, exits in later.items() for _ in exits]
        self.targets = [number[exit.target] for exit in self.exits]

    def systems(self, nodes: PanelNodes) -> Iterator[tuple[slice, Floats]]:
        """For some panels at a time, the equations in the unknowns (node, state)."""
        size = len(self.states)
        stride = max(_ENTRIES_AT_ONCE // (ORDER * size) ** 2, 1)
        derivative = np.kron(_DERIVATIVE, np.eye(size))
        node = np.arange(ORDER) * size
        for first in range(0, len(nodes.time), stride):
            stop_if_abandoned()
            some = slice(first, first + stride)
            flows = np.nan_to_num(nodes.hazard[:, some]) * WEIGHTS
            matrix = np.tile(derivative, (flows.shape[1], 1, 1))
            for source, target, flow in zip(self.sources, self.targets, flows, strict=True):
                matrix[:, node + source, node + source] += flow
                matrix[:, node + target, node + source] -= flow
            if self._discount:
                diagonal = np.arange(ORDER * size)
                fading = self._discount * nodes.speed[some] * WEIGHTS
                matrix[:, diagonal, diagonal] += fading.repeat(size, axis=1)
            yield some, matrix

    def solve(self, nodes: PanelNodes) -> tuple[Floats, Floats, Floats]:
        """Each panel's transition matrix (to, from), and p at its start and at its nodes."""
        count = len(nodes.time)
        size = len(self.states)
        inside = np.empty((count, ORDER, size, size))
        start = np.kron(AT_START[:, None], np.eye(size))[None]
        for some, matrix in self.systems(nodes):
            inside[some] = np.linalg.solve(matrix, start).reshape(-1, ORDER, size, size)
        steps = np.einsum("n,pnts->pts", AT_END, inside)
        p = np.zeros((count + 1, size))
        p[0, 0] = 1.0
        for panel, step in enumerate(steps):
            p[panel + 1] = step @ p[panel]
        return steps, p, np.einsum("pnts,ps->pnt", inside, p[:-1])

    def gradient(
        self, nodes: PanelNodes, steps: Floats, inside: Floats, parameters: int, *, areas: bool
    ) -> Floats:
        """At the end of each panel: (panels, states, parameters)."""
        count, size = steps.shape[:2]
        # The outputs of a panel are p at its end, and the area under p.
        readers = np.stack([np.broadcast_to(AT_END, nodes.speed.shape), nodes.speed * WEIGHTS], 2)
        response = np.empty((count, ORDER, size, 2 * size))
        for some, matrix in self.systems(nodes):
            outputs = np.einsum("pno,st->pnsot", readers[some], np.eye(size))
            solved = np.linalg.solve(
                matrix.swapaxes(1, 2), outputs.reshape(-1, ORDER * size, 2 * size)
            )
            response[some] = solved.reshape(-1, ORDER, size, 2 * size)
        direct = np.zeros((count, 2 * size, parameters))
        for exit, source, target, hazard in zip(
            self.exits, self.sources, self.targets, nodes.hazard, strict=True
        ):
            flow = (hazard * WEIGHTS * inside[:, :, source])[:, :, None]
            moved = flow * (response[:, :, target] - response[:, :, source])
            slopes = exit.slopes(np.zeros((count, 1)), nodes.time)
            direct[:, :, exit.parameters] += moved.swapaxes(1, 2) @ slopes
        carried = np.zeros((count + 1, size, parameters))
        for panel, step in enumerate(steps):
            carried[panel + 1] = step @ carried[panel] + direct[panel, :size]
        if not areas:
            return carried[1:]
        area_from_start = np.einsum("n,pnst->pts", AT_START, response[..., size:])
        return np.cumsum(area_from_start @ carried[:-1] + direct[:, size:], axis=0)


def solve_forward(process: RateProcess, times: Floats, quantity: StateQuantity) -> SolvedProfile:
    """At ascending, positive times. No stay but the opening one may depend on its entry."""
    areas = quantity.areas
    chain = _Chain(process, quantity.discount)
    mesh = TimeMesh(chain.exits, times)
    while True:
        nodes = mesh.sample()
        steps, p, inside = chain.solve(nodes)
        known = np.logical_and.accumulate(np.isfinite(nodes.hazard).all(axis=(0, 2)))
        size = np.abs(inside).max(axis=1)
        errors = panels.roughness(inside.swapaxes(1, 2)) + np.abs(AT_START @ inside - p[:-1])
        excess = (errors / (_RELATIVE_TOLERANCE * size + _ABSOLUTE_TOLERANCE)).max(axis=1)
        unseen = nodes.unseen * size[:, chain.sources].max(axis=1)
        excess = np.where(known, np.maximum(excess, unseen / _UNSEEN_TOLERANCE), 0.0)
        if not mesh.divide(excess):
            break

    value = np.cumsum(np.einsum("pn,pns->ps", nodes.speed * WEIGHTS, inside), 0) if areas else p[1:]
    value[~known] = np.nan
    gradient = np.empty((*value.shape, 0))
    if process.parameters:
        gradient = chain.gradient(nodes, steps, inside, process.parameters, areas=areas)
    gather = np.eye(process.states)[:, chain.states]
    error = (errors.max(axis=1) + unseen)[excess > 1].sum()
    return SolvedProfile(
        value[mesh.reports] @ gather.T, gather @ gradient[mesh.reports], float(error)
    )
