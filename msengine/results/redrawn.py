"""Results built anew from a table of cleared values, to lay it out and to draw it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.labels import Labels, set_labels
from msengine.data.naming import Naming
from msengine.disclosure.people import parts_of
from msengine.disclosure.rules import Cleared, up_to
from msengine.results.baseline import BaselineTable
from msengine.results.curves import INFERRED, Curves
from msengine.results.fitted import CoefficientModel, CoefficientRecord
from msengine.results.layout import Layout
from msengine.results.report import Report, naming_of, readable
from msengine.results.result import Result, contents_of
from msengine.results.uncertainty import Uncertainty

# From a title, notes, cleared values and their names.
Redraw = Callable[[str, tuple[str, ...], Cleared, Naming], Report]


class _PlainTable(Report):
    def __init__(self, title: str, notes: Any, cleared: Cleared, naming: Naming) -> None:
        super().__init__(title, notes)
        self._frame = cleared.frame
        self._given_naming = naming

    @property
    def _naming(self) -> Naming:
        return self._given_naming

    def to_frame(self) -> pd.DataFrame:
        return self._frame.copy()

    def _layout(self, frame: pd.DataFrame, digits: int | None) -> Layout:
        if frame.empty:
            return Layout(self._title, ("Withheld",), (), self._notes, 1)
        return super()._layout(frame, digits)

    def __repr__(self) -> str:
        return repr(self.table())


class _ClearedBalance(_PlainTable):
    @property
    def _naming(self) -> Naming:
        headings = Labels(columns={"before": "Before weighting", "after": "After weighting"})
        return replace(self._given_naming, labels=headings.updated(self._given_naming.labels))

    def plot(self, ax: Any = None) -> Any:
        from msengine.plotting.balance import draw_balance

        return draw_balance(self._frame, self._naming, ax)


class _Look(NamedTuple):
    """How curves are drawn, which tells nothing of the data."""

    settings: Uncertainty
    stacked: bool
    null: float | None
    floor: float
    ceiling: float
    order: Any
    is_of_accuracy: bool


def _blocks(frame: pd.DataFrame, axis: str, look: _Look) -> list[Curves]:
    """Neighbouring curves with the same times share a block, so that states can be stacked."""
    keys = [name for name in up_to(frame, "estimate") if name != axis]
    numbers = [name for name in ("estimate", *INFERRED) if name in frame]
    frame = frame[np.isfinite(frame[axis])] if axis else frame
    together: dict[Any, list[tuple[dict[str, Any], pd.DataFrame]]] = {}
    for labels, curve in parts_of(frame, keys):
        curve = curve.drop_duplicates(axis).sort_values(axis) if axis else curve
        others = tuple(str(value) for name, value in labels.items() if name != "to")
        times = tuple(curve[axis]) if axis else (0.0,)
        together.setdefault((others, times), []).append((labels, curve))
    blocks = []
    for (_, times), curves in together.items():
        columns = {
            name: np.array([curve[name].to_numpy(dtype=np.float64) for _, curve in curves])
            for name in numbers
        }
        blocks.append(
            Curves(
                labels=[labels for labels, _ in curves],
                times=np.array(times, dtype=np.float64),
                estimate=columns.pop("estimate"),
                floor=look.floor,
                ceiling=look.ceiling,
                null=look.null,
                columns=columns,
            )
        )
    return blocks


class _ClearedCurves(Result):
    def __init__(
        self, look: _Look, title: str, notes: Any, cleared: Cleared, naming: Naming
    ) -> None:
        super().__init__(
            title,
            notes,
            _blocks(cleared.frame, naming.axis_column, look),
            settings=look.settings,
            quantity=naming.quantity,
            stacked=look.stacked,
            axis=(naming.axis_column, naming.axis_name),
        )
        self._cleared = cleared
        self._look = look
        self._order = look.order
        set_labels(self, naming.labels)

    def to_frame(self) -> pd.DataFrame:
        return self._cleared.frame.copy()

    def _preview(self) -> tuple[list[str], pd.DataFrame]:
        return Report._preview(self)

    def _at_risk(self, times: Any) -> pd.DataFrame | None:
        numbers = self._cleared.at_risk
        return None if numbers is None or numbers.empty else numbers.copy()

    def plot(self, ax: Any = None, **options: Any) -> Any:
        if not self._blocks:
            raise ValueError("Its one band has no end that may be shown. Give breaks=.")
        if self._look.is_of_accuracy:
            from msengine.plotting.accuracy import draw_calibration, draw_measures

            draw = draw_calibration if self._axis[0] == "predicted" else draw_measures
            return draw(self.to_frame(), self._naming, ax, **options)
        return super().plot(ax, **options)


class _Meanings(NamedTuple):
    """Of a model's coefficients, as `CoefficientModel` gives them."""

    ratio_terms: set[str]
    row_ratios: dict[tuple[Any, Any, str], str | None]
    other_quantity: str


