"""One contract for all fitted models: their methods, their columns, and their contrasts."""

import inspect
import pickle
from dataclasses import FrozenInstanceError
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import close
from msengine.batch.catalogue import follow_ups
from msengine.results.fitted import FittedModel

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

PEOPLE = pd.DataFrame({"age": [55.0, 70.0], "sex": [0, 1]})
TIMES = [3, 6]
LIMITS = ["estimate", "se", "lower", "upper"]
FORMULA = "age + sex"
DESIGN = {"weights": "weight", "cluster": "family"}

EVERY_MODEL = {"to_frame", "plot", "save", "summary", "test", "predict"}
OF_HAZARDS = EVERY_MODEL | {"time_in_state", "cumulative_hazards"}
OF_SMOOTH_HAZARDS = OF_HAZARDS | {"intensities", "hazard_ratios"}


@cache
def stays():
    frame = ms.simulate_registry(1200, seed=3).to_frame()
    return frame.assign(family=frame["id"] // 3, weight=1 + frame["id"] % 4)


def histories(clustered):
    return ms.Histories(stays(), **(DESIGN if clustered else {}))


def visits(clustered):
    """Yearly, with the time of death."""
    years = stays().merge(pd.DataFrame({"time": np.arange(25.0)}), how="cross")
    seen = years.query("start <= time < stop").rename(columns={"from": "state"})
    deaths = stays().query("to == 'dead'").rename(columns={"stop": "time", "to": "state"})
    columns = ["id", "time", "state", "age", "sex", "weight", "family"]
    design = DESIGN if clustered else {}
    return ms.Visits(pd.concat([seen, deaths])[columns], exact="dead", **design)


class Case(NamedTuple):
    fit: partial
    methods: set[str]
    data: object = histories


CASES = {
    "cox": Case(partial(ms.cox), OF_HAZARDS | {"hazard_ratios"}),
    "cox_reset": Case(partial(ms.cox, clock="reset"), OF_HAZARDS | {"hazard_ratios"}),
    "fine_gray": Case(
        partial(ms.fine_gray, transition="healthy->dead"), EVERY_MODEL | {"hazard_ratios"}
    ),
    "additive": Case(partial(ms.additive, times=TIMES), OF_HAZARDS),
    "poisson": Case(partial(ms.poisson, breaks=[2, 5]), OF_SMOOTH_HAZARDS),
    "parametric": Case(partial(ms.parametric, family="weibull"), OF_SMOOTH_HAZARDS),
    "panel": Case(
        partial(ms.panel, transitions=["healthy->ill", "healthy->dead", "ill->dead"]),
        OF_SMOOTH_HAZARDS,
        visits,
    ),
    "direct": Case(
        partial(ms.direct_regression, transition="healthy->dead", times=TIMES), EVERY_MODEL
    ),
    "pseudo": Case(partial(ms.pseudo_regression, state="dead", times=TIMES), EVERY_MODEL),
}
every_model = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name, clustered=False, **options):
    case = CASES[name]
    return case.fit(case.data(clustered), FORMULA, **options)


def risks(model):
    """The chance of death from the first state."""
    options = {"from_state": "healthy"} if hasattr(model, "time_in_state") else {}
    return model.predict(PEOPLE, times=TIMES, **options).select(to_state="dead")


def difference(result, kind="difference"):
    return ms.contrast(result, reference={"profile": 0}, kind=kind).to_frame()


def reloaded(result, folder):
    result.save(folder / "saved")
    return ms.load(folder / "saved")


def test_every_class_of_model_has_a_case():
    public = [getattr(ms, name) for name in ms.__all__]
    models = {kind for kind in public if inspect.isclass(kind) and issubclass(kind, FittedModel)}
    assert len(models) >= 5
    assert models <= {type(fitted(name)) for name in CASES}


@pytest.mark.parametrize("name", ms.__all__)
def test_a_variance_can_be_left_to_the_estimator(name):
    function = getattr(ms, name)
    if inspect.isfunction(function) and "variance" in inspect.signature(function).parameters:
        assert inspect.signature(function).parameters["variance"].default == "auto"


@every_model
def test_the_methods_are_there_for_users_and_for_plans(name):
    model = fitted(name)
    assert CASES[name].methods <= set(dir(model))
    assert CASES[name].methods - {"to_frame", "plot", "save"} <= set(follow_ups(type(model)))


@every_model
def test_the_record_is_frozen(name):
    with pytest.raises(FrozenInstanceError):
        fitted(name)._record.title = ""


