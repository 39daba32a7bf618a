"""Wald, score and likelihood-ratio tests of the terms of a Cox model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.sample import ENTRY_TIME
from msengine.data.wording import listed
from msengine.exceptions import warn
from msengine.fitting.newton import Solution, quadratic_form
from msengine.hazards.clocks import clocks_in
from msengine.hazards.cox.corrections import sandwich_correction
from msengine.hazards.cox.handle import CoxData
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.smoothing import Smooth
from msengine.hazards.cox.spline_tests import leading_contrasts, penalised_count, penalised_p_value
from msengine.hazards.cox.terms import BASELINE_RATIO
from msengine.inference.intervals import chi_square
from msengine.results.corrections import NO_CORRECTION, Correction
from msengine.results.hypothesis_tests import Tests
from msengine_kernels.compiling import Bools, Floats

Row = dict[str, Any]


class _Covariance(NamedTuple):
    """Of a fit's coefficients, for Wald tests."""

    matrix: Floats
    model_based: bool  # It is the inverse information, and no sandwich or bootstrap.
    correction: Correction = NO_CORRECTION


def tests_of_terms(data: CoxData, terms: list[str] | None, pairs: list[Pair]) -> Tests:
    """That these terms, or all, have no effect on each of the transitions."""
    chosen = [transition for _, transition in data.transitions() if transition.pair in pairs]
    unknown = [
        term
        for term in terms or ()
        if not any(transition.of_term(term).size for transition in chosen)
    ]
    if unknown:
        known = dict.fromkeys(
            term
            for each in chosen
            for term in (*each.columns.coding.terms, BASELINE_RATIO)
            if each.of_term(term).size
        )
        others = f", only {listed(known)}" if known else ""
        raise ValueError(f"There is no term {listed(unknown)}{others}.")
    return _tests(f"Tests of {listed(terms) if terms else 'all terms'}", data, terms, pairs)


def entry_time_tests(data: CoxData) -> Tests:
    """Of the time of entry, added to each transition out of a state that can be entered."""
    spec = data.spec
    entered = {target for _, target in spec.sample.graph.transitions}
    pairs = [pair for pair in spec.formulas if pair[0] in entered]
    if not pairs or not clocks_in(ENTRY_TIME, spec.sample):
        raise ValueError(
            "The test needs a transition out of a state that can be entered, and no column "
            "'entry_time'."
        )
    extended = spec.formulas | {pair: f"{spec.formulas[pair]} + {ENTRY_TIME}" for pair in pairs}
    return _tests("Tests of the time of entry", data.with_formulas(extended), [ENTRY_TIME], pairs)


def _tests(title: str, data: CoxData, terms: list[str] | None, pairs: list[Pair]) -> Tests:
    rows = []
    details = []
    for fit, transition in data.transitions():
        tested = np.array([k for _, k in transition.numbered_terms()], dtype=np.int64)
        if terms is not None:
            tested = np.concatenate([transition.of_term(term) for term in terms])
        if transition.pair not in pairs or not tested.size:
            continue
        label = fit.label(transition)
        covariance = _covariance(data, fit)
        hypothesis = _Hypothesis(fit, np.isin(np.arange(fit.size), tested))
        rows.append(label | hypothesis.wald(covariance))
        if data.likelihood_holds:
            rows += [label | row for row in hypothesis.from_likelihood()]
        names = {coefficient: term for term, coefficient in transition.plain_terms()}
        details += [
            label | {"term": names[coefficient]} | _effect(fit, coefficient, covariance.matrix)
            for coefficient in tested.tolist()
            if coefficient in names
        ]
    notes = []
    if not data.likelihood_holds:
        notes.append("With sampling weights or clusters, only the Wald test holds.")
    labels = [*data.analysis.groups[0].labels, "from", "to"]
    table = pd.DataFrame(rows, columns=[*labels, "test", "statistic", "df", "p_value"])
    if table["statistic"].isna().any():
        warn(["Some tests are missing, as their coefficients are."])
    effects = pd.DataFrame(details, columns=[*labels, "term", "estimate", "se"])
    return Tests(title, notes, table, effects)


def _covariance(data: CoxData, fit: JointFit) -> _Covariance:
    correction = sandwich_correction(fit, data.analysis.settings)
    if fit in data.replicates:
        replicates = pd.DataFrame(data.replicates[fit][:, :, 0])
        return _Covariance(replicates.cov().to_numpy(), model_based=False, correction=correction)
    model_based = data.likelihood_holds and data.analysis.settings.variance != "robust"
    matrix = fit.covariance(robust=not model_based)
    return _Covariance(matrix, model_based, NO_CORRECTION if model_based else correction)


