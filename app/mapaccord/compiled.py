"""Compiles the hot loops that no library has. numba is slow to import, so import a module of kernels late.

A kernel may call those of other modules only if they are in its own folder. numba cannot type a `:=`
in a loop.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compiled on first use and cached on disk. It lets other threads run, and divides by zero as numpy does."""
    return _compile(function)


def inlined(function: _Function) -> _Function:
    """A kernel that is copied into its callers, which spares them the reference counts of its arrays."""
    return _compile(function, inline="always")


def borrowing(function: _Function) -> _Function:
    """A kernel that makes no array and returns none, and so counts no references and can be inlined."""
    return _compile(function, _nrt=False, no_cfunc_wrapper=True, forceinline=True)


def _compile(function: _Function, **options: Any) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
        _forget_stale(Path(inspect.getfile(function)).parent, Path(compiled.stats.cache_path))
    except RuntimeError:
        # Neither the package's folder nor the user's cache can be written.
        compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    return cast(_Function, compiled)


@cache
def _forget_stale(sources: Path, cached: Path) -> None:
    """numba notices a change to a kernel's own file, but not to the files of those that it calls."""
    with_kernels = (path for path in sources.glob("*.py") if "mapaccord.compiled" in path.read_text("utf-8"))
    changed = max(path.stat().st_mtime for path in with_kernels)
    for index in cached.glob("*.nbi"):
        with suppress(OSError):
            if index.stat().st_mtime < changed:
                index.unlink()
