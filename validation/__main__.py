"""python -m validation [NAMES] [OPTIONS], which --help lists."""

import argparse
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path

from validation.cases import CASES
from validation.report import describe
from validation.trials import run


def _positive(text: str) -> int:
    if (value := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {value}")
    return value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m validation",
        description="Simulate from known truths; report bias, coverage and the size of tests.",
        epilog=f"Cases: {', '.join(CASES)}.",
    )
    add = parser.add_argument
    add("names", nargs="*", help="cases, or the starts of their names; by default all")
    add("--trials", type=_positive, help="by default each case's own number, set by its cost")
    add("--resamples", type=_positive, help="in each bootstrap; by default the case's, 100 to 500")
    add("--sizes", type=_positive, nargs="+", default=[200, 5000], help="subjects in a sample")
    add("--processes", type=_positive, default=1, help="the figures do not depend on it")
    add("--seed", type=_positive, default=1, help="another seed gives independent trials")
    add("--out", type=Path, help="a CSV file with a row per target, written case by case")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    for start in options.names:
        if not any(name.startswith(start) for name in CASES):
            parser.error(f"no case starts with {start!r}. The cases are {', '.join(CASES)}.")
    names = [name for name in CASES if name.startswith(tuple(options.names) or "")]
    targets = outside = misses = 0
    with ExitStack() as stack:
        try:
            out = options.out and stack.enter_context(options.out.open("w", newline=""))
        except OSError as error:
            parser.error(f"cannot write {options.out}: {error.strerror}.")
        mapper = map
        if options.processes > 1:
            mapper = stack.enter_context(get_context("spawn").Pool(options.processes)).map
        for name in names:
            for n in options.sizes:
                trials = options.trials or CASES[name].trials
                table = run(name, n, trials, options.seed, options.resamples, mapper)
                print(describe(table), flush=True)
                if out:
                    table.to_csv(out, header=not targets, index=False, float_format="%.6g")
                    out.flush()
                targets += len(table)
                outside += table["outside"].sum()
                misses += table["miss"].sum()
    print(
        f"Of {targets} figures, {outside} lie outside their range without a warning, and {misses} "
        "do so by more than two Monte Carlo errors."
    )


if __name__ == "__main__":
    main()
