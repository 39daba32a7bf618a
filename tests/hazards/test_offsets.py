"""Terms of a Cox model whose coefficient is fixed at 1."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import close, column, draws_of, matches
from pbc_visits import pbcseq
from real_data import expected

FORMULA = "age + albumin + offset(log(bili))"
PATIENTS = pd.DataFrame({"age": [45, 60], "albumin": [3.5, 3], "bili": [1, 4]})
PEOPLE = pd.DataFrame({"age": [55.0, 70.0], "sex": [0, 1], "bmi": [22.0, 31.0]})
ONSET = "healthy->ill"

pytestmark = pytest.mark.filterwarnings("ignore::msengine.EstimationWarning")


@cache
def registry():
    rows = ms.simulate_registry(600, seed=1).to_frame()
    return ms.Histories(rows.assign(ward=rows["id"] % 30))


@pytest.mark.parametrize(("group", "variance"), [("offset", "model"), ("offset_robust", "robust")])
def test_coefficients_match_coxph(group, variance):
    table = ms.cox(pbcseq(), FORMULA, variance=variance).to_frame()
    assert table["term"].tolist() == ["age", "albumin"]
    matches(table, expected("pbcseq_coef").query("group == @group"), se="se")


def test_likelihoods_tests_and_residuals_match_coxph():
    """survival 3.8-12."""
    model = ms.cox(pbcseq(), FORMULA)
    close(model.summary()[["loglik_null", "loglik"]], [[-589.41447879718, -511.39470298455]], 1e-8)
    close(column(model.test(), "statistic", test="score"), 163.24394025625, 1e-7)
    close(column(model.test(), "df"), 2)
    zph = [0.225216061204, 1.140116194506, 1.644225997129]
    close(column(model.test_proportionality(), "statistic"), zph, 1e-7)
    close(
        model.residuals()["residual"][:3], [-0.110628807386, -1.898258311573, 0.871644214692], 1e-8
    )
    assert set(model.residuals("schoenfeld")["term"]) == {"age", "albumin"}


def test_cumulative_hazards_match_survfit_also_after_loading(tmp_path):
    model = ms.cox(pbcseq(), FORMULA)
    model.save(tmp_path / "model")
    for each in (model, ms.load(tmp_path / "model")):
        table = each.cumulative_hazards(PATIENTS, times=[1000, 3000]).to_frame()
        matches(
            table.rename(columns={"profile": "group"}), expected("pbcseq_offset_cumhaz"), se="se"
        )
        assert each.hazard_ratios()["term"].tolist() == ["age", "albumin"]


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "robust"},
        {"clock": "reset", "strata": "sex"},
        {"shared": "age", "proportional": ["healthy->dead", "ill->dead"]},
        {"splines": {"bmi": ms.PSpline(smoothing="aic")}, "transitions": ONSET},
        {"frailty": "ward", "frailty_variance": 0.3, "transitions": ONSET},
        {"bootstrap": ms.Bootstrap(16, seed=1)},
        {"bootstrap": ms.Bootstrap(16, seed=1, kind="multiplier")},
    ],
    ids=lambda options: next(iter(options)),
)
def test_an_offset_in_a_covariate_only_shifts_its_coefficient(options):
    plain = ms.cox(registry(), "age + bmi", **options)
    shifted = ms.cox(registry(), "offset(age / 20) + age + bmi", **options)
    before = plain.to_frame()
    close(column(shifted), before["estimate"] - (before["term"] == "age") / 20, 1e-6)
    close(column(shifted, "se"), before["se"], 1e-6)
    answers = [
        lambda model: model.cumulative_hazards(PEOPLE, times=[2, 5]),
        lambda model: model.hazard_ratios("age", reference=60, values=[50, 70]),
        lambda model: model.test("bmi"),
    ]
    if "transitions" not in options:
        answers.append(lambda model: model.predict(PEOPLE, times=[2, 5]))
    for answer in answers:
        assert_frame_equal(answer(shifted).to_frame(), answer(plain).to_frame(), atol=1e-5)


def test_a_replicate_is_the_fit_to_its_resample():
    bootstrap = ms.Bootstrap(2, seed=1)
    found = ms.cox(pbcseq(), FORMULA, ties="breslow", bootstrap=bootstrap).replicates()
    rows = pbcseq().to_frame()
    rows["w"] = draws_of(bootstrap, pbcseq())[0][pd.factorize(rows["id"])[0]]
    wanted = ms.cox(ms.Histories(rows, weights="w"), FORMULA, ties="breslow")
    close(found.to_numpy()[0], column(wanted), 1e-6)


def test_an_offset_alone_or_on_a_clock_and_in_simulated_lives():
    fitted = ms.cox(
        registry(), {"ill->dead": "age:time_in_state"} | {ONSET: "age", "healthy->dead": "1"}
    )
    onset, later = (column(fitted, from_state=state)[0].item() for state in ("healthy", "ill"))
    fixed = ms.cox(
        registry(),
        {"ill->dead": f"offset({later} * age * time_in_state)"}
        | {ONSET: f"offset({onset} * age)", "healthy->dead": "1"},
    )
    assert fixed.to_frame().empty
    close(fixed.summary()["loglik"], fitted.summary()["loglik"], 1e-8)
    close(*(column(model.predict(PEOPLE, times=4)) for model in (fixed, fitted)), 1e-8)
    lives = [ms.simulate(model, PEOPLE, n=50, seed=1, horizon=6) for model in (fixed, fitted)]
    assert_frame_equal(*(h.to_frame() for h in lives))


def test_a_missing_coefficient_leaves_the_robust_errors_of_predictions_alone():
    hazards = [
        ms.cox(registry(), formula, variance="robust").cumulative_hazards(PEOPLE, times=5)
        for formula in ("age + bmi", "I(0 * age) + age + bmi")
    ]
    assert_frame_equal(*(result.to_frame() for result in hazards), rtol=1e-9)


def test_a_collinear_term_is_named_and_not_the_one_in_the_offset():
    model = ms.cox(registry(), "offset(age / 20) + age + sex + I(1 - sex)", transitions=ONSET)
    assert np.isnan(column(model)).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("fit", "formula", "message"),
    [
        (ms.cox, "sex * offset(age)", "term of its own"),
        (ms.cox, "I(2 * offset(age))", "term of its own"),
        (ms.cox, "offset(C(sex))", "one number for each row"),
        (ms.cox, "offset(log(sex))", "-inf for subject"),
        (ms.cox, "sex + offset(100 * age)", "logarithm of the hazard"),
        (partial(ms.cox, splines={"offset(age)": ms.PSpline()}), "offset(age)", "splines= names"),
        (ms.poisson, "sex + offset(age)", "Only ms.cox"),
        (ms.parametric, "sex + offset(age)", "Only ms.cox"),
        (ms.additive, "sex + offset(age)", "Only ms.cox"),
    ],
)
def test_mistakes_are_named(fit, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(registry(), formula)
