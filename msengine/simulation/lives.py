"""Simulating life histories from rates."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.frames import as_frame
from msengine.data.histories import Histories, histories_of, sample_of
from msengine.data.sample import Sample
from msengine.data.scales import MOST_ROWS
from msengine.data.times import as_numbers
from msengine.data.wording import check_count, gigabytes, shown
from msengine.exceptions import warn
from msengine.fitting.options import require_new_data
from msengine.inference.batches import Client, Runner
from msengine.inference.intervals import add_limits
from msengine.inference.settings import MOST_RESAMPLES, Settings
from msengine.nonparametric.tabulation import counts_at
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine.results.uncertainty import checked_seed
from msengine.simulation.engine import Engine
from msengine_kernels.compiling import Floats
from msengine_kernels.constant_rate_lives import Stays

Scales = str | Sequence[str] | Mapping[str, Hashable | None] | None
_BATCH = 2**16
_LIVES_PER_DRAW = 20_000
_MOST_LIVES = 2**31 - 1


def _batches(n: int, size: int = _BATCH) -> list[range]:
    return [range(first, min(first + size, n)) for first in range(0, n, size)]


def _checked_size(n: int | None, engine: Engine) -> int:
    profiles = len(engine.starts.profiles)
    if (n := profiles if n is None else check_count("n", n, profiles)) > _MOST_LIVES:
        raise ValueError(f"n is at most {_MOST_LIVES:,}.")
    return n


def _gathered(parts: Iterator[list[Any]], n: int) -> list[Any]:
    """Join the batches' columns, and number their rows, while other threads make the next."""
    columns: list[Any] = []
    filled = 0
    for part in parts:
        end = filled + part[0].size
        if not columns or end > columns[0].size:
            room = int(1.05 * end * n / (int(part[0][-1]) + 1)) + 1
            grown = [np.empty(room, column.dtype) for column in part] + [np.empty(room, np.int32)]
            for new, old in zip(grown, columns, strict=False):
                new[:filled] = old[:filled]
            columns = grown
        for whole, column in zip(
            columns, [*part, np.arange(filled, end, dtype=np.int32)], strict=True
        ):
            whole[filled:end] = column
        filled = end
    return [column[:filled] for column in columns]


