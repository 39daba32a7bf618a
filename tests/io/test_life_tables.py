"""Life tables are read as they are published."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, frame_of

RATES = """Utopia, Death rates (period 1x1), \tLast modified: 26 Sep 2017;  Methods Protocol: v6

  Year          Age             Female            Male           Total
  2000           0             0.010000        0.020000        0.015000
  2000           1             0.000000        0.040000        0.020000
  2000           2+            0.500000        .               0.500000
  2001           0             0.030000        0.040000        0.035000
  2001           1             0.050000        0.060000        0.055000
  2001           2+            0.700000        0.800000        0.750000
"""
LIFE_TABLE = """Utopia, Life tables (period 5x10), {}\tLast modified: 26 Sep 2017

   Year          Age         mx       qx    ax      lx      dx      Lx       Tx     ex
  2000-2009        0      {}  0.00995  0.06  100000     995   99065  7000000  70.00
  2000-2009      1-4      0.00100  0.00399  1.60   99005     395  395072  6900935  69.70
  2000-2009       5+      0.02000  1.00000 50.00   98610   98610 4930500  4930500  50.00
"""


def rates(*arguments, **options):
    return ms.LifeTable(*arguments, **options).to_frame()["rate"]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_rates_of_the_human_mortality_database(tmp_path, newline):
    (path := tmp_path / "Mx_1x1.txt").write_text(RATES, newline=newline)
    table = ms.LifeTable(path)
    close(table.to_frame().query("sex == 'Male'")["rate"], [0.02, 0.04, 0.04, 0.06, 0.04, 0.8])
    assert "no rate in 1 cell from age 2 on" in repr(table)
    rows = frame_of("1,H,D,0,1.5,0.5,2000,f,2 | 2,H,,0,1,0,2001,Men,1", "age", "period", "sex", "k")
    h = ms.Histories(rows).add_scale("age", at_entry="age").add_scale("period", at_entry="period")
    for given in (table, str(path), ms.LifeTable(path, by="k", recode={"Female": 2, "Male": 1})):
        close(column(ms.standardized_ratios(h, given), "expected"), 0.005 + 0.025 + 0.04)
    path.write_text(RATES.replace("period 1x1", "cohort 1x1"))
    with pytest.raises(ValueError, match="Use the period death rates"):
        ms.LifeTable(path)


def test_its_life_tables_come_in_a_file_for_each_sex(tmp_path):
    for sex, first in (("Females", 0.01), ("Males", 0.02)):
        (tmp_path / sex).write_text(LIFE_TABLE.format(sex, first))
    table = ms.LifeTable([tmp_path / "Females", tmp_path / "Males"]).to_frame()
    assert table["sex"].tolist() == ["Female"] * 3 + ["Male"] * 3
    close(table[["age", "rate"]][3:], [[0, 0.02], [1, 0.001], [5, 0.02]])


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1-4", "5-9", "10+"],
        ["<1", "1\u20134 years", "5 to 9", "10 years and over"],
        ["Under 1 year", "1-5", "5-10", ">=10"],
        pd.IntervalIndex.from_breaks([0, 1, 5, 10, np.inf], closed="left"),
    ],
)
def test_probabilities_are_over_the_bands_that_their_labels_give(labels):
    frame = pd.DataFrame({"Age group": labels, "qx": [0.1, 0.2, 0.3, 1.0]})[::-1]
    wanted = -np.log([0.9, 0.8, 0.7, 0.7]) / [1, 4, 5, 5]
    close(rates(frame), wanted)
    close(rates(frame.assign(p=1000 - 1000 * frame["qx"]), survival="p", per=1000), wanted)


def test_wide_tables_are_the_long_one(tmp_path):
    long = pd.DataFrame({"age": [0, 0, 50, 50], "year": [2000, 2005] * 2, "rate": [1, 2, 3, 4.0]})
    long.pivot(index="age", columns="year", values="rate").to_csv(tmp_path / "wide.csv")
    by_age = long.pivot(index="year", columns="age", values="rate").set_axis(
        ["0-49", "50+"], axis=1
    )
    wanted = ms.LifeTable(long).to_frame()
    close(wanted, long)
    close(ms.LifeTable(tmp_path / "wide.csv", wide="period").to_frame(), wanted)
    close(ms.LifeTable(by_age.reset_index(), wide="age").to_frame(), wanted)
    close(rates(by_age.div(10).reset_index(), wide="age", probability=True)[0], -np.log(0.9) / 50)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (
            {"age": ["0-4", "10-14"], "rate": 1},
            "'0-4' and '10-14' of 'age' overlap, or leave a gap",
        ),
        ({"age": ["0+", "Total"], "rate": 1}, "'Total' in row 1"),
        ({"age": [0, 1, 50], "rate": [1, None, 1]}, "no rate at age 1"),
        ({"age": [0, 1], "rate": [1, -1]}, "negative in rows 1"),
        ({"age": [0, 1], "qx": [5, 7]}, "per=1000"),
        ({"age": range(20), "qx": 0.99}, "survival= for that of surviving"),
        ({"age": [0, 1], "mx": 1, "hazard": 1}, "Choose one with rate="),
        ({"age": [0, 1], "prob": 0.1}, "not clear which"),
        ({"age": 0, "sex": ["f", "m"], "rate": 1}, "by 'sex'. Add that column"),
    ],
)
def test_a_table_that_is_unclear_is_refused(columns, message):
    h = ms.Histories(frame_of("1,H,D,0,1"))
    with pytest.raises(ValueError, match=message):
        ms.standardized_ratios(h, pd.DataFrame(columns))


def by_sex_and_year():
    cells = pd.MultiIndex.from_product([["F", "M"], range(2000, 2005), [0, 60]])
    table = cells.to_frame(index=False, name=["sex", "period", "age"])
    return table.assign(rate=np.where(table["sex"] == "F", 0.02, 0.03))


def expected_deaths(table, **options):
    """Of a woman and a man who are followed from the first day of the table for four years."""
    people = pd.DataFrame({"id": [1, 2], "sex": ["F", "M"], "year": 1999, "deaths": 0})
    dates = {"born": "1930-01-01", "entry": "2000-01-01", "exit": "2004-01-01"}
    people = people.assign(**{name: pd.Timestamp(date) for name, date in dates.items()})
    people = people.assign(cancer=people["exit"].where(people["id"] == 1))
    people = people.assign(other=people["exit"].where(people["id"] == 2))
    h = ms.Histories.from_dates(
        people,
        entry="entry",
        exit="exit",
        initial="alive",
        events={"cancer": "cancer", "other": "other"},
        scales={"age": "born", "period": None},
    )
    options = {"events": ("cancer", "other")} | options
    return ms.standardized_ratios(h, table, **options).to_frame()["expected"].item()


@pytest.mark.filterwarnings("error")  # 1 January 2000 lies within a table that starts in 2000.
@pytest.mark.parametrize(
    "form",
    [
        lambda table: table,
        lambda table: table.set_index(["sex", "period", "age"]),
        lambda table: table.set_index("age"),
        lambda table: table.groupby(["age", "sex", "period"])["rate"].mean(),
        lambda table: ms.LifeTable(table.set_index(["sex", "age"]), by="sex"),
        lambda table: table.rename(columns={"rate": "Mortality rate"}),
        lambda table: table.assign(year=table["period"], deaths=range(len(table))),
    ],
)
def test_plain_tables_in_their_usual_forms(form):
    close(expected_deaths(form(by_sex_and_year())), 4 * (0.02 + 0.03), 1e-9)


def test_files_take_the_options_that_their_errors_advise(tmp_path):
    file = tmp_path / "rates.csv"
    file.write_text(by_sex_and_year().to_csv(index=False) + "Source: the statistical office\n")
    with pytest.raises(ValueError, match="footer=1"):
        ms.LifeTable(file, by="sex")
    close(expected_deaths(ms.LifeTable(file, by="sex", footer=1)), 0.2, 1e-9)


def test_errors_say_what_to_write():
    with pytest.raises(ValueError, match="These rows differ in 'sex'"):
        ms.LifeTable(by_sex_and_year())
    with pytest.raises(ValueError, match=r"give events=\['cancer', 'other'\]"):
        expected_deaths(by_sex_and_year(), events=None)
    table = ms.LifeTable(by_sex_and_year(), by="sex", transition="alive->dead")
    with pytest.raises(ValueError, match="The life table is for the transition 'alive->dead'"):
        expected_deaths(table, events=None)
