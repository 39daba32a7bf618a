"""Figures of curves: numbers at risk, axes, legends and stacks."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import msengine as ms
from figure_checks import assert_tidy, deaths, legend_of, relapses, text_boxes, women
from helpers import close, column, quietly

# From summary(survfit(Surv(dtime, death) ~ hormon, rotterdam)) of survival 3.8-12.
TIMES = [0, 1000, 2000, 4000, 6000]
AT_RISK = [[2643, 2287, 1792, 400, 13], [339, 271, 170, 14, 1]]


def incidence():
    return ms.state_occupation(deaths(), by="hormon").select(to_state="dead")


def at_risk_in(ax):
    """The rows from the top, each with its numbers by time."""
    rows = {}
    for text in ax.texts:
        if text.get_gid() == "at-risk":
            rows.setdefault(text.xyann[1], {})[text.xy[0]] = int(text.get_text().replace(",", ""))
    return [rows[height] for height in sorted(rows, reverse=True)]


def row_names(ax):
    return [text.get_text() for text in ax.texts if text.get_gid() == "at-risk-row"]


@pytest.mark.parametrize("layout", ["ours", None, "tight"])
def test_numbers_at_risk_are_survfits_and_stand_under_their_times(layout):
    given = (
        None if layout == "ours" else plt.subplots(2, 2, figsize=(11, 8), layout=layout)[1][0, 1]
    )
    ax = incidence().plot(given, at_risk=TIMES)
    assert at_risk_in(ax) == [dict(zip(TIMES, row, strict=True)) for row in AT_RISK]
    assert row_names(ax) == ["Number at risk", "No", "Yes"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (days)", "Probability")
    assert legend_of(ax) == ["Hormone therapy = No", "Hormone therapy = Yes"]
    assert_tidy(ax.figure)
    box = dict(text_boxes(ax.figure))["1,792"]
    close((box.x0 + box.x1) / 2, ax.transData.transform((2000, 0))[0], 1)


def test_numbers_at_risk_come_by_default_at_the_ticks_and_follow_the_limits():
    ax = incidence().plot()
    for row, (_, group) in zip(at_risk_in(ax), women().groupby("hormon"), strict=True):
        assert row == {time: (group["dtime"] >= time).sum() for time in ax.get_xticks()}
    ax.set_xlim(0, 3000)
    shown = dict(text_boxes(ax.figure))
    assert "1,792" in shown
    assert "400" not in shown
    assert not at_risk_in(incidence().plot(at_risk=False))


def test_results_without_numbers_at_risk_say_so_only_if_asked(tmp_path):
    incidence().save(tmp_path / "curves")
    loaded = ms.load(tmp_path / "curves")
    assert not at_risk_in(loaded.plot())
    with pytest.raises(ValueError, match="no numbers at risk"):
        loaded.plot(at_risk=True)


def test_a_hazard_has_those_at_risk_in_its_own_state():
    hazards = ms.nelson_aalen(relapses(), by="hormon")
    axes = hazards.plot(at_risk=[1000]).figure.axes
    counts = hazards.at_risk(1000)
    for ax, state in zip(axes, ["surgery", "surgery", "relapse"], strict=True):
        wanted = counts.loc[counts["state"] == state, "at_risk"]
        assert [row[1000] for row in at_risk_in(ax)] == wanted.tolist()


def test_those_who_have_relapsed_are_not_at_risk_of_a_first_relapse():
    ax = ms.ever_visited(relapses(), state="relapse").plot(at_risk=[1000])
    is_free = np.where(women()["recur"] == 1, women()["rtime"], women()["dtime"] + 0.5) >= 1000
    assert at_risk_in(ax) == [{1000: is_free.sum()}]
    assert ax.get_ylabel() == "Cumulative incidence"


def test_a_second_result_on_the_same_axes_adds_its_rows_beneath():
    ax = plt.subplots(layout="constrained")[1]
    for hormon in (1, 0):
        incidence().select(hormon=hormon).plot(ax, at_risk=TIMES)
    assert [list(row.values()) for row in at_risk_in(ax)] == AT_RISK[::-1]
    assert ax.get_xlim()[1] >= ax.lines[-1].get_xdata()[-1]
    assert_tidy(ax.figure)


def test_curves_run_to_the_end_of_follow_up(tmp_path):
    incidence().save(tmp_path / "curves")
    for result in (incidence(), ms.load(tmp_path / "curves")):
        lines = result.plot().lines
        assert [line.get_xdata()[-1] for line in lines] == [7043, 6270]
        close(lines[1].get_ydata()[-2:], column(result, hormon=1)[-1])


@pytest.mark.parametrize("own", [True, False])
def test_panels_share_their_axes(own):
    given = None if own else plt.subplots(1, 3, figsize=(13, 5))[1]
    axes = ms.nelson_aalen(relapses(), by="size").plot(given).figure.axes
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1
    for ax in axes:
        assert max(line.get_ydata().max() for line in ax.lines) < ax.get_ylim()[1]
    assert axes[0].get_ylim()[0] == 0
    assert_tidy(axes[0].figure)


def test_stacks_follow_the_order_asked_for(tmp_path):
    order = ["dead", "surgery", "relapse"]
    result = ms.state_occupation(relapses(), times=np.arange(1, 20) * 200)
    chosen = result.select(to_state=np.array(order))
    chosen.save(tmp_path / "chosen")
    for each in (chosen, ms.load(tmp_path / "chosen")):
        ax = each.plot(kind="stacked")
        assert legend_of(ax) == order
        heights = np.cumsum([column(result, to=state) for state in order], axis=0)
        tops = [area.get_paths()[0].vertices[:, 1].max() for area in ax.collections]
        close(tops, heights.max(axis=1))
    assert chosen.to_frame().equals(result.to_frame())


@pytest.mark.parametrize(("link", "name"), [("logit", "Odds ratio"), ("log", "Risk ratio")])
def test_effects_over_time_are_ratios_on_a_log_axis(link, name):
    with quietly():
        fit = ms.pseudo_regression(deaths(), "hormon", state="dead", times=[1000, 2000], link=link)
    baseline, effect = fit.plot().figure.axes
    assert (effect.get_ylabel(), effect.get_yscale()) == (name, "log")
    assert effect.get_title("left").replace("\n", " ") == "Hormone therapy: Yes against No"
    close(effect.lines[0].get_ydata(), np.exp(column(fit, term="hormon")))
    assert effect.lines[1].get_ydata() == [1, 1]
    assert baseline.get_ylabel().startswith("Baseline")
    assert len(baseline.lines) == 1


def test_estimates_at_one_time_stand_in_rows_with_their_numbers():
    result = ms.state_occupation(deaths(), by="hormon", times=2000).select(to_state="dead")
    ax = result.plot()
    assert ax.get_title("left") == "dead, Time (days) = 2000"
    close(ax.lines[0].get_xdata(), column(result))
    first = result.to_frame().iloc[0]
    assert "{estimate:.3f} ({lower:.3f} to {upper:.3f})".format(**first) in dict(
        text_boxes(ax.figure)
    )
    assert result.plot(kind="curves").get_xlabel() == "Time (days)"


def test_a_contrast_names_its_reference():
    ax = ms.contrast(incidence(), reference={"hormon": 0}, kind="ratio").plot()
    assert "against" in ax.get_title("left")
    assert ax.get_yscale() == "log"


FIGURES = {
    "stacks": lambda h: ms.state_occupation(h, by="size").plot(),
    "landmarks": lambda h: ms.transition_probabilities(h, s=365, by="hormon").plot(),
    "many groups": lambda h: ms.state_occupation(h, by="year").select(to_state="dead").plot(),
    "few times": lambda h: ms.time_in_state(h, times=[365, 400, 3650], from_state="surgery").plot(),
    "predictions": lambda h: (
        ms.cox(h, "size + hormon").predict(women()[::800], from_state="surgery").plot()
    ),
    "logrank": lambda h: ms.logrank(h, by="size").plot(),
    "pseudo-values": lambda h: ms.pseudo_values(h, times=[500, 1000]).plot(),
}


@pytest.mark.parametrize("name", FIGURES)
def test_nothing_overlaps(name):
    with quietly():
        ax = FIGURES[name](relapses())
    assert ax.get_legend() is not None
    assert_tidy(ax.figure)
