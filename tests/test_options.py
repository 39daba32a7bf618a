"""Options mean the same in every estimator."""

import inspect
from functools import partial

import pandas as pd
import pytest

import msengine as ms

SHARED = {"by": None, "bootstrap": None, "confidence_level": 0.95, "missing": "error"}
SHARED |= {"threads": None, "client": None, "progress": None}


@pytest.mark.parametrize("name", [n for n in ms.__all__ if inspect.isfunction(getattr(ms, n))])
def test_shared_options_are_keywords_with_one_default(name):
    parameters = inspect.signature(getattr(ms, name)).parameters
    found = {
        key: (p.kind, p.default)
        for key, p in parameters.items()
        if key in SHARED and p.default is not p.empty
    }
    assert found == {key: (inspect.Parameter.KEYWORD_ONLY, SHARED[key]) for key in found}


@pytest.mark.parametrize("model", ["cox", "poisson", "parametric", "pseudo", "panel"])
def test_every_model_takes_auto_and_robust(model):
    h = ms.simulate_registry(3000, seed=1)
    if model == "panel":
        rows = h.to_frame()
        opening = rows[rows["start"] == 0].assign(time=0.0, state="healthy")
        closing = rows.assign(
            time=rows["stop"], state=rows["to"].astype(object).fillna(rows["from"].astype(object))
        )
        visits = ms.Visits(
            pd.concat([opening, closing])[["id", "time", "state", "sex"]], exact=["ill", "dead"]
        )
        fit = partial(ms.panel, visits, "sex", transitions=h.transitions)
    elif model == "pseudo":
        fit = partial(ms.pseudo_regression, h, "sex", state="ill", times=[5])
    else:
        fit = partial(getattr(ms, model), h, "sex")
    usual, robust = fit().to_frame(), fit(variance="robust").to_frame()
    pd.testing.assert_frame_equal(fit(variance="auto").to_frame(), usual)
    assert robust["se"].tolist() == pytest.approx(usual["se"].tolist(), rel=0.25)
    assert robust["se"].equals(usual["se"]) == (model == "pseudo")
