"""Random registries with rare levels, states and transitions, and random plans for them."""

import json

import numpy as np
import pandas as pd

RULES = [
    ({"minimum": 3}, 3, None),
    ({"minimum": 5}, 5, None),
    ({"minimum": 7, "rounding": 5}, 7, 5),
    ({"preset": "opensafely"}, 8, 5),
    ({"preset": "acro"}, 10, None),
]
INPUT = "secret-registry.parquet"
LIFE_TABLE = pd.DataFrame({"age": [0, 60, 80], "rate": [0.005, 0.01, 0.03]})


def life(rng, person, rates, *, late, step):
    time = rng.uniform(0, 1.5) if late and rng.random() < 0.2 else 0.0
    end = time + rng.uniform(1, 12)
    state = "well"
    if step:
        time, end = np.ceil(np.array([time, end]) / step) * step
    while state in rates and time < end:
        waits = {to: rng.exponential(1 / rate) for to, rate in rates[state].items() if rate}
        target = min(waits, key=waits.get)
        stop = time + (np.ceil(waits[target] / step) * step if step else waits[target])
        stay = {"from": state, "to": target if stop <= end else None, "stop": min(stop, end)}
        yield person | stay | {"start": time}
        time, state = stop, target


def registry(rng, *, for_visits=False):
    """The stays, with the number of `people` for each; and the kind of their weights."""
    weights = rng.choice([None, None, "frequency", "sampling"])
    design = {"late": rng.random() < 0.3, "step": rng.choice([0, 0, 0.5])}
    rates = {
        "well": {"ill": 0.2, "dead": rng.choice([0.08, 0.08, 0.004])},
        "ill": {"dead": 0.2, "well": rng.choice([0, 0, 0.01, 0.4])},
    }
    rates["well"]["gone"] = 0 if for_visits else rng.choice([0, 0.003, 0.03])
    rows = []
    for number in range(rng.choice([60, 200, 500])):
        weight = {"frequency": rng.integers(0, 4), "sampling": rng.choice([0.2, 1, 30])}
        person = {
            "id": f"PERSON{number}",
            "clinic": f"CLINIC{rng.integers(40)}",
            "arm": rng.integers(2),
            "flag": int(rng.random() < 0.1),
            "region": rng.choice(["east", "north", "west"], p=[0.6, 0.33, 0.07]),
            "age": rng.normal(60, 10),
            "year": rng.uniform(2000, 2010),
            "stage": rng.choice(["early", "late", None], p=[0.6, 0.38, 0.02]),
            "treated_at": rng.exponential(40),
            "weight": weight.get(weights, 1),
        }
        if number == 7:
            person |= {"region": "rarelevel", "weight": 1}
        rows += life(rng, person, rates, **design)
    raw = pd.DataFrame(rows)
    return raw.assign(people=raw["weight"] if weights == "frequency" else 1), weights


def with_drug(stays):
    """What a join of the times of treatment makes of them."""
    before = stays[stays["start"] < stays["treated_at"]]
    before = before.assign(
        to=before["to"].where(before["stop"] <= before["treated_at"]),
        stop=np.minimum(before["stop"], before["treated_at"]),
    )
    after = stays[stays["stop"] > stays["treated_at"]]
    after = after.assign(start=np.maximum(after["start"], after["treated_at"]))
    both = pd.concat([before.assign(drug=0), after.assign(drug=1)])
    return both.sort_values(["id", "start"], ignore_index=True)


def visits_of(stays):
    """One at each entry and at the end of each stay."""
    opening = stays.drop_duplicates("id")
    return pd.concat(
        [
            opening.assign(time=opening["start"], state=opening["from"]),
            stays.assign(time=stays["stop"], state=stays["to"].fillna(stays["from"])),
        ]
    ).drop(columns=["from", "to", "start", "stop"])


