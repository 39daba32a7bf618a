"""Numbers at risk, against counts from the raw rows."""

import pickle

import numpy as np
import pytest

import msengine as ms


@pytest.fixture(scope="module")
def stays():
    frame = ms.simulate_registry(300, seed=2).to_frame()
    frame[["start", "stop"]] = np.ceil(frame[["start", "stop"]] * 2) / 2
    return frame[frame["stop"] > frame["start"]].assign(copies=lambda f: f["id"] % 3)


def counted(rows, state, time, begin=0):
    rows = rows[rows["from"] == state]
    if time == begin:
        return rows[(rows["start"] <= time) & (time < rows["stop"])]
    return rows[(rows["start"] < time) & (time <= rows["stop"])]


def histories(stays, **options):
    whole = stays.groupby("id")["id"].transform("size") == 1
    return ms.Histories(
        stays[whole | (stays.groupby("id")["start"].transform("min") == 0)], **options
    )


@pytest.mark.parametrize("kind", ["frequency", "sampling"])
def test_frequencies_count_as_people_and_sampling_weights_do_not(stays, kind):
    h = histories(stays, weights="copies", weight_kind=kind)
    numbers = ms.state_occupation(h.split([1, 2]), by="sex").at_risk([0, 2, 4.5])
    assert len(numbers) == 2 * 2 * 3
    for row in numbers.itertuples():
        copies = counted(stays[stays["sex"] == row.sex], row.state, row.time)["copies"]
        assert row.at_risk == (copies.sum() if kind == "frequency" else (copies > 0).sum())


def test_a_landmark_method_counts_its_own_subjects(stays):
    curves = ms.transition_probabilities(histories(stays), s=2, method="landmark")
    numbers = curves.select(from_state="ill").at_risk([1, 2, 4])
    own = stays[stays["id"].isin(counted(stays, "ill", 2, begin=2)["id"])]
    assert set(numbers["from"]) == {"ill"}
    assert numbers["at_risk"].tolist() == [0, 0, *(len(counted(own, "ill", t, 2)) for t in (2, 4))]


def test_those_left_out_for_missing_values_are_not_counted(stays):
    h = histories(stays.assign(sex=stays["sex"].where(stays["id"] > 50)))
    with pytest.warns(ms.DataWarning):
        numbers = ms.nelson_aalen(h, by="sex", missing="drop").at_risk()
    assert numbers.query("time == 0")["at_risk"].sum() == stays.query("id > 50")["id"].nunique()


def test_the_subjects_are_neither_saved_nor_pickled(stays, tmp_path):
    curves = ms.state_occupation(histories(stays), times=[2])
    curves.save(tmp_path / "curves")
    assert len(pickle.dumps(curves)) < 5000
    for copy in (ms.load(tmp_path / "curves"), pickle.loads(pickle.dumps(curves))):
        with pytest.raises(ValueError, match="loaded results have none"):
            copy.at_risk()
