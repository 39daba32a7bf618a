"""One analysis of one group: running it, and what it leaves."""

import inspect
import io
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msengine.batch.steps import PlannedAnalysis, Step
from msengine.batch.subgroups import Data
from msengine.exceptions import collecting_warnings
from msengine.inference.blas import one_blas_thread
from msengine.results.result import Report, title_of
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


@stored("plan_job")
@dataclass
class Outcome:
    outputs: list[Output] = field(default_factory=list)
    error: str | None = None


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


def output_of(step: Step, result: Any, warned: list[str], save: bool) -> Output:
    if not isinstance(result, Report):
        return Output(step.name, "", result, [], warned, None, None)
    stream = io.BytesIO()
    if save:
        dump(result, stream)
    model = np.frombuffer(stream.getvalue(), dtype=np.uint8) if save else None
    notes = [note for note in result.notes if note not in warned]
    return Output(
        step.name, title_of(result), result.to_frame(), notes, warned, _picture(result), model
    )


def run_job(
    analysis: PlannedAnalysis, data: Data, running: dict[str, Any], *, trial: bool = False
) -> Outcome:
    """A trial takes few replicates and lives, and keeps nothing but its error."""
    outcome = Outcome()
    running = running | {"h": data}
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
                        outcome.outputs.append(output_of(step, result, warned, save))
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
