"""Which people stand behind a curve, and how many of them are at risk."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.sample import Sample
from msengine.disclosure.origins import Origin, origin_of
from msengine.disclosure.people import group_columns, parts_of, present, rows_in
from msengine.disclosure.tallies import PeopleTally
from msengine.disclosure.times import round_times
from msengine_kernels.compiling import Floats

AT_RISK_TIMES = 7
_ALWAYS_AT_A_LANDMARK = (
    "direct_regression",
    "pseudo_regression",
    "adjusted_probabilities",
    "accuracy",
)
_LANDMARK_METHODS = ("landmark", "pepe", "km_weighted", "km_complement")
_WITH_NUMBERS_AT_RISK = (
    *("transition_probabilities", "state_occupation", "prevalence", "ever_visited"),
    *("time_in_state", "mean_events", "nelson_aalen", "smoothed_hazards"),
    *("adjusted_probabilities", "net_survival", "expected_survival", "life_years_lost"),
)


def uses_landmarks(origin: Origin, frame: pd.DataFrame) -> bool:
    """Only those who are under observation at s count."""
    if origin.name == "pseudo_regression":
        return "from" in frame
    if origin.name in ("ever_visited", "time_to_state") and "from" in frame:
        return origin.options.get("method") != "aalen_johansen"
    return origin.name in _ALWAYS_AT_A_LANDMARK or origin.options.get("method") in _LANDMARK_METHODS


def cohort_columns(origin: Origin, frame: pd.DataFrame) -> list[str]:
    """The columns that tell apart the people behind the curves, besides their groups."""
    return present(frame, "s", "from") if uses_landmarks(origin, frame) else []


def start_of(sample: Sample, labels: Mapping[str, Any], origin: Origin) -> float:
    """Minus infinity if the curves take in all of follow-up."""
    s = labels.get("s", origin.options.get("s"))
    return -np.inf if s is None or np.ndim(s) else float(sample.clock.snap(s))


def at_landmark(sample: Sample, rows: Episodes, s: float, labels: Mapping[str, Any]) -> Episodes:
    """The rows from s on of those who are observed then, in the `from` state if there is one."""
    s = s if np.isfinite(s) else rows.start.min(initial=np.inf)
    there = rows.at(s)
    if "from" in labels:
        there &= rows.origin == sample.graph.state(labels["from"])
    return rows.part(rows.of_subjects(there) & (rows.stop > s))


def until_first_entry(rows: Episodes, s: float, state: int) -> Episodes:
    """The rows after s of each subject, until it is in the state."""
    rows = rows[rows.stop > s]
    inside = rows.origin == state
    return rows[~(inside | rows.after(inside | (rows.target == state)))]


def arms_of(
    adjusted: Any, rows: Episodes, labels: Mapping[str, Any]
) -> Iterator[tuple[dict[str, Any], Episodes]]:
    """The labels and rows of each arm of a comparison. `among` gives some no weight at all."""
    for compared in adjusted._weights:
        for arm, own in enumerate(compared.labels):
            if all(own[name] == value for name, value in labels.items()):
                members = compared.subject[(compared.arm == arm) & (compared.weight > 0)]
                yield own, rows[np.isin(rows.subject, members)]


def _in_arm(sample: Sample, rows: Episodes, treatment: str, value: Any) -> Episodes:
    """The subjects who have this treatment in the first of these rows."""
    given = (sample.covariates[treatment] == value).to_numpy(dtype=bool, na_value=False)
    return rows[rows.of_subjects(rows.first & given[rows.row])]


def estimator_of(origin: Origin | None) -> Origin | None:
    """Past any selections."""
    while origin is not None and origin.name == "select":
        origin = origin_of(origin.source)
    return origin


def has_numbers_at_risk(origin: Origin | None) -> bool:
    return (
        origin is not None
        and origin.sample is not None
        and origin.name in _WITH_NUMBERS_AT_RISK
        and origin.options.get("window") is None
    )


def risk_sets(origin: Origin, curves: pd.DataFrame) -> Iterator[tuple[dict[str, Any], PeopleTally]]:
    """For each set of people behind the curves that have these labels."""
    sample = origin.sample
    assert sample is not None
    groups = group_columns(origin, curves)
    treatment = origin.options.get("treatment")
    arms = [str(treatment)] if treatment in curves else []
    cohorts = cohort_columns(origin, curves)
    for group, of_group in parts_of(curves, groups):
        everyone = rows_in(sample, group)
        for labels, part in parts_of(of_group, [*arms, *cohorts]):
            s = start_of(sample, {"s": part["s"].min()} if "s" in part else {}, origin)
            rows = everyone
            if uses_landmarks(origin, curves):
                rows = at_landmark(sample, rows, s, labels)
            for name in arms:
                rows = _in_arm(sample, rows, name, labels[name])
            yield group | labels, PeopleTally(sample, rows, s)


def risk_table(labels: Mapping[str, Any], tally: PeopleTally, times: Floats) -> pd.DataFrame:
    """At these ascending times."""
    counts = tally.at_risk(tally.sample.clock.snap(times))
    states = [tally.sample.states[state] for state in tally.states]
    columns = {
        "state": pd.Index(states, tupleize_cols=False).repeat(times.size),
        "time": np.tile(times, len(states)),
        "at_risk": np.rint(counts.ravel()).astype(np.int64),
    }
    return pd.DataFrame(dict(labels) | columns)


def numbers_at_risk(
    origin: Origin | None, curves: pd.DataFrame, times: Floats | None, end: float
) -> pd.DataFrame | None:
    """For the curves that have these labels; by default at round times up to `end`."""
    origin = estimator_of(origin)
    if origin is None or not has_numbers_at_risk(origin):
        return None
    sets = list(risk_sets(origin, curves))
    if times is None:
        times = round_times(min(tally.first_time for _, tally in sets), end, AT_RISK_TIMES)
    ascending = np.unique(times)
    tables = [risk_table(labels, t, ascending[ascending >= t.begin]) for labels, t in sets]
    return pd.concat(tables, ignore_index=True)
