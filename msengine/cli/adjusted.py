"""The command for an adjusted comparison of treatments."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import click

import msengine as ms
from msengine.cli.exporting import current_rules
from msengine.cli.formulas import TransitionFormulas
from msengine.cli.options import (
    Listing,
    choice,
    estimates,
    output,
    save_plot,
    write_exported,
    write_table,
)
from msengine.cli.reading import reads_histories


class StateNumbers(click.ParamType):  # type: ignore[type-arg]
    name = "state=number,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> dict[str, float]:
        pairs = [part.rpartition("=")[::2] for part in value.split(",")]
        states = [state.strip() for state, _ in pairs]
        if all(states) and len(set(states)) == len(states):
            with contextlib.suppress(ValueError):
                return {state.strip(): float(number) for state, number in pairs}
        self.fail("Give each state once, with its number, as in healthy=1,ill=0.6.", param, ctx)


def _write_diagnostics(
    result: ms.AdjustedProbabilities, table: Path | None, picture: Path | None
) -> None:
    if (rules := current_rules()) is not None:
        if table is not None or picture is not None:
            write_exported(result.balance(), rules, table, picture, or_print=False)
        return
    click.echo(result.summary().round({"effective_size": 1}).to_string(index=False), err=True)
    if table is not None:
        write_table(result.balance(), table)
    if picture is not None:
        save_plot(functools.partial(result.plot, kind="balance"), picture)


def _level_called(text: str, result: ms.AdjustedProbabilities, treatment: str) -> Hashable:
    from msengine.adjusted.weighting.treatment import named_levels

    return named_levels(treatment, text, result.summary()[treatment].unique().tolist())[0]


@click.command()
@reads_histories
@estimates
@click.option("--treatment", required=True, metavar="COLUMN", help="The groups to compare.")
@click.option("--treatment-formula", required=True, help="The confounders, as in 'age + stage'.")
@click.option(
    "--outcome-formula",
    multiple=True,
    help="Covariates of Cox models, for a doubly robust estimate. Repeat it as 'ill->dead: age' "
    "for one transition.",
)
@click.option("--censoring-formula", help="Covariates of a Cox model for censoring.")
@click.option("--from-state", type=Listing(), help="Starting states; all by default.")
@click.option("--quantity", type=choice("probability", "time_in_state"))
@click.option("--discount", type=float, help="Of time in state: 0.0344 is 3.5% per unit of time.")
@click.option(
    "--state-values", type=StateNumbers(), help="Add up the time in the states with these values."
)
@click.option("--among", metavar="CONDITION", help="The target population, as in 'treated == 1'.")
@click.option("--levels", type=Listing(), help="The treatment's levels to compare; all by default.")
@click.option("--truncate", type=float, help="Cut the weights at this quantile, such as 0.99.")
@click.option("--step", type=choice("exponential", "product"), help="Of the outcome model.")
@click.option("--variance", type=choice("auto", "jackknife", "none"))
@click.option("--extend", is_flag=True, help="Carry estimates past the end of follow-up.")
@click.option("--reference", metavar="LEVEL", help="Write the contrasts with this level instead.")
@click.option("--contrast", type=choice("difference", "ratio"), help="difference by default.")
@output("--balance", "Write the standardised differences here, as CSV or .parquet.")
@output("--balance-plot", "Draw them here, as .png, .pdf or .svg.")
def adjusted(read: Callable[[], ms.Histories], treatment: str, **options: Any) -> ms.Result:
    """Compare treatments in FILE, by weighting or by a doubly robust estimate."""
    reference = options.pop("reference", None)
    if reference is None and "contrast" in options:
        raise click.UsageError("--contrast needs --reference LEVEL.")
    kind = options.pop("contrast", "difference")
    table = options.pop("balance", None)
    picture = options.pop("balance_plot", None)
    outcome = TransitionFormulas.of("--outcome-formula", options.pop("outcome_formula", ()))
    h = read()
    options["outcome_formula"] = outcome.for_model(h) if outcome.by_transition else outcome.common
    result = ms.adjusted_probabilities(h, treatment, **options)
    _write_diagnostics(result, table, picture)
    if reference is None:
        return result
    level = _level_called(reference, result, treatment)
    return ms.contrast(result, reference={treatment: level}, kind=kind)
