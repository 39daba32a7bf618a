"""Standardising over rates that are proportional between profiles, as quickly as over Cox models.

Each rate is then one baseline times a ratio for the profile. The baseline is cut into thousands of
small jumps, which is as good as its integral, and those are gathered in blocks like any others.
"""

from functools import partial

import numpy as np

from msengine.hazards.rates.population import PopulationRates, TransitionRate
from msengine.hazards.rates.standardising import RateSteps
from msengine.hazards.standardising.averager import Averager
from msengine.hazards.standardising.jump_blocks import RatioDesign, StepHazard
from msengine.hazards.standardising.jump_means import ProfileKind, jump_averager
from msengine.inference.batches import Runner
from msengine_kernels.compiling import Floats, Positions

_LEAST_PROFILES = 1000  # Fewer are as quick by their own integrals.
_JUMPS = 4000  # for each unit of the typical hazard, and at least so many
_LEAST_JUMPS_BETWEEN_TIMES = 50
_LARGEST_LOG_RATIO = 100.0


def _has_one_baseline(rate: TransitionRate, known: Positions) -> bool:
    """Whether all profiles read its scales alike, and no covariate interacts with one."""
    fit = rate.fit
    alike = all(np.unique(scale.at_start[known]).size == 1 for scale in rate.scales.values())
    is_known = fit.has_events and bool(fit.solution.known.all())
    return is_known and fit.is_proportional and not fit.design.scales and alike


def proportional_averager(population: PopulationRates, runner: Runner) -> Averager | None:
    """None unless every rate is proportional."""
    known = np.flatnonzero(population.known)
    rates = population.rates
    if known.size < _LEAST_PROFILES or not population.horizon or not rates:
        return None
    if not all(_has_one_baseline(rate, known) for rate in rates):
        return None
    levels = [rate.fit.design.at(population.newdata, rate.state).level for rate in rates]
    logs = np.array([x @ rate.theta[: x.shape[1]] for x, rate in zip(levels, rates, strict=True)])
    reference = int(known[np.argsort(logs[:, known].sum(axis=0))[known.size // 2]])
    logs -= logs[:, [reference]]
    typical_profile = np.array([reference])
    probed = population.probed(typical_profile)
    if not (probed > 0).all() or np.abs(logs[:, known]).max() > _LARGEST_LOG_RATIO:
        return None

    typical = float(probed[:, :, 0].mean(axis=1).sum())
    # Each report time has a step of its own, so many times share out the jumps.
    times = population.request.times.size
    parts = max(int(_JUMPS * np.clip(typical, 1, 25) / 2 / times), _LEAST_JUMPS_BETWEEN_TIMES)
    steps = RateSteps(population, typical_profile, 1.0, fineness=times, parts=parts)
    hazards = []
    slopes = []
    first = population.parameters
    time, of_rates = steps.jumps(reference)
    for rate, level, log, (sizes, of_sizes) in zip(rates, levels, logs, of_rates, strict=True):
        places = rate.parameters.start + np.arange(level.shape[1])
        centre = np.append(np.zeros(rate.parameters.start), level[reference])
        design = RatioDesign(level, places, centre)
        hazards.append(StepHazard(time, sizes[:, None], np.exp(log)[:, None], first, design))
        slopes.append((rate.parameters, slice(first, first + time.size), of_sizes))
        first += time.size
    request = population.request
    elapsed = request._replace(
        factors=dict.fromkeys(request.factors, 1.0),  # The jumps have them.
        s=0.0,
        times=np.maximum(request.times - request.s, 0.0),
        exponential=True,
    )
    return jump_averager(
        elapsed,
        [ProfileKind(known, hazards)],
        profiles=population.known.size,
        parameters=first,
        runner=runner,
        chain=partial(_through_jumps, population.parameters, slopes),
    )


def _through_jumps(
    parameters: int, slopes: list[tuple[slice, slice, Floats]], gradient: Floats
) -> Floats:
    """From a gradient in the ratios' coefficients and the jumps, to one in the fit's parameters."""
    chained = gradient[:parameters].copy()
    for of_fit, jumps, of_sizes in slopes:
        chained[of_fit] += of_sizes.T @ gradient[jumps]
    return chained
