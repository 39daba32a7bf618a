"""A warning for a covariate's level that so few clusters have that no robust limit holds for it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.groups import Group, described
from msengine.data.sample import Sample
from msengine.data.sorting import sums_by
from msengine.inference.intervals import normal_quantile
from msengine.inference.unit_counts import effective_number, effective_numbers
from msengine.results.uncertainty import Uncertainty
from msengine_kernels.compiling import Codes

_LEAST_COVERAGE = 0.93  # of 95% limits
_PLENTY = 25  # So many clusters reach that even without a correction.


class _Level(NamedTuple):
    code: int
    clusters: float  # the effective number that have it
    others: float  # that have another level

    def coverage(self, critical: float) -> float:
        """Of so many sandwich errors about the difference of two means, by Welch's formula."""
        from scipy.special import stdtr

        clusters = np.maximum([self.clusters, self.others], 1 + 1e-6)
        shares = 1 / clusters / (1 / clusters).sum()
        df = 1 / (shares**2 / (clusters - 1)).sum()
        leverage = (shares / clusters).sum()
        return float(2 * stdtr(df, critical * np.sqrt(1 - leverage)) - 1)


class _ClusteredRows:
    """Those of one group."""

    def __init__(self, sample: Sample, group: Group) -> None:
        self._rows = rows = group.rows
        self._cluster = sample.units.of_subject[rows.subject]
        self._largest = sums_by(self._cluster, rows.weight).max()

    def rarest_level(self, codes: Codes) -> _Level | None:
        """None if all levels have plenty of clusters, or there is nothing to compare."""
        level = codes.take(self._rows.row)
        # Rows that were only split count once.
        counted = (level >= 0) & (self._rows.first | (level != np.roll(level, 1)))
        level = level.clip(0)
        weight = self._rows.weight * counted
        totals = sums_by(level, weight)
        totals = totals[totals > 0]
        # A level's weight over that of the largest cluster is a quick lower bound on its clusters.
        if totals.size < 2 or totals.min() >= _PLENTY * self._largest:
            return None
        clusters = effective_numbers(level, self._cluster, weight)
        code = int(np.nanargmin(clusters))
        if clusters[code] >= _PLENTY:
            return None
        others = effective_number(sums_by(self._cluster, weight * (level != code)))
        return _Level(code, clusters[code], others)


def rare_level_notes(
    sample: Sample, groups: list[Group], columns: list[str], settings: Uncertainty
) -> list[str]:
    """The correction for few clusters counts them all, whichever of them a comparison rests on."""
    clustered = [
        (group, _ClusteredRows(sample, group))
        for group in groups
        if columns and settings.correction(group.labels).is_needed
    ]
    notes = []
    for name in columns if clustered else ():
        codes, levels = _levels_of(sample.covariates[name])
        for group, rows in clustered if levels else ():
            rarest = rows.rarest_level(codes)
            critical = settings.correction(group.labels).critical(normal_quantile(0.95))
            if rarest is not None and rarest.coverage(float(critical)) < _LEAST_COVERAGE:
                note = (
                    f"The sample is too small for reliable limits and tests of {name!r}: the "
                    f"clusters with {described({name: levels[rarest.code]})} count as only "
                    f"{rarest.clusters:.0f}, so comparisons with them look too precise."
                )
                notes.append(group.about(note))
    return notes


def _levels_of(column: pd.Series) -> tuple[Codes, list[Any]]:
    """The code of each value, and the levels. A number has levels only if it takes two values."""
    is_number = pd.api.types.is_numeric_dtype(column)
    if not is_number or column.iloc[:100].nunique() <= 2:
        codes, levels = pd.factorize(column, sort=True)
        if not is_number or len(levels) == 2:
            return codes.astype(np.int32), levels.tolist()
    return np.empty(0, dtype=np.int32), []
