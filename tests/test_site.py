"""The tools of the manual, on a manual of three small pages."""

import re

import click
import pytest

from docs.tools.examples import write_outputs
from docs.tools.site import build

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # Within Sphinx.

GUIDE = """# A guide

See `ms.Bootstrap` and [the names](reference.md#results).

```python
import matplotlib.pyplot as plt

plt.plot([0, 1])
print(6 * 7)
```
```text
stale
```

```python
quiet = 1
```
```text
stale
```
"""
PAGES = {
    "index.md": "# Manual\n\n## Guides\n\n| Page |\n|---|\n| [Guide](guide.md) |\n"
    "| [Names](reference.md) |\n",
    "reference.md": "# Names\n\n## Results\n\n| Name |\n|---|\n| `ms.Bootstrap` |\n",
    "guide.md": GUIDE,
}


def written(folder, pages):
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")
    return [folder / name for name in pages]


def test_outputs_are_rewritten_and_the_rest_of_a_page_stays(tmp_path):
    [page] = written(tmp_path, {"guide.md": GUIDE})
    write_outputs(page)
    assert page.read_text() == GUIDE.replace("stale", "42", 1).replace("```text\nstale\n```\n", "")


def test_the_site_has_outputs_figures_and_docstrings_and_loads_nothing_from_outside(tmp_path):
    out = tmp_path / "site"
    build(written(tmp_path, PAGES), out)
    guide = (out / "guide.html").read_text(encoding="utf-8")
    assert "</span>42\n</pre>" in guide
    assert 'src="_images/guide-1-0.png"' in guide
    assert 'href="reference/results.html#msengine.Bootstrap"' in guide
    assert "replic" in (out / "searchindex.js").read_text(encoding="utf-8")  # Stemmed.
    for page in out.rglob("*.html"):
        text = page.read_text(encoding="utf-8")
        for address in re.findall(r'<(?:script|link|img)\b[^>]* (?:src|href)="([^"?#]+)', text):
            assert (page.parent / address).is_file()
    for style in out.rglob("*.css"):
        assert not re.search(r"(@import|url\()\W*(https?:)?//", style.read_text(encoding="utf-8"))


def test_a_broken_link_fails_the_build(tmp_path, capsys):
    pages = PAGES | {"guide.md": GUIDE.replace("#results", "#nothing")}
    with pytest.raises(click.ClickException):
        build(written(tmp_path, pages), tmp_path / "site", run_examples=False)
    assert "nothing" in capsys.readouterr().err
    assert not (tmp_path / "site").exists()
