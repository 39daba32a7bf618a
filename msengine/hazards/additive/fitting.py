"""The estimator: from histories and formulas to an additive model."""

from collections.abc import Mapping
from itertools import product
from typing import Literal

import numpy as np

from msengine.data.graph import Pair, Transition, Transitions
from msengine.data.groups import By, Group, MissingRows
from msengine.data.histories import Histories, sample_of
from msengine.data.times import Grid, Times, asked_grid
from msengine.data.units import Units
from msengine.data.wording import check_choice, listed
from msengine.fitting.basis import Basis, collinearity_notes
from msengine.fitting.options import formulas_of
from msengine.formulas.design import Design
from msengine.hazards.additive.coefficients import (
    CumulativeCoefficients,
    coefficient_curves_of,
    coefficient_notes,
    with_gradients,
)
from msengine.hazards.additive.linearisation import AdditiveLinearisation
from msengine.hazards.additive.model import AdditiveData, AdditiveModel, AdditiveRecord
from msengine.hazards.additive.transition import AdditiveTransition, fit_transition
from msengine.hazards.clocks import clocks_in, design_with_entry, require_covariates
from msengine.hazards.prediction import thinning_remarks
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import infer
from msengine.inference.rows import RowAnalysis
from msengine.inference.settings import Settings
from msengine.results.curves import Curves, check_size
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Bools, Floats


