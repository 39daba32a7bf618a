"""One result of each kind, and what each must give again after loading.

`python tests/saved_examples.py tests/saved/N` keeps them, once, for a new format version N.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from helpers import quietly

ILLNESS_DEATH = {"healthy->ill": 0.1, "healthy->dead": 0.04, "ill->dead": 0.15}
PROFILES = pd.DataFrame({"age": [55.0, 65], "bmi": 27, "sex": [0, 1], "place": ["north", "south"]})
PROFILES = PROFILES.assign(years=PROFILES["age"], smoker=0, birth=1950)
BOOT = ms.Bootstrap(5, seed=1, interval="normal")  # as in the files of version 1


def registry():
    frame = ms.simulate_registry(300, seed=1).to_frame()
    frame[["start", "stop"]] = np.ceil(frame[["start", "stop"]] * 2) / 2
    frame["place"] = np.where(frame["id"] % 2, "north", "south")
    frame["band"], frame["id"] = (
        pd.cut(frame["age"], [0, 60, 200]),
        frame["id"].map("P{:05}".format),
    )
    with quietly():
        return ms.Histories(frame, zero_length="merge")


def visits():
    stays = registry().to_frame()
    opening = stays[stays["start"] == 0].assign(time=0.0, state="healthy")
    closing = stays.assign(time=stays["stop"], state=stays["to"].fillna(stays["from"]))
    frame = pd.concat([opening, closing])[["id", "time", "state", "age", "sex"]]
    return ms.Visits(frame, exact="dead")


def life_table():
    rates = pd.DataFrame(
        {"age": [0, 5, 0, 5], "sex": [0, 0, 1, 1], "rate": [0.03, 0.05, 0.04, 0.06]}
    )
    return ms.LifeTable(rates, transition="healthy->dead", period=None, by="sex")


DIRECT = {"transition": "healthy->dead", "times": [4, 8]}
MAKE = {
    "probabilities": lambda h: ms.transition_probabilities(
        h, times=[5, 2], by="band", bootstrap=BOOT
    ),
    "occupation": ms.state_occupation,
    "tests": lambda h: ms.logrank(h, by="place"),
    "baseline": lambda h: ms.baseline_table(h.label(time_unit="years"), "age", by="place"),
    "pseudo_values": lambda h: ms.pseudo_values(h.subset("age > 70"), times=[5]),
    "direct": lambda h: ms.direct_regression(h, "bs(age, df=3) + C(place, contr.sum)", **DIRECT),
    "direct_bootstrap": lambda h: ms.direct_regression(
        h, "center(age) + C(bmi > 27)", constant="center(age)", bootstrap=BOOT, **DIRECT
    ),
    "pseudo": lambda h: ms.pseudo_regression(h, "poly(age, 2) + sex", state="dead", times=[4, 8]),
    "cox": lambda h: ms.cox(h, "age + np.log(bmi)", strata="place", splines={"age": ms.PSpline()}),
    "cox_bootstrap": lambda h: ms.cox(
        h, "scale(age) + place", by="sex", bootstrap=ms.Bootstrap(5, seed=1, kind="multiplier")
    ),
    "cox_robust": lambda h: ms.cox(h, "age", clock="reset", strata="place", variance="robust"),
    "cox_clocks": lambda h: ms.cox(
        h,
        dict.fromkeys(ILLNESS_DEATH, "age") | {"ill->dead": "age + C(time_in_state)"},
        time_steps={"time_in_state": [2]},
    ),
    "fine_gray": lambda h: ms.fine_gray(
        h, "age + sex", transition="healthy->ill", strata="place", censoring_strata="sex"
    ),
    "fine_gray_bootstrap": lambda h: ms.fine_gray(
        h, "age", transition="healthy->ill", by="sex", bootstrap=BOOT
    ),
    "additive": lambda h: ms.additive(h, "age + sex", times=[4, 8]),
    "additive_bootstrap": lambda h: ms.additive(h, "sex", times=[4, 8], bootstrap=BOOT),
    "additive_robust": lambda h: ms.additive(h, "sex + place", times=[4, 8], variance="robust"),
    "poisson": lambda h: ms.poisson(
        h.add_scale("years", at_entry="age"), "place", splines={"years": 3}
    ),
    "parametric": lambda h: ms.parametric(h, "age", family="gompertz", bootstrap=BOOT),
    "parametric_families": lambda h: ms.parametric(
        h,
        {"healthy->ill": "age + sex:log(current_time)", "healthy->dead": "1", "ill->dead": "age"},
        family={"healthy->ill": "royston_parmar", "ill->dead": "lognormal"},
        knots=1,
    ),
    "standardized_ratios": lambda h: ms.standardized_ratios(
        h.add_scale("age", at_entry="age"), life_table(), by="state", variance="jackknife"
    ),
    "excess_hazards": lambda h: ms.excess_hazards(
        h.merge_states({"alive": ["healthy", "ill"]}).add_scale("age", at_entry="age"),
        life_table().to_frame().eval("rate = rate / 2"),
        "place",
    ),
    "adjusted": lambda h: ms.adjusted_probabilities(
        h, "place", treatment_formula="age + sex", censoring_formula="age", times=[4, 8]
    ),
    "accuracy": lambda h: ms.accuracy({"a": ms.cox(h, "age"), "b": ms.cox(h, "sex")}, h, **DIRECT),
    "concordance": lambda h: ms.concordance("age", h, by="place", bootstrap=BOOT),
    "panel": lambda _: ms.panel(
        visits(), "age", transitions=list(ILLNESS_DEATH), life_table=life_table()
    ),
}


def answers(result):
    """Tables of all that a loaded result is to do."""
    with quietly():
        found = [result.to_frame()]
        if isinstance(result, ms.RegressionFit):
            found.append(result.predict(PROFILES).to_frame())
        elif hasattr(result, "predict"):
            found.append(result.predict(PROFILES, times=[3, 6]).to_frame())
        if isinstance(result, ms.CoxModel | ms.FineGrayModel):
            found.append(result.hazard_ratios("age", reference=60, values=[50, 70]).to_frame())
        if isinstance(result, ms.Accuracy):
            found.append(result.calibration().to_frame())
            found.append(ms.contrast(result, reference={"model": "a"}).to_frame())
        if isinstance(result, ms.RateModel):
            found.append(result.rates(PROFILES.assign(current_time=2)))
        return [*found, result.summary()] if hasattr(result, "summary") else found


def numbers(result):
    tables = [table.select_dtypes("number") for table in answers(result)]
    return np.concatenate([table.to_numpy(dtype=float).ravel() for table in tables])


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True)
    for name, make in MAKE.items():
        with quietly():
            made = make(registry())
        made.save(folder / f"{name}.msengine")
        np.save(folder / f"{name}.npy", numbers(made))
