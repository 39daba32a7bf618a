"""What each cell adds to a binomial regression, before it is multiplied by the cell's row."""

from msengine_kernels.compiling import Floats, kernel
from msengine_kernels.direct.binomial import Cells, linear_predictor
from msengine_kernels.direct.links import BinomialModel, terms
from msengine_kernels.simd.lanes import load, spread, store, total


@kernel
def cell_terms(
    cells: Cells, weights: Floats, model: BinomialModel, beta: Floats, out: Floats
) -> float:
    """Return the loss L = Σ L_c of `evaluate`, and write its derivatives in each linear predictor.

        out[0, c] = -∂L_c/∂η,    out[1, c] = ∂²L_c/∂η²,    out[2, c] = the expectation of that

    η : x_c'β + offset_c, from `cells` and `beta` (columns,).
    weights : (2, chunks, LANES), of the responses 0 and 1. out : (3, chunks, LANES).

    Source: docs/internals.md, "Regression on pseudo-values".
    Twin: `test_terms_of_cells_add_up_to_the_score_and_the_jacobians`.
    """
    summed = spread(0.0)
    for chunk in range(cells.x.shape[0]):
        eta = linear_predictor(cells, chunk, beta)
        ones = load(weights, (1, chunk))
        loss, pull, exact, expected = terms(eta, ones, load(weights, (0, chunk)), model)
        summed += loss
        store(out, (0, chunk), pull)
        store(out, (1, chunk), exact)
        store(out, (2, chunk), expected)
    return total(summed)
