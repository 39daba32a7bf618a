"""Text and sheets: every value is read as it was written or typed."""

import bz2
import datetime
import gzip
import lzma
import re
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

import msengine as ms
from msengine.io import delimited, sheet_errors, unpacking
from msengine.io.blocks import rows_surely_fit
from msengine.io.delimited import read_delimited
from msengine.io.dialect import Dialect

FILES = Path(__file__).parents[1] / "files"
HEADER = ["id", "from", "to", "start", "stop"]


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        path = tmp_path / "export"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ms.read(path, **options).to_frame()

    return from_text


def table(separator=",", quote="", **columns):
    """Subjects who all go from a to b, with these further columns as they are written."""
    rows = [[*HEADER, *columns]]
    for k, cells in enumerate(zip(*columns.values(), strict=True), 1):
        rows.append([f"{quote}{own}{quote}" for own in (k, "a", "b", 0, k)] + list(cells))
    return "".join(separator.join(row) + "\n" for row in rows)


def workbook(tmp_path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    return path


def sheet(tmp_path, **columns):
    rows = [
        [k, "a", "b", 0, k, *own] for k, own in enumerate(zip(*columns.values(), strict=True), 1)
    ]
    return workbook(tmp_path, [[*HEADER, *columns], *rows])


@pytest.mark.parametrize("separator", ",;\t|")
def test_numbers_read_alike_with_every_separator(read, separator):
    found = read(table(separator, x=['"1,5"', '"1,50"'], y=["1.400", "987"]))
    assert found[["x", "y"]].to_numpy().tolist() == [[1.5, 1400], [1.5, 987]]
    found = read(table(separator, x=["1.5", "2"], y=["1.400", "-"], z=['"1,400"', "7"]))
    assert found[["x", "y", "z"]].iloc[0].tolist() == [1.5, 1.4, 1400]


def test_codes_stay_apart(read):
    codes = ["250.0", "250.00", "025.0"]
    quoted = [f'"{code}"' for code in codes]
    assert read(table(icd=quoted))["icd"].tolist() == codes
    assert read(table(ICD=codes), text_columns="icd")["icd"].tolist() == codes
    for text in (table(quote='"', icd=quoted), table(icd=["01", "1", "2"])):
        with pytest.warns(ms.DataWarning, match=r"text_columns=\['icd'\]"):
            read(text)
    for codes in (["0x1F", "31"], [str(10**20), str(10**20 + 1)]):
        assert read(table(code=codes))["code"].tolist() == codes
    with pytest.raises(ValueError, match="no column 'icd'; name the right one with text_columns="):
        read(table(x=["1"]), text_columns=["icd"])


def test_ordinary_numbers_stay_numbers(read):
    found = read(table(quote='"', x=['"1.50"', '"2"'], month=['"01"', '"12"'], y=["1.5", "1.50"]))
    assert found[["x", "month", "y"]].to_numpy().tolist() == [[1.5, 1, 1.5], [2, 12, 1.5]]


def test_text_columns_of_typed_tables(read, tmp_path):
    frame = read(table(site=["1", "", "20"]))
    for source in (frame, sheet(tmp_path, site=[1, None, 20])):
        found = ms.read(source, text_columns=["site"]).to_frame()
        assert found["site"].fillna("").tolist() == ["1", "", "20"]


@pytest.mark.parametrize(
    ("written", "gap"), [("-9.0", "-9.0"), ("099", "099"), ("-9,9", "-9,9"), ("9 = unknown",) * 2]
)
def test_a_gap_is_known_as_it_is_written(read, written, gap):
    found = read(table("\t", x=["2", written]), missing_values=gap)
    assert found["x"].fillna(0).tolist() == [2, 0]


def test_states_with_leading_zeros(read):
    text = "id,from,to,start,stop\n1,01,02,0,1\n1,02,03,1,2\n2,01,{},0,1\n"
    for code in ("00", "cens"):
        assert read(text.format(code), censored=code)["to"].dropna().astype(int).tolist() == [2, 3]


@pytest.mark.parametrize("closing", ["ok", '6 ft 1"', '"again'])
def test_an_unclosed_quote_swallows_no_rows(read, closing):
    notes = ['"fine\tso far"', '"moved abroad', "ok", closing]
    with pytest.warns(ms.DataWarning, match="opening quote as text.*moved abroad"):
        found = read(table("\t", note=notes))
    assert found["note"].tolist() == ["fine\tso far", *notes[1:]]


@given(
    st.lists(st.text('ab ,;"\n', max_size=8), min_size=1, max_size=4),
    st.sampled_from([",", ";", ", ", "\t"]),
)
def test_quoted_text_comes_back(notes, separator):
    notes = [f"a{note}b" for note in notes]
    written = ['"{}"'.format(note.replace('"', '""')) for note in notes]
    raw = table(separator, quote='"', note=written).encode()
    found = read_delimited(raw, Dialect(needed=HEADER), Path("export"))
    assert found["note"].tolist() == notes
    assert set(found["to"]) == {"b"}


def test_empty_quotes_after_a_space_are_a_gap(read):
    text = '"id", "from", "to", "start", "stop"\n1, "a", "b", 0, 1\n2, "a", "", 0, 2\n'
    assert read(text)["to"].dropna().tolist() == ["b"]
    assert read(text.replace(",", "  "))["to"].dropna().tolist() == ["b"]


def test_wrapped_names(read, tmp_path):
    assert read(table(**{'"Age\r\n(years)"': ["50"]}))["Age (years)"].tolist() == [50]
    found = ms.read(sheet(tmp_path, **{"Case\nweight": [2]}), weights="Case weight")
    assert found.to_frame()["Case weight"].tolist() == [2]


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("place", [0, 2])
def test_very_long_fields(read, quote, place):
    notes = ["a", "b", "c"]
    notes[place] = "x" * 2_500_000
    assert read(table(note=[quote + own + quote for own in notes]))["note"].tolist() == notes


@pytest.mark.parametrize("row", [b"1,a\n", b'"1","a"\r\n', b'1,"a\n""b"""\n'])
def test_ordinary_rows_fit_their_blocks(row):
    assert rows_surely_fit(pa.py_buffer(row * 100), 64, ",", has_quotes=b'"' in row)


@pytest.mark.parametrize(
    "long", [b"x" * 200, b'"' + b"x\n" * 100 + b'"', b'"' + b'"",\n' * 50 + b'"']
)
def test_old_arrow_reads_long_rows_without_threads(monkeypatch, long):
    read_csv = delimited.arrow_csv.read_csv
    threaded = []

    def watched(source, options, *others):
        if options.block_size == 64:
            threaded.append(options.use_threads)
        return read_csv(source, options, *others)

    monkeypatch.setattr(delimited.arrow_csv, "read_csv", watched)
    monkeypatch.setattr(delimited, "_ARROW_MAY_HANG", True)
    monkeypatch.setattr(delimited, "_BLOCK", 64)
    text = b"id,note\n1,a\n2," + long + b"\n3,b\n"
    assert delimited.read_delimited(text, Dialect(), "export")["id"].tolist() == [1, 2, 3]
    assert threaded
    assert not any(threaded)


def test_row_names_that_skip_numbers(read):
    with pytest.warns(ms.DataWarning, match="row names"):
        found = read("id from to start stop\n1 11 a b 0 1\n2 12 a NA 0 2\n5 15 a b 0 3\n")
    assert found["id"].tolist() == [11, 12, 15]


@pytest.mark.parametrize(("origin", "to"), [("a", ["b", "NA"]), (b"a", [b"b", b""])])
def test_spellings_of_a_gap_are_no_states_in_parquet(tmp_path, origin, to):
    columns = {"id": [1, 2], "from": [origin] * 2, "to": to, "start": [0, 0], "stop": [1, 2]}
    parquet.write_table(pa.table(columns | {"country": ["NA", "DK"]}), path := tmp_path / "a.pq")
    h = ms.read(path)
    assert h.states == ("a", "b")
    assert h.to_frame()["country"].tolist() == ["NA", "DK"]
    if origin == "a":
        assert ms.read(path, absorbing=["b", "NA"]).to_frame()["to"].tolist() == to


def test_options_for_text_leave_typed_cells_alone(tmp_path):
    path = sheet(tmp_path, x=[1.125, 2.5], y=[1.125, "1.400"], z=[1.5, "2,5"])
    found = ms.read(path, decimal=",").to_frame()
    assert found[["x", "y", "z"]].T.to_numpy().tolist() == [[1.125, 2.5], [1.125, 1400], [1.5, 2.5]]
    assert ms.read(sheet(tmp_path, x=[2.5, "-"])).to_frame()["x"].fillna(0).tolist() == [2.5, 0]
    with pytest.raises(ValueError, match="decimals or thousands"):
        ms.read(sheet(tmp_path, x=[2.5, "1,400"]))
    found = ms.read(sheet(tmp_path, icd=["250.0", "250.00"], n=["1", "2"])).to_frame()
    assert found[["icd", "n"]].to_numpy().tolist() == [["250.0", 1], ["250.00", 2]]
    rows = [HEADER, [1, "a", "b", datetime.date(2001, 2, 3), "2001-04-02"]]
    found = ms.read(workbook(tmp_path, rows), origin="entry", unit="days", date_format="%Y-%d-%m")
    assert found.to_frame()["stop"].tolist() == [1]


@pytest.mark.parametrize("cell", ["#VALUE!", "#REF!", "=D2+1"])
def test_error_cells(tmp_path, cell):
    shown = re.escape(sheet_errors.UNCALCULATED if cell[0] == "=" else cell)
    path = workbook(tmp_path, [[], [None, *HEADER], [None, 1, "a", cell, 0, 1]])
    with pytest.raises(ValueError, match=f"'to' has a spreadsheet's error.*{shown} in row 1"):
        ms.read(path)
    with pytest.warns(ms.DataWarning, match=f"'bmi' .*{shown} in row 2"):
        found = ms.read(sheet(tmp_path, bmi=[20, cell, "#N/A"])).to_frame()
    assert found["bmi"].fillna(0).tolist() == [20, 0, 0]


def test_errors_in_text_are_read_as_on_a_sheet(read):
    text = table(bmi=["20", "#DIV/0!"])
    with pytest.warns(ms.DataWarning, match="#DIV/0! in row 2"):
        pd.testing.assert_frame_equal(read(text), read(text, missing_values="#DIV/0!"))


def test_xls():
    options = {"origin": "entry", "unit": "days", "decimal": ","}
    found = ms.read(FILES / "sheets.xls", sheet="Data", **options).to_frame()
    assert found["id"].tolist() == ["007", "007", "012"]
    assert found[["stop", "dose"]].to_numpy().tolist() == [[10, 1.125], [31, 2.5], [5, 3]]
    with pytest.raises(ValueError, match=r"'to' .*#REF! in row 2"):
        ms.read(FILES / "sheets.xls", sheet=2, **options)


def test_errors_in_xlsb_and_ods():
    row = b"\x00\x11" + (300).to_bytes(4, "little") + bytes(13)
    error = b"\x03\x09" + (2).to_bytes(4, "little") + bytes(4) + b"\x17"
    assert sheet_errors._in_xlsb(b"\x91\x01\x00" + row + error) == {(300, 2): "#REF!"}
    ods = b"""<o xmlns:t="t" xmlns:c="c"><t:table><t:table-row t:number-rows-repeated="3"/>
        <t:table-row><t:table-cell t:number-columns-repeated="2"/>
        <t:table-cell c:value-type="error"><p>#DIV/0!</p></t:table-cell></t:table-row>
        </t:table></o>"""
    assert sheet_errors._in_ods(ods, 0) == {(3, 2): "#DIV/0!"}


def test_a_chart_sheet_is_passed_over(tmp_path):
    book = openpyxl.load_workbook(path := sheet(tmp_path, bmi=[20, "#NUM!"]))
    book.create_chartsheet("Chart", 0).add_chart(openpyxl.chart.BarChart())
    book.save(path)
    with pytest.warns(ms.DataWarning, match="#NUM!"):
        assert ms.read(path).n_subjects == 2
    with pytest.raises(ValueError, match="holds no cells"):
        ms.read(path, sheet="Chart")


def test_a_stray_cell_far_from_the_table(tmp_path):
    book = openpyxl.load_workbook(path := sheet(tmp_path, x=[1]))
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="XFD1048576"):
        ms.read(path)


