"""Balance, calibration, curves of ratios, smoothed hazards, quantiles and net survival."""

import numpy as np
import pandas as pd
import pytest
from small_studies import cohort

import msengine as ms
from commands import run

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
LIFE_TABLE = pd.DataFrame({"age": [0], "rate": [0.001]})


def graded(**sizes):
    """Each grade has so many untreated and treated, of whom the first ten or fewer die."""
    groups = [
        (count, 1 + died, not died, {"arm": arm, "grade": grade})
        for grade, counts in sizes.items()
        for arm, size in enumerate(counts)
        for died, count in enumerate([min(size, 10), max(size - 10, 0)])
    ]
    return cohort(*groups)


def adjusted(h, **options):
    return ms.adjusted_probabilities(h, "arm", treatment_formula="grade", times=[1.5], **options)


@pytest.mark.parametrize(
    ("sizes", "shown"),
    [
        ({"a": (30, 20), "b": (20, 30), "odd": (9, 2)}, ["grade[T.b]"]),
        ({"a": (9, 2), "b": (20, 30), "c": (40, 30)}, ["grade[T.c]"]),  # b would give a away.
        ({"a": (9, 2), "b": (20, 30)}, []),
    ],
)
def test_balance_leaves_out_the_levels_that_would_show_a_few(sizes, shown):
    balance = adjusted(graded(**sizes)).balance()
    exported = ms.export(balance)
    table = exported.to_frame()
    assert list(table.get("term", [])) == shown
    assert "odd" not in exported.table().to_html()
    if shown:
        assert table["before"].item() == round(balance.set_index("term")["before"][shown[0]], 2)


def test_only_those_with_a_weight_stand_behind_an_adjusted_comparison():
    h = graded(a=(30, 20), b=(20, 30), odd=(9, 2))
    narrow = adjusted(h, among="grade == 'odd'")
    for result in (narrow, narrow.balance(), narrow.summary()):
        assert ms.export(result).to_frame().empty
    sizes = ms.export(adjusted(h).summary(), rounding=10).to_frame()
    assert sizes["subjects"].tolist() == [60, 50]


def test_a_rare_treatment_that_is_not_compared_withholds_nothing():
    h = graded(a=(30, 20, 1), b=(20, 30, 1))
    assert set(adjusted(h, levels=[0, 1]).export().to_frame()["arm"]) == {0, 1}


def test_a_standardised_curve_needs_its_own_level_and_not_every_coefficient():
    model = ms.cox(graded(a=(30, 20), b=(20, 30), odd=(1, 1)), "arm + grade")
    assert len(model.standardize({"arm": [0, 1]}, times=[1.5]).export().to_frame()) == 4
    assert model.standardize({"grade": ["a", "odd"]}, times=[1.5]).export().to_frame().empty


def test_calibration_leaves_out_a_group_with_few_cases_and_one_more():
    deaths = {0.1: 2, 0.3: 6, 0.5: 10, 0.7: 14}
    groups = [(n, 1, 1, {"risk": risk}) for risk, n in deaths.items()]
    h = cohort(*groups, *((20 - n, 9, 0, {"risk": risk}) for risk, n in deaths.items()))
    judged = ms.accuracy("risk", h, transition="well->dead", times=[2], calibration_groups=4)
    table = judged.calibration().export().to_frame()
    assert len(table) == 2
    assert (table["predicted"] > 0.2).all()
    np.testing.assert_allclose(table["estimate"], table["predicted"])


def test_a_curve_of_ratios_is_at_round_values_with_events_on_either_side():
    h = ms.simulate_registry(600, seed=1)
    model = ms.cox(h, "age", transitions="healthy->ill")
    table = model.hazard_ratios("age", reference=60).export(minimum=10).to_frame()
    ages = np.sort(h.to_frame().query("to == 'ill'")["age"])
    assert (table["value"] % 1 == 0).all()
    assert ages[9] <= table["value"].min() < ages[9] + 3
    assert ages[-10] - 3 < table["value"].max() <= ages[-10]
    np.testing.assert_allclose(
        np.log(table["estimate"]), (table["value"] - 60) * model.to_frame()["estimate"].item()
    )
    chosen = model.hazard_ratios("age", reference=60).select(to_state="ill").export(minimum=10)
    pd.testing.assert_frame_equal(chosen.to_frame(), table)
    own = next(age for age in ages[30:] if age % 1 not in (0, 0.5))
    assert model.hazard_ratios("age", reference=own).export().to_frame().empty


