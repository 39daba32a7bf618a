"""The options of a join, and which of them go with each kind."""

import datetime
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from msengine.data.graph import Transition, as_list
from msengine.data.joins.origins import UNITS
from msengine.data.wording import check_choice, check_number, listed, require_names

Span = float | str | datetime.timedelta
Labels = Hashable | Sequence[Hashable] | Mapping[Hashable, Hashable | Sequence[Hashable]]

_PERIODS = ("expiry", "end", "duration", "grace")
_COLUMNS = ("name", "update")
# The options of each kind, besides those that all kinds take.
KINDS = {
    "value": (*_COLUMNS, "values", "expiry", "otherwise", "same_time"),
    "ever": (*_COLUMNS, "expiry"),
    "count": ("name", *_PERIODS, "same_time"),
    "total": ("name", *_PERIODS, "values", "same_time"),
    "time_since": ("name", "since", "breaks"),
    "exposure": ("name", *_PERIODS, "overlap"),
    "state": ("name", "counting", "transitions", "absorbing", "not_allowed", "same_time"),
}
_DEFAULTS: dict[str, Any] = {
    "update": False,
    "grace": 0,
    "overlap": "merge",
    "since": "last",
    "not_allowed": "error",
}
_ONE_OF_THEM = ("first", "last")
_SPAN = re.compile(r"\s*(\d+(?:\.\d*)?)\s*([a-z]+?)s?\s*")


@dataclass(frozen=True, kw_only=True)
class JoinOptions:
    """`Histories.join` describes them."""

    time: str
    kind: str
    ids: list[str]  # the names that the column of ids may have, the likeliest first
    name: Hashable | None
    values: str | Sequence[str] | Mapping[str, str] | None
    label: str | None
    labels: Labels | None
    condition: str | None
    lag: Span
    expiry: Span | None
    same_time: str | None
    otherwise: Hashable | None
    update: bool
    since: str
    breaks: Sequence[float] | None
    end: str | None
    duration: str | None
    grace: Span
    overlap: str
    counting: Sequence[Hashable] | None
    transitions: Iterable[Transition] | None
    absorbing: Hashable | Iterable[Hashable] | None
    not_allowed: str
    on: str | None

    def __post_init__(self) -> None:
        require_names(id=self.ids[0], time=self.time)
        check_choice("kind", self.kind, KINDS)
        check_choice("update", self.update, (True, False))
        check_choice("since", self.since, _ONE_OF_THEM)
        check_choice("overlap", self.overlap, ("merge", "extend"))
        check_choice("not_allowed", self.not_allowed, ("error", "ignore"))
        for option in sorted(set().union(*KINDS.values()) - set(KINDS[self.kind])):
            if self._is_given(option):
                kinds = [kind for kind, options in KINDS.items() if option in options]
                raise ValueError(
                    f"{option}= does not go with kind={self.kind!r}, only with {listed(kinds)}."
                )
        summaries = ("mean", "min", "max") if self.kind in ("value", "total") else ()
        check_choice("same_time", self.same_time, (*_ONE_OF_THEM, *summaries, None))
        self._check_combinations()

    def _is_given(self, option: str) -> bool:
        value = getattr(self, option)
        return value != _DEFAULTS[option] if option in _DEFAULTS else value is not None

    def _check_combinations(self) -> None:
        endings = [option for option in _PERIODS[:3] if self._is_given(option)]
        if len(endings) > 1 or (not endings and (self.kind == "exposure" or self.grace != 0)):
            raise ValueError(
                "Say when a period is over with one of end= (a column of times), duration= (a "
                "column of lengths) and expiry= (one length for all)."
            )
        if self.labels is not None and self.label is None:
            raise ValueError("labels= needs label=, the column that holds them.")
        if self.labels is not None and not as_list(self.labels):
            raise ValueError("labels= is empty. Leave it out to take every label.")
        if self.update and self.otherwise is not None:
            raise ValueError("With update=True the column keeps its value. Leave out otherwise=.")
        if self.counting is not None:
            for option in ("name", "transitions", "absorbing", "same_time"):
                if self._is_given(option):
                    raise ValueError(f"{option}= does not go with counting=.")
        elif self.name is None and self.label is None and self.kind not in ("value", "total"):
            what = "state" if self.kind == "state" else "column"
            raise ValueError(
                f"Give name= for the new {what}, or label= for a column that names one in each "
                "record."
            )

    @property
    def value_columns(self) -> dict[str, str]:
        """The column of the table behind each new name."""
        given = self.values
        columns = dict(given) if isinstance(given, Mapping) else {c: c for c in as_list(given)}
        if given is not None and not columns:
            raise ValueError("values= is empty. Name a column, or leave it out to take all.")
        return columns


def as_span(option: str, value: Span, unit: str | None) -> float:
    """A length of time in the histories' unit, from a number or a text such as "30 days"."""
    seconds = value.total_seconds() if isinstance(value, datetime.timedelta) else None
    if isinstance(value, str):
        parts = _SPAN.fullmatch(value.lower())
        if parts is None or f"{parts[2]}s" not in UNITS:
            raise ValueError(
                f"{option}={value!r} is no length of time. Give a number, or a text such as "
                f"'30 days', in {listed(UNITS)}."
            )
        seconds = float(parts[1]) * UNITS[f"{parts[2]}s"]
    if seconds is None:
        span = check_number(option, value)
    else:
        span = seconds / seconds_in(unit, f"{option}={value!r}")
    if span < 0:
        raise ValueError(f"{option} cannot be negative, as that would look into the future.")
    return span


def seconds_in(unit: str | None, needed_by: str) -> float:
    if unit is None:
        raise ValueError(
            f"{needed_by} needs the unit of the histories' time. Give unit= ({', '.join(UNITS)})."
        )
    return UNITS[unit]
