"""The main job on a simulated registry, beside the truth."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

import msengine as ms
from msengine.batch import report_markup as markup
from msengine.batch.report_page import write_page
from msengine.cli.options import save_plot, write_table
from msengine.results.result import contents_of
from msengine.simulation.designs import REGISTRY
from msengine.simulation.truth import limiting_coefficients, registry_population, true_probabilities
from msengine_kernels.compiling import Floats

TRUTH_STYLE: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": (0, (4, 3))}
_TITLE = "A simulated registry, beside the truth"
# The heading and the explanation of each figure in the report, by the name of its files.
_SECTIONS = {
    "probabilities": (
        "Where will a healthy person be?",
        "These are Aalen-Johansen estimates, with limits and bands from 1,000 bootstrap resamples.",
    ),
    "occupation": (
        "What share of the cohort is in each state?",
        "The same probabilities are stacked, so that they add up to 1.",
    ),
    "effects": (
        "What affects the probability of having died?",
        "Direct regression gives odds ratios at each time, with limits and bands from 200 refits.",
    ),
}


def _beside_truth(result: ms.Result, truth: Floats, times: Floats, path: Path) -> None:
    """Write a table and a plot. `truth` has a row for each curve."""
    table = result.to_frame().assign(truth=truth.ravel())
    write_table(table, path.with_suffix(".csv"))

    def draw() -> Any:
        first = result.plot()
        axes = first.figure.axes
        stacked = contents_of(result).stacked
        heights = np.cumsum(truth, axis=0)[:-1] if stacked else truth
        if first.get_yscale() == "log":  # Coefficients are drawn as ratios.
            heights = np.exp(heights)
        for number, values in enumerate(heights):
            (line,) = axes[number % len(axes)].plot(times, values, **TRUTH_STYLE)
        for panel in axes:
            panel.set_xlabel("Years")
        shading = "" if stacked else " (shaded: 95% limits and simultaneous band)"
        first.figure.legend(
            [line], [f"Truth{shading}"], loc="outside lower center", frameon=False, fontsize="small"
        )
        return first

    save_plot(draw, path.with_suffix(".png"))


def _report(out: Path, h: ms.Histories) -> Iterator[str]:
    yield markup.tag("h1", _TITLE)
    yield markup.tag(
        "p",
        f"The {h.n_subjects:,} subjects were simulated from known rates. So each figure can show "
        "the truth, as a dashed line, beside what msengine estimates from their histories.",
    )
    for name, (heading, explanation) in _SECTIONS.items():
        yield markup.tag("h2", heading)
        yield markup.tag("p", explanation)
        yield markup.image((out / f"{name}.png").read_bytes(), heading)
        yield f"<p class=note>The numbers are in <a href={name}.csv>{name}.csv</a>.</p>"


def run_demo(out: Path, n: int, seed: int) -> None:
    began = time.perf_counter()

    def say(message: str) -> None:
        click.echo(f"[{time.perf_counter() - began:5.1f} s] {message}", err=True)

    out.mkdir(parents=True, exist_ok=True)
    say(f"Simulating {n:,} subjects. The first run also compiles the kernels.")
    write_table(ms.simulate_registry(n, seed=seed).to_frame(), out / "registry.parquet")
    h = ms.read(out / "registry.parquet")
    click.echo(h, err=True)
    profiles, shares = registry_population()

    say("Transition probabilities and state occupation, with 1,000 resamples.")
    times = np.arange(1, 101) * 15 / 100
    boot = ms.Bootstrap(1000, seed=seed)
    truth = np.tensordot(shares, true_probabilities(REGISTRY, profiles, 0, 0, times), 1).T
    result = ms.transition_probabilities(h, times=times, from_state="healthy", bootstrap=boot)
    _beside_truth(result, truth, times, out / "probabilities")
    _beside_truth(
        ms.state_occupation(h, times=times, bootstrap=boot), truth, times, out / "occupation"
    )

    say("Covariate effects on healthy->dead, with 200 refits.")
    times = np.arange(2, 31) / 2
    formula = " + ".join(profiles.columns)
    boot = ms.Bootstrap(200, seed=seed)
    fit = ms.direct_regression(h, formula, transition="healthy->dead", times=times, bootstrap=boot)
    design = np.column_stack([np.ones(len(profiles)), profiles])
    dead = true_probabilities(REGISTRY, profiles, 0, 0, times)[:, :, 2]
    truth = np.column_stack([limiting_coefficients(design, shares, column) for column in dead.T])
    _beside_truth(fit, truth, times, out / "effects")
    report = write_page(out, _TITLE, _report(out, h))
    say(f"Done. The tables and plots are in {out}.")
    click.echo(f"The report is {report.resolve()}.", err=True)
