"""What a Cox model holds while its subjects' data are at hand."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from msengine.data.graph import Pair
from msengine.data.units import Units
from msengine.hazards.context import FitContext, HazardRecord
from msengine.hazards.cox.baselines import fitted_hazards, replicate_hazards
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.jackknife import UnitResponses
from msengine.hazards.cox.joint_fit import JointFit, fit_all
from msengine.hazards.cox.linearisation import CoxLinearisation
from msengine.hazards.cox.ratios import Covariate, covariates_of
from msengine.hazards.cox.specification import Specification
from msengine.hazards.cox.terms import TransitionTerms
from msengine.inference.analysis import Analysis
from msengine.inference.bootstrap import Draws
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats


@dataclass(frozen=True, eq=False)
class CoxData:
    """The fits with their rows. Baselines and summaries of covariates are made on first use."""

    analysis: Analysis
    spec: Specification
    joint_fits: list[JointFit]
    # The bootstrap's coefficients, (resamples, coefficients, 1).
    replicates: dict[JointFit, Floats] = field(default_factory=dict)

    @classmethod
    def fitted(cls, analysis: Analysis, spec: Specification) -> "CoxData":
        spec = spec.learned(analysis.groups)
        fits = fit_all(spec, analysis)
        # The fits hold their own rows of the designs, which need not take the memory twice.
        spec = replace(spec, designs={}, memories={}, ranges={})
        return cls(analysis, spec, [replace(fit, spec=spec) for fit in fits])

    def with_formulas(self, formulas: dict[Pair, str]) -> "CoxData":
        """Another model of the same data, without replicates."""
        return self.fitted(self.analysis, replace(self.spec, formulas=formulas))

    @property
    def units(self) -> Units:
        return self.analysis.sample.units

    @property
    def likelihood_holds(self) -> bool:
        """Whether the partial likelihood describes how the data were sampled."""
        return self.units.simple or self.spec.frailty is not None

    def with_replicates(self, curves: dict[JointFit, Curves]) -> Self:
        """With those of each fit's coefficients, where a bootstrap kept them."""
        drawn = {fit: own.replicates for fit, own in curves.items() if own.replicates is not None}
        return replace(self, replicates=drawn)

    def in_group(self, group: int) -> list[JointFit]:
        return [fit for fit in self.joint_fits if fit.group is self.analysis.groups[group]]

    def transitions(self) -> list[tuple[JointFit, TransitionTerms]]:
        """In the order of tables: by group, and then as the transitions were given."""
        ordered = []
        for group in range(len(self.analysis.groups)):
            by_pair = {
                transition.pair: (fit, transition)
                for fit in self.in_group(group)
                for transition in fit.transitions
            }
            ordered += [by_pair[pair] for pair in self.spec.formulas]
        return ordered

    @cached_property
    def covariates(self) -> dict[str, Covariate]:
        codings = [transition.columns.coding for _, transition in self.transitions()]
        names = {name for coding in codings for name in coding.variables}
        return covariates_of(self.spec.sample, names)

    @cached_property
    def hazards(self) -> HazardRecord[FittedCox]:
        settings = self.analysis.settings
        robust = settings.analytic and settings.variance == "robust"
        groups = range(len(self.analysis.groups))
        return HazardRecord(
            context=FitContext.of(self.analysis),
            pairs=list(self.spec.formulas),
            name="Cox models",
            fits=[fitted_hazards(self.in_group(group), robust=robust) for group in groups],
            has_analytic_errors=self.spec.frailty is None,
        )

    def refit(self, group: int, draws: Draws, lane: int) -> FittedCox:
        refits = []
        for fit in self.in_group(group):
            kept = self.replicates.get(fit)
            beta = None if kept is None else kept[draws.first + lane, :, 0]
            refits.append(fit.refit(draws, lane, beta))
        return replicate_hazards(refits)

    def linearisation(self, group: int) -> CoxLinearisation:
        fits = self.in_group(group)
        sweeps = [sweep for fit in fits for sweep in fit.sweeps()]
        responses = UnitResponses.of(sweeps, [fit.influence for fit in fits])
        return CoxLinearisation(self.hazards.fits[group], responses)
