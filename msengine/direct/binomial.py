"""Direct binomial regression (Azarang, Scheike and de Uña-Álvarez 2017)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair, Transition
from msengine.data.groups import By, Group, combinations, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import Sample
from msengine.data.times import Landmark, Times, landmarks
from msengine.data.wording import check_choice, check_number, listed, shown
from msengine.direct.censoring_check import dependent_terms, direct_advice
from msengine.direct.cox_censoring import CoxCensoredProblem
from msengine.direct.fit import RegressionFit
from msengine.direct.inference import Fitted, infer
from msengine.direct.landmark_covariates import InSample, LandmarkAnalysis, designs_at, read_at
from msengine.direct.landmark_problem import LandmarkProblem
from msengine.direct.outcome import outcome_of
from msengine.direct.problem import Terms
from msengine.direct.solver import LINKS, Link
from msengine.formulas.variables import formula_variables
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import InferenceTimes, Missing, Settings, inference_positions
from msengine.nonparametric.methods import nobody
from msengine.results.curves import check_size
from msengine.results.uncertainty import Bootstrap
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Codes
from msengine_kernels.direct.links import Model


@stored("direct_fit", private=True)
class DirectFit(RegressionFit):
    """Coefficient paths. `direct_regression` makes them; users do not."""

    def weights(self, time: float) -> pd.DataFrame:
        """Each subject's response at a time, missing once censored, and its censoring weight."""
        exact, tables = float(self._sample.clock.snap(check_number("time", time))), []
        for fit in self._fits:
            if isinstance(problem := fit.problem, LandmarkProblem) and time >= fit.label["s"]:
                order = np.argsort(problem.subjects.subject)
                response, weight = (values[order] for values in problem.weights_at(exact))
                ids = self._sample.ids[problem.subjects.subject[order]]
                columns = {"time": time, "id": ids, "response": response, "weight": weight}
                tables.append(pd.DataFrame(fit.label | columns))
        if not tables:
            raise ValueError(f"No sample is under observation by time {shown(time)}.")
        return pd.concat(tables, ignore_index=True)

    def censoring_model(self) -> pd.DataFrame:
        """The coefficients of the Cox model for censoring.

        Their errors are model-based, or robust under sampling weights or clusters.
        """
        tables = []
        for fit in self._fits:
            if isinstance(problem := fit.problem, CoxCensoredProblem):
                solution = problem.censoring_fit
                errors = problem.censoring_errors()
                values = np.where(solution.known, [solution.beta, errors], np.nan)
                tables.append(
                    pd.DataFrame(
                        fit.label
                        | {"term": problem.censoring_terms, "estimate": values[0], "se": values[1]}
                    )
                )
        if not tables:
            raise ValueError("No censoring model was fitted. Pass censoring_formula=.")
        return pd.concat(tables, ignore_index=True)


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
    variance: Literal["jackknife", "asymptotic", "fixed_weights"] | None = "jackknife",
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
    variance : {"jackknife", "asymptotic", "fixed_weights", None}
        The first two allow for the estimated weights, with the exact or the expected Jacobian.
    inference_times : int, list or "all", optional
        Errors cost a pass over the data per time, so a long path gets them at evenly spread
        times only: by default at least 100, and more in smaller samples.

    Other options are as for `transition_probabilities`.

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
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = LandmarkAnalysis(
        sample, by, missing, settings, ("jackknife", "asymptotic", "fixed_weights", None)
    )
    graph, marks = sample.graph, landmarks(s, times, sample.clock)
    pairs = graph.pairs(transition)
    for origin, target in pairs:
        if origin in graph.absorbing or not graph.reaches[origin, target]:
            raise ValueError(
                f"{graph.name((origin, target))} has nothing to model: no path of the transitions "
                f"{listed(map(graph.name, graph.transitions)) or 'seen'} can change its outcome."
            )

    is_origin = np.isin(np.arange(len(graph.states)), [origin for origin, _ in pairs])
    starts = [mark.s for mark in marks]

    def in_sample(rows: Episodes, s: float) -> Bools:
        return rows.at(s) & is_origin.take(rows.origin)

    strata_columns = named_columns(sample, "censoring_strata", censoring_strata)
    analysis.require_at(strata_columns, starts, in_sample)
    if censoring_formula is not None:
        analysis.require_at(
            formula_variables(censoring_formula, sample.covariates), starts, in_sample
        )
    analysis.require_at(formula_variables(formula, sample.covariates), starts, in_sample)
    model = Model(LINKS[link], equation == "likelihood")
    exact = variance not in ("asymptotic", "fixed_weights") or bootstrap is not None
    designs = designs_at(analysis.sample, formula, starts, in_sample)
    terms = Terms.of(analysis, designs, constant or None, model, exact=exact)

    make: Callable[..., LandmarkProblem] = LandmarkProblem
    if censoring_formula is not None:
        censoring = designs_at(analysis.sample, censoring_formula, starts, in_sample)
        make = partial(CoxCensoredProblem, censoring=censoring)
    strata = {s: _censoring_strata(analysis.sample, strata_columns, s, in_sample) for s in starts}

    def prepare(task: tuple[Group, Landmark, Pair]) -> tuple[Fitted, list[range]]:
        group, mark, pair = task
        label = {"s": mark.label, **graph.labels(pair)}
        landmark_rows = group.rows.landmark(mark.s, pair[0])
        if not len(landmark_rows):
            return Fitted(group.labels | label, mark.grid(np.empty(0), mark.s), None), []
        outcome = outcome_of(graph, landmark_rows, pair[1], strata[mark.s])
        grid = mark.asked or mark.grid(outcome.jumps(), landmark_rows.stop.max())
        check_size(len(terms.names) * grid.times.size)
        subjects = terms.units.headcount(outcome.at_s.subject)
        at = inference_positions(grid.times, subjects * (10 if bootstrap else 1), inference_times)
        estimated = variance != "fixed_weights" or bootstrap is not None
        problem = make(terms, group, label, mark.s, grid, at, outcome, estimated_weights=estimated)
        return Fitted(group.labels | label, grid, problem), problem.plan()

    tasks = [
        (group, marks[number], pair)
        for group, number in analysis.groups_at(starts)
        for pair in pairs
    ]
    check_size(len(terms.names) * sum(m.asked.times.size for _, m, _ in tasks if m.asked))
    prepared = list(settings.runner.map(prepare, tasks, "Samples"))
    for (group, mark, pair), (fit, _) in zip(tasks, prepared, strict=True):
        if fit.problem is None:
            analysis.problems.append(group.about(nobody(graph, pair[0], mark.label)))
    runs: list[Any] = [(fit.problem, run) for fit, planned in prepared for run in planned]
    solutions = settings.fitter.spread(lambda run: run[0].stretch(run[1]), runs, "Coefficients")
    for (problem, run), stretch in zip(runs, solutions, strict=True):
        problem.adopt(run, *stretch)
    fits = [fit for fit, _ in prepared]
    if dependent := dependent_terms(fits, settings.runner):
        analysis.problems.append(direct_advice(terms.coding, dependent, censoring_formula))
    infer(analysis, terms, fits)
    title = f"Direct binomial regression on {formula} ({link} link, {equation.replace('_', ' ')})"
    return DirectFit(analysis, title, terms, fits)


def _censoring_strata(sample: Sample, columns: list[str], s: float, in_sample: InSample) -> Codes:
    """A code for each row of the covariates, which holds for the rows in a sample at s."""
    if not columns:
        return np.broadcast_to(np.int32(0), len(sample.covariates))
    strata = np.zeros(len(sample.covariates), dtype=np.int32)
    rows = sample.episodes[in_sample(sample.episodes, s) & (sample.episodes.weight > 0)]
    strata[rows.row] = combinations(read_at(sample, columns, s), columns, rows)[0]
    return strata
