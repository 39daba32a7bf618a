"""Baseline tables, whose counts add up both down each variable and across the groups.

A line is withheld in all its groups, along with other lines of its variable until each group has
none or enough people in them. Then sums in neither direction tell more than that.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from msengine.data.sample import Sample
from msengine.data.selecting import sample_in
from msengine.disclosure.people import parts_of, people_by_cell, rows_in, small
from msengine.disclosure.rules import SMALL_GROUPS, Cleared, Request
from msengine.disclosure.suppression import hidden_lines
from msengine.disclosure.times import coarse_decimals
from msengine_kernels.compiling import Floats

_QUARTILES = ["median", "lower_quartile", "upper_quartile"]
_DIFFERENCE = "standardized_difference"
_SUMMARIES = ["mean", "sd", *_QUARTILES, _DIFFERENCE]
_KEYS = ["group", "variable", "level", "kind"]
_BLURRED = "Where counts are rounded or withheld, means are rounded to two digits of their SD."
_SOLVABLE = 3  # A size, a mean and a variance give the counts of so many values.


def _distributions(
    request: Request, sample: Sample, name: str, groups: list[str]
) -> Iterator[tuple[Floats, Floats]]:
    """For each group, the distinct values at entry in order, and how many people have each."""
    entries = sample.episodes.first
    sample = sample.changed(episodes=sample.episodes[entries])
    named = {group: rows_in(sample, request.made._groups.get(group, {})) for group in groups}
    for group, rows in named.items():
        if group not in request.made._groups and request.made._groups:
            rows = type(rows).joined([some for other, some in named.items() if other != group])
        values = sample.covariates[name].to_numpy(np.float64, na_value=np.nan)[rows.row]
        codes, distinct = pd.factorize(values, sort=True)
        yield distinct, people_by_cell(sample, codes, rows.subject, distinct.size)


def _clear_numbers(
    request: Request, sample: Sample, line: pd.DataFrame, *, hides_counts: bool
) -> pd.DataFrame:
    """A quartile in full is someone's value, and a mean in full gives away its denominator."""
    line = line.copy()
    minimum = request.minimum
    found = _distributions(request, sample, line["variable"].iloc[0], list(line["group"]))
    for place, (values, people) in zip(line.index, found, strict=True):
        if not values.size:
            continue
        exceptions = people if values.size <= _SOLVABLE else people.sum() - people.max()
        if people.sum() < minimum or np.any(small(exceptions, minimum)):
            line[_SUMMARIES] = np.nan
            return line
        decimals = coarse_decimals(line.at[place, "sd"])
        for name in ("mean", "sd", *_QUARTILES) if hides_counts else _QUARTILES:
            line.at[place, name] = round(line.at[place, name], decimals)
        # A quartile must have enough people on either side, and be no minimum or maximum.
        quartiles = line.loc[place, _QUARTILES].to_numpy(dtype=np.float64)
        sides = [
            people[side(values, at)].sum() for at in quartiles for side in (np.less, np.greater)
        ]
        if min(sides) < minimum:
            line.loc[place, _QUARTILES] = np.nan
    if line["median"].isna().any():
        line[_QUARTILES] = np.nan
    return line


def _clear_variable(
    request: Request, sample: Sample, part: pd.DataFrame, withheld: list[str]
) -> pd.DataFrame:
    groups = part["group"].nunique()
    counts = part["count"].to_numpy(dtype=np.float64).reshape(-1, groups)
    hidden = np.repeat(hidden_lines(counts, request.minimum), groups)
    kind = part["kind"].to_numpy()
    is_numeric = kind == "numeric"
    part = part.astype({"count": np.float64})
    name = part["variable"].iloc[0]
    if is_numeric.any():
        before = part.loc[is_numeric, ["mean", "median"]].count().sum()
        hides_counts = bool(hidden.any() or request.rules.rounding)
        part[is_numeric] = _clear_numbers(
            request, sample.spelled(name), part[is_numeric], hides_counts=hides_counts
        )
        withheld += [_BLURRED] if hides_counts else []
        if part.loc[is_numeric, ["mean", "median"]].count().sum() < before:
            withheld.append(f"Summaries of {name} rest on too few people, or lie at its extremes.")
    if request.rules.rounding:
        part["count"] = request.rules.rounded(part["count"])
        among = part["count"].where(kind == "level", 0).groupby(part["group"]).transform("sum")
        everyone = part["count"].groupby(part["group"]).transform("sum")
        shares = part["count"] / np.where(kind == "level", among, everyone)
        # Rounded counts that are withheld must not return as part of a denominator.
        is_known = not (sample.has_sampling_weights or hidden.any())
        part["percent"] = (100 * shares).where(~is_numeric & is_known)
    part["percent"] = part["percent"].round(1)
    part[_DIFFERENCE] = part[_DIFFERENCE].round(request.rules.difference_decimals)
    if hidden.any():
        withheld.append(f"Counts of {name} are too small, or would give away those that are.")
        part.loc[hidden, ["count", "percent"]] = np.nan
        part.loc[hidden & ~is_numeric, _DIFFERENCE] = np.nan
        if (hidden & (kind == "missing")).any():  # The denominators would give it away.
            part.loc[~is_numeric, ["percent", _DIFFERENCE]] = np.nan
    # The name of a level is itself a fact about those who have it.
    most = np.repeat(counts.max(axis=1), groups)
    return part[np.where(kind == "level", most >= request.minimum, (most > 0) | is_numeric)]


def clear_baseline(request: Request) -> Cleared:
    frame = request.frame[[*_KEYS, "count", "percent", *_SUMMARIES]].copy()
    sample = sample_in(request.origin.source).spelled(request.options.get("by"))
    sizes = frame[frame["kind"] == "subjects"]
    withheld = []
    too_small = set(sizes.loc[sizes["count"] < request.minimum, "group"])
    if too_small:
        withheld.append(f"{SMALL_GROUPS} So is the column of everyone.")
        named = list(request.made._groups)
        frame = frame[frame["group"].isin(set(named) - too_small)].copy()
        if named and named[0] in too_small:
            frame[_DIFFERENCE] = np.nan
    if frame.empty:
        return Cleared(frame, withheld)
    sizes = frame[frame["kind"] == "subjects"]
    parts = [sizes.assign(count=request.rules.rounded(sizes["count"].astype(np.float64)))]
    for _, part in parts_of(frame[frame["kind"] != "subjects"], ["variable"]):
        parts.append(_clear_variable(request, sample, part, withheld))
    return Cleared(pd.concat(parts), withheld)
