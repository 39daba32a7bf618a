"""Where predictions from hazard models end, and what they must not depend on."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import GRAPHS, ILLNESS_DEATH, close, column, histories, quietly, random_cohort

TEN = pd.DataFrame(
    {
        "id": range(10),
        "from": "H",
        "start": 0,
        "stop": range(1, 11),
        "to": ["D" if died else None for died in [1, 1, 0, 1, 1, 1, 0, 1, 1, 0]],
        "age": [70, 52, 61, 78, 45, 66, 58, 49, 73, 55],
        "g": [0, 1, 0, 1, 1, 0, 1, 0, 1, 0],
        "site": list("aaabbbbbbb"),
    }
)
ANYONE = pd.DataFrame({"x": [0]})


@pytest.fixture(params=["fitted", "loaded"])
def kept(request, tmp_path):
    def keep(model):
        if request.param == "fitted":
            return model
        model.save(tmp_path / "model")
        return ms.load(tmp_path / "model")

    return keep


@pytest.mark.parametrize("clock", ["forward", "reset"])
@pytest.mark.parametrize("method", ["predict", "time_in_state", "cumulative_hazards"])
def test_predictions_end_with_their_own_stratum(kept, clock, method):
    model = kept(ms.cox(ms.Histories(TEN), "age", strata="site", clock=clock))
    new = pd.DataFrame({"age": 60, "site": ["a", "b"]})
    with pytest.warns(ms.EstimationWarning, match=r"rows 0 are missing .* own strata \(3\)"):
        table = getattr(model, method)(new, times=[3, 9]).to_frame()
    late = (table["profile"] == 0) & (table["time"] == 9)
    for name in ("estimate", "se", "lower", "upper"):
        assert table[name].isna().equals(late)
    assert np.isfinite(column(getattr(model, method)(new, times=[3, 9], extend=True))).all()
    assert "own strata" in repr(getattr(model, method)(new))


def test_the_end_of_a_stratum_against_r():
    """From riskRegression's predictCox."""
    model = ms.cox(ms.Histories(TEN), "age", strata="site")
    with pytest.warns(ms.EstimationWarning, match=r"time 9, past the end of follow-up \(3\)"):
        found = model.predict(pd.DataFrame({"age": [60], "site": "a"}), times=[3, 9])
    close(column(found, to="H"), [0.42224649, np.nan], rtol=1e-5)


def test_strata_end_where_groups_do_with_and_without_a_bootstrap():
    frame = random_cohort(2, 60, ILLNESS_DEATH, tied=False)
    h = ms.Histories(frame)
    times = np.linspace(0, frame["stop"].max(), 30)
    with quietly():
        apart = ms.cox(h, "1", by="g").predict(ANYONE, times=times)
        for bootstrap in (None, ms.Bootstrap(4, seed=1)):
            model = ms.cox(h, "1", strata="g", bootstrap=bootstrap)
            together = model.predict(pd.DataFrame({"g": [0, 1]}), times=times)
            for g in (0, 1):
                close(column(together, profile=g), column(apart, g=g))
            assert np.isnan(column(together, "se")).tolist() == np.isnan(column(together)).tolist()
    assert np.isnan(column(apart)).any()


def test_a_stratum_that_is_known_only_in_a_later_state():
    rows = "1,H,I,0,1, | 1,I,D,1,2,a | 2,H,I,0,2, | 2,I,D,2,7,b | 3,H,D,0,8, | 4,H,,0,9,"
    model = ms.cox(histories(rows, "kind"), "1", strata={"I->D": "kind"})
    with pytest.warns(ms.EstimationWarning, match=r"own strata \(2\)"):
        found = model.predict(pd.DataFrame({"kind": ["a", "b"]}), times=5, from_state="H")
    assert np.isnan(column(found, to="D")).tolist() == [True, False]


SHORT_ILLNESS = (
    "1,H,I,0,1 | 1,I,D,1,2 | 2,H,I,0,2 | 2,I,,2,4 | 3,H,I,0,3 | 3,I,,3,4.5 | 4,H,D,0,8 | 5,H,,0,9"
)


def test_a_reset_clock_ends_with_the_longest_stay(kept):
    model = kept(ms.cox(histories(SHORT_ILLNESS), "1", clock="reset"))
    with pytest.warns(ms.EstimationWarning, match=r"past the end of follow-up \(2\)"):
        close(
            column(model.cumulative_hazards(ANYONE, times=[2, 3]), from_state="I"), [1 / 3, np.nan]
        )
    with pytest.warns(ms.EstimationWarning, match=r"past the end of follow-up \(5\)"):
        found = model.predict(ANYONE, s=3.5, entered=3, times=[5, 5.5], from_state="I")
    close(column(found, to="I"), [np.exp(-1 / 3), np.nan])
    model.predict(ANYONE, times=3, from_state="H")
    with pytest.warns(ms.EstimationWarning, match="probability of 'I' may be overstated"):
        model.predict(ANYONE, times=8, from_state="H")
    model.predict(ANYONE, times=8, from_state="H", extend=True)
    assert "may be overstated" in repr(model.predict(ANYONE, from_state="H"))


