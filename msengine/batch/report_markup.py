"""The elements of a report. All text is escaped here."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

from msengine.data.wording import counted
from msengine.results.layout import Layout
from msengine.results.markup import html_table

_DOTS_PER_INCH = 120
_TALLEST = 760  # pixels, to which a picture is shrunk
_LEAST_SCALE = 0.6  # A picture that would have to shrink further is folded.
_WIDE = 700  # pixels, beyond which a narrow window scrolls a picture and does not shrink it away
_OPEN_MESSAGES = 3


def tag(name: str, text: Any, kind: str = "") -> str:
    return f"<{name}{f' class={kind}' if kind else ''}>{escape(str(text))}</{name}>"


def folded(summary: str, parts: Iterable[str], badges: str = "") -> str:
    """Nothing if there are no parts."""
    body = "\n".join(filter(None, parts))
    return body and f"<details><summary>{escape(summary)} {badges}</summary>\n{body}\n</details>"


def messages(texts: Sequence[str], kind: str) -> Iterator[str]:
    """The first few warnings, errors or notes, and the others folded."""
    shown = len(texts) if len(texts) <= _OPEN_MESSAGES + 1 else _OPEN_MESSAGES
    paragraphs = [tag("p", text, kind) for text in texts]
    yield from paragraphs[:shown]
    yield folded(counted(len(texts) - shown, f"more {kind}"), paragraphs[shown:])


def table(layout: Layout) -> str:
    caption = tag("p", layout.title, "caption") if layout.title else ""
    notes = tag("p", " ".join(layout.notes), "note") if layout.notes else ""
    body = f"<div class=scroll tabindex=0>{html_table(layout, bare=True)}</div>"
    return f"<div class=table>{caption}{body}{notes}</div>"


def facts(values: Mapping[str, Any]) -> str:
    return f"<dl>{''.join(tag('dt', name) + tag('dd', each) for name, each in values.items())}</dl>"


def image(png: bytes, text: str) -> str:
    width, height = (int.from_bytes(png[at : at + 4]) * 96 / _DOTS_PER_INCH for at in (16, 20))
    scale = min(_TALLEST / height, 1.0)
    fits = scale >= _LEAST_SCALE
    width, height = (round(side * (scale if fits else 1.0)) for side in (width, height))
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    picture = f'<img alt="{escape(text)}" width={width} height={height} src="{source}">'
    figure = f"<figure{' class=wide tabindex=0' if width > _WIDE else ''}>{picture}</figure>"
    return figure if fits else folded("The figure, which is tall", [figure])


def drawn(draw: Callable[[], Any], text: str) -> str:
    from msengine.plotting.figures import save_plot

    save_plot(draw, stream := io.BytesIO(), dpi=_DOTS_PER_INCH)
    return image(stream.getvalue(), text)
