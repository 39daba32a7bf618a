"""Rates in groups that subjects move between, such as the treated and the not yet treated."""

from collections.abc import Sequence

from msengine.data.groups import By, by_columns, changes_within_subjects, split
from msengine.data.partitioned import PartitionedSample
from msengine.data.sample import Sample
from msengine.inference.analysis import Analysis, Provenance
from msengine.inference.rows import RowAnalysis
from msengine.inference.settings import Settings
from msengine.nonparametric.estimation import analysis_of, resolved

_MARTINGALE_VARIANCES = ("greenwood", "aalen", "poisson")


class ExposureAnalysis(RowAnalysis):
    """Its groups hold rows, and so one subject can be in several."""

    def __init__(
        self,
        sample: Sample,
        by: By,
        missing: str,
        settings: Settings,
        variances: Sequence[str | None] = (None,),
    ) -> None:
        super().__init__(sample.spelled(by), None, missing, settings, variances)
        self._by = by_columns(self.sample.covariates, by)
        for name in self._by:
            if name in self.sample.scales and changes_within_subjects(self.sample, name):
                raise ValueError(
                    f"{name!r} is a time scale, which runs on within a row. Use "
                    f"ms.person_time(h, {{{name!r}: breaks}}), or h.on_scale({name!r})."
                )
        if self._by:
            self.sample = self._complete_in(self._by)
            self.regroup(split(self.sample, self._by, changing=True))

    @property
    def provenance(self) -> Provenance:
        """Under a model of the rates, the errors of groups are uncorrelated whoever is in them."""
        if self.settings.analytic and self.settings.variance in _MARTINGALE_VARIANCES:
            return {"settings": self.settings, "independent": self._by}
        return super().provenance


def exposure_analysis(
    sample: Sample, by: By, missing: str, settings: Settings, variances: Sequence[str | None]
) -> Analysis:
    """As `analysis_of`, for an estimator of rates."""
    if isinstance(sample, PartitionedSample):
        return analysis_of(sample, by, missing, settings, variances)
    return ExposureAnalysis(sample, by, missing, resolved(settings, variances), variances)
