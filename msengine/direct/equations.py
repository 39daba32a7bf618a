"""Estimating equations at several times, some of whose coefficients may hold at all of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.direct.solver import derivatives, filled_inverse, new_newton, solve_once
from msengine.fitting.basis import split_columns
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.direct.binomial import Cells
from msengine_kernels.direct.links import Model

_MOST_ROUNDS = 60


class Snapshot(NamedTuple):
    """The data at one time."""

    weights: Floats  # (2, chunks, LANES)
    scores: Callable[[Floats], Floats]  # from coefficients to each unit's score, (units, p)


# Snapshots at ascending positions among the times, or None where there is nothing to solve.
# Each is valid until the next is made.
Sweep = Callable[[Positions], Iterator[Snapshot | None]]


@dataclass(frozen=True, eq=False)
class Equations:
    cells: Cells
    varying: int  # The first so many columns have a coefficient for each time.
    model: Model
    sweep: Sweep

    def solve(self, positions: Positions, beta: Floats, tolerance: float) -> list[Floats]:
        """Solve in place from the starts in beta (positions, p), which may be missing.

        The constant coefficients solve the sum of their equations over the times, by Newton's
        method on the profile. Returns the projector on the undetermined directions at each time.
        """
        v = self.varying
        constant = np.nan_to_num(np.fmax.reduce(beta[:, v:], axis=0, initial=np.nan))
        live, best, step = np.ones(positions.size, dtype=bool), np.inf, np.zeros(constant.size)
        for round_ in range(_MOST_ROUNDS):
            cells, newton = split_columns(self.cells, v, constant), new_newton(v, tolerance)
            nulls, loss, profiles = [], 0.0, np.zeros((2, constant.size, constant.size + 1))
            for j, snapshot in enumerate(self.sweep(positions)):
                stop_if_abandoned()
                own = beta[j, :v].copy()
                solved = (
                    live[j]
                    and snapshot
                    and solve_once(cells, snapshot.weights, self.model, newton, own)
                )
                nulls.append(newton.null.copy())
                if not solved:
                    loss += np.inf if live[j] and round_ else 0.0
                    live[j] &= round_ > 0
                    continue
                beta[j] = np.concatenate([own, constant])
                if constant.size and snapshot:
                    loss += self._add_profile(snapshot, beta[j], nulls[j], profiles)
            beta[~live] = np.nan
            size = float(np.abs(step) @ self.cells.reach[v:])
            if not live.any() or not constant.size or (round_ and size**2 <= 0.01 * tolerance**1.3):
                return nulls
            if not (loss <= best or (np.isfinite(loss) and size < 0.05)):
                step /= 2
                constant = constant - step
                continue
            usable = [
                m for m in profiles if (e := np.linalg.eigvalsh(m[:, :-1]))[0] > 1e-11 * e[-1] > 0
            ]
            if not usable:
                break
            step = np.linalg.solve(usable[0][:, :-1], usable[0][:, -1])
            step /= max(1.0, float(np.linalg.norm(step)) / 2)
            best, constant = loss, constant + step
        beta[:] = np.nan
        return nulls

    def _add_profile(
        self, snapshot: Snapshot, beta: Floats, null: Floats, profiles: Floats
    ) -> float:
        """Add the constant terms' Jacobian and score, exact and expected, on the profile."""
        v = self.varying
        for profile, exact in zip(profiles, (True, False), strict=True):
            loss, score, jacobian = derivatives(
                self.cells, snapshot.weights, self.model, beta, exact=exact
            )
            both = np.column_stack([jacobian[:, v:], score])
            profile += (
                both[v:] - jacobian[v:, :v] @ filled_inverse(jacobian[:v, :v], null) @ both[:v]
            )
        return loss


@dataclass(frozen=True, eq=False)
class Influence:
    """Each unit's influence on the solution of some equations."""

    equations: Equations
    positions: Positions  # of solved times
    beta: Floats  # (positions, p)
    nulls: list[Floats]
    exact: bool  # Use the Jacobian itself, not its expectation.

    def _each(self, part: Positions) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The scores, the Jacobian, and the inverse of its time-varying block."""
        e = self.equations
        for j, snapshot in zip(part, e.sweep(self.positions[part]), strict=True):
            stop_if_abandoned()
            assert snapshot is not None
            jacobian = derivatives(
                e.cells, snapshot.weights, e.model, self.beta[j], exact=self.exact
            )[2]
            inverse = filled_inverse(jacobian[: e.varying, : e.varying], self.nulls[j])
            yield snapshot.scores(self.beta[j]), jacobian, inverse

    @cached_property
    def _on_constants(self) -> Floats:
        v, total, information = self.equations.varying, np.zeros(1), np.zeros(1)
        for scores, jacobian, inverse in self._each(np.arange(self.positions.size)):
            through = inverse @ jacobian[:v, v:]
            total = total + scores[:, v:] - scores[:, :v] @ through
            information = information + jacobian[v:, v:] - jacobian[v:, :v] @ through
        return total @ np.linalg.inv(information)

    def at(self, part: Positions) -> Iterator[tuple[Floats, Floats]]:
        """For these of the positions, two matrices whose product is the influence (units, p)."""
        v, p = self.equations.varying, self.beta.shape[1]
        constants = self._on_constants if v < p and part.size else None
        for scores, jacobian, inverse in self._each(part):
            right = np.eye(p)
            right[:v, :v] = inverse
            if constants is not None:
                scores[:, v:], right[v:, :v] = constants, -jacobian[v:, :v] @ inverse
            yield scores, right
