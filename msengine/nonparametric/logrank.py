"""Log-rank tests for each transition."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Transitions
from msengine.data.groups import By, MissingRows, by_columns, combinations, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import Sample
from msengine.data.sorting import count_up_to, sums_by
from msengine.data.units import Units
from msengine.data.wording import check_choice, gigabytes, listed
from msengine.inference.intervals import chi_square
from msengine.inference.resampling import MOST_BYTES
from msengine.inference.rows import RowAnalysis
from msengine.inference.settings import Settings
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine_kernels.compiling import Bools, Codes, Floats, Positions


@dataclass(frozen=True, eq=False)
class RiskTable:
    """Rows at risk of one transition, in groups, against its event times."""

    rows: Episodes
    group: Codes
    event: Bools  # The row ends in the transition.
    entry: Positions  # A row is at risk at event times entry to exit - 1.
    exit: Positions
    events: Floats  # (times,)
    at_risk: Floats  # (times,)
    shares: Floats  # (times, groups) of those at risk

    @classmethod
    def of(cls, rows: Episodes, target: int, group: Codes, groups: int) -> "RiskTable":
        event = rows.target == target
        times = np.unique(rows.stop[event])
        size = 8 * max(times.size, len(rows)) * groups
        if size > MOST_BYTES:
            raise ValueError(
                f"Comparing {groups:,} groups needs {gigabytes(size)}. Use fewer groups."
            )
        entry, exit = (count_up_to(times, values) for values in (rows.start, rows.stop))

        def reaching(ends: Positions, weight: Floats | None) -> Floats:
            """(times, groups): the weight of the rows whose end lies beyond each time."""
            cells = sums_by(ends * groups + group, weight, (times.size + 1) * groups)
            return np.cumsum(cells.reshape(-1, groups)[:0:-1], axis=0)[::-1]

        present = reaching(exit, None) > reaching(entry, None)
        at_risk = (reaching(exit, rows.weight) - reaching(entry, rows.weight)) * present
        events = sums_by(exit[event] - 1, rows.weight[event])
        total = at_risk.sum(axis=1)
        return cls(
            rows=rows,
            group=group,
            event=event,
            entry=entry,
            exit=exit,
            events=events,
            at_risk=total,
            shares=at_risk / total[:, None],
        )

    @property
    def observed(self) -> Floats:
        return sums_by(self.group, self.rows.weight * self.event, self.shares.shape[1])

    @property
    def expected(self) -> Floats:
        return self.events @ self.shares

    def covariance(self, *, tie_factor: bool) -> Floats:
        """(groups, groups): that of observed minus expected, if the intensities are equal."""
        weight = self.events
        if tie_factor:
            weight = weight * (self.at_risk - self.events) / np.maximum(self.at_risk - 1, 1)
        return np.diag(weight @ self.shares) - (self.shares.T * weight) @ self.shares

    def residuals(self, units: Units) -> Floats:
        """(units, groups): each unit's influence on observed minus expected."""
        hazard = self.events / self.at_risk
        out = np.zeros((units.count, self.shares.shape[1]))
        total = np.append(0, np.cumsum(hazard))
        martingale = self.event - (total[self.exit] - total[self.entry])
        unit = units.of_subject[self.rows.subject]
        for group, shares in enumerate(self.shares.T):
            running = np.append(0, np.cumsum(hazard * shares))
            centre = self.event * np.append(0, shares)[self.exit] - (
                running[self.exit] - running[self.entry]
            )
            of_row = (self.group == group) * martingale - centre
            out[:, group] = sums_by(unit, self.rows.weight * of_row, units.count)
        return out


def compared_groups(sample: Sample, by: By, rows: Episodes) -> tuple[Codes, list[dict[str, Any]]]:
    """The group of each row, and the groups' labels."""
    group, labels = combinations(sample, by_columns(sample.covariates, by), rows)
    if len(labels) < 2:
        raise ValueError(f"by={by!r} gives one group, and a comparison needs two or more.")
    return group, labels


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


