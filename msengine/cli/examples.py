"""Small analyses that together call every kernel, with each type of argument that it can get.

A kernel is compiled for the types of its arguments, so an option that changes them needs a call
here. Each example keeps to its own kernels as far as it can, so that processes share the work.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import msengine as ms

Example = Callable[[], None]

_SMALL = 400
_LARGE = 12_000  # Some routes are taken only where every transition has thousands of rows.
_TIMES = [2.0, 4.0, 6.0]
_RESAMPLES = ms.Bootstrap(16, seed=1)
_MULTIPLIERS = ms.Bootstrap(16, seed=1, kind="multiplier")
_WIDE = "age + bmi + sex + smoker + C(region)"
_MANY_LEVELS = "age + bmi + C(clinic)"
_DEATH: dict[str, Any] = {"transition": "healthy->dead", "times": _TIMES}


def _rows(n: int) -> pd.DataFrame:
    rows = ms.simulate_registry(n, seed=1).to_frame()
    return rows.assign(region=rows["id"] % 8, clinic=rows["id"] % 40, weight=1 + rows["id"] % 3)


def _registry(n: int, **options: Any) -> ms.Histories:
    return ms.Histories(_rows(n), **options)


def _small_samples() -> list[ms.Histories]:
    """One of each way to be sampled."""
    return [
        _registry(_SMALL),
        _registry(_SMALL, weights="weight", cluster="clinic"),
        _registry(_SMALL, weights="weight", weight_kind="frequency"),
    ]


def _profiles(count: int) -> pd.DataFrame:
    return _rows(_SMALL)[["age", "bmi", "sex", "smoker", "region"]].iloc[:count]


def _direct_regression() -> None:
    for h in _small_samples():
        for bootstrap in (_RESAMPLES, _MULTIPLIERS):
            fit = ms.direct_regression(h, "age + sex", bootstrap=bootstrap, **_DEATH)
            fit.predict(_profiles(2))
            fit.standardize({"sex": [0, 1]})
            ms.direct_regression(h, "sex", censoring_formula="age", bootstrap=bootstrap, **_DEATH)
            ms.pseudo_regression(h, "age", state="dead", times=_TIMES, bootstrap=bootstrap)
        ms.direct_regression(h, "age + sex", constant="age", bootstrap=_RESAMPLES, **_DEATH)
    h = _registry(_LARGE)
    for formula in ("age", _WIDE):
        ms.direct_regression(h, formula, transition="healthy->dead", inference_times=3)
        ms.direct_regression(h, formula, bootstrap=_RESAMPLES, **_DEATH)
    ms.direct_regression(h, _WIDE, censoring_formula="age", bootstrap=_RESAMPLES, **_DEATH)
    counted = _registry(_LARGE, weights="weight", weight_kind="frequency")
    ms.direct_regression(counted, _WIDE, bootstrap=_RESAMPLES, **_DEATH)
    close_times = [4 + step / 100 for step in range(40)]
    ms.direct_regression(h, _MANY_LEVELS, transition="healthy->dead", times=close_times)
    for constant in (True, False):
        ms.pseudo_regression(
            h, _WIDE, state="dead", times=_TIMES, constant=constant, bootstrap=_RESAMPLES
        )


def _curves() -> None:
    for h in _small_samples():
        for bootstrap in (_RESAMPLES, _MULTIPLIERS):
            ms.transition_probabilities(h, times=_TIMES, bootstrap=bootstrap)
            ms.state_occupation(h, times=_TIMES, bootstrap=bootstrap)
        ms.transition_probabilities(h)
        ms.time_in_state(h, times=_TIMES)
        ms.pseudo_values(h, times=_TIMES)
    h = _registry(_SMALL)
    ms.transition_probabilities(h, times=_TIMES, variance="greenwood")
    ms.transition_probabilities(_registry(_LARGE), times=_TIMES, bootstrap=_RESAMPLES)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "registry.parquet")
        h.to_frame().to_parquet(path)
        ms.state_occupation(ms.scan(path), times=_TIMES, bootstrap=_RESAMPLES)


def _cox_models() -> None:
    for h in _small_samples():
        for bootstrap in (None, _RESAMPLES, _MULTIPLIERS):
            model = ms.cox(h, "age + sex", bootstrap=bootstrap)
            model.predict(_profiles(2), times=_TIMES)
            model.time_in_state(_profiles(2), times=_TIMES)
            model.standardize({"sex": [0, 1]}, times=_TIMES)
        ms.cox(h, "age", clock="reset").predict(_profiles(1), times=_TIMES)
    ms.cox(_registry(_SMALL), "age", frailty="clinic", frailty_variance=0.5)
    ms.cox(_registry(_SMALL), "age").test_proportionality()
    h = _registry(_LARGE)
    ms.cox(h, _WIDE, bootstrap=_RESAMPLES).predict(_profiles(2), times=_TIMES)
    ms.cox(h, _WIDE).predict(_profiles(64), times=_TIMES)
    ms.cox(h, _MANY_LEVELS)
    ms.cox(h, _WIDE).standardize({"sex": [0, 1]}, times=_TIMES)
    ms.cox(h, _WIDE, clock="reset").predict(_profiles(2), times=_TIMES)


def _fine_gray_models() -> None:
    for h in _small_samples():
        for bootstrap in (None, _RESAMPLES, _MULTIPLIERS):
            model = ms.fine_gray(h, "age + sex", transition="healthy->ill", bootstrap=bootstrap)
            model.predict(_profiles(2), times=_TIMES)
            model.standardize({"sex": [0, 1]}, times=_TIMES)
        ms.gray_test(h, by="sex", transition="healthy->ill")


def _additive_models() -> None:
    for h in _small_samples():
        for bootstrap in (None, _RESAMPLES, _MULTIPLIERS):
            model = ms.additive(h, "sex", times=_TIMES, bootstrap=bootstrap)
            model.predict(_profiles(2), times=_TIMES)
            model.standardize({"sex": [0, 1]}, times=_TIMES)


def _adjusted_comparisons() -> None:
    models: dict[str, Any] = {"treatment_formula": "age", "censoring_formula": "age"}
    for h in (*_small_samples(), _registry(_LARGE)):
        for bootstrap in (None, _RESAMPLES, _MULTIPLIERS):
            ms.adjusted_probabilities(h, "smoker", times=_TIMES, bootstrap=bootstrap, **models)
    for h in _small_samples():
        ms.adjusted_probabilities(h, "smoker", times=_TIMES, outcome_formula="age", **models)


def _rate_models() -> None:
    h = _registry(_SMALL).add_scale("years", at_entry="age")
    model = ms.poisson(h, "sex", splines={"years": 3})
    people = _profiles(2).assign(years=60.0)
    model.predict(people, times=_TIMES)
    model.standardize({"sex": [0, 1]}, times=_TIMES)
    ms.simulate(model, people, n=20, horizon=5, censoring=0.1, seed=1)
    ms.simulate({"well->dead": 0.1}, n=20, horizon=5, seed=1)
    ms.simulate_azarang(20, seed=1)
    ms.parametric(h, "sex", transitions="healthy->ill", family="generalized_gamma")
    h = _registry(_LARGE)
    ms.poisson(h, _WIDE, bootstrap=_RESAMPLES)
    ms.parametric(h, _WIDE, bootstrap=_RESAMPLES)


def _panel_models() -> None:
    rows = _rows(_SMALL)
    first = rows[rows["start"] == 0].assign(time=0.0, state="healthy")
    later = rows.assign(time=rows["stop"], state=rows["to"].fillna(rows["from"]))
    visits = ms.Visits(pd.concat([first, later])[["id", "time", "state", "age"]], exact="dead")
    model = ms.panel(visits, "age", transitions=["healthy->ill", "healthy->dead", "ill->dead"])
    model.predict(_profiles(2), times=_TIMES)


def _joins() -> None:
    h = _registry(_SMALL)
    records = pd.DataFrame({"id": [1, 2], "time": [0.5, 1.0]})
    h.join(records, time="time", kind="exposure", name="treated", expiry=1, overlap="extend")
    h.join(records, time="time", kind="state", name="treated")


def _population() -> None:
    h = _registry(_SMALL).add_scale("age", at_entry="age")
    table = pd.DataFrame({"age": [0, 60, 80], "rate": [0.01, 0.03, 0.12]})
    ms.net_survival(h, table, times=_TIMES, variance="jackknife")
    ms.life_years_lost(h, table, times=_TIMES, variance=None)


def _accuracy() -> None:
    for h in _small_samples():
        for bootstrap in (_RESAMPLES, _MULTIPLIERS):
            ms.accuracy("age", h, measures="auc", bootstrap=bootstrap, **_DEATH)
        ms.concordance("age", h)


# The longest come first, so that the processes end at about the same time.
EXAMPLES: dict[str, Example] = {
    "direct and pseudo-value regression": _direct_regression,
    "nonparametric curves": _curves,
    "Cox models": _cox_models,
    "panel models": _panel_models,
    "adjusted comparisons": _adjusted_comparisons,
    "additive models": _additive_models,
    "Fine-Gray models": _fine_gray_models,
    "rate models and simulation": _rate_models,
    "accuracy of predictions": _accuracy,
    "joins": _joins,
    "comparisons with a population": _population,
}
