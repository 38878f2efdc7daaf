"""Windows' own notices that a program is about to end, and its request not to sleep."""

import contextlib
import ctypes
import functools
import logging
import sys
import threading
from collections.abc import Callable, Iterator

if sys.platform == "win32":
    from ctypes import wintypes

    _CLOSE_LOGOFF_SHUTDOWN = (2, 5, 6)
    _WM_ENDSESSION, _WINDOW_PROCEDURE = 0x16, -4
    _CONTINUOUS, _SYSTEM_REQUIRED = 0x80000000, 0x1
    _MESSAGE = (wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM)

    _kernel32, _user32 = ctypes.WinDLL("kernel32"), ctypes.WinDLL("user32")
    _kernel32.SetThreadExecutionState.argtypes = (wintypes.DWORD,)
    _user32.CreateWindowExW.restype = wintypes.HWND
    _user32.DefWindowProcW.argtypes = _MESSAGE
    _user32.DefWindowProcW.restype = wintypes.LPARAM
    _actions: list[Callable[[], None]] = []

    @contextlib.contextmanager
    def before_the_end(action: Callable[[], None]) -> Iterator[None]:
        """Call `action`, from another thread, if the console closes or the session ends."""
        _listen()
        _actions.append(action)
        try:
            yield
        finally:
            _actions.remove(action)

    @contextlib.contextmanager
    def kept_awake() -> Iterator[None]:
        """Keep the PC from sleeping for lack of use. The display may still go off."""
        _kernel32.SetThreadExecutionState(_CONTINUOUS | _SYSTEM_REQUIRED)
        try:
            yield
        finally:
            _kernel32.SetThreadExecutionState(_CONTINUOUS)

    def _act() -> None:
        for action in list(_actions):
            action()

    @ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)
    def _on_console_event(event: int) -> bool:
        if event in _CLOSE_LOGOFF_SHUTDOWN:
            _act()
        return False  # the other handlers follow, such as Python's for Ctrl-C

    @ctypes.WINFUNCTYPE(wintypes.LPARAM, *_MESSAGE)
    def _on_message(window: int, message: int, is_ending: int, reason: int) -> int:
        if message == _WM_ENDSESSION and is_ending:
            _act()
        return int(_user32.DefWindowProcW(window, message, is_ending, reason))

    @functools.cache
    def _listen() -> None:
        """For the rest of the process, since removing a handler waits for one that is running."""
        _kernel32.SetConsoleCtrlHandler(_on_console_event, True)
        is_ready = threading.Event()
        threading.Thread(target=_serve_window, args=(is_ready,), daemon=True).start()
        is_ready.wait(5)

    def _serve_window(is_ready: threading.Event) -> None:
        """Once user32 is loaded, only a window is told of a log-off or a restart. It is hidden."""
        place, owners = (0, 0, 0, 0), (None, None, None, None)
        window = wintypes.HWND(_user32.CreateWindowExW(0, "STATIC", "labdsp", 0, *place, *owners))
        if not window:
            logging.getLogger("labdsp").warning(
                "warning: Windows gave labdsp no window, so a log-off or a restart would not make "
                "the bench safe"
            )
        _user32.SetWindowLongPtrW(window, _WINDOW_PROCEDURE, _on_message)
        is_ready.set()
        message = wintypes.MSG()
        while _user32.GetMessageW(ctypes.byref(message), None, 0, 0) > 0:
            _user32.DispatchMessageW(ctypes.byref(message))
