"""What users pass as `model`: a fitted model, their own predictions, or several of either."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msengine.data.episodes import Episodes
from msengine.data.sample import Sample
from msengine.data.wording import counted, listed, require_columns, shown
from msengine.formulas.variables import holds_numbers
from msengine.results.report import Report
from msengine_kernels.compiling import Floats

MODEL = "model"
Predictions: TypeAlias = Report | str | list[str] | pd.Series | pd.DataFrame | NDArray[Any]
Models: TypeAlias = Predictions | Mapping[Any, Predictions]
Label = dict[str, Hashable]


def labelled_models(models: Models) -> list[tuple[Label, Any]]:
    """Only those of a dict have a label."""
    if not isinstance(models, Mapping):
        return [({}, models)]
    if not models:
        raise ValueError("The dict of models is empty. Give some, as in {'small': a, 'large': b}.")
    return [({MODEL: name}, model) for name, model in models.items()]


def require_free(by: Any, names: list[str]) -> None:
    if clash := [name for name in names if name in by]:
        raise ValueError(f"Rename the column {listed(clash)}: this result's tables use that name.")


def require_covariates(sample: Sample, columns: list[str]) -> None:
    if absent := [name for name in columns if name not in sample.covariates]:
        raise ValueError(f"The histories lack {listed(absent)}, which the model uses.")


def require_scales(sample: Sample, scales: list[str]) -> None:
    if absent := [name for name in scales if name not in sample.scales]:
        raise ValueError(
            f"The histories lack the time scale {listed(absent)}, which the model uses. Add it "
            "with add_scale(), as for the fit."
        )


class GivenValues:
    """A user's own predictions: columns of the histories, or numbers for each subject."""

    def __init__(self, given: Any, sample: Sample) -> None:
        self.columns: list[str] = []
        self._by_id: pd.DataFrame | None = None
        names = [given] if isinstance(given, str) else given
        if isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names):
            self.columns = list(names)
            table = sample.spelled(self.columns).covariates
            require_columns(table, [("model", name) for name in names])
            table = table[self.columns]
        else:
            table = self._by_id = _by_id(given, sample)
        self.width = table.shape[1]
        for name, column in table.items():
            if not holds_numbers(column):
                raise ValueError(f"Predictions must be numbers, and those in {name!r} are not.")

    def at(self, sample: Sample, rows: Episodes) -> Floats:
        """(columns, rows)"""
        if self._by_id is None:
            table = sample.covariates[self.columns].take(rows.row)
        else:
            table = self._by_id.reindex(sample.ids).take(rows.subject)
        values = np.ascontiguousarray(table.to_numpy(dtype=np.float64, na_value=np.nan).T)
        if (wrong := ~np.isfinite(values).all(axis=0)).any():
            subjects = np.unique(rows.subject[wrong])
            raise ValueError(
                f"There is no finite prediction for {counted(subjects.size, 'subject')} (first: "
                f"{shown(sample.ids[subjects[0]])}). A Series or DataFrame must have the subjects' "
                "ids as its index. Give those predictions, or leave the subjects out with subset()."
            )
        return values


def _by_id(given: Any, sample: Sample) -> pd.DataFrame:
    if isinstance(given, pd.Series | pd.DataFrame):
        if given.index.has_duplicates:
            twice = given.index[given.index.duplicated()][0]
            raise ValueError(f"The predictions have the id {shown(twice)} more than once.")
        return pd.DataFrame(given)
    is_array = isinstance(given, np.ndarray | list | tuple)
    if not is_array or np.asarray(given).dtype.kind not in "biuf" or np.ndim(given) not in (1, 2):
        raise TypeError(
            "Give a fitted model, the name of a column of predictions, or a Series of them by id; "
            f"not this {type(given).__name__}. To compare several, name them in a dict."
        )
    by_id = "Give a pd.Series with the subjects' ids as its index."
    if len(given) != sample.n_subjects:
        subjects = counted(sample.n_subjects, "subject")
        raise ValueError(f"There are {len(given):,} predictions for {subjects}. {by_id}")
    rows = sample.episodes
    if (np.diff(rows.row[rows.first]) < 0).any():
        raise ValueError(
            "The data were not sorted by id, so it is not clear whose prediction is which in an "
            f"array. {by_id}"
        )
    return pd.DataFrame(np.asarray(given), index=sample.ids)