@every_model
def test_tables_have_the_shared_columns(name):
    model = fitted(name)
    assert {"to", "term", *LIMITS, "p_value"} <= set(model.to_frame())
    assert len(model.summary()) > 0
    for tests in (model.test(), model.test("age")):
        assert {"to", "statistic", "p_value"} <= set(tests.to_frame())
        assert tests.to_frame()["p_value"].between(0, 1).all()
    for method in CASES[name].methods & {
        "predict",
        "time_in_state",
        "cumulative_hazards",
        "intensities",
    }:
        table = getattr(model, method)(PEOPLE, times=TIMES).to_frame()
        assert list(table)[-5:] == ["time", *LIMITS], method
        assert set(table["profile"]) == {0, 1}
        assert set(table["time"]) == set(TIMES)
        assert (table["lower"] <= table["estimate"] + 1e-12).all()
        assert (table["estimate"] <= table["upper"] + 1e-12).all()


@pytest.mark.parametrize("name", [n for n in CASES if "hazard_ratios" in CASES[n].methods])
def test_hazard_ratios_are_the_exponentials_of_the_covariates_coefficients(name):
    ratios = fitted(name).hazard_ratios()
    logs = fitted(name).to_frame().query("term in ['age', 'sex']")
    assert list(ratios) == ["from", "to", "term", "estimate", "lower", "upper", "p_value"]
    assert list(ratios["term"]) == list(logs["term"])
    for column in ("estimate", "lower", "upper"):
        close(ratios[column], np.exp(logs[column]))


@pytest.mark.parametrize("name", [n for n in CASES if "time_in_state" in CASES[n].methods])
def test_times_in_the_states_add_up_and_a_factor_of_zero_removes_a_transition(name):
    model = fitted(name)
    table = model.time_in_state(PEOPLE, times=6, from_state="healthy").to_frame()
    close(table.groupby("profile")["estimate"].sum(), 6, 1e-7)
    without = model.predict(
        PEOPLE, times=6, from_state="healthy", hazard_factors={"healthy->ill": 0}
    )
    close(without.select(to_state="ill").to_frame()["estimate"], 0)


@every_model
def test_contrasts_survive_saving_and_pickling(name, tmp_path):
    model = fitted(name, clustered=True)
    wanted = difference(risks(model))
    assert (wanted["se"] > 0).all()
    for result in (
        risks(reloaded(model, tmp_path)),
        reloaded(risks(model), tmp_path),
        pickle.loads(pickle.dumps(risks(model))),
    ):
        assert_frame_equal(difference(result), wanted, rtol=1e-9)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("kind", ["resample", "multiplier"])
def test_analytic_errors_of_contrasts_agree_with_the_bootstrap(name, kind):
    """200 replicates give a standard error to 5%."""
    analytic = risks(fitted(name, clustered=True))
    resampled = risks(fitted(name, clustered=True, bootstrap=ms.Bootstrap(200, seed=1, kind=kind)))
    for contrast in ("difference", "ratio") if kind == "multiplier" else ("difference",):
        found = difference(resampled, contrast)
        close(found["se"], difference(analytic, contrast)["se"], rtol=0.2)
        assert (found["band_lower"] <= found["lower"]).all()


@every_model
def test_accuracy_judges_the_predictions_of_a_model_and_of_its_saved_copy(name, tmp_path):
    """Predictions for many subjects at once are each within about 1e-6 of `predict`."""
    h = histories(False).subset("id < 40")
    people = h.to_frame().drop_duplicates("id").set_index("id")
    model = fitted(name)
    options = {"from_state": "healthy"} if hasattr(model, "time_in_state") else {}
    own = model.predict(people, times=TIMES, **options).select(to_state="dead").to_frame()
    given = own.pivot(index="profile", columns="time", values="estimate").clip(0, 1)
    measures = ["auc"] if name == "additive" else None  # Its predictions can leave [0, 1].
    asked = {"transition": "healthy->dead", "times": TIMES, "measures": measures}
    wanted = ms.accuracy(given, h, **asked).to_frame()
    assert wanted["se"].gt(0).all()
    for judged in (model, reloaded(model, tmp_path)):
        assert_frame_equal(ms.accuracy(judged, h, **asked).to_frame(), wanted, atol=1e-5)


@pytest.mark.parametrize("name", ["cox", "additive", "poisson", "parametric"])
def test_standardising_over_one_person_is_predicting_for_them(name):
    model = fitted(name, clustered=True)
    assert "standardize" in follow_ups(type(model))
    options = {"times": TIMES, "from_state": "healthy"}
    found = model.standardize({"sex": 0}, population=PEOPLE[:1], **options).to_frame()
    close(found[LIMITS], model.predict(PEOPLE[:1], **options).to_frame()[LIMITS])


def test_old_names_of_options_still_work_but_not_beside_the_new():
    model = fitted("cox")
    halved = {"healthy->ill": 0.5}
    assert_frame_equal(
        model.predict(PEOPLE, times=3, scale=halved).to_frame(),
        model.predict(PEOPLE, times=3, hazard_factors=halved).to_frame(),
    )
    with pytest.raises(ValueError, match="older name of hazard_factors"):
        model.predict(PEOPLE, times=3, scale=halved, hazard_factors=halved)
