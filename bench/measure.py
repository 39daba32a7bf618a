"""Timing, peak memory, and the lines of the report."""

import shutil
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Line:
    name: str
    work: str
    figure: str
    target: str
    met: bool | None
    detail: str = ""

    def __str__(self):
        verdict = {True: "met", False: "MISSED", None: ""}[self.met]
        return (
            f"{self.name:<3} {self.work:<52} {self.figure:>10}  {self.target:<11} {verdict:<6}  "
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


def gap(ours, theirs):
    return float(np.max(np.abs(np.asarray(ours) - np.asarray(theirs))))


def ratio(name, work, ours, peer, theirs, target, difference, allowed):
    """A speed-up counts only if the answers agree."""
    met = (difference <= allowed and theirs / ours >= target) if target else None
    detail = f"{ours:.3g} s; {peer} {theirs:.3g} s; answers within {difference:.0e}"
    return Line(
        name, work, f"{theirs / ours:,.1f}x", f">= {target:,}x" if target else "", met, detail
    )


def growth(name, work, small, large):
    detail = f"{small:.3g} s, then {large:.3g} s"
    return Line(name, work, f"{large / small:.1f}x", "<= 15x", large <= 15 * small, detail)


def skipped(name, peer):
    return Line(name, f"{peer} is not installed", "skipped", "", None)


def peak_memory(name, work, code, limit):
    """Of a fresh process that runs the code, with the data that it makes."""
    report = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    script = f"from bench.workloads import *\n{code}\n{report}"
    # A shell in between keeps this process's own peak out of the child's count.
    command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, script]
    printed = subprocess.run(
        command, capture_output=True, text=True, check=True, cwd=Path(__file__).parents[1]
    ).stdout
    peak = int(printed.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Line(name, work, f"{peak:.2f} GB", f"< {limit} GB", peak < limit)


def run_r(package, script, *arguments):
    """What the script prints, or None without R or the package."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        return None
    command = ["Rscript", str(Path(__file__).parent / "r" / script), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout
