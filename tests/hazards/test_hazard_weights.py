"""Cox and additive models under sampling weights, frequencies and clusters."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import msengine as ms
from hazard_rows import rows_for
from helpers import GRAPHS, ILLNESS_DEATH, close, column, draws_of, random_cohort, variance
from msengine.results.covariances import variances
from naive import hazards as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

DEATHS = [("H", "D"), ("I", "D")]
PEOPLE = pd.DataFrame({"x": [0.4, -1], "g": [1, 0]})


class StackedFit:
    """All transitions as one Cox model, with a stratum for each baseline and value of g."""

    def __init__(self, frame, graph, clock, efron, joint):
        self.graph = graph
        self.clock = clock
        self.efron = efron
        self.joint = joint
        parts = [rows_for(frame, pair, clock, strata=True) for pair in graph]
        self.rows = pd.concat(
            rows.assign(stratum=self.stratum(pair, rows["g"]))
            for pair, rows in zip(graph, parts, strict=True)
        )
        self.x = np.array(
            [self.design(pair, x) for pair, rows in zip(graph, parts, strict=True) for x in rows.x]
        )
        self.weight = self.rows["w"].to_numpy()
        self.beta = naive.newton(self.rows, self.x, self.weight, efron, 0 * self.x[0], steps=8)

    def owner(self, pair):
        return self.graph.index(DEATHS[0] if self.joint and pair in DEATHS else pair)

    def stratum(self, pair, g):
        return 2 * self.owner(pair) + g

    def design(self, pair, x):
        """The column that a shared term leaves free holds the ratio of the baselines."""
        row = np.zeros(len(self.graph))
        row[self.graph.index(pair)] = 1
        row[self.owner(pair)] = x
        return row

    def increments(self, factors, x, g):
        """A profile's jumps for each transition, after a small change in the weights."""
        weight = self.weight * factors
        beta = naive.newton(self.rows, self.x, weight, self.efron, self.beta, steps=1)
        found = {}
        for pair in self.graph:
            jumps = naive.weighted_breslow(self.rows, self.x, weight, beta, self.stratum(pair, g))
            ratio = np.exp(self.design(pair, x) @ beta)
            found[tuple(map("HID".index, pair))] = {t: ratio * jump for t, jump in jumps.items()}
        return found


@pytest.mark.slow
@settings(max_examples=10)
@given(
    seed=st.integers(0, 999),
    graph=st.sampled_from([GRAPHS[0], GRAPHS[3]]),
    clock=st.sampled_from(["forward", "reset"]),
    ties=st.sampled_from(["efron", "breslow"]),
    joint=st.booleans(),
    step=st.sampled_from(["exponential", "product"]),
    s=st.sampled_from([0, 1]),
)
def test_robust_errors_of_predictions_are_the_jackknife(seed, graph, clock, ties, joint, step, s):
    """And so are those of their contrasts, and their multiplier replicates."""
    frame = random_cohort(seed, 70, graph, late=True, weights="changing", mixed_start=True)
    frame["family"] %= 6
    h = ms.Histories(frame, transitions=graph, weights="w", cluster="family")
    links = {"shared": {"x": DEATHS}, "proportional": DEATHS} if joint else {}
    links |= {"clock": clock, "ties": ties, "strata": "g"}
    model = ms.cox(h, "x", **links)
    assume(np.abs(column(model)).max() < 1.5)
    stacked = StackedFit(frame, graph, clock, ties == "efron", joint)

    def definition(factors, x=0.4, g=1):
        jumps = stacked.increments(factors, x, g)

        def increment(pair, time, entered):
            size = jumps[pair].get(time - entered if clock == "reset" else time, 0)
            return size * (0.5 if pair == (0, 2) else 1)

        walk = naive.semi_markov_path if clock == "reset" else naive.markov_path
        path = walk(increment, list(jumps), 3, s, 5, step == "exponential")
        hazards = [sum(size for t, size in own.items() if t <= 3) for own in jumps.values()]
        return np.concatenate([path[-1], path[:-1].sum(axis=0) + 0.5 * path[-1], hazards])

    nudges = [1e-5 * (stacked.rows["family"] == family).to_numpy() for family in range(6)]
    influence = np.array([(definition(1 + e) - definition(1 - e)) / 2e-5 for e in nudges])
    options = {"s": s, "entered": 0, "from_state": "H", "step": step, "scale": {"H->D": 0.5}}
    options |= {"times": [1, 2, 2.5, 3, 4, 5, 5.5, 6], "extend": True}

    def predictions(model):
        return [
            model.predict(PEOPLE, **options),
            model.time_in_state(PEOPLE, **options),
            model.cumulative_hazards(PEOPLE, times=3, transitions=graph, extend=True),
        ]

    def as_defined(results):
        """The rows that `definition` gives, with any replicates in further columns."""
        *curves, hazards = (
            result.to_frame().join(result.replicates().T)
            if "band_lower" in result.to_frame()
            else result.to_frame()
            for result in results
        )
        curves = [table.query("time == 5.5").sort_values("to", key=by_state) for table in curves]
        return pd.concat([*curves, hazards]).query("profile == 0")

    found = as_defined(predictions(model))
    close(found["estimate"], definition(1), 1e-8)
    close(found["se"], np.linalg.norm(influence, axis=0), 1e-8, rtol=1e-5)

    other = np.array([(definition(1 + e, -1, 0) - definition(1 - e, -1, 0)) / 2e-5 for e in nudges])
    found = as_defined(ms.contrast(each, reference={"profile": 1}) for each in predictions(model))
    close(found["se"], np.linalg.norm(influence - other, axis=0), 1e-8, rtol=1e-5)

    bootstrap = ms.Bootstrap(18, seed=seed, kind="multiplier")
    found = as_defined(predictions(ms.cox(h, "x", bootstrap=bootstrap, **links)))
    changes = found[list(range(18))].to_numpy().T - definition(1)
    close(changes, draws_of(bootstrap, h) @ influence, 1e-7, rtol=1e-5)

    linearisation = model._handle.linearisation(0)
    gradient = np.random.default_rng(seed).normal(size=(linearisation.fit.parameters, 3))
    by_unit = linearisation.influence(gradient)
    close(
        variances(linearisation.root(gradient), linearisation.subtracted),
        (by_unit**2).sum(axis=0),
        rtol=1e-8,
    )


