"""Random plans on random registries breach no rule of their export.

`python tests/disclosure/test_random_plans.py 200` runs that many, and says how much each exported.
"""

import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from export_checker import Checker
from random_plans import registry, write_plan

import msengine as ms
from helpers import quietly
from msengine.cli.main import main


def check_plan(seed, folder, count):
    """Returns the number of rows that each step exported; or why the data did not suit the plan."""
    raw, weights, rules, analyses = write_plan(seed, folder, count)
    with (  # Figures take longest, and are drawn from the tables.
        patch("msengine.batch.jobs._picture", lambda *_, **__: None),
        patch("msengine.batch.report_markup.drawn", lambda *_: ""),
    ):
        ran = CliRunner().invoke(main, ["run", str(folder / "plan.toml")], catch_exceptions=False)
    export = folder / "plan-results" / "export"
    if ran.exit_code == 1:
        assert not export.exists()
        return ran.output

    checker = Checker(raw, *rules, weighted=weights == "sampling")
    checker.files(export)
    unread = set(export.glob("tables/*.parquet"))
    exported = {}
    for analysis in analyses:
        steps = {analysis["name"]: analysis["function"]}
        for then in analysis.get("then", []):
            steps[f"{analysis['name']}.{then['function']}"] = then["function"]
        for name, function in steps.items():
            if (file := export / "tables" / f"{name}.parquet").exists():
                unread.remove(file)
                checker.table(table := pd.read_parquet(file), function, analysis)
                exported[f"{analysis['function']}.{function}"] = len(table)
    assert not unread
    return exported


@pytest.mark.parametrize("seed", [6, 17, 25])
def test_no_breach(seed, tmp_path):
    exported = check_plan(seed, tmp_path, count=3)
    assert isinstance(exported, dict), exported
    assert exported


def test_the_checker_finds_breaches_in_what_was_not_cleared():
    raw, _ = registry(np.random.default_rng(1))
    h = ms.Histories(raw)
    checker = Checker(raw.assign(people=1), 20, None, weighted=False)
    adjusted = {"treatment": "arm", "treatment_formula": "flag", "times": [1, 1.05]}
    calls = {
        "state_occupation": {"times": [1, 1.05]},
        "smoothed_hazards": {"times": [2], "bandwidth": 0.1},
        "adjusted_probabilities": adjusted,
        "person_time": {"by": "region"},
        "cox": {"formula": "region"},
        "baseline_table": {"columns": ["region"]},
    }
    for function, options in calls.items():
        with quietly():
            made = getattr(ms, function)(h, **options)
        table = made if isinstance(made, pd.DataFrame) else made.to_frame()
        with pytest.raises(AssertionError):
            checker.table(table, function, options | {"function": function})


if __name__ == "__main__":
    for each in range(int(sys.argv[1])):
        with tempfile.TemporaryDirectory() as scratch:
            print(each, check_plan(each, Path(scratch), count=3), flush=True)
