"""The binomial solver as Python sees it, with the directions that the data leave free."""

from typing import Literal

import numpy as np

from msengine_kernels.compiling import Floats
from msengine_kernels.direct import links
from msengine_kernels.direct.binomial import EXACT, EXPECTED, Cells, Newton, evaluate, solve
from msengine_kernels.direct.links import Model, inverse_link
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


def replicate_tolerance(reach: Floats) -> float:
    """Tighter for a rare level or an outlier, which magnifies an error in whitened terms."""
    return _REPLICATE_TOLERANCE * _USUAL_REACH / reach.max(initial=_USUAL_REACH)


def new_newton(p: int, tolerance: float) -> Newton:
    return Newton(tolerance, np.zeros((p, p)), np.zeros((p, p)), np.zeros(p))


def derivatives(
    cells: Cells, weights: Floats, model: Model, beta: Floats, *, exact: bool = True
) -> tuple[float, Floats, Floats]:
    """The loss, the score, and minus the score's Jacobian or its expectation."""
    score, jacobian = np.empty(beta.size), np.empty((beta.size, beta.size))
    loss = evaluate(cells, weights, model, beta, EXACT if exact else EXPECTED, score, jacobian)
    return loss, score, jacobian


def widen_null(cells: Cells, weights: Floats, newton: Newton) -> bool:
    """Look for directions that no weighted cell depends on. True if there are new ones."""
    present = np.zeros_like(weights)
    present[0] = weights.sum(axis=0) != 0
    gram = derivatives(cells, present, Model(links.IDENTITY, False), np.zeros(newton.step.size))[2]
    values, vectors = np.linalg.eigh(gram)
    free = vectors[:, values <= 1e-11 * values[-1]]
    if free.shape[1] <= round(newton.null.trace()):
        return False
    newton.null[:] = free @ free.T
    return True


def solve_once(cells: Cells, weights: Floats, model: Model, newton: Newton, beta: Floats) -> bool:
    """Solve in place, whatever the rank."""
    return solve(cells, weights, model, newton, beta, False) or (
        widen_null(cells, weights, newton) and solve(cells, weights, model, newton, beta, False)
    )


def filled_inverse(jacobian: Floats, null: Floats) -> Floats:
    return np.linalg.inv(jacobian + null * np.abs(jacobian).max())


def probabilities(eta: Floats, link: int) -> Floats:
    """The inverse link and its slope, stacked on a new first axis."""
    padded = np.zeros((-(-eta.size // LANES), LANES))
    padded.ravel()[: eta.size] = eta.ravel()
    out = np.empty((2, *padded.shape))
    inverse_link(padded, link, out)
    return np.where(np.isnan(eta), np.nan, out.reshape(2, -1)[:, : eta.size].reshape(2, *eta.shape))
