"""Timing, peak memory, and the lines of the report."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Line:
    """One figure. `name` and `work` identify it from run to run."""

    name: str
    work: str
    value: float | None  # None: skipped
    unit: str
    target: str = ""
    met: bool | None = None
    detail: str = ""
    higher_is_better: bool = False

    @property
    def figure(self):
        if self.value is None:
            return "skipped"
        digits = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"{digits} {self.unit}"

    def __str__(self):
        verdict = {True: "met", False: "MISSED", None: ""}[self.met]
        return (
            f"{self.name:<7} {self.work:<54} {self.figure:>10}  {self.target:<11} {verdict:<6}  "
            f"{self.detail}"
        )


def timed(work, repeats=1, warm=True):
    """The median time in seconds, and the last answer."""
    if warm:
        work()
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), answer


def in_turns(ours, theirs, rounds):
    """Both median times, and our answer. A slow spell of the machine then falls on both."""
    pairs = [(timed(ours, 9), timed(theirs, warm=False)) for _ in range(rounds)]
    medians = np.median([(our[0], their[0]) for our, their in pairs], axis=0)
    return *medians.tolist(), pairs[-1][0][1]


def gap(ours, theirs):
    return float(np.max(np.abs(np.asarray(ours) - np.asarray(theirs))))


def tolerance(errors):
    """What a refit may be off by: 1e-6, or a thousandth of its standard error if that is more."""
    return np.maximum(1e-6, errors / 1000)


def ratio(name, work, ours, peer, theirs, target, difference, allowed):
    """A speed-up counts only if the answers agree."""
    met = bool(theirs / ours >= target) if target else None
    if not difference <= allowed:
        met = False
    detail = f"{ours:.3g} s; {peer} {theirs:.3g} s; answers within {difference:.0e}"
    wanted = f">= {target:,}x" if target else ""
    return Line(name, work, theirs / ours, "x", wanted, met, detail, higher_is_better=True)


def growth(name, work, small, large):
    detail = f"{small:.3g} s, then {large:.3g} s"
    return Line(name, work, large / small, "x", "<= 15x", large <= 15 * small, detail)


def skipped(name, peer):
    return Line(name, f"{peer} is not installed", None, "")


def run_python(script, **environment):
    """What a fresh process prints."""
    # A shell in between keeps this process's own peak memory out of the child's count.
    command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, script]
    options = {"cwd": Path(__file__).parents[1], "env": os.environ | environment}
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def peak_memory(name, work, code, limit):
    """Of a fresh process that runs the code, with the data that it makes."""
    report = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    script = f"from bench.workloads import *\n{code}\n{report}"
    seconds, printed = timed(lambda: run_python(script), warm=False)
    peak = int(printed.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Line(name, work, peak, "GB", f"< {limit} GB", peak < limit, f"in {seconds:.0f} s")


@cache
def _r_has(package):
    command = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def run_r(package, script, *arguments):
    """What the script prints, or None without R or the package."""
    if not _r_has(package):
        return None
    command = ["Rscript", str(Path(__file__).parent / "r" / script), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout
