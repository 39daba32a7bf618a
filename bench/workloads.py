"""The data, and our side of each workload, through the public interface."""

import warnings

import numpy as np

import msengine as ms

warnings.simplefilter("ignore", ms.MsengineWarning)

COVARIATES = ["age", "bmi", "sex", "smoker"]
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
