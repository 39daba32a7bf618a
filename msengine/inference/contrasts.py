"""Differences and ratios between the curves of a result."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from msengine.data.wording import check_choice, listed, span
from msengine.exceptions import warn
from msengine.inference.intervals import (
    add_limits,
    correction_of,
    effective_events,
    normal_quantile,
)
from msengine.inference.resampling import summarise
from msengine.inference.settings import inference_positions
from msengine.results.corrections import Correction
from msengine.results.covariances import WeightedEstimates, are_linked, errors_of_sums
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.report import naming_of
from msengine.results.result import Result, contents_of
from msengine.results.uncertainty import Uncertainty
from msengine_kernels.compiling import Floats, Positions

_COMPARISONS = {"difference": "Difference in", "ratio": "Ratio of"}
_FEWEST_EVENTS = 10  # on the two sides together


class _Curve(NamedTuple):
    block: Curves
    number: int

    @property
    def label(self) -> dict[str, Any]:
        return self.block.labels[self.number]


class _Side(NamedTuple):
    """One of the two curves of a comparison, at its times."""

    block: Curves
    number: int
    times: Positions  # among the block's times with inference

    @property
    def estimate(self) -> Floats:
        return self.block.estimate[self.number, self.block.inferred[self.times]]

    @property
    def se(self) -> Floats:
        return self.column("se")

    def column(self, name: str) -> Floats:
        return self.block.columns[name][self.number, self.block.inferred[self.times]]

    def correction(self, settings: Uncertainty) -> Correction:
        return correction_of(self.block, settings, self.number).at(self.block.inferred[self.times])

    def events(self) -> Floats:
        """The effective number, which is infinite where the estimate is certain or unbounded."""
        block = self.block
        ceiling = np.broadcast_to(block.ceiling, block.times.shape)[block.inferred[self.times]]
        is_count = (block.floor == 0) & (self.column("lower") < self.column("upper"))
        return np.where(is_count, effective_events(self.estimate, self.se, ceiling), np.inf)

    def hidden(self, limit: str) -> Floats:
        """How far this limit lies from an estimate that has no standard error; elsewhere 0."""
        return np.where(self.se == 0, np.abs(self.column(limit) - self.estimate), 0.0)


@dataclass(frozen=True, eq=False)
class _Comparison:
    curve: _Side
    base: _Side
    is_ratio: bool
    result: Curves

    @classmethod
    def of(cls, curve: _Curve, base: _Curve, *, is_ratio: bool) -> "_Comparison":
        block = curve.block
        times, here, there = _common_times(block, base.block)
        top = _Side(block, curve.number, here)
        bottom = _Side(base.block, base.number, there)
        estimate = _combined(top.estimate, bottom.estimate, is_ratio)
        floor = 0.0 if is_ratio and block.floor == 0 else -np.inf
        result = Curves([curve.label], times, estimate[None], floor, null=1.0 if is_ratio else 0.0)
        if times.size == block.times.size and block.shown is not None:
            result.shown = block.shown
        if block.start and base.block.start and block.inferred_at is None:
            result.start = (times[0], estimate[:1])
        return cls(top, bottom, is_ratio, result)

    def slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of the contrast in the curve, and in its reference."""
        ones = np.ones(self.result.times.size)
        if not self.is_ratio:
            return ones, -ones
        slope = _combined(ones, self.base.estimate, is_ratio=True)
        return slope, -self.result.estimate[0] * slope

    def replicates(self, count: int) -> Floats:
        curve = self.curve
        base = self.base
        if curve.block.replicates is None or base.block.replicates is None:
            return np.full((count, *self.result.estimate.shape), np.nan)
        top = curve.block.replicates[:, curve.number, curve.times]
        bottom = base.block.replicates[:, base.number, base.times]
        return _combined(top, bottom, self.is_ratio)[:, None]


