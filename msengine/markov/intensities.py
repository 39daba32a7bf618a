"""Piecewise-constant intensities: a known factor times the exponential of a linear predictor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, Pair, as_transitions, graph_of
from msengine.data.times import as_numbers
from msengine.data.wording import listed, shown, suggestion
from msengine.fitting.options import per_transition
from msengine.formulas.coding import Coding
from msengine.formulas.terms import INTERCEPT
from msengine.markov.life_table import LifeTable
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Floats, Positions

MORTALITY_RATIO = "log_mortality_ratio"


def markov_graph(transitions: Any) -> Graph:
    if not (ends := as_transitions(transitions)):
        raise ValueError("Name the allowed transitions, as in ['well->ill', 'ill->dead'].")
    if loops := [f"{a}->{b}" for a, b in ends if a == b]:
        raise ValueError(f"{listed(loops)} changes no state, so visits cannot show it. Remove it.")
    return graph_of(ends)


def tabled_pairs(graph: Graph, table: LifeTable | None) -> tuple[Pair | None, list[Pair]]:
    """The transition whose rate the table gives, and all those that are proportional to it."""
    if not isinstance(table, LifeTable | None):
        raise TypeError("life_table= takes ms.LifeTable(frame, transition=...).")
    return (None, []) if table is None else table._pairs(graph)


class Intensities:
    """`index` is (design columns, transitions): the parameter in each place, or -1 for none."""

    index: Positions

    def __init__(self, graph: Graph, breaks: Any, periods: Any, table: LifeTable | None) -> None:
        self.graph, self.life_table = graph, table
        self.tabled = tabled_pairs(graph, table)[1]
        self.breaks = np.unique(np.concatenate([*breaks, table._ages[1:] if table else []]))
        self.periods = np.unique(np.concatenate([*periods, table._periods[1:] if table else []]))

    def with_stratum(self, columns: list[Floats], frame: pd.DataFrame) -> Floats:
        """Features end in the stratum of the life table."""
        stratum = self.life_table._stratum(frame) if self.life_table else np.zeros(len(frame))
        return np.column_stack([*columns, stratum]).astype(np.float64, copy=False)

    def features(self, frame: pd.DataFrame) -> Floats:
        raise NotImplementedError

    def at(self, features: Floats, age: Floats, date: Floats) -> tuple[Floats, Floats | None]:
        """The design, and the known factor of each transition unless all are 1."""
        raise NotImplementedError

    def mortality(self, features: Floats, age: Floats, date: Floats) -> Floats | None:
        if self.life_table is None:
            return None
        rate = self.life_table._at(features[:, -1], age, date)[:, None]
        return np.where([pair in self.tabled for pair in self.graph.transitions], rate, 1.0)

    def table(self, theta: Floats) -> Floats:
        return np.append(theta, 0.0)[self.index]

    def rates(self, theta: Floats, features: Floats, age: Floats, date: Floats) -> Floats:
        """(points, transitions), on bands that are closed on the right."""
        design, known = self.at(features, age, date)
        return np.exp(design @ self.table(theta)) * (1.0 if known is None else known)


def _bands(graph: Graph, option: str, value: Any, tabled: list[Pair]) -> dict[Pair, Floats]:
    """Each transition's breaks. Those with a life table have none unless they are named."""
    pairs = [p for p in graph.transitions if isinstance(value, Mapping) or p not in tabled]
    given = per_transition(graph, pairs, value, None)
    cuts = {pair: as_numbers(option, own) for pair, own in given.items() if own is not None}
    if any((np.diff(own) <= 0).any() for own in cuts.values()):
        raise ValueError(f"{option} must rise, as [30, 60] does.")
    return cuts


@stored("log_linear", attributes={"bands": "_bands"})
class LogLinear(Intensities):
    """The columns of each formula, then an indicator for each band but the first."""

    def __init__(
        self,
        graph: Graph,
        formulas: dict[Pair, str],
        codings: dict[str, Coding],
        breaks: Any,
        period_breaks: Any,
        shared: list[tuple[str, list[Pair] | None]],
        life_table: LifeTable | None,
        common_ratio: bool,
    ) -> None:
        own, tabled = tabled_pairs(graph, life_table)
        scales = {
            "time": _bands(graph, "breaks", breaks, tabled),
            "period": _bands(graph, "period_breaks", period_breaks, tabled),
        }
        super().__init__(graph, scales["time"].values(), scales["period"].values(), life_table)
        self.codings, self._bands = codings, []
        columns: list[tuple[str, set[str], list[Pair]]] = []  # name, its terms, its transitions
        for formula, coding in codings.items():
            if INTERCEPT not in coding.names:
                raise ValueError(f"The formula {formula!r} needs its intercept: the baseline rate.")
            terms = {k: term for term, at in coding.terms.items() for k in at}
            users = [pair for pair in graph.transitions if formulas[pair] == formula]
            columns += [(name, {name, terms[k]}, users) for k, name in enumerate(coding.names)]
        for scale, cuts in scales.items():
            bands = {p: list(zip(c, [*c[1:], np.inf], strict=True)) for p, c in cuts.items()}
            for low, high in dict.fromkeys(band for each in bands.values() for band in each):
                name = f"{scale} ({shown(low)}, {shown(high)}]"
                columns.append((name, {name, scale}, [p for p in bands if (low, high) in bands[p]]))
                self._bands.append((scale, low, high))
        known = sorted({term for _, terms, _ in columns for term in terms} - {"1"})
        if unknown := [term for term, _ in shared if term not in known]:
            term = unknown[0]
            raise ValueError(
                f"shared= names {term!r}; the terms are {listed(known)}.{suggestion(term, known)}"
            )
        if common_ratio and tabled:
            shared = [(INTERCEPT, tabled), *shared]
        self.index = np.full((len(columns), len(graph.transitions)), -1)
        self.terms: list[tuple[Pair, str, int]] = []
        self.names: list[str] = []  # of the parameters, for messages
        numbers: dict[Any, int] = {}
        for k, pair in enumerate(graph.transitions):
            for column, (name, names, users) in enumerate(columns):
                if pair not in users or pair == own:
                    continue
                sets = [
                    n for n, (t, on) in enumerate(shared) if t in names and pair in (on or users)
                ]
                number = numbers.setdefault((name, sets[0] if sets else pair), len(numbers))
                term = MORTALITY_RATIO if name == INTERCEPT and pair in tabled else name
                self.index[column, k] = number
                self.terms.append((pair, term, number))
                if number == len(self.names):
                    self.names.append(f"{term} on {graph.name(pair)}")
        if not numbers:
            raise ValueError("The life table gives every rate, so there is nothing to estimate.")
        self.intercepts = np.array([name == INTERCEPT for name, *_ in columns])

    def _check(self) -> None:
        columns = sum(len(coding.names) for coding in self.codings.values()) + len(self._bands)
        require(self.index.shape == (columns, len(self.graph.transitions)), "the terms and rates")

    def features(self, frame: pd.DataFrame) -> Floats:
        return self.with_stratum([coding.apply(frame) for coding in self.codings.values()], frame)

    def at(self, features: Floats, age: Floats, date: Floats) -> tuple[Floats, Floats | None]:
        now = {"time": age, "period": date}
        bands = [(low < now[scale]) & (now[scale] <= high) for scale, low, high in self._bands]
        return np.column_stack([features[:, :-1], *bands]), self.mortality(features, age, date)
