"""Wald and likelihood-ratio tests of the terms of a panel model."""

from functools import cache

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.wording import listed
from msengine.exceptions import warn
from msengine.fitting.newton import quadratic_form
from msengine.inference.intervals import chi_square
from msengine.markov.group_fit import PanelGroupFit
from msengine.markov.log_linear import DesignColumn, LogLinear
from msengine.markov.maximum import maximise
from msengine.markov.record import PanelRecord, corrections_of
from msengine.results.corrections import Correction
from msengine.results.hypothesis_tests import Tests
from msengine_kernels.compiling import Floats, Positions


def term_tests(
    record: PanelRecord, fits: list[PanelGroupFit] | None, terms: list[str], pairs: list[Pair]
) -> Tests:
    """That the terms, or else all covariates, are 0 on each transition. Refits need the `fits`."""
    intensities = record.intensities
    parameter_of = np.array([row.parameter for row in intensities.rows])
    tested = _tested_rows(intensities, terms, pairs)
    likelihood_holds = fits is not None and fits[0].likelihood.units.simple

    @cache  # Transitions that share all their tested terms have one refit.
    def likelihood_ratio(group: int, parameters: tuple[int, ...]) -> dict[str, float]:
        assert fits is not None
        return _likelihood_ratio(fits[group], parameters)

    outcomes = []
    details = []
    for number, group in enumerate(record.groups):
        corrections = corrections_of(intensities, group.labels, record.settings)
        for pair, rows in tested.items():
            label = group.labels | intensities.graph.labels(pair)
            table_rows = number * parameter_of.size + rows
            coefficients = record.table.iloc[table_rows]
            estimate = coefficients["estimate"].to_numpy()
            covariance = _covariance(record, table_rows, group.root[parameter_of[rows]])
            correction = min(corrections[parameter] for parameter in parameter_of[rows])
            outcomes.append(label | {"test": "wald"} | _wald(estimate, covariance, correction))
            if likelihood_holds:
                ratio = likelihood_ratio(number, tuple(parameter_of[rows].tolist()))
                outcomes.append(label | {"test": "likelihood_ratio"} | ratio)
            se = np.where(np.isnan(estimate), np.nan, np.sqrt(covariance.diagonal()))
            details.append(coefficients[[*label, "term", "estimate"]].assign(se=se))

    table = pd.DataFrame(outcomes)
    notes = []
    if table["statistic"].isna().any():
        notes.append("Some tests are missing, as their coefficients or refits are.")
        warn(notes)
    if fits is None:
        notes.append("A saved model has no data to refit, so there is only the Wald test.")
    elif not likelihood_holds:
        notes.append("With sampling weights or clusters, only the Wald test holds.")
    title = f"Tests of {listed(terms) if terms else 'all covariates'}"
    return Tests(title, notes, table, pd.concat(details, ignore_index=True))


def _tested_rows(
    intensities: LogLinear, terms: list[str], pairs: list[Pair]
) -> dict[Pair, Positions]:
    """For each transition that has some of the terms, their places among one group's rows."""
    columns = [row.column for row in intensities.rows if row.pair in pairs]
    names = {name for column in columns for name in (column.name, column.term)} - {"1"}
    known = listed(sorted(names), 30) or "none"
    if unknown := [term for term in terms if term not in names]:
        raise ValueError(f"These transitions have no term {listed(unknown)}. They have: {known}.")

    def is_tested(column: DesignColumn) -> bool:
        return column.name in terms or column.term in terms if terms else not column.is_baseline

    places = {
        pair: np.flatnonzero(
            [row.pair == pair and is_tested(row.column) for row in intensities.rows]
        )
        for pair in pairs
    }
    tested = {pair: rows for pair, rows in places.items() if rows.size}
    if not tested:
        raise ValueError(f"These transitions have no covariates to test. Their terms are: {known}.")
    return tested


def _covariance(record: PanelRecord, table_rows: Positions, root: Floats) -> Floats:
    """The one behind the table's errors: that of the replicates, if there are any."""
    if record.replicates is None:
        return root @ root.T
    return pd.DataFrame(record.replicates[:, table_rows]).cov().to_numpy()


def _wald(estimate: Floats, covariance: Floats, correction: Correction) -> dict[str, float]:
    return chi_square(quadratic_form(covariance, estimate), estimate.size, correction)


def _likelihood_ratio(fit: PanelGroupFit, parameters: tuple[int, ...]) -> dict[str, float]:
    """Parameters that the data do not identify add no degree of freedom."""
    full = fit.maximum
    if not full.converged:
        return chi_square(np.nan, len(parameters))
    restricted = maximise(fit.likelihood, zeros=np.isin(np.arange(full.theta.size), parameters))
    if not restricted.converged:
        return chi_square(np.nan, len(parameters))
    df = full.degrees_of_freedom - restricted.degrees_of_freedom
    return chi_square(2 * (full.loglik - restricted.loglik), df)
