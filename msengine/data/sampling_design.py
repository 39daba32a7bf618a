"""The options that give subjects their weights and clusters, in histories and in visits."""

from dataclasses import dataclass

import pandas as pd

from msengine.data import checks
from msengine.data.coding import sorted_codes
from msengine.data.episodes import Episodes
from msengine.data.faults import Faults
from msengine.data.wording import check_choice
from msengine_kernels.compiling import Codes, Floats


@dataclass(frozen=True, kw_only=True)
class SamplingDesign:
    """`weights` and `cluster` name columns."""

    weights: str | None
    weight_kind: str
    cluster: str | None

    def __post_init__(self) -> None:
        check_choice("weight_kind", self.weight_kind, ("sampling", "frequency"))
        if self.frequencies and self.cluster is not None:
            raise ValueError("Frequency weights cannot be clustered. Repeat the rows instead.")

    @property
    def frequencies(self) -> bool:
        return self.weights is not None and self.weight_kind == "frequency"

    @property
    def has_sampling_weights(self) -> bool:
        return self.weights is not None and not self.frequencies

    @property
    def named_columns(self) -> list[tuple[str, str | None]]:
        """Each with its option."""
        return [("weights", self.weights), ("cluster", self.cluster)]

    def weights_in(self, frame: pd.DataFrame, faults: Faults) -> Floats:
        return checks.read_weights(frame, self.weights, self.frequencies, faults)

    def clusters_in(self, frame: pd.DataFrame, faults: Faults) -> Codes | None:
        if self.cluster is None:
            return None
        clusters, _ = sorted_codes(frame[self.cluster])
        advice = "Give every subject a cluster."
        faults.add("missing cluster", clusters < 0, lambda _: f"has no {self.cluster!r}", advice)
        return clusters

    def check_fixed(self, rows: Episodes, clusters: Codes | None, faults: Faults) -> None:
        """That each subject keeps its frequency and its cluster. The rows are in order."""
        if self.frequencies:
            advice = "A frequency counts whole subjects."
            checks.check_constant(rows, rows.weight, str(self.weights), advice, faults)
        if clusters is not None:
            advice = "A subject belongs to one cluster."
            checks.check_constant(rows, clusters[rows.row], str(self.cluster), advice, faults)
