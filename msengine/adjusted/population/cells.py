"""Events and exposure in cells of covariates and time scales, and weighted sums of their ratios."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from msengine.adjusted.population.errors import add_errors, link
from msengine.adjusted.population.events import CountedEvents
from msengine.data.episodes import Episodes
from msengine.data.graph import as_list
from msengine.data.groups import By, Group, by_columns, combinations
from msengine.data.sample import Sample
from msengine.data.scales import Cuts, Pieces, chunks, pieces_of, table_size
from msengine.data.sorting import sums_by
from msengine.data.wording import listed
from msengine.hazards.rates.design import STATE, readings_of
from msengine.inference.analysis import Analysis
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.intervals import add_limits
from msengine.inference.settings import Settings
from msengine.inference.unit_counts import effective_number
from msengine.results.curves import Curves
from msengine_kernels.compiling import Bools, Floats, Positions

_OWN_COLUMNS = ("observed", "expected", "person_time", "crude")


def cell_columns(sample: Sample, by: By, scales: list[str]) -> list[str]:
    """The covariates among the `by` columns. `state` needs none."""
    names = list(dict.fromkeys(as_list(by)))
    if clash := [name for name in [*names, *scales] if name in _OWN_COLUMNS]:
        raise ValueError(f"Rename the column {listed(clash)}: the result uses that name.")
    if running := [name for name in names if name in sample.scales]:
        raise ValueError(
            f"{listed(running)} advances with time. Cut it into bands, as in "
            f"breaks={{{running[0]!r}: [50, 70]}}."
        )
    covariates = sample.covariates
    return by_columns(covariates, [name for name in names if name != STATE or name in covariates])


@dataclass(frozen=True, eq=False)
class CellSums:
    """Weighted sums over follow-up. Cells are numbered by group, and then by each scale's band."""

    groups: list[dict[str, Any]]
    breaks: dict[str, Floats]
    shape: tuple[int, ...]
    events: Floats
    exposure: Floats  # what the events are divided by
    person_time: Floats
    by_unit: tuple[Any, Any] | None  # events and exposure, sparse (units, cells)

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        events: CountedEvents,
        by: By,
        cuts: list[tuple[str, Floats]],
        exposure_of: Callable[[Episodes, Pieces], Floats] | None = None,
    ) -> "CellSums":
        """The exposure is the person-time, unless a function gives that of pieces of rows."""
        sample = analysis.sample
        rows = sample.episodes
        rows = rows[events.at_risk(rows) & (rows.weight > 0)]
        group, groups = _groups(sample, rows, by)
        if not sample.units.simple:
            members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group)))
            analysis.count_units_in(list(map(Group, groups, (rows[some] for some in members))))
        scales = [Cuts.of(sample, readings_of(sample, rows, name), at) for name, at in cuts]
        shape = (len(groups), *(scale.cells for scale in scales))
        size = table_size(shape)
        lengths = rows.stop - rows.start
        ends = events.ends(rows)
        settings = analysis.settings
        needs_units = settings.bootstrap is not None or settings.variance == "jackknife"
        unit = sample.units.of_subject[rows.subject]
        sums = np.zeros((3, size))
        kept = []
        for chunk in chunks(lengths, scales):
            stop_if_abandoned()
            pieces = pieces_of(lengths, scales, chunk)
            row = pieces.row
            bands = [cut.cell(row, pieces.begin) for cut in scales]
            cell = np.ravel_multi_index((group[row], *bands), shape)
            time = pieces.end - pieces.begin
            exposure = time if exposure_of is None else exposure_of(rows, pieces)
            values = np.array([pieces.last & ends[row], exposure, time]) * rows.weight[row]
            sums += [sums_by(cell, own, size) for own in values]
            if needs_units:
                kept.append((unit[row], cell.astype(np.int32), values[0].copy(), values[1].copy()))
        by_unit = None
        if needs_units:
            of_unit, cell, happened, exposure = map(np.concatenate, zip(*kept, strict=True))
            some = happened > 0
            dimensions = (sample.units.count, size)
            by_unit = (
                sparse.csr_array((happened[some], (of_unit[some], cell[some])), dimensions),
                sparse.csr_array((exposure, (of_unit, cell)), dimensions),
            )
        return cls(groups, dict(cuts), shape, sums[0], sums[1], sums[2], by_unit)


