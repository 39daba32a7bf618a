"""Hazard-ratio curves of one covariate against a reference value."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.histories import Histories
from msengine.data.scales import ENTRY_TIME
from msengine.data.times import as_numbers
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import summarise
from msengine.inference.settings import Settings
from msengine.regression.cox.checks import label_of
from msengine.regression.cox.component import Component
from msengine.regression.cox.stacking import Part
from msengine.regression.hazard_design import any_readings
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats


def covariate_values(h: Histories, variable: str, values: Any) -> Floats:
    if variable in h._covariates and h._covariates[variable].dtype.kind not in "iufb":
        raise ValueError(f"{variable!r} is not numeric. Its hazard ratios are in to_frame().")
    if values is not None:
        return as_numbers("values", values)
    if variable not in h._covariates and variable != ENTRY_TIME:
        raise ValueError(f"Give the values= of {variable!r} to report.")
    seen = h._covariates.get(variable, h._episodes.entered)
    return np.linspace(seen.min(), seen.max(), 100)


def _differences(
    component: Component, part: Part, variable: str, values: Floats, at: pd.DataFrame | None
) -> Floats:
    """The design at each value less that at the last, (values - 1, coefficients)."""
    spec, coding = component.spec, part.columns.coding
    if at is None and any(variable in used and len(used) > 1 for used in coding.variables_by_term):
        raise ValueError(f"{variable!r} interacts with other covariates. Give their values as at=.")
    clocks = any_readings(spec.formulas[part.pair], coding, spec.h)
    others = spec.h._covariates[[name for name in coding.variables if name not in clocks]]
    others = others.take(component.group.rows.row).dropna()[:1].assign(**clocks)
    if at is not None:
        others = others.assign(**at.iloc[0].to_dict())
    design = part.columns.apply(
        others.iloc[np.zeros(values.size, dtype=int)].assign(**{variable: values})
    )
    x = np.zeros((values.size - 1, component.size))
    x[:, part.coefficients] = design[:-1] - design[-1]
    return x


def ratio_curve(
    component: Component,
    part: Part,
    replicates: Floats | None,
    settings: Settings,
    variable: str,
    values: Floats,
    reference: float,
    at: pd.DataFrame | None,
    sandwich: bool,
) -> tuple[Curves, list[str]]:
    """Limits and bands are made on the log scale."""
    grid, order = np.unique(values, return_inverse=True)
    x, solution, notes = (
        _differences(component, part, variable, np.append(grid, reference), at),
        component.solution,
        [],
    )
    log_ratio = np.where((x[:, ~solution.known] != 0).any(axis=1), np.nan, x @ solution.beta)
    logs = Curves(
        [label_of(component, part) | {"term": variable}],
        grid,
        log_ratio[None],
        null=0.0,
        shown=order,
    )
    if np.isnan(log_ratio).any():
        notes.append("Hazard ratios are missing where their coefficients are.")
    if settings.bootstrap and replicates is not None:
        used = x.any(axis=0)
        draws = (replicates[:, used, 0] @ x[:, used].T)[:, None]
        notes += summarise([logs], [draws], settings.bootstrap, settings.confidence_level)
        logs.replicates = np.exp(draws)
    elif settings.analytic:
        covariance = component.covariance(settings.variance)
        if sandwich and settings.variance != "robust":
            covariance = covariance @ solution.information @ covariance
        variance = np.maximum(((x @ covariance) * x).sum(axis=1), 0)
        add_limits(logs, np.sqrt(variance)[None], settings.confidence_level)
    ratio = np.exp(logs.estimate)
    columns = {
        name: own * ratio if name == "se" else own if name == "p_value" else np.exp(own)
        for name, own in logs.columns.items()
    }
    return replace(logs, estimate=ratio, floor=0.0, null=1.0, columns=columns), notes
