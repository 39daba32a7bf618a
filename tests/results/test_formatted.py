"""Formatted tables: their digits, and their text in each format."""

import math
import sys
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import msengine as ms
from msengine.data.numerals import p_value, with_limits

AWKWARD = ["=SUM(A1)", "<b>a & b</b>", "50% of $x_1$ {~^\\}", "a|b *c* [d](e)", "two\nlines\x07"]
SHOWN = [*AWKWARD[:-1], "two lines "]
SAVED = sorted((Path(__file__).parents[1] / "saved/1").glob("*.msengine"))


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((2.6712, 2.2487, 3.1739), "2.67 (2.25 to 3.17)"),
        ((0.8512, 0.61, 1.2), "0.85 (0.61 to 1.20)"),
        ((1.0041, 1.0012, 1.0073), "1.004 (1.001 to 1.007)"),
        ((1.3, 1.003, 1.7), "1.300 (1.003 to 1.700)"),
        ((0.0312, 0.0101, 0.0955), "0.031 (0.010 to 0.096)"),
        ((24.31, 11.2, 52.77), "24.3 (11.2 to 52.8)"),
        ((3.0, 2e-7, 4e8), "3.00 (2.0e-07 to 4.0e+08)"),
        ((2.5, math.nan, math.nan), "2.50"),
        ((2.5, 1.5, math.nan), "2.50 (1.50 to unknown)"),
        ((math.nan, math.nan, math.nan), "-"),
        ((-0.0001, -0.5, 0.5, 2), "0.00 (-0.50 to 0.50)"),
    ],
)
def test_an_estimate_with_its_limits(numbers, text):
    assert with_limits(*numbers) == text


def test_p_values_stay_on_their_side_of_the_usual_levels():
    values = [1e-9, 0.00099, 0.0012, 0.04999, 0.0512, 0.456, 1.0, math.nan]
    texts = ["<0.001", "<0.001", "0.001", "0.0499", "0.051", "0.46", ">0.99", "-"]
    assert list(map(p_value, values)) == texts


@cache
def awkward():
    frame = pd.DataFrame({"<name>": AWKWARD, "estimate": -1.5, "lower": -2.0, "upper": 1.0})
    return ms.format_table(frame, title="a < b & c_d", estimate="Difference")


def test_html_holds_the_text_and_no_markup_of_it():
    table = ElementTree.fromstring(awkward().to_html(bare=True))
    assert [row[0].text for row in table.iter("tr")] == ["<name>", *SHOWN]
    assert "<caption>a &lt; b &amp; c_d</caption>" in awkward().to_html()


def test_latex_and_markdown_escape_their_marks():
    latex = awkward().to_latex()
    assert r"50\% of \$x\_1\$ \{\textasciitilde{}\textasciicircum{}\textbackslash{}\} &" in latex
    assert r"\textless{}b\textgreater{}a \& b" in latex
    assert r"$-$1.50 ($-$2.00 to 1.00) \\" in latex
    markdown = awkward().to_markdown()
    assert r"| a\|b \*c\* \[d\](e) | -1.50 (-2.00 to 1.00) |" in markdown
    assert "| &lt;b&gt;a &amp; b&lt;/b&gt; |" in markdown


def test_excel_holds_text_and_no_formula(tmp_path):
    pytest.importorskip("xlsxwriter")
    awkward().write(tmp_path / "t.xlsx")
    sheet = pytest.importorskip("openpyxl").load_workbook(tmp_path / "t.xlsx").active
    assert [cell.value for cell in sheet["A"]] == ["a < b & c_d", "<name>", *SHOWN]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}


def test_word_holds_every_cell(tmp_path):
    docx = pytest.importorskip("docx")
    for table in (awkward(), ms.load(SAVED[0]).table()):
        table.write(tmp_path / "t.docx")
        file = docx.Document(tmp_path / "t.docx")
        assert file.paragraphs[0].text == table.title
        found = [[cell.text for cell in row.cells] for row in file.tables[0].rows]
        cells = table.to_frame().replace(AWKWARD[-1], SHOWN[-1])
        # A heading of a section spans all columns.
        wanted = [row if any(row[1:]) else row[:1] * len(row) for row in cells.to_numpy().tolist()]
        assert found == [list(cells), *wanted]


def test_a_missing_library_or_a_wrong_name_is_explained(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="'tables' extra"):
        awkward().write(tmp_path / "t.docx")
    with pytest.raises(ValueError, match="must end in"):
        awkward().write(tmp_path / "t.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("file", SAVED, ids=lambda file: file.stem)
def test_every_kind_of_result_prints_and_makes_a_table(file):
    result = ms.load(file)
    assert repr(result).isascii()
    assert "estimate" not in result.table().to_frame()
    assert len(result.table(digits=1, title="Mine").to_frame()) > 0
    assert result.table(title="Mine").to_markdown().startswith("**Mine**")


def test_the_cells_are_the_numbers_of_the_result():
    result = ms.state_occupation(ms.simulate_registry(300, seed=1), times=[2, 5], by="sex")
    cells = result.table(digits=4).to_frame()["Probability (95% CI)"]
    wanted = [
        f"{row.estimate:.4f} ({row.lower:.4f} to {row.upper:.4f})"
        for row in result.to_frame().itertuples()
    ]
    assert cells[cells != ""].tolist() == wanted


def test_a_small_rate_keeps_two_digits_beside_large_ones():
    cells = {"from": "a", "to": ["b", "c", "d"], "events": [900, 800, 1], "person_time": 8000.0}
    frame = pd.DataFrame(cells).assign(rate=lambda cells: cells["events"] / cells["person_time"])
    assert ms.format_table(frame).to_frame()["Rate"].tolist() == ["0.113", "0.100", "0.00013"]


def test_rates_stand_beside_their_bands():
    h = ms.simulate_registry(300, seed=1).end_at(time=7.123456)
    cells = ms.occurrence_exposure(h, breaks=[2, 5]).table().to_frame()
    assert cells["Time"].tolist()[1:4] == ["0 to 2", "2 to 5", "5 to 7.12"]
