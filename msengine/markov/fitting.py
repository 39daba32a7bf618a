"""The public function that fits Markov models to visits, surveys and cohorts."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from msengine.data.graph import Transition, as_list
from msengine.data.groups import By
from msengine.data.visits import Visits
from msengine.data.wording import check_choice
from msengine.exceptions import DataWarning, warn
from msengine.fitting.options import per_transition, shared_terms
from msengine.formulas.design import build_design
from msengine.formulas.variables import formula_variables
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.markov.intensities import LogLinear, markov_graph, tabled_pairs
from msengine.markov.life_table import LifeTable
from msengine.markov.likelihood import Likelihood
from msengine.markov.model import PanelModel
from msengine.markov.observations import observe
from msengine.results.uncertainty import Bootstrap

Breaks = Sequence[float] | Mapping[Transition, Sequence[float]] | None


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
    variance: Literal["auto", "model", "robust"] | None = "model",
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
        The likelihoods of several sources are multiplied. They must not share subjects.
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
        The inverse of the observed information, which "auto" means too, or the sandwich over
        subjects.
    """
    sources: list[Any] = list(visits) if isinstance(visits, list | tuple) else [visits]
    if not sources or not all(isinstance(source, Visits) for source in sources):
        raise TypeError("ms.panel takes ms.Visits(frame), a Survey, a PrevalentCohort or a list.")
    graph = markov_graph(transitions)
    pairs, tabled = list(graph.transitions), tabled_pairs(graph, life_table)[1]
    formulas = per_transition(graph, pairs, formula, "1")
    if not isinstance(formula, Mapping):
        formulas |= dict.fromkeys(tabled, "1")
    found, sample, notes = observe(sources, graph)
    sample = sample.spelled(formula, life_table and life_table._by)
    warn(notes, DataWarning)
    check_choice("variance", variance, ("auto", "model", "robust", None))
    variance = "model" if variance == "auto" else variance
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = Analysis(sample, by, missing, settings, ("model", "robust", None))
    distinct = list(dict.fromkeys(formulas.values()))
    variables = [name for own in distinct for name in formula_variables(own, sample.covariates)]
    variables += [
        name for name in as_list(life_table and life_table._by) if name in sample.covariates
    ]
    analysis.require(variables := list(dict.fromkeys(variables)))
    designs = {own: build_design(analysis.sample, own) for own in distinct}
    codings = {own: d.coding for own, d in designs.items()}
    sharing = shared_terms(graph, shared, pairs)
    model = LogLinear(
        graph, formulas, codings, breaks, period_breaks, sharing, life_table, common_ratio
    )
    if model.periods.size and not all(source._birth for source in sources):
        raise ValueError("Rates by period need the date of birth. Give every source birth=.")
    if not any(source._exact or source._onsets for source in sources):
        notes.append("No time of entry is taken as exact; exact= in Visits changes that.")
    analysis.remarks += notes
    likelihoods = []
    for group in analysis.groups:
        rows = group.rows
        columns = [design.of(rows) for design in designs.values()]
        features = model.with_stratum(columns, sample.covariates[variables].take(rows.row))
        likelihoods.append(Likelihood(found, rows, features, model, settings.runner))
    return PanelModel(analysis, found, model, likelihoods, sources[0]._birth or "birth")
