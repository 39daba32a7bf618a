"""Plots of curves over time: which curves share a panel, and what the panels are called."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from msengine.data.naming import Naming
from msengine.formulas.terms import INTERCEPT
from msengine.plotting.at_risk import OF_A_VISIT, AtRiskRequest, add_numbers_at_risk
from msengine.plotting.figures import curve_name, finish, panels, plain
from msengine.plotting.lines import Drawable, Line, draw_lines, draw_stack, scale_values
from msengine.plotting.scales import share
from msengine.plotting.spacing import (
    POINTS,
    add_legend,
    enlarge,
    figure_of,
    make_room,
    size_of,
    to_the_right,
    wrapped,
)

_REFERENCE = re.compile(r"(?:Difference|Ratio|[\w ]+ ratios of .+?) (against .+?)(?:: |$)")
# What the intercept is, where the other terms are the key.
_BASELINES = {
    "Odds ratio": "Baseline odds",
    "Risk ratio": "Baseline risk",
    "Risk difference": "Baseline risk",
    "Subdistribution hazard ratio": "Baseline \N{MINUS SIGN}log(1 \N{MINUS SIGN} risk)",
}
_MEANS = ("mean time", "discounted mean time", "total value", "discounted total value")
_BASELINES |= {
    effect: f"Baseline {mean}"
    for mean in _MEANS
    for effect in (f"Ratio of {mean}s", f"Difference in {mean}")
}


class Panel(NamedTuple):
    ax: Axes
    lines: list[Line]
    handles: list[Any]
    names: list[str]  # for a legend; none if the title says all


def lines_of(
    blocks: Sequence[Drawable], naming: Naming, order: Mapping[str, list[Any]] | None = None
) -> list[Line]:
    """`order` has the values of some labels, as the user listed them."""
    lines = [
        Line(label, block, curve, naming.exponentiated)
        for block in blocks
        for curve, label in enumerate(block.labels)
    ]
    listed = (order or {}).items()
    return sorted(lines, key=lambda line: [own.index(line.label[key]) for key, own in listed])


def reference_in(title: str) -> str:
    """What the title of a contrast or of a curve of ratios says that it is compared with."""
    found = _REFERENCE.match(title)
    return plain(found[1]) if found else ""


def varying_keys(lines: Sequence[Line]) -> list[str]:
    return [key for key in lines[0].label if len({str(line.label[key]) for line in lines}) > 1]


def draw(
    lines: list[Line],
    naming: Naming,
    ax: Any,
    *,
    stacked: bool | None,
    at_risk: AtRiskRequest,
    note: str = "",
) -> Axes:
    """Draw the curves in panels, and return the first.

    With `stacked=None` they are stacked where the Axes allow it. `note` joins the heading.
    """
    varying = varying_keys(lines)
    single = isinstance(ax, Axes)
    besides_state = [key for key in varying if key != "to"]
    if stacked is None:
        stacked = not (single and besides_state) and lines[0].points()[0].size > 1
    if stacked:
        across = besides_state
    else:
        across = [] if single else _panel_keys(list(lines[0].label), varying)
        lines = [line for line in lines if not line.never_moves] or lines
    drawn = draw_panels(lines, naming, ax, across, stacked=stacked, note=note)
    add_legends(drawn, {}, is_own=ax is None)
    add_numbers_at_risk(
        [(panel.ax, panel.lines) for panel in drawn], at_risk, naming, is_own=ax is None
    )
    for panel in drawn:
        make_room(panel.ax)
    return drawn[0].ax


def _panel_keys(keys: list[str], varying: list[str]) -> list[str]:
    """The labels that get panels of their own. Curves that differ in the others share one."""
    if "term" in varying:
        return ["term"]
    if "measure" in varying:
        return ["measure"]
    if set(varying) - {"from", "to"} or "term" in keys:
        return [key for key in keys if key in ("from", "to")]
    return ["from"] if {"from", "to"} <= set(varying) else []


def _grouped(lines: Iterable[Line], keys: list[str]) -> dict[tuple[str, ...], list[Line]]:
    groups: dict[tuple[str, ...], list[Line]] = {}
    for line in lines:
        groups.setdefault(tuple(str(line.label[key]) for key in keys), []).append(line)
    return groups


def draw_panels(
    lines: list[Line],
    naming: Naming,
    ax: Any,
    across: list[str],
    *,
    stacked: bool = False,
    note: str = "",
) -> list[Panel]:
    """A panel for each combination of the labels `across`, on common axes."""
    first = lines[0].label
    within = [key for key in varying_keys(lines) if key not in across]
    common = [key for key in first if key not in (*across, *within) and (key != "s" or first[key])]
    entries = enumerate(_grouped(lines, within).values())
    places = {id(line): place for place, members in entries for line in members}
    groups = _grouped((replace(line, place=places[id(line)]) for line in lines), across)
    axes = panels(ax, len(groups))
    has_heading = ax is None and len(axes) > 1
    titled = [key for key in first if key in across or (key in common and not has_heading)]
    drawn = []
    for panel, members in zip(axes, groups.values(), strict=True):
        handles = (draw_stack if stacked else draw_lines)(panel, members)
        is_baseline = all(line.label.get("term") == INTERCEPT for line in members)
        if not stacked:
            scale_values(panel, members, is_effect=not is_baseline)
        title = _title(members[0], titled, naming, "" if has_heading else note)
        quantity = "Cumulative incidence" if naming.quantity == OF_A_VISIT else naming.estimate
        if is_baseline:
            quantity = _BASELINES.get(quantity.split(" (")[0], quantity)
        if isinstance(panel.xaxis.get_major_locator(), AutoLocator):
            panel.locator_params(axis="x", steps=[1, 2, 5, 10])
        width, height = size_of(panel)
        finish(
            panel,
            wrapped(title, 0.95 * width, "medium"),
            naming.axis,
            wrapped(quantity, height, "medium"),
        )
        names = [curve_name(line.label, within, naming) for line in members if within]
        drawn.append(Panel(panel, members, handles, names))
    if has_heading and (heading := _joined(curve_name(first, common, naming), note)):
        figure = figure_of(axes[0])
        heading = wrapped(heading, 0.95 * POINTS * figure.get_figwidth(), "medium")
        figure.suptitle(heading, x=0.01, ha="left", fontsize="medium", fontweight="bold")
    _share_axes(drawn, across, is_own=ax is None)
    return drawn


def _title(line: Line, keys: list[str], naming: Naming, note: str) -> str:
    """A term has a line of its own."""
    about = curve_name(line.label, [key for key in keys if key != "term"], naming)
    term = curve_name(line.label, [key for key in keys if key == "term"], naming)
    if line.holds_logs:
        term = term.replace("Log ratio of", "Ratio of")
    return f"{about}\n{_joined(term, note)}".strip() if term else _joined(about, note)


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def _share_axes(drawn: list[Panel], across: list[str], *, is_own: bool) -> None:
    """Each term has units of its own, so only the panels of one term share their values."""
    share([panel.ax for panel in drawn], "x", is_own=is_own)
    alike: dict[Any, list[Axes]] = {}
    for panel in drawn:
        term = panel.lines[0].label["term"] if "term" in across else None
        alike.setdefault(term, []).append(panel.ax)
    for axes in alike.values():
        share(axes, "y", is_own=is_own)


def add_legends(drawn: list[Panel], others: Mapping[str, Any], *, is_own: bool) -> None:
    """One for all panels, above the first. `others` has the handles of further entries."""
    entries = {
        line.place: (name, handle)
        for panel in drawn
        for line, handle, name in zip(panel.lines, panel.handles, panel.names, strict=False)
    }
    if not entries and not others:
        return
    ordered = [entries[place] for place in sorted(entries)]
    names, handles = zip(*ordered, *others.items(), strict=True)
    first = drawn[0].ax
    neighbours = to_the_right([panel.ax for panel in drawn]) if is_own else []
    height = add_legend(first, handles, names, neighbours)
    if is_own:
        enlarge(first, height=height)
