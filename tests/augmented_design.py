"""Sources of the sizes in Zeng, Cook and Lee (2019), from known rates.

`python tests/augmented_design.py 200` prints the bias and coverage over that many trials.
"""

import sys

import numpy as np
import pandas as pd

import msengine as ms

TRANSITIONS = ["healthy->ps", "ps->psa", "healthy->dead", "ps->dead", "psa->dead"]
SEXES, BREAKS = pd.DataFrame({"sex": [0, 1]}), [30, 60]
ONSET, PROGRESSION, RATIO, EFFECTS = [0.003, 0.005, 0.007], [0.01, 0.02, 0.04], 1.4, (0.37, -0.27)
TRUTH = np.concatenate(
    [
        [np.log(rates[0]), effect, *np.log(np.divide(rates[1:], rates[0]))]
        for rates, effect in zip((ONSET, PROGRESSION), EFFECTS, strict=True)
    ]
    + [np.log([RATIO, RATIO])]
)

MORTALITY = pd.MultiIndex.from_product(
    [range(0, 100, 10), range(1920, 2020, 20), [0, 1]], names=["age", "period", "sex"]
).to_frame(index=False)
MORTALITY["rate"] = np.exp(MORTALITY.eval("-8 + 0.075 * age - 0.01 * (period - 1920) - 0.4 * sex"))
TABLE = ms.LifeTable(MORTALITY, transition="healthy->dead", by="sex")
RATES = [ms.Piecewise(BREAKS, ONSET), ms.Piecewise(BREAKS, PROGRESSION), 1, RATIO, RATIO]
PROCESS = ms.MarkovProcess(
    dict(zip(TRANSITIONS, RATES, strict=True)),
    rate_ratios={"sex": dict(zip(TRANSITIONS, np.exp(EFFECTS), strict=False))},
    life_table=TABLE,
)


def sources(seed, sizes=(14_351, 657, 1_341)):
    def population(k, n):
        return PROCESS.simulate_population(
            SEXES, n=n, births=(1920, 1990), until=2015, seed=3 * seed + k
        )

    return [
        ms.sample_survey(population(0, 2 * sizes[0]), date=2001, n=sizes[0], seed=seed),
        ms.sample_cohort(
            population(1, 20 * sizes[1]),
            date=2006,
            state="ps",
            n=sizes[1],
            visit_every=1,
            seed=seed,
        ),
        ms.sample_cohort(
            population(2, 35 * sizes[2]), date=2000, state="psa", n=sizes[2], seed=seed
        ),
    ]


def fit(samples, **options):
    options = {"transitions": TRANSITIONS, "breaks": BREAKS, "life_table": TABLE} | options
    return ms.panel(samples, "sex", **options)


if __name__ == "__main__":
    trials = pd.concat(
        fit(sources(seed)).to_frame().assign(truth=TRUTH) for seed in range(int(sys.argv[1]))
    )
    trials = trials.eval("bias = estimate - truth").eval("coverage = lower < truth < upper")
    print(trials.groupby(["from", "to", "term"], sort=False)[["bias", "se", "coverage"]].mean())
