"""The design of a rate model, as a function of covariates and time scales."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.new_data import NewData
from msengine.data.sample import CLOCKS, ENTRY_TIME, Sample
from msengine.data.scales import reading
from msengine.data.wording import shown
from msengine.formulas.coding import Coding
from msengine.formulas.variables import formula_variables
from msengine.hazards.rates.terms import learned_numbers, takes_roots, written_numbers
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions

STATE = "state"


def supplied(sample: Sample) -> list[str]:
    """The variables that a rate model's formula may use without their being plain covariates."""
    return [*sample.scales, *(name for name in (*CLOCKS, STATE) if name not in sample.covariates)]


def variables_of(sample: Sample, formula: str) -> list[str]:
    return formula_variables(
        formula, sample.covariates.iloc[:0].assign(**dict.fromkeys(supplied(sample), 0.0))
    )


class LinearDesign(NamedTuple):
    """The design (rows, columns) where every scale reads 0, and its change per unit of each."""

    level: Floats
    slopes: dict[str, Floats]


@stored("rate_design")
@dataclass(frozen=True, eq=False)
class RateDesign:
    """A learned formula, which gives its columns for any covariates, state and readings."""

    coding: Coding
    scales: list[str]  # that the formula uses, with `entry_time`
    typical: dict[str, float]  # a reading of each, about which slopes are taken
    uses_state: bool
    curved: bool = False  # It is not linear in the scales, so it is evaluated at every reading.
    steps: dict[str, Floats] = field(default_factory=dict)  # of the scales that are categories

    def _check(self) -> None:
        require(all(at.ndim == 1 and at.size for at in self.steps.values()), "a scale's steps")

    @staticmethod
    def stepped(steps: Floats | None, readings: Floats) -> Floats:
        """The last of the steps that each reading has reached."""
        if steps is None:
            return readings
        return steps[np.searchsorted(steps[1:], readings, side="right")]

    @property
    def advancing_scales(self) -> list[str]:
        """Those that change within a stay."""
        return [name for name in self.scales if name != ENTRY_TIME]

    @cached_property
    def moving(self) -> Bools:
        """Which columns depend on a scale."""
        terms = [
            term for term, used in self.coding.variables_by_term.items() if used & {*self.scales}
        ]
        columns = [k for term in terms for k in self.coding.terms[term]]
        return np.isin(np.arange(len(self.coding.names)), columns)

    @cached_property
    def thresholds(self) -> dict[str, Floats]:
        """The readings at which the formula is likely to jump."""
        return {
            name: np.union1d(written_numbers(self.coding, name), self.steps.get(name, []))
            for name in (self.scales if self.curved else [])
        }

    @cached_property
    def knots(self) -> dict[str, Floats]:
        """The readings at which the formula is likely to bend."""
        return {name: learned_numbers(self.coding, name) for name in self.thresholds}

    @cached_property
    def has_roots(self) -> bool:
        """Whether the formula may rise from a reading of 0 as a root does."""
        return self.curved and takes_roots(self.coding, self.scales)

    def evaluate(self, frame: pd.DataFrame, state: Any, readings: dict[str, Any]) -> Floats:
        """A scale that has not started reads 0."""
        values = {
            name: self.stepped(self.steps.get(name), np.nan_to_num(readings[name]))
            for name in self.scales
        }
        if self.uses_state:
            values = {STATE: state} | values
        return self.coding.apply(frame.assign(**values))

    def at(self, profiles: NewData, state: Hashable) -> LinearDesign:
        return profiles.once((self, state), lambda frame: self.linear(frame, state))

    def linear(self, frame: pd.DataFrame, state: Any) -> LinearDesign:
        """For a design that is not curved."""
        at_typical = self.evaluate(frame, state, self.typical)
        level = at_typical
        slopes = {}
        for name, value in self.typical.items():
            step = max(abs(value), 1.0)
            moved = self.evaluate(frame, state, self.typical | {name: value + step})
            slopes[name] = (moved - at_typical) / step
            level = level - slopes[name] * value
        return LinearDesign(level, slopes)

    def columns(self, now: "Moment") -> Floats:
        """(lives, columns), or one row if they share a profile and the formula has no scale."""
        if self.curved:
            profile = np.broadcast_to(now.profile, now.readings[self.scales[0]].shape)
            return self.evaluate(now.profiles.frame.take(profile), now.state, now.readings)
        level, slopes = now.coded(self)
        x = level[now.profile]
        for name, slope in slopes.items():
            x = x + slope[now.profile] * np.nan_to_num(now.readings[name])[:, None]
        return x


