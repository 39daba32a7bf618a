"""Newton's method for any likelihood, which also tells the parameters that have no maximum.

Steps are measured by their swing: the change in a parameter times the reach of its column, which
is the most that it moves any linear predictor. So no rule depends on a covariate's unit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msengine.fitting.newton import Solution, independent_columns, solve_scaled
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Bools, Floats

_STILL_MOVING = 0.05  # A swing this large on a level likelihood shows that there is no maximum.
_RUNS_OFF = 0.01  # The parameters that then swing by more than this have no finite estimate.


class Derivatives(NamedTuple):
    """Of a log likelihood at one point."""

    score: Floats
    information: Floats


class Evaluation(ABC):
    """A log likelihood at one point. A step that is rejected never asks for the derivatives."""

    loglik: float

    @abstractmethod
    def derivatives(self) -> Derivatives: ...

    def rank_matrix(self) -> tuple[Floats, Floats]:
        """A matrix that is singular where parameters are redundant, and its diagonal's scale."""
        information = self.derivatives().information
        return information, information.diagonal()


@dataclass(frozen=True, kw_only=True)
class NewtonRules:
    """When to shorten a step and when to stop. Gains are in the log likelihood per mean weight."""

    most_steps: int
    trusted_swing: float  # A shorter step is kept even if rounding makes it look like a loss.
    settled_swing: float
    settled_gain: float
    level_gain: float  # Below it the likelihood has levelled off.
    concave: bool  # If not, any curvature of the wrong sign is turned round.


# For partial and logistic likelihoods, which are summed to nearly every digit.
CONCAVE_RULES = NewtonRules(
    most_steps=100,
    trusted_swing=0.05,
    settled_swing=1e-8,
    settled_gain=1e-20,
    level_gain=1e-9,
    concave=True,
)


class Objective(ABC):
    """A weighted log likelihood, as Newton's method sees it."""

    rules: NewtonRules
    reach: Floats  # (parameters,) positive
    mean_weight: float

    @abstractmethod
    def at(self, beta: Floats) -> Evaluation: ...

    @abstractmethod
    def longest_swing(self, beta: Floats) -> float:
        """How far one step from here may go, summed over the parameters."""


def unsolved(start: Floats, penalty: Floats) -> Solution:
    """The outcome where no parameter can be estimated."""
    size = start.size
    return Solution(
        beta=start,
        loglik=0.0,
        score=np.zeros(size),
        information=np.zeros((size, size)),
        penalty=penalty,
        free=np.zeros(size, dtype=bool),
        null=np.empty((size, 0)),
        infinite=np.zeros(size),
        converged=False,
    )


def newton_maximum(objective: Objective, start: Floats, wanted: Bools, penalty: Floats) -> Solution:
    """Maximise loglik - beta' penalty beta / 2 over the wanted parameters.

    The others stay at `start`, as do any that repeat earlier ones. The solution's `extras` hold the
    log likelihood at the start, as `loglik_null`, and the score statistic there, as `score`.
    """
    rules = objective.rules
    reach = objective.reach
    solution = unsolved(start, penalty)
    beta = start
    step = np.zeros(start.size)
    best = -np.inf
    for attempt in range(rules.most_steps):
        stop_if_abandoned()
        point = objective.at(beta)
        height = point.loglik - float(beta @ penalty @ beta) / 2
        is_trusted = np.isfinite(height) and np.abs(step) @ reach < rules.trusted_swing
        if attempt == 0:
            matrix, scale = point.rank_matrix()
            free, null = independent_columns(
                matrix + penalty, scale + penalty.diagonal(), wanted, reach
            )
            solution = replace(solution, free=free, null=null)
        elif not (height >= best or is_trusted):
            step = step / 2
            beta = beta - step
            continue

        score, information = point.derivatives()
        reached = replace(
            solution, beta=beta, loglik=point.loglik, score=score, information=information
        )
        pull = score - penalty @ beta
        step = _newton_step(information + penalty, pull, solution.free, concave=rules.concave)
        if not np.isfinite(step).all():
            return reached if attempt == 0 else solution
        gain = float(step[solution.free] @ pull[solution.free])
        solution = reached
        if attempt == 0:
            solution = replace(solution, extras={"loglik_null": point.loglik, "score": gain})

        swings = np.abs(step) * reach
        if _is_finished(rules, swings, abs(gain) / objective.mean_weight):
            infinite = np.where(swings > _RUNS_OFF, np.sign(step), 0.0)
            beta = np.where(infinite == 0, beta + step, beta)
            return replace(solution, beta=beta, infinite=infinite, converged=True)
        step /= max(1.0, swings.sum() / objective.longest_swing(beta))
        best = height
        beta = beta + step
    return solution


def _is_finished(rules: NewtonRules, swings: Floats, gain: float) -> bool:
    """At the maximum; or where the likelihood has levelled off and the steps go on."""
    if swings.sum() < rules.settled_swing or gain < rules.settled_gain:
        return True
    return bool(gain < rules.level_gain and swings.max() > _STILL_MOVING)


def _newton_step(information: Floats, score: Floats, free: Bools, *, concave: bool) -> Floats:
    step = np.zeros(score.size)
    solve = solve_scaled if concave else _uphill
    step[free] = solve(information[np.ix_(free, free)], score[free])
    return step


def _uphill(information: Floats, score: Floats) -> Floats:
    """Newton's step, with any curvature of the wrong sign turned round."""
    if not np.isfinite(information).all():
        return np.full(score.size, np.nan)
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    if values.min(initial=1) > 0:
        return solve_scaled(information, score)
    return vectors @ (vectors.T @ (score / scale) / np.maximum(np.abs(values), 1e-8)) / scale
