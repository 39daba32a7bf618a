"""Cutting the rows of histories where new columns change, and filling those in."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.joins.options import JoinOptions
from msengine.data.joins.ordering import ends_run
from msengine.data.joins.running_scales import SINCE_RECORD
from msengine.data.joins.steps import LevelSteps
from msengine.data.sample import CLOCKS, Sample
from msengine.data.wording import listed, suggestion
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.joins.merging import cut_rows


def cut_at(rows: Episodes, all_steps: Iterable[LevelSteps]) -> tuple[Episodes, Positions]:
    """The rows in pieces within which no step lies, and the row that each is part of."""
    whole = np.arange(len(rows))
    subject = rows.subject
    start = np.ascontiguousarray(rows.start)
    stop = np.ascontiguousarray(rows.stop)
    for steps in all_steps:
        parent = np.empty(whole.size + steps.time.size, dtype=np.int64)
        starts = np.empty(parent.size)
        count = cut_rows(subject, start, stop, steps.subject, steps.time, parent, starts)
        if count > whole.size:
            parent = parent[:count]
            start = starts[:count].copy()
            stop = np.where(ends_run(parent), stop[parent], np.roll(start, -1))
            subject = subject[parent]
            whole = whole[parent]
    target = np.where(ends_run(whole), rows.target[whole], NO_STATE)
    pieces = Episodes(
        subject=subject,
        origin=rows.origin[whole],
        target=target,
        start=start,
        stop=stop,
        weight=rows.weight[whole],
        row=rows.row[whole],
    )
    return pieces, whole


def with_pieces(sample: Sample, pieces: Episodes, whole: Positions) -> Sample:
    """The sample in these parts of its rows, with each scale read at their start."""
    table = sample.covariates.take(pieces.row)
    if sample.scales:
        elapsed = pieces.start - sample.episodes.start[whole]
        table = table.assign(**{name: table[name].to_numpy() + elapsed for name in sample.scales})
    # The new times are aligned already, so none is to be merged.
    times = np.unique(np.concatenate([pieces.start[~np.roll(pieces.continued, 1)], pieces.stop]))
    sample = sample.changed(checked_clock=replace(sample.clock, times=times))
    return sample.with_rows(pieces, table, keep_clock=True)


def check_names(sample: Sample, names: list[str], options: JoinOptions) -> None:
    fixed = [*CLOCKS, *sample.scales, sample.weight_column, sample.cluster_column]
    present = sample.covariates.columns
    if twice := [name for name in set(names) if names.count(name) > 1]:
        raise ValueError(f"The join gives the column {listed(twice)} twice. Use distinct names.")
    if taken := [n for n in names if n in fixed or (n in present and not options.update)]:
        can_update = options.kind in ("value", "ever") and not set(taken) & set(fixed)
        raise ValueError(
            f"The name {listed(taken)} is taken. Give another with name=, or with a dict in "
            "values= or labels=." + " update=True lets the records update it." * can_update
        )
    if options.update and not any(name in present for name in names):
        raise ValueError(
            f"update=True, but the histories have no column {listed(names)}."
            + suggestion(names[0], present)
        )


def with_columns(sample: Sample, columns: dict[str, LevelSteps], options: JoinOptions) -> Sample:
    sample = with_pieces(sample, *cut_at(sample.episodes, columns.values()))
    rows = sample.episodes
    table = sample.covariates.copy(deep=False)
    for name, steps in columns.items():
        level = steps.at(rows.subject, rows.start)
        old = table.get(name)
        table[name] = pd.Series(_filled(steps.levels, level, rows.start, old, options)).array
    scales = sample.scales
    if options.kind == "time_since" and options.breaks is None:
        scales = scales | dict.fromkeys(columns, SINCE_RECORD)
    return sample.changed(covariates=table, scales=scales)


def _filled(
    levels: pd.Series, level: Positions, start: Floats, old: pd.Series | None, options: JoinOptions
) -> Any:
    """A column's value in each row, from its level there."""
    if options.kind == "time_since" and options.breaks is None:
        return start - np.append(levels.to_numpy(), np.nan)[level]
    if options.kind == "time_since":
        return levels.take(np.maximum(level, 0))
    if options.kind != "value":
        numbers = np.append(levels.to_numpy(), 0)[level]
        return numbers if old is None else _either(old, numbers > 0)
    if (level >= 0).all():
        return levels.take(level)
    if old is not None:
        return _stacked(levels, old).take(
            np.where(level < 0, len(levels) + np.arange(level.size), level)
        )
    if options.otherwise is not None:
        return _stacked(levels, _one_more(levels, options.otherwise)).take(level)
    if levels.dtype == bool:
        levels = levels.astype("boolean")
    return levels.array.take(level, allow_fill=True)


def _either(old: pd.Series, recorded: Any) -> pd.Series:
    """A column of 0 and 1, or of truth values, that is also 1 once there is a record."""
    if old.dtype.kind not in "iufb" or not old.dropna().isin([0, 1]).all():
        raise ValueError(f"kind='ever' can update only a column of 0 and 1, and not {old.name!r}.")
    return old.mask(recorded, True if old.dtype.kind == "b" else 1)


def _one_more(levels: pd.Series, value: Hashable) -> pd.Series:
    """The value for rows without a record, in a type that goes with those of the records."""
    if levels.dtype.kind == "b" and value in (0, 1):
        return pd.Series([bool(value)])
    return pd.Series([value])


def _stacked(levels: pd.Series, others: pd.Series) -> pd.Series:
    """Both in one column. Categories keep their order, with those of the others first."""
    is_number = [part.dtype.kind in "iufb" for part in (levels, others) if part.notna().any()]
    coded = [part for part in (others, levels) if isinstance(part.dtype, pd.CategoricalDtype)]
    if len(set(is_number)) > 1 and not coded:
        raise ValueError(
            f"The values of {levels.name!r} and those for rows without a record must both be "
            "numbers, or both be text."
        )
    if coded:
        known = [label for part in coded for label in part.cat.categories]
        new = [label for label in others.dropna().unique() if label not in known]
        kind = pd.CategoricalDtype(list(dict.fromkeys([*new, *known, *levels.dropna().unique()])))
        parts = [part.astype(object).astype(kind) for part in (levels, others)]
    elif any(is_number) and levels.dtype.kind != others.dtype.kind:
        parts = [part.astype(np.float64) for part in (levels, others)]
    else:
        parts = [levels, others]
    return pd.concat(parts, ignore_index=True)
