"""The matrices of a Markov process, in the layout of the kernels that follow many subjects."""

from itertools import product

import numpy as np

from msengine.hazards.profiles import PredictionRequest
from msengine_kernels.compiling import Floats
from msengine_kernels.hazards.population_steps import Entries


class Generators:
    """One matrix E for each transition, which moves a unit of mass.

    The slots are the states that can be reached. For the time in each state there are as many
    again, and a last matrix stands for the passing of time, which adds each state to its area.
    Time counts in shares of `span`, so that its matrix is as small as the others.
    """

    def __init__(self, request: PredictionRequest) -> None:
        self.states = request.reached
        self.outputs = self.states.size
        self.slots = self.outputs * (2 if request.areas else 1)
        self.origin = int(np.searchsorted(self.states, request.origin))
        self.span = float(request.times[-1] - request.s) or 1.0
        self.unit = self.span if request.areas else 1.0  # of the outputs
        left, entered = np.searchsorted(self.states, list(request.factors)).reshape(-1, 2).T.copy()
        matrices = np.zeros((left.size + request.areas, self.slots, self.slots))
        matrices[np.arange(left.size), left, entered] += 1.0
        matrices[np.arange(left.size), left, left] -= 1.0
        if request.areas:
            matrices[-1] = np.eye(self.slots, k=self.outputs)
        products = {
            (j, k): matrices[j] @ matrices[k]
            for j, k in product(range(len(matrices)), repeat=2)
            if matrices[j].any(axis=0) @ matrices[k].any(axis=1)
        }
        used = matrices.any(axis=0)
        for matrix in products.values():
            used |= matrix != 0
        column, row = (np.ascontiguousarray(places) for places in np.nonzero(used.T))
        by_row = np.argsort(row, kind="stable")
        bounds = np.arange(self.slots + 1)
        self.entries = Entries(
            row=row,
            column=column,
            first_in_column=np.searchsorted(column, bounds),
            by_row=by_row,
            first_in_row=np.searchsorted(row[by_row], bounds),
            left=left,
            entered=entered,
        )
        self.linear: Floats = matrices[:, row, column]  # (matrices, entries)
        self._products = {pair: matrix[row, column] for pair, matrix in products.items()}

    def _product(self, j: int, k: int) -> Floats:
        return self._products.get((j, k), np.zeros(self.entries.row.size))

    def commutator(self, j: int, k: int) -> Floats:
        """The entries of E_j E_k - E_k E_j."""
        return self._product(j, k) - self._product(k, j)

    def square(self, j: int, k: int) -> Floats:
        """The entries that a_j a_k multiplies in (Σ a E)²."""
        return self._product(j, k) + (self._product(k, j) if j != k else 0.0)

    def pairs(self, *, squares: bool) -> list[tuple[int, int]]:
        """The j <= k that have a commutator, or with `squares` any product."""
        related = sorted({(min(pair), max(pair)) for pair in self._products})
        return [pair for pair in related if squares or self.commutator(*pair).any()]
