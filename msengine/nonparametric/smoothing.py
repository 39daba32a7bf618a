"""Transition intensities, by kernel smoothing of the Nelson-Aalen increments."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.frequencies import repeated_quantiles
from msengine.data.graph import Graph, Pair, Transitions
from msengine.data.groups import By, Group, MissingRows
from msengine.data.histories import Histories, sample_of
from msengine.data.times import Grid, Times, asked_grid
from msengine.data.wording import check_number, shown, span
from msengine.disclosure.origins import witness
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Settings
from msengine.nonparametric.empty_spells import empty_spells, spell_note
from msengine.nonparametric.estimand import Estimand, Windows
from msengine.nonparametric.estimation import VARIANCES, CurveTask, Variance, estimate_all
from msengine.nonparametric.exposures import exposure_analysis
from msengine.nonparametric.hazards import stays
from msengine.nonparametric.moves import Moves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats
from msengine_kernels.product_integral.estimate import NOWHERE

_SMOOTH_POINTS = 101
_MOST_SMOOTH_POINTS = 1000


@labelled
def smoothed_hazards(
    h: Histories,
    *,
    transitions: Transitions = None,
    times: Times = None,
    bandwidth: float | None = None,
    by: By = None,
    variance: Variance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Estimate each transition's intensity by smoothing its Nelson-Aalen increments.

    The kernel is Epanechnikov's, with a local-linear correction near the ends of follow-up.
    Options that are not described here are as for `nelson_aalen`.

    Parameters
    ----------
    times : list, optional
        By default 101 points up to the transition's 99th percentile of exit times.
    bandwidth : float, optional
        The kernel's half-width; by default from a normal reference rule for each transition.

    Returns
    -------
    Result
        The `by` columns, from, to, time, estimate, se, lower and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> rate = ms.smoothed_hazards(h, transitions="healthy->ill", times=[2, 5], bandwidth=2)
    >>> rate.to_frame()["estimate"].round(2).tolist()
    [0.1, 0.12]
    """
    sample = sample_of(h)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = exposure_analysis(sample, by, missing, settings, VARIANCES)
    graph = sample.graph
    asked = asked_grid(times, sample.clock)
    tasks = []
    if asked is not None and asked.times.size > _MOST_SMOOTH_POINTS:
        raise ValueError(f"A smooth curve takes at most {_MOST_SMOOTH_POINTS:,} times. Give fewer.")
    pairs = graph.direct(transitions)
    everyone = analysis.sample.episodes
    everyone = everyone[(everyone.weight > 0) & (everyone.stop > everyone.start)]
    # Groups share their bandwidth and times, so that they can be compared.
    widths = {}
    grids = {}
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
    witness(details=widths)
    for group, pair, rows in stays(analysis, pairs):
        build = partial(_smoothed_hazard, rows, pair[1], widths[pair])
        analysis.problems += _smoothing_over_spells(graph, group, pair, grids[pair], widths[pair])
        note = f"Nobody is ever at risk of {graph.name(pair)}."
        tasks.append(
            CurveTask(group, [graph.labels(pair)], grids[pair], build if len(rows) else note)
        )
    blocks = estimate_all(analysis, tasks, extend=None, inference_times="all", linked=True)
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
    """The normal reference rule for Epanechnikov's kernel, with a robust spread of event times."""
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
    begin = float(rows.start.min())
    end = float(rows.stop.max())
    at = grid.exact
    edges = np.unique([at - width, at + width])
    moves = Moves([1.0, *np.zeros(4 * (edges.size - 1))], 1)
    moves.follow(rows, begin, 0, np.full(len(rows), NOWHERE))
    events = rows[(rows.target == target) & (rows.stop > edges[0]) & (rows.stop <= edges[-1])]
    cell = np.searchsorted(edges, events.stop) - 1
    for power in range(4):
        moment = events.weight * ((events.stop - edges[cell]) / width) ** power
        moves.tally(events.stop, events.subject, moment, risk_set=0, gain=1 + 4 * cell + power)
    kernel = _Kernel.of(at, width, begin=begin, end=end)
    weights = _kernel_weights(kernel, at, edges, width)

    def readout(masses: Any) -> Any:
        smooth = weights @ masses[0, 1:]
        return np.where(smooth.real < 0, 0, smooth)[None]  # The correction can dip below zero.

    process, step_times = moves.build()
    return Estimand(
        labels=[{}],
        grid=grid,
        process=process,
        report=np.array([step_times.size]),
        readout=readout,
        units=rows.subject,
        on_path=False,
        ceiling=np.inf,
        begin=begin,
        end=end,
        windows=Windows(rows, at - width, at + width, kernel.efficiency()),
    )


class _Kernel(NamedTuple):
    """At each time it is (a + b u)(1 - u²), for u from `low` to `high`. Arrays are (times, 1)."""

    a: Floats
    b: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, at: Floats, width: float, *, begin: float, end: float) -> "_Kernel":
        """Corrected for the part of the window, from -1 to 1, that lies outside follow-up."""
        low = np.clip((begin - at) / width, -1, 1)[:, None]
        high = np.clip((end - at) / width, -1, 1)[:, None]

        def integral(power: int) -> Floats:
            return (high ** (power + 1) - low ** (power + 1)) / (power + 1)

        m0, m1, m2 = (0.75 * (integral(k) - integral(k + 2)) for k in range(3))
        determinant = np.where(high > low, m0 * m2 - m1**2, np.nan) * width / 0.75
        return cls(m2 / determinant, -m1 / determinant, low, high)

    def efficiency(self) -> Floats:
        """(times,): the square of its mean over the mean of its square, which four nodes fix."""
        nodes, shares = np.polynomial.legendre.leggauss(4)
        u = self.low + (self.high - self.low) * (nodes + 1) / 2
        values = (self.a + self.b * u) * (1 - u**2)
        return np.square(values @ shares) / (2 * np.square(values) @ shares)


def _kernel_weights(kernel: _Kernel, at: Floats, edges: Floats, width: float) -> Floats:
    """(times, 4 x cells): what each of a cell's moments adds to the estimate at each time."""
    a, b, *_ = kernel
    # The kernel is expanded about u = v, each cell's left end.
    v = (edges[:-1] - at[:, None]) / width
    line = a + b * v
    arch = 1 - v**2
    terms = [line * arch, b * arch - 2 * v * line, -line - 2 * v * b, np.broadcast_to(-b, v.shape)]
    inside = (edges[:-1] >= (at - width)[:, None]) & (edges[1:] <= (at + width)[:, None])
    return (np.stack(terms, axis=2) * inside[..., None]).reshape(at.size, -1)
