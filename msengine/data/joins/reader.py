"""What a join asks of a reader of files and dates.

Files are the business of a package above this one. `msengine/__init__.py`, which stands over both,
says where their reader is to be had. It imports this file at once, so nothing heavy belongs here.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    import pandas as pd


class RecordColumns(NamedTuple):
    """The columns that a join names, by the part that they play."""

    ids: list[str]  # The first of these that the table has holds the ids.
    times: list[str]
    duration: str | None = None
    label: str | None = None
    values: tuple[str, ...] = ()

    def id_in(self, frame: "pd.DataFrame") -> str | None:
        return next((name for name in self.ids if name in frame), None)


class RecordReader(Protocol):
    def __call__(
        self, source: Any, columns: RecordColumns, options: Mapping[str, Any]
    ) -> "pd.DataFrame":
        """A file or table, read with these options of `ms.read`.

        The columns have the names that are asked for. Dates are datetimes without a zone, and
        durations are timedeltas.
        """


_loaders: list[Callable[[], RecordReader]] = []


def provide_reader(load: Callable[[], RecordReader]) -> None:
    """`load` is called only once a join needs the reader."""
    _loaders[:] = [load]


def record_reader() -> RecordReader:
    return _loaders[0]()
