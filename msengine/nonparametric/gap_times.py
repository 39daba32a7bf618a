"""The distribution of the gaps between a subject's transitions (Meira-Machado et al., 1 and 2)."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from msengine.data.clock import Clock, merge_times
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.times import Grid, Times, as_numbers
from msengine.data.wording import check_count, counted, shown
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import InferenceTimes, Missing, Settings
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.estimation import CurveTask, Variance, analysis_of, estimate_all
from msengine.nonparametric.km_weighted import short_follow_up
from msengine.nonparametric.moves import Moves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats
from msengine_kernels.product_integral.estimate import NOWHERE

_MOST_CELLS = 10**7


@labelled
def gap_times(
    h: Histories,
    *,
    gap: int = 2,
    times: Times = None,
    earlier: Sequence[Sequence[float] | float | None] | None = None,
    by: By = None,
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    inference_times: InferenceTimes = None,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate the distribution function of a gap time, alone or jointly with the earlier gaps.

    Gap 1 runs from entry to the first transition, and gap k from transition k - 1 to k. Gaps may
    depend on each other. A subject who is absorbed earlier never completes the gap.

    Parameters
    ----------
    gap : int
        Which gap.
    times : list, optional
        Lengths y of that gap; by default all that were seen.
    earlier : list, optional
        One entry for each earlier gap: the limits x to report, or None for no limit. So
        `gap=2, earlier=[[3, 6]]` gives P(gap 1 <= x, gap 2 <= y), with x in the column `gap_1`.

    Other options are as for `transition_probabilities`.

    Returns
    -------
    Result
        The `by` columns, one such as gap_1 for each earlier gap with limits, term (the gap's name),
        time (its length), estimate, se, lower and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> joint = ms.gap_times(h, gap=2, earlier=[[3]], times=[1, 5])
    >>> joint.to_frame()["estimate"].round(2).tolist()
    [0.05, 0.15]
    """
    sample = sample_of(h)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_of(sample, by, missing, settings)
    graph = sample.graph
    gap = check_count("gap", gap, 1)
    if gap > _most_transitions(graph, gap):
        raise ValueError(
            f"No path through these states has {counted(gap, 'transition')}, so there is no gap "
            f"{gap}. ms.state_occupation gives the distribution of the time to each state."
        )
    limits = _earlier_limits(earlier, gap)
    labels = [
        {f"gap_{number}": limit for number, limit in enumerate(cell, 1) if limit < np.inf}
        | {"term": f"gap_{gap}"}
        for cell in product(*(of_gap.tolist() for of_gap in limits))
    ]
    # Gaps are differences, so they carry the rounding of the largest time.
    slack = sample.clock.tolerance * sample.clock.largest
    tasks = []
    for group in analysis.groups:
        rows = group.rows[group.rows.stop > group.rows.start]
        reweighted = np.roll(rows.weight, -1) != rows.weight
        broken = ~rows.last & (~rows.continued | reweighted)
        if broken.any():
            raise ValueError(
                f"Subject {shown(analysis.sample.ids[rows.subject[broken][0]])} has a gap in "
                "follow-up or a changing weight, which gap times cannot allow for. "
                "ms.mean_events can."
            )
        ends, total, gaps = _gaps(rows, gap, sample.clock)
        if times is None:
            seen = np.unique(gaps[np.isfinite(gaps[:, -1]), -1])
            grid = Grid.at_jumps(seen[np.diff(seen, prepend=-np.inf) > slack], total.max())
        else:
            distinct, order = np.unique(as_numbers("times", times), return_inverse=True)
            grid = Grid(distinct, distinct, order)
        if len(labels) * grid.times.size > _MOST_CELLS:
            raise ValueError(
                f"That is {len(labels) * grid.times.size:,} estimates. Give fewer times."
            )
        build = partial(_distribution, ends, total, gaps - slack, limits, absorbing=graph.absorbing)
        tasks.append(CurveTask(group, labels, grid, build))
    blocks = estimate_all(analysis, tasks, inference_times=inference_times)
    return analysis.result("Gap-time distribution (Kaplan-Meier weights)", "Probability", blocks)


