"""How the jumps of a Breslow baseline respond to the weight of each unit.

With the coefficients held fixed, a row of weight w and weighted risk r changes the jump at time t
by (w dN(t) - r Y(t) jump(t)) / S(t), where S is the size of the risk set. So its influence on the
sum of g(t) jump(t) is w g / S at its event, less r times the rise of the running sum of
g jump / S while it is at risk. That is three terms for a row, whatever the number of jumps.
"""

from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from msengine.data.units import Units
from msengine.hazards.cox.likelihood import Sweep
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.jump_influence import add_jump_influence


class ResponseOfJumps(Protocol):
    """What `JumpTerms` does. A model with other risk sets has its own way."""

    def of(self, times: slice, gradient: Floats) -> Floats: ...

    def sums(self, values: Floats, first_time: Positions) -> Floats: ...


class InfluenceOnJumps(Protocol):
    """Likewise for `BaselineInfluence`."""

    @property
    def units(self) -> int: ...

    @property
    def cross(self) -> Floats: ...

    def check(self, times: int, coefficients: int) -> None: ...

    def of(self, times: slice, gradient: Floats) -> Floats: ...


class JumpTerms(NamedTuple):
    """The terms of one baseline.

    They are a sparse matrix (units, 2 times), stored by columns. Column 2t multiplies g(t), and
    column 2t + 1 the running sum up to t.
    """

    matrix: Any
    jump_per_risk: Floats  # (times,) jump / S

    def of(self, times: slice, gradient: Floats) -> Floats:
        """(units, k), from the gradient (times, k) in the jumps of one whole stratum."""
        first = self.matrix.indptr[2 * times.start : 2 * times.stop + 1].astype(np.int64)
        terms = slice(first[0], first[-1])
        if first.size != 2 * len(gradient) + 1:
            raise ValueError(f"A gradient in {len(gradient):,} jumps does not fit the baseline.")
        influence = np.zeros((self.matrix.shape[0], gradient.shape[1]))
        add_jump_influence(
            first - first[0],
            self.matrix.indices[terms].astype(np.int32),
            self.matrix.data[terms].astype(np.float64),
            self.jump_per_risk[times].astype(np.float64),
            np.ascontiguousarray(gradient, dtype=np.float64),
            influence,
        )
        return influence

    def sums(self, values: Floats, first_time: Positions) -> Floats:
        """(times, k): the sums of the units' influence on each jump times values (units, k)."""
        by_column = self.matrix.T @ values
        sums = by_column[::2].copy()
        for begin, end in pairwise(first_time):
            later = np.cumsum(by_column[1::2][begin:end][::-1], axis=0)[::-1]
            sums[begin:end] += self.jump_per_risk[begin:end, None] * later
        return sums


class UnitResponses(NamedTuple):
    """Each unit's influence on the fit of one group."""

    coefficients: Floats  # (units, all coefficients)
    baselines: list[ResponseOfJumps]

    @classmethod
    def of(cls, sweeps: list[Sweep], on_coefficients: list[Floats]) -> "UnitResponses":
        influence = np.hstack(on_coefficients)
        return cls(influence, [_terms(sweep, np.ones(len(influence))) for sweep in sweeps])


@stored("cox_baseline_influence")
class BaselineInfluence(NamedTuple):
    """What the robust variance needs of one baseline."""

    units: int
    first_term: Positions  # (2 times + 1,) and the next two: the matrix of `JumpTerms`
    term_unit: Positions
    term_value: Floats
    jump_per_risk: Floats  # (times,) jump / S
    cross: Floats  # (times, all coefficients) the covariance of each jump's influence with theirs

    def check(self, times: int, coefficients: int) -> None:
        """SciPy takes the indices on trust."""
        first = self.first_term
        unit = self.term_unit
        require(
            first.shape == (2 * times + 1,)
            and first.dtype.kind == unit.dtype.kind == "i"
            and unit.shape == self.term_value.shape == (first[-1],)
            and first[0] == 0
            and (first[1:] >= first[:-1]).all()
            and ((unit >= 0) & (unit < self.units)).all()
            and self.jump_per_risk.shape == (times,)
            and self.cross.shape == (times, coefficients),
            "a baseline and its influence values",
        )

    def of(self, times: slice, gradient: Floats) -> Floats:
        """As `JumpTerms.of`."""
        from scipy.sparse import csc_array

        matrix = csc_array(
            (self.term_value, self.term_unit, self.first_term),
            shape=(self.units, self.first_term.size - 1),
        )
        return JumpTerms(matrix, self.jump_per_risk).of(times, gradient)


def baseline_influences(
    sweeps: list[Sweep], on_coefficients: list[Floats], units: Units
) -> tuple[list[BaselineInfluence], Floats]:
    """For each sweep's baseline; and the covariance of all coefficients.

    `on_coefficients` holds the influence (units, coefficients) on each set that was fitted
    together. The sets are correlated, since a unit is at risk of several transitions.
    """
    scale = np.ones(units.count)
    if units.frequency is not None:
        scale /= np.sqrt(np.maximum(units.frequency, 1))
        on_coefficients = [influence * scale[:, None] for influence in on_coefficients]
    covariance = np.block([[a.T @ b for b in on_coefficients] for a in on_coefficients])

    # Units are numbered anew in the order of time, so that a saved number points to no id.
    present = pd.unique(np.concatenate([sweep.block.unit for sweep in sweeps]))
    number = np.zeros(units.count, dtype=np.int32)
    number[present] = np.arange(present.size)

    influences = []
    for sweep in sweeps:
        terms = _terms(sweep, scale)
        first_time = sweep.block.at_risk.sets.first_time
        influences.append(
            BaselineInfluence(
                units=present.size,
                first_term=terms.matrix.indptr,
                term_unit=number[terms.matrix.indices],
                term_value=terms.matrix.data,
                jump_per_risk=terms.jump_per_risk,
                cross=np.hstack([terms.sums(values, first_time) for values in on_coefficients]),
            )
        )
    return influences, covariance


def _terms(sweep: Sweep, scale: Floats) -> JumpTerms:
    """Those of one unit at one time are added up, and multiplied by the unit's scale."""
    from scipy.sparse import csc_array

    block = sweep.block
    sets = block.at_risk.sets
    event_time = block.at_risk.event_time
    risk = sweep.risk[: block.unit.size]
    unit = np.concatenate([block.unit[sets.events], block.unit, block.unit[sets.late]])
    column = np.concatenate([2 * event_time, 2 * sets.exit - 1, 2 * sets.entry[sets.late] - 1])
    value = np.concatenate(
        [block.weight[sets.events] / sweep.size[event_time], -risk, risk[sets.late]]
    )
    shape = (scale.size, 2 * block.at_risk.times.size)
    terms = csc_array((value * scale[unit], (unit, column)), shape=shape)
    terms.eliminate_zeros()  # Those of a row that was split cancel.
    size = sweep.size[: block.at_risk.times.size]
    return JumpTerms(terms, block.events[: size.size] / size**2)
