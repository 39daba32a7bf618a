"""The centuries of two-digit years, where the user names none."""

import datetime

import pandas as pd

from msengine.data.wording import counted, shown
from msengine_kernels.compiling import Bools

_CENTURY = pd.DateOffset(years=100)
_DECADE = pd.Timedelta(days=3653)
_ADVICE = "first_year= sets the hundred years in which they lie, as in first_year=1920."


def in_their_centuries(
    columns: list[pd.Series], short: list[Bools], origins: list[bool], notes: list[str]
) -> list[pd.Series]:
    """From dates that were put in 1969 to 2068, where `short` says that they had no century.

    Follow-up does not lie in the future, though it may be planned to end there. The columns marked
    as `origins` mostly hold births, which come before it.
    """
    today = pd.Timestamp(datetime.date.today())
    found = list(columns)
    follow_up = [place for place, is_origin in enumerate(origins) if not is_origin]
    for place in follow_up:
        column = columns[place]
        wrong = short[place] & (column > today)
        if place != follow_up[0]:
            wrong &= ~(column - _CENTURY < found[follow_up[0]])
        found[place] = _moved(column, wrong, notes)
    first = pd.concat([found[place] for place in follow_up], axis=1).min(axis=1)
    for place in sorted(set(range(len(columns))) - set(follow_up)):
        column = columns[place]
        late = short[place] & (column > first)
        wrong = late & ((column > today) | (column - first > _DECADE))
        if (wrong | (first - column > _DECADE)).mean() > 0.5:  # So they are births.
            wrong = late
        elif (doubtful := late & ~wrong).any():
            notes.append(
                f"{column.name!r} has two-digit years that are read as after the start of "
                f"follow-up (first: row {shown(doubtful.idxmax())}). {_ADVICE}"
            )
        found[place] = _moved(column, wrong, notes)
    return found


def _moved(column: pd.Series, wrong: pd.Series, notes: list[str]) -> pd.Series:
    if not wrong.any():
        return column
    moved = column.mask(wrong, column - _CENTURY)
    row = wrong.to_numpy().argmax()
    notes.append(
        f"{column.name!r} has {counted(int(wrong.sum()), 'two-digit year')} that would be too "
        f"late, read as a century earlier (first: {moved.iloc[row].date()}). {_ADVICE}"
    )
    return moved
