"""Drawing the wait for an event from a Poisson model's rate."""

from typing import NamedTuple

import numpy as np

from msengine.data.sample import ENTRY_TIME
from msengine.hazards.rates import curves
from msengine.hazards.rates.design import Moment
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.panels import LARGEST_LOG_RATE, Integrand
from msengine.hazards.rates.stays import follow
from msengine.inference.bootstrap import exponential_draws
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.scale_curves import thin

_WINDOWS = 12
_LIVES_AT_ONCE = 2048
_QUARTERS = np.array([0.25, 0.5, 0.75])


class LogRate(NamedTuple):
    """After a time t it is start + slope t for each life, plus the weighted terms."""

    name: str
    start: Floats
    slope: Floats
    terms: list[curves.ScaleTerm]
    weights: list[Floats]


def by_thinning(
    rate: LogRate, now: Moment, key: np.uint64, life: Positions, limit: Floats
) -> Floats:
    """The wait of each life, from candidates that are drawn under a ceiling of the rate."""
    readings = np.column_stack(
        [np.empty((life.size, 0)), *(now.readings[term.scale] for term in rate.terms)]
    )
    speed = np.isfinite(readings).astype(float)
    readings = np.nan_to_num(readings)
    longest = float(limit.max())
    low = readings.min(axis=0)
    extent = float((readings.max(axis=0) - low).max(initial=0)) + longest
    cubics = curves.combined(rate.terms, rate.weights)
    ceilings = curves.ceilings(cubics, low, extent, max(longest / _WINDOWS, extent / 1e5, 1e-300))
    highest = (rate.start + np.maximum(rate.slope * longest, 0)).max()
    if not highest + ceilings.height.max(axis=1).sum() < 600:
        raise ValueError(
            f"The rate of {rate.name} is not finite before the horizon. Check the covariates "
            "and scales."
        )
    out = np.empty(life.size)
    thin(key, life, rate.start, rate.slope, readings, speed, cubics, ceilings, limit, out)
    return out


def _corners(fit: RateFit, now: Moment, lives: Positions) -> Floats:
    """How long until each of them, (lives, k)."""
    moving = [name for name in fit.scales if name != ENTRY_TIME]
    waits = [fit.corners(name) - now.readings[name][lives, None] for name in moving]
    return np.nan_to_num(np.hstack([np.empty((lives.size, 0)), *waits]))


def _batches(lives: Positions) -> list[Positions]:
    return [lives[k : k + _LIVES_AT_ONCE] for k in range(0, lives.size, _LIVES_AT_ONCE)]


def by_inversion(
    fit: RateFit, theta: Floats, now: Moment, key: np.uint64, life: Positions, limit: Floats
) -> Floats:
    """For a rate that has no known bound."""
    goals = exponential_draws(key, life)
    out = np.full(life.size, np.inf)
    for lives in _batches(np.flatnonzero(limit > 0)):

        def rates(stay: Positions, elapsed: Floats, lives: Positions = lives) -> Floats:
            log_rates = fit.log_rates(theta, now.after(lives[stay], elapsed))
            return np.exp(np.minimum(log_rates, LARGEST_LOG_RATE)).reshape(1, *elapsed.shape)

        cuts = np.hstack([_corners(fit, now, lives), limit[lives, None] * _QUARTERS])
        stays = follow(Integrand(rates, power=1.0, may_jump=True), limit[lives], cuts)
        out[lives] = stays.reaching(goals[lives])
    return out


def meets_unknown_rate(fit: RateFit, theta: Floats, now: Moment, waits: Floats) -> Bools:
    """Which lives pass a reading at which the data do not determine the rate."""
    unknown = np.zeros(waits.size, dtype=bool)
    for lives in _batches(np.arange(waits.size)):
        ends = waits[lives, None] * (1 - 1e-9)
        cuts = np.sort(np.clip(_corners(fit, now, lives), 0, ends))
        middles = (np.hstack([np.zeros_like(ends), cuts]) + np.hstack([cuts, ends])) / 2
        log_rates = fit.log_rates(theta, now.after(lives, middles))
        unknown[lives] = np.isnan(log_rates).reshape(middles.shape).any(axis=1)
    return unknown