def simulate(
    rates: Any,
    newdata: pd.DataFrame | Histories | None = None,
    *,
    n: int | None = None,
    horizon: float,
    s: float = 0,
    from_state: Hashable | None = None,
    entered: float | None = None,
    scales: Scales = None,
    censoring: float | tuple[float, float] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Histories:
    """Simulate lives on any graph, with all time scales advancing together.

    Parameters
    ----------
    rates : model or dict
        A Poisson, parametric or Cox model; or for each transition a number, an `ms.Piecewise`,
        such a model, or a function from a DataFrame of covariates, scales and clocks to rates.
    newdata : DataFrame or Histories, optional
        Starting covariates and readings of the scales, one row per profile. Histories are
        continued from where each subject was last seen, if not absorbed, and as often as
        its frequency says.
    n : int
        The lives in all, dealt to the profiles in turn; by default one each. The column
        `profile` says which.
    horizon : float
        The time at which the living are censored. With constant rates it may be infinite.
    s, from_state, entered : optional
        The time and state to start from, by default the first state, and when it was entered.
        As in `predict`, that is by default at s, or at the start of the model's follow-up for a
        state that cannot be entered.
    scales : list or dict, optional
        Columns that advance with time, beyond those that the models know. A dict maps each to
        the state from whose entry it counts, or to None.
    censoring : float or (low, high), optional
        A rate of censoring, or the range of a uniform time to it.
    seed : int, optional
        One seed gives one result on any number of threads.
    """
    newdata = as_frame(newdata)
    engine = Engine(
        rates, newdata, s, from_state, entered, scales, horizon, censoring, checked_seed(seed)
    )
    if (n := _checked_size(n, engine)) > MOST_ROWS // 2:
        raise ValueError(
            f"{n:,} lives need over {gigabytes(100 * n)}. ms.simulate_counts keeps only counts."
        )

    def batch(lives: range) -> list[Any]:
        rounds = [[*stays, *readings.values()] for stays, readings in engine.stays(lives)]
        if len(rounds) == 1:
            return rounds[0]
        columns = list(map(np.concatenate, zip(*rounds, strict=True)))
        order = np.argsort(columns[0], kind="stable")
        return [column[order] for column in columns]

    # Constant rates cost less than fresh memory does, and large arrays get huge pages.
    batches = _batches(n, _BATCH * (4 if engine.all_at_once else 1))
    *columns, numbers = _gathered(
        Runner(threads, progress, client).spread(batch, batches, "Lives"), n
    )
    stays, profiles = Stays(*columns[:5]), engine.starts.profiles
    table = pd.DataFrame(index=pd.RangeIndex(stays.life.size))
    if newdata is not None:
        has_labels = profiles.index.is_unique or isinstance(newdata, Histories)
        labels = profiles.index if has_labels else range(len(profiles))
        table = (
            profiles.assign(profile=labels).take(stays.life % len(profiles)).reset_index(drop=True)
        )
    table = table.assign(**dict(zip(engine.scales, columns[5:], strict=True)))
    rows = Episodes(*stays, np.broadcast_to(1.0, stays.life.size), numbers)
    ids = pd.RangeIndex(1, n + 1)
    return histories_of(Sample.of_sound_rows(engine.graph, rows, table, ids, engine.scales))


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

    `estimate` is the share of each profile's lives, or with `marginal` of all, `count` their
    number and `mc_se` its Monte Carlo error. With `parameter_draws`, such as 200, `se` and the
    limits also carry the uncertainty of fitted models: their parameters are drawn so many times.
    """
    grid, order = np.unique(as_numbers("times", times), return_inverse=True)
    if check_count("parameter_draws", parameter_draws, 0) > MOST_RESAMPLES:
        raise ValueError(f"parameter_draws is at most {MOST_RESAMPLES:,}, not {parameter_draws:,}.")
    settings = Settings("simulation", None, confidence_level, Runner(threads, progress, client))
    seed = checked_seed(seed)
    newdata = as_frame(newdata)
    engine = Engine(
        rates, newdata, s, from_state, entered, scales, grid[-1], None, seed, pooled=marginal
    )
    n, states, profiles = _checked_size(n, engine), len(engine.graph.states), engine.starts.profiles
    if grid[0] < engine.starts.time.max():
        raise ValueError(
            f"Time {shown(grid[0])} is before the start, {shown(engine.starts.time.max())}."
        )
    labels = [{}] if marginal or newdata is None else require_new_data(profiles)
    if len(labels) * states * grid.size > 10**7:
        raise ValueError("That is over 10 million counts. Use marginal=True, or fewer times.")

    def counts(lives: range, thetas: Mapping[object, Any] | None = None) -> Floats:
        total = np.zeros((len(labels) * states, grid.size))
        closed = np.isin(np.arange(states), list(engine.graph.absorbing))
        for stays, _ in engine.stays(lives, thetas):
            first = stays.life % len(labels) * states
            stop = np.where(stays.target == NO_STATE, np.inf, stays.stop)
            total += counts_at(grid, len(total), first + stays.origin, stays.start, stop)
            ends = np.flatnonzero(
                (stays.target != NO_STATE) & (closed[stays.target] | (stop >= grid[-1]))
            )
            total += counts_at(
                grid,
                len(total),
                (first + stays.target)[ends],
                stop[ends],
                np.full(ends.size, np.inf),
            )
        return total

    def shares(total: Floats) -> Floats:
        return total / total.reshape(len(labels), states, -1).sum(axis=1).repeat(states, axis=0)

    total = sum(settings.runner.spread(counts, _batches(n), "Lives"), np.zeros(1))
    estimate = shares(total)
    error = np.sqrt(
        estimate
        * (1 - estimate)
        / total.reshape(len(labels), states, -1).sum(axis=1).repeat(states, axis=0)
    )
    notes = [f"Seed {seed}."]
    variance = error**2
    if marginal and isinstance(newdata, Histories) and sample_of(newdata).has_sampling_weights:
        notes.append("Marginal shares count every subject alike, whatever its sampling weight.")
        warn(notes[-1:])
    if parameter_draws:
        owners = {source.owner: source for source in engine.sources if source.owner is not None}
        if not owners or parameter_draws < 2:
            raise ValueError(
                "parameter_draws needs a fitted model among the rates, and two or more draws."
            )
        some = _batches(
            min(_LIVES_PER_DRAW * len(labels), n) // len(profiles) * len(profiles) or len(profiles)
        )

        def one_draw(number: int) -> Floats:
            generator = np.random.default_rng([seed, number])
            thetas = {owner: source.perturbed(generator) for owner, source in owners.items()}
            return shares(sum((counts(lives, thetas) for lives in some), np.zeros(1)))

        # Every draw follows the same lives, so little of the spread is Monte Carlo noise.
        variance = variance + np.var(
            list(settings.runner.spread(one_draw, range(parameter_draws), "Draws")), axis=0, ddof=1
        )
        notes.append(f"Errors include {parameter_draws:,} draws of the fitted parameters.")
    curves = Curves(
        [label | {"to": state} for label in labels for state in engine.graph.states],
        grid,
        estimate,
        0.0,
        1.0,
        shown=order,
    )
    add_limits(curves, np.sqrt(variance), confidence_level)
    curves.columns |= {"mc_se": error, "count": total}
    return Result(
        f"Simulated occupation; {n:,} lives",
        settings.describe() + notes,
        [curves],
        settings=settings,
        quantity="Probability",
        independent=[] if parameter_draws else ["profile"],
        stacked=True,
    )
