"""Gray's test that groups have the same cumulative incidence."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Transition
from msengine.data.groups import By, by_columns, combinations, described, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import Sample
from msengine.data.sorting import sums_by
from msengine.data.wording import check_number, counted, listed, shown
from msengine.fitting.risk_sets import padded
from msengine.hazards.fine_gray.first_entry import COMPETING, EVENT, MODELLED, first_entries
from msengine.hazards.fine_gray.handle import block_of
from msengine.hazards.fine_gray.influence import SubdistributionSweep
from msengine.hazards.fine_gray.observation import Observation, Outcomes, inverse_of
from msengine.hazards.fine_gray.risk_sets import SubdistributionRisk
from msengine.inference.analysis import Analysis
from msengine.inference.intervals import chi_square
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.logrank import (
    RiskTable,
    by_stratum,
    compared_groups,
    event_size,
    whitening,
)
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine_kernels.compiling import Codes, Floats
from msengine_kernels.hazards.gray_covariance import GrayTerms, gray_covariance

_ROUNDING = 1e-12  # of a probability
_LARGEST_RHO = 5  # Beyond it, a few times would outweigh all others.


def _before(values: Floats, first: float) -> Floats:
    """The value at the time before each, along the first axis."""
    return np.concatenate([np.full((1, *values.shape[1:]), first), values])[:-1]


@dataclass(frozen=True, eq=False)
class _IncidenceTable:
    """One stratum at the times of its events of any kind. Arrays are (times, groups)."""

    at_risk: Floats  # Y
    events: Floats
    competing: Floats
    survival: Floats  # S, the share without any event
    observed_size: Floats  # Y / S just before: the group's size times its chance of observation
    risk_set: Floats  # that times one less the cumulative incidence just before
    pooled_step: Floats  # (times,) of the cumulative incidence, if all groups share it
    emphasis: Floats  # (times,) one less that incidence just before, to the power rho

    @classmethod
    def of(cls, rows: Episodes, group: Codes, groups: int, rho: float) -> "_IncidenceTable":
        any_event = replace(rows, target=np.minimum(rows.target, EVENT))
        table = RiskTable.of(any_event, EVENT, group, groups)
        at_risk = table.shares * table.at_risk[:, None]

        def counts(ending: int) -> Floats:
            chosen = rows.target == ending
            cell = (table.exit[chosen] - 1) * groups + group[chosen]
            return sums_by(cell, rows.weight[chosen], at_risk.size).reshape(at_risk.shape)

        events = counts(EVENT)
        competing = counts(COMPETING)
        staying = 1 - (events + competing) * inverse_of(at_risk)
        survival: Floats = np.cumprod(staying * (staying > _ROUNDING), axis=0, dtype=np.float64)
        observed_size = at_risk * inverse_of(_before(survival, 1.0))
        incidence = np.cumsum(events * inverse_of(observed_size), axis=0)
        pooled_step = events.sum(axis=1) * inverse_of(observed_size.sum(axis=1))
        free = 1 - _before(np.cumsum(pooled_step), 0.0)
        return cls(
            at_risk=at_risk,
            events=events,
            competing=competing,
            survival=survival,
            observed_size=observed_size,
            risk_set=observed_size * (1 - _before(incidence, 0.0)),
            pooled_step=pooled_step,
            emphasis=np.power(free, rho, out=np.full(free.size, float(rho == 0)), where=free > 0),
        )

    def totals(self) -> Floats:
        """(2, groups): the observed and the expected events, each times its emphasis."""
        hazard = self.events.sum(axis=1) * inverse_of(self.risk_set.sum(axis=1))
        return np.array([self.emphasis @ self.events, (self.emphasis * hazard) @ self.risk_set])

    def covariance(self) -> Floats:
        """(groups, groups): that of observed less expected, under the null."""
        size = self.observed_size.sum(axis=1, keepdims=True)
        per_size = inverse_of(self.observed_size)
        free = 1 - np.cumsum(self.pooled_step)
        free_before = _before(free, 1.0)
        hazard = self.pooled_step / np.where(np.abs(free_before) > _ROUNDING, free_before, np.inf)
        odds = free[:, None] * inverse_of(self.survival)
        ties = _tie_factor(self.events.sum(axis=1, keepdims=True), size * _before(self.survival, 1))
        competing = self.competing * _tie_factor(self.competing, self.at_risk)
        terms = GrayTerms(
            has_events=self.pooled_step > 0,
            hazard=hazard,
            shares=self.observed_size * inverse_of(size),
            size=self.observed_size * self.emphasis[:, None],
            event_noise=self.pooled_step[:, None] * per_size * ties,
            carry=1 - odds,
            competing_noise=competing * (odds * per_size) ** 2,
        )
        half = np.zeros((odds.shape[1], odds.shape[1]))
        gray_covariance(GrayTerms._make(map(np.ascontiguousarray, terms)), half)
        return half + half.T


def _tie_factor(events: Floats, at_risk: Floats) -> Floats:
    return 1 - np.maximum(events - 1, 0) * inverse_of(at_risk - 1)


def _outcomes(rows: Episodes, cell: Codes) -> Outcomes:
    """In one stratum, with a censoring stratum for each cell."""
    return Outcomes(rows.start, rows.stop, rows.target, np.zeros_like(cell), cell, rows.weight)


def _residuals(sample: Sample, rows: Episodes, group: Codes, table: _IncidenceTable) -> Floats:
    """(units, groups): each unit's influence on observed less expected.

    That is the score of a Fine-Gray model of the groups at 0, with censoring estimated in each.
    """
    at_risk = SubdistributionRisk.of_outcomes(_outcomes(rows, group), events_first=True)
    x = np.zeros((table.events.shape[1], padded(len(rows))))
    x[group[at_risk.order], np.arange(len(rows))] = 1.0
    zeros = np.zeros(len(x))
    block = block_of(sample, at_risk, rows.subject[at_risk.order], x, zeros)
    emphasis = table.emphasis[table.events.any(axis=1)]
    factor = np.pad(emphasis, (0, block.events.size - emphasis.size))
    return SubdistributionSweep(block, zeros, "jackknife").unit_scores(sample.units.count, factor)


def _comparable(analysis: Analysis, columns: list[str]) -> Episodes:
    """Without those who enter after the curve of their group and stratum has ended."""
    rows = analysis.groups[0].rows
    if rows.start.max() < rows.stop.min():
        return rows
    cell, labels = combinations(analysis.sample, columns, rows)
    stranded = Observation.of(_outcomes(rows, cell), events_first=True).after_the_end()
    if stranded.any():
        first = np.flatnonzero(stranded)[np.argmin(rows.start[stranded])]
        count = counted(analysis.sample.units.headcount(rows.subject[stranded]), "subject")
        analysis.problems.append(
            f"Left out {count} who entered after all at risk in their group had an event (first: "
            f"{described(labels[cell[first]])}, at time {shown(rows.start[first])}). Give s= to "
            "begin where more are at risk."
        )
    return rows[~stranded]


@labelled
def gray_test(
    h: Histories,
    *,
    by: By,
    transition: Transition,
    s: float | None = None,
    strata: By = None,
    rho: float = 0,
    missing: Missing = "error",
) -> Tests:
    """Test that the groups of `by` have the same probability of having entered a state.

    Censoring and late entry may differ between the groups. With sampling weights or clusters the
    variance is the infinitesimal jackknife.

    Parameters
    ----------
    by : str or list
        The columns whose groups are compared.
    transition, s
        As for `fine_gray`.
    strata : str or list, optional
        Comparisons are made within the groups of these columns.
    rho : float
        Each time counts (1 - F)^rho times, where F is the pooled cumulative incidence. So a
        positive value stresses early differences, and a negative one late differences.

    Returns
    -------
    Tests
        The columns from, to, statistic, df and p_value. `details()` has the `by` columns, from, to,
        observed, expected and variance.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.gray_test(h, by="smoker", transition="healthy->ill").to_frame()["df"].tolist()
    [1]
    """
    sample = sample_of(h, by, strata)
    if abs(check_number("rho", rho)) > _LARGEST_RHO:
        raise ValueError(f"rho lies within ±{_LARGEST_RHO}, and is usually 0, 1 or -1; not {rho}.")
    columns = by_columns(sample.covariates, by)
    within = named_columns(sample, "strata", strata)
    entries = first_entries(sample, transition, s, columns + within)
    analysis = Analysis(entries.sample, None, missing, Settings.without_errors())
    entries.report_to(analysis)
    analysis.require(columns + within)
    analysis.compare_by(columns)
    sample = analysis.sample
    rows = _comparable(analysis, list(dict.fromkeys(columns + within)))
    group, labels = compared_groups(sample, by, rows)

    totals = np.zeros((2, len(labels)))
    covariance = np.zeros((len(labels), len(labels)))
    residuals = np.zeros((1, len(labels)))
    for part in by_stratum(np.ones(len(rows), dtype=bool), combinations(sample, within, rows)[0]):
        if not (rows.target[part] == EVENT).any():
            continue
        table = _IncidenceTable.of(rows[part], group[part], len(labels), rho)
        totals += table.totals()
        if sample.units.simple:
            covariance += table.covariance()
        else:
            residuals = residuals + _residuals(sample, rows[part], group[part], table)
    covariance += residuals.T @ residuals

    observed, expected = totals
    scores = (observed - expected) @ whitening(covariance, event_size(rows, sample.units))
    if not scores.size:
        name = sample.graph.name(MODELLED)
        analysis.problems.append(f"{name} has no events at which the groups can be compared.")
    if not sample.units.simple:
        analysis.remarks.append("The variance allows for the sampling weights or clusters.")
    ends = sample.graph.labels(MODELLED)
    analysis.note_few_clusters()
    correction = analysis.settings.correction(ends, parameters=0)
    test = ends | chi_square(float(scores @ scores), scores.size, correction)
    details = pd.DataFrame([label | ends for label in labels])
    details = details.assign(observed=observed, expected=expected, variance=covariance.diagonal())
    title = f"Gray's test of {listed(columns)}" + (f" (rho = {shown(rho)})" if rho else "")
    return Tests(*analysis.describe(title), pd.DataFrame([test]), details)
