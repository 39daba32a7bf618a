"""A log-linear rate, fitted to follow-up that is split chunk by chunk."""

from collections.abc import Iterator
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
from msengine.fitting.risk_sets import padded, weighted_gram
from msengine.formulas.limits import MOST_COLUMNS
from msengine.hazards.rates import curves, waiting
from msengine.hazards.rates.design import (
    Moment,
    central_values,
    covariate_table,
    linear_predictor,
    readings_of,
    require_finite,
)
from msengine.hazards.rates.learning import Learned, unsplit
from msengine.hazards.rates.likelihood import RateFit
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.resampling import MOST_BYTES
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.partial_likelihood import linear_predictors
from msengine_kernels.simd.lanes import LANES

_KEPT_BYTES = 2**27  # of split records; the rest are made anew in each pass
_DEFAULT_PIECES = 100


class _Records(NamedTuple):
    x: Floats  # (columns, padded), about the centre
    row: Positions
    exposure: Floats
    event: Positions  # the records that end in one


@stored(
    "poisson_rate", attributes={"centre": "_centre", "sandwich": "_sandwich", "ranges": "_ranges"}
)
class PoissonFit(RateFit):
    def __init__(
        self,
        sample: Sample,
        group: Group,
        pairs: list[Pair],
        learned: Learned,
        breaks: dict[str, Floats],
        splines: dict[str, Any],
        split: dict[str, Floats],
    ) -> None:
        design = learned.design
        moving = [name for name in design.scales if name != ENTRY_TIME]
        rows = group.rows
        if moving or splines:  # Scales are read where pieces start, so only `split` may cut them.
            rows = unsplit(sample, rows, design.coding.formula)
            split = split or {
                CURRENT_TIME: np.linspace(rows.start.min(), rows.stop.max(), _DEFAULT_PIECES + 1)
            }
        super().__init__(sample, group, rows, pairs, design)
        self._lengths = self.rows.stop - self.rows.start
        self.scales = list(dict.fromkeys([*design.scales, *breaks, *splines]))
        self._readings = {
            name: readings_of(sample, self.rows, name) for name in {*self.scales, *split}
        }
        cuts = [
            (name, Cuts.of(sample, self._readings[name], at))
            for name, at in (*split.items(), *breaks.items())
        ]
        self._cuts = [cut for _, cut in cuts]
        bands = {name: self._followed(cut) for name, cut in cuts[len(split) :]}
        self._check_size(bands, splines)
        self._ranges = {name: self._range(name) for name in bands}
        self.terms = [curves.bands(name, cut.breaks, cut.slack) for name, cut in bands.items()]
        self.terms += [
            curves.natural_spline(name, self._knots(name, knots)) for name, knots in splines.items()
        ]
        self.names = design.coding.names + [name for term in self.terms for name in term.names]
        x = self._coded(learned)
        self._centre = central_values(x)
        self._x = np.ascontiguousarray((x - self._centre).T)
        self._changes = self._change_per_time(moving) if moving and not design.curved else {}
        self._marks = {
            name: Cuts.of(
                sample,
                self._readings[name],
                np.unique(np.concatenate([at, *(cut.breaks for own, cut in cuts if own == name)])),
            )
            for name, at in design.thresholds.items()
        }
        self._chunks, self._kept = list(chunks(self._lengths, self._cuts)), dict[int, _Records]()
        self.records, self._log_exposure, reach = 0, 0.0, np.zeros(len(self.names))
        for records in self._all_records():
            self.records += (
                int(self.rows.weight[records.row].sum())
                if sample.has_frequencies
                else records.row.size
            )
            weight = self.rows.weight[records.row[records.event]]
            self._log_exposure += float(weight @ np.log(records.exposure[records.event]))
            reach = np.maximum(reach, np.maximum(records.x.max(axis=1), -records.x.min(axis=1)))
        self._fit(np.eye(reach.size)[0] * np.log(max(self.events, 1e-300) / self.exposure), reach)

    def _check(self) -> None:
        require(all(np.shape(own) == (2,) for own in self._ranges.values()), "the scales' ranges")

    def __getstate__(self) -> dict[str, Any]:
        """Split records are quicker to make again than to send."""
        return vars(self) | {"_kept": {}}

    def _followed(self, cut: Cuts) -> Cuts:
        """Breaks with no follow-up on one side make no band."""
        low = np.nan_to_num(cut.readings).min()
        high = np.nan_to_num(cut.readings + self._lengths).max()
        inside = (cut.breaks > low + cut.slack) & (cut.breaks < high - cut.slack)
        return cut._replace(breaks=cut.breaks[inside])

    def _range(self, name: str) -> Floats:
        """Over the whole group, as the end of follow-up is; a stay's clock is its state's own."""
        rows = self.rows if name == TIME_IN_STATE else self.group.rows
        begin = readings_of(self.sample, rows, name)
        end = begin + (rows.stop - rows.start)
        return np.array([np.nan_to_num(begin).min(), np.nan_to_num(end).max()])

    def followed_range(self, scale: str) -> Floats | None:
        return self._ranges.get(scale)

    def _check_size(self, bands: dict[str, Cuts], splines: dict[str, Any]) -> None:
        columns = len(self.design.coding.names) + sum(cut.breaks.size for cut in bands.values())
        for knots in splines.values():
            columns += max(int(knots) if isinstance(knots, Integral) else np.size(knots), 1) - 1
        if columns > MOST_COLUMNS:
            raise ValueError(
                f"The model of {self.name} has {columns:,} columns with its bands and splines, and "
                f"the limit is {MOST_COLUMNS}. Give fewer breaks or knots."
            )
        if sum(cut.breaks.size for cut in self._cuts) * _bytes_of_a_piece(columns) > MOST_BYTES:
            pieces = int(piece_counts(self._lengths, self._cuts).max())
            if (size := pieces * _bytes_of_a_piece(columns)) > MOST_BYTES:
                raise ValueError(
                    f"split= cuts one row into {pieces:,} pieces, which need {gigabytes(size)}. "
                    "Give fewer breaks."
                )

    def _change_per_time(self, moving: list[str]) -> dict[int, Floats]:
        """For each row, of the columns that change."""
        slopes = self.design.linear(*covariate_table(self.sample, self.rows, self.design)).slopes
        change = np.zeros_like(slopes[moving[0]])
        for name in moving:
            change += np.where(np.isfinite(self._readings[name])[:, None], slopes[name], 0.0)
        return {k: change[:, k].copy() for k in np.flatnonzero(change.any(axis=0)).tolist()}

    def _knots(self, name: str, given: Any) -> Floats:
        """A count puts them at quantiles of the events; a scale from 0 gets a knot there."""
        if isinstance(given, Integral):
            count = int(given)
            readings = self._readings[name]
            seen = np.nan_to_num(readings + self._lengths)[self.event]
            shares = np.arange(max(count, 0))
            frequencies = self.rows.weight[self.event] if self.sample.has_frequencies else None
            from_zero = (
                np.nanmin(np.abs(readings), initial=np.inf) == 0 and not (readings < 0).any()
            )
            given = (
                repeated_quantiles(seen, frequencies, (shares + (0 if from_zero else 0.5)) / count)
                if seen.size and count > 2
                else np.zeros(1)
            )
            given[0] *= not from_zero
        if (knots := np.unique(as_numbers("splines", given))).size < max(3, len(given)):
            raise ValueError(
                f"The spline of {name!r} on {self.name} needs three or more distinct knots. List "
                "them."
            )
        return knots

    def _make(self, rows: slice) -> _Records:
        row, begin, end, last = pieces_of(self._lengths, self._cuts, rows)
        x, at = np.zeros((len(self.names), padded(row.size))), len(self._x)
        for k, column in enumerate(self._x):
            column.take(row, out=x[k, : row.size], mode="clip")
        for changing, change in self._changes.items():
            x[changing, : row.size] += change[row] * begin
        if self.design.curved:
            x[:at, : row.size] = (self._curved_columns(row, begin) - self._centre).T
        for term in self.terms:
            term.columns(
                np.nan_to_num(self._readings[term.scale][row] + begin, copy=False),
                x[at : at + len(term.names)],
            )
            at += len(term.names)
        return _Records(x, row, end - begin, np.flatnonzero(last & self.event[row]))

    def _curved_columns(self, row: Positions, begin: Floats) -> Floats:
        """A reading within rounding of a break or a threshold is taken to be at it."""
        readings = {}
        for name, (at, marks, slack) in self._marks.items():
            reached = at[row] if name == ENTRY_TIME else at[row] + begin
            nearest = np.append(marks, np.inf)[np.searchsorted(marks, reached - slack)]
            readings[name] = np.where(np.abs(nearest - reached) <= slack, nearest, reached)
        rows = self.rows[row]
        x = self.design.evaluate(*covariate_table(self.sample, rows, self.design), readings)
        require_finite(self.sample, rows, self.design, x)
        return x

    def _all_records(self) -> Iterator[_Records]:
        for number, rows in enumerate(self._chunks):
            stop_if_abandoned()
            records = self._kept.get(number) or self._make(rows)
            if (number + 1) * records.x.nbytes < _KEPT_BYTES:
                self._kept[number] = records
            yield records

    @staticmethod
    def _expected(records: _Records, theta: Floats) -> tuple[Floats, Floats]:
        eta, expected = np.zeros((2, records.x.shape[1] // LANES, LANES))
        linear_predictors(records.x.reshape(theta.size, -1, LANES), theta, eta, expected)
        expected = expected.ravel()
        expected[: records.row.size] *= records.exposure
        expected[records.row.size :] = 0.0
        return eta.ravel(), expected

    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        loglik = 0.0
        observed = np.zeros(theta.size)
        information = np.zeros((theta.size, theta.size))
        for records in self._all_records():
            eta, expected = self._expected(records, theta)
            events = weight[records.row[records.event]]
            expected[: records.row.size] *= weight[records.row]
            loglik += float(events @ eta[records.event])
            observed += records.x[:, records.event] @ events
            information += weighted_gram(records.x, expected)
        # The first column is 1, so the first row of the information holds the expected sums.
        return loglik - information[0, 0], observed - information[0], information

    def row_scores(self, theta: Floats) -> Floats:
        out = np.zeros((theta.size, len(self.rows)))
        for rows, records in zip(self._chunks, self._all_records(), strict=True):
            residual = -self._expected(records, theta)[1]
            residual[records.event] += 1
            out[:, rows] = [
                sums_by(records.row - rows.start, (x * residual)[: records.row.size])
                for x in records.x
            ]
        return out

    def deviance(self, loglik: float) -> float:
        return -2 * (loglik + self._log_exposure + self.events)

    def reported(self, theta: Any) -> Any:
        return np.append(theta[0] - theta[: self._centre.size] @ self._centre, theta[1:])

    def _by_term(self, theta: Floats) -> list[Floats]:
        return np.split(
            theta, np.cumsum([self._centre.size, *(len(term.names) for term in self.terms)])
        )[:-1]

    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        own, *weights = self._by_term(theta)
        if self.design.curved:
            total = (self.design.columns(now) - self._centre) @ own
        else:
            level, slopes = now.coded(self.design)
            total = linear_predictor(level, self._centre, own, now.profile)
            for name, slope in slopes.items():
                change = linear_predictor(slope, 0.0, own, now.profile)
                total = total + change * np.nan_to_num(now.readings[name])
        for term, weight in zip(self.terms, weights, strict=True):
            total = total + term.curve(weight, np.nan_to_num(now.readings[term.scale]))
        if self.solution.known.all():
            return total
        return np.where(self._determined(now), total, np.nan)

    def _determined(self, now: Moment) -> Bools:
        """A band without events has a rate of 0, and one without follow-up has none."""
        solution = self.solution
        x = self.log_rate_slopes(solution.beta, now)
        endless = np.flatnonzero(solution.infinite[: self._centre.size])
        runs_off = (x[:, endless] + self._centre[endless]).any(axis=1)
        is_free = (np.abs(x @ (solution.null / self.reach[:, None])) > 1e-6).any(axis=1)
        return np.asarray(~runs_off & ~is_free)

    def log_rate_slopes(self, theta: Floats, now: Moment) -> Floats:
        x = self.design.columns(now) - self._centre
        if not self.terms:
            return x
        readings = [np.nan_to_num(now.readings[term.scale]) for term in self.terms]
        slopes = np.empty((theta.size, readings[0].size))
        slopes[: self._centre.size] = x.T
        at = self._centre.size
        for term, reading in zip(self.terms, readings, strict=True):
            term.columns(reading, slopes[at : at + len(term.names)])
            at += len(term.names)
        return slopes.T

    def exponent(self, theta: Floats) -> float | None:
        return 1.0 if self.design.has_roots else None

    def corners(self, scale: str, *, jumps_only: bool = False) -> Floats:
        found = [self.design.thresholds.get(scale, np.empty(0))]
        if not jumps_only:
            found.append(self.design.knots.get(scale, np.empty(0)))
        for term in self.terms:
            if term.scale == scale and (term.knots is None or not jumps_only):
                found.append(term.cubics.lower[1:])
        return np.concatenate(found)

    def waits(self, theta: Floats, now: Moment, key: np.uint64, life: Any, limit: Floats) -> Floats:
        if self.design.curved:
            return waiting.by_inversion(self, theta, now, key, life, limit)
        own, *weights = self._by_term(theta)
        level, slopes = now.coded(self.design)
        start = ((level - self._centre) @ own)[now.profile]
        slope = np.zeros(life.size)
        for name, change in slopes.items():
            each = (change @ own)[now.profile]
            start += each * np.nan_to_num(now.readings[name])
            if name != ENTRY_TIME:
                slope += np.where(np.isfinite(now.readings[name]), each, 0.0)
        rate = waiting.LogRate(self.name, start, slope, self.terms, weights)
        waits = waiting.by_thinning(rate, now, key, life, limit)
        if not self.solution.known.all():
            waits[waiting.meets_unknown_rate(self, theta, now, np.minimum(waits, limit))] = np.nan
        return waits


def _bytes_of_a_piece(columns: int) -> int:
    """Its row of the design, and what is held while that is made."""
    return 8 * (columns + 10)
