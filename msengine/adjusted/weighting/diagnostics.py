"""How well the weights work: balance, effective sizes and overlap."""

import numpy as np
import pandas as pd

from msengine.adjusted.weighting.weights import TreatmentWeights
from msengine.data.moments import group_means, group_moments, standardised_differences
from msengine.data.wording import counted
from msengine_kernels.compiling import Floats

# A subject would weigh so many times the mean of an arm that it has next to no chance to be in.
_EXTREME_RATIO = 20
_MOST_EXTREME = 0.01  # the share of the target population that may be so, without a warning
_LEAST_EFFICIENCY = 0.1  # of an arm: its effective size with the weights, over that without


def balance_table(weights: TreatmentWeights) -> pd.DataFrame:
    """Each later arm's means less the first's, over the root of their mean unweighted variance."""
    subjects = weights.subjects
    x = weights.model.likelihood.columns[1:]
    before, variances = group_moments(x, subjects.weight, subjects.arms)
    after = group_means(x, subjects.weight * weights.values, subjects.arms)
    labels = [
        subjects.label(arm) | {"term": term}
        for arm in range(1, len(subjects.arms))
        for term in weights.terms
    ]
    return pd.DataFrame(labels, columns=[*subjects.label(0), "term"]).assign(
        before=standardised_differences(before, variances).ravel(),
        after=standardised_differences(after, variances).ravel(),
    )


def _effective_size(weights: TreatmentWeights, arm: int, values: Floats) -> float:
    """Kish's, in which a frequency counts so many subjects."""
    subjects = weights.subjects
    members = subjects.arms[arm]
    total = subjects.weight[members] * values[members]
    each = values[members] if subjects.sample.has_frequencies else total
    return float(total.sum() ** 2 / (total @ each))


def size_table(weights: TreatmentWeights) -> pd.DataFrame:
    subjects = weights.subjects
    return pd.DataFrame(
        subjects.label(arm)
        | {"subjects": subjects.headcount(members)}
        | {"effective_size": _effective_size(weights, arm, weights.values)}
        for arm, members in enumerate(subjects.arms)
    )


def overlap_notes(weights: TreatmentWeights) -> list[str]:
    """A rare treatment has small chances everywhere, so each is set against the arm's share."""
    subjects = weights.subjects
    target = subjects.weight * subjects.in_target
    notes = []
    for arm, members in enumerate(subjects.arms):
        resembling = (weights.tilt[members] > 0).astype(np.float64)
        mean_weight = target.sum() / (subjects.weight[members] @ resembling)
        extreme = weights.tilt > _EXTREME_RATIO * mean_weight * weights.model.probabilities[arm]
        extreme &= subjects.in_target
        share = target @ extreme / target.sum()
        size = _effective_size(weights, arm, weights.values)
        if share > _MOST_EXTREME:
            finding = (
                f"{counted(subjects.headcount(extreme), 'subject')} ({share:.0%} of the target "
                "population) have almost no chance of this level"
            )
        elif size < _LEAST_EFFICIENCY * _effective_size(weights, arm, np.sign(weights.values)):
            finding = (
                f"the weights leave an effective size of {size:,.0f} of "
                f"{counted(subjects.headcount(members), 'subject')}"
            )
        else:
            continue
        note = (
            f"The groups overlap poorly: {finding}, so a few large weights may carry its "
            "estimates. See balance() and summary(), and consider among= or truncate=."
        )
        notes.append(subjects.about(note, arm))
    return notes
