"""Repeat a case, and summarise its findings with their Monte Carlo errors."""

import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import msengine as ms
from validation.cases import CASES
from validation.cases.case import RESAMPLES
from validation.findings import LEVEL, Finding

COVERAGE = (0.93, 0.98)  # what a limit or a band is held to
SIZE = (0.0, 0.075)
_WARNED = 0.9  # A figure is excused if this share of the calls warned that the sample is too small.
Outcome = list[Finding] | str  # the text of the error, if the trial raised one


def trial(name: str, n: int, seed: int, resamples: int | None, number: int) -> Outcome:
    """Depends on its arguments alone, so any process may run it, in any order."""
    case = CASES[name]
    RESAMPLES.set(resamples)
    random = np.random.default_rng([seed, zlib.crc32(name.encode()), n, number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsengineWarning)  # Missing answers are counted.
        sample = case.sample(random, n)
        try:
            return list(case.analyse(sample, int(random.integers(2**31))))
        except (ValueError, ArithmeticError) as error:
            return f"{type(error).__name__}: {error}"


def summarise(outcomes: list[Outcome]) -> pd.DataFrame:
    """One row per target. `rate` is among the trials with an answer, and `failed` is the rest."""
    found: dict[tuple[str, str], list[Finding]] = {}
    for outcome in outcomes:
        for finding in outcome if isinstance(outcome, list) else ():
            found.setdefault(finding[:2], []).append(finding)
    raised = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    message = "; ".join(f"{count} x {text}" for text, count in raised.most_common(3))
    rows = [
        {"measure": measure, "target": target, "trials": len(outcomes)}
        | _figures(findings, LEVEL if measure == "size" else 1 - LEVEL, len(outcomes))
        | {"raised": message}
        for (measure, target), findings in (found or {("limits", "nothing"): []}).items()
    ]
    return pd.DataFrame(rows)


def _figures(findings: list[Finding], nominal: float, trials: int) -> dict:
    table = pd.DataFrame([each[2:] for each in findings], columns=Finding._fields[2:], dtype=float)
    table = table[table["hit"].notna()]
    usable, rate = len(table), table["hit"].mean()
    mc_error = np.sqrt(nominal * (1 - nominal) / usable) if usable else np.nan
    low, high = SIZE if nominal == LEVEL else COVERAGE
    warned = table["warned"].mean()
    excused = warned >= _WARNED
    return {
        "failed": trials - usable,
        "nominal": nominal,
        "rate": rate,
        "mc_error": mc_error,
        "warned": warned,
        "outside": not (low <= rate <= high or excused),
        "miss": not (low - 2 * mc_error <= rate <= high + 2 * mc_error or excused),
        "bias": table["error"].mean(),
        "bias_mc_error": table["error"].sem(),
        "sd": table["error"].std(),
        "mean_se": table["se"].mean(),
    }


def run(
    name: str, n: int, trials: int, seed: int, resamples: int | None, mapper: Callable
) -> pd.DataFrame:
    table = summarise(list(mapper(partial(trial, name, n, seed, resamples), range(trials))))
    return pd.concat(
        [pd.DataFrame({"case": name, "n": n, "seed": seed}, table.index), table], axis=1
    )
