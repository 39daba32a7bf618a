"""The record of a benchmark run, the comparison of two, and the peers. No time is checked."""

import zipfile

import click
import formulaic
import numpy as np
import pytest
from click.testing import CliRunner

import msengine as ms
from bench import compare, record, releases, scaling, wide, wide_cases
from bench.cases import our_counts
from bench.measure import Line, growth, ratio, tolerance
from bench.wide_baselines import CoxRefits, DirectRefits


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


@pytest.mark.parametrize("columns", wide.FORMULAS)
def test_the_sweep_has_the_columns_that_it_names(columns):
    assert formulaic.model_matrix(wide.FORMULAS[columns], wide.episodes(1000)).shape[1] == columns


def test_the_wide_baselines_repeat_our_refits():
    frame = wide.episodes(3000)
    h = wide.registry(3000)
    formula = wide.FORMULAS[5]
    counts = our_counts(h, 4).T
    direct = DirectRefits(frame, formula, wide.TIMES)
    cox = CoxRefits(frame, formula)
    breslow = ms.cox(h, formula, ties="breslow", bootstrap=ms.Bootstrap(16, seed=1))
    for fit, replicates in (
        (wide.direct_refits(h, formula, 16), direct(counts, exact=True)),
        (wide.cox_refits(h, formula, 16), cox(counts, exact=True)),
        (breslow, cox(counts)),
    ):
        limits = tolerance(fit.to_frame()["se"].to_numpy())
        assert (np.abs(fit.replicates().to_numpy()[:4] - replicates) < limits).all()


def wheel(folder, version):
    with zipfile.ZipFile(path := folder / "msengine.whl", "w") as archive:
        archive.writestr("msengine/__init__.py", f'__version__ = "{version}"')
    return path


def test_a_release_runs_in_place_of_this_source(tmp_path):
    source = releases.unpacked_release(wheel(tmp_path, "0.2.0"), tmp_path)
    script = "import msengine; print(msengine.__version__)"
    assert releases.run_under(source, "-c", script, cwd=releases.ROOT).strip() == "0.2.0"
    assert releases.unpacked_release(source, tmp_path) == source


def test_another_release_is_refused(tmp_path):
    with pytest.raises(click.UsageError, match=r"msengine\.whl is no checkout or wheel"):
        releases.unpacked_release(wheel(tmp_path, "0.1.0"), tmp_path)


def test_outside_a_clone_the_release_is_skipped(tmp_path, monkeypatch):
    monkeypatch.setattr(releases, "ROOT", tmp_path)
    (line,) = wide_cases.against_release("W3", releases.unpacked_release(None, tmp_path))
    assert (line.name, line.figure) == ("W3", "skipped")
