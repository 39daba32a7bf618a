"""The subjects' characteristics at entry, by group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frequencies import repeated_quantiles
from msengine.data.graph import as_list, plain_label
from msengine.data.groups import By, by_columns, combinations, complete, described, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.labels import Labels, labels_of, set_labels
from msengine.data.moments import group_moments, standardised_differences
from msengine.data.sample import Sample
from msengine.data.wording import counted, listed, shown
from msengine.exceptions import DataWarning, warn
from msengine.inference.settings import Missing
from msengine.results.baseline import COLUMNS, OVERALL, QUARTILES, BaselineTable
from msengine.results.inheriting import labelled
from msengine_kernels.compiling import Codes, Floats, Positions

Names = str | Sequence[str] | None
Line = list[dict[str, Any]]  # one variable or level, with an entry for each group

_MOST_CODES = 5  # whole numbers that are taken for levels
_MOST_LEVELS = 100
_MOST_GROUPS = 100


@labelled
def baseline_table(
    h: Histories,
    columns: Names = None,
    *,
    by: By = None,
    counts: Names = None,
    means: Names = None,
    medians: Names = None,
    missing: Missing = "error",
) -> BaselineTable:
    """Describe the subjects as they are at entry, overall and by group.

    Text, booleans, and columns of at most five whole numbers get counts and percentages. Other
    numbers get their mean and standard deviation. Missing values are counted in a row of their own.

    Parameters
    ----------
    columns : str or list, optional
        The covariates, in order. By default all that can be described.
    by : str or list, optional
        Columns whose groups at entry stand side by side. Each later group is compared with the
        first by standardised differences.
    counts, means, medians : str or list, optional
        The columns to give counts, a mean, or a median and quartiles, whatever their values.
    missing : {"error", "drop"}
        For a subject who lacks a value of `by`.

    Returns
    -------
    BaselineTable
        It prints as a paper has it, and `table()` writes it to a file.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.baseline_table(h, ["age", "sex"], by="smoker").table().to_frame().shape
    (5, 5)
    """
    sample = sample_of(h, columns, by, counts, means, medians)
    grouping = by_columns(sample.covariates, by)
    notes: list[str] = []
    rows = sample.episodes
    sample = complete(sample, grouping, missing, notes, rows.first & (rows.weight > 0))
    warn(notes, DataWarning)
    asked = _asked_summaries(sample, counts=counts, means=means, medians=medians)
    chosen = [*named_columns(sample, "columns", columns), *asked]
    cohort = _Cohort.of(sample, grouping)
    lines = [cohort.sizes()]
    unfit = []
    booleans = {}
    if columns is None:
        design = (*grouping, sample.weight_column, sample.cluster_column)
        chosen = [name for name in sample.covariates if name in asked or name not in design]
    for name in dict.fromkeys(chosen):
        column = sample.covariates[name].take(cohort.row)
        try:
            lines += cohort.lines(column, asked.get(name) or _summary_for(column))
        except _UnfitError:
            if columns is not None or name in asked:
                raise
            unfit.append(name)
        if column.dtype.kind == "b":
            booleans[str(name)] = {"0": "no", "1": "yes"}
    if unfit:
        notes.append(f"Left out {listed(unfit)}, with dates, or too many levels, or infinities.")
    if sample.has_sampling_weights:
        notes.append("Counts are of subjects, and all other numbers use the sampling weights.")
    title = f"Characteristics at entry; {counted(int(cohort.copies.sum()), 'subject')}"
    table = pd.DataFrame([entry for line in lines for entry in line], columns=COLUMNS)
    made = BaselineTable(title, notes, table.astype({"count": np.int64}), cohort.groups)
    set_labels(made, Labels(levels=booleans).updated(labels_of(h)))
    return made


class _UnfitError(ValueError):
    """A column cannot be described."""


def _asked_summaries(sample: Sample, **options: Names) -> dict[str, str]:
    asked: dict[str, str] = {}
    for option, names in options.items():
        for name in named_columns(sample, option, as_list(names)):
            if name in asked:
                raise ValueError(f"{name!r} is in both {asked[name]}= and {option}=. Choose one.")
            if option != "counts" and sample.covariates[name].dtype.kind not in "iufb":
                raise ValueError(f"{name!r} does not hold numbers, so it cannot be in {option}=.")
            asked[name] = option
    return asked


def _summary_for(column: pd.Series) -> str:
    if column.dtype.kind in "mM":
        raise _UnfitError(f"{column.name!r} holds dates or durations. Turn it into numbers.")
    if column.dtype.kind not in "iuf":
        return "counts"
    for part in (column.iloc[:1000], column):
        distinct = np.asarray(part.dropna().unique(), dtype=np.float64)
        if distinct.size > _MOST_CODES or (distinct != np.round(distinct)).any():
            return "means"
    return "counts"


@dataclass(frozen=True, eq=False)
class _Cohort:
    """The subjects of positive weight, in the order of their groups."""

    row: Positions  # of the covariates at entry
    group: Codes
    weight: Floats
    copies: Floats  # how many subjects each stands for
    is_weighted: bool
    groups: dict[str, dict[str, Any]]  # their names, with their values. Empty without `by`.

    @classmethod
    def of(cls, sample: Sample, by: list[str]) -> "_Cohort":
        rows = sample.episodes
        entries = rows[rows.first & (rows.weight > 0)]
        codes, labels = combinations(sample, by, entries)
        if len(labels) > _MOST_GROUPS:
            raise ValueError(
                f"{listed(by)} makes {len(labels):,} groups, and a table has room for "
                f"{_MOST_GROUPS}. Cut a continuous column into classes first."
            )
        order = np.argsort(codes.astype(np.int8), kind="stable")
        weight = entries.weight[order]
        return cls(
            row=entries.row[order],
            group=codes[order],
            weight=weight,
            copies=weight if sample.has_frequencies else np.ones(weight.size),
            is_weighted=sample.weight_column is not None,
            groups={described(values): values for values in labels if by},
        )

    def _line(self, name: Any, kind: str, level: str | None = None, **numbers: Floats) -> Line:
        """Each array has a number for everyone, and then one for each group."""
        about = {"variable": name and str(name), "level": level, "kind": kind}
        return [
            {"group": group} | about | {key: values[place] for key, values in numbers.items()}
            for place, group in enumerate([OVERALL, *self.groups])
        ]

    def _sums(self, codes: Any, levels: int, weight: Floats) -> Floats:
        """(1 + groups, levels)"""
        groups = max(len(self.groups), 1)
        sums = np.bincount(self.group * levels + codes, weight, groups * levels)
        by_group = sums.reshape(groups, levels)
        return np.vstack([by_group.sum(axis=0), by_group[: len(self.groups)]])

    def sizes(self) -> Line:
        return self._line(None, "subjects", count=self._sums(0, 1, self.copies)[:, 0])

    def lines(self, column: pd.Series, summary: str) -> list[Line]:
        if summary == "counts":
            lines = list(self._levels(column))
        else:
            lines = [self._numbers(column, quartiles=summary == "medians")]
        if (absent := column.isna().to_numpy()).any():
            weights = self._sums(absent, 2, self.weight)
            count = self._sums(absent, 2, self.copies)[:, 1]
            percent = 100 * weights[:, 1] / weights.sum(axis=1)
            lines.append(self._line(column.name, "missing", count=count, percent=percent))
        return lines

    def _levels(self, column: pd.Series) -> Iterator[Line]:
        codes, levels = pd.factorize(column, sort=True)
        if len(levels) > _MOST_LEVELS:
            raise _UnfitError(
                f"{column.name!r} has {len(levels):,} values, and a table has room for "
                f"{_MOST_LEVELS}. Merge them into classes."
            )
        counts = self._sums(codes + 1, len(levels) + 1, self.copies)[:, 1:]
        weights = counts
        if self.is_weighted:
            weights = self._sums(codes + 1, len(levels) + 1, self.weight)[:, 1:]
        with np.errstate(invalid="ignore"):
            shares = weights / weights.sum(axis=1, keepdims=True)
        differences = _differences(shares, shares * (1 - shares))
        for place, level in enumerate(levels):
            yield self._line(
                column.name,
                "level",
                str(plain_label(level)),
                count=counts[:, place],
                percent=100 * shares[:, place],
                standardized_difference=differences[:, place],
            )

    def _numbers(self, column: pd.Series, *, quartiles: bool) -> Line:
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        if np.isinf(values).any():
            row = shown(column.index[np.argmax(np.isinf(values))])
            raise _UnfitError(f"{column.name!r} is infinite in row {row}. Correct the value.")
        known = np.flatnonzero(~np.isnan(values)) if column.hasnans else slice(None)
        values = values[known]
        weight = self.weight[known]
        ends = np.searchsorted(self.group[known], np.arange(len(self.groups) + 1)).tolist()
        parts = [slice(None), *map(slice, ends[:-1], ends[1:])]
        count = np.array([self.copies[known][part].sum() for part in parts])
        means, variances = group_moments(values[None], weight, parts)
        variances = variances * (count / np.where(count > 1, count - 1, np.nan))[:, None]
        numbers = {
            "count": count,
            "mean": means[:, 0],
            "sd": np.sqrt(variances[:, 0]),
            "standardized_difference": _differences(means, variances)[:, 0],
        }
        if quartiles:
            found = [
                self._quartiles(values[part], weight[part], subjects)
                for part, subjects in zip(parts, count, strict=True)
            ]
            numbers |= dict(zip(QUARTILES, np.transpose(found), strict=True))
        return self._line(column.name, "numeric", **numbers)

    def _quartiles(self, values: Floats, weight: Floats, subjects: float) -> Floats:
        """Sampling weights count as frequencies that add up to the number of subjects."""
        if not values.size:
            return np.full(len(QUARTILES), np.nan)
        # Without the rounding, equal weights could fall just short of one subject each.
        copies = np.round(weight * (subjects / weight.sum()), 10) if self.is_weighted else None
        return repeated_quantiles(values, copies, list(QUARTILES.values()))


def _differences(means: Floats, variances: Floats) -> Floats:
    """In the rows of `means`, of which those of everyone and of the first group have none."""
    differences = np.full(means.shape, np.nan)
    if len(means) > 2:
        differences[2:] = standardised_differences(means[1:], variances[1:])
    return differences
