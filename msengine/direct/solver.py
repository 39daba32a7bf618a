"""The binomial solver as Python sees it, with the directions that the data leave free."""

from typing import Literal, NamedTuple

import numpy as np

from msengine_kernels.compiling import Floats
from msengine_kernels.direct import links
from msengine_kernels.direct.binomial import EXACT, EXPECTED, Cells, Newton, evaluate, solve
from msengine_kernels.direct.links import BinomialModel, inverse_link
from msengine_kernels.simd.lanes import LANES

Link = Literal["logit", "probit", "cloglog", "cauchit", "log", "identity"]
LINKS = {
    "logit": links.LOGIT,
    "probit": links.PROBIT,
    "cloglog": links.CLOGLOG,
    "cauchit": links.CAUCHIT,
    "log": links.LOG,
    "identity": links.IDENTITY,
}
# Bounds on the error in whitened coefficients.
ESTIMATE_TOLERANCE = 1e-11
_REPLICATE_TOLERANCE = 1e-6
_USUAL_REACH = 5.0  # standard deviations

# Projectors on the directions that the data leave free, each with the time from which it holds.
Nulls = list[tuple[int, Floats]]


class EquationValues(NamedTuple):
    """An estimating equation at some coefficients."""

    loss: float
    score: Floats
    jacobian: Floats  # minus that of the score, or its expectation


def replicate_tolerance(reach: Floats) -> float:
    """Tighter for a rare level or an outlier, which magnifies an error in whitened terms."""
    return _REPLICATE_TOLERANCE * _USUAL_REACH / reach.max(initial=_USUAL_REACH)


def new_newton(columns: int, tolerance: float) -> Newton:
    """The state of a solver that has found no free direction yet."""
    square = (columns, columns)
    return Newton(tolerance, null=np.zeros(square), factor=np.zeros(square), step=np.zeros(columns))


def derivatives(
    cells: Cells, weights: Floats, model: BinomialModel, beta: Floats, *, exact: bool = True
) -> EquationValues:
    score = np.empty(beta.size)
    jacobian = np.empty((beta.size, beta.size))
    loss = evaluate(cells, weights, model, beta, EXACT if exact else EXPECTED, score, jacobian)
    return EquationValues(loss, score, jacobian)


def widen_null(cells: Cells, weights: Floats, newton: Newton) -> bool:
    """Look for directions that no weighted cell depends on. True if there are new ones."""
    present = np.zeros_like(weights)
    present[0] = weights.sum(axis=0) != 0
    linear = BinomialModel(links.IDENTITY, likelihood=False)
    gram = derivatives(cells, present, linear, np.zeros(newton.step.size)).jacobian
    values, vectors = np.linalg.eigh(gram)
    free = vectors[:, values <= 1e-11 * values[-1]]
    if free.shape[1] <= round(newton.null.trace()):
        return False
    newton.null[:] = free @ free.T
    return True


def solve_once(
    cells: Cells, weights: Floats, model: BinomialModel, newton: Newton, beta: Floats
) -> bool:
    """Solve in place, whatever the rank."""
    return solve(cells, weights, model, newton, beta, False) or (
        widen_null(cells, weights, newton) and solve(cells, weights, model, newton, beta, False)
    )


def filled_inverse(jacobian: Floats, null: Floats) -> Floats:
    """The inverse, with the free directions filled in. Scores have no part in those."""
    return np.linalg.inv(jacobian + null * np.abs(jacobian).max())


def probabilities(eta: Floats, link: int) -> Floats:
    """The inverse link and its slope, stacked on a new first axis."""
    padded = np.zeros((-(-eta.size // LANES), LANES))
    padded.ravel()[: eta.size] = eta.ravel()
    out = np.empty((2, *padded.shape))
    inverse_link(padded, link, out)
    return np.where(np.isnan(eta), np.nan, out.reshape(2, -1)[:, : eta.size].reshape(2, *eta.shape))
