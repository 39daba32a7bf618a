"""What every estimator does first and last: check, group the subjects, and label the result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypedDict

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.groups import By, Group, by_columns, complete, independent_columns, split
from msengine.data.sample import Sample
from msengine.data.units import Units
from msengine.data.wording import check_choice, counted
from msengine.disclosure.origins import witness
from msengine.exceptions import DataWarning, warn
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

    _counted: list[Group] | None = None  # the groups whose units are counted, if not its own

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
        self._asked = settings
        self._missing = missing
        self.remarks: list[str] = []  # for the summary
        self.problems: list[str] = []  # for the summary and a warning
        self._by = by_columns(sample.covariates, by)
        self.sample = self._complete_in(self._by)
        self.groups = split(self.sample, self._by)

    @cached_property
    def settings(self) -> Settings:
        """As they were asked for, with what a correction for few clusters needs to know."""
        groups = self._counted or self.groups
        counts = unit_counts(self.sample, groups)
        if not counts:
            return self._asked
        return replace(self._asked, by=tuple(groups[0].labels), unit_counts=counts)

    def count_units_in(self, groups: list[Group]) -> None:
        """For an estimator that forms its groups itself."""
        self._counted = groups
        vars(self).pop("settings", None)

    def require(
        self, columns: Sequence[str], used: Callable[[Episodes], Bools] | None = None
    ) -> None:
        """Keep the subjects who have these columns in all their rows, or in those that are used."""
        kept = self._complete_in(columns, used)
        if kept is not self.sample:
            self.sample = kept
            self.groups = split(kept, self._by)
            vars(self).pop("settings", None)  # The units are counted again.

    def _complete_in(
        self, columns: Sequence[str], used: Callable[[Episodes], Bools] | None = None
    ) -> Sample:
        """The sample without those who lack a value. A warning and a remark say how many."""
        rows = self.sample.episodes
        needed = rows.weight > 0
        if used is not None:
            needed &= used(rows)
        notes: list[str] = []
        kept = complete(self.sample, columns, self._missing, notes, needed)
        warn(notes, DataWarning)
        self.remarks += notes
        return kept

    def note_few_clusters(self) -> None:
        """For a test. With standard errors, `describe` does it."""
        counts = self.settings.unit_counts or {}
        self.problems += few_cluster_notes(counts, self._counted or self.groups)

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
