import click

from bench import record
from bench.cases import b1, b2, b3, b4, b5
from bench.file_cases import files, plan, startup
from bench.limits import limits, vectors
from bench.panel_cases import b9
from bench.rate_cases import b6_and_b7, b8
from bench.scaling import scaling

CASES = {"B1": b1, "B2": b2, "B3": b3, "B4": b4, "B5": b5, "B6": b6_and_b7, "B7": b6_and_b7}
CASES |= {"B8": b8, "B9": b9}
CASES |= {case.__name__: case for case in (scaling, limits, vectors, startup, files, plan)}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(CASES), case_sensitive=False))
@click.option("--json", "path", type=click.Path(dir_okay=False), help="Also write the run here.")
def main(names, path):
    """Run the named benchmarks, or all of them. Leave the machine idle meanwhile."""
    lines, machine = [], record.machine()
    for case in dict.fromkeys(CASES[name] for name in names or CASES):
        for line in case():
            click.echo(line)
            lines.append(line)
            if path:
                record.write(path, machine, lines)


main()
