"""How kernels are compiled and cached, and the array types they take."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numpy.typing import NDArray

from msengine_kernels.caching import ForgivingCache, digest_of_sources

Floats = NDArray[np.float64]
Codes = NDArray[np.int32]
Positions = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Numba compiles a callee anew for each literal that it is passed. These are not literal.
ZERO: Any = np.int64(0)
TRUE: Any = np.True_
FALSE: Any = np.False_

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = digest_of_sources(Path(__file__).parent)


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    # Numba names cache files after the function and misses a changed callee in another file.
    function.__qualname__ += f"_{_SOURCES}"
    compiled = njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # No writable cache folder.
        compiled._cache = ForgivingCache(function)
    return compiled


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inlined(function: Function) -> Function:
    """Compile a helper of a hot loop into its callers."""
    return njit(
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=True,
        _nrt=False,
    )(function)