class Analyses:
    """Each method gives pairs of a function and its options."""

    def __init__(self, rng, raw):
        self.rng = rng
        self.raw = raw

    def one(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def grid(self):
        own = np.sort(self.rng.choice(self.raw["stop"], 6))
        lists = ("1:10:19", [2, 4, 6], [*own[own > 1], 5])
        return self.one({}, *({"times": times} for times in lists))

    def by(self):
        return self.one({}, {"by": "arm"}, {"by": "region"}, {"groups": "region"})

    def formula(self, *others):
        return {"formula": self.one("arm + age", "region + age", "arm * flag", "flag", *others)}

    def profiles(self):
        cells = self.one([{"arm": 0, "flag": 0}, {"arm": 1, "flag": 0}], [{"arm": 1, "flag": 1}])
        age = self.one(60, 60, self.raw["age"].iloc[0])
        return {"newdata": [each | {"age": age, "region": "east"} for each in cells]}

    def predict(self):
        return {"function": "predict"} | self.profiles() | self.grid()

    def standardize(self):
        return {"function": "standardize", "values": {"arm": [0, 1]}} | self.grid()

    def nonparametric(self):
        one, grid, by = self.one, self.grid, self.by
        at_risk = then("at_risk")
        contrast = {"by": "arm"} | then(CONTRAST)
        method = {"method": one("aalen_johansen", "landmark"), "s": one(0, 1, [0, 1])}
        valued = one({}, {"discount": 0.03, "state_values": {"well": 1, "ill": one(1, 0.5)}})
        later = one({}, {"s": 1, "from_state": "well"})
        return [
            ("transition_probabilities", grid() | by() | method | at_risk),
            ("state_occupation", grid() | one(by() | at_risk, contrast) | {"save": True}),
            one(("prevalence", grid() | by()), ("time_in_state", valued | grid() | by())),
            ("ever_visited", {"state": one("ill", "dead")} | later | grid() | by()),
            (one("nelson_aalen", "mean_events"), grid() | by() | at_risk),
            ("smoothed_hazards", {"bandwidth": one(0.3, 2)} | grid() | by()),
            ("state_counts", {"times": "1:10:10"} | by()),
            (
                one("person_time", "occurrence_exposure"),
                {"breaks": one([2, 5], [1, 2, 3, 4, 6, 9])} | by(),
            ),
            one(("logrank", {"by": one("arm", "region")}), ("gray_test", {"by": "arm"} | ILL)),
            ("baseline_table", {"columns": ["age", "flag", "region", "stage"]} | by()),
            one(("pseudo_values", {"times": [3]}), ("time_to_state", {"state": "dead"} | by())),
        ]

    def models(self):
        one = self.one
        tables = ("test", "summary", "hazard_ratios")
        curve = {"function": "hazard_ratios", "variable": "age", "reference": 60}
        follows = one([self.predict(), "residuals"], [self.standardize(), curve])
        judged = {"function": "accuracy", "transition": "well->dead", "times": [2, 2.5, 5]}
        judged["calibration_groups"] = one(2, 10)
        spline = {"family": "royston_parmar", "knots": 1, "transitions": "well->ill"}
        parts = [{"function": name, "of": "accuracy"} for name in ("calibration", "summary")]
        return [
            ("cox", self.formula("drug") | then(*tables) | one({"save": True}, {"by": "region"})),
            ("cox", {"formula": "arm + age"} | then(*follows) | one({}, {"strata": "region"})),
            ("cox", {"formula": "age"} | then(judged, *parts, "concordance")),
            one(
                ("poisson", self.formula() | then(self.predict(), *tables)),
                ("parametric", self.formula() | then(self.predict(), *tables)),
                ("parametric", self.formula() | spline | then("knots", *tables)),
                ("parametric", self.formula() | {"family": "lognormal"} | then("time_ratios")),
            ),
            ("fine_gray", self.formula() | ILL | one({}, {"s": 2}) | then(*tables)),
            (
                "fine_gray",
                {"formula": "arm + age"} | ILL | then(self.predict(), self.standardize()),
            ),
            ("additive", {"formula": one("arm", "arm + age")} | self.grid()),
            ("direct_regression", {"formula": "arm", "transition": "well->dead", "times": [2, 4]}),
        ]

    def adjusted(self):
        one = self.one
        treatment = {
            "treatment": "arm",
            "treatment_formula": one("age", "age + flag", "flag + region"),
        }
        treatment |= one({}, {"among": "age > 62"}, {"s": 1}, {"groups": "region"})
        regions = {"treatment": "region", "levels": ["east", one("north", "west")]}
        tables = ("balance", "summary")
        return [
            (
                "adjusted_probabilities",
                treatment | self.grid() | then(CONTRAST, *tables, "weights"),
            ),
            ("adjusted_probabilities", treatment | {"outcome_formula": "age", "times": [1, 2, 5]}),
            ("adjusted_probabilities", regions | {"treatment_formula": "arm"} | then(*tables)),
        ]

    def population(self):
        one, by = self.one, self.by
        scale = {"age": "attained", "events": "dead"}
        rates = {"life_table": {"path": "rates.csv"}}
        table = rates | scale
        standard = {"standard": {'"0-59"': 1, '"60+"': 1}}
        narrowed = one({}, standard, {"window": [2006, 2012]}, standard | {"window": [2003, 2020]})
        return [
            ("net_survival", table | narrowed | self.grid() | by()),
            one(("expected_survival", table | self.grid()), ("life_years_lost", {"times": [3, 6]})),
            one(("standardized_ratios", table | by()), ("standardized_rates", scale | standard)),
            (
                "excess_hazards",
                {"formula": "arm + flag", "transitions": "ill->dead", "age": "attained"} | rates,
            ),
        ]

    def of_histories(self):
        return [*self.nonparametric(), *self.models(), *self.adjusted(), *self.population()]

    def of_visits(self):
        pairs = sorted(set(self.raw.dropna(subset="to")[["from", "to"]].itertuples(index=False)))
        model = {"transitions": ["->".join(pair) for pair in pairs]}
        model["formula"] = self.one("arm", "flag")
        expectancy = {"function": "life_expectancy", "horizon": 20} | self.profiles()
        predict = self.predict() | {"times": [2, 4, 6]}
        return [("panel", model | then("hazard_ratios", expectancy, predict, "observed_expected"))]


ILL = {"transition": "well->ill"}
CONTRAST = {"function": "contrast", "reference": {"arm": 0}}


def then(*steps):
    return {"then": [{"function": step} if isinstance(step, str) else step for step in steps]}


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value.item() if isinstance(value, np.generic) else value)