def _earlier_limits(
    earlier: Sequence[Sequence[float] | float | None] | None, gap: int
) -> list[Floats]:
    """The ascending limits of each gap before this one. No limit is one of infinity."""
    if earlier is None:
        earlier = [None] * (gap - 1)
    if not np.iterable(earlier) or len(earlier) != gap - 1:
        raise ValueError(
            f"earlier= needs one entry for each of the {gap - 1} gaps before gap {gap}, "
            "as in earlier=[[3, 6, 12]] for gap 2."
        )
    return [
        np.array([np.inf]) if limits is None else np.unique(as_numbers("earlier", limits))
        for limits in earlier
    ]


def _most_transitions(graph: Graph, enough: int) -> int:
    """The length of the longest path through the graph, or `enough` if it has one so long."""
    reached = set(range(len(graph.states)))
    for length in range(min(enough, len(graph.states))):
        reached = {target for origin, target in graph.transitions if origin in reached}
        if not reached:
            return length
    return enough


def _gaps(rows: Episodes, count: int, clock: Clock) -> tuple[Episodes, Floats, Floats]:
    """Per subject: the row that ends the last gap or follow-up, the time to it, and the gaps."""
    event = rows.target != NO_STATE
    so_far = np.cumsum(event)
    number = so_far - (so_far - event)[rows.run_start(rows.first)]
    entry = rows.start[rows.first]
    counted_event = event & (number <= count)
    moments = np.full((entry.size, count + 1), np.nan)
    moments[:, 0] = entry
    subject = np.cumsum(rows.first) - 1
    moments[subject[counted_event], number[counted_event]] = rows.stop[counted_event]
    ends = rows.through(event & (number == count))
    ends = ends[ends.last]
    total = ends.stop - entry
    merge_times(
        np.zeros(total.size), total, clock.tolerance if np.ptp(entry) else 0.0, clock.typical
    )
    return ends, total, np.diff(moments, axis=1)


def _distribution(
    ends: Episodes,
    total: Floats,
    gaps: Floats,
    limits: list[Floats],
    grid: Grid,
    *,
    absorbing: frozenset[int],
) -> Estimand:
    """Each subject's Kaplan-Meier weight goes to the cell of its gaps, and cells are added up."""
    edges = [*limits, grid.exact]
    shape = [edge.size + 1 for edge in edges]  # The last cell is beyond all, or never reached.
    cell = np.ravel_multi_index(
        [
            np.searchsorted(edge_of_gap, lengths)
            for edge_of_gap, lengths in zip(edges, gaps.T, strict=True)
        ],
        shape,
    )
    known = np.isfinite(gaps[:, -1]) | np.isin(ends.target, list(absorbing))
    moves = Moves(np.eye(1, 1 + int(np.prod(shape)))[0], 1)
    moves.add(-np.inf, ends.subject, ends.weight, joined=0)
    gain = np.where(known, 1 + cell, NOWHERE)
    loss = np.where(known, 0, NOWHERE)
    moves.add(total, ends.subject, ends.weight, left=0, gain=gain, loss=loss)
    process, step_times = moves.build()

    def readout(masses: Any) -> Any:
        cells = masses[0, 1:].reshape(*shape, -1)[(slice(-1),) * len(shape)]
        for axis in range(len(shape)):
            cells = np.cumsum(cells, axis=axis)
        return cells.reshape(-1, grid.times.size, masses.shape[2])

    curves = int(np.prod([limit.size for limit in limits]))
    estimand = Estimand(
        labels=[{}] * curves,
        grid=grid,
        process=process,
        report=np.array([step_times.size]),
        readout=readout,
        units=ends.subject,
        on_path=False,
        start=(0.0, np.zeros(curves)),
    )
    if sum(edge[-1] for edge in edges) > total.max():
        consequence = (
            "the distribution is identified only where the gaps add up to "
            f"{shown(total.max())} or less. Elsewhere these estimates are too low."
        )
        estimand.notes.extend(short_follow_up(estimand, 0, consequence))
    return estimand
