"""An analysis of rates, to which each row contributes without the rest of its history."""

from collections.abc import Callable, Sequence

from msengine.data.episodes import Episodes
from msengine.data.groups import complete
from msengine.data.sample import Sample
from msengine.exceptions import DataWarning, warn
from msengine.inference.analysis import Analysis
from msengine_kernels.compiling import Bools


class RowAnalysis(Analysis):
    """It also takes `missing="drop_rows"`."""

    def _complete_in(
        self, columns: Sequence[str], used: Callable[[Episodes], Bools] | None = None
    ) -> Sample:
        rows = self.sample.episodes
        needed = (rows.weight > 0) & (True if used is None else used(rows))
        notes: list[str] = []
        kept = complete(self.sample, columns, self._missing, notes, needed, by_row=True)
        warn(notes, DataWarning)
        self.remarks += notes
        return kept
