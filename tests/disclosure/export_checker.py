"""An output checker that knows the raw rows and the exported files, and nothing of msengine."""

import re
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

SECRETS = ("PERSON", "CLINIC", "rarelevel", "secret-registry", "sha256", "[input]")
OF_STATES = {
    *("transition_probabilities", "state_occupation", "prevalence", "time_in_state"),
    *("ever_visited", "state_counts", "direct_regression", "predict", "standardize"),
    *("adjusted_probabilities", "accuracy"),
}
OF_TRANSITIONS = {"nelson_aalen", "additive", "mean_events", "smoothed_hazards"}
OF_DEATHS = {"net_survival", "expected_survival", "life_years_lost"}
MODELS = {"cox", "poisson", "parametric", "fine_gray", "excess_hazards", "panel"}
GROUPS = ("arm", "region")
FINAL = ("dead", "gone")


def at(rows, time):
    return rows[(rows["start"] <= time) & (time < rows["stop"])]


def cohort(rows, s, state):
    """Those who are in the state at s, from then on."""
    there = at(rows, s)
    return rows[rows["id"].isin(there.loc[there["from"] == state, "id"]) & (rows["stop"] > s)]


def until_entry(rows, state):
    inside = ((rows["from"] == state) | (rows["to"] == state)).groupby(rows["id"]).cumsum()
    return rows[(rows["from"] != state) & (inside <= (rows["to"] == state))]


def between(rows, after, until):
    return rows[(rows["stop"] > after) & (rows["stop"] <= until) & rows["to"].notna()]


def subsets(things):
    return [list(some) for size in range(len(things)) for some in combinations(things, size + 1)]


