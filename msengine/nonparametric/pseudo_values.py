"""Pseudo-values: each subject's contribution to an Aalen-Johansen estimate."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph, as_list
from msengine.data.groups import By, Group
from msengine.data.histories import Histories, sample_of
from msengine.data.naming import Naming
from msengine.data.sample import Sample
from msengine.data.times import Grid, Landmark, Times, landmarks
from msengine.data.wording import check_choice, check_number, counted, gigabytes, shown
from msengine.exceptions import DataWarning, warn
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.bootstrap import Draws
from msengine.inference.resampling import MOST_BYTES
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.aalen_johansen import aalen_johansen, starters
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.estimation import point_estimates
from msengine.nonparametric.methods import nobody, transient_states, transition_times
from msengine.nonparametric.state_quantity import Quantity, StateQuantity, StateValues
from msengine.results.inheriting import labelled
from msengine.results.report import Report
from msengine.storage.classes import stored
from msengine_kernels.compiling import Bools, Floats
from msengine_kernels.simd.lanes import LANES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kind = Literal["infinitesimal", "leave_one_out"]


@dataclass(frozen=True, eq=False)
class PseudoSample:
    """The subjects of a group who are observed at s, and the estimate that they share."""

    at_s: Episodes
    rows: Episodes  # all their rows
    estimand: Estimand  # Its units are positions in `at_s`.
    known: Bools  # (times,): the estimate is not missing
    frequencies: bool  # The weights count identical subjects, of whom one is left out at a time.

    def infinitesimal(self, factors: Floats | None = None) -> Floats:
        """(subjects, states, times). `factors` multiply the subjects' weights."""
        estimand = self.estimand
        weight = self.at_s.weight
        if factors is not None:
            process = estimand.process._replace(
                weight=estimand.process.weight * factors[estimand.process.unit]
            )
            estimand = replace(estimand, process=process)
            weight = weight * factors
        estimate = estimand.estimate()
        influences = np.hstack(list(estimand.influences(weight.size)))
        values = influences.reshape(weight.size, *estimate.shape)
        values *= (weight.sum() / np.where(weight > 0, weight, 1))[:, None, None]
        values += np.where(self.known, estimate, np.nan)
        return values

    def leave_one_out(self, runner: Runner) -> Floats:
        """(subjects, states, times), from a replicate without each subject."""
        weight = self.at_s.weight
        estimate = np.where(self.known, self.estimand.estimate(), np.nan)
        removed = np.ones_like(weight) if self.frequencies else weight

        def batch(first: int) -> Floats:
            left_out = np.arange(first, min(first + LANES, weight.size))
            factors = np.ones((weight.size, LANES), dtype=float if self.frequencies else np.int8)
            factors[left_out, left_out - first] = 1 - removed[left_out] / weight[left_out]
            return self.estimand.replicates(Draws(first, factors, left_out.size))[: left_out.size]

        without = np.concatenate(
            list(runner.spread(batch, range(0, weight.size, LANES), "Leave one out"))
        )
        others = (weight.sum() / removed - 1)[:, None, None]
        return estimate + others * np.where(others > 0, estimate - without, 0)

    def values(self, kind: str, runner: Runner) -> Floats:
        return self.infinitesimal() if kind == "infinitesimal" else self.leave_one_out(runner)


class PseudoGroup(NamedTuple):
    """One group of a call for pseudo-values."""

    group: Group
    label: dict[str, Any]  # s and from, where they apply
    grid: Grid
    sample: PseudoSample | None  # None if nobody is observed at s


def check_options(kind: str, s: float | None) -> None:
    check_choice("kind", kind, ("infinitesimal", "leave_one_out"))
    if s is not None:
        check_number("s", s)


def name_of(quantity: StateQuantity) -> str:
    """For the middle of a title."""
    return quantity.named("Time in state").lower()


def starting_time(sample: Sample, s: float | None) -> float:
    """The time s as it stands in the data, or else the first entry of anybody who counts."""
    if s is not None:
        return float(sample.clock.snap(s))
    rows = sample.episodes
    return float(rows.start.min(where=rows.weight > 0, initial=np.inf))


def _note_late_entrants(analysis: Analysis, group: Group, mark: Landmark) -> None:
    rows = group.rows
    late = analysis.sample.units.headcount(rows.subject[rows.first & (rows.start > mark.s)])
    if late:
        note = group.about(
            f"Left out {counted(late, 'subject')} who enter after {shown(mark.label)}: "
            "pseudo-values do not hold under delayed entry. A later s takes in more."
        )
        analysis.remarks.append(note)
        warn([note], DataWarning)


