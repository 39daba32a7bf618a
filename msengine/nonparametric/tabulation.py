"""Plain counts: events and person-time in bands of any scales, and the numbers in each state."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.groups import By, MissingRows
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import CURRENT_TIME, Sample
from msengine.data.scales import Cuts, as_breaks, chunks, pieces_of, reading, table_size
from msengine.data.sorting import sums_by
from msengine.data.times import as_numbers
from msengine.data.wording import either
from msengine.inference.analysis import Analysis
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.exposures import ExposureAnalysis
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine_kernels.compiling import Codes, Floats

Breaks = Sequence[float] | Floats | Mapping[str, Sequence[float] | Floats] | None


@labelled
def person_time(
    h: Histories, breaks: Breaks = None, *, by: By = None, missing: MissingRows = "error"
) -> pd.DataFrame:
    """Tabulate events, person-time and their rate for each transition, in bands of time scales.

    An event at a break belongs to the band that ends there. Case weights count.

    Parameters
    ----------
    breaks : list or dict, optional
        A list for the histories' own time, or a dict of lists by time scale.
    by : str or list, optional
        Columns whose groups are tabulated apart. They may change during follow-up, as a treatment
        does: each row then counts in the group of its own values.
    missing : {"error", "drop", "drop_rows"}
        For a missing value, leave out the subject, or only the rows that lack it.

    Returns
    -------
    DataFrame
        The `by` columns, from, to, a column for each scale, events, person_time and rate. A scale's
        column holds the start of the band: -inf before the first break, and missing before the
        scale starts to run.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> ms.person_time(h, {"age": [65]})["events"].tolist()
    [267.0, 245.0, 94.0, 127.0, 143.0, 264.0]
    """
    sample = sample_of(h)
    analysis = ExposureAnalysis(sample, by, missing, Settings.without_errors())
    sample = analysis.sample
    graph = sample.graph
    bands = as_breaks("breaks", breaks)
    starts = {name: np.concatenate([[-np.inf], at, [np.nan]]) for name, at in bands.items()}
    tables = []
    for group in analysis.groups:
        events, exposure = _tabulate(sample, group.rows, bands)
        for origin, target in graph.transitions:
            seen = np.flatnonzero(exposure[origin].ravel())
            places = np.unravel_index(seen, exposure.shape[1:]) if bands else ()
            columns = {name: starts[name][place] for name, place in zip(bands, places, strict=True)}
            columns["events"] = events[origin, target + 1].ravel()[seen]
            columns["person_time"] = exposure[origin].ravel()[seen]
            tables.append(pd.DataFrame(group.labels | graph.labels((origin, target)) | columns))
    if not tables:
        raise ValueError("No transition was seen or declared. Declare them with transitions=.")
    table = pd.concat(tables, ignore_index=True)
    return table.assign(rate=table["events"] / table["person_time"])


def _tabulate(sample: Sample, rows: Episodes, bands: dict[str, Floats]) -> tuple[Floats, Floats]:
    """Events (from, 1 + to, bands of each scale), and person-time (from, bands of each scale).

    A scale has a band before its first break, one after each, and a last for when it does not run.
    """
    states = len(sample.states)
    cuts = [Cuts.of(sample, reading(sample, rows, name), at) for name, at in bands.items()]
    shape = (states, states + 1, *(cut.cells for cut in cuts))
    size = table_size(shape)
    events = np.zeros(size)
    exposure = np.zeros(size)
    lengths = rows.stop - rows.start
    for chunk in chunks(lengths, cuts):
        row, begin, end, last = pieces_of(lengths, cuts, chunk)
        band = [cut.cell(row, begin) for cut in cuts]
        outcome = np.where(last, rows.target[row] + 1, 0)
        cell = np.ravel_multi_index((rows.origin[row], outcome, *band), shape)
        events += sums_by(cell, rows.weight[row], size)
        exposure += sums_by(cell, rows.weight[row] * (end - begin), size)
    return events.reshape(shape), exposure.reshape(shape).sum(axis=1)


def counts_at(
    times: Floats,
    states: int,
    state: Codes,
    begin: Floats,
    end: Floats,
    weight: Floats | None = None,
) -> Floats:
    """(states, times): the weight of the stays [begin, end) that hold each time."""
    width = times.size + 1
    first = state * width + np.searchsorted(times, begin)
    last = state * width + np.searchsorted(times, end)
    changes = sums_by(first, weight, states * width) - sums_by(last, weight, states * width)
    return np.cumsum(changes.reshape(states, -1), axis=1)[:, :-1]


@labelled
def state_counts(
    h: Histories,
    times: float | Sequence[float] | Floats,
    *,
    time_scale: str | None = None,
    by: By = None,
    missing: Missing = "error",
    scale: str | None = None,
) -> Result:
    """Count the subjects in each state at these readings of a time scale.

    The absorbed stay counted, and the censored count up to their last moment. Under censoring,
    use `state_occupation`.

    Parameters
    ----------
    times : number or list
        The readings, in any order.
    time_scale : str, optional
        By default the histories' own time. `scale` is its older name.
    by : str or list, optional
        Columns whose groups are counted apart.

    Returns
    -------
    Result
        The `by` columns, to (the state), time, estimate (the share of those counted) and count.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> ms.state_counts(h, 70, time_scale="age").to_frame()["count"].tolist()
    [145.0, 83.0, 370.0]
    """
    sample = sample_of(h)
    time_scale = either("time_scale", time_scale, "scale", scale, CURRENT_TIME)
    analysis = Analysis(sample, by, missing, Settings.without_errors())
    distinct, order = np.unique(as_numbers("times", times), return_inverse=True)
    blocks = []
    for group in analysis.groups:
        counts = _counts_on_scale(sample, group.rows, time_scale, distinct)
        total = np.where(counts.any(axis=0), counts.sum(axis=0), np.nan)
        if np.isnan(total).any():
            analysis.problems.append(group.about("Shares are missing where nobody is counted."))
        labels = [group.labels | {"to": state} for state in sample.states]
        shares = Curves(labels, distinct, counts / total, floor=0.0, ceiling=1.0, shown=order)
        shares.columns["count"] = counts
        blocks.append(shares)
    axis = ("time", "Time" if time_scale == CURRENT_TIME else time_scale)
    return analysis.result(
        f"State counts on {time_scale}", "Share", blocks, stacked=True, axis=axis
    )


def _counts_on_scale(sample: Sample, rows: Episodes, time_scale: str, times: Floats) -> Floats:
    """(states, times): the weight of the subjects in each state at these ascending readings."""
    cuts = Cuts.of(sample, reading(sample, rows, time_scale), times)
    begin = cuts.readings
    end = begin + (rows.stop - rows.start)
    # Where follow-up stops, one more stay follows: for ever if absorbed, and else for a moment.
    stops = ~rows.continued
    absorbed = np.isin(rows.state_after, list(sample.graph.absorbing)) & ~np.isnan(end)
    held_until = np.where(absorbed, np.inf, end + 2 * cuts.slack)
    count = partial(
        counts_at,
        times + cuts.slack,
        len(sample.states),
        state=np.concatenate([rows.origin, rows.state_after[stops]]),
        begin=np.concatenate([begin, end[stops]]),
        end=np.concatenate([end, held_until[stops]]),
    )
    counts = count()
    if sample.weight_column is None:
        return counts
    weighted = count(weight=np.concatenate([rows.weight, rows.weight[stops]]))
    return np.where(counts > 0, weighted, 0.0)  # Weights do not cancel exactly.
