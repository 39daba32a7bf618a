"""The groups of an analysis side by side, and their messages taken together."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.batch import report_markup as markup
from msengine.batch.outputs import with_labels
from msengine.batch.report_digest import Digest
from msengine.batch.report_tables import (
    MOST_COLUMNS,
    SHORT_ROWS,
    crossed,
    cut,
    names_of,
    times_in_words,
)
from msengine.data.naming import Naming, common_columns, varying_columns
from msengine.data.wording import counted
from msengine.disclosure.times import round_times
from msengine.results.formatting import key_columns, layout_of

_GROUP = ""  # the column of the groups' names, which no covariate can have
_PANELS_IN_A_ROW = 4
_ROUND_TIMES = 3
_FEW_GROUPS = 10
_LONG_ROWS = 400
_NUMBER = re.compile(r"-?\d[\d,.]*(e[-+]?\d+)?")


class GroupDigest(NamedTuple):
    name: str
    labels: dict[str, Any]
    digest: Digest


def taken_together(messages: Iterable[tuple[str, str]]) -> list[str]:
    """From (group, message). Those that differ only in their numbers are told once."""
    alike: dict[str, dict[str, list[str]]] = {}
    for group, text in messages:
        alike.setdefault(_NUMBER.sub("", text), {}).setdefault(group, []).append(text)
    told = []
    for by_group in sorted(alike.values(), key=len, reverse=True):
        group, texts = next(iter(by_group.items()))
        others = len(by_group) - 1
        more = f" Likewise in {counted(others, 'other group')}." if others else ""
        told += [f"{group}: {text}{more}" if group else text for text in dict.fromkeys(texts)]
    return told


def side_by_side(groups: list[GroupDigest]) -> Iterator[str]:
    """Of one step. Estimates get a figure, and anything else one table."""
    from msengine.plotting.comparisons import comparable

    groups = [group for group in groups if len(group.digest.rows)]
    if not groups:
        return
    naming = groups[0].digest.naming
    for group in groups[1:]:  # A group may lack levels that another has.
        naming = replace(naming, labels=group.digest.naming.labels.updated(naming.labels))
    rows = _stacked(with_labels(each.digest.rows, {_GROUP: each.name}) for each in groups)
    is_asked = not any(group.digest.has_steps for group in groups)
    if found := comparable(_at_one_time(rows, naming.axis_column, is_asked=is_asked)):
        yield from _estimates(found[0], naming)
        if more := found[1].partition(". ")[2]:  # It says if curves are left out.
            yield markup.tag("p", more, "note")
    elif not {"id", "standardized_difference"} & set(rows):
        rows = _stacked(with_labels(each.digest.rows, each.labels) for each in groups)
        layout = layout_of(rows[:_LONG_ROWS], naming, "", (), None)
        yield markup.table(short := cut(layout, SHORT_ROWS))
        if short is not layout:
            yield markup.folded("A longer table", [markup.table(layout)])


def _stacked(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Without the rows of reference levels, which the names of the other terms tell."""
    rows = pd.concat(tables, ignore_index=True)
    return rows[rows["is_reference"].ne(True)] if "is_reference" in rows else rows


def _at_one_time(rows: pd.DataFrame, axis: str, *, is_asked: bool) -> pd.DataFrame:
    """Of the times with the most estimates, the last that was asked for, or else a round one.

    That is not the last of all, where some group has hardly anybody left.
    """
    if "estimate" not in rows or axis not in key_columns(rows) or axis == "quantile":
        return rows
    counts = rows.groupby(axis)["estimate"].count()
    times = counts.index[counts == counts.max()].to_numpy()
    if not is_asked and times.size > 2:
        late = times[times.size * 3 // 4]
        rounded = np.intersect1d(times, round_times(times[0], late, _ROUND_TIMES))
        times = rounded if rounded.size else times[times <= late]
    return rows[rows[axis].isin(times[-1:])]


def _estimates(rows: pd.DataFrame, naming: Naming) -> Iterator[str]:
    """With many groups, only one row of panels is shown at once."""
    from msengine.plotting.comparisons import across_groups

    axis = naming.axis_column
    keys = [key for key in key_columns(rows) if key not in (_GROUP, "band_start")]
    when = ""
    if axis in keys and rows[axis].nunique() == 1:
        keys.remove(axis)
        when = f"{naming.axis} = {times_in_words(rows[:1], naming)[0]}"
    changing = varying_columns(rows, keys) or keys
    common = common_columns(rows, keys, changing)
    about = ", ".join(filter(None, [names_of(rows[:1], common, naming)[0], when]))
    curves = pd.Series(names_of(rows, changing, naming), index=rows.index)
    if rows[_GROUP].nunique() <= MOST_COLUMNS:
        layout = crossed(rows, naming, down=list(curves), across=list(rows[_GROUP]), about=about)
        yield markup.tag("p", layout.title, "caption")
        yield markup.drawn(partial(across_groups, rows, naming), layout.title)
        yield markup.table(layout._replace(title=""))
        return
    for place, (_, part) in enumerate(rows.groupby(pd.factorize(curves)[0] // _PANELS_IN_A_ROW)):
        names = list(curves[part.index])
        layout = crossed(part, naming, down=list(part[_GROUP]), across=names, about=about)
        figure = markup.drawn(partial(across_groups, part, naming), layout.title)
        caption = markup.tag("p", layout.title, "caption")
        table = markup.table(layout._replace(title=""))
        if place:
            yield markup.folded("; ".join(dict.fromkeys(names)), [caption, figure, table])
        elif len(layout.rows) <= _FEW_GROUPS:
            yield from (caption, figure, table)
        else:
            yield from (caption, figure, markup.folded("The numbers of this figure", [table]))
