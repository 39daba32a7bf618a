"""A fitted Cox model, as users see it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Pair, Transitions, as_list
from msengine.data.sample import ENTRY_TIME
from msengine.data.units import Units
from msengine.data.wording import check_choice, check_number, listed
from msengine.exceptions import warn
from msengine.hazards.clocks import clocks_in
from msengine.hazards.context import FitContext, HazardRecord
from msengine.hazards.cox import checks
from msengine.hazards.cox.component import Component
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.jackknife import UnitResponses
from msengine.hazards.cox.linearisation import CoxLinearisation
from msengine.hazards.cox.prediction import CoxPredictor
from msengine.hazards.cox.ratios import (
    Covariate,
    covariate_values,
    covariates_of,
    differences,
    ratio_curve,
)
from msengine.hazards.cox.specification import Specification
from msengine.hazards.cox.stacking import Part
from msengine.hazards.model import HazardModel
from msengine.hazards.prediction import chosen_pairs
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.inference.coefficients import add_errors, coefficient_curves
from msengine.inference.intervals import chi_square
from msengine.inference.resampling import resample
from msengine.results.curves import Curves
from msengine.results.model import Coefficient, Model
from msengine.results.result import Result, Tests
from msengine.storage.classes import stored, unsaved
from msengine_kernels.compiling import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class CoxData:
    """The fits with their data."""

    analysis: Analysis
    components: list[Component]

    @property
    def units(self) -> Units:
        return self.analysis.sample.units

    def in_group(self, group: int) -> list[Component]:
        return [each for each in self.components if each.group is self.analysis.groups[group]]

    @cached_property
    def fits(self) -> list[FittedCox]:
        settings = self.analysis.settings
        return [
            FittedCox.of(
                [(each, each.blocks, each.solution) for each in self.in_group(group)],
                settings.variance if settings.analytic else None,
                replicate=False,
            )
            for group in range(len(self.analysis.groups))
        ]

    def refit(self, group: int, draws: Draws, lane: int) -> FittedCox:
        fits = [(each, *each.refit(draws, lane)) for each in self.in_group(group)]
        return FittedCox.of(fits, None, replicate=True)

    def linearisation(self, group: int) -> CoxLinearisation:
        components = self.in_group(group)
        responses = UnitResponses.of(
            [sweep for each in components for sweep in each.sweeps()],
            [each.influence for each in components],
        )
        return CoxLinearisation(self.fits[group], responses)


@stored("cox_model", private=True)
class CoxModel(Model, HazardModel):
    """Cox models for the transitions of a process. `ms.cox` makes it; users do not.

    Its table holds log hazard ratios. For spline terms, see `smoothing` and `hazard_ratios`.
    """

    _handle: CoxData | None = None
    _hazards: HazardRecord[FittedCox]
    _analysis: Analysis = unsaved()
    _spec: Specification = unsaved()
    _components: list[Component] = unsaved()
    _families: pd.Index | None = unsaved()

    def __init__(
        self,
        analysis: Analysis,
        spec: Specification,
        fit: Callable[[Specification], list[Component]],
        families: pd.Index | None,
    ) -> None:
        self._analysis = analysis
        self._pairs = list(spec.formulas)
        self._spec, self._fit, self._families, self._components = spec, fit, families, fit(spec)
        self._handle = CoxData(analysis, self._components)
        self._check_names()
        settings, self._curves = analysis.settings, []
        for component in self._components:
            analysis.problems += component.notes()
            self._curves.append(
                coefficient_curves(component.solution.beta, component.solution.known)
            )
            if settings.analytic:
                variances = component.covariance(settings.variance).diagonal()
                add_errors(self._curves[-1], variances, settings)
        sized = [k for k, each in enumerate(self._components) if each.size]
        if settings.bootstrap and sized:
            analysis.problems += resample(
                [self._curves[k] for k in sized],
                spec.sample.units,
                settings,
                lambda draws: [self._components[k].replicates(draws) for k in sized],
                lambda draws: [self._components[k].linearised(draws) for k in sized],
                keep=True,
            )
        Model.__init__(
            self, *analysis.describe(f"Cox models ({'Efron' if spec.efron else 'Breslow'} ties)")
        )

    def _check_names(self) -> None:
        parts = [part for _, part in self._parts()]
        for term, _ in self._spec.shared:
            if sum(bool(part.columns.of_term(term)) for part in parts) < 2:
                raise ValueError(
                    f"shared= names {term!r}, which is not a term of two or more formulas."
                )
        used = {name for part in parts for name in part.columns.splines}
        if unused := set(self._spec.splines) - used:
            raise ValueError(
                f"splines= names {listed(sorted(unused))}. Put it in a formula as a numeric term."
            )

    def _parts(self, components: list[Component] | None = None) -> list[tuple[Component, Part]]:
        """By group, then in the order of the transitions."""
        groups = {id(group): k for k, group in enumerate(self._analysis.groups)}
        found = [
            (component, part)
            for component in components or self._components
            for part in component.parts
        ]
        return sorted(
            found, key=lambda each: (groups[id(each[0].group)], self._pairs.index(each[1].pair))
        )

    def _curves_of(self, component: Component) -> Curves:
        return self._curves[self._components.index(component)]

    def _coefficients(self) -> tuple[list[str], list[Coefficient]]:
        return list(self._analysis.groups[0].labels), [
            Coefficient(
                checks.label_of(component, part) | {"term": term}, self._curves_of(component), k
            )
            for component, part in self._parts()
            for term, k in zip(part.columns.origins, part.coefficients, strict=True)
            if term not in part.columns.splines
        ]

    def summary(self) -> pd.DataFrame:
        """For each transition its events and log partial likelihood, at zero and at the maximum.

        Transitions that are fitted together show their joint likelihood. With a frailty, `loglik`
        is the marginal one, and `frailty_p_value` tests that an estimated variance is 0.
        """
        return self._summary.copy()

    def _summary_rows(self) -> list[dict[str, Any]]:
        rows = []
        for component, part in self._parts():
            solution, extras = component.solution, component.solution.extras
            row = {"events": part.events, "loglik_null": extras.get("loglik_null", np.nan)}
            row["loglik"] = solution.loglik if solution.converged else np.nan
            if self._spec.frailty:
                row |= {
                    name: extras.get(name, np.nan)
                    for name in ("frailty_variance", "loglik_without_frailty")
                }
            if self._spec.frailty and self._spec.frailty_variance is None:
                gain = 2 * (row["loglik"] - row["loglik_without_frailty"])
                row["frailty_p_value"] = 1.0 if gain <= 0 else chi_square(gain, 1)["p_value"] / 2
            rows.append(checks.label_of(component, part) | row)
        return rows

    def _covariance(self, component: Component) -> Any:
        settings = self._analysis.settings
        if settings.bootstrap and component in self._components and component.size:
            replicates = np.asarray(self._curves_of(component).replicates)
            return pd.DataFrame(replicates[:, :, 0]).cov().to_numpy()
        model_based = self._likelihood_holds and settings.variance != "robust"
        return component.covariance("model" if model_based else "robust")

    @property
    def _likelihood_holds(self) -> bool:
        return self._spec.sample.units.simple or self._spec.frailty is not None

    def _nested(
        self, title: str, components: list[Component], terms: list[str] | None, pairs: list[Any]
    ) -> Tests:
        rows, details, holds = [], [], self._likelihood_holds
        for component, part in self._parts(components):
            at = list(range(part.coefficients.size))
            if terms is not None:
                at = [k for term in terms for k in part.columns.of_term(term)]
            if part.pair not in pairs or not at:
                continue
            label, covariance = checks.label_of(component, part), self._covariance(component)
            tested = np.isin(np.arange(component.size), part.coefficients[at])
            tests = checks.nested_tests(component, tested, covariance, likelihood_holds=holds)
            rows += [label | row for row in tests]
            for k in at:
                term, c = part.columns.origins[k], part.coefficients[k]
                if term in part.columns.splines:
                    continue
                estimate = se = np.nan
                if component.solution.known[c]:
                    estimate, se = component.solution.beta[c], np.sqrt(covariance[c, c])
                details.append(label | {"term": term, "estimate": estimate, "se": se})
        notes = [] if holds else ["With sampling weights or clusters, only the Wald test holds."]
        table = pd.DataFrame(rows)
        if rows and table["statistic"].isna().any():
            warn(["Some tests are missing, as their coefficients are."])
        return Tests(title, notes, table, pd.DataFrame(details))

    def test(
        self, terms: str | Sequence[str] | None = None, *, transitions: Transitions = None
    ) -> Tests:
        """Wald, score and likelihood-ratio tests of these terms, or all, on each transition."""
        named, pairs = (
            as_list(terms) or None,
            chosen_pairs(self._spec.sample.graph, self._pairs, transitions),
        )
        parts = [part for _, part in self._parts() if part.pair in pairs]
        if unknown := [
            term for term in named or () if not any(part.columns.of_term(term) for part in parts)
        ]:
            known = dict.fromkeys(term for part in parts for term in part.columns.origins)
            raise ValueError(f"There is no term {listed(unknown)}, only {listed(known)}.")
        return self._nested(
            f"Tests of {listed(named) if named else 'all terms'}", self._components, named, pairs
        )

    def markov_test(self) -> Tests:
        """Add the time of entry to a state to each transition out of it, and test that term.

        Under a reset clock this tests the semi-Markov assumption. `details()` has the effects.
        """
        spec, graph = self._spec, self._spec.sample.graph
        pairs = [pair for pair in self._pairs if any(b == pair[0] for _, b in graph.transitions)]
        if not pairs or not clocks_in(ENTRY_TIME, spec.sample):
            raise ValueError(
                "The test needs a transition out of a state that can be entered, and no column "
                "'entry_time'."
            )
        formulas = {
            pair: formula + f" + {ENTRY_TIME}" * (pair in pairs)
            for pair, formula in spec.formulas.items()
        }
        return self._nested(
            "Tests of the time of entry",
            self._fit(replace(spec, formulas=formulas)),
            [ENTRY_TIME],
            pairs,
        )

    def test_proportionality(
        self, transform: Literal["km", "identity", "log", "rank"] = "km"
    ) -> Tests:
        """Score tests for adding x g(t), for each column and for "(all)". Splines are left out.

        "km" takes g as one minus the transition's Kaplan-Meier curve just before t. With sampling
        weights or clusters the variance is robust.
        """
        check_choice("transform", transform, ("km", "identity", "log", "rank"))
        robust = not self._likelihood_holds
        table = self._collect(
            lambda component: checks.proportionality_rows(component, transform, robust=robust)
        )
        notes = []
        if not (self._spec.sample.units.simple or robust):
            notes = ["With a frailty, these tests take no account of sampling weights or clusters."]
        warn(notes)
        return Tests(f"Tests of proportional hazards (g = {transform})", notes, table, table)

    def _collect(self, rows: Callable[[Component], Iterable[dict[str, Any]]]) -> pd.DataFrame:
        return pd.DataFrame([row for component in self._components for row in rows(component)])

    def residuals(self, kind: Literal["martingale", "schoenfeld"] = "martingale") -> pd.DataFrame:
        """Martingale residuals by subject and transition, or Schoenfeld's by event and term."""
        check_choice("kind", kind, ("martingale", "schoenfeld"))
        tables = [
            table
            for component in self._components
            for table in checks.residual_tables(component, kind)
        ]
        if not tables:
            raise ValueError(
                "The model has no terms outside splines, so it has no Schoenfeld residuals."
            )
        return pd.concat(tables, ignore_index=True)

    def smoothing(self) -> pd.DataFrame:
        """For each spline term its penalty, its degrees of freedom, and a test of linearity."""
        if not self._spec.splines:
            raise ValueError("The model has no spline terms. Pass splines={'age': ms.PSpline()}.")
        return self._collect(checks.smoothing_rows)

    def frailties(self) -> pd.DataFrame:
        """The posterior mean frailty of each cluster on each transition."""
        if self._families is None:
            raise ValueError("The model has no frailty. Pass frailty='column'.")
        sample, name, tables = self._spec.sample, self._spec.frailty, []
        for component, part in self._parts():
            logs, group = component.solution.log_frailty, component.group
            present = self._families.isin(sample.covariates[name].take(group.rows.row))
            estimate: Any = np.nan
            if logs is not None and component.solution.converged:
                estimate = np.exp(logs[present])
            labels = group.labels | {name: self._families[present]} | sample.graph.labels(part.pair)
            tables.append(pd.DataFrame(labels | {"estimate": estimate}))
        return pd.concat(tables, ignore_index=True)

    def hazard_ratios(
        self,
        variable: str,
        *,
        reference: float,
        values: Sequence[float] | None = None,
        at: pd.DataFrame | None = None,
        variance: Literal["model", "sandwich"] = "model",
    ) -> Result:
        """The hazard ratio of a numeric covariate against a reference value, on each transition.

        The table has the column `value` in place of `time`; by default 100 values over the range
        seen. `at` is one row of the other covariates, which matters only if they interact with
        this one. For a penalised term, "sandwich" leaves out the allowance for smoothing bias. If
        a criterion chose the penalty, it allows for that choice, as robust and bootstrap errors do.
        """
        check_choice("variance", variance, ("model", "sandwich"))
        study, blocks, notes = self._predictor.context, [], []
        users = [
            (group, pair, fit.hazards[pair])
            for group, fit in enumerate(self._predictor.record.fits)
            for pair in self._predictor.record.pairs
            if variable in fit.hazards[pair].columns.coding.variables
        ]
        if not users:
            raise ValueError(f"{variable!r} is not a covariate of the model.")
        asked = covariate_values(self._covariates.get(variable), variable, values)
        grid, order = np.unique(asked, return_inverse=True)
        points = np.append(grid, check_number("reference", reference))
        model_based = study.settings.variance == "model" and not study.settings.bootstrap
        for group, pair, hazard in users:
            x = differences(hazard, self._covariates, variable, points, as_frame(at))
            estimate = np.where((x[:, ~hazard.known] != 0).any(axis=1), np.nan, x @ hazard.beta)
            label = study.groups[group].labels | study.graph.labels(pair) | {"term": variable}
            logs = Curves([label], grid, estimate[None], null=0.0, shown=order)
            fit, own = (
                self._predictor.record.fits[group],
                slice(hazard.offset, hazard.offset + hazard.beta.size),
            )
            assert fit.covariance is not None
            assert fit.sandwich is not None
            assert fit.choice is not None
            covariance = (fit.sandwich if variance == "sandwich" else fit.covariance)[own, own]
            replicates = self._beta_replicates[group][pair]
            choice = fit.choice[own, own] * (variance == "sandwich" or not model_based)
            curves, said = ratio_curve(logs, x, covariance, choice, replicates, study.settings)
            blocks.append(curves)
            notes += said
        warn(notes)
        return Result(
            f"Hazard ratios of {variable!r} against {reference}",
            study.settings.describe() + notes,
            blocks,
            quantity="Hazard ratio",
            axis=("value", variable),
            settings=study.settings,
            independent=study.independent,
        )

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the hazard ratios and their limits, with a panel for each transition."""
        from msengine.plotting.tables import forest

        return forest(self.to_frame(), ax)

    @cached_property
    def _covariates(self) -> dict[str, Covariate]:
        names = {name for _, part in self._parts() for name in part.columns.coding.variables}
        return covariates_of(self._spec.sample, names)

    @cached_property
    def _beta_replicates(self) -> list[dict[Pair, Floats | None]]:
        return [
            {
                p.pair: self._curves_of(own).replicates
                for own in self._components
                if own.group is group
                for p in own.parts
            }
            for group in self._analysis.groups
        ]

    @cached_property
    def _predictor(self) -> CoxPredictor:
        if self._handle is None:
            return CoxPredictor(self._hazards, None)
        record = HazardRecord(
            context=FitContext.of(self._analysis),
            pairs=list(self._spec.formulas),
            name="Cox models",
            fits=self._handle.fits,
            has_analytic_errors=not self._spec.frailty,
        )
        return CoxPredictor(record, self._handle)

    def _to_save(self) -> "CoxModel":
        self._hazards = self._predictor.record_to_save()
        return self
