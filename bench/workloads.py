"""The data, and our side of each workload, through the public interface."""

import warnings

import numpy as np
import pandas as pd

import msengine as ms

warnings.simplefilter("ignore", ms.MsengineWarning)

COVARIATES = ["age", "bmi", "sex", "smoker"]
CONSTANT_RATES = {"healthy->ill": 0.10, "healthy->dead": 0.04, "ill->dead": 0.15}
CURVE_TIMES = np.linspace(0.15, 15, 100)
EFFECT_TIMES = np.linspace(1, 15, 20)


def registry(n):
    return ms.simulate_registry(n, seed=1)


def as_recorded(n):
    """Whole days, whole years of age, and text ids."""
    frame = registry(n).to_frame()
    frame[["start", "stop"]] = np.ceil(frame[["start", "stop"]] * 365.25)
    frame["age"], frame["id"] = frame["age"].round(), "P" + frame["id"].astype(str)
    return ms.Histories(frame, zero_length="merge")


def death_times(h):
    return np.sort(h.to_frame().query("to == 'dead' and 0.5 <= stop <= 15")["stop"].to_numpy())


def curves(h, resamples=1000, **options):
    boot = ms.Bootstrap(resamples, seed=1)
    return ms.transition_probabilities(
        h, times=CURVE_TIMES, from_state="healthy", bootstrap=boot, progress=False, **options
    )


def effects(h, formula="age + bmi + sex + smoker", **options):
    return ms.direct_regression(h, formula, transition="healthy->dead", progress=False, **options)


def refits(h, resamples=200, **options):
    return effects(h, times=EFFECT_TIMES, bootstrap=ms.Bootstrap(resamples, seed=1), **options)


def jackknife(frame):
    return ms.transition_probabilities(
        ms.Histories(frame), from_state="healthy", progress=False
    ).to_frame()


def cox(h):
    return ms.cox(h, " + ".join(COVARIATES), progress=False).to_frame()


def diabetes_rates(frame):
    scales = {"age": "dobth", "period": None, "duration": "dodm"}
    h = ms.Histories.from_dates(
        frame,
        entry="dodm",
        exit="dox",
        events={"dead": "dodth"},
        initial="dm",
        scales=scales,
        id=None,
        event_at_entry="exclude",
    )
    h = h.cut("doins", "ins", on="period", split_later=True).add_scale("tins", since="ins")
    smooth = {"age": 5, "duration": 5}
    splines = {"dm->ins": smooth, "dm->dead": smooth, "ins->dead(ins)": smooth | {"tins": 5}}
    return ms.poisson(
        h, "period + sex", splines=splines, split={"duration": np.arange(81) / 4}, progress=False
    )


def diabetes_lives(model, n):
    start = pd.DataFrame({"sex": ["M"], "age": 60, "duration": 5, "period": 1995})
    return ms.simulate(model, start, n=n, horizon=12, seed=1, progress=False)


def quarterly_rates(h):
    h = h.add_scale("age", at_entry="age")
    return ms.poisson(
        h, "bmi + sex + smoker", splines={"age": 5}, split=np.arange(100) / 4, progress=False
    )


def constant_lives(n):
    return ms.simulate(CONSTANT_RATES, n=n, horizon=25, censoring=(0, 25), seed=1, progress=False)
