"""The log hazard ratios of many profiles, without a centred copy of their design."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.sample import TIME_IN_STATE
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.profiles import LogHazards, PredictionRequest
from msengine.hazards.standardising.jump_blocks import RatioDesign
from msengine_kernels.compiling import Floats, Positions

_SHARES_OF_SPAN = np.array([0.02, 0.2, 0.5, 0.9])


def ratio_design(fit: FittedCox, pair: Pair, columns: Floats) -> tuple[Floats, RatioDesign]:
    """The log hazard ratios at rows of the transition's own columns, and how they are made."""
    hazard = fit.hazards[pair]
    (at_zero,) = hazard.centred(np.zeros((1, columns.shape[1])))
    logs = columns @ hazard.beta[hazard.coefficients] + at_zero @ hazard.beta
    centre = np.append(np.zeros(hazard.offset), -at_zero)
    return logs, RatioDesign(columns, hazard.offset + hazard.coefficients, centre)


def _other_readings(
    fit: FittedCox, pair: Pair, request: PredictionRequest
) -> Iterator[dict[str, Any]]:
    """Of the clocks that covariates interact with, since profiles differ anew at each."""
    hazard = fit.hazards[pair]
    coding = hazard.columns.coding
    for clock in hazard.clocks:
        if any(clock in used and len(used) > 1 for used in coding.variables_by_term.values()):
            readings = coding.levels.get(clock)
            if readings is None:
                elapsed = (request.times[-1] - request.entered) * _SHARES_OF_SPAN
                begin = 0.0 if clock == TIME_IN_STATE else request.entered
                readings = pd.Index(np.unique(fit.steps.value(clock, begin + elapsed)))
            yield from (hazard.clocks | {clock: reading} for reading in readings)


def log_hazards(
    fit: FittedCox, request: PredictionRequest, frame: pd.DataFrame, columns: dict[Pair, Floats]
) -> LogHazards:
    """`columns` are each transition's at the rows of the frame, for one reading of its clocks."""
    values = []
    designs = []
    for pair, first in columns.items():
        others = [
            fit.hazards[pair].columns.apply(frame.assign(**readings))
            for readings in _other_readings(fit, pair, request)
        ]
        scale = 1 / np.sqrt(1 + len(others))
        for some in (first, *others):
            logs, design = ratio_design(fit, pair, some)
            values.append(np.nan_to_num(logs) * scale)
            designs.append((design, scale))
    return LogHazards(np.column_stack(values), partial(_add_gradient, designs))


def _add_gradient(
    designs: list[tuple[RatioDesign, float]], profiles: Positions, slopes: Floats, gradient: Floats
) -> None:
    for (design, scale), in_logs in zip(designs, slopes, strict=True):
        in_columns = np.nan_to_num(design.columns[profiles]).T @ in_logs
        design.add_gradient(scale * in_columns, scale * in_logs.sum(axis=0), gradient)
