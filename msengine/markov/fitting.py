"""The public function that fits Markov models to visits, surveys and cohorts."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from msengine.data.graph import Graph, Pair, Transition
from msengine.data.groups import By, Group
from msengine.data.visits import Visits, rows_of
from msengine.data.wording import check_choice
from msengine.exceptions import DataWarning, warn
from msengine.fitting.options import per_transition, shared_terms
from msengine.formulas.design import Design, build_design
from msengine.formulas.variables import formula_variables
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.markov.group_fit import PanelGroupFit
from msengine.markov.intensities import markov_graph, tabled_pairs
from msengine.markov.life_table import LifeTable, mortality_of
from msengine.markov.likelihood import PanelLikelihood
from msengine.markov.log_linear import LogLinear, log_linear_intensities
from msengine.markov.maximum import maximise
from msengine.markov.model import PanelModel
from msengine.markov.mortality import KnownMortality
from msengine.markov.observations import Observations, observe
from msengine.markov.panel_sample import at_unit_weight, panel_sample, with_moves
from msengine.markov.record import panel_record
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap

Breaks = Sequence[float] | Mapping[Transition, Sequence[float]] | None


@labelled
def panel(
    visits: Visits | Sequence[Visits],
    formula: str | Mapping[Transition, str] = "1",
    *,
    transitions: Transition | Sequence[Transition],
    breaks: Breaks = None,
    period_breaks: Breaks = None,
    shared: str | Sequence[str] | Mapping[str, Sequence[Any]] | None = None,
    life_table: LifeTable | None = None,
    common_ratio: bool = True,
    by: By = None,
    variance: Literal["auto", "model", "robust"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> PanelModel:
    """Fit a Markov model to states seen at visits, by maximum likelihood.

    Parameters
    ----------
    visits : Visits, Survey, PrevalentCohort, or a list of them
        The likelihoods of several sources are multiplied. They must not share subjects. Each has
        its own weights and clusters, and a label of a cluster means the same one in all of them.
    formula : str or dict
        Covariates of every log intensity, or of some, as in {"well->ill": "age + sex"}.
    transitions : list
        All the direct transitions that are allowed. Visits alone cannot tell them.
    breaks, period_breaks : list or dict, optional
        The times, and the calendar times, at which all intensities or the named ones change.
    shared : list or dict, optional
        Terms with one coefficient on all transitions, or {"sex": ["a->c", "b->c"]} for some.
        "Intercept" is the baseline; "time" and "period" are the bands.
    life_table : LifeTable, optional
        Known mortality. Other transitions into its state get a fitted ratio to it, and take
        covariates and breaks only from a dict that names them.
    common_ratio : bool
        Whether those transitions have one mortality ratio, or one each.
    variance : {"auto", "model", "robust", None}
        The inverse of the observed information, or the sandwich over subjects or clusters.
        "auto" is the sandwich if there are sampling weights or clusters.

    Returns
    -------
    PanelModel
        Its table has the `by` columns, from, to, term, estimate, se, lower, upper and p_value, of
        the coefficients of the log intensities.

    Examples
    --------
    One of four subjects falls ill within a year, so the rate is log(4/3).

    >>> frame = pd.DataFrame({"id": [1, 2, 3, 4], "time": 1, "state": ["ill", *["well"] * 3]})
    >>> model = ms.panel(ms.Visits(frame, initial_state="well"), transitions="well->ill")
    >>> model.intensities().to_frame()["estimate"].round(4).tolist()
    [0.2877]
    """
    given = _sources(visits)
    sources = [rows_of(source) for source in given]
    graph = markov_graph(transitions)
    mortality = mortality_of(life_table)
    formulas = _formulas(graph, formula, mortality)
    strata = [] if mortality is None else mortality.by
    observed = observe(sources, graph)
    sample, notes = panel_sample(given, observed, graph)
    sample = sample.spelled(formula, strata)
    warn(notes, DataWarning)
    check_choice("variance", variance, ("auto", "model", "robust", None))
    if variance == "auto":
        variance = "model" if sample.units.simple else "robust"
    settings = Settings(
        variance=variance,
        bootstrap=bootstrap,
        confidence_level=confidence_level,
        runner=Runner(threads, progress, client),
    )
    analysis = Analysis(sample, by, missing, settings, ("model", "robust", None))

    distinct = list(dict.fromkeys(formulas.values()))
    variables = [name for text in distinct for name in formula_variables(text, sample.covariates)]
    strata = [name for name in strata if name in sample.covariates]  # The table names any others.
    analysis.require(list(dict.fromkeys([*variables, *strata])))
    analysis.compare_by(variables)
    designs = {text: build_design(analysis.sample, text) for text in distinct}
    intensities = log_linear_intensities(
        graph,
        formulas,
        {text: design.coding for text, design in designs.items()},
        breaks=breaks,
        period_breaks=period_breaks,
        shared=shared_terms(graph, shared, list(graph.transitions)),
        life_table=mortality,
        common_ratio=common_ratio,
    )
    if intensities.periods.size and not all(source.birth_column for source in sources):
        raise ValueError("Rates by period need the date of birth. Give every source birth=.")
    if not any(source.exact_states or source.onsets for source in sources):
        notes.append("No time of entry is taken as exact; exact= in Visits changes that.")
    analysis.remarks += notes
    groups = [at_unit_weight(group, analysis.sample, observed) for group in analysis.groups]
    if not sample.units.simple:
        analysis.count_units_in([with_moves(group, observed, graph) for group in groups])
    fits = _fit_groups(analysis, groups, observed, intensities, list(designs.values()), strata)
    return PanelModel(panel_record(analysis, fits, sources[0].birth_column or "birth"), fits)


def _sources(visits: Any) -> list[Visits]:
    sources = list(visits) if isinstance(visits, list | tuple) else [visits]
    if not sources or not all(isinstance(source, Visits) for source in sources):
        raise TypeError("ms.panel takes ms.Visits(frame), a Survey, a PrevalentCohort or a list.")
    return sources


def _formulas(graph: Graph, formula: Any, mortality: KnownMortality | None) -> dict[Pair, str]:
    """Transitions with a life table have no covariates unless they are named."""
    formulas = per_transition(graph, list(graph.transitions), formula, "1")
    if not isinstance(formula, Mapping):
        formulas |= dict.fromkeys(tabled_pairs(graph, mortality), "1")
    return formulas


def _fit_groups(
    analysis: Analysis,
    groups: list[Group],
    observed: Observations,
    intensities: LogLinear,
    designs: list[Design],
    strata: list[str],
) -> list[PanelGroupFit]:
    settings = analysis.settings
    likelihoods = []
    for group in groups:
        rows = group.rows
        features = intensities.with_stratum(
            [design.of(rows) for design in designs],
            analysis.sample.covariates[strata].take(rows.row),
        )
        likelihoods.append(
            PanelLikelihood.of(
                observed,
                rows,
                features,
                intensities,
                units=analysis.sample.units,
                threads=settings.runner.threads,
            )
        )
    # Without a cluster the groups take turns, since each fit has its own threads.
    runner = settings.fitter if settings.fitter.client else Runner(threads=1, progress=False)
    maxima = runner.spread(maximise, likelihoods, "Models")
    return [
        PanelGroupFit(
            labels=group.labels,
            likelihood=likelihood,
            maximum=maximum,
            visible=observed.visible[group.rows.row],
        )
        for group, likelihood, maximum in zip(groups, likelihoods, maxima, strict=True)
    ]
