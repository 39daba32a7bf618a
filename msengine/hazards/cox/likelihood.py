"""The partial likelihood of the rows that share a baseline hazard, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msengine.data.sorting import sums_by
from msengine.fitting.risk_sets import NONE, AtRisk, padded, weighted_gram
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.hazards.partial_likelihood import (
    HAZARD,
    SQUARE,
    TIED_HAZARD,
    TIED_SQUARE,
    TWICE_TIED,
    linear_predictors,
    tie_terms,
)
from msengine_kernels.simd.lanes import LANES

_PIECE_ROWS = 2048
_LOG_SPAN = 14.0  # Terms so far apart cost a running sum six of its digits.


@dataclass(frozen=True, eq=False)
class Block:
    """Rows with one baseline in each stratum. Arrays follow the order of `at_risk`."""

    at_risk: AtRisk
    columns: Positions  # among the coefficients that are fitted together
    x: Floats  # (columns, rows), less `centre`
    centre: Floats
    weight: Floats
    copies: Floats  # how many tied subjects each row stands for
    unit: Codes  # (rows,) unpadded, as is `family`
    efron: bool
    family: Codes | None = None  # who shares a frailty
    held: tuple[int, ...] = ()  # the coefficients of offsets, which stay at 1
    known_reach: Floats | None = None  # spares each replicate a pass over x

    def reweighted(self, counts: Floats) -> "Block":
        """With each unit as often as a resample drew it, which makes tied copies of its rows."""
        by_row = np.zeros_like(self.weight)
        by_row[: self.unit.size] = counts.take(self.unit)
        copies = np.rint(self.copies * by_row)
        return replace(self, weight=self.weight * by_row, copies=copies, known_reach=self.reach)

    @cached_property
    def reach(self) -> Floats:
        """The largest size of each centred column."""
        if self.known_reach is not None:
            return self.known_reach
        return np.maximum(self.x.max(axis=1, initial=0), -self.x.min(axis=1, initial=0))

    @cached_property
    def event_weight(self) -> Floats:
        """The weight of each row that ends in an event, and 0 for the others."""
        events = self.at_risk.sets.events
        weights = np.zeros_like(self.weight)
        weights[events] = self.weight[events]
        return weights

    @cached_property
    def events(self) -> Floats:
        """The weight of the events at each time."""
        return self.at_risk.in_events(self.weight, self.at_risk.ones)[0]

    @cached_property
    def steps(self) -> Floats:
        """Efron's number of steps at each time; empty if that is always one."""
        counts = self.at_risk.in_events(self.copies, self.at_risk.ones)[0] if self.efron else NONE
        return counts if (counts > 1.5).any() else NONE


