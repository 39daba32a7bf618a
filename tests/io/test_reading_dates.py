"""Dates and durations, as text and in the formats of the packages."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import msengine as ms
from msengine.io import delimited

WIDE = {"layout": "wide", "initial": "alive", "events": {"dead": "died"}, "entry": "entry"}
DAYS = {"origin": "entry", "unit": "days"}
WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}


@pytest.fixture
def times(tmp_path):
    def of(source, **options):
        if isinstance(source, str):
            (tmp_path / "export").write_text(source)
            source = tmp_path / "export"
        return ms.read(source, **options).to_frame()[["start", "stop"]].to_numpy().tolist()

    return of


def stay(start, stop):
    return f"id,from,to,start,stop\n1,a,b,{start},{stop}\n"


@pytest.mark.parametrize(
    ("date_format", "start", "stop", "days"),
    [
        ("%d%m%Y", "01112001", "15112001", 14),
        ("%d%m%Y", "1112001", "15112001.0", 14),
        ("%m%d%Y", '"01152001"', '"12152001"', 334),
        ("%y%m%d", "000111", "011101", 660),
        ("%m.%Y", "01.2000", "10.2000", 274),
        ("%Y.%m", "2000.01", "2000.10", 274),
        ("%Y-%d-%m", "2001-01-02", "2001-03-02", 2),
        (None, "1500-01-01 00:00:00.000", "2500-01-01 12:00:00.000", 365243.5),
    ],
)
def test_dates_are_read_from_their_text(times, date_format, start, stop, days):
    assert times(stay(start, stop), date_format=date_format, **DAYS) == [[0, days]]


def test_a_compact_date_with_a_digit_too_few(times):
    with pytest.raises(ValueError, match=r"2001111 in row 1.*8 digits"):
        times(stay(20010101, 2001111), date_format="%Y%m%d", **DAYS)


def test_numbers_that_are_dates_are_not_silently_times(times):
    for date_format in ("%Y%m%d", "excel"):
        with pytest.raises(ValueError, match="origin="):
            times(stay(20191231, 20200101), date_format=date_format, unit="days")
    with pytest.warns(ms.DataWarning, match="date_format='%Y%m%d'"):
        times(stay(20191231, 20200101))
    with pytest.warns(ms.DataWarning, match="date_format='%d%m%Y'"):
        times(stay("01012020", "31122020"))
    for seconds in ((0, 20200101), (20000000, 31536000), (1577836800, 1609459200)):
        assert times(stay(*seconds)) == [list(seconds)]


def test_two_digit_years(times):
    text = "id,born,entry,died\n1,01/01/50,01/01/01,\n2,01/01/72,01/01/01,\n3,01/01/08,01/01/01,\n"
    options = WIDE | {"exit": "2021-01-01", "origin": "born", "unit": "years"}
    options["date_format"] = "%d/%m/%y"
    with pytest.warns(ms.DataWarning, match="'born' has 2 two-digit years.*1950-01-01"):
        assert np.round(times(text, **options)).tolist() == [[51, 71], [29, 49], [93, 113]]
    assert np.round(times(text, first_year=1905, **options))[:, 0].tolist() == [51, 29, 93]
    options = {"date_format": "%d/%m/%y", **DAYS}
    with pytest.warns(ms.DataWarning, match="first_year="):
        assert times(stay("31/12/68", "01/01/69"), **options) == [[0, 1]]
    assert times(stay("01/01/20", "01/01/60"), **options) == [[0, 40 * 365.25]]


@pytest.mark.parametrize("never", ["9999-12-31", "31.12.9999", "9999-12-31 23:59:59.997"])
def test_the_last_of_dates_is_no_date(times, never):
    text = f"id,entry,died\n1,2001-01-01,2001-01-05\n2,2001-01-01,{never}\n"
    options = WIDE | DAYS | {"exit": "2001-02-01"}
    with pytest.warns(ms.DataWarning, match="'died' has a date such as 9999-12-31 in 1 row"):
        assert times(text, **options) == [[0, 4], [0, 31]]
    for gap in (never, "9999-12-31", datetime.date(9999, 12, 31)):
        assert times(text, missing_values=gap, **options) == [[0, 4], [0, 31]]
    with pytest.raises(ms.HistoryError, match=r"(?s)exit=.*9999-12-31"):
        times(text, **WIDE, **DAYS)
    with pytest.raises(ms.HistoryError, match="9999-12-31"):
        times(stay("2001-01-01", never), **DAYS)
    text = f"id,entry,died,left\n1,2001-01-01,2001-01-05,{never}\n"
    assert times(text, exit="left", **WIDE, **DAYS) == [[0, 4]]


@pytest.mark.parametrize("zone", ["", "Z"])
@pytest.mark.parametrize("far", ["1600-01-01", "1677-01-01", "2262-12-31", "2600-01-01"])
def test_one_time_past_the_range_of_nanoseconds(times, monkeypatch, far, zone):
    monkeypatch.setattr(delimited, "_ARROW_WRAPS_TIMES", True)
    monkeypatch.setattr(delimited, "_BLOCK", 256)
    days = ["2001-01-02"] * 20 + [far]
    text = "id,from,to,start,stop\n" + "".join(
        f"{number},a,b,1500-01-01,{day} 12:00:00.000{zone}\n" for number, day in enumerate(days)
    )
    since = [(datetime.date.fromisoformat(day) - datetime.date(1500, 1, 1)).days for day in days]
    assert times(text, **DAYS) == [[0, whole + 0.5] for whole in since]


def test_times_within_the_range_keep_their_nanoseconds(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_ARROW_WRAPS_TIMES", True)
    moment = "2001-01-01 00:00:00.123456789"
    (tmp_path / "export").write_text(f"id,from,to,start,stop,seen\n1,a,b,0,1,{moment}\n")
    assert ms.read(tmp_path / "export").to_frame()["seen"].tolist() == [pd.Timestamp(moment)]


def test_one_origin_for_all(times):
    options = {"origin": "1900-01-01", "missing_values": "1900-01-01", "unit": "days"}
    assert times(stay("1900-01-02", "1900-01-03"), **options) == [[1, 2]]
    options = {"origin": "01012001", "exit": "31012001", "date_format": "%d%m%Y", "unit": "days"}
    assert times("id,entry,died\n1,02012001,\n", **WIDE, **options) == [[1, 30]]
    options = {"origin": "01/01/60", "date_format": "%d/%m/%y", "unit": "years"}
    with pytest.warns(ms.DataWarning, match="1960"):
        assert times(stay("01/01/80", "01/01/00"), **options) == [[20, 40]]


def test_timestamps_of_spark_do_not_wrap_around(times, tmp_path):
    columns = {"id": [1], "from": ["a"], "to": ["b"]}
    columns |= {"start": [datetime.datetime(1600, 1, 1)], "stop": [datetime.datetime(2400, 1, 1)]}
    path = tmp_path / "spark.parquet"
    parquet.write_table(pa.table(columns), path, use_deprecated_int96_timestamps=True)
    assert times(path, **DAYS) == [[0, 2 * 146097]]


def test_durations(times, tmp_path):
    spans = pd.to_timedelta([36, 6], unit="h")
    frame = pd.DataFrame({"id": [1, 2], "from": "a", "to": "b", "start": 0, "stop": spans})
    frame.to_excel(book := tmp_path / "spans.xlsx", index=False)
    sources = [frame, frame.astype({"stop": object}), frame.to_csv(index=False)]
    sources.append(frame.assign(stop=["36:00:00", "06:00"]).to_csv(index=False))
    for source in sources:
        assert times(source, unit="days") == [[0, 1.5], [0, 0.25]]
        assert times(source, origin="entry", unit="hours") == [[0, 36], [0, 6]]
        with pytest.raises(ValueError, match="durations in 'stop' need unit="):
            times(source)
    assert times(book) == [[0, 1.5], [0, 0.25]]
    with pytest.raises(ValueError, match=r"holds durations.*unit="):
        ms.Histories(frame)


def package_file(folder, kind, display, entry, died):
    frame = pd.DataFrame({"id": [1], "entry": [float(entry)], "died": [float(died)]})
    formats = dict.fromkeys(["entry", "died"], display)
    WRITERS[kind](frame, str(path := folder / f"export.{kind}"), variable_format=formats)
    return path


SAS_DAYS = "DATE9 MONYY7 WORDDATE18 NLDATE20 EURDFDD10 YYMMDDN8 YYQ6 JULIAN7 E8601DA10 YEAR4"
SAS_SECONDS = "DATETIME20 DTDATE9 B8601DN8 E8601DZ26 NLDATM30 EURDFDT20 DTMONYY7"


@pytest.mark.parametrize(
    ("kind", "displays", "entry", "died"),
    [
        ("dta", "%td %tdDD/NN/CCYY %-tdnn/dd/CCYY %dD_m_Y", 14976, 16437),
        ("dta", "%tc %tcDDmonCCYY_HH:MM:SS", 14976 * 864e5, 16437 * 864e5),
        ("dta", "%tC", 14976 * 864e5 + 22000, 16437 * 864e5 + 22000),
        ("dta", "%tw", 41 * 52, 45 * 52),
        ("dta", "%tm %tmCCYY-NN", 41 * 12, 45 * 12),
        ("dta", "%tq", 41 * 4, 45 * 4),
        ("dta", "%th", 41 * 2, 45 * 2),
        ("dta", "%ty", 2001, 2005),
        ("xpt", SAS_DAYS, 14976, 16437),
        ("xpt", SAS_SECONDS, 14976 * 86400, 16437 * 86400),
        ("sav", "DATE11 ADATE10 DATETIME20 QYR8 MOYR8 WKYR10", 152751 * 86400, 154212 * 86400),
    ],
)
def test_the_date_formats_of_the_packages(times, tmp_path, kind, displays, entry, died):
    for display in displays.split():  # from 2001-01-01 to 2005-01-01
        path = package_file(tmp_path, kind, display, entry, died)
        assert times(path, origin="2000-12-31", unit="days", **WIDE) == [[1, 1462]], display


@pytest.mark.parametrize(
    ("kind", "display", "second"),
    [("xpt", "TIME8", 1), ("xpt", "MMSS5", 1), ("sav", "DTIME11", 1), ("dta", "%tcHH:MM", 1000)],
)
def test_the_durations_of_the_packages(times, tmp_path, kind, display, second):
    path = package_file(tmp_path, kind, display, 3600 * second, 50 * 3600 * second)
    assert times(path, unit="hours", **WIDE) == [[1, 50]]


def test_months_and_years_are_numbers_without_an_origin(times, tmp_path):
    assert times(package_file(tmp_path, "dta", "%tm", 492, 540), **WIDE) == [[492, 540]]
    assert times(package_file(tmp_path, "dta", "%ty", 2001, 2005), **WIDE) == [[2001, 2005]]


def test_a_date_out_of_all_range_and_a_code_among_dates(times, tmp_path):
    frame = pd.DataFrame({"id": [1], "entry": 0.0, "died": 1.0, "loaded": 6.30615e12})
    formats = {"loaded": "DATETIME20"}
    pyreadstat.write_sav(frame, str(path := tmp_path / "a.sav"), variable_format=formats)
    assert times(path, **WIDE) == [[0, 1]]
    path = package_file(tmp_path, "dta", "%td", 14976, 99999)
    assert times(path, missing_values=99999, exit="2001-01-03", **WIDE, **DAYS) == [[0, 2]]
