"""One analysis of one group: running it, and what it leaves."""

import inspect
import io
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msengine.batch.report_digest import Digest, digest_of
from msengine.batch.steps import PlannedAnalysis, Step
from msengine.batch.subgroups import Data
from msengine.data.partitioned import PartitionedHistories
from msengine.data.selecting import sample_in
from msengine.disclosure.origins import Origin, origin_of
from msengine.disclosure.people import enough
from msengine.disclosure.rules import Rules
from msengine.disclosure.sheets import Verdict
from msengine.exceptions import collecting_warnings
from msengine.inference.blas import one_blas_thread
from msengine.results.exported import exported, verdict_of
from msengine.results.report import Report, title_of
from msengine.storage.archive import dump
from msengine.storage.classes import stored

Bytes = NDArray[np.uint8]


@stored("plan_output")
class Output(NamedTuple):
    """What one call of a step gave: its table, messages, plot and saved model."""

    step: str
    title: str
    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]
    picture: Bytes | None
    model: Bytes | None
    digest: Digest | None = None  # for the report


@stored("plan_job")
@dataclass
class Outcome:
    outputs: list[Output] = field(default_factory=list)
    error: str | None = None
    # Under [export]: what may leave of each output, why, and whether the group is large enough.
    exports: list[Output] = field(default_factory=list)
    verdicts: list[Verdict] = field(default_factory=list)
    may_be_named: bool = False


def _called(step: Step, on: Any, arguments: dict[str, Any], running: dict[str, Any]) -> Any:
    known = list(inspect.signature(step.function).parameters)[1:]
    run_options = {name: value for name, value in running.items() if name in known}
    return step.function(on, **arguments, **run_options)


def _picture(result: Any) -> Bytes | None:
    from msengine.plotting.figures import save_plot

    stream = io.BytesIO()
    try:
        save_plot(result.plot, stream, dpi=120)
    except ValueError:  # There is nothing to draw, or too much.
        return None
    return np.frombuffer(stream.getvalue(), dtype=np.uint8)


def output_of(step: Step, result: Any, warned: list[str], save: bool, on: Any = None) -> Output:
    """`on` is what the step was called on, which has the words for a plain DataFrame."""
    if not isinstance(result, Report):
        digest = digest_of(step, result, result, on)
        return Output(step.name, "", result, [], warned, None, None, digest)
    stream = io.BytesIO()
    if save:
        dump(result, stream)
    model = np.frombuffer(stream.getvalue(), dtype=np.uint8) if save else None
    notes = [note for note in result.notes if note not in warned]
    frame = result.to_frame()
    digest = digest_of(step, result, frame, on)
    return Output(
        step.name, title_of(result), frame, notes, warned, _picture(result), model, digest
    )


def _has_enough_people(data: Data, rules: Rules) -> bool:
    if isinstance(data, PartitionedHistories):
        return data.n_subjects >= rules.minimum
    sample = sample_in(data)
    return enough(sample, sample.episodes.subject[sample.episodes.weight > 0], rules.minimum)


def _add_export(outcome: Outcome, step: Step, result: Any, call: Origin, rules: Rules) -> None:
    cleared = exported(result, rules, origin=origin_of(result) or call)
    output = output_of(step, cleared, [], save=False)
    outcome.exports.append(output)
    outcome.verdicts.append(verdict_of(cleared))


def run_job(
    analysis: PlannedAnalysis, data: Data, running: dict[str, Any], *, trial: bool = False
) -> Outcome:
    """A trial takes few replicates and lives, and keeps nothing but its error."""
    running = running | {"h": data}
    rules = None if trial else analysis.export
    outcome = Outcome(may_be_named=rules is not None and _has_enough_people(data, rules))
    results: dict[str | None, list[Any]] = {None: [data]}
    for step in analysis.steps:
        results[step.name] = []
        try:
            for on, arguments in product(results[step.source], step.calls()):
                with collecting_warnings() as warned, one_blas_thread():
                    result = _called(step, on, _lighter(arguments) if trial else arguments, running)
                    results[step.name].append(result)
                    if not trial:
                        save = analysis.save and step.source is None
                        outcome.outputs.append(output_of(step, result, warned, save, on))
                    if rules is not None and outcome.may_be_named:
                        call = Origin(step.function, on, arguments)
                        _add_export(outcome, step, result, call, rules)
        except OSError:  # A full disk or a lost cluster would fail every other group too.
            raise
        except Exception as error:
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            outcome.error = outcome.error or f"{step.name}: {kind}{error}"
    return outcome


def _lighter(arguments: dict[str, Any]) -> dict[str, Any]:
    light = dict(arguments)
    if "bootstrap" in light:
        light["bootstrap"] = replace(light["bootstrap"], n_resamples=3)
    for name, most in (("n", 10_000), ("parameter_draws", 2)):
        if name in light:
            light[name] = min(light[name], most)
    return light
