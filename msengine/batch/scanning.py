"""From Parquet that is too large for memory to checked histories on disk."""

import os
from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.clock import Clock, merge_times
from msengine.data.coding import refuse_near_twins
from msengine.data.frames import from_arrow, respellings, with_index_as_columns
from msengine.data.graph import Graph, natural_order
from msengine.data.histories import sample_of
from msengine.data.partitioned import (
    PartFile,
    PartitionedHistories,
    PartitionedSample,
    Scratch,
    write_part,
)
from msengine.data.wording import check_choice, check_count, gigabytes, require_columns
from msengine.exceptions import DataWarning, collecting_warnings, warn
from msengine.inference.batches import Client, Runner
from msengine.io.parquet import naming_the_file, open_dataset
from msengine.io.reading import read
from msengine.nonparametric.pooling import MOST_CELLS

_ROW = "\0row"
_SAMPLE_PER_PART = 100
_MOST_PARTS = 900  # They are open together, and a process may open about a thousand files.


def scan(
    path: str | os.PathLike[str],
    *,
    scratch: str | os.PathLike[str] | None = None,
    part_rows: int = 1_000_000,
    progress: bool | None = None,
    client: Client = None,
    **options: Any,
) -> PartitionedHistories:
    """Check histories in a Parquet file or folder, part by part, and leave them on disk.

    `transition_probabilities`, `state_occupation` and `nelson_aalen` take the outcome, and give
    what they would in memory, bootstrap included. A subject's rows may lie in any of the files.

    Parameters
    ----------
    scratch : path, optional
        Where a sorted copy of the data is kept for as long as it is in use; by default the
        system's temporary folder. The workers of a `client` must reach it by the same path.
    part_rows : int
        About how many rows are in memory at a time.
    **options
        As for `read`, without clusters or frequency weights.

    Returns
    -------
    PartitionedHistories
        The checked histories. Their copy on disk is removed when they are no longer in use.

    Examples
    --------
    >>> import tempfile
    >>> import msengine as ms
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ms.simulate_registry(1000, seed=1).to_frame().to_parquet(f"{folder}/registry.parquet")
    ...     h = ms.scan(folder, part_rows=500)
    >>> h.n_subjects
    1000
    >>> ms.state_occupation(h, times=[5]).to_frame()["estimate"].round(2).tolist()
    [0.48, 0.2, 0.32]
    """
    layouts = ("episodes", "wide", "events", "msdata")
    check_choice("layout", options.get("layout", "episodes"), layouts)
    weighted = options.get("weights") is not None
    if options.get("cluster") is not None or (
        weighted and options.get("weight_kind") == "frequency"
    ):
        raise ValueError(
            "Clusters and frequency weights need the histories in memory. Use ms.read."
        )
    if not (source := Path(os.path.expanduser(path))).exists():
        raise FileNotFoundError(f"There is no file {source}.")
    folder = Scratch(scratch)
    runner = Runner(1, progress, client)
    with naming_the_file(source):
        files = _sort_into_parts(
            source, options.get("id", "id"), check_count("part_rows", part_rows, 1), folder.path
        )
    parts = []
    times = np.empty(0)
    notes = []
    for part, clock, columns, warned in runner.spread(
        partial(_check_part, options), files, "Checks"
    ):
        parts.append(part)
        times = np.union1d(times, clock.times)
        covariates = columns
        notes += [f"In part {len(parts)} of {len(files)}: {note}" for note in warned]
        if times.size > MOST_CELLS:
            raise ValueError(
                f"There are over {MOST_CELLS:,} distinct times, whose counts would take "
                f"{gigabytes(250 * times.size)} or more. Round the times, as to whole days."
            )
    for file in files:
        file.unlink()
    whole, merged = merge_times(np.full(times.size, times[0]), times, clock.tolerance)
    initial = options.get("initial")
    if len({initial in part.graph.states for part in parts}) > 1 and initial in covariates:
        raise ValueError(
            f"initial={initial!r} is taken for a column in some parts and for a state in others. "
            "List all states in states=."
        )
    warn([*notes, *merged], DataWarning)
    graph = _joined([part.graph for part in parts])
    sample = PartitionedSample.of_parts(folder, parts, graph, whole, covariates, weighted=weighted)
    return PartitionedHistories(sample, notes + merged).label(time_unit=options.get("unit"))


