"""Cumulative and kernel-smoothed transition intensities."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.frequencies import repeated_quantiles
from msengine.data.graph import Graph, Pair, Transitions
from msengine.data.groups import By, Group
from msengine.data.histories import Histories, sample_of
from msengine.data.partitioned import PartitionedHistories, sample_or_parts
from msengine.data.times import Grid, Times, asked_grid
from msengine.data.wording import check_number, shown, span
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.empty_spells import empty_spells, noting_held_values, spell_note
from msengine.nonparametric.estimand import Estimand, slots_readout, steps_until
from msengine.nonparametric.estimation import PATH_VARIANCES, Task, estimate_all
from msengine.nonparametric.moves import Moves
from msengine.nonparametric.pooling import analysis_of, over
from msengine.nonparametric.probabilities import Variance
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats
from msengine_kernels.product_integral.estimate import NOWHERE

_SMOOTH_POINTS = 101
_MOST_SMOOTH_POINTS = 1000


def stays(analysis: Analysis, pairs: list[Pair]) -> Iterator[tuple[Group, Pair, Episodes]]:
    """For each group and transition, the rows that are at risk of it."""
    for group in analysis.groups:
        rows = group.rows[group.rows.stop > group.rows.start]
        in_state = {origin: rows[rows.origin == origin] for origin in {pair[0] for pair in pairs}}
        for pair in pairs:
            yield group, pair, in_state[pair[0]]


def nelson_aalen(
    h: Histories | PartitionedHistories,
    *,
    transitions: Transitions = None,
    times: Times = None,
    by: By = None,
    variance: Variance = "jackknife",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    extend: bool = False,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the cumulative hazard of each transition, or of those in `transitions`.

    Other options are as for `transition_probabilities`.
    """
    sample = sample_or_parts(h)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_of(sample, by, missing, settings, PATH_VARIANCES)
    graph, asked, tasks = sample.graph, asked_grid(times, sample.clock), []
    for group, pair, rows in stays(analysis, graph.direct(transitions)):
        begin, end = float(group.rows.start.min()), float(group.rows.stop.max())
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
        tasks.append(Task(group, [graph.labels(pair)], grid, build if len(rows) else note))
    blocks = estimate_all(analysis, tasks, extend=extend)
    return analysis.result("Cumulative hazards (Nelson-Aalen)", "Cumulative hazard", blocks)


def _cumulative_hazard(
    pair: Pair, begin: float, end: float, rows: Episodes, grid: Grid
) -> Estimand:
    rows = rows[(rows.origin == pair[0]) & (rows.stop > rows.start)]
    moves = Moves([1.0, 0.0], 1)
    moves.follow(rows, begin, 0, np.where(rows.target == pair[1], 1, NOWHERE), drain=False)
    flows, step_times = moves.build()
    report, start = steps_until(step_times, grid), (begin, np.zeros(1))
    return Estimand(
        [{}],
        grid,
        flows,
        report,
        slots_readout([1]),
        rows.subject,
        linear=True,
        ceiling=np.inf,
        end=end,
        start=start,
        step_times=step_times,
    )


