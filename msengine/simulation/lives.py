"""Simulating life histories from rates."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.frames import as_frame
from msengine.data.histories import Histories, histories_of
from msengine.data.sample import Sample
from msengine.data.scales import MOST_ROWS
from msengine.data.wording import gigabytes
from msengine.inference.batches import Client, Runner
from msengine.results.uncertainty import checked_seed
from msengine.simulation.engine import BATCH_SIZE, Scales, Simulator, in_batches, simulator_of

# Those of `Stays`, of which the first is the life; then the readings of each scale.
StayColumns = list[np.ndarray]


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

    Returns
    -------
    Histories
        With the columns of `newdata`, `profile`, and each scale's reading at the start of a row.

    Examples
    --------
    >>> ms.simulate({"well->ill": 0.1, "ill->dead": 0.3}, n=100, horizon=10, seed=1).states
    ('well', 'ill', 'dead')
    """
    newdata = as_frame(newdata)
    simulator = simulator_of(
        rates,
        newdata,
        s=s,
        from_state=from_state,
        entered=entered,
        scales=scales,
        horizon=horizon,
        censoring=censoring,
        seed=checked_seed(seed),
    )
    n = simulator.checked_size(n)
    if n > MOST_ROWS // 2:
        raise ValueError(
            f"{n:,} lives need over {gigabytes(100 * n)}. ms.simulate_counts keeps only counts."
        )
    # Constant rates cost less than fresh memory does, and large arrays get huge pages.
    batches = in_batches(n, BATCH_SIZE if simulator.plain_rates is None else 4 * BATCH_SIZE)
    parts = Runner(threads, progress, client).spread(
        partial(_stays_of, simulator), batches, "Lives"
    )
    life, origin, target, start, stop, *readings, row = _gathered(parts, n)

    covariates = pd.DataFrame(index=pd.RangeIndex(life.size))
    if newdata is not None:
        profiles = simulator.starts.profiles
        has_labels = profiles.index.is_unique or isinstance(newdata, Histories)
        profiles = profiles.assign(profile=profiles.index if has_labels else range(len(profiles)))
        covariates = profiles.take(life % len(profiles)).reset_index(drop=True)
    covariates = covariates.assign(**dict(zip(simulator.scales, readings, strict=True)))
    episodes = Episodes(
        subject=life,
        origin=origin,
        target=target,
        start=start,
        stop=stop,
        weight=np.broadcast_to(1.0, life.size),
        row=row,
    )
    ids = pd.RangeIndex(1, n + 1)
    return histories_of(
        Sample.of_sound_rows(simulator.graph, episodes, covariates, ids, simulator.scales)
    )


def _stays_of(simulator: Simulator, lives: range) -> StayColumns:
    """In the order of the lives."""
    rounds: list[StayColumns] = [
        [*stays, *readings.values()] for stays, readings in simulator.stays(lives)
    ]
    if len(rounds) == 1:
        return rounds[0]
    columns = list(map(np.concatenate, zip(*rounds, strict=True)))
    order = np.argsort(columns[0], kind="stable")
    return [column[order] for column in columns]


def _gathered(parts: Iterator[StayColumns], n: int) -> StayColumns:
    """Join the batches of n lives, and add the rows' numbers, while other threads make the next."""
    columns: StayColumns = []
    filled = 0
    for part in parts:
        end = filled + part[0].size
        numbered = [*part, np.arange(filled, end, dtype=np.int32)]
        if not columns or end > columns[0].size:
            lives_so_far = int(part[0][-1]) + 1
            room = int(1.05 * end * n / lives_so_far) + 1
            grown = [np.empty(room, column.dtype) for column in numbered]
            for new, old in zip(grown, columns, strict=False):
                new[:filled] = old[:filled]
            columns = grown
        for whole, column in zip(columns, numbered, strict=True):
            whole[filled:end] = column
        filled = end
    return [column[:filled] for column in columns]
