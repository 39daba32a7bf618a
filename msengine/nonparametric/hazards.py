"""Cumulative transition intensities: the Nelson-Aalen estimator."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair, Transitions
from msengine.data.groups import By, Group, MissingRows
from msengine.data.histories import Histories
from msengine.data.partitioned import PartitionedHistories, sample_or_parts
from msengine.data.times import Grid, Times, asked_grid
from msengine.data.wording import shown
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Settings
from msengine.nonparametric.empty_spells import empty_spells, noting_held_values, spell_note
from msengine.nonparametric.estimand import Estimand, slots_readout, steps_until
from msengine.nonparametric.estimation import PATH_VARIANCES, CurveTask, PathVariance, estimate_all
from msengine.nonparametric.exposures import exposure_analysis
from msengine.nonparametric.moves import Moves
from msengine.nonparametric.pooled_estimand import over
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.product_integral.estimate import NOWHERE


def stays(analysis: Analysis, pairs: list[Pair]) -> Iterator[tuple[Group, Pair, Episodes]]:
    """For each group and transition, the rows that are at risk of it."""
    for group in analysis.groups:
        rows = group.rows[group.rows.stop > group.rows.start]
        in_state = {origin: rows[rows.origin == origin] for origin in {pair[0] for pair in pairs}}
        for pair in pairs:
            yield group, pair, in_state[pair[0]]


@labelled
def nelson_aalen(
    h: Histories | PartitionedHistories,
    *,
    transitions: Transitions = None,
    times: Times = None,
    by: By = None,
    variance: PathVariance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the cumulative hazard of each transition.

    Options that are not described here are as for `transition_probabilities`.

    Parameters
    ----------
    transitions : transition or list, optional
        As in "healthy->ill"; by default all.
    by : str or list, optional
        Columns whose groups are estimated apart. They may change during follow-up, as a treatment
        does: each row then counts in the group of its own values.
    missing : {"error", "drop", "drop_rows"}
        For a missing value, leave out the subject, or only the rows that lack it.

    Returns
    -------
    Result
        The `by` columns, from, to, time, estimate, se, lower and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> hazard = ms.nelson_aalen(h, transitions="healthy->ill", times=[5, 10])
    >>> hazard.to_frame()["estimate"].round(2).tolist()
    [0.51, 1.05]
    """
    sample = sample_or_parts(h)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = exposure_analysis(sample, by, missing, settings, PATH_VARIANCES)
    graph = sample.graph
    asked = asked_grid(times, sample.clock)
    tasks = []
    for group, pair, rows in stays(analysis, graph.direct(transitions)):
        begin = float(group.rows.start.min())
        end = float(group.rows.stop.max())
        grid = asked or Grid.at_jumps(rows.stop[rows.target == pair[1]], end)
        build = over(group, partial(_cumulative_hazard, pair, begin, end))
        who = f"Those in {shown(graph.states[pair[0]])}"
        build = partial(noting_held_values, build, who, rows.stop.max(initial=begin))
        starts, stops = empty_spells(group, pair[0])
        if starts.size and starts[0] < grid.exact[-1]:
            consequence = "later cumulative hazards lack what accrues there."
            note = spell_note(graph, pair[0], starts[0], stops[0], consequence)
            analysis.problems.append(group.about(note))
        note = f"Nobody is ever at risk of {graph.name(pair)}."
        tasks.append(CurveTask(group, [graph.labels(pair)], grid, build if len(rows) else note))
    blocks = estimate_all(analysis, tasks, extend=extend, linked=True)
    return analysis.result("Cumulative hazards (Nelson-Aalen)", "Cumulative hazard", blocks)


def _cumulative_hazard(
    pair: Pair, begin: float, end: float, rows: Episodes, grid: Grid
) -> Estimand:
    """Slot 0 keeps its mass of 1, so that slot 1 gains the increments themselves."""
    rows = rows[(rows.origin == pair[0]) & (rows.stop > rows.start)]
    moves = Moves([1.0, 0.0], 1)
    moves.follow(rows, begin, 0, np.where(rows.target == pair[1], 1, NOWHERE), drain=False)
    process, step_times = moves.build()
    report = steps_until(step_times, grid)
    start = (begin, np.zeros(1))
    return Estimand(
        labels=[{}],
        grid=grid,
        process=process,
        report=report,
        readout=slots_readout([1]),
        units=rows.subject,
        linear=True,
        ceiling=np.inf,
        end=end,
        start=start,
        step_times=step_times,
    )
