"""The command `msengine panel`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import msengine as ms
from msengine.cli.formulas import TransitionFormulas
from msengine.cli.options import Listing, Numbers, choice, estimates
from msengine.cli.reading import reads_visits

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_BREAKS: dict[str, Any] = {"multiple": True, "metavar": "5,10"}


@click.command()
@reads_visits
@estimates
@click.option(
    "--transitions",
    type=Listing(),
    required=True,
    help="All that are allowed, as in 'well->ill,ill->dead'; quote them.",
)
@click.option(
    "--formula",
    multiple=True,
    help="As in 'age + sex', or 'ill->dead: age' for one transition; may be repeated.",
)
@click.option(
    "--breaks",
    help="Times at which rates change, or 'ill->dead: 5,10' for one; may be repeated.",
    **_BREAKS,
)
@click.option("--period-breaks", help="The same in calendar time, with --birth.", **_BREAKS)
@click.option(
    "--shared",
    multiple=True,
    metavar="TERM",
    help="One coefficient on all transitions; may be repeated.",
)
@click.option("--life-table", type=_FILE, help="A file of known mortality, by age and period.")
@click.option("--life-table-transition", help="The transition whose rate that is; quote it.")
@click.option("--life-table-by", type=Listing(), help="Its other columns, such as sex.")
@click.option("--common-ratio", type=bool, help="One mortality ratio for all other states.")
@click.option("--variance", type=choice("auto", "model", "robust", "none"))
@click.option(
    "--predict", type=_FILE, help="A CSV file of profiles: write their probabilities at --times."
)
@click.option("--from-state", help="The state that they start in; each in turn by default.")
def panel(
    read: Callable[[], ms.Visits], transitions: list[str], **options: Any
) -> ms.Result | ms.PanelModel:
    """Fit a Markov model to the visits in FILE, and write coefficients or predictions."""
    from msengine.exceptions import collecting_warnings

    question = _taken_question(options)
    options["life_table"] = _taken_life_table(options)
    untabled = _untabled(transitions, options["life_table"])
    for name in ("formula", "breaks", "period_breaks"):
        if name in options:
            options[name] = _by_transition(name, options[name], untabled)
    visits = read()
    if question and "bootstrap" in options:  # A faulty question must not wait for the replicates.
        with collecting_warnings():
            trial: dict[str, Any] = options | {"bootstrap": None, "variance": None}
            ms.panel(visits, transitions=transitions, **trial).predict(**question)
    model = ms.panel(visits, transitions=transitions, **options)
    return model.predict(**question) if question else model


def _taken_question(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `predict`, if any. They are removed from the options."""
    from msengine.io.dialect import Dialect
    from msengine.io.tables import read_table

    profiles = options.pop("predict", None)
    asked = {name: options.pop(name) for name in ("times", "s", "from_state") if name in options}
    s, *more = asked.get("s", [0])
    is_complete = "times" in asked if profiles else not asked
    if more or not is_complete or "inference_times" in options:
        raise click.UsageError(
            "--predict needs --times, and takes one --s and a --from-state. Those go only with "
            "--predict, and there is no --inference-times."
        )
    return asked | {"s": s, "newdata": read_table(profiles, Dialect())} if profiles else {}


def _taken_life_table(options: dict[str, Any]) -> ms.LifeTable | None:
    file = options.pop("life_table", None)
    transition = options.pop("life_table_transition", None)
    by = options.pop("life_table_by", None)
    if file and transition:
        return ms.LifeTable(file, transition=transition, by=by)
    if file or transition or by or "common_ratio" in options:
        raise click.UsageError("A life table needs both --life-table and --life-table-transition.")
    return None


def _untabled(transitions: list[str], life_table: ms.LifeTable | None) -> list[str]:
    """The transitions that take a common formula or common breaks."""
    from msengine.markov.intensities import markov_graph, tabled_pairs
    from msengine.markov.life_table import mortality_of

    graph = markov_graph(transitions)
    tabled = tabled_pairs(graph, mortality_of(life_table))
    return [graph.name(pair) for pair in graph.transitions if pair not in tabled]


def _by_transition(name: str, given: tuple[str, ...], untabled: list[str]) -> dict[str, Any]:
    texts = TransitionFormulas.of(f"--{name.replace('_', '-')}", given).spread_over(untabled)
    if name == "formula":
        return texts
    return {transition: Numbers().convert(text, None, None) for transition, text in texts.items()}
