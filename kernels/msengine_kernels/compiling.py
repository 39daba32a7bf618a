"""The decorators of kernels, and the array types that they take.

Code that needs only the types does not wait for Numba, which the first decorator imports.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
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


def digest_of_sources(folder: Path) -> str:
    """A short hash that changes with any Python file in `folder` or below it."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_SOURCES = digest_of_sources(Path(__file__).parent)


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    from msengine_kernels.pipeline import for_python

    # Numba names cache files after the function and misses a changed callee in another file.
    function.__qualname__ += f"_{_SOURCES}"
    return for_python(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    from msengine_kernels.pipeline import for_kernels

    return for_kernels(function)


def inlined(function: Function) -> Function:
    """Compile a helper of a hot loop into its callers."""
    from msengine_kernels.pipeline import for_kernels

    return for_kernels(function, forceinline=True, _nrt=False)
