"""Compare two runs: `python -m bench.compare OLD.json NEW.json`."""

import sys

import click

from bench import record


def verdict(old, new, noise):
    if old is None or new is None or not (old.value and new.value):
        return "in one run only"
    gain = new.value / old.value if new.higher_is_better else old.value / new.value
    if gain < 1 / noise or (old.met is not False and new.met is False):
        return "WORSE"
    return "better" if gain > noise else ""


@click.command()
@click.argument("paths", nargs=2, type=click.Path(exists=True, dir_okay=False))
@click.option("--noise", default=1.33, show_default=True, help="Smaller factors are no change.")
def main(paths, noise):
    """Exit with 1 if a figure of the second run is worse, or newly misses its target."""
    (before, old), (after, new) = map(record.read, paths)
    for key in before | after:
        if before.get(key) != after.get(key):
            click.echo(f"{key}: {before.get(key)}, then {after.get(key)}")
    old, new = ({(line.name, line.work): line for line in lines} for lines in (old, new))
    verdicts = {key: verdict(old.get(key), new.get(key), noise) for key in old | new}
    for key, said in verdicts.items():
        figures = [run[key].figure if key in run else "" for run in (old, new)]
        click.echo(f"{key[0]:<7} {key[1]:<54} {figures[0]:>10} {figures[1]:>10}  {said}")
    sys.exit("WORSE" in verdicts.values())


if __name__ == "__main__":
    main()
