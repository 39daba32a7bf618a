"""Reading the tables of index.md and reference.md, which arrange the site."""

import re
from collections.abc import Iterator


def sections(text: str) -> Iterator[tuple[str, str]]:
    """The heading and text of each section. A subsection's heading follows that of its section."""
    parts = re.split(r"^(###?) (.*)\n", text, flags=re.MULTILINE)[1:]
    section = ""
    for level, heading, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        section = heading if level == "##" else section
        yield (heading if level == "##" else f"{section}: {heading}"), body


def listed_pages(text: str) -> list[tuple[str, str]]:
    """The title and file name in each row of the index's tables."""
    return re.findall(r"^\| \[([^]]+)\]\((?:\.\./)?([\w-]+\.md)\)", text, re.MULTILINE)


def listed_names(text: str) -> list[str]:
    """The name in each row of the reference's tables."""
    return re.findall(r"^\| `ms\.(\w+)` \|", text, re.MULTILINE)
