"""Maximising a penalised partial likelihood, and telling which coefficients have no maximum."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from msengine.inference.batches import stop_if_abandoned
from msengine.regression.cox.likelihood import Block, Sweep
from msengine_kernels.compiling import Bools, Floats

_MOST_STEPS = 100
_CONVERGED = 1e-8  # the change in any linear predictor
_NO_GAIN = 1e-9  # in the log likelihood, per unit of mean weight


@dataclass(frozen=True, eq=False)
class Solution:
    beta: Floats
    loglik: float  # without the penalty
    score: Floats
    information: Floats
    penalty: Floats
    free: Bools  # the coefficients that were solved for; the others are 0
    null: Floats  # (p, k) directions that the data do not determine, scaled by the columns' reach
    infinite: Floats  # the sign in which each coefficient runs off, or 0
    converged: bool
    log_frailty: Floats | None = None
    extras: dict[str, float] = field(default_factory=dict)

    @cached_property
    def known(self) -> Bools:
        return (
            self.free
            & self.converged
            & (self.infinite == 0)
            & ~(np.abs(self.null) > 1e-6).any(axis=1)
        )

    @cached_property
    def covariance(self) -> Floats:
        """Zero for the coefficients that are not free or have no finite estimate."""
        used = np.ix_(*[self.free & self.converged] * 2)
        out = np.zeros_like(self.information)
        out[used] = solve_scaled((self.information + self.penalty)[used], np.eye(used[0].size))
        out[self.infinite != 0] = out[:, self.infinite != 0] = 0.0
        return out


def solve_scaled(matrix: Floats, right: Floats) -> Floats:
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(scale > 0, scale, 1.0)
    try:
        return (np.linalg.solve(matrix / np.outer(scale, scale), (right.T / scale).T).T / scale).T
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)


def square_root(covariance: Floats) -> Floats:
    """A matrix whose product with its transpose is the covariance."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def totals(sweeps: list[Sweep], p: int) -> tuple[Floats, Floats, Floats]:
    """The score, the information and the scale of its diagonal, over all blocks."""
    score, information, scale = np.zeros(p), np.zeros((p, p)), np.zeros(p)
    for sweep in sweeps:
        at, own = sweep.block.columns, sweep.derivatives()
        score[at] += own[0]
        information[np.ix_(at, at)] += own[1]
        scale[at] += own[2]
    return score, information, scale


def reach_of(blocks: list[Block], p: int) -> Floats:
    reach = np.zeros(p)
    for block in blocks:
        reach[block.columns] = np.maximum(reach[block.columns], block.reach)
    return np.where(reach > 0, reach, 1.0)


def independent_columns(
    information: Floats, scale: Floats, wanted: Bools, reach: Floats
) -> tuple[Bools, Floats]:
    """The wanted columns that add to the rank, and a null direction for each of the others."""
    free, nulls = np.zeros(wanted.size, dtype=bool), []
    for j in np.flatnonzero(wanted):
        direction = np.eye(wanted.size)[j]
        direction[free] = -solve_scaled(information[np.ix_(free, free)], information[free, j])
        if direction @ information @ direction > 1e-10 * scale[j]:
            free[j] = True
        else:
            nulls.append(direction * reach / np.abs(direction * reach).max())
    return free, np.array(nulls).reshape(len(nulls), wanted.size).T


def maximise(
    blocks: list[Block], penalty: Floats, wanted: Bools, start: Floats | None = None
) -> Solution:
    """Over the wanted coefficients, from `start` or zero. `extras` describes the starting point."""
    p, reach = wanted.size, reach_of(blocks, wanted.size)
    beta = np.zeros(p) if start is None else np.where(wanted, start, 0.0)
    unit = max(
        sum(b.events.sum() for b in blocks)
        / max(sum(b.at_risk.sets.events.size for b in blocks), 1),
        1e-300,
    )
    best, step, solution = -np.inf, np.zeros(p), None
    for _ in range(_MOST_STEPS):
        stop_if_abandoned()
        sweeps = [Sweep(block, beta) for block in blocks]
        loglik = sum(sweep.loglik for sweep in sweeps)
        objective = loglik - float(beta @ penalty @ beta) / 2
        if solution is not None and not (
            objective >= best or (np.isfinite(objective) and np.abs(step) @ reach < 0.05)
        ):
            step = step / 2
            beta = beta - step
            continue
        score, information, scale = totals(sweeps, p)
        if solution is None:
            free, null = independent_columns(
                information + penalty, scale + penalty.diagonal(), wanted, reach
            )
            solution = Solution(
                beta, loglik, score, information, penalty, free, null, np.zeros(p), False
            )
        pull, step = (score - penalty @ beta)[free], np.zeros(p)
        step[free] = solve_scaled((information + penalty)[np.ix_(free, free)], pull)
        if not np.isfinite(step).all():
            break
        gain, swings = float(step[free] @ pull), np.abs(step) * reach
        extras = solution.extras or {"loglik_null": loglik, "score": gain}
        solution = replace(
            solution, beta=beta, loglik=loglik, score=score, information=information, extras=extras
        )
        if swings.sum() < _CONVERGED or (abs(gain) < 1e-20 * unit and swings.sum() < 1e-3):
            return replace(solution, beta=beta + step, converged=True)
        # Where the likelihood has levelled off and the steps go on, there is no maximum.
        if abs(gain) < _NO_GAIN * unit and swings.max() > 0.05:
            return replace(solution, infinite=np.sign(step) * (swings > 0.01), converged=True)
        step /= max(1.0, swings.sum() / max(10.0, np.abs(beta) @ reach))
        best, beta = objective, beta + step
    assert solution is not None
    return replace(solution, infinite=np.sign(solution.beta) * (np.abs(solution.beta) * reach > 20))
