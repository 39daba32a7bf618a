import click

from bench.cases import CASES


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(CASES), case_sensitive=False))
def main(names):
    """Run the named benchmarks, or all of them. Leave the machine idle meanwhile."""
    for name in names or CASES:
        for line in CASES[name]():
            click.echo(line)


main()
