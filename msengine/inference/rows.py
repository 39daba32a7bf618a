"""An analysis of rates, to which each row contributes without the rest of its history."""

from msengine.inference.analysis import Analysis


class RowAnalysis(Analysis):
    """It also takes `missing="drop_rows"`."""

    _by_row = True
