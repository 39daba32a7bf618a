"""Adjusted comparisons by weighting on the wide registry, against the subjects and a Cox fit."""

import warnings
from functools import partial

import msengine as ms
from bench import wide
from bench.measure import Line, timed

SIZES = [10**4, 10**5, 10**6]
CONFOUNDERS = wide.FORMULA.removeprefix("treated + ")
WORK = {
    "weighted": {},
    "weighted, 1,000 multipliers": {"bootstrap": ms.Bootstrap(1000, seed=1, kind="multiplier")},
    "weighted, with a censoring model": {"censoring_formula": CONFOUNDERS},
    "doubly robust": {"outcome_formula": CONFOUNDERS},
}


def weighting():
    """Each has errors at 20 times, for two arms and three states."""
    for n in SIZES:
        h = wide.registry(n)
        run = partial(timed, warm=n == SIZES[0])
        cox = run(partial(ms.cox, h, wide.FORMULA, progress=False))[0]
        common = {"treatment_formula": CONFOUNDERS, "times": wide.TIMES, "progress": False}
        for work, options in WORK.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ms.MsengineWarning)
                seconds = run(
                    partial(ms.adjusted_probabilities, h, "treated", **common, **options)
                )[0]
            detail = f"{seconds / cox:.1f} times three Cox models"
            yield Line("weighting", f"{work}; n = {n}", seconds, "s", detail=detail)
