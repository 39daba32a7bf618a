"""The layouts of a table: what builds each, and which of its options name columns."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from msengine.data.graph import as_list
from msengine.data.histories import Histories
from msengine.data.visits import PrevalentCohort, Survey, Visits
from msengine.io.r_layouts import from_lexis, from_msdata


@dataclass(frozen=True)
class FileLayout:
    build: Callable[..., Histories | Visits]
    times: tuple[str, ...]
    states: tuple[str, ...] = ()
    gap_is_censoring: bool = False  # in the last of the columns of states

    @cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The options, with those that are passed on to `Histories`."""
        declared = dict(list(inspect.signature(self.build).parameters.items())[1:])
        if declared.pop("options", None) is None:
            return declared
        shared = list(inspect.signature(Histories).parameters.items())[6:]
        return dict(shared) | declared

    def named(self, options: Mapping[str, Any], *names: str) -> list[Any]:
        """The values of these options, with their defaults."""
        known = self.parameters
        return [options.get(name, known[name].default) for name in names if name in known]

    def time_columns(self, options: Mapping[str, Any]) -> list[str]:
        found = []
        for value in self.named(options, *self.times):
            found += (
                [as_list(columns)[0] for columns in value.values() if columns]
                if isinstance(value, Mapping)
                else [value]
            )
        return list(dict.fromkeys(name for name in found if isinstance(name, str)))

    def numeric_columns(self, options: Mapping[str, Any]) -> list[str]:
        events = options.get("events")
        statuses = (
            [n for columns in events.values() for n in as_list(columns)[1:2]]
            if isinstance(events, Mapping)
            else []
        )
        named = self.named(options, "weights", "birth", "status", "duration")
        others = [name for name in named if isinstance(name, str)]
        return [*self.time_columns(options), *statuses, *others]

    def id_columns(self, options: Mapping[str, Any]) -> list[str]:
        return [name for name in self.named(options, "id", "cluster") if isinstance(name, str)]

    def columns(self, options: Mapping[str, Any]) -> list[str]:
        states = self.named(options, *self.states)
        return [*self.id_columns(options), *states, *self.numeric_columns(options)]


_FROM_AND_TO = ("from_state", "to_state")
VISIT_LAYOUTS = ("visits", "survey", "cohort")
LAYOUTS = {
    "episodes": FileLayout(Histories, ("start", "stop"), _FROM_AND_TO, gap_is_censoring=True),
    "wide": FileLayout(Histories.from_wide, ("entry", "events", "exit")),
    "events": FileLayout(
        Histories.from_events, ("entry", "time", "exit"), ("state",), gap_is_censoring=True
    ),
    "dates": FileLayout(Histories.from_dates, ("entry", "events", "exit", "scales")),
    "msdata": FileLayout(from_msdata, ("start", "stop"), _FROM_AND_TO),
    "lexis": FileLayout(from_lexis, (), _FROM_AND_TO),
    "visits": FileLayout(Visits, ("time",), ("state",)),
    "survey": FileLayout(Survey, ("time",), ("state",)),
    "cohort": FileLayout(PrevalentCohort, ("time", "onsets"), ("state",)),
}
