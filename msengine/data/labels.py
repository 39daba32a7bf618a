"""The user's words for columns, levels, states and time, which pass from data to results."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from msengine.data.graph import plain_label
from msengine.data.wording import listed, require_columns, shown, suggestion

_TRUTHS = {"true": "1", "false": "0"}


@dataclass(frozen=True, kw_only=True)
class Labels:
    """Levels and states are found by `key_of`. Nothing here changes a number or `to_frame()`."""

    columns: dict[str, str] = field(default_factory=dict)
    levels: dict[str, dict[str, str]] = field(default_factory=dict)
    states: dict[str, str] = field(default_factory=dict)
    time_unit: str | None = None
    # The rest is learned on the way to a result. First the levels of each factor of the formulas,
    # of which a numeric one has none, and the level that the others are compared with.
    factors: dict[str, list[Any]] = field(default_factory=dict)
    references: dict[str, Any] = field(default_factory=dict)
    first_breaks: dict[str, float] = field(default_factory=dict)  # of a model's banded scales
    # The breaks of each column that holds the starts of bands.
    bands: dict[str, list[float]] = field(default_factory=dict)
    profiles: dict[Hashable, dict[str, Any]] = field(default_factory=dict)

    def updated(self, other: "Labels") -> "Labels":
        """With what `other` says in place of its own."""
        levels = {name: self.levels.get(name, {}) | new for name, new in other.levels.items()}
        return Labels(
            columns=self.columns | other.columns,
            levels=self.levels | levels,
            states=self.states | other.states,
            time_unit=other.time_unit or self.time_unit,
            factors=self.factors | other.factors,
            references=self.references | other.references,
            first_breaks=self.first_breaks | other.first_breaks,
            bands=self.bands | other.bands,
            profiles=other.profiles or self.profiles,
        )

    def _check(self) -> None:
        for name, words in (("columns", self.columns), ("states", self.states)):
            _words(name, words)
        for words in self.levels.values():
            _words("levels", words)
        _check_unit(self.time_unit)


def key_of(value: Any) -> str:
    """A plan can only write a level as text, so 1, 1.0, True, "1" and "true" are one level."""
    text = str(plain_label(value))
    return _TRUTHS.get(text.lower(), text)


class Labelled:
    """Data, a result or a model, with the words in which it is shown."""

    _labels = Labels()

    def label(
        self,
        *,
        columns: Mapping[str, str] | None = None,
        levels: Mapping[str, Mapping[Any, str]] | None = None,
        states: Mapping[Any, str] | None = None,
        time_unit: str | None = None,
    ) -> Self:
        """Give the words for printouts, tables and plots, here and in all that is made from this.

        Options and `to_frame()` go on using the names and values of the data.

        Parameters
        ----------
        columns : dict, optional
            A label for each column, as in {"grade": "Tumour grade"}. "time" names the time axis.
        levels : dict, optional
            For each column the labels of its values, as in {"hormon": {0: "No", 1: "Yes"}}.
        states : dict, optional
            A label for each state.
        time_unit : str, optional
            The unit that the times are in, such as "days". No time is converted.

        Returns
        -------
        Histories, Visits, result or model
            A copy, which keeps the earlier labels that these do not replace.

        Examples
        --------
        >>> h = ms.simulate_registry(1000, seed=1)
        >>> h = h.label(columns={"sex": "Sex"}, levels={"sex": {0: "female", 1: "male"}})
        >>> ms.cox(h, "sex", transitions="healthy->ill").table().to_frame()["Term"].tolist()
        ['Sex: female (reference)', 'Sex: male against female']
        """
        _check_unit(time_unit)
        if not isinstance(levels or {}, Mapping):
            raise ValueError("levels= takes a dict for each column, as in {'sex': {0: 'female'}}.")
        given = Labels(
            columns=_words("columns", columns),
            levels={
                str(name): _by_key(f"levels of {name!r}", words)
                for name, words in (levels or {}).items()
            },
            states=_by_key("states", states),
            time_unit=time_unit,
        )
        self._check_labels(given)
        new = copy.copy(self)
        new._labels = self._labels.updated(given)
        return new

    def _check_labels(self, given: Labels) -> None:
        """Data refuse labels for what they lack. A result cannot know all that its data had."""

    def _handed_on(self, variables: Iterable[str]) -> Labels:
        """The labels of what is made from this, whose formulas have these variables."""
        return self._labels

    @property
    def _variables(self) -> list[str]:
        """Of a model's formulas."""
        return []

    @property
    def _inputs(self) -> set[str]:
        """The columns that a model's predictions read, by whose values profiles are named."""
        return set(self._variables)

    @property
    def _has_bands_in_columns(self) -> bool:
        """The bands that its `breaks` made are keys of its rows, and not its time axis."""
        return False


