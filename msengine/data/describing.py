"""A sample as tables: its episodes, and the counts of its transitions."""

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE
from msengine.data.layouts import EPISODE_COLUMNS
from msengine.data.sample import Sample


def episode_table(sample: Sample) -> pd.DataFrame:
    """As `Histories.to_frame` describes it."""
    rows = sample.episodes
    column = sample.graph.column
    values = (sample.ids.take(rows.subject), column(rows.origin), column(rows.target))
    core = dict(zip(EPISODE_COLUMNS, (*values, rows.start, rows.stop), strict=True))
    covariates = sample.covariates.take(rows.row).reset_index(drop=True)
    covariates.columns = [f"{name}_" if name in core else name for name in covariates]
    return pd.concat([pd.DataFrame(core), covariates], axis=1)


def transition_table(sample: Sample) -> pd.DataFrame:
    """As `Histories.summary` describes it."""
    rows = sample.episodes
    graph = sample.graph
    width = len(sample.states) + 1
    exposure = np.bincount(rows.origin, rows.stop - rows.start, minlength=width)
    moved = rows.target != NO_STATE
    events = np.bincount((rows.origin * width + rows.target)[moved], minlength=width**2)
    censorings = np.bincount(rows.state_after[~rows.continued], minlength=width)
    pairs = [*graph.transitions, *((state, NO_STATE) for state in graph.transient)]
    origin, target = np.array(pairs, dtype=int).reshape(-1, 2).T
    counts = np.where(target == NO_STATE, censorings[origin], events[origin * width + target])
    table = pd.DataFrame({"from": graph.column(origin), "to": graph.column(target)})
    table["events"] = counts
    table["person_time"] = exposure[origin]
    table["rate"] = table["events"] / table["person_time"]
    return table
