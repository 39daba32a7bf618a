import io

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from commands import run
from helpers import close, matches
from msengine.cli import demo
from real_data import colon, colon_wide, expected, mgus2, prothr


def table(*arguments):
    return pd.read_csv(io.StringIO(run(*arguments).stdout))


def saved(frame, folder):
    frame.to_csv(folder / "data.csv", index=False)
    return folder / "data.csv"


def joined(values):
    return ",".join(map(str, values.unique()))


@pytest.mark.parametrize(
    ("data", "name", "formula", "transition", "s", "times"),
    [
        (colon, "colon_aalen_johansen", "age + rx", "healthy->dead", 0, "365:1825:5"),
        (prothr, "prothr_aalen_johansen", "treat", "low->normal", 0, "500,1000"),
        (mgus2, "mgus2_cumulative_incidence", "sex", "mgus->dead", 840, "900,960"),
    ],
)
def test_the_main_job_on_real_files(tmp_path, data, name, formula, transition, s, times):
    file, wanted = saved(data().to_frame(), tmp_path), expected(name)
    assert table("check", file)["events"].tolist() == data().summary()["events"].tolist()
    matches(
        table("probabilities", file, "--s", joined(wanted["s"]), "--times", joined(wanted["time"])),
        wanted,
        se="se_ij",
    )
    run(
        "regress",
        file,
        "--formula",
        formula,
        "--transition",
        transition,
        "--s",
        s,
        "--times",
        times,
        "--bootstrap",
        50,
        "--seed",
        1,
        "--out",
        tmp_path / "fit.csv",
        "--plot",
        tmp_path / "fit.png",
    )
    assert pd.read_csv(tmp_path / "fit.csv").notna().all(axis=None)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_wide_file(tmp_path):
    layout = [
        "--layout",
        "wide",
        "--initial",
        "healthy",
        "--event",
        "ill=ill_time,ill",
        "--event",
        "dead=death_time,dead",
    ]
    wanted = expected("colon_aalen_johansen").query("s == 0")
    found = table(
        "probabilities",
        saved(colon_wide(), tmp_path),
        *layout,
        "--occupation",
        "--times",
        joined(wanted["time"]),
    )
    matches(found, wanted, se="se_ij")


def test_faults_are_a_table_and_advice_is_in_flags(tmp_path):
    file = tmp_path / "faulty.csv"
    file.write_text("id,from,to,start,stop\n1,H,,0,1\n1,H,D,2,3\n")
    result = run("check", file, code=1)
    assert result.stdout == "fault,id,row\ngap,1,2\n"
    assert "pass --gaps allow" in result.stderr
    assert (
        "--extend carries" not in run("probabilities", file, "--gaps", "allow", "--times", 9).stderr
    )
    assert "--from-column" in run("check", file, "--from-column", "state", code=1).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--times", "1;2"], "not like 1,5,10"),
        (["--seed", "1"], "need --bootstrap"),
        (["--out", "absent/table.csv"], "does not exist"),
        (["--initial", "H"], "does not go with --layout episodes"),
    ],
)
def test_misused_options(tmp_path, arguments, message):
    assert (
        message
        in run("probabilities", saved(colon().to_frame(), tmp_path), *arguments, code=2).stderr
    )


def test_the_demo_lands_near_the_truth(tmp_path, monkeypatch):
    panels = {}
    save_plot = demo.save_plot

    def keep_panels(draw, path):
        save_plot(lambda: panels.setdefault(path.stem, draw()), path)

    monkeypatch.setattr(demo, "save_plot", keep_panels)
    log = run("demo", "--out", tmp_path, "--n", 5000).stderr
    assert log.endswith(f"The report is {tmp_path.resolve() / 'report.html'}.\n")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img ") == 3
    for name in ("probabilities", "occupation", "effects"):
        found = pd.read_csv(tmp_path / f"{name}.csv")
        assert ((found["estimate"] - found["truth"]).abs() < 4 * found["se"]).all()
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    drawn = [panel.lines[-1].get_ydata() for panel in panels["effects"].figure.axes]
    close(np.log(drawn).ravel(), pd.read_csv(tmp_path / "effects.csv")["truth"])


@pytest.mark.slow
def test_the_study_writes_its_tables_and_figures(tmp_path):
    run("study", "--out", tmp_path, "--trials", 4, "--bootstrap", 16)
    accuracy = pd.read_csv(tmp_path / "accuracy.csv")
    assert len(accuracy) == 18
    assert (accuracy["bias"].abs() < 3 * accuracy["mean_se"]).all()
    assert {path.name for path in tmp_path.iterdir()} == {
        "accuracy.csv",
        "paths.csv",
        "figure2.png",
        "figure3.png",
    }


def test_cox_coefficients_and_predictions(tmp_path):
    file, profiles = saved(colon().to_frame(), tmp_path), tmp_path / "profiles.csv"
    profiles.write_text("age\n50\n70\n")
    found = table(
        "cox", file, "--formula", "age", "--formula", "ill->dead: age + sex", "--clock", "reset"
    )
    formulas = {"healthy->ill": "age", "healthy->dead": "age", "ill->dead": "age + sex"}
    matches(found, ms.cox(colon(), formulas, clock="reset").to_frame(), se="se")
    predicted = (
        ms.cox(colon(), "age").predict(pd.DataFrame({"age": [50, 70]}), times=900).to_frame()
    )
    close(
        table("cox", file, "--formula", "age", "--predict", profiles, "--times", 900)["se"],
        predicted["se"],
    )
