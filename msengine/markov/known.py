"""A Markov process whose rates are given, for theory and simulation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Transition
from msengine.data.sample import CURRENT_TIME
from msengine.data.visits import numbers
from msengine.data.wording import check_choice, check_number, listed
from msengine.fitting.options import per_transition
from msengine.inference.batches import Runner
from msengine.inference.settings import Settings
from msengine.markov.intensities import Intensities, markov_graph
from msengine.markov.life_table import LifeTable
from msengine.markov.piecewise import Piecewise
from msengine.markov.population import Population
from msengine.markov.process import Parameters
from msengine_kernels.compiling import Floats

_PERIOD = "period"


class _Given(Intensities):
    def __init__(self, rates: Any, ratios: Any, life_table: LifeTable | None) -> None:
        if not isinstance(rates, Mapping):
            raise TypeError("rates must be a dict such as {'well->dead': 0.1}.")
        graph, self._steps = markov_graph(list(rates)), []
        for name, rate in rates.items():
            if isinstance(rate, Piecewise):
                check_choice("scale", rate.scale, (CURRENT_TIME, _PERIOD))
                self._steps.append(
                    (rate.scale, np.array(rate.breaks, float), np.array(rate.rates, float))
                )
            elif check_number(f"The rate of {name}", rate) < 0:
                raise ValueError(f"The rate of {name} is negative. Correct it.")
            else:
                self._steps.append((CURRENT_TIME, np.empty(0), np.array([float(rate)])))
        ages, periods = (
            [c for on, c, _ in self._steps if on == scale] for scale in (CURRENT_TIME, _PERIOD)
        )
        super().__init__(graph, ages, periods, life_table)
        self.index, self._effects = np.full((1, len(rates)), -1), {}
        for name, own in ratios.items():
            each = per_transition(graph, list(graph.transitions), own, 1.0).values()
            self._effects[name] = np.log(
                [check_number("A rate ratio", r, positive=True) for r in each]
            )

    def features(self, frame: pd.DataFrame) -> Floats:
        if absent := [name for name in self._effects if name not in frame]:
            raise ValueError(f"newdata needs {listed(absent)}, which rate_ratios names.")
        ratios = np.ones((len(frame), self.index.shape[1]))
        for name, effects in self._effects.items():
            ratios *= np.exp(np.outer(numbers(frame, name), effects))
        return self.with_stratum([ratios], frame)

    def at(self, features: Floats, age: Floats, date: Floats) -> tuple[Floats, Floats]:
        now, mortality = {CURRENT_TIME: age, _PERIOD: date}, self.mortality(features, age, date)
        known = np.column_stack([r[np.searchsorted(cuts, now[on])] for on, cuts, r in self._steps])
        known *= features[:, :-1]
        return np.zeros((age.size, 1)), known if mortality is None else known * mortality


class MarkovProcess(Population):
    """A process with known rates. It predicts all that a fitted `PanelModel` does.

    Parameters
    ----------
    rates : dict
        For each transition a number, or an `ms.Piecewise` in age or with scale="period".
    rate_ratios : dict, optional
        Per unit of each covariate, as in {"x": {"ill->dead": 2}}.
    life_table : LifeTable, optional
        With it, the rates into its state are read as ratios to the table.
    """

    def __init__(
        self,
        rates: Mapping[Transition, float | Piecewise],
        *,
        rate_ratios: Mapping[str, Mapping[Transition, float]] | None = None,
        life_table: LifeTable | None = None,
    ) -> None:
        none, no = np.empty(0), np.empty(0, bool)
        exact = Parameters({}, none, np.empty((0, 0)), none, no, no)
        model = _Given(rates, rate_ratios or {}, life_table)
        super().__init__(model, [exact], Settings(None, None, 0.95, Runner()), "birth")

    def __repr__(self) -> str:
        graph = self._model.graph
        return f"MarkovProcess with the transitions {listed(map(graph.name, graph.transitions))}"