@labelled
def additive(
    h: Histories,
    formula: str | Mapping[Transition, str],
    *,
    transitions: Transitions = None,
    times: Times = None,
    by: By = None,
    variance: Literal["auto", "aalen", "robust"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> AdditiveModel:
    """Fit Aalen's model, hazard = x'b(t), to each transition, and report the integrals of b.

    Tied events share one risk set. The options that are not listed here are as for `cox`.

    Parameters
    ----------
    formula : str or dict
        The covariates of all transitions, or those of each. It has an intercept unless it says 0.
    transitions : list, optional
        Those to model. By default all, or those that a dict of formulas names.
    times : list, optional
        When to report the cumulative coefficients. By default at every event time; in a large
        sample, robust errors are then given at evenly spread ones among them.
    variance : {"auto", "aalen", "robust", None}
        "aalen" adds up the squared contributions of the events. "robust" is the infinitesimal
        jackknife over subjects or clusters. "auto" is robust with sampling weights or clusters,
        and otherwise Aalen's.

    Returns
    -------
    AdditiveModel
        Its table has the `by` columns, from, to, term, time, estimate, se, lower, upper and
        p_value; and band_lower and band_upper after a bootstrap.

    Examples
    --------
    >>> h = ms.simulate_registry(500, seed=1)
    >>> model = ms.additive(h, "sex + smoker", transitions="healthy->ill", times=[5])
    >>> model.to_frame()["term"].tolist()
    ['Intercept', 'sex', 'smoker']
    >>> model.test("smoker").to_frame()["df"].tolist()
    [1]
    """
    sample = sample_of(h, formula)
    settings = Settings(
        variance=_chosen_variance(variance, sample.units, bootstrap),
        bootstrap=bootstrap,
        confidence_level=confidence_level,
        runner=Runner(threads, progress, client),
    )
    analysis = RowAnalysis(sample, by, missing, settings, ("aalen", "robust", None))
    formulas = formulas_of(sample.graph, formula, transitions)
    if clocks := [name for text in formulas.values() for name in clocks_in(text, sample)]:
        raise ValueError(f"The additive model does not take {clocks[0]!r}. ms.cox does.")
    require_covariates(analysis, formulas)
    asked = asked_grid(times, sample.clock)
    data = AdditiveData(analysis, _fit_all(analysis, formulas, asked))
    blocks = _cumulative_coefficients(data, asked)
    title, notes = analysis.describe("Additive hazard models")
    record = AdditiveRecord(
        title=title,
        notes=notes,
        blocks=blocks,
        settings=analysis.settings,
        quantity="Cumulative coefficient",
        independent=data.context.independent,
        asked=asked,
    )
    return AdditiveModel(record, data)


def _chosen_variance(variance: str | None, units: Units, bootstrap: Bootstrap | None) -> str | None:
    check_choice("variance", variance, ("auto", "aalen", "robust", None))
    if variance == "auto":
        return "aalen" if units.simple else "robust"
    if variance == "aalen" and bootstrap is None and not units.simple:
        raise ValueError(
            "variance='aalen' does not hold with sampling weights or clusters. Use "
            "variance='robust' or bootstrap=ms.Bootstrap(), or weight_kind='frequency' if the "
            "weights are counts."
        )
    return variance


def _designs(analysis: Analysis, formulas: dict[Pair, str]) -> dict[Pair, tuple[Design, Bools]]:
    """Each transition's design, and the columns of it that do not repeat earlier ones."""
    sample = analysis.sample
    designs: dict[Pair, tuple[Design, Bools]] = {}
    for formula in dict.fromkeys(formulas.values()):
        pairs = [pair for pair in formulas if formulas[pair] == formula]
        design = design_with_entry(sample, formula, [origin for origin, _ in pairs])
        basis = Basis.of(design.matrix)
        designs |= dict.fromkeys(pairs, (design, basis.kept))
        analysis.problems += [
            f"On {listed(map(sample.graph.name, pairs))}: {note}"
            for note in collinearity_notes(basis, design.coding.names)
        ]
    return designs


def _fit_all(
    analysis: Analysis, formulas: dict[Pair, str], asked: Grid | None
) -> list[list[AdditiveTransition]]:
    """For each group, the transitions in the order of the formulas."""
    sample = analysis.sample
    designs = _designs(analysis, formulas)
    rows = sample.episodes
    times_asked = asked.times.size * len(analysis.groups) if asked else 0
    for (origin, target), (design, _) in designs.items():
        events = int(((rows.origin == origin) & (rows.target == target)).sum())
        check_size(max(events, times_asked) * len(design.coding.names))

    def fit(task: tuple[Group, Pair]) -> AdditiveTransition:
        group, pair = task
        design, kept = designs[pair]
        return fit_transition(sample, group, pair, design, kept)

    tasks = list(product(analysis.groups, formulas))
    fits = list(analysis.settings.fitter.spread(fit, tasks, "Models", analysis.groups))
    return [fits[first : first + len(formulas)] for first in range(0, len(fits), len(formulas))]


def _cumulative_coefficients(data: AdditiveData, asked: Grid | None) -> list[Curves]:
    """A block for each group and transition, with its inference. The notes go to the analysis."""
    analysis = data.analysis
    settings = analysis.settings
    graph = data.context.graph
    predictions = []
    refitted = []
    for group, follow_up in enumerate(data.context.groups):
        fits = data.fits[group]
        # Curves keep the source of their analytic errors, which is to hold no more than a file.
        linearisation = (
            AdditiveLinearisation(fits) if settings.analytic else data.linearisation(group)
        )
        for number, transition in enumerate(data.transitions[group]):
            fit = transition.fit
            grid = asked or Grid.at_jumps(fit.times, follow_up.end)
            notes = coefficient_notes(
                fit, transition.full_rank, grid, graph.name(fit.pair), follow_up.end
            )
            analysis.problems += map(follow_up.about, notes)
            coefficients = CumulativeCoefficients(fits, number, grid.exact)
            curves = coefficient_curves_of(coefficients, grid, graph, follow_up)
            curves.correction = settings.correction(curves.labels[0], fit.columns)
            predictions.append(with_gradients(curves, coefficients, linearisation, group))
            refitted.append((transition, coefficients, follow_up.end))

    def replicates(draws: Draws) -> list[Floats]:
        return [
            np.array(
                [
                    coefficients.estimates(transition.refit(draws, lane).jumps(), end)
                    for lane in range(draws.lanes)
                ]
            )
            for transition, coefficients, end in refitted
        ]

    analysis.problems += infer(predictions, settings, data.units, replicates)
    blocks = [prediction.curves for prediction in predictions]
    analysis.remarks += thinning_remarks(blocks)
    return blocks
