"""Every kind of file and table, in every layout, gives what the clean frame does."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms

EPISODES = pd.DataFrame(
    {
        "id": ["007", "007", "012", "13"],
        "state": ["healthy", "ill", "healthy", "healthy"],
        "next": ["ill", "dead", None, "dead"],
        "start": [0, 1.5, 0, 0.5],
        "stop": [1.5, 4.25, 2.25, 3.75],
        "sex": [1, 1, 0, 1],
    }
)
WIDE = pd.DataFrame(
    {"id": ["01", "02"], "t1": [2, 4], "ill": [1, 0], "t2": [5.5, 4], "dead": [1, 0]}
)
EVENTS = pd.DataFrame(
    {"id": ["01", "01", "02"], "time": [2.5, 5, 4], "state": ["ill", "dead", None]}
)
LAYOUTS = {
    "episodes": (EPISODES, {"from_state": "state", "to_state": "next"}),
    "wide": (WIDE, {"initial": "well", "events": {"ill": ("t1", "ill"), "dead": ("t2", "dead")}}),
    "events": (EVENTS, {"initial": "well"}),
    "visits": (EVENTS.fillna({"state": "well"}), {"exact": "dead"}),
}


def workbook(frame, path):
    with path.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["An export"]}).to_excel(book, sheet_name="About", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Registry export"


def folder(frame, path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for row in range(len(frame)):  # One file has a column that is all gaps, and so has no type.
        table = pa.Table.from_pylist(pa.table(frame)[row : row + 1].to_pylist())
        pa.parquet.write_table(table, path / f"part-{row}.parquet")


WRITERS = {
    "excel": workbook,
    "stata": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "spss": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "sas": lambda frame, path: pyreadstat.write_xport(frame.rename(columns=str.upper), str(path)),
    "feather": lambda frame, path: frame.to_feather(path),
    "zip": lambda frame, path: frame.to_csv(path, index=False, compression="zip"),
    "folder": folder,
}


def same(found, wanted):
    found, wanted = (data.to_frame().rename(columns=str.lower) for data in (found, wanted))
    assert_frame_equal(found.reset_index(drop=True), wanted.reset_index(drop=True))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", WRITERS)
def test_files_of_every_kind(tmp_path, kind, layout):
    import pyarrow.parquet  # noqa: F401

    frame, options = LAYOUTS[layout]
    WRITERS[kind](frame, tmp_path / "export")
    same(*(ms.read(source, layout=layout, **options) for source in (tmp_path / "export", frame)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("convert", [pa.table, pl.from_pandas, lambda f: pl.from_pandas(f).lazy()])
def test_polars_and_arrow_tables(convert, layout):
    frame, options = LAYOUTS[layout]
    build = {"wide": ms.Histories.from_wide, "events": ms.Histories.from_events}
    build = (build | {"episodes": ms.Histories, "visits": ms.Visits})[layout]
    same(build(convert(frame), **options), build(frame, **options))


def test_polars_types_and_new_data():
    h = ms.simulate_registry(300, seed=1)
    table = pl.from_pandas(h.to_frame()).cast({"from": pl.Categorical, "sex": pl.Decimal(5, 0)})
    same(ms.Histories(table), h)
    model = ms.cox(h, "age")
    assert_frame_equal(
        *(
            model.predict(kind({"age": [60]}), times=[5]).to_frame()
            for kind in (pl.DataFrame, pd.DataFrame)
        )
    )


def test_folders_named_by_value_give_a_plain_column(tmp_path):
    h = ms.simulate_registry(200, seed=1)
    h.to_frame().to_parquet(tmp_path, partition_cols=["smoker"])
    assert_frame_equal(
        ms.cox(ms.read(tmp_path), "smoker").to_frame(), ms.cox(h, "smoker").to_frame()
    )
    (tmp_path / "more.csv").write_text("id\n1\n")
    with pytest.warns(ms.DataWarning, match=r"Left out 'more\.csv'"):
        ms.read(tmp_path)


def test_value_labels_replace_codes_except_in_times_and_statuses(tmp_path):
    labels = {"ill": {0: "no", 1: "yes"}, "sex": {1: "male", 2: "female"}, "age": {999: "unknown"}}
    frame = WIDE.assign(sex=[2, 1], age=[50, 999])
    pyreadstat.write_sav(frame, str(path := tmp_path / "wide.sav"), variable_value_labels=labels)
    options = LAYOUTS["wide"][1] | {"layout": "wide"}
    with pytest.warns(ms.DataWarning, match=r"'age' keeps its codes.*999 = unknown"):
        found = ms.read(path, **options).to_frame()
    assert found["sex"].tolist() == ["female", "female", "male"]
    assert found["sex"].cat.categories.tolist() == ["male", "female"]
    same(ms.read(path, value_labels=False, **options), ms.read(frame, **options))


def test_two_sheets_with_the_table_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "two.xlsx") as book:
        EVENTS.to_excel(book, sheet_name="2019", index=False)
        EVENTS[:2].to_excel(book, sheet_name="2020", index=False)
    with pytest.raises(ValueError, match=r"'2019' and '2020'.*sheet="):
        ms.read(path, layout="events", initial="well")
    assert ms.read(path, layout="events", initial="well", sheet="2020").n_subjects == 1


DATED = pd.DataFrame(
    {
        "id": [1, 1, 2],
        "from": ["well", "ill", "well"],
        "to": ["ill", "dead", None],
        "start": pd.to_datetime(["2020-01-02", "2020-03-01", "2020-02-01"]),
        "stop": pd.to_datetime(["2020-03-01", "2020-03-14", "2021-02-01"]),
        "born": pd.to_datetime(["2019-01-02", "2019-01-02", "2020-01-01"]),
    }
)


def times(source, **options):
    return ms.read(source, **options).to_frame()[["start", "stop"]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("written", "options"),
    [
        *((text, {}) for text in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y")),
        *(
            (text, {})
            for text in ("%Y/%m/%d 00:00", "%Y-%m-%dT01:00:00+01:00", "%d-%m-%Y 12:00 AM")
        ),
        ("%Y%m%d", {"date_format": "%Y%m%d"}),
        ("%d/%m/%y", {"date_format": "%d/%m/%y"}),
    ],
)
def test_dates_however_they_are_written(tmp_path, written, options):
    DATED.to_csv(path := tmp_path / "dates.csv", index=False, date_format=written)
    assert times(path, origin="2020-01-01", unit="days", **options) == [
        [1, 60],
        [60, 73],
        [31, 397],
    ]
    assert times(path, origin="entry", unit="days", **options) == [[0, 59], [59, 72], [0, 366]]
    ages = np.array([[365, 424], [424, 437], [31, 397]]) / 365.25
    assert np.allclose(times(path, origin="born", unit="years", **options), ages, rtol=1e-15)


@pytest.mark.parametrize("kind", ["excel", "stata", "spss", "sas"])
def test_dates_of_the_packages(tmp_path, kind):
    WRITERS[kind](DATED.rename(columns={"from": "state", "to": "next"}), tmp_path / "export")
    options = {"from_state": "state", "to_state": "next", "unit": "weeks"}
    found = times(tmp_path / "export", origin=datetime.date(2020, 1, 2), **options)
    assert found[0] == [0, 59 / 7]


def test_doubtful_dates_name_the_option_that_settles_them():
    text = DATED.assign(
        start=["02/01/2020", "01/03/2020", "01/02/2020"],
        stop=["01/03/2020", "04/03/2020", "01/02/2021"],
    )
    with pytest.raises(ValueError, match=r"origin=.*unit="):
        ms.read(text)
    with pytest.raises(ValueError, match=r"'02/01/2020'.*dayfirst="):
        ms.read(text, origin="entry", unit="days")
    assert times(text, origin="entry", unit="days", dayfirst=True)[0] == [0, 59]
    with pytest.raises(ValueError, match="'31/02/2021' in row 2"):
        ms.read(text.replace("01/02/2021", "31/02/2021"), origin="entry", unit="days")
    serial = DATED.assign(start=[43832, 43891, 43862], stop=[43891, 43904, 44228])
    with pytest.raises(ValueError, match="'excel'"):
        ms.read(serial, origin="2020-01-01", unit="days")
    assert times(serial, origin="2020-01-01", unit="days", date_format="excel")[0] == [1, 60]


def test_wide_dates_with_words_for_statuses_and_one_end_of_study():
    wide = pd.DataFrame(
        {"id": [1, 2], "seen": "2020-01-01", "end": ["2020-01-11", None], "died": ["Yes", "no"]}
    )
    options = {"layout": "wide", "initial": "alive", "events": {"dead": ("end", "died")}}
    found = times(wide, entry="seen", exit="2020-02-01", origin="seen", unit="days", **options)
    assert found == [[0, 10], [0, 31]]
