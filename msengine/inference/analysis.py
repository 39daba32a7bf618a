"""What every estimator does first and last: check, group the subjects, and label the result."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.groups import By, Group, by_columns, complete, independent_columns, split
from msengine.data.sample import Sample
from msengine.data.units import Units
from msengine.data.wording import check_choice, counted
from msengine.disclosure.origins import witness
from msengine.exceptions import DataWarning, warn
from msengine.inference.rare_levels import rare_level_notes
from msengine.inference.settings import Settings
from msengine.inference.unit_counts import few_cluster_notes, unit_counts
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine.results.uncertainty import MODEL_BASED
from msengine_kernels.compiling import Bools


def check_variance(settings: Settings, choices: Sequence[str | None], units: Units) -> None:
    """Refuse a kind of variance that the estimator lacks, or that does not hold for these units."""
    check_choice("variance", settings.variance, choices)
    if settings.analytic and settings.variance in MODEL_BASED and not units.simple:
        raise ValueError(
            f"variance={settings.variance!r} does not hold with sampling weights or clusters. "
            "Use variance='jackknife', or weight_kind='frequency' if the weights are counts."
        )


class Provenance(TypedDict):
    """What a `Result` keeps of the call that made it, as keywords for its constructor."""

    settings: Settings
    independent: list[str]  # the `by` columns whose groups share no subject or cluster


class Analysis:
    """One call of an estimator: its subjects in groups, its settings and its notes."""

    _by_row = False  # whether a row contributes without the rest of its history
    _compared: tuple[str, ...] = ()

    def __init__(
        self,
        sample: Sample,
        by: By,
        missing: str,
        settings: Settings,
        variances: Sequence[str | None] = ("jackknife", None),
    ) -> None:
        sample = sample.spelled(by)
        check_variance(settings, variances, sample.units)
        witness(analysis=self)
        self.sample = sample
        self.settings = settings
        self._missing = missing
        self.remarks: list[str] = []  # for the summary
        self.problems: list[str] = []  # for the summary and a warning
        self._by = by_columns(sample.covariates, by)
        self.sample = self._complete_in(self._by)
        self.regroup(split(self.sample, self._by))

    def regroup(self, groups: list[Group]) -> None:
        self.groups = groups
        self.count_units_in(groups)

    def count_units_in(self, groups: list[Group]) -> None:
        """Tell the settings what a correction for few clusters needs to know of these groups."""
        counts = unit_counts(self.sample, groups)
        by = tuple(groups[0].labels) if counts else ()
        self.settings = replace(self.settings, by=by, unit_counts=counts or None)

    def require(
        self, columns: Sequence[str], used: Callable[[Episodes], Bools] | None = None
    ) -> None:
        """Keep the subjects who have these columns in all their rows, or in those that are used."""
        kept = self._complete_in(columns, used)
        if kept is not self.sample:
            self.sample = kept
            self.regroup(split(kept, self._by))

    def _complete_in(
        self, columns: Sequence[str], used: Callable[[Episodes], Bools] | None = None
    ) -> Sample:
        """The sample without those who lack a value. A warning and a remark say how many."""
        rows = self.sample.episodes
        needed = rows.weight > 0
        if used is not None:
            needed &= used(rows)
        notes: list[str] = []
        kept = complete(self.sample, columns, self._missing, notes, needed, by_row=self._by_row)
        warn(notes, DataWarning)
        self.remarks += notes
        return kept

    def compare_by(self, columns: Iterable[str]) -> None:
        """Name the covariates whose effects are estimated or tested, as strata's are not."""
        self._compared = (*self._compared, *columns)

    def note_few_clusters(self) -> None:
        """For a test. With standard errors, `describe` does it."""
        columns = [name for name in dict.fromkeys(self._compared) if name in self.sample.covariates]
        self.problems += few_cluster_notes(self.settings) or rare_level_notes(
            self.sample, self.groups, columns, self.settings
        )

    def describe(self, title: str) -> tuple[str, list[str]]:
        """Warn of the problems, and give the result's title and notes."""
        if self.settings.wanted:
            self.note_few_clusters()
        warn(self.problems)
        notes = [*self.settings.describe(), *self.remarks, *self.problems]
        return f"{title}; {counted(self.subjects, 'subject')}", notes

    @property
    def subjects(self) -> int:
        """With each counted as often as its frequency says."""
        return self.sample.units.headcount(np.arange(self.sample.n_subjects, dtype=np.int32))

    @property
    def provenance(self) -> Provenance:
        return {
            "settings": self.settings,
            "independent": independent_columns(self.sample, self.groups),
        }

    def result(
        self,
        title: str,
        quantity: str,
        blocks: list[Curves],
        *,
        stacked: bool = False,
        axis: tuple[str, str] = ("time", "Time"),
    ) -> Result:
        """Warn of the problems, and label the curves. `axis` is a column and its name in plots."""
        heading, notes = self.describe(title)
        return Result(
            heading, notes, blocks, quantity=quantity, stacked=stacked, axis=axis, **self.provenance
        )
