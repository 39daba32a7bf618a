"""A join from beginning to end, and the count of where its records fell."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.joins.columns import check_names, with_columns
from msengine.data.joins.options import JoinOptions
from msengine.data.joins.origins import TimeOrigin
from msengine.data.joins.placing import Placing
from msengine.data.joins.records import RecordTable, Source
from msengine.data.joins.states import with_counting_states, with_moves
from msengine.data.joins.steps import steps_of
from msengine.data.joins.tally import JoinTally
from msengine.data.sample import Sample
from msengine.data.wording import shown
from msengine_kernels.joins.merging import find_latest


class Joined(NamedTuple):
    sample: Sample
    notes: list[str]
    tallies: list[JoinTally]


def join(
    sample: Sample,
    origin: TimeOrigin,
    source: Any,
    options: JoinOptions,
    reading: Mapping[str, Any],
) -> Joined:
    """`reading` holds the options that `Histories.join` shares with `ms.read`."""
    placing = Placing(sample, origin, options.on, reading)
    table = RecordTable(source, sample, options, placing, reading)
    sources = list(table.sources())
    tallies = [_tally(source, sample.episodes, options) for source in sources]
    _note_if_all_late(tallies, sources, sample.episodes, table)
    if options.kind != "state":
        names = [str(source.name) for source in sources]
        sample = sample.spelled(names) if options.update else sample
        check_names(sample, names, options)
        steps = {str(source.name): steps_of(source, table) for source in sources}
        sample = with_columns(sample, steps, options)
    elif options.counting is None:
        sample = with_moves(sample, sources, table)
    else:
        sample = with_counting_states(sample, sources, table)
    return Joined(sample, table.notes, tallies)


def _tally(source: Source, rows: Episodes, options: JoinOptions) -> JoinTally:
    records = source.records
    row = np.empty(len(records), dtype=np.int64)
    starts = np.ascontiguousarray(rows.start)
    find_latest(rows.subject, starts, records.subject, records.dated, False, row)
    entered = row >= 0
    outside = entered & (records.dated > rows.stop[row])
    after_exit = int(rows.last[row[outside]].sum())
    return JoinTally(
        name=options.time if source.name is None else source.name,
        kind=options.kind,
        records=len(records) + source.unknown_id + source.missing,
        before_entry=int((~entered).sum()),
        within=int(entered.sum() - outside.sum()),
        in_gap=int(outside.sum()) - after_exit,
        after_exit=after_exit,
        unknown_id=source.unknown_id,
        missing=source.missing,
        same_time=int((~records.last_of_ties).sum()),
    )


def _note_if_all_late(
    tallies: list[JoinTally], sources: list[Source], rows: Episodes, table: RecordTable
) -> None:
    """That is the usual sign of another origin or unit of time."""
    dated = [source.records.dated for source in sources if len(source.records)]
    if dated and sum(tally.after_exit for tally in tallies) == sum(map(len, dated)):
        table.notes.append(
            f"Every record lies after its subject's exit: {table.options.time!r} starts at time "
            f"{shown(min(times.min() for times in dated))}, and follow-up ends by "
            f"{shown(rows.stop.max())}. Do the two count from one origin, in one unit?"
        )
