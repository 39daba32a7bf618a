"""From solved problems to the record of a fit: the curves of the coefficients, with errors."""

from dataclasses import replace

from msengine.data.groups import independent_columns
from msengine.direct.design import RegressionDesign
from msengine.direct.linearisation import PathLinearisation, linearise
from msengine.direct.problem import PathScope, RegressionProblem
from msengine.direct.record import FittedPath, RegressionRecord, SampleCounts, blank_curves
from msengine.inference.analysis import Analysis
from msengine.inference.linearisation import infer
from msengine.inference.resampling import OWN_DRAWS
from msengine.inference.settings import Settings, thinning_note
from msengine.nonparametric.state_quantity import PROBABILITY, StateQuantity
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats, Positions

# A problem, or None where nobody is in the sample.
Problems = list[RegressionProblem | None]


def record_of(
    analysis: Analysis,
    design: RegressionDesign,
    scopes: list[PathScope],
    problems: Problems,
    *,
    title: str,
    predicts: StateQuantity = PROBABILITY,
) -> RegressionRecord:
    """Do whatever inference was asked for, and warn of the analysis's problems."""
    paths = []
    blocks = []
    for scope, problem in zip(scopes, problems, strict=True):
        labels = [scope.label | {"term": name} for name in design.names]
        grid = scope.grid
        if problem is None:
            paths.append(FittedPath(scope.label, grid, None, counts=SampleCounts(0, 0, 0)))
            blocks.append(blank_curves(labels, grid, analysis.settings, null=0.0))
            continue
        estimate = problem.coefficients(problem.beta, problem.nulls)
        analysis.problems += problem.notes(estimate)
        start = (grid.times[0], estimate[:, 0]) if grid.jumps else None
        paths.append(problem.path())
        blocks.append(Curves(labels, grid.times, estimate, null=0.0, shown=grid.shown, start=start))
    if analysis.settings.wanted:
        _add_inference(analysis, problems, paths, blocks)
    title, notes = analysis.describe(title)
    return RegressionRecord(
        title=title,
        notes=notes,
        blocks=blocks,
        settings=analysis.settings,
        quantity="Coefficient",
        independent=independent_columns(analysis.sample, analysis.groups),
        coding=design.coding,
        constant=design.constant_names,
        paths=paths,
        predicts=predicts.named(),
        floor=predicts.floor,
        tolerance=analysis.sample.clock.tolerance,
        typical=analysis.sample.clock.typical,
    )


def _add_inference(
    analysis: Analysis, problems: Problems, paths: list[FittedPath], blocks: list[Curves]
) -> None:
    solved = {number: problem for number, problem in enumerate(problems) if problem is not None}
    if not solved:
        return
    parts = [blocks[number].at(problem.inferred) for number, problem in solved.items()]
    covariances, notes = infer_coefficients(list(solved.values()), parts, analysis.settings)
    analysis.problems += notes
    for number, part, covariance in zip(solved, parts, covariances, strict=True):
        blocks[number].adopt(part, solved[number].inferred)
        paths[number] = replace(paths[number], covariances=covariance, replicates=part.replicates)
    analysis.remarks += thinning_note(
        inferred=sum(problem.inferred.size for problem in solved.values()),
        times=sum(problem.grid.times.size for problem in solved.values()),
    )


def infer_coefficients(
    problems: list[RegressionProblem],
    parts: list[Curves],
    settings: Settings,
    positions: list[Positions] | None = None,
) -> tuple[list[Floats | None], list[str]]:
    """Fill in the inference of each problem's coefficients. Returns their covariances, and notes.

    The parts are at the times that get errors. Except under resampling, `positions` can give
    others for each problem.
    """
    if settings.bootstrap and settings.bootstrap.kind == "resample":
        assert positions is None
        for problem in problems:
            problem.prepare_replicates(settings.runner)
    influences = [
        problem.influence(None if positions is None else positions[number])
        for number, problem in enumerate(problems)
    ]
    linearisations = linearise(influences, settings)
    predictions = []
    for number, (problem, part) in enumerate(zip(problems, parts, strict=True)):
        rows = problem.solution().to_terms(len(part.labels))
        predictions.append(linearisations[number].prediction(part, rows, source=number))
    notes = infer(
        predictions,
        settings,
        problems[0].design.units,
        refit=lambda draws: [problem.replicates(draws) for problem in problems],
        keep=True,
    )
    return [linearisation.covariances for linearisation in linearisations], notes


def with_covariances(record: RegressionRecord) -> RegressionRecord:
    """For a loaded record. A file holds the covariances between terms once, in its paths."""
    blocks = list(record.blocks)
    for number, path in enumerate(record.paths):
        if path.coefficients is None or path.covariances is None:
            continue
        part = blocks[number].at(path.coefficients.inferred)
        rows = path.coefficients.to_terms(len(part.labels))
        prediction = PathLinearisation(path.covariances).prediction(part, rows, source=number)
        infer([prediction], record.settings, OWN_DRAWS)
        blocks[number] = replace(blocks[number], roots=part.roots, source=number)
    return replace(record, blocks=blocks)
