"""A Markov process whose rates are given, for theory and simulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Transition
from msengine.data.sample import CURRENT_TIME
from msengine.data.visits import numbers
from msengine.data.wording import check_choice, check_number, listed
from msengine.fitting.options import per_transition
from msengine.inference.settings import Settings
from msengine.markov.intensities import Intensities, joint_breaks, markov_graph, tabled_pairs
from msengine.markov.life_table import LifeTable, mortality_of
from msengine.markov.mortality import KnownMortality
from msengine.markov.piecewise import Piecewise
from msengine.markov.population import PopulationPredictions
from msengine.markov.predictor import GroupParameters, MarkovPredictor
from msengine_kernels.compiling import Floats

_PERIOD = "period"


class _StepRate(NamedTuple):
    time_scale: str
    breaks: Floats
    rates: Floats

    @classmethod
    def of(cls, transition: Transition, rate: float | Piecewise) -> "_StepRate":
        if isinstance(rate, Piecewise):
            check_choice("time_scale", rate.time_scale, (CURRENT_TIME, _PERIOD))
            return cls(rate.time_scale, np.array(rate.breaks, float), np.array(rate.rates, float))
        if check_number(f"The rate of {transition}", rate) < 0:
            raise ValueError(f"The rate of {transition} is negative. Correct it.")
        return cls(CURRENT_TIME, np.empty(0), np.array([float(rate)]))

    def at(self, age: Floats, date: Floats) -> Floats:
        return self.rates[np.searchsorted(self.breaks, date if self.time_scale == _PERIOD else age)]


@dataclass(frozen=True, eq=False, kw_only=True)
class _GivenIntensities(Intensities):
    """They have no parameters. The features are a person's rate ratio on each transition."""

    baselines: list[_StepRate]
    log_ratios: dict[str, Floats]  # by covariate, for each transition

    def features(self, frame: pd.DataFrame) -> Floats:
        if absent := [name for name in self.log_ratios if name not in frame]:
            raise ValueError(f"newdata needs {listed(absent)}, which rate_ratios names.")
        ratios = np.ones((len(frame), len(self.baselines)))
        for name, effects in self.log_ratios.items():
            ratios *= np.exp(np.outer(numbers(frame, name), effects))
        return self.with_stratum([ratios], frame)

    def at(self, features: Floats, age: Floats, date: Floats) -> tuple[Floats, Floats]:
        known = np.column_stack([baseline.at(age, date) for baseline in self.baselines])
        known *= features[:, :-1]
        mortality = self.mortality(features, age, date)
        return np.zeros((age.size, 1)), known if mortality is None else known * mortality


def _given_intensities(
    rates: Any, rate_ratios: Mapping[str, Any], life_table: KnownMortality | None
) -> _GivenIntensities:
    if not isinstance(rates, Mapping):
        raise TypeError("rates must be a dict such as {'well->dead': 0.1}.")
    graph = markov_graph(list(rates))
    baselines = [_StepRate.of(transition, rate) for transition, rate in rates.items()]
    breaks, periods = joint_breaks(
        [baseline.breaks for baseline in baselines if baseline.time_scale == CURRENT_TIME],
        [baseline.breaks for baseline in baselines if baseline.time_scale == _PERIOD],
        life_table,
    )
    log_ratios = {}
    for name, given in rate_ratios.items():
        ratios = per_transition(graph, list(graph.transitions), given, 1.0).values()
        log_ratios[name] = np.log(
            [check_number("A rate ratio", ratio, positive=True) for ratio in ratios]
        )
    return _GivenIntensities(
        graph=graph,
        life_table=life_table,
        tabled=tabled_pairs(graph, life_table),
        breaks=breaks,
        periods=periods,
        index=np.full((1, len(rates)), -1),
        baselines=baselines,
        log_ratios=log_ratios,
    )


class MarkovProcess(PopulationPredictions):
    """A process with known rates. It predicts all that a fitted `PanelModel` does.

    Parameters
    ----------
    rates : dict
        For each transition a number, or an `ms.Piecewise` in age or with time_scale="period".
    rate_ratios : dict, optional
        Per unit of each covariate, as in {"x": {"ill->dead": 2}}.
    life_table : LifeTable, optional
        With it, the rates into its state are read as ratios to the table.

    Examples
    --------
    >>> process = ms.MarkovProcess({"well->ill": 0.1, "ill->dead": 0.5})
    >>> process.sojourn_times()["estimate"].round(6).tolist()
    [10.0, 2.0]
    """

    def __init__(
        self,
        rates: Mapping[Transition, float | Piecewise],
        *,
        rate_ratios: Mapping[str, Mapping[Transition, float]] | None = None,
        life_table: LifeTable | None = None,
    ) -> None:
        self._intensities = _given_intensities(rates, rate_ratios or {}, mortality_of(life_table))

    @property
    def _predictor(self) -> MarkovPredictor:
        return MarkovPredictor(
            intensities=self._intensities,
            groups=[GroupParameters.none()],
            settings=Settings(variance=None, bootstrap=None, confidence_level=0.95),
            birth_column="birth",
        )

    def __repr__(self) -> str:
        graph = self._intensities.graph
        return f"MarkovProcess with the transitions {listed(map(graph.name, graph.transitions))}"
