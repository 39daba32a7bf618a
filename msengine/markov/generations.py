"""Simulating a population from its births, by age."""

import numpy as np
import pandas as pd

from msengine.data.episodes import MOST_STAYS, NO_STATE, Episodes
from msengine.data.histories import Histories, histories_of
from msengine.data.sample import Sample
from msengine.data.wording import check_count
from msengine.markov.births import Births
from msengine.markov.predictor import MarkovPredictor
from msengine.results.uncertainty import checked_seed
from msengine_kernels.compiling import Floats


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
    if len(predictor.groups) > 1 or predictor.groups[0].unknown.any():
        raise ValueError("Simulation needs a model without by= and with all its rates known.")
    profiles = predictor.profiles(newdata, needs_birth=False)
    generator = np.random.default_rng(checked_seed(seed))
    born = births.draw(generator, check_count("n", n, len(profiles)))
    rows = _follow_lives(
        predictor,
        features=np.array([profile.features for profile in profiles]),
        born=born,
        until=births.date,
        origin=origin,
        generator=generator,
    )
    covariates = pd.DataFrame(index=[0]) if newdata is None else newdata
    covariates = covariates.take(rows.subject % len(profiles)).reset_index(drop=True)
    covariates = covariates.assign(**{predictor.birth_column: born[rows.subject]})
    ids = pd.RangeIndex(1, n + 1)
    return histories_of(Sample.of_sound_rows(predictor.graph, rows, covariates, ids))


def _follow_lives(
    predictor: MarkovPredictor,
    *,
    features: Floats,
    born: Floats,
    until: float,
    origin: int,
    generator: np.random.Generator,
) -> Episodes:
    """Exact, since in each round a life steps to its next event or its next change of rates."""
    intensities = predictor.intensities
    theta = predictor.groups[0].theta
    leaves, enters = np.array(predictor.graph.transitions).T
    breaks = np.append(intensities.breaks, np.inf)
    periods = np.append(intensities.periods, np.inf)
    # These have an entry for each life that goes on.
    life = np.arange(born.size)
    state = np.full(born.size, origin)
    age = np.zeros(born.size)
    entered = np.zeros(born.size)
    period = np.searchsorted(periods, born, side="right")
    stays = []
    for _ in range(MOST_STAYS + breaks.size + periods.size):
        last_age = until - born[life]
        next_period = periods[period] - born[life]
        next_break = breaks[np.searchsorted(breaks, age, side="right")]
        limit = np.minimum(np.minimum(next_break, next_period), last_age)
        middle = (age + limit) / 2
        rates = intensities.rates(
            theta, features[life % len(features)], middle, middle + born[life]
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
        period = np.where(age >= next_period, period + 1, period)
        goes_on = (age < last_age) & ~np.isin(state, list(predictor.graph.absorbing))
        if not goes_on.any():
            return _as_episodes(stays)
        life = life[goes_on]
        state = state[goes_on]
        age = age[goes_on]
        entered = entered[goes_on]
        period = period[goes_on]
    raise ValueError(f"Some lives make over {MOST_STAYS:,} transitions. Lower the rates.")


def _as_episodes(rounds: list[list[np.ndarray]]) -> Episodes:
    life, origin, target, start, stop = map(np.concatenate, zip(*rounds, strict=True))
    order = np.argsort(life, kind="stable")
    return Episodes(
        subject=life[order].astype(np.int32),
        origin=origin[order].astype(np.int32),
        target=target[order].astype(np.int32),
        start=start[order],
        stop=stop[order],
        weight=np.ones(order.size),
        row=np.arange(order.size),
    )
