"""The measures, their errors and their replicates against their definitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import msengine as ms
from helpers import GRAPHS, ILLNESS_DEATH, close, random_cohort
from msengine.data.histories import sample_of
from msengine.inference.bootstrap import draw
from naive import accuracy as naive

pytestmark = pytest.mark.filterwarnings(
    "ignore::msengine.MsengineWarning", "ignore::RuntimeWarning:naive.accuracy"
)
few = settings(max_examples=12, phases=[Phase.generate])
RESAMPLES = ms.Bootstrap(3, seed=4)
DESIGNS = [
    {},
    {"weights": "w"},
    {"weights": "w", "cluster": "family"},
    {"weights": "w", "weight_kind": "frequency"},
]


def cohort(seed, graph, n=45, *, tied=True):
    rows = random_cohort(seed, n, graph, tied=tied, late=True, weights="whole")
    rows = rows.sort_values(["id", "start"], ignore_index=True)
    return rows.assign(risk=(1 / (1 + np.exp(-rows["x"]))).round(1), half=rows["id"] % 2)


def errors_and_replicates(estimate, subjects, h, design):
    """Of estimate(weights), where `subjects` has each weight's row."""
    weight = subjects["w"].to_numpy(float) if design else np.ones(len(subjects))
    sample = sample_of(h)
    unit = sample.units.of_subject[sample.ids.get_indexer(subjects["id"])]
    influence = naive.influence(estimate, weight, unit)
    if sample.has_frequencies:
        influence /= np.sqrt(sample.units.frequency[np.unique(unit)])[:, None]
    drawn = draw(RESAMPLES, sample.units, 0).values[unit]
    replicates = [estimate(weight * drawn[:, lane]) for lane in range(RESAMPLES.n_resamples)]
    return estimate(weight), np.linalg.norm(influence, axis=0), np.array(replicates)


def outcomes(rows, s, time, target, first_entry):
    """A row for each subject who is healthy at s."""
    found = []
    for _, own in rows[rows["stop"] > s].sort_values("start").groupby("id"):
        if own["start"].iloc[0] > s or own["from"].iloc[0] != "H":
            continue
        ends = own["to"].isin(["D", target] if first_entry else ["D"]).to_numpy()
        own = own.iloc[: np.argmax(ends) + 1] if ends.any() else own
        states = ["H", *own.loc[own["stop"] <= time, "to"].dropna()]
        outcome = {"end": own["stop"].iloc[-1], "settled": ends.any(), "case": states[-1] == target}
        found.append(own.iloc[0].to_dict() | outcome)
    return pd.DataFrame(found)


@few
@given(
    seed=st.integers(0, 999),
    design=st.sampled_from(DESIGNS),
    outcome=st.sampled_from([("I", False), ("D", False), ("H", False), ("I", True)]),
    stratified=st.booleans(),
    tied=st.booleans(),
)
def test_measures_match_their_definitions(seed, design, outcome, stratified, tied):
    target, first_entry = outcome
    rows = cohort(seed, GRAPHS[3], tied=tied)
    h = ms.Histories(rows, **design)
    subjects = outcomes(rows, 1, 2, target, first_entry)
    end, settled, case, risk = (subjects[k].to_numpy() for k in ("end", "settled", "case", "risk"))
    stratum = subjects["half"].to_numpy() * stratified
    options = {"transition": ("H", target), "s": 1, "times": 2, "first_entry": first_entry}
    options |= {"calibration_groups": 2, "censoring_strata": "half" if stratified else None}
    result = ms.accuracy("risk", h, **options)
    curve = result.calibration().to_frame()
    copies = subjects["w"].to_numpy() if design.get("weight_kind") else np.ones(risk.size)
    in_lower = np.array([copies[risk <= value].sum() for value in risk])
    group = in_lower > curve["subjects"].iloc[0]

    def estimate(weight):
        censoring = naive.censoring_weights(end, settled, stratum, weight, 2)
        return naive.measures(risk, case, weight, censoring, group)

    wanted, errors, replicates = errors_and_replicates(estimate, subjects, h, design)
    table = pd.concat([result.to_frame(), curve])
    close(table["estimate"], np.where(np.isfinite(wanted), wanted, np.nan))
    close(table["se"], errors, 1e-8)
    booted = ms.accuracy("risk", h, bootstrap=RESAMPLES, **options)
    found = np.hstack([booted.replicates(), booted.calibration().replicates()])
    close(found, np.where(np.isfinite(replicates), replicates, np.nan), 1e-10)
    counts = result.summary().iloc[0]
    assert counts["cases"] == copies[case & (settled | (end > 2))].sum()
    assert counts["censored"] == copies[~settled & (end <= 2)].sum()


