"""Maximising a penalised partial likelihood, and telling which coefficients have no maximum."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msengine.fitting.newton import Solution
from msengine.fitting.newton_method import (
    CONCAVE_RULES,
    Derivatives,
    Evaluation,
    Objective,
    newton_maximum,
)
from msengine.hazards.cox.likelihood import Block, Sweep
from msengine_kernels.compiling import Bools, Floats

_ENDLESS_SWING = 20  # A fit that fails to converge is taken to run off in coefficients past this.


def totals(sweeps: list[Sweep], p: int) -> tuple[Floats, Floats, Floats]:
    """The score, the information and the scale of its diagonal, over all blocks."""
    score = np.zeros(p)
    information = np.zeros((p, p))
    scale = np.zeros(p)
    for sweep in sweeps:
        columns = sweep.block.columns
        block_score, block_information, block_scale = sweep.derivatives()
        score[columns] += block_score
        information[np.ix_(columns, columns)] += block_information
        scale[columns] += block_scale
    return score, information, scale


def reach_of(blocks: list[Block], p: int) -> Floats:
    """The largest size of each centred column, or 1 for a constant."""
    reach = np.zeros(p)
    for block in blocks:
        reach[block.columns] = np.maximum(reach[block.columns], block.reach)
    return np.where(reach > 0, reach, 1.0)


class _PartialLikelihoodAt(Evaluation):
    def __init__(self, blocks: list[Block], beta: Floats) -> None:
        self._size = beta.size
        self._sweeps = [Sweep(block, beta) for block in blocks]
        self.loglik = sum(sweep.loglik for sweep in self._sweeps)

    @cached_property
    def _totals(self) -> tuple[Floats, Floats, Floats]:
        return totals(self._sweeps, self._size)

    def derivatives(self) -> Derivatives:
        score, information, _ = self._totals
        return Derivatives(score, information)

    def rank_matrix(self) -> tuple[Floats, Floats]:
        """The information is a difference, so its own diagonal may be nothing but rounding."""
        _, information, scale = self._totals
        return information, scale


class _PartialLikelihood(Objective):
    rules = CONCAVE_RULES

    def __init__(self, blocks: list[Block], size: int) -> None:
        self._blocks = blocks
        self.reach = reach_of(blocks, size)
        weight = sum(block.events.sum() for block in blocks)
        events = sum(block.at_risk.sets.events.size for block in blocks)
        self.mean_weight = max(float(weight) / max(events, 1), 1e-300)

    def at(self, beta: Floats) -> Evaluation:
        return _PartialLikelihoodAt(self._blocks, beta)

    def longest_swing(self, beta: Floats) -> float:
        return max(10.0, float(np.abs(beta) @ self.reach))


def maximise(
    blocks: list[Block], penalty: Floats, wanted: Bools, start: Floats | None = None
) -> Solution:
    """Over the wanted coefficients, from `start` or zero. `extras` describes the starting point."""
    likelihood = _PartialLikelihood(blocks, wanted.size)
    held = np.isin(np.arange(wanted.size), [k for block in blocks for k in block.held])
    wanted = wanted & ~held
    start = np.where(wanted, 0.0 if start is None else start, held)
    solution = newton_maximum(likelihood, start, wanted, penalty)
    if solution.converged:
        return solution
    runs_off = wanted & (np.abs(solution.beta) * likelihood.reach > _ENDLESS_SWING)
    return replace(solution, infinite=np.where(runs_off, np.sign(solution.beta), 0.0))
