"""The likelihood of a log-linear rate, over follow-up that is split chunk by chunk."""

from collections.abc import Iterator
from functools import cached_property, partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from msengine.data.frequencies import repeated_quantiles
from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE, Sample
from msengine.data.scales import Cuts, chunks, piece_counts, pieces_of
from msengine.data.sorting import sums_by
from msengine.data.times import as_numbers
from msengine.data.wording import gigabytes
from msengine.fitting.newton import Solution
from msengine.fitting.risk_sets import padded, weighted_gram
from msengine.formulas.limits import MOST_COLUMNS
from msengine.hazards.rates import curves
from msengine.hazards.rates.design import covariate_table, readings_of, require_finite
from msengine.hazards.rates.learning import LearnedFormula, unsplit
from msengine.hazards.rates.likelihood import RateLikelihood, ScoreChanges, TransitionRows
from msengine.hazards.rates.poisson import PoissonFit
from msengine.hazards.rates.poisson_replicates import MovingRecords, PoissonChanges
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.resampling import MOST_BYTES
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.partial_likelihood import linear_predictors
from msengine_kernels.simd.lanes import LANES

_KEPT_BYTES = 2**27  # of split records; the rest are made anew in each pass
_DEFAULT_PIECES = 100


class ScaleOptions(NamedTuple):
    """The options of `poisson` for one transition, each by time scale."""

    breaks: dict[str, Floats]
    splines: dict[str, Any]  # the knots, or their number
    split: dict[str, Floats]


class _SplitRecords(NamedTuple):
    """The pieces of one chunk of rows."""

    x: Floats  # (columns, padded), about the centre
    row: Positions
    exposure: Floats
    event: Positions  # the records that end in one


class _RecordTotals(NamedTuple):
    records: int
    log_exposure: float  # summed over the events
    column_sizes: Floats


def rows_to_split(
    sample: Sample, group: Group, pairs: list[Pair], formula: LearnedFormula, options: ScaleOptions
) -> tuple[TransitionRows, ScaleOptions]:
    """The rows at risk, and the options with their default pieces."""
    rows = group.rows
    # Scales are read where pieces start, so only `split` may cut the rows.
    if formula.design.advancing_scales or options.splines:
        rows = unsplit(sample, rows, formula.design.coding.formula)
        if not options.split:
            steps = np.linspace(rows.start.min(), rows.stop.max(), _DEFAULT_PIECES + 1)
            options = options._replace(split={CURRENT_TIME: steps})
    return TransitionRows.of(sample, group, rows, pairs), options


