"""Cox and additive models against their definitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import msengine as ms
from hazard_rows import rows_for
from helpers import GRAPHS, ILLNESS_DEATH, close, cohorts, column, draws_of, random_cohort, variance
from naive import hazards as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

clocks, ties = st.sampled_from(["forward", "reset"]), st.sampled_from(["efron", "breslow"])


@given(cohorts(sizes=(25, 50)), clocks, ties, st.booleans(), st.sampled_from(["id", "family"]))
def test_estimates_likelihoods_and_both_variances(cohort, clock, tie, strata, unit):
    frame, graph = cohort
    frame["z"] = np.sin(frame["start"] + frame["id"])
    h = ms.Histories(
        frame, transitions=graph, weights="w", gaps="allow", cluster=None if unit == "id" else unit
    )
    options = {
        "transitions": graph[-1],
        "clock": clock,
        "ties": tie,
        "strata": "g" if strata else None,
    }
    model = ms.cox(h, "x + z", variance="model", **options)
    rows = rows_for(frame, graph[-1], clock, strata)
    assume(np.abs(beta := column(model)).max() < 5)
    x = rows[["x", "z"]].to_numpy()
    w = rows["w"].to_numpy() / frame.groupby("id")["w"].first().mean()
    loglik, score, information = naive.partial_likelihood(rows, x, w, beta, tie == "efron")
    close(score, 0, 1e-9)
    close(model.summary()["loglik"], loglik, 1e-9)
    close(variance(model), np.linalg.inv(information).diagonal(), rtol=1e-6)
    steps = [w * (1 + 1e-30j * (rows[unit] == own).to_numpy()) for own in rows[unit].unique()]
    pulls = np.array(
        [
            naive.partial_likelihood(rows, x, step, beta, tie == "efron")[1].imag / 1e-30
            for step in steps
        ]
    )
    close(
        variance(ms.cox(h, "x + z", **options)),
        ((pulls @ np.linalg.inv(information)) ** 2).sum(axis=0),
        rtol=1e-6,
    )


@given(cohorts([GRAPHS[3]], (40, 60), weights=False), clocks, st.booleans())
def test_clocks_as_covariates(cohort, clock, stepped):
    frame, graph = cohort
    other = "time_in_state" if clock == "forward" else "current_time"
    rows = rows_for(frame, "ID", clock)
    model = ms.cox(
        ms.Histories(frame, transitions=graph, gaps="allow"),
        {"I->D": f"np.sqrt({other}) + x:entry_time"},
        clock=clock,
        time_steps={other: [2, 4]} if stepped else None,
    )
    assume(np.abs(column(model)).max() < 8)

    def design(time):
        reading = np.maximum(time + rows["entered"].to_numpy() * (1 if clock == "reset" else -1), 0)
        reading = np.select([reading >= 4, reading >= 2], [4, 2], 0) if stepped else reading
        return np.column_stack([np.sqrt(reading), rows["x"] * rows["entered"]])

    close(
        naive.partial_likelihood(rows, design, np.ones(len(rows)), column(model), True)[1], 0, 1e-8
    )


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.integers(0, 999),
    st.sampled_from([GRAPHS[0], GRAPHS[3]]),
    clocks,
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0, 1]),
)
def test_predictions_and_their_full_delta_method(
    seed, graph, clock, history, exponential, areas, s
):
    frame = random_cohort(seed, 60, graph)
    model = ms.cox(
        ms.Histories(frame, transitions=graph),
        {p: "x + x:entry_time" if history and p[0] == "I" else "x" for p in graph},
        clock=clock,
    )
    assume(np.abs(column(model)).max() < 2)
    pairs = [tuple(map("HID".index, pair)) for pair in graph]
    rows = [rows_for(frame, pair, clock) for pair in graph]
    xs = [
        np.column_stack([r["x"], r["x"] * r["entered"]])[:, : 1 + (history and p[0] == "I")]
        for r, p in zip(rows, graph, strict=True)
    ]
    cuts, beta = np.cumsum([x.shape[1] for x in xs])[:-1], column(model)
    fitted = [naive.breslow(*each) for each in zip(rows, xs, np.split(beta, cuts), strict=True)]

    def definition(change):
        betas = np.split(beta + change[: beta.size], cuts)
        nudges = np.split(change[beta.size :], np.cumsum([len(f[0]) for f in fitted])[:-1])
        jumps = [
            dict(zip(f[0], naive.breslow(r, x, b)[1] + n, strict=True))
            for f, r, x, b, n in zip(fitted, rows, xs, betas, nudges, strict=True)
        ]

        def increment(pair, time, entered):
            k = pairs.index(pair)
            ratio = np.exp(0.4 * betas[k] @ [1, entered or 0][: betas[k].size]) * (
                0.5 if pair == (0, 2) else 1
            )
            return ratio * jumps[k].get(time - entered if clock == "reset" else time, 0)

        walk = naive.semi_markov_path if clock == "reset" or history else naive.markov_path
        path = walk(increment, pairs, 3, s, 5, exponential)
        return (path[:-1].sum(axis=0) + 0.5 * path[-1]) if areas else path[-1]

    informations = [
        naive.partial_likelihood(r, x, np.ones(len(r)), b, True)[2]
        for r, x, b in zip(rows, xs, np.split(beta, cuts), strict=True)
    ]
    covariance = block_diag(
        *map(np.linalg.inv, informations), np.diag(np.concatenate([f[2] for f in fitted]))
    )
    slopes = np.array(
        [(definition(e) - definition(-e)) / 2e-6 for e in 1e-6 * np.eye(len(covariance))]
    )
    result = (model.time_in_state if areas else model.predict)(
        pd.DataFrame({"x": [0.4]}),
        s=s,
        times=[2, 5.5],
        from_state="H",
        entered=0,
        step="exponential" if exponential else "product",
        scale={"H->D": 0.5},
    )
    close(column(result, time=5.5), definition(np.zeros(len(covariance))), 1e-10)
    close(variance(result, time=5.5), (slopes * (covariance @ slopes)).sum(axis=0), 1e-9, rtol=1e-5)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_multiplier_errors_of_predictions_confirm_the_delta_method_for_a_joint_model(clock):
    frame, deaths = ms.simulate_registry(2500, seed=1).to_frame(), ["healthy->dead", "ill->dead"]
    frame[["start", "stop"]] = np.ceil(frame[["start", "stop"]] * 12)
    h = ms.Histories(frame, zero_length="merge")
    new = pd.DataFrame({"age": [50, 75], "sex": [0, 1]})
    options = {"clock": clock, "shared": {"age": deaths}, "proportional": deaths, "strata": "sex"}
    models = (
        ms.cox(h, "age", **options),
        ms.cox(h, "age", bootstrap=ms.Bootstrap(200, seed=1, kind="multiplier"), **options),
    )
    close(*(column(model, "se") for model in models), rtol=0.2)
    close(
        *(
            column(model.predict(new, times=[24, 96], from_state="healthy"), "se")
            for model in models
        ),
        rtol=0.25,
    )
    close(*(column(model.cumulative_hazards(new, times=24), "se") for model in models), rtol=0.25)


def test_many_profiles_at_once_equal_each_alone():
    model = ms.cox(ms.simulate_registry(500, seed=1), "age", strata="sex")
    new = pd.DataFrame({"age": np.linspace(30, 140, 37), "sex": np.arange(37) % 2})
    together = model.predict(new, times=[1, 9]).to_frame()
    for row in (0, 17, 36):
        alone = model.predict(new.iloc[[row]], times=[1, 9]).to_frame()
        close(
            together.query("profile == @row")[["estimate", "se"]], alone[["estimate", "se"]], 1e-11
        )


def test_a_rounded_lattice_stays_near_the_exact_markov_answer():
    h, new = ms.simulate_registry(3000, seed=1), pd.DataFrame({"age": [70]})
    # A step that is never reached makes the model non-Markov in form alone.
    models = [
        ms.cox(h, "age" + extra, time_steps={"time_in_state": [99]})
        for extra in ("", " + time_in_state")
    ]
    for method in ("predict", "time_in_state"):
        exact, rounded = (getattr(model, method)(new, s=1, times=[3, 10]) for model in models)
        close(
            rounded.to_frame()[["estimate", "se"]],
            exact.to_frame()[["estimate", "se"]],
            1e-3,
            rtol=2e-3,
        )
    assert "lattice of 2,000 steps" in repr(rounded)


@pytest.mark.parametrize("tie", ["efron", "breslow"])
def test_a_resample_is_a_fit_to_repeated_subjects(tie):
    frame = random_cohort(1, 80, ILLNESS_DEATH)
    boot = ms.Bootstrap(3, seed=1)
    new = pd.DataFrame({"x": [0.5]})
    h = ms.Histories(frame)
    model = ms.cox(h, "x", ties=tie, bootstrap=boot)
    aalen = ms.additive(h, "x", times=3, bootstrap=boot)
    for number, counts in enumerate(draws_of(boot, h).astype(int)):
        copies = frame.loc[frame.index.repeat(counts[frame["id"]])]
        repeated = ms.Histories(
            copies.assign(id=copies["id"] * 20 + copies.groupby(level=0).cumcount())
        )
        again = ms.cox(repeated, "x", ties=tie)
        counted = ms.cox(
            ms.Histories(frame.assign(w=counts[frame["id"]]), weights="w", weight_kind="frequency"),
            "x",
            ties=tie,
        )
        close(model.replicates().loc[number], column(again), 1e-9)
        close(
            model.predict(new, times=4).replicates().loc[number],
            column(again.predict(new, times=4)),
            1e-9,
        )
        close(variance(counted.predict(new, times=4)), variance(again.predict(new, times=4)), 1e-9)
        close(aalen.replicates().loc[number], column(ms.additive(repeated, "x", times=3)), 1e-9)


@given(cohorts(sizes=(20, 40), weights=False))
def test_additive_model(cohort):
    frame, graph = cohort
    model = ms.additive(
        ms.Histories(frame, transitions=graph, gaps="allow"), "x + g", transitions=graph[0], times=3
    )
    rows = rows_for(frame, graph[0])
    assume(np.isfinite(column(model)).all())
    x = np.column_stack([np.ones(len(rows)), rows[["x", "g"]]])
    effects = np.vstack(
        [
            np.zeros(3),
            *(each for time, each in naive.additive(rows, x, np.ones(len(rows))) if time <= 3),
        ]
    )
    close(column(model), effects.sum(axis=0), 1e-8)
    close(variance(model), (effects**2).sum(axis=0), 1e-8, rtol=1e-8)
    hazard = model.cumulative_hazards(pd.DataFrame({"x": [2], "g": [1]}), times=3)
    close(variance(hazard), ((effects @ [1, 2, 1]) ** 2).sum(), 1e-8, rtol=1e-8)


def test_an_additive_model_of_groups_predicts_their_aalen_johansen_curves():
    h = ms.simulate_registry(2000, seed=1)
    predicted = ms.additive(h, "sex").predict(
        pd.DataFrame({"sex": [0, 1]}), s=2, times=[5, 9], step="product"
    )
    apart = ms.transition_probabilities(h, s=2, times=[5, 9], by="sex", variance="greenwood")
    for sex in (0, 1):
        close(column(predicted, profile=sex), column(apart, sex=sex), 1e-10)
        close(column(predicted, "se", profile=sex), column(apart, "se", sex=sex), 1e-10, rtol=0.02)


def test_residuals():
    frame = random_cohort(2, 50, ILLNESS_DEATH, tied=False, late=True)
    model, rows = ms.cox(ms.Histories(frame), "x", transitions="H->I"), rows_for(frame, "HI")
    risk = np.exp(rows["x"] * column(model))
    times, jumps, _ = naive.breslow(rows, rows[["x"]].to_numpy(), column(model))
    exposure = [
        jumps[(a < times) & (times <= b)].sum()
        for a, b in zip(rows["start"], rows["stop"], strict=True)
    ]
    close(
        model.residuals()["residual"],
        (rows["event"] - risk * exposure).groupby(rows["id"]).sum(),
        1e-10,
    )
    wanted = [
        rows["x"][failing].item() - np.average(rows["x"], weights=risk * at_risk)
        for _, at_risk, failing in naive.risk_sets(rows)
    ]
    close(model.residuals("schoenfeld")["residual"], wanted, 1e-10)


def survival_times(log_hazard, seed, **columns):
    stop = np.random.default_rng(seed).exponential(np.exp(-log_hazard))
    frame = pd.DataFrame(
        {
            "id": range(stop.size),
            "from": "H",
            "to": np.where(stop < 2, "D", ""),
            "start": 0,
            "stop": stop.clip(max=2),
        }
    )
    return frame.assign(**columns)


@pytest.mark.parametrize("smoothing", ["aic", "mixed"])
def test_smoothing_criteria_find_a_curve_and_a_line(smoothing):
    a, b = np.random.default_rng(1).uniform(-3, 3, (2, 4000))
    spline = ms.PSpline(smoothing=smoothing)
    model = ms.cox(
        ms.Histories(survival_times(np.sin(a) + 0.3 * b, 2, a=a, b=b)),
        "a + b",
        splines={"a": spline, "b": spline},
    )
    table, ratios = model.smoothing(), model.hazard_ratios("a", reference=0, values=[-2, 1, 2.5])
    assert table["effective_df"][0] > 4 > table["effective_df"][1]
    assert table["p_value"][0] < 1e-10 < 0.01 < table["p_value"][1]
    assert (np.abs(column(ratios) - np.exp(np.sin([-2, 1, 2.5]))) < 3 * column(ratios, "se")).all()
    assert ratios.plot().get_yscale() == "log"


def test_frailty_with_thousands_of_clusters_and_with_none():
    generator = np.random.default_rng(1)
    family, x = np.arange(5000).repeat(4), generator.normal(size=20_000)
    frame = survival_times(
        0.5 * x + np.log(generator.gamma(1 / 0.6, 0.6, 5000))[family], 2, x=x, family=family
    )
    model = ms.cox(ms.Histories(frame), "x", frailty="family")
    close(model.summary()["frailty_variance"], 0.6, 0.05)
    assert abs(column(model) - 0.5) < 3 * column(model, "se")
    alike = frame[:400].assign(
        stop=np.tile([0.5, 1, 1.5, 2], 100) + generator.normal(0, 0.01, 400), to="D"
    )
    assert ms.cox(ms.Histories(alike), "x", frailty="family").summary()[
        ["frailty_variance", "frailty_p_value"]
    ].to_numpy().tolist() == [[0, 1]]


def test_a_resampled_cluster_gets_a_frailty_of_its_own():
    generator, boot = np.random.default_rng(1), ms.Bootstrap(2, seed=1)
    family, x = np.arange(40).repeat(4), generator.normal(size=160)
    frame = survival_times(
        0.5 * x + np.log(generator.gamma(1, 1, 40))[family], 2, x=x, family=family
    )
    h = ms.Histories(frame, cluster="family")
    copies = frame.loc[frame.index.repeat(draws_of(boot, h)[0].astype(int)[family])]
    copies = copies.assign(
        id=range(len(copies)), family=copies["family"] * 20 + copies.groupby(level=0).cumcount()
    )
    replicate = ms.cox(h, "x", frailty="family", bootstrap=boot).replicates().loc[0]
    close(replicate, column(ms.cox(ms.Histories(copies), "x", frailty="family")), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("constant", [None, "x"])
def test_errors_under_a_cox_model_for_censoring_are_the_jackknife(constant):
    frame = random_cohort(3, 45, ILLNESS_DEATH, weights=True)
    options = {
        "transition": "H->D",
        "times": [4, 6],
        "censoring_formula": "x",
        "censoring_strata": "g",
        "constant": constant,
    }

    def fit(factors, **more):
        return ms.direct_regression(
            ms.Histories(frame.assign(w=frame["w"] * factors), weights="w"), "x", **options, **more
        )

    slopes = [
        (column(fit(1 + 1e-6 * (frame["id"] == i), variance=None)) - column(fit(1, variance=None)))
        / 1e-6
        for i in range(45)
    ]
    close(column(fit(1), "se"), np.linalg.norm(slopes, axis=0), rtol=1e-4)
    boot = ms.Bootstrap(2, seed=1)
    close(
        fit(1, bootstrap=boot).replicates().loc[0],
        column(fit(draws_of(boot, ms.Histories(frame))[0][frame["id"]])),
        1e-5,
    )