def _groups(sample: Sample, rows: Episodes, by: By) -> tuple[Positions, list[dict[str, Any]]]:
    """The group of each row, which may change during a subject's follow-up; and their labels."""
    columns = cell_columns(sample, by, [])
    codes, labels = combinations(sample, columns, rows)
    if STATE in columns or STATE not in as_list(by):
        return codes.astype(np.int64), labels
    states = len(sample.states)
    seen, group = np.unique(codes.astype(np.int64) * states + rows.origin, return_inverse=True)
    return group, [labels[key // states] | {STATE: sample.states[key % states]} for key in seen]


def cell_labels(
    groups: list[dict[str, Any]], breaks: dict[str, Floats], cells: Positions
) -> list[dict[str, Any]]:
    """A scale's label is the start of the band, as in `person_time`."""
    starts = [[-np.inf, *at.tolist(), np.nan] for at in breaks.values()]
    places = np.unravel_index(cells, (len(groups), *map(len, starts)))
    return [
        groups[group]
        | {name: at[band] for name, at, band in zip(breaks, starts, bands, strict=True)}
        for group, *bands in zip(*places, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class WeightedRatios:
    """Outputs Σ_c a_c O_c / E_c, each over cells of its own."""

    sums: CellSums
    cells: Positions  # (outputs, terms)
    shares: Floats  # (terms,) a

    @cached_property
    def _slopes(self) -> Floats:
        """Of the outputs in each cell's events."""
        return _divided(self.shares, self.sums.exposure[self.cells])

    def curves(self, labels: list[dict[str, Any]], null: float | None) -> Curves:
        estimate = (self._slopes * self.sums.events[self.cells]).sum(axis=1, keepdims=True)
        return Curves(labels, np.zeros(1), estimate, floor=0.0, null=null)

    def total(self, values: Floats) -> Floats:
        """Of values by cell, as a column of the curves."""
        return values[self.cells].sum(axis=1, keepdims=True)

    @cached_property
    def _influences(self) -> Any:
        """Sparse (units, outputs)."""
        assert self.sums.by_unit is not None
        events, exposure = self.sums.by_unit
        ratios = _divided(self.sums.events, self.sums.exposure)[self.cells]
        places = (self.cells.ravel(), np.arange(len(self.cells)).repeat(self.shares.size))
        shape = (self.sums.events.size, len(self.cells))
        gain, loss = (
            sparse.csr_array((np.nan_to_num(slopes).ravel(), places), shape)
            for slopes in (self._slopes, self._slopes * ratios)
        )
        return (events @ gain - exposure @ loss).tocsc()

    def influence(self, curves: Positions, times: Positions) -> Floats:
        return np.asarray(self._influences[:, curves].toarray())

    def replicates(self, draws: Draws) -> Floats:
        assert self.sums.by_unit is not None
        factors = draws.factors(slice(None))
        events, exposure = ((sums.T @ factors)[self.cells] for sums in self.sums.by_unit)
        return (self.shares @ _divided(events, exposure)).T[:, :, None]

    def add_errors(self, analysis: Analysis, curves: Curves) -> None:
        settings = analysis.settings
        units = analysis.sample.units
        if settings.wanted:
            curves.sizes = partial(self._sizes, analysis.sample)
        if settings.bootstrap is not None:
            add_errors(analysis, [curves], [self])
        elif settings.variance == "poisson":
            self._add_gamma_limits(curves, settings)
        elif settings.variance == "jackknife":
            copies = np.ones(units.count) if units.frequency is None else units.frequency
            variance = self._influences.power(2).T @ (1 / np.maximum(copies, 1))
            add_limits(curves, np.sqrt(variance)[:, None], settings)
            link(curves, self, units)

    def _sizes(self, sample: Sample, wanted: Bools) -> Floats:
        """For `Curves.sizes`: one over the most that an event of a typical weight would add."""
        weight = 1.0
        if sample.has_sampling_weights:
            weights = sample.episodes.weight[sample.episodes.first]
            weight = weights.sum() / effective_number(weights)
        return np.where(wanted, 1 / (weight * self._slopes.max(axis=1, keepdims=True)), np.inf)

    def _add_gamma_limits(self, curves: Curves, settings: Settings) -> None:
        """Fay and Feuer's (1997), which for one cell are the exact limits of a Poisson count."""
        from scipy.special import gammaincinv

        slopes = self._slopes
        variance = (slopes**2 * self.sums.events[self.cells]).sum(axis=1, keepdims=True)
        add_limits(curves, np.sqrt(variance), settings)
        tail = 0.5 - settings.confidence_level / 2
        one_more = slopes.max(axis=1, keepdims=True)

        def quantile(mean: Floats, spread: Floats, share: float) -> Floats:
            scale = _divided(spread, mean)
            return np.where(mean == 0, 0.0, scale * gammaincinv(mean / scale, share))

        curves.columns["lower"] = quantile(curves.estimate, variance, tail)
        curves.columns["upper"] = quantile(
            curves.estimate + one_more, variance + one_more**2, 1 - tail
        )


def _divided(top: Any, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)
