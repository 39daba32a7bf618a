"""The panel likelihood against its twin, its edge cases, and its inference."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msengine as ms
from helpers import close, column, draws_of, quietly
from msengine.markov.likelihood import PanelLikelihood
from naive import markov

PAIRS = [(0, 1), (1, 0), (0, 2), (1, 2)]
ONE_OF_FOUR = "1,0,H | 1,1,I | 2,0,H | 2,1,H | 3,0,H | 3,1,H | 4,0,H | 4,1,H"


def frame_of(rows):
    text = "\n".join(row.strip() for row in rows.split("|"))
    return pd.read_csv(io.StringIO(text), names=["id", "time", "state"])


def random_visits(seed, n):
    generator, rows = np.random.default_rng(seed), []
    for subject in range(n):
        fixed = {"id": subject, "x": generator.normal(), "g": subject % 2}
        fixed["birth"], time, state = generator.uniform(0, 4), generator.uniform(0, 1), 0
        for visit in range(generator.integers(2, 6)):
            hidden = visit and state < 2 and generator.random() < 0.2
            rows.append(fixed | {"time": time, "state": "alive" if hidden else state})
            if state == 2:
                break
            time += generator.exponential(1)
            state = generator.choice(3, p=[[0.75, 0.15, 0.1], [0.15, 0.65, 0.2]][state])
    return pd.DataFrame(rows)


def visits_of(frame):
    return ms.Visits(frame, exact=2, sets={"alive": [0, 1]}, birth="birth")


def twin_loglik(frame, theta):
    total = 0
    for _, own in frame.groupby("id"):
        x, birth = own["x"].iloc[0], own["birth"].iloc[0]

        def q_at(t, x=x, birth=birth):
            return markov.generator(
                PAIRS, np.exp(theta.reshape(4, 4) @ [1, x, t > 1, t + birth > 3]), 3
            )

        rows = [
            (t, [0, 1] if s == "alive" else [s], s == 2)
            for t, s in zip(own["time"], own["state"], strict=True)
        ]
        total += np.log(markov.chance(q_at, [1, 3 - birth], rows))
    return total


@settings(max_examples=12)
@given(st.integers(0, 999), st.integers(2, 45), st.sampled_from([0, 0, 4, 10]))
def test_likelihood_and_gradient_match_the_twin(seed, n, stiffness):
    frame, generator = random_visits(seed, n), np.random.default_rng(seed)
    with quietly():
        model = ms.panel(visits_of(frame), "x", transitions=PAIRS, breaks=[1], period_breaks=[3])
    likelihood = model._data[0].likelihood
    theta = generator.normal(0, 0.4, 16)
    theta[[0, 4]] += stiffness
    loglik, score = likelihood(theta, likelihood.weights())
    close(loglik, twin_loglik(frame, theta), 0, 1e-10)
    step = generator.normal(0, 1e-4, 16)
    close(
        2 * score @ step, twin_loglik(frame, theta + step) - twin_loglik(frame, theta - step), 1e-8
    )
    close(likelihood.unit_scores(theta).sum(axis=0), score, 1e-8)


def test_very_stiff_rates_keep_their_digits():
    process = ms.MarkovProcess({"a->b": 1e12, "b->c": 0.5})
    close(column(process.predict(times=2, from_state="a"), to="b"), np.exp(-1), 1e-11)


@pytest.mark.parametrize("fast", [[0], [4], [0, 4]])
@pytest.mark.parametrize("log_rate", [25, 60, 250])
def test_very_stiff_rates_keep_their_gradient(fast, log_rate):
    with quietly():
        visits = visits_of(random_visits(1, 20))
        model = ms.panel(visits, "x", transitions=PAIRS, breaks=[1], period_breaks=[3])
    likelihood = model._data[0].likelihood
    theta = np.random.default_rng(1).normal(0, 0.4, 16)
    theta[fast] += log_rate

    def evaluate(at):
        return likelihood(at, likelihood.weights())

    changes = [evaluate(theta + step)[0] - evaluate(theta - step)[0] for step in 1e-4 * np.eye(16)]
    assert np.isfinite(changes).all()
    close(evaluate(theta)[1], np.array(changes) / 2e-4, 1e-6)


@pytest.mark.parametrize(("seed", "problem"), [(59, "did not converge"), (81, "cannot identify")])
def test_too_few_visits_warn_although_rates_run_off(seed, problem):
    visits = visits_of(random_visits(seed, 2))
    with pytest.warns(ms.EstimationWarning, match=problem):
        ms.panel(visits, "x", transitions=PAIRS, breaks=[1], period_breaks=[3])


@pytest.mark.parametrize(("seed", "n"), [(0, 6), (1, 6), (32, 6), (38, 6), (6, 15), (14, 30)])
def test_a_search_whose_rates_run_off_ends_soon(seed, n, monkeypatch):
    evaluate = PanelLikelihood.__call__
    calls = itertools.count()

    def counted(*arguments, **options):
        assert next(calls) < 5000
        return evaluate(*arguments, **options)

    monkeypatch.setattr(PanelLikelihood, "__call__", counted)
    visits = visits_of(random_visits(seed, n))
    with pytest.warns(ms.EstimationWarning, match="did not converge|no finite|cannot identify"):
        ms.panel(visits, "x", transitions=PAIRS, breaks=[1], period_breaks=[3])


@pytest.mark.parametrize("unit", [1, 365.25, 1e-6, 1e9])
def test_any_unit_of_time(unit):
    frame = frame_of(ONE_OF_FOUR).eval(f"time = time * {unit}")
    rate = ms.panel(ms.Visits(frame), transitions="H->I").intensities()
    close(column(rate) * unit, np.log(4 / 3), 1e-10)
    close(column(rate, "se") * unit, 12**-0.5, 1e-7)


def test_current_status():
    visits = ms.Visits(frame_of(ONE_OF_FOUR).query("time == 1"), initial_state="H")
    model = ms.panel(visits, transitions="H->I")
    close(column(model.intensities()), np.log(4 / 3), 1e-10)
    close(
        model.observed_expected([5]).query("stop == 5")[["observed", "expected"]],
        [[3, 3], [1, 1]],
        1e-9,
    )


def test_exact_times_give_events_over_exposure():
    visits = ms.Visits(frame_of("1,0,H | 1,2,D | 2,0,H | 2,3,H | 3,1,H | 3,4,D"), exact="D")
    close(column(ms.panel(visits, transitions="H->D").intensities()), 2 / 8, 1e-10)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("1,2,H", "Subject 1 is in I at 1 and H at 2, but no allowed path leads there."),
        ("1,2,either | 1,3,H", "Subject 1 is in I at 2 and H at 3"),
        ("1,1,H", "Subject 1 has two visits at once"),
        ("2,2,i", "Subject 2 is in 'i', which neither.*did you mean 'I'"),
        ("2,2,", "'state' is missing in rows 8"),
        ("2,inf,H", "'time' is not finite in rows 8"),
        ("5,0,either | 5,1,I", "Subject 5 starts in a set"),
    ],
)
def test_faults_are_named(more, message):
    with pytest.raises(ValueError, match=message):
        ms.panel(
            ms.Visits(frame_of(f"{ONE_OF_FOUR} | {more}"), sets={"either": ["H", "I"]}),
            transitions="H->I",
        )


def test_nothing_is_dropped_silently():
    with pytest.warns(ms.DataWarning, match="1 subject with a single visit, first 0"):
        ms.panel(ms.Visits(frame_of(f"{ONE_OF_FOUR} | 0,0,H")), transitions="H->I")
    frame = random_visits(1, 200)
    frame.loc[frame["id"] == 7, "x"] = np.nan
    with pytest.raises(ValueError, match="subject 7"):
        ms.panel(visits_of(frame), "x", transitions=PAIRS)
    with pytest.warns(ms.DataWarning, match="Left out 1 subject"):
        dropped = ms.panel(visits_of(frame), "x", transitions=PAIRS, missing="drop")
    close(
        column(dropped), column(ms.panel(visits_of(frame.dropna()), "x", transitions=PAIRS)), 1e-8
    )


def test_a_transition_never_seen_has_no_estimate():
    with pytest.warns(ms.EstimationWarning, match="no finite estimate of 'Intercept on H->D'"):
        model = ms.panel(ms.Visits(frame_of(ONE_OF_FOUR)), transitions=["H->I", "H->D"])
    close(column(model), [np.log(np.log(4 / 3)), np.nan], 1e-8)


def test_collinear_terms_are_named_and_the_origin_of_a_covariate_does_not_matter():
    visits = visits_of(random_visits(2, 300).eval("z = 2000 + x"))
    slopes = [
        ms.panel(visits, f, transitions=PAIRS).hazard_ratios()[["estimate", "upper"]] for f in "xz"
    ]
    close(*slopes, 1e-6)
    with pytest.warns(ms.EstimationWarning, match="cannot identify.*'x on 0->1' and 'z on 0->1'"):
        ms.panel(visits, {(0, 1): "x + z"}, transitions=PAIRS)


def test_groups_and_shared_terms():
    frame = random_visits(3, 400)
    model = ms.panel(visits_of(frame), "x", transitions=PAIRS, shared={"x": PAIRS[2:]}, by="g")
    alone = ms.panel(
        visits_of(frame.query("g == 1")), "x", transitions=PAIRS, shared={"x": PAIRS[2:]}
    )
    close(column(model, g=1), column(alone), 1e-8)
    assert np.ptp(column(alone, term="x", to=2)) == 0
    assert model.summary()["parameters"].tolist() == [7, 7]
    assert model.plot().get_xlabel() == "Hazard ratio"
    assert model.predict(pd.DataFrame({"x": [0]}), times=[1, 2]).plot().lines


def test_a_replicate_is_the_fit_to_its_resample():
    frame, boot = random_visits(4, 300), ms.Bootstrap(3, seed=1)
    model = ms.panel(visits_of(frame), transitions=PAIRS, bootstrap=boot)
    counts = draws_of(boot, ms.simulate_registry(300, seed=1))[2]  # They depend on the size alone.
    drawn = np.repeat(np.arange(300), counts.astype(int))
    again = pd.DataFrame({"id": drawn, "copy": range(300)}).merge(frame).eval("id = copy")
    wanted = ms.panel(visits_of(again), transitions=PAIRS).predict(times=[1, 2])
    close(model.predict(times=[1, 2]).replicates().iloc[2], column(wanted), 1e-8)


def test_multiplier_errors_approach_the_sandwich():
    visits, boot = visits_of(random_visits(5, 300)), ms.Bootstrap(4000, seed=1, kind="multiplier")
    robust = ms.panel(visits, transitions=PAIRS, variance="robust")
    close(
        column(ms.panel(visits, transitions=PAIRS, bootstrap=boot), "se"),
        column(robust, "se"),
        0,
        0.05,
    )