@labelled
def contrast(
    result: Result,
    *,
    reference: Mapping[str, Hashable],
    kind: Literal["difference", "ratio"] = "difference",
) -> Result:
    """Compare each group's curves with those of a reference group.

    Parameters
    ----------
    result : Result
        Estimated with `by`, or standardised or predicted at several covariate values. Errors allow
        for what the curves share. If it was bootstrapped, the contrast has bands, from the same
        replicates.
    reference : dict
        The reference group, as in {"rx": "Obs"} or {"profile": 0}.
    kind : {"difference", "ratio"}
        Each curve minus, or over, that of the reference.

    Returns
    -------
    Result
        The columns of `result`, for each curve but the reference's, and a `p_value` for no
        difference.

    Examples
    --------
    >>> model = ms.cox(ms.simulate_registry(1000, seed=1), "sex")
    >>> risks = model.predict(pd.DataFrame({"sex": [0, 1]}), times=[5], from_state="healthy")
    >>> ms.contrast(risks, reference={"profile": 0}).to_frame().shape
    (3, 10)
    """
    check_choice("kind", kind, ("difference", "ratio"))
    if not isinstance(result, Result) or not isinstance(reference, Mapping) or not reference:
        raise TypeError("Call it as ms.contrast(result, reference={'column': value}).")
    result.select(**reference)  # Checks the labels.
    contents = contents_of(result)
    settings = contents.settings
    if settings.bootstrap:
        contents.require_replicates()
    pairs, notes = _paired(contents.blocks, reference)
    if settings.analytic:
        _require_covariances(pairs, reference, contents.independent)
    comparisons = [_Comparison.of(*pair, is_ratio=kind == "ratio") for pair in pairs]
    blocks = [comparison.result for comparison in comparisons]
    for each in comparisons:
        each.result.correction = each.curve.correction(settings).joined(
            each.base.correction(settings)
        )
    if bootstrap := settings.bootstrap:
        replicates = [comparison.replicates(bootstrap.n_resamples) for comparison in comparisons]
        notes += summarise(blocks, replicates, settings)
    elif settings.analytic:
        _add_errors(comparisons, settings)
    if settings.wanted:
        for comparison in comparisons:
            _allow_for_bounds(comparison, settings)
        notes += _few_event_notes(comparisons, contents.axis[0])
    lost = np.concatenate([block.times[np.isnan(block.estimate[0])] for block in blocks])
    if lost.size:
        where = span(lost, contents.axis[0])
        notes.append(f"Contrasts are missing at {where}: a curve is missing, or a divisor is 0.")
    warn(notes)
    if any(block.inferred_at is not None for block in blocks):
        notes.append("Errors are given at evenly spread times. Predict with times= for others.")
    return Result(
        f"{kind.capitalize()} against {naming_of(result).describe(reference)}: {contents.title}",
        [*settings.describe(), *notes],
        blocks,
        settings=settings,
        quantity=f"{_COMPARISONS[kind]} {contents.quantity[:1].lower()}{contents.quantity[1:]}",
        axis=contents.axis,
    )


def _paired(
    blocks: list[Curves], reference: Mapping[str, Hashable]
) -> tuple[list[tuple[_Curve, _Curve]], list[str]]:
    """Each curve with the reference's curve that has the same other labels; and notes."""

    def is_base(curve: _Curve) -> bool:
        return all(curve.label[name] == value for name, value in reference.items())

    def other_labels(curve: _Curve) -> tuple[Any, ...]:
        return tuple(value for name, value in curve.label.items() if name not in reference)

    curves = [_Curve(block, number) for block in blocks for number in range(len(block.labels))]
    bases = {other_labels(curve): curve for curve in curves if is_base(curve)}
    pairs = []
    notes = []
    for curve in curves:
        if is_base(curve):
            continue
        if other_labels(curve) in bases:
            pairs.append((curve, bases[other_labels(curve)]))
        else:
            notes.append(f"There is no reference curve for {curve.label}, so it is left out.")
    if not pairs:
        raise ValueError(f"There is no other group to compare with {dict(reference)}.")
    return pairs, notes


def _require_covariances(
    pairs: list[tuple[_Curve, _Curve]],
    reference: Mapping[str, Hashable],
    independent: Sequence[str],
) -> None:
    for curve, base in pairs:
        apart = any(curve.label.get(name) != base.label.get(name) for name in independent)
        missing = any(np.isnan(block.estimate[number]).all() for block, number in (curve, base))
        if not (apart or missing or are_linked(curve.block, base.block)):
            raise ValueError(
                f"Curves that differ in {listed(reference)} share subjects or clusters, and this "
                "result does not hold their covariance, so their contrast needs replicates. "
                "Estimate them with bootstrap=ms.Bootstrap(); or, if they are saved predictions, "
                "predict again from the model."
            )


def _combined(top: Floats, bottom: Floats, is_ratio: bool) -> Floats:
    return top / np.where(bottom == 0, np.nan, bottom) if is_ratio else top - bottom


