"""Labels that stand for another label or for a gap, and those that look as if they might."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from msengine.data.graph import plain_label

_LIKE_A_GAP = {"-", "--", "?", "none", "missing", "cens", "censor", "censored", "censoring"}
_MOST_LEVELS = 200


def relabelled(
    frame: pd.DataFrame, names: Iterable[Any], changes: Mapping[Any, Any]
) -> pd.DataFrame:
    """Labels match by their text. None makes a gap."""
    by_text = {str(plain_label(old)): new for old, new in changes.items()}
    frame = frame.copy(deep=False)
    for name in names:
        column = frame[name]
        if column.dtype.kind in "iuf":
            numbers = pd.to_numeric(pd.Series(list(by_text)), errors="coerce").dropna()
            present = column[column.isin(numbers)].unique()
        else:
            present = column.dropna().unique()
        found = {
            old: by_text[text] for old in present if (text := str(plain_label(old))) in by_text
        }
        if found and all(new is None for new in found.values()):
            frame[name] = column.mask(column.isin(list(found)))
        elif found:
            frame[name] = column.astype(object).replace(found).infer_objects()
    return frame


def _essence(label: Any) -> str:
    return unicodedata.normalize("NFKC", str(label)).strip().casefold().rstrip(".")


def near_twin_notes(frame: pd.DataFrame, names: Iterable[Any]) -> list[str]:
    notes = []
    for name in names:
        column = frame[name]
        if column.dtype.kind != "O" or column[:2000].astype(str).nunique() > _MOST_LEVELS:
            continue
        if pd.api.types.infer_dtype(column[:2000]) not in ("string", "categorical"):
            continue
        seen: dict[str, Any] = {}
        for label in column.dropna().unique()[: 10 * _MOST_LEVELS]:
            if (twin := seen.setdefault(_essence(label), label)) != label:
                notes.append(
                    f"{name!r} has {twin!r} and {label!r}, which count as two labels. "
                    f"relabel={{{label!r}: {twin!r}}} makes them one."
                )
                break
    return notes


def gap_notes(absorbing: Collection[Any]) -> list[str]:
    """For states that were inferred to be absorbing."""
    return [
        f"{state!r} is read as an absorbing state. If it means that no transition happened, give "
        f"censored={state!r}."
        for state in absorbing
        if str(state).casefold() in _LIKE_A_GAP
    ]
