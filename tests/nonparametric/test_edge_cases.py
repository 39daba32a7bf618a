"""Small inputs with exact answers. States are H (healthy), I (ill) and D (dead)."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, draws_of, frame_of, histories, quietly, variance

VARIANCES = ["jackknife", "greenwood"]


def occupation(h, time, **options):
    return ms.state_occupation(h, times=time, **options)


def survival(h, times, **options):
    return column(occupation(h, times, **options), to="H")


@pytest.mark.parametrize("kind", VARIANCES)
@pytest.mark.parametrize("step", [1, -1])
def test_tied_event_times_across_transitions(kind, step):
    h = ms.Histories(
        frame_of("1,H,I,0,2 | 1,I,,2,5 | 2,H,D,0,2 | 3,H,I,0,1 | 3,I,D,1,2 | 4,H,,0,5")[::step]
    )
    close(column(occupation(h, 1)), [3 / 4, 1 / 4, 0])
    close(column(occupation(h, 2)), [1 / 4, 1 / 4, 1 / 2])
    close(variance(occupation(h, 2, variance=kind)), [3 / 64, 3 / 64, 1 / 16])


def test_an_event_tied_with_a_censoring():
    h = histories("1,H,D,0,2 | 2,H,,0,2 | 3,H,D,0,3 | 4,H,,0,4")
    close(survival(h, [2, 3]), [3 / 4, 3 / 8])
    close(variance(occupation(h, 3), to="H"), 21 / 256)
    fit = ms.direct_regression(h, "1", transition="H->D", times=3)
    close(fit.weights(3)["weight"], [1, 0, 3 / 2, 3 / 2])
    close(column(fit), np.log(5 / 3))


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_times_that_differ_only_by_rounding(unit):
    frame = frame_of("1,H,D,0,0.3 | 2,H,,0,0.3 | 3,H,,0,1")
    frame["stop"] *= unit
    frame.loc[0, "stop"] = np.nextafter(frame.loc[0, "stop"], np.inf)
    with pytest.warns(ms.DataWarning, match="Merged 1 time"):
        h = ms.Histories(frame)
    just_before = np.nextafter(0.3 * unit, 0)
    close(survival(h, [just_before, 0.3 * unit]), 2 / 3)
    close(column(ms.transition_probabilities(h, s=just_before, times=unit)), [1, 0])
    close(survival(ms.Histories(frame, time_tolerance=0), unit), 1 / 2)


def test_rounding_at_the_join_of_two_rows_is_no_gap():
    with pytest.warns(ms.DataWarning, match="rounding"):
        h = histories("1,H,I,0,0.3 | 1,I,D,0.30000000000000004,1 | 2,H,,0,2")
    close(column(occupation(h, 1)), [1 / 2, 0, 1 / 2])


def test_illness_and_death_on_the_same_day():
    rows = "1,H,I,0,2 | 1,I,D,2,2 | 2,H,I,0,1 | 2,I,,1,3 | 3,H,,0,3"
    with pytest.raises(ms.HistoryError, match="Subject 1 enters and leaves 'I' at time 2"):
        histories(rows)
    with pytest.warns(ms.DataWarning, match="1 stay"):
        merged, moved = histories(rows, zero_length="merge"), histories(rows, zero_length="earlier")
    close(column(occupation(merged, 2)), [1 / 3, 1 / 3, 1 / 3])
    close(column(occupation(moved, 1.5)), [1 / 3, 2 / 3, 0])
    close(column(occupation(moved, 2)), [1 / 3, 1 / 3, 1 / 3])


def test_an_event_at_time_zero():
    rows = "1,H,D,0,0 | 2,H,D,0,1 | 3,H,,0,2 | 4,H,,0,2"
    with pytest.raises(ms.HistoryError, match=r"Subject 1 has an event .* at its entry time 0"):
        histories(rows)
    with pytest.warns(ms.DataWarning, match="Started 1 subject"):
        counted = histories(rows, event_at_entry="count")
    with pytest.warns(ms.DataWarning, match="Excluded 1 subject"):
        excluded = histories(rows, event_at_entry="exclude")
    close(survival(counted, [0, 1]), [3 / 4, 1 / 2])
    close(survival(excluded, 1), 2 / 3)
    for h in (counted, excluded):
        close(column(ms.transition_probabilities(h, times=1), to="H"), 2 / 3)


def test_delayed_entry_with_an_empty_risk_set():
    h = histories("1,H,D,0,1 | 2,H,D,2,4 | 3,H,,2,5 | 4,H,,3,5 | 5,H,,4,5")
    with pytest.warns(ms.EstimationWarning, match=r"left at time 1.*\(1, 2\]; 4 subjects.*s >= 2"):
        result = ms.transition_probabilities(h, times=[1, 3, 5])
    close(column(result, to="H"), 0)
    assert result.to_frame().notna().all(axis=None)
    later = ms.transition_probabilities(h, s=2, times=4)
    close(column(later, to="D"), 1 / 3)
    close(variance(later, to="D"), 2 / 27)


def test_gaps_overlaps_and_teleports():
    rows = (
        "1,H,,0,1 | 1,H,D,2,3 | 2,H,I,0,2 | 2,I,,1,3 | 3,H,,0,1 | 3,I,D,1,2 | 4,H,D,0,1 | 4,D,,1,2"
    )
    with pytest.raises(ms.HistoryError) as caught:
        histories(rows)
    assert caught.value.faults.to_numpy().tolist() == [
        ["gap", 1, 1],
        ["overlap", 2, 3],
        ["teleport", 3, 5],
        ["row after absorption", 4, 7],
    ]
    for words in ("1 is unobserved on (1, 2]", "overlap on (1, 2]", "from 'H' to 'I' at 1"):
        assert words in str(caught.value)
    h = histories("1,H,,0,1 | 1,H,D,2,3 | 2,H,D,0,1.5 | 3,H,,0,4", gaps="allow")
    close(survival(h, [1.5, 3]), [1 / 2, 1 / 4])


def test_a_state_nobody_reaches():
    h = histories(
        "1,H,I,0,1 | 1,I,,1,2 | 2,H,,0,3 | 3,H,,0,3", transitions=["H->D", "H->I", "I->D"]
    )
    table = occupation(h, 3).to_frame()
    close(table["estimate"], [2 / 3, 1 / 3, 0])
    close(table.iloc[2][["se", "lower"]].astype(float), 0)
    # Wilson's limit. Of 3 subjects, one is lost for a third of the time.
    close(table["upper"][2], 1.959963984540054**2 / (8 / 3 + 1.959963984540054**2))
    hazards = ms.nelson_aalen(h, times=2).to_frame()
    assert hazards[["from", "to"]].agg("".join, axis=1).tolist() == ["HD", "HI", "ID"]
    close(hazards["estimate"], [0, 1 / 3, 0])
    with pytest.warns(ms.EstimationWarning, match="H->D.*no events"):
        assert np.isnan(column(ms.direct_regression(h, "1", transition="H->D", times=2))).all()


def test_a_group_with_no_events():
    h = histories("1,H,D,0,1,a | 2,H,,0,3,a | 3,H,,0,2,b | 4,H,,0,3,b", "g")
    result = occupation(h, 3, by="g")
    close(column(result, to="H"), [1 / 2, 1])
    close(variance(result, to="H"), [1 / 8, 0])
    close(column(occupation(h.subset("g == 'b'"), 3)), [1, 0])
    assert set(ms.state_occupation(h, by="g").to_frame()["g"]) == {"a", "b"}


@pytest.mark.parametrize("kind", VARIANCES)
def test_subjects_starting_in_different_states(kind):
    h = histories("1,H,I,0,1 | 1,I,,1,4 | 2,H,,0,4 | 3,H,,0,4 | 4,I,D,0,2")
    close(column(occupation(h, 0)), [3 / 4, 1 / 4, 0])
    close(column(occupation(h, 2)), [1 / 2, 1 / 4, 1 / 4])
    # Nobody is censored by 2, so these are shares of four subjects, with variance p (1 - p) / 4.
    close(variance(occupation(h, 2, variance=kind)), [1 / 16, 3 / 64, 3 / 64])
    close(variance(occupation(h, 2, initial_distribution="fixed")), [1 / 24, 1 / 16, 1 / 48])
    close(column(ms.transition_probabilities(h, times=2)), [2 / 3, 1 / 6, 1 / 6, 0, 1 / 2, 1 / 2])
    assert "from" not in occupation(h, 2).to_frame()


def test_s_exactly_on_an_event_time():
    h = histories(
        "1,H,I,0,2 | 1,I,D,2,4 | 2,H,I,0,1 | 2,I,,1,5 | 3,H,I,0,3 | 3,I,,3,5 | 4,H,,0,5 | 5,H,,0,2"
    )
    close(column(ms.transition_probabilities(h, s=2, times=2)), [1, 0, 0, 0, 1, 0])
    close(
        column(ms.transition_probabilities(h, s=2, times=4)), [1 / 2, 1 / 3, 1 / 6, 0, 2 / 3, 1 / 3]
    )
    close(
        column(ms.transition_probabilities(h, s=2, times=4, method="landmark")),
        [1 / 2, 1 / 2, 0, 0, 1 / 2, 1 / 2],
    )
    with pytest.warns(ms.EstimationWarning, match="Nobody is in 'I' at s = 0.5"):
        assert set(
            column(ms.transition_probabilities(h, s=0.5, times=4, method="landmark"), "from")
        ) == {"H"}
    with pytest.warns(ms.EstimationWarning, match="Nobody is in 'I' at s = 0.5"):
        result = ms.transition_probabilities(h, s=0.5, times=4, method="landmark", from_state="I")
    assert np.isnan(column(result)).all()


def test_a_time_beyond_follow_up():
    h, times = histories("1,H,D,0,1 | 2,H,,0,3"), [10, 0.5, 3, 3]
    with pytest.warns(ms.EstimationWarning, match=r"time 10, past the end of follow-up \(3\)"):
        result = occupation(h, times)
    close(column(result, "time", to="H"), times)
    close(column(result, to="H"), [np.nan, 1, 1 / 2, 1 / 2])
    close(survival(h, times, extend=True), [1 / 2, 1, 1 / 2, 1 / 2])
    close(column(ms.time_in_state(h, times=3), to="H"), 2)
    close(survival(histories("1,H,D,0,1 | 2,H,D,0,3"), 10), 0)


def test_direct_regression_up_to_and_past_the_last_censoring():
    with pytest.warns(ms.EstimationWarning, match=r"time 10, where follow-up has ended \(3\)"):
        fit = ms.direct_regression(
            histories("1,H,D,0,1 | 2,H,,0,3"), "1", transition="H->D", times=[10, 3]
        )
    close(column(fit), [np.nan, 0])


def test_split_rows():
    whole = histories("1,H,D,0,2 | 2,H,D,0,3 | 3,H,,0,4")
    split = histories("1,H,D,0,2 | 2,H,,0,1 | 2,H,,1,2 | 2,H,D,2,3 | 3,H,,0,2 | 3,H,,2,4")
    replicates = []
    for h, threads in ((whole, 1), (split, 3)):
        assert (h.n_subjects, h.summary()["events"].tolist()) == (3, [2, 1])
        close(survival(h, [2, 3]), [2 / 3, 1 / 3])
        close(variance(occupation(h, [2, 3])), 2 / 27)
        close(column(ms.occurrence_exposure(h)), 2 / 9)
        close(ms.direct_regression(h, "1", transition="H->D", times=3).weights(3)["weight"], 1)
        result = occupation(h, 3, bootstrap=ms.Bootstrap(27_000, seed=1), threads=threads)
        replicates.append(result.replicates()[0].to_numpy())
    assert (replicates[0] == replicates[1]).all()
    close(np.bincount(np.rint(3 * replicates[0]).astype(int)) / 1000, [8, 12, 6, 1], atol=0.25)


def test_recurrent_self_transitions():
    rows = "1,H,H,0,1 | 1,H,H,1,3 | 1,H,,3,4 | 2,H,H,0,2 | 2,H,D,2,2.5 | 3,H,,0,4"
    h = histories(rows, transitions=["H->H", "H->D"])
    close(column(ms.nelson_aalen(h, times=[1, 2, 3]), to="H"), [1 / 3, 2 / 3, 7 / 6])
    close(column(ms.mean_events(h, times=3)), 1)
    close(survival(h, [2, 3]), [1, 2 / 3])
    events = h.to_frame()[["id", "stop", "to"]]
    again = ms.Histories.from_events(
        events, time="stop", state="to", initial="H", transitions=h.transitions
    )
    pd.testing.assert_frame_equal(again.to_frame(), h.to_frame())
    with pytest.raises(
        ms.HistoryError, match=r"(?s)recurrent event.*Subject 1 goes from 'H' to 'H' at 1"
    ):
        histories(rows)


def test_case_weights():
    frame = frame_of("1,H,D,0,1,2 | 2,H,D,0,2,1 | 3,H,,0,3,1 | 4,H,D,0,4,0", "w")
    counts = ms.Histories(frame, weights="w", weight_kind="frequency")
    close(survival(counts, [1, 2]), [1 / 2, 1 / 4])
    for kind in VARIANCES:
        close(variance(occupation(counts, [1, 2], variance=kind), to="H"), [1 / 16, 3 / 64])
    for scale in (1, 0.37):
        sampled = ms.Histories(frame.assign(w=frame["w"] * scale), weights="w")
        close(variance(occupation(sampled, [1, 2]), to="H"), [3 / 32, 7 / 128])
        close(survival(sampled, 4, extend=True), 1 / 4)
    for wrong in (-1, np.inf, np.nan):
        with pytest.raises(ms.HistoryError, match=r"Subject 2 has 'w' = .* \(row 1\)"):
            ms.Histories(frame.assign(w=[1, wrong, 1, 1]), weights="w")


def test_separation_and_collinearity_in_direct_regression():
    frame = frame_of("1,H,D,0,1,1 | 2,H,D,0,3,1 | 3,H,D,0,2,0 | 4,H,,0,5,0 | 5,H,,0,5,1", "x")
    with pytest.warns(ms.EstimationWarning, match="time 1, where the fit has no finite solution"):
        fit = ms.direct_regression(ms.Histories(frame), "x", transition="H->D", times=[1, 3])
    close(column(fit, term="x"), [np.nan, np.log(2)])
    shifted = ms.Histories(frame.assign(x=frame["x"] + 1e6, z=2 * frame["x"], k=7))
    with pytest.warns(ms.EstimationWarning, match="'z' is collinear with 'x'.*\n'k' is constant"):
        other = ms.direct_regression(shifted, "x + z + k", transition="H->D", times=3)
    close(column(other)[1:], [np.log(2), np.nan, np.nan])
    close(column(other, "se", term="x"), column(fit, "se", term="x")[1])


def test_a_factor_level_absent_from_a_landmark_sample_or_a_replicate():
    h = histories(
        "1,H,D,0,1,c | 2,H,D,0,3,a | 3,H,,0,5,a | 4,H,D,0,3,b | 5,H,D,0,3,b | 6,H,,0,5,b", "g"
    )
    boot = ms.Bootstrap(3000, seed=1)
    with pytest.warns(
        ms.EstimationWarning, match=r"(?s)nobody in the sample has 'g\[T.c\]'.*gave no estimate"
    ):
        fit = ms.direct_regression(h, "g", transition="H->D", s=2, times=4, bootstrap=boot)
    close(column(fit), [0, np.log(2), np.nan])
    counts, replicates = draws_of(boot, h), fit.replicates().to_numpy()
    only_a, only_b = (
        (counts == wanted).all(axis=1) for wanted in ([2, 2, 2, 0, 0, 0], [0, 0, 0, 2, 2, 2])
    )
    close(replicates[only_a], [[0, np.nan, np.nan]] * only_a.sum(), 1e-9)
    close(replicates[only_b], np.nan)
    assert fit.usable_replicates().tolist() == np.isfinite(replicates).sum(axis=0).tolist()
    assert fit.usable_replicates()[0] > fit.usable_replicates()[1] > 0


def test_missing_covariates():
    h = histories(
        "1,H,D,0,1,1 | 2,H,D,0,2,0 | 3,H,,0,3,1 | 4,H,,0,1,0 | 4,H,D,1,2.5, | 5,H,,0,3,0 | "
        "6,H,D,0,2,1",
        "x",
    )
    options = {"transition": "H->D", "s": 1, "times": 2.5}
    with pytest.raises(
        ValueError, match=r"'x' is missing in 1 row \(first: subject 4, row 4\), with 1 event"
    ):
        ms.direct_regression(h, "x", **options)
    with pytest.warns(ms.DataWarning, match="Left out 1 subject"):
        fit = ms.direct_regression(h, "x", missing="drop", **options)
    close(column(fit), [0, 0])
    close(survival(h, 2.5), 1 / 3)
    with pytest.warns(ms.EstimationWarning, match="Rows 1 lack a covariate"):
        close(column(fit.predict(pd.DataFrame({"x": [0, None, 1]}))), [0.5, np.nan, 0.5])


def test_integer_state_labels():
    h = histories("1,1,0,0,1 | 1,0,10,1,3 | 2,1,2,0,2 | 3,1,,0,4 | 4,0,,0,4")
    assert h.states == (0, 1, 2, 10)
    with quietly():
        table = ms.transition_probabilities(
            h, times=3, from_state=1, bootstrap=ms.Bootstrap(20, seed=1)
        ).to_frame()
    assert table["to"].dtype.kind == "i"
    assert table["to"].tolist() == [0, 1, 2, 10]
    close(table["estimate"], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
    close(column(occupation(h, 3)), 1 / 4)


def test_many_subjects_with_distinct_times():
    ids = np.arange(1, 100_001)
    h = ms.Histories(pd.DataFrame({"id": ids, "from": "H", "to": "D", "start": 0, "stop": ids}))
    for kind in VARIANCES:
        result = ms.state_occupation(h, variance=kind)
        close(column(result, to="H", time=50_000), 1 / 2)
        close(variance(result, to="H", time=50_000), 1 / 400_000, atol=1e-16)
    banded = ms.state_occupation(h, bootstrap=ms.Bootstrap(200, seed=1))
    close(column(banded, "se", to="H", time=50_000), 400_000**-0.5, rtol=0.2)
    with pytest.raises(ValueError, match=r"80\.0 GB"):
        ms.pseudo_values(h, state="H")
    with pytest.raises(ValueError, match=r"16\.0 GB"):
        ms.state_occupation(h, bootstrap=ms.Bootstrap(10_000, interval="percentile"))
