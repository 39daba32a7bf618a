"""The entries for comparisons with a population."""

import pandas as pd

import msengine as ms
from invariances.entries import (
    DENSITY,
    DRAWN,
    MODEL_BASED,
    SIMPLE,
    Change,
    Estimator,
    Exempt,
    bootstrap,
    calls,
    from_start,
    per_unit_of_time,
    table,
)

AGES = [0, 45, 52, 55, 56, 60, 63, 70, 130]  # With 130, the table is never taken to be in years.


def against(d):
    """The options that name the life table, which is in the study's own unit."""
    rates = pd.DataFrame(
        [
            (d.unit * age, sex, (0.01 + band / 200 + sex / 100) / d.unit)
            for band, age in enumerate(AGES)
            for sex in (0, 1)
        ],
        columns=["start", d.name("sex"), "rate"],
    )
    life_table = ms.LifeTable(rates, age="start", by=d.name("sex"))
    return {"life_table": life_table, "age": d.name("attained")}


def standard(d):
    return {"standard": {0: 2, d.unit * 55: 1}, "age": d.name("attained")}


def entry(function, variant, options, answers=None, **others):
    return Estimator(
        function, variant, options, answers or table(), data=lambda d: d.with_scale, **others
    )


COUNTS = ("observed", "expected", "person_time")
IN_BANDS = table(totals=COUNTS)
RATES = table(power=-1, totals=("observed", "person_time"))
CRUDE = Exempt([Change.UNIT], "It is a rate, as the estimate is.", columns=("crude",))

POPULATION = [
    entry(
        ms.standardized_ratios, "robust", lambda d: against(d) | {"breaks": d.at([2, 4])}, IN_BANDS
    ),
    entry(ms.standardized_ratios, "exact", against, IN_BANDS, cohorts=SIMPLE, exempt=[MODEL_BASED]),
    entry(ms.standardized_rates, "", standard, RATES, exempt=[CRUDE]),
    entry(ms.expected_survival, "", lambda d: against(d) | from_start(d)),
    entry(
        ms.expected_survival,
        "ederer2",
        lambda d: against(d) | from_start(d) | {"method": "ederer2"},
    ),
    entry(ms.net_survival, "", lambda d: against(d) | from_start(d) | standard(d)),
    entry(
        ms.net_survival,
        "aalen",
        lambda d: against(d) | {"s": d.at(1)},
        cohorts=SIMPLE,
        exempt=[MODEL_BASED],
    ),
    entry(
        ms.net_survival,
        "bootstrap",
        lambda d: against(d) | from_start(d) | {"bootstrap": bootstrap()},
        exempt=[DRAWN],
    ),
    entry(ms.life_years_lost, "", lambda d: against(d) | from_start(d), table(power=1)),
    entry(
        ms.life_years_lost,
        "ederer1",
        lambda d: against(d) | from_start(d) | {"method": "ederer1"},
        table(power=1),
    ),
    entry(
        ms.excess_hazards,
        "",
        lambda d: against(d) | {"formula": d.formula("sex"), "breaks": d.at([3])},
        table() | calls("summary"),
        exempt=[per_unit_of_time("Intercept"), DENSITY],
    ),
]
