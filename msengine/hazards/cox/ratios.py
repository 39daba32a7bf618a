"""Hazard-ratio curves of one covariate against a reference value."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.frequencies import repeated_quantiles
from msengine.data.graph import Pair
from msengine.data.sample import ENTRY_TIME, Sample
from msengine.data.times import as_numbers
from msengine.data.wording import check_choice, check_number
from msengine.exceptions import warn
from msengine.fitting.newton import square_root
from msengine.hazards.context import HazardRecord
from msengine.hazards.cox.fitted import FittedCox, Hazard
from msengine.inference.linearisation import (
    KnownGradients,
    ParameterLinearisation,
    Prediction,
    infer,
)
from msengine.inference.resampling import OWN_DRAWS, summarise
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine.storage.classes import stored
from msengine_kernels.compiling import Floats

SplineVariance = Literal["model", "sandwich"]
# For each group and transition, (resamples, coefficients that were fitted together, 1).
BetaReplicates = list[dict[Pair, Floats | None]]

_DEFAULT_VALUES = 100


class RatioRequest(NamedTuple):
    """The options of `hazard_ratios`, as the user gave them."""

    variable: str
    reference: float
    values: Sequence[float] | None
    at: pd.DataFrame | None
    variance: SplineVariance


@stored("covariate")
class Covariate(NamedTuple):
    """What a model remembers of one covariate's values."""

    typical: Any
    low: float | None = None  # and `high`: None unless it is numeric
    high: float | None = None


def covariates_of(sample: Sample, names: set[str]) -> dict[str, Covariate]:
    rows = sample.episodes
    used = rows.weight > 0
    covariates = {}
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
            covariates[name] = Covariate(median, values.min(), values.max())
        else:
            covariates[name] = Covariate(column.iloc[0])
    return covariates


def ratio_curves(
    record: HazardRecord[FittedCox],
    covariates: dict[str, Covariate],
    replicates: BetaReplicates,
    request: RatioRequest,
    ratio: str = "Hazard ratio",
) -> Result:
    """A curve for each group and each transition that has the covariate."""
    check_choice("variance", request.variance, ("model", "sandwich"))
    context = record.context
    settings = context.settings
    variable = request.variable
    users = [
        (group, pair)
        for group, fit in enumerate(record.fits)
        for pair in record.pairs
        if variable in fit.hazards[pair].columns.coding.variables
    ]
    if not users:
        raise ValueError(f"{variable!r} is not a covariate of the model.")
    grid, order = np.unique(_values(covariates.get(variable), request), return_inverse=True)
    blocks = []
    notes = []
    for group, pair in users:
        fit = record.fits[group]
        hazard = fit.hazards[pair]
        x = _differences(hazard, covariates, request, grid)
        held = hazard.coefficients[hazard.columns.offsets]
        offset = x[:, held].sum(axis=1)
        x[:, held] = 0.0
        estimate = offset + np.where(x[:, ~hazard.known].any(axis=1), np.nan, x @ hazard.beta)
        if np.isnan(estimate).any():
            notes.append("Hazard ratios are missing where their coefficients are.")
        label = context.groups[group].labels | context.graph.labels(pair) | {"term": variable}
        logs = Curves([label], grid, estimate[None], null=0.0, shown=order)
        logs.correction = settings.correction(label, hazard.beta.size)
        of_fit, of_choice = _loadings(fit, hazard, request.variance, settings)
        betas = replicates[group][pair]
        if betas is not None:
            notes += _add_bootstrap(
                logs, offset + _of_replicates(x, betas), x @ of_choice, settings
            )
        elif settings.analytic:
            linearisation = ParameterLinearisation(np.hstack([of_fit, of_choice]))
            prediction = Prediction(logs, KnownGradients(x[None]), linearisation, source=group)
            notes += infer([prediction], settings, OWN_DRAWS)
        blocks.append(_exponentiated(logs))
    warn(notes)
    return Result(
        f"{ratio}s of {variable!r} against {request.reference}",
        settings.describe() + notes,
        blocks,
        quantity=ratio,
        axis=("value", variable),
        settings=settings,
        independent=context.independent,
    )


def _values(seen: Covariate | None, request: RatioRequest) -> Floats:
    variable = request.variable
    if seen is not None and seen.low is None:
        raise ValueError(f"{variable!r} is not numeric. Its ratios are in hazard_ratios().")
    if request.values is not None:
        return as_numbers("values", request.values)
    if seen is None or seen.low is None or seen.high is None:
        raise ValueError(f"Give the values= of {variable!r} to report.")
    return np.linspace(seen.low, seen.high, _DEFAULT_VALUES)


def _differences(
    hazard: Hazard, covariates: dict[str, Covariate], request: RatioRequest, values: Floats
) -> Floats:
    """The design at each value less that at the reference, (values, coefficients)."""
    variable = request.variable
    points = np.append(values, check_number("reference", request.reference))
    coding = hazard.columns.coding
    others = {name: covariate.typical for name, covariate in covariates.items()} | hazard.clocks
    others |= {name: levels[0] for name, levels in coding.levels.items()}
    if request.at is not None:
        others |= as_frame(request.at).iloc[0].to_dict()
    elif any(variable in used and len(used) > 1 for used in coding.variables_by_term.values()):
        raise ValueError(f"{variable!r} interacts with other covariates. Give their values as at=.")
    design = hazard.design(pd.DataFrame(others | {variable: points}))
    return design[:-1] - design[-1]


def _loadings(
    fit: FittedCox, hazard: Hazard, variance: SplineVariance, settings: Settings
) -> tuple[Floats, Floats]:
    """Roots of the covariance of a hazard's coefficients, and of what chosen penalties add."""
    covariance = fit.sandwich if variance == "sandwich" else fit.covariance
    assert covariance is not None
    assert fit.choice is not None
    places = slice(hazard.offset, hazard.offset + hazard.beta.size)
    of_fit = square_root(covariance[places, places])
    of_choice = square_root(fit.choice[places, places])
    if variance == "model" and settings.analytic and settings.variance == "model":
        return of_fit, of_choice / 2  # The allowance for smoothing bias covers most of the choice.
    return of_fit, of_choice


def _of_replicates(x: Floats, betas: Floats) -> Floats:
    """(replicates, values). A coefficient that is missing matters only if it is needed."""
    used = x.any(axis=0)
    return betas[:, used, 0] @ x[:, used].T


def _add_bootstrap(
    logs: Curves, replicates: Floats, of_choice: Floats, settings: Settings
) -> list[str]:
    """The replicates held the penalties fixed, so they are stretched to allow for their choice."""
    assert settings.bootstrap is not None
    added = (of_choice**2).sum(axis=1)
    if added.any():
        spread = pd.DataFrame(replicates).var().to_numpy()
        stretch = np.sqrt(1 + added / np.where(spread > 0, spread, np.inf))
        replicates = logs.estimate + (replicates - logs.estimate) * stretch
    return summarise([logs], [replicates[:, None]], settings)


def _exponentiated(logs: Curves) -> Curves:
    """Limits and bands are made on the log scale, and carried over."""
    ratio = np.exp(logs.estimate)
    columns = {}
    for name, values in logs.columns.items():
        if name == "se":
            columns[name] = values * ratio
        else:
            columns[name] = values if name == "p_value" else np.exp(values)
    return replace(
        logs,
        estimate=ratio,
        floor=0.0,
        null=1.0,
        columns=columns,
        replicates=None if logs.replicates is None else np.exp(logs.replicates),
        roots=None,
        source=None,
    )
