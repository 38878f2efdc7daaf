"""`labdsp view`, and the same page beside `labdsp run`."""

import contextlib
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
from labdsp.cli.report import FecLimit, NgmiLimit, OtherLimits, read_limits
from labdsp.errors import FileError, LabdspError
from labdsp.report import FEC_LIMIT_BER
from labdsp.report.memory import long_lived

if TYPE_CHECKING:
    from labdsp.report.live.choice import Criteria
    from labdsp.report.live.server import Server

Port = Annotated[
    int, typer.Option(min=0, max=65535, help="The page's port on 127.0.0.1; 0 picks a free one.")
]
NoBrowser = Annotated[
    bool, typer.Option("--no-browser", help="Print the page's address, and open no browser.")
]
_BROWSER_START_S = 2.0
"""A short run may end before the browser is up."""
_HANDOVER_S = 3.0
"""The viewer of a run that has just ended may still hold the port."""


def view(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A campaign, or a folder of captures.")
    ],
    port: Port = 0,
    no_browser: NoBrowser = False,
    fec_limit: FecLimit = FEC_LIMIT_BER,
    ngmi_limit: NgmiLimit = None,
    limit: OtherLimits = None,
) -> None:
    """Watch a campaign in the browser, before, while or after it runs. It only reads."""
    from labdsp.report.live.choice import Criteria
    from labdsp.report.merits import check_limits

    check_limits(*(criteria := Criteria(fec_limit, read_limits(ngmi_limit, limit))))
    with contextlib.suppress(KeyboardInterrupt), _server(folder, port, criteria) as server:
        print(server.url, flush=True)
        if not folder.exists():
            output.note(f"{folder} does not exist yet. The page shows it as soon as it does.")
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
    from labdsp.results.status import LIVE_STATES, read_status

    try:
        server = _server(folder, port, patience_s=_HANDOVER_S if read_status(folder) else 0)
    except LabdspError as error:
        pipe.send(error)
        return
    threading.Thread(target=server.serve_forever, daemon=True).start()
    pipe.send(server.url)
    with contextlib.suppress(EOFError, OSError):
        pipe.recv()  # ends with the run, however that ends
    # A run that was killed has left no last word to show, and its successor will want the port.
    if (read_status(folder) or {}).get("state") not in LIVE_STATES:
        time.sleep(_BROWSER_START_S)
        server.view.wait_for_page()
    os._exit(0)  # a thread may be inside the compiler, which Python's own shutdown can crash


def _server(
    folder: Path, port: int, criteria: "Criteria | None" = None, patience_s: float = 0
) -> "Server":
    with long_lived():
        from labdsp.report.live.server import Server

        return Server(folder, port, criteria, patience_s)


def _browse(url: str) -> None:
    """With no screen, Python would start a text browser, which takes over the terminal."""
    import webbrowser

    if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}:
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