def readings_of(sample: Sample, rows: Episodes, name: str) -> Floats:
    """At the start of any rows of the histories; missing before a scale starts to run."""
    whole = sample.episodes
    by_row = np.empty(len(sample.covariates))
    by_row[whole.row] = whole.entered if name == ENTRY_TIME else reading(sample, whole, name)
    return by_row[rows.row]


def covariate_table(sample: Sample, rows: Episodes, design: RateDesign) -> tuple[pd.DataFrame, Any]:
    """The rows' covariates and states, as `RateDesign.evaluate` takes them."""
    covariates = [name for name in design.coding.variables if name not in supplied(sample)]
    states = pd.Categorical.from_codes(rows.origin, sample.states) if design.uses_state else None
    return sample.covariates[covariates].take(rows.row), states


def require_finite(sample: Sample, rows: Episodes, design: RateDesign, x: Floats) -> None:
    if np.isfinite(x).all():
        return
    first = np.argmax(~np.isfinite(x).all(axis=1))
    raise ValueError(
        f"The formula {design.coding.formula!r} is not finite for subject "
        f"{shown(sample.ids[rows.subject[first]])} "
        f"(row {shown(sample.covariates.index[rows.row[first]])}). Correct the value, or change "
        "the term. Scales are read at the start of each piece."
    )


def central_values(x: Floats) -> Floats:
    """Indicators stay as they are, so a level without events spoils its own effect alone."""
    low = x.min(axis=0)
    high = x.max(axis=0)
    centre = np.clip(np.ones(len(x)) @ x / len(x), low, high)  # A constant becomes exactly 0.
    for k in np.flatnonzero(np.isin(low, (0, 1)) & np.isin(high, (0, 1))):
        if ((x[:, k] == 0) | (x[:, k] == 1)).all():
            centre[k] = 0.0
    return centre


def linear_predictor(x: Floats, centre: Floats | float, weights: Floats, rows: Any) -> Floats:
    """Of some rows of x, which may be far fewer or far more than it has."""
    if rows.size < len(x):
        return (x[rows] - centre) @ weights
    return ((x - centre) @ weights)[rows]


class Moment(NamedTuple):
    """Some lives, as a rate sees them now."""

    profiles: NewData
    profile: Any  # of each life, or an array of one that they share
    state: Hashable
    readings: dict[str, Floats]  # of the scales and clocks; missing where one has not started

    def coded(self, design: RateDesign) -> LinearDesign:
        return design.at(self.profiles, self.state)

    def after(self, lives: Positions | slice, elapsed: Floats) -> "Moment":
        """Some of the lives after each of the times elapsed, (lives, k), all in one row."""
        readings = {}
        for name, at in self.readings.items():
            advance = np.zeros_like(elapsed) if name == ENTRY_TIME else elapsed
            readings[name] = (at[lives, None] + advance).ravel()
        profile = np.repeat(self.profile[lives], elapsed.shape[1])
        return self._replace(profile=profile, readings=readings)


def numeric_scale(frame: pd.DataFrame, name: str, *, optional: bool) -> Floats:
    """The readings in a column of new data; all missing if an optional one is absent."""
    if name not in frame:
        if optional:
            return np.full(len(frame), np.nan)
        raise ValueError(
            f"The new data lack the time scale {name!r}. Give its reading in a column."
        )
    if frame[name].notna().any() and frame[name].infer_objects().dtype.kind not in "iuf":
        raise ValueError(f"The time scale {name!r} must hold numbers.")
    return frame[name].to_numpy(dtype=float, na_value=np.nan)


def scale_readings(
    since: dict[str, Any], frame: pd.DataFrame, names: list[str], *, clocks: bool = False
) -> dict[str, Floats]:
    """From new data. A scale that counts from entry to a state may be absent or missing."""
    return {
        name: numeric_scale(frame, name, optional=since.get(name) is not None)
        for name in names
        if clocks or name in since
    }
