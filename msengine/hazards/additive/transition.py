"""The fit of one transition in one group, with its data."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.sample import Sample
from msengine.fitting.basis import Basis
from msengine.fitting.risk_sets import AtRisk
from msengine.formulas.design import Design
from msengine.hazards.additive.fitted import FittedAdditive
from msengine.hazards.additive.risk_sets import AdditiveRiskSets, sums_by_time
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools


@dataclass(frozen=True, eq=False)
class AdditiveTransition:
    fit: FittedAdditive  # with each event's effect, for Aalen's variance
    risk_sets: AdditiveRiskSets  # whose units are numbered as in the sample
    full_rank: Bools  # (times,)

    def refit(self, draws: Draws, lane: int) -> FittedAdditive:
        """Under the weights of one replicate."""
        effects = self.risk_sets.fit(draws.factors(self.risk_sets.unit, lane)).effects
        jumps = sums_by_time(effects @ self.fit.basis.to_coefficients.T, self.risk_sets.first_event)
        return replace(self.fit, effects=jumps, first_event=None, copies=None)


def fit_transition(
    sample: Sample, group: Group, pair: Pair, design: Design, kept: Bools
) -> AdditiveTransition:
    """`kept` marks the columns of the design that do not repeat earlier ones."""
    origin, target = pair
    rows = group.rows[(group.rows.origin == origin) & (group.rows.stop > group.rows.start)]
    at_risk = AtRisk.of(rows.start, rows.stop, rows.target == target)
    rows = rows[at_risk.order]
    x = design.of(rows)[:, kept]
    basis = Basis.of(x if len(rows) else design.matrix[:, kept])
    risk_sets = AdditiveRiskSets(
        design=basis.rows(x),
        weight=rows.weight,
        entry=at_risk.sets.entry,
        exit=at_risk.sets.exit,
        event=rows.target == target,
        unit=sample.units.of_subject[rows.subject],
        has_frequencies=sample.has_frequencies,
    )
    effects, full_rank = risk_sets.fit()
    after_last_used = np.flatnonzero(full_rank).max(initial=-1) + 1
    fit = FittedAdditive(
        pair=pair,
        coding=design.coding,
        kept=kept,
        basis=basis,
        times=at_risk.times,
        horizon=float(np.append(at_risk.times, np.inf)[after_last_used]),
        effects=effects @ basis.to_coefficients.T,
        first_event=risk_sets.first_event,
        copies=risk_sets.copies,
    )
    return AdditiveTransition(fit, risk_sets, full_rank)


def fits_with_errors(
    transitions: list[AdditiveTransition], *, robust: bool
) -> list[FittedAdditive]:
    """Those of one group, each with what the robust variance needs, or else Aalen's."""
    if not robust:
        return [transition.fit for transition in transitions]
    # Units are numbered anew in the order of time, so that a saved number points to no id.
    units = [transition.risk_sets.unit for transition in transitions]
    numbers = pd.factorize(np.concatenate(units))[0].astype(np.int32)
    renumbered = np.split(numbers, np.cumsum([unit.size for unit in units])[:-1])
    return [
        replace(
            transition.fit,
            effects=transition.fit.jumps(),
            first_event=None,
            copies=None,
            risk_sets=replace(transition.risk_sets, unit=unit),
        )
        for transition, unit in zip(transitions, renumbered, strict=True)
    ]
