"""Random plans on random registries breach no rule of their export.

`python tests/disclosure/test_random_plans.py 200` runs that many, and draws every figure.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from export_checker import Checker

from msengine.batch import catalogue
from msengine.cli.main import main

RULES = [
    ({"minimum": 3}, 3, None),
    ({"minimum": 5}, 5, None),
    ({"minimum": 7, "rounding": 5}, 7, 5),
    ({"preset": "opensafely"}, 8, 5),
    ({"preset": "acro"}, 10, None),
]


def life(rng, person, *, recovery, late, step):
    time = rng.uniform(0, 1.5) if late and rng.random() < 0.2 else 0.0
    end = time + rng.uniform(1, 12)
    state = "well"
    if step:
        time, end = np.ceil(np.array([time, end]) / step) * step
    while state != "dead" and time < end:
        rates = {"well": {"ill": 0.2, "dead": 0.08}, "ill": {"dead": 0.2, "well": 0.4 * recovery}}
        waits = {to: rng.exponential(1 / rate) for to, rate in rates[state].items() if rate}
        target = min(waits, key=waits.get)
        stop = time + (np.ceil(waits[target] / step) * step if step else waits[target])
        stay = {"from": state, "to": target if stop <= end else None, "stop": min(stop, end)}
        yield person | stay | {"start": time}
        time, state = stop, target


def registry(rng):
    weights = rng.choice([None, None, "frequency", "sampling"])
    design = {"recovery": rng.random() < 0.3, "late": rng.random() < 0.3}
    design["step"] = rng.choice([0, 0, 0.5])
    rows = []
    for number in range(rng.choice([60, 200, 500])):
        weight = {"frequency": rng.integers(0, 4), "sampling": rng.choice([0.2, 1, 30])}
        person = {
            "id": f"PERSON{number}",
            "arm": rng.integers(2),
            "flag": int(rng.random() < 0.1),
            "region": rng.choice(["east", "north", "west"], p=[0.6, 0.33, 0.07]),
            "age": rng.normal(60, 10),
            "stage": rng.choice(["early", "late", None], p=[0.6, 0.38, 0.02]),
            "weight": weight.get(weights, 1),
        }
        if number == 7:
            person |= {"region": "rarelevel", "weight": 1}
        rows += life(rng, person, **design)
    raw = pd.DataFrame(rows)
    return raw.assign(people=raw["weight"] if weights == "frequency" else 1), weights


def analyses(rng, raw):
    def one(*choices):
        return choices[rng.integers(len(choices))]

    def grid():
        own = np.sort(rng.choice(raw["stop"], 6))
        return one({}, {"times": "1:10:19"}, {"times": [2, 4, 6]}, {"times": [*own[own > 1], 5]})

    def by():
        return one({}, {"by": "arm"}, {"by": "region"}, {"groups": "region"})

    def formula():
        return one("arm + age", "region + age", "arm * flag", "flag")

    profiles = one([{"arm": 0, "flag": 0}, {"arm": 1, "flag": 0}], [{"arm": 1, "flag": 1}])
    profiles = [each | {"age": one(60, raw["age"].iloc[0]), "region": "east"} for each in profiles]
    predictions = [{"function": "predict", "newdata": profiles} | grid()]
    of_models = [{"function": name} for name in ("test", "summary", "hazard_ratios")]
    breaks = {"breaks": one([2, 5], [1, 2, 3, 4, 6, 9])}
    at_risk = {"then": [{"function": "at_risk"}]}
    contrast = {"by": "arm", "then": [{"function": "contrast", "reference": {"arm": 0}}]}
    method = {"method": one("aalen_johansen", "landmark"), "s": one(0, 1, [0, 1])}
    some_of_cox = [*predictions, *of_models, {"function": "residuals"}]
    if rng.random() < 0.5:
        some_of_cox = [{"function": "standardize", "values": {"arm": [0, 1]}} | grid()]
    return [
        ("transition_probabilities", grid() | by() | method | at_risk),
        ("state_occupation", grid() | one(by() | at_risk, contrast) | {"save": True}),
        (one("prevalence", "time_in_state"), grid() | by()),
        ("ever_visited", {"state": "ill"} | grid() | by()),
        ("nelson_aalen", grid() | by() | at_risk),
        ("state_counts", {"times": "1:10:10"} | by()),
        (one("person_time", "occurrence_exposure"), breaks | by()),
        (
            "cox",
            {"formula": formula(), "save": True, "then": of_models} | one({}, {"by": "region"}),
        ),
        ("cox", {"formula": "arm + age", "then": some_of_cox} | one({}, {"strata": "region"})),
        (one("poisson", "parametric"), {"formula": formula(), "then": predictions + of_models}),
        ("fine_gray", {"formula": formula(), "transition": "well->ill"}),
        ("additive", {"formula": one("arm", "arm + age")} | grid()),
        ("direct_regression", {"formula": "arm", "transition": "well->dead", "times": [2, 4, 6]}),
        ("logrank", {"by": one("arm", "region")}),
        ("baseline_table", {"columns": ["age", "flag", "region", "stage"]} | by()),
        one(("pseudo_values", {"times": [3]}), ("time_to_state", {"state": "dead"})),
    ]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value.item() if isinstance(value, np.generic) else value)


def check_plan(seed, folder, count):
    """Returns how many rows were exported, or None if the data did not suit the plan."""
    rng = np.random.default_rng(seed)
    raw, weights = registry(rng)
    raw.drop(columns="people").to_parquet(folder / "secret-registry.parquet")
    section, minimum, rounding = RULES[rng.integers(len(RULES))]
    choices = [each for each in analyses(rng, raw) if each[0] in catalogue.ON_HISTORIES]
    chosen = [
        {"name": f"a{place}", "function": choices[place][0]} | choices[place][1]
        for place in (np.arange(count) + count * seed) % len(choices)
    ]
    plan = {
        "version": int(rng.integers(1, 3)),
        "input": {"path": "secret-registry.parquet"}
        | ({"weights": "weight", "weight_kind": str(weights)} if weights else {}),
        "prepare": [{"function": "split", "breaks": [0.7, 3.3]}] if rng.random() < 0.3 else [],
        "export": section,
        "analysis": chosen,
    }
    (folder / "plan.toml").write_text("\n".join(f"{k} = {toml(v)}" for k, v in plan.items()))
    ran = CliRunner().invoke(main, ["run", str(folder / "plan.toml")], catch_exceptions=False)
    export = folder / "plan-results" / "export"
    if ran.exit_code == 1:
        assert not export.exists()
        return None

    checker = Checker(raw, minimum, rounding, weighted=weights == "sampling")
    checker.files(export)
    unread = set(export.glob("tables/*.parquet"))
    for analysis in chosen:
        steps = {analysis["name"]: analysis["function"]}
        for then in analysis.get("then", []):
            steps[f"{analysis['name']}.{then['function']}"] = then["function"]
        for name, function in steps.items():
            if (file := export / "tables" / f"{name}.parquet").exists():
                unread.remove(file)
                checker.table(pd.read_parquet(file), function, analysis)
    assert not unread
    return checker.checked


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 12])
def test_no_breach(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("msengine.batch.jobs._picture", lambda *_, **__: None)  # They take longest.
    assert check_plan(seed, tmp_path, count=4)


def test_the_checker_finds_breaches_in_what_was_not_cleared():
    import msengine as ms

    raw, _ = registry(np.random.default_rng(1))
    h = ms.Histories(raw)
    checker = Checker(raw.assign(people=1), 5, None, weighted=False)
    with pytest.warns(ms.MsengineWarning):
        tables = {
            "state_occupation": ms.state_occupation(h).to_frame(),
            "person_time": ms.person_time(h, by="region"),
            "cox": ms.cox(h, "region").to_frame(),
            "baseline_table": ms.baseline_table(h, ["region"]).to_frame(),
        }
    for function, table in tables.items():
        with pytest.raises(AssertionError):
            checker.table(table, function, {"function": function, "by": "region"})


if __name__ == "__main__":
    for each in range(int(sys.argv[1])):
        with tempfile.TemporaryDirectory() as scratch:
            print(each, check_plan(each, Path(scratch), count=3), flush=True)
