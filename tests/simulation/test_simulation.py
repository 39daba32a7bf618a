"""Simulated lives against exact probabilities."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msengine as ms
from helpers import close, column, histories
from msengine.hazards.rates import curves
from msengine.inference.bootstrap import exponential_draws
from naive import rates as naive
from naive import streams

CYCLE = {"A->B": 0.5, "B->A": 0.3, "A->D": 0.05, "B->D": 0.2}
STEP = ms.Piecewise([2], [0.1, 0.5])


def near(result, truth):
    assert (np.abs(column(result) - np.ravel(truth)) <= 3.5 * column(result, "mc_se") + 1e-12).all()


@pytest.mark.parametrize(
    "rate",
    [
        STEP,
        ms.Piecewise([2], [0.1, 0.5], scale="time_in_state"),
        lambda f: np.where(f["time_in_state"] > 2, 0.5, 0.1),
    ],
)
def test_simulating_from_a_later_start(rate):
    dead = 1 - np.exp(-0.5)
    near(
        ms.simulate_counts({"H->D": rate}, histories("1,H,,0,2"), n=40_000, times=3, seed=1),
        [1 - dead, dead],
    )
    near(ms.simulate_counts({"H->D": rate}, s=2, n=40_000, times=3, seed=2), [1 - dead, dead])
    lives = ms.simulate({"H->D": rate}, histories("1,H,,0,2"), n=100, horizon=3, seed=1).to_frame()
    assert (lives["start"] == 2).all()


def test_constant_piecewise_and_own_rates_on_a_cycle():
    exact = {
        (0, 1): lambda t: 0.5,
        (1, 0): lambda t: 0.3,
        (0, 2): lambda t: 0.05,
        (1, 2): lambda t: 0.2,
    }
    near(ms.simulate_counts(CYCLE, n=10**6, times=4, seed=1), naive.forward(exact, 3, 0, 4))
    mixed = CYCLE | {
        "A->D": ms.Piecewise([61, 63], [0, 0.4, 0], scale="age"),
        "B->D": lambda f: 0.1 * f["x"] * (f["age"] - 60),
    }
    exact |= {(0, 2): lambda t: 0.4 * (1 < t < 3), (1, 2): lambda t: 0.2 * t}
    near(
        ms.simulate_counts(mixed, pd.DataFrame({"age": [60], "x": [2]}), n=50_000, times=4, seed=1),
        naive.forward(exact, 3, 0, 4),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "clock"),
    [("sex", "forward"), ("sex + entry_time", "reset"), ("sex + time_in_state", "forward")],
)
@pytest.mark.filterwarnings("ignore::msengine.EstimationWarning")
def test_lives_from_a_cox_model_follow_its_predictions(formula, clock):
    model = ms.cox(
        ms.simulate_registry(3000, seed=1),
        formula,
        clock=clock,
        strata="smoker",
        time_steps={"time_in_state": [2]},
    )
    people = pd.DataFrame({"sex": [0, 1], "smoker": [1, 0]})
    exact = model.predict(people, times=[3, 9], from_state="healthy")
    near(ms.simulate_counts(model, people, n=30_000, times=[3, 9], seed=1), column(exact))
    if formula == "sex":
        drawn = ms.simulate_counts(
            model, people, n=100_000, times=[3, 9], parameter_draws=100, seed=1
        )
        close(column(drawn, "se"), column(exact, "se"), rtol=0.25)


@pytest.mark.parametrize("rates", [CYCLE, CYCLE | {"A->D": STEP}])
def test_one_seed_gives_one_sound_result_on_any_threads_and_the_same_counts(rates):
    options = {"n": 70_000, "seed": 3, "newdata": pd.DataFrame({"x": [1, 2]})}
    one, three = (ms.simulate(rates, horizon=5, threads=threads, **options) for threads in (1, 3))
    pd.testing.assert_frame_equal(one.to_frame(), three.to_frame(), check_exact=True)
    assert ms.Histories(one.to_frame(), time_tolerance=0).n_subjects == 70_000
    close(
        column(ms.state_counts(one, [5, 0, 2], by="profile"), "count"),
        column(ms.simulate_counts(rates, times=[5, 0, 2], **options), "count"),
    )


def test_scales_advance_together_and_one_starts_at_its_state():
    start = pd.DataFrame({"age": [50.0]})
    lives = ms.simulate(CYCLE, start, n=300, horizon=9, scales={"age": None, "since": "B"}, seed=1)
    frame = lives.to_frame()
    close(frame["age"], 50 + frame["start"])
    close(
        frame["since"],
        ms.Histories(frame.drop(columns="since")).add_scale("since", since="B").to_frame()["since"],
    )


def test_censoring_and_an_endless_horizon():
    for censoring, share in ((0.3, 0.75), ((0, 10), 1 - np.exp(-1)), (None, 0)):
        lives = ms.simulate({"H->D": 0.1}, n=100_000, horizon=np.inf, censoring=censoring, seed=1)
        close(lives.to_frame()["to"].isna().mean(), share, 0.005)


@given(st.integers(0, 2**60), st.integers(0, 10**9))
def test_a_draw_depends_on_its_key_and_life(key, life):
    close(
        exponential_draws(np.uint64(key), np.array([life])),
        -np.log(next(streams.uniforms(key, life))),
    )


@given(st.integers(0, 999), st.floats(0.05, 5))
def test_ceilings_bound_their_curves(seed, width):
    weights = np.random.default_rng(seed).normal(size=(2, 3))
    terms = [
        curves.natural_spline("a", np.array([1.0, 2, 5, 6])),
        curves.bands("b", np.array([1.0, 1.1, 7]), 0.0),
    ]
    found = curves.ceilings(curves.combined(terms, list(weights)), np.array([-1.0, 0]), 9, width)
    x = np.linspace(0, 8, 500)
    for term, own, start, height in zip(terms, weights, found.start, found.height, strict=True):
        for ahead in (0, width / 2, width):
            assert (
                own @ term.columns(x + ahead) <= height[((x - start) / width).astype(int)] + 1e-12
            ).all()


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        ({"H->D": -1}, {}, "rate of H->D is negative"),
        ({"H->D": np.inf}, {}, "rate of H->D must be a finite number"),
        ({"H->D": lambda f: 1 - f["current_time"]}, {}, "rate of H->D is -.*current_time"),
        ({"H->D": lambda f: f["bmi"]}, {}, "asks for 'bmi'"),
        ({"H->D": ms.Piecewise([1], [1, 2], scale="age")}, {}, "lack the time scale 'age'"),
        ({"A->B": 1, "B->A": 1}, {"horizon": np.inf}, "never end"),
        ({"A->B": 1e9, "B->A": ms.Piecewise([1], [1e9, 1e9])}, {}, "over 10,000 transitions"),
        ({"H->D": 0}, {"horizon": np.inf}, "never end"),
        ({"H->D": STEP}, {"horizon": np.inf}, "horizon must be a finite"),
        ({"H->D": 1}, {"s": 7}, "must be after their start"),
        ({"H->D": 1}, {"n": 10**9}, "simulate_counts keeps only counts"),
    ],
)
def test_mistakes_are_named(rates, options, message):
    with pytest.raises(ValueError, match=message):
        ms.simulate(rates, **{"n": 3, "horizon": 5} | options)


def test_a_model_needs_its_covariates():
    model = ms.poisson(ms.simulate_registry(500, seed=1), "age + sex")
    for new, message in (
        ({"age": [50]}, "lack 'sex'"),
        ({"age": [50, None], "sex": 1}, "unknown for rows 1"),
    ):
        with pytest.raises(ValueError, match=message):
            ms.simulate(model, pd.DataFrame(new), n=10, horizon=5)
