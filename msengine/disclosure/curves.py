"""Curves, which are shown at the times that leave enough people behind every step."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair, as_list
from msengine.data.groups import about
from msengine.data.scales import on_scale
from msengine.disclosure import cohorts
from msengine.disclosure.coefficients import SMALL_GROUPS, events_of
from msengine.disclosure.people import Tally, enough, few, group_columns, parts_of, rows_in
from msengine.disclosure.pooling import pooled
from msengine.disclosure.rules import INFERENCE, Cleared, Request, WithheldError, found_in, only
from msengine.disclosure.terms import cells_of, design_at, term_cells
from msengine.disclosure.times import impersonal_times
from msengine_kernels.compiling import Floats, Positions

# Each of their curves belongs to one transition.
_OF_TRANSITIONS = ("nelson_aalen", "mean_events", "additive", "cumulative_hazards", "intensities")
_POOLED = (
    "Times are left out where a step would rest on too few people, or too few would remain at "
    "risk in some state, or the time is a subject's own."
)


@dataclass(eq=False)
class _Pool:
    """Curves that share a grid, and the people behind them."""

    rows: list[int] = field(default_factory=list)  # of the table
    wholes: list[Tally] = field(default_factory=list)
    parts: list[Tally] = field(default_factory=list)


def _split(rows: Episodes, cell: Positions) -> list[Episodes]:
    cells = range(cell.max(initial=-1) + 1)
    return [rows.part(cell == number) for number in cells] if len(cells) > 1 else []


def _levels(fit: Request, rows: Episodes, s: float, *, at_landmark: bool) -> Iterator[Episodes]:
    """A regression curve can be that of one level of a factor, or of one cell of several."""
    read = rows[rows.first] if at_landmark else rows
    times = np.maximum(read.start, s) if at_landmark else read.stop
    for coding in {coding.formula: coding for coding in fit.made._codings}.values():
        design = np.nan_to_num(design_at(coding, fit.sample, read, times))
        for found in term_cells(coding, design):
            of_rows = found.cell[np.cumsum(rows.first) - 1] if at_landmark else found.cell
            yield from _split(rows, of_rows)


def _strata(fit: Request, rows: Episodes) -> Iterator[Episodes]:
    given = fit.options.get("strata")
    for columns in given.values() if isinstance(given, dict) else [given]:
        names = as_list(columns)
        table = fit.sample.spelled(names).covariates
        yield from _split(rows, cells_of([table[n].to_numpy()[rows.row] for n in names], len(rows)))


def _subsets(fit: Request, rows: Episodes, s: float, part: pd.DataFrame) -> Iterator[Episodes]:
    """The people whose own steps could be told from the curves."""
    sample = fit.sample
    name = fit.origin.name
    yield from _strata(fit, rows)
    if name in ("direct_regression", "pseudo_regression", "additive"):
        yield from _levels(fit, rows, s, at_landmark=name != "additive")
    if name == "adjusted_probabilities":
        treatment = sample.spelled(fit.options["treatment"]).covariates[fit.options["treatment"]]
        arms = pd.factorize(treatment.to_numpy()[rows.row[rows.first]], use_na_sentinel=False)[0]
        yield from _split(rows, arms[np.cumsum(rows.first) - 1])
    if name in ("ever_visited", "accuracy", "pseudo_regression"):  # They can count first entries.
        for state in part["to"].unique():
            yield rows.through(rows.target == sample.graph.state(state))


def _on_reset_clock(fit: Request, rows: Episodes, s: float) -> Iterator[Episodes]:
    clock = fit.options.get("clock")
    if "reset" in (clock.values() if isinstance(clock, dict) else [clock]):
        shift = (s if np.isfinite(s) else 0.0) - rows.entered
        yield replace(rows, start=rows.start + shift, stop=rows.stop + shift)


def _followed_pairs(
    request: Request, fit: Request, rows: Episodes, part: pd.DataFrame
) -> tuple[list[Pair] | None, pd.DataFrame]:
    """Curves of single transitions need no others, and one with few events is left out."""
    if request.origin.name not in _OF_TRANSITIONS or not {"from", "to"} <= set(part):
        return None, part
    sample = fit.sample
    pairs = []
    kept = []
    for labels, curves in parts_of(part, ["from", "to"]):
        if enough(sample, events_of(sample, rows, labels).subject, request.minimum):
            pairs.append((sample.graph.state(labels["from"]), sample.graph.state(labels["to"])))
            kept += list(curves.index)
    # The mean number of events depends on the chance of being at risk, and so on all transitions.
    return None if request.origin.name == "mean_events" else pairs, part.loc[kept]


def _pools(request: Request, fit: Request, withheld: list[str]) -> Iterator[_Pool]:
    """One for each group, or for each of its starting states if those have their own people."""
    sample = fit.sample
    frame = request.frame
    at_landmark = cohorts.uses_landmarks(fit.origin, frame)
    apart = ["from"] if at_landmark and "from" in frame else []
    for group, of_group in parts_of(frame, group_columns(fit.origin, frame)):
        everyone = rows_in(sample, group)
        if not enough(sample, everyone.subject, request.minimum):
            withheld.append(SMALL_GROUPS)
            continue
        pairs, followed = _followed_pairs(request, fit, everyone, of_group)
        if len(followed) < len(of_group):
            withheld.append(about(group, "Transitions with too few events are left out."))
        for start, of_start in parts_of(followed, apart):
            pool = _Pool()
            for labels, part in parts_of(of_start, ["s"] if "s" in frame else []):
                s = cohorts.start_of(sample, labels, request.origin)
                rows = cohorts.at_landmark(sample, everyone, s, start) if at_landmark else everyone
                subsets = list(_subsets(fit, rows, s, part)) if len(rows) else []
                if not enough(sample, rows.subject, request.minimum) or any(
                    few(sample, some.subject, request.minimum) for some in subsets
                ):
                    reason = "Curves are left out whose cohort, arm, stratum or level is too small."
                    withheld.append(about(group, reason))
                    continue
                if at_landmark and fit.origin.name in ("adjusted_probabilities", "accuracy"):
                    subsets.append(everyone)
                subsets += [new for r in (rows, *subsets) for new in _on_reset_clock(fit, r, s)]
                pool.rows += list(part.index)
                pool.wholes.append(Tally(sample, rows, s, pairs))
                pool.parts += [Tally(sample, some, s, pairs) for some in subsets]
            if pool.rows:
                yield pool


def _together(pools: list[_Pool]) -> list[_Pool]:
    joint = _Pool()
    for pool in pools:
        joint.rows += pool.rows
        joint.wholes += pool.wholes
        joint.parts += pool.parts
    return [joint] if pools else []


def _kept_rows(request: Request, fit: Request, pool: _Pool, *, counted: bool) -> Positions:
    """A later landmark is a time of the grid too, as curves from two of them can be divided."""
    part = request.frame.loc[pool.rows]
    starts = part["s"].to_numpy(dtype=np.float64) if "s" in part else np.empty(0)
    times = np.unique(np.append(part["time"].to_numpy(dtype=np.float64), np.unique(starts)[1:]))
    times = times[np.isfinite(times) & impersonal_times(times, fit.sample, request.minimum)]
    exact = fit.sample.clock.snap(times)
    kept = times[pooled(exact, pool.wholes, pool.parts, request.minimum, counted=counted)]
    shown = part["time"].isin(kept).to_numpy()
    if starts.size:
        distinct = np.unique(starts)
        usable = impersonal_times(distinct, fit.sample, request.minimum)
        usable[1:] &= np.isin(distinct[1:], kept)
        shown = shown & np.isin(starts, distinct[usable])
    return np.asarray(part.index[shown])


def _at_risk(request: Request, frame: pd.DataFrame) -> pd.DataFrame | None:
    """At some of the times of the curves: those that also hide how many enter and are lost."""
    if frame.empty or not cohorts.has_numbers_at_risk(request.origin):
        return None
    tables = []
    for labels, tally in cohorts.risk_sets(request.origin, frame):
        own = frame[found_in(frame, pd.DataFrame([labels]), list(labels))]
        times: Floats = np.unique(own["time"].to_numpy(dtype=np.float64))
        times = times[:: -(-times.size // (cohorts.AT_RISK_TIMES + 1))]
        exact = request.sample.clock.snap(times)
        kept = times[pooled(exact, [tally], [], request.minimum, counted=True)]
        tables.append(cohorts.risk_table(labels, tally, kept))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(at_risk=request.rules.rounded(table["at_risk"]).astype(np.int64))


def clear_curves(request: Request, fit: Request | None = None, *, counted: bool = False) -> Cleared:
    """`fit` is the model whose people stand behind a prediction."""
    fit = fit or request
    if any(fit.options.get(name) is not None for name in ("window", "standard")):
        raise WithheldError("The people in each period window or age stratum are not counted.")
    if any(name in fit.sample.scales for name in group_columns(fit.origin, request.frame)):
        raise WithheldError("The people in groups by a time scale are not counted.")
    withheld: list[str] = []
    pools = list(_pools(request, fit, withheld))
    shown = np.zeros(len(request.frame), dtype=bool)
    for pool in _together(pools) if request.together else pools:
        kept = _kept_rows(request, fit, pool, counted=counted)
        shown[kept] = True
        if kept.size < len(pool.rows):
            withheld.append(_POOLED)
    frame = only(request.frame, "estimate", (*INFERENCE, "count") if counted else INFERENCE)
    frame = frame[shown & frame["estimate"].notna()]
    return Cleared(frame, withheld, _at_risk(request, frame))


def clear_state_counts(request: Request) -> Cleared:
    scale = request.options.get("time_scale") or request.options.get("scale")
    sample = request.sample
    if scale not in (None, "current_time"):
        sample = on_scale(sample, scale)
    moved = replace(request, origin=replace(request.origin, sample=sample))
    cleared = clear_curves(moved, counted=True)
    frame = cleared.frame
    keys: list[Any] = [*group_columns(request.origin, frame), "time"]
    # Weights can make a count look small that is not.
    looks_small = frame[(frame["count"] > 0) & (frame["count"] < request.minimum)]
    frame = frame[~found_in(frame, looks_small, keys)].copy()
    if request.rules.rounding:
        frame["count"] = request.rules.rounded(frame["count"])
        totals = frame.groupby(keys, observed=True, dropna=False)["count"].transform("sum")
        frame["estimate"] = frame["count"] / totals
    return Cleared(frame, cleared.withheld)
