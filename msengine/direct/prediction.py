"""The fitted curves of a regression over time, for given covariates."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from msengine.data.wording import counted, gigabytes
from msengine.direct.linearisation import PathLinearisation
from msengine.direct.record import FittedPath, RegressionRecord, blank_curves
from msengine.direct.solver import probabilities
from msengine.inference.linearisation import infer
from msengine.inference.resampling import MOST_BYTES, OWN_DRAWS, summarise
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine_kernels.compiling import Bools, Floats

_VALUES_PER_ESTIMATE = 8  # itself, its errors and limits, and what they are made from


def curve_labels(path: FittedPath, profiles: list[dict[str, Hashable]]) -> list[dict[str, Any]]:
    """The label of each profile comes between those of the group and of the outcome."""
    outcome = {name: path.label[name] for name in ("s", "from", "to") if name in path.label}
    group = {name: value for name, value in path.label.items() if name not in outcome}
    return [group | profile | outcome for profile in profiles]


def uses_missing(x: Floats, coefficients: Floats) -> Bools:
    """(..., rows, times): a row of x needs a missing one of coefficients (..., terms, times)."""
    return (x != 0).astype(float) @ np.isnan(coefficients) > 0


def check_prediction_size(rows: int, paths: list[FittedPath]) -> None:
    values = sum(_VALUES_PER_ESTIMATE * path.grid.times.size for path in paths)
    values += sum(path.replicates[:, 0].size for path in paths if path.replicates is not None)
    needed = 8 * rows * values
    if not rows or needed > MOST_BYTES:
        raise ValueError(
            f"Curves for {counted(rows, 'row')} need {gigabytes(needed)}. Give at least one row, "
            f"and few enough rows and times to stay under {gigabytes(MOST_BYTES)}."
        )


def predicted(
    record: RegressionRecord, paths: list[FittedPath], profiles: list[dict[str, Any]], x: Floats
) -> tuple[list[Curves], list[str]]:
    """A block for each path with a curve for each row of the design x, and notes."""
    blocks = []
    notes = []
    for number, path in enumerate(paths):
        labels = curve_labels(path, profiles)
        grid = path.grid
        if (solution := path.coefficients) is None:
            blocks.append(blank_curves(labels, grid, record.settings))
            continue
        used = x[:, solution.columns]
        rows = solution.basis.rows(used)
        estimate, slopes = probabilities(rows @ solution.beta.T, solution.link)
        estimate[solution.undetermined(used, np.arange(grid.times.size))] = np.nan
        curves = Curves(labels, grid.times, estimate, floor=record.floor, ceiling=record.ceiling)
        curves.shown = grid.shown
        curves.start = (grid.times[0], estimate[:, 0]) if grid.jumps else None
        part = curves.at(solution.inferred)
        if path.replicates is not None:
            replicates = path.replicates[:, solution.columns]
            notes += _add_replicates(part, used, replicates, solution.link, record.settings)
        elif path.covariances is not None:
            prediction = PathLinearisation(path.covariances).prediction(
                part, rows, source=number, slopes=slopes[:, solution.inferred]
            )
            infer([prediction], record.settings, OWN_DRAWS)
        if record.settings.wanted:
            curves.adopt(part, solution.inferred)
        blocks.append(curves)
    return blocks, notes


def _add_replicates(
    curves: Curves, x: Floats, coefficients: Floats, link: int, settings: Settings
) -> list[str]:
    """Replicates of either kind pass through the link, so they need no data and no new draws."""
    assert settings.bootstrap is not None
    predictors = np.where(uses_missing(x, coefficients), np.nan, x @ np.nan_to_num(coefficients))
    replicates = probabilities(predictors, link)[0]
    return summarise([curves], [replicates], settings)
