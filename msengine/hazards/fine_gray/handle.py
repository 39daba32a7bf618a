"""A Fine-Gray fit with its data. It is a Cox fit, whose risk sets carry estimated weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.data.graph import Graph
from msengine.data.groups import Group, combinations
from msengine.data.sample import Sample
from msengine.hazards.context import FitContext, HazardRecord
from msengine.hazards.cox.baselines import fitted_hazards
from msengine.hazards.cox.estimability import repeated_columns
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.handle import CoxData
from msengine.hazards.cox.jackknife import UnitResponses
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.likelihood import Sweep, centred_columns
from msengine.hazards.cox.linearisation import CoxLinearisation
from msengine.hazards.cox.maximising import maximise
from msengine.hazards.cox.specification import Specification
from msengine.hazards.cox.stacking import Stack
from msengine.hazards.cox.terms import Columns, TransitionTerms
from msengine.hazards.fine_gray.first_entry import EVENT, MODELLED
from msengine.hazards.fine_gray.influence import (
    JumpInfluence,
    JumpResponses,
    SubdistributionBlock,
    SubdistributionSweep,
)
from msengine.hazards.fine_gray.observation import Outcomes, Variance
from msengine.hazards.fine_gray.prediction import FineGrayLinearisation
from msengine.hazards.fine_gray.risk_sets import SubdistributionRisk
from msengine.inference.settings import Settings
from msengine_kernels.compiling import Codes, Floats


class Weighting(NamedTuple):
    """The options that say how the weights are estimated, and how errors allow for that."""

    strata: list[str]
    events_first: bool | None  # None: only with late entry
    variance: Variance


@dataclass(frozen=True, eq=False, kw_only=True)
class FineGrayFit(JointFit):
    """Of one group."""

    variance: Variance
    settings: Settings

    @property
    def at_risk(self) -> SubdistributionRisk:
        (block,) = self.blocks
        assert isinstance(block, SubdistributionBlock)
        return block.at_risk

    def sweep(self) -> SubdistributionSweep:
        threads = self.settings.runner.threads
        return SubdistributionSweep(self.blocks[0], self.solution.beta, self.variance, threads)

    def sweeps(self) -> list[Sweep]:
        return [self.sweep()]

    @cached_property
    def influence(self) -> Floats:
        return self.sweep().unit_scores(self.spec.sample.units.count) @ self.solution.covariance

    def covariance(self, *, robust: bool) -> Floats:
        """The inverse information is no variance here, so errors never rest on it."""
        return super().covariance(robust=robust or self.settings.analytic)


def fit_group(
    spec: Specification, weighting: Weighting, settings: Settings, group: Group
) -> FineGrayFit:
    stack = _stack_of(spec, weighting, group)
    size = stack.block.columns.size
    wanted = np.ones(size, dtype=bool)
    no_penalty = np.zeros((size, size))
    solution = maximise([stack.block], no_penalty, wanted)
    repeats = repeated_columns(spec, [stack]) if solution.null.size else {}
    if repeats:
        wanted[list(repeats)] = False
        solution = maximise([stack.block], no_penalty, wanted)
    return FineGrayFit(
        spec=spec,
        group=group,
        stacks=[stack],
        smooths=[],
        repeats=repeats,
        wanted=wanted,
        solution=solution,
        variance=weighting.variance,
        settings=settings,
    )


def _stack_of(spec: Specification, weighting: Weighting, group: Group) -> Stack:
    sample = spec.sample
    rows = group.rows
    stratum, strata = combinations(sample, spec.strata[MODELLED], rows)
    censoring_stratum, _ = combinations(sample, weighting.strata, rows)
    # The unit of sampling weights must not pass for information in the likelihood.
    weight = rows.weight / rows.weight.mean() if sample.has_sampling_weights else rows.weight
    outcomes = Outcomes(rows.start, rows.stop, rows.target, stratum, censoring_stratum, weight)
    events_first = weighting.events_first
    at_risk = SubdistributionRisk.of_outcomes(
        outcomes, events_first=outcomes.has_late_entry if events_first is None else events_first
    )
    design = spec.designs[spec.formulas[MODELLED]]
    columns = Columns(design.coding, {}, ratio=False)
    versions = design.version.take(rows.row.take(at_risk.order))
    x, centre = centred_columns(
        lambda some: columns.expand(design.matrix.take(versions[some], axis=0)), versions.size
    )
    subject = rows.subject.take(at_risk.order)
    events = sample.units.headcount(rows.subject[rows.target == EVENT])
    return Stack(
        transitions=[TransitionTerms(MODELLED, columns, events, np.arange(len(x)))],
        block=block_of(sample, at_risk, subject, x, centre),
        transition=np.zeros_like(subject),
        subject=subject,
        strata=strata,
        span=(rows.start, rows.stop, weight),
    )


def block_of(
    sample: Sample, at_risk: SubdistributionRisk, subject: Codes, x: Floats, centre: Floats
) -> SubdistributionBlock:
    """The subjects and the padded columns x are in the order of the risk sets' rows."""
    weight = np.pad(at_risk.outcomes.weight, (0, x.shape[1] - subject.size))
    return SubdistributionBlock(
        at_risk=at_risk,
        columns=np.arange(len(x)),
        x=x,
        centre=centre,
        weight=weight,
        copies=weight if sample.has_frequencies else at_risk.ones[0],
        unit=sample.units.of_subject.take(subject),
        efron=False,
    )


@dataclass(frozen=True, eq=False)
class FineGrayData(CoxData):
    @property
    def likelihood_holds(self) -> bool:
        return False

    def _fit_of(self, group: int) -> FineGrayFit:
        fit = self.joint_fits[group]
        assert isinstance(fit, FineGrayFit)
        return fit

    @cached_property
    def hazards(self) -> HazardRecord[FittedCox]:
        """On a graph of two states, whose one transition has the subdistribution hazard."""
        context = FitContext.of(self.analysis)
        graph = Graph(context.graph.states[:2], (MODELLED,), frozenset({EVENT}))
        return HazardRecord(
            context=replace(context, graph=graph),
            pairs=[MODELLED],
            name="a Fine-Gray model",
            fits=[self._fitted(self._fit_of(group)) for group in range(len(self.joint_fits))],
        )

    def _fitted(self, fit: FineGrayFit) -> FittedCox:
        fitted = fitted_hazards([fit], robust=False)
        if not fit.settings.analytic:
            return fitted
        scale = np.ones(self.units.count)
        if self.units.frequency is not None:
            scale /= np.sqrt(np.maximum(self.units.frequency, 1))
        responses = JumpResponses.of_sweep(fit.sweep(), scale)
        hazard = fitted.hazards[MODELLED]
        influence = JumpInfluence.summarising(responses, fit.influence)
        hazard = replace(hazard, baseline=replace(hazard.baseline, influence=influence))
        return replace(fitted, hazards={MODELLED: hazard}, sandwich=fitted.covariance)

    def linearisation(self, group: int) -> CoxLinearisation:
        fit = self._fit_of(group)
        jumps = JumpResponses.of_sweep(fit.sweep(), np.ones(self.units.count))
        responses = UnitResponses(fit.influence, [jumps])
        return FineGrayLinearisation(self.hazards.fits[group], responses)
