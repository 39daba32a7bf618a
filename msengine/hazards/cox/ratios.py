"""Hazard-ratio curves of one covariate against a reference value."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.frequencies import repeated_quantiles
from msengine.data.sample import ENTRY_TIME, Sample
from msengine.data.times import as_numbers
from msengine.hazards.cox.fitted import Hazard
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import summarise
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine.storage.classes import stored
from msengine_kernels.compiling import Floats


@stored("covariate")
class Covariate(NamedTuple):
    typical: Any
    low: float | None = None  # and `high`: None unless it is numeric
    high: float | None = None


def covariates_of(sample: Sample, names: set[str]) -> dict[str, Covariate]:
    rows = sample.episodes
    used = rows.weight > 0
    found = {}
    for name in sorted(names & {*sample.covariates, ENTRY_TIME}):
        if name in sample.covariates:
            column = sample.covariates[name].take(rows.row)
        else:
            column = pd.Series(rows.entered)
        present = used & column.notna().to_numpy()
        column = column[present]
        if column.dtype.kind in "iufb":
            values = column.to_numpy(dtype=float)
            frequencies = rows.weight[present] if sample.has_frequencies else None
            median = float(repeated_quantiles(values, frequencies, 0.5, lower=True))
            found[name] = Covariate(median, values.min(), values.max())
        else:
            found[name] = Covariate(column.iloc[0])
    return found


def covariate_values(seen: Covariate | None, variable: str, values: Any) -> Floats:
    if seen is not None and seen.low is None:
        raise ValueError(f"{variable!r} is not numeric. Its hazard ratios are in to_frame().")
    if values is not None:
        return as_numbers("values", values)
    if seen is None or seen.low is None or seen.high is None:
        raise ValueError(f"Give the values= of {variable!r} to report.")
    return np.linspace(seen.low, seen.high, 100)


def differences(
    hazard: Hazard,
    seen: dict[str, Covariate],
    variable: str,
    values: Floats,
    at: pd.DataFrame | None,
) -> Floats:
    """The design at each value less that at the last, (values - 1, coefficients)."""
    coding = hazard.columns.coding
    interacts = any(
        variable in used and len(used) > 1 for used in coding.variables_by_term.values()
    )
    if at is None and interacts:
        raise ValueError(f"{variable!r} interacts with other covariates. Give their values as at=.")
    others = {name: own.typical for name, own in seen.items()} | hazard.clocks
    others |= {name: levels[0] for name, levels in coding.levels.items()}
    others |= {} if at is None else at.iloc[0].to_dict()
    design = hazard.design(pd.DataFrame(others | {variable: values}))
    return design[:-1] - design[-1]


def _variances(x: Floats, covariance: Floats) -> Floats:
    return np.maximum(((x @ covariance) * x).sum(axis=1), 0)


def ratio_curve(
    logs: Curves,
    x: Floats,
    covariance: Floats,
    choice: Floats,
    replicates: Floats | None,
    settings: Settings,
) -> tuple[Curves, list[str]]:
    """From the log ratios x @ beta. Limits and bands are made on their scale.

    `choice` is a covariance that adds to the analytic one, or to that of the replicates.
    """
    notes, added = [], _variances(x, choice)
    if np.isnan(logs.estimate).any():
        notes.append("Hazard ratios are missing where their coefficients are.")
    if settings.bootstrap and replicates is not None:
        used = x.any(axis=0)
        draws = (replicates[:, used, 0] @ x[:, used].T)[:, None]
        if added.any():
            spread = pd.DataFrame(draws[:, 0]).var().to_numpy()
            stretch = np.sqrt(1 + added / np.where(spread > 0, spread, np.inf))
            draws = logs.estimate + (draws - logs.estimate) * stretch
        notes += summarise([logs], [draws], settings.bootstrap, settings.confidence_level)
        logs.replicates = np.exp(draws)
    elif settings.analytic:
        variance = _variances(x, covariance) + added
        add_limits(logs, np.sqrt(variance)[None], settings.confidence_level)
    ratio = np.exp(logs.estimate)
    columns = {
        name: own * ratio if name == "se" else own if name == "p_value" else np.exp(own)
        for name, own in logs.columns.items()
    }
    return replace(logs, estimate=ratio, floor=0.0, null=1.0, columns=columns), notes