def zipped(tmp_path, content, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path := tmp_path / "packed.zip", "w", method) as archive:
        archive.writestr("inner", content)
    return path.read_bytes()


def test_any_kind_of_file_may_be_packed(read, tmp_path):
    wanted = read(table(x=["1.5"]))
    pyreadstat.write_dta(wanted.astype({"from": str, "to": str}), str(tmp_path / "a.dta"))
    wanted.to_parquet(tmp_path / "a.parquet")
    for path in (tmp_path / "a.dta", tmp_path / "a.parquet", sheet(tmp_path, x=[1.5])):
        packed = zipped(tmp_path, gzip.compress(path.read_bytes()), zipfile.ZIP_BZIP2)
        pd.testing.assert_frame_equal(read(packed), wanted)
    with pytest.raises(ValueError, match="is not text"):
        read(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")


def test_rows_are_counted_before_memory_is_taken(read, tmp_path, monkeypatch):
    frame = read(table(x=["1", "2"])).astype({"from": str, "to": str})
    pyreadstat.write_dta(frame, str(path := tmp_path / "a.dta"))
    claims = bytearray(path.read_bytes())
    place = claims.index(b"<N>") + 3
    claims[place : place + 4] = (2 * 10**9).to_bytes(4, "little")
    with pytest.raises(ValueError, match="far too small for its 2,000,000,000 rows"):
        read(bytes(claims))
    monkeypatch.setattr("msengine.io.parquet._memory", lambda: 50)
    with pytest.raises(ValueError, match=r"ms\.scan"):
        read(frame.to_parquet())


def test_unpacking_is_bounded(read, tmp_path, monkeypatch):
    content = table(x=["1"]).encode()
    with pytest.raises(ValueError, match="packed more than 3 times"):
        read(gzip.compress(gzip.compress(gzip.compress(gzip.compress(content)))))
    monkeypatch.setattr(unpacking, "_ALWAYS_ALLOWED", 1 << 20)
    content += b"\n" * (1 << 21)
    packed = [module.compress(content) for module in (gzip, bz2, lzma)]
    packed += [zipped(tmp_path, content, own) for own in (zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2)]
    with zipfile.ZipFile(path := sheet(tmp_path, x=[1]), "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings2.xml", content * 2)
    for own in (*packed, path.read_bytes()):
        with pytest.raises(ValueError, match="would unpack to over"):
            read(own)
