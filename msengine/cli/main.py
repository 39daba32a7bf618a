"""The msengine command. Tables go to standard output or --out, and messages to standard error.

A command imports its work when it runs, so that `--help` and a mistyped option answer at once.
"""

from __future__ import annotations

import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import msengine as ms
from msengine.cli.adjusted import adjusted
from msengine.cli.exporting import export_options, rules_from, warnings_held_back
from msengine.cli.fine_gray import fine_gray
from msengine.cli.formulas import TransitionFormulas
from msengine.cli.options import (
    Listing,
    choice,
    connected,
    estimates,
    output,
    scheduler_option,
    with_options,
    without_a_screen,
    write_exported,
    write_table,
)
from msengine.cli.panel import panel
from msengine.cli.reading import reads_histories

Reader = Callable[..., "ms.Histories"]
SOME_FAILED = 3
_FLAGS = {
    "from_state": "from-column",
    "to_state": "to-column",
    "time": "time-column",
    "state": "state-column",
}
_VALUED = ("--dayfirst", "--value-labels")


def _in_flags(message: str, context: click.Context) -> str:
    """Rewrite advice such as gaps='allow' as --gaps allow."""
    command = main.commands.get(context.invoked_subcommand or "")
    known = {flag for param in (command.params if command else ()) for flag in param.opts}
    if "--relabel" in known:
        relabel = r"(?:ms.read's )?relabel=\{'(.*?)': '(.*?)'\}"
        message = re.sub(relabel, r"--relabel '\1=\2'", message)

    def flag(match: re.Match[str]) -> str:
        name = _FLAGS.get(match[1], "") if "right one with" in message else ""
        name = f"--{name or match[1].replace('_', '-')}"
        if name not in known:
            return match[0]
        text, number, boolean = match.groups("")[1:]
        value = text or number or (boolean.lower() if name in _VALUED else "")
        return f"{name} {value}" if value else name

    return re.sub(r"\b([a-z_]+)=(?:'([^']*)'|(\d+)|(True|False))?", flag, message)


