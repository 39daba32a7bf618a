"""Contrasts between the profiles of a Cox model, without a bootstrap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from hazard_rows import rows_for
from helpers import ILLNESS_DEATH, close, column, random_cohort
from naive import hazards as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

# The first two share a stratum of g, and so the noise of its baselines.
PEOPLE = pd.DataFrame({"x": [0.4, -1, 0.8], "g": [1, 1, 0], "z": [0, 0.5, -0.5]})
PEOPLE_ALONE = PEOPLE.drop(columns="g")
UNTIL = 4
OPTIONS = {"times": UNTIL, "from_state": "H", "extend": True}
CLOCKS = ["forward", "reset"]
NUDGE = 1e-5


def cohort(n=120, **options):
    frame = random_cohort(3, n, ILLNESS_DEATH, late=True, **options)
    return frame.assign(z=np.sin(frame["id"]))


def contrasts(prediction):
    """The differences from the first profile, and then the ratios."""
    return [
        ms.contrast(prediction, reference={"profile": 0}, kind=kind)
        for kind in ("difference", "ratio")
    ]


def errors(prediction, **labels):
    """In the order of `compared`."""
    return np.concatenate(
        [
            column(result, "se", profile=profile, to=state, **labels)
            for result in contrasts(prediction)
            for profile in (1, 2)
            for state in "HID"
        ]
    )


def compared(probabilities):
    """From (profiles, states)."""
    reference = probabilities[0]
    others = probabilities[1:]
    return np.append(others - reference, others / reference)


def delta_method(frame, clock, *, strata):
    """The errors of `compared`, from the inverse information and Poisson noise in each jump."""
    rows = {pair: rows_for(frame, pair, clock, strata) for pair in ILLNESS_DEATH}
    betas = {}
    informations = {}
    for pair, at_risk in rows.items():
        design = (at_risk, at_risk[["x"]].to_numpy(), np.ones(len(at_risk)))
        betas[pair] = naive.newton(*design, efron=True, start=np.zeros(1), steps=8)
        informations[pair] = naive.partial_likelihood(*design, betas[pair], efron=True)[2].item()

    def baselines(pair, beta):
        """The jump and its variance, by transition, stratum and time."""
        table = {}
        for stratum, members in rows[pair].groupby("stratum"):
            breslow = naive.breslow(members, members[["x"]].to_numpy(), beta)
            for time, jump, variance in zip(*breslow, strict=True):
                table[pair, stratum, time] = (jump, variance)
        return table

    def estimates(betas, jumps):
        def probabilities(x, g):
            def increment(ends, time, entered):
                pair = tuple("HID"[end] for end in ends)
                key = (pair, g if strata else 0, time - entered if clock == "reset" else time)
                return jumps.get(key, (0, 0))[0] * np.exp(betas[pair][0] * x)

            walk = naive.semi_markov_path if clock == "reset" else naive.markov_path
            return walk(increment, [(0, 1), (0, 2), (1, 2)], 3, 0, UNTIL, True)[-1]

        return compared(np.array(list(map(probabilities, PEOPLE["x"], PEOPLE["g"]))))

    jumps = {}
    for pair, beta in betas.items():
        jumps |= baselines(pair, beta)
    total = 0
    for pair, beta in betas.items():
        up, down = (
            estimates(betas | {pair: moved}, jumps | baselines(pair, moved))
            for moved in (beta + NUDGE, beta - NUDGE)
        )
        total += ((up - down) / (2 * NUDGE)) ** 2 / informations[pair]
    for key, (jump, variance) in jumps.items():
        if key[2] <= UNTIL:
            up, down = (
                estimates(betas, jumps | {key: (moved, variance)})
                for moved in (jump + NUDGE, jump - NUDGE)
            )
            total += ((up - down) / (2 * NUDGE)) ** 2 * variance
    return np.sqrt(total)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("strata", [None, "g"])
def test_model_based_errors_are_the_delta_method(clock, strata):
    frame = cohort()
    model = ms.cox(ms.Histories(frame), "x", clock=clock, strata=strata)
    wanted = delta_method(frame, clock, strata=strata is not None)
    close(errors(model.predict(PEOPLE, **OPTIONS)), wanted, rtol=1e-6)


@pytest.mark.parametrize("clock", CLOCKS)
def test_each_group_has_the_delta_method_of_its_subjects(clock):
    frame = cohort(200)
    prediction = ms.cox(ms.Histories(frame), "x", clock=clock, by="g").predict(
        PEOPLE_ALONE, **OPTIONS
    )
    for g, members in frame.groupby("g"):
        close(errors(prediction, g=g), delta_method(members, clock, strata=False), rtol=1e-6)

    between = ms.contrast(prediction, reference={"g": 0})
    variances = [column(prediction, "se", g=g) ** 2 for g in (0, 1)]
    close(column(between, "se"), np.sqrt(sum(variances)))


@pytest.mark.parametrize("clock", CLOCKS)
def test_frequencies_have_the_delta_method_of_repeated_subjects(clock):
    frame = cohort(weights="whole")
    copies = frame.loc[frame.index.repeat(frame["w"].astype(int))]
    copies = copies.assign(id=copies["id"] * 10 + copies.groupby(level=0).cumcount())
    copies = copies.sort_values(["id", "start"], ignore_index=True)
    h = ms.Histories(frame, weights="w", weight_kind="frequency")
    prediction = ms.cox(h, "x", clock=clock, strata="g").predict(PEOPLE, **OPTIONS)
    close(errors(prediction), delta_method(copies, clock, strata=True), rtol=1e-6)


@pytest.mark.parametrize("clock", CLOCKS)
def test_fewer_clusters_than_coefficients_give_the_jackknife(clock):
    frame = cohort().eval("family = id % 3")

    def prediction(weights):
        h = ms.Histories(frame.assign(w=weights), weights="w", cluster="family")
        return ms.cox(h, "x + z", clock=clock, strata="g").predict(PEOPLE, **OPTIONS)

    def estimates(weights):
        table = prediction(weights).to_frame()
        by_state = table.pivot_table(index="profile", columns="to", values="estimate")
        return compared(by_state[list("HID")].to_numpy())

    nudges = [np.where(frame["family"] == family, NUDGE, 0) for family in range(3)]
    influence = [(estimates(1 + nudge) - estimates(1 - nudge)) / (2 * NUDGE) for nudge in nudges]
    close(errors(prediction(1.0)), np.linalg.norm(influence, axis=0), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({}, {"strata": "g"}),
        ({}, {"clock": "reset"}),
        ({"weights": "w", "weight_kind": "frequency"}, {"by": "g"}),
        ({"weights": "w", "cluster": "family"}, {}),
    ],
)
def test_errors_agree_with_the_resampling_bootstrap(data, options):
    """The error of an error from 200 replicates is 5%. Poisson noise needs few ties."""
    h = ms.Histories(
        cohort(700, weights="whole", tied=False).round({"start": 3, "stop": 3}), **data
    )
    people = PEOPLE_ALONE if "by" in options else PEOPLE
    analytic, resampled = (
        errors(
            ms.cox(h, "x", bootstrap=bootstrap, **options).predict(people, **OPTIONS | {"times": 2})
        )
        for bootstrap in (None, ms.Bootstrap(200, seed=1))
    )
    close(resampled / analytic, 1, 0.2)
    close(np.mean(resampled / analytic), 1, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({}, {"strata": "g"}),
        ({"weights": "w", "weight_kind": "frequency"}, {"by": "g"}),
        ({"cluster": "family"}, {"strata": "g"}),
        ({}, {"bootstrap": ms.Bootstrap(20, seed=1, kind="multiplier")}),
    ],
)
def test_contrasts_survive_saving_and_pickling(tmp_path, clock, data, options):
    def reloaded(value):
        value.save(tmp_path / "saved")
        return ms.load(tmp_path / "saved")

    h = ms.Histories(cohort(weights="whole").eval("family = id % 3"), **data)
    model = ms.cox(h, "x + z", clock=clock, **options)
    loaded = reloaded(model)
    people = PEOPLE_ALONE if "by" in options else PEOPLE
    for method in ("predict", "time_in_state", "cumulative_hazards"):
        prediction = getattr(model, method)(people, times=[2, 4])
        wanted = [result.to_frame() for result in contrasts(prediction)]
        assert (wanted[0]["se"] > 0).any()
        for copy in (
            getattr(loaded, method)(people, times=[2, 4]),
            reloaded(prediction),
            pickle.loads(pickle.dumps(prediction)),
        ):
            for result, table in zip(contrasts(copy), wanted, strict=True):
                assert_frame_equal(result.to_frame(), table, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("variance", ["model", "robust"])
@pytest.mark.parametrize("method", ["predict", "time_in_state"])
def test_the_default_times_have_the_contrasts_of_asked_ones(clock, variance, method):
    model = ms.cox(ms.Histories(cohort()), "x", clock=clock, strata="g", variance=variance)
    predict = getattr(model, method)
    default = predict(PEOPLE, from_state="H", extend=True)
    asked = predict(PEOPLE, from_state="H", extend=True, times=np.unique(column(default, "time")))
    assert np.isfinite(column(contrasts(default)[0], "se")).all()
    close(errors(default), errors(asked), 1e-10)
