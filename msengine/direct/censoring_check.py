"""Whether censoring depends on a regression's covariates, beyond what its weights allow for.

Each column gets the score test for adding it to the model of censoring, and the one-step estimate
of its effect. A term is reported only if both are large: the test alone would report trifles in
a registry, and the effect alone noise in a trial. See "The check of censoring" in docs/methods.md.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from msengine.data.sorting import stable_order, sums_by
from msengine.data.wording import listed
from msengine.direct.follow_up import FollowUpEnds
from msengine.direct.outcome import EXTREME_WEIGHT
from msengine.direct.problem import RegressionProblem
from msengine.fitting.row_blocks import Rows
from msengine.formulas.coding import Coding
from msengine.inference.batches import Runner
from msengine.inference.blas import one_blas_thread
from msengine_kernels.compiling import Floats, Positions

_FALSE_ALARMS = 0.001  # the chance of any in one call, shared among all its tests
_LEAST_EFFECT = 0.125  # a difference in log weights, which biases a risk by about 0.01
# Effects that change sign cancel in the end, so scores are also taken after these shares of the
# censoring. They fall just short of thirds, where the rounding of weights would decide.
_STAGES = np.array([0.333333, 0.666666, 1.0])
_CHUNK = 4096  # subjects, whose columns stay in the cache


def dependent_terms(problems: Sequence[RegressionProblem | None], runner: Runner) -> list[str]:
    """The terms of the formula that censoring depends on in any of the problems."""
    checked = [problem for problem in problems if problem is not None]
    if not checked:
        return []
    design = checked[0].design
    if not design.coding.variables:
        return []
    owners, sums = _tested_columns(design.coding, design.columns)
    tests = len(checked) * len(owners) * _STAGES.size
    critical = -NormalDist().inv_cdf(_FALSE_ALARMS / tests / 2)
    check = partial(_dependent_columns, sums=sums, critical=critical)
    dependent = np.unique(np.concatenate(list(runner.map(check, checked, "Censoring"))))
    return _simplest(design.coding, [owners[column] for column in dependent])


def direct_advice(coding: Coding, terms: list[str], censoring_formula: str | None) -> str:
    given = [] if censoring_formula is None else [censoring_formula]
    formula = " + ".join([*given, *(_as_written(coding, term) for term in terms)])
    return (
        f"Censoring depends on {listed(_variables(coding, terms), 30)}, which the censoring "
        f"weights do not allow for, so the estimates can be biased. Pass censoring_formula="
        f"{formula!r}, or for groups censoring_strata= or by=."
    )


def pseudo_advice(coding: Coding, terms: list[str]) -> str:
    return (
        f"Censoring depends on {listed(_variables(coding, terms), 30)}, which pseudo-values do "
        "not allow for, so the estimates can be biased. Fit groups apart with by=, or use "
        "ms.direct_regression with censoring_formula=."
    )


def _variables(coding: Coding, terms: list[str]) -> list[str]:
    involved = {name for term in terms for name in coding.variables_by_term[term]}
    return [name for name in coding.variables if name in involved]


def _as_written(coding: Coding, term: str) -> str:
    """The name of a term lacks the backquotes that a formula needs around an odd column name."""
    factors = [term] if term in coding.variables else term.split(":")
    return ":".join(
        f"`{factor}`" if factor in coding.variables and not factor.isidentifier() else factor
        for factor in factors
    )


def _simplest(coding: Coding, terms: list[str]) -> list[str]:
    """Leave out an interaction with a covariate that is reported itself, as it would follow it."""
    variables = {term: coding.variables_by_term[term] for term in terms}
    return [
        term
        for term, involved in variables.items()
        if not any(other < involved for other in variables.values())
    ]


def _tested_columns(coding: Coding, columns: list[int]) -> tuple[list[str], Floats]:
    """The term of each column that is tested, and how the added ones sum those of the design.

    A term with several columns gets their sum too, which stands for its reference level.
    """
    term_of = {place: term for term, places in coding.terms.items() for place in places}
    owners = [term_of[place] for place in columns]
    wide = [term for term in coding.terms if owners.count(term) > 1]
    sums = np.array([[owner == term for term in wide] for owner in owners], dtype=np.float64)
    return owners + wide, sums


def _chunks_of(stratum: slice) -> Iterator[slice]:
    for first in range(stratum.start, stratum.stop, _CHUNK):
        yield slice(first, min(first + _CHUNK, stratum.stop))


class _CensoringChunk(NamedTuple):
    """Some subjects of one stratum. Censorings are counted up to each stage, with case weights."""

    subjects: slice
    values: Floats  # (subjects, columns), about their mean in the stratum
    expected: Floats  # (stages, subjects) censorings, if the weights are right
    residual: Floats  # (stages, subjects) observed less expected


class _CensoringResiduals:
    """The censoring of one sample, set against the tested columns."""

    def __init__(self, problem: RegressionProblem, follow_up: FollowUpEnds, sums: Floats) -> None:
        self._x = problem.x_view
        self._sums = sums
        self._censored = follow_up.censored
        self._weight = problem.subjects.weight
        self._risk = self._weight
        if follow_up.relative_risk is not None:
            self._risk = self._weight * follow_up.relative_risk
        self._strata = [stratum for stratum in follow_up.strata if self._censored[stratum].any()]
        self._hazard = np.zeros(self._weight.size)
        for stratum in self._strata:
            self._hazard[stratum] = follow_up.baseline_hazard(self._weight, stratum)
        self._expected = self._risk * self._hazard
        self._stages = [self._hazard_at_stages(stratum) for stratum in self._strata]
        if follow_up.modelled is not None:
            self._x = self._not_explained_by(follow_up.modelled)
        self._centres = [self._mean(self._x, stratum) for stratum in self._strata]

    def _hazard_at_stages(self, stratum: slice) -> Floats:
        censored = stratum.start + np.flatnonzero(self._censored[stratum])
        censored = censored[stable_order(self._hazard[censored])]
        so_far = np.cumsum(self._weight[censored])
        return self._hazard[censored[np.searchsorted(so_far, _STAGES * so_far[-1])]]

    def _mean(self, columns: Rows, stratum: slice) -> Floats:
        sums = sum(self._expected[subjects] @ columns[subjects] for subjects in _chunks_of(stratum))
        return sums / self._expected[stratum].sum()

    def _not_explained_by(self, modelled: Floats) -> Floats:
        """The residuals of the design on the censoring model's columns, within strata."""
        x = self._x[:]
        values = np.hstack([x, x @ self._sums])
        self._sums = np.empty((values.shape[1], 0))  # They are among the columns from here on.
        size = self._expected @ values**2
        centred = modelled.copy()
        for stratum in self._strata:
            values[stratum] -= self._mean(values, stratum)
            centred[stratum] -= self._mean(centred, stratum)
        spread = self._expected @ values**2
        weighted = centred.T * self._expected
        gram = weighted @ centred
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
        slopes = np.linalg.lstsq(gram / scale / scale.T, weighted @ values / scale, rcond=1e-12)[0]
        values -= centred @ (slopes / scale)
        # What rounding leaves of a column that is fully explained must not be tested.
        values[:, self._expected @ values**2 <= 1e-10 * spread + 1e-24 * size] = 0.0
        return values

    def chunks(self, columns: Positions | None = None) -> Iterator[_CensoringChunk]:
        """With all the tested columns, or with the given ones."""
        width = len(self._sums)
        picker = None if columns is None else np.hstack([np.eye(width), self._sums])[:, columns]
        for stratum, stages, centre in zip(self._strata, self._stages, self._centres, strict=True):
            for subjects in _chunks_of(stratum):
                values = self._x[subjects] - centre
                if picker is not None:
                    values = values @ picker
                elif self._sums.size:
                    values = np.hstack([values, values @ self._sums])
                hazard = self._hazard[subjects]
                expected = self._risk[subjects] * np.minimum(hazard, stages[:, None])
                observed = (
                    self._weight[subjects] * self._censored[subjects] * (hazard <= stages[:, None])
                )
                yield _CensoringChunk(subjects, values, expected, observed - expected)

    def mean_log_weights(self) -> Floats:
        """Of subjects who are followed to each stage. Extreme ones have a warning of their own."""
        totals = sum(
            self._risk[stratum].sum() * stages
            for stratum, stages in zip(self._strata, self._stages, strict=True)
        )
        subjects = sum(self._weight[stratum].sum() for stratum in self._strata)
        return np.minimum(totals / subjects, np.log(EXTREME_WEIGHT))


