"""Small studies in which it is known what must be withheld, and what need not be."""

import json

import numpy as np
import pandas as pd
import pytest
from small_studies import cohort

import msengine as ms
from commands import run
from helpers import quietly

STEPS = [(6, 0.5, 1, {}), (2, 1.5, 1, {}), (4, 2.5, 1, {}), (7, 4.5, 0, {}), (3, 9.37, 0, {})]


def test_times_are_pooled_until_a_step_is_large_and_end_when_few_remain():
    exported = ms.state_occupation(cohort(*STEPS), times=[1, 2, 3, 4, 5]).export()
    table = exported.to_frame().query("to == 'dead'")
    assert table["time"].tolist() == [1, 3, 4]
    np.testing.assert_allclose(table["estimate"], np.array([6, 12, 12]) / 22)
    assert exported.at_risk()["at_risk"].tolist() == [16, 10, 10]


def test_a_small_last_step_is_pooled_with_the_one_before():
    h = cohort((6, 0.5, 1, {}), (6, 1.5, 1, {}), (2, 2.5, 1, {}), (20, 9, 0, {}))
    table = ms.state_occupation(h, times=[1, 2, 3]).export().to_frame().query("to == 'dead'")
    assert table["time"].tolist() == [1, 3]
    np.testing.assert_allclose(table["estimate"], np.array([6, 14]) / 34)


def test_numbers_at_risk_do_not_show_a_few_who_are_censored():
    h = cohort((6, 0.5, 1, {}), (2, 1.5, 0, {}), (3, 2.5, 0, {}), (20, 9, 0, {}))
    exported = ms.state_occupation(h, times=[1, 2, 3]).export()
    assert set(exported.to_frame()["time"]) == {1, 2, 3}
    assert exported.at_risk()["time"].tolist() == [1, 3]


@pytest.mark.parametrize(("kind", "is_shown"), [("frequency", True), ("sampling", False)])
def test_only_frequencies_count_as_people(kind, is_shown):
    h = cohort((2, 1, 1, {"w": 30}), (9, 2, 0, {"w": 1}), weights="w", weight_kind=kind)
    assert ms.export(ms.person_time(h)).to_frame()["events"].notna().item() == is_shown


def test_one_person_with_many_events_is_one_person():
    own = {"id": 0, "from": ["a", "b"] * 6, "to": ["b", "a"] * 6, "start": np.arange(12.0)}
    others = pd.DataFrame({"id": range(1, 30), "from": "a", "to": None, "start": 0.0, "stop": 20.0})
    h = ms.Histories(pd.concat([pd.DataFrame(own).eval("stop = start + 1"), others]))
    table = ms.export(ms.person_time(h)).to_frame()
    assert table["from"].tolist() == ["a"]
    assert table[["events", "rate"]].isna().all(axis=None)


def test_a_small_count_takes_its_limits_and_a_second_count_with_it():
    h = cohort((9, 0.5, 1, {}), (2, 1.5, 1, {}), (6, 2.5, 1, {}), (9, 7.77, 0, {}))
    table = ms.occurrence_exposure(h, breaks=[1, 2], variance="poisson").export().to_frame()
    assert table["time"].tolist() == [1, 2, np.inf]
    assert table["events"][0] == 9
    assert table.loc[1:, ["events", "estimate", "se", "lower", "upper"]].isna().all(axis=None)


def test_rates_and_limits_follow_a_rounded_count():
    def rates(deaths):
        h = cohort((deaths, 1, 1, {}), (40 - deaths, 1, 0, {}))
        return ms.occurrence_exposure(h, variance="poisson")

    numbers = ["events", "estimate", "lower", "upper"]
    exported = rates(12).export(preset="opensafely").to_frame()
    np.testing.assert_allclose(exported[numbers], rates(10).to_frame()[numbers])
    assert "se" not in exported
    assert rates(7).export(minimum=7, rounding=5).to_frame()["events"].item() == 10


def graded(**events):
    groups = [(count, 1 + k / 7, 1, {"grade": g}) for k, (g, count) in enumerate(events.items())]
    return cohort(*groups, *((20, 5, 0, {"grade": grade}) for grade in events))


def test_a_rare_level_loses_its_coefficient_and_a_rare_reference_loses_all():
    model = ms.cox(graded(a=9, b=8, odd=2), "grade")
    exported = model.export()
    assert exported.to_frame()["term"].tolist() == ["grade[T.b]"]
    assert "odd" not in exported.table().to_html() + repr(exported._naming)
    assert model.table().export().to_html() == exported.table().to_html()
    assert model.predict(pd.DataFrame({"grade": ["a"]}), times=[2]).export().to_frame().empty
    assert ms.cox(graded(a=2, b=8, c=9), "grade").export().to_frame().empty


def test_profiles_are_neither_ids_nor_subjects():
    h = ms.simulate_registry(600, seed=1)
    model = ms.cox(h, "age")
    chosen = pd.DataFrame({"age": [50.0, 70.0]}, index=[417, 88])
    curves = ms.contrast(model.predict(chosen, times=[3]), reference={"profile": 417}).export()
    assert set(curves.to_frame()["profile"]) == {1}
    assert "417" not in curves.table().title
    subjects = model.predict(h.to_frame()[:1], times=[3]).export()
    assert subjects.to_frame().empty
    assert "round values" in subjects.withheld[0]


