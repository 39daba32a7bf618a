"""Equations in which each subject has one cell, so that times can share their cross products.

The constant columns' Jacobian is Σ_t Σ_i h_it x_i x_i'. Summing the curvatures h over the times
first leaves one cross product for all of them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from msengine.direct.equations import Equations
from msengine.direct.influence import EquationInfluence
from msengine.direct.linearisation import FactoredInfluence
from msengine.direct.solver import derivatives, filled_inverse
from msengine.fitting.basis import split_columns
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.direct.cell_terms import cell_terms
from msengine_kernels.direct.links import IDENTITY, BinomialModel
from msengine_kernels.simd.lanes import LANES

_TERMS_AT_ONCE = 2**20  # subjects times times


class _SomeTimes(NamedTuple):
    """The equations at a few times, whose own coefficients are solved for."""

    loss: float
    pulls: Floats  # (times, subjects) the factor on each row in the score
    curvature: Floats  # (subjects,) that on its square in the Jacobian, summed over the times
    inverse: Floats  # (times, varying, varying) of each time's own block of the Jacobian
    cross: Floats  # (times, varying, constants) the block next to it

    @property
    def through(self) -> Floats:
        """How each time's coefficients fall as the constant ones rise."""
        return self.inverse @ self.cross


@dataclass(frozen=True, eq=False)
class PseudoEquations(Equations):
    """Cell i holds subject i."""

    rows: Floats  # (subjects, rank)

    @cached_property
    def varying_columns(self) -> Floats:
        """(varying, subjects)"""
        return np.ascontiguousarray(self.rows[:, : self.varying].T)

    def in_groups(
        self, cells: Cells, positions: Positions, beta: Floats, nulls: list[Floats], *, exact: bool
    ) -> Iterator[_SomeTimes]:
        """At solved positions. The cells have the constant terms as their offset."""
        subjects = len(self.rows)
        terms = np.empty((3, len(cells.x), LANES))
        pull, *both_curvatures = terms.reshape(3, -1)[:, :subjects]
        curvature = both_curvatures[0 if exact else 1]
        snapshots = self.sweep(positions)
        count = max(_TERMS_AT_ONCE // subjects, 1)
        for first in range(0, positions.size, count):
            stop_if_abandoned()
            places = range(first, min(first + count, positions.size))
            pulls, curvatures = np.empty((2, len(places), subjects))
            loss = 0.0
            for place in places:
                snapshot = next(snapshots)
                assert snapshot is not None
                own = beta[place, : self.varying].copy()
                loss += cell_terms(cells, snapshot.weights, self.model, own, terms)
                pulls[place - first] = pull
                curvatures[place - first] = curvature
            blocks = np.stack([(curvatures * z) @ self.rows for z in self.varying_columns], axis=1)
            inverses = map(filled_inverse, blocks[..., : self.varying], nulls[first:])
            yield _SomeTimes(
                loss=loss,
                pulls=pulls,
                curvature=curvatures.sum(axis=0),
                inverse=np.array(list(inverses)),
                cross=blocks[..., self.varying :],
            )

    def system(self, groups: Iterable[_SomeTimes]) -> tuple[float, Floats]:
        """The loss, and the profile's Jacobian with its score as a last column."""
        constants = self.rows.shape[1] - self.varying
        loss = 0.0
        system = np.zeros((constants, constants + 1))
        weights = np.zeros((2, len(self.cells.x), LANES))
        of_zeros, of_ones = weights.reshape(2, -1)[:, : len(self.rows)]
        for group in groups:
            loss += group.loss
            own_scores = group.pulls @ self.varying_columns.T
            both = np.concatenate([group.cross, own_scores[..., None]], axis=2)
            system -= np.einsum("tvc,tvk->ck", group.through, both)
            of_ones += group.pulls.sum(axis=0)
            of_zeros += group.curvature
        # At 0, a linear model's score sums the weights of the ones, and its Jacobian all weights.
        of_zeros -= of_ones
        linear = BinomialModel(IDENTITY, likelihood=False)
        _, score, jacobian = derivatives(self.cells, weights, linear, np.zeros(self.rows.shape[1]))
        return loss, system + np.column_stack([jacobian, score])[self.varying :, self.varying :]

    def _loss_and_systems(
        self, cells: Cells, positions: Positions, beta: Floats, nulls: list[Floats]
    ) -> tuple[float, Iterable[Floats]]:
        groups = partial(self.in_groups, cells, positions, beta, nulls)

        def if_needed() -> Iterator[Floats]:
            yield self.system(groups(exact=False))[1]

        loss, exact = self.system(groups(exact=True))
        return loss, chain([exact], if_needed())


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledInfluence(EquationInfluence):
    """Of equations with constant terms, without a pass over those columns for each time."""

    equations: PseudoEquations
    unit: Codes  # (subjects,) numbered from 0 and without gaps
    scale: float  # of the coefficients, against those of the equations
    frequency: Floats | None  # (units,)

    def _groups(self, places: Positions) -> Iterator[_SomeTimes]:
        equations = self.equations
        constant = self.beta[0, equations.varying :]
        return equations.in_groups(
            split_columns(equations.cells, equations.varying, constant),
            self.positions[places],
            self.beta[places],
            [self.nulls[place] for place in places],
            exact=self.exact_jacobian,
        )

    @cached_property
    def on_constants(self) -> Floats:
        if self.pooled is not None:
            return self.pooled.on_constants
        equations = self.equations
        constant = equations.rows[:, equations.varying :]
        scores = np.zeros(constant.shape)
        pull = np.zeros(len(scores))

        def adding_scores(group: _SomeTimes) -> _SomeTimes:
            pull[:] += group.pulls.sum(axis=0)
            for column, z in enumerate(equations.varying_columns):
                scores[:] -= (group.pulls * z).T @ group.through[:, column]
            return group

        _, system = equations.system(map(adding_scores, self._groups(np.arange(len(self.beta)))))
        scores += constant * pull[:, None]
        return by_unit(self.unit, scores) @ (self.scale * np.linalg.inv(system[:, :-1]))

    def _per_copy(self, scores: Floats) -> Floats:
        return scores if self.frequency is None else scores / self.frequency[:, None]

    @cached_property
    def _constant_products(self) -> Floats:
        return self.on_constants.T @ self._per_copy(self.on_constants)

    def _scores(self, own: Floats) -> Floats:
        return np.hstack([own, self.on_constants])

    def _products(self, own: Floats) -> Floats:
        per_copy = self._per_copy(own).T
        cross = per_copy @ self.on_constants
        return np.block([[per_copy @ own, cross], [cross.T, self._constant_products]])

    def sweep(self, places: Positions) -> Iterator[FactoredInfluence]:
        if not places.size:
            return
        equations = self.equations
        varying = equations.varying
        for group in self._groups(places):
            times = zip(group.pulls, group.inverse, group.through, strict=True)
            for pull, inverse, through in times:
                own = by_unit(self.unit, (equations.varying_columns * (pull * self.scale)).T)
                mix = np.eye(self.beta.shape[1])
                mix[:varying, :varying] = inverse
                mix[varying:, :varying] = -through.T
                products = partial(self._products, own)
                yield FactoredInfluence(partial(self._scores, own), mix, products)


def by_unit(unit: Codes, scores: Floats) -> Floats:
    """From (subjects, k) to their sums in each unit."""
    if (np.diff(unit) > 0).all():
        return scores
    return np.column_stack([np.bincount(unit, column) for column in scores.T])