class _GroupTotals(NamedTuple):
    """The events of each group, summed over the strata."""

    observed: Floats
    expected: Floats
    covariance: Floats  # of their difference


def _compare(tables: Iterable[RiskTable], groups: int, units: Units, ties: str) -> _GroupTotals:
    """From the table of each stratum. With weights or clusters the covariance is the robust one."""
    observed = np.zeros(groups)
    expected = np.zeros(groups)
    covariance = np.zeros((groups, groups))
    residuals = np.zeros((1, groups))
    for table in tables:
        observed += table.observed
        expected += table.expected
        if units.simple:
            covariance += table.covariance(tie_factor=ties == "hypergeometric")
        else:
            residuals = residuals + table.residuals(units)
    return _GroupTotals(observed, expected, covariance + residuals.T @ residuals)


def by_stratum(chosen: Bools, stratum: Codes) -> list[Positions]:
    """The chosen rows of each stratum."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(stratum[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(stratum[rows])) + 1)


@labelled
def logrank(
    h: Histories,
    *,
    by: By,
    transitions: Transitions = None,
    strata: By = None,
    ties: Literal["hypergeometric", "breslow"] = "hypergeometric",
    missing: MissingRows = "error",
) -> Tests:
    """Test that the groups of `by` have the same intensity, for each transition.

    With sampling weights or clusters the variance is the robust one.

    Parameters
    ----------
    by : str or list
        The columns whose groups are compared. Their values may change during follow-up.
    transitions : transition or list, optional
        By default all.
    strata : str or list, optional
        Comparisons are made within the groups of these columns.
    ties : {"hypergeometric", "breslow"}
        The second omits the tie factor of the variance, as the score test of a Cox model does.
    missing : {"error", "drop", "drop_rows"}
        Refuse a missing value, or leave out its subject, or only its row.

    Returns
    -------
    Tests
        The columns from, to, statistic, df and p_value. `details()` has the `by` columns, from, to,
        observed, expected and variance.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.logrank(h, by="smoker").to_frame()["statistic"].round(1).tolist()
    [6.5, 8.7, 2.0]
    """

    sample = sample_of(h, by, strata)
    check_choice("ties", ties, ("hypergeometric", "breslow"))
    analysis = RowAnalysis(sample, None, missing, Settings.without_errors())
    columns = by_columns(sample.covariates, by)
    within = named_columns(sample, "strata", strata)
    analysis.require(columns + within)
    analysis.compare_by(columns)
    sample = analysis.sample
    rows = analysis.groups[0].rows
    group, labels = compared_groups(sample, by, rows)
    stratum, _ = combinations(sample, within, rows)
    count = len(labels)
    tests = []
    details = []
    size = event_size(rows, sample.units)
    for pair in sample.graph.direct(transitions):
        tables = (
            RiskTable.of(rows[part], pair[1], group[part], count)
            for part in by_stratum(rows.origin == pair[0], stratum)
        )
        observed, expected, covariance = _compare(tables, count, sample.units, ties)
        scores = (observed - expected) @ whitening(covariance, size)
        if not scores.size:
            analysis.problems.append(
                f"{sample.graph.name(pair)} has no events at which groups can be compared."
            )
        ends = sample.graph.labels(pair)
        correction = analysis.settings.correction(ends, parameters=0)
        tests.append(ends | chi_square(float(scores @ scores), scores.size, correction))
        details += [
            label
            | ends
            | {"observed": observed[k], "expected": expected[k], "variance": covariance[k, k]}
            for k, label in enumerate(labels)
        ]
    if not sample.units.simple:
        analysis.remarks.append("Variances are robust, for the sampling weights or clusters.")
    analysis.note_few_clusters()
    heading = analysis.describe(f"Log-rank tests of {listed(columns)}")
    return Tests(*heading, pd.DataFrame(tests), pd.DataFrame(details))
