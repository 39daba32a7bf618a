"""The report of a run: one HTML file that needs no other, and runs no script.

It opens with what was studied, and with a figure and a short table for each analysis. The rest is
folded. For an export there are no data, and all comes from the outputs and the record.
"""

from collections.abc import Iterator
from dataclasses import replace
from html import escape
from pathlib import Path

from msengine.batch import report_markup as markup
from msengine.batch.outputs import Section
from msengine.batch.plan import Plan
from msengine.batch.record import Record
from msengine.batch.report_page import write_page
from msengine.batch.report_sections import AnalysisPart
from msengine.batch.subgroups import Data
from msengine.data.histories import Histories, heading_of, readable_summary
from msengine.data.labels import labels_of
from msengine.data.naming import Naming
from msengine.data.wording import counted
from msengine.results.formatting import layout_of

_MOST_BOXES = 10


def _contents(parts: list[AnalysisPart]) -> Iterator[str]:
    yield "<nav aria-label=Contents><ol>"
    for part in parts:
        link = f"<a href=#{part.anchor}>{escape(part.name)}</a>"
        yield f"<li>{link} {markup.tag('span', part.description, 'note')} {part.badges}</li>"
    yield "</ol></nav>"


def _data(data: Data, naming: Naming, warnings: list[str]) -> Iterator[str]:
    from msengine.plotting.diagrams import box_diagram

    yield "<section><h2 id=data>Data</h2>"
    size, *details = heading_of(data)[:3] if isinstance(data, Histories) else repr(data).split("\n")
    yield markup.tag("p", f"{size.rstrip('.')}.", "lead")
    yield from markup.messages(warnings, "warning")
    paragraphs = [markup.tag("p", line) for line in details]
    if not isinstance(data, Histories):
        yield markup.folded("More about the data", paragraphs) + "</section>"
        return
    if len(data.states) <= _MOST_BOXES:
        yield markup.drawn(lambda: box_diagram(data), "The states and transitions")
    plain = Naming(replace(naming.labels, states={}))  # The summary has them in words already.
    transitions = markup.table(layout_of(readable_summary(data), plain, "", (), None))
    yield markup.folded("States, covariates and transitions", [*paragraphs, transitions])
    if len(joined := data.join_summary()):
        table = markup.table(layout_of(joined, naming, "", (), None))
        yield markup.folded("Where the joined records fell", [table])
    yield "</section>"


def _record(record: Record) -> Iterator[str]:
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    yield "<section><h2 id=record>Record</h2>"
    yield markup.tag("p", f"Made with msengine {record['versions']['msengine']}.", "note")
    if "export" in record:
        yield markup.folded("Versions", [markup.tag("p", versions)])
    else:
        facts = {
            "Input": record["input"]["path"],
            "Its SHA-256": record["input"]["sha256"],
            **{
                f"Table {name}": f"{table['path']}, with SHA-256 {table['sha256']}"
                for name, table in record["tables"].items()
            },
            "Seed": record["seed"],
            "Versions": versions,
        }
        yield markup.folded("Input, seed and versions", [markup.facts(facts)])
        yield markup.folded("The plan", [markup.tag("pre", record["plan"]["text"])])
    yield "</section>"


def _opening(title: str, data: Data | None, record: Record) -> Iterator[str]:
    yield markup.tag("h1", title)
    finished = record["finished"][:16].replace("T", " at ")
    size = "" if data is None else f"{counted(data.n_subjects, 'subject')}. "
    yield markup.tag("p", f"{size}Finished on {finished} UTC.", "note")
    if "export" in record:
        link = "<a href=checker-sheet.csv>checker-sheet.csv</a>"
        yield f"<p>{escape(record['export'])} What was withheld is in {link}.</p>"
    if failures := record["failures"]:
        text = f"{counted(len(failures), 'job')} failed, and the tables lack those rows."
        yield markup.tag("p", text, "error")


def _page(plan: Plan, data: Data | None, sections: list[Section], record: Record) -> Iterator[str]:
    naming = None if data is None else Naming(labels_of(data))
    parts = [AnalysisPart(number, section, naming) for number, section in enumerate(sections)]
    yield from _opening(plan.title, data, record)
    yield from _contents(parts)
    if data is not None and naming is not None:
        yield from _data(data, naming, record["warnings"])
    for part in parts:
        yield from part.markup()
    yield from _record(record)


def write_report(
    out: Path, plan: Plan, data: Data | None, sections: list[Section], record: Record
) -> None:
    write_page(out, plan.title, _page(plan, data, sections, record))
