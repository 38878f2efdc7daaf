"""How hot loops are compiled: on first use, cached on disk, and announced."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from labdsp._code import module_digest

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Every fast-math licence except those that assume away NaN and infinity.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: _Function) -> _Function:
    """Compile `function`. Where the install is read-only, numba caches in the user's folder.

    numba would reuse the machine code until the function's own file changes. But that code also
    holds callees and constants from other files, so it is keyed on all that the module imports.
    """
    compiler = numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    compiled = compiler(function)
    if not numba.config.DISABLE_JIT:
        index = compiled._cache._cache_file  # private, so pyproject.toml bounds numba's version
        index._source_stamp = module_digest(Path(function.__code__.co_filename))
    return cast(_Function, compiled)


def inline(function: _Function) -> _Function:
    """Compile `function`, which neither makes nor returns arrays, into the kernels that call it.

    It counts no references to its arrays, since that takes longer than most such functions do.
    """
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
    compiler = numba.njit(fastmath=_FAST_MATH, error_model="numpy", **options)
    return cast(_Function, compiler(function))


class _Announcer(event.Listener):
    """Says once why the first run is slow. Loading from the cache raises no event."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("labdsp") and not self.announced:
            self.announced = True
            logging.getLogger("labdsp").info("Compiling kernels for this computer (first use only)")

    def on_end(self, compilation: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _Announcer())
