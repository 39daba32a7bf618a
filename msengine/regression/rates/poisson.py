"""A log-linear rate, fitted to follow-up that is split chunk by chunk."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.histories import Histories
from msengine.data.scales import CURRENT_TIME, ENTRY_TIME, Cuts, chunks, pieces_of
from msengine.data.sorting import sums_by
from msengine.data.times import as_numbers
from msengine.inference.batches import stop_if_abandoned
from msengine.regression.rates import curves
from msengine.regression.rates.design import Linear, Moment, central_values, code_rows, readings_of
from msengine.regression.rates.likelihood import RATE_FIELDS, RateFit
from msengine.regression.risk_sets import padded, weighted_gram
from msengine.results.storage import stored
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.lanes import LANES
from msengine_kernels.partial_likelihood import linear_predictors
from msengine_kernels.renewal import ENTRY, TIME
from msengine_kernels.scale_curves import thin

_KEPT_BYTES = 2**27  # of split records; the rest are made anew in each pass
_DEFAULT_PIECES = 100
_WINDOWS = 12
_SAMPLES_PER_CELL = 16


class _Records(NamedTuple):
    x: Floats  # (columns, padded), about the centre
    row: Positions
    exposure: Floats
    event: Positions  # the records that end in one


@stored("poisson_rate", *RATE_FIELDS, "terms")
class PoissonFit(RateFit):
    def __init__(
        self,
        h: Histories,
        group: Group,
        pairs: list[Pair],
        formula: str,
        breaks: dict[str, Floats],
        splines: dict[str, Any],
        split: dict[str, Floats],
    ) -> None:
        super().__init__(h, group, pairs)
        self.design, x, slopes = code_rows(h, group.rows, self.at_risk, formula)
        self._lengths = self.rows.stop - self.rows.start
        moving = [name for name in self.design.scales if name != ENTRY_TIME]
        if (moving or splines) and not split:
            split = {
                CURRENT_TIME: np.linspace(
                    h._clock.times[0], h._clock.times[-1], _DEFAULT_PIECES + 1
                )
            }
        self.scales = list(dict.fromkeys([*self.design.scales, *breaks, *splines]))
        self._readings = {
            name: readings_of(h, group.rows, self.at_risk, name) for name in {*self.scales, *split}
        }
        self._cuts = [
            Cuts.of(h, self._readings[name], at) for name, at in (*split.items(), *breaks.items())
        ]
        self.terms = [
            self._bands(name, cut)
            for name, cut in zip(breaks, self._cuts[len(split) :], strict=True)
        ]
        self.terms += [
            curves.natural_spline(name, self._knots(name, knots)) for name, knots in splines.items()
        ]
        self.names = self.design.coding.names + [name for term in self.terms for name in term.names]
        self._centre = central_values(x)
        self._x = np.ascontiguousarray((x - self._centre).T)
        change = sum(
            (slopes[name] * np.isfinite(self._readings[name])[:, None] for name in moving),
            np.zeros_like(x),
        )
        self._changes = {k: change[:, k].copy() for k in np.flatnonzero(change.any(axis=0))}
        self._chunks, self._kept = list(chunks(self._lengths, self._cuts)), dict[int, _Records]()
        self.records, self._log_exposure, reach = 0, 0.0, np.zeros(len(self.names))
        for records in self._all_records():
            self.records += records.row.size
            weight = self.rows.weight[records.row[records.event]]
            self._log_exposure += float(weight @ np.log(records.exposure[records.event]))
            reach = np.maximum(reach, np.maximum(records.x.max(axis=1), -records.x.min(axis=1)))
        self._fit(np.eye(reach.size)[0] * np.log(max(self.events, 1e-300) / self.exposure), reach)

    def __getstate__(self) -> dict[str, Any]:
        """Split records are quicker to make again than to send."""
        return vars(self) | {"_kept": {}}

    def _bands(self, name: str, cut: Cuts) -> curves.ScaleTerm:
        """Breaks with no follow-up on one side make no band."""
        low = np.nan_to_num(cut.readings).min()
        high = np.nan_to_num(cut.readings + self._lengths).max()
        return curves.bands(
            name,
            cut.breaks[(cut.breaks > low + cut.slack) & (cut.breaks < high - cut.slack)],
            cut.slack,
        )

    def _knots(self, name: str, given: Any) -> Floats:
        """A count puts them at quantiles of the events; a scale from 0 gets a knot there."""
        if isinstance(given, int):
            readings = self._readings[name]
            seen = np.nan_to_num(readings + self._lengths)[self.event]
            shares = np.arange(max(given, 0))
            from_zero = (
                np.nanmin(np.abs(readings), initial=np.inf) == 0 and not (readings < 0).any()
            )
            given = (
                np.quantile(seen, (shares + 0.5 * (not from_zero)) / given)
                if seen.size and given > 2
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
        for term in self.terms:
            term.columns(
                np.nan_to_num(self._readings[term.scale][row] + begin, copy=False),
                x[at : at + len(term.names)],
            )
            at += len(term.names)
        return _Records(x, row, end - begin, np.flatnonzero(last & self.event[row]))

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

    def _linear(self, now: Moment) -> Linear:
        level, slopes = now.coded(self.design)
        return Linear(level - self._centre, slopes)

    def _by_term(self, theta: Floats) -> list[Floats]:
        return np.split(
            theta, np.cumsum([self._centre.size, *(len(term.names) for term in self.terms)])
        )[:-1]

    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        (level, slopes), (own, *weights) = self._linear(now), self._by_term(theta)
        total = (level @ own)[now.profile]
        for name, slope in slopes.items():
            total = total + (slope @ own)[now.profile] * np.nan_to_num(now.readings[name])
        return sum(
            (
                w @ term.columns(np.nan_to_num(now.readings[term.scale]))
                for term, w in zip(self.terms, weights, strict=True)
            ),
            total,
        )

    def lattice_factors(
        self, now: Moment, kinds: dict[str, int], step: float, points: int
    ) -> Callable[[Floats], Floats]:
        level, slopes = self._linear(now)
        within = (np.arange(points * _SAMPLES_PER_CELL) + 0.5) / _SAMPLES_PER_CELL - 1
        elapsed = step * np.maximum(within, 0)
        x = np.zeros((3, len(self.names), elapsed.size))
        x[TIME, : level.shape[1]] = level[now.profile].T

        def along(name: str) -> Floats:
            return np.nan_to_num(
                now.readings[name] + (step * (within + 0.5) if kinds[name] == ENTRY else elapsed)
            )

        for name, slope in slopes.items():
            x[kinds[name], : level.shape[1]] += slope[now.profile].T * along(name)
        for term, at in zip(
            self.terms, self._by_term(np.arange(len(self.names), dtype=float))[1:], strict=True
        ):
            x[kinds[term.scale], at.astype(int)] = term.columns(along(term.scale))

        def factors(theta: Floats) -> Floats:
            means = np.exp(np.minimum(theta @ x, 100)).reshape(3, points, -1).mean(axis=2)
            means[TIME] *= step
            return means[None]

        return factors

    def waits(self, theta: Floats, now: Moment, key: np.uint64, life: Any, limit: Floats) -> Floats:
        (level, slopes), (own, *weights) = self._linear(now), self._by_term(theta)
        start, slope = (level @ own)[now.profile], np.zeros(life.size)
        for name, change in slopes.items():
            each, reading = (change @ own)[now.profile], now.readings[name]
            start += each * np.nan_to_num(reading)
            slope += each * np.isfinite(reading) * (name != ENTRY_TIME)
        readings = np.column_stack(
            [np.empty((life.size, 0)), *(now.readings[term.scale] for term in self.terms)]
        )
        speed = np.isfinite(readings).astype(float)
        readings = np.nan_to_num(readings)
        longest = float(limit.max())
        low = readings.min(axis=0)
        extent = float((readings.max(axis=0) - low).max(initial=0)) + longest
        cubics = curves.combined(self.terms, weights)
        ceilings = curves.ceilings(
            cubics, low, extent, max(longest / _WINDOWS, extent / 1e5, 1e-300)
        )
        if (
            not (start + np.maximum(slope * longest, 0)).max() + ceilings.height.max(axis=1).sum()
            < 600
        ):
            raise ValueError(
                f"The rate of {self.name} is not finite before the horizon. Check the covariates "
                "and scales."
            )
        out = np.empty(life.size)
        thin(key, life, start, slope, readings, speed, cubics, ceilings, limit, out)
        return out
