"""Each estimator and each method has a rule, and what is cleared equals the result's own values."""

import gc
import inspect
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from every_result import FOLLOW, MAKE, NEVER, PEOPLE, TIMES, exported, histories, made

import msengine as ms
from invariances.table import NOT_ESTIMATORS
from msengine.batch import catalogue
from msengine.data.sample import Sample
from msengine.disclosure.policies import ESTIMATORS, FOLLOW_UPS
from msengine.results.report import Report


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
    cleared = exported(name)
    table = cleared.to_frame()
    assert table.empty == (name in NEVER), cleared.withheld
    assert not any(isinstance(each, Sample) or each is result for each in reachable(cleared))
    assert "800" not in cleared.table().title
    assert "minimum count of 5" in repr(cleared)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(cleared)).to_frame(), table)
    if "estimate" in table and name != "time_to_state":  # Quantiles are rounded.
        own = result.to_frame() if isinstance(result, Report) else result
        keys = list(table.columns[: table.columns.get_loc("estimate")])
        both = table.merge(own.astype(table[keys].dtypes.to_dict()), on=keys)
        if "time" not in keys or set(table["time"]) <= set(own["time"]):
            assert len(both) == len(table)
        assert table["estimate"].notna().all()
        np.testing.assert_allclose(both["estimate_x"], both["estimate_y"], rtol=1e-9)


@pytest.mark.parametrize(
    "name", ["select", "cox", "baseline_table", "occurrence_exposure", "balance", "calibration"]
)
def test_figures_are_drawn_from_the_cleared_values(name):
    panel = exported(name).plot()
    assert panel.has_data()
    plt.close(panel.figure)


def test_a_default_grid_is_round_and_has_the_estimates_at_its_times():
    table = exported("time_in_state").to_frame()
    assert (table["time"] % 1 == 0).all()
    again = ms.time_in_state(histories(), times=table["time"].unique()).to_frame()
    assert table["time"].nunique() > 5
    again = table[["from", "to", "time"]].merge(again)[table.columns]
    pd.testing.assert_frame_equal(table, again, check_dtype=False)


@pytest.mark.parametrize("name", ["state_occupation", "cox", "logrank", "baseline_table"])
def test_a_loaded_result_is_withheld_whole(name, tmp_path):
    made(name).save(tmp_path / "saved")
    loaded = ms.load(tmp_path / "saved")
    results = [loaded, loaded.predict(PEOPLE, times=TIMES)] if name == "cox" else [loaded]
    for cleared in (result.export() for result in results):
        assert cleared.to_frame().empty
        assert "cannot be counted" in cleared.withheld[0]
