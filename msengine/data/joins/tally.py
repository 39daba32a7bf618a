"""Where the records of a join fell."""

from collections.abc import Hashable
from typing import NamedTuple


class JoinTally(NamedTuple):
    """A row of `Histories.join_summary`, which describes the fields."""

    name: Hashable
    kind: str
    records: int
    before_entry: int
    within: int
    in_gap: int
    after_exit: int
    unknown_id: int
    missing: int
    same_time: int
