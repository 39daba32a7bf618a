"""Known rates of a population by age, period and other strata."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame, folded, with_index_as_columns
from msengine.data.graph import Transition, as_list
from msengine.data.visits import numbers
from msengine.data.wording import (
    check_choice,
    check_number,
    counted,
    listed,
    require_columns,
    shown,
)
from msengine.io.life_tables import Bands, Files, bands_of, is_files, read_life_tables
from msengine.markov.mortality import KnownMortality
from msengine_kernels.compiling import Floats

# What a column may be called if the option that names it is left as it is.
_USUAL_NAMES = {
    "age": ("age", "agegroup", "age_group", "_age"),
    "period": ("period", "year", "calendar_year", "_year"),
    "rate": ("rate", "mx", "haz", "hazard", "mortality_rate", "death_rate", "incidence_rate"),
    "probability": ("qx", "nqx"),
}


class LifeTable:
    """The rates of death, or of another event, in a population.

    Parameters
    ----------
    frame : DataFrame, path or list of paths
        One row for each band of age, period and value of `by`. Files are of any kind that
        `ms.read` takes, or period rates or life tables of the Human Mortality Database.
    transition : str, optional
        The transition whose rate this is, such as "healthy->dead". Panel models need it, and give
        other transitions into the same state this rate times a mortality ratio.
    age, period : str
        The columns with the start of each band, or labels such as "1-4" and "110+". A table
        without periods is for all time. Usual names, such as "Year", are found by themselves.
    rate : str
        The column of events per person-time. "mx" and "hazard" are found too.
    probability, survival : str, optional
        In place of `rate`, a column with the probability of dying in the band of age, or of
        living through it. "qx" is found by itself.
    per : number, optional
        What the values are counted per: 100_000, say, or 1 / 365.25 for rates per day in a table
        by years. Without it they are taken as they stand, if that is plausible.
    by : str or list, optional
        Columns, such as "sex", that the subjects have too.
    wide : str, optional
        For a table with many columns of values, what their names are: "period", "age", or a
        stratum such as "sex". They hold rates, unless `probability` or `survival` is True.
    recode : dict, optional
        The data's code for each of the table's values of `by`, as in {"Female": 2, "Male": 1}.
    extend : bool
        Let the first and last bands serve outside the table without a warning. Panel models
        always do.
    sheet, footer, separator, decimal, encoding : optional
        How files are read, as for `ms.read`.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": ["0-49", "50+"], "F": [1.0, 20.0], "M": [2.0, 30.0]})
    >>> ms.LifeTable(frame, wide="sex", per=1000).to_frame()["rate"].tolist()
    [0.001, 0.02, 0.002, 0.03]
    """

    def __init__(
        self,
        frame: pd.DataFrame | Files,
        *,
        transition: Transition | None = None,
        age: str = "age",
        period: str | None = "period",
        rate: str = "rate",
        probability: str | bool = False,
        survival: str | bool = False,
        per: float | None = None,
        by: str | Sequence[str] | None = None,
        wide: str | None = None,
        recode: Mapping[Any, Hashable] | None = None,
        extend: bool = False,
        sheet: str | int | None = None,
        footer: int = 0,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        check_choice("extend", extend, (True, False))
        if bool(probability) + bool(survival) + (rate != "rate") > 1:
            raise ValueError("Give only one of rate=, probability= and survival=.")
        by = as_list(by)
        if is_files(frame):
            frame, strata = read_life_tables(
                frame,
                *by[:1],
                sheet=sheet,
                footer=footer,
                separator=separator,
                decimal=decimal,
                encoding=encoding,
            )
            by = by or strata
        frame = as_frame(_with_keys_as_columns(frame, age))
        require_columns(frame, [])
        age = _usual(frame, "age", age) or age
        period = _usual(frame, "period", period)
        if wide is not None:
            if wide == "period":
                period = wide
            elif wide != age and wide not in by:
                by = [*by, wide]
            frame, column = _lengthened(frame, wide, [age, period, *by])
        else:
            if not (probability or survival or _usual(frame, "rate", rate)):
                probability = _usual(frame, "probability", "probability") or False
            named = probability or survival
            column = named if isinstance(named, str) else _usual(frame, "rate", rate) or rate
        option = "probability" if probability else "survival" if survival else "rate"
        named_columns = [("age", age), ("period", period), (option, column)]
        require_columns(frame, [*named_columns, *(("by", name) for name in by)])
        if not len(frame):
            raise ValueError("The life table has no rows.")

        ages = bands_of(frame[age])
        periods = bands_of(frame[period] if period else pd.Series(np.zeros(len(frame))))
        strata_of, values = _grid(
            frame, column, _keys(frame, by, recode), age, ages, period, periods
        )
        values /= 1.0 if per is None else check_number("per", per, positive=True)
        if option != "rate":
            values = _as_rates(1 - values if survival else values, ages, column)
        self._mortality = KnownMortality(
            transition=transition,
            by=by,
            strata=strata_of,
            ages=ages.starts,
            periods=periods.starts,
            age_end=np.inf if np.isnan(ages.end) else ages.end,
            period_end=periods.starts[-1] + _widths(periods)[-1],
            notes=_fill_oldest(values, ages, column),
            rates=values,
            has_stated_unit=per is not None,
            extend=extend,
        )

    def to_frame(self) -> pd.DataFrame:
        """The table as it was understood.

        Returns
        -------
        DataFrame
            The `by` columns; age and period, the starts of the bands; and rate, per unit of time.
        """
        table = self._mortality
        stratum, age, period = np.indices(table.rates.shape).reshape(3, -1)
        columns = {
            name: table.strata.get_level_values(level)[stratum]
            for level, name in enumerate(table.by)
        }
        columns["age"] = table.ages[age]
        if table.periods.size > 1:
            columns["period"] = table.periods[period]
        return pd.DataFrame(columns | {"rate": table.rates.ravel()})

    def __repr__(self) -> str:
        table = self._mortality
        strata, ages, periods = table.rates.shape
        whose = "" if table.transition is None else f" for {table.transition}"
        heading = f"LifeTable{whose}: {ages} ages, {periods} periods, {strata} strata"
        return "\n".join([heading, *table.notes])


def _with_keys_as_columns(table: Any, age: str = "age") -> Any:
    """A pandas index may hold the ages, or several keys, as after `groupby`."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return table
    names = (folded(age), *_USUAL_NAMES["age"])
    is_keyed = table.index.nlevels > 1 or folded(table.index.name) in names
    return with_index_as_columns(table) if is_keyed else table


