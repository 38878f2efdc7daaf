"""How hot loops are compiled: on first use, cached on disk, and announced."""

import contextlib
import functools
import glob
import logging
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

from labdsp._code import module_digest

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Every fast-math licence except those that assume away NaN and infinity.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
# No kernel is passed as a C function, and that wrapper would be one more copy to optimise.
_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile `function`. Where the install is read-only, numba caches in the user's folder.

    numba would reuse the machine code until the function's own file changes. But that code also
    holds callees and constants from other files, so it is keyed on all that the module imports.

    Loops are written out in kernels, since each numpy function takes up to a second to compile.
    """
    compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        cache = compiled._cache  # private, so pyproject.toml bounds numba's version
        digest = module_digest(Path(function.__code__.co_filename))
        cache._cache_file = _CacheFiles(cache.cache_path, cache._impl.filename_base, digest)
        cache.load_overload = functools.partial(_load, cache)
    return cast(_Function, compiled)


def inline(function: _Function) -> _Function:
    """Compile `function`, which neither makes nor returns arrays, into the kernels that call it.

    It counts no references to its arrays, since that takes longer than most such functions do.
    """
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
    return cast(_Function, numba.njit(**options, **_OPTIONS)(function))


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """Fetch a kernel's machine code, which needs only numba's runtime.

    numba would first import and register all that it can compile, which takes half a second.
    """
    rtsys.initialize(context)
    return cache._load_overload(signature, context)


class _CacheFiles(caching.IndexDataCacheFile):
    """A kernel's machine code on disk. Whatever is wrong with it costs a compilation, and no more.

    numba writes its index before the code, and uses the code's file names again. After a write
    that failed, the index would point at older code, or at that for other types. So the names here
    hold the source's digest, and each file holds its own key and a checksum.
    """

    has_warned = False

    def __init__(self, folder: str, name: str, digest: str) -> None:
        super().__init__(folder, f"{name}.{digest}", digest)
        self._folder, self._name, self._digest = Path(folder), name, digest

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # unpickling a damaged file can raise anything
            checksum, content = super().load(key)
            if checksum == zlib.crc32(content):
                stored_key, code = pickle.loads(content)
                return code if stored_key == key else None
        return None

    def save(self, key: Any, code: Any) -> None:
        content = self._dump((key, code))
        try:
            super().save(key, (zlib.crc32(content), content))
        except OSError as error:
            if not _CacheFiles.has_warned:
                _CacheFiles.has_warned = True
                logging.getLogger("labdsp").warning(
                    "warning: a compiled kernel could not be saved, so the next run compiles it "
                    "again: %s",
                    error,
                )
        for path in self._folder.glob(f"{glob.escape(self._name)}.*nb[ic]"):
            if self._digest not in path.name:
                with contextlib.suppress(OSError):
                    path.unlink()

    def _load_index(self) -> Any:
        with contextlib.suppress(Exception):
            return super()._load_index()
        return {}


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
