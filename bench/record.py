"""A run as JSON: its figures, and the machine and versions that gave them."""

import json
import platform
import re
from contextlib import suppress
from dataclasses import asdict
from datetime import date
from importlib import metadata
from pathlib import Path

import click

import msengine as ms
from bench.measure import Line, run_r
from msengine.inference.batches import usable_cores

FORMAT = 1
_PACKAGES = ("numba", "numpy", "pandas", "pyarrow", "scipy", "survival")


def machine():
    cpus = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    versions = {"msengine": ms.__version__, "python": platform.python_version()}
    versions |= {name: installed[name] for name in _PACKAGES if name in installed}
    for line in (run_r("utils", "versions.R") or "").splitlines():
        package, version = line.split()
        versions[f"R {package}"] = version
    processor = named[1] if named else platform.processor()
    return {"date": str(date.today()), "processor": processor, "cores": usable_cores()} | versions


def write(path, machine, lines):
    run = {"format": FORMAT, "machine": machine, "figures": [asdict(line) for line in lines]}
    Path(path).write_text(json.dumps(run, indent=1) + "\n")


def read(path):
    """The machine, and the lines."""
    with suppress(ValueError, KeyError, TypeError):
        run = json.loads(Path(path).read_text())
        if run["format"] == FORMAT:
            return run["machine"], [Line(**figure) for figure in run["figures"]]
    raise click.UsageError(
        f"{path} is no run of format {FORMAT}. Make one with python -m bench --json."
    )
