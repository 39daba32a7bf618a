"""Each estimator and each method has a rule, and what is cleared equals the result's own values."""

import gc
import inspect
import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import quietly
from invariances.table import NOT_ESTIMATORS
from msengine.batch import catalogue
from msengine.data.sample import Sample
from msengine.disclosure.policies import ESTIMATORS, FOLLOW_UPS
from msengine.results.result import Report
from saved_examples import ILLNESS_DEATH

TIMES = [2, 4, 6]
PEOPLE = pd.DataFrame({"age": [55.0, 70.0], "sex": [0, 1], "years": 60.0})
TABLE = pd.DataFrame({"age": [0, 60, 80], "rate": [0.005, 0.01, 0.03]})
ILL = {"transition": "healthy->ill"}
AGE = {"age": "years"}
NEVER = {"pseudo_values", "time_to_state", "gap_times", "smoothed_hazards"}


@cache
def histories():
    return ms.simulate_registry(800, seed=3).add_scale("years", at_entry="age")


def visits(h):
    stays = h.to_frame()
    opening = stays[stays["start"] == 0].assign(time=0.0, state="healthy")
    closing = stays.assign(time=stays["stop"], state=stays["to"].fillna(stays["from"]))
    return ms.Visits(pd.concat([opening, closing])[["id", "time", "state", "sex"]], exact="dead")


MAKE = {
    "transition_probabilities": lambda h: ms.transition_probabilities(h, s=[0, 2], by="sex"),
    "state_occupation": lambda h: ms.state_occupation(h, by="sex"),
    "prevalence": ms.prevalence,
    "ever_visited": lambda h: ms.ever_visited(h, state="ill"),
    "time_in_state": ms.time_in_state,
    "mean_events": ms.mean_events,
    "nelson_aalen": ms.nelson_aalen,
    "adjusted_probabilities": lambda h: ms.adjusted_probabilities(
        h, "sex", treatment_formula="age", times=TIMES
    ),
    "net_survival": lambda h: ms.net_survival(h, TABLE, times=TIMES, **AGE),
    "expected_survival": lambda h: ms.expected_survival(h, TABLE, times=TIMES, **AGE),
    "life_years_lost": lambda h: ms.life_years_lost(h, times=TIMES),
    "accuracy": lambda h: ms.accuracy("age", h, times=TIMES, measures="auc", **ILL),
    "direct_regression": lambda h: ms.direct_regression(h, "sex", times=TIMES, **ILL),
    "pseudo_regression": lambda h: ms.pseudo_regression(h, "sex", times=TIMES, state="dead"),
    "additive": lambda h: ms.additive(h, "sex"),
    "state_counts": lambda h: ms.state_counts(h, [60, 70], time_scale="years"),
    "cox": lambda h: ms.cox(h, "age + C(sex)"),
    "fine_gray": lambda h: ms.fine_gray(h, "age + sex", **ILL),
    "poisson": lambda h: ms.poisson(h, "sex", breaks={"years": [60, 70]}),
    "parametric": lambda h: ms.parametric(h, "age + sex"),
    "excess_hazards": lambda h: ms.excess_hazards(h, TABLE, "sex", **AGE),
    "panel": lambda h: ms.panel(visits(h), "sex", transitions=list(ILLNESS_DEATH)),
    "person_time": lambda h: ms.person_time(h, {"years": [60]}, by="sex"),
    "occurrence_exposure": lambda h: ms.occurrence_exposure(h, breaks=[2, 5]),
    "standardized_ratios": lambda h: ms.standardized_ratios(h, TABLE, by="state", **AGE),
    "standardized_rates": lambda h: ms.standardized_rates(
        h, {"0-64": 1, "65+": 1}, by="sex", **AGE
    ),
    "baseline_table": lambda h: ms.baseline_table(h, ["age", "smoker"], by="sex"),
    "logrank": lambda h: ms.logrank(h, by="sex"),
    "gray_test": lambda h: ms.gray_test(h, by="sex", **ILL),
    "markov_test": ms.markov_test,
    "concordance": lambda h: ms.concordance(made("cox"), h),
    "pseudo_values": lambda h: ms.pseudo_values(h, times=[5]),
    "time_to_state": lambda h: ms.time_to_state(h, state="dead"),
    "gap_times": lambda h: ms.gap_times(h, times=[1]),
    "smoothed_hazards": ms.smoothed_hazards,
}
FOLLOW = {
    "select": lambda: made("state_occupation").select(to_state="ill", sex=1),
    "contrast": lambda: ms.contrast(made("adjusted_probabilities"), reference={"sex": 0}),
    "ratios of profiles": lambda: ms.contrast(
        made("cox").predict(PEOPLE), reference={"profile": 0}
    ),
    "ratios": lambda: made("poisson").hazard_ratios(),
    "summary": lambda: made("cox").summary(),
    "proportionality": lambda: made("cox").test_proportionality(),
    "standardize": lambda: made("cox").standardize({"sex": [0, 1]}, times=TIMES),
    "standardize directly": lambda: made("direct_regression").standardize({"sex": [0, 1]}),
    "cumulative_hazards": lambda: made("cox").cumulative_hazards(PEOPLE),
    **{
        f"{name}.{method}": lambda name=name, method=method: (
            made(name).test() if method == "test" else made(name).predict(PEOPLE, times=TIMES)
        )
        for name in ("cox", "fine_gray", "poisson", "additive", "direct_regression", "panel")
        for method in ("predict", "test")
    },
}


