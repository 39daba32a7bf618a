"""The intensities of a panel model: which parameter multiplies which column on which transition."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, Pair
from msengine.data.times import as_numbers
from msengine.data.wording import listed, shown, suggestion
from msengine.fitting.options import per_transition
from msengine.formulas.coding import Coding
from msengine.formulas.terms import INTERCEPT
from msengine.markov.intensities import Intensities, joint_breaks, tabled_pairs
from msengine.markov.mortality import KnownMortality
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions

MORTALITY_RATIO = "log_mortality_ratio"

Band = tuple[str, float, float]  # "time" or "period", and its ends
SharedTerms = list[tuple[str, list[Pair] | None]]


class DesignColumn(NamedTuple):
    name: str
    term: str  # of the formula; for a band, "time" or "period"
    is_baseline: bool  # the intercept, or a band


class PanelCoefficient(NamedTuple):
    """One column on one transition. Several of these can share a parameter."""

    pair: Pair
    column: DesignColumn
    parameter: int


@stored("log_linear")
@dataclass(frozen=True, eq=False, kw_only=True)
class LogLinear(Intensities):
    """The design has the columns of each formula, then an indicator for each band but the first."""

    codings: dict[str, Coding]  # by formula
    bands: list[Band]

    def _check(self) -> None:
        columns = sum(len(coding.names) for coding in self.codings.values()) + len(self.bands)
        require(self.index.shape == (columns, len(self.graph.transitions)), "the terms and rates")

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.index.max()) + 1

    @cached_property
    def columns(self) -> list[DesignColumn]:
        coded = [column for coding in self.codings.values() for column in _columns_of(coding)]
        return [*coded, *map(_band_column, self.bands)]

    @property
    def intercepts(self) -> Bools:
        return np.array([column.name == INTERCEPT for column in self.columns])

    @cached_property
    def rows(self) -> list[PanelCoefficient]:
        """Those of one group in the table of coefficients."""
        ratio = DesignColumn(MORTALITY_RATIO, "mortality_ratio", is_baseline=True)
        rows = []
        for pair, parameters in zip(self.graph.transitions, self.index.T.tolist(), strict=True):
            for column, parameter in zip(self.columns, parameters, strict=True):
                if parameter >= 0:
                    is_ratio = column.name == INTERCEPT and pair in self.tabled
                    rows.append(PanelCoefficient(pair, ratio if is_ratio else column, parameter))
        return rows

    @property
    def names(self) -> list[str]:
        """Of the parameters, for messages."""
        names: dict[int, str] = {}
        for pair, column, parameter in self.rows:
            names.setdefault(parameter, f"{column.name} on {self.graph.name(pair)}")
        return list(names.values())

    def features(self, frame: pd.DataFrame) -> Floats:
        return self.with_stratum([coding.apply(frame) for coding in self.codings.values()], frame)

    def at(self, features: Floats, age: Floats, date: Floats) -> tuple[Floats, Floats | None]:
        now = {"time": age, "period": date}
        bands = [(low < now[scale]) & (now[scale] <= high) for scale, low, high in self.bands]
        return np.column_stack([features[:, :-1], *bands]), self.mortality(features, age, date)


def _columns_of(coding: Coding) -> list[DesignColumn]:
    terms = {place: term for term, places in coding.terms.items() for place in places}
    return [
        DesignColumn(name, terms[place], is_baseline=name == INTERCEPT)
        for place, name in enumerate(coding.names)
    ]


def _band_column(band: Band) -> DesignColumn:
    scale, low, high = band
    return DesignColumn(f"{scale} ({shown(low)}, {shown(high)}]", scale, is_baseline=True)


def log_linear_intensities(
    graph: Graph,
    formulas: dict[Pair, str],
    codings: dict[str, Coding],
    *,
    breaks: Any,
    period_breaks: Any,
    shared: SharedTerms,
    life_table: KnownMortality | None,
    common_ratio: bool,
) -> LogLinear:
    """From the options of `ms.panel`."""
    tabled = tabled_pairs(graph, life_table)
    ages = _breaks_by_transition(graph, "breaks", breaks, tabled)
    dates = _breaks_by_transition(graph, "period_breaks", period_breaks, tabled)
    bands = _bands("time", ages) | _bands("period", dates)
    columns: list[tuple[DesignColumn, list[Pair]]] = []  # each with the transitions that have it
    for formula, coding in codings.items():
        if INTERCEPT not in coding.names:
            raise ValueError(f"The formula {formula!r} needs its intercept: the baseline rate.")
        users = [pair for pair in graph.transitions if formulas[pair] == formula]
        columns += [(column, users) for column in _columns_of(coding)]
    columns += [(_band_column(band), users) for band, users in bands.items()]
    _check_shared(shared, [column for column, _ in columns])
    if common_ratio and tabled:
        shared = [(INTERCEPT, tabled), *shared]
    given = None if life_table is None else life_table.pair(graph)
    all_ages, all_dates = joint_breaks(ages.values(), dates.values(), life_table)
    return LogLinear(
        graph=graph,
        life_table=life_table,
        tabled=tabled,
        breaks=all_ages,
        periods=all_dates,
        index=_number_parameters(graph, columns, shared, given),
        codings=codings,
        bands=list(bands),
    )


def _breaks_by_transition(
    graph: Graph, option: str, value: Any, tabled: list[Pair]
) -> dict[Pair, Floats]:
    """Transitions with a life table have none unless they are named."""
    pairs = [pair for pair in graph.transitions if isinstance(value, Mapping) or pair not in tabled]
    given = per_transition(graph, pairs, value, None)
    breaks = {pair: as_numbers(option, cuts) for pair, cuts in given.items() if cuts is not None}
    if any((np.diff(cuts) <= 0).any() for cuts in breaks.values()):
        raise ValueError(f"{option} must rise, as [30, 60] does.")
    return breaks


def _bands(scale: str, breaks: dict[Pair, Floats]) -> dict[Band, list[Pair]]:
    """The band after each break, with the transitions that have it."""
    bands: dict[Band, list[Pair]] = {}
    for pair, cuts in breaks.items():
        for low, high in zip(cuts, [*cuts[1:], np.inf], strict=True):
            bands.setdefault((scale, low, high), []).append(pair)
    return bands


def _check_shared(shared: SharedTerms, columns: list[DesignColumn]) -> None:
    known = sorted({name for column in columns for name in (column.name, column.term)} - {"1"})
    for term, _ in shared:
        if term not in known:
            raise ValueError(
                f"shared= names {term!r}; the terms are {listed(known)}.{suggestion(term, known)}"
            )


def _number_parameters(
    graph: Graph,
    columns: list[tuple[DesignColumn, list[Pair]]],
    shared: SharedTerms,
    given: Pair | None,
) -> Positions:
    """The `index` of the intensities. The rate of the `given` transition has no parameters."""
    index = np.full((len(columns), len(graph.transitions)), -1)
    numbers: dict[Hashable, int] = {}
    for transition, pair in enumerate(graph.transitions):
        for place, (column, users) in enumerate(columns):
            if pair not in users or pair == given:
                continue
            sharings = [
                sharing
                for sharing, (term, pairs) in enumerate(shared)
                if term in (column.name, column.term) and pair in (pairs or users)
            ]
            owner = sharings[0] if sharings else pair
            index[place, transition] = numbers.setdefault((column.name, owner), len(numbers))
    if not numbers:
        raise ValueError("The life table gives every rate, so there is nothing to estimate.")
    return index
