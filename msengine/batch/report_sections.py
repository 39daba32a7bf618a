"""The part of a report on one analysis: its messages, figures and short tables, and its folds."""

import json
from collections.abc import Iterator
from html import escape
from urllib.parse import quote

from msengine.batch import report_markup as markup
from msengine.batch.folder import file_stem
from msengine.batch.outputs import GroupReport, Section, Shown
from msengine.batch.report_groups import GroupDigest, side_by_side, taken_together
from msengine.data.naming import Naming
from msengine.data.wording import counted

_OPEN_CALLS = 2  # of one step, as for its landmarks


class AnalysisPart:
    """`naming` is that of the data. Without it, as in an export, the results give the words."""

    def __init__(self, number: int, section: Section, naming: Naming | None) -> None:
        self.anchor = f"analysis-{number}"
        self.name = section.analysis.name
        self._section = section
        self._with_settings = naming is not None
        self._all_shown = [shown for group in section.groups for shown in group.shown]
        digests = (shown.output.digest for shown in self._all_shown)
        own = next((digest.naming for digest in digests if digest is not None), Naming())
        self._groups = [((naming or own).describe(each.labels), each) for each in section.groups]
        self._errors = taken_together(
            (name, group.error) for name, group in self._groups if group.error
        )
        self._warnings = taken_together(
            (name, self._about(shown.output.step, warning))
            for name, group in self._groups
            for shown in group.shown
            for warning in shown.output.warnings
        )

    @property
    def description(self) -> str:
        first = self._section.analysis.steps[0]
        title = self._title(first.name) or first.function.__name__.replace("_", " ").capitalize()
        is_grouped = any(group.labels for group in self._section.groups)
        return f"{title}, in {counted(len(self._groups), 'group')}" if is_grouped else title

    @property
    def badges(self) -> str:
        failed = sum(1 for group in self._section.groups if group.error)
        return _badges(len(self._warnings), failed)

    def _title(self, step: str) -> str:
        """What its titles have in common. They end with the size of their group."""
        titles = [shown.output.title for shown in self._all_shown if shown.output.step == step]
        if len(titles) > 1 or any(group.labels for group in self._section.groups):
            titles = [title.rpartition("; ")[0] or title for title in titles]
        return next(filter(None, titles), "")

    def markup(self) -> Iterator[str]:
        analysis = self._section.analysis
        yield f"<section><h2 id={self.anchor}>{escape(self.name)}</h2>"
        yield markup.tag("p", f"{self.description}.", "lead")
        yield from markup.messages(self._errors, "error")
        yield from markup.messages(self._warnings, "warning")
        if not self._groups:
            yield markup.tag("p", "No group is large enough to be shown.")
        elif len(self._groups) == 2 and all(map(_has_each_step_once, self._section.groups)):
            yield from self._two_groups()
        elif len(self._groups) > 1:
            yield from self._compared()
            groups = (self._folded_group(name, group) for name, group in self._groups)
            yield markup.folded(f"Each of the {len(self._groups):,} groups", groups)
        else:
            name, group = self._groups[0]
            yield name and _label(name, group)
            yield from self._group(group, with_messages=False)
        if self._with_settings:
            settings = {key: _as_written(value) for key, value in analysis.written.items()}
            yield markup.folded("Settings", [markup.facts(settings)])
        yield self._files() + "</section>"

    def _heading(self, step: str, title: str) -> str:
        """Of a step that follows the estimator."""
        own_name = step.removeprefix(f"{self.name}.")
        return markup.tag("h3", f"{own_name}: {title}" if title else own_name)

    def _about(self, step: str, text: str) -> str:
        return text if step == self.name else f"{step.removeprefix(f'{self.name}.')}: {text}"

    def _two_groups(self) -> Iterator[str]:
        """Their own figures stand beside each other, with their tables beneath."""
        for step in self._section.analysis.steps:
            outputs = [
                (_label(name, group), shown)
                for name, group in self._groups
                for shown in group.shown
                if shown.output.step == step.name
            ]
            if outputs and step.name != self.name:
                yield self._heading(step.name, self._title(step.name))
            figures = [(label, figure) for label, shown in outputs if (figure := _figure(shown))]
            halves = "".join(f"<div>{label}{figure}</div>" for label, figure in figures)
            yield halves and f"<div class=halves>{halves}</div>"
            for label, shown in outputs:
                yield from (label, _short_table(shown), *_beneath(shown))

    def _compared(self) -> Iterator[str]:
        for step in self._section.analysis.steps:
            digests = [
                GroupDigest(name, group.labels, shown.output.digest)
                for name, group in self._groups
                for shown in group.shown
                if shown.output.step == step.name and shown.output.digest is not None
            ]
            parts = list(side_by_side(digests))
            if parts and step.name != self.name:
                yield self._heading(step.name, self._title(step.name))
            yield from parts

    def _folded_group(self, name: str, group: GroupReport) -> str:
        warnings = sum(len(shown.output.warnings) for shown in group.shown)
        badges = f"{_size(group)} {_badges(warnings, int(bool(group.error)))}"
        return markup.folded(name, self._group(group, with_messages=True), badges)

    def _group(self, group: GroupReport, *, with_messages: bool) -> Iterator[str]:
        if group.error and with_messages:
            yield markup.tag("p", group.error, "error")
        for step in self._section.analysis.steps:
            calls = [shown for shown in group.shown if shown.output.step == step.name]
            parts = []
            for shown in calls:
                headed = step.name != self.name or len(calls) > 1
                heading = self._heading(step.name, shown.output.title) if headed else ""
                warnings = shown.output.warnings if with_messages else []
                parts.append([heading, *markup.messages(warnings, "warning"), *_output(shown)])
            yield from (piece for part in parts[:_OPEN_CALLS] for piece in part)
            later = (piece for part in parts[_OPEN_CALLS:] for piece in part)
            yield markup.folded(f"{len(parts) - _OPEN_CALLS} more like these", later)

    def _files(self) -> str:
        steps = dict.fromkeys(shown.output.step for shown in self._all_shown if shown.rows)
        files = [f"tables/{file_stem(step)}.csv" for step in steps]
        links = ", ".join(f'<a href="{quote(file)}">{escape(file)}</a>' for file in files)
        return links and f"<p class=note>In full: {links}</p>"


