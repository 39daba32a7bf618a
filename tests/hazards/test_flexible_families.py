"""Splines and accelerated failure times, as users meet them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, quietly
from msengine.hazards.rates import hazards
from msengine.hazards.rates.model import rate_predictor

ONSET, DIRECT, LATER = "healthy->ill", "healthy->dead", "ill->dead"
SPLINE = {"family": "royston_parmar", "transitions": ONSET}
PEOPLE = pd.DataFrame({"sex": [0, 1], "age": 60})
START = {"from_state": "healthy"}


@cache
def registry(n=600):
    return ms.simulate_registry(n, seed=1)


def lives_until(times, to="D"):
    rows = {"id": range(len(times)), "from": "H", "to": to, "start": 0.0, "stop": times}
    return ms.Histories(pd.DataFrame(rows), transitions=[("H", "D")])


@cache
def mixed(time_scale="current_time"):
    return ms.parametric(
        registry(),
        {ONSET: "age + sex:current_time", DIRECT: "age + sex", LATER: "age + sex"},
        family={ONSET: "royston_parmar", DIRECT: "loglogistic", LATER: "generalized_gamma"},
        knots=1,
        time_scale={LATER: time_scale},
    )


def test_a_spline_without_inner_knots_is_a_weibull_model():
    spline = ms.parametric(registry(), "age + sex", family="royston_parmar", knots=0)
    weibull = ms.parametric(registry(), "age + sex")
    close(spline.summary()["aic"], weibull.summary()["aic"], 1e-8)
    close(spline.hazard_ratios()["upper"], weibull.hazard_ratios()["upper"], 1e-8)
    for name in ("estimate", "se"):
        close(*(column(m.predict(PEOPLE, times=[2, 6]), name) for m in (spline, weibull)), 1e-8)


def test_listed_knots_give_the_fit_of_the_same_quantiles():
    model = ms.parametric(registry(), "age", **SPLINE)
    first, *inner, last = model.knots()["knot"]
    events = registry().to_frame().query("to == 'ill'")["stop"]
    close([first, *inner, last], np.exp(np.quantile(np.log(events), [0, 1 / 3, 2 / 3, 1])))
    listed = ms.parametric(
        registry(), "age", knots=inner[::-1], boundary_knots=[first, last], **SPLINE
    )
    close(column(listed), column(model), 1e-9)


def test_terms_are_tested_as_the_formula_spells_them():
    def loglik(formula, **options):
        return ms.parametric(registry(), formula, **SPLINE | options).summary()["loglik"].item()

    model = ms.parametric(registry(), "age + sex:current_time", **SPLINE)
    for term, df, without in [
        ("sex:current_time", 3, loglik("age + sex")),
        ("sex", 4, loglik("age")),
        (None, 5, loglik("1")),
    ]:
        tests = model.test(term)
        close(column(tests, "df"), df)
        gain = model.summary()["loglik"].item() - without
        close(column(tests, "statistic", test="likelihood_ratio"), 2 * gain, 1e-7)
    against_weibull = ms.parametric(registry(), "age", **SPLINE).test("current_time")
    gain = loglik("age") - loglik("age", family="weibull")
    close(column(against_weibull, "statistic", test="likelihood_ratio"), 2 * gain, 1e-7)
    with pytest.raises(ValueError, match="no term"):
        model.test("ns(current_time)[1]")


def test_time_ratios_are_never_called_hazard_ratios():
    model = ms.parametric(registry(), "age", family="lognormal")
    for shown in (model, model.export(minimum=5)):
        assert "Time ratio" in repr(shown)
        assert "hazard" not in repr(shown).lower()
        assert "log rate" not in repr(shown)
    assert model.plot().get_xlabel() == "Time ratio"
    close(model.time_ratios()["estimate"], np.exp(column(model, term="age")))
    assert len(ms.export(model.time_ratios(), minimum=5).to_frame()) == 3
    with pytest.raises(ValueError, match=r"time_ratios\(\)"):
        model.hazard_ratios()
    with pytest.raises(ValueError, match=r"hazard_ratios\(\)"):
        ms.parametric(registry(), "age").time_ratios()


def test_a_mixed_model_names_the_kind_of_each_ratio():
    with pytest.warns(ms.EstimationWarning, match="(?s)are time ratios.*lacks 'sex'"):
        assert mixed().hazard_ratios()[["to", "term"]].to_numpy().tolist() == [["ill", "age"]]
    assert set(mixed().time_ratios()["to"]) == {"dead"}
    for shown in (mixed(), mixed().export(minimum=5)):
        ratios = repr(shown).split("Other parameters")[0]
        assert ratios.count("  hazard ratio") == 1
        assert ratios.count("  time ratio") == 6  # with the reference levels


def test_an_export_has_the_coefficients_and_predictions_but_no_knots():
    close(column(mixed().export(minimum=5)), column(mixed()))
    assert len(mixed().predict(PEOPLE, times=[3], **START).export(minimum=5).to_frame()) == 6
    assert ms.export(mixed().knots(), minimum=5).to_frame().empty


@pytest.mark.parametrize("time_scale", ["current_time", "time_in_state"])
def test_predictions_have_the_errors_of_differences_and_agree_with_lives(time_scale):
    model = mixed(time_scale)
    predicted = model.predict(PEOPLE[1:], times=[4], **START)
    lives = ms.simulate_counts(model, PEOPLE[1:], n=40_000, times=[4], seed=1, **START)
    close(column(lives), column(predicted), 0.009)

    predictor = rate_predictor(model)
    (fits,) = predictor.fits
    request = hazards.stay_request(fits[0].graph, (0, 1), 0.0, np.array([4.0]))
    request = request._replace(factors={fit.pairs[0]: 1.0 for fit in fits})
    ends = np.cumsum([len(fit.names) for fit in fits])[:-1]

    def solved(theta, gradient=False):
        at = predictor.hazards(0, np.split(theta, ends), hazards.NewData(PEOPLE))
        return at.linearised(request, 1, gradient=gradient)

    theta = np.concatenate([fit.solution.beta for fit in fits])
    step = np.random.default_rng(1).normal(0, 1e-5, theta.size)
    change = (solved(theta + step).value - solved(theta - step).value) / 2
    close(solved(theta, gradient=True).gradient @ step, change, 1e-10)


def test_standardised_curves_are_means_of_predictions_by_either_route(monkeypatch):
    people = pd.DataFrame({"age": np.linspace(40, 80, 120)})
    options = {"times": [2, 6], "population": people, **START}
    stepped = mixed().standardize({"sex": [1]}, **options)
    monkeypatch.setattr(hazards, "_MOST_NOT_PROPORTIONAL", 100)
    interpolated = mixed().standardize({"sex": [1]}, **options)
    assert "interpolated" in repr(interpolated)
    close(column(interpolated), column(stepped), 1e-5)
    close(column(interpolated, "se"), column(stepped, "se"), 0, 5e-3)
    few = mixed().standardize({"sex": [1]}, **options | {"population": people[::20]})
    each = mixed().predict(people[::20].assign(sex=1), times=[2, 6], **START)
    close(column(few), column(each).reshape(6, -1).mean(axis=0), 2e-7)


def test_concordance_reads_hazards_that_cross_at_each_event_time():
    h = registry(150)
    model = ms.parametric(h, "age + sex + age:log(current_time)", knots=0, **SPLINE)
    rows = h.to_frame().query("`from` == 'healthy'")
    events = rows.query("to == 'ill'")
    pairs = events.merge(rows, how="cross", suffixes=("_case", "")).query("stop > stop_case")
    at = pairs.assign(current_time=pairs["stop_case"])
    cases = at.assign(age=at["age_case"], sex=at["sex_case"])
    lead = model.rates(cases)["estimate"] - model.rates(at)["estimate"]
    close(column(ms.concordance(model, h)), (np.sign(lead).mean() + 1) / 2)


def test_a_level_without_events_has_no_changing_effect_either():
    rows = registry().to_frame()
    spared = rows.query("`from` == 'healthy' and to.isna()")["id"][:9]
    h = ms.Histories(rows.assign(spared=rows["id"].isin(spared)))
    with pytest.warns(ms.EstimationWarning, match="'spared' on healthy->ill has no finite"):
        model = ms.parametric(h, "spared:log(current_time)", **SPLINE)
    table = model.to_frame()
    assert table["estimate"].isna().equals(table["term"].str.contains("spared"))
    with pytest.raises(ValueError, match="All effects change with time"):
        model.plot()


def test_a_negative_hazard_is_reported_and_taken_as_zero():
    # Two bursts of events, with none between, make a spline overshoot.
    times = np.concatenate([np.linspace(1, 1.5, 30), np.linspace(20, 30, 30)])
    h = lives_until(times)
    with pytest.warns(ms.EstimationWarning, match="negative during the follow-up of 30 subjects"):
        model = ms.parametric(h, "1", family="royston_parmar", knots=[1.4, 2, 21])
    anyone = pd.DataFrame({"unused": [0]})
    grid = np.linspace(1, 25, 25)
    with pytest.warns(ms.EstimationWarning, match="turns negative for rows 0"):
        survival = column(model.predict(anyone, times=grid), to="H")
    assert (np.diff(survival) < 1e-12).all()
    with pytest.warns(ms.EstimationWarning, match="turns negative"):
        assert model.rates(pd.DataFrame({"current_time": grid}))["estimate"].min() == 0
    lives = ms.simulate_counts(model, anyone, n=40_000, times=grid, seed=1)
    close(column(lives, to="H"), survival, 0.009)
    model.predict(anyone, times=[1.1])  # There is no warning before it turns.


@pytest.mark.parametrize("family", ["royston_parmar", "generalized_gamma"])
def test_a_transition_without_events_has_a_rate_of_zero(family):
    h = lives_until([1.0, 2.0, 3.0], to=None)
    with quietly():
        model = ms.parametric(h, "1", family=family)
        assert model.knots().empty
        close(column(model.predict(PEOPLE, times=[2]), to="H"), 1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("age", {"family": "log-normal"}, "Did you mean 'lognormal'"),
        ("age", {"family": "gengamma"}, "Did you mean 'generalized_gamma'"),
        ("age", {"family": "weibull", "knots": 2}, "needs family='royston_parmar'"),
        ("age", {"knots": 2.5}, "a list of times"),
        ("age", {"knots": -1}, "at least 0"),
        ("age", {"knots": 500}, "at most 20"),
        ("age", {"knots": [-1, 1]}, "not their logarithms"),
        ("age", {"knots": [2, 2]}, "distinct times"),
        ("age", {"boundary_knots": [0, 5]}, "two ascending times above 0"),
        ("age:np.sqrt(current_time)", {}, r"x:log\(current_time\)"),
        ("age:time_in_state", {}, "runs on one scale"),
        ("age:current_time", {"family": "lognormal"}, "With family='royston_parmar'"),
    ],
)
def test_bad_options_say_what_to_do(formula, options, message):
    with pytest.raises(ValueError, match=message):
        ms.parametric(registry(), formula, **SPLINE | options)


def test_tied_event_times_cannot_carry_many_knots():
    h = lives_until([1.0, 2.0] * 5)
    with pytest.raises(ValueError, match="too few distinct event times for 2 inner knots"):
        ms.parametric(h, "1", family="royston_parmar")
