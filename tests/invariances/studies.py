"""One cohort and the questions put to it, written down in many ways that must not matter."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

import msengine as ms
from helpers import ILLNESS_DEATH, random_cohort

SUBJECTS = 160
LAST_ID = 999
ALIVE = "alive"  # A visit that finds a subject in some living state.
COLUMNS = (
    *("id", "from", "to", "start", "stop", "w", "ward"),
    *("age", "sex", "place", "arm", "attained", "visit", "seen"),
)
ODD_NAMES = (
    *("Patient no.", "state (from)", "état→", "t.start", "2nd time", "1/p", "centre #"),
    *("Age (yrs.)", "ph.ecog", "lambda", "trial-arm", "âge atteint", "day of visit", "y ~ x"),
)
PROFILES = pd.DataFrame(
    [
        (45, 0, "north"),
        (62, 1, "south"),
        (62, 0, "north"),
        (45, 0, "north"),  # The same as the first.
        (120, 1, "south"),  # Far outside the data.
    ],
    columns=["age", "sex", "place"],
)


@dataclass(frozen=True)
class Cohort:
    """What was observed. Whole times are tied, and the others are continuous."""

    seed: int
    tied: bool
    late: bool
    weights: str | None  # the `weight_kind`
    clustered: bool
    recovery: bool


@lru_cache
def episodes_of(cohort):
    graph = [*ILLNESS_DEATH, ("I", "H")] if cohort.recovery else ILLNESS_DEATH
    rows = random_cohort(
        cohort.seed, SUBJECTS, graph, tied=cohort.tied, late=cohort.late, weights="whole"
    )
    subject = rows["id"].to_numpy()
    generator = np.random.default_rng(cohort.seed)

    def levels(count):
        return generator.permutation(SUBJECTS)[subject] % count

    # Age and ward go with the first row's length, so that splines and frailties find something.
    length = (rows["stop"] - rows["start"]).groupby(subject).transform("first").clip(upper=4)
    rows["age"] = (60 + 8 * rows["x"] - 3 * length).round()
    rows["ward"] = (5 * length).round() + levels(5)
    rows["sex"] = levels(2)
    rows["arm"] = levels(2)
    rows["place"] = np.array(["north", "south"])[levels(2)]
    rows = rows.drop(columns=["x", "g", "family"])
    return rows.astype(dict.fromkeys(rows.select_dtypes("number"), float))


def visits_of(episodes):
    """Each subject is seen at the start and at the end of every row."""
    first = episodes.drop_duplicates("id")
    opening = first.assign(visit=first["start"], seen=first["from"])
    closing = episodes.assign(visit=episodes["stop"], seen=episodes["to"].fillna(episodes["from"]))
    return pd.concat([opening, closing], ignore_index=True)


@dataclass(frozen=True)
class Study:
    """A cohort as one user holds it. The defaults are the plain way, which others must match.

    Estimators get their data, times and names from here, and `plainly` turns their tables back.
    """

    cohort: Cohort
    shuffle: int | None = None  # a seed for the order of rows and columns
    text_ids: bool = False  # in the same order
    reversed_ids: bool = False
    cuts: tuple[float, ...] = ()  # times at which rows are split
    origin: float = 0.0  # what the plain time 0 is called, before any change of unit
    unit: float = 1.0  # how many of these units make a plain one
    weight_scale: float = 1.0
    repeated: bool = False  # copies of subjects stand in for frequencies
    dtype: str = "float64"  # of the columns and arguments that hold whole numbers
    names: tuple[str, ...] = COLUMNS
    asked_times: tuple[float, ...] = (2, 3, 5)
    asked_landmarks: tuple[float, ...] = (0, 1)
    asked_profiles: tuple[int, ...] = (0, 1)
    by_arm: bool = False
    only_arm: int | None = None
    reloaded: bool = False

    def name(self, column):
        return self.names[COLUMNS.index(column)]

    def formula(self, text):
        """A formula or condition, with the columns as this study calls them."""

        def spelled(word):
            name = self.name(word[0])
            return name if name == word[0] else f"`{name}`"

        return re.sub(rf"\b({'|'.join(COLUMNS)})\b", spelled, text)

    def at(self, times):
        """Points in time."""
        return self._typed(self._clock(np.asarray(times, dtype=float)))

    def lasting(self, lengths):
        """Lengths of time, which have no origin."""
        return self._typed(self.unit * np.asarray(lengths, dtype=float))

    @property
    def times(self):
        return self.at(self.asked_times)

    @property
    def landmarks(self):
        return self.at(self.asked_landmarks)

    @property
    def profiles(self):
        """With the scale `attained` as it reads at the plain time 0."""
        rows = PROFILES.iloc[list(self.asked_profiles)].astype({"age": float, "sex": float})
        return self._written(rows.assign(attained=self.unit * rows["age"]))

    @property
    def histories(self):
        return _histories_of(self)

    def _histories(self):
        rows = self._weighted(self._split(episodes_of(self.cohort)))
        rows = rows.assign(
            start=self._clock(rows["start"]),
            stop=self._clock(rows["stop"]),
            attained=self.unit * (rows["age"] + rows.groupby("id")["start"].transform("min")),
        )
        h = ms.Histories(
            self._filed(rows),
            id=self.name("id"),
            from_state=self.name("from"),
            to_state=self.name("to"),
            start=self.name("start"),
            stop=self.name("stop"),
            states=["H", "I", "D"],
            **self._design,
        )
        return h if self.only_arm is None else h.subset(self.formula(f"arm == {self.only_arm}"))

    def _weighted(self, rows):
        if self.repeated:
            rows = rows.loc[rows.index.repeat(rows["w"].astype(int))]
            rows = rows.assign(id=rows["id"] + SUBJECTS * rows.groupby(level=0).cumcount())
        return rows.assign(w=self.weight_scale * rows["w"])

    @property
    def _design(self):
        weighted = self.cohort.weights is not None and not self.repeated
        return {
            "weights": self.name("w") if weighted else None,
            "weight_kind": self.cohort.weights or "sampling",
            "cluster": self.name("ward") if self.cohort.clustered else None,
        }

    @property
    def with_scale(self):
        """The histories with a second time scale, the attained age."""
        return self.histories.add_scale(self.name("attained"), at_entry=self.name("attained"))

    @property
    def visits(self):
        """The cohort as panel data. A cut is a visit that only confirms that a subject lives."""
        episodes = episodes_of(self.cohort)
        rows = [visits_of(episodes)]
        for cut in self.cuts:
            rows.append(episodes.query("start < @cut < stop").assign(visit=cut, seen=ALIVE))
        rows = pd.concat(rows, ignore_index=True).drop(columns=["from", "to", "start", "stop"])
        rows = self._weighted(rows)
        rows["visit"] = self._clock(rows["visit"])
        if self.only_arm is not None:
            rows = rows[rows["arm"] == self.only_arm]
        return ms.Visits(
            self._filed(rows),
            id=self.name("id"),
            time=self.name("visit"),
            state=self.name("seen"),
            exact="D",
            sets={ALIVE: ["H", "I"]},
            **self._design,
        )

    def plainly(self, table):
        """A table with the plain study's names and ids. Its numbers are left as they are."""
        plain = dict(zip(self.names, COLUMNS, strict=True))
        odd = sorted(set(self.names) - set(COLUMNS), key=len, reverse=True)
        table = table.rename(columns=plain)
        for column in {"term", "scale"} & set(table):
            for name in odd:
                spelled = f"`?{re.escape(name)}`?"
                table[column] = table[column].str.replace(spelled, plain[name], regex=True)
        if "id" in table:
            table["id"] = self._plain_ids(table["id"])
            table = table[table["id"] < SUBJECTS].copy()  # A subject stands for its copies.
        return table

    def _clock(self, times):
        return self.unit * (self.origin + times)

    def _split(self, rows):
        for cut in self.cuts:
            crossing = (rows["start"] < cut) & (cut < rows["stop"])
            before = rows[crossing].assign(stop=float(cut), to=None)
            after = rows.assign(start=rows["start"].mask(crossing, cut))
            rows = pd.concat([before, after], ignore_index=True)
        return rows

    def _filed(self, rows):
        rows = rows.reset_index(drop=True)
        if self.reversed_ids:
            rows["id"] = LAST_ID - rows["id"]
        if self.text_ids:
            rows["id"] = rows["id"].map("P{:04.0f}".format)
        if self.shuffle is not None:
            rows = rows.sample(frac=1, random_state=self.shuffle)
            rows = rows.sample(frac=1, random_state=self.shuffle, axis="columns")
        return self._written(rows)

    def _plain_ids(self, ids):
        numbers = (ids.str.removeprefix("P") if self.text_ids else ids).astype(int)
        return LAST_ID - numbers if self.reversed_ids else numbers

    def _written(self, rows):
        if self.dtype != "float64":
            whole = [name for name in rows.select_dtypes("number") if self._fits(rows[name])]
            rows = rows.astype(dict.fromkeys(whole, self.dtype))
        return rows.rename(columns=dict(zip(COLUMNS, self.names, strict=True)))

    def _typed(self, numbers):
        return (numbers.astype(self.dtype.lower()) if self._fits(numbers) else numbers)[()]

    def _fits(self, numbers):
        numbers = np.asarray(numbers)
        with np.errstate(invalid="ignore"):
            return np.array_equal(numbers.astype(self.dtype.lower()), numbers)


_histories_of = lru_cache(Study._histories)  # Equal studies share theirs, across estimators.
