"""A log-rank-type test of the Markov assumption over landmarks (Titman and Putter 2022)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.frequencies import repeated_quantiles
from msengine.data.graph import Pair, Transitions
from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.times import as_numbers
from msengine.data.units import Units
from msengine.data.wording import check_choice, listed
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.resampling import resample, tail_share
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.logrank import RiskTable, event_size, whitening
from msengine.nonparametric.methods import changes_state
from msengine.results.curves import Curves
from msengine.results.result import Tests
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats
from msengine_kernels.resampling.draws import multiplied_sums
from msengine_kernels.simd.lanes import LANES

_LANDMARKS = 19
_LEAST_VARIANCE = 3  # of a score, in events, for it to be near normal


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

    At each landmark in `s`, by default the twentieths of the transition times, subjects are
    grouped by their state and compared by a log-rank statistic. The test takes the mean or the
    maximum of its square root. The p-value comes from `bootstrap`, by default 1,000 multiplier
    replicates. `details()` has the standardised score of each state at each landmark.
    """
    sample = sample_of(h)
    check_choice("statistic", statistic, ("mean", "max"))
    bootstrap = Bootstrap(seed=0, kind="multiplier") if bootstrap is None else bootstrap
    settings = Settings(None, bootstrap, 0.95, Runner(threads, progress, client))
    analysis = Analysis(sample, by, missing, replace(settings, bootstrap=None))
    graph = sample.graph
    sources = {
        pair: np.flatnonzero(graph.reaches[:, pair[0]]) for pair in graph.direct(transitions)
    }
    untestable = [graph.name(pair) for pair, states in sources.items() if states.size < 2]
    if len(untestable) == len(sources) or (untestable and transitions is not None):
        raise ValueError(
            f"No other state comes before {listed(untestable)}, so there is no past to depend on. "
            "ms.logrank compares groups on such transitions."
        )
    tests, blocks = [], []
    for group in analysis.groups:
        if s is None:
            marks = _default_landmarks(group.rows, analysis.sample.units)
        else:
            marks = np.unique(as_numbers("s", s))
        for pair, states in sources.items():
            if states.size < 2:
                continue
            scan = _Scan(
                group.rows, pair, states, sample.clock.snap(marks), analysis.sample.units, settings
            )
            if not scan.landmarks:
                note = f"{graph.name(pair)} has too few events to compare states at any landmark."
                analysis.problems.append(group.about(note))
            tests.append(group.labels | graph.labels(pair) | scan.test(statistic))
            labels = [
                group.labels | {"state_at_s": graph.states[q]} | graph.labels(pair) for q in states
            ]
            blocks.append(Curves(labels, marks, scan.standardised, null=0.0))
    analysis.remarks.append(
        f"The {statistic} over landmarks, against {bootstrap.n_resamples:,} replicates "
        f"({bootstrap.kind}, seed {bootstrap.seed})."
    )
    details = analysis.result("Test of the Markov assumption", "Standardised score", blocks)
    return Tests(details._title, details.notes, pd.DataFrame(tests), details)


def _default_landmarks(rows: Episodes, units: Units) -> Floats:
    moves = rows[changes_state(rows)]
    if not len(moves):
        return rows.start.min(keepdims=True)
    levels = np.arange(1, _LANDMARKS + 1) / (_LANDMARKS + 1)
    frequencies = units.frequencies_of(moves.subject)
    return np.unique(repeated_quantiles(moves.stop, frequencies, levels, lower=True))


class _Scan:
    """The scores of one transition at each landmark, and each unit's share in them."""

    def __init__(
        self,
        rows: Episodes,
        pair: Pair,
        states: np.ndarray,
        marks: Floats,
        units: Units,
        settings: Settings,
    ) -> None:
        self._units, self._settings = units, settings
        self.standardised = np.full((states.size, marks.size), np.nan)
        at_risk, copies = rows[rows.origin == pair[0]], units.frequency
        size = event_size(rows, units)
        # A variance of exactly the limit must pass at any scale of the weights.
        least_variance = _LEAST_VARIANCE * size * (1 - 1e-9)

        def at_landmark(column: int) -> tuple[Floats, Floats] | None:
            s, held = marks[column], np.full(units.of_subject.size, -1, dtype=np.int32)
            present = rows.at(s) & np.isin(rows.origin, states)
            held[rows.subject[present]] = np.searchsorted(states, rows.origin[present])
            later = at_risk[(at_risk.stop > s) & (held[at_risk.subject] >= 0)]
            table = RiskTable.of(later, pair[1], held[later.subject], states.size)
            enough = table.covariance(tie_factor=False).diagonal() >= least_variance
            if not enough.any():
                return None
            scores = (table.observed - table.expected)[enough]
            residuals = table.residuals(units)[:, enough]
            spread = (
                residuals if copies is None else residuals / np.sqrt(np.maximum(copies, 1))[:, None]
            )
            covariance = spread.T @ spread
            self.standardised[enough, column] = scores / np.sqrt(covariance.diagonal())
            whiten = whitening(covariance, size)
            return scores @ whiten, residuals @ whiten

        found = settings.runner.map(at_landmark, range(marks.size), "Landmarks")
        self._parts = [part for part in found if part is not None]
        self.landmarks = len(self._parts)

    def test(self, statistic: str) -> dict[str, float]:
        if not self._parts:
            return {"landmarks": 0, "statistic": np.nan, "p_value": np.nan}
        scores, residuals = (
            np.concatenate(part, axis=-1) for part in zip(*self._parts, strict=True)
        )
        residuals = np.ascontiguousarray(residuals)
        firsts = np.cumsum([0, *(part.size for part, _ in self._parts[:-1])])

        def summary(values: Floats) -> Floats:
            lengths = np.sqrt(np.add.reduceat(values**2, firsts, axis=-1))
            return lengths.mean(axis=-1) if statistic == "mean" else lengths.max(axis=-1)

        def sums(draws: Draws) -> Floats:
            out = np.zeros((scores.size, LANES))
            multiplied_sums(residuals, draws.values, out)
            return out.T[:, None]

        # The residuals add up to the scores, so a resample's sum is centred on them as well.
        curves = Curves([{}], np.arange(scores.size, dtype=float), scores[None])
        resample(
            [curves],
            self._units,
            self._settings,
            lambda draws: [sums(draws)],
            lambda draws: [np.concatenate([sums(each) for each in draws])],
            keep=True,
        )
        assert curves.replicates is not None
        observed = float(summary(scores))
        p_value = tail_share(observed, summary(curves.replicates[:, 0] - scores))
        return {"landmarks": self.landmarks, "statistic": observed, "p_value": p_value}
