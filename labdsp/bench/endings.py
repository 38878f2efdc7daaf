"""The ways in which a system ends a program, turned into a chance to make the bench safe."""

import _thread
import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator

STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    if hasattr(signal, name)
]
_ECHO_S = 1.0
"""A signal this soon after another is the same request: a closing terminal sends two."""
_UNWINDING_S = 2.0


class Stops:
    """Turns each signal to stop into a `KeyboardInterrupt`.

    Attributes:
        are_ignored: Set it while the bench is being made safe.
    """

    def __init__(self) -> None:
        self.are_ignored, self._last = False, -math.inf

    def __call__(self, number: int, frame: object) -> None:
        """The signals' handler."""
        if not self.are_ignored and time.monotonic() > self._last + _ECHO_S:
            self._last = time.monotonic()
            raise KeyboardInterrupt


@contextlib.contextmanager
def stops_caught(make_safe_now: Callable[[], object]) -> Iterator[Stops]:
    """Catch the signals to stop meanwhile.

    Args:
        make_safe_now: Called from another thread when Windows closes the console, logs off or
            restarts. Windows sends no signal then, and does not wait for the main thread.
    """
    stops = Stops()

    def on_windows_ending() -> None:
        make_safe_now()
        _thread.interrupt_main()
        time.sleep(_UNWINDING_S)  # for the status file and the notify command

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                # Under nohup, the operator has asked for the run to outlast the terminal.
                if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                    stack.callback(signal.signal, number, signal.signal(number, stops))
        if sys.platform == "win32":
            from labdsp.bench import windows

            stack.enter_context(windows.before_the_end(on_windows_ending))
        yield stops


def kept_awake() -> contextlib.AbstractContextManager[None]:
    """Ask Windows not to sleep meanwhile."""
    if sys.platform == "win32":
        from labdsp.bench import windows

        return windows.kept_awake()
    return contextlib.nullcontext()