class PoissonLikelihood(RateLikelihood):
    def __init__(
        self, at_risk: TransitionRows, formula: LearnedFormula, options: ScaleOptions
    ) -> None:
        super().__init__(at_risk, formula)
        breaks, splines, split = options
        self.scales = list(dict.fromkeys([*self.design.scales, *breaks, *splines]))
        self._readings = {name: at_risk.readings(name) for name in {*self.scales, *split}}
        band_cuts = {name: self._cuts_at(name, at) for name, at in breaks.items()}
        self._cuts = [*(self._cuts_at(name, at) for name, at in split.items()), *band_cuts.values()]
        bands = {name: self._followed(cuts) for name, cuts in band_cuts.items()}
        self._check_size(bands, splines)
        self._ranges = {name: self._range(name) for name in bands}
        # The data's readings may fall short of a break by the slack. Predictions integrate up to
        # where a band begins, so that allows for the rounding of arithmetic alone.
        self._terms = [
            curves.bands(name, cuts.breaks, cuts.slack / 100) for name, cuts in bands.items()
        ]
        self._slacks = [cuts.slack for cuts in bands.values()] + [0.0] * len(splines)
        for name, knots in splines.items():
            self._terms.append(curves.natural_spline(name, self._knots(name, knots)))
        self.names = self.design.coding.names + [
            name for term in self._terms for name in term.names
        ]
        self._changes = {} if self.design.curved else self._change_per_time()
        # For a curved formula, the readings at which it or the pieces may change.
        self._marks = {}
        for name, thresholds in self.design.thresholds.items():
            marks = np.concatenate([thresholds, split.get(name, []), breaks.get(name, [])])
            self._marks[name] = self._cuts_at(name, np.unique(marks))
        self._chunks = list(chunks(at_risk.lengths, self._cuts))
        self._kept: dict[int, _SplitRecords] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Split records are quicker to make again than to send."""
        state: Any = super().__getstate__()
        return {**state, "_kept": {}}

    def _cuts_at(self, scale: str, breaks: Floats) -> Cuts:
        return Cuts.of(self.at_risk.sample, self._readings[scale], breaks)

    def _followed(self, cuts: Cuts) -> Cuts:
        """Breaks with no follow-up on one side make no band."""
        low = np.nan_to_num(cuts.readings).min()
        high = np.nan_to_num(cuts.readings + self.at_risk.lengths).max()
        inside = (cuts.breaks > low + cuts.slack) & (cuts.breaks < high - cuts.slack)
        return cuts._replace(breaks=cuts.breaks[inside])

    def _range(self, scale: str) -> Floats:
        """Over the whole group, as the end of follow-up is; a stay's clock is its state's own."""
        rows = self.at_risk.rows if scale == TIME_IN_STATE else self.at_risk.group.rows
        begin = readings_of(self.at_risk.sample, rows, scale)
        end = begin + (rows.stop - rows.start)
        return np.array([np.nan_to_num(begin).min(), np.nan_to_num(end).max()])

    def _check_size(self, bands: dict[str, Cuts], splines: dict[str, Any]) -> None:
        columns = self.centre.size + sum(cuts.breaks.size for cuts in bands.values())
        for knots in splines.values():
            columns += max(int(knots) if isinstance(knots, Integral) else np.size(knots), 1) - 1
        if columns > MOST_COLUMNS:
            raise ValueError(
                f"The model of {self.at_risk.name} has {columns:,} columns with its bands and "
                f"splines, and the limit is {MOST_COLUMNS}. Give fewer breaks or knots."
            )
        piece_bytes = 8 * (columns + 10)  # A row of the design, and what it takes to make it.
        if sum(cuts.breaks.size for cuts in self._cuts) * piece_bytes <= MOST_BYTES:
            return
        pieces = int(piece_counts(self.at_risk.lengths, self._cuts).max())
        if pieces * piece_bytes > MOST_BYTES:
            raise ValueError(
                f"split= cuts one row into {pieces:,} pieces, which need "
                f"{gigabytes(pieces * piece_bytes)}. Give fewer breaks."
            )

    def _change_per_time(self) -> dict[int, Floats]:
        """Of each row, for the columns of a linear formula that change with time."""
        if not self.design.advancing_scales:
            return {}
        covariates, states = covariate_table(self.at_risk.sample, self.at_risk.rows, self.design)
        slopes = self.design.linear(covariates, states).slopes
        change = np.zeros(self._x.T.shape)
        for name in self.design.advancing_scales:
            change += np.where(np.isfinite(self._readings[name])[:, None], slopes[name], 0.0)
        return {k: change[:, k].copy() for k in np.flatnonzero(change.any(axis=0)).tolist()}

    def _knots(self, scale: str, given: Any) -> Floats:
        if isinstance(given, Integral):
            given = self._event_quantiles(scale, int(given))
        knots = np.unique(as_numbers("splines", given))
        if knots.size < max(3, len(given)):
            raise ValueError(
                f"The spline of {scale!r} on {self.at_risk.name} needs three or more distinct "
                "knots. List them."
            )
        return knots

    def _event_quantiles(self, scale: str, count: int) -> Floats:
        """So many knots. A scale that starts at 0 gets its first one there."""
        at_risk = self.at_risk
        readings = self._readings[scale]
        at_events = np.nan_to_num(readings + at_risk.lengths)[at_risk.event]
        if count < 3 or not at_events.size:
            return np.zeros(1)
        frequencies = at_risk.rows.weight[at_risk.event] if at_risk.sample.has_frequencies else None
        if np.nanmin(readings, initial=np.inf) != 0:
            return repeated_quantiles(at_events, frequencies, (np.arange(count) + 0.5) / count)
        later = repeated_quantiles(at_events, frequencies, np.arange(1, count) / count)
        return np.append(0.0, later)

    def _split(self, rows: slice, columns: Positions) -> _SplitRecords:
        """With these columns of the formula, and all of the baseline."""
        row, begin, end, last = pieces_of(self.at_risk.lengths, self._cuts, rows)
        x = np.zeros((len(self.names) - self.centre.size + columns.size, padded(row.size)))
        of_formula = x[: columns.size, : row.size]
        if self.design.curved:
            of_formula[:] = (self._curved_columns(row, begin) - self.centre).T[columns]
        else:
            for column, out in zip(columns.tolist(), of_formula, strict=True):
                self._x[column].take(row, out=out, mode="clip")
                if column in self._changes:
                    out += self._changes[column][row] * begin
        readings = (
            np.nan_to_num(self._readings[term.scale][row] + (begin + slack), copy=False)
            for term, slack in zip(self._terms, self._slacks, strict=True)
        )
        curves.fill_columns(self._terms, readings, x[columns.size :])
        return _SplitRecords(x, row, end - begin, np.flatnonzero(last & self.at_risk.event[row]))

    def _curved_columns(self, row: Positions, begin: Floats) -> Floats:
        """A reading within rounding of a break or a threshold is taken to be at it."""
        readings = {}
        for name, (at_start, marks, slack) in self._marks.items():
            reached = at_start[row] if name == ENTRY_TIME else at_start[row] + begin
            nearest = np.append(marks, np.inf)[np.searchsorted(marks, reached - slack)]
            readings[name] = np.where(np.abs(nearest - reached) <= slack, nearest, reached)
        sample = self.at_risk.sample
        rows = self.at_risk.rows[row]
        x = self.design.evaluate(*covariate_table(sample, rows, self.design), readings)
        require_finite(sample, rows, self.design, x)
        return x

    def _all_records(self) -> Iterator[_SplitRecords]:
        for number, rows in enumerate(self._chunks):
            stop_if_abandoned()
            records = self._kept.get(number) or self._split(rows, np.arange(self.centre.size))
            if (number + 1) * records.x.nbytes < _KEPT_BYTES:
                self._kept[number] = records
            yield records

    @cached_property
    def _totals(self) -> _RecordTotals:
        weight = self.at_risk.rows.weight
        has_frequencies = self.at_risk.sample.has_frequencies
        count = 0
        log_exposure = 0.0
        sizes = np.zeros(len(self.names))
        for x, row, exposure, event in self._all_records():
            count += int(weight[row].sum()) if has_frequencies else row.size
            log_exposure += float(weight[row[event]] @ np.log(exposure[event]))
            sizes = np.maximum(sizes, np.maximum(x.max(axis=1), -x.min(axis=1)))
        return _RecordTotals(count, log_exposure, sizes)

    def _column_sizes(self) -> Floats:
        return self._totals.column_sizes

    @property
    def start(self) -> Floats:
        return np.append(self.at_risk.log_crude_rate, np.zeros(len(self.names) - 1))

    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        loglik = 0.0
        observed = np.zeros(theta.size)
        information = np.zeros((theta.size, theta.size))
        for records in self._all_records():
            eta, expected = _expected_events(records, theta)
            events = weight[records.row[records.event]]
            expected[: records.row.size] *= weight[records.row]
            loglik += float(events @ eta[records.event])
            observed += records.x[:, records.event] @ events
            information += weighted_gram(records.x, expected)
        # The first column is 1, so the first row of the information holds the expected sums.
        return loglik - information[0, 0], observed - information[0], information

    def row_scores(self, theta: Floats) -> Floats:
        out = np.zeros((theta.size, len(self.at_risk.rows)))
        for rows, records in zip(self._chunks, self._all_records(), strict=True):
            residual = -_expected_events(records, theta)[1]
            residual[records.event] += 1
            out[:, rows] = [
                sums_by(records.row - rows.start, (x * residual)[: records.row.size])
                for x in records.x
            ]
        return out

    def event_slopes(self, theta: Floats) -> Floats:
        return np.hstack([records.x[:, records.event] for records in self._all_records()])

    def score_changes(self, theta: Floats) -> ScoreChanges:
        is_moving = np.ones(theta.size, dtype=bool)
        is_moving[: self.centre.size] = self.design.moving
        fixed = np.flatnonzero(~is_moving)
        return PoissonChanges(
            self.at_risk,
            chunks=self._chunks,
            fixed_columns=(self._x[fixed, rows] for rows in self._chunks),
            records_of=partial(self._moving_records, theta, is_moving),
            is_moving=is_moving,
            kept_bytes=max(_KEPT_BYTES, self._x.nbytes),
        )

    def _moving_records(self, theta: Floats, is_moving: Bools, rows: slice) -> MovingRecords:
        of_formula = is_moving[: self.centre.size]
        records = self._split(rows, np.flatnonzero(of_formula))
        row = records.row - rows.start
        level = np.where(of_formula, 0.0, theta[: self.centre.size]) @ self._x[:, rows]
        eta = level[row] + (theta[is_moving] @ records.x)[: row.size]
        return MovingRecords(records.x, row, np.exp(eta) * records.exposure)

    def summary(self, solution: Solution) -> dict[str, float]:
        row = super().summary(solution)
        events = self.at_risk.events
        saturated = -self._totals.log_exposure - events
        constant_rate = events * (self.at_risk.log_crude_rate - 1)
        return row | {
            "records": self._totals.records,
            "null_deviance": 2 * (saturated - constant_rate),
            "deviance": 2 * (saturated - row["loglik"]),
            "df_residual": self._totals.records - int(solution.free.sum()),
        }

    def _record(self, **shared: Any) -> PoissonFit:
        return PoissonFit(terms=self._terms, ranges=self._ranges, **shared)


def _expected_events(records: _SplitRecords, theta: Floats) -> tuple[Floats, Floats]:
    """The log rate and the unweighted expected events of each record, padded with no events."""
    eta, expected = np.zeros((2, records.x.shape[1] // LANES, LANES))
    linear_predictors(records.x.reshape(theta.size, -1, LANES), theta, eta, expected)
    expected = expected.ravel()
    expected[: records.row.size] *= records.exposure
    expected[records.row.size :] = 0.0
    return eta.ravel(), expected