def centred_columns(design_of: Callable[[slice], Floats], rows: int) -> tuple[Floats, Floats]:
    """Padded columns about a central value, and that value.

    `design_of` gives some of the rows, (rows, p). They are taken in pieces that stay in the cache.
    """
    sample = design_of(slice(None, None, rows // 1000 + 1))
    centre = np.median(sample, axis=0) if rows else np.zeros(sample.shape[1])
    x = np.zeros((centre.size, padded(rows)))
    for first in range(0, rows, _PIECE_ROWS):
        piece = design_of(slice(first, first + _PIECE_ROWS))
        np.subtract(piece.T, centre[:, None], out=x[:, first : first + len(piece)])
    return x, centre


def _size_classes(logs: Floats) -> list[Bools]:
    """Masks of the terms whose logarithms lie within `_LOG_SPAN` of each other."""
    levels = np.floor((logs - logs.min(initial=0)) / _LOG_SPAN)
    return [levels == level for level in np.unique(levels)]


class Sweep:
    """A block at given coefficients and log frailties.

    Where a method takes a `factor`, each event time counts so many times.
    """

    def __init__(self, block: Block, beta: Floats, log_frailty: Floats | None = None) -> None:
        self.block = block
        at_risk = block.at_risk
        eta = np.zeros_like(block.weight)
        if log_frailty is not None and block.family is not None:
            eta[: block.family.size] = log_frailty[block.family]
        self.risk = np.empty_like(block.weight)  # (rows,) weight x exp(eta)
        x = block.x.reshape(len(block.x), eta.size // LANES, LANES)
        linear_predictors(
            x, beta[block.columns], eta.reshape(-1, LANES), self.risk.reshape(-1, LANES)
        )
        self.risk *= block.weight
        self._tied = block.steps.size > 0
        lowest = eta.min(initial=0)
        highest = eta.max(initial=0)
        overflows = max(highest, -lowest) > 300  # Beyond the kernel's exp.
        # Under late entry a sum is a difference of running sums, in which large terms that are not
        # at risk would drown small ones that are. So terms of unlike size are summed apart.
        apart = at_risk.sets.late.size > 0 and highest - lowest > _LOG_SPAN and not overflows
        self._row_classes = _size_classes(eta) if apart else []
        self.size = self._in_risk_sets(at_risk.ones)[0]  # (times,) the sums of risk
        self._time_classes = (
            _size_classes(np.log(np.where(self.size > 0, self.size, 1.0))) if apart else []
        )
        failing = at_risk.in_events(self.risk, at_risk.ones)[0] if self._tied else NONE
        self._terms = np.zeros((5, self.size.size))
        logs = tie_terms(self.size, failing, block.events, block.steps, self._terms)
        self.loglik = float(np.einsum("i,i", block.event_weight, eta) - logs)
        if overflows:
            self.loglik = -np.inf

    def _in_risk_sets(self, x: Floats) -> Floats:
        """(rows of x, times): the sums of risk times x."""
        at_risk = self.block.at_risk
        if not self._row_classes:
            return at_risk.in_risk_sets(self.risk, x)
        sums = np.zeros((len(x), padded(at_risk.times.size)))
        for alike in self._row_classes:
            risk = np.where(alike, self.risk, 0.0)
            present = at_risk.in_risk_sets(np.where(risk > 0, 1.0, 0.0), at_risk.ones)
            sums += np.where(present > 0, at_risk.in_risk_sets(risk, x), 0)
        return sums

    def _accumulated(self, passed: Floats, spared: Floats, factor: Floats | None) -> Floats:
        """For each row, the sum of `passed` while it is at risk, less `spared` at its event."""
        if factor is not None:
            passed = passed * factor
            spared = spared * factor[: spared.size]
        at_risk = self.block.at_risk
        if not self._time_classes:
            return at_risk.accumulated(passed, spared)
        sums = np.zeros_like(self.risk)
        for alike in self._time_classes:
            sums += at_risk.accumulated(passed * alike, spared * alike[: spared.size])
        return sums

    def expected(self, factor: Floats | None = None) -> Floats:
        """Each row's weighted expected events."""
        spared = self._terms[TIED_HAZARD] if self._tied else NONE
        expected = self._accumulated(self._terms[HAZARD], spared, factor)
        expected *= self.risk
        return expected

    def _sums(self, x: Floats) -> tuple[Floats, Floats | None]:
        """Of risk times x at each time: in the risk set, and under Efron's rule in the events."""
        failing = self.block.at_risk.in_events(self.risk, x) if self._tied else None
        return self._in_risk_sets(x), failing

    def derivatives(self, factor: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """The score, the information, and a scale for its diagonal."""
        block = self.block
        expected = self.expected(factor)
        observed = block.event_weight
        if factor is not None:
            observed = observed.copy()
            observed[block.at_risk.sets.events] *= factor[block.at_risk.event_time]
        of_rows = weighted_gram(block.x, expected)
        score = np.einsum("ji,i->j", block.x, np.subtract(observed, expected, out=expected))
        return score, of_rows - self._gram_of_means(factor), of_rows.diagonal()

    def _gram_of_means(self, factor: Floats | None) -> Floats:
        """The sum over the events of the outer product of the columns' means in the risk set."""
        terms = self._terms
        weight = terms[SQUARE] if factor is None else terms[SQUARE] * factor
        sums, failing = self._sums(self.block.x)
        if failing is None:
            return weighted_gram(sums, weight)
        # Efron's sum of squared means, completed to two squares.
        ratio = terms[TIED_SQUARE] / np.where(terms[SQUARE] > 0, terms[SQUARE], 1)
        rest = terms[TWICE_TIED] - ratio * terms[TIED_SQUARE]
        if factor is not None:
            rest *= factor
        for column, of_failing in zip(sums, failing, strict=True):  # One at a time, for memory.
            column -= ratio * of_failing
        return weighted_gram(sums, weight) + weighted_gram(failing, rest)

    def curvature(self, x: Floats, factor: Floats | None = None) -> Floats:
        """Minus the second derivative in the rows' linear predictors, times each row of x."""
        terms = self._terms
        sums, failing = self._sums(x)
        products = x * self.expected(factor)
        for j, product in enumerate(products):
            passed = terms[SQUARE] * sums[j]
            spared = NONE
            if failing is not None:
                passed -= terms[TIED_SQUARE] * failing[j]
                spared = terms[TIED_SQUARE] * sums[j] - terms[TWICE_TIED] * failing[j]
            product -= self.risk * self._accumulated(passed, spared, factor)
        return products

    def schoenfeld(self) -> Floats:
        """(columns, events): each event's covariates less their mean in the risk set."""
        block = self.block
        weights = np.where(block.events > 0, block.events, 1)
        residuals = block.x.take(block.at_risk.sets.events, axis=1)
        for column, residual in zip(block.x, residuals, strict=True):  # One at a time, for memory.
            sums, failing = self._sums(column[None])
            means = sums[0] * self._terms[HAZARD]
            if failing is not None:
                means -= failing[0] * self._terms[TIED_HAZARD]
            residual -= (means / weights).take(block.at_risk.event_time)
        return residuals

    def unit_scores(self, units: int, factor: Floats | None = None) -> Floats:
        """(units, columns): the weighted score residuals."""
        block = self.block
        events = block.at_risk.sets.events
        residuals = -self.curvature(block.x, factor)
        scale = 1.0 if factor is None else factor[block.at_risk.event_time]
        residuals[:, events] += block.weight[events] * scale * self.schoenfeld()
        sums = [sums_by(block.unit, row[: block.unit.size], units) for row in residuals]
        return np.array(sums).reshape(-1, units).T

    def _breslow_sizes(self) -> Floats:
        return np.where(self.block.events > 0, self.size, np.inf)[: self.block.at_risk.times.size]

    def breslow_jumps(self) -> Floats:
        """The baseline's, at each time."""
        size = self._breslow_sizes()
        return self.block.events[: size.size] / size

    def breslow_errors(self) -> tuple[Floats, Floats]:
        """At each time: the standard deviation of the jump, and the columns' means."""
        block = self.block
        size = self._breslow_sizes()
        squares = block.at_risk.in_events(
            block.weight**2 / np.maximum(block.copies, 1), block.at_risk.ones
        )
        means = self._in_risk_sets(block.x)[:, : size.size] / size
        return np.sqrt(squares[0, : size.size]) / size, means.T
