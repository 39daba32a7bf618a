"""The record of a benchmark run, and the comparison of two. Nothing here is timed."""

import pytest
from click.testing import CliRunner

from bench import compare, record, scaling
from bench.measure import Line, growth, ratio


def speed(theirs, difference=0.0):
    return ratio("B1", "curves", 1.0, "NumPy", theirs, 50, difference, 1e-10)


def compared(folder, old, new):
    for name, lines in (("old", old), ("new", new)):
        record.write(folder / name, {"cores": len(lines)}, lines)
    return CliRunner().invoke(compare.main, [str(folder / "old"), str(folder / "new")])


def test_a_run_is_read_as_it_was_written(tmp_path):
    lines = [speed(60), Line("B9", "R msm is not installed", None, "")]
    record.write(tmp_path / "run", {"cores": 2}, lines)
    assert record.read(tmp_path / "run") == ({"cores": 2}, lines)


@pytest.mark.parametrize(
    ("old", "new", "worse"),
    [
        (speed(60), speed(55), False),
        (speed(60), speed(120), False),
        (speed(120), speed(60), True),
        (speed(52), speed(48), True),
        (speed(60), speed(90, difference=1e-3), True),
        (growth("B1", "growth", 1, 5), growth("B1", "growth", 1, 10), True),
        (growth("B1", "growth", 1, 10), growth("B1", "growth", 1, 5), False),
    ],
)
def test_a_regression_sets_the_exit_code(tmp_path, old, new, worse):
    result = compared(tmp_path, [old], [new])
    assert (result.exit_code, "WORSE" in result.output) == (worse, worse)


def test_other_machines_and_unmatched_figures_are_pointed_out(tmp_path):
    result = compared(tmp_path, [speed(60)], [speed(60), growth("B1", "growth", 1, 5)])
    assert result.exit_code == 0
    assert "cores: 1, then 2" in result.output
    assert "in one run only" in result.output


@pytest.mark.parametrize("command", [compare.main, scaling.main])
@pytest.mark.parametrize("text", ["B1 60x", "[]", '{"format": 2}', '{"format": 1}'])
def test_other_files_are_refused_by_name(tmp_path, command, text):
    (path := tmp_path / "notes.txt").write_text(text)
    result = CliRunner().invoke(command, [str(path), str(path)])
    assert result.exit_code == 2
    assert "notes.txt is no run of format 1" in result.output