class LabelledData(Labelled):
    """Histories or visits in memory."""

    @property
    def _columns(self) -> pd.DataFrame:
        raise NotImplementedError

    def _handed_on(self, variables: Iterable[str]) -> Labels:
        """A result keeps nothing of its data, so what only they can tell is noted now."""
        columns = {str(name).casefold(): name for name in self._columns}
        with_words = {name.casefold() for name in self._labels.levels}
        levels = {}
        for name in variables:
            column = None if name.casefold() in with_words else columns.get(name.casefold())
            if column is not None and (words := _two_levels(self._columns[column])):
                levels[name] = words
        return Labels(levels=levels).updated(self._labels)


def _two_levels(column: pd.Series) -> dict[str, str]:
    if column.dtype.kind == "b":
        return {"0": "no", "1": "yes"}
    if column.dtype.kind in "iuf":
        is_plain = isinstance(column.dtype, np.dtype)
        values = column.to_numpy() if is_plain else column.to_numpy(np.float64, na_value=np.nan)
        for part in (values[:100], values):
            if not np.isnan(part[(part != 0) & (part != 1)]).all():
                return {}
        return {"0": "0", "1": "1"}
    return {}


def labels_of(thing: object) -> Labels:
    return thing._labels if isinstance(thing, Labelled) else Labels()


def set_labels(thing: Labelled, labels: Labels) -> None:
    """For an object that was just made, and that nobody else holds."""
    thing._labels = labels


def on_time_scale(labels: Labels, scale: str) -> Labels:
    return replace(labels, columns=labels.columns | {"time": scale})


def check_against(given: Labels, covariates: pd.DataFrame, states: Any, others: Any = ()) -> None:
    """Refuse a misspelt name. A code book may list levels that do not occur, if some do."""
    by_case = {str(name).casefold(): name for name in covariates}
    for option, names in (("columns", given.columns), ("levels", given.levels)):
        unknown = [name for name in names if name.casefold() not in by_case and name not in others]
        require_columns(covariates, [(option, name) for name in unknown])
    for name, words in given.levels.items():
        if name.casefold() not in by_case:
            continue
        column = covariates[name if name in covariates else by_case[name.casefold()]]
        seen = column.dropna().unique()
        if words and len(seen) and not any(key_of(value) in words for value in seen):
            raise ValueError(
                f"{name!r} has none of the levels {listed(words)}. Its values are {listed(seen)}."
            )
    known = [key_of(state) for state in states]
    for state in given.states:
        if state not in known:
            raise ValueError(
                f"There is no state {shown(state)} to label. The states are {listed(states)}."
                + suggestion(state, states)
            )


def _words(option: str, given: Any) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(f"Give the labels of {option} as a dict, not {given!r}.")
    for name, label in given.items():
        if not isinstance(label, str) or not label.strip():
            raise ValueError(f"Among the {option}, the label of {shown(name)} must be some text.")
    return {str(name): label for name, label in given.items()}


def _by_key(option: str, given: Any) -> dict[str, str]:
    words = list(_words(option, given).values())
    if twice := [word for word in dict.fromkeys(words) if words.count(word) > 1]:
        raise ValueError(
            f"Several {option} have the label {twice[0]!r}, so their rows could not be told "
            "apart. Give each its own, or merge them in the data."
        )
    return {key_of(value): label for value, label in (given or {}).items()}


def _check_unit(unit: Any) -> None:
    if unit is not None and not (isinstance(unit, str) and unit.strip()):
        raise ValueError(f"time_unit must be a word such as 'days', not {unit!r}.")
