"""Which imported waveform is which lane."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from labdsp.errors import SettingsError
from labdsp.records import COHERENT_LANES

_LANE = re.compile(r"(?<![A-Z])(?:([XY])[_ -]?([IQ])|([IQ])[_ -]?([XY]))(?![A-Z])")
_POLARIZATION = re.compile(r"(?<![A-Z])(?:E|R|S|RX|POL|SIG)?([XY])(?:POL)?(?![A-Z])")
_PART = re.compile(r"(.*)\.([IQ])")

_log = logging.getLogger("labdsp")


def name_lanes(
    sources: list[tuple[Path, str]], given: Sequence[str] | None
) -> tuple[tuple[str, ...], list[int]]:
    """The capture's lane names, and for each the index of its source.

    Args:
        sources: Each waveform's file and name.
        given: The user's names: one a lane, or one for each complex signal.
    """
    labels = [name for _, name in sources]
    if len(set(labels)) < len(labels) or (len(labels) > 1 and not _stated(labels)):
        stems = [path.stem for path, _ in sources]
        labels = stems if len(set(stems)) == len(stems) else labels
    # A lone signal is often called y, as in y = Hx, so that letter alone names no polarization.
    own = [] if [each.upper() for each in labels] == ["Y.I", "Y.Q"] else _stated(labels)
    as_given = list(range(len(sources)))
    is_complex = all(_PART.fullmatch(name) for _, name in sources)
    if given:
        names = _parse(given, labels, is_complex)
        known = own or [_plain(name) for _, name in sources]
        if sorted(known) == sorted(names) and tuple(known) != names:
            _log.warning("warning: the files name their lanes, so --channels only reorders them")
            return names, [known.index(name) for name in names]
        return names, as_given
    if own:
        names = tuple(name for name in COHERENT_LANES if name in own)
        return names, [own.index(name) for name in names]
    if is_complex and len(sources) == 2:
        return COHERENT_LANES[:2], as_given
    if len(sources) == len(COHERENT_LANES):
        arrays = {(path, name.partition("[")[0]) for path, name in sources}
        if not is_complex or len(arrays) > 1:  # the two rows of a complex matrix are X and Y
            _log.warning(
                "warning: the lane order is unknown, so %s were taken as %s: "
                "say which they are with --channels",
                *map(", ".join, (labels, COHERENT_LANES)),
            )
        return COHERENT_LANES, as_given
    if len(sources) > 2:
        _log.warning(
            "warning: the capture has %d lanes, and receivers take 1, 2 or 4: "
            "pick them with --traces, and name them with --channels. If each file is a record, "
            "add --each",
            len(sources),
        )
    unique = len(set(labels)) == len(labels)
    return tuple(labels if unique else (f"lane {index + 1}" for index in as_given)), as_given


def _plain(name: str) -> str:
    return name.replace(" ", "").upper()


def _stated(labels: list[str]) -> list[str]:
    """Each label's coherent lane, if each names a different one; else nothing.

    >>> _stated(["run 3_yi", "Q_y", "X_payload.I", "Ex.Q"])
    ['YI', 'YQ', 'XI', 'XQ']
    """
    names = []
    for label in map(str.upper, labels):
        part = _PART.fullmatch(label)
        if part and len(found := set(_POLARIZATION.findall(part[1]))) == 1:
            names.append(found.pop() + part[2])
        elif len(lanes := _LANE.findall(label)) == 1:
            polarization, quadrature, first, second = lanes[0]
            names.append(polarization + quadrature or second + first)
    return names if len(set(names)) == len(labels) else []


def _parse(given: Sequence[str], labels: list[str], is_complex: bool) -> tuple[str, ...]:
    names = [_plain(name) for name in (given.split(",") if isinstance(given, str) else given)]
    if is_complex and 2 * len(names) == len(labels) and not set(names) & set(COHERENT_LANES):
        names = [name + part for name in names for part in "IQ"]
    if len(names) != len(labels):
        raise SettingsError(
            f"--channels names {len(names)} lanes, and the files hold {len(labels)} "
            f"({', '.join(labels)}); --traces picks some of them"
        )
    if len(set(names)) < len(names) or not all(names):
        raise SettingsError(f"--channels needs a different name for each lane: {','.join(names)}")
    coherent = set(names) & set(COHERENT_LANES)
    if len(names) == len(COHERENT_LANES) and 0 < len(coherent) < len(names):
        raise SettingsError(
            f"--channels has the unknown lane {min(set(names) - coherent)!r}, "
            f"did you mean {min(set(COHERENT_LANES) - coherent)!r}?"
        )
    return tuple(names)
