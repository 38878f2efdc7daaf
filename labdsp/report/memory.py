"""Sparing the garbage collector the stored results."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def long_lived() -> Iterator[None]:
    """What is made meanwhile is never searched for garbage, until `gc.unfreeze` is called.

    The stored results are millions of objects that live on. Searching them again and again would
    double the time to read them, and slow all that follows.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()
