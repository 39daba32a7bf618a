"""The tables and figures of the simulation study."""

from pathlib import Path
from typing import Any

import click
import pandas as pd

from msengine.cli.demo import TRUTH_STYLE
from msengine.cli.options import save_plot, write_table
from msengine.simulation.study import CENSORING, SIZES, accuracy, paths

_CENSORED = dict(zip(CENSORING, ("15% censored", "46% censored"), strict=True))


def _bias_and_spread(table: pd.DataFrame) -> Any:
    from msengine.plotting.figures import COLOURS, finish, panels

    axes = panels(None, 4)
    cells = [(column, censoring) for column in ("bias", "sd") for censoring in CENSORING]
    for panel, (column, censoring) in zip(axes, cells, strict=True):
        groups = table[table["censoring"] == censoring].groupby("transition", sort=False)
        for (name, rows), colour, dashes in zip(groups, COLOURS, ("-", "--", ":"), strict=False):
            label = f"{name.replace('->', ' → ')} (true effect {rows['truth'].iloc[0]:.2f})"
            panel.plot(rows["n"], rows[column], dashes, color=colour, marker="o", label=label)
        panel.axhline(0, color="0.45", linewidth=0.7)
        panel.set_xticks(SIZES)
        finish(
            panel,
            _CENSORED[censoring],
            "Sample size",
            "Bias" if column == "bias" else "Standard deviation",
        )
    axes[1].sharey(axes[0])
    axes[3].sharey(axes[2])
    for panel in axes:
        panel.autoscale()
    axes[2].legend(frameon=False, fontsize="small")
    return axes[0]


def _mean_paths(table: pd.DataFrame) -> Any:
    from msengine.plotting.figures import COLOURS, finish, panels

    axes = panels(None, 4)
    for panel, ((quantity, x), rows) in zip(axes, table.groupby(["quantity", "x"]), strict=True):
        colour = COLOURS[0]
        times = rows["time"]
        panel.fill_between(
            times,
            rows["lower"],
            rows["upper"],
            color=colour,
            alpha=0.2,
            lw=0,
            label="95% of trials",
        )
        panel.plot(times, rows["mean"], color=colour, label="Mean estimate")
        panel.plot(times, rows["truth"], label="Truth", **TRUTH_STYLE)
        finish(panel, f"healthy → ill, x = {x}", "Time", quantity.replace("_", " ").capitalize())
    axes[0].legend(frameon=False, fontsize="small")
    return axes[0]


def run_study(out: Path, trials: int, resamples: int, seed: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    table = pd.concat(accuracy(trials, resamples, seed), ignore_index=True)
    write_table(table, out / "accuracy.csv")
    save_plot(lambda: _bias_and_spread(table), out / "figure2.png")
    curves = paths(trials, seed)
    write_table(curves, out / "paths.csv")
    save_plot(lambda: _mean_paths(curves), out / "figure3.png")
    click.echo(table.round(3).to_string(index=False), err=True)
    click.echo(f"The tables and figures are in {out}.", err=True)
