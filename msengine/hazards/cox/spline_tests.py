"""P-values for tests of penalised terms, whose statistics are not chi-square.

On the quadratic model of the likelihood, a spline is a line plus independent normal components z,
which the penalty shrinks by factors s. Wald and score statistics are the sum of s z², and the
likelihood ratio that of (2s - s²) z². Where a criterion chooses the penalty, s depends on z too.
Several splines that are tested together are taken as independent.
"""

from functools import cache

import numpy as np

from msengine.fitting.newton import Solution
from msengine.hazards.cox.smoothing import Smooth
from msengine_kernels.compiling import Bools, Floats

_LOG_DIRECTIONS = 11
_ODDS = np.exp(np.linspace(-12, 14, 53))  # s / (1 - s) of the smoothest component, to choose from
_BISECTIONS = 20
_LEADING = (
    4  # components to test where a criterion chose the penalty; its columns df would be biased
)


def penalised_p_value(
    statistic: float,
    solution: Solution,
    smooths: list[Smooth],
    unpenalised: int,
    *,
    ratio: bool,
    events: float,
) -> float:
    """For the curvature of `smooths`, together with so many unpenalised coefficients.

    The statistic grows with the length of z, which is chi-square. So each direction of z has one
    length at which the statistic is reached, and the p-value is the mean of those tails. They
    are taken from F, since the information on rough components rests on few of the `events`.
    """
    from scipy.special import fdtrc

    if not statistic > 0:
        return 1.0 if statistic <= 0 else np.nan
    factors = [_shrinkage(solution, smooth) for smooth in smooths]
    ends = np.cumsum([unpenalised, *(s.shape[1] for s in factors)])
    plain, *parts = np.split(_squared_directions(int(ends[-1])), ends[:-1], axis=1)
    terms = []
    for smooth, s, squares in zip(smooths, factors, parts, strict=True):
        shrunk = squares @ s.T  # (directions, penalties), as is the next
        gained = squares @ (s * (2 - s)).T
        # A criterion chooses the penalty with the largest length x reward - cost.
        if smooth.spline.smoothing == "aic":
            reward = gained
            cost = 2 * s.sum(axis=1)
        else:
            reward = shrunk
            cost = -np.log1p(-s).sum(axis=1)
        terms.append((reward, cost, gained if ratio else shrunk))
    unshrunk = plain.sum(axis=1)
    rows = np.arange(len(plain))
    low = np.full(rows.size, statistic)
    high = np.full(rows.size, 1000 * (1 + statistic))
    for _ in range(_BISECTIONS):
        length = np.sqrt(low * high)
        share = unshrunk + sum(
            value[rows, (length[:, None] * reward - cost).argmax(axis=1)]
            for reward, cost, value in terms
        )
        reached = length * share >= statistic
        low = np.where(reached, low, length)
        high = np.where(reached, length, high)
    return float(fdtrc(ends[-1], events, np.sqrt(low * high) / ends[-1]).mean())


def penalised_count(solution: Solution, smooth: Smooth) -> int:
    """How many of a spline's estimated directions are not its line."""
    return min(int(solution.free[smooth.columns].sum()), smooth.columns.size - 1)


def leading_contrasts(solution: Solution, smooths: list[Smooth], tested: Bools) -> Floats:
    """(contrasts, tested): the plain coefficients, and each spline's least shrunk components.

    A sandwich or a bootstrap shrinks with the coefficients, so each component costs a whole degree
    of freedom. The rough ones rest on few events, and their variances are too noisy to invert.
    """
    rows = []
    plain = tested.copy()
    for smooth in smooths:
        columns = smooth.columns[tested[smooth.columns]]
        root = np.linalg.cholesky(solution.covariance[np.ix_(columns, columns)])
        vectors = np.linalg.eigh(root.T @ solution.penalty[np.ix_(columns, columns)] @ root)[1]
        chosen = smooth.by_criterion
        count = _LEADING if chosen else round(smooth.df(solution.information, solution.covariance))
        leading = np.linalg.solve(root.T, vectors[:, : max(count, 1)]).T
        contrasts = np.zeros((len(leading), tested.size))
        contrasts[:, columns] = leading
        rows.append(contrasts)
        plain[columns] = False
    return np.vstack([np.eye(tested.size)[plain], *rows])[:, tested]


def _shrinkage(solution: Solution, smooth: Smooth) -> Floats:
    """(penalties that could have been chosen, components), the least shrunk component first."""
    columns = smooth.columns[solution.free[smooth.columns]]
    at = np.ix_(columns, columns)
    # One less what the penalty removes is the same, but has no digits left under a large penalty.
    kept = np.linalg.eigvals((solution.covariance @ solution.information)[at]).real
    kept = np.sort(kept)[: penalised_count(solution, smooth)][::-1]
    s = np.clip(kept, 1e-15, 1 - 1e-15)
    if not smooth.by_criterion:
        return s[None]
    odds = np.outer(_ODDS, s / (1 - s) * (1 - s[0]) / s[0])
    return odds / (1 + odds)


@cache
def _squared_directions(size: int) -> Floats:
    """Evenly spread over the sphere, and the same in every call."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    half_a_cell = 0.5 ** (_LOG_DIRECTIONS + 1)
    points = Sobol(size, scramble=False).random_base2(_LOG_DIRECTIONS) + half_a_cell
    squares = ndtri((1 + points) / 2) ** 2
    return squares / squares.sum(axis=1, keepdims=True)
