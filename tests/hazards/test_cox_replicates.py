"""Cox replicates that are solved side by side are the fits to their resamples."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import msengine as ms
from hazard_rows import rows_for
from helpers import ILLNESS_DEATH, close, column, draws_of, random_cohort
from msengine.data.histories import sample_of
from msengine.hazards.cox import joint_fit
from msengine.hazards.cox.replicates import CoxReplicateSolver
from msengine.inference.bootstrap import draw
from naive import hazards as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

DEATHS = [("H", "D"), ("I", "D")]


def plain_replicates(model, h, bootstrap):
    """(replicates, coefficients), by Newton's method."""
    draws = draw(bootstrap, sample_of(h).units, 0)
    return [
        np.array(
            [
                np.where(s.known, s.beta, np.nan)
                for s in (fit.refit(draws, lane).solution for lane in range(draws.lanes))
            ]
        )
        for fit in model._handle.joint_fits
    ]


def assert_matches_plain_refits(model, h, bootstrap, tolerance):
    """Returns the share of replicates that were solved side by side."""
    fits = model._handle.joint_fits
    solved = []
    for fit, wanted in zip(fits, plain_replicates(model, h, bootstrap), strict=True):
        known = fit.solution.known
        se = np.sqrt(fit.solution.covariance.diagonal())[known]
        found = model._handle.replicates[fit][:, known, 0]
        np.testing.assert_allclose(found / se, wanted[:, known] / se, rtol=0, atol=tolerance)
        solver = CoxReplicateSolver.of(fit)
        draws = draw(bootstrap, sample_of(h).units, 0)
        solved.append(0 if solver is None else solver.solve(draws).converged.mean())
    return np.mean(solved)


@settings(max_examples=8, phases=[Phase.generate])
@given(seed=st.integers(0, 999), efron=st.booleans(), tied=st.booleans(), strata=st.booleans())
def test_a_replicate_is_the_naive_fit_to_the_repeated_rows(seed, efron, tied, strata):
    frame = random_cohort(seed, 300, [("H", "D")], tied=tied, late=True, weights=True)
    h = ms.Histories(frame, weights="w")
    bootstrap = ms.Bootstrap(2, seed=seed)
    options = {"ties": "efron" if efron else "breslow", "strata": "g" if strata else None}
    model = ms.cox(h, "x", bootstrap=bootstrap, **options)
    solver = CoxReplicateSolver.of(model._handle.joint_fits[0])
    assert solver.solve(draw(bootstrap, sample_of(h).units, 0)).converged.all()
    counts = draws_of(bootstrap, h)[1].astype(int)
    repeated = frame.loc[frame.index.repeat(counts[frame["id"]])]
    rows = rows_for(repeated, ("H", "D"), "forward", strata=strata)
    x = rows[["x"]].to_numpy()
    close(
        model.replicates().iloc[1],
        naive.newton(rows, x, rows["w"].to_numpy(), efron, np.zeros(1), steps=6),
        1e-8,
    )


@pytest.mark.slow
@settings(max_examples=25, phases=[Phase.generate])
@given(
    seed=st.integers(0, 999),
    size=st.sampled_from([40, 150, 700]),
    tied=st.booleans(),
    design=st.sampled_from(
        [
            {},
            {"weights": "w"},
            {"weights": "w", "cluster": "family"},
            {"weights": "w", "weight_kind": "frequency"},
        ]
    ),
    options=st.fixed_dictionaries(
        {},
        optional={
            "ties": st.just("breslow"),
            "strata": st.sampled_from(["g", "set"]),
            "clock": st.just("reset"),
            "shared": st.just({"x": DEATHS}),
            "splines": st.just({"z": ms.PSpline(df=3)}),
        },
    ),
)
def test_any_model_has_the_replicates_of_plain_refits(seed, size, tied, design, options):
    frame = random_cohort(
        seed, size, ILLNESS_DEATH, tied=tied, late=True, weights="whole", gaps=True
    )
    frame = frame.assign(z=np.sin(frame["id"]), set=frame["id"] // 12, rare=frame["id"] % 23 == 0)
    h = ms.Histories(frame, transitions=ILLNESS_DEATH, gaps="allow", **design)
    bootstrap = ms.Bootstrap(6, seed=seed)
    model = ms.cox(h, "x + z + rare", bootstrap=bootstrap, **options)
    assert_matches_plain_refits(model, h, bootstrap, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("days", [False, True])
def test_a_large_model_with_rare_levels_is_within_a_thousandth_of_an_error(days):
    frame = ms.simulate_registry(6000, seed=2).to_frame()
    if days:
        frame[["start", "stop"]] = np.ceil(frame[["start", "stop"]] * 365)
    # One level has no deaths at all, and the smallest others have a few.
    sizes = np.geomspace(1, 40, 25)
    place = np.random.default_rng(1).choice(25, 6000, p=sizes[::-1] / sizes.sum())
    frame["place"] = place[frame["id"] % 6000]
    frame.loc[frame["id"].isin(frame.query("to.isna()")["id"][:9]), "place"] = 25
    h = ms.Histories(frame, zero_length="merge")
    bootstrap = ms.Bootstrap(16, seed=1)
    model = ms.cox(h, "age + bmi + sex + C(place)", bootstrap=bootstrap)
    assert np.isnan(column(model)).any()
    assert assert_matches_plain_refits(model, h, bootstrap, 1e-3) > 0.6


def test_a_replicate_does_not_depend_on_how_many_there_are():
    h = ms.simulate_registry(6000, seed=1)
    few, many = (ms.cox(h, "age + sex", bootstrap=ms.Bootstrap(n, seed=1)) for n in (3, 20))
    assert few.replicates().equals(many.replicates()[:3])


def test_predictions_and_saving_do_not_refit(monkeypatch, tmp_path):
    model = ms.cox(ms.simulate_registry(1000, seed=1), "age", bootstrap=ms.Bootstrap(20, seed=1))
    monkeypatch.setattr(joint_fit, "maximise", None)
    people = pd.DataFrame({"age": [60]})
    first = model.predict(people, times=5).to_frame()
    monkeypatch.setattr(joint_fit.JointFit, "refit", None)
    model.save(tmp_path / "model")
    assert first.equals(ms.load(tmp_path / "model").predict(people, times=5).to_frame())
