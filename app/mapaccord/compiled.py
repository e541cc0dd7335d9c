"""Compiles the hot loops that no library has. numba is slow to import, so import a module of kernels late.

numba renews its cache only when a kernel's own file changes. Keep a kernel in one file with those that
it calls, or delete `__pycache__` after changing one of them.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compiled on first use and cached on disk. It lets other threads run, and divides by zero as numpy does."""
    return _compile(function)


def inlined(function: _Function) -> _Function:
    """A kernel that is copied into its callers, which spares them the reference counts of its arrays."""
    return _compile(function, inline="always")


def _compile(function: _Function, **options: str) -> _Function:
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
    except RuntimeError:
        # Neither the package's folder nor the user's cache can be written.
        compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    return cast(_Function, compiled)
