"""The options that say how a file is read."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import msengine as ms
from msengine.cli.labelling import LABEL_OPTIONS, split_pairs, taken_labels
from msengine.cli.options import Command, Listing, choice, with_options


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


Options = dict[str, tuple[str, dict[str, Any]]]  # each with its help, and its settings for click

_COLUMN = {"metavar": "COLUMN"}
_DESIGN: Options = {
    "weights": ("The column of case weights.", _COLUMN),
    "weight_kind": ("What the weights are.", {"type": choice("sampling", "frequency")}),
    "cluster": ("The column of clusters.", _COLUMN),
}
_HISTORIES: Options = {
    "layout": (
        "How rows are laid out; episodes by default.",
        {"type": choice("episodes", "wide", "events", "msdata", "lexis")},
    ),
    "id": ("The id column.", _COLUMN),
    "from_column": ("Episodes: the state column.", _COLUMN),
    "to_column": ("Episodes: the next-state column.", _COLUMN),
    "start": ("Episodes: the start column.", _COLUMN),
    "stop": ("Episodes: the stop column.", _COLUMN),
    "event": (
        "Wide: a state, its columns, and its codes in a column of causes; repeat it.",
        {"metavar": "STATE=TIME[,STATUS[,CODE]]", "multiple": True},
    ),
    "early_censoring": (
        "Wide: an event that is censored before follow-up ends.",
        {"type": choice("warn", "ignore", "censor")},
    ),
    "status": ("msdata: the status column.", _COLUMN),
    "duration": ("Lexis: the duration column.", _COLUMN),
    "scales": ("Lexis: the columns of the time scales.", {"type": Listing()}),
    "time_column": ("Events: the time column. Lexis: the scale to run on.", _COLUMN),
    "state_column": ("Events: the state column.", _COLUMN),
    "repeated_state": ("Events: what a repeated state means.", {"type": choice("event", "stay")}),
    "initial": ("Wide and events: the starting state, or its column.", {"metavar": "STATE"}),
    "entry": ("Wide and events: when follow-up starts.", {"type": _number_or_column, **_COLUMN}),
    "exit": ("Wide and events: when it ends.", {"type": _number_or_column, **_COLUMN}),
    "transitions": ("Declare the graph, as in 'a->b,b->c'.", {"type": Listing()}),
    "states": ("The states, in order.", {"type": Listing()}),
    "absorbing": ("The absorbing states. Follow-up ends there.", {"type": Listing()}),
    "censored": ("Labels that mean no transition.", {"type": Listing()}),
    **_DESIGN,
    "zero_length": (
        "Repair two transitions at one time.",
        {"type": choice("error", "merge", "earlier", "later")},
    ),
    "shift": ("How far 'earlier' and 'later' move.", {"type": float}),
    "event_at_entry": ("Repair an event at entry.", {"type": choice("error", "count", "exclude")}),
    "gaps": ("Allow gaps in follow-up.", {"type": choice("error", "allow")}),
    "time_tolerance": ("Relative size of rounding in times.", {"type": float}),
}
_VISITS: Options = {
    "layout": (
        "How subjects were sampled; visits by default.",
        {"type": choice("visits", "survey", "cohort")},
    ),
    "id": _HISTORIES["id"],
    "time_column": ("The time of the visit, which is the age in a survey or cohort.", _COLUMN),
    "state_column": ("The state that was seen.", _COLUMN),
    "exact": ("States whose time of entry is exact, such as death.", {"type": Listing()}),
    "sets": (
        "A label that stands for one of several states; may be repeated.",
        {"metavar": "LABEL=STATE,STATE", "multiple": True},
    ),
    "initial_state": ("Everyone's state at time 0.", {"metavar": "STATE"}),
    "birth": ("The calendar time at which the time was 0.", _COLUMN),
    "among": ("Survey: the states that were sampled, if not all living ones.", {"type": Listing()}),
    "onsets": (
        "Cohort: a state, and the recalled age of entry to it; may be repeated.",
        {"metavar": "STATE=COLUMN", "multiple": True},
    ),
    **_DESIGN,
}
_FILE: Options = {
    "encoding": ("The file's encoding, such as cp1252.", {}),
    "separator": ("The character between fields.", {}),
    "decimal": ("The decimal mark.", {"type": choice(".", ",")}),
    "missing_values": ("Further spellings of a gap.", {"type": Listing()}),
    "text_columns": ("Columns to keep as text.", {"type": Listing()}),
    "relabel": ("Replace a label; may be repeated.", {"metavar": "OLD=NEW", "multiple": True}),
    "footer": ("Leave out so many last lines.", {"type": int}),
    "sheet": ("A sheet or a data frame of R, by name or number.", {}),
    "value_labels": ("Value labels in place of codes.", {"type": bool}),
    "catalogue": (
        "SAS: the .sas7bcat file with the value labels.",
        {"type": click.Path(exists=True, dir_okay=False, path_type=Path)},
    ),
    "origin": ("Dates: time 0, as a date, a column or 'entry'.", {}),
    "unit": (
        "Dates and durations: the unit of time.",
        {"type": choice("hours", "days", "weeks", "months", "years")},
    ),
    "times_in": (
        "Numbers: their unit, to convert them to --unit.",
        {"type": choice("hours", "days", "weeks", "months", "years")},
    ),
    "dayfirst": ("Dates: whether 01/02/2020 is in February.", {"type": bool}),
    "date_format": ("Dates: as in '%Y%m%d', or excel, sas or stata.", {}),
    "first_year": ("Dates: the first year that two digits can mean.", {"type": int}),
}
_RENAMED = {
    "from_column": "from_state",
    "to_column": "to_state",
    "time_column": "time",
    "state_column": "state",
}
_LAYOUTS = {
    "episodes": {"from_column", "to_column", "start", "stop"},
    "wide": {"event", "initial", "entry", "exit", "early_censoring"},
    "msdata": {"from_column", "to_column", "start", "stop", "status"},
    "lexis": {"from_column", "to_column", "duration", "scales", "time_column"},
    "events": {"time_column", "state_column", "repeated_state", "initial", "entry", "exit"},
}
_VISIT_LAYOUTS = {"visits": {"exact"}, "survey": {"among"}, "cohort": {"exact", "onsets"}}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _refuse_foreign(given: dict[str, Any], layout: str, layouts: dict[str, set[str]]) -> None:
    if foreign := set(given) & set().union(*layouts.values()) - layouts[layout]:
        raise click.UsageError(f"{_flag(min(foreign))} does not go with --layout {layout}.")


def _for_histories(given: dict[str, Any]) -> None:
    layout = given.get("layout", "episodes")
    _refuse_foreign(given, layout, _LAYOUTS)
    if layout == "wide":
        events = [event.partition("=") for event in given.pop("event", ())]
        if not events or not all(columns for *_, columns in events) or "initial" not in given:
            raise click.UsageError(
                "--layout wide needs --initial STATE and --event STATE=TIME[,STATUS]."
            )
        given["events"] = {state: columns.split(",") for state, _, columns in events}


def _for_visits(given: dict[str, Any]) -> None:
    layout = given.setdefault("layout", "visits")
    _refuse_foreign(given, layout, _VISIT_LAYOUTS)
    if layout != "visits" and "initial_state" not in given:
        raise click.UsageError(f"--layout {layout} needs --initial-state STATE, that at birth.")
    if "onsets" in given:
        given["onsets"] = dict(split_pairs("--onsets", "STATE=COLUMN", given["onsets"]))
    if "sets" in given:
        sets = split_pairs("--sets", "LABEL=STATE,STATE", given["sets"])
        given["sets"] = {name: Listing().convert(text, None, None) for name, text in sets}


def _reads(own: Options, translate: Callable[[dict[str, Any]], None], command: Command) -> Command:
    """Add FILE and the options of `ms.read`. The command gets a function that reads it."""
    reading = own | _FILE

    @functools.wraps(command)
    def wrapped(file: Path, **options: Any) -> None:
        given = {name: value for name in reading if (value := options.pop(name)) not in (None, ())}
        translate(given)
        if "relabel" in given:
            given["relabel"] = dict(split_pairs("--relabel", "OLD=NEW", given["relabel"]))
        given = {_RENAMED.get(name, name): value for name, value in given.items()}
        labels = taken_labels(options)

        def read(reader: Any = None, **extra: Any) -> Any:
            return (reader or ms.read)(file, **given, **extra).label(**labels)

        command(read, **options)

    options = [
        click.option(_flag(name), help=text, **extra) for name, (text, extra) in reading.items()
    ]
    options += LABEL_OPTIONS
    return with_options(
        [click.argument("file", type=click.Path(exists=True, path_type=Path)), *options], wrapped
    )


reads_histories = functools.partial(_reads, _HISTORIES, _for_histories)
reads_visits = functools.partial(_reads, _VISITS, _for_visits)
