"""The examples in the manual and the docstrings run."""

import doctest
import re
from pathlib import Path

import pytest

import msengine as ms
from test_cli import run

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("demo").mkdir()
    ms.simulate_registry(2000, seed=1).to_frame().to_parquet("demo/registry.parquet")
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, names)
    for plan in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        Path("plan.toml").write_text(plan)
        run("run", "plan.toml", "--check")
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("function", [ms.transition_probabilities, ms.direct_regression, ms.cox])
def test_docstring_examples(function):
    (test,) = doctest.DocTestFinder().find(function, globs={"ms": ms})
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted > outcome.failed == 0
