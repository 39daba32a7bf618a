"""What all fitted models are: a frozen record, and a handle to the data if that is at hand.

An estimator's function fits, builds the record, and wraps it in the model's class. Saving writes
the record alone, so it must hold nothing about any one subject that predictions can do without.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from msengine.data.labels import Labelled, Labels
from msengine.data.naming import Naming
from msengine.data.term_words import first_breaks_in
from msengine.formulas.coding import Coding
from msengine.formulas.terms import INTERCEPT
from msengine.results.curves import Curves
from msengine.results.formatting import exponentiated, layout_of, with_references
from msengine.results.inheriting import factor_labels
from msengine.results.layout import Layout
from msengine.results.report import Report
from msengine.results.result import Result
from msengine.results.table import Table
from msengine.results.uncertainty import Uncertainty
from msengine_kernels.compiling import Floats

_INFERRED_COLUMNS = ("se", "lower", "upper", "p_value")
_MOST_PRINTED = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class CoefficientRecord:
    """Of a model with a table of coefficients. Each such model adds its own fields."""

    title: str
    notes: Sequence[str]
    table: pd.DataFrame
    replicates: Floats | None  # (resamples, rows of the table)
    summary: pd.DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveRecord:
    """Of a model whose coefficients are curves over time. The fields are those of a `Result`."""

    title: str
    notes: Sequence[str]
    blocks: list[Curves]
    settings: Uncertainty
    quantity: str
    independent: Sequence[str]
    stacked: bool = False
    axis: tuple[str, str] = ("time", "Time")


Record = TypeVar("Record")
Coefficients = TypeVar("Coefficients", bound=CoefficientRecord)
CoefficientCurves = TypeVar("CoefficientCurves", bound=CurveRecord)
Data = TypeVar("Data")


class FittedModel(Labelled, Generic[Record, Data]):
    _record: Record
    _handle: Data | None  # None in a loaded model

    @property
    def _data(self) -> Data:
        """The handle, for a method that cannot work without the subjects."""
        if self._handle is None:
            raise ValueError(
                "This needs the subjects' data, which a saved model does not hold. Do it before "
                "saving, and save its result; or fit the model again."
            )
        return self._handle

    @property
    def _codings(self) -> list[Coding]:
        """Of its formulas, from which its terms get their names."""
        return []

    @property
    def _variables(self) -> list[str]:
        return list(dict.fromkeys(name for coding in self._codings for name in coding.variables))

    def _to_save(self) -> Any:
        """The record. A model adds here what it would otherwise compute from the data."""
        return self._record


def record_in(model: FittedModel[Record, Any]) -> Record:
    return model._record


class CoefficientModel(FittedModel[Coefficients, Data], Report):
    def __init__(self, record: Coefficients, data: Data | None = None) -> None:
        super().__init__(record.title, record.notes)
        self._record = record
        self._handle = data

    @property
    def _ratio(self) -> str:
        """What the exponential of a coefficient is."""
        return "hazard ratio"

    @property
    def _confidence_level(self) -> float:
        raise NotImplementedError

    def _ratio_terms(self) -> set[str]:
        """Those whose exponentials are ratios."""
        return {name for coding in self._codings for name in coding.names} - {INTERCEPT}

    @property
    def _row_ratios(self) -> dict[tuple[Any, Any, str], str | None]:
        """By from, to and term, where ratios may be of several kinds. None marks no ratio."""
        return {}

    @property
    def _other_quantity(self) -> str:
        """What the coefficients are that are not ratios."""
        return "Coefficient of the log rate"

    def _kinds(self, frame: pd.DataFrame) -> pd.Series:
        """The kind of ratio of each row, which is missing if it is none."""
        terms = self._ratio_terms()
        given = self._row_ratios
        rows = zip(frame["from"], frame["to"], frame["term"], strict=True)
        kinds = [given.get(row, self._ratio if row[2] in terms else None) for row in rows]
        return pd.Series(kinds, index=frame.index, dtype=object)

    @property
    def _naming(self) -> Naming:
        bands = Labels(first_breaks=first_breaks_in(self._record.table["term"].unique()))
        return Naming(
            labels=self._labels.updated(factor_labels(self._codings)).updated(bands),
            quantity=f"Log {self._ratio}",
            confidence_level=self._confidence_level,
        )

    def _readable(self, frame: pd.DataFrame) -> pd.DataFrame:
        kinds = self._kinds(frame)
        ratios = exponentiated(frame[kinds.notna()])
        if len({*self._row_ratios.values()} - {None}) > 1:
            place = ratios.columns.get_loc("term")
            ratios.insert(place, "measure", kinds.dropna().to_numpy())
        return with_references(ratios, self._naming)

    def _layout(self, frame: pd.DataFrame, digits: int | None) -> Layout:
        if self._kinds(frame).notna().any() or frame.empty:
            return super()._layout(frame, digits)
        return self._parameters(frame, self._title, self._notes, digits)

    def _parameters(
        self, frame: pd.DataFrame, title: str, notes: Iterable[str], digits: int | None = None
    ) -> Layout:
        naming = replace(self._naming, quantity=self._other_quantity)
        return layout_of(frame, naming, title, notes, digits)

    def _tables(self) -> list[Table]:
        """The ratios, and then the coefficients that are not ratios."""
        frame = self.to_frame()
        if len(frame) > _MOST_PRINTED:
            notes = [*self._remarks(), f"The first of the {len(frame):,} rows of to_frame():"]
            return [Table(self._layout(frame[:_MOST_PRINTED], None)._replace(notes=tuple(notes)))]
        others = frame[self._kinds(frame).isna()]
        if len(others) in (0, len(frame)):
            return [self.table()]
        others = others.drop(columns="p_value", errors="ignore")
        return [self.table(), Table(self._parameters(others, "Other parameters", ()))]

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._tables()))

    def _repr_html_(self) -> str:
        return "\n".join(table.to_html() for table in self._tables())

    def to_frame(self) -> pd.DataFrame:
        """The coefficients. One that several transitions share has a row for each.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, term, estimate, se, lower, upper and p_value.
        """
        return self._record.table.copy()

    def replicates(self) -> pd.DataFrame:
        """The bootstrap's coefficients.

        Returns
        -------
        DataFrame
            One row per replicate, and one column per row of `to_frame()`.
        """
        if self._record.replicates is None:
            raise ValueError("This model has no replicates. Pass bootstrap=ms.Bootstrap().")
        return pd.DataFrame(self._record.replicates, copy=True)

    def usable_replicates(self) -> pd.Series:
        """How many replicates gave each coefficient.

        Returns
        -------
        Series
            Indexed like the rows of `to_frame()`.
        """
        return self.replicates().count().rename("usable_replicates")


class CurveModel(FittedModel[CoefficientCurves, Data], Result):
    def __init__(self, record: CoefficientCurves, data: Data | None = None) -> None:
        super().__init__(
            record.title,
            record.notes,
            record.blocks,
            settings=record.settings,
            quantity=record.quantity,
            independent=record.independent,
            stacked=record.stacked,
            axis=record.axis,
        )
        self._record = record
        self._handle = data

    @property
    def _naming(self) -> Naming:
        labels = self._labels.updated(factor_labels(self._codings))
        return replace(super()._naming, labels=labels)


class Coefficient(NamedTuple):
    """One row of a model's table."""

    label: dict[str, Any]  # the `by` columns, from, to and term
    curves: Curves  # from `coefficient_curves`
    place: int  # among those curves


def coefficient_table(by: Iterable[str], coefficients: list[Coefficient]) -> pd.DataFrame:
    inferred = [
        name
        for name in _INFERRED_COLUMNS
        if all(name in coefficient.curves.columns for coefficient in coefficients)
    ]
    rows = [
        label
        | {"estimate": curves.estimate[place, 0]}
        | {name: curves.columns[name][place, 0] for name in inferred}
        for label, curves, place in coefficients
    ]
    return pd.DataFrame(rows, columns=[*by, "from", "to", "term", "estimate", *inferred])


def coefficient_replicates(coefficients: list[Coefficient]) -> Floats | None:
    if not coefficients or any(curves.replicates is None for _, curves, _ in coefficients):
        return None
    return np.column_stack(
        [np.asarray(curves.replicates)[:, place, 0] for _, curves, place in coefficients]
    )


def ratio_table(logs: pd.DataFrame) -> pd.DataFrame:
    """Rows of a table of coefficients as ratios, with their limits and without `se`."""
    return exponentiated(logs)
