"""Build the manual as a site that needs no network: python -m docs.tools.site.

The pages are plain Markdown. What only the site has is added to a copy of them, which Sphinx
then builds: the navigation, the figures and reports of the examples, and the docstrings.
"""

import inspect
import itertools
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
from sphinx.cmd.build import build_main

import msengine as ms
from docs.tools.examples import ROOT, Example, pages, run_page
from docs.tools.listings import listed_names, listed_pages, sections

_DOTS_PER_INCH = 160
_PIXELS_PER_INCH = 100  # on the screen
_REPORTS = {"report.html": "its report", "export/report.html": "the report of its export"}


def _toctree(entries: list[str], caption: str = "") -> str:
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["\n```{toctree}", *options, *entries, "```\n"])


def _navigation(index: str) -> str:
    return "".join(
        _toctree([f"{title} <{name}>" for title, name in listed], heading)
        for heading, body in sections(index)
        if (listed := listed_pages(body))
    )


def _directive(name: str) -> str:
    thing = getattr(ms, name)
    if not inspect.isclass(thing):
        return f".. autofunction:: msengine.{name}"
    if issubclass(thing, Exception):
        return f".. autoexception:: msengine.{name}\n   :show-inheritance:"
    return f".. autoclass:: msengine.{name}\n   :members:\n   :inherited-members:"


def _write_docstring_pages(reference: str, source: Path) -> str:
    """A page for each section: one for each name would clash where file names have no case."""
    names = []
    (source / "reference").mkdir()
    for heading, body in sections(reference):
        names.append("reference/" + re.sub(r"\W+", "-", heading.lower()))
        parts = [f"{heading}\n{'=' * len(heading)}", *map(_directive, listed_names(body))]
        (source / f"{names[-1]}.rst").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return _toctree(names)


def _figures(example: Example, name: str, source: Path) -> Iterator[str]:
    for number, figure in enumerate(example.figures):
        file = f"{name}-{number}.png"
        figure.savefig(source / file, dpi=_DOTS_PER_INCH)
        width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
        yield f"![The figure that this example draws]({file}){{width={width}px}}"


def _reports(results: Path, name: str, source: Path) -> str:
    unlinked = shutil.ignore_patterns("progress", "models", "plots", "*.parquet", ".*")
    shutil.copytree(results, source / "extra" / "reports" / name, ignore=unlinked)
    links = [
        f'<a href="reports/{name}/{file}">{words}</a>'
        for file, words in _REPORTS.items()
        if (results / file).exists()
    ]
    return f"This plan was run when the manual was built. Open {', or '.join(links)}."


def _illustrated(page: Path, source: Path) -> str:
    numbers = itertools.count(1)

    def render(example: Example) -> str:
        name = f"{page.stem}-{next(numbers)}"
        parts = [example.markdown(), *_figures(example, name, source)]
        if example.results:
            parts.append(_reports(example.results, name, source))
        return "\n\n".join(parts) + "\n"

    click.echo(f"Running the examples of {page.name}.")
    return run_page(page, render)


def _copy_pages(files: list[Path], source: Path, run_examples: bool) -> None:
    (source / "extra").mkdir(parents=True)
    for file in files:
        if file.suffix != ".md":
            shutil.copy(file, source)
            continue
        text = _illustrated(file, source) if run_examples else file.read_text(encoding="utf-8")
        if file.name == "index.md":
            text += _navigation(text)
        if file.name == "reference.md":
            text += _write_docstring_pages(text, source)
        text = re.sub(r"\]\((\.\.|docs)/", "](", text)  # The copies all lie in one folder.
        (source / file.name).write_text(text, encoding="utf-8")


def build(files: list[Path], out: Path, *, run_examples: bool = True) -> None:
    """Replace `out` by a site of these pages and pictures. Any warning stops that."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        built = Path(scratch, "site")
        _copy_pages(files, source, run_examples)
        options = ["--quiet", "--fail-on-warning", "--conf-dir", Path(__file__).parent]
        options += ["--doctree-dir", Path(scratch, "doctrees")]
        options += ["--define", f"html_extra_path={source / 'extra'}"]
        if build_main([str(word) for word in [*options, source, built]]):
            raise click.ClickException("The manual was not built. Mend what Sphinx reports above.")
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(built, out)


@click.command()
@click.option("--no-examples", is_flag=True, help="Check text and links only; make no figures.")
def main(no_examples: bool) -> None:
    """Build the manual in build/manual."""
    out = ROOT / "build" / "manual"
    files = [page for page in pages() if page.name != "README.md"]
    build([*files, *ROOT.glob("docs/*.png")], out, run_examples=not no_examples)
    click.echo(f"The manual is {out / 'index.html'}.")


if __name__ == "__main__":
    main()
