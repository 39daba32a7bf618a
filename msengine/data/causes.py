"""A column of a wide table that says which of several events happened."""

from typing import Any

import numpy as np
import pandas as pd

from msengine.data.coding import factorized
from msengine.data.faults import Faults
from msengine.data.graph import as_list, plain_label
from msengine.data.wording import listed, shown
from msengine_kernels.compiling import Bools


def cause_rows(
    frame: pd.DataFrame, events: list[list[Any]], censored: Any, faults: Faults
) -> dict[int, Bools]:
    """Where each event happened, of those that are given as (time, causes, *codes)."""
    codes = {
        event: {_text(code) for some in named[2:] for code in as_list(some)}
        for event, named in enumerate(events)
        if len(named) > 2
    }
    happened: dict[int, Bools] = {}
    for name in dict.fromkeys(events[event][1] for event in codes):
        own = {event: texts for event, texts in codes.items() if events[event][1] == name}
        happened |= _of_one_column(frame[name], own, censored, faults)
    return happened


def _text(code: Any) -> str:
    return str(plain_label(code)).strip()


def _of_one_column(
    column: pd.Series, codes: dict[int, set[str]], censored: Any, faults: Faults
) -> dict[int, Bools]:
    """A gap means no event, unless the column has a code for that."""
    listed_codes = [code for texts in codes.values() for code in sorted(texts)]
    no_event = {"0"} - set(listed_codes) | set(map(_text, as_list(censored)))
    everything = [*listed_codes, *no_event]
    if twice := [code for code in listed_codes if everything.count(code) > 1]:
        raise ValueError(f"The code {twice[0]} of {column.name!r} is given twice. List it once.")
    positions, distinct = factorized(column)
    texts = [*map(_text, distinct), ""]

    def among(some: Any) -> Bools:
        return np.array([text in some for text in texts])[positions]

    faults.add(
        "unknown cause",
        ~among({*everything, ""}),
        lambda i: f"has {column.name!r} = {shown(column.iloc[i])}",
        f"The events have the codes {listed(listed_codes)}. Give the others to a state in events=, "
        "or list them in censored= if they mean no event.",
    )
    if no_event & set(texts) and "" not in no_event:
        faults.add(
            "missing cause",
            among({""}),
            lambda _: f"has nothing in {column.name!r}",
            "Fill it in, or add '' to censored= if a gap means no event.",
        )
    return {event: among(texts_of_event) for event, texts_of_event in codes.items()}
