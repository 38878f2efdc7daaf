"""Which outputs an M8195A, M8196A or M8194A has in each of its modes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from labdsp_instruments.drivers.panel import Setting
from labdsp_instruments.protocols import RefusedError


@dataclass(frozen=True)
class Mode:
    """A value of :INSTrument:DACMode.

    Attributes:
        name: As it is sent.
        signals: The outputs that play waveforms. They share the extended memory's rate.
        markers: Those that give markers 1 and 2, which are stored with output 1's samples.
    """

    name: str
    signals: tuple[int, ...]
    markers: tuple[int, ...] = ()


_PLAIN = (Mode("SINGle", (1,)), Mode("DUAL", (1, 4)), Mode("FOUR", (1, 2, 3, 4)))
_ON_3_AND_4 = (Mode("MARKer", (1,), (3, 4)), Mode("DCMarker", (1, 2), (3, 4)))
_ON_2_AND_3 = (Mode("MARKer", (1,), (2, 3)), Mode("DCMarker", (1, 4), (2, 3)))
_MODES = {
    "M8195A": (*_PLAIN, *_ON_3_AND_4),
    "M8196A": (*_PLAIN, *_ON_2_AND_3),
    # Keysight's IQTools has the first layout, and its user's guide the second.
    "M8194A": (*_PLAIN, *_ON_3_AND_4, *_ON_2_AND_3),
}


def choose_mode(model: str, options: str, channels: Sequence[int], marker: int | None) -> Mode:
    """The simplest mode that this unit has for these outputs, by its reply to *OPT?.

    >>> choose_mode("M8196A", "002", [1, 4], 2).name, choose_mode("M8196A", "004", [1, 4], 2).name
    ('DCMarker', 'FOUR')
    """
    licensed = re.search(r"(?<!\d)00([124])(?!\d)", options)
    most = int(licensed[1]) if licensed else 4
    modes = [mode for mode in _MODES[model] if len(mode.signals) <= most]
    for mode in modes:
        places = mode.markers if 1 in channels and mode.markers else mode.signals
        if set(channels) <= set(mode.signals) and marker in (None, *places):
            return mode
    layouts = [
        f"signals on {list(mode.signals)}"
        + (f" with a marker on {mode.markers[0]}" if mode.markers else "")
        for mode in modes
        if len(mode.signals) == most
    ]
    raise RefusedError(
        f"this {model} has {most} channel{'s' * (most > 1)}. It can give {', or '.join(layouts)}: "
        "set awg.channels and awg.marker_channel to suit"
    )


def sure_outputs(model: str, reply: str) -> set[int]:
    """Those that exist in the mode that the AWG names. A query of any other may get no answer."""
    if Setting("DCDuplicate").accepts(reply):
        return {1, 2, 3, 4}
    layouts = [{*m.signals, *m.markers} for m in _MODES[model] if Setting(m.name).accepts(reply)]
    return set.intersection(*layouts) if layouts else {1}
