import click

from bench.cases import b1, b2, b3, b4, b5
from bench.panel_cases import b9
from bench.rate_cases import b6_and_b7, b8

CASES = {
    "B1": b1,
    "B2": b2,
    "B3": b3,
    "B4": b4,
    "B5": b5,
    "B6": b6_and_b7,
    "B7": b6_and_b7,
    "B8": b8,
    "B9": b9,
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(CASES), case_sensitive=False))
def main(names):
    """Run the named benchmarks, or all of them. Leave the machine idle meanwhile."""
    for case in dict.fromkeys(CASES[name] for name in names or CASES):
        for line in case():
            click.echo(line)


main()
