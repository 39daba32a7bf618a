"""Simulating a population from its births, by age.

`ms.simulate` keys each draw by its life. Here all lives draw from one stream in turn, and that
order is what a seed stands for.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from msengine.data.episodes import MOST_STAYS, NO_STATE
from msengine.data.generated import StayColumns, histories_of_lives, in_order_of_lives
from msengine.data.graph import Pair
from msengine.data.groups import about
from msengine.data.histories import Histories
from msengine.data.wording import check_count
from msengine.markov.births import Births
from msengine.markov.intensities import Intensities
from msengine.markov.predictor import GroupParameters, MarkovPredictor
from msengine.results.uncertainty import checked_seed
from msengine_kernels.compiling import Floats


def require_known_rates(
    intensities: Intensities, group: GroupParameters, pairs: Iterable[Pair]
) -> None:
    graph = intensities.graph
    for pair in pairs:
        parameters = intensities.index[:, graph.transitions.index(pair)]
        if group.unknown[parameters[parameters >= 0]].any():
            fault = f"The rate of {graph.name(pair)} is unknown, so lives cannot be simulated."
            raise ValueError(about(group.labels, f"{fault} The model's notes say why."))


def simulate_births(
    predictor: MarkovPredictor,
    newdata: pd.DataFrame | None,
    *,
    n: int,
    births: Births,
    origin: int,
    seed: int | None,
) -> Histories:
    """Life i has profile i modulo their number."""
    if len(predictor.groups) > 1:
        raise ValueError("A population needs a model without by=. ms.simulate takes one with it.")
    require_known_rates(predictor.intensities, predictor.groups[0], predictor.graph.transitions)
    profiles = predictor.profiles(newdata, needs_birth=False)
    generator = np.random.default_rng(checked_seed(seed))
    born = births.draw(generator, check_count("n", n, len(profiles)))
    stays = _follow_lives(
        predictor,
        features=np.array([profile.features for profile in profiles]),
        born=born,
        until=births.date,
        origin=origin,
        generator=generator,
    )
    life = stays[0]
    return histories_of_lives(
        predictor.graph,
        [*stays, np.arange(life.size)],
        newdata,
        {predictor.birth_column: born[life]},
    )


def _follow_lives(
    predictor: MarkovPredictor,
    *,
    features: Floats,
    born: Floats,
    until: float,
    origin: int,
    generator: np.random.Generator,
) -> StayColumns:
    """Exact, since in each round a life steps to its next event or its next change of rates."""
    intensities = predictor.intensities
    theta = predictor.groups[0].theta
    leaves, enters = np.array(predictor.graph.transitions, dtype=np.int32).T
    # These have an entry for each life that goes on.
    life = np.arange(born.size, dtype=np.int32)
    state = np.full(born.size, origin, dtype=np.int32)
    age = np.zeros(born.size)
    entered = np.zeros(born.size)
    stays = []
    for _ in range(MOST_STAYS + intensities.breaks.size + intensities.periods.size):
        last_age = until - born[life]
        limit, rates = intensities.ahead(
            theta, features[life % len(features)], born[life], age, last_age
        )
        summed = np.cumsum(rates * (leaves == state[:, None]), axis=1)
        with np.errstate(divide="ignore"):
            event_age = age + generator.exponential(size=life.size) / summed[:, -1]
        chosen = (summed[:, :-1] <= generator.random((life.size, 1)) * summed[:, -1:]).sum(axis=1)
        moved = event_age < limit
        age = np.minimum(event_age, limit)
        target = np.where(moved, enters[chosen], NO_STATE)
        ended = moved | (age >= last_age)
        stays.append([column[ended] for column in (life, state, target, entered, age)])

        state = np.where(moved, target, state)
        entered = np.where(moved, age, entered)
        goes_on = (age < last_age) & ~np.isin(state, list(predictor.graph.absorbing))
        if not goes_on.any():
            return in_order_of_lives(stays)
        life = life[goes_on]
        state = state[goes_on]
        age = age[goes_on]
        entered = entered[goes_on]
    raise ValueError(f"Some lives make over {MOST_STAYS:,} transitions. Lower the rates.")
