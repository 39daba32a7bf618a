"""From simulated stays to histories. Life i has profile i modulo their number."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph
from msengine.data.histories import Histories, histories_of
from msengine.data.sample import Sample
from msengine_kernels.compiling import Floats

# The life, origin, target, start and stop of each stay, and perhaps further columns.
StayColumns = list[np.ndarray]


def in_order_of_lives(rounds: list[StayColumns]) -> StayColumns:
    """From rounds in each of which a life has one stay at most; or from one that is in order."""
    if len(rounds) == 1:
        return rounds[0]
    columns = list(map(np.concatenate, zip(*rounds, strict=True)))
    order = np.argsort(columns[0], kind="stable")
    return [column[order] for column in columns]


def histories_of_lives(
    graph: Graph,
    stays: Sequence[Any],
    profiles: pd.DataFrame | None,
    added: Mapping[str, Floats],
    scales: dict[str, Hashable | None] | None = None,
) -> Histories:
    """`stays` ends with the rows' numbers, and the `added` columns have a value for each stay."""
    life, origin, target, start, stop, row = stays
    covariates = pd.DataFrame(index=pd.RangeIndex(life.size))
    if profiles is not None:
        covariates = profiles.take(life % len(profiles)).reset_index(drop=True)
    episodes = Episodes(
        subject=life,
        origin=origin,
        target=target,
        start=start,
        stop=stop,
        weight=np.broadcast_to(1.0, life.size),
        row=row,
    )
    ids = pd.RangeIndex(1, int(life[-1]) + 2)
    return histories_of(
        Sample.of_sound_rows(graph, episodes, covariates.assign(**added), ids, scales)
    )
