"""The examples in the manual and the docstrings run, and show what the code gives."""

import doctest
import inspect
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from commands import run
from docs.tools.examples import ROOT, pages, run_page
from docs.tools.listings import listed_names, listed_pages
from msengine.batch import catalogue
from real_data import colon_wide

each_page = pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", read(page), flags=re.DOTALL)


@each_page
def test_examples_run_and_print_what_is_shown(page):
    def compare(example):
        advice = f"If this is right, run: make docs-outputs PAGES={page.relative_to(ROOT)}"
        assert example.printed.split() == example.shown.split(), f"{advice}\n{example.markdown()}"
        return ""

    run_page(page, compare)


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


def test_the_index_lists_every_page_once():
    listed = [name for _, name in listed_pages(read(ROOT / "docs/index.md"))]
    assert sorted([*listed, "index.md", "README.md"]) == sorted(page.name for page in pages())


def test_the_reference_lists_every_public_name_once():
    assert sorted(listed_names(read(ROOT / "docs/reference.md"))) == sorted(ms.__all__)


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/tutorial*.md")), ids=lambda page: page.name)
def test_a_tutorial_quotes_its_own_output(page):
    shown = " ".join(re.findall(r"```text\n(.*?)```", read(page), re.DOTALL))
    decimal = r"\d+\.\d+"
    assert set(re.findall(decimal, prose(page))) <= set(re.findall(decimal, shown))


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
