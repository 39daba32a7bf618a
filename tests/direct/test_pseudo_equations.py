"""The sums that the times of a regression on pseudo-values share, against those of each time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msengine as ms
from direct_definition import equations, links
from helpers import ILLNESS_DEATH, close, column, random_cohort
from msengine.direct import pseudo_equations
from msengine.direct.equations import Equations
from msengine.direct.problem import RegressionProblem
from msengine.direct.pseudo_equations import PseudoEquations
from msengine.direct.pseudo_problem import PseudoProblem
from msengine.direct.solver import LINKS, derivatives
from msengine.fitting.basis import lay_out
from msengine_kernels.direct.cell_terms import cell_terms
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.simd.lanes import LANES
from naive import binomial as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")


@given(st.integers(0, 2**32), links, equations)
def test_terms_of_cells_add_up_to_the_score_and_the_jacobians(seed, link, equation):
    generator = np.random.default_rng(seed)
    x = np.column_stack([np.ones(2 * LANES), generator.uniform(-1, 1, 2 * LANES)])
    cells = lay_out(x, np.arange(len(x), dtype=np.int32), 2)
    y = generator.random(len(x))
    weights = np.array([1 - y, y]).reshape(2, 2, LANES)
    beta = np.array([-1 if link == "log" else 0.5, generator.uniform(-0.3, 0.3)])
    model = BinomialModel(LINKS[link], equation == "likelihood")
    out = np.empty((3, 2, LANES))
    loss = cell_terms(cells, weights, model, beta, out)
    pull, *curvatures = out.reshape(3, -1)
    close(x * pull[:, None], naive.score_terms(x, y, beta, link, equation))
    for curvature, exact in zip(curvatures, (True, False), strict=True):
        wanted = derivatives(cells, weights, model, beta, exact=exact)
        close(x.T * curvature @ x, wanted.jacobian, 1e-10)
        close(loss, wanted.loss)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({"cluster": "family", "weights": "w"}, {"constant": "x"}),
        ({"weights": "w", "weight_kind": "frequency"}, {"quantity": "time_in_state"}),
    ],
)
def test_shared_sums_give_the_fit_of_sums_for_each_time(data, options, monkeypatch):
    h = ms.Histories(random_cohort(1, 300, ILLNESS_DEATH, weights="whole"), **data)

    def fitted():
        fit = ms.pseudo_regression(h, "x + g", state="D", times=[0.5, 2, 3, 4], **options)
        means = fit.standardize({"g": 1})
        return np.hstack([column(fit), column(fit, "se"), column(means, "se")])

    monkeypatch.setattr(pseudo_equations, "_TERMS_AT_ONCE", 600)
    found = fitted()
    monkeypatch.setattr(PseudoEquations, "_loss_and_systems", Equations._loss_and_systems)
    monkeypatch.setattr(PseudoProblem, "_influence_at", RegressionProblem._influence_at)
    assert np.isfinite(found).mean() > 0.5
    close(found, fitted(), 1e-10)
