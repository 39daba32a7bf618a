"""Martingale and Schoenfeld residuals of Cox models."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd

from msengine.data.wording import check_choice
from msengine.hazards.cox.joint_fit import JointFit
from msengine.hazards.cox.likelihood import Sweep
from msengine.hazards.cox.stacking import Stack

ResidualKind = Literal["martingale", "schoenfeld"]


def residual_table(fits: list[JointFit], kind: ResidualKind) -> pd.DataFrame:
    check_choice("kind", kind, ("martingale", "schoenfeld"))
    tables_of = _martingale if kind == "martingale" else _schoenfeld
    tables: list[pd.DataFrame] = []
    for fit in fits:
        for stack, sweep in zip(fit.stacks, fit.sweeps(), strict=True):
            tables += tables_of(fit, stack, sweep)
    if not tables:
        raise ValueError(
            "The model has no terms outside splines, so it has no Schoenfeld residuals."
        )
    return pd.concat(tables, ignore_index=True)


def _martingale(fit: JointFit, stack: Stack, sweep: Sweep) -> Iterator[pd.DataFrame]:
    """A table for each transition, with a row for each subject who was in its starting state."""
    sample = fit.spec.sample
    rows = fit.group.rows
    block = stack.block
    by_row = (block.event_weight - sweep.expected()) / np.where(block.weight > 0, block.weight, 1)
    by_row = by_row[: stack.subject.size]
    for number, transition in enumerate(stack.transitions):
        subjects = np.unique(rows.subject[rows.origin == transition.pair[0]])
        counted = np.where(stack.transition == number, by_row, 0.0)
        sums = np.bincount(stack.subject, counted, sample.n_subjects)[subjects]
        yield pd.DataFrame(
            fit.group.labels
            | {"id": sample.ids[subjects]}
            | sample.graph.labels(transition.pair)
            | {"residual": sums if fit.solution.converged else np.nan}
        )


def _schoenfeld(fit: JointFit, stack: Stack, sweep: Sweep) -> Iterator[pd.DataFrame]:
    """A table for each transition and term, with a row for each event."""
    sample = fit.spec.sample
    at_risk = stack.block.at_risk
    events = at_risk.sets.events
    by_column = sweep.schoenfeld()
    for number, transition in enumerate(stack.transitions):
        chosen = stack.transition[events] == number
        ids = sample.ids[stack.subject[events[chosen]]]
        labels = fit.group.labels | {"id": ids} | sample.graph.labels(transition.pair)
        times = at_risk.times[at_risk.event_time[chosen]]
        for term, coefficient in transition.plain_terms():
            values = by_column[np.searchsorted(stack.block.columns, coefficient), chosen]
            residuals = values if fit.solution.known[coefficient] else np.nan
            yield pd.DataFrame(labels | {"term": term, "time": times, "residual": residuals})
