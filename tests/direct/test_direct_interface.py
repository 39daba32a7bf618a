"""What regressions over time share with other models: contrasts, times, summaries and tests."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.stats import chi2

import msengine as ms
from helpers import ILLNESS_DEATH, close, column, histories, quietly, random_cohort
from msengine.direct.linearisation import PathLinearisation, TimedGradient
from msengine.direct.suprema import joint_test
from msengine.results.curves import Curves

KEPT = Path(__file__).parents[1] / "saved" / "1"
PEOPLE = pd.DataFrame({"age": [55, 65], "sex": [0, 1]})
MULTIPLIERS = ms.Bootstrap(40, seed=1, kind="multiplier")


@cache
def registry():
    return ms.simulate_registry(1500, seed=1)


def direct(h=None, formula="age + sex", **options):
    options = {"transition": "healthy->dead", "times": [4, 8]} | options
    return ms.direct_regression(h or registry(), formula, **options)


def pseudo(h=None, formula="age + sex", **options):
    options = {"transition": "healthy->dead", "times": [4, 8]} | options
    return ms.pseudo_regression(h or registry(), formula, **options)


def every_jump(**options):
    with quietly():
        return direct(times=None, **options)


def reloaded(result, folder):
    result.save(folder / "result.msengine")
    return ms.load(folder / "result.msengine")


def contrasts(predictions):
    kinds = ("difference", "ratio")
    return pd.concat(
        ms.contrast(predictions, reference={"profile": 0}, kind=kind).to_frame() for kind in kinds
    )


def small_fit(frame, **options):
    h = ms.Histories(frame, weights="w", cluster="family")
    with quietly():  # The clusters are few.
        return direct(h, "x + g", transition="H->D", times=[3, 4], **options)


def derivatives_in_log_weights(frame, estimates):
    """(families, estimates), by central differences."""

    def nudged(family, step):
        return estimates(frame.assign(w=frame["w"] * np.exp(step * (frame["family"] == family))))

    families = np.unique(frame["family"])
    return np.array([nudged(family, 1e-4) - nudged(family, -1e-4) for family in families]) / 2e-4


@pytest.mark.parametrize("options", [{}, {"constant": "x"}, {"censoring_formula": "x"}])
def test_errors_of_contrasts_are_the_jackknife_over_weighted_clusters(options):
    frame = random_cohort(1, 48, ILLNESS_DEATH, tied=False, weights=True)
    frame["family"] %= 8
    people = pd.DataFrame({"x": [0, 1], "g": [0, 1]})

    def table(data):
        return contrasts(small_fit(data, **options).predict(people))

    influence = derivatives_in_log_weights(frame, lambda data: table(data)["estimate"].to_numpy())
    close(table(frame)["se"], np.linalg.norm(influence, axis=0), rtol=1e-6)


def test_influence_values_are_derivatives_in_the_log_weights():
    frame = random_cohort(1, 48, ILLNESS_DEATH, tied=False, weights=True)
    frame["family"] %= 8
    (problem,) = small_fit(frame, constant="x")._data.problems
    terms, times = np.indices((3, 2)).reshape(2, -1)
    gradient = TimedGradient(times, problem.solution().to_terms(3)[terms])
    close(
        PathLinearisation(unit_influence=problem.influence()).influence(gradient),
        derivatives_in_log_weights(frame, lambda data: column(small_fit(data, constant="x"))),
        atol=1e-6,
    )


@pytest.mark.parametrize("regression", [direct, pseudo])
def test_errors_of_contrasts_agree_with_resampling(regression):
    analytic = contrasts(regression().predict(PEOPLE))
    resampled = contrasts(regression(bootstrap=ms.Bootstrap(300, seed=1)).predict(PEOPLE))
    close(analytic["se"], resampled["se"], rtol=0.15)


@pytest.mark.parametrize("bootstrap", [None, MULTIPLIERS])
@pytest.mark.parametrize("regression", [direct, pseudo])
def test_contrasts_survive_saving_and_pickling(tmp_path, regression, bootstrap):
    fit = regression(bootstrap=bootstrap)
    predictions = fit.predict(PEOPLE, times=[8])
    for copy in (
        reloaded(fit, tmp_path).predict(PEOPLE, times=[8]),
        reloaded(predictions, tmp_path),
        pickle.loads(pickle.dumps(predictions)),
    ):
        assert_frame_equal(contrasts(copy), contrasts(predictions), rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"censoring_formula": "age"}])
def test_a_direct_fit_can_be_pickled_with_its_data(options):
    fit = direct(bootstrap=ms.Bootstrap(3, seed=1), **options)
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).weights(4), fit.weights(4))


def test_standardised_curves_keep_their_covariances_and_not_the_data(tmp_path):
    curves = direct().standardize({"sex": [0, 1]})
    assert len(pickle.dumps(curves)) < 5000
    assert_frame_equal(
        ms.contrast(reloaded(curves, tmp_path), reference={"sex": 0}).to_frame(),
        ms.contrast(curves, reference={"sex": 0}).to_frame(),
    )


def test_two_coefficients_can_be_contrasted_also_after_loading(tmp_path):
    fit = direct(formula="sex + smoker")
    # Here the coefficient of smoker is that of the first fit less that of sex.
    recoded = direct(formula="I(sex + smoker) + smoker")
    for model in (fit, reloaded(fit, tmp_path)):
        difference = ms.contrast(model, reference={"term": "sex"})
        for name in ("estimate", "se"):
            close(
                column(difference, name, term="smoker"), column(recoded, name, term="smoker"), 1e-9
            )


def test_the_automatic_variance_is_the_jackknife():
    assert_frame_equal(direct(variance="auto").to_frame(), direct(variance="jackknife").to_frame())
    assert "infinitesimal jackknife" in direct().notes[0]


@pytest.mark.parametrize("options", [{}, {"variance": None}, {"bootstrap": MULTIPLIERS}])
def test_predictions_at_some_of_the_times_in_the_order_asked(options):
    fit = direct(times=[0.9, 4, 8], **options)
    names = ["estimate", "se", "lower"] if options != {"variance": None} else ["estimate"]
    some = fit.predict(PEOPLE, times=[8, 3 * 0.3, 8]).to_frame()
    close(some[names], fit.predict(PEOPLE).to_frame()[names].iloc[[2, 0, 2, 5, 3, 5]])


@pytest.mark.parametrize("options", [{}, {"bootstrap": MULTIPLIERS}, {"by": "smoker"}])
def test_a_fit_at_every_jump_predicts_at_any_time_with_errors(options):
    times = [8, 4, 4 + 1e-7]
    assert_frame_equal(
        every_jump(inference_times=3, **options).predict(PEOPLE, times=times).to_frame(),
        direct(times=times, **options).predict(PEOPLE).to_frame(),
        atol=1e-6,
    )


def test_errors_at_a_further_time_allow_for_the_constant_terms():
    frame = random_cohort(1, 48, ILLNESS_DEATH, tied=False, weights=True)
    frame["family"] %= 8

    def predicted(data):
        fit = small_fit(data, constant="x", inference_times=[3])
        return fit.predict(pd.DataFrame({"x": [1], "g": [1]}), times=4)

    influence = derivatives_in_log_weights(frame, lambda data: column(predicted(data)))
    close(column(predicted(frame), "se"), np.linalg.norm(influence, axis=0), rtol=1e-6)


@pytest.mark.parametrize("bootstrap", [None, ms.Bootstrap(10, seed=1)])
def test_errors_that_a_loaded_fit_lacks_are_missing_with_a_warning(tmp_path, bootstrap):
    loaded = reloaded(every_jump(inference_times=[4], bootstrap=bootstrap), tmp_path)
    with pytest.warns(ms.EstimationWarning, match="no errors at time 8.*inference_times="):
        table = loaded.predict(PEOPLE, times=[4, 8]).to_frame()
    wanted = direct(bootstrap=bootstrap).predict(PEOPLE).to_frame()
    close(table["estimate"], wanted["estimate"], 1e-6)
    close(table["se"], wanted["se"].where(wanted["time"] == 4), 1e-5)
    with quietly():
        alone = loaded.predict(PEOPLE, times=8)
    assert np.isnan(column(alone, "se")).all()
    assert "no errors at" in repr(alone)


def test_a_step_curve_is_missing_before_its_first_event_and_after_follow_up():
    rows = "1,H,D,0,1 | 2,H,,0,2 | 3,H,D,0,3 | 4,H,,0,5 | 5,H,,0,5"
    fit = direct(histories(rows), "1", transition="H->D", times=None)
    with pytest.warns(ms.EstimationWarning, match="Estimates are missing"):
        curve = fit.predict(PEOPLE[:1], times=[0.5, 1, 2.5, 4, 5, 5.5])
    close(column(curve), [np.nan, 1 / 5, 1 / 5, 7 / 15, 7 / 15, np.nan], 1e-9)
    assert (np.isnan(column(curve, "se")) == np.isnan(column(curve))).all()


def test_predictions_from_some_landmarks_and_states():
    with quietly():
        fit = direct(transition=["healthy->dead", "ill->dead"], s=[2, 5])
        whole = fit.predict(PEOPLE).to_frame()
        part = fit.predict(PEOPLE, times=8, s=5, from_state="ill").to_frame()
        assert_frame_equal(fit.predict(PEOPLE, times=[4, 8]).to_frame(), whole)
    assert_frame_equal(part, whole.query("s == 5 and `from` == 'ill'").reset_index(drop=True))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.predict(PEOPLE, times=[4, 5]), "at time 5: .*only at 4 and 8.*times=None"),
        (lambda fit: fit.predict(PEOPLE, times=2), "no coefficients at time 2"),
        (lambda fit: fit.predict(PEOPLE, times=[-1, 4]), "needs t >= s"),
        (lambda fit: fit.predict(PEOPLE, times=[np.nan]), "must be finite"),
        (lambda fit: fit.predict(PEOPLE, s=1), "has s = 0, not 1"),
        (lambda fit: fit.predict(PEOPLE, from_state="ill"), "from_state = 'healthy', not 'ill'"),
        (lambda fit: fit.test("agee"), "no term 'agee'.*Did you mean 'age'"),
        (lambda fit: fit.test(transitions="ill->dead"), "is of 'healthy->dead', not 'ill->dead'"),
        (lambda _: direct(formula="1").test(), "no term to test"),
        (lambda _: pseudo(transition=None, state="ill").predict(PEOPLE, s=0), "takes no s="),
    ],
)
def test_mistaken_requests_are_named(use, message):
    with pytest.raises(ValueError, match=message):
        use(direct())


@pytest.mark.parametrize("regression", [direct, pseudo])
def test_the_summary_counts_subjects_up_to_the_last_time(tmp_path, regression):
    rows = "1,H,I,0,1,2 | 1,I,D,1,2,2 | 2,H,,0,2,3 | 3,H,D,0,3,1 | 4,H,I,0,5,1 | 5,H,,0,4,1"
    h = histories(rows + " | 6,H,I,0,2,1 | 6,I,,2,3,1", "w", weights="w", weight_kind="frequency")
    with quietly():
        fit = regression(h, "1", transition="H->I", times=[0.5, 2.5, 2.8])
    wanted = {"s": 0, "from": "H", "to": "I", "subjects": 9, "events": 3, "censored": 3}
    for model in (fit, reloaded(fit, tmp_path)):
        assert model.summary().to_dict("records") == [wanted | {"times": 3, "times_estimated": 2}]


def test_the_summary_of_a_file_without_counts_has_them_missing():
    (row,) = ms.load(KEPT / "direct.msengine").summary().to_dict("records")
    close([row[name] for name in ("subjects", "events", "times_estimated")], [np.nan, np.nan, 2])


@pytest.mark.parametrize("bootstrap", [None, MULTIPLIERS])
def test_a_test_at_one_time_or_of_a_constant_term_is_walds(tmp_path, bootstrap):
    for fit in (direct(times=8, bootstrap=bootstrap), pseudo(bootstrap=bootstrap)):
        (row,) = reloaded(fit, tmp_path).test("sex").to_frame().to_dict("records")
        assert (row["test"], row["df"]) == ("wald", 1)
        close(row["p_value"], column(fit, "p_value", term="sex")[0], rtol=1e-8)


def test_the_joint_test_takes_the_largest_wald_statistic_and_leaves_out_collinear_terms():
    with quietly():
        tests = direct(formula="sex + smoker + I(2 * sex)").test()
    (row,) = tests.to_frame().to_dict("records")
    assert list(row) == ["s", "from", "to", "test", "statistic", "df", "p_value"]
    assert (row["test"], row["df"]) == ("supremum", 2)
    fit = direct(formula="sex + smoker")
    sex, smoker = (column(fit, "se", term=term) ** 2 for term in ("sex", "smoker"))
    apart = column(ms.contrast(fit, reference={"term": "sex"}), "se", term="smoker") ** 2
    between = (sex + smoker - apart) / 2
    covariances = np.array([[sex, between], [between, smoker]]).T
    effects = column(fit).reshape(3, 2)[1:].T
    largest = max(b @ np.linalg.solve(v, b) for b, v in zip(effects, covariances, strict=True))
    close(row["statistic"], largest, rtol=1e-8)


def test_the_supremum_lies_between_one_test_and_bonferronis():
    frame = registry().to_frame()
    frame["noise"] = np.random.default_rng(3).normal(size=1501)[frame["id"]]
    fit = direct(ms.Histories(frame), "age + noise", transition=["healthy->ill", "healthy->dead"])
    (row,) = fit.test("noise", transitions="healthy->dead").to_frame().to_dict("records")
    alone = chi2.sf(row["statistic"], 1)
    close(alone, column(fit, "p_value", term="noise", to="dead").min(), rtol=1e-8)
    assert alone < row["p_value"] < 2 * alone
    assert column(fit.test("age"), "p_value", to="dead") == 1 / 1001
    assert len(fit.test().plot().figure.axes) == 2


def test_the_supremum_keeps_its_size_with_few_replicates():
    generator = np.random.default_rng(1)
    p_values = []
    for _ in range(600):
        paths = generator.normal(size=(40, 5, 6)).cumsum(axis=2)
        curves = Curves([{}] * 5, np.arange(6.0), paths[0], replicates=paths[0] + paths[1:])
        p_values.append(joint_test(curves, supremum=True)["p_value"])
    close(np.mean(np.array(p_values) <= 0.1), 0.1, atol=0.035)


def test_too_few_replicates_give_no_test():
    with pytest.warns(ms.EstimationWarning, match="Some tests are missing"):
        tests = direct(bootstrap=ms.Bootstrap(3, seed=1)).test()
    assert np.isnan(column(tests, "p_value")).all()


def test_a_fit_without_errors_can_still_be_tested():
    statistic = column(direct(times=8, variance=None).test(), "statistic")
    close(statistic, column(direct(times=8).test(), "statistic"), rtol=0.15)
