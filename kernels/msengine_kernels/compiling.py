"""The decorators of kernels, and the array types that they take.

Code that needs only the types does not wait for Numba, which the first decorator imports.
"""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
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

_IMPORT = re.compile(rb"^ *from msengine_kernels\.([\w.]+) import", re.MULTILINE)


@cache
def _source_and_imports(path: Path, package: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes()
    names = [name.decode() for name in _IMPORT.findall(source)]
    return source, [package.joinpath(*name.split(".")).with_suffix(".py") for name in names]


@cache
def digest_of_sources(path: Path, package: Path = Path(__file__).parent) -> str:
    """A short hash of a file and of all that it imports from the package, directly or not."""
    digest = hashlib.sha256()
    reached = [path]
    for file in reached:
        source, imports = _source_and_imports(file, package)
        digest.update(source)
        reached.extend(found for found in dict.fromkeys(imports) if found not in reached)
    return digest.hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    from msengine_kernels.pipeline import for_python

    # Numba names cache files after the function and misses a changed callee in another file.
    function.__qualname__ += f"_{digest_of_sources(Path(inspect.getfile(function)))}"
    return for_python(function)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    from msengine_kernels.pipeline import for_kernels

    return for_kernels(function)


def inlined(function: Function) -> Function:
    """Compile a helper of a hot loop into its callers."""
    from msengine_kernels.pipeline import for_kernels

    return for_kernels(function, forceinline=True, _nrt=False)
