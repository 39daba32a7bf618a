"""What all fitted models are: a frozen record, and a handle to the data if that is at hand.

An estimator's function fits, builds the record, and wraps it in the model's class. Saving writes
the record alone, so it must hold nothing about any one subject that predictions can do without.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from msengine.results.curves import Curves
from msengine.results.result import Report, Result
from msengine.results.uncertainty import Uncertainty
from msengine_kernels.compiling import Floats

_INFERRED_COLUMNS = ("se", "lower", "upper", "p_value")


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


class FittedModel(Generic[Record, Data]):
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

    def _to_save(self) -> Any:
        """The record. A model adds here what it would otherwise compute from the data."""
        return self._record


class CoefficientModel(FittedModel[Coefficients, Data], Report):
    def __init__(self, record: Coefficients, data: Data | None = None) -> None:
        super().__init__(record.title, record.notes)
        self._record = record
        self._handle = data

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
    ratios = {name: np.exp(logs[name]) for name in ("estimate", "lower", "upper") if name in logs}
    return logs.drop(columns="se", errors="ignore").assign(**ratios).reset_index(drop=True)
