"""Estimating equations at several times, some of whose coefficients may hold at all of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msengine.direct.solver import derivatives, filled_inverse, new_newton, solve_once
from msengine.fitting.basis import split_columns
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.direct.links import BinomialModel

_MOST_ROUNDS = 60
_SMALL_STEP = 0.05  # in a linear predictor. Such a step is taken even if the loss rises.


class Snapshot(NamedTuple):
    """The data at one time."""

    weights: Floats  # (2, chunks, LANES) of each cell's responses 0 and 1
    scores: Callable[[Floats], Floats]  # from coefficients to each unit's score, (units, rank)
    # To their cross product over the units' frequencies, if that is quicker than making them.
    products: Callable[[Floats], Floats] | None = None


# Snapshots at ascending positions among the times, or None where there is nothing to solve.
# Each is valid until the next is made.
Snapshots = Callable[[Positions], Iterator[Snapshot | None]]


class _Profile(NamedTuple):
    """The equations of the constant coefficients, with all the others solved for."""

    nulls: list[Floats]  # for each time
    loss: float
    # (constants, constants + 1) each: the exact and then the expected Jacobian, with the score.
    systems: Iterable[Floats]
    failed: Bools  # the times without a solution


@dataclass(frozen=True, eq=False)
class Equations:
    """One equation for each time, on the same cells."""

    cells: Cells
    varying: int  # The first so many columns have a coefficient for each time.
    model: BinomialModel
    sweep: Snapshots

    def solve(self, positions: Positions, beta: Floats, tolerance: float) -> list[Floats]:
        """Solve in place from the starts in beta (positions, rank), which may be missing.

        The constant coefficients solve the sum of their equations over the times, by Newton's
        method on the profile. Returns the projector on the undetermined directions at each time.
        """
        constant = np.nan_to_num(np.fmax.reduce(beta[:, self.varying :], axis=0, initial=np.nan))
        live = np.ones(positions.size, dtype=bool)
        profile = self._profile(positions, beta, constant, live, tolerance)
        live &= ~profile.failed  # A later failure is the fault of the step, and not of the time.
        beta[~live] = np.nan
        if not live.any() or not constant.size:
            return profile.nulls
        least_loss = np.inf
        step = np.zeros(constant.size)
        step_size = 0.0
        loss = profile.loss
        for _ in range(_MOST_ROUNDS - 1):
            if loss <= least_loss or (np.isfinite(loss) and step_size < _SMALL_STEP):
                if (newton_step := _newton_step(profile.systems)) is None:
                    break
                step = newton_step
                least_loss = loss
                constant = constant + step
            else:
                step = step / 2
                constant = constant - step
            profile = self._profile(positions, beta, constant, live, tolerance)
            loss = np.inf if profile.failed.any() else profile.loss
            step_size = float(np.abs(step) @ self.cells.reach[self.varying :])
            if step_size**2 <= 0.01 * tolerance**1.3:
                return profile.nulls
        beta[:] = np.nan
        return profile.nulls

    def _profile(
        self, positions: Positions, beta: Floats, constant: Floats, live: Bools, tolerance: float
    ) -> _Profile:
        """Solve the live times in place, under these constant coefficients."""
        cells = split_columns(self.cells, self.varying, constant)
        newton = new_newton(self.varying, tolerance)
        nulls = []
        failed = live.copy()
        for place, snapshot in enumerate(self.sweep(positions)):
            stop_if_abandoned()
            solution = beta[place, : self.varying].copy()
            if (
                live[place]
                and snapshot is not None
                and solve_once(cells, snapshot.weights, self.model, newton, solution)
            ):
                failed[place] = False
                beta[place] = np.concatenate([solution, constant])
            nulls.append(newton.null.copy())
        if not constant.size:
            return _Profile(nulls, 0.0, [], failed)
        solved = np.flatnonzero(live & ~failed)
        loss, systems = self._loss_and_systems(
            cells, positions[solved], beta[solved], [nulls[place] for place in solved]
        )
        return _Profile(nulls, loss, systems, failed)

    def _loss_and_systems(
        self, cells: Cells, positions: Positions, beta: Floats, nulls: list[Floats]
    ) -> tuple[float, Iterable[Floats]]:
        """Of a profile, at solved positions. The cells have the constant terms as their offset."""
        constants = beta.shape[1] - self.varying
        systems = np.zeros((2, constants, constants + 1))
        loss = 0.0
        for snapshot, solution, null in zip(self.sweep(positions), beta, nulls, strict=True):
            stop_if_abandoned()
            assert snapshot is not None
            loss += self._add_systems(snapshot, solution, null, systems)
        return loss, systems

    def _add_systems(
        self, snapshot: Snapshot, beta: Floats, null: Floats, systems: Floats
    ) -> float:
        """Add one time's part to the systems of a profile, and return its loss."""
        varying = slice(self.varying)
        constant = slice(self.varying, None)
        for system, exact in zip(systems, (True, False), strict=True):
            loss, score, jacobian = derivatives(
                self.cells, snapshot.weights, self.model, beta, exact=exact
            )
            both = np.column_stack([jacobian[:, constant], score])
            inverse = filled_inverse(jacobian[varying, varying], null)
            system += both[constant] - jacobian[constant, varying] @ inverse @ both[varying]
        return loss


def _newton_step(systems: Iterable[Floats]) -> Floats | None:
    """By the first of the Jacobians that is positive definite, and of length 2 at most."""
    for system in systems:
        jacobian = system[:, :-1]
        eigenvalues = np.linalg.eigvalsh(jacobian)
        if eigenvalues[0] > 1e-11 * eigenvalues[-1] > 0:
            step = np.linalg.solve(jacobian, system[:, -1])
            return step / max(1.0, float(np.linalg.norm(step)) / 2)
    return None
