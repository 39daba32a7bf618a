"""The options that put a command's output under the rules of an export."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import pandas as pd

    from msengine.disclosure.rules import Rules
    from msengine.results.exported import Exported

export_options = [
    click.option(
        "--export",
        metavar="RULES",
        help="Write only what passes a minimum count, such as 5, or a preset: statistics_denmark, "
        "opensafely or acro.",
    ),
    click.option(
        "--export-rounding", type=int, metavar="N", help="Round its counts to a multiple of N."
    ),
]


def rules_from(export: str | None, rounding: int | None) -> Rules | None:
    if export is None:
        if rounding is not None:
            raise click.UsageError("--export-rounding needs --export.")
        return None
    from msengine.disclosure.rules import Rules

    try:
        if export.isdecimal():
            return Rules.of(int(export), rounding)
        return Rules.of(None, rounding, export)
    except ValueError as error:
        raise click.UsageError(f"--export takes a minimum count or a preset. {error}") from None


def current_rules() -> Rules | None:
    """Those of the command that is running, for what it writes besides its result."""
    given = click.get_current_context().params
    return rules_from(given["export"], given["export_rounding"])


@contextmanager
def warnings_held_back(rules: Rules | None) -> Iterator[None]:
    """They name subjects, and a command's messages are often kept with its output."""
    from msengine.exceptions import collecting_warnings

    if rules is None:
        yield
        return
    with collecting_warnings() as warned:
        yield
    if warned:
        click.echo("Warnings are withheld. Run this without --export to read them.", err=True)


def announce(cleared: Exported, *files: Path | None) -> tuple[pd.DataFrame, Path] | None:
    """Say what was withheld. If there are files, give their sheet and where it belongs."""
    from msengine.disclosure.sheets import SHEET
    from msengine.results.exported import sheet_of

    click.echo("\n".join(cleared.notes), err=True)
    if not (named := [file for file in files if file is not None]):
        return None
    written = [file.name for file in named if file.exists()]
    return sheet_of(cleared, written or [named[0].name]), named[0].with_name(
        f"{named[0].stem}.{SHEET}"
    )
