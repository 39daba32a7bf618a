"""Poisson and parametric models against their definitions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import msengine as ms
from helpers import GRAPHS, close, cohorts, column, draws_of, histories, variance
from msengine.hazards.rates import poisson_likelihood
from naive import rates as naive


@pytest.mark.filterwarnings("ignore::msengine.EstimationWarning")
@settings(max_examples=25)
@given(cohorts([GRAPHS[0], GRAPHS[3]], (80, 120)), st.booleans())
def test_poisson_fits_equal_those_of_the_split_table(cohort, keep):
    frame, graph = cohort
    h = ms.Histories(
        frame.assign(age=40 + frame["id"] % 7),
        transitions=graph,
        gaps="allow",
        weights="w",
        cluster="family",
    ).add_scale("age", at_entry="age")
    knots, steps = [42, 45, 48], np.arange(40, 99, 0.5)
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(poisson_likelihood, "_KEPT_BYTES", 2**27 * keep)
        model = ms.poisson(
            h,
            "x + x:age + state",
            transitions=["H->D", "I->D"],
            pooled=["H->D", "I->D"],
            breaks=[2],
            splines={"age": knots},
            split={"age": steps},
        )
    assume(np.abs(column(model)).max() < 20)
    whole = h.to_frame()
    whole["w"] /= whole.query("w > 0").groupby("id")["w"].first().mean()
    rows = naive.split(naive.unsplit(whole, ["x", "w"]), {"age": steps, "start": [2]})
    x = np.column_stack(
        [
            np.ones(len(rows)),
            rows["x"],
            rows["from"] == "I",
            rows["x"] * rows["age"],
            rows["start"] > 2 - 1e-9,
            naive.natural_basis(rows["age"], knots),
        ]
    )
    beta, loglik, information, scores = naive.poisson(
        x,
        (rows["to"] == "D").to_numpy(),
        (rows["stop"] - rows["start"]).to_numpy(),
        rows["w"].to_numpy(),
    )
    influence = pd.DataFrame(scores).groupby(rows["family"]).sum().to_numpy() @ np.linalg.inv(
        information
    )
    close(column(model)[1:5], beta[1:5], 1e-7)
    close(variance(model)[1:5], (influence**2).sum(axis=0)[1:5], rtol=1e-5)
    close(model.summary()[["loglik", "records"]], [[loglik, len(rows)]] * 2, 1e-8)


@cache
def registry():
    frame = ms.simulate_registry(4000, seed=1).to_frame().rename(columns={"age": "age0"})
    return ms.Histories(frame).add_scale("age", at_entry="age0").add_scale("since", since="ill")


def test_bands_alone_give_the_occurrence_exposure_rates():
    model = ms.poisson(registry(), "1", breaks=[2, 5, 99])
    rates = model.rates(pd.DataFrame({"current_time": [1, 3, 8]}))
    wanted = ms.occurrence_exposure(registry(), breaks=[2, 5], variance="poisson").to_frame()
    close(rates[["estimate", "se"]], wanted[["estimate", "se"]], 1e-10)
    gain = 2 * (model.summary()["loglik"] - ms.poisson(registry(), "1").summary()["loglik"])
    close(
        model.test("current_time").to_frame().query("test == 'likelihood_ratio'")["statistic"],
        gain,
        1e-7,
    )
    assert model.test("current_time").plot().has_data()


FORMS = {
    "weibull": lambda p, x, t: np.exp(p[0] + p[1] * x + p[2]) * t ** (np.exp(p[2]) - 1),
    "gompertz": lambda p, x, t: np.exp(p[0] + p[1] * x + p[2] * t),
    "gompertz_makeham": lambda p, x, t: np.exp(p[0] + p[1] * x + p[2] * t) + np.exp(p[3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FORMS)
def test_parametric_fits_maximise_their_likelihood_and_simulate_back(family):
    start = pd.DataFrame({"x": np.arange(40) % 2, "age": np.linspace(20, 80, 40)})
    truth = {"H->D": lambda f: FORMS["gompertz_makeham"]([-9, 0.5, 0.09, -4], f["x"], f["age"])}
    h = ms.simulate(truth, start, n=2000, horizon=20, scales="age", seed=1)
    model, rows = ms.parametric(h, "x", family=family, scale="age"), h.to_frame()
    theta, x = column(model), rows[["x"]].to_numpy()

    def loglik(p):
        return naive.parametric_loglik(
            lambda t: FORMS[family](p, x, t),
            rows["age"].to_numpy(),
            (rows["age"] + rows["stop"]).to_numpy(),
            rows["to"].notna().to_numpy(),
        )

    close(model.summary()["loglik"], loglik(theta), 1e-8)
    close((naive.maximum(loglik, theta * 1.001) - theta) / column(model, "se"), 0, 1e-4)
    steps = np.diag(2e-4 * column(model, "se"))
    curvature = [
        [
            loglik(theta + a - b)
            + loglik(theta - a + b)
            - loglik(theta + a + b)
            - loglik(theta - a - b)
            for a in steps
        ]
        for b in steps
    ]
    close(np.linalg.inv(curvature).diagonal() * 16e-8, 1, rtol=0.01)
    wanted = naive.forward({(0, 1): lambda t: FORMS[family](theta, 1, 60 + t)}, 2, 0, 15)
    person = pd.DataFrame({"x": [1], "age": [60]})
    close(column(model.predict(person, times=15)), wanted, 1e-9)
    close(column(ms.simulate_counts(model, person, n=400_000, times=15, seed=1)), wanted, 0.0025)
    close(model.rates(person)["estimate"], FORMS[family](theta, 1, 60), 1e-12)


def test_probabilities_on_a_cycle_solve_the_forward_equations():
    h = ms.simulate(
        {"A->B": 0.5, "B->A": 0.3, "A->D": 0.05, "B->D": 0.2}, n=2000, horizon=8, seed=1
    )
    model = ms.poisson(h, "1", breaks=[1.37, 4])
    table = (
        model.rates(pd.DataFrame({"current_time": [0, 2, 5]}))
        .groupby(["from", "to"])["estimate"]
        .apply(list)
    )
    rates = {
        tuple(map("ABD".index, pair)): lambda t, own=own: own[np.searchsorted([1.37, 4], t)]
        for pair, own in table.items()
    }
    close(
        column(model.predict(pd.DataFrame(index=[0]), s=1, times=6.3, from_state="A")),
        naive.forward(rates, 3, 1, 6.3, breaks=[1.37, 4]),
        1e-10,
    )


@pytest.mark.slow
def test_duration_dependence_by_integration_and_by_simulation_and_their_errors():
    options = {
        "splines": {
            "healthy->ill": {"age": 3},
            "healthy->dead": {"age": 3},
            "ill->dead": {"since": [0, 2, 6]},
        }
    }
    formulas = {"healthy->ill": "sex", "healthy->dead": "sex", "ill->dead": "age + entry_time"}
    model = ms.poisson(registry(), formulas, **options)
    person = pd.DataFrame({"sex": [1], "age": [63]})
    for start in ({"from_state": "healthy"}, {"from_state": "ill", "s": 3, "entered": 1}):
        exact = model.predict(person, times=[4, 10], **start)
        counted = ms.simulate_counts(model, person, n=10**6, times=[4, 10], seed=1, **start)
        assert (np.abs(column(exact) - column(counted)) <= 3.5 * column(counted, "mc_se")).all()
    lives = ms.simulate(model, person, n=200_000, horizon=10, seed=1).summary()
    close(
        column(model.time_in_state(person, times=10, from_state="healthy"))[:2],
        lives["person_time"][[0, 2]] / 200_000,
        0.025,
    )
    drawn = ms.simulate_counts(model, person, n=200_000, times=10, parameter_draws=150, seed=1)
    close(
        column(drawn, "se"),
        column(model.predict(person, times=10, from_state="healthy"), "se"),
        rtol=0.2,
    )


def test_a_resample_is_a_weighted_fit():
    boot, frame, person = ms.Bootstrap(2, seed=1), registry().to_frame(), pd.DataFrame({"sex": [1]})
    model = ms.parametric(registry(), "sex", bootstrap=boot)
    again = ms.parametric(
        ms.Histories(frame.assign(w=draws_of(boot, registry())[0][frame["id"] - 1]), weights="w"),
        "sex",
    )
    close(
        model.predict(person, times=5).replicates().loc[0],
        column(again.predict(person, times=5)),
        1e-8,
    )


def test_a_group_or_a_transition_with_no_events():
    h = histories(
        "1,H,D,0,1,a | 2,H,,0,3,a | 3,H,,0,2,b | 4,H,,0,3,b", "g", transitions=["H->D", "H->I"]
    )
    with pytest.warns(
        ms.EstimationWarning,
        match=r"(?s)'g\[T.b\]' on H->D has no finite estimate.*-inf.*H->I has no events",
    ):
        model = ms.poisson(h, "g")
    close(column(model), [np.log(1 / 4), np.nan, np.nan, np.nan], 1e-8)
    assert model.plot().get_xscale() == "log"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: ms.poisson(h, "C(age)"), "needs bands"),
        (lambda h: ms.poisson(h, "1", splines={"bmi": 4}), "no time scale 'bmi'"),
        (lambda h: ms.poisson(h, "1", splines={"age": 2}), "three or more distinct knots"),
        (
            lambda h: ms.poisson(h, "1", pooled=["healthy->ill", "healthy->dead"]),
            "different starting states",
        ),
        (
            lambda h: ms.poisson(h, "age").predict(pd.DataFrame({"sex": [1]}), times=1),
            "lack the time scale 'age'",
        ),
        (lambda h: ms.parametric(h, "age"), "runs on one scale"),
        (lambda h: ms.parametric(h, "1", scale="since"), "'since' must be running"),
        (
            lambda h: ms.parametric(h, "1", family="gompertz-makeham"),
            "Did you mean 'gompertz_makeham'",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(registry())
