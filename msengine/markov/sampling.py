"""Drawing surveys and prevalent cohorts from a simulated population."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import Sample
from msengine.data.visits import PrevalentCohort, Survey, numbers
from msengine.data.wording import check_count, check_number, require_columns, shown
from msengine.markov.chains import runs
from msengine.results.uncertainty import checked_seed
from msengine_kernels.compiling import Floats, Positions

_ALIVE = "any living state"


def sample_survey(
    population: Histories,
    *,
    date: float,
    n: int | None = None,
    birth: str = "birth",
    seed: int | None = None,
) -> Survey:
    """The age and state of n random people alive at the date, or of all.

    Returns
    -------
    Survey
        With the columns id, time and state, and the population's covariates.
    """
    sample = sample_of(population)
    origin = sample.episodes.origin
    episode, age = _recruit(sample, date=date, state=None, n=n, birth=birth, seed=seed)
    frame = _visit_frame(sample, episode, age, sample.graph.column(origin[episode]))
    return Survey(frame, initial_state=sample.states[origin[0]], birth=birth)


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

    Returns
    -------
    PrevalentCohort
        With the columns id, time and state, the population's covariates, and onset_<state> for
        each state that is recalled.
    """
    sample = sample_of(population)
    graph = sample.graph
    rows = sample.episodes
    recruited, age = _recruit(sample, date=date, state=state, n=n, birth=birth, seed=seed)
    last = np.flatnonzero(rows.last)[rows.subject[recruited]]
    member, time = _schedule(age, rows.stop[last], visit_every)
    episode = recruited[member]
    while (passed := (time > rows.stop[episode]) & (episode < last[member])).any():
        episode[passed] += 1

    last_visit = np.maximum.reduceat(time, np.flatnonzero(np.diff(member, prepend=-1)))
    followed_on = np.flatnonzero(rows.stop[last] > last_visit)
    closing = last[followed_on]
    labels = np.array([*graph.states, _ALIVE], dtype=object)  # NO_STATE picks the last.
    frame = _visit_frame(
        sample,
        episode=np.append(episode, closing),
        time=np.append(time, rows.stop[closing]),
        state=labels[np.append(rows.origin[episode], rows.target[closing])],
    )
    onsets = {}
    for entered, ages in _recalled_onsets(rows, recruited).items():
        label = graph.states[entered]
        onsets[label] = f"onset_{label}"
        frame[onsets[label]] = ages[np.append(member, followed_on)]
    return PrevalentCohort(
        frame,
        initial_state=graph.states[rows.origin[0]],
        onsets=onsets,
        exact=[graph.states[dead] for dead in graph.absorbing],
        sets={_ALIVE: [graph.states[living] for living in graph.transient]},
        birth=birth,
    )


def _recruit(
    sample: Sample,
    *,
    date: float,
    state: Hashable | None,
    n: int | None,
    birth: str,
    seed: int | None,
) -> tuple[Positions, Floats]:
    """The episode that each sampled subject is in at the date, and the subject's age then."""
    require_columns(sample.covariates, [("birth", birth)])
    rows = sample.episodes
    if (rows.start[rows.first] != 0).any() or np.ptp(rows.origin[rows.first]):
        raise ValueError("A population is followed from age 0, with everyone born in one state.")
    age = check_number("date", date) - numbers(sample.covariates, birth)[rows.row]
    is_eligible = (rows.start < age) & (age <= rows.stop)
    if state is not None:
        is_eligible &= rows.origin == sample.graph.state(state)
    eligible = np.flatnonzero(is_eligible)
    n = eligible.size if n is None else check_count("n", n, 1)
    if not 0 < n <= eligible.size:
        raise ValueError(
            f"Only {eligible.size:,} can be sampled at {shown(date)}. Simulate more, or change the "
            "date."
        )
    generator = np.random.default_rng(checked_seed(seed))
    chosen = np.sort(generator.choice(eligible, n, replace=False))
    return chosen, age[chosen]


def _schedule(first: Floats, end: Floats, visit_every: float | None) -> tuple[Positions, Floats]:
    """The member and the age of each visit, from recruitment until before follow-up ends."""
    if visit_every is None:
        return np.arange(first.size), first
    gap = check_number("visit_every", visit_every, positive=True)
    counts = np.maximum(np.ceil((end - first) / gap), 1).astype(np.int64)
    member = np.repeat(np.arange(first.size), counts)
    return member, first[member] + runs(np.zeros_like(counts), counts) * gap


def _recalled_onsets(rows: Episodes, recruited: Positions) -> dict[int, Floats]:
    """By state, the age at which each member first entered it, if that was before recruitment."""
    first = np.flatnonzero(rows.first)[rows.subject[recruited]]
    past = runs(first, recruited - first)
    member = np.repeat(np.arange(recruited.size), recruited - first)
    onsets = {}
    for state in np.setdiff1d(rows.target[past], [NO_STATE]).tolist():
        enters = rows.target[past] == state
        onsets[state] = np.full(recruited.size, np.nan)
        np.fmin.at(onsets[state], member[enters], rows.stop[past[enters]])
    return onsets


def _visit_frame(sample: Sample, episode: Positions, time: Floats, state: Any) -> pd.DataFrame:
    rows = sample.episodes
    covariates = sample.covariates.take(rows.row[episode]).reset_index(drop=True)
    seen = pd.DataFrame({"id": sample.ids[rows.subject[episode]], "time": time, "state": state})
    return seen.join(covariates.drop(columns=list(seen), errors="ignore"))
