"""The files that a plan reads its data from: the input, and the tables that it joins."""

import inspect
from pathlib import Path
from typing import Any, NamedTuple

from msengine.batch.options import Converter, parameters_of, path_from
from msengine.data.joins.method import Joining
from msengine.io.reading import SOURCE_OPTIONS

_COLUMNS = ("id", "time", "label")  # A table may name them once for all its joins.


class LinkedTable(NamedTuple):
    path: Path
    reading: dict[str, Any]
    defaults: dict[str, Any]


def join_parameters() -> dict[str, inspect.Parameter]:
    """Those that a step takes. How its table is read is said with the table."""
    return parameters_of(Joining.join, skip=2)


def located(folder: Path, path: str, reading: dict[str, Any], faults: list[str]) -> Path:
    """Where a file of data lies. Paths among its options are replaced likewise."""
    try:
        if "scratch" in reading and not faults:
            reading["scratch"] = path_from(folder, "scratch", reading["scratch"])
        if "catalogue" in reading and not faults:
            reading["catalogue"] = path_from(folder, "catalogue", reading["catalogue"])
            if not reading["catalogue"].is_file():
                faults.append(f"There is no catalogue {reading['catalogue']}.")
        file = path_from(folder, "path", path)
    except ValueError as error:
        faults.append(str(error))
        return Path()
    if not file.exists():
        faults.append(f"There is no file {file}. Paths count from the plan's folder.")
    return file


def linked_tables(written: Any, converter: Converter, faults: list[str]) -> dict[str, LinkedTable]:
    """From the section [tables]."""
    if not isinstance(written, dict) or not all(
        isinstance(table, dict) and isinstance(table.get("path"), str) for table in written.values()
    ):
        faults.append(
            "Write each table to join under a heading such as [tables.labs], with a path."
        )
        return {}
    columns = {name: join_parameters()[name].replace(default=None) for name in _COLUMNS}
    tables = {}
    for name, table in written.items():
        options = {option: value for option, value in table.items() if option != "path"}
        reading, found = converter.arguments(options, SOURCE_OPTIONS | columns)
        defaults = {option: reading.pop(option) for option in _COLUMNS if option in reading}
        path = located(converter.folder, table["path"], reading, found)
        faults += [f"tables.{name}: {fault}" for fault in found]
        tables[name] = LinkedTable(path, reading, defaults)
    return tables
