"""The examples in the manual and the docstrings run, and show what the code gives."""

import doctest
import inspect
import re
import runpy
import shlex
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from commands import run
from msengine.batch import catalogue
from real_data import colon_wide

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# A Python block with the output shown right below it, or a row that pairs an R call with ours.
EXAMPLE = re.compile(
    r"```python\n(?P<block>(?s:.*?))```(?:\n```text\n(?P<output>(?s:.*?))```)?"
    r"|^\| [^|]+ \| `(?P<cell>[^`]+)` \|",
    re.MULTILINE,
)


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", read(page), flags=re.DOTALL)


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
@each_page
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("demo").mkdir()
    ms.simulate_registry(2000, seed=1).to_frame().to_parquet("demo/registry.parquet")
    if "from distributed import" in read(page):  # The cluster stays inside this process.
        distributed = pytest.importorskip("distributed")
        local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        client = partial(distributed.Client, processes=False, **local)
        monkeypatch.setattr(distributed, "Client", client)
    names = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(read(page)):
        if example["block"] or page.name == "from-r.md":
            exec(example["block"] or example["cell"], names)
        printed = capsys.readouterr().out
        if example["output"] is not None:
            assert printed.split() == example["output"].split(), printed
    for plan in re.findall(r"```toml\n(.*?)```", read(page), re.DOTALL):
        Path("plan.toml").write_text(plan)
        run("run", "plan.toml")


def test_the_command_lines_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    registry = ms.simulate_registry(2000, seed=1).to_frame()
    registry.to_csv("registry.csv", index=False)
    registry.to_parquet("registry.parquet")
    colon_wide().to_csv("wide.csv", index=False)
    text = read(ROOT / "docs/command-line.md").replace("\\\n", "")
    commands = re.findall(r"^msengine (.*)", text, re.MULTILINE)
    assert commands
    for command in commands:
        run(*shlex.split(command))


@each_page
def test_links_and_names_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
    assert set(re.findall(r"\bms\.(\w+)", prose(page))) <= set(ms.__all__)


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in read(PAGES[0])] == []


def test_the_tutorial_quotes_its_own_output():
    page = ROOT / "docs/tutorial.md"
    shown = " ".join(example["output"] or "" for example in EXAMPLE.finditer(read(page)))
    assert set(re.findall(r"-?\d+\.\d+", prose(page))) <= set(shown.split())


def test_the_reference_is_up_to_date():
    reference = runpy.run_path(str(ROOT / "docs/make_reference.py"))["reference"]()
    assert sorted(re.findall(r"^### (.*)", reference, re.MULTILINE)) == sorted(ms.__all__)
    assert read(ROOT / "docs/reference.md") == reference, "Run python docs/make_reference.py."


def public_callables():
    """Each function and class, and each method under the first class that has it, by name."""
    names = {}
    for name in ms.__all__:
        thing = getattr(ms, name)
        names[thing] = name
        for key, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            function = getattr(member, "__func__", member)  # A class method is bound.
            ours = inspect.isfunction(function) and function.__module__.startswith("msengine")
            if ours and not key.startswith("_"):
                names.setdefault(function, f"{name}.{key}")
    return {name: thing for thing, name in names.items()}


PUBLIC = public_callables()


def has_section(thing, title):
    return f"\n{title}\n{'-' * len(title)}\n" in (inspect.getdoc(thing) or "")


def test_whatever_returns_something_says_what():
    silent = [
        name
        for name, thing in PUBLIC.items()
        if inspect.isfunction(thing)
        and inspect.signature(thing).return_annotation not in (None, "None")
        and not has_section(thing, "Returns")
    ]
    assert not silent, f"These lack a Returns section: {', '.join(silent)}"


def test_every_estimator_has_an_example():
    estimators = catalogue.ON_HISTORIES | catalogue.ON_VISITS
    bare = [name for name, function in estimators.items() if not has_section(function, "Examples")]
    assert not bare, f"These lack an Examples section: {', '.join(bare)}"


@pytest.mark.parametrize("name", [name for name in PUBLIC if has_section(PUBLIC[name], "Examples")])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"ms": ms, "pd": pd, "np": np}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), scope, name, None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted > outcome.failed == 0
