"""The result of a regression over time: coefficients, predictions and tests."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Transitions, as_list
from msengine.data.sample import Sample
from msengine.data.times import Times
from msengine.data.wording import listed, require_columns
from msengine.direct.coefficients import Problems, with_covariances
from msengine.direct.effect_names import effect_name
from msengine.direct.effect_tests import effect_tests, term_tests
from msengine.direct.prediction import check_prediction_size, predicted
from msengine.direct.record import RegressionRecord, SampleCounts
from msengine.direct.selection import of_transitions, paths_at, starting_from
from msengine.direct.standardising import standardised
from msengine.exceptions import warn
from msengine.fitting.options import require_new_data
from msengine.formulas.coding import Coding
from msengine.hazards.standardising.scenarios import scenarios_of
from msengine.results.curves import Curves
from msengine.results.fitted import CurveModel
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.results.uncertainty import Bootstrap
from msengine.storage.classes import stored


@dataclass(frozen=True, eq=False)
class RegressionData:
    """The subjects behind a fit."""

    sample: Sample
    problems: Problems  # for each path of the record


@stored("regression_fit", attributes={"fits": "paths"}, record=RegressionRecord)
class RegressionFit(CurveModel[RegressionRecord, RegressionData]):
    """Coefficients over time. Estimators make it; users do not."""

    def __init__(self, record: RegressionRecord, data: RegressionData | None = None) -> None:
        super().__init__(record if data is not None else with_covariances(record), data)
        self._quantity = effect_name(record)

    @property
    def _codings(self) -> list[Coding]:
        return [self._record.coding]

    def summary(self) -> pd.DataFrame:
        """The size of each sample, and at how many times it has estimates.

        The subjects are counted up to the last time, with their frequencies and without sampling
        weights. Files that release 0.2.0 saved lack those three counts.

        Returns
        -------
        DataFrame
            The `by` columns and those that apply of s, from and to. Then subjects; events, who are
            those that enter or leave the `to` state; censored, who are last seen before their
            outcome is settled; times; and times_estimated.
        """
        paths = self._record.paths
        unknown = [np.nan] * len(SampleCounts._fields)
        table = pd.DataFrame(
            [path.counts or unknown for path in paths], columns=SampleCounts._fields
        )
        table["times"] = [path.grid.times.size for path in paths]
        table["times_estimated"] = [path.times_estimated for path in paths]
        return pd.concat([pd.DataFrame([path.label for path in paths]), table], axis=1)

    @labelled
    def predict(
        self,
        newdata: pd.DataFrame,
        *,
        times: Times = None,
        s: float | Sequence[float] | None = None,
        from_state: Hashable | Sequence[Hashable] | None = None,
    ) -> Result:
        """The fitted curve for each row of `newdata`, whose label goes in the column `profile`.

        Limits come from the fit's variance, or with bands from its bootstrap. A row with a
        missing covariate gives missing estimates, in its place.

        Parameters
        ----------
        times : number or list, optional
            Some of the fitted times, and by default all. A fit at every jump takes any times.
        s, from_state : one or a list, optional
            Some of the fitted landmarks and starting states, and by default all.

        Returns
        -------
        Result
            The `by` columns, profile, those that apply of s, from and to, then time, estimate, se,
            lower and upper; with a bootstrap also band_lower and band_upper.
        """
        record = self._record
        newdata = as_frame(newdata)
        require_columns(newdata, [])
        problems = None if self._handle is None else self._handle.problems
        paths, notes = paths_at(record, problems, starting_from(record.paths, s, from_state), times)
        check_prediction_size(len(newdata), paths)
        x = record.coding.apply(newdata)
        if (lacking := np.isnan(x).any(axis=1)).any():
            notes.append(
                f"Rows {listed(newdata.index[lacking])} lack a covariate, so their estimates are "
                "missing."
            )
        blocks, failures = predicted(record, paths, require_new_data(newdata), x)
        return self._derived("Predictions", blocks, notes + failures)

    @labelled
    def standardize(self, values: Mapping[str, Sequence[Any] | Any]) -> Result:
        """The mean fitted curve over the sample, had everyone had the given covariate values.

        `standardize({"smoker": [0, 1]})` gives two curves, for `ms.contrast` to compare. They are
        estimated at the fit's inference times, and their errors include the sampling of the
        other covariates.

        Returns
        -------
        Result
            The columns of `predict`, with the given covariates in place of profile.
        """
        record = self._record
        scenarios = scenarios_of(values, record.coding.variables, record.paths[0].label)
        blocks, notes = standardised(record, self._data.sample, self._data.problems, scenarios)
        return self._derived("Standardised curves", blocks, notes)

    def _derived(self, title: str, blocks: list[Curves], notes: list[str]) -> Result:
        record = self._record
        estimates = [block.estimate for block in blocks]
        if not notes and any(np.isnan(values).any() for values in estimates):
            notes.append("Estimates are missing where the coefficients they need are.")
        if record.ceiling == 1 and any(((values < 0) | (values > 1)).any() for values in estimates):
            notes.append(
                "Some probabilities lie outside [0, 1], as this link allows. They are not clipped."
            )
        warn(notes)
        return Result(
            f"{title}: {record.title}",
            [*record.settings.describe(), *notes],
            blocks,
            settings=record.settings,
            quantity=record.predicts,
            independent=record.independent,
        )

    @labelled
    def test(
        self, terms: str | Sequence[str] | None = None, *, transitions: Transitions = None
    ) -> Tests:
        """Test that these terms, or all but the intercept, have no effect at any inference time.

        For one time, or for terms that are constant, this is a Wald test. Otherwise the largest
        Wald statistic over the times is referred to the fit's replicates, or without a bootstrap
        to 1,000 multiplier replicates.

        Returns
        -------
        Tests
            The `by` columns and those that apply of s, from and to; then test ("wald" or
            "supremum"), statistic, df and p_value. df is the number of coefficients at a time.
        """
        numbers = of_transitions(self._record.paths, transitions)
        return term_tests(self._record, lambda: self._data.problems, numbers, as_list(terms))

    @labelled
    def test_effects(self, bootstrap: Bootstrap | None = None) -> Tests:
        """Test, over all inference times at once, that each effect is zero and that it is constant.

        The statistics are suprema of standardised deviations. They are referred to the fit's own
        replicates, or to those of `bootstrap`; with neither, to 1,000 multiplier replicates.

        Returns
        -------
        Tests
            The `by` columns and those that apply of s, from and to; then term, hypothesis ("zero"
            or "constant"), statistic and p_value.
        """
        return effect_tests(self._record, lambda: self._data.problems, bootstrap)
