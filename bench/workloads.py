"""The data, and our side of each workload, through the public interface."""

import warnings

import numpy as np
import pandas as pd

import msengine as ms

warnings.simplefilter("ignore", ms.MsengineWarning)

COVARIATES = ["age", "bmi", "sex", "smoker"]
CONSTANT_RATES = {"healthy->ill": 0.10, "healthy->dead": 0.04, "ill->dead": 0.15}
YEAR = 365.25
CURVE_TIMES = np.linspace(0.15, 15, 100)
EFFECT_TIMES = np.linspace(1, 15, 20)
CURVE_DAYS, EFFECT_DAYS = np.round(CURVE_TIMES * YEAR), np.round(EFFECT_TIMES * YEAR)


def registry(n):
    return ms.simulate_registry(n, seed=1)


def recorded_frame(n, seed=1, prefix="P"):
    """Whole days, whole years of age, and text ids."""
    frame = ms.simulate_registry(n, seed=seed).to_frame()
    frame[["start", "stop"]] = np.ceil(frame[["start", "stop"]] * YEAR)
    frame["age"], frame["id"] = frame["age"].round(), prefix + frame["id"].astype(str)
    return ms.Histories(frame, zero_length="merge").to_frame()


def as_recorded(n):
    return ms.Histories(recorded_frame(n))


def eight_states(n):
    """The registry's people, moving up and down seven stages until they die."""
    states = ["healthy", *(f"stage {k}" for k in range(1, 7)), "dead"]
    generator = np.random.default_rng(1)
    people = registry(n).to_frame().drop_duplicates("id")[["id", *COVARIATES]]
    now = people.assign(stage=0, start=0.0, end=generator.uniform(0, 25, n))
    stays = []
    while len(now):
        age, stage = (now["age"] - 60) / 10, now["stage"]
        up = 0.3 * np.exp(0.3 * age + 0.2 * now["sex"]) * (stage < 6)
        down = 0.15 * (stage > 0)
        dies = 0.03 * (1 + stage) * np.exp(0.6 * age + 0.4 * now["smoker"])
        total = up + down + dies
        stop, luck = now["start"] + generator.exponential(1 / total), generator.uniform(0, total)
        to = np.select(
            [stop > now["end"], luck < up, luck < up + down], [-1, stage + 1, stage - 1], 7
        )
        stays.append(now.assign(to=to, stop=np.minimum(stop, now["end"])))
        now = now.assign(stage=to, start=stop)[(to >= 0) & (to < 7)]
    frame = pd.concat(stays, ignore_index=True).rename(columns={"stage": "from"})
    for end in ("from", "to"):
        frame[end] = pd.Categorical.from_codes(frame[end], states)
    return ms.Histories(frame.drop(columns="end"))


def death_times(h):
    return np.sort(h.to_frame().query("to == 'dead' and 0.5 <= stop <= 15")["stop"].to_numpy())


def curves(h, resamples=1000, times=CURVE_TIMES, **options):
    boot = ms.Bootstrap(resamples, seed=1)
    return ms.transition_probabilities(
        h, times=times, from_state="healthy", bootstrap=boot, progress=False, **options
    )


def effects(h, formula="age + bmi + sex + smoker", **options):
    return ms.direct_regression(h, formula, transition="healthy->dead", progress=False, **options)


def refits(h, resamples=200, times=EFFECT_TIMES, **options):
    return effects(h, times=times, bootstrap=ms.Bootstrap(resamples, seed=1), **options)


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