class _ClearedModel(CoefficientModel[CoefficientRecord, None]):
    def __init__(
        self, meanings: _Meanings, title: str, notes: Any, cleared: Cleared, naming: Naming
    ) -> None:
        record = CoefficientRecord(
            title=title, notes=notes, table=cleared.frame, replicates=None, summary=pd.DataFrame()
        )
        super().__init__(record)
        self._meanings = meanings
        self._given_naming = naming

    @property
    def _naming(self) -> Naming:
        return self._given_naming

    def _ratio_terms(self) -> set[str]:
        return self._meanings.ratio_terms

    @property
    def _row_ratios(self) -> dict[tuple[Any, Any, str], str | None]:
        return self._meanings.row_ratios

    @property
    def _other_quantity(self) -> str:
        return self._meanings.other_quantity

    def plot(self, ax: Any = None) -> Any:
        from msengine.plotting.forest import draw_forest

        return draw_forest(readable(self), naming_of(self), ax, absent="withheld")


class _ClearedBaseline(BaselineTable):
    def __init__(
        self, groups: dict[str, Any], title: str, notes: Any, cleared: Cleared, naming: Naming
    ) -> None:
        super().__init__(title, notes, cleared.frame, groups)
        set_labels(self, naming.labels)

    def _layout(self, frame: pd.DataFrame, digits: int | None) -> Layout:
        """A mean can be shown though the number who have a value is not."""
        counts = frame["count"].mask(frame["kind"] == "numeric", 0 * frame["mean"])
        return super()._layout(frame.assign(count=counts), digits)


def _has_all_states(frame: pd.DataFrame, states: int) -> bool:
    others = [name for name in up_to(frame, "estimate") if name != "to"]
    return bool(frame.groupby(others, dropna=False).size().min() >= states)


def redrawing(made: Any, frame: pd.DataFrame) -> Redraw:
    """For the cleared table of a result. It keeps no reference to the result."""
    if frame.empty:
        return _PlainTable
    if isinstance(made, Result):
        contents = contents_of(made)
        first = contents.blocks[0]
        look = _Look(
            settings=Uncertainty(None, None, contents.settings.confidence_level),
            stacked=contents.stacked and _has_all_states(frame, len(first.labels)),
            null=first.null,
            floor=0.0 if first.floor == 0 else -np.inf,
            ceiling=1.0 if np.all(first.ceiling == 1) else np.inf,
            order=getattr(made, "_order", None),
            is_of_accuracy=type(made).__name__ in ("Accuracy", "Calibration"),
        )
        return partial(_ClearedCurves, look)
    if isinstance(made, CoefficientModel):
        terms = set(frame["term"])
        rows = {row: ratio for row, ratio in made._row_ratios.items() if row[2] in terms}
        meanings = _Meanings(made._ratio_terms() & terms, rows, made._other_quantity)
        return partial(_ClearedModel, meanings)
    if isinstance(made, BaselineTable):
        shown = set(frame["group"])
        return partial(_ClearedBaseline, {k: v for k, v in made._groups.items() if k in shown})
    return _ClearedBalance if {"before", "after"} <= set(frame) else _PlainTable
