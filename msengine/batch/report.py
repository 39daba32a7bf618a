"""The report of a run: one HTML file that needs no other, and runs no script."""

import base64
import io
from collections.abc import Iterator
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from msengine.batch.folder import REPORT, file_stem, output_file
from msengine.batch.outputs import GroupReport, Section, Shown, with_labels
from msengine.batch.plan import Plan
from msengine.batch.record import Record
from msengine.batch.subgroups import Data
from msengine.data.histories import Histories, heading_of, readable_summary
from msengine.data.wording import counted

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _tag(name: str, text: Any, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{escape(str(text))}</{name}>"


def _number(value: Any, column: Any) -> str:
    if pd.isna(value):
        return "\u2013"
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    return (
        f"{value:,.0f}" if abs(value) >= 10_000 or not isinstance(value, float) else f"{value:.4g}"
    )


def _table(table: pd.DataFrame) -> str:
    first = next(
        (k for k, name in enumerate(table) if name in ("time", "estimate", "events", "statistic")),
        0,
    )
    numeric = [k >= first and dtype.kind in "iuf" for k, dtype in enumerate(table.dtypes)]
    head = "".join(
        _tag("th", name, "number" if is_number else "")
        for name, is_number in zip(table, numeric, strict=True)
    )

    def cell(value: Any, name: Any, is_number: bool) -> str:
        if is_number:
            return _tag("td", _number(value, name), "number")
        return _tag("td", "\u2013" if pd.isna(value) else value)

    rows = ("".join(map(cell, row, table, numeric)) for row in table.itertuples(index=False))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    inner = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return f"<div class=scroll><table>{inner}</table></div>"


def _image(png: bytes, text: str) -> str:
    width = int.from_bytes(png[16:20]) * 4 // 5
    source = base64.b64encode(png).decode()
    return f'<img alt="{escape(text)}" width={width} src="data:image/png;base64,{source}">'


def _drawn(draw: Any, text: str) -> str:
    from msengine.plotting.figures import save_plot

    save_plot(draw, stream := io.BytesIO(), dpi=120)
    return _image(stream.getvalue(), text)


def _data(data: Data, warnings: list[str]) -> Iterator[str]:
    from msengine.plotting.diagrams import box_diagram

    yield "<h2 id=data>Data</h2>"
    lines = heading_of(data)[:3] if isinstance(data, Histories) else repr(data).splitlines()
    yield f"<p>{'<br>'.join(map(escape, lines))}</p>"
    yield from (_tag("p", note, "warning") for note in warnings)
    if isinstance(data, Histories):
        yield "<div class=pair>" + _table(readable_summary(data))
        if len(data.states) <= 10:
            yield _drawn(lambda: box_diagram(data), "The states and transitions")
        yield "</div>"
        if len(joined := data.join_summary()):
            yield _tag("p", "Where the joined records fell:") + _table(joined)


def _group_name(group: GroupReport) -> str:
    return ", ".join(f"{name} = {value}" for name, value in group.labels.items())


def _warned(group: GroupReport) -> bool:
    return any(shown.output.warnings for shown in group.shown)


def _badge(group: GroupReport) -> str:
    if group.error:
        return _tag("span", "failed", "failed")
    return _tag("span", "warnings", "warned") if _warned(group) else ""


def _shown(shown: Shown, heading: bool) -> Iterator[str]:
    output = shown.output
    if heading:
        yield _tag("h3", output.title or output.step)
    yield from (_tag("p", note, "warning") for note in output.warnings)
    if shown.picture is not None:
        yield _image(shown.picture.read_bytes(), output.title)
    yield _table(output.table)
    part = ""
    if len(output.table) < shown.rows:
        part = f"{len(output.table):,} of {counted(shown.rows, 'row')}. "
    file = f"tables/{file_stem(output.step)}.csv"
    yield _tag("p", f"{part}{' '.join(output.notes)} In full: {file}", "note")


def _overview(section: Section) -> Iterator[str]:
    from msengine.plotting.comparisons import across_groups, comparable

    for step in section.analysis.steps:
        tables = [
            with_labels(shown.output.table, {"": _group_name(group)})
            for group in section.groups
            for shown in group.shown
            if shown.output.step == step.name
        ]
        if len(tables) > 1 and (found := comparable(pd.concat(tables, ignore_index=True))):
            rows, caption = found
            yield _tag("h3", f"{step.name}: the groups side by side")
            yield _tag("p", caption, "note")
            yield _drawn(lambda rows=rows: across_groups(rows), caption)


def _section(number: int, section: Section) -> Iterator[str]:
    analysis = section.analysis
    grouped = any(group.labels for group in section.groups)
    yield f"<h2 id=analysis-{number}>{escape(analysis.name)}</h2>"
    titles = [group.shown[0].output.title for group in section.groups if group.shown]
    if grouped:
        title = titles[0].rpartition("; ")[0] if titles else ""
        yield _tag(
            "p",
            f"{title or analysis.steps[0].function.__name__}, in "
            f"{counted(len(section.groups), 'group')}.",
        )
        yield from _overview(section)
    for group in section.groups:
        if grouped:
            state = _badge(group)
            known = group.subjects is not None
            size = _tag("span", counted(group.subjects or 0, "subject"), "note") if known else ""
            opened = " open" if group.error or len(section.groups) <= 2 else ""
            yield f"<details{opened}><summary>{escape(_group_name(group))} {size} {state}</summary>"
        if group.error:
            yield _tag("p", group.error, "error")
        for shown in group.shown:
            yield from _shown(shown, heading=not grouped or len(group.shown) > 1)
        if grouped:
            yield "</details>"


def _contents(sections: list[Section]) -> str:
    rows = []
    for number, section in enumerate(sections):
        failed = sum(1 for group in section.groups if group.error)
        warned = sum(1 for group in section.groups if _warned(group))
        rows.append(
            f"<tr><td><a href=#analysis-{number}>{escape(section.analysis.name)}</a></td>"
            + _tag("td", section.analysis.steps[0].function.__name__)
            + "".join(_tag("td", count, "number") for count in (len(section.groups), warned))
            + f"<td class=number>{_tag('span', failed, 'failed' if failed else '')}</td></tr>"
        )
    head = "<th>Analysis</th><th>Function</th>"
    head += "".join(_tag("th", name, "number") for name in ("Groups", "With warnings", "Failed"))
    return (
        "<div "
        f"class=scroll><table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table></div>"
    )


def _record(record: Record) -> Iterator[str]:
    if "export" in record:
        yield "<h2 id=record>Record</h2>" + _tag("p", record["export"])
        yield "<p>What was withheld is in <a href=checker-sheet.csv>checker-sheet.csv</a>.</p>"
        return
    facts = {
        "Input": record["input"]["path"],
        "Its SHA-256": record["input"]["sha256"],
        **{
            f"Table {name}": f"{table['path']}, with SHA-256 {table['sha256']}"
            for name, table in record["tables"].items()
        },
        "Seed": record["seed"],
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    yield "<h2 id=record>Record</h2><dl>"
    yield from (_tag("dt", name) + _tag("dd", value) for name, value in facts.items())
    yield "</dl><details><summary>The plan</summary>"
    yield _tag("pre", record["plan"]["text"]) + "</details>"


def _page(plan: Plan, data: Data | None, sections: list[Section], record: Record) -> Iterator[str]:
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    yield "<!doctype html><html lang=en><head><meta charset=utf-8>"
    yield '<meta name=viewport content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv=Content-Security-Policy content="{_POLICY}">'
    yield f"{_tag('title', plan.title)}<style>{style}</style></head><body>{_tag('h1', plan.title)}"
    finished = record["finished"][:16].replace("T", " at ")
    size = "" if data is None else f"{counted(data.n_subjects, 'subject')}. "
    yield _tag("p", f"{size}Finished on {finished} UTC.", "note")
    if failures := record["failures"]:
        yield _tag(
            "p", f"{counted(len(failures), 'job')} failed, and the tables lack those rows.", "error"
        )
    yield _contents(sections)
    if data is not None:
        yield from _data(data, record["warnings"])
    for number, section in enumerate(sections):
        yield from _section(number, section)
    yield from _record(record)
    yield "</body></html>"


def write_report(
    out: Path, plan: Plan, data: Data | None, sections: list[Section], record: Record
) -> None:
    with output_file(out, out / REPORT) as stream:
        for piece in _page(plan, data, sections, record):
            stream.write(piece.encode(errors="replace") + b"\n")
