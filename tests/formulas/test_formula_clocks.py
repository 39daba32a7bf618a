"""Formulas of Cox models mean the same on every transition and in every group, clocks included."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms

DEATHS = ["healthy->dead", "ill->dead"]
PERSON = pd.DataFrame({"age": [60.0], "sex": [1]})


@pytest.fixture(scope="module")
def rows():
    return ms.simulate_registry(500, seed=1).to_frame()


def estimates(result):
    return result.to_frame()["estimate"].to_numpy()


@pytest.mark.parametrize("extra", ["time_in_state", "stage"])
def test_a_shared_level_has_one_reference(rows, extra):
    """Level a is never ill, and the stage is known only for the ill."""
    rows = rows.assign(g=pd.cut(rows["age"], [0, 55, 65, 200], labels=list("abc")).astype(str))
    rows = rows[(rows["g"] != "a") | (rows["from"] != "ill")].copy()
    rows.loc[(rows["g"] == "a") & (rows["to"] == "ill"), "to"] = None
    stage = rows["bmi"].where(rows["from"] == "ill")
    h = ms.Histories(rows.assign(b=rows["g"] == "b", c=rows["g"] == "c", stage=stage))
    by_hand = dict(zip(DEATHS, ["b + c", f"b + c + {extra}"], strict=True))
    coded = dict(zip(DEATHS, ["g", f"g + {extra}"], strict=True))
    assert_allclose(
        estimates(ms.cox(h, coded, shared=["g"])), estimates(ms.cox(h, by_hand, shared=["b", "c"]))
    )


@pytest.mark.parametrize("by", [None, "sex"])
def test_a_transform_beside_a_moving_clock_is_learned_from_all_subjects(rows, by):
    ages = rows.groupby("id")["age"].first()
    h = ms.Histories(rows.assign(z=(rows["age"] - ages.mean()) / ages.std()))
    fits = [
        ms.cox(h, dict(zip(DEATHS, [x, f"{x} + time_in_state"], strict=True)), shared=[x], by=by)
        for x in ("scale(age)", "z")
    ]
    assert_allclose(*map(estimates, fits))


def test_a_transform_of_a_clock_is_the_same_in_every_group(rows):
    h = ms.Histories(rows)
    scaled = estimates(ms.cox(h, {"ill->dead": "scale(time_in_state)"}, by="sex"))
    plain = estimates(ms.cox(h, {"ill->dead": "time_in_state"}, by="sex"))
    assert_allclose(scaled[0] / plain[0], scaled[1] / plain[1], rtol=1e-6)


def test_a_spline_beside_a_moving_clock_has_one_range(rows):
    formulas = dict(zip(DEATHS, ["age", "age + time_in_state"], strict=True))
    options = {"shared": ["age"], "splines": {"age": ms.PSpline(df=3)}}
    model = ms.cox(ms.Histories(rows), formulas, **options)
    curves = estimates(model.hazard_ratios("age", reference=60, values=[45, 75]))
    assert_allclose(curves[:2], curves[2:])


@pytest.mark.parametrize("shift", [-4.0, -9.0])
def test_steps_of_negative_times_keep_their_bands(rows, shift):
    def fit(shift):
        h = ms.Histories(rows.assign(start=rows["start"] + shift, stop=rows["stop"] + shift))
        steps = {"current_time": [4 + shift, 9 + shift]}
        return ms.cox(h, "age + age:C(current_time)", time_steps=steps)

    assert_allclose(estimates(fit(shift)), estimates(fit(0.0)))


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("C(time_in_state > 2)", "I(time_in_state > 2)"),
        ("bs(time_in_state, df=3)", "poly(time_in_state, 3)"),
        ("center(np.log(entry_time))", "np.log(entry_time)"),
    ],
)
def test_two_codings_of_a_clock_predict_alike(rows, term, same):
    def predicted(term):
        model = ms.cox(
            ms.Histories(rows),
            {"healthy->ill": "age", "healthy->dead": "age", "ill->dead": f"age + {term}"},
        )
        return estimates(model.predict(PERSON, times=[3, 8]))

    assert np.isfinite(predicted(term)).all()
    assert_allclose(predicted(term), predicted(same), rtol=1e-6)


def test_a_note_says_when_a_time_scale_is_read(rows):
    h = ms.Histories(rows).add_scale("attained", at_entry="age")
    assert any("start of each row" in note for note in ms.cox(h, "attained").notes)
