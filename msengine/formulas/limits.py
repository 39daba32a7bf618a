"""The size of a design, checked before any memory is taken for it."""

from msengine.data.wording import gigabytes

MOST_COLUMNS = 500


class TooManyColumns(ValueError):
    """The design would pass the limit."""


def check_columns(columns: int, rows: int) -> None:
    if columns > MOST_COLUMNS:
        raise TooManyColumns(
            f"The formula gives {columns:,} columns or more, which would take "
            f"{gigabytes(8 * rows * columns)}; 1 to {MOST_COLUMNS} are allowed."
        )


def check_levels(name: str, levels: int, rows: int) -> None:
    if levels > MOST_COLUMNS:
        raise TooManyColumns(
            f"{name!r} has {levels:,} levels, which would take {gigabytes(8 * rows * levels)}; "
            f"the limit is {MOST_COLUMNS} columns. Merge its levels or, if it holds numbers, use "
            "them as numbers."
        )
