"""Waiting for the operator at a step by hand."""

import sys
import time

from labdsp.cli import output
from labdsp.errors import LabdspError

_DOUBLE_PRESS_S = 0.5
"""Where one prompt follows another at once, the second of two presses comes this much later."""


def wait_for_enter(prompt: str) -> None:
    """Show a prompt, and return at an Enter that was pressed after it appeared."""
    if sys.stdin and sys.stdin.isatty():  # a script's answers in a pipe are all meant
        time.sleep(_DOUBLE_PRESS_S)
        _discard_typed_keys()
    output.note(f"{prompt}\nPress Enter when that is done.")
    try:
        input()
    except EOFError:
        raise LabdspError("a step by hand needs an operator: run this in a terminal") from None


def _discard_typed_keys() -> None:
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        termios.tcflush(sys.stdin, termios.TCIFLUSH)
