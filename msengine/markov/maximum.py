"""Finding the maximum of a panel likelihood, and the parameters that it leaves open."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from msengine.fitting.newton import independent_columns, solve_scaled, square_root
from msengine.markov.likelihood import PanelLikelihood
from msengine_kernels.compiling import Bools, Floats

Objective = Callable[[Floats], tuple[float, Floats]]  # the log likelihood and its gradient

_MOST_STEPS = 500
_MOST_HESSIANS = 25
# These are changes in any log rate.
_LONGEST_STEP = 2.0
_FORWARD_DIFFERENCE = 2e-7
_CENTRAL_DIFFERENCE = 1e-4
_SETTLED = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class Maximum:
    """Where a search has got to."""

    theta: Floats
    loglik: float
    inverse: Floats  # of the information; zero for parameters that are held
    unidentified: Bools
    infinite: Bools
    converged: bool

    @property
    def known(self) -> Bools:
        return ~self.unidentified & ~self.infinite & self.converged

    @property
    def degrees_of_freedom(self) -> int:
        return int(((self.inverse.diagonal() > 0) | self.infinite).sum())


def maximise(likelihood: PanelLikelihood, zeros: Bools | None = None) -> Maximum:
    """From crude rates, perhaps with some parameters held at 0."""
    if zeros is None:
        zeros = np.zeros(likelihood.intensities.size, bool)
    objective = partial(likelihood, weights=likelihood.weights())
    return _search(objective, likelihood, _crude_start(likelihood, zeros))


def maximise_again(likelihood: PanelLikelihood, near: Maximum, drawn: Floats) -> Maximum:
    """With the weight of each unit multiplied by what was drawn, on one thread."""
    objective = partial(likelihood, weights=likelihood.weights(drawn), serial=True)
    return _search(objective, likelihood, near)


def _crude_start(likelihood: PanelLikelihood, zeros: Bools) -> Maximum:
    """The outer product of the scores stands in for the information."""
    reach = likelihood.reach
    size = reach.size
    theta = np.where(zeros, 0.0, likelihood.crude())
    # Off any special point, scores are collinear just where parameters cannot be told apart.
    offset = np.where(zeros, 0.0, 0.1 * np.sin(np.arange(1, size + 1)) / reach)
    scores = likelihood.factor_scores(theta + offset)
    outer = scores.T @ scores
    scale = np.maximum(outer.diagonal(), 1e-12 * len(scores) * reach**2)
    free, null = independent_columns(outer, scale, ~zeros, reach)
    inverse = np.zeros((size, size))
    inverse[np.ix_(free, free)] = solve_scaled(outer[np.ix_(free, free)], np.eye(free.sum()))
    return Maximum(
        theta=theta,
        loglik=np.nan,
        inverse=inverse,
        unidentified=np.abs(null).max(axis=1, initial=0) > 1e-6,
        infinite=np.zeros(size, bool),
        converged=False,
    )


def _search(objective: Objective, likelihood: PanelLikelihood, start: Maximum) -> Maximum:
    """Climb, measure the curvature, and climb again until Newton's step is negligible."""
    theta = start.theta
    inverse = start.inverse
    infinite = start.infinite
    converged = False
    free = inverse.diagonal() > 0
    axes = np.zeros((theta.size, free.sum()))
    axes[free] = square_root(inverse[np.ix_(free, free)])
    for _ in range(_MOST_HESSIANS):
        theta, loglik, score = _climb(objective, likelihood, theta, inverse)
        if likelihood.overflows(theta):
            break
        if not free.any() or not np.isfinite(score).all():
            converged = bool(np.isfinite(loglik))
            break
        axes, information = _curvatures(objective, likelihood, theta, score, axes)
        flat = np.abs(information) < 1e-7  # A unit of log rate costs next to no likelihood.
        inverse = (axes[:, ~flat] / np.abs(information[~flat])) @ axes[:, ~flat].T
        step = inverse @ score
        is_settled = likelihood.swing(step) < _SETTLED
        if is_settled and (information[~flat] > 0).all():
            theta = theta + step
            infinite = infinite | (_moved_by(axes[:, flat], likelihood.reach) & ~start.unidentified)
            converged = True
            break
        if is_settled and (information[~flat] < 0).any():  # a saddle
            theta = theta + 0.1 * axes[:, ~flat][:, 0]
    return replace(
        start, theta=theta, loglik=loglik, inverse=inverse, infinite=infinite, converged=converged
    )


def _moved_by(axes: Floats, reach: Floats) -> Bools:
    """The parameters that have a real part in one of these directions."""
    parts = np.abs(axes) * reach[:, None]
    return np.any(parts > 0.01 * parts.max(axis=0, initial=0), axis=1)


def _climb(
    objective: Objective, likelihood: PanelLikelihood, theta: Floats, inverse: Floats
) -> tuple[Floats, float, Floats]:
    """BFGS, until it expects to gain nothing. The iterates do not depend on any unit."""
    loglik, score = objective(theta)
    for _ in range(_MOST_STEPS):
        step = inverse @ score
        if not step @ score > 1e-13 or likelihood.overflows(theta):
            break
        step /= max(1.0, likelihood.swing(step) / _LONGEST_STEP)
        full_step = step.copy()
        for _ in range(30):
            new_loglik, new_score = objective(theta + step)
            enough = loglik + 1e-4 * (step @ score) - 1e-13 * abs(loglik)
            if enough <= new_loglik < np.inf and np.isfinite(new_score).all():
                break
            step /= 3
        else:
            break
        if new_loglik <= loglik and (step != full_step).any():
            break  # The step was cut until rounding hid its loss.
        change = score - new_score
        curvature = step @ change
        if curvature > 0:
            left = np.eye(theta.size) - np.outer(step, change) / curvature
            inverse = left @ inverse @ left.T + np.outer(step, step) / curvature
        theta = theta + step
        loglik = new_loglik
        score = new_score
    return theta, loglik, score


def _curvatures(
    objective: Objective, likelihood: PanelLikelihood, theta: Floats, score: Floats, axes: Floats
) -> tuple[Floats, Floats]:
    """Conjugate axes, each worth a unit of log rate, and the information along each."""
    axes = axes / [max(likelihood.swing(axis), 1e-300) for axis in axes.T]

    def scores_at(distance: float) -> Floats:
        return np.array([objective(theta + step)[1] for step in axes.T * distance])

    def decomposed(changes: Floats, distance: float) -> tuple[Floats, Floats]:
        information = changes @ axes / distance
        return np.linalg.eigh((information + information.T) / 2)

    # One-sided differences do, unless a direction is weak or large terms cancel in the log rates.
    needs_central = (np.abs(theta) * likelihood.reach).max() > 30
    if not needs_central:
        values, vectors = decomposed(score - scores_at(_FORWARD_DIFFERENCE), _FORWARD_DIFFERENCE)
        needs_central = not values[0] > 1e-3 * max(values[-1], 10)
    if needs_central:
        changes = scores_at(-_CENTRAL_DIFFERENCE) - scores_at(_CENTRAL_DIFFERENCE)
        values, vectors = decomposed(changes, 2 * _CENTRAL_DIFFERENCE)
    conjugate = axes @ vectors
    sizes = np.array([max(likelihood.swing(axis), 1e-150) for axis in conjugate.T])
    return conjugate / sizes, values / sizes**2
