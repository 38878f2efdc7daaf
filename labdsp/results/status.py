"""How a run is going, in a file that other processes can watch."""

import contextlib
import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

STATUS = ".status.json"
LIVE_STATES = ("running", "waiting")
_BEAT_S, _SILENCE_S = 1.0, 10.0
_PACE_CAPTURES, _MOST_WARNINGS = 200, 20


class RunStatus(logging.Handler):
    """What a run tells of itself. As a logging handler, it keeps the latest warnings.

    Args:
        planned: The captures that the procedure asks for.
        taken: Those that are on disk already.
    """

    def __init__(self, planned: int, taken: int) -> None:
        super().__init__(logging.WARNING)
        self.facts: dict[str, Any] = {"state": "running", "reason": None, "seconds_left": None}
        self.facts |= {"planned": planned, "taken": taken, "warnings": []}
        self._times: deque[float] = deque(maxlen=_PACE_CAPTURES)

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a warning."""
        text = record.getMessage().removeprefix("warning: ")
        self.facts["warnings"] = [*self.facts["warnings"], text][-_MOST_WARNINGS:]

    def captured(self) -> None:
        """Count a capture in, and estimate the time left from the pace of the latest ones."""
        self._times.append(time.monotonic())
        self.facts["taken"] += 1
        if len(self._times) > 1:
            pace_s = (self._times[-1] - self._times[0]) / (len(self._times) - 1)
            self.facts["seconds_left"] = pace_s * (self.facts["planned"] - self.facts["taken"])

    def asking(self, ask: Callable[[str], None]) -> Callable[[str], None]:
        """`ask`, with the status saying meanwhile that the run waits for its operator."""

        def wait(prompt: str) -> None:
            self.facts |= {"state": "waiting", "reason": prompt}
            ask(prompt)
            self.facts |= {"state": "running", "reason": None}
            self._times.clear()

        return wait


@contextlib.contextmanager
def published(folder: Path, planned: int, taken: int) -> Iterator[RunStatus]:
    """Write a run's status every second, and at its end say why it ended."""
    status, has_ended = RunStatus(planned, taken), threading.Event()

    def beat() -> None:
        while not has_ended.wait(_BEAT_S):
            _write(folder, status.facts)

    _write(folder, status.facts)
    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    logging.getLogger("labdsp").addHandler(status)
    try:
        yield status
        status.facts |= {"state": "finished", "reason": None}
    except BaseException as error:
        by_hand = isinstance(error, KeyboardInterrupt | SystemExit)
        reason = "it was interrupted (Ctrl-C or a signal)" if by_hand else str(error) or repr(error)
        status.facts |= {"state": "stopped", "reason": reason}
        raise
    finally:
        logging.getLogger("labdsp").removeHandler(status)
        has_ended.set()
        thread.join()
        _write(folder, status.facts)


def _write(folder: Path, facts: dict[str, Any]) -> None:
    """In place, which works on a full disk, and on Windows while the file is being read."""
    path, content = folder / STATUS, json.dumps(facts | {"time": time.time()}).encode()
    with contextlib.suppress(OSError), path.open("r+b" if path.exists() else "wb") as file:
        file.write(content.ljust(path.stat().st_size))


def read_status(folder: Path) -> dict[str, Any] | None:
    """That of the folder's latest run, or None if it left none.

    Its `state` is running, waiting, finished or stopped, and `reason` says why.
    """
    for _ in range(2):  # a read may fall into a write
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            facts = RunStatus(0, 0).facts | json.loads((folder / STATUS).read_bytes())
            if time.time() - facts["time"] > _SILENCE_S and facts["state"] in LIVE_STATES:
                reason = "it went silent, so it was killed or its PC went down or to sleep"
                facts |= {"state": "stopped", "reason": reason}
            return dict(facts)
    return None
