"""Formulas of time scales in rate models, and what must not change a fit or its predictions."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import close, column, histories, quietly

HALVES = np.arange(0, 26, 0.5)
PERSON = pd.DataFrame({"sex": [1], "bmi": [30.0], "age": [63.0]})
ONLY_DEATH = {"scale": {"healthy->ill": 0, "ill->dead": 0}, "from_state": "healthy"}


@cache
def episodes():
    return ms.simulate_registry(500, seed=1).to_frame().rename(columns={"age": "age0"})


def registry(frame=None, **options):
    frame = episodes() if frame is None else frame
    return ms.Histories(frame, **options).add_scale("age", at_entry="age0")


TERMS = {
    "np.sqrt(current_time)": lambda t, age, sex: [np.sqrt(t)],
    "I(current_time >= 3) + I(age * age)": lambda t, age, sex: [t >= 3, age * age],
    "C(current_time > 0.5)": lambda t, age, sex: [t > 0.5],
    "C(np.floor(np.minimum(current_time, 2)))": lambda t, age, sex: [(t >= 1) & (t < 2), t >= 2],
    "age:current_time + sex:np.log(age)": lambda t, age, sex: [age * t, sex * np.log(age)],
    "I((current_time > 2) & (current_time < 4))": lambda t, age, sex: [(t > 2) & (t < 4)],
    "bs(age, knots=[65], degree=1, lower_bound=0, upper_bound=130)": lambda t, age, sex: [
        np.minimum(age, 130 - age) / 65,
        np.maximum(age - 65, 0) / 65,
    ],
}


@pytest.mark.parametrize("formula", TERMS)
def test_a_function_of_a_scale_is_the_same_in_the_fit_and_after_it(formula, tmp_path):
    rows = registry().split(HALVES).to_frame()
    made = TERMS[formula](rows["start"], rows["age"], rows["sex"])
    columns = {f"x{k}": values.astype(float) for k, values in enumerate(made)}
    by_hand = ms.Histories(rows.assign(**columns))
    wanted = ms.poisson(by_hand, {"healthy->dead": " + ".join(columns)})
    model = ms.poisson(registry(), {"healthy->dead": formula}, split=HALVES)
    close(column(model), column(wanted), 1e-8)
    close(column(model, "se"), column(wanted, "se"), rtol=1e-7)
    model.save(tmp_path / "model.msengine")
    model = ms.load(tmp_path / "model.msengine")

    t = (np.arange(60_000) + 0.5) / 10_000
    rates = np.exp(column(wanted) @ np.array([np.ones_like(t), *TERMS[formula](t, 63 + t, 1)]))
    new = pd.DataFrame({"current_time": t, "age": 63 + t, "sex": 1})[::5000]
    close(model.rates(new)["estimate"], rates[::5000], rtol=1e-7)
    alive = np.exp(-6 * rates.mean())
    close(column(model.predict(PERSON, times=6, **ONLY_DEATH), to="healthy"), alive, 1e-7)
    lives = ms.simulate(model, PERSON, n=300, horizon=6, seed=1).to_frame()
    unit = ms.simulate({"a->b": 1.0}, PERSON, scales="age", n=300, horizon=1e3, seed=1).to_frame()
    reached = np.interp(lives["stop"], t + 0.5e-4, np.cumsum(rates) / 10_000)
    close(reached, np.minimum(unit["stop"], -np.log(alive)), 1e-7)


def test_a_scale_as_a_category_has_the_bands_of_its_split():
    model = ms.poisson(registry(), "C(current_time)", split=[2, 5])
    bands = ms.poisson(registry(), "1", breaks=[2, 5])
    close(column(model), column(bands), 1e-9)
    close(*(column(own.predict(PERSON, times=7)) for own in (model, bands)), 1e-9)


def test_a_term_that_is_not_finite_where_a_piece_starts_is_refused():
    with pytest.raises(ValueError, match="for subject"):
        ms.poisson(registry(), "np.log(current_time)")
    with pytest.raises(ValueError, match="not finite for subject"):
        ms.poisson(registry(), {"healthy->dead": "I(1 / (current_time - 2))"}, split=HALVES)


def test_a_formula_is_learned_once_for_all_transitions_and_groups():
    mean = float(episodes().groupby("id")["bmi"].first().mean())
    for fit, rest in ((ms.poisson, ""), (ms.poisson, " + age"), (ms.parametric, "")):
        learned = fit(registry(), f"center(bmi){rest}", by="sex")
        close(column(learned), column(fit(registry(), f"I(bmi - {mean!r}){rest}", by="sex")), 1e-8)


FITS = {
    "curved": lambda h, **o: ms.poisson(h, "bs(age, df=4) + center(bmi)", split=HALVES[::4], **o),
    "splines": lambda h, **o: ms.poisson(h, "sex + time_in_state", splines={"age": 3}, **o),
    "weibull": lambda h, **o: ms.parametric(h, "sex", scale="time_in_state", **o),
}


def assert_alike(model, other):
    close(column(model), column(other), 1e-7, rtol=1e-7)
    close(column(model, "se"), column(other, "se"), rtol=1e-7)
    assert_frame_equal(model.summary(), other.summary(), rtol=1e-9)
    assert_frame_equal(model.knots(), other.knots(), rtol=1e-12)
    ours, theirs = (own.predict(PERSON, times=4, from_state="ill") for own in (model, other))
    assert_frame_equal(ours.to_frame(), theirs.to_frame(), rtol=1e-7)


@pytest.mark.parametrize("name", FITS)
def test_split_and_shuffled_rows_change_nothing(name):
    frame = ms.Histories(episodes()).split([0.7, 3.3, 8.1]).to_frame()
    assert_alike(FITS[name](registry(frame.sample(frac=1, random_state=1))), FITS[name](registry()))


@pytest.mark.parametrize("variance", ["auto", "model"])
@pytest.mark.parametrize("name", ["splines", "weibull"])
def test_the_scale_of_sampling_weights_changes_nothing(name, variance):
    weights = 1.0 + episodes()["id"] % 3
    each = [registry(episodes().assign(w=weights * unit), weights="w") for unit in (1e-3, 1e4)]
    assert_alike(*(FITS[name](h, variance=variance) for h in each))


@pytest.mark.parametrize("name", ["splines", "weibull"])
def test_frequencies_are_repeated_rows(name):
    frame = episodes().assign(n=episodes()["id"] % 3)
    copies = [frame[frame["n"] > k].assign(id=lambda f, k=k: f["id"] + 1000 * k) for k in range(2)]
    counted = FITS[name](registry(frame, weights="n", weight_kind="frequency"))
    assert_alike(counted, FITS[name](registry(pd.concat(copies, ignore_index=True))))


def test_a_group_is_fitted_as_its_subset_is():
    groups = ms.poisson(registry(), "age", by="sex")
    for sex in (0, 1):
        alone = ms.poisson(registry().subset(f"sex == {sex}"), "age")
        close(column(groups, sex=sex), column(alone), 1e-9)


@pytest.mark.parametrize("shift", [-40.0, 60.0])
def test_shifted_time_gives_the_same_predictions_and_lives(shift):
    def answers(by):
        h = registry(
            episodes().assign(start=episodes()["start"] + by, stop=episodes()["stop"] + by)
        )
        model = ms.poisson(h, f"I(current_time >= {by + 3}) + time_in_state", split=HALVES + by)
        options = {"s": by + 1, "times": by + 6, "from_state": "healthy"}
        counted = ms.simulate_counts(model, PERSON, n=3000, seed=1, **options)
        return column(model.predict(PERSON, **options)), column(counted)

    close(answers(shift), answers(0.0), 1e-8)


def test_lives_enter_their_first_state_when_predictions_do():
    model = ms.parametric(registry(), "1", scale="time_in_state", transitions="ill->dead")
    options = {"s": 3, "from_state": "ill", "n": 200, "horizon": 9, "seed": 1}
    lives = [ms.simulate(model, **options, **own).to_frame() for own in ({}, {"entered": 3})]
    assert_frame_equal(*lives)


def test_histories_go_on_as_often_as_their_frequencies_say():
    rates = {"a->b": 0.3, "b->d": 0.5}
    rows = "1,a,,0,1,3 | 2,b,,0,1,1 | 3,b,,0,1,0"
    counted = histories(rows, "n", weights="n", weight_kind="frequency", transitions=list(rates))
    repeated = histories("1,a,,0,1 | 2,a,,0,1 | 3,a,,0,1 | 4,b,,0,1", transitions=list(rates))
    shares = partial(ms.simulate_counts, rates, n=400, times=2, marginal=True, seed=1)
    assert_frame_equal(shares(counted).to_frame(), shares(repeated).to_frame())
    lives = ms.simulate(rates, counted, horizon=2, seed=1).to_frame()
    assert lives.groupby("id")["profile"].first().tolist() == [1, 1, 1, 2]
    with pytest.warns(ms.EstimationWarning, match="sampling weight"):
        shares(histories(rows, "n", weights="n", transitions=list(rates)))


@pytest.mark.parametrize("interval", ["normal", "percentile"])
def test_rates_use_the_bootstrap(interval, tmp_path):
    model = ms.poisson(registry(), "1", bootstrap=ms.Bootstrap(20, seed=1, interval=interval))
    model.save(tmp_path / "model.msengine")
    for own in (model, ms.load(tmp_path / "model.msengine")):
        rates = own.rates(PERSON)
        close(rates["se"], np.exp(model.replicates()).std(), rtol=1e-9)
        close(rates[["lower", "upper"]], np.exp(model.to_frame()[["lower", "upper"]]), rtol=1e-9)


def test_scales_that_are_collinear_still_predict():
    with quietly():
        model = ms.poisson(registry(), "age0 + age + current_time")
    plain = ms.poisson(registry(), "age + current_time")
    close(*(column(own.predict(PERSON.assign(age0=63), times=5)) for own in (model, plain)), 1e-9)


def test_a_band_with_nobody_at_risk_has_no_rate():
    h = histories("1,a,d,0,1 | 2,a,d,0,2 | 3,a,d,5,6 | 4,a,d,5,8")
    with quietly():
        model = ms.poisson(h, "1", breaks=[2, 5])
    with pytest.warns(ms.EstimationWarning, match="nobody was at risk"):
        alive = column(model.predict(PERSON, times=[2, 3, 6]), to="a")
    close(alive, [np.exp(-4 / 3), np.nan, np.nan])
    close(column(model.predict(PERSON, s=5, times=6), to="a"), np.exp(-1 / 2))
    with pytest.warns(ms.EstimationWarning, match="missing in rows 1"):
        close(model.rates(pd.DataFrame({"current_time": [1, 3]}))["estimate"], [2 / 3, np.nan])
    with pytest.raises(ValueError, match="anybody was at risk"):
        ms.simulate(model, n=100, horizon=6, seed=1)


@pytest.mark.parametrize("scale", ["age", "time_in_state"])
def test_bands_end_with_the_follow_up_on_their_own_scale(scale):
    rows = "1,a,b,0,1 | 1,b,d,1,1.5 | 2,a,b,0,4 | 2,b,d,4,6 | 3,a,b,0,7 | 3,b,,7,10"
    h = histories(rows).add_scale("age", at_entry=50)
    model = ms.poisson(h, "1", breaks={"b->d": {scale: [55 if scale == "age" else 1]}})
    ask = partial(model.predict, pd.DataFrame({"age": [57]}), times=[3, 5], from_state="b")
    with pytest.warns(ms.EstimationWarning, match=r"missing at .*5, past the end of follow-up \(3"):
        found = column(ask(), to="b")
    close(found, [column(ask(extend=True), to="b")[0], np.nan])
    assert np.isfinite(column(ask(extend=True))).all()


def test_a_start_before_the_bands_were_followed_gets_a_warning():
    model = ms.poisson(registry(), "1", breaks={"age": [70]})
    with pytest.warns(ms.EstimationWarning, match="Nobody is at risk of healthy->ill before 'age'"):
        model.predict(PERSON.assign(age=5), times=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": np.arange(0, 25, 1e-4)}, "columns with its bands"),
        ({"splines": {"age": 10**12}}, "columns with its bands"),
        ({"splines": {"age": 400}, "split": np.arange(0, 25, 2e-5)}, "cuts one row into"),
    ],
)
def test_sizes_are_checked_first(options, message):
    with pytest.raises(ValueError, match=message):
        ms.poisson(registry(), "1", **options)
