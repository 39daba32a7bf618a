"""Time against n. `python -m bench.scaling RUN.json PLOT.png` draws it."""

from functools import partial

import click

from bench import record
from bench import workloads as w
from bench.measure import Line, timed

SIZES = [10**3, 10**4, 10**5, 10**6]


def scaling():
    for n in SIZES:
        h = w.registry(n)
        for work, call in {
            "B1 Aalen-Johansen, 1,000 resamples": partial(w.curves, h),
            "B2 direct regression, 200 refits": partial(w.refits, h),
            "B3 direct regression, every death": partial(
                w.effects, h, times=w.death_times(h), variance=None
            ),
            "B4 jackknife at every time": partial(w.jackknife, h.to_frame()),
            "B5 three Cox models": partial(w.cox, h),
        }.items():
            seconds = timed(call, 3)[0] if n < SIZES[-1] else timed(call, warm=False)[0]
            yield Line("scaling", f"{work}; n = {n}", seconds, "s")


@click.command()
@click.argument("run", type=click.Path(exists=True, dir_okay=False))
@click.argument("plot", type=click.Path(dir_okay=False))
def main(run, plot):
    """Draw the scaling figures of a run."""
    from matplotlib.figure import Figure

    curves = {}
    for line in record.read(run)[1]:
        if line.name == "scaling":
            work, n = line.work.split("; n = ")
            curves.setdefault(work, []).append((int(n), line.value))
    if not curves:
        raise click.UsageError(f"{run} has no such figures. Run python -m bench scaling --json.")
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    for work, points in curves.items():
        ax.loglog(*zip(*points, strict=True), marker="o", label=work)
    ax.set(xlabel="Subjects", ylabel="Seconds")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    figure.savefig(plot, dpi=100)


if __name__ == "__main__":
    main()
