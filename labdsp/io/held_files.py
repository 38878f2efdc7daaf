"""Waiting for a file that another program holds for a moment.

On Windows, virus scanners, the search index and OneDrive open each new file. Until they close it,
it cannot be renamed or removed, and sometimes not even opened. A Linux PC meets the same on a
Windows share.
"""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")
PATIENCE_S = 2.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.005, 0.25


def is_refusal(error: OSError) -> bool:
    """Whether another program's hold on a file could have caused this."""
    return isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY)


def patiently(action: Callable[[], _Result], times: float = 1.0) -> _Result:
    """The result of `action`, which is tried again while refused, for `times` the usual wait."""
    left_s, pause_s = times * PATIENCE_S, _FIRST_PAUSE_S
    while True:
        try:
            return action()
        except OSError as error:
            if left_s <= 0 or not is_refusal(error):
                raise
        time.sleep(pause_s)
        left_s, pause_s = left_s - pause_s, min(2 * pause_s, _LONGEST_PAUSE_S)
