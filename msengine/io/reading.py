"""From a file to Histories."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from msengine.data.graph import as_list
from msengine.data.histories import Histories
from msengine.data.wording import check_choice
from msengine.io.delimited import read_delimited

# For each layout, the options that name columns, and their defaults.
_COLUMNS: dict[str, dict[str, str | None]] = {
    "episodes": {
        "id": "id",
        "from_state": "from",
        "to_state": "to",
        "start": "start",
        "stop": "stop",
    },
    "wide": {"id": "id", "entry": None, "exit": None},
    "events": {"id": "id", "time": "time", "state": "state", "entry": None, "exit": None},
}


def read(
    path: str | os.PathLike[str],
    *,
    layout: Literal["episodes", "wide", "events"] = "episodes",
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    **options: Any,
) -> Histories:
    """Read histories from a CSV or Parquet file.

    Messages number the rows from 1, after the header. Ids keep their leading zeros.

    Parameters
    ----------
    layout : {"episodes", "wide", "events"}
        Whether `options` are those of `Histories`, `Histories.from_wide` or `from_events`.
    encoding, separator, decimal : str, optional
        For text files. They are detected where the file leaves no doubt.
    """
    check_choice("layout", layout, _COLUMNS)
    check_choice("decimal", decimal, (".", ",", None))
    if separator is not None and (not isinstance(separator, str) or len(separator.encode()) != 1):
        raise ValueError(f"separator must be one ASCII character, not {separator!r}.")
    named = _COLUMNS[layout] | {"weights": None, "cluster": None}
    wanted = [options.get(option, default) for option, default in named.items()]
    if isinstance(events := options.get("events"), Mapping):
        wanted += [name for columns in events.values() for name in as_list(columns)]
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if _is_parquet(file):
        frame = _read_parquet(file)
    else:
        as_text = {
            str(name).casefold() for name in (options.get("id", "id"), options.get("cluster"))
        }
        frame = read_delimited(file, as_text, encoding, separator, decimal)
    folded = {
        name.casefold(): name for name in wanted if isinstance(name, str) and name not in frame
    }
    frame = frame.rename(columns=lambda name: folded.get(str(name).strip().casefold(), name))
    if layout == "episodes":
        return Histories(frame, **options)
    return (Histories.from_wide if layout == "wide" else Histories.from_events)(frame, **options)


def _is_parquet(file: Path) -> bool:
    if file.is_dir() or file.suffix.lower() in (".parquet", ".pq"):
        return True
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _read_parquet(file: Path) -> pd.DataFrame:
    import pyarrow as pa

    try:
        frame = pd.read_parquet(file)
    except pa.ArrowException as error:
        raise ValueError(f"{file} cannot be read as Parquet: {error}") from None
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
