"""Regression on pseudo-values."""

from collections.abc import Hashable, Sequence
from typing import Literal

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph, Transition, as_transitions
from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.times import as_numbers
from msengine.data.wording import check_choice
from msengine.direct.censoring_check import dependent_terms, pseudo_advice
from msengine.direct.coefficients import Problems, record_of
from msengine.direct.design import RegressionDesign
from msengine.direct.fit import RegressionData, RegressionFit
from msengine.direct.landmark_covariates import InSample, LandmarkAnalysis, designs_at
from msengine.direct.problem import PathScope
from msengine.direct.pseudo_problem import PseudoOutcome, PseudoProblem
from msengine.direct.solver import LINKS, Link
from msengine.formulas.terms import INTERCEPT
from msengine.formulas.variables import formula_variables
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.aalen_johansen import starters
from msengine.nonparametric.methods import transient_states
from msengine.nonparametric.pseudo_values import (
    Kind,
    check_options,
    name_of,
    samples,
    starting_time,
)
from msengine.nonparametric.state_quantity import Quantity, StateQuantity, StateValues
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Bools, Floats
from msengine_kernels.direct.links import BinomialModel


@labelled
def pseudo_regression(
    h: Histories,
    formula: str,
    *,
    times: float | Sequence[float] | Floats,
    state: Hashable | None = None,
    transition: Transition | None = None,
    s: float | None = None,
    from_state: Hashable | None = None,
    quantity: Quantity = "probability",
    discount: float = 0.0,
    state_values: StateValues = None,
    kind: Kind = "infinitesimal",
    link: Link | None = None,
    constant: bool | str | Sequence[str] = True,
    by: By = None,
    variance: Literal["auto", "robust", "sandwich"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> RegressionFit:
    """Regress pseudo-values on covariates, with one intercept for each time.

    The estimating equations have a constant working variance and working independence. A warning
    names the covariates on which censoring depends, as pseudo-values assume that it does not.

    Parameters
    ----------
    formula : str
        The covariates, as in "age + sex".
    state, transition, state_values : give one
        The state whose occupation is modelled; or the states at s and t, as in "ill->dead"; or
        for time in state, the values that make a total of all states, as for `time_in_state`.
    from_state : label, optional
        With `state` or `state_values`, only those who are in this state at s.
    link : str, optional
        As for `direct_regression`. By default logit; for time in state, identity or else log.
    constant : bool, str or list
        The terms whose effect is the same at all times: by default all.
    variance : {"auto", "robust", "sandwich", None}
        All three words mean the sandwich: pseudo-values have no likelihood.
    bootstrap : Bootstrap, optional
        Each resample gets its own infinitesimal pseudo-values.

    Other options are as for `pseudo_values` and `transition_probabilities`.

    Returns
    -------
    RegressionFit
        Its table has the `by` columns, those that apply of s and from, then to, term, time,
        estimate, se, lower, upper and p_value; with a bootstrap also band_lower and band_upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> fit = ms.pseudo_regression(h, "age + sex", state="dead", times=[5, 10])
    >>> fit.test("sex").to_frame()[["test", "df"]].values.tolist()
    [['wald', 1]]
    """
    sample = sample_of(h, formula)
    check_options(kind, s)
    asked = StateQuantity.of(sample.graph, quantity, discount, state_values)
    timed = asked.areas
    link = link or ("identity" if timed else "logit")
    check_choice("link", link, ("identity", "log") if timed else LINKS)
    if link == "log" and asked.floor < 0:
        raise ValueError(
            "A total can be negative if a value is, and then has no log. Use link='identity'."
        )
    check_choice("variance", variance, ("auto", "robust", "sandwich", None))
    variance = None if variance is None else "sandwich"
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = LandmarkAnalysis(sample, by, missing, settings, ("sandwich", None))
    graph = sample.graph
    origin, target = _origin_and_target(graph, asked, state, transition, from_state)
    analysis.remarks += asked.remarks(graph)

    def in_sample(rows: Episodes, s: float) -> Bools:
        return starters(rows, s) & (origin is None or rows.origin == origin)

    start = _complete_start(analysis, formula_variables(formula, sample.covariates), s, in_sample)
    designs = designs_at(analysis.sample, formula, [start], in_sample)
    analysis.groups = [group for group, _ in analysis.groups_at([start])]
    model = BinomialModel(LINKS[link], likelihood=False)
    design = RegressionDesign.of(analysis, designs, model, constant=constant, exact_jacobian=False)
    if INTERCEPT not in design.names:
        raise ValueError(
            "Pseudo-value regression has an intercept for each time. Keep it in the formula."
        )
    outcome = PseudoOutcome.of(graph, asked, target)
    scopes = []
    problems: Problems = []
    for group, start_label, grid, pseudo_sample in samples(
        analysis, s, as_numbers("times", times), origin, [target], asked
    ):
        label = start_label | asked.labels(graph)[target]
        scope = PathScope(group=group, outcome_label=label, s=start, grid=grid)
        problem = None
        if pseudo_sample is not None:
            problem = PseudoProblem(design, scope, pseudo_sample, outcome)
            problem.solve(pseudo_sample.values(kind, settings.runner)[:, 0])
        scopes.append(scope)
        problems.append(problem)
    if dependent := dependent_terms(problems, settings.runner):
        analysis.problems.append(pseudo_advice(design.coding, dependent))
    title = f"Pseudo-value regression of {name_of(asked)} on {formula} ({link} link)"
    record = record_of(analysis, design, scopes, problems, title=title, predicts=asked)
    return RegressionFit(record, RegressionData(analysis.sample, problems))


def _origin_and_target(
    graph: Graph,
    asked: StateQuantity,
    state: Hashable | None,
    transition: Transition | None,
    from_state: Hashable | None,
) -> tuple[int | None, int]:
    """The state at s, or None where the sample may be in any; and the curve that is modelled."""
    if asked.values is not None:
        if state is not None or transition is not None:
            raise ValueError(
                "state_values= adds up all states. Leave out state= and transition=, and name any "
                "starting state with from_state=."
            )
    elif (state is None) == (transition is None) or len(as_transitions(transition)) > 1:
        raise ValueError(f"Give one state=, or one transition= such as {graph.example()!r}.")
    if transition is not None:
        if from_state is not None:
            raise ValueError("transition= names the starting state. Leave out from_state=.")
        ((origin, target),) = as_transitions(transition)
        return transient_states(graph, "transition", [origin])[0], graph.state(target)
    curve = 0 if state is None else graph.state(state)
    if from_state is None:
        return None, curve
    return transient_states(graph, "from_state", [from_state])[0], curve


def _complete_start(
    analysis: LandmarkAnalysis, variables: list[str], s: float | None, in_sample: InSample
) -> float:
    """Require the variables at the start, and return it. Leaving out subjects can move it."""
    while True:
        start = starting_time(analysis.sample, s)
        analysis.require_at(variables, [start], in_sample)
        if starting_time(analysis.sample, s) == start:
            return start