@cache
def made(name):
    with quietly():
        return MAKE[name](histories()) if name in MAKE else FOLLOW[name]()


def test_every_estimator_has_a_rule_and_a_case():
    functions = {name for name in ms.__all__ if inspect.isfunction(getattr(ms, name))}
    assert functions - NOT_ESTIMATORS - {"contrast"} == set(ESTIMATORS) == set(MAKE)


def test_every_step_that_can_follow_has_a_rule():
    kinds = [each for name in ms.__all__ if isinstance(each := getattr(ms, name), type)]
    steps = {name for kind in kinds for name in catalogue.follow_ups(kind)}
    assert steps <= {*FOLLOW_UPS, "accuracy", "concordance"}


def reachable(thing):
    """All that an object holds, short of the classes and functions of the program."""
    found = {id(thing): thing}
    queue = [thing]
    while queue:
        for each in gc.get_referents(queue.pop()):
            is_code = inspect.isclass(each) or inspect.isroutine(each) or inspect.ismodule(each)
            if id(each) not in found and not is_code:
                found[id(each)] = each
                queue.append(each)
    return list(found.values())


@pytest.mark.parametrize("name", [*MAKE, *FOLLOW])
def test_a_large_study_is_cleared_with_its_own_numbers(name):
    result = made(name)
    exported = ms.export(result, minimum=5)
    table = exported.to_frame()
    assert table.empty == (name in NEVER), exported.withheld
    assert not any(isinstance(each, Sample) or each is result for each in reachable(exported))
    assert "800" not in exported.table().title
    assert "minimum count of 5" in repr(exported)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(exported)).to_frame(), table)
    if "estimate" in table:
        own = result.to_frame() if isinstance(result, Report) else result
        keys = list(table.columns[: table.columns.get_loc("estimate")])
        both = table.merge(own.astype(table[keys].dtypes.to_dict()), on=keys)
        if "time" not in keys or set(table["time"]) <= set(own["time"]):
            assert len(both) == len(table)
        assert table["estimate"].notna().all()
        np.testing.assert_allclose(both["estimate_x"], both["estimate_y"], rtol=1e-9)


@pytest.mark.parametrize(
    "name",
    ["select", "cox", "baseline_table", "occurrence_exposure", "standardized_ratios", "additive"],
)
def test_figures_are_drawn_from_the_cleared_values(name):
    panel = made(name).export().plot()
    assert panel.has_data()
    plt.close(panel.figure)


def test_a_default_grid_is_round_and_has_the_estimates_at_its_times():
    table = made("time_in_state").export().to_frame()
    assert (table["time"] % 1 == 0).all()
    again = ms.time_in_state(histories(), times=table["time"].unique()).to_frame()
    assert table["time"].nunique() > 5
    pd.testing.assert_frame_equal(table, again, check_dtype=False)


@pytest.mark.parametrize("name", ["state_occupation", "cox", "logrank", "baseline_table"])
def test_a_loaded_result_is_withheld_whole(name, tmp_path):
    made(name).save(tmp_path / "saved")
    loaded = ms.load(tmp_path / "saved")
    results = [loaded, loaded.predict(PEOPLE, times=TIMES)] if name == "cox" else [loaded]
    for exported in (result.export() for result in results):
        assert exported.to_frame().empty
        assert "cannot be counted" in exported.withheld[0]