@one_blas_thread()
def _dependent_columns(problem: RegressionProblem, sums: Floats, critical: float) -> Positions:
    """The tested columns with an effect that matters, and a score beyond `critical` errors."""
    follow_up = problem.follow_up()
    if follow_up is None or not follow_up.censored.any():
        return np.empty(0, dtype=np.int64)
    censoring = _CensoringResiduals(problem, follow_up, sums)
    score, information, model_variance = _scores(problem, censoring, sum(sums.shape))
    # The model's variance is too small for a rare level that is censored often, and the empirical
    # one for a rare level that is never censored. A score must be large by both.
    strong = score**2 > critical**2 * model_variance
    suspects = np.flatnonzero(strong.any(axis=0))
    if not suspects.size:  # Under independent censoring, the check ends here.
        return suspects
    strong = strong[:, suspects]
    score = score[:, suspects]
    spans, variance = _spans_and_variances(problem, censoring, suspects)
    if problem.units.size < len(problem.subjects):
        variance = _clustered_variances(problem, censoring, suspects)
    strong &= score**2 > critical**2 * variance
    log_ratio = np.divide(score, information[:, suspects], out=np.zeros_like(score), where=strong)
    effect = np.abs(log_ratio) * spans * censoring.mean_log_weights()[:, None]
    return suspects[(effect >= _LEAST_EFFECT).any(axis=0)]


