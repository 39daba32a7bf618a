"""What a result's numbers, terms, groups, profiles and times are called, wherever they are read."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from msengine.data.labels import Labels, key_of
from msengine.data.term_words import TermWords

_LOG = "Log "
_STATE_COLUMNS = ("from", "to", "state")
_DURATIONS = ("time", "mean time", "time in state", "mean time in state")
_RATES = ("rate", "intensity", "intensity among survivors")
_HEADINGS = {
    "se": "SE",
    "p_value": "P value",
    "df": "df",
    "aic": "AIC",
    "loglik": "Log likelihood",
    "loglik_null": "Null log likelihood",
}
_PLAIN_HEADINGS = (
    *("from", "to", "term", "profile", "test", "hypothesis", "measure", "quantile", "statistic"),
    *("lower", "upper", "band_lower", "band_upper", "band_start"),
    *("events", "observed", "expected", "count", "subjects", "at_risk", "effective_size"),
)
_OWN_VALUES = {
    "test": {"likelihood_ratio": "likelihood ratio", "wald": "Wald", "aalen": "Aalen"},
    "measure": {
        "auc": "AUC",
        "brier": "Brier score",
        "null_brier": "Brier score without covariates",
        "brier_gain": "Relative gain in the Brier score",
        "observed_expected": "Observed / expected",
    },
}


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


@dataclass(frozen=True)
class Naming:
    """A quantity whose name begins with "Log " is read as its exponential."""

    labels: Labels = field(default_factory=Labels)
    quantity: str = "Estimate"  # of the numbers in `to_frame()`
    axis_column: str = "time"
    axis_name: str = "Time"
    confidence_level: float = 0.95

    @cached_property
    def words(self) -> TermWords:
        return TermWords(self.labels)

    @property
    def exponentiated(self) -> bool:
        return self.quantity.startswith(_LOG)

    @property
    def estimate(self) -> str:
        """Of the numbers as people read them, with their unit."""
        name = _capitalised(self.quantity.removeprefix(_LOG))
        kind = name.lower().removeprefix("difference in ").removeprefix("discounted ")
        if kind in _RATES:
            return self._per_time(name)
        return self.timed(name) if kind in _DURATIONS else name

    @property
    def axis(self) -> str:
        if self.axis_column != "time":
            return self.words.variable(self.axis_name)
        scale = self.labels.columns.get("time") if self.axis_name == "Time" else self.axis_name
        return self.timed(_capitalised(self.words.variable(scale or "time")))

    def timed(self, name: str) -> str:
        unit = self.labels.time_unit
        return f"{name} ({unit})" if unit and f"({unit})" not in name else name

    def _per_time(self, name: str) -> str:
        unit = self.labels.time_unit
        return f"{name} (per {unit.removesuffix('s') or unit})" if unit else name

    def column(self, name: Any) -> str:
        """The heading of a column of a result's table, or the label of one of the data."""
        if name == "estimate":
            return self.estimate
        if name == self.axis_column:
            return self.axis
        if name in self.labels.columns:
            return self.labels.columns[name]
        if name in _PLAIN_HEADINGS:
            return _capitalised(name.replace("_", " "))
        own = {
            "time": self.timed("Time"),
            "s": self.timed("Start"),
            "person_time": self.timed("Person-time"),
            "rate": self._per_time("Rate"),
        }
        return (_HEADINGS | own).get(name) or self.words.variable(name)

    def state(self, state: Hashable) -> str:
        return self.labels.states.get(key_of(state), str(state))

    def transition(self, origin: Hashable, target: Hashable) -> str:
        return f"{self.state(origin)} \N{RIGHTWARDS ARROW} {self.state(target)}"

    def term(self, name: str) -> str:
        if name == "Intercept" and self.exponentiated:
            return "Baseline (not a ratio)"
        return str(self.words.term(name))

    def value(self, column: Any, value: Any) -> str:
        if column in _STATE_COLUMNS and not (column == "state" and column in self.labels.levels):
            return "" if pd.isna(value) else self.state(value)
        if column == "term":
            return self.term(str(value))
        if column == "profile":
            return self._profiles.get(value, str(value))
        if value in _OWN_VALUES.get(column, ()):
            return _OWN_VALUES[column][value]
        return self.words.level(column, value)

    def describe(self, labels: Mapping[str, Any]) -> str:
        """For a legend or a heading."""
        parts = []
        for name, value in labels.items():
            if name == "from" and "to" in labels:
                parts.append(self.transition(value, labels["to"]))
            elif name == "from":
                parts.append(f"from {self.state(value)}")
            elif name == "s":
                parts.append(f"from time {self.value(name, value)}")
            elif name == "profile" and value not in self._profiles:
                parts.append(f"profile {value}")
            elif name in ("term", "profile") or (name == "to" and "from" not in labels):
                parts.append(self.value(name, value))
            elif name in self.labels.bands:
                parts.append(f"{self.words.variable(name)} {self.value(name, value)}")
            elif name != "to":
                parts.append(self._equation(name, value))
        return ", ".join(parts)

    def _equation(self, name: str, value: Any) -> str:
        return f"{self.words.variable(name)} = {self.value(name, value)}"

    @cached_property
    def _equations(self) -> dict[Hashable, list[str]]:
        return {
            profile: [self._equation(name, value) for name, value in values.items()]
            for profile, values in self.labels.profiles.items()
        }

    @cached_property
    def common_values(self) -> list[str]:
        """What all profiles share, so that their names need not say it."""
        first, *others = list(self._equations.values()) or [[]]
        return [each for each in first if all(each in other for other in others)]

    @cached_property
    def _profiles(self) -> dict[Hashable, str]:
        """By the values in which they differ. Those that the user named keep their names."""
        names = {
            profile: ", ".join(each for each in equations if each not in self.common_values)
            for profile, equations in self._equations.items()
        }
        texts = list(names.values())
        for profile, text in names.items():
            if isinstance(profile, str):
                names[profile] = profile
            elif not text:
                names[profile] = f"profile {profile}"
            elif texts.count(text) > 1:
                names[profile] = f"{text} (profile {profile})"
        return names


def varying_columns(rows: pd.DataFrame, keys: Sequence[Any]) -> list[Any]:
    """Those of the keys that tell the rows apart. A transition is named by both its ends."""
    found = {key for key in keys if rows[key].nunique(dropna=False) > 1}
    if found & {"from", "to"}:
        found |= {"from", "to"}
    return [key for key in keys if key in found]


def common_columns(rows: pd.DataFrame, keys: Sequence[Any], varying: Sequence[Any]) -> list[Any]:
    """The other keys, for a heading. A landmark of 0 goes without saying."""
    return [key for key in keys if key not in varying and (key != "s" or rows[key].iloc[0])]