def _usual(frame: pd.DataFrame, option: str, name: str | None) -> str | None:
    """The column that an option names. Left at its default, it finds one of the usual names."""
    if name != option or name in frame:
        return name
    found = [column for column in frame if folded(column) in _USUAL_NAMES[option]]
    if len(found) > 1:
        raise ValueError(f"The life table has {listed(found)}. Choose one with {option}=.")
    return found[0] if found else None


def _lengthened(frame: pd.DataFrame, wide: str, keys: list[Any]) -> tuple[pd.DataFrame, str]:
    """A row for each value, and the name of their column."""
    keys = [key for key in keys if key is not None and key != wide]
    require_columns(frame, [("age= or by", key) for key in keys])
    values = frame.drop(columns=keys)
    values = values.apply(lambda column: numbers(values, column.name, optional=True))
    long = frame[keys].iloc[np.tile(np.arange(len(frame)), values.shape[1])].copy()
    long[wide] = values.columns.repeat(len(frame))
    long["value"] = values.to_numpy().ravel(order="F")
    return long, "value"


def _keys(frame: pd.DataFrame, by: list[str], recode: Mapping[Any, Any] | None) -> pd.MultiIndex:
    """The stratum of each row, in the codes of the data."""
    columns = [frame[name] for name in by]
    if recode:
        codes = {str(old): new for old, new in recode.items()}  # A plan's keys are all text.
        present = dict.fromkeys(str(value) for column in columns for value in column.unique())
        if unknown := [old for old in codes if old not in present]:
            raise ValueError(
                f"recode= names {listed(unknown)}, but the columns of by= hold "
                f"{listed(present) or 'nothing'}."
            )
        columns = [
            column.astype(object).map(lambda value: codes.get(str(value), value))
            for column in columns
        ]
    return pd.MultiIndex.from_arrays(columns or [np.zeros(len(frame))])


def _grid(
    frame: pd.DataFrame,
    column: str,
    keys: pd.MultiIndex,
    age: str,
    ages: Bands,
    period: str | None,
    periods: Bands,
) -> tuple[pd.MultiIndex, Floats]:
    """The strata, and the values (strata, ages, periods)."""
    values = numbers(frame, column, optional=True)
    if (values < 0).any():
        raise ValueError(f"{column!r} is negative in rows {listed(frame.index[values < 0])}.")
    strata = keys.unique()
    cell = (strata.get_indexer(keys), ages.of_row, periods.of_row)
    shape = (len(strata), ages.starts.size, periods.starts.size)
    if np.prod(shape, dtype=float) > max(100 * len(frame), 10**6):
        raise ValueError(
            f"The life table has {counted(len(frame), 'row')} for {shape[0]:,} strata, "
            f"{shape[1]:,} ages and {shape[2]:,} periods. It needs one for each combination."
        )
    counts = np.zeros(shape, int)
    np.add.at(counts, cell, 1)
    if (counts != 1).any():
        stratum, band, era = np.argwhere(counts != 1)[0]
        where = {name: key for name, key in zip(keys.names, strata[stratum], strict=True)}
        where.pop(None, None)
        where[age] = ages.starts[band]
        if period is not None:
            where[period] = periods.starts[era]
        rows = frame[(np.transpose(cell) == (stratum, band, era)).all(axis=1)]
        differing = [name for name in rows if name != column and rows[name].nunique() > 1]
        raise ValueError(
            f"The life table has {counts[stratum, band, era]} rows for "
            f"{', '.join(f'{name} = {shown(value)}' for name, value in where.items())}. It "
            "needs one for each combination; by= names further columns."
            + (f" These rows differ in {listed(differing)}." if differing else "")
        )
    grid = np.empty(shape)
    grid[cell] = values
    return strata, grid


