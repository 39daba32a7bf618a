"""The tests of a regression over time: which coefficients they take, and which replicates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from msengine.data.wording import listed
from msengine.direct.coefficients import Problems, infer_coefficients
from msengine.direct.record import RegressionRecord
from msengine.direct.suprema import joint_test, zero_and_constant_tests
from msengine.exceptions import warn
from msengine.formulas.coding import Coding
from msengine.formulas.terms import INTERCEPT
from msengine.inference.intervals import correction_of
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine.results.hypothesis_tests import Tests
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap

_MULTIPLIERS = Bootstrap(seed=0, kind="multiplier")  # for a fit without replicates

# Gives the fit's problems. It is called only if they are needed, as it fails for a loaded fit.
GetProblems = Callable[[], Problems]


def term_tests(
    record: RegressionRecord, problems: GetProblems, numbers: list[int], terms: list[str]
) -> Tests:
    """For each of these paths, one test of all the terms."""
    columns = _tested_columns(record.coding, terms)
    parts = _inferred_parts(record, numbers)
    varies = any(record.coding.names[column] not in record.constant for column in columns)
    supremum = varies and any(part.times.size > 1 for part in parts.values())
    settings = record.settings
    notes: list[str] = []
    if settings.bootstrap is None and (supremum or not settings.analytic):
        settings = replace(settings, bootstrap=_MULTIPLIERS)
        replicated, notes = _bootstrapped(parts, problems(), settings)
        for part, with_replicates in zip(parts.values(), replicated, strict=True):
            part.replicates = with_replicates.replicates
    blocks = [part.only(columns) for part in parts.values()]
    table = pd.DataFrame(
        record.paths[number].label
        | joint_test(block, correction_of(block, settings), supremum=supremum)
        for number, block in zip(parts, blocks, strict=True)
    )
    if table["statistic"].isna().any():
        notes.append("Some tests are missing, for want of coefficients or of replicates.")
    warn(notes)
    return Tests(
        f"Tests of {listed(terms) if terms else 'all terms'}: {record.title}",
        [*settings.describe(), *notes],
        table,
        Result(record.title, (), blocks, settings=record.settings, quantity=record.quantity),
    )


def effect_tests(
    record: RegressionRecord, problems: GetProblems, bootstrap: Bootstrap | None
) -> Tests:
    """For each coefficient, the tests that it is zero and that it is constant."""
    parts = _inferred_parts(record, list(range(len(record.paths))))
    blocks = list(parts.values())
    settings = record.settings
    notes: list[str] = []
    if bootstrap is not None or settings.bootstrap is None:
        settings = replace(settings, bootstrap=bootstrap or _MULTIPLIERS)
        blocks, notes = _bootstrapped(parts, problems(), settings)
    warn(notes)
    return Tests(
        f"Simultaneous tests: {record.title}",
        [*settings.describe(), *notes],
        zero_and_constant_tests(blocks, record.constant, settings),
        Result(record.title, (), blocks, settings=settings, quantity=record.quantity),
    )


def _tested_columns(coding: Coding, terms: list[str]) -> list[int]:
    if terms:
        return sorted({column for term in terms for column in coding.columns_of(term)})
    if coding.names == [INTERCEPT]:
        raise ValueError("The formula has no term to test but the intercept.")
    return [column for column, name in enumerate(coding.names) if name != INTERCEPT]


def _inferred_parts(record: RegressionRecord, numbers: list[int]) -> dict[int, Curves]:
    """Of those of the paths that have a sample: the coefficients at the times with errors."""
    parts = {}
    for number in numbers:
        if (solution := record.paths[number].coefficients) is None:
            continue
        block = record.blocks[number]
        parts[number] = replace(
            block.at(solution.inferred),
            columns={name: values[:, solution.inferred] for name, values in block.columns.items()},
            replicates=block.replicates,
            roots=block.roots,
        )
    if not parts:
        raise ValueError("Nothing was estimated, so there is nothing to test.")
    return parts


def _bootstrapped(
    parts: dict[int, Curves], problems: Problems, settings: Settings
) -> tuple[list[Curves], list[str]]:
    """The same coefficients with the inference of these settings, and notes."""
    blocks = [part.at(np.arange(part.times.size)) for part in parts.values()]
    chosen = [problem for number, problem in enumerate(problems) if problem and number in parts]
    return blocks, infer_coefficients(chosen, blocks, settings)[1]
