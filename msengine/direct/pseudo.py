"""Regression on pseudo-values."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Transition, as_transitions
from msengine.data.groups import By, Group
from msengine.data.histories import Histories, sample_of
from msengine.data.sorting import stable_order
from msengine.data.times import Grid, as_numbers
from msengine.data.wording import check_choice, span
from msengine.direct.censoring_check import dependent_terms, pseudo_advice
from msengine.direct.equations import Equations, Snapshot
from msengine.direct.fit import RegressionFit
from msengine.direct.follow_up import FollowUp
from msengine.direct.inference import Fitted, infer
from msengine.direct.landmark_covariates import LandmarkAnalysis, designs_at
from msengine.direct.outcome import settling_states
from msengine.direct.path import Nulls
from msengine.direct.problem import Problem, Terms
from msengine.direct.solver import ESTIMATE_TOLERANCE, LINKS, Link, replicate_tolerance
from msengine.fitting.basis import lay_out
from msengine.formulas.terms import INTERCEPT
from msengine.formulas.variables import formula_variables
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.aalen_johansen import starters
from msengine.nonparametric.methods import transient_states, transition_times
from msengine.nonparametric.pseudo_values import (
    Kind,
    PseudoSample,
    Quantity,
    check_options,
    samples,
    starting_time,
)
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.direct.binomial import score_terms
from msengine_kernels.direct.links import IDENTITY, Model
from msengine_kernels.simd.lanes import LANES


class _PseudoProblem(Problem):
    def __init__(
        self,
        terms: Terms,
        group: Group,
        label: dict[str, Any],
        s: float,
        grid: Grid,
        pseudo_sample: PseudoSample,
        values: Floats,
        settling: Bools,
    ) -> None:
        super().__init__(
            terms, group, label, s, grid, np.arange(grid.times.size), pseudo_sample.at_s
        )
        self._settling = settling
        self._pseudo_sample, count = pseudo_sample, len(pseudo_sample.at_s)
        self._cells = lay_out(self.rows, np.arange(count, dtype=np.int32), -(-count // LANES))
        # Times in a state are solved for as shares of the longest, which the solver expects.
        self._longest = float(np.max(pseudo_sample.estimand.ceiling)) or 1.0
        linear = terms.model.link == IDENTITY
        self._shift = 0.0 if linear else np.log(self._longest) * self._cells.level
        self._stretch = self._longest if linear else 1.0
        self.equations = self._equations(values, pseudo_sample.at_s.weight)
        self.nulls = self._solve(
            values, pseudo_sample.at_s.weight, self.at, self.beta, ESTIMATE_TOLERANCE
        )

    def _equations(self, values: Floats, weight: Floats) -> Equations:
        def sweep(positions: Positions) -> Iterator[Snapshot | None]:
            weights = np.zeros((2, len(self._cells.x), LANES))
            for response in values.T[positions] / self._longest:
                weights.reshape(2, -1)[:, : weight.size] = (
                    weight * (1 - response),
                    weight * response,
                )
                varies = np.ptp(response[weight > 0]) > 1e-12
                yield Snapshot(weights, partial(self._scores, weights)) if varies else None

        return Equations(self._cells, self.varying, self.terms.model, sweep)

    def _scores(self, weights: Floats, beta: Floats) -> Floats:
        terms = np.empty_like(weights)
        score_terms(self._cells, self.terms.model, beta, terms)
        pull = (terms * weights).sum(axis=0).ravel()[: self.unit.size] * self._stretch
        return np.column_stack([np.bincount(self.unit, pull * column) for column in self.rows.T])

    def _solve(
        self, values: Floats, weight: Floats, positions: Positions, beta: Floats, tolerance: float
    ) -> Nulls:
        shares = self._as_solved(beta)
        nulls = self._equations(values, weight).solve(positions, shares, tolerance)
        beta[:] = shares * self._stretch + self._shift
        return list(enumerate(nulls))

    def _as_solved(self, beta: Floats) -> Floats:
        return np.asarray((beta - self._shift) / self._stretch)

    def _refit(self, factors: Floats, positions: Positions, beta: Floats) -> Nulls:
        values = self._pseudo_sample.infinitesimal(factors)[:, 0]
        return self._solve(
            values,
            self.subjects.weight * factors,
            positions,
            beta,
            replicate_tolerance(self._cells.reach),
        )

    def follow_up(self) -> FollowUp | None:
        if not self._pseudo_sample.known.any():
            return None
        rows = self._pseudo_sample.rows
        transitions = transition_times(rows)
        # Censoring changes a pseudo-value only if a transition comes after it.
        last_time = self.grid.exact[self._pseudo_sample.known][-1]
        last_transition = transitions.max(where=transitions <= last_time, initial=self.s)
        settles = self._settling.take(rows.state_after)
        later = (rows.stop > self.s) | (rows.start == self.s)
        closing = np.flatnonzero(later & (settles | ~rows.continued))
        closing = closing[np.diff(rows.subject[closing], prepend=-1) > 0]  # each subject's first
        settled = settles[closing]
        end = np.where(self._settling.take(self.subjects.origin), self.s, rows.stop[closing])
        order = np.argsort(~settled, kind="stable")
        return FollowUp(
            end=end,
            settled=settled,
            censored=~settled & (end < last_transition),
            strata=[slice(0, end.size)],
            order=order[stable_order(end[order])],
        )

    def failures(self) -> list[str]:
        failed = self._pseudo_sample.known & np.isnan(self.beta[:, 0])
        if not failed.any():
            return []
        return [
            f"estimates are missing at {span(self.grid.times[failed])}, where the pseudo-values "
            "do not vary or the fit has no finite solution."
        ]


def pseudo_regression(
    h: Histories,
    formula: str,
    *,
    times: float | Sequence[float] | Floats,
    state: Hashable | None = None,
    transition: Transition | None = None,
    s: float | None = None,
    quantity: Quantity = "probability",
    kind: Kind = "infinitesimal",
    link: Link | None = None,
    constant: bool | str | Sequence[str] = True,
    by: By = None,
    variance: Literal["auto", "robust", "sandwich"] | None = "sandwich",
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
    state, transition : give one
        The state whose occupation is modelled; or the states at s and t, as in "ill->dead".
    link : str, optional
        As for `direct_regression`. By default logit; for time in state, identity or else log.
    constant : bool, str or list
        The terms whose effect is the same at all times: by default all.
    variance : {"auto", "robust", "sandwich", None}
        All three words mean the sandwich: pseudo-values have no likelihood.
    bootstrap : Bootstrap, optional
        Each resample gets its own infinitesimal pseudo-values.

    Other options are as for `pseudo_values` and `transition_probabilities`.
    """
    sample = sample_of(h, formula)
    check_options(quantity, kind, s)
    timed = quantity == "time_in_state"
    link = link or ("identity" if timed else "logit")
    check_choice("link", link, ("identity", "log") if timed else LINKS)
    check_choice("variance", variance, ("auto", "robust", "sandwich", None))
    variance = None if variance is None else "sandwich"
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = LandmarkAnalysis(sample, by, missing, settings, ("sandwich", None))
    graph, origin = sample.graph, None
    if (state is None) == (transition is None) or len(as_transitions(transition)) > 1:
        raise ValueError(f"Give one state=, or one transition= such as {graph.example()!r}.")
    if transition is not None:
        ((start, state),) = as_transitions(transition)
        origin = transient_states(graph, "transition", [start])[0]
    target = graph.state(state)

    def in_sample(rows: Episodes, s: float) -> Bools:
        return starters(rows, s) & (origin is None or rows.origin == origin)

    variables = formula_variables(formula, sample.covariates)
    begin = None
    while begin != (
        first := starting_time(analysis.sample, s)
    ):  # The first to enter may be left out.
        begin = first
        analysis.require_at(variables, [begin], in_sample)
    designs = designs_at(analysis.sample, formula, [first], in_sample)
    analysis.groups = [group for group, _ in analysis.groups_at([first])]
    terms = Terms.of(analysis, designs, constant or None, Model(LINKS[link], False), exact=False)
    if INTERCEPT not in terms.names:
        raise ValueError(
            "Pseudo-value regression has an intercept for each time. Keep it in the formula."
        )
    fits = []
    for group, start_label, grid, pseudo_sample in samples(
        analysis, s, as_numbers("times", times), origin, [target], quantity
    ):
        label, problem = start_label | {"to": graph.states[target]}, None
        if pseudo_sample is not None:
            values = pseudo_sample.values(kind, settings.runner)[:, 0]
            settling = settling_states(graph, target)
            problem = _PseudoProblem(
                terms, group, label, first, grid, pseudo_sample, values, settling
            )
        fits.append(Fitted(group.labels | label, grid, problem))
    if dependent := dependent_terms(fits, settings.runner):
        analysis.problems.append(pseudo_advice(terms.coding, dependent))
    infer(analysis, terms, fits)
    title = f"Pseudo-value regression of {quantity.replace('_', ' ')} on {formula} ({link} link)"
    return RegressionFit(analysis, title, terms, fits, "Mean time" if timed else "Probability")