def _preparations(rng):
    scales = {"attained": "age", "period": "year"}
    steps = [{"function": "join", "table": "drugs", "kind": "ever", "name": "drug"}]
    steps += [{"function": "add_scale", "name": n, "at_entry": f"{n}_0"} for n in scales]
    return steps + [{"function": "split", "breaks": [0.7, 3.3]}] * (rng.random() < 0.3)


def write_plan(seed, folder, count):
    """Returns the rows that the plan analyses, the kind of their weights, its rules and analyses.

    One seed in 13 has visits. The others take their turns through the analyses of histories.
    """
    rng = np.random.default_rng(seed)
    has_visits = seed % 13 == 12
    stays, weights = registry(rng, for_visits=has_visits)
    section, *rules = RULES[rng.integers(len(RULES))]
    is_clustered = rng.random() < 0.3 and weights != "frequency"
    source = {"path": INPUT} | ({"cluster": "clinic"} if is_clustered else {})
    source |= {"weights": "weight", "weight_kind": str(weights)} if weights else {}
    plan = {"version": 2, "input": source, "export": section}
    given = stays.drop(columns=["people", "treated_at"])
    raw = stays
    if has_visits:
        visits_of(given).to_parquet(folder / INPUT)
        source |= {"layout": "visits", "exact": "dead"}
        choices = Analyses(rng, raw).of_visits()
    else:
        entry = stays.groupby("id")["start"].transform("min")
        given = given.assign(attained_0=given["age"] + entry, period_0=given["year"] + entry)
        given.to_parquet(folder / INPUT)
        stays[["id", "treated_at"]].drop_duplicates().to_parquet(folder / "drugs.parquet")
        LIFE_TABLE.to_csv(folder / "rates.csv", index=False)
        plan["tables"] = {"drugs": {"path": "drugs.parquet", "time": "treated_at"}}
        plan["prepare"] = _preparations(rng)
        raw = with_drug(stays)
        choices = Analyses(rng, raw).of_histories()
    plan["analysis"] = [
        {"name": f"a{place}", "function": choices[place][0]} | choices[place][1]
        for place in np.unique((np.arange(count) + count * seed) % len(choices))
    ]
    # The lone member of a level would separate the arms of a treatment model.
    if not has_visits and (rng.random() < 0.2 or "flag + region" in str(plan["analysis"])):
        plan["prepare"].append(
            {"function": "subset", "condition": (kept := "region != 'rarelevel'")}
        )
        raw = raw.query(kept)
    (folder / "plan.toml").write_text("\n".join(f"{k} = {toml(v)}" for k, v in plan.items()))
    return raw, weights, rules, plan["analysis"]