def _batches(data: Any, columns: list[str] | None = None) -> Iterator[Any]:
    """One at a time: Arrow's own scanner reads far ahead."""
    for file in data.get_fragments():
        for piece in file.split_by_row_group():
            yield from piece.to_batches(
                schema=data.schema, columns=columns, batch_readahead=0, use_threads=False
            )


def _sort_into_parts(source: Path, id: str | None, part_rows: int, folder: Path) -> list[Path]:
    """By ranges of the id, so that subjects are whole and numbered as they would be in memory."""
    import pyarrow as pa

    data = open_dataset(source)
    column = next(iter(respellings(data.schema.names, [id])), id)
    require_columns(pd.DataFrame(columns=data.schema.names), [("id", column or "id")])
    if not (rows := data.count_rows()):
        raise ValueError("The table has no rows.")
    parts = min(-(-rows // part_rows), _MOST_PARTS)
    stride = max(rows // (parts * _SAMPLE_PER_PART), 1)
    sample = []
    for batch in _batches(data, [column or "id"]):
        sample += batch.column(0).take(np.arange(0, len(batch), stride)).drop_null().to_pylist()
    sample.sort()
    bounds = np.unique([sample[len(sample) * k // parts] for k in range(1, parts) if sample])
    writers: dict[int, Any] = {}
    with ExitStack() as open_files:
        done = 0
        for batch in _batches(data):
            codes, ids = pd.factorize(batch.column(column).to_pandas())
            place = (
                np.append(np.searchsorted(bounds, np.array(ids.tolist())), 0)[codes]
                if bounds.size
                else np.zeros_like(codes)
            )
            table = pa.table(batch).append_column(_ROW, [np.arange(len(batch)) + done + 1])
            done += len(batch)
            for part in np.unique(place).tolist():
                if part not in writers:
                    writer = pa.ipc.new_stream(folder / f"{part}.arrows", table.schema)
                    writers[part] = open_files.enter_context(writer)
                writers[part].write(table.filter(place == part))
    return [folder / f"{part}.arrows" for part in sorted(writers)]


def _check_part(
    options: dict[str, Any], file: Path
) -> tuple[PartFile, Clock, pd.DataFrame, list[str]]:
    import pyarrow as pa

    with pa.OSFile(str(file)) as stream:
        frame = with_index_as_columns(from_arrow(pa.ipc.open_stream(stream).read_all()))
    with collecting_warnings() as notes:
        h = read(frame.set_index(_ROW).rename_axis(None), **options)
    sample = sample_of(h)
    part = write_part(sample, file.with_suffix(".arrow"))
    return part, sample.clock, sample.covariates[:0].copy(), notes


def _joined(graphs: list[Graph]) -> Graph:
    """A state is absorbing if it is so in every part that has it."""
    if len(set(graphs)) == 1:
        return graphs[0]
    labels: list[Hashable] = list(graphs[0].states)
    ordered = all(graph.states == graphs[0].states for graph in graphs)
    if not ordered:
        labels = sorted({state for graph in graphs for state in graph.states}, key=str)
        refuse_near_twins(labels)
    ends = {(g.states[a], g.states[b]) for g in graphs for a, b in g.transitions}
    transient = {graph.states[state] for graph in graphs for state in graph.transient}

    def graph_on(states: list[Hashable]) -> Graph:
        bare = Graph(tuple(states), (), frozenset())
        absorbing = frozenset(k for k, state in enumerate(states) if state not in transient)
        return replace(bare, transitions=tuple(sorted(bare.pairs(list(ends)))), absorbing=absorbing)

    graph = graph_on(labels)
    order = natural_order(labels, graph.transitions, graph.absorbing)
    return graph if ordered else graph_on([labels[k] for k in order])