def test_a_reset_clock_is_not_cut_short_by_the_calendar_or_by_rounding():
    h = histories("1,H,D,-5.3,-5.2 | 2,H,D,-5.3,-2.2 | 3,H,,-5.3,-1.1")
    found = ms.cox(h, "1", clock="reset").cumulative_hazards(ANYONE, times=[0.1, 4.2])
    close(column(found), [1 / 3, 5 / 6])


def test_short_stays_in_long_follow_up():
    rates = {"home->ward": 1.0, "ward->home": 52.0, "home->dead": 0.05}
    h = ms.simulate(rates, n=3000, horizon=10, seed=1)
    model = ms.cox(h, "1", clock="reset", variance=None)
    found = model.time_in_state(ANYONE, times=5.5, from_state="home")
    wanted = ms.time_in_state(h, times=5.5, from_state="home", variance=None)
    close(column(found, to="ward"), column(wanted, to="ward"), rtol=0.02)
    assert np.isfinite(column(model.predict(ANYONE, times=1, from_state="ward"))).all()


def test_a_recurrent_event_restarts_a_reset_clock():
    """Half die a unit after their last event, and the others have one more."""
    rows = "1,H,D,0,1 | 2,H,D,0,1 | 3,H,H,0,1 | 3,H,D,1,2 | 4,H,H,0,1 | 4,H,H,1,2 | 4,H,,2,2.5"
    h = histories(rows, transitions=["H->H", "H->D"])
    model = ms.cox(h, "1", clock="reset")
    close(column(model.predict(ANYONE, times=[1, 2], step="product"), to="H"), [1 / 2, 1 / 4])
    with pytest.raises(ValueError, match="need 'H->H'"):
        ms.cox(h, {"H->D": "1"}, clock="reset").predict(ANYONE, times=2)
    close(column(ms.cox(h, {"H->D": "1"}).predict(ANYONE, times=2, step="product"), to="H"), 1 / 4)


GAP = "0,H,D,40,41,0 | 1,H,D,50,56,1 | 2,H,,50,58,0 | 3,H,D,51,60,0 | 4,H,,52,62,1 | 5,H,D,53,64,1"


@pytest.mark.parametrize("fit", [ms.cox, ms.additive])
def test_crossing_an_empty_risk_set_gives_a_warning(kept, fit):
    model = kept(fit(histories(GAP, "x"), "1"))
    for method, options in [
        (model.predict, {"s": 40}),
        (model.time_in_state, {"s": 45}),
        (model.cumulative_hazards, {}),
    ]:
        with pytest.warns(ms.EstimationWarning, match=r"Nobody is at risk of H->D on \(41, 50\]"):
            method(ANYONE, times=55, **options)
    with pytest.warns(ms.EstimationWarning, match=r"on \(0, 40\]"):
        model.predict(ANYONE, times=41)
    model.predict(ANYONE, s=40, times=41)
    model.predict(ANYONE, s=50, times=55)


def test_an_empty_risk_set_concerns_its_own_stratum_and_clock():
    h = histories(f"{GAP} | 6,H,D,40,59,1", "x")
    ms.cox(h, "1").predict(ANYONE, s=40, times=55)
    ms.cox(h, "1", strata="x", clock="reset").predict(ANYONE, s=40, times=49)
    model = ms.cox(h, "1", strata="x")
    model.predict(pd.DataFrame({"x": [1]}), s=40, times=55)
    with pytest.warns(ms.EstimationWarning, match="Nobody with x = 0 is at risk"):
        model.predict(ANYONE, s=40, times=55)
    absent = histories("1,H,,0,1 | 1,H,D,3,5 | 2,H,D,7,8", gaps="allow")
    with pytest.warns(ms.EstimationWarning, match=r"on \(1, 3\] of time in the state"):
        ms.cox(absent, "1", clock="reset").predict(ANYONE, times=4)


def test_terms_that_the_strata_absorb(kept):
    """From survival's survfit(coxph(~ age * g + strata(g)))."""
    h = ms.Histories(TEN.assign(region=3.5 * TEN["g"] + 1))
    new = pd.DataFrame({"age": 60, "g": [0, 1], "region": [1, 4.5]})
    for formula in ("age * g", "age * C(g)", "age * region"):
        with quietly():
            model = kept(ms.cox(h, formula, strata="g"))
        close(column(model.cumulative_hazards(new, times=5)), [0.087312435, 0.776264951], rtol=1e-5)
    with pytest.warns(ms.EstimationWarning, match="Rows 1 need a coefficient"):
        found = model.cumulative_hazards(new.assign(region=1), times=5)
    assert np.isnan(column(found)).tolist() == [False, True]


