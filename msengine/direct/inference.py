"""Standard errors and replicates for a set of regression problems."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msengine.data.times import Grid
from msengine.direct.path import Nulls
from msengine.direct.problem import Problem, Terms
from msengine.fitting.basis import Basis
from msengine.inference.analysis import Analysis
from msengine.inference.intervals import add_limits
from msengine.inference.resampling import resample
from msengine.inference.settings import Settings, thinning_note
from msengine.results.curves import Curves
from msengine.storage.classes import stored, unsaved
from msengine_kernels.compiling import Floats, Positions

_WORK_PER_TASK = 5 * 10**6  # subjects times passes


@stored("coefficient_path")
class Solved(NamedTuple):
    """What predictions need of a problem."""

    columns: list[int]
    link: int
    basis: Basis
    beta: Floats
    nulls: Nulls
    at: Positions


@stored("fitted_path")
class Fitted:
    """One group and outcome. There is no problem if nobody is in its sample."""

    problem: Problem | None = unsaved()
    curves: Curves

    def __init__(self, label: dict[str, Any], grid: Grid, problem: Problem | None) -> None:
        self.label, self.grid, self.problem = label, grid, problem
        self.covariances: Floats | None = None  # (times with inference, rank, rank), of `beta`

    @cached_property
    def solved(self) -> Solved | None:
        if (own := self.problem) is None:
            return None
        return Solved(
            own.terms.columns, own.terms.model.link, own.basis, own.beta, own.nulls, own.at
        )


def blank_curves(
    labels: list[dict[str, Any]], grid: Grid, settings: Settings, null: float | None = None
) -> Curves:
    nothing = np.full((len(labels), grid.times.size), np.nan)
    columns = settings.columns
    if settings.wanted and null is not None:
        columns = [*columns, "p_value"]
    return Curves(
        labels,
        grid.times,
        nothing,
        null=null,
        shown=grid.shown,
        columns=dict.fromkeys(columns, nothing),
    )


def pieces(problem: Problem) -> list[Positions]:
    """The solved times of a problem, in parts that are each worth a task."""
    count = problem.solved.size
    tasks = int(
        np.clip(count * len(problem.subjects) // _WORK_PER_TASK, min(count, 1), min(count, 8))
    )
    return np.array_split(np.arange(count), tasks) if tasks else []


def bootstrap_coefficients(
    problems: list[Problem], parts: list[Curves], settings: Settings
) -> list[str]:
    if settings.bootstrap and settings.bootstrap.kind == "resample":
        for problem in problems:
            problem.prepare_replicates(settings.runner)
    return resample(
        parts,
        problems[0].terms.units,
        settings,
        lambda draws: [problem.replicates(draws) for problem in problems],
        lambda draws: [problem.linearised(draws) for problem in problems],
        keep=True,
    )


def infer(analysis: Analysis, terms: Terms, fits: list[Fitted]) -> None:
    """Give each solved fit its curves, with whatever inference was asked for."""
    settings, solved = analysis.settings, []
    for fit in fits:
        labels, problem = [fit.label | {"term": name} for name in terms.names], fit.problem
        if problem is None:
            fit.curves = blank_curves(labels, fit.grid, settings, null=0.0)
            continue
        estimate = problem.coefficients(problem.beta, problem.nulls)
        analysis.problems += problem.notes(estimate)
        start = (fit.grid.times[0], estimate[:, 0]) if fit.grid.jumps else None
        fit.curves = Curves(
            labels, fit.grid.times, estimate, null=0.0, shown=fit.grid.shown, start=start
        )
        solved.append((fit, problem, fit.curves.at(problem.at)))
    if not settings.wanted or not solved:
        return
    if settings.bootstrap:
        problems, parts = [problem for _, problem, _ in solved], [part for *_, part in solved]
        analysis.problems += bootstrap_coefficients(problems, parts, settings)
    else:
        tasks = [(problem, piece) for _, problem, _ in solved for piece in pieces(problem)]
        found = settings.runner.spread(
            lambda task: task[0].covariances(task[1]), tasks, "Standard errors"
        )
        covariances = iter([covariance for some in found for covariance in some])
        for fit, problem, part in solved:
            fit.covariances = np.full((problem.at.size, *[problem.beta.shape[1]] * 2), np.nan)
            for position in problem.solved:
                fit.covariances[position] = next(covariances)
            both_ways = problem.as_terms(problem.as_terms(fit.covariances).swapaxes(1, 2))
            variance = np.maximum(both_ways.diagonal(axis1=1, axis2=2), 0)
            add_limits(part, np.sqrt(variance.T), settings.confidence_level)
    for fit, problem, part in solved:
        fit.curves.adopt(part, problem.at)
    inferred, times = (
        sum(sizes)
        for sizes in zip(*((p.at.size, p.grid.times.size) for _, p, _ in solved), strict=True)
    )
    analysis.remarks += thinning_note(inferred, times)
