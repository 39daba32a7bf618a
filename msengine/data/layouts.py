"""What the wide and the event layout share. Rows keep their labels for messages."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.coding import factorized
from msengine.data.faults import Faults
from msengine.data.graph import plain_label
from msengine.data.wording import check_number, listed, shown
from msengine_kernels.compiling import Bools, Floats, Positions

EPISODE_COLUMNS = ("id", "from", "to", "start", "stop")
_ANSWERS = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}


def assemble(source: pd.DataFrame, rows: Any, used: list[Any], columns: list[Any]) -> pd.DataFrame:
    """A table of episodes: their five `columns`, and the covariates of these rows of the source."""
    covariates = source.drop(columns=[name for name in used if isinstance(name, str)])
    if clash := [name for name in EPISODE_COLUMNS if name in covariates]:
        raise ValueError(f"Rename the column {listed(clash)}: episodes use that name.")
    episodes = covariates.take(rows)
    for position, (name, values) in enumerate(zip(EPISODE_COLUMNS, columns, strict=True)):
        episodes.insert(position, name, values)
    return episodes


def times_of(
    frame: pd.DataFrame, option: str, value: Any, faults: Faults, *, required: Any = True
) -> Floats:
    """A time for each row, from an option that is a column's name or one number for all."""
    if isinstance(value, str):
        return faults.numbers(frame[value], required=required)
    return np.full(len(frame), check_number(option, value))


def column_if_named(value: Any) -> str | None:
    return value if isinstance(value, str) else None


def check_state(option: str, label: Any, blank: Collection[str] = ("",)) -> None:
    if not pd.api.types.is_hashable(label):
        raise ValueError(f"{option}={label!r} must be one state, as a number or text.")
    if pd.isna(label) is True or str(plain_label(label)).strip() in blank:
        raise ValueError(f"{option}={label!r} means no state here. Name a state.")


def starting_states(
    frame: pd.DataFrame,
    initial: Hashable,
    *,
    known: Iterable[Any],
    used: list[Any],
    faults: Faults,
    notes: list[str],
) -> tuple[Positions, list[Hashable]]:
    """Each row's state at entry, as a position among the labels that are returned.

    A state may share its name with a covariate, so `initial` is a column only if that holds states.
    """
    states = {str(plain_label(label)) for label in known}
    if isinstance(initial, str) and initial in frame and initial not in {*states, *used}:
        codes, distinct = factorized(frame[initial], sort=True)
        labels = [plain_label(label) for label in distinct]
        if states & set(map(str, labels)):
            faults.add(
                "missing state",
                codes < 0,
                lambda _: f"has nothing in {initial!r}",
                "Give the state that the subject starts in.",
            )
            return codes, labels
        words = {label.strip().lower() for label in labels if isinstance(label, str)}
        if words - {*_ANSWERS, initial.lower()} or all(state.isdecimal() for state in states):
            notes.append(
                f"initial={initial!r} is read as one state, though a column has that name. List "
                f"all states in states=, with {initial!r} or with the column's {listed(labels, 3)}."
            )
    return np.zeros(len(frame), dtype=np.int64), [plain_label(initial)]


def event_rows(
    frame: pd.DataFrame, columns: list[str], faults: Faults, *, wide: bool = False
) -> Bools:
    """Where the event happened, by its time column alone, or by the status column after it."""
    if len(columns) == 1:
        return frame[columns[0]].notna().to_numpy()
    status = columns[1]
    column = frame[status]
    if column.dtype.kind == "O":
        words = column.astype(str).str.strip().str.lower().map(_ANSWERS)
        column = column.astype(object).where(words.isna(), words)
    values = faults.numbers(column)
    faults.add(
        "unknown status",
        np.isfinite(values) & ~np.isin(values, (0, 1)),
        lambda i: f"has {status!r} = {shown(values[i])}",
        "Code it as 1 for the event and 0 for none."
        + (" For a column of causes, give each state its code, as in ('time', 'cause', 2)." * wide),
    )
    return values == 1
