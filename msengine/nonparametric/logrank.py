"""Log-rank tests for each transition."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Transitions
from msengine.data.groups import By, by_columns, combinations, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.sorting import count_up_to, sums_by
from msengine.data.units import Units
from msengine.data.wording import check_choice, gigabytes, listed
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Runner
from msengine.inference.resampling import MOST_BYTES
from msengine.inference.settings import Missing, Settings
from msengine.results.result import Tests
from msengine_kernels.compiling import Codes, Floats, Positions


@dataclass(frozen=True, eq=False)
class RiskTable:
    """Rows at risk of one transition, in groups, against its event times."""

    rows: Episodes
    group: Codes
    event: np.ndarray
    entry: Positions  # A row is at risk at event times entry to exit - 1.
    exit: Positions
    events: Floats  # (times,)
    at_risk: Floats  # (times,)
    shares: Floats  # (times, groups) of those at risk

    @classmethod
    def of(cls, rows: Episodes, target: int, group: Codes, groups: int) -> "RiskTable":
        event = rows.target == target
        times = np.unique(rows.stop[event])
        if (size := 8 * max(times.size, len(rows)) * groups) > MOST_BYTES:
            raise ValueError(
                f"Comparing {groups:,} groups needs {gigabytes(size)}. Use fewer groups."
            )
        entry, exit = (count_up_to(times, values) for values in (rows.start, rows.stop))

        def reaching(ends: Positions, weight: Floats | None) -> Floats:
            cells = sums_by(ends * groups + group, weight, (times.size + 1) * groups)
            return np.cumsum(cells.reshape(-1, groups)[:0:-1], axis=0)[::-1]

        present = reaching(exit, None) > reaching(entry, None)
        at_risk = (reaching(exit, rows.weight) - reaching(entry, rows.weight)) * present
        events, total = sums_by(exit[event] - 1, rows.weight[event]), at_risk.sum(axis=1)
        return cls(rows, group, event, entry, exit, events, total, at_risk / total[:, None])

    @property
    def observed(self) -> Floats:
        return sums_by(self.group, self.rows.weight * self.event, self.shares.shape[1])

    @property
    def expected(self) -> Floats:
        return self.events @ self.shares

    def covariance(self, *, tie_factor: bool) -> Floats:
        weight = self.events
        if tie_factor:
            weight = weight * (self.at_risk - self.events) / np.maximum(self.at_risk - 1, 1)
        return np.diag(weight @ self.shares) - (self.shares.T * weight) @ self.shares

    def residuals(self, units: Units) -> Floats:
        """(units, groups): each unit's influence on observed minus expected."""
        hazard, out = self.events / self.at_risk, np.zeros((units.count, self.shares.shape[1]))
        total = np.append(0, np.cumsum(hazard))
        surprise = self.event - (total[self.exit] - total[self.entry])
        unit = units.of_subject[self.rows.subject]
        for group, shares in enumerate(self.shares.T):
            running = np.append(0, np.cumsum(hazard * shares))
            centre = self.event * np.append(0, shares)[self.exit] - (
                running[self.exit] - running[self.entry]
            )
            own = (self.group == group) * surprise - centre
            out[:, group] = sums_by(unit, self.rows.weight * own, units.count)
        return out


def event_size(rows: Episodes, units: Units) -> float:
    """What one typical event adds to a score: 1, or under sampling weights a subject's mean."""
    return 1.0 if units.frequency is not None else float(rows.weight[rows.first].mean())


def whitening(covariance: Floats, size: float) -> Floats:
    """(k, rank): turns scores with this covariance into independent standard ones.

    `size` is that of one event, against which a variance counts as rounding.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = values > max(1e-10 * values[-1], 1e-14 * size**2)
    return vectors[:, kept] / np.sqrt(values[kept])


def logrank(
    h: Histories,
    *,
    by: By,
    transitions: Transitions = None,
    strata: By = None,
    ties: Literal["hypergeometric", "breslow"] = "hypergeometric",
    missing: Missing = "error",
) -> Tests:
    """Test that the groups of `by` have the same intensity, for each transition.

    Comparisons are made within `strata`. With sampling weights or clusters the variance is the
    robust one. Otherwise `ties="breslow"` omits the tie factor, as the score test of a Cox model
    does. `details()` has the observed and expected events.
    """
    from scipy.special import chdtrc

    sample = sample_of(h, by, strata)
    check_choice("ties", ties, ("hypergeometric", "breslow"))
    analysis = Analysis(sample, None, missing, Settings(None, None, 0.95, Runner()))
    columns, within = by_columns(sample.covariates, by), named_columns(sample, "strata", strata)
    analysis.require(columns + within)
    sample, rows = analysis.sample, analysis.groups[0].rows
    (group, labels), stratum = (
        combinations(sample, columns, rows),
        combinations(sample, within, rows)[0],
    )
    if (count := len(labels)) < 2:
        raise ValueError(f"by={by!r} gives one group, and a comparison needs two or more.")
    tests, details = [], []
    size = event_size(rows, sample.units)
    for pair in sample.graph.direct(transitions):
        observed, expected, covariance = np.zeros(count), np.zeros(count), np.zeros((count, count))
        residuals, own = np.zeros((1, count)), np.flatnonzero(rows.origin == pair[0])
        own = own[np.argsort(stratum[own], kind="stable")]
        for part in np.split(own, np.flatnonzero(np.diff(stratum[own])) + 1):
            table = RiskTable.of(rows[part], pair[1], group[part], count)
            observed, expected = observed + table.observed, expected + table.expected
            if sample.units.simple:
                covariance += table.covariance(tie_factor=ties == "hypergeometric")
            else:
                residuals = residuals + table.residuals(sample.units)
        covariance += residuals.T @ residuals
        scores = (observed - expected) @ whitening(covariance, size)
        statistic = scores @ scores if scores.size else np.nan
        if not scores.size:
            analysis.problems.append(
                f"{sample.graph.name(pair)} has no events at which groups can be compared."
            )
        ends = sample.graph.labels(pair)
        tests.append(
            ends
            | {"statistic": statistic, "df": scores.size, "p_value": chdtrc(scores.size, statistic)}
        )
        for label, *values in zip(labels, observed, expected, covariance.diagonal(), strict=True):
            details.append(
                label | ends | dict(zip(("observed", "expected", "variance"), values, strict=True))
            )
    if not sample.units.simple:
        analysis.remarks.append("Variances are robust, for the sampling weights or clusters.")
    heading = analysis.describe(f"Log-rank tests of {listed(columns)}")
    return Tests(*heading, pd.DataFrame(tests), pd.DataFrame(details))
