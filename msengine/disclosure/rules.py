"""The rules of an export, what is asked of them, and what they let through."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import as_list
from msengine.data.partitioned import PartitionedHistories, PartitionedSample, sample_or_parts
from msengine.data.sample import Sample
from msengine.data.wording import check_choice, check_count
from msengine.disclosure.origins import Origin, origin_of
from msengine.disclosure.people import enough, group_columns, parts_of, rows_in
from msengine.disclosure.sources import sample_of_parts, sample_of_visits
from msengine.disclosure.times import impersonal_times

# For each, the least count that is shown and the multiple that counts are rounded to.
PRESETS = {"statistics_denmark": (5, None), "opensafely": (8, 5), "acro": (10, None)}
DEFAULT_MINIMUM = 5
INFERENCE = ("se", "lower", "upper", "band_lower", "band_upper", "p_value")
SMALL_GROUPS = "Groups of fewer people than the minimum are left out, and are not named."
_NO_EVIDENCE = (
    "The people behind it cannot be counted. That needs a result straight from its estimator: "
    "not one that was loaded, copied as a table, or made from a loaded model."
)


class WithheldError(Exception):
    """Nothing of a result can be cleared. The message says why, and nothing about the data."""


@dataclass(frozen=True)
class Rules:
    minimum: int
    rounding: int | None = None
    preset: str | None = None

    @classmethod
    def of(
        cls, minimum: int | None = None, rounding: int | None = None, preset: str | None = None
    ) -> "Rules":
        """A preset can be made stricter, but never keeps its name under a weaker rule."""
        least, multiple = DEFAULT_MINIMUM, None
        if preset is not None:
            check_choice("preset", preset, PRESETS)
            least, multiple = PRESETS[preset]
        if minimum is not None:
            least = check_count("minimum", minimum, least if preset else 2)
        if rounding is not None:
            multiple = check_count("rounding", rounding, multiple or 2)
        return cls(least, multiple, preset)

    def rounded(self, counts: Any) -> Any:
        """To the nearest multiple that is not below the minimum. A count of 0 stays."""
        if self.rounding is None:
            return counts
        least = np.ceil(self.minimum / self.rounding)
        multiples = np.maximum(np.floor(counts / self.rounding + 0.5), least)
        return self.rounding * multiples * (counts > 0)

    @property
    def difference_decimals(self) -> int:
        """Of a standardised difference, whose further digits would give away its counts."""
        return 1 if self.rounding else 2

    def __str__(self) -> str:
        named = f" (preset {self.preset})" if self.preset else ""
        rounded = f" Counts are rounded to a multiple of {self.rounding}." if self.rounding else ""
        return f"Exported under a minimum count of {self.minimum}{named}.{rounded}"


@dataclass(frozen=True, eq=False)
class Request:
    """A result or table to clear."""

    made: Any
    origin: Origin
    frame: pd.DataFrame
    rules: Rules
    compared: tuple[str, ...] = ()  # the columns across which a contrast of its curves runs

    @classmethod
    def of(cls, made: Any, rules: Rules, origin: Origin | None = None) -> "Request":
        if (origin := origin or origin_of(made)) is None:
            raise WithheldError(_NO_EVIDENCE)
        frame = made if isinstance(made, pd.DataFrame) else made.to_frame()
        return cls(made, origin, frame.reset_index(drop=True), rules)

    @property
    def minimum(self) -> int:
        return self.rules.minimum

    @property
    def options(self) -> dict[str, Any]:
        return self.origin.options

    @property
    def sample(self) -> Sample:
        if self.origin.sample is None:
            raise WithheldError(_NO_EVIDENCE)
        return self.origin.sample

    def of_source(self) -> "Request":
        """For the result or model that this was made from."""
        request = Request.of(self.origin.source, self.rules)
        return replace(request, compared=self.compared).with_episodes()

    def with_episodes(self) -> "Request":
        """Visits count as moves from each to the next, and rows on disk are read."""
        source = self.origin.source
        if self.origin.name == "panel":
            sample = sample_of_visits(source, self.sample)
        elif isinstance(source, PartitionedHistories):
            on_disk = cast(PartitionedSample, sample_or_parts(source))
            sample = sample_of_parts(on_disk, as_list(self.options.get("by")))
        else:
            return self
        return replace(self, origin=replace(self.origin, sample=sample))


@dataclass(frozen=True, eq=False)
class Cleared:
    """What may be shown, and in words that may be shown too, what may not."""

    frame: pd.DataFrame
    withheld: list[str] = field(default_factory=list)
    at_risk: pd.DataFrame | None = None


def large_groups(
    fit: Request, frame: pd.DataFrame, withheld: list[str]
) -> Iterator[tuple[dict[str, Any], Episodes, pd.DataFrame]]:
    """Each `by` group that may be named: its labels, its rows, and its part of the table."""
    for group, part in parts_of(frame, group_columns(fit.origin, frame)):
        rows = rows_in(fit.sample, group)
        if enough(fit.sample, rows.subject, fit.minimum):
            yield group, rows, part
        else:
            withheld.append(SMALL_GROUPS)


def require_impersonal_starts(request: Request, sample: Sample) -> None:
    starts = request.frame["s"].unique() if "s" in request.frame else []
    if not impersonal_times(starts, sample, request.minimum).all():
        raise WithheldError("Its starting time is a subject's own. Give a round one.")


def up_to(frame: pd.DataFrame, first_number: str) -> list[Any]:
    """The columns that say what a row is about."""
    return list(frame.columns[: frame.columns.get_loc(first_number)])


def only(frame: pd.DataFrame, first_number: str, numbers: tuple[str, ...]) -> pd.DataFrame:
    """The keys and the numbers that a rule knows. Any other column stays behind."""
    keys = up_to(frame, first_number)
    return frame[[name for name in frame if name in (*keys, first_number, *numbers)]].copy()


def found_in(frame: pd.DataFrame, other: pd.DataFrame, columns: list[Any]) -> Any:
    """For each row, whether the other table has one with the same values in these columns."""
    if not columns:
        return np.full(len(frame), len(other) > 0)

    def keys(table: pd.DataFrame) -> list[tuple[Any, ...]]:
        values = table[columns].astype(object)
        return list(values.where(values.notna(), None).itertuples(index=False, name=None))

    known = set(keys(other))
    return np.array([key in known for key in keys(frame)], dtype=bool)