def _common_times(first: Curves, second: Curves) -> tuple[Floats, Positions, Positions]:
    """The times to compare at, and where each block keeps its inference for them."""
    first_times = first.times[first.inferred]
    second_times = second.times[second.inferred]
    if np.array_equal(first_times, second_times):
        times = first_times
    elif all(block.start and block.inferred_at is None for block in (first, second)):
        times = np.union1d(first_times, second_times)  # Step curves hold between their jumps.
        begin = max(first_times[0], second_times[0])
        end = min(first_times[-1], second_times[-1])
        times = times[(times >= begin) & (times <= end)]
    else:
        times = np.empty(0)
    if not times.size:
        raise ValueError(
            "The groups were estimated at different times. Give times= to the estimator."
        )
    return (
        times,
        np.searchsorted(first_times, times, "right") - 1,
        np.searchsorted(second_times, times, "right") - 1,
    )


def _add_errors(comparisons: list[_Comparison], settings: Uncertainty) -> None:
    linked: dict[tuple[Curves, Curves], list[_Comparison]] = {}
    for comparison in comparisons:
        curve = comparison.curve
        base = comparison.base
        if are_linked(curve.block, base.block):
            linked.setdefault((curve.block, base.block), []).append(comparison)
            continue
        slope, base_slope = comparison.slopes()
        se = np.hypot(slope * curve.se, base_slope * base.se)
        add_limits(comparison.result, se[None], settings)
    for alike in linked.values():
        _add_linked_errors(alike, settings)


def _add_linked_errors(comparisons: list[_Comparison], settings: Uncertainty) -> None:
    """For comparisons between the same two blocks, which have the same times."""
    first = comparisons[0]
    times = np.arange(first.result.times.size)
    if first.curve.block.start and first.curve.block.roots is not None:
        # At every jump, the work would grow with the square of the number of events.
        times = inference_positions(first.result.times, first.curve.block.sources, None)

    def term(sides: list[_Side], slopes: list[Floats]) -> WeightedEstimates:
        return WeightedEstimates(
            block=sides[0].block,
            curves=np.repeat([side.number for side in sides], times.size),
            times=np.concatenate([side.times[times] for side in sides]),
            weights=np.concatenate([slope[times] for slope in slopes]),
        )

    slopes = [comparison.slopes() for comparison in comparisons]
    errors = errors_of_sums(
        term([comparison.curve for comparison in comparisons], [slope for slope, _ in slopes]),
        term([comparison.base for comparison in comparisons], [slope for _, slope in slopes]),
    )
    for comparison, se in zip(comparisons, errors.reshape(-1, 1, times.size), strict=True):
        part = comparison.result.at(times)
        add_limits(part, se, settings)
        comparison.result.adopt(part, times)


def _allow_for_bounds(comparison: _Comparison, settings: Uncertainty) -> None:
    """A side at 0 or 1 has no standard error, so its own limits are added, as Newcombe does."""
    curve = comparison.curve
    base = comparison.base
    result = comparison.result
    if not any(side.hidden(limit).any() for side in (curve, base) for limit in ("lower", "upper")):
        return
    estimate = result.estimate[0]
    slope, base_slope = comparison.slopes()
    for prefix in ("band_", "") if settings.bootstrap else ("",):
        lower = prefix + "lower"
        upper = prefix + "upper"
        down = np.hypot(slope * curve.hidden(lower), base_slope * base.hidden(upper))
        up = np.hypot(slope * curve.hidden(upper), base_slope * base.hidden(lower))
        low = estimate - np.hypot(estimate - result.columns[lower], down)
        result.columns[lower] = np.maximum(low, result.floor)
        result.columns[upper] = estimate + np.hypot(result.columns[upper] - estimate, up)
    # The test takes the distance to the limit on the side of the null value, to agree with it.
    correction = correction_of(result, settings)
    above = estimate > result.null
    nearer = np.where(above, result.columns["lower"], result.columns["upper"])
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (estimate - result.null) / (estimate - nearer)
    z *= correction.critical(normal_quantile(settings.confidence_level))
    changed = np.where(above, down, up) > 0
    result.columns["p_value"] = np.where(changed, correction.tail(z * z), result.columns["p_value"])


def _few_event_notes(comparisons: list[_Comparison], axis: str) -> list[str]:
    """A handful of events can differ in too few ways for any limits to have their level."""
    times = []
    for comparison in comparisons:
        few = comparison.curve.events() + comparison.base.events() < _FEWEST_EVENTS
        # However large the sample, a whole curve starts from no events.
        if few.mean() > (0.5 if comparison.curve.block.start else 0.1):
            times.append(comparison.result.times[few])
    if not times:
        return []
    where = f" at {span(np.concatenate(times), axis)}" if axis else ""
    return [
        f"The sample is too small for reliable limits and tests of some contrasts{where}: their "
        f"two sides together count as fewer than {_FEWEST_EVENTS} events."
    ]
