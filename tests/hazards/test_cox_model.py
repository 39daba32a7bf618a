"""What a fitted Cox model offers beside its predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import close, column

DEATHS = ["healthy->dead", "ill->dead"]


@pytest.fixture(scope="module")
def h():
    return ms.simulate_registry(500, seed=1)


@pytest.mark.parametrize("options", [{}, {"by": "smoker", "bootstrap": ms.Bootstrap(8, seed=1)}])
def test_the_table_of_ratios_has_the_effects_of_one_unit_and_no_baseline(h, options):
    model = ms.cox(h, "age + sex", proportional=DEATHS, **options)
    ratios = model.hazard_ratios()
    names = ["from", "to", "term", "estimate", "lower", "upper", "p_value"]
    assert list(ratios) == (["smoker", *names] if options else names)
    assert set(ratios["term"]) == {"age", "sex"}
    a_year_older = model.hazard_ratios("age", reference=60, values=[61])
    for name in names[3:]:
        close(ratios.query("term == 'age'")[name], column(a_year_older, name), rtol=1e-9)


def test_the_table_of_ratios_says_where_splines_are(h, tmp_path):
    model = ms.cox(h, "age + sex", splines={"age": ms.PSpline()})
    model.save(tmp_path / "model")
    for version in (model, ms.load(tmp_path / "model")):
        with pytest.warns(ms.EstimationWarning, match=r"hazard_ratios\('age', reference="):
            ratios = version.hazard_ratios()
        close(ratios["estimate"], np.exp(column(model, term="sex")))


def test_a_curve_of_ratios_needs_its_variable_and_its_reference(h):
    model = ms.cox(h, "age", variance=None)
    assert list(model.hazard_ratios()) == ["from", "to", "term", "estimate"]
    with pytest.raises(ValueError, match="Give the reference= value of 'age'"):
        model.hazard_ratios("age")
    with pytest.raises(ValueError, match="Name its covariate"):
        model.hazard_ratios(reference=60)


def test_baselines_are_made_only_when_a_prediction_needs_them(h, monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("too early")

    monkeypatch.setattr("msengine.hazards.cox.handle.fitted_hazards", refuse)
    monkeypatch.setattr("msengine.hazards.cox.handle.covariates_of", refuse)
    model = ms.cox(h, "age")
    assert len(model.summary()) == len(model.hazard_ratios()) == 3
    with pytest.raises(RuntimeError, match="too early"):
        model.predict(pd.DataFrame({"age": [60]}))


def test_a_pickled_model_keeps_its_data_and_its_replicates(h):
    model = ms.cox(h, "age + sex", by="smoker", bootstrap=ms.Bootstrap(8, seed=1))
    copy = pickle.loads(pickle.dumps(model))
    assert_frame_equal(copy.test("age").to_frame(), model.test("age").to_frame())
    assert_frame_equal(copy.markov_test().to_frame(), model.markov_test().to_frame())


def test_a_model_without_terms_has_an_empty_table_of_tests(h):
    table = ms.cox(h, "1").test().to_frame()
    assert list(table) == ["from", "to", "test", "statistic", "df", "p_value"]
    assert table.empty


def test_an_unknown_term_is_answered_with_the_terms_as_the_formula_spells_them():
    h = ms.simulate_registry(300, seed=1)
    model = ms.cox(h, "age + C(bmi // 20) + offset(sex)", transitions="healthy->ill")
    with pytest.raises(ValueError, match=r"no term 'bmi', only 'age' and 'C\(bmi // 20\)'\.$"):
        model.test("bmi")
