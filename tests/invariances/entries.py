"""What an entry in the table of estimators is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

import msengine as ms


class Change(Enum):
    """What must not matter."""

    ROW_ORDER = auto()
    ID_ORDER = auto()
    SPLIT_ROWS = auto()
    ORIGIN = auto()
    UNIT = auto()
    WEIGHT_SCALE = auto()
    REPEATED_ROWS = auto()
    NUMBER_TYPE = auto()
    NAMES = auto()
    OTHER_TIMES = auto()
    OTHER_PROFILES = auto()
    SUBSET = auto()
    SAVING = auto()


@dataclass(frozen=True)
class Exempt:
    """Changes that do matter: to an estimator, or only to some answers, columns or terms."""

    changes: list[Change]
    reason: str
    answers: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    terms: str | None = None  # a regular expression

    @property
    def whole(self):
        return not (self.answers or self.columns or self.terms)


@dataclass(frozen=True)
class Answer:
    """A table that a result gives, and the units of its numbers."""

    ask: Callable = lambda result, study: result
    power: int = 0  # of time in the estimates: 1 for a time in state, and -1 for a rate
    durations: bool = False  # `time` holds lengths of time, and not points
    totals: tuple[str, ...] = ()  # columns that are sums of weights


@dataclass(frozen=True, eq=False)
class Estimator:
    function: Callable
    variant: str = ""
    options: Callable = lambda study: {}
    answers: dict[str, Answer] = field(default_factory=lambda: {"to_frame": Answer()})
    data: Callable = lambda study: study.histories
    cohorts: dict[str, list] = field(default_factory=dict)  # the fields of `Cohort` that it takes
    exempt: list[Exempt] = field(default_factory=list)
    tolerance: float = 1e-7  # Newton's method stops at 1e-8, and errors are from its last step.

    def __str__(self):
        return f"{self.function.__name__}-{self.variant}".strip("-")


def table(**units):
    return {"to_frame": Answer(**units)}


def calls(*methods, **units):
    """The answers of methods that need no arguments."""
    return {
        method: Answer(lambda result, _, method=method: getattr(result, method)(), **units)
        for method in methods
    }


def bootstrap(kind="resample"):
    return ms.Bootstrap(4, seed=1, kind=kind)


# The cohorts that some estimators need.

SIMPLE = {"weights": ["frequency", None], "clustered": [False]}
UNWEIGHTED = {"weights": [None], "clustered": [False]}
RECURRENT = {"recovery": [True]}
COMMON_START = {"late": [False]}

# Exemptions that several estimators share.

DRAWN = Exempt(
    [Change.ID_ORDER, Change.REPEATED_ROWS, Change.SUBSET],
    "A seed deals its draws to the whole sample's units, in the order of their ids.",
)
MODEL_BASED = Exempt([Change.WEIGHT_SCALE], "This variance takes weights as counts of subjects.")
COMPARES_GROUPS = Exempt([Change.SUBSET], "Its groups are compared, and not estimated apart.")
POOLED_OVER_TIMES = Exempt([Change.OTHER_TIMES], "A constant effect is pooled over the times.")
LEARNED_FROM_ALL = Exempt([Change.SUBSET], "The basis is learned from all groups together.")
NO_WEIGHTS = Exempt([Change.WEIGHT_SCALE, Change.REPEATED_ROWS], "The model takes no weights.")


def needs_data(*answers):
    return Exempt([Change.SAVING], "A model is saved without its subjects.", answers=answers)


def drawn(*answers):
    return Exempt(DRAWN.changes, DRAWN.reason, answers=answers)


def per_unit_of_time(terms):
    reason = "These coefficients are in the unit of time. The predictions pin them."
    return Exempt([Change.UNIT], reason, terms=terms)


DENSITY = Exempt(
    [Change.UNIT], "The density of an exact time has a unit.", columns=("loglik", "aic")
)


# Options and answers that several estimators share.


def curves(d):
    return {"s": d.landmarks, "times": d.times}


def from_start(d):
    return {"s": d.at(0), "times": d.times}


def covariates(d, formula="age + sex"):
    return {"formula": d.formula(formula)}


PREDICT = {"predict": Answer(lambda model, d: model.predict(d.profiles, **from_start(d)))}
PREDICTIONS = PREDICT | {
    "time_in_state": Answer(
        lambda model, d: model.time_in_state(d.profiles, s=d.at(1), times=d.times), power=1
    )
}
MID_STAY = {
    "predict mid-stay": Answer(
        lambda model, d: model.predict(
            d.profiles, from_state="I", entered=d.at(0), s=d.at(1), times=d.times
        )
    )
}
HAZARDS = {
    "cumulative_hazards": Answer(
        lambda model, d: model.cumulative_hazards(d.profiles, times=d.times)
    )
}
SMOOTH_HAZARDS = {
    "cumulative_hazards": Answer(
        lambda model, d: model.cumulative_hazards(d.profiles, **from_start(d))
    )
}
