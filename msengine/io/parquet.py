"""Parquet files, and folders of them."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from msengine.data.frames import from_arrow, with_index_as_columns
from msengine.data.wording import gigabytes, listed
from msengine.exceptions import DataWarning, warn


def is_parquet(file: Path) -> bool:
    if file.suffix.lower() in (".parquet", ".pq"):
        return True
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def files_under(path: Path) -> list[Path]:
    """Without the hidden files and markers that writers leave in a folder."""
    if not path.is_dir():
        return [path]
    return [
        file
        for file in sorted(path.rglob("*"))
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(path).parts)
    ]


@contextmanager
def naming_the_file(path: Path, kind: str = "Parquet") -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except pa.ArrowException as error:
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from None


def open_dataset(path: Path) -> Any:
    """Folders such as sex=F give columns. Each column gets a type that fits it in all files."""
    import pyarrow as pa
    from pyarrow import dataset

    files = files_under(path)
    tables = [file for file in files if is_parquet(file)]
    if not tables:
        raise ValueError(f"{path} holds no Parquet file. For another kind, name the file itself.")
    if others := [file.name for file in files if file not in set(tables)]:
        warn([f"Left out {listed(others)} in {path}: they are not Parquet."], DataWarning)
    # Spark's timestamps would wrap around as nanoseconds, which end in 2262.
    kind = dataset.ParquetFileFormat(coerce_int96_timestamp_unit="us")
    options = {"format": kind, "partitioning": "hive" if path.is_dir() else None}
    options["partition_base_dir"] = str(path)
    with naming_the_file(path):
        found = dataset.dataset(list(map(str, tables)), **options)
        if len(tables) == 1:
            return found
        schemas = [found.schema, *(part.physical_schema for part in found.get_fragments())]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        return dataset.dataset(list(map(str, tables)), schema=schema, **options)


def _memory() -> float:
    """The machine's memory in bytes. Windows does not tell, but fails cleanly when it runs out."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _check_size(data: Any, path: Path) -> None:
    """Parquet rightly packs a constant column to nearly nothing, so its growth is no guide."""
    import pyarrow as pa

    row = sum(
        kind.bit_width / 8 if pa.types.is_primitive(kind) and kind != pa.null() else 4
        for kind in data.schema.types
    )
    if (least := row * data.count_rows()) > _memory() > 0:
        raise ValueError(
            f"{path} would take at least {gigabytes(least)}, which is more than this machine has. "
            "Use ms.scan, or a file with fewer columns."
        )


def read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow as pa

    with naming_the_file(path):
        data = open_dataset(path)
        _check_size(data, path)
        frame = from_arrow(data.to_table(batch_readahead=1, fragment_readahead=1))
    pa.default_memory_pool().release_unused()
    return with_index_as_columns(frame)
