"""One group's fit with its data, and the comparison of the two."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frequencies import repeated_quantiles
from msengine.data.groups import about
from msengine.data.times import as_numbers
from msengine.markov.chains import CONTINUED
from msengine.markov.likelihood import PanelLikelihood
from msengine.markov.maximum import Maximum
from msengine.markov.profile import end_probabilities
from msengine_kernels.compiling import Bools


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelGroupFit:
    """A panel model's handle to its data is a list of these."""

    labels: dict[str, Any]
    likelihood: PanelLikelihood
    maximum: Maximum
    visible: Bools  # (intervals, states): what each visit could have shown

    def observed_expected(self, breaks: Sequence[float] | None) -> pd.DataFrame:
        """A row for each state and band of time."""
        intensities = self.likelihood.intensities
        intervals = self.likelihood.intervals
        counted = np.flatnonzero(
            (intervals.origin != CONTINUED)
            & (intervals.seen.sum(axis=1) == 1)
            & (intervals.seen & self.visible).any(axis=1)
        )
        if not counted.size:
            raise ValueError(
                about(self.labels, "No visit shows a state that could have been another.")
            )
        intervals = intervals[counted]
        weight = self.likelihood.interval_weight[counted]
        units = self.likelihood.units
        chances = end_probabilities(intervals, intensities)(self.maximum.theta)
        expected = chances * self.visible[counted]
        expected /= expected.sum(axis=1, keepdims=True) if self.maximum.converged else np.nan
        if breaks is None:
            frequencies = None if units.frequency is None else weight
            cuts = repeated_quantiles(intervals.stop, frequencies, [0.2, 0.4, 0.6, 0.8])
        else:
            cuts = as_numbers("breaks", breaks)
        edges = np.concatenate([[-np.inf], np.unique(cuts), [np.inf]])
        bands = edges.size - 1
        band = np.searchsorted(edges, intervals.stop) - 1
        tables = []
        for state in np.flatnonzero(self.visible.any(axis=0)):
            observed = np.bincount(band, weight * intervals.seen[:, state], bands)
            columns = {
                "start": edges[:-1],
                "stop": edges[1:],
                "state": intensities.graph.states[state],
                "observed": observed.astype(np.int64) if units.simple else observed,
                "expected": np.bincount(band, weight * expected[:, state], bands),
            }
            tables.append(pd.DataFrame(self.labels | columns))
        return pd.concat(tables, ignore_index=True)
