"""Standardised curves: the means of predictions, with the errors of the jackknife."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import run
from helpers import GRAPHS, ILLNESS_DEATH, close, column, draws_of, random_cohort
from msengine.hazards.rates import proportional
from msengine.hazards.standardising import interpolation, jump_means
from msengine.inference import influence
from msengine.results.result import contents_of

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

ARMS = {"g": [0, 1]}
TIMES = [1.5, 4]
MODELS = {
    "cox": partial(ms.cox, formula="g * x"),
    "strata": partial(ms.cox, formula="x", strata=["g", "side"], ties="breslow"),
    "shared": partial(ms.cox, formula="g + x", shared="x", proportional=["H->D", "I->D"]),
    "offset": partial(ms.cox, formula="g + offset(x / 2)"),
    "spline": partial(ms.cox, formula="g + x", splines={"x": ms.PSpline(df=3)}),
    "reset": partial(ms.cox, formula="g + side", clock="reset"),
    "additive": partial(ms.additive, formula="g + x"),
    "bands": partial(ms.poisson, formula="g + x", breaks=[2]),
    "ages": partial(ms.poisson, formula="g + x", breaks={"age": [49.3, 52]}),
    "weibull": partial(ms.parametric, formula="g + x", family="weibull"),
    "gompertz": partial(ms.parametric, formula="g", family="gompertz", time_scale="age"),
    "makeham": partial(ms.parametric, formula="g + x", family="gompertz_makeham"),
    "moving": partial(ms.poisson, formula="g + x * current_time"),
    "stays": partial(ms.poisson, formula="g + side", breaks={"time_in_state": [1]}),
}


@cache
def rows(n=90, graph=tuple(ILLNESS_DEATH), tied=True):
    frame = random_cohort(3, n, list(graph), tied=tied, late=True, weights=True)
    first = frame.groupby("id")["start"].transform("min")
    return frame.assign(
        side=np.where(frame["id"] % 3, "left", "right"), age=48 + frame["id"] % 7 + first
    )


def histories(frame, **options):
    return ms.Histories(frame, **options).add_scale("age", at_entry="age")


def at_landmark(frame, s, state):
    """With the scale as it reads at s."""
    present = frame.query("start <= @s < stop & `from` == @state")
    return present.assign(age=48 + present["id"] % 7 + s)


def mean_prediction(predict, people, weights, **options):
    table = predict(people.assign(g=1).reset_index(drop=True), **options).to_frame()
    return np.average(table["estimate"].to_numpy().reshape(len(people), -1), 0, weights)


@pytest.mark.parametrize("name", MODELS)
def test_the_curves_are_the_weighted_means_of_the_predictions(name):
    model = MODELS[name](histories(rows(), weights="w"))
    people = at_landmark(rows(), 0, "H").query("x > 0.7")
    options = {"times": [0, *TIMES], "from_state": "H", "extend": True}
    for quantity, predict in (
        ("probability", model.predict),
        ("time_in_state", model.time_in_state),
    ):
        found = model.standardize(ARMS, quantity=quantity, among="x > 0.7", **options)
        wanted = mean_prediction(predict, people, people["w"], **options)
        close(column(found, g=1), wanted, 1e-12 if isinstance(model, ms.CoxModel) else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["exponential", "product"])
@pytest.mark.parametrize("name", ["cox", "additive"])
def test_any_graph_landmark_and_state_in_single_steps_and_in_blocks(name, step, monkeypatch):
    frame = rows(900, tuple(GRAPHS[-1]), tied=False)
    model = MODELS[name](histories(frame, weights="w", transitions=GRAPHS[-1]))
    people = at_landmark(frame, 1.5, "I")
    options = {"s": 1.5, "times": [2, 6], "from_state": "I", "step": step}
    options["hazard_factors"] = {"I->D": 0.5}
    for quantity, predict in (
        ("probability", model.predict),
        ("time_in_state", model.time_in_state),
    ):
        exact = model.standardize(ARMS, quantity=quantity, **options)
        close(column(exact, g=1), mean_prediction(predict, people, people["w"], **options), 1e-11)
        with monkeypatch.context() as patch:
            patch.setattr(jump_means, "_MOST_EXACT_WORK", 0)
            patch.setattr(jump_means, "_LEAST_TO_MERGE", 1)
            patch.setattr(influence, "_MOST_VALUES", 1)
            blocks = model.standardize(ARMS, quantity=quantity, **options)
        close(column(blocks), column(exact), 1e-6 * (1 if quantity == "probability" else 4.5))
        close(column(blocks, "se"), column(exact, "se"), rtol=2e-3)


@pytest.mark.parametrize("name", ["bands", "weibull", "makeham", "moving"])
def test_proportional_rates_take_a_quicker_way_to_the_same_curves(name, monkeypatch):
    model = MODELS[name](histories(rows(250, tied=False)))
    options = {"times": TIMES, "hazard_factors": {"H->D": 0.5}, "from_state": "H"}
    for changed in ({}, {"s": 0.5, "quantity": "time_in_state"}):
        integrated = model.standardize({"g": 1}, **options, **changed)
        with monkeypatch.context() as patch:
            patch.setattr(proportional, "_LEAST_PROFILES", 1)
            found = model.standardize({"g": 1}, **options, **changed)
        close(column(found), column(integrated), 1e-6)
        close(column(found, "se"), column(integrated, "se"), rtol=1e-3)


def test_blocks_hold_for_subjects_whose_risk_is_far_above_the_others(monkeypatch):
    model = MODELS["cox"](histories(rows(900, tied=False)))
    people = pd.DataFrame({"x": [*np.linspace(-2, 2, 30), 40, -40, 300, -300, 1e5]})
    options = {"times": TIMES, "from_state": "H", "population": people}
    exact = model.standardize(ARMS, **options)
    monkeypatch.setattr(jump_means, "_MOST_EXACT_WORK", 0)
    close(column(model.standardize(ARMS, **options)), column(exact), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cox", "strata", "shared", "reset", "additive", "ages", "weibull", "moving"]
)
def test_errors_and_multipliers_are_those_of_a_numerical_jackknife(name):
    frame = rows().assign(family=rows()["id"] % 4)
    options = {"times": TIMES, "from_state": "H", "among": "x > -1", "extend": True}

    def risks(weights, **inference):
        h = histories(frame.assign(w=weights), weights="w", cluster="family")
        return MODELS[name](h, **inference).standardize(ARMS, **options)

    found = risks(frame["w"])
    slopes = []
    for family in range(4):
        nudge = 1e-3 * (frame["family"] == family)
        up, down = (column(risks(frame["w"] * (1 + by), variance=None)) for by in (nudge, -nudge))
        slopes.append((up - down) / 2e-3)
    slopes = np.array(slopes)
    tolerance = {"rtol": 2e-4, "atol": 1e-7}
    close(column(found, "se"), np.linalg.norm(slopes, axis=0), **tolerance)
    untreated, treated = np.split(slopes, 2, axis=1)
    difference = ms.contrast(found, reference={"g": 0})
    close(column(difference, "se"), np.linalg.norm(treated - untreated, axis=0), **tolerance)
    bootstrap = ms.Bootstrap(20, seed=1, kind="multiplier")
    signs = draws_of(bootstrap, ms.Histories(frame, cluster="family"))
    close(risks(frame["w"], bootstrap=bootstrap).replicates(), column(found) + signs @ slopes, 2e-5)


@pytest.mark.parametrize("name", ["cox", "additive", "bands"])
def test_a_resample_is_refitted_and_averaged_over_its_own_subjects(name):
    bootstrap = ms.Bootstrap(3, seed=2)
    h = histories(rows())
    options = {"times": TIMES, "from_state": "H", "extend": True}
    found = MODELS[name](h, bootstrap=bootstrap).standardize(ARMS, **options)
    for counts, replicate in zip(
        draws_of(bootstrap, h), found.replicates().to_numpy(), strict=True
    ):
        drawn = histories(
            rows().assign(w=counts[rows()["id"]]), weights="w", weight_kind="frequency"
        )
        close(replicate, column(MODELS[name](drawn).standardize(ARMS, **options)), 1e-6)
    assert "band_lower" in ms.contrast(found, reference={"g": 0}, kind="ratio").to_frame()


@pytest.mark.parametrize("name", ["reset", "stays"])
def test_each_subject_has_been_in_its_state_since_its_own_time(name):
    model = MODELS[name](histories(rows()))
    people = at_landmark(rows(), 3.5, "I")
    ill = rows().query("`from` == 'I'").groupby("id")["start"].min()
    options = {"s": 3.5, "times": [5], "from_state": "I", "extend": True}
    each = [
        column(model.predict(person.to_frame().T.assign(g=1), entered=ill[person["id"]], **options))
        for _, person in people.iterrows()
    ]
    assert ill[people["id"]].nunique() > 1
    close(column(model.standardize(ARMS, **options), g=1), np.mean(each, axis=0))


@pytest.mark.parametrize(
    "fit",
    [
        partial(ms.cox, formula="g + x + z + u", clock="reset"),
        partial(ms.poisson, formula="g + x + z + u", breaks={"time_in_state": [1]}),
    ],
)
def test_interpolation_between_profiles_is_close_to_predicting_for_all(fit, monkeypatch):
    frame = rows(250).assign(z=lambda f: np.sin(f["id"]), u=lambda f: np.cos(3 * f["id"]))
    model = fit(histories(frame))
    options = {"times": 3, "from_state": "H", "among": "z > 0.2"}
    monkeypatch.setattr(interpolation, "_MOST_EXACT_PROFILES", 1000)
    exact = model.standardize({"g": 1}, **options)
    monkeypatch.setattr(interpolation, "_MOST_EXACT_PROFILES", 10)
    found = model.standardize({"g": 1}, **options)
    assert any("interpolated" in note for note in found.notes)
    close(column(found), column(exact), 1e-5)
    close(column(found, "se"), column(exact, "se"), rtol=1e-3)


@pytest.mark.parametrize("name", ["cox", "reset", "additive", "ages"])
@pytest.mark.parametrize("kind", [None, "resample", "multiplier"])
def test_a_given_population_is_fixed_and_serves_a_loaded_model(name, kind, tmp_path):
    bootstrap = kind and ms.Bootstrap(4, seed=1, kind=kind)
    model = MODELS[name](histories(rows()), bootstrap=bootstrap)
    people = at_landmark(rows(), 0, "H")[:7].assign(n=[2, 0, 1, 1, 3, 1, 1]).drop(columns="g")
    options = {"times": TIMES, "from_state": "H", "extend": True}
    given = {"population": people, "population_weights": "n"}
    found = model.standardize(ARMS, **options, **given)
    each = model.predict(people.assign(g=1), **options)
    share = people["n"].to_numpy() / 9
    if kind:
        wanted = share @ each.replicates().to_numpy().reshape(4, 7, 6)
        close(found.select(g=1).replicates(), wanted, 1e-6)
    else:
        (block,) = contents_of(each).blocks
        root = block.root(np.arange(21).repeat(2), np.tile([0, 1], 21)).reshape(-1, 7, 6)
        close(column(found, "se", g=1), np.linalg.norm(share @ root, axis=0), 1e-7)
    model.save(tmp_path / "model")
    loaded = ms.load(tmp_path / "model")
    assert_frame_equal(loaded.standardize(ARMS, **options, **given).to_frame(), found.to_frame())
    with pytest.raises(ValueError, match="Give a population="):
        loaded.standardize(ARMS)
    for result in (found, model.standardize(ARMS, **options)):
        result.save(tmp_path / "result")
        wanted = ms.contrast(result, reference={"g": 0}).to_frame()
        for kept in (ms.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
            assert_frame_equal(ms.contrast(kept, reference={"g": 0}).to_frame(), wanted)


def test_by_default_each_state_that_is_occupied_starts_curves_at_up_to_100_times():
    model = MODELS["cox"](histories(rows(900, tied=False)), by="side")
    found = model.standardize(ARMS, s=[0, 2])
    table = found.to_frame()
    assert list(table)[:6] == ["side", "g", "s", "from", "to", "time"]
    starts = table.groupby(["side", "s", "from"])["time"].nunique()["left"]
    assert starts.index.tolist() == [(0, "H"), (2, "H"), (2, "I")]
    assert starts.max() == 100
    close(table.groupby(["side", "g", "s", "from", "time"])["estimate"].sum(), 1, 1e-9)
    count = len(at_landmark(rows(900, tied=False), 2, "I").query("side == 'left'"))
    assert f"For side = 'left': Averaged over {count} subjects in 'I' at s = 2." in found.notes
    assert found.select(s=0).plot().get_lines()


def test_other_covariates_that_change_are_taken_at_the_landmark():
    frame = rows().assign(x=rows()["x"] + rows()["start"] / 3)
    model = MODELS["cox"](histories(frame))
    options = {"s": 3, "times": 5, "from_state": "H"}
    wanted = mean_prediction(model.predict, at_landmark(frame, 3, "H"), None, **options)
    close(column(model.standardize(ARMS, **options), g=1), wanted)


def test_estimates_end_with_the_follow_up_of_any_stratum_that_they_need():
    frame = rows().query("side == 'left' | stop <= 4")
    model = ms.cox(histories(frame), "g", strata="side")
    with pytest.warns(ms.EstimationWarning, match=r"for some of the population \(4\)"):
        found = model.standardize(ARMS, times=[3, 6])
    assert np.isnan(column(found, time=6)).all()
    assert np.isfinite(column(ms.contrast(found, reference={"g": 0}), "se", time=3)).all()
    for options in ({"extend": True}, {"among": "side == 'left'"}):
        assert np.isfinite(column(model.standardize(ARMS, times=6, **options), "se")).all()


def test_what_cannot_be_estimated_is_missing_with_a_warning():
    model = MODELS["cox"](histories(rows()))
    with pytest.warns(ms.EstimationWarning, match="Nobody is in 'I' at s = 0"):
        found = model.standardize(ARMS, times=2, from_state=["H", "I"])
    assert np.isnan(column(found, from_state="I")).all()
    assert np.isfinite(column(ms.contrast(found, reference={"g": 0}), "se", from_state="H")).all()
    with pytest.warns(ms.EstimationWarning, match="x = 30 lies outside the data"):
        model.standardize({"x": [0, 30]}, times=2)
    one_arm = rows().assign(g=rows()["g"] * (rows()["side"] == "left"))
    with pytest.warns(ms.EstimationWarning, match="side = 'right'.* need a coefficient"):
        found = ms.cox(histories(one_arm), "g + x", by="side").standardize(ARMS, times=2)
    table = found.to_frame()
    assert (table["se"].isna() == ((table["side"] == "right") & (table["g"] == 1))).all()


def test_a_treatment_may_change_until_the_landmark():
    cut = histories(rows()).split([1]).to_frame()
    frame = cut.assign(g=cut["g"].where(cut["start"] >= 1, 0)).drop(columns="age")
    model = MODELS["cox"](ms.Histories(frame))
    options = {"s": 1, "times": 4, "from_state": "H"}
    people = at_landmark(frame, 1, "H")
    wanted = mean_prediction(model.predict, people, None, **options)
    close(column(model.standardize({"g": 1}, **options)), wanted, 1e-12)
    with pytest.raises(ValueError, match=r"at time 1.* an s by which it is settled"):
        model.standardize(ARMS, **options | {"s": [0.5, 1]})


def test_a_column_that_the_model_is_fitted_by_cannot_be_set():
    with pytest.raises(ValueError, match="'g' already labels the result, as the model was fitted"):
        ms.cox(histories(rows()), "x", by="g").standardize(ARMS)


@pytest.mark.parametrize("whole", [True, False])
def test_models_without_rates_cannot_be_simulated(whole):
    h = ms.Histories(rows())
    for model in ms.fine_gray(h, "g", transition="H->I"), ms.additive(h, "g"):
        with pytest.raises(TypeError, match=r"(Fine-Gray|additive) model .* Fit ms\.cox"):
            ms.simulate(model if whole else {"H->I": model}, n=10, horizon=1)


def test_a_transition_or_a_treatment_that_cannot_be_standardised_is_refused():
    frame = rows().assign(g=(rows()["start"] >= 3).astype(int))
    with pytest.raises(ValueError, match=r"'g' changes during follow-up for .*first: subject \d+"):
        MODELS["cox"](histories(frame)).standardize(ARMS)
    with pytest.raises(ValueError, match=r"from 'H' need 'I->D'\. Model it"):
        MODELS["cox"](histories(rows()), transitions=["H->I", "H->D"]).standardize(ARMS)
    later = rows().assign(stage=rows()["x"].where(rows()["from"] == "I"))
    model = ms.cox(histories(later), {"H->I": "g", "H->D": "g", "I->D": "stage"})
    with pytest.raises(ValueError, match="'stage' is missing at s = 0"):
        model.standardize(ARMS)
    assert np.isfinite(column(model.standardize(ARMS | {"stage": 0}, times=2))).all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"g": [0, 2]}, {}, "Nobody has g = 2; the data have 0"),
        ({"side": "middle"}, {}, "Nobody has side = 'middle'"),
        ({"x": "high"}, {}, "Nobody has x = 'high'"),
        ({"sides": 1}, {}, "'sides' is not in the model.* Did you mean 'side'"),
        ("side", {}, "Give values for some of .* such as {'side': "),
        ({"g": [0, None]}, {}, "no missing ones"),
        ({"x": np.linspace(-1, 1, 3000)}, {}, "too much memory"),
        (ARMS, {"quantity": "risk"}, "quantity"),
        (ARMS, {"among": "x > 99"}, "Nobody with x > 99 is in 'H' at s = 0"),
        (ARMS, {"among": "y > 0"}, "no column"),
        (ARMS, {"s": -1}, "Nobody is in 'H' at s = -1"),
        (ARMS, {"population_weights": "w"}, "Give that too"),
        (ARMS, {"population": pd.DataFrame({"x": [0.0]})}, "lacks 'side'"),
        (ARMS, {"population": pd.DataFrame({"x": [0, None], "side": "left"})}, "first: row 1"),
        (ARMS, {"population": pd.DataFrame({"x": [-1.0]}), "population_weights": "x"}, "negative"),
        (ARMS, {"population": pd.DataFrame({"x": []})}, "no row"),
    ],
)
def test_bad_options_are_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        ms.cox(histories(rows()), "g + x + side").standardize(values, **options)


def test_a_plan_standardises_over_the_sample_and_over_a_file(tmp_path):
    rows().to_parquet(tmp_path / "rows.parquet")
    people = pd.DataFrame({"x": [-1.0, 0.5], "n": [1, 3]})
    people.to_csv(tmp_path / "people.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        '[input]\npath = "rows.parquet"\n'
        '[[analysis]]\nfunction = "cox"\nformula = "g * x"\n'
        '[[analysis.then]]\nfunction = "standardize"\nvalues = {g = [0, 1]}\ntimes = [2]\n'
        '[[analysis.then]]\nfunction = "contrast"\nof = "standardize"\nreference = {g = 0}\n'
        '[[analysis.then]]\nname = "given"\nfunction = "standardize"\nvalues = {g = [0, 1]}\n'
        'times = [2]\npopulation = "people.csv"\npopulation_weights = "n"\nfrom_state = "H"\n'
    )
    run("run", tmp_path / "plan.toml", "--out", tmp_path / "out")
    model = MODELS["cox"](histories(rows()))
    given = {"population": people, "population_weights": "n", "from_state": "H"}
    for name, wanted in (
        ("contrast", ms.contrast(model.standardize(ARMS, times=2), reference={"g": 0})),
        ("given", model.standardize(ARMS, times=2, **given)),
    ):
        (path,) = (tmp_path / "out").rglob(f"*{name}.csv")
        close(pd.read_csv(path)[["estimate", "se"]], wanted.to_frame()[["estimate", "se"]], 1e-9)
