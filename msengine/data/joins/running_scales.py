"""Time scales that start at a record, and may start again at the next."""

from collections.abc import Hashable

import numpy as np

from msengine.data.episodes import NO_STATE
from msengine.data.graph import Graph
from msengine.data.sample import Sample
from msengine.data.wording import shown
from msengine_kernels.compiling import Bools

# In `Sample.scales` and saved models, in place of the state whose entry starts a scale.
SINCE_RECORD = "(a joined record)"


def state_that_starts(graph: Graph, since: Hashable) -> int:
    """The code of the state whose entry starts a scale, or NO_STATE if a record does."""
    return NO_STATE if since == SINCE_RECORD else graph.state(since)


def restarts(sample: Sample, name: str) -> Bools:
    """The rows at whose start a running scale goes back to count from a later record."""
    rows = sample.episodes
    if sample.scales.get(name) != SINCE_RECORD:
        return np.zeros(len(rows), dtype=bool)
    zero = rows.start - sample.covariates[name].to_numpy(dtype=np.float64).take(rows.row)
    slack = max(sample.clock.tolerance, 1e-14) * np.fmax(np.abs(zero), sample.clock.largest)
    return ~rows.first & (zero - np.roll(zero, 1) > slack)


def require_steady(sample: Sample, name: str) -> None:
    """For uses in which a subject must pass each reading only once."""
    if (again := restarts(sample, name)).any():
        subject = sample.ids[sample.episodes.subject[again.argmax()]]
        raise ValueError(
            f"The scale {name!r} starts anew at each record, as it does for subject "
            f"{shown(subject)}. Join it with since='first' to get one that runs on."
        )
