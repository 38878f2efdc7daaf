"""Telling someone that a campaign has ended, through the bench file's `notify` command."""

import contextlib
import logging
import os
import shlex
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from labdsp.bench.bench_file import SIMULATED, read_bench
from labdsp.errors import LabdspError

_TIMEOUT_S = 60.0
_log = logging.getLogger("labdsp")


@contextlib.contextmanager
def notifying(
    bench: str | Path, folder: Path, counts: Callable[[], Mapping[str, int]]
) -> Iterator[None]:
    """Run the bench file's command, if it has one, however the block ends.

    No shell is used. Names and messages go only to the command's standard input, because
    Windows' shell would run what it finds in an argument or in a variable.

    Args:
        bench: A bench file, or "simulated".
        folder: The campaign's.
        counts: Gives the captures that are `taken`, planned in `total`, and `failed`.
    """
    command = None
    with contextlib.suppress(LabdspError):  # opening the bench reports a faulty file
        command = None if str(bench) == SIMULATED else read_bench(Path(bench)).notify
    state, reason = "finished", ""
    try:
        yield
    except BaseException as error:
        by_hand = isinstance(error, KeyboardInterrupt | SystemExit)
        state, reason = "stopped", "It was interrupted.\n" if by_hand else f"{error}\n"
        raise
    finally:
        if command:
            facts = {"state": state, **counts()}
            news = "{state} with {taken} of {total} captures, and {failed} failed".format(**facts)
            variables = {f"LABDSP_{name.upper()}": str(value) for name, value in facts.items()}
            message = f"The campaign in {folder.absolute()} {news}.\n{reason}"
            _run(command, Path(bench).parent, variables, message)


def _run(
    command: str | Sequence[str], folder: Path, variables: Mapping[str, str], message: str
) -> None:
    """A failure only earns a warning, so that it never hides how the campaign ended."""
    try:
        if isinstance(command, str) and os.name != "nt":  # Windows' programs split it themselves
            command = shlex.split(command)
        subprocess.run(
            command,
            input=message.encode(errors="replace"),
            stdout=subprocess.DEVNULL,
            cwd=folder,
            env={**os.environ, **variables},
            timeout=_TIMEOUT_S,
            check=True,
        )
    except (OSError, ValueError, IndexError, subprocess.SubprocessError) as error:
        _log.warning("warning: the bench file's notify command failed: %s", error)