def by_state(states):
    return states.map("HID".index)


def test_robust_errors_on_a_rounded_lattice_stay_near_the_markov_ones():
    frame = ms.simulate_registry(600, seed=1).to_frame()
    h = ms.Histories(
        frame.assign(w=1 + frame["id"] % 5, c=frame["id"] % 9), weights="w", cluster="c"
    )
    markov = ms.cox(h, "age")
    # A step that is never reached makes the model non-Markov in form alone.
    rounded = ms.cox(h, "age + time_in_state", time_steps={"time_in_state": [99]})
    new = pd.DataFrame({"age": [70]})
    close(*(column(m.time_in_state(new, s=1, times=[3, 8]), "se") for m in (rounded, markov)), 1e-3)


def test_a_state_that_empties_at_once_has_the_errors_of_its_shares():
    frame = random_cohort(1, 60, GRAPHS[2])
    h = ms.Histories(frame, transitions=GRAPHS[2])
    new = pd.DataFrame({"x": [0.0]})
    for kind in ("model", "robust"):
        model = ms.cox(h, "x", variance=kind)
        results = [
            model.predict(new, times=1, scale=dict.fromkeys(GRAPHS[2], factor))
            for factor in (150, 1e6)
        ]
        close(*(column(result, "se") for result in results), 1e-6)


def reports(h, **options):
    model = ms.cox(h, "x + z", **options)
    found = [model, model.test("z"), model.test_proportionality("rank")]
    found += [] if "splines" in options else [model.markov_test()]
    found += [model.hazard_ratios("x", reference=0), model.cumulative_hazards(PEOPLE.assign(z=0))]
    found += [model.predict(PEOPLE.assign(z=0), times=[1, 4])]
    tables = [model.summary(), *(each.to_frame() for each in found)]
    return model, tables + ([model.smoothing()] if "splines" in options else [])


def tolerance(options):
    """A criterion's penalty is settled to three digits."""
    chosen = "splines" in options and isinstance(options["splines"]["x"].smoothing, str)
    return 1e-3 if chosen else 1e-7


def cohort(weights):
    frame = random_cohort(4, 150, ILLNESS_DEATH, late=True, weights=weights)
    return frame.assign(z=np.sin(frame["id"]))