def _effect(fit: JointFit, coefficient: int, covariance: Floats) -> Row:
    if not fit.solution.known[coefficient]:
        return {"estimate": np.nan, "se": np.nan}
    se = np.sqrt(covariance[coefficient, coefficient])
    return {"estimate": fit.solution.beta[coefficient], "se": se}


class _Hypothesis:
    """That some coefficients of a fit are 0. For splines the df only describe the fit."""

    def __init__(self, fit: JointFit, tested: Bools) -> None:
        self._fit = fit
        self._full = fit.solution
        self._tested = tested & fit.solution.free
        self._smooths = [smooth for smooth in fit.smooths if self._tested[smooth.columns].any()]

    def wald(self, covariance: _Covariance) -> Row:
        full = self._full
        tested = self._tested
        if not full.converged or full.infinite[tested].any():
            return self._row("wald", np.nan)
        beta = full.beta[tested]
        matrix = covariance.matrix[np.ix_(tested, tested)]
        if covariance.model_based or not self._smooths:
            return self._row("wald", quadratic_form(matrix, beta), covariance.correction)
        contrasts = leading_contrasts(full, self._smooths, tested)
        statistic = quadratic_form(contrasts @ matrix @ contrasts.T, contrasts @ beta)
        return {"test": "wald"} | chi_square(statistic, len(contrasts), covariance.correction)

    def from_likelihood(self) -> Iterator[Row]:
        """The score test, unless there is a frailty, and the likelihood ratio."""
        fit = self._fit
        full = self._full
        null = fit.submodel(fit.wanted & ~self._tested, fit.blocks, full.penalty)
        settled = full.converged and null.converged
        if full.log_frailty is None:
            used = full.free & (null.infinite == 0)
            score = (null.score - full.penalty @ null.beta)[used]
            information = (null.information + full.penalty)[np.ix_(used, used)]
            yield self._row("score", quadratic_form(information, score) if settled else np.nan)
        yield self._row("likelihood_ratio", 2 * (full.loglik - null.loglik) if settled else np.nan)

    def _row(self, test: str, statistic: float, correction: Correction = NO_CORRECTION) -> Row:
        full = self._full
        count = int(self._tested.sum())
        if not self._smooths:
            return {"test": test} | chi_square(statistic, count, correction)
        df = count + sum(
            smooth.test_df(full.information, full.covariance) - smooth.columns.size
            for smooth in self._smooths
        )
        unpenalised = count - sum(penalised_count(full, smooth) for smooth in self._smooths)
        p_value = penalised_p_value(
            statistic,
            full,
            self._smooths,
            unpenalised,
            ratio=test == "likelihood_ratio",
            events=_events(self._fit),
        )
        return {"test": test} | chi_square(statistic, df) | {"p_value": p_value}


def _events(fit: JointFit) -> float:
    return sum(transition.events for transition in fit.transitions)


def smoothing_table(data: CoxData) -> pd.DataFrame:
    """Each spline term's penalty, degrees of freedom and test of linearity."""
    if not data.spec.splines:
        raise ValueError("The model has no spline terms. Pass splines={'age': ms.PSpline()}.")
    rows = []
    for fit in data.joint_fits:
        smooths = {smooth.columns[0]: smooth for smooth in fit.smooths}
        for transition in fit.transitions:
            for term in transition.columns.splines:
                smooth = smooths[transition.of_term(term)[0]]
                rows.append(fit.label(transition) | {"term": term} | _linearity(fit, smooth))
    return pd.DataFrame(rows)


def _linearity(fit: JointFit, smooth: Smooth) -> Row:
    full = fit.solution
    line = _straightened(fit, smooth)
    usable = full.known[smooth.columns].all() and line.converged and fit.spec.sample.units.simple
    test = chi_square(
        2 * (full.loglik - line.loglik) if usable else np.nan,
        df=max(smooth.test_df(full.information, full.covariance) - 1, 1.0),
    )
    test["p_value"] = penalised_p_value(
        test["statistic"], full, [smooth], 0, ratio=True, events=_events(fit)
    )
    effective_df = smooth.df(full.information, full.covariance)
    return {"smoothing": smooth.weight(full.penalty), "effective_df": effective_df} | test


def _straightened(fit: JointFit, smooth: Smooth) -> Solution:
    """The fit with a line for this term: evenly rising coefficients, in its first column."""
    blocks = []
    for block in fit.blocks:
        x = block.x.copy()
        columns = np.flatnonzero(np.isin(block.columns, smooth.columns))
        x[columns[:1]] = np.arange(1, columns.size + 1) @ x[columns]
        blocks.append(replace(block, x=x, known_reach=None))
    wanted = fit.wanted.copy()
    wanted[smooth.columns[1:]] = False
    penalty = fit.solution.penalty.copy()
    penalty[smooth.at] = 0.0
    return fit.submodel(wanted, blocks, penalty)
