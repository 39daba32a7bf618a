"""Maximising a penalised partial likelihood, and telling which coefficients have no maximum."""

from dataclasses import replace

import numpy as np

from msengine.fitting.newton import Solution, independent_columns, solve_scaled
from msengine.hazards.cox.likelihood import Block, Sweep
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Bools, Floats

_MOST_STEPS = 100
_CONVERGED = 1e-8  # the change in any linear predictor
_NO_GAIN = 1e-9  # in the log likelihood, per unit of mean weight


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
