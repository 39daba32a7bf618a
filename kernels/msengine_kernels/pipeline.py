"""How Numba compiles kernels and their helpers."""

from collections.abc import Callable
from typing import Any

from numba import njit

from msengine_kernels.caching import KernelCache


def for_python(function: Callable[..., Any]) -> Any:
    compiled = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    compiled._cache = KernelCache(function)
    return compiled


def for_kernels(function: Callable[..., Any], **options: bool) -> Any:
    return njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(
        function
    )
