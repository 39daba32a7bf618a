"""Carrying a plan through: check it, run what is not done yet, and write it all out."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from msengine.batch import record as records
from msengine.batch.bounds import check_calls
from msengine.batch.exporting import remove_export, write_export
from msengine.batch.faults import PlanError
from msengine.batch.folder import forget_permissions, only_run_in, remove_outputs
from msengine.batch.jobs import Outcome, run_job
from msengine.batch.outputs import status_of, write_outputs
from msengine.batch.plan import Plan
from msengine.batch.progress import Progress, digest, digest_of_files, forget_all_but
from msengine.batch.report import write_report
from msengine.batch.steps import PlannedAnalysis
from msengine.batch.subgroups import Subgroup, load_data, subgroups, with_exposures_together
from msengine.data.groups import described
from msengine.data.wording import counted
from msengine.exceptions import collecting_warnings
from msengine.inference.batches import Runner
from msengine.inference.checkpoints import keeping_batches
from msengine.io.atomic import UNFINISHED

_MOST_TRIALS = 50


@dataclass(frozen=True)
class _Work:
    analysis: PlannedAnalysis
    groups: list[Subgroup]
    progress: Progress
    left: list[int]


class Run:
    """A plan and its data that have passed their checks. Nothing is written until `finish`."""

    def __init__(self, plan: Plan, runner: Runner, say: Callable[[str], None]) -> None:
        self._plan = plan
        self._runner = runner
        self._say = say
        self._record = records.new_record(plan)
        files = [plan.input, *(table.path for table in plan.tables.values())]
        say(f"Reading {', '.join(map(str, files))}.")
        with collecting_warnings() as self._notes:
            self._data = load_data(plan, runner.client)
        self._groups: dict[Any, list[Subgroup]] = {}
        self._work: list[_Work] = []
        faults = []
        for analysis in plan.analyses:
            try:
                self._work.append(self._checked(analysis))
            except ValueError as error:
                faults.append(str(error))
        for note in self._notes:
            say(f"Warning: {note}")
        if faults:
            raise PlanError(plan.file, faults)
        runs = counted(sum(len(work.groups) for work in self._work), "job")
        say(f"The plan is sound: {runs} on {counted(self._data.n_subjects, 'subject')}.")

    def _checked(self, analysis: PlannedAnalysis) -> _Work:
        check_calls(analysis)
        analysis = with_exposures_together(analysis, self._data)
        analysis = replace(analysis, export=self._plan.export)
        key = (*analysis.groups, analysis.steps[0].arguments.get("missing", "error"))
        if key not in self._groups:
            try:
                self._groups[key] = subgroups(self._data, analysis.groups, key[-1], self._notes)
            except ValueError as error:
                raise ValueError(f"{analysis.name}: {error}") from None
        groups = self._groups[key]
        written = self._plan.written
        causes = [self._record[name] for name in ("versions", "seed", "input")]
        causes += [
            written["input"],
            written.get("prepare"),
            written.get("labels"),
            analysis.written,
        ]
        causes += [
            (table, written["tables"][name]) for name, table in self._record["tables"].items()
        ]
        causes += [] if analysis.export is None else [analysis.export]
        progress = Progress(
            self._plan.out, digest([*causes, *map(digest_of_files, analysis.files)])
        )
        left = [number for number in range(len(groups)) if not progress.is_done(number)]
        if len(left) == len(groups):
            self._try(analysis, groups)
        return _Work(analysis, groups, progress, left)

    def _try(self, analysis: PlannedAnalysis, groups: list[Subgroup]) -> None:
        """The fault is the plan's if it shows on a sample of each group, and on one whole group."""
        running = {"threads": self._runner.threads, "progress": False}
        by_size = sorted(groups, key=lambda group: -group.size(self._data))
        for group in by_size[:_MOST_TRIALS]:
            if run_job(analysis, group.sample(self._data), running, trial=True).error is None:
                return
        if error := run_job(analysis, by_size[0].of(self._data), running, trial=True).error:
            raise ValueError(error)

    def finish(self) -> int:
        """Returns how many jobs failed."""
        out = self._plan.out
        record = self._record
        with only_run_in(out, self._say):
            self._clear(out)
            records.write_record(out, record)
            for work in self._work:
                self._run(work)
            self._say("Writing the tables, the plots and the report.")
            sections = [
                write_outputs(out, work.analysis, self._sizes(work), work.progress.outcome)
                for work in self._work
            ]
            record |= status_of(sections) | {"finished": records.now(), "warnings": self._notes}
            write_report(out, self._plan, self._data, sections, record)
            if self._plan.export is not None:
                done = [(work.analysis, work.groups, work.progress) for work in self._work]
                write_export(self._plan, done, record)
            records.write_record(out, record)
            forget_permissions(out)
        return len(record["failures"])

    def _sizes(self, work: _Work) -> list[tuple[dict[str, Any], int]]:
        return [(group.labels, group.size(self._data)) for group in work.groups]

    def _clear(self, out: Path) -> None:
        """Remove all that no longer belongs to this plan and input."""
        for draft in out.rglob(f".*{UNFINISHED}"):
            draft.unlink()
        if (earlier := records.earlier_record(out)) is not None:
            if changed := records.changes(earlier, self._record):
                self._say(
                    f"Changed since the last run: {', '.join(changed)}. What depends on that is "
                    "done anew."
                )
            remove_outputs(out, earlier["outputs"], self._record["outputs"])
            if earlier.get("exported"):
                remove_export(out, earlier["outputs"])
        forget_all_but(out, (work.progress for work in self._work))

    def _run(self, work: _Work) -> None:
        name = work.analysis.name
        total = len(work.groups)
        if done := total - len(work.left):
            self._say(f"{name}: {done} of {total} already done.")
        began = time.perf_counter()
        for number, outcome in zip(work.left, self._outcomes(work), strict=True):
            work.progress.keep(number, outcome)
            labels = work.groups[number].labels
            seconds = time.perf_counter() - began
            where = f", {described(labels)}" if labels else ""
            warned = ", with warnings" if any(output.warnings for output in outcome.outputs) else ""
            ending = (
                f"FAILED. {outcome.error}" if outcome.error else f"done in {seconds:.1f} s{warned}."
            )
            self._say(f"{name} ({number + 1} of {total}{where}): {ending}")
            began += seconds

    def _outcomes(self, work: _Work) -> Iterator[Outcome]:
        """A cluster takes the replicates if there are any, and otherwise whole groups."""
        runner = self._runner
        data = self._data
        analysis = work.analysis
        groups = work.groups
        if runner.client is not None and not analysis.resamples and len(work.left) > 1:
            yield from runner.spread(
                lambda number: run_job(analysis, groups[number].of(data), {"threads": 1}),
                work.left,
                "Groups",
            )
            return
        for number in work.left:
            with keeping_batches(work.progress.batches(number)):
                outcome = run_job(analysis, groups[number].of(data), vars(runner))
            yield outcome
