"""How kernels are compiled and cached, and the array types they take."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Codes = NDArray[np.int32]
Positions = NDArray[np.int64]
Bools = NDArray[np.bool_]

# Numba compiles a callee anew for each literal that it is passed. These are not literal.
ZERO: Any = np.int64(0)
TRUE: Any = np.True_
FALSE: Any = np.False_

Function = TypeVar("Function", bound=Callable[..., Any])


def _digest_of_sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_SOURCES = _digest_of_sources()


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    # Numba names cache files after the function and misses a changed callee in another file.
    function.__qualname__ += f"_{_SOURCES}"
    try:
        return njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # No writable cache folder.
        return njit(nogil=True, error_model="numpy")(function)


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
