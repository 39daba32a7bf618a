"""From the fits of one group to its baselines and hazards, which need no data."""

from dataclasses import replace
from typing import Any

import numpy as np

from msengine.data.graph import Pair
from msengine.hazards.clocks import any_readings
from msengine.hazards.coverage import coverage_of
from msengine.hazards.cox.fitted import Baseline, FittedCox, Hazard
from msengine.hazards.cox.jackknife import BaselineInfluence, baseline_influences
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.likelihood import Block, Sweep
from msengine.hazards.cox.maximising import reach_of
from msengine.hazards.cox.smoothing import choice_covariance
from msengine.hazards.cox.specification import Specification
from msengine.hazards.cox.stacking import Stack
from msengine.hazards.cox.terms import TransitionTerms
from msengine_kernels.compiling import Floats


def fitted_hazards(fits: list[JointFit], *, robust: bool) -> FittedCox:
    """With all that their errors follow from."""
    from scipy.linalg import block_diag

    spec = fits[0].spec
    stacks = [stack for fit in fits for stack in fit.stacks]
    sweeps = [sweep for fit in fits for sweep in fit.sweeps()]
    covariance = np.ascontiguousarray(block_diag(*(fit.covariance(robust=robust) for fit in fits)))
    influences: list[BaselineInfluence] | list[None]
    if robust:
        on_coefficients = [fit.influence for fit in fits]
        influences, joint = baseline_influences(sweeps, on_coefficients, spec.sample.units)
        sandwich = covariance
    else:
        influences = [None] * len(stacks)
        joint = None
        sandwich = covariance @ block_diag(*(fit.solution.information for fit in fits)) @ covariance

    baselines = []
    for baseline, stack, influence in zip(
        _breslow(stacks, sweeps, with_errors=True), stacks, influences, strict=True
    ):
        coverage = coverage_of(
            spec.sample,
            fits[0].group.rows,
            [transition.pair[0] for transition in stack.transitions],
            reset=spec.reset[stack.transitions[0].pair],
            strata=stack.strata,
        )
        baselines.append(replace(baseline, coverage=coverage, influence=influence))
    choices = [choice_covariance(fit.blocks, fit.smooths, fit.solution) for fit in fits]
    return FittedCox(
        hazards=_hazards(fits, baselines),
        steps=spec.steps,
        size=len(covariance),
        covariance=covariance,
        sandwich=sandwich,
        choice=block_diag(*choices),
        joint_covariance=joint,
    )


def replicate_hazards(refits: list[JointFit]) -> FittedCox:
    """The estimates alone."""
    stacks = [stack for fit in refits for stack in fit.stacks]
    sweeps = [sweep for fit in refits for sweep in fit.sweeps()]
    baselines = _breslow(stacks, sweeps, with_errors=False)
    return FittedCox(
        hazards=_hazards(refits, baselines),
        steps=refits[0].spec.steps,
        size=sum(fit.size for fit in refits),
        covariance=None,
        sandwich=None,
        choice=None,
    )


def _breslow(stacks: list[Stack], sweeps: list[Sweep], *, with_errors: bool) -> list[Baseline]:
    """A baseline has the number of its first transition, which keys its draws in simulations."""
    baselines = []
    number = 0
    for stack, sweep in zip(stacks, sweeps, strict=True):
        block = stack.block
        noise, means = sweep.breslow_errors() if with_errors else (None, None)
        baselines.append(
            Baseline(
                number=number,
                columns=block.columns,
                centre=block.centre,
                strata=stack.strata,
                first_time=block.at_risk.sets.first_time,
                times=block.at_risk.times,
                jump=sweep.breslow_jumps(),
                noise=noise,
                means=means,
            )
        )
        number += len(stack.transitions)
    return baselines


def _hazards(fits: list[JointFit], baselines: list[Baseline]) -> dict[Pair, Hazard]:
    """From a baseline for each stack of the fits in turn."""
    hazards = {}
    remaining = iter(baselines)
    offset = 0
    for fit in fits:
        solution = fit.solution
        for stack in fit.stacks:
            baseline = next(remaining)
            free = _free_directions(fit, stack)
            absorbed = _absorbed(stack.block, free)
            settled = bool(solution.converged and not solution.infinite[stack.block.columns].any())
            for transition in stack.transitions:
                hazards[transition.pair] = Hazard(
                    baseline=baseline,
                    reset=fit.spec.reset[transition.pair],
                    strata=fit.spec.strata[transition.pair],
                    clocks=_clocks(fit.spec, transition),
                    columns=transition.columns,
                    coefficients=transition.coefficients,
                    offset=offset,
                    beta=solution.beta,
                    known=solution.known,
                    free=free,
                    settled=settled,
                    absorbed=absorbed,
                )
        offset += fit.size
    return hazards


def _clocks(spec: Specification, transition: TransitionTerms) -> dict[str, Any]:
    pair = transition.pair
    return any_readings(spec.formulas[pair], transition.columns.coding, spec.sample, pair[0])


def _free_directions(fit: JointFit, stack: Stack) -> Floats:
    """(coefficients, k): those that the data do not determine, and that matter to a prediction."""
    free = fit.solution.null / reach_of(fit.blocks, fit.size)[:, None]
    for transition in stack.transitions:
        clocks = set(_clocks(fit.spec, transition))
        strata = set(fit.spec.strata[transition.pair])
        for term, used in transition.columns.coding.variables_by_term.items():
            # What the baselines absorb of a clock does no harm.
            if used & clocks and used <= clocks | strata:
                free[transition.of_term(term)] = 0.0
    return free


def _absorbed(block: Block, free: Floats) -> Floats:
    """A stratum without events has an empty range, since its hazard is 0 for any profile."""
    sets = block.at_risk.sets
    shape = (sets.first_row.size - 1, free.shape[1])
    least = np.full(shape, np.inf)
    most = np.full(shape, -np.inf)
    if free.size:
        events = sets.events[block.weight[sets.events] > 0]
        stratum = np.searchsorted(sets.first_row, events, side="right") - 1
        along = block.x[:, events].T @ free[block.columns]
        np.minimum.at(least, stratum, along)
        np.maximum.at(most, stratum, along)
    return np.array([least, most])
