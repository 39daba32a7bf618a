"""The file of a report, whose policy lets the browser load nothing else."""

from collections.abc import Iterable, Iterator
from importlib.resources import files
from pathlib import Path

from msengine.batch.folder import REPORT, output_file
from msengine.batch.report_markup import tag

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _document(title: str, body: Iterable[str]) -> Iterator[str]:
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    yield "<!doctype html><html lang=en><head><meta charset=utf-8>"
    yield '<meta name=viewport content="width=device-width, initial-scale=1">'
    yield f'<meta http-equiv=Content-Security-Policy content="{_POLICY}">'
    yield f"{tag('title', title)}<style>{style}</style></head><body>"
    yield from filter(None, body)
    yield "</body></html>"


def write_page(out: Path, title: str, body: Iterable[str]) -> Path:
    """Write the report of the folder `out`, and return its path."""
    with output_file(out, out / REPORT) as stream:
        for piece in _document(title, body):
            stream.write(piece.encode(errors="replace") + b"\n")
    return out / REPORT
