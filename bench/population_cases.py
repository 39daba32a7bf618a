"""The benchmarks of comparisons with a population."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from bench.measure import Line, gap, ratio, run_r, skipped, timed

YEAR = 365.25
TIMES = [1, 5, 10]
DAYS = np.arange(1, 3653) / YEAR
SMALL = 20_000  # for relsurv, whose time grows with the subjects times the days


def mortality():
    """By single years, in the order of an R array of age, sex and year."""
    axes = {"period": range(1990, 2036), "sex": ["male", "female"], "age": range(110)}
    cells = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    log_rate = 0.095 * cells["age"] - 0.015 * (cells["period"] - 2000) - 10.3
    return cells.assign(rate=np.exp(log_rate - 0.45 * (cells["sex"] == "female")))


def life_table():
    return ms.LifeTable(mortality(), by="sex")


def cohort(n, whole_days=True):
    """Cancer patients of 2000 to 2019, followed to the end of 2021."""
    generator = np.random.default_rng(1)
    age = generator.beta(5, 2.5, n) * 80 + 15
    period = generator.uniform(2000, 2020, n)
    female = generator.random(n) < 0.5
    stage = generator.integers(1, 5, n)
    rate = np.exp(0.095 * age - 0.015 * (period - 2000) - 10.3 - 0.45 * female)
    other = np.log1p(0.08 * generator.exponential(size=n) / rate) / 0.08
    cancer = generator.weibull(0.7, n) * np.exp(4.5 - 0.8 * stage)
    stop = np.minimum(np.minimum(other, cancer), 2022 - period)
    frame = pd.DataFrame({"id": np.arange(n), "from": "alive", "start": 0.0})
    return frame.assign(
        to=np.where(stop < 2022 - period, "dead", None),
        stop=np.ceil(stop * YEAR) / YEAR if whole_days else stop,
        age=age,
        period=period,
        sex=np.where(female, "female", "male"),
        stage=stage,
    )


def histories(frame):
    h = ms.Histories(frame)
    return h.add_scale("age", at_entry="age").add_scale("period", at_entry="period")


WORK = {
    "SMR": ms.standardized_ratios,
    "SMRs by stage, age and follow-up": partial(
        ms.standardized_ratios, by="stage", breaks={"age": [50, 60, 70, 80], "current_time": TIMES}
    ),
    "standardised rates": lambda h, _: ms.standardized_rates(h, "who", ages=[40], by="sex"),
    "Ederer I, daily": partial(ms.expected_survival, times=DAYS),
    "Hakulinen, daily": partial(ms.expected_survival, times=DAYS, method="hakulinen"),
    "net survival, daily": partial(ms.net_survival, times=DAYS),
    "net survival, standardised, jackknife": partial(
        ms.net_survival, times=TIMES, standard="icss1", variance="jackknife"
    ),
    "excess hazards": partial(ms.excess_hazards, formula="sex + C(stage)", breaks=[1, 2, 5, 10]),
    "life years lost": partial(ms.life_years_lost, times=10),
}


def _against_r(n, package, work, answer):
    """The seconds of R and of ours, and how far the answers are apart."""
    frame = cohort(n)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(cohort_file := Path(folder, "cohort.csv"), index=False)
        mortality().to_csv(table_file := Path(folder, "table.csv"), index=False)
        printed = run_r(package, "population.R", work, cohort_file, table_file)
    if printed is None:
        return None
    theirs, *numbers = map(float, printed.split())
    ours, result = timed(partial(answer, histories(frame), life_table()), 3)
    return ours, theirs, gap(result.to_frame()["estimate"], numbers)


def population():
    net = partial(ms.net_survival, times=TIMES, step="exponential")
    for n, package, work, answer, allowed in (
        (10**6, "survival", "pyears", ms.standardized_ratios, 1e-9),
        (10**6, "survival", "survexp", partial(ms.expected_survival, times=TIMES), 1e-9),
        (SMALL, "relsurv", "rs.surv", net, 1e-4),
    ):
        found = _against_r(n, package, work, answer)
        if found is None:
            yield skipped("P1", f"R {package}")
            continue
        ours, theirs, difference = found
        yield ratio("P1", f"as {work}, n = {n:,}", ours, work, theirs, 1, difference, allowed)
    table = life_table()
    h = histories(cohort(10**6))
    cases = [(name, h, work) for name, work in WORK.items()]
    untied = histories(cohort(10**6, whole_days=False))
    cases.append(("net survival, at every untied exit", untied, ms.net_survival))
    for name, data, work in cases:
        seconds = timed(partial(work, data, table))[0]
        yield Line("P2", f"{name}, n = 1e6", seconds, "s", "< 10 s", seconds < 10)
