"""The smoothed Schoenfeld residuals that tests of proportionality draw."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import msengine as ms
from figure_checks import WORDS, assert_tidy, deaths, relapses, women
from helpers import close
from real_data import expected

FORMULA = "age + nodes + hormon"


def drawn(tests):
    """(terms, 2, points): the log ratios and their errors, as read off the figure."""
    curves = []
    for ax in tests.plot().figure.axes:
        times, ratios = ax.lines[0].get_data()
        outline = pd.DataFrame(ax.collections[0].get_paths()[0].vertices)
        upper = outline.groupby(0)[1].max()[times]
        curves.append([np.log(ratios), np.log(upper / ratios) / 1.959963984540054])
    return np.array(curves)


def entering_late():
    frame = women().assign(start=np.minimum(women()["dtime"] / 2, 100 * (women()["pid"] % 7)))
    frame = frame.assign(state="alive", to=np.where(frame["death"] == 1, "dead", None))
    return ms.Histories(frame, id="pid", from_state="state", stop="dtime").label(**WORDS)


@pytest.mark.parametrize("case", ["km", "identity", "log", "late_entry", "strata"])
def test_against_plot_cox_zph(case):
    if case == "strata":  # `old` is constant in one stratum.
        h = deaths(women().eval("old = age * meno"))
        tests = ms.cox(h, "old + nodes + hormon", strata="meno").test_proportionality("identity")
    elif case == "late_entry":
        tests = ms.cox(entering_late(), FORMULA).test_proportionality()
    else:
        tests = ms.cox(deaths(), FORMULA).test_proportionality(case)
    wanted = expected("rotterdam_schoenfeld").query("case == @case")
    found = drawn(tests)[..., wanted["point"].unique()]
    close(found[:, 0].ravel(), wanted["estimate"], 1e-7)
    close(found[:, 1].ravel(), wanted["se"], 1e-7)


def test_frequencies_are_copies_and_sampling_weights_have_no_unit():
    frame = women()[::5].eval("copies = 1 + pid % 3").eval("large = 1000 * copies")
    copied = frame.loc[frame.index.repeat(frame["copies"])]
    copied = copied.assign(pid=np.arange(len(copied)))

    def curves(rows, **options):
        return drawn(ms.cox(deaths(rows, **options), "nodes").test_proportionality("identity"))

    close(curves(frame, weights="copies", weight_kind="frequency"), curves(copied), 1e-9)
    close(curves(frame, weights="copies"), curves(frame, weights="large"), 1e-9)


def test_clustered_copies_bring_no_information():
    frame = women()[::5].eval("family = pid")
    twice = pd.concat([frame, frame.eval("pid = -pid")])
    once, doubled = (
        drawn(
            ms.cox(
                deaths(rows, cluster="family"), "age", ties="breslow", variance="robust"
            ).test_proportionality("identity")
        )
        for rows in (pd.concat([frame, frame[:1].eval("pid = -pid")]), twice)
    )
    plain = drawn(ms.cox(deaths(frame), "age").test_proportionality("identity"))
    close(np.median(doubled[0, 1] / once[0, 1]), 1, 0.03)
    close(np.median(doubled[0, 1] / plain[0, 1]), 1, 0.15)


def test_the_figure_has_the_constant_ratio_and_the_test(tmp_path):
    model = ms.cox(deaths(), "size + hormon")
    tests = model.test_proportionality()
    axes = tests.plot().figure.axes
    close([ax.lines[-1].get_ydata()[0] for ax in axes], model.hazard_ratios()["estimate"])
    assert f"P = {tests.to_frame()['p_value'][2]:.2f}" in axes[2].get_title("left")
    assert {(ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) for ax in axes} == {
        ("Time (days)", "Hazard ratio", "log")
    }
    assert_tidy(axes[0].figure)
    assert tests.details().equals(tests.to_frame())
    tests.save(tmp_path / "tests")
    close(drawn(ms.load(tmp_path / "tests")), drawn(tests))
    assert (tmp_path / "tests").stat().st_size < 8 * women()["death"].sum()


@pytest.mark.parametrize(("count", "curves"), [(1, 6), (3, 2), (6, 1)])
def test_any_axes_that_the_bars_of_the_statistics_took_will_do(count, curves):
    figure, axes = plt.subplots(count, figsize=(7, 3 + 2 * count), layout="constrained")
    ms.cox(relapses(), "age + hormon").test_proportionality().plot(axes)
    assert [len(ax.collections) for ax in figure.axes] == [curves] * count


def test_a_transition_that_shares_a_coefficient_has_the_curve_of_its_own_events():
    """With the same fitted value for both, sharing would change nothing."""
    frame = women()[::3].assign(state="alive", start=0.0)
    frame = frame.assign(to=np.where(frame["death"] == 1, "dead", None))
    twin = frame.assign(pid=-frame["pid"], state="living")
    h = ms.Histories(pd.concat([frame, twin]), id="pid", from_state="state", stop="dtime")
    apart = drawn(ms.cox(h, "age + nodes").test_proportionality())
    close(drawn(ms.cox(h, "age + nodes", shared="age").test_proportionality()), apart, 1e-7)


@pytest.mark.parametrize("years", [1, 2, 5])
def test_few_distinct_times(years):
    frame = women().assign(dtime=np.minimum(np.ceil(women()["dtime"] / 365), years))
    tests = ms.cox(deaths(frame), "nodes").test_proportionality()
    assert (tests.plot().get_ylabel() == "Hazard ratio") == (years > 1)
