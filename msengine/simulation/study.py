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
from msengine.results.uncertainty import Bootstrap
from msengine.simulation.designs import AZARANG, STATES, simulate_azarang
from msengine.simulation.truth import true_probabilities
from msengine_kernels.compiling import Floats

SIZES, CENSORING = (100, 300, 500), (64, 11)


@dataclass(frozen=True, eq=False)
class Target:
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


TARGETS = (
    Target(0, 1, 0.22, 2.82, np.array([1.0, 1.5, 2.0, 2.82, 3.5, 4.0, 5.0])),
    Target(0, 2, 0.22, 2.82, np.array([1.0, 1.5, 2.0, 2.82, 3.5, 4.0, 5.0])),
    Target(1, 2, 1.10, 6.10, np.array([3.0, 4.0, 5.0, 6.1, 7.0])),
)
PATH_ENDS = (5.70, 8.57)  # where the paper ends its curves for x = 0 and 1
_PATH_TIMES = np.append(np.arange(3, 86) / 10, PATH_ENDS[1])
_IN_PROCESS = 10  # trials, which also fill the cache of compiled kernels


def _trial(n: int, censoring: float, resamples: int, seed: int) -> Floats:
    """For each target and the effect of x: its error, then whether each kind of limit covers."""
    h, rows = simulate_azarang(n, censoring=censoring, seed=seed), []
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
        truth, at = target.coefficients(target.band_times)[1], target.band_times == target.time
        plain = fit()._blocks[0]
        booted = fit(bootstrap=Bootstrap(resamples, seed=seed))._blocks[0]
        covered = []
        for curves, kind, times in (
            (plain, "", at),
            (booted, "", at),
            (booted, "band_", slice(None)),
        ):
            low, high = (curves.columns[kind + side][1, times] for side in ("lower", "upper"))
            known = np.isfinite(low)
            inside = (low <= truth[times]) & (truth[times] <= high)
            covered.append(inside[known].all() if known.any() else np.nan)
        rows.append([(plain.estimate[1] - truth)[at][0], plain.columns["se"][1, at][0], *covered])
    return np.array(rows)


def _ignore_failed_fits() -> None:
    warnings.simplefilter("ignore", EstimationWarning)  # The tables count them.


def _repeat(trial: Callable[[int], Floats], trials: int, *entropy: int) -> Floats:
    """On processes, since fits this small spend their time in Python."""
    seeds = np.random.SeedSequence(entropy).generate_state(trials, np.uint64).tolist()
    with warnings.catch_warnings():
        _ignore_failed_fits()
        outcomes = [trial(seed) for seed in seeds[:_IN_PROCESS]]
    if seeds := seeds[_IN_PROCESS:]:
        with get_context("spawn").Pool(usable_cores(), _ignore_failed_fits) as pool:
            rest = pool.imap(trial, seeds, chunksize=10)
            outcomes += Runner(threads=1).map(lambda _: next(rest), seeds, "Trials")
    return np.array(outcomes)


def accuracy(trials: int, resamples: int, seed: int) -> Iterator[pd.DataFrame]:
    """For each sample size and censoring: bias, spread and coverage of the effect of x."""
    for censoring, n in product(CENSORING, SIZES):
        outcomes = _repeat(partial(_trial, n, censoring, resamples), trials, seed, n, censoring)
        rows = []
        for target, values in zip(TARGETS, outcomes.swapaxes(0, 1), strict=True):
            found = pd.DataFrame(values, columns=["error", "se", "jackknife", "bootstrap", "band"])
            truth = target.coefficients(np.array([target.time]))[1, 0]
            rows.append(
                {"censoring": censoring, "n": n, "transition": target.name, "s": target.s}
                | {"time": target.time, "truth": truth, "fitted": found["error"].count()}
                | {
                    "bias": found["error"].mean(),
                    "sd": found["error"].std(),
                    "mean_se": found["se"].mean(),
                }
                | {
                    f"{kind}_coverage": found[kind].mean()
                    for kind in ("jackknife", "bootstrap", "band")
                }
            )
        yield pd.DataFrame(rows)


def _log_odds(seed: int) -> Floats:
    h, target = simulate_azarang(500, censoring=11, seed=seed), TARGETS[0]
    fit = direct_regression(
        h, "x", transition=target.name, s=target.s, times=_PATH_TIMES, variance=None, threads=1
    )
    return np.cumsum(fit._blocks[0].estimate, axis=0)


def paths(trials: int, seed: int) -> pd.DataFrame:
    """Log odds and probability of healthy->ill by x, at n = 500 and heavy censoring."""
    target, times, etas = TARGETS[0], _PATH_TIMES, _repeat(_log_odds, trials, seed, 500, 11)
    truth, tables = target.probabilities(times), []
    scales = {
        "log_odds": (etas, np.log(truth / (1 - truth))),
        "probability": (probabilities(etas, LINKS["logit"])[0], truth),
    }
    for (quantity, (values, true)), x in product(scales.items(), (0, 1)):
        found = pd.DataFrame(values[:, x])
        table = pd.DataFrame({"quantity": quantity, "x": x, "time": times, "truth": true[x]})
        table["fitted"], table["mean"] = found.count(), found.mean()
        table["lower"], table["upper"] = found.quantile(0.025), found.quantile(0.975)
        tables.append(table[times <= PATH_ENDS[x]])
    return pd.concat(tables, ignore_index=True)