class _Commands(click.Group):
    """Shows the user's mistakes, and warnings, as plain messages."""

    def invoke(self, ctx: click.Context) -> Any:
        def show(message: Any, *_: Any, **__: Any) -> None:
            click.echo(f"Warning: {_in_flags(str(message), ctx)}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", ms.MsengineWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except MemoryError as error:
                raise click.ClickException(f"There is not enough memory. {error}") from None
            except (ValueError, OSError, ImportError) as error:
                raise click.ClickException(_in_flags(str(error), ctx)) from None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(ms.__version__, prog_name="msengine")
def main() -> None:
    """Multi-state event history analysis."""


main.add_command(fine_gray)


@main.command()
@reads_histories
@output("--out", "Write the table here, as CSV or .parquet.")
@functools.partial(with_options, export_options)
def check(read: Reader, out: Path | None, export: str | None, export_rounding: int | None) -> None:
    """Check FILE, and tabulate its transitions and person-time, or else its faults."""
    from msengine.data.histories import heading_of

    if (rules := rules_from(export, export_rounding)) is not None:
        with warnings_held_back(rules):
            table = ms.person_time(read())
        write_exported(table, rules, out)
        return
    try:
        histories = read()
    except ms.HistoryError as error:
        write_table(error.faults, out)
        raise
    click.echo("\n".join(heading_of(histories)[:3]), err=True)
    write_table(histories.summary(), out)


@main.command()
@reads_histories
@estimates
@click.option(
    "--method",
    type=choice("aalen_johansen", "landmark", "pepe", "km_weighted", "km_complement"),
    help="aalen_johansen by default.",
)
@click.option("--from-state", type=Listing(), help="Starting states; all by default.")
@click.option(
    "--occupation", is_flag=True, help="State occupation, from the observed starting states."
)
@click.option("--variance", type=choice("auto", "jackknife", "greenwood", "aalen", "none"))
@click.option("--extend", is_flag=True, help="Carry estimates past the end of follow-up.")
@click.option("--partitioned", is_flag=True, help="Leave Parquet that is too large on disk.")
@click.option("--scratch", type=click.Path(file_okay=False), help="Where that keeps its copy.")
def probabilities(read: Reader, occupation: bool, partitioned: bool, **options: Any) -> ms.Result:
    """Estimate transition probabilities or state occupation from FILE."""
    scratch = options.pop("scratch", None)
    if partitioned:
        read = functools.partial(read, ms.scan, scratch=scratch, client=options["client"])
    if not occupation:
        return ms.transition_probabilities(read(), **options)
    if {"method", "from_state", "inference_times"} & set(options) or len(options.get("s", [0])) > 1:
        raise click.UsageError(
            "--occupation takes one --s, and no --method, --from-state or --inference-times."
        )
    return ms.state_occupation(read(), s=options.pop("s", [None])[0], **options)


@main.command()
@reads_histories
@estimates
@click.option("--formula", required=True, help="The covariates, as in 'age + sex'.")
@click.option(
    "--transition",
    required=True,
    multiple=True,
    help="As in 'healthy->dead'; quote it. May be repeated.",
)
@click.option(
    "--link",
    type=choice("logit", "probit", "cloglog", "cauchit", "log", "identity"),
    help="logit by default.",
)
@click.option("--equation", type=choice("least_squares", "likelihood"))
@click.option(
    "--constant",
    multiple=True,
    metavar="TERM",
    help="A term whose effect does not vary; may be repeated.",
)
@click.option("--censoring-strata", type=Listing(), help="Estimate censoring within these groups.")
@click.option("--variance", type=choice("auto", "jackknife", "asymptotic", "fixed_weights", "none"))
@click.option("--censoring-formula", help="Covariates of a Cox model for censoring.")
def regress(read: Reader, formula: str, transition: tuple[str, ...], **options: Any) -> ms.Result:
    """Estimate time-varying covariate effects on a transition probability from FILE."""
    return ms.direct_regression(read(), formula, transition=list(transition), **options)


@main.command()
@reads_histories
@estimates
@click.option(
    "--formula",
    required=True,
    multiple=True,
    help="As in 'age + sex', or 'ill->dead: age' for one transition; may be repeated.",
)
@click.option("--transition", "chosen", multiple=True, help="Model only this one; may be repeated.")
@click.option("--clock", type=choice("forward", "reset"), help="forward by default.")
@click.option("--ties", type=choice("efron", "breslow"), help="efron by default.")
@click.option("--strata", type=Listing(), help="Columns whose groups have their own baselines.")
@click.option(
    "--shared",
    multiple=True,
    metavar="TERM",
    help="One coefficient on all transitions; may be repeated.",
)
@click.option("--proportional", type=Listing(), help="Transitions with proportional baselines.")
@click.option("--frailty", metavar="COLUMN", help="Groups that share a gamma frailty.")
@click.option("--variance", type=choice("auto", "model", "robust", "none"))
@click.option(
    "--predict",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A CSV file of profiles: write their probabilities.",
)
def cox(read: Reader, formula: tuple[str, ...], **options: Any) -> ms.Result | ms.CoxModel:
    """Fit a Cox model to each transition in FILE, and write coefficients or predictions."""
    from msengine.io.dialect import Dialect
    from msengine.io.tables import read_table

    profiles = options.pop("predict", None)
    asked = {name: options.pop(name) for name in ("s", "times") if name in options}
    if "inference_times" in options or len(asked.get("s", [0])) > 1 or (asked and profiles is None):
        raise click.UsageError(
            "--times and one --s go with --predict, and --inference-times with neither."
        )
    formulas = TransitionFormulas.of("--formula", formula)
    h = read()
    chosen = list(options.pop("chosen", ())) or None
    model = ms.cox(h, formulas.for_model(h, chosen), transitions=chosen, **options)
    if profiles is None:
        return model
    newdata = read_table(profiles, Dialect())
    return model.predict(newdata, s=asked.get("s", [0])[0], times=asked.get("times"))


main.add_command(adjusted)
main.add_command(panel)


@main.command()
@click.argument("plan", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="The folder to write to."
)
@click.option("--check", "only_check", is_flag=True, help="Check the plan on its data, and stop.")
@click.option("--threads", type=click.IntRange(1), help="All usable cores by default.")
@scheduler_option
@functools.partial(with_options, export_options)
def run(
    plan: Path,
    out: Path | None,
    only_check: bool,
    threads: int | None,
    scheduler: str | None,
    export: str | None,
    export_rounding: int | None,
) -> None:
    """Carry out PLAN, a TOML file, or resume it: tables, plots, a report and a record."""
    from msengine.batch.plan import read_plan
    from msengine.batch.running import Run
    from msengine.data.wording import counted
    from msengine.inference.batches import Runner

    planned = read_plan(plan)
    planned.out = out or planned.out
    planned.export = rules_from(export, export_rounding) or planned.export
    without_a_screen()
    with connected(scheduler) as client:
        work = Run(planned, Runner(threads, None, client), functools.partial(click.echo, err=True))
        if only_check:
            return
        try:
            failed = work.finish()
        except OSError as error:
            raise OSError(
                f"{error}. Finished work is kept, and the same command resumes."
            ) from None
    click.echo(f"The report is {planned.out / 'report.html'}.", err=True)
    if planned.export is not None:
        click.echo(f"What may be exported is in {planned.out / 'export'}.", err=True)
    if failed:
        click.echo(f"{counted(failed, 'job')} failed; the report says why.", err=True)
        raise click.exceptions.Exit(SOME_FAILED)


def _folder(default: str) -> Any:
    kind = click.Path(file_okay=False, path_type=Path)
    return click.option(
        "--out", type=kind, default=default, show_default=True, help="The folder to write to."
    )


@main.command()
@_folder("demo")
@click.option(
    "--n", type=click.IntRange(1000), default=100_000, show_default=True, help="Subjects."
)
@click.option("--seed", default=1, show_default=True)
def demo(out: Path, n: int, seed: int) -> None:
    """Run the main job on a simulated registry, and show the estimates beside the truth."""
    from msengine.cli.demo import run_demo

    run_demo(out, n, seed)


@main.command()
@_folder("study")
@click.option("--trials", type=click.IntRange(2), default=1000, show_default=True)
@click.option(
    "--bootstrap",
    type=click.IntRange(2),
    default=200,
    show_default=True,
    help="Replicates per trial.",
)
@click.option("--seed", default=1, show_default=True)
def study(out: Path, trials: int, bootstrap: int, seed: int) -> None:
    """Repeat the simulation study of Azarang et al. (2017), with the coverage of our limits."""
    from msengine.cli.study import run_study

    run_study(out, trials, bootstrap, seed)


@main.command()
@click.option("--processes", type=click.IntRange(1), help="One for each usable core by default.")
def warmup(processes: int | None) -> None:
    """Compile all kernels into the cache, so that no analysis has to wait for that."""
    from msengine.cli.warmup import warm_up

    warm_up(processes)
