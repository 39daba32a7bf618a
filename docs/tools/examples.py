"""Running the examples of a page, for the tests and the site.

`python -m docs.tools.examples PAGE.md ...` writes what each example prints below it.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from click.testing import CliRunner
from matplotlib.figure import Figure

import msengine as ms
from msengine.cli.main import main

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(
    r"(?P<fenced>^```(?P<language>python|toml)\n(?P<code>.*?)^```$)"
    r"(?:\n+```text\n(?P<shown>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
# In from-r.md, the second cell of a row is our call for that of R.
_CALL_IN_TABLE = re.compile(r"^\| [^|\n]+ \| `([^`]+)` \|", re.MULTILINE)


@dataclass
class Example:
    """A block that has been run. `shown` is the output that the page gives for it."""

    fenced: str
    shown: str
    printed: str = ""
    figures: list[Figure] = field(default_factory=list)
    results: Path | None = None  # The folder that a plan wrote, until the next example runs.

    def markdown(self) -> str:
        """The block, with what it printed."""
        return self.fenced + (f"\n```text\n{self.printed}\n```" if self.printed else "")


def pages() -> list[Path]:
    """All that users read."""
    return sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


@contextlib.contextmanager
def _readers_folder(text: str) -> Iterator[None]:
    """Work in an empty folder, with a small version of the file that `make demo` leaves."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(warnings.catch_warnings(action="ignore", category=ms.MsengineWarning))
        if "from distributed import" in text:  # The cluster stays inside this process.
            from distributed import Client

            local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            client = partial(Client, processes=False, **local)
            stack.enter_context(mock.patch("distributed.Client", client))
        if "demo/registry.parquet" in text:
            Path("demo").mkdir()
            ms.simulate_registry(2000, seed=1).to_frame().to_parquet("demo/registry.parquet")
        yield


def _run_python(code: str, page: Path, line: int, names: dict) -> tuple[str, list[Figure]]:
    """What the code prints and draws. A traceback gives the line of the page."""
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        exec(compile("\n" * line + code, page, "exec"), names)
    figures = [plt.figure(number) for number in plt.get_fignums()]
    plt.close("all")
    return "\n".join(map(str.rstrip, stream.getvalue().strip("\n").splitlines())), figures


def _run_plan(plan: str, page: Path) -> Path:
    Path("plan.toml").write_text(plan, encoding="utf-8")
    outcome = CliRunner().invoke(main, ["run", "plan.toml"], catch_exceptions=False)
    if outcome.exit_code:
        raise RuntimeError(f"A plan in {page.name} fails:\n{outcome.stderr}")
    report = re.search(r"^The report is (.+)\.$", outcome.stderr, re.MULTILINE)[1]
    return Path(report).resolve().parent


def run_page(page: Path, render: Callable[[Example], str] = Example.markdown) -> str:
    """Run the Python blocks and plans in order. Return the page with each one rendered anew."""
    page = page.resolve()
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    pieces = []
    position = 0
    plt.switch_backend("agg")

    def python(code: str, start: int) -> tuple[str, list[Figure]]:
        return _run_python(code, page, text.count("\n", 0, start), names)

    def prose_until(end: int) -> str:
        if page.name == "from-r.md":
            for row in _CALL_IN_TABLE.finditer(text, position, end):
                python(row[1], row.start())
        return text[position:end]

    with _readers_folder(text):
        for block in _BLOCK.finditer(text):
            pieces.append(prose_until(block.start()))
            example = Example(block["fenced"], block["shown"] or "")
            if block["language"] == "python":
                example.printed, example.figures = python(block["code"], block.start("code"))
                position = block.end()
            else:
                example.shown = ""  # Text below a plan is not its output.
                example.results = _run_plan(block["code"], page)
                position = block.end("fenced")
            pieces.append(render(example))
        pieces.append(prose_until(len(text)))
    return "".join(pieces)


def write_outputs(page: Path) -> None:
    if (text := run_page(page)) != page.read_text(encoding="utf-8"):
        page.write_text(text, encoding="utf-8", newline="\n")
        print(f"Rewrote {page}.")


if __name__ == "__main__":
    for each in [Path(name) for name in sys.argv[1:]] or pages():
        write_outputs(each)
