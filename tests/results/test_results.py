"""Tables, summaries, plots and contrasts."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, histories, quietly
from real_data import colon, mgus2, prothr

TIMES = [365, 1825]


def test_the_columns_and_their_order():
    fit = ms.direct_regression(
        colon(),
        "age",
        transition="healthy->dead",
        times=TIMES,
        by="sex",
        bootstrap=ms.Bootstrap(20, seed=1),
    )
    assert (
        " ".join(fit.to_frame())
        == "sex s from to term time estimate se lower upper band_lower band_upper p_value"
    )
    plain = ms.state_occupation(colon(), times=TIMES, by=["rx", "sex"], variance=None).to_frame()
    assert " ".join(plain) == "rx sex to time estimate"
    assert plain["rx"].unique().tolist() == ["Obs", "Lev", "Lev+5FU"]


def test_limits_use_the_logit_and_the_log():
    table = ms.state_occupation(colon(), times=365).to_frame()
    p, margin = table["estimate"], 1.959963984540054 * table["se"]
    close(
        np.log(table["upper"] / (1 - table["upper"])), np.log(p / (1 - p)) + margin / (p * (1 - p))
    )
    table = ms.nelson_aalen(colon(), times=365).to_frame()
    close(
        table["lower"],
        table["estimate"] * np.exp(-1.959963984540054 * table["se"] / table["estimate"]),
    )


def test_exact_poisson_limits():
    table = ms.occurrence_exposure(
        histories("1,H,D,0,2 | 2,H,D,0,3 | 3,H,,0,5"), breaks=[3], variance="poisson"
    ).to_frame()
    close(table[["lower", "upper"]], [[0.242209 / 8, 7.224688 / 8], [0, 3.688879 / 2]], 1e-6)


def test_summaries_are_short_and_labels_stay_text():
    h = histories("1,<b>,$x^$,0,1 | 2,<b>,,0,2")
    assert "&lt;b&gt;" in ms.state_occupation(h)._repr_html_()
    ms.state_occupation(h).plot().figure.canvas.draw()
    assert len(repr(ms.transition_probabilities(colon(), by="rx")).splitlines()) < 45


def test_plots_draw_the_estimates_on_the_given_axes():
    result = ms.transition_probabilities(colon(), s=365, times=TIMES, by="sex")
    _, axes = plt.subplots(1, 3)
    assert result.select(from_state="ill", to_state="dead").plot(axes[0]) is axes[0]
    close(
        [line.get_ydata() for line in axes[0].lines],
        column(result, from_state="ill", to="dead").reshape(2, 2),
    )
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["sex = 0", "sex = 1"]
    assert len(ms.state_occupation(colon()).plot(axes[1]).collections) == 3
    with pytest.raises(ValueError, match="5 panels"):
        result.plot(axes)
    with pytest.raises(ValueError, match="No curve has sex = 2"):
        result.select(sex=2)


def test_tests_and_pseudo_values_plot_themselves():
    for report in (
        ms.logrank(colon(), by="rx"),
        ms.markov_test(prothr()),
        ms.pseudo_values(colon(), times=TIMES),
    ):
        assert report.plot().has_data()
        assert report.plot(plt.subplots()[1]).has_data()


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_contrasts_between_groups(kind):
    combine = np.subtract if kind == "difference" else np.divide
    plain, booted = (
        ms.time_in_state(colon(), times=TIMES, from_state="healthy", by="sex", bootstrap=b)
        for b in (None, ms.Bootstrap(2000, seed=1))
    )
    analytic, banded = (ms.contrast(r, reference={"sex": 0}, kind=kind) for r in (plain, booted))
    close(column(analytic), combine(column(plain, sex=1), column(plain, sex=0)))
    values = booted.replicates().to_numpy()
    close(banded.replicates(), combine(values[:, 6:], values[:, :6]))
    steady = column(analytic, "time") == 1825
    close(column(analytic, "se")[steady], column(banded, "se")[steady], rtol=0.06)
    assert (column(banded, "band_upper") >= column(banded, "upper")).all()


def test_contrasts_of_step_curves_use_the_jumps_of_both():
    stepped = ms.contrast(ms.state_occupation(colon(), by="sex"), reference={"sex": 0}).to_frame()
    direct = ms.state_occupation(colon(), by="sex", times=stepped["time"].unique())
    pd.testing.assert_frame_equal(stepped, ms.contrast(direct, reference={"sex": 0}).to_frame())


def test_contrasts_across_shared_clusters_need_replicates():
    frame = colon().to_frame().assign(pair=lambda f: f["id"] // 2)
    result = ms.state_occupation(ms.Histories(frame, cluster="pair"), by="sex", times=TIMES)
    with pytest.raises(ValueError, match="share subjects or clusters"):
        ms.contrast(result, reference={"sex": 0})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ms.transition_probabilities(prothr(), method="pepe"), "method='landmark' fits"),
        (
            lambda: ms.transition_probabilities(mgus2(), method="km_weighted"),
            "illness-death.*'landmark'",
        ),
        (
            lambda: ms.transition_probabilities(colon(), method="pepe", variance="aalen"),
            "no aalen variance",
        ),
        (
            lambda: ms.transition_probabilities(mgus2("weight"), variance="greenwood"),
            "sampling weights",
        ),
        (lambda: ms.transition_probabilities(colon(), from_state="dead"), "'dead' cannot"),
        (lambda: ms.transition_probabilities(colon(), by="nodes"), "'nodes' is missing"),
        (lambda: ms.transition_probabilities(colon(), confidence_level=95), "between 0 and 1"),
        (lambda: ms.transition_probabilities(colon(), times=[]), "times must be"),
        (lambda: ms.transition_probabilities(colon(), threads=0), "threads must be"),
        (lambda: ms.prevalence(prothr(), method="pepe"), "'aalen_johansen' fits"),
        (lambda: ms.gap_times(mgus2()), "no gap 2.*state_occupation"),
        (lambda: ms.markov_test(mgus2()), "no past.*logrank"),
        (lambda: ms.nelson_aalen(colon(), transitions="ill->healthy"), "not a transition"),
        (
            lambda: ms.state_occupation(histories("1,H,,0,1,a | 1,H,D,1,2,b", "g"), by="g"),
            "Subject 1 changes",
        ),
    ],
)
def test_a_call_that_does_not_fit_says_what_would(call, message):
    with pytest.raises(ValueError, match=message), quietly():
        call()


def test_one_warning_carries_all_notes_and_points_at_the_caller():
    with pytest.warns(ms.EstimationWarning) as caught:
        result = ms.state_occupation(colon(), times=[-1, 9999], by="rx")
    assert [warning.filename for warning in caught] == [__file__]
    assert len(result.notes) == 7


def test_pseudo_values_say_whom_delayed_entry_leaves_out():
    with pytest.warns(ms.DataWarning, match=r"Left out \d+ subjects who enter after 840"):
        table = ms.pseudo_values(mgus2(), s=840, times=900, state="dead").to_frame()
    assert len(table) == len(mgus2().to_frame().query("start <= 840 < stop"))
