"""P-spline terms, and the choice of their smoothing."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal

import numpy as np

from msengine.data.wording import check_choice, check_count, check_number
from msengine.fitting.newton import Solution, solve_scaled
from msengine.formulas.limits import MOST_COLUMNS
from msengine.hazards.cox.likelihood import Block
from msengine.hazards.cox.maximising import maximise
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Floats, Positions

_PARABOLA = 0.01  # half its width, in the log weight
_MOST_ROUNDS = 50
_LOG_RANGE = (-12.0, 14.0)  # of the smoothing, about the scale of the information


@stored("pspline")
@dataclass(frozen=True)
class PSpline:
    """Cubic B-splines on equal intervals, with a penalty on second differences.

    Parameters
    ----------
    smoothing : float, "aic" or "mixed", optional
        The penalty's weight, or the criterion that chooses it. "mixed" maximises the marginal
        likelihood of the mixed-model form, jointly for all such terms.
    df : float, optional
        The effective degrees of freedom, in place of `smoothing`; 4 if neither is given.
    intervals : int
        Over the range of the covariate. Beyond that range the curve goes on as a line.
    """

    _: KW_ONLY
    smoothing: float | Literal["aic", "mixed"] | None = None
    df: float | None = None
    intervals: int = 10

    def __post_init__(self) -> None:
        if check_count("intervals", self.intervals, 3) > MOST_COLUMNS:
            raise ValueError(f"intervals is at most {MOST_COLUMNS}, not {self.intervals:,}.")
        if isinstance(self.smoothing, str):
            check_choice("smoothing", self.smoothing, ("aic", "mixed"))
        elif self.smoothing is not None:
            check_number("smoothing", self.smoothing, positive=True)
        if self.df is None:
            return
        if self.smoothing is not None or not 1 < check_number("df", self.df) < self.intervals + 2:
            raise ValueError(f"Give either smoothing, or a df between 1 and {self.intervals + 2}.")


def spline_basis(values: Floats, low: float, high: float, intervals: int) -> Floats:
    """(values, intervals + 2): without the first, as the baseline absorbs a constant."""
    place = (values - low) / (high - low) * intervals
    inside = np.clip(np.nan_to_num(place), 0, intervals)
    cell = np.minimum(inside.astype(int), intervals - 1)
    u = inside - cell
    beyond = place - inside
    cubics = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
    basis = np.zeros((values.size, intervals + 3))
    for k, (c0, c1, c2, c3) in enumerate(cubics):
        value = c0 + u * (c1 + u * (c2 + u * c3))
        slope = c1 + u * (2 * c2 + 3 * u * c3)
        basis[np.arange(values.size), cell + k] = value + beyond * slope
    return basis[:, 1:]


@dataclass(frozen=True, eq=False)
class Smooth:
    """A spline term among the coefficients that are fitted together."""

    spline: PSpline
    columns: Positions

    @property
    def at(self) -> tuple[Positions, ...]:
        """The index of its square in a matrix over all coefficients."""
        return np.ix_(self.columns, self.columns)

    @property
    def by_criterion(self) -> bool:
        return isinstance(self.spline.smoothing, str)

    @property
    def roughness(self) -> Floats:
        """Its penalty at a weight of 1."""
        differences = np.diff(np.eye(self.columns.size + 1), 2, axis=0)[:, 1:]
        return differences.T @ differences

    def df(self, information: Floats, covariance: Floats) -> float:
        """Gray's degrees of freedom for this term."""
        sandwich = covariance @ information @ covariance
        return float(
            np.trace(np.linalg.pinv(covariance[self.at], hermitian=True) @ sandwich[self.at])
        )

    def test_df(self, information: Floats, covariance: Floats) -> float:
        """The mean of twice the gain in likelihood from this term, when it has no effect."""
        shrinkage = covariance @ information
        return float(np.trace((2 * shrinkage - shrinkage @ shrinkage)[self.at]))

    def weight(self, penalty: Floats) -> float:
        """Read off the last entry, where the roughness is 1."""
        return float(penalty[self.columns[-1], self.columns[-1]])


def penalty_of(smooths: list[Smooth], weights: Floats, p: int) -> Floats:
    penalty = np.zeros((p, p))
    for smooth, weight in zip(smooths, weights, strict=True):
        penalty[smooth.at] = weight * smooth.roughness
    return penalty


def _first_weight(blocks: list[Block]) -> float:
    return max(sum(block.events.sum() for block in blocks), 1e-300) / 100


def _can_choose(solution: Solution) -> bool:
    return bool(solution.converged and solution.free.any() and not solution.infinite.any())


