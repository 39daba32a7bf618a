"""The command `msengine fine-gray`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import msengine as ms
from msengine.cli.options import Listing, choice, estimates
from msengine.cli.reading import reads_histories


@click.command("fine-gray")
@reads_histories
@estimates
@click.option("--formula", required=True, help="The covariates, as in 'age + sex'.")
@click.option("--transition", required=True, help="As in 'healthy->ill'; quote it.")
@click.option("--strata", type=Listing(), help="Columns whose groups have their own baselines.")
@click.option("--censoring-strata", type=Listing(), help="Estimate censoring within these groups.")
@click.option(
    "--tied-censoring",
    type=choice("auto", "together", "after"),
    help="Whether censoring at the time of an event comes with it or after it.",
)
@click.option("--variance", type=choice("auto", "jackknife", "asymptotic", "fixed_weights", "none"))
@click.option(
    "--predict",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A CSV file of profiles: write their cumulative incidence.",
)
def fine_gray(
    read: Callable[..., ms.Histories], formula: str, predict: Path | None = None, **options: Any
) -> ms.Result | ms.FineGrayModel:
    """Fit a Fine-Gray model for the first entry to a state in FILE."""
    from msengine.io.dialect import Dialect
    from msengine.io.tables import read_table

    times = options.pop("times", None)
    s, *more = options.pop("s", [None])
    if more or "inference_times" in options or (times is not None and predict is None):
        raise click.UsageError(
            "This takes one --s, --times only with --predict, and no --inference-times."
        )
    model = ms.fine_gray(read(), formula, s=s, **options)
    if predict is None:
        return model
    return model.predict(read_table(predict, Dialect()), times=times)
