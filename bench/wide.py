"""The wide registry, and our side of each of its workloads.

This file uses only the public interface of release 0.2.0, and nothing else in `bench`. So it can
time a workload under any release: `python -P wide.py NAME SUBJECTS REPEATS TABLE.parquet`.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import msengine as ms

YEAR = 365.25
TIMES = np.linspace(1, 15, 20)
STATES = ["well", "ill", "dead"]
PREVALENCES = [0.3, 0.2, 0.15, 0.1, 0.08, 0.05, 0.04, 0.03, 0.02, 0.01]
COMORBIDITIES = [f"c{number}" for number in range(len(PREVALENCES))]

# By their number of columns, with the intercept.
FORMULAS = {5: "treated + age + bmi + sex"}
FORMULAS[10] = f"{FORMULAS[5]} + egfr + stage + c0"
FORMULAS[25] = " + ".join([FORMULAS[10], "region", "education", *COMORBIDITIES[1:]])
FORMULAS[100] = (
    f"{FORMULAS[25]} + C(hospital) + sex:(age + bmi + egfr)"
    " + treated:(age + bmi + egfr + sex + stage + region + education)"
)
FORMULA = FORMULAS[25]


def _people(generator, n):
    def factor(levels, shares=None):
        return pd.Categorical.from_codes(generator.choice(len(levels), n, p=shares), levels)

    people = pd.DataFrame({"id": np.arange(n)})
    people["age"] = generator.normal(65, 11, n).round(1)
    people["bmi"] = generator.normal(27, 4, n).round(1)
    people["egfr"] = generator.normal(75, 18, n).round()
    people["sex"] = generator.integers(2, size=n)
    people["year"] = generator.integers(2000, 2020, n)
    people["hospital"] = generator.integers(60, size=n)
    people["stage"] = factor(["I", "II", "III", "IV"], [0.35, 0.3, 0.25, 0.1])
    people["region"] = factor(["A", "B", "C", "D", "E"])
    people["education"] = factor(["long", "medium", "short"])
    for name, prevalence in zip(COMORBIDITIES, PREVALENCES, strict=True):
        people[name] = generator.binomial(1, prevalence, n)
    return people


def episodes(n, *, days=False):
    """Cancer patients, followed until 2024. Times are in years, and with `days` in whole days."""
    generator = np.random.default_rng(1)
    people = _people(generator, n)
    age = (people["age"].to_numpy() - 65) / 10
    sex = people["sex"].to_numpy()
    burden = sum(people[name].to_numpy() for name in COMORBIDITIES)
    spread = np.array([0, 0.3, 0.7, 1.2])[people["stage"].cat.codes]
    treated = generator.binomial(1, 1 / (1 + np.exp(0.5 + 0.4 * age - 0.5 * spread)))
    people["treated"] = treated

    def wait(rate, log_ratio):
        return generator.standard_exponential(n) / (rate * np.exp(log_ratio))

    def recorded(years):
        return np.ceil(years * YEAR) if days else years

    to_ill = wait(0.06, 0.2 * age + spread + 0.1 * burden - 0.3 * treated)
    to_dead = recorded(wait(0.025, 0.7 * age + 0.25 * burden + 0.2 * sex))
    while_ill = recorded(wait(0.15 * (1 + 0.1 * to_ill), 0.4 * age + 0.5 * spread + 0.1 * burden))
    to_ill = recorded(to_ill)
    closing = 2024 - people["year"].to_numpy() - generator.random(n)
    end = recorded(np.minimum(closing, wait(1 / 150, 0)))

    falls_ill = to_ill < np.minimum(to_dead, end)
    ill = np.flatnonzero(falls_ill)
    leaves = np.append(np.minimum(to_ill, to_dead), (to_ill + while_ill)[ill])
    dies_well = (to_dead <= to_ill) & (to_dead <= end)
    first_target = np.select([falls_ill, dies_well], [1, 2], -1)
    second_target = np.where(leaves[n:] <= end[ill], 2, -1)
    person = np.append(np.arange(n), ill)
    unit = YEAR if days else 1.0
    frame = people.take(person)
    frame.index = pd.RangeIndex(person.size)
    frame["from"] = pd.Categorical.from_codes(np.repeat([0, 1], [n, ill.size]), STATES)
    frame["to"] = pd.Categorical.from_codes(np.append(first_target, second_target), STATES)
    frame["start"] = np.append(np.zeros(n), to_ill[ill]) / unit
    frame["stop"] = np.minimum(leaves, end[person]) / unit
    return frame


def registry(n, *, days=False):
    return ms.Histories(episodes(n, days=days))


def direct_refits(h, formula=FORMULA, resamples=200):
    boot = ms.Bootstrap(resamples, seed=1)
    return ms.direct_regression(
        h, formula, transition="well->dead", times=TIMES, bootstrap=boot, progress=False
    )


def cox_refits(h, formula=FORMULA, resamples=200):
    return ms.cox(h, formula, bootstrap=ms.Bootstrap(resamples, seed=1), progress=False)


def _predictions(n, *, clock, profiles):
    frame = episodes(n, days=True)
    model = ms.cox(ms.Histories(frame), FORMULA, clock=clock, progress=False)
    return partial(model.predict, frame.head(profiles), times=TIMES)


def _default_direct_regression(n):
    h = registry(n, days=True)
    return partial(ms.direct_regression, h, FORMULA, transition="well->dead", progress=False)


def _pseudo_regression(n):
    h = registry(n)
    return partial(ms.pseudo_regression, h, FORMULA, state="dead", times=TIMES, progress=False)


# Each takes the number of subjects, and gives the call to time.
CALLS = {
    "W3": partial(_predictions, clock="forward", profiles=1000),
    "W4": partial(_predictions, clock="reset", profiles=4),
    "W5": _default_direct_regression,
    "W6": _pseudo_regression,
}


def main(name, subjects, repeats, path):
    """Print the median time after warm-up, and write the answer."""
    warnings.simplefilter("ignore", ms.MsengineWarning)
    call = CALLS[name](int(subjects))
    call().to_frame().to_parquet(path)
    seconds = []
    for _ in range(int(repeats)):
        began = time.perf_counter()
        call().to_frame()
        seconds.append(time.perf_counter() - began)
    print(np.median(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
