"""Options that several commands share, and how results leave the program."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import msengine as ms
from msengine.cli.exporting import announce, export_options, rules_from, warnings_held_back
from msengine.cli.labelling import explain

if TYPE_CHECKING:
    import pandas as pd

Command = Callable[..., None]


class Listing(click.ParamType):  # type: ignore[type-arg]
    name = "a,b,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> list[str]:
        return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """Numbers between commas, each of which may be a range first:last:count."""

    name = "1,5,10"

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        from msengine.data.times import parse_times

        try:
            return parse_times(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def choice(*values: str) -> Any:
    return click.Choice(values)


def with_options(options: list[Any], command: Command) -> Command:
    return functools.reduce(lambda wrapped, option: option(wrapped), reversed(options), command)


def _output_path(_: Any, param: Any, path: Path | None) -> Path | None:
    """Checked before the work, which may be long."""
    if path is not None and not path.parent.is_dir():
        raise click.BadParameter(f"The folder {path.parent} does not exist.")
    if (
        path is not None
        and param.name.endswith("plot")
        and path.suffix.lower() not in (".png", ".pdf", ".svg")
    ):
        raise click.BadParameter("The name must end in .png, .pdf or .svg.")
    if path is not None and param.name == "table":
        from msengine.results.table import check_table_name

        check_table_name(path)
    return path


def output(name: str, text: str) -> Any:
    return click.option(
        name, type=click.Path(dir_okay=False, path_type=Path), callback=_output_path, help=text
    )


def estimates(
    command: Callable[..., ms.Result | ms.CoxModel | ms.FineGrayModel | ms.PanelModel],
) -> Command:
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
        save: Path | None,
        table: Path | None,
        scheduler: str | None,
        export: str | None,
        export_rounding: int | None,
        **options: Any,
    ) -> None:
        rules = rules_from(export, export_rounding)
        if rules is not None and save is not None:
            raise click.UsageError("A saved result cannot be exported. Leave out --save.")
        settings: dict[str, Any] = {"seed": seed, "kind": bootstrap_kind, "interval": interval}
        settings = {name: value for name, value in settings.items() if value is not None}
        if bootstrap is not None:
            options["bootstrap"] = ms.Bootstrap(bootstrap, **settings)
        elif settings:
            raise click.UsageError("--seed, --bootstrap-kind and --interval need --bootstrap N.")
        given = {name: value for name, value in options.items() if value not in (None, ())}
        given |= {"variance": None} if given.get("variance") == "none" else {}
        with connected(scheduler) as client, warnings_held_back(rules):
            result = command(*arguments, client=client, **given)
        if rules is not None:
            write_exported(result, rules, out, plot, table)
            return
        if save is not None:
            result.save(save)
        explain(result)
        write_table(result.to_frame(), out)
        if table is not None:
            result.table().write(table)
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
        click.option("--interval", type=choice("auto", "normal", "percentile")),
        click.option("--confidence-level", type=float, help="0.95 by default."),
        click.option(
            "--inference-times",
            type=int,
            metavar="N",
            help="On a long path, give errors at N times.",
        ),
        click.option(
            "--missing",
            type=choice("error", "drop", "drop_rows"),
            help="For missing covariates: leave out the subject, or in a Cox model only the row.",
        ),
        click.option("--threads", type=int, help="All usable cores by default."),
        scheduler_option,
        output("--out", "Write the table here, as CSV or .parquet."),
        output("--table", "Write a formatted table here, as .html, .tex, .md, .xlsx or .docx."),
        output("--save", "Save the result or model here, for ms.load."),
        output("--plot", "Draw the result here, as .png, .pdf or .svg."),
        *export_options,
    ]
    return with_options(options, wrapped)


def write_exported(
    result: Any,
    rules: Any,
    out: Path | None,
    plot: Path | None = None,
    table: Path | None = None,
    *,
    or_print: bool = True,
) -> None:
    """A file of which nothing may be shown is removed, as it may hold an earlier run's numbers."""
    from msengine.results.exported import exported

    for file in filter(Path.is_file, filter(None, (out, plot, table))):
        file.unlink()
    cleared = exported(result, rules)
    if len(frame := cleared.to_frame()):
        if out is not None or or_print:
            write_table(frame, out)
        if table is not None:
            cleared.table().write(table)
        if plot is not None:
            save_plot(cleared.plot, plot)
    if sheet := announce(cleared, out, plot, table):
        write_table(*sheet)


def write_table(table: pd.DataFrame, out: Path | None) -> None:
    from msengine.io.atomic import named_output
    from msengine.io.writing import write_csv, write_parquet

    if out is None:
        _print_table(table)
        return
    with named_output(out) as stream:
        if out.suffix.lower() == ".parquet":
            write_parquet([table], stream, table)
        else:
            write_csv([table], stream, table.columns)


def _print_table(table: pd.DataFrame) -> None:
    """In the encoding of standard output if that holds every label, so that none is altered."""
    from msengine.io.writing import texts_in, write_csv

    stream: Any = sys.stdout
    try:
        "".join(texts_in(table)).encode(stream.encoding or "utf-8")
    except UnicodeEncodeError:
        click.echo(f"The table is in UTF-8, as {stream.encoding} lacks some characters.", err=True)
        stream.flush()
        stream = stream.buffer
    write_csv([table], stream, table.columns)
    stream.flush()


def without_a_screen() -> None:
    import matplotlib

    matplotlib.use("agg")


def save_plot(draw: Callable[[], Any], path: Path) -> None:
    from msengine.plotting.figures import save_plot

    without_a_screen()
    save_plot(draw, path)


scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Spread the work over the Dask cluster at this address."
)


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    from msengine.data.wording import optional_module

    if address is None:
        yield None
        return
    distributed = optional_module("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=15)
    except OSError:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from None
    with client:
        yield client
