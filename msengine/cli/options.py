"""Options that several commands share, and how results leave the program."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import msengine as ms

Command = Callable[..., None]


class Listing(click.ParamType):  # type: ignore[type-arg]
    name = "a,b,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> list[str]:
        return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """Numbers between commas, each of which may be a range first:last:count."""

    name = "1,5,10"

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        numbers: list[float] = []
        try:
            for part in value.split(","):
                first, last, count = part.split(":") if ":" in part else (part, part, 1)
                numbers += (
                    np.linspace(float(first), float(last), int(count)).round(12).tolist()
                    if ":" in part
                    else [float(part)]
                )
        except ValueError:
            self.fail(f"{value!r} is not like 1,5,10 or first:last:count.", param, ctx)
        return numbers


def choice(*values: str) -> Any:
    return click.Choice(values)


def _with(options: list[Any], command: Command) -> Command:
    return functools.reduce(lambda wrapped, option: option(wrapped), reversed(options), command)


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_COLUMN = {"metavar": "COLUMN"}
_READING: dict[str, tuple[str, dict[str, Any]]] = {
    "layout": (
        "How rows are laid out; episodes by default.",
        {"type": choice("episodes", "wide", "events")},
    ),
    "id": ("The id column.", _COLUMN),
    "from_column": ("Episodes: the state column.", _COLUMN),
    "to_column": ("Episodes: the next-state column.", _COLUMN),
    "start": ("Episodes: the start column.", _COLUMN),
    "stop": ("Episodes: the stop column.", _COLUMN),
    "event": (
        "Wide: a state and its columns; repeat it.",
        {"metavar": "STATE=TIME[,STATUS]", "multiple": True},
    ),
    "time_column": ("Events: the time column.", _COLUMN),
    "state_column": ("Events: the state column.", _COLUMN),
    "repeated_state": ("Events: what a repeated state means.", {"type": choice("event", "stay")}),
    "initial": ("Wide and events: the starting state.", {"metavar": "STATE"}),
    "entry": ("Wide and events: when follow-up starts.", {"type": _number_or_column, **_COLUMN}),
    "exit": ("Wide and events: when it ends.", {"type": _number_or_column, **_COLUMN}),
    "transitions": ("Declare the graph, as in 'a->b,b->c'.", {"type": Listing()}),
    "states": ("The states, in order.", {"type": Listing()}),
    "absorbing": ("The absorbing states.", {"type": Listing()}),
    "censored": ("Labels that mean no transition.", {"type": Listing()}),
    "weights": ("The column of case weights.", _COLUMN),
    "weight_kind": ("What the weights are.", {"type": choice("sampling", "frequency")}),
    "cluster": ("The column of clusters.", _COLUMN),
    "zero_length": (
        "Repair two transitions at one time.",
        {"type": choice("error", "merge", "earlier", "later")},
    ),
    "shift": ("How far 'earlier' and 'later' move.", {"type": float}),
    "event_at_entry": ("Repair an event at entry.", {"type": choice("error", "count", "exclude")}),
    "gaps": ("Allow gaps in follow-up.", {"type": choice("error", "allow")}),
    "time_tolerance": ("Relative size of rounding in times.", {"type": float}),
    "encoding": ("The file's encoding, such as cp1252.", {}),
    "separator": ("The character between fields.", {}),
    "decimal": ("The decimal mark.", {"type": choice(".", ",")}),
}
_RENAMED = {
    "from_column": "from_state",
    "to_column": "to_state",
    "time_column": "time",
    "state_column": "state",
}
_LAYOUTS = {
    "episodes": {"from_column", "to_column", "start", "stop"},
    "wide": {"event", "initial", "entry", "exit"},
    "events": {"time_column", "state_column", "repeated_state", "initial", "entry", "exit"},
}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _read(file: Path, given: dict[str, Any]) -> ms.Histories:
    layout = given.get("layout", "episodes")
    if foreign := set(given) & set().union(*_LAYOUTS.values()) - _LAYOUTS[layout]:
        raise click.UsageError(f"{_flag(min(foreign))} does not go with --layout {layout}.")
    if layout == "wide":
        events = [event.partition("=") for event in given.pop("event", ())]
        if not events or not all(columns for *_, columns in events) or "initial" not in given:
            raise click.UsageError(
                "--layout wide needs --initial STATE and --event STATE=TIME[,STATUS]."
            )
        given["events"] = {state: columns.split(",") for state, _, columns in events}
    return ms.read(file, **{_RENAMED.get(name, name): value for name, value in given.items()})


def reads_histories(command: Command) -> Command:
    """Add FILE and the options of `ms.read`. The command gets a function that reads it."""

    @functools.wraps(command)
    def wrapped(file: Path, **options: Any) -> None:
        given = {name: value for name in _READING if (value := options.pop(name)) not in (None, ())}
        command(functools.partial(_read, file, given), **options)

    options = [
        click.option(_flag(name), help=text, **extra) for name, (text, extra) in _READING.items()
    ]
    return _with(
        [click.argument("file", type=click.Path(exists=True, path_type=Path)), *options], wrapped
    )


def _output_path(_: Any, param: Any, path: Path | None) -> Path | None:
    """Checked before the work, which may be long."""
    if path is not None and not path.parent.is_dir():
        raise click.BadParameter(f"The folder {path.parent} does not exist.")
    if (
        path is not None
        and param.name == "plot"
        and path.suffix.lower() not in (".png", ".pdf", ".svg")
    ):
        raise click.BadParameter("The name must end in .png, .pdf or .svg.")
    return path


def output(name: str, text: str) -> Any:
    return click.option(
        name, type=click.Path(dir_okay=False, path_type=Path), callback=_output_path, help=text
    )


def estimates(command: Callable[..., ms.Result | ms.CoxModel]) -> Command:
    """Add the options that all estimators share, and write the result that the command returns."""

    @functools.wraps(command)
    def wrapped(
        *arguments: Any,
        bootstrap: int | None,
        seed: int | None,
        bootstrap_kind: str | None,
        interval: str | None,
        out: Path | None,
        plot: Path | None,
        **options: Any,
    ) -> None:
        settings: dict[str, Any] = {"seed": seed, "kind": bootstrap_kind, "interval": interval}
        settings = {name: value for name, value in settings.items() if value is not None}
        if bootstrap is not None:
            options["bootstrap"] = ms.Bootstrap(bootstrap, **settings)
        elif settings:
            raise click.UsageError("--seed, --bootstrap-kind and --interval need --bootstrap N.")
        given = {name: value for name, value in options.items() if value not in (None, ())}
        result = command(
            *arguments, **given | ({"variance": None} if given.get("variance") == "none" else {})
        )
        for note in (n for n in result.notes if n.startswith(("Standard errors", "Bootstrap"))):
            click.echo(note, err=True)
        write_table(result.to_frame(), out)
        if plot is not None:
            save_plot(result.plot, plot)

    options = [
        click.option(
            "--times",
            type=Numbers(),
            help="Report times, or first:last:count; every jump by default.",
        ),
        click.option("--s", type=Numbers(), help="The starting time, or several; 0 by default."),
        click.option("--by", type=Listing(), help="Columns whose groups are estimated apart."),
        click.option(
            "--bootstrap", type=int, metavar="N", help="Limits and bands from N replicates."
        ),
        click.option("--seed", type=int, help="The bootstrap's seed."),
        click.option("--bootstrap-kind", type=choice("resample", "multiplier")),
        click.option("--interval", type=choice("normal", "percentile")),
        click.option("--confidence-level", type=float, help="0.95 by default."),
        click.option(
            "--inference-times",
            type=int,
            metavar="N",
            help="On a long path, give errors at N times.",
        ),
        click.option(
            "--missing", type=choice("error", "drop"), help="For subjects with missing covariates."
        ),
        click.option("--threads", type=int, help="All usable cores by default."),
        output("--out", "Write the table here, as CSV or .parquet."),
        output("--plot", "Draw the result here, as .png, .pdf or .svg."),
    ]
    return _with(options, wrapped)


def write_table(table: pd.DataFrame, out: Path | None) -> None:
    if out is not None and out.suffix.lower() == ".parquet":
        table.to_parquet(out, index=False)
    else:
        table.to_csv(out or sys.stdout, index=False, lineterminator="\n")


def save_plot(draw: Callable[[], Any], path: Path) -> None:
    """`draw` returns an Axes of the figure to save."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = draw().figure
    figure.savefig(path, dpi=200)
    plt.close(figure)
