import tempfile
from functools import partial
from pathlib import Path

import click

from bench import record
from bench.accuracy_cases import accuracy
from bench.cases import b1, b2, b3, b4, b5
from bench.discount_cases import discounting
from bench.family_cases import families
from bench.file_cases import files, plan, startup
from bench.fine_gray_cases import w8
from bench.join_cases import joins
from bench.limits import limits, vectors
from bench.panel_cases import b9
from bench.population_cases import population
from bench.rate_cases import b6_and_b7, b8
from bench.releases import unpacked_release
from bench.scaling import scaling
from bench.standardising_cases import w7
from bench.weighting_cases import weighting
from bench.wide_cases import RELEASE_CASES, against_release, first_run, memory, sweep, w1, w2

CASES = {"B1": b1, "B2": b2, "B3": b3, "B4": b4, "B5": b5, "B6": b6_and_b7, "B7": b6_and_b7}
CASES |= {"B8": b8, "B9": b9, "W1": w1, "W2": w2}
CASES["W7"] = w7
CASES["joins"] = joins
CASES["population"] = population
CASES["W8"] = w8
CASES["weighting"] = weighting
CASES["accuracy"] = accuracy
CASES["discounting"] = discounting
CASES["families"] = families
# These take the source of the release.
AGAINST_RELEASE = {name: partial(against_release, name) for name in RELEASE_CASES}
AGAINST_RELEASE["first"] = first_run
CASES |= AGAINST_RELEASE
CASES |= {
    case.__name__: case for case in (sweep, memory, scaling, limits, vectors, startup, files, plan)
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(CASES), case_sensitive=False))
@click.option("--json", "path", type=click.Path(dir_okay=False), help="Also write the run here.")
@click.option(
    "--release",
    type=click.Path(exists=True, path_type=Path),
    help="A checkout or wheel of release 0.2.0, for W3 to W6 and first. By default it is taken "
    "from this clone's history.",
)
def main(names, path, release):
    """Run the named benchmarks, or all of them. Leave the machine idle meanwhile."""
    lines = []
    machine = record.machine()
    with tempfile.TemporaryDirectory() as folder:
        source = unpacked_release(release, Path(folder))
        for case in dict.fromkeys(CASES[name] for name in names or CASES):
            for line in case(source) if case in AGAINST_RELEASE.values() else case():
                click.echo(line)
                lines.append(line)
                if path:
                    record.write(path, machine, lines)


main()
