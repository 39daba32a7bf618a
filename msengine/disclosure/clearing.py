"""From a result to the values of it that may leave the server."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.groups import described
from msengine.data.times import as_numbers
from msengine.data.wording import shown
from msengine.disclosure.discounting import valuation_of
from msengine.disclosure.grids import on_a_grid
from msengine.disclosure.origins import Origin, origin_of
from msengine.disclosure.policies import policy_of
from msengine.disclosure.predictions import numbered_profiles
from msengine.disclosure.rules import Cleared, Request, Rules, WithheldError
from msengine.exceptions import collecting_warnings

_NOT_CHECKED = "Its numbers could not be checked against the people behind them."
_AT_RISK = "Each number at risk is 0 or at least the minimum, and so is each change in one."


@dataclass(frozen=True, eq=False)
class Clearance:
    """Nothing in it refers to the result, or to its data."""

    title: str
    rule: str
    cleared: Cleared
    profiles: dict[Hashable, Any] = field(default_factory=dict)  # their new names, by their old


def _profile_names(request: Request) -> dict[Hashable, Any]:
    if "profile" not in request.frame:
        return {}
    while "newdata" not in request.options and origin_of(request.origin.source) is not None:
        request = request.of_source()
    newdata = request.options.get("newdata")
    if newdata is None:
        return {}
    return numbered_profiles(request.frame, as_frame(newdata).index, request.of_source().sample.ids)


def _without_traces(frame: pd.DataFrame) -> pd.DataFrame:
    """A new table. The categories of a column, and an index, remember the rows that are gone."""
    columns = {
        name: column.astype(object).infer_objects() if column.dtype == "category" else column
        for name, column in frame.items()
    }
    return pd.DataFrame(columns).reset_index(drop=True).copy(deep=True)


def _numbers_at_risk(curves: Any, rules: Rules) -> Clearance:
    """Those beneath the exported curves. At other times they could be subtracted from these."""
    clearance = clearance_of(curves, rules)
    numbers = clearance.cleared.at_risk
    table = pd.DataFrame() if numbers is None or numbers.empty else numbers
    withheld = [*clearance.cleared.withheld, "Only those beneath the exported curves are given."]
    return Clearance("Numbers at risk", clearance.rule, Cleared(table, withheld))


def _reference_of(origin: Origin, profiles: dict[Hashable, Any]) -> str:
    """For the title of a comparison that is shown, and whose reference is therefore cleared."""
    if (reference := origin.options.get("reference")) is None:
        return ""
    if origin.name != "contrast":
        return f" against {shown(reference)}"
    if "profile" in reference:
        reference = {**reference, "profile": profiles.get(reference["profile"], 0)}
    return f", against {described(reference)}"


def clearance_of(
    made: Any, rules: Rules, times: Any = None, origin: Origin | None = None
) -> Clearance:
    """Whatever goes wrong, nothing is let through. The warnings on the way can name subjects."""
    origin = origin or origin_of(made)
    if origin is not None and origin.name == "at_risk":
        return _numbers_at_risk(origin.source, rules)
    policy = None if origin is None else policy_of(origin)
    title = policy.title if policy else ""
    rule = policy.rule if policy else "Nothing is exported whose people cannot be counted."
    if times is not None:
        if policy is not None and not policy.on_a_grid:
            raise ValueError("times= is for curves, and this result has none.")
        times = as_numbers("times", times)
    try:
        with collecting_warnings():
            request = Request.of(made, rules, origin)
            assert policy is not None
            if policy.on_a_grid:
                request = on_a_grid(request, times)
            cleared = policy.clear(request.with_episodes())
            profiles = _profile_names(request) if len(cleared.frame) else {}
    except WithheldError as error:
        return Clearance(title, rule, Cleared(pd.DataFrame(), [str(error)]))
    except (ValueError, KeyError):
        return Clearance(title, rule, Cleared(pd.DataFrame(), [_NOT_CHECKED]))
    frame = _without_traces(cleared.frame)
    if profiles:
        frame["profile"] = frame["profile"].map(profiles)
    withheld = list(dict.fromkeys(cleared.withheld))
    if frame.empty or ("term" in frame and "estimate" in frame and frame["estimate"].isna().all()):
        return Clearance(title, rule, Cleared(pd.DataFrame(), withheld or ["It has no rows."]))
    title += valuation_of(request.origin) + _reference_of(request.origin, profiles)
    at_risk = None if cleared.at_risk is None else _without_traces(cleared.at_risk)
    rule += "" if at_risk is None or at_risk.empty else f" {_AT_RISK}"
    return Clearance(
        title, rule, replace(cleared, frame=frame, withheld=withheld, at_risk=at_risk), profiles
    )