def test_a_subjects_own_time_is_not_shown_even_if_it_was_asked_for():
    h = cohort((6, 0.5, 1, {}), (1, 1.2345, 0, {}), (20, 9, 0, {}))
    table = ms.state_occupation(h, times=[1.2345, 1.2346]).export().to_frame()
    assert set(table["time"]) == {1.2346}
    assert ms.export(ms.person_time(h, [1.2345])).to_frame().empty


def test_a_baseline_table_hides_a_second_line_in_every_group():
    sizes = {("x", "a"): 30, ("x", "b"): 9, ("x", "c"): 2, ("y", "a"): 20, ("y", "b"): 8}
    sizes["y", "c"] = 6
    h = cohort(*((n, 1, 1, {"arm": arm, "grade": g}) for (arm, g), n in sizes.items()))
    table = ms.baseline_table(h, "grade", by="arm").export().to_frame()
    assert table.query("level == 'a'")["count"].tolist() == [50, 30, 20]
    hidden = table.query("level in ['b', 'c']")
    assert len(hidden) == 6
    assert hidden[["count", "percent", "standardized_difference"]].isna().all(axis=None)


def test_the_mean_of_a_rare_indicator_is_a_count_and_is_withheld():
    h = cohort((2, 1, 1, {"x": 1.0}), (48, 1, 1, {"x": 0.0}))
    exported = ms.baseline_table(h, means="x").export()
    assert exported.to_frame()[["mean", "sd"]].isna().all(axis=None)
    assert "withheld" in exported.table().to_frame().iloc[1, 1]


def test_histories_on_disk_give_the_export_of_those_in_memory(tmp_path):
    h = ms.simulate_registry(600, seed=1)
    h.to_frame().to_parquet(tmp_path / "rows.parquet")
    on_disk, in_memory = (
        ms.state_occupation(data, by="sex").export()
        for data in (ms.scan(tmp_path / "rows.parquet"), h)
    )
    assert len(in_memory.at_risk()) > 4
    pd.testing.assert_frame_equal(on_disk.to_frame(), in_memory.to_frame())
    pd.testing.assert_frame_equal(on_disk.at_risk(), in_memory.at_risk())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimum": 1}, "minimum"),
        ({"preset": "opensafely", "minimum": 5}, "minimum"),
        ({"preset": "safely"}, "opensafely"),
        ({"rounding": 2.5}, "rounding"),
        ({"times": [1]}, "times= is for curves"),
    ],
)
def test_bad_rules_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ms.export(ms.person_time(cohort(*STEPS)), **options)


def test_written_files_are_on_their_sheet_and_replace_weaker_ones(tmp_path):
    with quietly():
        curves = ms.state_occupation(cohort(*STEPS))
    curves.export().write(tmp_path, "curves", formatted="md")
    sheet = pd.read_csv(tmp_path / "curves.checker-sheet.csv")
    assert sheet["file"].tolist() == ["curves.csv", "curves.at-risk.csv", "curves.png", "curves.md"]
    curves.export(minimum=50).write(tmp_path, "curves")
    assert [file.name for file in tmp_path.iterdir()] == ["curves.checker-sheet.csv"]


def test_commands_write_cleared_tables_and_a_sheet(tmp_path):
    cohort(*STEPS).to_frame().to_csv(file := tmp_path / "rows.csv", index=False)
    out = tmp_path / "out.csv"
    run("probabilities", file, "--occupation", "--times", "1,2,3,20", "--export", 5, "--out", out)
    assert set(pd.read_csv(out)["time"]) == {1, 3}
    assert pd.read_csv(tmp_path / "out.checker-sheet.csv")["status"].item() == "cleared in part"
    run("check", file, "--export", "opensafely", "--out", out)
    assert pd.read_csv(out)["events"].item() == 10
    refused = run("probabilities", file, "--export", 5, "--save", tmp_path / "saved", code=2)
    assert "Leave out --save" in refused.output


def test_an_export_follows_its_plan(tmp_path):
    cohort(*STEPS).to_frame().to_csv(tmp_path / "rows.csv", index=False)
    export = tmp_path / "plan-results" / "export"

    def carry_out(section, code=0):
        text = '[input]\npath = "rows.csv"\n[[analysis]]\nfunction = "person_time"\n'
        (tmp_path / "plan.toml").write_text(f"version = 1\n{text}{section}")
        return run("run", tmp_path / "plan.toml", code=code).output

    carry_out("[export]\nminimum = 5")
    assert pd.read_csv(export / "tables" / "person_time.csv")["events"].item() == 12
    assert not {"input", "plan", "warnings"} & set(json.loads((export / "record.json").read_text()))
    (export / "mine.txt").write_text("A note.")
    carry_out("[export]\nminimum = 30")
    assert not list(export.glob("tables/*"))
    sheet = pd.read_csv(export / "checker-sheet.csv").set_index("file")["status"]
    assert sheet["tables/person_time.csv"] == "withheld, and not written"
    assert sheet["mine.txt"] == "NOT CHECKED"
    carry_out("")
    assert [file.name for file in export.iterdir()] == ["mine.txt"]
    assert "Did you mean 'minimum'" in carry_out("[export]\nminimun = 5", code=1)
