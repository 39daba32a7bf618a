"""Tables as CSV that a spreadsheet cannot take for formulas, and as Parquet."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@\uff0b\uff0d\uff1d\uff20]")
_HARMLESS = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?|[-+]")


def as_text(label: Any) -> Any:
    """With an apostrophe before it, if a spreadsheet would evaluate it."""
    risky = isinstance(label, str) and _FORMULA.match(label) and not _HARMLESS.fullmatch(label)
    return f"'{label}" if risky else label


def _guarded(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy(deep=False)
    text = [name for name in table if table[name].dtype.kind == "O"]
    for name in text:
        changes = {
            own: as_text(own) for own in table[name].dropna().unique() if as_text(own) is not own
        }
        if changes:
            table[name] = table[name].astype(object).replace(changes)
    return table.rename(columns=as_text)


def write_csv(tables: Iterable[pd.DataFrame], stream: Any, columns: pd.Index) -> None:
    for number, table in enumerate(tables):
        whole = _guarded(table.reindex(columns=columns))
        whole.to_csv(stream, index=False, header=not number, lineterminator="\n")


def write_parquet(tables: Iterable[pd.DataFrame], stream: Any, like: pd.DataFrame) -> None:
    """`like` has all the columns, in types that fit every table."""
    import pyarrow as pa
    from pyarrow import parquet

    kinds = {name: pd.api.types.infer_dtype(like[name]) for name in like}
    as_strings = [
        name for name, kind in kinds.items() if kind in ("mixed", "mixed-integer", "empty")
    ]

    def uniform(table: pd.DataFrame) -> pd.DataFrame:
        return table.reindex(columns=like.columns).astype(dict.fromkeys(as_strings, "string"))

    schema = pa.Schema.from_pandas(uniform(like), preserve_index=False)
    with parquet.ParquetWriter(stream, schema) as writer:
        for table in tables:
            writer.write_table(pa.Table.from_pandas(uniform(table), schema, preserve_index=False))