@pytest.mark.parametrize("cluster", [None, "family"])
def test_errors_allow_for_a_model_of_censoring(cluster):
    rows = cohort(2, ILLNESS_DEATH, 30)
    options = {"transition": "H->D", "s": 1, "times": 3, "censoring_formula": "x"}
    options |= {"measures": ["auc", "brier", "null_brier", "brier_gain", "observed_expected"]}

    def judged(weight, **more):
        h = ms.Histories(rows.assign(w=weight), weights="w", cluster=cluster)
        return ms.accuracy("risk", h, **options, **more)

    def estimate(weight):
        return judged(weight, variance=None).to_frame()["estimate"].to_numpy()

    weight = rows["w"].to_numpy(float)
    unit = np.unique(rows[cluster or "id"], return_inverse=True)[1]
    errors = np.linalg.norm(naive.influence(estimate, weight, unit), axis=0)
    close(judged(weight).to_frame()["se"], errors, 1e-6)
    drawn = draw(RESAMPLES, sample_of(ms.Histories(rows, cluster=cluster)).units, 0).values[unit]
    close(
        judged(weight, bootstrap=RESAMPLES).replicates().iloc[0],
        estimate(weight * drawn[:, 0]),
        1e-7,
    )


@few
@given(
    seed=st.integers(0, 999),
    design=st.sampled_from(DESIGNS),
    reset=st.booleans(),
    stratified=st.booleans(),
    tied=st.booleans(),
)
def test_concordance_matches_its_definition(seed, design, reset, stratified, tied):
    rows = cohort(seed, GRAPHS[4], tied=tied)
    rows["marker"] = np.random.default_rng(seed).integers(40, size=len(rows))
    h = ms.Histories(rows, transitions=GRAPHS[4], **design)
    healthy = rows[rows["from"] == "H"]
    start, stop, marker = (healthy[name].to_numpy() for name in ("start", "stop", "marker"))
    if reset:
        stay = (rows["to"].shift().notna() | (rows["id"] != rows["id"].shift())).cumsum()
        entered = rows["start"].groupby(stay).transform("first")[healthy.index].to_numpy()
        start, stop = start - entered, stop - entered
    event = (healthy["to"] == "I").to_numpy() & (stop <= 4)
    stratum = healthy["half"].to_numpy() * stratified

    def estimate(weight):
        return naive.concordance(start, stop, event, stratum, weight, lambda _: marker)

    wanted, errors, replicates = errors_and_replicates(estimate, healthy, h, design)
    options = {"transitions": "H->I", "until": 4, "clock": "reset" if reset else None}
    options |= {"strata": "half" if stratified else None}
    table = ms.concordance("marker", h, **options).to_frame()
    close(table["estimate"], wanted)
    close(table["se"], errors, 1e-8)
    close(ms.concordance("marker", h, bootstrap=RESAMPLES, **options).replicates(), replicates)


@pytest.mark.parametrize("ranks", [16, 17, 256, 257, 4097])
def test_concordance_holds_where_its_tree_gains_a_level(ranks):
    random = np.random.default_rng(ranks)
    start = random.integers(3, size=ranks)
    stop = start + random.integers(1, 9, ranks)
    event = random.random(ranks) < 50 / (50 + ranks)
    marker = random.permutation(ranks)
    start[:], event[np.argmin(stop)] = np.minimum(start, stop.min() - 1), True
    rows = {"id": range(ranks), "from": "H", "to": np.where(event, "D", ""), "marker": marker}
    h = ms.Histories(pd.DataFrame(rows | {"start": start, "stop": stop}))
    ones = np.ones(ranks)
    wanted = naive.concordance(start, stop, event, ones, ones, lambda _: marker)
    close(ms.concordance("marker", h).to_frame()["estimate"], wanted)


@pytest.mark.parametrize("name", ["cox", "poisson", "scale"])
def test_an_order_that_changes_with_time_is_read_at_each_event(name):
    rows = cohort(3, [("H", "D")], 200, tied=False)
    rows["years"] = 3 * rows["x"]
    h = ms.Histories(rows).add_scale("age", at_entry="years")
    x, start, stop = (rows[column].to_numpy() for column in ("x", "start", "stop"))
    if name == "scale":
        model = ms.poisson(h, "age + I(age**2)", split=0.5)
    else:
        options = {"split": 0.5} if name == "poisson" else {}
        model = getattr(ms, name)(h, "x + x:current_time", **options)
    first, second = model.to_frame().query("term != 'Intercept'")["estimate"]

    def score(time):
        age = 3 * x + time - rows.groupby("id")["start"].transform("min").to_numpy()
        return age * (first + second * age) if name == "scale" else x * (first + second * time)

    ones = np.ones(len(rows))
    wanted = naive.concordance(start, stop, (rows["to"] == "D").to_numpy(), ones, ones, score)
    close(ms.concordance(model, h).to_frame()["estimate"], wanted)


def test_multipliers_give_the_analytic_errors():
    h = ms.Histories(cohort(1, ILLNESS_DEATH, 300), weights="w", cluster="family")
    boot = ms.Bootstrap(2000, seed=1, kind="multiplier")
    options = {"transition": "H->D", "s": 1, "times": 3, "calibration_groups": 3}
    plain, booted = (ms.accuracy("risk", h, bootstrap=b, **options) for b in (None, boot))
    for pair in [
        (booted, plain),
        (booted.calibration(), plain.calibration()),
        [ms.concordance("risk", h, bootstrap=b) for b in (boot, None)],
    ]:
        close(*(result.to_frame()["se"] for result in pair), rtol=0.06)
