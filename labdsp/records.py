"""What goes into the AWG and what comes out of the scope."""

import functools
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from labdsp._display import Displayed
from labdsp._types import Array, Integer, Real
from labdsp.errors import SettingsError

SAMPLE_TYPES = ("int8", "int16", "float32", "float64")
COHERENT_LANES = ("XI", "XQ", "YI", "YQ")


@dataclass(frozen=True, eq=False, repr=False)
class Reference(Displayed):
    """What a receiver needs to know of a transmission.

    Attributes:
        system: The system's name, such as "pt-ofdm".
        settings: The transmitter's settings, as JSON values.
        arrays: The payload, the training and whatever else the system stores, by name.

    Example:
        >>> import labdsp
        >>> labdsp.transmit().reference.settings["fft_size"]
        256
    """

    system: str
    settings: Mapping[str, Any]
    arrays: Mapping[str, Array]

    def _facts(self) -> Mapping[str, Any]:
        return {"system": self.system, "settings": self.settings, "arrays": list(self.arrays)}

    def __str__(self) -> str:
        return f"{self.system}, digest {self.digest[:8]}"

    @functools.cached_property
    def digest(self) -> str:
        """A SHA-256 of the content, equal for equal references."""
        digest = hashlib.sha256(json.dumps([self.system, self.settings], sort_keys=True).encode())
        for name, array in sorted(self.arrays.items()):
            digest.update(f"{name}{array.dtype.str}{array.shape}".encode())
            digest.update(array.tobytes())
        return digest.hexdigest()


@dataclass(frozen=True, eq=False, repr=False)
class Transmission(Displayed):
    """One seamless period for the AWG.

    Attributes:
        waveform: float32 (outputs, samples), within ±1.
        sample_rate_hz: The AWG's rate.
        outputs: The name of each row.
        markers: uint8 (2, samples) of 0 and 1: the start of the period, and of each frame.
        reference: What the receiver needs.

    Example:
        >>> import labdsp
        >>> sent = labdsp.transmit()
        >>> sent.outputs, sent.sample_rate_hz / 1e9
        (('X', 'Y'), 12.0)
    """

    waveform: Real
    sample_rate_hz: float
    outputs: tuple[str, ...]
    markers: Integer
    reference: Reference

    @property
    def papr_db(self) -> float:
        """The peak-to-average power ratio of the worst output."""
        power = np.square(self.waveform, dtype=np.float64)
        used = power[power.any(axis=1)]
        return float(10 * np.log10(np.max(used.max(axis=1) / used.mean(axis=1))))


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Displayed):
    """An optical spectrum analyser's trace.

    Attributes:
        wavelength_nm: (points,).
        level_dbm: (points,), the power within the resolution bandwidth.
        resolution_nm: That bandwidth, where known.
    """

    wavelength_nm: Real
    level_dbm: Real
    resolution_nm: float | None = None

    def __str__(self) -> str:
        return f"{len(self.wavelength_nm)} points"


@dataclass(frozen=True, eq=False, repr=False)
class Capture(Displayed):
    """One raw scope record.

    Attributes:
        samples: int8, int16 or float32 (lanes, samples). An HDF5 dataset serves as well, and
            float64 is narrowed to float32 when used.
        sample_rate_hz: The scope's rate.
        channels: The name of each lane, such as XI.
        volts_per_count: A lane's volts are its counts times this, plus `offset_volts`.
        offset_volts: See `volts_per_count`.
        skew_ps: Each lane's known delay; positive where the lane is late.
        lane_gains: Each lane's known gain, which the receiver divides out.
        reference: What was sent, where known.
        spectrum: The OSA's trace, where one was taken.
        simulated: Whether a model made the record.
        time: When the record was taken, in ISO 8601.
        metadata: Instruments' identities and settings, notes and the like, as JSON values.

    Example:
        >>> counts = np.array([[0, 2, -4]], np.int8)
        >>> capture = Capture(counts, 50e9, ("PD",), volts_per_count=(0.5,), offset_volts=(0.0,))
        >>> capture.cut(1).volts().tolist()
        [[1.0, -2.0]]
    """

    samples: Array
    sample_rate_hz: float
    channels: tuple[str, ...]
    volts_per_count: tuple[float, ...]
    offset_volts: tuple[float, ...]
    skew_ps: tuple[float, ...] | None = None
    lane_gains: tuple[float, ...] | None = None
    reference: Reference | None = None
    spectrum: Spectrum | None = None
    simulated: bool = False
    time: str | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        shape, dtype = self.samples.shape, self.samples.dtype
        if len(shape) != 2 or dtype.name not in SAMPLE_TYPES:
            raise SettingsError(
                f"samples must be (lanes, samples) of {', '.join(SAMPLE_TYPES)}, "
                f"got {shape} of {dtype.name}"
            )
        if not 0 < self.sample_rate_hz < np.inf:
            raise SettingsError(f"sample_rate_hz must be positive, got {self.sample_rate_hz}")
        for name in ("channels", "volts_per_count", "offset_volts", "skew_ps", "lane_gains"):
            values = getattr(self, name)
            if values is None:
                continue
            if len(values) != shape[0]:
                raise SettingsError(
                    f"{name} has {len(values)} values for {shape[0]} lanes "
                    f"(samples must be (lanes, samples), got {shape})"
                )
            if name != "channels" and not np.isfinite(values).all():
                raise SettingsError(f"{name} must be finite, got {values}")
        if not all(self.volts_per_count) or (self.lane_gains and not all(self.lane_gains)):
            raise SettingsError("no lane's volts_per_count or gain may be zero")

    @property
    def length(self) -> int:
        """Samples a lane."""
        return int(self.samples.shape[1])

    def cut(self, start: int = 0, stop: int | None = None) -> "Capture":
        """The record between two sample indices, held in memory.

        Args:
            start: The first sample to keep.
            stop: The first sample to leave out. By default the cut goes to the end.
        """
        samples = self.samples[:, start:stop]
        dtype = "float32" if samples.dtype.kind == "f" else samples.dtype.name
        return replace(self, samples=np.ascontiguousarray(samples, dtype))

    def volts(self) -> Real:
        """The samples in volts.

        Returns:
            float32 (lanes, samples).
        """
        volts = np.multiply(self.cut().samples, np.array(self.volts_per_count, np.float32)[:, None])
        return np.asarray(np.add(volts, np.array(self.offset_volts, np.float32)[:, None], volts))
