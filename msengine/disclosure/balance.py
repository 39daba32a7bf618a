"""The balance and the sizes of the arms of an adjusted comparison."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.groups import about
from msengine.disclosure import cohorts
from msengine.disclosure.people import enough, parts_of, people_by_cell
from msengine.disclosure.rules import (
    Cleared,
    Request,
    large_groups,
    only,
    require_impersonal_starts,
)
from msengine.disclosure.suppression import hidden_lines
from msengine.disclosure.terms import design_at, term_cells, without_levels
from msengine.formulas.coding import Coding
from msengine.formulas.design import build_design


def _comparisons(
    fit: Request, frame: pd.DataFrame, withheld: list[str]
) -> Iterator[tuple[dict[str, Any], list[Episodes], pd.DataFrame]]:
    """Each whose arms are all large enough: its labels, each arm's rows at s, and its part."""
    sample = fit.sample
    require_impersonal_starts(fit, sample)
    for group, everyone, of_group in large_groups(fit, frame, withheld):
        for start, part in parts_of(of_group, ["s", "from"]):
            at_s = everyone.part(everyone.at(cohorts.start_of(sample, start, fit.origin)))
            arms = [rows for _, rows in cohorts.arms_of(fit.made, at_s, group | start)]
            if all(enough(sample, rows.subject, fit.minimum) for rows in arms):
                yield group | start, arms, part
            else:
                withheld.append(about(group, "Comparisons are left out that have a small arm."))


def _treatment_coding(fit: Request) -> Coding:
    """As the estimator learned it, from all who were compared."""
    rows = fit.sample.episodes
    compared = np.zeros(len(rows), dtype=bool)
    for each in fit.made._weights:
        s = cohorts.start_of(fit.sample, each.labels[0], fit.origin)
        compared |= rows.at(s) & np.isin(rows.subject, each.subject)
    return build_design(fit.sample, fit.options["treatment_formula"], compared).coding


def _sound_terms(fit: Request, coding: Coding, arms: list[Episodes], s: float) -> set[str]:
    """The mean of an indicator is a count, so each arm needs nobody or enough at each level."""
    rows = Episodes.joined(arms)
    arm = np.repeat(np.arange(len(arms)), [len(each) for each in arms])
    design = np.nan_to_num(design_at(coding, fit.sample, rows, np.full(len(rows), s)))
    unsound = set(np.flatnonzero(~design.any(axis=0)).tolist())  # Its name is of another's level.
    for found in term_cells(coding, design):
        cells = len(found.own_column) * len(arms)
        counts = people_by_cell(fit.sample, found.cell * len(arms) + arm, rows.subject, cells)
        # A reference level has no row, and is what the others leave.
        unshown = np.array([column is None for column in found.own_column])
        hidden = hidden_lines(
            counts.reshape(-1, len(arms)), fit.minimum, unshown * (not unshown.all())
        )
        if unshown.all() and hidden.any():
            unsound.update(found.columns)
        own = (found.own_column[cell] for cell in np.flatnonzero(hidden))
        unsound.update(column for column in own if column is not None)
    return {name for column, name in enumerate(coding.names) if column not in unsound}


def clear_balance(request: Request) -> Cleared:
    fit = request.of_source()
    frame = only(request.frame, "before", ("after",))
    coding = _treatment_coding(fit)
    shown = np.zeros(len(frame), dtype=bool)
    withheld: list[str] = []
    for labels, arms, part in _comparisons(fit, frame, withheld):
        s = cohorts.start_of(fit.sample, labels, fit.origin)
        sound = part["term"].isin(_sound_terms(fit, coding, arms, s))
        shown[part.index] = sound
        if not sound.all():
            names = ", ".join(dict.fromkeys(without_levels(part["term"][~sound])))
            withheld.append(about(labels, f"Rows of {names} would give away a small count."))
    for name in ("before", "after"):
        frame[name] = frame[name].round(request.rules.difference_decimals) + 0.0  # no minus zero
    return Cleared(frame[shown], withheld)


def clear_arm_sizes(request: Request) -> Cleared:
    """An effective size in full would give away a size that is rounded."""
    frame = only(request.frame, "subjects", ("effective_size",))
    withheld: list[str] = []
    parts = [part.index for *_, part in _comparisons(request.of_source(), frame, withheld)]
    frame = frame.loc[[row for rows in parts for row in rows]]
    sizes = frame["effective_size"].round()
    if (are_few := sizes < request.minimum).any():
        withheld.append("Effective sizes below the minimum are blank.")
    frame["effective_size"] = request.rules.rounded(sizes).mask(are_few)
    return Cleared(frame.assign(subjects=request.rules.rounded(frame["subjects"])), withheld)
