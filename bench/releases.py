"""Fresh processes that run either this source or release 0.2.0."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import click

ROOT = Path(__file__).parents[1]
VERSION = "0.2.0"
_COMMIT = "3a7708c"


def unpacked_release(given, folder):
    """The release's source, or None if it is neither given nor in this clone's history.

    A wheel or the clone's copy is unpacked into the folder.
    """
    if given is None:
        given = folder / "release.zip"
        command = ["git", "archive", "--output", given, _COMMIT, "msengine", "kernels"]
        if not shutil.which("git"):
            return None
        if subprocess.run(command, cwd=ROOT, capture_output=True).returncode:
            return None
    source = given
    if zipfile.is_zipfile(given):
        source = folder / "release"
        with zipfile.ZipFile(given) as archive:
            archive.extractall(source)
    package = source / "msengine" / "__init__.py"
    if not package.is_file() or f'__version__ = "{VERSION}"' not in package.read_text():
        raise click.UsageError(f"{given} is no checkout or wheel of msengine {VERSION}.")
    return source.resolve()


def run_under(source, *arguments, cwd=None, **environment):
    """What Python prints, with msengine from this source."""
    path = os.pathsep.join([str(source), str(source / "kernels")])
    # Without -P, the working directory would come before that source.
    command = [sys.executable, "-P", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": path} | environment
    options = {"stdout": subprocess.PIPE, "text": True, "check": True}
    return subprocess.run(command, cwd=cwd, env=environment, **options).stdout
