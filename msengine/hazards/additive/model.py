"""A fitted additive model, as users see it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from msengine.data.graph import Transitions, as_list
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.data.wording import listed
from msengine.exceptions import warn
from msengine.formulas.coding import Coding
from msengine.formulas.terms import INTERCEPT
from msengine.hazards.additive.coefficients import CumulativeCoefficients
from msengine.hazards.additive.effect_tests import effect_scores
from msengine.hazards.additive.fitted import FittedAdditive
from msengine.hazards.additive.linearisation import AdditiveLinearisation
from msengine.hazards.additive.prediction import AdditivePredictor
from msengine.hazards.additive.transition import AdditiveTransition, fits_with_errors
from msengine.hazards.context import FitContext, HazardRecord
from msengine.hazards.coverage import coverage_of
from msengine.hazards.model import HazardModel
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import Prediction, add_roots
from msengine.results.fitted import CurveModel, CurveRecord
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Positions

_TEST_COLUMNS = ("statistic", "df", "p_value")


@dataclass(frozen=True, eq=False)
class AdditiveData:
    """The fits with their data."""

    analysis: Analysis
    transitions: list[list[AdditiveTransition]]  # for each group

    @property
    def units(self) -> Units:
        return self.analysis.sample.units

    @cached_property
    def context(self) -> FitContext:
        return FitContext.of(self.analysis)

    @cached_property
    def fits(self) -> list[list[FittedAdditive]]:
        """For each group, with what the analytic errors need."""
        settings = self.analysis.settings
        robust = settings.analytic and settings.variance == "robust"
        return [fits_with_errors(transitions, robust=robust) for transitions in self.transitions]

    @cached_property
    def hazards(self) -> HazardRecord[list[FittedAdditive]]:
        sample = self.analysis.sample
        return HazardRecord(
            context=self.context,
            pairs=[fit.pair for fit in self.fits[0]],
            name="additive hazard models",
            fits=[
                [
                    replace(fit, coverage=coverage_of(sample, group.rows, [fit.pair[0]]))
                    for fit in fits
                ]
                for group, fits in zip(self.analysis.groups, self.fits, strict=True)
            ],
        )

    def refit(self, group: int, draws: Draws, lane: int) -> list[FittedAdditive]:
        return [transition.refit(draws, lane) for transition in self.transitions[group]]

    def linearisation(self, group: int) -> AdditiveLinearisation:
        risk_sets = [transition.risk_sets for transition in self.transitions[group]]
        return AdditiveLinearisation(self.fits[group], risk_sets, self.units.count)


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveRecord(CurveRecord):
    """There is a block of curves for each group and transition, in that order."""

    asked: Grid | None = None  # the times of the curves, unless those are all their jumps
    hazards: HazardRecord[list[FittedAdditive]] | None = None  # The handle has them until saving.

    def _check(self) -> None:
        require(self.hazards is not None, "an additive model and its hazards")
        assert self.hazards is not None
        terms = [fit.kept.size for fits in self.hazards.fits for fit in fits]
        require(
            terms == [len(block.labels) for block in self.blocks]
            and all(
                self.asked is None or self.asked.exact.shape == block.times.shape
                for block in self.blocks
            ),
            "the curves of an additive model and its hazards",
        )

    def restore_covariances(self) -> None:
        """Those between the curves follow from the hazards, so a file does not hold them."""
        assert self.hazards is not None
        blocks = iter(self.blocks)
        for group, fits in enumerate(self.hazards.fits):
            linearisation = AdditiveLinearisation(fits)
            for transition in range(len(fits)):
                curves = next(blocks)
                if curves.source is None:  # It had no covariances before it was saved.
                    continue
                times = curves.times if self.asked is None else self.asked.exact
                coefficients = CumulativeCoefficients(fits, transition, times)
                add_roots(Prediction(curves, coefficients, linearisation, source=group))


@stored("additive_model", record=AdditiveRecord)
class AdditiveModel(CurveModel[AdditiveRecord, AdditiveData], HazardModel):
    """Cumulative coefficients of additive hazard models. `ms.additive` makes it; users do not."""

    def __init__(self, record: AdditiveRecord, data: AdditiveData | None = None) -> None:
        if data is None:
            record.restore_covariances()
        super().__init__(record, data)

    @property
    def _codings(self) -> list[Coding]:
        fits = self._data.fits if self._record.hazards is None else self._record.hazards.fits
        return [fit.coding for of_group in fits for fit in of_group]

    @cached_property
    def _predictor(self) -> AdditivePredictor:
        return AdditivePredictor(self._record.hazards or self._data.hazards, self._handle)

    def _to_save(self) -> AdditiveRecord:
        return replace(self._record, hazards=self._predictor.record_to_save())

    def summary(self) -> pd.DataFrame:
        """How many events each transition has, and how many of them add to the estimates.

        An event adds nothing if those at risk at its time cannot tell the terms apart.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, events, events_used, and last_time, which is that of the
            last event used.
        """
        context = self._predictor.context
        rows = []
        for group, fits in zip(context.groups, self._predictor.record.fits, strict=True):
            for fit in fits:
                events = fit.events_by_time()
                used = fit.jumps().any(axis=1)
                counts = {
                    "events": round(events.sum()),
                    "events_used": round(events[used].sum()),
                    "last_time": fit.times[used][-1] if used.any() else np.nan,
                }
                rows.append(group.labels | context.graph.labels(fit.pair) | counts)
        return pd.DataFrame(rows)

    @labelled
    def test(
        self, terms: str | Sequence[str] | None = None, *, transitions: Transitions = None
    ) -> Tests:
        """Aalen's test, on each transition, that these terms have no effect at any time.

        It adds up weighted jumps of the cumulative coefficients over all of follow-up, so effects
        that change sign can cancel. The variance is robust with sampling weights, clusters or
        variance="robust", and otherwise Aalen's. A loaded model cannot test.

        Parameters
        ----------
        terms : str or list, optional
            Terms or single columns, which are tested together. By default all but the intercept.

        Returns
        -------
        Tests
            The `by` columns, from, to, test, statistic, df and p_value. `details()` has a row for
            each column, with term, z (positive for an excess rate), statistic, df and p_value.
        """
        data = self._data
        named = as_list(terms)
        graph = data.context.graph
        robust = data.analysis.settings.variance == "robust" or not data.units.simple
        rows = []
        details = []
        notes = []
        for group, transition, columns in self._tested(named, transitions):
            follow_up = data.context.groups[group]
            fit = transition.fit
            names = np.array(fit.coding.names)
            label = follow_up.labels | graph.labels(fit.pair)
            estimable = fit.estimable[columns]
            scores = effect_scores(transition, columns[estimable], robust=robust)
            correction = data.analysis.settings.correction(label, fit.columns)
            outcome = scores.test(correction)
            rows.append(label | {"test": "aalen"} | outcome)
            for k, name in enumerate(names[columns[estimable]].tolist()):
                alone = scores.test(correction, slice(k, k + 1))
                z = np.sign(scores.score[k]) * np.sqrt(alone["statistic"])
                details.append(label | {"term": name, "z": z} | alone)
            subject = f"The test on {graph.name(fit.pair)}"
            if not estimable.all():
                missing = listed(names[columns[~estimable]].tolist())
                notes.append(follow_up.about(f"{subject} leaves out {missing}, which is missing."))
            if estimable.any() and np.isnan(outcome["statistic"]):
                notes.append(
                    follow_up.about(f"{subject} is missing: the events or clusters are too few.")
                )
        warn(notes)
        labels = [*data.context.groups[0].labels, "from", "to"]
        return Tests(
            f"Tests of {listed(named) if named else 'all terms'}",
            ["The variance is robust." if robust else "The variance is Aalen's.", *notes],
            pd.DataFrame(rows),
            pd.DataFrame(details, columns=[*labels, "term", "z", *_TEST_COLUMNS]),
        )

    def _tested(
        self, terms: list[str], transitions: Transitions
    ) -> Iterator[tuple[int, AdditiveTransition, Positions]]:
        """Each group and chosen transition that has some of the terms, with their columns."""
        pairs = self._predictor.chosen(transitions)
        codings = {fit.pair: fit.coding for fit in self._data.fits[0] if fit.pair in pairs}
        for term in terms:
            if not any(_columns_of(coding, [term]).size for coding in codings.values()):
                names = dict.fromkeys(name for coding in codings.values() for name in coding.names)
                raise ValueError(f"There is no term {term!r}, only {listed(names)}.")
        columns = {pair: _columns_of(coding, terms) for pair, coding in codings.items()}
        tested = {pair for pair in columns if columns[pair].size}
        if not tested:
            raise ValueError(
                f"There is no term to test but the intercept. Pass {INTERCEPT!r} to test that."
            )
        for group, fitted in enumerate(self._data.transitions):
            for transition in fitted:
                if transition.fit.pair in tested:
                    yield group, transition, columns[transition.fit.pair]


def _columns_of(coding: Coding, terms: list[str]) -> Positions:
    """Those of the terms that the formula has; without terms, all but the intercept."""
    if not terms:
        return np.flatnonzero(np.array(coding.names) != INTERCEPT)
    columns: set[int] = set()
    for term in terms:
        with suppress(ValueError):  # It may be in another transition's formula.
            columns.update(coding.columns_of(term))
    return np.array(sorted(columns), dtype=np.int64)
