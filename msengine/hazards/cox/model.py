"""A fitted Cox model, as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, overload

import pandas as pd

from msengine.data.graph import Transitions, as_list
from msengine.data.wording import listed
from msengine.exceptions import warn
from msengine.formulas.coding import Coding
from msengine.hazards.context import HazardRecord
from msengine.hazards.cox.coefficients import frailty_table, table_rows
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.handle import CoxData
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.prediction import CoxPredictor
from msengine.hazards.cox.proportionality import TimeTransform, proportionality_tests
from msengine.hazards.cox.ratios import (
    BetaReplicates,
    Covariate,
    RatioRequest,
    SplineVariance,
    ratio_curves,
)
from msengine.hazards.cox.residuals import ResidualKind, residual_table
from msengine.hazards.cox.term_tests import entry_time_tests, smoothing_table, tests_of_terms
from msengine.hazards.cox.terms import BASELINE_RATIO, Columns
from msengine.hazards.model import HazardModel
from msengine.hazards.prediction import chosen_pairs
from msengine.results.curves import Curves
from msengine.results.fitted import (
    CoefficientModel,
    CoefficientRecord,
    coefficient_replicates,
    coefficient_table,
    ratio_table,
)
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxRecord(CoefficientRecord):
    """Until the model is saved, its handle makes the hazards and covariates, on first use."""

    beta_replicates: BetaReplicates
    hazards: HazardRecord[FittedCox] | None = None
    covariates: dict[str, Covariate] | None = None

    @classmethod
    def of(
        cls, data: CoxData, name: str, curves: dict[JointFit, Curves], summary: pd.DataFrame
    ) -> Self:
        """`curves` are the coefficients of each fit, with their errors."""
        analysis = data.analysis
        rows = table_rows(data, curves)
        title, notes = analysis.describe(name)
        beta_replicates = [
            {
                transition.pair: curves[fit].replicates if fit in curves else None
                for fit in data.in_group(group)
                for transition in fit.transitions
            }
            for group in range(len(analysis.groups))
        ]
        return cls(
            title=title,
            notes=notes,
            table=coefficient_table(analysis.groups[0].labels, rows),
            replicates=coefficient_replicates(rows),
            summary=summary,
            beta_replicates=beta_replicates,
        )


Data = TypeVar("Data", bound=CoxData)


class ProportionalModel(CoefficientModel[CoxRecord, Data]):
    """What Cox and Fine-Gray models share. They name their terms without making baselines."""

    _predictor_type: ClassVar[type[CoxPredictor]] = CoxPredictor

    def _designs(self) -> list[tuple[Columns, list[str]]]:
        """The columns and the strata of each transition."""
        if self._record.hazards is None:
            strata = self._data.spec.strata
            return [(each.columns, strata[each.pair]) for _, each in self._data.transitions()]
        hazards = [hazard for fit in self._record.hazards.fits for hazard in fit.hazards.values()]
        return [(hazard.columns, hazard.strata) for hazard in hazards]

    @property
    def _codings(self) -> list[Coding]:
        return [columns.coding for columns, _ in self._designs()]

    @property
    def _inputs(self) -> set[str]:
        return super()._inputs.union(*(strata for _, strata in self._designs()))

    @property
    def _confidence_level(self) -> float:
        hazards = self._record.hazards
        call = self._data.analysis if hazards is None else hazards.context
        return call.settings.confidence_level

    def _spline_terms(self) -> list[str]:
        return sorted({term for columns, _ in self._designs() for term in columns.splines})

    def _remarks(self) -> list[str]:
        splines = [self._naming.term(term) for term in self._spline_terms()]
        note = f"The model also has a spline in {listed(splines)}, which has no single ratio."
        return [*super()._remarks(), *([note] if splines else [])]

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the ratios and their limits, with a panel for each transition.

        Returns
        -------
        Axes
            The first panel.
        """
        from msengine.plotting.forest import draw_forest

        return draw_forest(self._readable(self.to_frame()), self._naming, ax)

    @property
    def _covariates(self) -> dict[str, Covariate]:
        saved = self._record.covariates
        return self._data.covariates if saved is None else saved

    @cached_property
    def _predictor(self) -> CoxPredictor:
        return self._predictor_type(self._record.hazards or self._data.hazards, self._handle)

    def _to_save(self) -> CoxRecord:
        hazards = self._predictor.record_to_save()
        return replace(self._record, hazards=hazards, covariates=self._covariates)