def _widths(bands: Bands) -> Floats:
    """A last band without a stated end is as wide as the one before it."""
    widths = np.diff(bands.starts, append=bands.end)
    if np.isnan(bands.end):
        widths[-1] = widths[-2] if widths.size > 1 else np.inf
    return widths


def _as_rates(probabilities: Floats, ages: Bands, column: str) -> Floats:
    """The constant rates that give these probabilities of death. Certain death gives none."""
    if (np.abs(probabilities - 0.5) > 0.5).any():
        raise ValueError(
            f"{column!r} is not between 0 and 1. If it is counted per 1,000, say per=1000."
        )
    if ages.starts.size > 10 and (probabilities[:, 0] > 0.5).all():
        raise ValueError(
            f"By {column!r}, most would die in the first band of age. Use probability= for the "
            "probability of dying, and survival= for that of surviving."
        )
    widths = _widths(ages)
    if np.isinf(widths[-1]):
        widths[-1] = widths[-2] if widths.size > 1 else 1.0
    return -np.log1p(-np.where(probabilities < 1, probabilities, np.nan)) / widths[:, None]


def _fill_oldest(rates: Floats, ages: Bands, column: str) -> tuple[str, ...]:
    """Where nobody was left to die, the rate of the age before carries on. Returns notes."""
    absent = np.isnan(rates)
    if not absent.any():
        return ()
    # Among the very old, a cohort can be empty although an older one is not.
    is_oldest = np.logical_and.accumulate(absent[:, ::-1], axis=1)[:, ::-1]
    is_oldest |= (ages.starts >= 0.9 * ages.starts[-1])[:, None]
    is_oldest[:, 0] = False
    if (lacking := absent & ~is_oldest).any():
        raise ValueError(
            f"{column!r} gives no rate at age {shown(ages.starts[lacking.any(axis=(0, 2))][0])}. "
            "Only the oldest ages may lack one. Fill it in."
        )
    for band in np.flatnonzero(absent.any(axis=(0, 2))):
        rates[:, band] = np.where(absent[:, band], rates[:, band - 1], rates[:, band])
    youngest = shown(ages.starts[absent.any(axis=(0, 2))][0])
    return (
        f"The life table gives no rate in {counted(absent.sum(), 'cell')} from age {youngest} on, "
        "where that of the age before is used.",
    )


def mortality_of(table: LifeTable | None) -> KnownMortality | None:
    """From the option `life_table=` of panel models."""
    if table is None:
        return None
    if not isinstance(table, LifeTable) or table._mortality.transition is None:
        raise TypeError("life_table= takes ms.LifeTable(frame, transition=...).")
    if table._mortality.rates.min() <= 0:
        raise ValueError("The life table of a panel model needs a positive rate in each row.")
    return table._mortality


def population_rates(table: Any, covariates: Collection[Any]) -> KnownMortality:
    """From a `LifeTable`; or from a plain table or file, by the columns that the data have too."""
    if isinstance(table, LifeTable):
        return table._mortality
    table = _with_keys_as_columns(table)
    frame, by = read_life_tables(table) if is_files(table) else (as_frame(table), [])
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"life_table takes ms.LifeTable(...), a table or a file, not {type(table).__name__}."
        )
    require_columns(frame, [])
    usual = {option: _usual(frame, option, option) for option in _USUAL_NAMES}
    if usual["age"] is None or not (usual["rate"] or usual["probability"]):
        raise ValueError(
            f"It is not clear which of {listed(frame.columns)} are the life table's age and rate. "
            "Name them with ms.LifeTable(frame, age=..., rate=...), or probability= or wide=."
        )
    scales = [name for name in (usual["age"], usual["period"]) if name is not None]
    # A stratum recurs in every band, which counts of deaths and other names of the bands do not.
    most_values = 2 * len(frame) / max(len(frame[scales].drop_duplicates()), 1)
    others = [name for name in frame if name not in (*usual.values(), *by)]
    others = [name for name in others if frame[name].nunique() <= most_values]
    shared = set(map(folded, covariates))
    by += [name for name in others if folded(name) in shared]
    if frame.duplicated([*scales, *by]).any():  # A stratum that the data lack is then named.
        by += [name for name in others if name not in by and frame[name].nunique() < 20]
    chosen = {"probability": usual["probability"]} if usual["rate"] is None else dict[str, Any]()
    return LifeTable(frame, by=by, **chosen)._mortality