def samples(
    analysis: Analysis,
    s: float | None,
    times: Times,
    origin: int | None,
    curves: list[int],
    quantity: StateQuantity,
) -> list[PseudoGroup]:
    """For each group its label, its times, and its sample if anybody is in it."""
    sample = analysis.sample
    graph = analysis.sample.graph
    bytes_needed = 0
    groups = []
    (mark,) = landmarks(starting_time(sample, s) if s is None else s, times, sample.clock)
    label: dict[str, Any] = {} if s is None and origin is None else {"s": mark.label}
    label |= {} if origin is None else {"from": graph.states[origin]}
    for group in analysis.groups:
        rows = group.rows
        opening = (
            starters(rows, mark.s) if origin is None else rows.at(mark.s) & (rows.origin == origin)
        )
        _note_late_entrants(analysis, group, mark)
        if not opening.any():
            absent = f"Nobody is observed at {shown(mark.label)}."
            analysis.problems.append(
                group.about(absent if origin is None else nobody(graph, origin, mark.label))
            )
            groups.append(PseudoGroup(group, label, mark.grid(np.empty(0), mark.s), None))
            continue
        at_s = rows[opening]
        rows = rows[rows.of_subjects(opening)]
        grid = mark.asked or mark.grid(transition_times(rows), rows.stop.max())
        bytes_needed += 8 * len(at_s) * len(curves) * grid.times.size
        if 2 * bytes_needed > MOST_BYTES:
            raise ValueError(
                f"Pseudo-values for {counted(len(at_s), 'subject')} at "
                f"{counted(grid.times.size, 'time')} "
                f"need {gigabytes(bytes_needed)} for the values alone. "
                "Ask for fewer times or states."
            )
        local = replace(rows, subject=np.cumsum(rows.first, dtype=np.int32) - np.int32(1))
        whole = aalen_johansen(graph, local, mark.s, origin, grid, quantity=quantity)
        estimand = whole.only(curves)
        estimates, notes = point_estimates(estimand, estimand.labels, None)
        analysis.problems += map(group.about, notes)
        known = np.isfinite(estimates.estimate[0])
        pseudo_sample = PseudoSample(at_s, rows, estimand, known, sample.has_frequencies)
        groups.append(PseudoGroup(group, label, grid, pseudo_sample))
    return groups


@stored("pseudo_values", private=True)
class PseudoValues(Report):
    """Pseudo-values by subject, state and time. Estimators make it; users do not."""

    def __init__(self, title: str, notes: Iterable[str], table: pd.DataFrame) -> None:
        super().__init__(title, notes)
        self._table = table

    @property
    def _naming(self) -> Naming:
        return Naming(self._labels, "Pseudo-value")

    def to_frame(self) -> pd.DataFrame:
        """A long table, with one row for each subject, state and time.

        Returns
        -------
        DataFrame
            The `by` columns, id, those that apply of s and from, then to, time and estimate.
        """
        return self._table.copy()

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the distribution of the values at up to five times, with a panel for each state.

        Returns
        -------
        Axes
            The first panel.
        """
        from msengine.plotting.tables import distributions

        table = self._table if "to" in self._table else self._table.assign(to="Total value")
        return distributions(table, "Pseudo-value", self._naming, ax)


@labelled
def pseudo_values(
    h: Histories,
    *,
    times: Times = None,
    state: Hashable | Sequence[Hashable] | None = None,
    s: float | None = None,
    from_state: Hashable | None = None,
    quantity: Quantity = "probability",
    discount: float = 0.0,
    state_values: StateValues = None,
    kind: Kind = "infinitesimal",
    by: By = None,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> PseudoValues:
    """Compute each subject's pseudo-value for being in a state, or for the time spent in it.

    Parameters
    ----------
    times : list, optional
        By default every jump point, which only a small sample can afford.
    state : label or list, optional
        By default all states.
    s, from_state : optional
        The subjects are those observed at s, by default the first entry. With `from_state`, only
        those in that state, which gives pseudo-values for landmark transition probabilities.
    quantity : {"probability", "time_in_state"}
    discount, state_values : optional
        As for `time_in_state`. With values, a subject has one total at each time, and no `to`.
    kind : {"infinitesimal", "leave_one_out"}
        The first takes near-linear time. The second is exact and quadratic.
    by : str or list, optional
        Compute within these groups, as is needed where censoring depends on them.

    Returns
    -------
    PseudoValues
        The `by` columns, id, those that apply of s and from, then to, time and estimate.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> values = ms.pseudo_values(h, times=5, state="dead").to_frame()
    >>> len(values), round(float(values["estimate"].mean()), 2)
    (1000, 0.32)
    """
    sample = sample_of(h)
    check_options(kind, s)
    asked = StateQuantity.of(sample.graph, quantity, discount, state_values)
    if state is not None and state_values is not None:
        raise ValueError("state_values= adds up all states. Leave out state=.")
    analysis = Analysis(
        sample, by, missing, Settings.without_errors(Runner(threads, progress, client))
    )
    graph = sample.graph
    analysis.remarks += asked.remarks(graph)
    tables = []
    states = [graph.state(label) for label in as_list(state)] or list(range(len(graph.states)))
    origin = None if from_state is None else transient_states(graph, "from_state", [from_state])[0]
    curves = asked.curves(states)
    for group, label, grid, pseudo_sample in samples(analysis, s, times, origin, curves, asked):
        if pseudo_sample is None:
            continue
        values = pseudo_sample.values(kind, analysis.settings.runner)
        columns = _long_columns(values, graph, states if state_values is None else None, grid)
        ids = analysis.sample.ids[pseudo_sample.at_s.subject]
        ids = ids.repeat(columns["time"].size // ids.size)
        tables.append(pd.DataFrame(group.labels | {"id": ids} | label | columns))
    if not tables:
        raise ValueError(" ".join(analysis.problems))
    title = f"Pseudo-values of {name_of(asked)} ({kind.replace('_', '-')})"
    return PseudoValues(*analysis.describe(title), pd.concat(tables, ignore_index=True))


def _long_columns(
    values: Floats, graph: Graph, states: list[int] | None, grid: Grid
) -> dict[str, Any]:
    """Values (subjects, states, times) as rows, with the times in the order asked for.

    A total has no states.
    """
    times = grid.times
    if grid.shown is not None:
        values = values[:, :, grid.shown]
        times = times[grid.shown]
    subjects, curves, _ = values.shape
    columns = {"time": np.tile(times, subjects * curves), "estimate": values.ravel()}
    if states is None:
        return columns
    return {"to": graph.column(np.tile(np.repeat(states, times.size), subjects))} | columns
