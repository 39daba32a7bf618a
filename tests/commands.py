"""Running the command line, and plans to run it on."""

import numpy as np
from click.testing import CliRunner

import msengine as ms
from msengine.cli.main import main

SMALL_PLAN = """
[input]
path = "registry.parquet"
[[analysis]]
name = "curves"
function = "nelson_aalen"
times = [5]
save = true
"""


PLAN = """
seed = 7
[input]
path = "registry.parquet"

[[analysis]]
name = "curves"
function = "transition_probabilities"
by = "region"
s = [0, 2]
times = "4:8:3"
bootstrap = 48

[[analysis]]
name = "hazards"
function = "cox"
formula = "age + sex"
by = "region"
save = true
[[analysis.then]]
function = "predict"
newdata = [{age = 60, sex = 1}]
times = [5]
"""


def planned(folder, text=PLAN, n=900, regions=("north", "south"), change=lambda frame: frame):
    frame = ms.simulate_registry(n, seed=1).to_frame()
    frame["region"] = np.array(regions)[frame["id"] % len(regions)]
    change(frame).to_parquet(folder / "registry.parquet")
    (folder / "plan.toml").write_text(text, encoding="utf-8")
    return folder / "plan.toml"


def tables_in(out):
    found = {file.name: file.read_bytes() for file in (out / "tables").iterdir()}
    assert found
    return found


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result
