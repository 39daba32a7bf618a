"""The paths of a fit that a user asks for, and their values at the times that are asked for."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from msengine.data.clock import Clock
from msengine.data.graph import Transitions, as_list, as_transitions
from msengine.data.sample import TIME_TOLERANCE
from msengine.data.times import Grid, Times, as_numbers, landmarks
from msengine.data.wording import listed, span
from msengine.direct.coefficients import Problems, infer_coefficients
from msengine.direct.record import NOT_FITTED, FittedPath, RegressionRecord
from msengine_kernels.compiling import Bools, Floats, Positions


def starting_from(
    paths: list[FittedPath],
    s: float | Sequence[float] | None,
    from_state: Hashable | Sequence[Hashable] | None,
) -> list[int]:
    """The numbers of the paths with these landmarks and starting states. None means any."""
    numbers = list(range(len(paths)))
    if s is not None:
        as_numbers("s", s)
    for option, column, value in (("s", "s", s), ("from_state", "from", from_state)):
        if value is None:
            continue
        fitted = list(dict.fromkeys(path.label[column] for path in paths if column in path.label))
        if not fitted:
            raise ValueError(f"This fit has no column {column!r}, so it takes no {option}=.")
        wanted = as_list(value)
        if not wanted or any(label not in fitted for label in wanted):
            raise ValueError(
                f"The fit has {option} = {listed(fitted)}, not {value!r}. A regression holds only "
                "for the sample that it was fitted to, so fit one for that."
            )
        numbers = [number for number in numbers if paths[number].label[column] in wanted]
    if not numbers:
        raise ValueError(f"Nothing was fitted from {from_state!r} at s = {s!r}.")
    return numbers


def of_transitions(paths: list[FittedPath], transitions: Transitions) -> list[int]:
    """The numbers of the paths of these transitions. None means any."""
    if transitions is None:
        return list(range(len(paths)))
    if not {"from", "to"} <= set(paths[0].label):
        raise ValueError("This fit is of a state or a total, so it takes no transitions=.")
    names = [f"{path.label['from']}->{path.label['to']}" for path in paths]
    wanted = [f"{origin}->{target}" for origin, target in as_transitions(transitions)]
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"The fit is of {listed(dict.fromkeys(names))}, not {transitions!r}.")
    return [number for number, name in enumerate(names) if name in wanted]


def paths_at(
    record: RegressionRecord, problems: Problems | None, numbers: list[int], times: Times
) -> tuple[list[FittedPath], list[str]]:
    """These of the paths at the times, and notes. The problems can supply errors that they lack."""
    paths = [record.paths[number] for number in numbers]
    if times is None:
        return paths, []
    selected = []
    without_errors = []
    for number, path, grid in zip(numbers, paths, _grids(record, paths, times), strict=True):
        locate = _among_jumps if path.grid.jumps else _among_fitted
        wanted = locate(record, path, grid.times)
        if _lacks_errors(record, path, wanted).any():
            path = _with_errors_at(record, problems, number, wanted)
        without_errors.append(grid.times[_lacks_errors(record, path, wanted)])
        selected.append(path.read_at(grid, wanted))
    lacking = np.concatenate(without_errors)
    if not lacking.size:
        return selected, []
    note = (
        f"The fit keeps no errors at {span(lacking)}, so the limits there are missing. Fit it "
        "with these among times= or inference_times=."
    )
    return selected, [note]


def _clock(record: RegressionRecord, times: Floats) -> Clock:
    return Clock(times, record.tolerance, record.typical)


def _grids(record: RegressionRecord, paths: list[FittedPath], times: Times) -> list[Grid]:
    """As in the estimator, each landmark gets the times from it on."""
    if "s" not in paths[0].label:
        asked = as_numbers("times", times)
        return [Grid.of(asked, _clock(record, path.grid.times)) for path in paths]
    starts = [path.label["s"] for path in paths]
    marks = landmarks(starts, times, _clock(record, np.unique(starts).astype(np.float64)))
    grids = {mark.label: mark.asked for mark in marks if mark.asked}
    return [grids[start] for start in starts]


def _among_jumps(record: RegressionRecord, path: FittedPath, times: Floats) -> Positions:
    """The last jump by each time. There is none before the first, or after follow-up."""
    jumps = path.grid.times
    positions = np.searchsorted(jumps, _clock(record, jumps).snap(times), side="right") - 1
    end = jumps[-1] if path.horizon is None else path.horizon
    if np.isfinite(end):
        positions[_clock(record, np.array([end])).snap(times) > end] = NOT_FITTED
    return positions


def _among_fitted(record: RegressionRecord, path: FittedPath, times: Floats) -> Positions:
    """All these times are the user's, so they match within rounding under any tolerance."""
    fitted = path.grid.times
    clock = Clock(fitted, max(record.tolerance, TIME_TOLERANCE), record.typical)
    wanted = np.where(np.isin(times, fitted), times, clock.snap(times))
    if (unknown := ~np.isin(wanted, fitted)).any():
        raise ValueError(
            f"There are no coefficients at {span(times[unknown])}: the fit has them only at "
            f"{listed(fitted.tolist())}. Fit it again with these among times=, or with "
            "direct_regression(times=None) for every time."
        )
    return np.searchsorted(fitted, wanted)


def _lacks_errors(record: RegressionRecord, path: FittedPath, positions: Positions) -> Bools:
    if path.coefficients is None or not record.settings.wanted:
        return np.zeros(positions.size, dtype=bool)
    return (positions != NOT_FITTED) & ~np.isin(positions, path.coefficients.inferred)


def _with_errors_at(
    record: RegressionRecord, problems: Problems | None, number: int, positions: Positions
) -> FittedPath:
    """A path with its errors at these positions, if that takes only influence values."""
    path = record.paths[number]
    bootstrap = record.settings.bootstrap
    if problems is None or (bootstrap and bootstrap.kind == "resample"):
        return path
    problem = problems[number]
    assert problem is not None
    assert path.coefficients is not None
    inferred = np.unique(positions[positions != NOT_FITTED])
    part = record.blocks[number].at(inferred)
    (covariances,), _ = infer_coefficients([problem], [part], record.settings, [inferred])
    return replace(
        path,
        coefficients=replace(path.coefficients, inferred=inferred),
        covariances=covariances,
        replicates=part.replicates,
    )