@stored("cox_model", record=CoxRecord)
class CoxModel(ProportionalModel[CoxData], HazardModel):
    """Cox models for the transitions of a process. `ms.cox` makes it; users do not.

    It shows hazard ratios, and `to_frame()` holds their logs.
    For spline terms, see `smoothing` and `hazard_ratios`.
    """

    @labelled
    def summary(self) -> pd.DataFrame:
        """For each transition its events and log partial likelihood, at zero and at the maximum.

        Transitions that are fitted together show their joint likelihood.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, events, loglik_null and loglik. With a frailty, loglik is
            the marginal one, and frailty_variance and loglik_without_frailty follow. If that
            variance was estimated, frailty_p_value tests that it is 0.
        """
        return self._record.summary.copy()

    @labelled
    def test(
        self, terms: str | Sequence[str] | None = None, *, transitions: Transitions = None
    ) -> Tests:
        """Wald, score and likelihood-ratio tests of these terms, or all, on each transition.

        Returns
        -------
        Tests
            The `by` columns, from, to, test, statistic, df and p_value. `details()` has the
            effects that were tested.
        """
        spec = self._data.spec
        pairs = chosen_pairs(spec.sample.graph, list(spec.formulas), transitions)
        return tests_of_terms(self._data, as_list(terms) or None, pairs)

    @labelled
    def markov_test(self) -> Tests:
        """Add the time of entry to a state to each transition out of it, and test that term.

        Under a reset clock this tests the semi-Markov assumption.

        Returns
        -------
        Tests
            With the columns of `test`. `details()` has the effects.
        """
        return entry_time_tests(self._data)

    @labelled
    def test_proportionality(self, transform: TimeTransform = "km") -> Tests:
        """Score tests for adding x g(t), for each column and for "(all)". Splines are left out.

        "km" takes g as one minus the transition's Kaplan-Meier curve just before t. With sampling
        weights or clusters the variance is robust. The result's `plot` draws each hazard ratio over
        time, from a spline in g through the scaled Schoenfeld residuals.

        Returns
        -------
        Tests
            The `by` columns, from, to, term, statistic, df and p_value.
        """
        return proportionality_tests(self._data, transform, self._naming.quantity)

    def residuals(self, kind: ResidualKind = "martingale") -> pd.DataFrame:
        """Martingale residuals by subject and transition, or Schoenfeld's by event and term.

        Returns
        -------
        DataFrame
            The `by` columns, id, from, to and residual. Schoenfeld's also have term and time.
        """
        return residual_table(self._data.joint_fits, kind)

    def smoothing(self) -> pd.DataFrame:
        """For each spline term its penalty, its degrees of freedom, and a test of linearity.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, term, smoothing, effective_df, statistic, df and p_value.
        """
        return smoothing_table(self._data)

    def frailties(self) -> pd.DataFrame:
        """The posterior mean frailty of each cluster on each transition.

        Returns
        -------
        DataFrame
            The `by` columns, the frailty's column, from, to and estimate.
        """
        return frailty_table(self._data)

    @overload
    def hazard_ratios(self) -> pd.DataFrame: ...

    @overload
    def hazard_ratios(
        self,
        variable: str,
        *,
        reference: float,
        values: Sequence[float] | None = None,
        at: pd.DataFrame | None = None,
        variance: SplineVariance = "model",
    ) -> Result: ...

    @labelled
    def hazard_ratios(
        self,
        variable: str | None = None,
        *,
        reference: float | None = None,
        values: Sequence[float] | None = None,
        at: pd.DataFrame | None = None,
        variance: SplineVariance = "model",
    ) -> pd.DataFrame | Result:
        """The hazard ratio of each term; or those of one numeric covariate, as a curve.

        Parameters
        ----------
        variable, reference : str and float, optional
            The covariate of the curve, and the value at which its ratio is 1. A spline term has
            such a curve, and no row in the table.
        values : list, optional
            By default 100 over the range seen.
        at : DataFrame, optional
            One row of the other covariates, which matters only if they interact with this one.
        variance : {"model", "sandwich"}
            For a penalised term, "sandwich" leaves out the allowance for smoothing bias. If a
            criterion chose the penalty, it allows for that choice, as robust and bootstrap errors
            do.

        Returns
        -------
        DataFrame or Result
            Without a variable, a DataFrame of the `by` columns, from, to, term, estimate, lower,
            upper and p_value. With one, a Result that also has value and se.
        """
        if variable is None:
            if reference is not None or values is not None or at is not None or variance != "model":
                raise ValueError(
                    "These options describe a curve. Name its covariate, as in "
                    "hazard_ratios('age', reference=60)."
                )
            return self._ratio_table()
        if reference is None:
            raise ValueError(f"Give the reference= value of {variable!r}, at which the ratio is 1.")
        request = RatioRequest(
            variable=variable, reference=reference, values=values, at=at, variance=variance
        )
        replicates = self._record.beta_replicates
        return ratio_curves(self._predictor.record, self._covariates, replicates, request)

    def _ratio_table(self) -> pd.DataFrame:
        if splines := self._spline_terms():
            note = f"A spline has no single hazard ratio, so the table lacks {listed(splines)}."
            warn([f"{note} For its curve, use hazard_ratios({splines[0]!r}, reference=...)."])
        table = self._record.table
        return ratio_table(table[table["term"] != BASELINE_RATIO])
