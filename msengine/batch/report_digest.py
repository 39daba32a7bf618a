"""What the report needs of a result, taken while the job still has the result."""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from msengine.batch.report_tables import (
    MOST_COLUMNS,
    SHORT_ROWS,
    at_round_times,
    by_transition,
    cut,
    over_time,
    starts_of_steps,
)
from msengine.batch.steps import Step
from msengine.data.labels import Labels, labels_of
from msengine.data.naming import Naming
from msengine.data.scales import as_breaks
from msengine.results.fitted import CoefficientModel
from msengine.results.formatting import key_columns, layout_of
from msengine.results.layout import Layout, Row
from msengine.results.report import Report, naming_of, readable, title_of
from msengine.storage.classes import stored

_LONG_TIMES = 20
_LONG_ROWS = 200
_MOST_ROWS = 2000  # that are formatted at all
_BASELINE_ROWS = 60

stored("plan_naming")(Naming)
stored("plan_table")(Layout)
stored("plan_table_row")(Row)


@stored("plan_digest")
class Digest(NamedTuple):
    naming: Naming
    rows: pd.DataFrame  # as people read them, at round times, to set beside other groups' rows
    short: Layout | None  # shown at once
    long: list[Layout]  # folded
    notes: list[str]
    has_steps: bool = False  # No times were asked for, so the curves are known at all times.

    @property
    def is_blank(self) -> bool:
        """It has rows, and every estimate in them is missing."""
        estimates = self.rows.get("estimate")
        return estimates is not None and len(estimates) > 0 and bool(estimates.isna().all())


def _naming_of_frame(step: Step, source: Any) -> Naming:
    """For a step that gives a DataFrame, from the data or the model that it was called on."""
    if not isinstance(source, Report):
        breaks = as_breaks("breaks", step.arguments.get("breaks"))
        bands = {scale: at.tolist() for scale, at in breaks.items()}
        return Naming(labels_of(source).updated(Labels(bands=bands)))
    naming = naming_of(source)
    gives_ratios = step.function.__name__.endswith("_ratios")
    return replace(naming, quantity=naming.estimate if gives_ratios else "Estimate")


def digest_of(step: Step, result: Any, frame: pd.DataFrame, source: Any) -> Digest:
    """`frame` is the result's table. All comes from the result, so an export shows no more."""
    report = result if isinstance(result, Report) else None
    naming = naming_of(report) if report else _naming_of_frame(step, source)
    if frame.empty:
        return Digest(naming, frame, None, [], list(report.notes) if report else [])

    def rows_at(most: int) -> pd.DataFrame:
        is_banded = naming.axis_column in naming.labels.bands or "band_start" in frame
        axis = "" if is_banded else naming.axis_column  # No band stands for its neighbours.
        return at_round_times(result, frame, axis, most)[:_MOST_ROWS]

    def as_read(rows: pd.DataFrame) -> pd.DataFrame:
        return (readable(report, rows) if report else rows).reset_index(drop=True)

    def layout(rows: pd.DataFrame) -> Layout:
        return report._layout(rows, None) if report else layout_of(rows, naming, "", (), None)

    whole = layout(many := rows_at(_LONG_TIMES))
    long = [cut(whole._replace(notes=()), _LONG_ROWS)]
    if isinstance(result, CoefficientModel):  # Its other parameters are no ratios.
        long += [table._layout for table in result._tables()[1:]]
    few = rows_at(MOST_COLUMNS)
    plain = layout(few) if len(few) < len(many) else whole
    # The heading has the title already, but not what all rows have in common.
    common = plain.title.removeprefix(title_of(report) if report else "").lstrip("; ")
    few = as_read(few)
    short = None if "id" in frame else _short(few, naming, plain._replace(title=common, notes=()))
    if short is not None and short.rows == whole.rows and len(many) == len(frame):
        long = long[1:]
    # The round times of another group may be among the many and not among the few, or the reverse.
    rows = as_read(many)
    if naming.axis_column in rows:
        rows = pd.concat([rows, few[~few[naming.axis_column].isin(rows[naming.axis_column])]])
    return Digest(
        naming=naming,
        rows=rows.reset_index(drop=True),
        short=short,
        long=long,
        notes=list(whole.notes),
        has_steps=bool(starts_of_steps(result)),
    )


def _short(rows: pd.DataFrame, naming: Naming, whole: Layout) -> Layout:
    if "standardized_difference" in rows:  # A baseline table is read as a whole.
        return cut(whole, _BASELINE_ROWS)
    if "estimate" in rows and len(rows):
        axis = naming.axis_column
        if axis in key_columns(rows) and rows[axis].nunique() <= MOST_COLUMNS + 1:
            return over_time(rows, naming)
        if "is_reference" in rows:
            return by_transition(rows, naming) or cut(whole, 2 * SHORT_ROWS)
    return cut(whole, SHORT_ROWS)
