"""The design of a rate model, which is linear in the time scales."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.design import INTERCEPT, Coding, build_design, formula_variables
from msengine.data.episodes import Episodes
from msengine.data.histories import Histories
from msengine.data.new_data import NewData
from msengine.data.scales import CLOCKS, ENTRY_TIME, reading
from msengine.data.wording import listed
from msengine.results.storage import stored
from msengine_kernels.compiling import Bools, Floats

STATE = "state"


def supplied(h: Histories) -> list[str]:
    """The variables that a rate model's formula may use without their being plain covariates."""
    return [*h._scales, *(name for name in (*CLOCKS, STATE) if name not in h._covariates)]


def variables_of(h: Histories, formula: str) -> list[str]:
    return formula_variables(
        formula, h._covariates.iloc[:0].assign(**dict.fromkeys(supplied(h), 0.0))
    )


class Linear(NamedTuple):
    """The design (rows, columns) where every scale reads 0, and its change per unit of each."""

    level: Floats
    slopes: dict[str, Floats]


@stored("rate_design")
@dataclass(frozen=True, eq=False)
class RateDesign:
    coding: Coding
    scales: list[str]  # that the formula uses, with `entry_time`
    typical: dict[str, float]
    uses_state: bool

    def at(self, profiles: NewData, state: Hashable) -> Linear:
        return profiles.once((self, state), lambda frame: self.linear(frame, state))

    def linear(self, frame: pd.DataFrame, state: Any) -> Linear:
        frame = frame.assign(**{STATE: state} if self.uses_state else {}, **self.typical)
        at = self.coding.apply(frame)
        slopes = {
            name: self.coding.apply(frame.assign(**{name: value + 1})) - at
            for name, value in self.typical.items()
        }
        return Linear(
            at - sum(slopes[name] * value for name, value in self.typical.items()), slopes
        )


def readings_of(h: Histories, rows: Episodes, at_risk: Bools, name: str) -> Floats:
    """Missing before a scale starts to run."""
    return (rows.entered if name == ENTRY_TIME else reading(h, rows, name))[at_risk]


def code_rows(
    h: Histories, rows: Episodes, at_risk: Bools, formula: str
) -> tuple[RateDesign, Floats, dict[str, Floats]]:
    """The design at the start of the rows at risk, and its change per unit of each scale."""
    own, extra = rows[at_risk], [name for name in variables_of(h, formula) if name in supplied(h)]
    values = {
        name: np.nan_to_num(readings_of(h, rows, at_risk, name)) for name in extra if name != STATE
    }
    table = (
        h._covariates[[name for name in variables_of(h, formula) if name not in extra]]
        .take(own.row)
        .assign(**values)
    )
    if STATE in extra:
        table[STATE] = pd.Categorical.from_codes(own.origin, h.states)
    view = copy.copy(h)
    view._covariates, view._episodes = table, own.renumbered()
    design = build_design(view, formula)
    if INTERCEPT not in design.coding.names:
        raise ValueError("A rate model needs its intercept. Keep it in the formula.")
    typical = {name: float(np.round(np.median(at[:1000]))) for name, at in values.items()}
    coded = RateDesign(design.coding, list(values), typical, STATE in extra)
    x = design.of(view._episodes)
    if not values:
        return coded, x, {}
    bent = any(name in design.coding.levels for name in values)
    if not bent:
        level, slopes = coded.linear(table, table.get(STATE))
        bent = not np.allclose(
            level + sum(slopes[name] * at[:, None] for name, at in values.items()),
            x,
            rtol=1e-8,
            atol=1e-8,
        )
    if bent:
        raise ValueError(
            f"The formula must be linear in the time scales ({listed(values)}). For other shapes, "
            "use breaks= or splines=."
        )
    return coded, x, slopes


def central_values(x: Floats) -> Floats:
    """Indicators stay as they are, so a level without events spoils its own effect alone."""
    sample = x[:1000]
    return np.where(np.isin(sample, (0, 1)).all(axis=0), 0.0, sample.mean(axis=0))


class Moment(NamedTuple):
    """Some lives, as a rate sees them now."""

    profiles: NewData
    profile: Any  # of each life
    state: Hashable
    readings: dict[str, Floats]  # of the scales and clocks; missing where one has not started

    def coded(self, design: RateDesign) -> Linear:
        return design.at(self.profiles, self.state)


def numeric_scale(frame: pd.DataFrame, name: str, *, optional: bool) -> Floats:
    if name not in frame and not optional:
        raise ValueError(
            f"The new data lack the time scale {name!r}. Give its reading in a column."
        )
    if (
        name in frame
        and frame[name].notna().any()
        and frame[name].infer_objects().dtype.kind not in "iuf"
    ):
        raise ValueError(f"The time scale {name!r} must hold numbers.")
    return (
        frame[name].to_numpy(dtype=float, na_value=np.nan)
        if name in frame
        else np.full(len(frame), np.nan)
    )


def scale_readings(
    since: dict[str, Any], frame: pd.DataFrame, names: list[str], *, clocks: bool = False
) -> dict[str, Floats]:
    """From new data. A scale that counts from entry to a state may be absent or missing."""
    return {
        name: numeric_scale(frame, name, optional=since.get(name) is not None)
        for name in names
        if clocks or name in since
    }