def test_a_smoothed_hazard_has_nobody_or_enough_under_its_kernel():
    h = cohort((6, 1, 1, {}), (2, 3, 1, {}), (6, 3.9, 1, {}), (20, 9, 0, {}))
    smooth = ms.smoothed_hazards(h, times=[1, 2, 3, 6], bandwidth=0.7)
    assert smooth.export().to_frame()["time"].tolist() == [1, 2, 6]


def test_a_median_is_rounded_until_enough_events_lie_within_the_rounding():
    h = ms.simulate_registry(600, seed=1)
    quantiles = ms.time_to_state(h, state="dead", quantiles=[0.001, 0.5])
    table = quantiles.export().to_frame()
    median = table.query("quantile == 0.5")["estimate"].item()
    assert median == round(median, 1) != quantiles.to_frame()["estimate"][1]
    assert median == pytest.approx(quantiles.to_frame()["estimate"][1], abs=0.5)
    assert "se" not in table
    medians = ms.time_to_state(h, state="dead", by="sex", bootstrap=ms.Bootstrap(20, seed=1))
    assert ms.contrast(medians, reference={"sex": 0}).export().to_frame().empty


def test_net_survival_counts_the_people_in_its_window_and_in_each_band_of_age():
    early, late = ({"age": 70, "period": year} for year in (1990, 2000))
    young = {"age": 40, "period": 2000}
    groups = [(9, 0.5, 1, early), (9, 1.5, 1, early), (6, 0.5, 1, late), (2, 1.5, 1, late)]
    h = cohort(*groups, (20, 9, 0, late), (6, 1.2, 0, young), (2, 9, 0, young))
    h = h.add_scale("age", at_entry="age").add_scale("period", at_entry="period")

    def times(**options):
        curve = ms.net_survival(h, LIFE_TABLE, times=[1, 2], **options)
        return curve.export().to_frame()["time"].tolist()

    assert times() == [1, 2]
    assert times(window=[2000, 2010]) == [1]
    assert times(standard={"0-59": 1, "60+": 1}) == [1]


def test_the_knots_of_a_spline_are_in_no_part_of_its_export(tmp_path):
    h = ms.simulate_registry(600, seed=1)
    model = ms.parametric(h, "sex", transitions="healthy->ill", family="royston_parmar")
    exported = model.export()
    exported.write(tmp_path, "spline", formatted="html")
    sheet = pd.read_csv(tmp_path / "spline.checker-sheet.csv")
    assert sheet["file"].tolist() == ["spline.csv", "spline.png", "spline.html"]
    assert exported.to_frame()["estimate"].count() == len(model.to_frame())
    text = repr(exported) + (tmp_path / "spline.html").read_text(encoding="utf-8")
    assert "knot" not in text.lower()
    assert ms.export(model.knots()).to_frame().empty


def test_a_command_clears_its_formatted_table_and_its_balance(tmp_path):
    graded(a=(30, 20), b=(20, 30), odd=(9, 2)).to_frame().to_csv(rows := tmp_path / "rows.csv")
    files = {"--table": tmp_path / "risks.md", "--balance": tmp_path / "balance.csv"}
    options = ["--treatment", "arm", "--treatment-formula", "grade", "--times", 1.5, "--export", 5]
    ran = run("adjusted", rows, *options, *(word for pair in files.items() for word in pair))
    assert "effective_size" not in ran.output
    assert "minimum count of 5" in files["--table"].read_text(encoding="utf-8")
    assert pd.read_csv(files["--balance"])["term"].tolist() == ["grade[T.b]"]
    for file in files.values():
        assert pd.read_csv(file.with_suffix(".checker-sheet.csv"))["file"].item() == file.name
