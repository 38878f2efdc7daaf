"""What a file of any format holds: waveforms and optical spectra."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from labdsp._display import Displayed
from labdsp._types import Array, Real

Kind = Literal["analogue", "logic", "envelope", "spectrum"]
Side = Literal["rx", "tx"]
"""The receiver's end of the link, with the scope, or the transmitter's, with the AWG."""

CODES = "codes"
"""The unit of a converter's codes that come with no scale."""
NO_SIGNAL_DBM = -210.0
"""What Yokogawa's analysers write where they measure nothing. It is not a level."""


@dataclass(frozen=True, eq=False, repr=False)
class Waveform(Displayed):
    """One real channel, as the file stores it. A complex signal is two: NAME.I and NAME.Q.

    Attributes:
        name: The file's name for it; empty if it gives none.
        codes: (frames, points) of raw integer codes, or of values where the file has no codes.
        sample_interval_s: The time between points, where known.
        t_first_s: (frames,): the time from each frame's trigger to its first point, where known.
        scale: A value is its code times this, plus `offset`.
        offset: See `scale`.
        unit: The values' unit; empty if the file gives none.
        kind: Only an analogue waveform can be a lane of a capture.
        frequency_axis_hz: For an electrical spectrum, its first frequency and its step.
        trigger_time_s: (frames,): when each frame was taken, in seconds since 1970, where known.
        rate_source: Where the file gives the rate, in words; empty for an instrument's header.
        rate_doubt: Why the rate is missing or may be wrong, if the file gives cause.
        uneven: Whether its own times are not evenly spaced, as those of a log.
    """

    name: str
    codes: Array
    sample_interval_s: float | None = None
    t_first_s: Real | None = None
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    kind: Kind = "analogue"
    frequency_axis_hz: tuple[float, float] | None = None
    trigger_time_s: Real | None = None
    rate_source: str = ""
    rate_doubt: str = ""
    uneven: bool = False

    def __post_init__(self) -> None:
        if not self.codes.size:
            raise ValueError("it holds no samples")
        if self.sample_interval_s is not None and not 1e-18 < self.sample_interval_s < 1e9:
            raise ValueError(f"its sample interval is {self.sample_interval_s:g} s")
        if not (1e-30 < abs(self.scale) < 1e30 and abs(self.offset) < 1e30):
            raise ValueError(f"its vertical scale is {self.scale:g} and its offset {self.offset:g}")
        if self.t_first_s is not None and not (np.abs(self.t_first_s) < 1e12).all():
            raise ValueError("the time of its first sample is not a time")

    @property
    def frames(self) -> int:
        """How many triggers the record holds: one, but for FastFrame and segmented records."""
        return int(self.codes.shape[0])

    @property
    def points(self) -> int:
        """Samples a frame."""
        return int(self.codes.shape[1])

    def values(self) -> Real:
        """float64 (frames, points), in `unit`."""
        values = np.multiply(self.codes, self.scale, dtype=np.float64)
        values += self.offset
        return values


@dataclass(frozen=True, eq=False, repr=False)
class OsaTrace(Displayed):
    """One trace of an optical spectrum analyser.

    Attributes:
        name: The file's name for it.
        wavelength_nm: (points,), ascending.
        level: (points,), as the file gives it.
        unit: dBm, dBm/nm, mW, W or "linear" (a power in no stated unit); or else dB or "ratio"
            for the quotient of two traces.
        resolution_nm: The resolution bandwidth, where known.
    """

    name: str
    wavelength_nm: Real
    level: Real
    unit: str
    resolution_nm: float | None = None

    def level_db(self) -> Real:
        """(points,) in decibels, of 1 mW where the unit is known; NaN where there is no signal."""
        if self.unit.startswith("dB"):
            return np.where(self.level > NO_SIGNAL_DBM, self.level, np.nan)
        positive = np.where(self.level > 0, self.level, np.nan)
        return 10 * np.log10(positive) + (30 if self.unit == "W" else 0)


@dataclass(frozen=True, eq=False, repr=False)
class TraceFile(Displayed):
    """A file's content.

    Attributes:
        format: Its format, in words.
        traces: In the file's order.
        instrument: The model that saved it, where it says.
        warnings: What is doubtful in it, or was left out.
        capture_fields: What labdsp's own files and exports say besides, by `Capture`'s names.
    """

    format: str
    traces: list[Waveform | OsaTrace]
    instrument: str = ""
    warnings: tuple[str, ...] = ()
    capture_fields: Mapping[str, Any] = field(default_factory=dict)

    @property
    def simulated(self) -> bool:
        """Whether the file is marked as made by a model."""
        return bool(self.capture_fields.get("simulated"))


def horizontal_axis(unit: str, first: Any, step: float) -> dict[str, Any]:
    """A `Waveform`'s arguments for an axis in seconds or hertz; `first` may be one a frame."""
    first = np.atleast_1d(np.asarray(first, np.float64))
    if unit.strip().lower() not in ("hz", "hertz"):
        return {"sample_interval_s": float(step), "t_first_s": first}
    if not math.isfinite(first[0] + step):
        raise ValueError("its frequency axis is not a number")
    return {"kind": "spectrum", "frequency_axis_hz": (float(first[0]), float(step))}


def iq_pair(interleaved: Waveform) -> list[Waveform | OsaTrace]:
    """The I and Q of a record that stores them in turn and states the interval of one value."""
    if interleaved.points % 2:
        raise ValueError("its IQ record has an odd number of values")
    interval_s = interleaved.sample_interval_s
    return [
        replace(
            interleaved,
            name=part_name(interleaved.name, part),
            codes=interleaved.codes[:, index::2],
            sample_interval_s=interval_s and 2 * interval_s,
            kind="analogue",
        )
        for index, part in enumerate("IQ")
    ]


def part_name(name: str, part: str) -> str:
    """The name of the I or the Q of a complex signal."""
    return f"{name}.{part}"
