"""The weights that make each arm resemble the target population.

With p_a(x) the chance of level a, and h(x) that of being in the target population, a subject who
got a has the weight h(x) / p_a(x). For everybody h is 1, and for the treated it is p_treated(x).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msengine.adjusted.weighting.propensity import TreatmentModel
from msengine.adjusted.weighting.subjects import ComparedSubjects, NotComparableError
from msengine.data.wording import counted, listed, shown
from msengine.formulas.design import Design
from msengine_kernels.compiling import Bools, Floats

_NO_CHANCE = 1e-7  # Newton's method has gone below this when it finds that there is no maximum.
_SAME = 1e-9  # Weights, and their shares, that differ by less are equal but for rounding.


@dataclass(frozen=True, eq=False)
class TreatmentWeights:
    """Of the subjects of one comparison. They multiply any sampling weights or frequencies."""

    subjects: ComparedSubjects
    terms: list[str]  # of the model's columns after the intercept
    model: TreatmentModel
    truncate: float | None

    @classmethod
    def fit(
        cls, subjects: ComparedSubjects, design: Design, truncate: float | None
    ) -> "TreatmentWeights":
        terms, x = subjects.columns(design)
        model = TreatmentModel.fit(x, subjects.arm, subjects.weight, len(subjects.arms))
        weights = cls(subjects, terms, model, truncate)
        weights._refuse_separation()
        for arm, members in enumerate(subjects.arms):
            if not weights.tilt[members].any():
                note = "Nobody resembles those who meet the condition in among=."
                raise NotComparableError(subjects.about(note, arm))
        return weights

    def _refuse_separation(self) -> None:
        """It does no harm outside the target population, where it only gives weights of 0."""
        subjects = self.subjects
        solution = self.model.solution
        if solution.converged and not solution.infinite.any():
            return
        excluded = (self.model.probabilities < _NO_CHANCE) & subjects.in_target
        if solution.converged and not excluded.any():
            return
        terms = np.array(self.terms, dtype=object)[self.model.running_off()[1:]]
        arm = int(excluded.sum(axis=1).argmax())
        who = ""
        if excluded.any():
            first = subjects.sample.ids[subjects.at_s.subject[excluded[arm]].min()]
            who = (
                f": nobody with {subjects.treatment.name} = "
                f"{shown(subjects.treatment.levels[arm])} resembles "
                f"{counted(subjects.headcount(excluded[arm]), 'subject')} (first: {shown(first)})"
            )
        raise NotComparableError(
            subjects.about(
                f"The treatment model has no finite estimate for {listed(terms)}, so there is "
                f"separation and the groups do not overlap{who}. Merge rare levels, leave out the "
                "term, or compare only subjects who could have had every treatment."
            )
        )

    @cached_property
    def tilt(self) -> Floats:
        """(subjects,): h."""
        if self.subjects.eligible is None:
            return np.ones(self.subjects.count)
        return np.asarray((self.subjects.eligible * self.model.probabilities).sum(axis=0))

    @cached_property
    def propensity(self) -> Floats:
        """Each subject's chance of the level that it has."""
        return self.model.probabilities[self.subjects.arm, np.arange(self.subjects.count)]

    @cached_property
    def _caps(self) -> Floats:
        """For each subject the `truncate` quantile of the positive weights in its arm."""
        caps = np.full(self.subjects.count, np.inf)
        for members in self.subjects.arms if self.truncate is not None else ():
            weights = self.tilt[members] / self.propensity[members]
            order = np.argsort(weights)[np.count_nonzero(weights == 0) :]
            below = np.cumsum(self.subjects.weight[members][order])
            place = np.searchsorted(below / below[-1], (self.truncate or 1.0) - _SAME)
            caps[members] = weights[order[place]] * (1 + _SAME)
        return caps

    @cached_property
    def values(self) -> Floats:
        return np.minimum(self.tilt / self.propensity, self._caps)

    @cached_property
    def truncated(self) -> Bools:
        return self.values == self._caps

    @cached_property
    def _slopes(self) -> Floats:
        """(levels - 1, subjects): the derivatives of the log weights in the log odds."""
        shares = self.model.probabilities
        if self.subjects.eligible is not None:
            shares = shares * self.subjects.eligible / np.where(self.tilt > 0, self.tilt, 1.0)
        return (shares - self.model.likelihood.received)[1:] * ~self.truncated

    def add_influence(self, arm: int, in_log_weights: Floats, out: Floats) -> None:
        """Add to `out` (subjects, k) each subject's influence through the treatment model.

        `in_log_weights` (members of the arm, k) holds the derivatives of the k estimates.
        """
        members = self.subjects.arms[arm]
        in_log_odds = [slopes[members, None] * in_log_weights for slopes in self._slopes]
        self.model.add_influence(members, in_log_odds, out)

    def refitted(self, factors: Floats) -> tuple[Floats, Bools]:
        """The weights (subjects, LANES) of resamples, truncated where the sample's are.

        Also which lanes have any: they need every arm, some of the target population, and a fit.
        """
        subjects = self.subjects
        needed = [factors[members] for members in subjects.arms]
        if subjects.eligible is not None:
            needed.append(factors[subjects.in_target])
        complete = np.all([drawn.any(axis=0) for drawn in needed], axis=0)
        weights, fitted = self.model.refitted_weights(factors, complete, subjects.eligible)
        if self.truncate is not None:
            np.minimum(weights, self._caps[:, None], out=weights)
        return weights, fitted
