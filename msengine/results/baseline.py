"""A table of the subjects' characteristics, and how a paper lays it out."""

import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msengine.data.numerals import between, decimals_for, numeral
from msengine.data.wording import check_count
from msengine.results.layout import Layout, Row
from msengine.results.report import Report
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OVERALL = "Overall"
QUARTILES = {"median": 0.5, "lower_quartile": 0.25, "upper_quartile": 0.75}
COLUMNS = [
    *("group", "variable", "level", "kind", "count", "percent", "mean", "sd", *QUARTILES),
    "standardized_difference",
]
_WITHHELD = "withheld"
_THOUSANDS_OF_A_YEAR = re.compile(r"(?<=\d)(?<![\d,]\d),(?!\d{3},)")  # the comma of 1,988


@stored("baseline_table", private=True)
class BaselineTable(Report):
    """The subjects' characteristics by group. `ms.baseline_table` makes it; users do not."""

    def __init__(
        self,
        title: str,
        notes: Iterable[str],
        table: pd.DataFrame,
        groups: dict[str, dict[str, Any]],
    ) -> None:
        super().__init__(title, notes)
        self._table = table
        self._groups = groups  # the values of each, by its name in the table

    def to_frame(self) -> pd.DataFrame:
        """One row for each group and line of the table, with everyone in the group "Overall".

        Returns
        -------
        DataFrame
            The columns group, variable, level, kind ("subjects", "level", "numeric" or "missing"),
            count, percent, mean, sd, median, lower_quartile, upper_quartile and
            standardized_difference. The count of a numeric row is of those who have a value.
        """
        return self._table.copy()

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the standardised differences between the groups.

        Returns
        -------
        Axes
            The one panel.
        """
        from msengine.plotting.differences import draw_differences

        if len(self._groups) < 2:
            raise ValueError("There are no groups to compare. Give by= to baseline_table.")
        first, *later = self._groups
        rows = self._table[self._table["kind"].isin(["level", "numeric"])]
        differences = {
            self._group_name(group): rows.loc[rows["group"] == group, "standardized_difference"]
            for group in later
        }
        words = self._naming.words
        names = [
            words.variable(row.variable)
            + (f": {words.level(row.variable, row.level)}" if row.kind == "level" else "")
            for row in rows[rows["group"] == first].itertuples()
        ]
        return draw_differences(names, differences, self._group_name(first), ax)

    def _group_name(self, group: str) -> str:
        words = self._naming.words
        values = self._groups.get(group, {}).items()
        names = [f"{words.variable(name)}: {words.level(name, value)}" for name, value in values]
        return ", ".join(names) or group

    def _layout(self, frame: pd.DataFrame, digits: int | None) -> Layout:
        if digits is not None:
            check_count("digits", digits, 0)
        groups = list(dict.fromkeys(frame["group"]))
        first, *later = list(self._groups) or [OVERALL]
        compared = [group for group in later if group in groups]
        headings = ["Characteristic", *map(self._group_name, groups)]
        for group in compared:
            levels = [self._naming.words.level(*each) for each in self._groups[group].items()]
            which = f" ({', '.join(levels)})" if len(later) > 1 else ""
            headings.append(f"Standardised difference{which}")
        notes = list(self._notes)
        if (frame["kind"] == "missing").any():
            notes.append("Percentages of levels are among those with a value.")
        if compared:
            notes.append(
                f"Standardised differences are against the group {self._group_name(first)!r}."
            )
        rows = self._rows(frame, groups, compared, digits)
        return Layout(self._title, tuple(headings), tuple(rows), tuple(notes), stubs=1)

    def _rows(
        self, frame: pd.DataFrame, groups: list[str], compared: list[str], digits: int | None
    ) -> Iterator[Row]:
        words = self._naming.words
        lines = frame.groupby(["variable", "kind", "level"], sort=False, dropna=False).ngroup()
        headed = set()
        for _, entries in frame.groupby(lines, sort=False):
            line = entries.set_index("group").reindex(groups)
            variable, kind, level = entries.iloc[0][["variable", "kind", "level"]]
            name = words.variable(variable)
            summary, cells = _cells(line, kind, digits)
            differences = line["standardized_difference"][compared]
            cells += ["" if np.isnan(value) else numeral(value, 2) for value in differences]
            if kind in ("subjects", "numeric"):
                yield Row(("Subjects" if kind == "subjects" else f"{name}, {summary}", *cells))
            else:
                if variable not in headed:
                    yield Row((f"{name}, {summary}", *[""] * len(cells)))
                stub = words.level(variable, level) if kind == "level" else f"Missing, {summary}"
                yield Row((stub, *cells), "indented")
            headed.add(variable)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table().to_html()


def _cells(line: pd.DataFrame, kind: str, digits: int | None) -> tuple[str, list[str]]:
    """What the cells of one line are, and the cells."""
    if kind == "subjects":
        summary = "n"
        cells = [numeral(count, 0) for count in line["count"]]
    elif kind != "numeric":
        summary = "n (%)"
        pairs = zip(line["count"], line["percent"], strict=True)
        cells = [f"{numeral(count, 0)} ({numeral(percent, 1)})" for count, percent in pairs]
    elif line["median"].notna().any():
        summary = "median (quartiles)"
        quartiles = line[list(QUARTILES)].to_numpy(dtype=np.float64)
        is_whole = not np.nan_to_num(quartiles % 1).any()
        decimals = (0 if is_whole else decimals_for(quartiles)) if digits is None else digits
        cells = [
            f"{numeral(median, decimals)} ({between(lower, upper, decimals)})"
            for median, lower, upper in quartiles
        ]
    else:
        summary = "mean (SD)"
        decimals = max(decimals_for(line[["mean", "sd"]]), decimals_for(line["sd"]) - 1)
        decimals = decimals if digits is None else digits
        pairs = zip(line["mean"], line["sd"], strict=True)
        cells = [f"{numeral(mean, decimals)} ({numeral(sd, decimals)})" for mean, sd in pairs]
    if kind == "numeric":
        cells = [_THOUSANDS_OF_A_YEAR.sub("", cell) for cell in cells]
    return summary, list(np.where(line["count"].isna(), _WITHHELD, cells).tolist())
