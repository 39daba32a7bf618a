"""Plain counts: events and person-time in bands of any scales, and the numbers in each state."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from msengine.data.groups import By
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import CURRENT_TIME
from msengine.data.scales import Cuts, as_breaks, chunks, pieces_of, reading
from msengine.data.sorting import sums_by
from msengine.data.times import Grid, as_numbers
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Runner
from msengine.inference.settings import Missing, Settings
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine_kernels.compiling import Codes, Floats

Breaks = Sequence[float] | Floats | Mapping[str, Sequence[float] | Floats] | None
_MOST_CELLS = 10**7


def person_time(
    h: Histories, breaks: Breaks = None, *, by: By = None, missing: Missing = "error"
) -> pd.DataFrame:
    """Tabulate events, person-time and their rate for each transition, in bands of time scales.

    `breaks` is a list for the histories' own time, or a dict by scale. A scale's column holds the
    start of the band: -inf before the first break, and missing before the scale starts to run.
    An event at a break belongs to the band that ends there. Case weights count.
    """
    sample = sample_of(h)
    analysis = Analysis(sample, by, missing, Settings(None, None, 0.95, Runner()))
    graph, bands, tables = sample.graph, as_breaks("breaks", breaks), []
    shape = (len(graph.states), len(graph.states) + 1, *(at.size + 2 for at in bands.values()))
    if (size := int(np.prod(shape, dtype=float))) > _MOST_CELLS:
        raise ValueError(
            f"That is {size:,} cells, and the limit is {_MOST_CELLS:,}. Use fewer breaks."
        )
    for group in analysis.groups:
        rows, (events, exposure) = group.rows, np.zeros((2, size))
        cuts = [Cuts.of(sample, reading(sample, rows, name), at) for name, at in bands.items()]
        lengths = rows.stop - rows.start
        for chunk in chunks(lengths, cuts):
            row, begin, end, last = pieces_of(lengths, cuts, chunk)
            band = [cut.band(row, begin) + np.isnan(cut.readings[row]) for cut in cuts]
            cell = np.ravel_multi_index(
                (rows.origin[row], (rows.target[row] + 1) * last, *band), shape
            )
            events += sums_by(cell, rows.weight[row], size)
            exposure += sums_by(cell, rows.weight[row] * (end - begin), size)
        exposure = exposure.reshape(shape).sum(axis=1)
        for origin, target in graph.transitions:
            seen = np.flatnonzero(exposure[origin].ravel())
            places = np.unravel_index(seen, shape[2:]) if bands else ()
            starts = {
                name: np.concatenate([[-np.inf], at, [np.nan]])[place]
                for (name, at), place in zip(bands.items(), places, strict=True)
            }
            sums = {
                "events": events.reshape(shape)[origin, target + 1].ravel()[seen],
                "person_time": exposure[origin].ravel()[seen],
            }
            tables.append(
                pd.DataFrame(group.labels | graph.labels((origin, target)) | starts | sums)
            )
    if not tables:
        raise ValueError("No transition was seen or declared. Declare them with transitions=.")
    table = pd.concat(tables, ignore_index=True)
    return table.assign(rate=table["events"] / table["person_time"])


def counts_at(
    times: Floats,
    states: int,
    state: Codes,
    begin: Floats,
    end: Floats,
    weight: Floats | None = None,
) -> Floats:
    """(states, times): the weight of the stays [begin, end) that hold each time."""
    first, last = (state * (times.size + 1) + np.searchsorted(times, ends) for ends in (begin, end))
    changes = sums_by(first, weight, states * (times.size + 1)) - sums_by(
        last, weight, states * (times.size + 1)
    )
    return np.cumsum(changes.reshape(states, -1), axis=1)[:, :-1]


def state_counts(
    h: Histories,
    times: float | Sequence[float] | Floats,
    *,
    scale: str = CURRENT_TIME,
    by: By = None,
    missing: Missing = "error",
) -> Result:
    """Count the subjects in each state at these readings of a time scale.

    The absorbed stay counted, and the censored count up to their last moment. `estimate` is the
    share of those counted and `count` their number. Under censoring, use `state_occupation`.
    """
    sample = sample_of(h)
    analysis = Analysis(sample, by, missing, Settings(None, None, 0.95, Runner()))
    distinct, order = np.unique(as_numbers("times", times), return_inverse=True)
    graph, blocks = sample.graph, []
    for group in analysis.groups:
        rows = group.rows
        cuts = Cuts.of(sample, reading(sample, rows, scale), distinct)
        grid, begin = Grid(distinct, distinct + cuts.slack, order), cuts.readings
        end, ends = begin + (rows.stop - rows.start), ~rows.continued
        after = np.where(
            np.isin(rows.state_after, list(graph.absorbing)), np.inf, end + 2 * cuts.slack
        )[ends]
        stays = (
            np.concatenate([rows.origin, rows.state_after[ends]]),
            np.concatenate([begin, end[ends]]),
            np.concatenate([end, after + 0 * end[ends]]),
        )
        counts = counts_at(grid.exact, len(graph.states), *stays)
        if sample.weight_column is not None:
            weight = np.concatenate([rows.weight, rows.weight[ends]])
            weighted = counts_at(grid.exact, len(graph.states), *stays, weight)
            counts = np.where(counts > 0, weighted, 0.0)  # Weights do not cancel exactly.
        total = np.where(counts.any(axis=0), counts.sum(axis=0), np.nan)
        if np.isnan(total).any():
            analysis.problems.append(group.about("Shares are missing where nobody is counted."))
        labels = [group.labels | {"to": state} for state in graph.states]
        blocks.append(
            Curves(
                labels, distinct, counts / total, 0.0, 1.0, shown=order, columns={"count": counts}
            )
        )
    result = analysis.result(f"State counts on {scale}", "Share", blocks, stacked=True)
    result._axis = ("time", "Time" if scale == CURRENT_TIME else scale)
    return result
