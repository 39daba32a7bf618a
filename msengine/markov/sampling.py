"""Simulating a population from its births, and drawing surveys and cohorts from it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import MOST_STAYS, NO_STATE, Episodes
from msengine.data.histories import Histories, histories_of, sample_of
from msengine.data.sample import Sample
from msengine.data.visits import PrevalentCohort, Survey, numbers
from msengine.data.wording import check_count, check_number, require_columns, shown
from msengine.markov.births import Births
from msengine.markov.chains import runs
from msengine.markov.intensities import Intensities
from msengine.results.uncertainty import checked_seed
from msengine_kernels.compiling import Floats, Positions

_ALIVE = "any living state"


def simulate_births(
    model: Intensities,
    theta: Floats,
    features: Floats,
    profiles: pd.DataFrame | None,
    n: int,
    births: Births,
    origin: int,
    birth_column: str,
    seed: int | None,
) -> Histories:
    """Exact, since each life steps to its next event or the next change of rates."""
    graph, generator = model.graph, np.random.default_rng(checked_seed(seed))
    born = births.draw(generator, check_count("n", n, len(features)))
    leaves, enters = np.array(graph.transitions).T
    life, state, age, since, parts = np.arange(n), np.full(n, origin), np.zeros(n), np.zeros(n), []
    ages, periods = np.append(model.breaks, np.inf), np.append(model.periods, np.inf)
    period = np.searchsorted(periods, born, side="right")
    for _ in range(MOST_STAYS + ages.size + periods.size):
        end, turn = births.date - born[life], periods[period] - born[life]
        limit = np.minimum(np.minimum(ages[np.searchsorted(ages, age, side="right")], turn), end)
        middle = (age + limit) / 2
        rates = model.rates(theta, features[life % len(features)], middle, middle + born[life])
        rates = np.cumsum(rates * (leaves == state[:, None]), axis=1)
        with np.errstate(divide="ignore"):
            then = age + generator.exponential(size=life.size) / rates[:, -1]
        chosen = (rates[:, :-1] <= generator.random((life.size, 1)) * rates[:, -1:]).sum(axis=1)
        moved, age = then < limit, np.minimum(then, limit)
        target, over = np.where(moved, enters[chosen], NO_STATE), moved | (age >= end)
        parts.append([column[over] for column in (life, state, target, since, age)])
        state, since = np.where(moved, target, state), np.where(moved, age, since)
        on = (age < end) & ~np.isin(state, list(graph.absorbing))
        life, state, age, since, period = (
            c[on] for c in (life, state, age, since, period + (age >= turn))
        )
        if not life.size:
            break
    else:
        raise ValueError(f"Some lives make over {MOST_STAYS:,} transitions. Lower the rates.")
    columns = list(map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(columns[0], kind="stable")
    who, left, entered = (column[order].astype(np.int32) for column in columns[:3])
    times = columns[3][order], columns[4][order]
    rows = Episodes(who, left, entered, *times, np.ones(who.size), np.arange(who.size))
    table = (pd.DataFrame(index=[0]) if profiles is None else profiles).take(who % len(features))
    table = table.reset_index(drop=True).assign(**{birth_column: born[who]})
    return histories_of(Sample.of_sound_rows(graph, rows, table, pd.RangeIndex(1, n + 1)))


def _sampled(
    population: Histories, date: float, state: Any, n: int | None, birth: str, seed: int | None
) -> tuple[Positions, Floats]:
    """The episode that each sampled subject is in at the date, and the subject's age then."""
    sample = sample_of(population)
    require_columns(sample.covariates, [("birth", birth)])
    rows = sample.episodes
    if (rows.start[rows.first] != 0).any() or np.ptp(rows.origin[rows.first]):
        raise ValueError("A population is followed from age 0, with everyone born in one state.")
    age = check_number("date", date) - numbers(sample.covariates, birth)[rows.row]
    there = (rows.start < age) & (age <= rows.stop)
    found = np.flatnonzero(
        there if state is None else there & (rows.origin == sample.graph.state(state))
    )
    if (n := found.size if n is None else check_count("n", n, 1)) > found.size or not n:
        raise ValueError(
            f"Only {found.size:,} can be sampled at {shown(date)}. Simulate more, or change the "
            "date."
        )
    found = np.sort(np.random.default_rng(checked_seed(seed)).choice(found, n, replace=False))
    return found, age[found]


def _frame(population: Histories, at: Positions, time: Floats, state: Any) -> pd.DataFrame:
    sample = sample_of(population)
    rows = sample.episodes
    table = sample.covariates.take(rows.row[at]).reset_index(drop=True)
    seen = pd.DataFrame({"id": sample.ids[rows.subject[at]], "time": time, "state": state})
    return seen.join(table.drop(columns=list(seen), errors="ignore"))


def sample_survey(
    population: Histories,
    *,
    date: float,
    n: int | None = None,
    birth: str = "birth",
    seed: int | None = None,
) -> Survey:
    """The age and state of n random people alive at the date, or of all."""
    at, age = _sampled(population, date, None, n, birth, seed)
    graph, rows = sample_of(population).graph, sample_of(population).episodes
    frame = _frame(population, at, age, graph.column(rows.origin[at]))
    return Survey(frame, initial_state=graph.states[rows.origin[0]], birth=birth)


def sample_cohort(
    population: Histories,
    *,
    date: float,
    state: Hashable,
    n: int | None = None,
    visit_every: float | None = None,
    birth: str = "birth",
    seed: int | None = None,
) -> PrevalentCohort:
    """n random people in a state at the date, or all, followed as long as the population is.

    They recall when they first entered each earlier state. Later states are seen at visits, death
    is seen exactly, and those who survive are known to be alive at the end.
    """
    at, age = _sampled(population, date, state, n, birth, seed)
    graph, rows = sample_of(population).graph, sample_of(population).episodes
    first, last = (np.flatnonzero(ends)[rows.subject[at]] for ends in (rows.first, rows.last))
    every = (
        np.inf if visit_every is None else check_number("visit_every", visit_every, positive=True)
    )
    counts = np.maximum(np.ceil((rows.stop[last] - age) / every), 1).astype(np.int64)
    who, number = np.repeat(np.arange(at.size), counts), runs(np.zeros_like(counts), counts)
    time, episode = age[who] + number * (visit_every or 0), at[who]
    while (passed := (time > rows.stop[episode]) & (episode < last[who])).any():
        episode += passed
    ending = np.flatnonzero(rows.stop[last] > time[np.cumsum(counts) - 1])
    labels, final = np.array([*graph.states, _ALIVE], dtype=object), rows.target[last[ending]]
    states = np.append(labels[rows.origin[episode]], labels[final])
    frame = _frame(
        population,
        np.append(episode, last[ending]),
        np.append(time, rows.stop[last[ending]]),
        states,
    )
    past, owner, onsets = runs(first, at - first), np.repeat(np.arange(at.size), at - first), {}
    for entered in np.unique(rows.target[past][rows.target[past] != NO_STATE]):
        onset, own = np.full(at.size, np.nan), rows.target[past] == entered
        np.fmin.at(onset, owner[own], rows.stop[past[own]])
        name = onsets[graph.states[entered]] = f"onset_{graph.states[entered]}"
        frame[name] = onset[np.append(who, ending)]
    return PrevalentCohort(
        frame,
        initial_state=graph.states[rows.origin[0]],
        onsets=onsets,
        exact=[graph.states[k] for k in graph.absorbing],
        sets={_ALIVE: [graph.states[k] for k in graph.transient]},
        birth=birth,
    )
