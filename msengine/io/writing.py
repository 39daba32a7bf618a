"""Tables as CSV that a spreadsheet cannot take for formulas, and as Parquet."""

import io
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@\uff0b\uff0d\uff1d\uff20]")
_HARMLESS = re.compile(r"[-+]?\d+\.?\d*([eE][-+]?\d+)?|[-+]")
_QUOTED_OR_LINE_END = re.compile(r'("[^"]*")|\r\n')


def as_text(label: Any) -> Any:
    """With an apostrophe before it, if a spreadsheet would evaluate it."""
    risky = isinstance(label, str) and _FORMULA.match(label) and not _HARMLESS.fullmatch(label)
    return f"'{label}" if risky else label


def _text_columns(table: pd.DataFrame) -> list[Any]:
    return [name for name in table if table[name].dtype.kind in "OU"]


def texts_in(table: pd.DataFrame) -> list[str]:
    """The names of the columns, and each column's distinct labels."""
    labels = [label for name in _text_columns(table) for label in table[name].dropna().unique()]
    return list(map(str, [*table.columns, *labels]))


def _guarded(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name in _text_columns(table):
        changes = {
            value: as_text(value)
            for value in table[name].dropna().unique()
            if as_text(value) is not value
        }
        if changes:
            table[name] = table[name].astype(object).replace(changes)
    return table.rename(columns=as_text)


def write_csv(tables: Iterable[pd.DataFrame], stream: Any, columns: pd.Index) -> None:
    """A binary stream gets UTF-8."""
    for number, table in enumerate(tables):
        whole = _guarded(table.reindex(columns=columns))
        if not any("\r" in text for text in texts_in(whole)):
            whole.to_csv(stream, index=False, header=not number, lineterminator="\n")
            continue
        # Before Python 3.13, a carriage return is quoted only if lines end in one.
        text = whole.to_csv(index=False, header=not number, lineterminator="\r\n")
        text = _QUOTED_OR_LINE_END.sub(lambda match: match[1] or "\n", text)
        stream.write(text if isinstance(stream, io.TextIOBase) else text.encode())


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
