"""Filling the cache of kernels, in processes because compiling holds the GIL."""

import importlib
import multiprocessing
import os
import pkgutil
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

import click

import msengine as ms
import msengine_kernels
from msengine.cli.examples import EXAMPLES, Example
from msengine.inference.batches import usable_cores
from msengine_kernels import notices
from msengine_kernels.caching import CACHES

_ADVICE = "Set NUMBA_CACHE_DIR to a folder that you can write to and that has room."


def _cache_folder() -> str:
    """The folder that holds the files of all kernels."""
    for module in pkgutil.walk_packages(msengine_kernels.__path__, "msengine_kernels."):
        importlib.import_module(module.name)
    folders = [cache.cache_path for cache in CACHES if cache.cache_path is not None]
    if len(folders) < len(CACHES):
        raise click.ClickException(f"No folder for the kernel cache can be written. {_ADVICE}")
    return os.path.commonpath(folders)


def _is_stored(example: Example) -> bool:
    """Run an example in a worker, and say whether all that the worker has compiled is on disk."""
    notices.silence()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsengineWarning)
        example()
    return not any(cache.failed_to_save for cache in CACHES)


def warm_up(processes: int | None) -> None:
    began = time.perf_counter()
    folder = _cache_folder()
    click.echo(f"Filling the kernel cache in {folder}.", err=True)
    workers = min(processes or usable_cores(), len(EXAMPLES))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        titles = {pool.submit(_is_stored, example): title for title, example in EXAMPLES.items()}
        for done, future in enumerate(as_completed(titles), start=1):
            if not future.result():
                raise click.ClickException(f"Kernels could not be stored in {folder}. {_ADVICE}")
            seconds = time.perf_counter() - began
            click.echo(f"[{seconds:5.1f} s] {done} of {len(titles)}: {titles[future]}", err=True)
    except BrokenProcessPool:
        raise click.ClickException(
            "A process was ended, perhaps for lack of memory. What was compiled is kept, so run "
            "this again with fewer --processes."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
    click.echo("The cache is ready.", err=True)
