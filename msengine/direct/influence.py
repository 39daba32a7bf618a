"""Each unit's influence on the solution of estimating equations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from msengine.direct.equations import Equations, Snapshot
from msengine.direct.linearisation import FactoredInfluence
from msengine.direct.solver import derivatives, filled_inverse
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats, Positions


@dataclass(frozen=True, eq=False, kw_only=True)
class EquationInfluence:
    """The influence is a unit's score times the inverse Jacobian.

    Constant coefficients tie the times together. Their influence comes first, from the sum of
    the profiled equations. That on a time's own coefficients then allows for it.
    """

    equations: Equations
    positions: Positions  # of solved times
    beta: Floats  # (positions, rank)
    nulls: list[Floats]  # for each position
    exact_jacobian: bool
    pooled: "EquationInfluence | None"  # at the times that gave the constants, if those are others

    def _jacobians(self, places: Positions) -> Iterator[tuple[Snapshot, Floats, Floats, Floats]]:
        """The data, the solution, the Jacobian, and the inverse of its time-varying block."""
        equations = self.equations
        varying = equations.varying
        for place, snapshot in zip(places, equations.sweep(self.positions[places]), strict=True):
            stop_if_abandoned()
            assert snapshot is not None
            beta = self.beta[place]
            jacobian = derivatives(
                equations.cells, snapshot.weights, equations.model, beta, exact=self.exact_jacobian
            ).jacobian
            inverse = filled_inverse(jacobian[:varying, :varying], self.nulls[place])
            yield snapshot, beta, jacobian, inverse

    @cached_property
    def on_constants(self) -> Floats:
        """(units, constant columns)"""
        if self.pooled is not None:
            return self.pooled.on_constants
        varying = slice(self.equations.varying)
        constant = slice(self.equations.varying, None)
        total = np.zeros(1)
        information = np.zeros(1)
        for snapshot, beta, jacobian, inverse in self._jacobians(np.arange(self.positions.size)):
            scores = snapshot.scores(beta)
            through = inverse @ jacobian[varying, constant]
            total = total + scores[:, constant] - scores[:, varying] @ through
            information = (
                information + jacobian[constant, constant] - jacobian[constant, varying] @ through
            )
        return total @ np.linalg.inv(information)

    def sweep(self, places: Positions) -> Iterator[FactoredInfluence]:
        """The influence at these ascending places among the positions."""
        rank = self.beta.shape[1]
        varying = slice(self.equations.varying)
        constant = slice(self.equations.varying, None)
        for snapshot, beta, jacobian, inverse in self._jacobians(places):
            mix = np.eye(rank)
            mix[varying, varying] = inverse
            if self.equations.varying < rank:
                mix[constant, varying] = -jacobian[constant, varying] @ inverse
                yield FactoredInfluence(partial(self._with_constants, snapshot, beta), mix)
            else:
                products = snapshot.products and partial(snapshot.products, beta)
                yield FactoredInfluence(partial(snapshot.scores, beta), mix, products)

    def _with_constants(self, snapshot: Snapshot, beta: Floats) -> Floats:
        scores = snapshot.scores(beta)
        scores[:, self.equations.varying :] = self.on_constants
        return scores