@pytest.mark.parametrize("extra", ["g", "g:entry_time + entry_time", "g:current_time"])
@pytest.mark.parametrize("bootstrap", [None, ms.Bootstrap(3, seed=1)])
def test_an_absorbed_term_changes_no_prediction(extra, bootstrap):
    h = ms.Histories(random_cohort(1, 120, GRAPHS[2]))
    new = pd.DataFrame({"x": 0.3, "g": [0, 1]})
    with quietly():
        models = [ms.cox(h, f, strata="g", bootstrap=bootstrap) for f in ("x", f"x + {extra}")]
    assert_frame_equal(*(model.predict(new, times=[1, 3]).to_frame() for model in models))


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"clock": "reset"},
        {"formula": "x + x:entry_time", "variance": "robust"},
        {"variance": "robust", "strata": "g"},
        {"clock": "reset", "bootstrap": ms.Bootstrap(2, seed=1, kind="multiplier")},
    ],
)
def test_a_prediction_does_not_depend_on_the_other_times_and_profiles(options):
    h = ms.Histories(random_cohort(5, 80, ILLNESS_DEATH, tied=False))
    model = ms.cox(h, **{"formula": "x"} | options)
    new = pd.DataFrame({"x": [0.5, -1], "g": [0, 1]})
    times = [0.25, 0.26, 1, 1.1, 4]
    for method in (model.predict, model.time_in_state):
        together = method(new, s=0.25, times=times, from_state="H").to_frame()
        for time in times[:3]:
            alone = method(new[1:], s=0.25, times=time, from_state="H").to_frame()
            own = together[(together["profile"] == 1) & (together["time"] == time)]
            close(own[["estimate", "se"]], alone[["estimate", "se"]], 1e-9)


def test_an_exact_lattice_is_not_spoilt_by_a_later_time():
    h = histories("1,H,D,0,1 | 2,H,D,0,2 | 3,H,D,0,3 | 4,H,D,0,31415.9265 | 5,H,,0,40000")
    model = ms.cox(h, "1", clock="reset", variance=None)
    with pytest.warns(ms.EstimationWarning, match="Stays in 'H' are short for the lattice"):
        found = model.predict(ANYONE, times=[2, 32000], step="product")
    close(column(found, to="H", time=2), 3 / 5)


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
@pytest.mark.parametrize("method", ["predict", "time_in_state"])
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (ms.cox, {"clock": "reset"}),
        (ms.cox, {"bootstrap": ms.Bootstrap(3, seed=1)}),
        (ms.additive, {}),
    ],
)
def test_several_starting_times_equal_each_alone(fit, options, method):
    predict = getattr(
        fit(ms.Histories(random_cohort(1, 80, ILLNESS_DEATH)), "x", **options), method
    )
    together = predict(ANYONE, s=[2, 0, 4], times=[3, 4]).to_frame()
    each = [predict(ANYONE, s=s, times=[t for t in (3, 4) if t >= s]).to_frame() for s in (2, 0, 4)]
    assert_frame_equal(together, pd.concat(each, ignore_index=True))
    with pytest.raises(ValueError, match="entered = 1 is after s = 0"):
        predict(ANYONE, s=[2, 0], times=4, entered=1)
    with pytest.raises(ValueError, match="s must be a number or a list of numbers"):
        predict(ANYONE, s="early", times=4)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_threads_change_neither_predictions_nor_their_notes(clock):
    h = ms.Histories(random_cohort(3, 80, ILLNESS_DEATH), transitions=ILLNESS_DEATH)
    people = pd.DataFrame({"x": np.linspace(-30, 30, 40), "g": np.arange(40) // 35})
    with quietly():
        alone, together = (
            ms.cox(h, "x", strata="g", clock=clock, threads=threads).predict(
                people, times=[2, 5], step="product"
            )
            for threads in (1, 3)
        )
    assert_frame_equal(alone.to_frame(), together.to_frame(), check_exact=True)
    assert alone.notes == together.notes
    assert clock == "reset" or any("exceeds 1" in note for note in alone.notes)


@pytest.mark.parametrize("formula", ["C(g)", "center(x)"])
def test_only_equal_codings_share_the_design_of_new_data(formula):
    h = ms.Histories(random_cohort(3, 120, ILLNESS_DEATH), transitions=ILLNESS_DEATH)
    people = pd.DataFrame({"x": [0.2, -1.0], "g": [0, 1]})
    model = ms.cox(h, {"H->I": formula, "H->D": "x", "I->D": formula})
    together = model.cumulative_hazards(people, times=[3])
    apart = ms.cox(h, {"I->D": formula}).cumulative_hazards(people, times=[3])
    close(column(together.select(from_state="I")), column(apart))
