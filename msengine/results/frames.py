"""Formatted tables from the functions and methods that return a plain DataFrame."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msengine.data.labels import Labelled, labels_of
from msengine.data.naming import Naming
from msengine.data.wording import require_columns
from msengine.results.formatting import key_columns, layout_of
from msengine.results.report import Report, naming_of
from msengine.results.table import Table


def format_table(
    frame: pd.DataFrame,
    like: Labelled | None = None,
    *,
    title: str = "",
    estimate: str = "Estimate",
    digits: int | None = None,
) -> Table:
    """Format a DataFrame, such as that of `ms.person_time` or of a `summary()`, as `table()` would.

    Parameters
    ----------
    like : histories, result or model, optional
        What the frame came from. It gives the labels, the names of terms and the confidence level.
    title : str, optional
        The caption.
    estimate : str, optional
        What the column `estimate` holds, as in "Rate". Its numbers are shown as they are.
    digits : int, optional
        The decimals of estimates and limits. By default they suit the numbers.

    Returns
    -------
    Table
        To print, or to write as HTML, LaTeX, Markdown, Excel or Word.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> table = ms.format_table(ms.person_time(h, {"age": [50, 70]}), h)
    >>> table.to_frame()["age"].tolist()[1:4]
    ['under 50', '50 to 70', '70 and over']
    """
    if isinstance(frame, Report):
        raise TypeError("A result formats itself. Call its table().")
    require_columns(frame, [])
    if not (like is None or isinstance(like, Labelled)):
        raise TypeError("like= takes the histories, the result or the model that gave the frame.")
    if not len(frame.columns):
        raise ValueError("The frame has no columns.")
    naming = naming_of(like) if isinstance(like, Report) else Naming(labels_of(like))
    naming = with_bands_of(frame, replace(naming, quantity=estimate[:1].lower() + estimate[1:]))
    return Table(layout_of(frame, naming, title, (), digits))


def with_bands_of(frame: pd.DataFrame, naming: Naming) -> Naming:
    """In a table of person-time, the keys after `to` hold the starts of bands of time scales."""
    keys = key_columns(frame)
    if "to" not in keys or "person_time" not in frame:
        return naming
    scales = [name for name in keys[keys.index("to") + 1 :] if frame[name].dtype.kind == "f"]
    bands = {name: np.unique(frame[name][np.isfinite(frame[name])]).tolist() for name in scales}
    return replace(naming, labels=replace(naming.labels, bands=bands))
