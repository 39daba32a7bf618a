"""The result of a regression over time: coefficients, predictions and tests."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import as_list
from msengine.data.groups import RESULT_COLUMNS
from msengine.data.sample import Sample
from msengine.data.wording import counted, gigabytes, listed, require_columns
from msengine.direct.effect_tests import effect_tests
from msengine.direct.inference import Fitted, bootstrap_coefficients
from msengine.direct.prediction import predicted, standardised
from msengine.direct.problem import Terms
from msengine.exceptions import warn
from msengine.fitting.options import require_new_data
from msengine.inference.analysis import Analysis
from msengine.inference.resampling import MOST_BYTES
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine.results.result import Result, Tests
from msengine.results.uncertainty import Bootstrap
from msengine.storage.classes import stored, unsaved


@stored("regression_fit", private=True)
class RegressionFit(Result):
    """Coefficients over time. Estimators make it; users do not."""

    _sample: Sample = unsaved()
    _settings: Settings

    def __init__(
        self,
        analysis: Analysis,
        title: str,
        terms: Terms,
        fits: list[Fitted],
        predicts: str = "Probability",
    ) -> None:
        blocks = [fit.curves for fit in fits]
        super().__init__(
            *analysis.describe(title), blocks, quantity="Coefficient", **analysis.provenance
        )
        self._sample, self._coding, self._fits = analysis.sample, terms.coding, fits
        self._constant = [terms.names[column] for column in terms.columns[terms.varying :]]
        self._predicts = predicts

    def _derived(self, title: str, blocks: list[Curves], notes: list[str]) -> Result:
        known = [block.times[np.isnan(block.estimate).any(axis=0)] for block in blocks]
        if not notes and any(times.size for times in known):
            notes.append("Estimates are missing where the coefficients they need are.")
        if self._predicts == "Probability" and any(
            ((b.estimate < 0) | (b.estimate > 1)).any() for b in blocks
        ):
            notes.append(
                "Some probabilities lie outside [0, 1], as this link allows. They are not clipped."
            )
        warn(notes)
        return Result(
            f"{title}: {self._title}",
            [*self._settings.describe(), *notes],
            blocks,
            settings=self._settings,
            quantity=self._predicts,
            independent=self._independent,
        )

    def predict(self, newdata: pd.DataFrame) -> Result:
        """The fitted curve for each row of `newdata`, whose label goes in the column `profile`.

        Limits come from the fit's variance, or with bands from its bootstrap. A row with a
        missing covariate gives missing estimates, in its place.
        """
        require_columns(newdata := as_frame(newdata), [])
        boot, rows = self._settings.bootstrap, len(newdata)
        each = sum(
            8 * b.times.size + (boot.n_resamples * b.inferred.size if boot else 0)
            for b in self._blocks
        )
        if not rows or 8 * rows * each > MOST_BYTES:
            raise ValueError(
                f"Curves for {counted(rows, 'row')} need {gigabytes(8 * rows * each)}. Give at "
                "least "
                f"one row, and few enough rows and times to stay under {gigabytes(MOST_BYTES)}."
            )
        x = self._coding.apply(newdata)
        notes = []
        if (lacking := np.isnan(x).any(axis=1)).any():
            notes.append(
                f"Rows {listed(newdata.index[lacking])} lack a covariate, so their estimates are "
                "missing."
            )
        labels = require_new_data(newdata)
        bounded = self._predicts == "Probability"
        blocks = [
            predicted(fit, labels, x, self._settings, notes, bounded=bounded) for fit in self._fits
        ]
        return self._derived("Predictions", blocks, notes)

    def standardize(self, values: Mapping[str, Sequence[Any] | Any]) -> Result:
        """The mean fitted curve over the sample, had everyone had the given covariate values.

        `standardize({"smoker": [0, 1]})` gives two curves, for `ms.contrast` to compare. They are
        estimated at the fit's inference times, and their errors include the sampling of the
        other covariates.
        """
        variables = self._coding.variables
        if not isinstance(values, Mapping) or not values or not set(values) <= set(variables):
            raise ValueError(
                f"Give values for some of {listed(variables)}, as in {{'sex': [0, 1]}}."
            )
        if clash := [
            name for name in values if name in RESULT_COLUMNS or name in self._fits[0].label
        ]:
            raise ValueError(f"{listed(clash)} already labels the result, and cannot also be set.")
        choices = [as_list(value) for value in values.values()]
        if not all(choices) or any(pd.isna(value) for choice in choices for value in choice):
            raise ValueError("Give at least one value for each covariate, and no missing ones.")
        labels = [dict(zip(values, chosen, strict=True)) for chosen in product(*choices)]
        notes: list[str] = []
        bounded = self._predicts == "Probability"
        blocks = standardised(
            self._sample, self._fits, labels, self._settings, notes, bounded=bounded
        )
        return self._derived("Standardised curves", blocks, notes)

    def test_effects(self, bootstrap: Bootstrap | None = None) -> Tests:
        """Test, over all inference times at once, that each effect is zero and that it is constant.

        The statistics are suprema of standardised deviations. They are referred to the fit's own
        replicates, or to those of `bootstrap`; with neither, to 1,000 multiplier replicates.
        """
        settings = self._settings
        solved = [(fit, fit.solved) for fit in self._fits if fit.solved is not None]
        if not solved:
            raise ValueError("Nothing was estimated, so there is nothing to test.")
        parts, notes = [fit.curves.at(problem.at) for fit, problem in solved], []
        if bootstrap is None and settings.bootstrap is not None:
            for (fit, _), part in zip(solved, parts, strict=True):
                part.replicates = fit.curves.replicates
                part.columns = {
                    name: values[:, fit.curves.inferred]
                    for name, values in fit.curves.columns.items()
                }
        else:
            settings = replace(
                settings, bootstrap=bootstrap or Bootstrap(seed=0, kind="multiplier")
            )
            problems = [fit.problem for fit in self._fits if fit.problem is not None]
            notes = bootstrap_coefficients(problems, parts, settings)
        warn(notes)
        fixed = set(self._constant)
        details = Result(self._title, (), parts, settings=settings, quantity="Coefficient")
        title = f"Simultaneous tests: {self._title}"
        return Tests(title, [*settings.describe(), *notes], effect_tests(parts, fixed), details)
