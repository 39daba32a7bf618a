"""Plans that join tables."""

import hashlib
import json

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import SMALL_PLAN, planned, run

PLAN = """
version = 2
[input]
path = "registry.parquet"

[tables.drugs]
path = "drugs.csv"
time = "from"
decimal = ","

[[prepare]]
function = "join"
table = "drugs"
kind = "exposure"
name = "treated"
duration = "years"
condition = "years > 0"

[[analysis]]
function = "cox"
formula = "treated"
"""


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr("msengine.batch.jobs._picture", lambda _: None)


def write_drugs(folder, years):
    lines = [f"{subject};{subject % 5},5;{years}" for subject in range(1, 300, 2)]
    (folder / "drugs.csv").write_text("\n".join(["id;from;years", *lines]))
    return folder / "drugs.csv"


def test_a_changed_table_is_recorded_and_done_anew(tmp_path):
    plan = planned(tmp_path, PLAN, n=400)
    out = tmp_path / "plan-results"
    for years in (3, 6):
        drugs = write_drugs(tmp_path, years)
        log = run("run", plan).output
        assert "already done" not in log
        assert ("Changed since the last run: the table drugs." in log) == (years == 6)
        h = ms.read(tmp_path / "registry.parquet")
        h = h.join(drugs, time="from", kind="exposure", name="treated", duration="years")
        found = pd.read_parquet(out / "tables/cox.parquet")
        assert_frame_equal(found, ms.cox(h, "treated").to_frame())
        digest = hashlib.sha256(drugs.read_bytes()).hexdigest()
        record = json.loads((out / "record.json").read_text())
        assert record["tables"] == {"drugs": {"path": "drugs.csv", "sha256": digest}}
    report = (out / "report.html").read_text(encoding="utf-8")
    assert digest in report
    assert "Where the joined records fell" in report
    assert "already done" in run("run", plan).output
    plan.write_text(PLAN.replace('time = "from"', 'time = "from"\nfooter = 9'))
    assert "already done" not in run("run", plan).output


def test_the_values_of_a_join_are_a_column_and_not_a_range(tmp_path):
    drugs = write_drugs(tmp_path, 3)
    text = PLAN.replace('"exposure"', '"total"').replace("duration =", "values =")
    run("run", planned(tmp_path, text, n=400))
    h = ms.read(tmp_path / "registry.parquet")
    h = h.join(drugs, time="from", kind="total", name="treated", values="years")
    found = pd.read_parquet(tmp_path / "plan-results/tables/cox.parquet")
    assert_frame_equal(found, ms.cox(h, "treated").to_frame())


def test_a_plan_of_version_1_may_join_tables(tmp_path):
    write_drugs(tmp_path, 3)
    run("run", planned(tmp_path, PLAN.replace("version = 2", "version = 1"), n=400))
    found = pd.read_parquet(tmp_path / "plan-results/tables/cox.parquet")
    assert set(found["term"]) == {"treated"}


def test_a_plan_and_a_record_from_before_tables_go_on(tmp_path):
    plan = planned(tmp_path, "version = 1\n" + SMALL_PLAN, n=100)
    run("run", plan)
    file = tmp_path / "plan-results" / "record.json"
    record = json.loads(file.read_text())
    del record["tables"]
    file.write_text(json.dumps(record))
    log = run("run", plan).output
    assert "already done" in log
    assert "Changed" not in log


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('table = "drugs"', 'table = "drug"', "Did you mean 'drugs'?"),
        ("drugs.csv", "none.csv", "tables.drugs: There is no file"),
        ('path = "drugs.csv"', "", "with a path"),
        ("decimal", "decimals", "tables.drugs: There is no option 'decimals'"),
        ('time = "from"', "", "prepare 1, joining drugs: time is needed"),
        ('"exposure"', '"exposed"', "Did you mean 'exposure'?"),
        ('duration = "years"', 'duration = "days"', "joining drugs: There is no column 'days'"),
    ],
)
def test_faults_name_their_table(tmp_path, old, new, message):
    write_drugs(tmp_path, 3)
    assert message in run("run", planned(tmp_path, PLAN.replace(old, new), n=50), code=1).output
