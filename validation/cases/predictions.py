"""What Cox, additive and rate models all predict."""

from typing import Any

from validation import truths
from validation.cases.case import EXPOSED, Findings
from validation.designs import Design
from validation.findings import TIMES, coverage


def probabilities(design: Design, model: Any) -> Findings:
    return coverage(
        "predict",
        model.predict(EXPOSED, times=TIMES, from_state="healthy"),
        lambda row: truths.occupation(design, "ill", row["time"], 1),
        to="ill",
    )


def time_in_state(design: Design, model: Any) -> Findings:
    return coverage(
        "time_in_state",
        model.time_in_state(EXPOSED, times=[4], from_state="healthy"),
        lambda row: truths.time_in_state(design, "ill", row["time"], 1),
        to="ill",
    )


def cumulative_hazards(design: Design, model: Any) -> Findings:
    return coverage(
        "cumulative_hazards",
        model.cumulative_hazards(EXPOSED, times=TIMES, transitions="healthy->ill"),
        lambda row: truths.rate(design, row, 1) * row["time"],
    )
