"""Standardised risks against riskRegression's ate, on the rotterdam data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from competing_data import rotterdam
from helpers import close, quietly
from msengine.hazards.standardising import jump_means
from real_data import expected

OTHERS = "age + nodes + size + chemo"
TIMES = [365, 1826, 3652]


@cache
def model_of(case):
    h = rotterdam()
    if case != "competing":
        rows = h.to_frame().astype({"from": str})
        rows["to"] = np.where(rows["to"].notna(), "failed", None)
        h = ms.Histories(rows.assign(stop=rows["stop"] + (case == "untied") * rows["id"] / 1e4))
    if case == "strata":
        return ms.cox(h, OTHERS, strata="hormon", ties="breslow")
    return ms.cox(h, f"hormon + {OTHERS}", ties="breslow")


def tables(case, step, to):
    """Ours and R's: the two risks, their difference and their ratio."""
    with quietly():
        risks = model_of(case).standardize({"hormon": [0, 1]}, times=TIMES, step=step)
    risks = risks.select(to_state=to)
    contrasts = [
        ms.contrast(risks, reference={"hormon": 0}, kind=k) for k in ("difference", "ratio")
    ]
    wanted = expected("rotterdam_standardised").query("case == @case & step == @step & to == @to")
    return pd.concat([result.to_frame() for result in (risks, *contrasts)]), wanted


@pytest.mark.parametrize(
    ("case", "step", "to"),
    [
        ("survival", "exponential", "failed"),
        ("survival", "product", "failed"),
        ("strata", "exponential", "failed"),
        ("strata", "product", "failed"),
        ("competing", "product", "recurrence"),
        ("competing", "product", "dead"),
    ],
)
def test_risks_and_their_contrasts_are_those_of_ate(case, step, to, monkeypatch):
    found, wanted = tables(case, step, to)
    close(found["estimate"], wanted["estimate"], 1e-8)
    monkeypatch.setattr(jump_means, "_MOST_EXACT_WORK", 0)
    in_blocks, _ = tables(case, step, to)
    close(in_blocks["estimate"][:9], wanted["estimate"][:9], 1e-6)


def test_errors_are_those_of_ate_where_no_times_are_tied():
    found, wanted = tables("untied", "exponential", "failed")
    close(found["estimate"], wanted["estimate"], 1e-8)
    close(found["se"], wanted["se"], rtol=2e-4)


def test_ate_without_the_product_limit_differs_by_those_that_it_lets_fail_twice():
    """At a jump a it moves the share a to the causes, and takes only 1 - exp(-a) from the well."""
    found, wanted = tables("competing", "exponential", "recurrence")
    model = model_of("competing")
    people = rotterdam().to_frame().assign(hormon=0)
    jumps = np.unique(people.query("to.notna() & stop <= @TIMES[-1]")["stop"])
    fits = model._predictor.record.fits[0].hazards
    sizes = []
    for name in ("recurrence", "dead"):
        hazard = fits[0, rotterdam().states.index(name)]
        total = np.append(0, hazard.baseline.jump.cumsum())
        at_jumps = total[np.searchsorted(hazard.baseline.times, jumps, side="right")]
        sizes.append(
            np.outer(np.exp(hazard.design(people) @ hazard.beta), np.diff(at_jumps, prepend=0))
        )
    leaving = sum(sizes)
    before = np.exp(leaving - leaving.cumsum(axis=1))
    excess = (before * sizes[0] * (1 + np.expm1(-leaving) / leaving)).mean(axis=0).cumsum()
    at_times = excess[np.searchsorted(jumps, TIMES, side="right") - 1]
    assert 1e-5 < at_times.max() < 1e-3
    close(found["estimate"][:3] + at_times, wanted["estimate"][:3], 1e-8)
