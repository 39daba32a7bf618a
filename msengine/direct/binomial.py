"""Direct binomial regression (Azarang, Scheike and de Uña-Álvarez 2017)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph, Pair, Transition
from msengine.data.groups import By, Group, combinations, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import Sample
from msengine.data.times import Landmark, Times, landmarks
from msengine.data.wording import check_choice, check_number, listed, shown
from msengine.direct.censoring_check import dependent_terms, direct_advice
from msengine.direct.coefficients import Problems, record_of
from msengine.direct.cox_censoring import CoxCensoredProblem
from msengine.direct.design import RegressionDesign
from msengine.direct.fit import RegressionData, RegressionFit
from msengine.direct.landmark_covariates import InSample, LandmarkAnalysis, designs_at, read_at
from msengine.direct.landmark_problem import LandmarkProblem, SolvedRun
from msengine.direct.outcome import outcome_of
from msengine.direct.problem import PathScope
from msengine.direct.record import RegressionRecord
from msengine.direct.solver import LINKS, Link
from msengine.formulas.design import Design
from msengine.formulas.variables import formula_variables
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import InferenceTimes, Missing, Settings, inference_positions
from msengine.nonparametric.methods import nobody
from msengine.results.curves import check_size
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Codes
from msengine_kernels.direct.links import BinomialModel

_VARIANCES = ("auto", "jackknife", "asymptotic", "fixed_weights", None)
_BOOTSTRAP_COST = 10  # of a time, against its cost with analytic errors

# What one path is fitted for.
_Target = tuple[Group, Landmark, Pair]


@stored("direct_fit", attributes={"fits": "paths"}, record=RegressionRecord)
class DirectFit(RegressionFit):
    """Coefficient paths. `direct_regression` makes them; users do not."""

    def weights(self, time: float) -> pd.DataFrame:
        """Each subject's response at a time, missing once censored, and its censoring weight.

        Returns
        -------
        DataFrame
            The `by` columns, s, from, to, time, id, response and weight.
        """
        sample = self._data.sample
        exact = float(sample.clock.snap(check_number("time", time)))
        tables = []
        for problem in self._data.problems:
            if not isinstance(problem, LandmarkProblem) or time < problem.scope.label["s"]:
                continue
            order = np.argsort(problem.subjects.subject)
            response, weight = problem.weights_at(exact)
            columns = {
                "time": time,
                "id": sample.ids[problem.subjects.subject[order]],
                "response": response[order],
                "weight": weight[order],
            }
            tables.append(pd.DataFrame(problem.scope.label | columns))
        if not tables:
            raise ValueError(f"No sample is under observation by time {shown(time)}.")
        return pd.concat(tables, ignore_index=True)

    def censoring_model(self) -> pd.DataFrame:
        """The coefficients of the Cox model for censoring.

        Their errors are model-based, or robust under sampling weights or clusters.

        Returns
        -------
        DataFrame
            The `by` columns, s, from, to, term, estimate and se.
        """
        tables = []
        for problem in self._data.problems:
            if not isinstance(problem, CoxCensoredProblem):
                continue
            solution = problem.censoring.solution
            columns = {
                "term": problem.censoring.terms,
                "estimate": np.where(solution.known, solution.beta, np.nan),
                "se": np.where(solution.known, problem.censoring_errors(), np.nan),
            }
            tables.append(pd.DataFrame(problem.scope.label | columns))
        if not tables:
            raise ValueError("No censoring model was fitted. Pass censoring_formula=.")
        return pd.concat(tables, ignore_index=True)


@labelled
def direct_regression(
    h: Histories,
    formula: str,
    *,
    transition: Transition | Sequence[Transition],
    s: float | Sequence[float] = 0,
    times: Times = None,
    by: By = None,
    link: Link = "logit",
    equation: Literal["least_squares", "likelihood"] = "least_squares",
    constant: str | Sequence[str] | None = None,
    censoring_strata: By = None,
    censoring_formula: str | None = None,
    variance: Literal["auto", "jackknife", "asymptotic", "fixed_weights"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    inference_times: InferenceTimes = None,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> DirectFit:
    """Regress P(s, t) on covariates, with a coefficient for each time and no Markov assumption.

    The sample is everyone observed in the `from` state at s, with their covariates and weights
    at s. The response is being in the `to` state at t, weighted for censoring. A warning
    names the covariates on which censoring depends in a way that the weights do not allow for.

    Parameters
    ----------
    formula : str
        The covariates, as in "age + C(stage) + sex:age".
    transition : str, pair or list
        The states at s and at t, as in "healthy->dead". They may be the same, and need not be
        joined directly.
    s : number or list
        The landmarks.
    times : list, optional
        By default every jump point.
    link : {"logit", "probit", "cloglog", "cauchit", "log", "identity"}
    equation : {"least_squares", "likelihood"}
        The paper's estimating equation, or the weighted binomial score.
    constant : str or list, optional
        Terms whose effect is the same at all times. It is pooled over the inference times.
    censoring_strata : str or list, optional
        Columns within whose groups the censoring distribution is estimated.
    censoring_formula : str, optional
        Covariates of a Cox model for censoring, in place of the Kaplan-Meier curve.
    variance : {"auto", "jackknife", "asymptotic", "fixed_weights", None}
        "jackknife" and "asymptotic" allow for the estimated weights, with the exact or the
        expected Jacobian. "auto" is the jackknife, which holds with weights and clusters too.
    inference_times : int, list or "all", optional
        Errors cost a pass over the data per time, so a long path gets them at evenly spread
        times only: by default at least 100, and more in smaller samples.

    Other options are as for `transition_probabilities`.

    Returns
    -------
    DirectFit
        Its table has the `by` columns, s, from, to, term, time, estimate, se, lower, upper and
        p_value; with a bootstrap also band_lower and band_upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> fit = ms.direct_regression(h, "age + sex", transition="healthy->dead", times=[5, 10])
    >>> fit.to_frame()["term"].unique().tolist()
    ['Intercept', 'age', 'sex']
    """
    sample = sample_of(h, formula, censoring_strata, censoring_formula)
    check_choice("link", link, LINKS)
    check_choice("equation", equation, ("least_squares", "likelihood"))
    check_choice("variance", variance, _VARIANCES)
    variance = "jackknife" if variance == "auto" else variance
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = LandmarkAnalysis(sample, by, missing, settings, _VARIANCES)
    marks = landmarks(s, times, sample.clock)
    starts = [mark.s for mark in marks]
    pairs = modelled_pairs(sample.graph, transition)
    is_origin = np.isin(np.arange(len(sample.states)), [origin for origin, _ in pairs])

    def in_sample(rows: Episodes, s: float) -> Bools:
        return rows.at(s) & is_origin.take(rows.origin)

    strata_columns = named_columns(sample, "censoring_strata", censoring_strata)
    analysis.require_at(strata_columns, starts, in_sample)
    for written in [formula] if censoring_formula is None else [censoring_formula, formula]:
        analysis.require_at(formula_variables(written, sample.covariates), starts, in_sample)
    design = RegressionDesign.of(
        analysis,
        designs_at(analysis.sample, formula, starts, in_sample),
        BinomialModel(LINKS[link], likelihood=equation == "likelihood"),
        constant=constant,
        exact_jacobian=variance not in ("asymptotic", "fixed_weights") or bootstrap is not None,
    )
    censoring_designs = None
    if censoring_formula is not None:
        censoring_designs = designs_at(analysis.sample, censoring_formula, starts, in_sample)
    fitter = _PathFitter(
        analysis=analysis,
        design=design,
        strata={s: censoring_codes(analysis.sample, strata_columns, s, in_sample) for s in starts},
        censoring_designs=censoring_designs,
        inference_times=inference_times,
    )
    scopes, problems = fitter.solve(
        [(group, marks[k], pair) for group, k in analysis.groups_at(starts) for pair in pairs]
    )
    if dependent := dependent_terms(problems, settings.runner):
        analysis.problems.append(direct_advice(design.coding, dependent, censoring_formula))
    title = f"Direct binomial regression on {formula} ({link} link, {equation.replace('_', ' ')})"
    record = record_of(analysis, design, scopes, problems, title=title)
    return DirectFit(record, RegressionData(analysis.sample, problems))


def modelled_pairs(graph: Graph, transition: Transition | Sequence[Transition]) -> list[Pair]:
    pairs = graph.pairs(transition)
    for origin, target in pairs:
        if origin in graph.absorbing or not graph.reaches[origin, target]:
            raise ValueError(
                f"{graph.name((origin, target))} has nothing to model: no path of the transitions "
                f"{listed(map(graph.name, graph.transitions)) or 'seen'} can change its outcome."
            )
    return pairs


@dataclass(frozen=True, eq=False, kw_only=True)
class _PathFitter:
    """Sets up and solves the problems of one call. Its dicts have an entry for each landmark."""

    analysis: LandmarkAnalysis
    design: RegressionDesign
    strata: dict[float, Codes]  # of censoring
    censoring_designs: dict[float, Design] | None
    inference_times: InferenceTimes

    def solve(self, targets: list[_Target]) -> tuple[list[PathScope], Problems]:
        settings = self.analysis.settings
        asked = sum(mark.asked.times.size for _, mark, _ in targets if mark.asked)
        check_size(len(self.design.names) * asked)
        prepared = list(settings.runner.map(self._prepare, targets, "Samples"))
        runs = []
        for (group, mark, (origin, _)), (_, problem) in zip(targets, prepared, strict=True):
            if problem is None:
                note = nobody(self.analysis.sample.graph, origin, mark.label)
                self.analysis.problems.append(group.about(note))
            else:
                runs += [(problem, run) for run in problem.runs()]
        solutions = settings.fitter.spread(_solve_run, runs, "Coefficients")
        for (problem, run), solution in zip(runs, solutions, strict=True):
            problem.adopt(run, solution)
        return [scope for scope, _ in prepared], [problem for _, problem in prepared]

    def _prepare(self, target: _Target) -> tuple[PathScope, LandmarkProblem | None]:
        """The problem is ready for its runs of times. There is none if nobody is in its sample."""
        group, mark, pair = target
        graph = self.analysis.sample.graph
        settings = self.analysis.settings
        label = {"s": mark.label, **graph.labels(pair)}
        rows = group.rows.landmark(mark.s, pair[0])
        if not len(rows):
            grid = mark.grid(np.empty(0), mark.s)
            return PathScope(group=group, outcome_label=label, s=mark.s, grid=grid), None
        outcome = outcome_of(graph, rows, pair[1], self.strata[mark.s])
        grid = mark.asked or mark.grid(outcome.jumps(), rows.stop.max())
        check_size(len(self.design.names) * grid.times.size)
        scope = PathScope(group=group, outcome_label=label, s=mark.s, grid=grid)
        cost = self.design.units.headcount(outcome.at_s.subject)
        if settings.bootstrap:
            cost *= _BOOTSTRAP_COST
        inferred = inference_positions(grid.times, cost, self.inference_times)
        estimated = settings.variance != "fixed_weights" or settings.bootstrap is not None
        if self.censoring_designs is None:
            problem = LandmarkProblem(
                self.design, scope, outcome, inferred, estimated_weights=estimated
            )
        else:
            problem = CoxCensoredProblem(
                self.design, scope, outcome, inferred, estimated_weights=estimated
            )
            problem.fit_censoring(self.censoring_designs[mark.s])
        problem.solve_constants()
        return scope, problem


def _solve_run(task: tuple[LandmarkProblem, range]) -> SolvedRun:
    problem, run = task
    return problem.solve_run(run)


def censoring_codes(sample: Sample, columns: list[str], s: float, in_sample: InSample) -> Codes:
    """A code for each row of the covariates, which holds for the rows in a sample at s."""
    if not columns:
        return np.broadcast_to(np.int32(0), len(sample.covariates))
    strata = np.zeros(len(sample.covariates), dtype=np.int32)
    rows = sample.episodes[in_sample(sample.episodes, s) & (sample.episodes.weight > 0)]
    strata[rows.row] = combinations(read_at(sample, columns, s), columns, rows)[0]
    return strata
