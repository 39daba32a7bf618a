"""Occurrence/exposure rates in time bands."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Transitions
from msengine.data.groups import By, MissingRows
from msengine.data.histories import Histories, sample_of
from msengine.data.sorting import sums_by
from msengine.data.times import Grid, as_numbers
from msengine.data.wording import shown
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.intervals import add_limits, poisson_limits
from msengine.inference.settings import Settings
from msengine.nonparametric.estimand import Estimand, Windows
from msengine.nonparametric.estimation import CurveTask, estimate_all
from msengine.nonparametric.exposures import exposure_analysis
from msengine.nonparametric.hazards import stays
from msengine.nonparametric.moves import Moves
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Codes, Floats, Positions

_MOST_BANDS = 1000


@labelled
def occurrence_exposure(
    h: Histories,
    *,
    breaks: Sequence[float] | Floats | None = None,
    transitions: Transitions = None,
    by: By = None,
    variance: Literal["auto", "jackknife", "poisson"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate each transition's rate, events per person-time, in bands of time.

    Options that are not described here are as for `nelson_aalen`.

    Parameters
    ----------
    breaks : list, optional
        Where bands meet. The first starts at the first entry, and the last ends with follow-up.
    variance : {"auto", "jackknife", "poisson", None}
        "auto" is the infinitesimal jackknife, and "poisson" gives exact limits.

    Returns
    -------
    Result
        The `by` columns, from, to, time (the band's end), estimate, se, lower, upper, band_start,
        events and person_time.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> rates = ms.occurrence_exposure(h, breaks=[5, 10], transitions="healthy->ill")
    >>> rates.to_frame()["estimate"].round(2).tolist()
    [0.1, 0.11, 0.09]
    """
    sample = sample_of(h)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = exposure_analysis(
        sample, by, missing, settings, ("auto", "jackknife", "poisson", None)
    )
    graph = sample.graph
    everyone = analysis.sample.episodes
    everyone = everyone[everyone.weight > 0]
    begin = everyone.start.min()
    end = everyone.stop.max()
    grid = _band_ends(analysis, breaks, begin, end)

    tasks = []
    totals = []
    for group, pair, rows in stays(analysis, graph.direct(transitions)):
        build = partial(_rates, rows, pair[1], begin)
        note = f"Nobody is ever at risk of {graph.name(pair)}."
        tasks.append(CurveTask(group, [graph.labels(pair)], grid, build if len(rows) else note))
        cells = _cells(rows, pair[1], begin, grid.exact)
        sums = sum(sums_by(cell, weight, 3 * grid.times.size) for _, cell, weight in cells)
        totals.append(_events_and_exposure(np.asarray(sums)[:, None], begin, grid.exact))
    poisson = settings.analytic and variance == "poisson"
    blocks = estimate_all(
        analysis, tasks, extend=None, inference_times="all", infer=not poisson, linked=True
    )
    for block, (events, exposure) in zip(blocks, totals, strict=True):
        if poisson:
            _add_poisson_limits(block, events.T, exposure.T, settings)
        block.columns["band_start"] = np.append(begin, grid.times[:-1])[None]
        block.columns.update(events=events.T, person_time=exposure.T)
    return analysis.result("Occurrence/exposure rates", "Rate", blocks)


def _band_ends(
    analysis: Analysis, breaks: Sequence[float] | Floats | None, begin: float, end: float
) -> Grid:
    """The breaks within follow-up, and then its end."""
    inner = np.empty(0) if breaks is None or not np.size(breaks) else as_numbers("breaks", breaks)
    if (np.diff(inner) <= 0).any() or inner.size > _MOST_BANDS:
        raise ValueError(f"breaks must rise, and number at most {_MOST_BANDS:,}.")
    exact = analysis.sample.clock.snap(inner)
    outside = (exact < begin) | (exact > end)
    if outside.any():
        analysis.remarks.append(
            f"Breaks outside follow-up, such as {shown(inner[outside][0])}, make no band."
        )
    within = (exact > begin) & (exact < end)
    return Grid(np.append(inner[within], end), np.append(exact[within], end), shown=None)


def _add_poisson_limits(
    block: Curves, events: Floats, exposure: Floats, settings: Settings
) -> None:
    exposure = np.where(exposure > 0, exposure, np.nan)
    add_limits(block, np.sqrt(events) / exposure, settings)
    lower, upper = poisson_limits(events, settings.confidence_level) / exposure
    block.columns.update(lower=lower, upper=upper)


def _cells(
    rows: Episodes, target: int, begin: float, ends: Floats
) -> list[tuple[Codes, Positions, Floats]]:
    """(subject, cell, weight) to add up. A band's cells are events, exits and time to exit."""
    bands = ends.size
    starts = np.append(begin, ends[:-1])
    event = rows.target == target
    exit_band = np.searchsorted(ends, rows.stop)
    entry_band = np.searchsorted(ends, rows.start, "right")
    parts = [(rows.subject[event], exit_band[event], rows.weight[event])]
    # An entry is an exit with a minus sign.
    for band, time, weight in (
        (exit_band, rows.stop, rows.weight),
        (entry_band, rows.start, -rows.weight),
    ):
        for cell, term in (
            (bands + band, np.where(band > 0, weight, 0.0)),
            (2 * bands + band, weight * (time - starts[band])),
        ):
            used = term != 0
            parts.append((rows.subject[used], cell[used], term[used]))
    return parts


def _events_and_exposure(sums: Any, begin: float, ends: Floats) -> tuple[Any, Any]:
    """Both (bands, k), from the sums (3 x bands, k) of `_cells`, which may be complex."""
    events, exits, part_way = sums.reshape(3, ends.size, -1)
    all_the_way = np.cumsum(exits[::-1], axis=0)[::-1] - exits
    exposure = part_way + all_the_way * np.diff(ends, prepend=begin)[:, None]
    return events, np.where(exposure.real > 1e-13 * exposure.real.sum(axis=0), exposure, 0)


def _rates(rows: Episodes, target: int, begin: float, grid: Grid) -> Estimand:
    """Everybody is in one risk set, so each slot gains the mean of its cell per subject."""
    moves = Moves([1.0, *np.zeros(3 * grid.times.size)], 1)
    moves.add(-np.inf, rows.subject[rows.first], rows.weight[rows.first], joined=0)
    for subject, cell, weight in _cells(rows, target, begin, grid.exact):
        moves.tally(0.0, subject, weight, risk_set=0, gain=1 + cell)
    process, step_times = moves.build()

    def readout(masses: Any) -> Any:
        return np.divide(*_events_and_exposure(masses[0, 1:], begin, grid.exact))[None]

    report = np.array([step_times.size])
    return Estimand(
        labels=[{}],
        grid=grid,
        process=process,
        report=report,
        readout=readout,
        units=rows.subject,
        on_path=False,
        ceiling=np.inf,
        windows=Windows(rows, np.append(begin, grid.exact[:-1]), grid.exact),
    )