def _scores(
    problem: RegressionProblem, censoring: _CensoringResiduals, columns: int
) -> tuple[Floats, Floats, Floats]:
    """The score, its information and its variance under the model, each (stages, columns)."""
    simple = problem.design.units.simple
    score, information, variance = np.zeros((3, _STAGES.size, columns))
    for chunk in censoring.chunks():
        score += chunk.residual @ chunk.values
        squares = np.square(chunk.values, out=chunk.values)
        information += chunk.expected @ squares
        if not simple:
            variance += (chunk.expected * problem.subjects.weight[chunk.subjects]) @ squares
    return score, information, information if simple else variance


def _spans_and_variances(
    problem: RegressionProblem, censoring: _CensoringResiduals, columns: Positions
) -> tuple[Floats, Floats]:
    """How far low and high values lie apart, and each score's empirical variance over subjects.

    The span is that of the two points with the same first three moments. It is 1 for an indicator,
    however rare, and two standard deviations for a symmetric covariate.
    """
    total = 0.0
    second, third = np.zeros((2, columns.size))
    variance = np.zeros((_STAGES.size, columns.size))
    for chunk in censoring.chunks(columns):
        squares = np.square(chunk.values)
        squared_residuals = np.square(chunk.residual)
        if problem.design.units.frequency is not None:
            squared_residuals /= problem.subjects.weight[chunk.subjects]
        variance += squared_residuals @ squares
        total += chunk.expected[-1].sum()
        second += chunk.expected[-1] @ squares
        third += chunk.expected[-1] @ (squares * chunk.values)
    return np.sqrt(4 * second / total + (third / second) ** 2), variance


def _clustered_variances(
    problem: RegressionProblem, censoring: _CensoringResiduals, columns: Positions
) -> Floats:
    """The larger of each score's empirical variance, and that under a frailty for each cluster."""
    chunks = list(censoring.chunks(columns))
    cluster = np.concatenate([problem.unit[chunk.subjects] for chunk in chunks])
    values = np.concatenate([chunk.values for chunk in chunks])
    residuals = np.hstack([chunk.residual for chunk in chunks])
    expectations = np.hstack([chunk.expected for chunk in chunks])

    def squared_sums(terms: Floats) -> float:
        return float(np.square(sums_by(cluster, terms)).sum())

    variances = np.empty((_STAGES.size, columns.size))
    for stage, (residual, expected) in enumerate(zip(residuals, expectations, strict=True)):
        frailty_variance = squared_sums(residual) / squared_sums(expected)
        variances[stage] = [
            max(squared_sums(column * residual), frailty_variance * squared_sums(column * expected))
            for column in values.T
        ]
    return variances