def _as_written(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _size(group: GroupReport) -> str:
    known = group.subjects is not None
    return markup.tag("span", counted(group.subjects or 0, "subject"), "note") if known else ""


def _label(name: str, group: GroupReport) -> str:
    return f"<p class=group>{escape(name)} {_size(group)}</p>"


def _has_each_step_once(group: GroupReport) -> bool:
    return len({shown.output.step for shown in group.shown}) == len(group.shown)


def _badges(warnings: int, failed: int) -> str:
    badges = [markup.tag("span", f"{failed:,} failed", "failed")] if failed else []
    badges += [markup.tag("span", counted(warnings, "warning"), "warned")] if warnings else []
    return " ".join(badges)


def _output(shown: Shown) -> Iterator[str]:
    yield f"<div class=pair>{_figure(shown)}{_short_table(shown)}</div>"
    yield from _beneath(shown)


def _figure(shown: Shown) -> str:
    output = shown.output
    if shown.picture is None or (output.digest is not None and output.digest.is_blank):
        return ""
    return markup.image(shown.picture.read_bytes(), output.title or output.step)


def _short_table(shown: Shown) -> str:
    digest = shown.output.digest
    if digest is None or digest.short is None:
        return ""
    return (
        markup.tag("p", "There are no estimates.")
        if digest.is_blank
        else markup.table(digest.short)
    )


def _beneath(shown: Shown) -> Iterator[str]:
    output = shown.output
    digest = output.digest
    notes = output.notes if digest is None else digest.notes
    yield from markup.messages([note for note in notes if note not in output.warnings], "note")
    if digest is not None:
        yield markup.folded("A longer table", map(markup.table, digest.long))
