"""`labdsp view`, and the same page beside `labdsp run`."""

import contextlib
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labdsp.cli import output
from labdsp.errors import FileError, LabdspError

if TYPE_CHECKING:
    from labdsp.report.live.server import Server

Port = Annotated[
    int, typer.Option(min=0, max=65535, help="The page's port on 127.0.0.1; 0 is any free one.")
]
NoBrowser = Annotated[
    bool, typer.Option("--no-browser", help="Print the page's address, and open no browser.")
]
_BROWSER_START_S = 2.0
"""A short run may end before the browser is up."""


def view(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A campaign, or a folder of captures.")
    ],
    port: Port = 0,
    no_browser: NoBrowser = False,
) -> None:
    """Watch a campaign in the browser, while it runs or afterwards. It only reads."""
    with contextlib.suppress(KeyboardInterrupt), _server(folder, port) as server:
        print(server.url, flush=True)
        output.note("Ctrl-C ends the view.")
        if not no_browser:
            _browse(server.url)
        server.serve_forever()


@contextlib.contextmanager
def beside_run(folder: Path, port: int, no_browser: bool) -> Iterator[None]:
    """Serve the page meanwhile, from a process of its own so that it cannot hold up the bench.

    On a terminal the page outlasts the run, until the operator ends it. Otherwise it lasts until
    an open page has shown how the run ended.
    """
    import multiprocessing

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot write in {folder}: {error.strerror}") from error
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve_for_parent, args=(folder, port, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        url = ours.recv()
    except EOFError:
        url = LabdspError("the view could not start: try `labdsp view` to see why")
    if isinstance(url, LabdspError):
        raise url
    output.note(f"Watch it at {url}")
    if not no_browser:
        _browse(url)
    is_attended = all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout))
    try:
        yield
    except LabdspError as error:
        if is_attended:
            output.note(f"The run has stopped: {error}")
        raise
    except typer.Exit as stop:
        is_attended &= stop.exit_code < 128  # one Ctrl-C ends both
        raise
    finally:
        with contextlib.suppress(KeyboardInterrupt):
            if is_attended:
                output.note(f"The page stays at {url} until you press Ctrl-C.")
            else:
                ours.close()
            while process.is_alive():
                process.join(1)
        ours.close()
        process.terminate()
        process.join()


def _serve_for_parent(folder: Path, port: int, pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the run
    try:
        server = _server(folder, port)
    except LabdspError as error:
        pipe.send(error)
        return
    threading.Thread(target=server.serve_forever, daemon=True).start()
    pipe.send(server.url)
    with contextlib.suppress(EOFError, OSError):
        pipe.recv()  # ends with the run, however that ends
    time.sleep(_BROWSER_START_S)
    server.view.wait_for_page()
    os._exit(0)  # a thread may be inside the compiler, which Python's own shutdown can crash


def _server(folder: Path, port: int) -> "Server":
    # The stored results are millions of objects that live on, so looking among them for garbage
    # would only double the time to read them.
    gc.disable()
    try:
        from labdsp.report.live.server import Server

        return Server(folder, port)
    finally:
        gc.freeze()
        gc.enable()


def _browse(url: str) -> None:
    """With no screen, Python would start a text browser, which takes over the terminal."""
    import webbrowser

    if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}:
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
