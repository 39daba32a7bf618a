"""The simulation study of Azarang, Scheike and de Uña-Álvarez (2017), section 3."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd

from msengine.direct.binomial import direct_regression
from msengine.direct.solver import LINKS, probabilities
from msengine.exceptions import EstimationWarning
from msengine.inference.batches import Runner, usable_cores
from msengine.results.result import Result, contents_of
from msengine.results.uncertainty import Bootstrap
from msengine.simulation.designs import AZARANG, STATES, simulate_azarang
from msengine.simulation.truth import true_probabilities
from msengine_kernels.compiling import Floats

SIZES = (100, 300, 500)
CENSORING = (64, 11)  # the ends of uniform censoring times


@dataclass(frozen=True, eq=False)
class StudiedProbability:
    """One of the paper's transition probabilities from time s."""

    origin: int
    target: int
    s: float
    time: float  # where the paper reports bias and spread
    band_times: Floats

    @property
    def name(self) -> str:
        return f"{STATES[self.origin]}->{STATES[self.target]}"

    def probabilities(self, times: Floats) -> Floats:
        """(2, times), for x = 0 and 1."""
        profiles = pd.DataFrame({"x": [0, 1]})
        return true_probabilities(AZARANG, profiles, self.s, self.origin, times)[:, :, self.target]

    def coefficients(self, times: Floats) -> Floats:
        """(2, times): the intercept and the effect of x."""
        p = self.probabilities(times)
        return np.diff(np.log(p / (1 - p)), axis=0, prepend=0)


_FROM_HEALTHY = np.array([1.0, 1.5, 2.0, 2.82, 3.5, 4.0, 5.0])
_FROM_ILL = np.array([3.0, 4.0, 5.0, 6.1, 7.0])
TARGETS = (
    StudiedProbability(origin=0, target=1, s=0.22, time=2.82, band_times=_FROM_HEALTHY),
    StudiedProbability(origin=0, target=2, s=0.22, time=2.82, band_times=_FROM_HEALTHY),
    StudiedProbability(origin=1, target=2, s=1.10, time=6.10, band_times=_FROM_ILL),
)
PATH_ENDS = (5.70, 8.57)  # where the paper ends its curves for x = 0 and 1
_PATH_TIMES = np.append(np.arange(3, 86) / 10, PATH_ENDS[1])
_IN_PROCESS = 10  # trials, which also fill the cache of compiled kernels


def _covers(lower: Floats, upper: Floats, truth: Floats) -> float:
    """1 if the limits hold the truth wherever they are known, 0 if not, and NaN if none is."""
    known = np.isfinite(lower)
    if not known.any():
        return np.nan
    return float(((lower <= truth) & (truth <= upper))[known].all())


def _trial(n: int, censoring: float, resamples: int, seed: int) -> Floats:
    """(targets, 5): of the effect of x, its error and se, and whether three limits cover it."""
    h = simulate_azarang(n, censoring=censoring, seed=seed)
    rows = []
    for target in TARGETS:
        fit = partial(
            direct_regression,
            h,
            "x",
            transition=target.name,
            s=target.s,
            times=target.band_times,
            threads=1,
            progress=False,
        )
        truth = target.coefficients(target.band_times)[1]
        reported = target.band_times == target.time
        plain = _effect_of_x(fit())
        booted = _effect_of_x(fit(bootstrap=Bootstrap(resamples, seed=seed)))
        rows.append(
            [
                (plain["estimate"] - truth)[reported][0],
                plain["se"][reported][0],
                _covers(plain["lower"][reported], plain["upper"][reported], truth[reported]),
                _covers(booted["lower"][reported], booted["upper"][reported], truth[reported]),
                _covers(booted["band_lower"], booted["band_upper"], truth),
            ]
        )
    return np.array(rows)


def _effect_of_x(fit: Result) -> dict[str, Floats]:
    """Its columns over time. A table would take a good part of the time of so small a fit."""
    curves = contents_of(fit).blocks[0]
    return {
        name: rows[1] for name, rows in (curves.columns | {"estimate": curves.estimate}).items()
    }


def _ignore_failed_fits() -> None:
    warnings.simplefilter("ignore", EstimationWarning)  # The tables count them.


def _repeat(trial: Callable[[int], Floats], trials: int, *entropy: int) -> Floats:
    """On processes, since fits this small spend their time in Python."""
    seeds = np.random.SeedSequence(entropy).generate_state(trials, np.uint64).tolist()
    with warnings.catch_warnings():
        _ignore_failed_fits()
        outcomes = [trial(seed) for seed in seeds[:_IN_PROCESS]]
    remaining = seeds[_IN_PROCESS:]
    if remaining:
        with get_context("spawn").Pool(usable_cores(), _ignore_failed_fits) as pool:
            rest = pool.imap(trial, remaining, chunksize=10)
            outcomes += Runner(threads=1).map(lambda _: next(rest), remaining, "Trials")
    return np.array(outcomes)


def accuracy(trials: int, resamples: int, seed: int) -> Iterator[pd.DataFrame]:
    """For each sample size and censoring: bias, spread and coverage of the effect of x."""
    for censoring, n in product(CENSORING, SIZES):
        outcomes = _repeat(partial(_trial, n, censoring, resamples), trials, seed, n, censoring)
        rows = []
        for target, values in zip(TARGETS, outcomes.swapaxes(0, 1), strict=True):
            kinds = ["jackknife", "bootstrap", "band"]
            by_trial = pd.DataFrame(values, columns=["error", "se", *kinds])
            row = {
                "censoring": censoring,
                "n": n,
                "transition": target.name,
                "s": target.s,
                "time": target.time,
                "truth": target.coefficients(np.array([target.time]))[1, 0],
                "fitted": by_trial["error"].count(),
                "bias": by_trial["error"].mean(),
                "sd": by_trial["error"].std(),
                "mean_se": by_trial["se"].mean(),
            }
            rows.append(row | {f"{kind}_coverage": by_trial[kind].mean() for kind in kinds})
        yield pd.DataFrame(rows)


def _log_odds(seed: int) -> Floats:
    """(2, times), for x = 0 and 1."""
    h = simulate_azarang(500, censoring=11, seed=seed)
    target = TARGETS[0]
    fit = direct_regression(
        h, "x", transition=target.name, s=target.s, times=_PATH_TIMES, variance=None, threads=1
    )
    return np.cumsum(contents_of(fit).blocks[0].estimate, axis=0)


def paths(trials: int, seed: int) -> pd.DataFrame:
    """Log odds and probability of healthy->ill by x, at n = 500 and heavy censoring."""
    log_odds = _repeat(_log_odds, trials, seed, 500, 11)
    truth = TARGETS[0].probabilities(_PATH_TIMES)
    quantities = {
        "log_odds": (log_odds, np.log(truth / (1 - truth))),
        "probability": (probabilities(log_odds, LINKS["logit"])[0], truth),
    }
    tables = []
    for (quantity, (estimates, true)), x in product(quantities.items(), (0, 1)):
        by_trial = pd.DataFrame(estimates[:, x])
        table = pd.DataFrame(
            {
                "quantity": quantity,
                "x": x,
                "time": _PATH_TIMES,
                "truth": true[x],
                "fitted": by_trial.count(),
                "mean": by_trial.mean(),
                "lower": by_trial.quantile(0.025),
                "upper": by_trial.quantile(0.975),
            }
        )
        tables.append(table[table["time"] <= PATH_ENDS[x]])
    return pd.concat(tables, ignore_index=True)
