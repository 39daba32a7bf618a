"""A log-rank-type test of the Markov assumption over landmarks (Titman and Putter 2022)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.frequencies import repeated_quantiles
from msengine.data.graph import Graph, Pair, Transitions
from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.times import as_numbers
from msengine.data.units import Units
from msengine.data.wording import check_choice, listed
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.bootstrap import Draws, multiplied
from msengine.inference.resampling import resample, tail_share
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.logrank import RiskTable, event_size, whitening
from msengine.nonparametric.methods import changes_state
from msengine.results.curves import Curves
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine.results.report import title_of
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats, Positions

_LANDMARKS = 19
_LEAST_VARIANCE = 3  # of a score, in events, for it to be near normal


@labelled
def markov_test(
    h: Histories,
    *,
    transitions: Transitions = None,
    s: float | Sequence[float] | None = None,
    by: By = None,
    statistic: Literal["mean", "max"] = "mean",
    bootstrap: Bootstrap | None = None,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Tests:
    """Test that a transition's later intensity does not depend on the state held at time s.

    At each landmark, subjects are grouped by their state and compared by a log-rank statistic.

    Parameters
    ----------
    transitions : transition or list, optional
        By default all that another state can come before.
    s : number or list, optional
        The landmarks; by default the twentieths of the transition times.
    statistic : {"mean", "max"}
        How the square roots of the landmarks' statistics are combined.
    bootstrap : Bootstrap, optional
        Gives the p-value; by default from 1,000 multiplier replicates.

    Returns
    -------
    Tests
        The `by` columns, from, to, landmarks (how many were usable), statistic and p_value.
        `details()` has the `by` columns, state_at_s, from, to, time (the landmark) and estimate
        (the standardised score).

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.markov_test(h, s=[2, 4, 6]).to_frame()["statistic"].round(1).tolist()
    [3.6]
    """
    sample = sample_of(h)
    check_choice("statistic", statistic, ("mean", "max"))
    bootstrap = Bootstrap(seed=0, kind="multiplier") if bootstrap is None else bootstrap
    runner = Runner(threads, progress, client)
    settings = replace(Settings.without_errors(runner), bootstrap=bootstrap)
    analysis = Analysis(sample, by, missing, Settings.without_errors(runner))
    units = analysis.sample.units
    graph = sample.graph
    sources = _earlier_states(graph, transitions)
    tests = []
    blocks = []
    for group in analysis.groups:
        if s is None:
            marks = _default_landmarks(group.rows, units)
        else:
            marks = np.unique(as_numbers("s", s))
        for pair, states in sources.items():
            work = partial(_scores_at, group.rows, pair, states, units)
            scores = list(runner.map(work, sample.clock.snap(marks).tolist(), "Landmarks"))
            usable = [at_mark for at_mark in scores if at_mark.whitened.size]
            if not usable:
                note = f"{graph.name(pair)} has too few events to compare states at any landmark."
                analysis.problems.append(group.about(note))
            tests.append(
                group.labels | graph.labels(pair) | _test(usable, statistic, units, settings)
            )
            labels = [
                group.labels | {"state_at_s": graph.states[state]} | graph.labels(pair)
                for state in states
            ]
            standardised = np.column_stack([at_mark.standardised for at_mark in scores])
            blocks.append(Curves(labels, marks, standardised, null=0.0))
    analysis.remarks.append(
        f"The {statistic} over landmarks, against {bootstrap.n_resamples:,} replicates "
        f"({bootstrap.kind}, seed {bootstrap.seed})."
    )
    analysis.note_few_clusters()
    details = analysis.result("Test of the Markov assumption", "Standardised score", blocks)
    return Tests(title_of(details), details.notes, pd.DataFrame(tests), details)


def _earlier_states(graph: Graph, transitions: Transitions) -> dict[Pair, Positions]:
    """For each transition that can be tested, the states from which it can be reached."""
    sources = {
        pair: np.flatnonzero(graph.reaches[:, pair[0]]) for pair in graph.direct(transitions)
    }
    untestable = [graph.name(pair) for pair, states in sources.items() if states.size < 2]
    if len(untestable) == len(sources) or (untestable and transitions is not None):
        raise ValueError(
            f"No other state comes before {listed(untestable)}, so there is no past to depend on. "
            "ms.logrank compares groups on such transitions."
        )
    return {pair: states for pair, states in sources.items() if states.size >= 2}


def _default_landmarks(rows: Episodes, units: Units) -> Floats:
    moves = rows[changes_state(rows)]
    if not len(moves):
        return rows.start.min(keepdims=True)
    levels = np.arange(1, _LANDMARKS + 1) / (_LANDMARKS + 1)
    frequencies = units.frequencies_of(moves.subject)
    return np.unique(repeated_quantiles(moves.stop, frequencies, levels, lower=True))


class _LandmarkScores(NamedTuple):
    """The log-rank scores of the states held at one landmark."""

    standardised: Floats  # (states,), missing for a state with too few events
    whitened: Floats  # (rank,): independent and standard under the Markov assumption
    residuals: Floats  # (units, rank): each unit's share in those
    credit: float = 1.0  # what their length is multiplied by for the p-value


def _scores_at(
    rows: Episodes, pair: Pair, states: Positions, units: Units, s: float
) -> _LandmarkScores:
    """Compare the intensity of `pair` after s between those who are in each of `states` at s."""
    held = np.full(units.of_subject.size, -1, dtype=np.int32)
    present = rows.at(s) & np.isin(rows.origin, states)
    held[rows.subject[present]] = np.searchsorted(states, rows.origin[present])
    later = rows[(rows.origin == pair[0]) & (rows.stop > s) & (held[rows.subject] >= 0)]
    table = RiskTable.of(later, pair[1], held[later.subject], states.size)
    size = event_size(rows, units)
    expected = table.covariance(tie_factor=False)
    # A variance of exactly the limit must pass at any scale of the weights.
    enough = expected.diagonal() >= _LEAST_VARIANCE * size * (1 - 1e-9)
    standardised = np.full(states.size, np.nan)
    if not enough.any():
        return _LandmarkScores(standardised, np.empty(0), np.empty((units.count, 0)))
    scores = (table.observed - table.expected)[enough]
    residuals = table.residuals(units)[:, enough]
    covariance = units.covariance(residuals)
    standardised[enough] = scores / np.sqrt(covariance.diagonal())
    whiten = whitening(covariance, size)
    # A group with few events shows too little spread, just when its score is low. The variance that
    # the hypothesis implies does not fall with it, so the larger of the two counts.
    weight = later.weight[later.first]
    one = 1.0 if units.simple else weight @ weight / weight.sum()
    implied = scores @ whitening(one * expected[np.ix_(enough, enough)], size)
    whitened = scores @ whiten
    length = float(np.linalg.norm(whitened))
    credit = min(float(np.linalg.norm(implied)) / length, 1.0) if length else 1.0
    return _LandmarkScores(standardised, whitened, residuals @ whiten, credit)


def _test(
    landmarks: list[_LandmarkScores], statistic: str, units: Units, settings: Settings
) -> dict[str, float]:
    """The statistic over the landmarks, and its p-value from the bootstrap."""
    if not landmarks:
        return {"landmarks": 0, "statistic": np.nan, "p_value": np.nan}
    scores = np.concatenate([landmark.whitened for landmark in landmarks])
    residuals = np.ascontiguousarray(np.hstack([landmark.residuals for landmark in landmarks]))
    firsts = np.cumsum([0, *(landmark.whitened.size for landmark in landmarks[:-1])])

    def summary(values: Floats) -> Floats:
        lengths = np.sqrt(np.add.reduceat(values**2, firsts, axis=-1))
        return lengths.mean(axis=-1) if statistic == "mean" else lengths.max(axis=-1)

    def sums(draws: Draws) -> Floats:
        return multiplied(residuals, draws)[:, None]

    # The residuals add up to the scores, so a resample's sum is centred on them as well.
    curves = Curves([{}], np.arange(scores.size, dtype=float), scores[None])
    resample(
        [curves],
        units,
        settings,
        refit=lambda draws: [sums(draws)],
        linearised=lambda batch: [np.concatenate([sums(draws) for draws in batch])],
        keep=True,
    )
    assert curves.replicates is not None
    observed = float(summary(scores))
    credited = np.concatenate([landmark.credit * landmark.whitened for landmark in landmarks])
    p_value = tail_share(float(summary(credited)), summary(curves.replicates[:, 0] - scores))
    return {"landmarks": len(landmarks), "statistic": observed, "p_value": p_value}