def smoothed_hazards(
    h: Histories,
    *,
    transitions: Transitions = None,
    times: Times = None,
    bandwidth: float | None = None,
    by: By = None,
    variance: Literal["jackknife"] | None = "jackknife",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate each transition's intensity by smoothing its Nelson-Aalen increments.

    The kernel is Epanechnikov's, with a local-linear correction near the ends of follow-up.
    `bandwidth` is its half-width, by default from a normal reference rule for each transition.
    `times` are by default 101 points up to the transition's 99th percentile of exit times. Other
    options are as for `transition_probabilities`.
    """
    sample = sample_of(h)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = Analysis(sample, by, missing, settings)
    graph, asked, tasks = sample.graph, asked_grid(times, sample.clock), []
    if asked is not None and asked.times.size > _MOST_SMOOTH_POINTS:
        raise ValueError(f"A smooth curve takes at most {_MOST_SMOOTH_POINTS:,} times. Give fewer.")
    pairs, everyone = graph.direct(transitions), analysis.sample.episodes
    everyone = everyone[(everyone.weight > 0) & (everyone.stop > everyone.start)]
    # Groups share their bandwidth and times, so that they can be compared.
    widths, grids = {}, {}
    units = analysis.sample.units
    for pair in pairs:
        rows = everyone[everyone.origin == pair[0]]
        rows = rows if len(rows) else everyone
        begin = rows.start.min()
        exits = rows[~rows.continued | (rows.target >= 0)]
        end = float(repeated_quantiles(exits.stop, units.frequencies_of(exits.subject), 0.99))
        grids[pair] = asked or Grid.of(np.linspace(begin, end, _SMOOTH_POINTS), sample.clock)
        if bandwidth is None:
            events = rows[rows.target == pair[1]]
            frequencies = units.frequencies_of(events.subject)
            widths[pair] = _reference_bandwidth(events.stop, frequencies, end - begin)
            analysis.remarks.append(f"Bandwidth for {graph.name(pair)}: {widths[pair]:.4g}.")
        else:
            widths[pair] = check_number("bandwidth", bandwidth, positive=True)
            analysis.remarks.append(f"Bandwidth: {shown(bandwidth)}.")
    for group, pair, rows in stays(analysis, pairs):
        build = partial(_smoothed_hazard, rows, pair[1], widths[pair])
        analysis.problems += _smoothing_over_spells(graph, group, pair, grids[pair], widths[pair])
        note = f"Nobody is ever at risk of {graph.name(pair)}."
        tasks.append(Task(group, [graph.labels(pair)], grids[pair], build if len(rows) else note))
    blocks = estimate_all(analysis, tasks, extend=None, inference_times="all")
    return analysis.result("Kernel-smoothed intensities", "Intensity", blocks)


def _smoothing_over_spells(
    graph: Graph, group: Group, pair: Pair, grid: Grid, width: float
) -> list[str]:
    """A note on the first empty spell that lies under the kernel at any of the times."""
    for start, stop in zip(*empty_spells(group, pair[0]), strict=True):
        near = grid.times[(grid.exact > start - width) & (grid.exact < stop + width)]
        if near.size:
            consequence = f"the intensity of {graph.name(pair)} is too low at {span(near)}."
            return [group.about(spell_note(graph, pair[0], start, stop, consequence))]
    return []


def _reference_bandwidth(events: Floats, frequencies: Floats | None, follow_up: float) -> float:
    if np.unique(events).size < 2:
        return float(follow_up / 2)
    count = events.size if frequencies is None else frequencies.sum()
    deviations = events - np.average(events, weights=frequencies)
    spread = np.sqrt(np.average(deviations**2, weights=frequencies) * count / (count - 1))
    quartiles = repeated_quantiles(events, frequencies, [0.25, 0.75])
    spread = min(spread, np.ptp(quartiles) / 1.349 or spread)
    return float(2.345 * spread * count**-0.2)


def _smoothed_hazard(rows: Episodes, target: int, width: float, grid: Grid) -> Estimand:
    """The kernel is a cubic within its window, so four moments between window ends suffice."""
    begin, end, at = float(rows.start.min()), float(rows.stop.max()), grid.exact
    edges = np.unique([at - width, at + width])
    moves = Moves([1.0, *np.zeros(4 * (edges.size - 1))], 1)
    moves.follow(rows, begin, 0, np.full(len(rows), NOWHERE))
    events = rows[(rows.target == target) & (rows.stop > edges[0]) & (rows.stop <= edges[-1])]
    cell = np.searchsorted(edges, events.stop) - 1
    for power in range(4):
        moment = events.weight * ((events.stop - edges[cell]) / width) ** power
        moves.tally(events.stop, events.subject, moment, 0, 1 + 4 * cell + power)

    low, high = (np.clip((side - at) / width, -1, 1)[:, None] for side in (begin, end))
    m0, m1, m2 = (
        0.75
        * (
            (high ** (k + 1) - low ** (k + 1)) / (k + 1)
            - (high ** (k + 3) - low ** (k + 3)) / (k + 3)
        )
        for k in range(3)
    )
    # (a + b u)(1 - u²), expanded about u = v, the left end of each cell.
    determinant = np.where(high > low, m0 * m2 - m1**2, np.nan) * width / 0.75
    a, b, v = m2 / determinant, -m1 / determinant, (edges[:-1] - at[:, None]) / width
    line, arch = a + b * v, 1 - v**2
    terms = [line * arch, b * arch - 2 * v * line, -line - 2 * v * b, np.broadcast_to(-b, v.shape)]
    inside = (edges[:-1] >= (at - width)[:, None]) & (edges[1:] <= (at + width)[:, None])
    kernel = (np.stack(terms, axis=2) * inside[..., None]).reshape(at.size, -1)

    def readout(x: Any) -> Any:
        smooth = kernel @ x[0, 1:]
        return np.where(smooth.real < 0, 0, smooth)[None]  # The correction can dip below zero.

    flows, step_times = moves.build()
    return Estimand(
        [{}],
        grid,
        flows,
        np.array([step_times.size]),
        readout,
        rows.subject,
        on_path=False,
        ceiling=np.inf,
        begin=begin,
        end=end,
    )
