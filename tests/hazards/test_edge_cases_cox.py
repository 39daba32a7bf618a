"""Small inputs with exact answers, and mistakes, for the Cox model."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, frame_of, histories, variance
from real_data import colon

THREE = "1,H,D,0,1,1 | 2,H,D,0,2,0 | 3,H,,0,3,1"


@pytest.mark.parametrize(("ties", "ratio"), [("breslow", 2), ("efron", 6**0.5)])
def test_ties(ties, ratio):
    close(
        column(ms.cox(histories("1,H,D,0,1,1 | 2,H,D,0,1,0 | 3,H,,0,2,0", "x"), "x", ties=ties)),
        np.log(ratio),
    )


def test_a_transition_with_no_events():
    h = histories(
        "1,H,I,0,1,1 | 1,I,,1,2,1 | 2,H,,0,3,0 | 3,H,,0,3,2",
        "x",
        transitions=["H->D", "H->I", "I->D"],
    )
    with pytest.warns(
        ms.EstimationWarning, match="H->D has no events; its effects cannot be estimated"
    ):
        model = ms.cox(h, "x")
    close(column(model), [np.nan, 0, np.nan])
    close(
        column(model.predict(pd.DataFrame({"x": [0]}), times=3, from_state="H", step="product")),
        [2 / 3, 1 / 3, 0],
    )


@pytest.mark.parametrize(
    ("rows", "term", "sign"),
    [
        ("1,H,D,0,1,a | 2,H,,0,3,a | 3,H,,0,2,b | 4,H,,0,3,b", r"x\[T.b\]", "-"),
        ("1,H,D,0,1,1 | 2,H,D,0,2,1 | 3,H,D,0,3,0 | 4,H,,0,4,0", "x", r"\+"),
        ("1,H,D,0,1,90 | 2,H,D,0,2,3.01 | 3,H,D,0,3,3 | 4,H,,0,4,0", "x", r"\+"),
    ],
)
def test_separation(rows, term, sign):
    with pytest.warns(
        ms.EstimationWarning,
        match=rf"'{term}' on H->D has no finite estimate \(it tends to {sign}inf",
    ):
        model = ms.cox(histories(rows, "x"), "x")
    assert model.to_frame()[["estimate", "se", "lower", "upper"]].isna().all(axis=None)
    with pytest.warns(ms.EstimationWarning, match="need a coefficient of H->D"):
        assert np.isnan(column(model.predict(frame_of(rows, "x")[:1], times=1))).all()


def test_separation_in_one_term_leaves_the_others_at_their_limit():
    frame = colon().to_frame()
    frame["spared"] = frame["id"].isin(frame.query("`from` == 'healthy' and to != to")["id"][:30])
    with pytest.warns(ms.EstimationWarning, match="'spared' on healthy->ill has no finite"):
        model = ms.cox(ms.Histories(frame), {"healthy->ill": "age + spared"})
    without = ms.cox(ms.Histories(frame[~frame["spared"]]), {"healthy->ill": "age"})
    close(model.to_frame()[["estimate", "se"]][:1], without.to_frame()[["estimate", "se"]], 1e-9)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_collinearity(shift):
    frame = frame_of(THREE, "x").eval("z = 2 * x").eval(f"x = x + {shift}").assign(k=3)
    with pytest.warns(
        ms.EstimationWarning, match="'z' is collinear with 'x' on H->D.*\n'k' is constant on H->D"
    ):
        model = ms.cox(ms.Histories(frame), "x + z + k")
    close(column(model), [-np.log(2) / 2, np.nan, np.nan])
    close(variance(model, term="x"), 1 + 3 * 2**0.5 / 4, 1e-9)


def test_an_absent_reference_level_is_not_replaced():
    frame = colon().to_frame()
    frame.loc[(frame["from"] == "ill") & (frame["rx"] == "Obs"), "rx"] = "Lev"
    with pytest.warns(ms.EstimationWarning, match="among those at risk of ill->dead"):
        model = ms.cox(ms.Histories(frame), "age + rx")
    assert np.isnan(column(model)).tolist() == [False] * 7 + [True] * 2


def test_missing_covariates():
    h = histories(f"{THREE} | 4,H,,0,1,0 | 4,H,D,1,2.5,", "x")
    with pytest.raises(ValueError, match=r"'x' is missing in 1 row \(first: subject 4.*1 event"):
        ms.cox(h, "x")
    with pytest.warns(ms.DataWarning, match="Left out 1 subject"):
        model = ms.cox(h, "x", missing="drop")
    close(column(model), -np.log(2) / 2)
    close(column(ms.state_occupation(h, times=2.5), to="H"), 1 / 4)
    with pytest.warns(ms.EstimationWarning, match="Rows 1 lack a covariate"):
        assert np.isnan(
            column(model.predict(pd.DataFrame({"x": [0, None, 1]}), times=1), to="H")
        ).tolist() == [False, True, False]


def test_predictions_leaving_the_unit_interval():
    model, new = ms.cox(histories(THREE, "x"), "x"), pd.DataFrame({"x": [-2]})
    close(column(model.predict(new, times=2), to="H"), np.exp(-2))
    with pytest.warns(
        ms.EstimationWarning, match="The hazard increment out of 'H' exceeds 1 at time 2"
    ):
        close(column(model.predict(new, times=2, step="product"), to="H"), 12 * 2**0.5 - 17)


def test_split_rows_and_their_order_change_nothing():
    frame, boot = colon().to_frame(), ms.Bootstrap(20, seed=1)
    middle = (frame["start"] + frame["stop"]) / 2
    halves = ms.Histories(
        pd.concat([frame.assign(start=middle), frame.assign(stop=middle, to=None)])
    )
    for options in ({"clock": "reset", "variance": "robust"}, {"bootstrap": boot}):
        tables = [
            ms.cox(h, "center(age) + sex", threads=k, **options).to_frame()
            for h, k in ((colon(), 1), (halves, 3))
        ]
        pd.testing.assert_frame_equal(*tables, atol=1e-10)


def test_groups_summaries_and_plots():
    model = ms.cox(colon(), "age", by="sex")
    close(column(model, sex=1), column(ms.cox(colon().subset("sex == 1"), "age")))
    assert "Cox models (Efron ties); 929 subjects" in repr(model)
    for report in (model, model.test(), model.markov_test(), model.test_proportionality("rank")):
        assert report.plot().has_data()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clock": "backward"}, "clock='backward' is not known"),
        ({"shared": "sex"}, "not a term of two or more"),
        ({"shared": {"age": ["ill->dead"]}}, "two or more modelled transitions"),
        (
            {"proportional": ["ill->dead", "healthy->dead"], "clock": {"ill->dead": "reset"}},
            "one clock",
        ),
        ({"splines": {"nodes": ms.PSpline()}}, "Put it in a formula"),
        ({"splines": {"age": 4}}, "maps terms to splines"),
        ({"strata": "centre"}, "no column 'centre'"),
        ({"frailty": "rx", "bootstrap": ms.Bootstrap()}, "cluster='rx'"),
        ({"time_steps": {"age": [1]}}, "time_steps='age' is not known"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ms.cox(colon(), "age", **options)


def test_predictions_need_every_transition_unless_it_is_removed():
    model, new = ms.cox(colon(), {"healthy->ill": "age"}), pd.DataFrame({"age": [60]})
    with pytest.raises(ValueError, match="need 'healthy->dead' and 'ill->dead'"):
        model.predict(new)
    alone = model.predict(
        new, times=900, from_state="healthy", scale={"healthy->dead": 0, "ill->dead": 0}
    )
    close(column(alone, to="healthy"), np.exp(-column(model.cumulative_hazards(new, times=900))))


def test_a_clock_at_every_event_time_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"takes [\d,]+ rows, about .* GB. Give its breaks"):
        ms.cox(ms.simulate_registry(50_000, seed=1), {"ill->dead": "log(time_in_state)"})
