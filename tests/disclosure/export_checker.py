"""An output checker that knows the raw rows and the exported files, and nothing of msengine."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

SECRETS = ("PERSON", "rarelevel", "secret-registry", "sha256", "[input]")
CURVES = {
    *("transition_probabilities", "state_occupation", "prevalence", "time_in_state"),
    *("ever_visited", "nelson_aalen", "state_counts", "direct_regression", "additive"),
    *("predict", "standardize", "contrast", "adjusted_probabilities"),
}
MODELS = {"cox", "poisson", "parametric", "fine_gray", "hazard_ratios"}
GROUPS = ("arm", "region")


class Checker:
    """`raw` has the columns id, from, to, start, stop, people and the covariates."""

    def __init__(self, raw, minimum, rounding, weighted):
        self.raw = raw[raw["people"] > 0]
        self.minimum = minimum
        self.rounding = rounding
        self.weighted = weighted
        self.checked = 0  # numbers that were shown

    def people(self, rows):
        return rows.drop_duplicates("id")["people"].sum()

    def none_or_enough(self, count, what):
        assert not 0 < count < self.minimum, f"{what}: {count}"

    def enough(self, rows, what):
        assert self.people(rows) >= self.minimum, f"{what}: {self.people(rows)}"

    def count(self, shown, what):
        self.none_or_enough(shown, what)
        assert not self.rounding or shown % self.rounding == 0, f"{what} is not rounded"

    def groups(self, table, columns, also=()):
        """Each part of a table, with the rows of its people."""
        keys = [name for name in (*columns, *also) if name in table]
        for values, part in table.groupby(keys) if keys else [((), table)]:
            rows = self.raw
            for name, value in zip(keys, values, strict=True):
                rows = rows[rows[name] == value] if name in columns else rows
            self.enough(rows, f"a group that is named, {values}")
            yield part, rows

    def files(self, folder):
        sheet = pd.read_csv(folder / "checker-sheet.csv")
        names = {f.relative_to(folder).as_posix() for f in folder.rglob("*") if f.is_file()}
        assert names == set(sheet.loc[sheet["status"].str.startswith("cleared"), "file"])
        assert not sheet["withheld"].str.contains("could not be checked").any()
        assert sheet["rule"].str.contains(f"minimum count of {self.minimum}").all()
        lone = self.raw[self.raw["people"] < self.minimum]  # A frequency can be enough alone.
        values = np.unique(lone[["start", "stop", "age"]])
        # With fewer than six digits, an estimate can match someone's value by chance.
        own = {f"{value:.6f}"[:-1] for value in values[values >= 1] if round(value, 4) != value}
        for name in names:
            file = folder / name
            assert file.suffix in (".csv", ".parquet", ".png", ".html", ".json"), name
            text = name + file.read_bytes().decode("latin-1")
            text = re.sub(r'base64,[^"]*', "", text)
            assert not [secret for secret in (*SECRETS, str(folder.parent)) if secret in text], name
            if file.suffix in (".html", ".json"):
                assert not re.search(r"\d (subjects?|events?|people)\b", text), name
                assert not own & set(re.findall(r"\d+\.\d{5}", text)), name
            if file.suffix == ".parquet":
                numbers = pd.read_parquet(file).select_dtypes("float").to_numpy().ravel()
                assert not np.isin(numbers, values[values.round(4) != values]).any(), name

    def steps(self, rows, times, begin, pairs=None):
        events = rows.dropna(subset="to")
        for after, until in pairwise([begin, *sorted(set(times))]):
            step = events[(events["stop"] > after) & (events["stop"] <= until)]
            for pair, moves in step.groupby(["from", "to"]):
                if pairs is None or pair in pairs:
                    self.enough(moves, f"{pair} in ({after}, {until}]")
            for present in (
                rows[(rows["start"] <= until) & (until < rows["stop"])],
                rows[(rows["start"] < until) & (until <= rows["stop"])],
            ):
                for state, members in present.groupby("from"):
                    if pairs is None or state in [origin for origin, _ in pairs]:
                        self.enough(members, f"at risk in {state} at {until}")

    def curves(self, table, function, options, columns):
        at_landmark = options.get("method") == "landmark" or function in (
            "direct_regression",
            "adjusted_probabilities",
        )
        for part, rows in self.groups(table, columns, ["s", "from"] if at_landmark else ["s"]):
            s = part["s"].iloc[0] if "s" in part else -np.inf
            if at_landmark:
                there = (rows["start"] <= s) & (s < rows["stop"])
                there &= rows["from"] == part["from"].iloc[0]
                rows = rows[rows["id"].isin(rows.loc[there, "id"])]
            self.enough(rows[rows["stop"] >= part["time"].max()], "remaining at the last time")
            pairs = None
            if function in ("nelson_aalen", "additive"):
                pairs = set(zip(part["from"], part["to"], strict=True))
            # Each of these columns gives curves of its own levels.
            apart = re.findall("arm|region", str([options.get(n) for n in ("strata", "treatment")]))
            if function in ("direct_regression", "additive"):
                apart = re.findall("arm|region", options["formula"])
            for some in [rows, *(level for name in apart for _, level in rows.groupby(name))]:
                self.steps(some, part["time"], s, pairs)
            for shown in part.get("count", []):
                self.count(shown, "a state's count")

    def at_risk(self, table, columns):
        for part, _ in self.groups(table, columns, ["s", "from", "state"]):
            for shown in part["at_risk"]:
                self.count(shown, "a number at risk")
            for change in [] if self.rounding else np.abs(np.diff(part["at_risk"])):
                self.none_or_enough(change, "a change in the number at risk")

    def rates(self, table, options, columns):
        edges = np.array([-np.inf, *options.get("breaks", []), np.inf])
        for part, rows in self.groups(table, columns):
            for cell in part.to_dict("records"):
                low = cell.get("band_start", cell.get("current_time", -np.inf))
                assert {low, cell.get("time", np.inf)} <= set(edges)
                high = (
                    edges[edges > low][0] if low > -np.inf or "time" not in cell else cell["time"]
                )
                inside = rows[(rows["from"] == cell["from"]) & (rows["stop"] > low)]
                inside = inside[inside["start"] < high]
                self.enough(inside, "those behind some person-time")
                events = inside[(inside["to"] == cell["to"]) & (inside["stop"] <= high)]
                derived = [
                    cell.get(n, np.nan) for n in ("rate", "estimate", "se", "lower", "upper")
                ]
                if np.isnan(cell["events"]):
                    assert np.isnan(derived).all()
                    continue
                self.count(cell["events"], "a number of events")
                self.none_or_enough(self.people(events), "those with events")
                implied = cell.get("rate", cell.get("estimate")) * cell["person_time"]
                assert np.isclose(implied, cell["events"])

    def coefficients(self, table, function, columns):
        for part, rows in self.groups(table, columns):
            blank = part[part["estimate"].isna()]
            assert blank.reindex(columns=["se", "lower", "upper", "p_value"]).isna().all(axis=None)
            for cell in part.dropna(subset="estimate").to_dict("records"):
                events = rows[rows["to"] == cell["to"]]
                if function != "fine_gray":
                    events = events[events["from"] == cell["from"]]
                self.enough(events, f"the events behind {cell['term']}")
                for factor in cell["term"].split(":"):
                    if level := re.fullmatch(r"region\[T\.(\w+)\]", factor):
                        for value in (level[1], rows["region"].min()):
                            self.enough(events[events["region"] == value], cell["term"])
                    elif factor in ("arm", "flag"):
                        for value in (0, 1):
                            self.enough(events[events[factor] == value], cell["term"])
                if cell["term"] == "arm:flag":
                    for _, some in events.groupby(["arm", "flag"]):
                        self.enough(some, "a cell of an interaction")

    def tests(self, table, columns):
        for part, rows in self.groups(table, columns):
            for cell in part.dropna(subset=["from", "to"]).to_dict("records"):
                events = rows[(rows["from"] == cell["from"]) & (rows["to"] == cell["to"])]
                self.enough(events, "the events behind a test")

    def baseline(self, table, columns):
        for whole, _ in self.groups(table, columns):
            for count in whole["count"].dropna():
                self.count(count, "a baseline count")
            assert whole.loc[whole["count"].isna(), "percent"].isna().all()
            sizes = whole[whole["kind"] == "subjects"].set_index("group")["count"]
            if self.rounding:
                continue
            lines = whole[whole["kind"] != "subjects"]
            for (group, _), part in lines.groupby(["group", "variable"]):
                self.none_or_enough(sizes[group] - part["count"].sum(), "the rest of a column")
                for cell in part[part["kind"] == "level"].dropna(subset="percent").itertuples():
                    # The percentage gives the number with a value, and so the number without.
                    if cell.percent > 0 and not self.weighted:
                        is_shown = part.loc[part["kind"] == "missing", "count"].notna().all()
                        assert is_shown, "a percentage beside a hidden number of missing values"
            for _, part in whole.groupby(["variable", "kind", "level"], dropna=False):
                counts = part.set_index("group")["count"]
                if "Overall" in counts and len(counts) > 1:
                    rest = counts["Overall"] - counts.drop("Overall").sum()
                    self.none_or_enough(rest, "the rest of a line")

    def table(self, table, function, options):
        """`options` are those of the estimator, also for what follows from it."""
        self.checked += len(table)
        grouping = str([options.get("by"), options.get("groups")])
        columns = [name for name in GROUPS if name in grouping]
        if function in CURVES:
            self.curves(table, function, options, columns)
        elif function in MODELS:
            self.coefficients(table, options["function"], columns)
        elif function in ("person_time", "occurrence_exposure"):
            self.rates(table, options, columns)
        elif function in ("logrank", "test", "summary"):
            self.tests(table, columns)
        elif function == "at_risk":
            self.at_risk(table, columns)
        else:
            assert function == "baseline_table", f"{function} must not be exported"
            self.baseline(table, columns)