class Checker:
    """`raw` has the columns id, from, to, start, stop, people and the covariates."""

    def __init__(self, raw, minimum, rounding, weighted):
        raw = raw.assign(id=pd.factorize(raw["id"])[0])
        self.copies = raw.groupby("id")["people"].first().to_numpy()
        self.raw = raw[raw["people"] > 0].astype({"from": object, "to": object})
        self.minimum = minimum
        self.rounding = rounding
        self.weighted = weighted

    def people(self, rows):
        return self.copies[np.unique(rows["id"])].sum()

    def none_or_enough(self, count, what):
        assert not 0 < count < self.minimum, f"{what}: {count}"

    def enough(self, rows, what):
        assert self.people(rows) >= self.minimum, f"{what}: {self.people(rows)}"

    def nobody_or_enough(self, rows, what):
        self.none_or_enough(self.people(rows), what)

    def count(self, shown, what):
        self.none_or_enough(shown, what)
        assert not self.rounding or shown % self.rounding == 0, f"{what} is not rounded"

    def groups(self, table, columns, also=()):
        """Each part of a table, with the rows of its people."""
        keys = [name for name in dict.fromkeys([*columns, *also]) if name in table]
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

    def remaining(self, rows, times, states, unshown=(), s=None):
        """A state without a curve, which never holds enough, counts with the others like it."""
        for state in states:
            own = rows[rows["from"] == state]
            scarce = state in unshown and all(self.people(at(own, t)) < self.minimum for t in times)
            own = rows[rows["from"].isin(unshown)] if scarce else own
            for time in times:
                self.nobody_or_enough(at(own, time), f"at risk in {state} after {time}")
                before = own[(own["start"] < time) & (time <= own["stop"])]
                if time != s:  # What came before a landmark is no part of its curves.
                    self.nobody_or_enough(before, f"at risk in {state} at {time}")

    def steps(self, moves, times, begin, what):
        for after, until in pairwise([begin, *times]):
            self.nobody_or_enough(between(moves, after, until), f"{what} in ({after}, {until}]")

    def sums_of_states(self, rows, shown, times, s):
        """The step of any sum of curves rests on those who enter or leave those states."""
        moves = rows.dropna(subset="to")
        for some in subsets(shown):
            self.steps(moves[moves["from"].isin(some) != moves["to"].isin(some)], times, s, some)

    def reached_from(self, state):
        reached = {state}
        for _ in range(3):
            reached |= set(self.raw.loc[self.raw["from"].isin(reached), "to"].dropna())
        return reached

    def compared(self, rows, options, s, state):
        """The rows of an adjusted comparison, and those of each arm."""
        rows = cohort(rows, s, state)
        rows = rows.query(options["among"]) if "among" in options else rows
        levels = options.get("levels", rows[options["treatment"]].unique())
        return rows, [rows[rows[options["treatment"]] == level] for level in levels]

    def states(self, table, function, options, columns):
        estimator = options["function"]
        at_landmark = options.get("method") == "landmark" or function == "accuracy"
        at_landmark |= estimator in ("direct_regression", "adjusted_probabilities", "ever_visited")
        # Each of these columns gives curves of its own levels.
        apart = [options.get("strata"), estimator == "direct_regression" and options["formula"]]
        for part, rows in self.groups(table, columns, ["s", "from"]):
            s = part["s"].iloc[0] if "s" in part else -np.inf
            origin = part["from"].iloc[0] if "from" in part else None
            shown = list(part["to"].unique()) if "to" in part else ["well", "ill"]
            unshown = {"well", "ill"} - set(shown)
            if options.get("state_values") == {"well": 1, "ill": 1}:  # The total mixes the two.
                unshown = {"well", "ill"}
            times = sorted(set(part["time"]))
            rows = rows[rows["stop"] > s]
            if origin is not None:
                rows = cohort(rows, s, origin) if at_landmark else rows
                rows = rows[rows["from"].isin(self.reached_from(origin))]
            if estimator == "fine_gray" and function != "accuracy":
                rows = until_entry(rows, shown[0])
            self.enough(rows[rows["stop"] >= times[-1]], "remaining at the last time")
            names = re.findall("arm|region", str(apart))
            parts = [level for name in names for _, level in rows.groupby(name)]
            if estimator == "adjusted_probabilities":
                parts = self.compared(rows, options, s, origin)[1]
                for arm in parts:
                    self.enough(arm, "an arm")
            for some in [rows, *parts]:
                self.remaining(some, times, ["well", "ill"], unshown, s)
                if "state_values" in options:
                    ends = some[["from", "to"]].map(lambda end: options["state_values"].get(end, 0))
                    self.steps(some[ends["from"] != ends["to"]], times, s, "a change of value")
                elif function == "state_counts":  # Those of the living step with censorings too.
                    self.sums_of_states(
                        some, [state for state in shown if state in FINAL], times, s
                    )
                else:
                    self.sums_of_states(some, shown, times, s)
            if function == "prevalence":
                self.steps(rows[rows["to"].isin(FINAL)], times, s, "the deaths")
            if function == "ever_visited":
                entering = until_entry(rows, shown[0])
                self.steps(entering[entering["to"] == shown[0]], times, s, "first visits")
            for count in part.get("count", []):
                self.count(count, "a state's count")
            if "count" in part and not (self.rounding or self.weighted):
                for change in part.groupby("to")["count"].diff().abs().dropna():
                    self.none_or_enough(change, "a change in a state's count")

    def transitions(self, table, function, options, columns):
        apart = re.findall("arm|region", options.get("formula", ""))
        for part, rows in self.groups(table, columns, ["from", "to"]):
            origin, target = part[["from", "to"]].iloc[0]
            times = sorted(set(part["time"]))
            for some in [rows, *(level for name in apart for _, level in rows.groupby(name))]:
                self.remaining(some, times, [origin])
                events = some[(some["from"] == origin) & (some["to"] == target)]
                if function != "smoothed_hazards":
                    self.steps(events, times, -np.inf, target)
                    continue
                width = options["bandwidth"]
                for time in times:
                    self.nobody_or_enough(between(events, time - width, time + width), "a kernel")
                for shift in (-width, width):
                    self.steps(events, np.add(times, shift), -np.inf, "the edge of a kernel")

    def deaths(self, table, options, columns):
        for part, rows in self.groups(table, columns):
            times = sorted(set(part["time"]))
            if "window" in options:
                opens, closes = (year - rows["year"] for year in options["window"])
                to = rows["to"].where(rows["stop"] <= closes)
                rows = rows.assign(start=np.maximum(rows["start"], opens), to=to)
                rows = rows.assign(stop=np.minimum(rows["stop"], closes)).query("stop > start")
            bands = [band for _, band in rows.groupby(rows["age"] < 60) if "standard" in options]
            for some in [rows, *bands]:
                self.remaining(some, times, ["well", "ill"])
            causes = FINAL if "cause" in part else ["dead"]
            for cause in causes:
                self.steps(rows[rows["to"] == cause], times, 0, cause)

    def balance(self, table, options, columns):
        for part, rows in self.groups(table, columns, ["s", "from"]):
            s, origin = part[["s", "from"]].iloc[0]
            for arm in self.compared(rows, options, s, origin)[1]:
                self.enough(arm := at(arm, s), "an arm")
                levels = re.findall(r"region\[T\.(\w+)\]", " ".join(part.get("term", [])))
                cells = [arm["region"] == level for level in levels]
                cells += [~arm["region"].isin(levels)] if levels else []
                if "flag" in list(part.get("term", [])):
                    cells += [arm["flag"] == 0, arm["flag"] == 1]
                for cell in cells:
                    self.nobody_or_enough(arm[cell], "a level in an arm")
            for count in part.filter(["subjects", "effective_size"]).stack().dropna():
                self.count(count, "the size of an arm")

    def outcomes(self, table, options, columns):
        """Of accuracy. With age alone in the model, the groups of risk are runs of age."""
        for part, rows in self.groups(table, columns, ["s", "from", "to"]):
            counts = part.filter(["subjects", "cases", "controls", "censored"])
            for count in counts.stack():
                self.count(count, "a count of outcomes")
            if "cases" in part and not self.rounding:
                for change in counts.diff().abs().stack():
                    self.none_or_enough(change, "a change in the outcomes")
            if "predicted" not in part or self.rounding or self.weighted:
                continue
            rows = cohort(rows, *part[["s", "from"]].iloc[0])
            ends = rows.groupby("id").tail(1).sort_values("age")
            for point in part.itertuples():  # Some run of so many people must fit it.
                is_case = (ends["to"] == point.to) & (ends["stop"] <= point.time)
                cases = np.repeat(is_case.to_numpy(), ends["people"])
                runs = np.convolve(cases, np.ones(int(point.subjects)), "valid")
                assert point.estimate == 0 or runs.max() >= self.minimum, "the cases of a point"

    def ratio_curves(self, table, columns):
        for part, rows in self.groups(table, columns, ["from", "to"]):
            origin, target = part[["from", "to"]].iloc[0]
            events = rows[rows["to"] == target]
            events = (
                events if origin == "well" and target == "ill" else events[events["from"] == origin]
            )
            self.enough(events[events["age"] <= part["value"].min()], "the events below a curve")
            self.enough(events[events["age"] >= part["value"].max()], "the events above a curve")

    def quantiles(self, table, columns):
        for part, rows in self.groups(table, columns):
            for time in part[["estimate", "lower", "upper"]].stack().dropna():
                assert round(time, 2) == time
                self.enough(rows[rows["stop"] > time], "those beyond a quantile")
                self.enough(
                    between(rows[rows["to"] == "dead"], time - 0.51, time + 0.5), "a quantile"
                )

    def ratios(self, table, columns):
        for part, rows in self.groups(table, columns):
            for count in part.filter(["observed", "events"]).stack().dropna():
                self.count(count, "a number of deaths")
                self.nobody_or_enough(rows[rows["to"] == "dead"], "the deaths of a group")
            assert (
                part.loc[part.filter(["observed", "events"]).isna().any(axis=1), "estimate"]
                .isna()
                .all()
            )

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

    def coefficients(self, table, options, columns):
        function = options["function"]
        s = options.get("s", -np.inf)
        for part, rows in self.groups(table, columns):
            blank = part[part["estimate"].isna()]
            assert blank.reindex(columns=["se", "lower", "upper", "p_value"]).isna().all(axis=None)
            for cell in part.dropna(subset="estimate").to_dict("records"):
                events = rows[rows["to"] == cell["to"]]
                if function == "fine_gray":
                    events = until_entry(rows[rows["stop"] > s], cell["to"])
                    events = events[events["to"] == cell["to"]]
                else:
                    events = events[events["from"] == cell["from"]]
                self.enough(events, f"the events behind {cell['term']}")
                for factor in cell["term"].split(":"):
                    if level := re.fullmatch(r"region\[T\.(\w+)\]", factor):
                        for value in (level[1], rows["region"].min()):
                            self.enough(events[events["region"] == value], cell["term"])
                    elif factor in ("arm", "flag", "drug"):
                        for value in (0, 1):
                            self.enough(events[events[factor] == value], cell["term"])
                if cell["term"] == "arm:flag":
                    for _, some in events.groupby(["arm", "flag"]):
                        self.enough(some, "a cell of an interaction")

    def tests(self, table, columns, by_any_route):
        for part, rows in self.groups(table, columns):
            for cell in part.dropna(subset=["from", "to"]).to_dict("records"):
                events = rows[rows["to"] == cell["to"]]
                events = events if by_any_route else events[events["from"] == cell["from"]]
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
        grouping = str([options.get("by"), options.get("groups")])
        columns = [name for name in GROUPS if name in grouping]
        estimator = options["function"]
        if function == "contrast":  # Its groups share one grid, so the reference needs it too.
            function = estimator
            table = pd.concat([table, table.assign(arm=0)])
        if function in OF_STATES:
            self.states(table, function, options, columns)
        elif function in OF_TRANSITIONS:
            self.transitions(table, function, options, columns)
        elif function in OF_DEATHS:
            self.deaths(table, options, columns)
        elif "value" in table:
            self.ratio_curves(table, columns)
        elif function in (*MODELS, "hazard_ratios", "time_ratios"):
            self.coefficients(table, options, columns)
        elif function in ("person_time", "occurrence_exposure"):
            self.rates(table, options, columns)
        elif function in ("standardized_ratios", "standardized_rates"):
            self.ratios(table, columns)
        elif estimator == "adjusted_probabilities" and function in ("balance", "summary"):
            self.balance(table, options, columns)
        elif function == "calibration" or "cases" in table:
            self.outcomes(table, options, columns)
        elif function in ("logrank", "gray_test", "test", "summary", "concordance"):
            self.tests(table, columns, by_any_route="gray" in estimator)
        elif function == "life_expectancy":
            for pair, moves in self.raw.groupby(["from", "to"]):
                self.enough(moves, f"the moves {pair} behind a life expectancy")
        elif function == "time_to_state":
            self.quantiles(table, columns)
        elif function == "at_risk":
            self.at_risk(table, columns)
        else:
            assert function == "baseline_table", f"{function} must not be exported"
            self.baseline(table, columns)