def fit_smooths(blocks: list[Block], smooths: list[Smooth], wanted: Bools) -> Solution:
    """Choose the weights on the quadratic model of the likelihood, refit, and repeat."""
    first = _first_weight(blocks)
    weights = np.full(len(smooths), first)
    to_choose = []
    for k, smooth in enumerate(smooths):
        if isinstance(smooth.spline.smoothing, int | float):
            weights[k] = smooth.spline.smoothing
        else:
            to_choose.append(k)
    solution = maximise(blocks, penalty_of(smooths, weights, wanted.size), wanted)
    if not to_choose:
        return solution
    at_zero = solution.extras
    tolerance = np.array([1e-3 if smooth.by_criterion else 1e-10 for smooth in smooths])
    for _ in range(_MOST_ROUNDS):
        if not _can_choose(solution):
            break
        previous = weights.copy()
        for k in to_choose:
            weights[k] = _choose(solution, smooths, weights, k, np.log(first))
        penalty = penalty_of(smooths, weights, wanted.size)
        solution = maximise(blocks, penalty, wanted, solution.beta)
        if (np.abs(np.log(weights / previous)) < tolerance).all():
            break
    solution.extras.update(at_zero)
    return solution


def _choose(
    solution: Solution, smooths: list[Smooth], weights: Floats, k: int, middle: float
) -> float:
    """The best weight of term k with the others as they are, about the log weight `middle`."""
    from scipy.optimize import brentq, minimize_scalar

    def criterion(log_weight: float) -> float:
        return _at_weight(solution, smooths, weights, k, log_weight)[1]

    low, high = (middle + end for end in _LOG_RANGE)
    if smooths[k].spline.smoothing is None:
        # If the data cannot bear so many degrees of freedom, `smoothing()` shows it.
        if criterion(low) * criterion(high) > 0:
            return np.exp(low if criterion(low) < 0 else high)
        return np.exp(brentq(criterion, low, high, xtol=1e-13))
    grid = np.linspace(low, high, 27)  # AIC can have several minima.
    best = int(np.argmin([criterion(point) for point in grid]))
    if best in (0, grid.size - 1):
        return np.exp(grid[best])
    found = minimize_scalar(criterion, bounds=(grid[best - 1], grid[best + 1]), method="bounded").x
    # The minimum is so flat that rounding moves it. That of a wider parabola stays in place.
    below, at, above = (criterion(found + side * _PARABOLA) for side in (-1, 0, 1))
    if at < min(below, above):
        found += _PARABOLA * (below - above) / (2 * (below - 2 * at + above))
    return np.exp(found)


def _at_weight(
    solution: Solution, smooths: list[Smooth], weights: Floats, k: int, log_weight: float
) -> tuple[Floats, float]:
    """The quadratic model's coefficients if term k had this weight, and that term's criterion.

    The criterion is the excess of degrees of freedom, or else on the scale of -log likelihood.
    """
    information = solution.information
    spline = smooths[k].spline
    free = np.ix_(solution.free, solution.free)
    pull = information @ (solution.beta * solution.free) + solution.score
    tried = np.where(np.arange(weights.size) == k, np.exp(log_weight), weights)
    penalty = penalty_of(smooths, tried, pull.size)
    covariance = np.zeros_like(information)
    covariance[free] = solve_scaled((information + penalty)[free], np.eye(free[0].size))
    beta = covariance @ pull
    if spline.smoothing is None:
        return beta, smooths[k].df(information, covariance) - (spline.df or 4)
    loglik = pull @ beta - beta @ information @ beta / 2
    if spline.smoothing == "aic":
        return beta, np.trace(covariance @ information) - loglik
    volume = np.linalg.slogdet((information + penalty)[free])[1]
    volume -= (smooths[k].columns.size - 1) * log_weight
    return beta, (beta @ penalty @ beta + volume) / 2 - loglik


def choice_covariance(blocks: list[Block], smooths: list[Smooth], solution: Solution) -> Floats:
    """What it adds to the coefficients' covariance that a criterion chose their penalties.

    The fits at other penalties scatter about the chosen one, with the weights exp(-criterion).
    """
    added = np.zeros_like(solution.information)
    chosen = [k for k, smooth in enumerate(smooths) if smooth.by_criterion]
    if not chosen or not _can_choose(solution):
        return added
    weights = np.array([smooth.weight(solution.penalty) for smooth in smooths])
    grid = np.log(_first_weight(blocks)) + np.linspace(*_LOG_RANGE, 53)
    for k in chosen:
        at = partial(_at_weight, solution, smooths, weights, k)
        fits = [at(log_weight) for log_weight in grid]
        betas = np.array([beta for beta, _ in fits])
        criteria = np.array([criterion for _, criterion in fits])
        support = np.exp(criteria.min() - criteria)
        deviations = betas - at(np.log(weights[k]))[0]
        added += deviations.T * (support / support.sum()) @ deviations
    return added