@pytest.mark.parametrize(
    "options",
    [
        {"clock": "reset", "strata": "g"},
        {"variance": "model", "by": "g"},
        {"splines": {"x": ms.PSpline(smoothing="aic")}},
        {"splines": {"x": ms.PSpline(smoothing=3)}, "bootstrap": ms.Bootstrap(3, seed=1)},
    ],
)
def test_the_scale_of_sampling_weights_changes_nothing(options):
    frame = cohort("changing")
    found = []
    for factor in (1e-9, 1e9):
        h = ms.Histories(frame.assign(w=frame["w"] * factor), weights="w")
        model, tables = reports(h, **options)
        additive = ms.additive(h, "x", bootstrap=ms.Bootstrap(4, seed=1))
        tables += [additive.to_frame(), additive.predict(PEOPLE, times=3).to_frame()]
        found.append([*tables, model.residuals(), model.residuals("schoenfeld")])
    for small, large in zip(*found, strict=True):
        assert_frame_equal(small, large, rtol=tolerance(options), atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{}, {"variance": "robust", "strata": "g"}, {"splines": {"x": ms.PSpline(smoothing="mixed")}}],
)
def test_frequencies_equal_repeated_rows(options):
    frame = cohort("whole")
    frame.loc[frame["x"] == frame["x"].max(), "w"] = 0
    copies = frame.loc[frame.index.repeat(frame["w"].astype(int))]
    copies = copies.assign(id=copies["id"] * 10 + copies.groupby(level=0).cumcount())
    found = []
    for h in (ms.Histories(frame, weights="w", weight_kind="frequency"), ms.Histories(copies)):
        additive = ms.additive(h, "x + z")
        tables = [additive.to_frame(), additive.predict(PEOPLE.assign(z=0)).to_frame()]
        found.append(reports(h, **options)[1] + tables)
    for counted, repeated in zip(*found, strict=True):
        assert_frame_equal(counted, repeated, rtol=tolerance(options), atol=1e-10)


def test_groups_have_the_robust_errors_of_their_subsets():
    frame = cohort("changing")
    options = {"weights": "w", "cluster": "family"}
    together = ms.cox(ms.Histories(frame, **options), "x", by="g").predict(PEOPLE, times=4)
    alone = ms.cox(ms.Histories(frame.query("g == 1"), **options), "x").predict(PEOPLE, times=4)
    close(variance(together, g=1), variance(alone))


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_a_loaded_model_keeps_its_robust_errors(tmp_path, clock):
    h = ms.Histories(cohort(True), weights="w", cluster="family")
    model = ms.cox(h, "x", clock=clock, strata="g")
    model.save(tmp_path / "model")
    loaded = ms.load(tmp_path / "model")
    for method in ("predict", "time_in_state", "cumulative_hazards"):
        assert_frame_equal(*(getattr(m, method)(PEOPLE).to_frame() for m in (loaded, model)))


def rewritten(model, path, change):
    model.save(path)
    with zipfile.ZipFile(path) as archive:
        contents = json.loads(archive.read("contents.json"))
        numbers = archive.read("numbers.bin")
    for entry in contents["objects"]:
        change(entry["fields"])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("contents.json", json.dumps(contents))
        archive.writestr("numbers.bin", numbers)
    return path


def test_a_file_without_influence_values_says_what_its_errors_leave_out(tmp_path):
    def strip(fields):
        for name in ("influence", "joint_covariance", "coverage", "absorbed"):
            fields.pop(name, None)

    model = ms.cox(ms.Histories(cohort(True), weights="w"), "x")
    loaded = ms.load(rewritten(model, tmp_path / "model", strip))
    with pytest.warns(ms.EstimationWarning, match="only the coefficients' part"):
        found = loaded.predict(PEOPLE, times=3)
    close(column(found), column(model.predict(PEOPLE, times=3)))


def test_a_file_whose_influence_values_point_past_its_units_is_refused(tmp_path):
    def shrink(fields):
        if "term_unit" in fields:
            fields["units"] = 2

    model = ms.cox(ms.Histories(cohort(True), weights="w"), "x")
    with pytest.raises(ValueError, match="influence values do not fit"):
        ms.load(rewritten(model, tmp_path / "model", shrink))


def test_a_large_robust_model_gives_errors_at_some_default_times_and_all_asked_ones():
    model = ms.cox(ms.simulate_registry(12_000, seed=1), {"healthy->ill": "age"}, variance="robust")
    new = pd.DataFrame({"age": [70]})
    result = model.cumulative_hazards(new)
    table = result.to_frame().dropna()
    assert len(table) < len(result.to_frame())
    assert "evenly spread times" in repr(result)
    close(column(model.cumulative_hazards(new, times=table["time"][::99]), "se"), table["se"][::99])
