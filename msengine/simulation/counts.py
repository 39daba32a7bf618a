"""Simulating the share of lives in each state, without keeping the lives."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE
from msengine.data.frames import as_frame
from msengine.data.histories import Histories, sample_of
from msengine.data.times import as_numbers
from msengine.data.wording import check_count, shown
from msengine.exceptions import warn
from msengine.fitting.options import require_new_data
from msengine.inference.batches import Client, Runner
from msengine.inference.intervals import add_limits
from msengine.inference.settings import MOST_RESAMPLES, Settings
from msengine.nonparametric.tabulation import counts_at
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import checked_seed
from msengine.simulation.engine import DrawnParameters, Scales, Simulator, in_batches, simulator_of
from msengine_kernels.compiling import Floats

_LIVES_PER_DRAW = 20_000  # of each profile
_MOST_COUNTS = 10**7


@dataclass(frozen=True, eq=False)
class _StateCounter:
    """Counts have the shape (groups x states, times). Life i is in group i modulo their number."""

    simulator: Simulator
    times: Floats
    groups: int

    @property
    def states(self) -> int:
        return len(self.simulator.graph.states)

    def counts(self, lives: range, drawn: DrawnParameters | None = None) -> Floats:
        curves = self.groups * self.states
        total = np.zeros((curves, self.times.size))
        is_absorbing = np.isin(np.arange(self.states), list(self.simulator.graph.absorbing))
        for stays, _ in self.simulator.stays(lives, drawn):
            first_curve = stays.life % self.groups * self.states
            moved = stays.target != NO_STATE
            stop = np.where(moved, stays.stop, np.inf)
            total += counts_at(self.times, curves, first_curve + stays.origin, stays.start, stop)
            # No further stay shows the state that these lives enter.
            final = np.flatnonzero(moved & (is_absorbing[stays.target] | (stop >= self.times[-1])))
            entered = (first_curve + stays.target)[final]
            forever = np.full(final.size, np.inf)
            total += counts_at(self.times, curves, entered, stop[final], forever)
        return total

    def sizes(self, counts: Floats) -> Floats:
        """For each count, the lives in its group."""
        by_group = counts.reshape(self.groups, self.states, -1).sum(axis=1)
        return by_group.repeat(self.states, axis=0)


@labelled
def simulate_counts(
    rates: Any,
    newdata: pd.DataFrame | Histories | None = None,
    *,
    n: int,
    times: float | Sequence[float] | Floats,
    s: float = 0,
    from_state: Hashable | None = None,
    entered: float | None = None,
    scales: Scales = None,
    marginal: bool = False,
    parameter_draws: int = 0,
    confidence_level: float = 0.95,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Simulate as `simulate` does, and keep only the counts per state and time, in constant memory.

    Parameters
    ----------
    times : float or list
        When to count. Lives end at the last of them.
    marginal : bool
        Whether to count all lives together, or those of each profile.
    parameter_draws : int
        With a number such as 200, the parameters of fitted models are drawn so many times, and
        `se` and the limits carry their uncertainty too.

    Returns
    -------
    Result
        The columns profile, to, time, estimate, se, lower, upper, mc_se and count. `estimate` is
        the share of the lives, `count` their number and `mc_se` its Monte Carlo error.

    Examples
    --------
    >>> shares = ms.simulate_counts({"well->dead": 0.1}, n=10_000, times=5, seed=1)
    >>> shares.to_frame()["estimate"].round(1).tolist()
    [0.6, 0.4]
    """
    grid, order = np.unique(as_numbers("times", times), return_inverse=True)
    if check_count("parameter_draws", parameter_draws, 0) > MOST_RESAMPLES:
        raise ValueError(f"parameter_draws is at most {MOST_RESAMPLES:,}, not {parameter_draws:,}.")
    settings = Settings("simulation", None, confidence_level, Runner(threads, progress, client))
    newdata = as_frame(newdata)
    simulator = simulator_of(
        rates,
        newdata,
        s=s,
        from_state=from_state,
        entered=entered,
        scales=scales,
        horizon=grid[-1],
        censoring=None,
        seed=checked_seed(seed),
        pooled=marginal,
    )
    n = simulator.checked_size(n)
    starts = simulator.starts
    if grid[0] < starts.time.max():
        raise ValueError(f"Time {shown(grid[0])} is before the start, {shown(starts.time.max())}.")
    groups = [{}] if marginal or newdata is None else require_new_data(starts.profiles)
    counter = _StateCounter(simulator, grid, len(groups))
    if counter.groups * counter.states * grid.size > _MOST_COUNTS:
        raise ValueError("That is over 10 million counts. Use marginal=True, or fewer times.")

    counts = sum(settings.runner.spread(counter.counts, in_batches(n), "Lives"), np.zeros(1))
    sizes = counter.sizes(counts)
    estimate = counts / sizes
    monte_carlo = estimate * (1 - estimate) / sizes
    variance = monte_carlo
    notes = [f"Seed {simulator.seed}."]
    if marginal and isinstance(newdata, Histories) and sample_of(newdata).has_sampling_weights:
        notes.append("Marginal shares count every subject alike, whatever its sampling weight.")
        warn(notes[-1:])
    if parameter_draws:
        variance = variance + _parameter_variance(counter, n, parameter_draws, settings.runner)
        notes.append(f"Errors include {parameter_draws:,} draws of the fitted parameters.")

    labels = [group | {"to": state} for group in groups for state in simulator.graph.states]
    curves = Curves(labels, grid, estimate, floor=0.0, ceiling=1.0, shown=order)
    add_limits(curves, np.sqrt(variance), settings)
    curves.columns |= {"mc_se": np.sqrt(monte_carlo), "count": counts}
    return Result(
        f"Simulated occupation; {n:,} lives",
        settings.describe() + notes,
        [curves],
        settings=settings,
        quantity="Probability",
        independent=[] if parameter_draws else ["profile"],
        stacked=True,
    )


def _parameter_variance(counter: _StateCounter, n: int, draws: int, runner: Runner) -> Floats:
    """Every draw follows the same lives, so little of the spread is Monte Carlo noise."""
    simulator = counter.simulator
    owners = {source.owner: source for source in simulator.sources if source.owner is not None}
    if not owners or draws < 2:
        raise ValueError(
            "parameter_draws needs a fitted model among the rates, and two or more draws."
        )
    profiles = len(simulator.starts.profiles)
    per_profile = max(min(_LIVES_PER_DRAW * counter.groups, n) // profiles, 1)
    batches = in_batches(per_profile * profiles)

    def shares(number: int) -> Floats:
        generator = np.random.default_rng([simulator.seed, number])
        drawn = {owner: source.perturbed(generator) for owner, source in owners.items()}
        counts = sum((counter.counts(lives, drawn) for lives in batches), np.zeros(1))
        return counts / counter.sizes(counts)

    return np.var(list(runner.spread(shares, range(draws), "Draws")), axis=0, ddof=1)
