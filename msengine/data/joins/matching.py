"""Finding the subject of each record, and the ids that fail to match only by how they are held."""

import numpy as np
import pandas as pd

from msengine.data.coding import factorized
from msengine.data.graph import plain_label
from msengine.data.wording import counted, shown
from msengine_kernels.compiling import Codes

_LARGEST_EXACT = 2**53


def subjects_of(column: pd.Series, ids: pd.Index) -> Codes:
    """Each record's position among the ids, or -1. Ids match by their text, so 7 is "7"."""
    if _are_plain_integers(column) and _are_plain_integers(ids):
        return ids.get_indexer(column.to_numpy()).astype(np.int32)
    codes, distinct = factorized(column)
    theirs = _comparable(pd.Index(np.asarray(distinct)) if _is_coded(distinct) else distinct)
    ours = _comparable(ids)
    if not (_are_plain_integers(theirs) and _are_plain_integers(ours)):
        theirs = theirs.astype(str)
        ours = ours.astype(str)
        theirs = _without_points(theirs, ours)
        ours = _without_points(ours, theirs)
    if ours.has_duplicates:
        raise ValueError(
            f"The histories have the id {ours[ours.duplicated()][0]} both as a number and as "
            "text. Give all ids one type."
        )
    found = ours.get_indexer(theirs)
    if ours.dtype.kind != "i" and (found < 0).any():
        _refuse_near_matches(column, distinct[found < 0], theirs[found < 0], ids, ours)
    return np.append(found, -1).astype(np.int32)[codes]


def _is_coded(values: pd.Index) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def _are_plain_integers(values: pd.Series | pd.Index) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind == "i"


def _comparable(ids: pd.Index) -> pd.Index:
    """Whole numbers as integers, though a gap in their column has made them floats."""
    if ids.dtype == object and pd.api.types.infer_dtype(ids) != "string":
        return pd.Index([str(plain_label(label)) for label in ids])
    if ids.dtype.kind == "f":
        values = ids.to_numpy(dtype=np.float64)
        exact = 2**24 if ids.dtype.itemsize == 4 else _LARGEST_EXACT
        if (rounded := np.abs(values) > exact).any():
            raise ValueError(
                f"Ids such as {values[rounded][0]:.0f} are held as decimal numbers, which lose "
                "their last digits. Read them as text or as whole numbers."
            )
        if (values != np.rint(values)).any():
            return pd.Index([str(plain_label(value)) for value in values])
    fits = ids.dtype.kind in "if" or (ids.dtype.kind == "u" and not (ids >= 2**63).any())
    return pd.Index(ids.to_numpy(dtype=np.int64)) if fits else ids


def _without_points(texts: pd.Index, others: pd.Index) -> pd.Index:
    """A file has 7.0 for 7 if its ids were floats when it was written, and the others' were not."""
    if not len(texts) or not texts[0].endswith(".0") or others.str.endswith(".0").any():
        return texts
    return texts.str.removesuffix(".0") if texts.str.fullmatch(r"-?\d{1,15}\.0").all() else texts


def _bare(texts: pd.Index) -> pd.Index:
    """Without what exports add or lose: spaces, letter case, leading zeros and a final .0."""
    return texts.str.strip().str.lower().str.replace(r"\.0+$", "", regex=True).str.lstrip("0")


def _refuse_near_matches(
    column: pd.Series, unknown: pd.Index, texts: pd.Index, ids: pd.Index, ours: pd.Index
) -> None:
    bare_ours = _bare(ours)
    bare_theirs = _bare(texts)
    distinct = ~bare_ours.duplicated()
    twin = bare_ours[distinct].get_indexer(bare_theirs)
    near = np.flatnonzero((twin >= 0) & (texts.str.strip() != ""))
    if near.size:
        raise ValueError(
            f"Column {column.name!r} has {counted(near.size, 'id')} that the histories hold in "
            f"another form, such as {shown(unknown[near[0]])} for "
            f"{shown(ids[distinct][twin[near[0]]])}. Write the ids alike in both tables: as text, "
            "with the same leading zeros, spaces and letter case."
        )
