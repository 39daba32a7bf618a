"""The options that give labels, and what a command says of its result on the screen."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import click

LABEL_OPTIONS = [
    click.option(
        "--label", multiple=True, metavar="COLUMN=TEXT", help="A column's label; may be repeated."
    ),
    click.option(
        "--label-level",
        multiple=True,
        metavar="COLUMN:VALUE=TEXT",
        help="The label of one of its values; may be repeated.",
    ),
    click.option(
        "--label-state",
        multiple=True,
        metavar="STATE=TEXT",
        help="A state's label; may be repeated.",
    ),
    click.option("--time-unit", help="What to call the unit of the times, as in days."),
]


def split_pairs(
    flag: str, form: str, given: Iterable[str], separator: str = "="
) -> list[list[str]]:
    pairs = [each.split(separator, 1) for each in given]
    if any(len(pair) < 2 for pair in pairs):
        raise click.UsageError(f"{flag} takes {form}.")
    return pairs


def taken_labels(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `label`, which are removed from a command's options."""
    levels: dict[str, dict[str, str]] = {}
    form = ("--label-level", "COLUMN:VALUE=TEXT")
    for column, rest in split_pairs(*form, options.pop("label_level"), ":"):
        levels.setdefault(column, {}).update(dict(split_pairs(*form, [rest])))
    return {
        "columns": dict(split_pairs("--label", "COLUMN=TEXT", options.pop("label"))),
        "levels": levels,
        "states": dict(split_pairs("--label-state", "STATE=TEXT", options.pop("label_state"))),
        "time_unit": options.pop("time_unit"),
    }


def explain(result: Any) -> None:
    """Ratios are printed as people read them, since the CSV table holds their logs."""
    from msengine.results.report import naming_of

    naming = naming_of(result)
    if naming.exponentiated:
        click.echo(repr(result), err=True)
    else:
        for note in result.notes:
            if note.startswith(("Standard errors", "Bootstrap")):
                click.echo(note, err=True)
    meaning = naming.quantity if naming.exponentiated else naming.estimate
    click.echo(f"In the table, 'estimate' is the {meaning[:1].lower()}{meaning[1:]}.", err=True)
