"""In a large confounded sample with dependent censoring, one right model of the two is enough."""

from functools import cache

import numpy as np
import pytest

import msengine as ms
from validation.cases.adjusted import RIGHT, WRONG, Confounded, truth


@cache
def sample():
    return Confounded(censoring_effect=1.5)(np.random.default_rng(1), 60_000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
@pytest.mark.parametrize(
    ("treatment", "outcome", "censoring", "unbiased"),
    [
        (RIGHT, WRONG, "z", True),
        (WRONG, RIGHT, "z", True),
        (WRONG, WRONG, "z", False),
        (RIGHT, RIGHT, None, False),
    ],
)
def test_which_models_must_be_right(treatment, outcome, censoring, unbiased):
    table = ms.adjusted_probabilities(
        sample(),
        "x",
        treatment_formula=treatment,
        outcome_formula=outcome,
        censoring_formula=censoring,
        times=4,
    ).to_frame()
    true = [truth(row.to, row.x, 4, s=0, treated=False, area=False) for row in table.itertuples()]
    largest = (np.abs(table["estimate"] - true) / table["se"]).max()
    assert largest < 3 if unbiased else largest > 4
