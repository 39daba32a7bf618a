"""The integrators of rate models against closed forms, quadrature and their own differences."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from scipy.linalg import expm

import msengine as ms
from helpers import close, column
from msengine.data.new_data import NewData
from msengine.hazards.profiles import PredictionRequest
from msengine.hazards.rates import backward, forward, panels
from msengine.nonparametric.state_quantity import MEAN_TIME, PROBABILITY, StateQuantity
from naive import rates as naive

ANYONE = pd.DataFrame(index=[0])
PERSON = pd.DataFrame({"sex": [1], "age": [63]})
STAYS = {"home->ward": 1.0, "ward->home": 50.0, "ward->dead": 2.0, "home->dead": 0.02}
HEALTHY = {"healthy->ill": "1", "healthy->dead": "1"}


@cache
def registry():
    frame = ms.simulate_registry(800, seed=1).to_frame().rename(columns={"age": "age0"})
    return ms.Histories(frame).add_scale("age", at_entry="age0").add_scale("since", since="ill")


@cache
def hospital():
    return ms.simulate(STAYS, n=150, horizon=10, seed=1)


@cache
def constant_rates():
    return ms.poisson(hospital(), "1")


def request_of(model, times, *, quantity=PROBABILITY, s=0.0, entered=0.0):
    graph = model._predictor.context.graph
    factors = dict.fromkeys(graph.transitions, 1.0)
    return PredictionRequest(
        factors, len(graph.states), 0, s, entered, np.array(times), True, quantity
    )


def hazards_of(model, thetas, profile=ANYONE):
    return model._predictor.hazards(0, thetas, NewData(profile))


@settings(max_examples=10)
@given(st.lists(st.floats(-4, 5), min_size=4, max_size=4), st.floats(1e-3, 10), st.booleans())
def test_both_integrators_give_the_matrix_exponential(log_rates, time, areas):
    model = constant_rates()
    generator = np.zeros((3, 3))
    for fit, log_rate in zip(model._predictor.fits[0], log_rates, strict=True):
        generator[fit.pairs[0]] = np.exp(log_rate)
    generator -= np.diag(generator.sum(axis=1))
    both = expm(np.block([[generator, np.eye(3)], [np.zeros((3, 6))]]) * time)[0]
    hazards = hazards_of(model, [np.array([log_rate]) for log_rate in log_rates])
    process = hazards._process(request_of(model, [time]), 0, 4)
    ahead = forward.solve_forward(process, np.array([time]), StateQuantity(areas))
    back = backward.solve_backward(process, np.array([time]), StateQuantity(areas))
    close(ahead.value[0], both[3:] if areas else both[:3], 1e-11)
    close(back.value, ahead.value, 1e-8)
    close(back.gradient, ahead.gradient, 1e-7)
    assert ahead.error == back.error == 0


@pytest.mark.parametrize("shape", [0.15, 0.5, 1.3, 6])
def test_weibull_survival_and_its_error_at_any_time(shape):
    lives = 5 * np.random.default_rng(1).weibull(shape, 300)
    frame = pd.DataFrame({"id": range(300), "from": "a", "to": "d", "start": 0.0, "stop": lives})
    model = ms.parametric(ms.Histories(frame, time_tolerance=0), "1")
    level, log_shape = column(model)
    times = np.array([1e-6, 0.08, 4, 7])

    def powers(t):
        return np.exp(level) * t ** np.exp(log_shape), np.exp(log_shape) * np.log(t)

    total, u = powers(lives)
    information = [[total.sum(), total @ u], [total @ u, total @ (u + u * u) - u.sum()]]
    total, u = powers(times)
    slopes = np.exp(-total) * total * np.array([np.ones(4), u])
    found = model.predict(ANYONE, times=times, extend=True)
    close(column(found, to="a"), np.exp(-total), 1e-13, rtol=1e-10)
    errors = np.sqrt((slopes * np.linalg.solve(information, slopes)).sum(axis=0))
    close(column(found, "se", to="a"), errors, 1e-13, rtol=1e-7)


def test_short_weibull_stays_in_a_cycle_agree_with_the_laplace_transform():
    model = ms.parametric(hospital(), "1", scale="time_in_state")
    shapes = {"home->ward": 0.8, "ward->home": 0.6, "ward->dead": 1.4, "home->dead": 1.0}
    levels = STAYS | {"ward->home": 12.0}
    thetas = [
        np.log([levels[fit.name] * fit.typical_time ** (shapes[fit.name] - 1), shapes[fit.name]])
        for fit in model._predictor.fits[0]
    ]
    d = np.exp(np.arange(-70, 5, 0.004))

    def transformed(state, z):
        own = [name for name in STAYS if name.startswith(state)]
        totals = {name: levels[name] * d ** shapes[name] for name in own}
        staying = 0.004 * np.exp(-z * d - sum(totals.values()))
        return staying @ d, shapes[own[0]] * staying @ totals[own[0]]

    def on_the_ward(z):
        (_, admitted), (staying, discharged) = transformed("home", z), transformed("ward", z)
        return admitted * staying / (1 - admitted * discharged)

    found = hazards_of(model, thetas).linearised(request_of(model, [0.05, 9]), 0, gradient=False)
    close(found.value[:, 1], [naive.from_laplace(on_the_ward, t) for t in (0.05, 9)], 1e-9)
    close(found.value.sum(axis=1), 1, 1e-9)


def test_jumps_on_three_clocks_agree_with_quadrature():
    model = ms.poisson(
        registry(),
        HEALTHY | {"ill->dead": "I(entry_time > 3) + np.sqrt(time_in_state)"},
        breaks={"ill->dead": {"age": [67], "since": [1.5]}},
    )
    onset, dying, level, late, root, old, long = column(model)

    def surviving(entry, t):
        def rate(u):
            steps = late * (entry > 3) + old * (63 + u > 67) + long * (u - entry > 1.5)
            return np.exp(level + root * np.sqrt(u - entry) + steps)

        jumps = [at for at in (4, entry + 1.5) if entry < at < t] or None
        return np.exp(-integrate.quad(rate, entry, t, points=jumps, epsabs=1e-11)[0])

    leaving = np.exp(onset) + np.exp(dying)
    wanted = naive.renewal(
        lambda e: np.exp(onset), lambda e: np.exp(-leaving * e), surviving, 7, [2.5, 3, 4, 5.5]
    )
    close(column(model.predict(PERSON, times=7, from_state="healthy"), to="ill"), wanted, 1e-9)
    ill = model.predict(PERSON.assign(age=65), s=2, entered=1, times=7, from_state="ill")
    close(column(ill, to="ill"), surviving(1, 7) / surviving(1, 2), 1e-9)


def test_a_jump_that_the_formula_hides_is_found():
    model = ms.poisson(registry(), {"healthy->dead": "I(np.exp(current_time / 3) > 2)"})
    level, later = column(model)
    jump = 3 * np.log(2)
    only = {"scale": {"healthy->ill": 0, "ill->dead": 0}, "from_state": "healthy"}
    for time in (jump + 1e-4, 8 * jump - 1e-3, 9):
        wanted = np.exp(-np.exp(level) * (jump + np.exp(later) * (time - jump)))
        close(column(model.predict(ANYONE, times=time, **only), to="healthy"), wanted, 1e-10)


@cache
def makeham():
    people = pd.DataFrame({"sex": np.arange(40) % 2, "age": np.linspace(20, 80, 40)})
    truth = {"a->d": lambda rows: 0.02 + np.exp(0.09 * rows["age"] - 9)}
    h = ms.simulate(truth, people, n=1000, horizon=20, scales="age", seed=1)
    return ms.parametric(h, "sex", family="gompertz_makeham", scale="age")


MODELS = {
    "splines": lambda h: ms.poisson(h, "sex", splines={"age": 3}, breaks=[2.5]),
    "makeham": lambda _: makeham(),
    "reset": lambda h: ms.parametric(h, "sex", scale="time_in_state"),
    "lexis": lambda h: ms.poisson(
        h, HEALTHY | {"ill->dead": "age + entry_time"}, splines={"ill->dead": {"since": 3}}
    ),
}


@pytest.mark.parametrize("quantity", [PROBABILITY, MEAN_TIME, StateQuantity(True, discount=0.4)])
@pytest.mark.parametrize("name", MODELS)
def test_gradients_are_the_slopes_of_the_values(name, quantity):
    model = MODELS[name](registry())
    request = request_of(model, [1.0, 3.0, 8.0], quantity=quantity, s=1.0, entered=0.5)
    thetas = model._predictor.record.fits[0]
    generator = np.random.default_rng(1)
    changes = [
        generator.normal(size=fit.reach.size) / fit.reach for fit in model._predictor.fits[0]
    ]

    def moved(step):
        own = [theta + step * change for theta, change in zip(thetas, changes, strict=True)]
        return hazards_of(model, own, PERSON).linearised(request, 0, gradient=step == 0)

    slopes = (moved(1e-5).value - moved(-1e-5).value) / 2e-5
    close(moved(0).gradient @ np.concatenate(changes), slopes, 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_other_times_and_profiles_change_nothing(name):
    model = MODELS[name](registry())
    people = pd.concat([PERSON, PERSON.assign(sex=0, age=50)], ignore_index=True)
    for predict in (model.predict, model.time_in_state):
        alone = predict(PERSON, times=0.3).to_frame()
        among = predict(people, times=[0.01, 0.3, 15]).to_frame()
        among = among.query("profile == 0 and time == 0.3")
        close(among[["estimate", "se"]], alone[["estimate", "se"]], 1e-13, rtol=1e-10)


def test_a_tolerance_that_is_not_reached_is_reported(monkeypatch):
    monkeypatch.setattr(panels, "MOST_ROUNDS", 1)
    with pytest.warns(ms.EstimationWarning, match="too abruptly"):
        constant_rates().predict(ANYONE, times=9)


def test_an_event_that_restarts_the_clock_of_its_own_state_counts():
    dying = ms.Piecewise([0.5], [0.8, 0.05], scale="time_in_state")
    h = ms.simulate({"a->a": 1.0, "a->d": dying}, n=500, horizon=4, seed=1)
    model = ms.poisson(h, "1", breaks={"a->d": {"time_in_state": [0.5]}})
    counted = ms.simulate_counts(model, n=100_000, times=3, seed=1)
    close(column(model.predict(ANYONE, times=3)), column(counted), 0.005)


def test_errors_under_weights_and_clusters_are_those_of_the_jackknife():
    frame = ms.simulate_registry(240, seed=2).to_frame()
    frame = frame.assign(w=1.0 + frame["id"] % 3, family=frame["id"] % 8)

    def predicted(factor, **options):
        h = ms.Histories(frame.assign(w=frame["w"] * factor), weights="w", cluster="family")
        return ms.poisson(h, "1", **options).predict(ANYONE, times=6, from_state="healthy")

    def nudged(family, step):
        return column(predicted(1 + step * (frame["family"] == family), variance=None))

    influence = [(nudged(family, 1e-4) - nudged(family, -1e-4)) / 2e-4 for family in range(8)]
    close(column(predicted(1), "se"), np.linalg.norm(influence, axis=0), rtol=1e-6)
