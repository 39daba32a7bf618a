"""Simulating life histories from rates."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.generated import StayColumns, histories_of_lives, in_order_of_lives
from msengine.data.histories import Histories
from msengine.data.scales import MOST_ROWS
from msengine.data.wording import gigabytes
from msengine.inference.batches import Client, Runner
from msengine.results.uncertainty import checked_seed
from msengine.simulation.engine import BATCH_SIZE, Scales, Simulator, in_batches, simulator_of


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
        A Poisson, parametric, Cox or panel model, or a `MarkovProcess`; or for each transition a
        number, an `ms.Piecewise`, such a model, or a function from a DataFrame of covariates,
        scales and clocks to rates.
    newdata : DataFrame or Histories, optional
        Starting covariates and readings of the scales, one row per profile. Histories are
        continued from where each subject was last seen, if not absorbed, and as often as
        its frequency says. A panel model also needs its `by` columns, and the date of birth if
        its rates depend on the period.
    n : int
        The lives in all, dealt to the profiles in turn; by default one each. The column
        `profile` says which.
    horizon : float
        The time at which the living are censored. It may be infinite with constant rates, a panel
        model or a `MarkovProcess`.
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

    profiles = None
    if newdata is not None:
        profiles = simulator.starts.profiles
        has_labels = profiles.index.is_unique or isinstance(newdata, Histories)
        profiles = profiles.assign(profile=profiles.index if has_labels else range(len(profiles)))
    return histories_of_lives(
        simulator.graph,
        [life, origin, target, start, stop, row],
        profiles,
        dict(zip(simulator.scales, readings, strict=True)),
        simulator.scales,
    )


def _stays_of(simulator: Simulator, lives: range) -> StayColumns:
    """With the readings of each scale."""
    rounds = simulator.stays(lives)
    return in_order_of_lives([[*stays, *readings.values()] for stays, readings in rounds])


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
