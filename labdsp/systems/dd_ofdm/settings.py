"""The transmitter's settings. The defaults are the paper's signal on a 25 GS/s AWG."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from labdsp._settings import Settings
from labdsp._types import Integer, Mask
from labdsp.coding.loaded_qam import MOST_BITS
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.files import SettingsWithFiles
from labdsp.systems.period import GRANULARITY, MOST_SAMPLES, repeats_needed

FILTER_BELOW_CARRIER = 1 / 3
"""The sideband filter opens this share of the RF frequency below the optical carrier."""

_LEAST_OOK_TRAINING_BITS = 256
_OFDM_ONLY = ("bias", "bits", "pilots", "loading", "receiver")


class Loading(Settings):
    """Bits and power for each subcarrier, from a measured channel.

    Attributes:
        snr_db: The `subcarrier_snr_db` of a processed capture.
        target_ber: Before FEC.
        margin_db: Kept in hand for the error of the measurement and for drift.
        most_bits: On one subcarrier.

    Example:
        >>> settings = DdOfdmSettings(loading=Loading(snr_db=[20] * 32 + [14] * 32))
    """

    snr_db: tuple[Annotated[float, Field(ge=-200, le=200)], ...]
    target_ber: float = Field(default=1e-3, ge=1e-15, le=0.1)
    margin_db: float = Field(default=0.5, ge=-20, le=40)
    most_bits: int = Field(default=MOST_BITS, ge=1, le=MOST_BITS)


class ReceiverSettings(Settings):
    """How the channel is estimated. None of this changes the waveform.

    Attributes:
        estimation: "training" gives each subcarrier its own gain; "none" gives all the same.
        packets: The training of this many packets, around a symbol's own, is averaged.
        smoothing: Whether the estimate is smoothed across subcarriers, as far as the data allow.

    Example:
        >>> from labdsp.settings import DdOfdmReceiver, DdOfdmSettings
        >>> settings = DdOfdmSettings(receiver=DdOfdmReceiver(packets=1))
    """

    estimation: Literal["training", "none"] = "training"
    packets: int = Field(default=32, ge=1)
    smoothing: bool = True


class DdOfdmSettings(SettingsWithFiles):
    """A period of packets, each of training symbols and then data.

    Attributes:
        transmitter: How the RF signal becomes light; "rz-ook" is the baseline without OFDM.
        bias: Over the RF signal's r.m.s. value. Each transmitter has its own default.
        sideband_filter_hz: The width of the single-sideband transmitters' filter.
        sample_rate_hz: The AWG's rate, a whole multiple of the next.
        ofdm_rate_hz: The rate of the transform's samples.
        rf_hz: The RF carrier, moved to the nearest whole number of cycles a period.
        fft_size: In samples at `ofdm_rate_hz`, as are the next two.
        guard_samples: The cyclic extension at each end.
        ramp_samples: The window's ramp at each end.
        subcarriers: How many are used, pilots included.
        bits: On every subcarrier, or a list from the lowest subcarrier up.
        pilots: The indices, about zero, of subcarriers that carry pilots in place of data.
        training_symbols: At the start of each packet.
        packet_symbols: Training included.
        period_s: The least; the period is whole packets.
        granularity: The period is also a multiple of this many samples.
        ook_rate_bps: That of "rz-ook", moved to a whole number of bits a packet.
        loading: Chooses each subcarrier's bits and power, in place of `bits`.
        receiver: How the channel is estimated.
        fec: The error-correcting code.

    Example:
        >>> settings = DdOfdmSettings(bits=4, transmitter="clipped")
    """

    transmitter: Literal["unclipped", "clipped", "biased", "rz-ook"] = "unclipped"
    bias: float | None = Field(default=None, gt=0, le=100)
    sideband_filter_hz: float = Field(default=20e9, gt=0)
    sample_rate_hz: float = Field(default=25e9, gt=0)
    ofdm_rate_hz: float = Field(default=2.5e9, gt=0)
    rf_hz: float = Field(default=7.5e9, gt=0)
    fft_size: int = Field(default=128, ge=16, le=4096)
    guard_samples: int = Field(default=16, ge=2)
    ramp_samples: int = Field(default=2, ge=0)
    subcarriers: int = Field(default=64, ge=16, le=1024)
    bits: int | tuple[int, ...] = 2
    pilots: tuple[int, ...] = ()
    training_symbols: int = Field(default=4, ge=1)
    packet_symbols: int = Field(default=64, ge=16)
    period_s: float = Field(default=20e-6, gt=0, le=1)
    granularity: int = Field(default=GRANULARITY, ge=1)
    ook_rate_bps: float = Field(default=10e9, gt=0)
    loading: Loading | None = None
    receiver: ReceiverSettings = ReceiverSettings()
    fec: FecSettings | None = None

    @field_validator("bits", mode="before")
    @classmethod
    def _check_bits(cls, bits: Any) -> Any:
        listed = bits if isinstance(bits, list | tuple) else [bits]
        if not all(each in range(MOST_BITS + 1) for each in listed):
            raise ValueError(f"a subcarrier takes a whole number from 0 to {MOST_BITS}, got {bits}")
        return bits

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not math.isclose(self.oversampling * self.ofdm_rate_hz, self.sample_rate_hz):
            raise ValueError(
                f"sample_rate_hz is {self.sample_rate_hz / self.ofdm_rate_hz:g} times "
                "ofdm_rate_hz, and must be a whole multiple of it"
            )
        if 2 * self.training_symbols > self.packet_symbols:
            raise ValueError("training_symbols may be at most half of packet_symbols")
        if self.period_samples > MOST_SAMPLES:
            raise ValueError(
                f"the period would have {self.period_samples} samples; "
                f"at most {MOST_SAMPLES} are made"
            )
        if self.is_ook:
            self._check_ook()
        else:
            self._check_band()
            self._check_subcarriers()
        return self

    def _check_ook(self) -> None:
        if stray := [key for key in _OFDM_ONLY if self._is_changed(key)]:
            raise ValueError(f"{stray[0]} does not apply to rz-ook")
        if self.sample_rate_hz < 2 * self.ook_rate_bps:
            raise ValueError("rz-ook needs a sample_rate_hz of at least twice ook_rate_bps")
        if self.ook_training_bits < _LEAST_OOK_TRAINING_BITS:
            raise ValueError(
                f"rz-ook needs {_LEAST_OOK_TRAINING_BITS} training bits a packet, and would have "
                f"{self.ook_training_bits}: raise training_symbols"
            )

    def _check_band(self) -> None:
        top_hz = self.rf_hz + self.edge_hz
        if max(self.subcarriers, 2 * self.guard_samples) > self.fft_size:
            raise ValueError("subcarriers may be at most fft_size, and guard_samples half of it")
        if not 2 * self.edge_hz <= self.rf_hz < self.sample_rate_hz / 2 - self.edge_hz:
            raise ValueError(
                f"rf_hz must be at least the signal's width, {2 * self.edge_hz / 1e9:.3g} GHz, and "
                f"the band's top, {top_hz / 1e9:.3g} GHz, below half of sample_rate_hz"
            )
        least_hz = top_hz + FILTER_BELOW_CARRIER * self.rf_hz
        if self.transmitter != "biased" and self.sideband_filter_hz < least_hz:
            raise ValueError(
                f"sideband_filter_hz cuts the signal; it needs {least_hz / 1e9:.3g} GHz"
            )

    def _check_subcarriers(self) -> None:
        low, high = self.indices[[0, -1]]
        if len(set(self.pilots) & set(self.indices.tolist())) < len(self.pilots):
            raise ValueError(f"pilots must be different subcarriers from {low} to {high}")
        if self.loading and self._is_changed("bits"):
            raise ValueError("bits contradicts [loading], which chooses them")
        name, values = (
            ("loading.snr_db", self.loading.snr_db) if self.loading else ("bits", self.bits)
        )
        if isinstance(values, tuple) and len(values) != self.subcarriers:
            raise ValueError(f"{name} has {len(values)} values for {self.subcarriers} subcarriers")
        if not (np.array(self.bits) * ~self.is_pilot).any():
            raise ValueError("no subcarrier is left to carry data")

    def _is_changed(self, key: str) -> bool:
        return bool(getattr(self, key) != type(self).model_fields[key].default)

    @property
    def is_ook(self) -> bool:
        """Whether this is the baseline."""
        return self.transmitter == "rz-ook"

    @property
    def oversampling(self) -> int:
        """The AWG's samples for each of the transform's."""
        return max(1, round(self.sample_rate_hz / self.ofdm_rate_hz))

    @property
    def indices(self) -> Integer:
        """(subcarriers,), ascending and about zero."""
        return np.arange(self.subcarriers) - self.subcarriers // 2

    @property
    def is_pilot(self) -> Mask:
        """(subcarriers,)."""
        return np.isin(self.indices, self.pilots)

    @property
    def spacing_hz(self) -> float:
        """Between subcarriers."""
        return self.ofdm_rate_hz / self.fft_size

    @property
    def edge_hz(self) -> float:
        """From the RF carrier to the farther edge of the band."""
        return (self.subcarriers // 2 + 0.5) * self.spacing_hz

    @property
    def symbol_samples(self) -> int:
        """At `ofdm_rate_hz`, with extensions and ramps."""
        return self.fft_size + 2 * (self.guard_samples + self.ramp_samples)

    @property
    def symbol_s(self) -> float:
        """From one symbol to the next."""
        return self.symbol_samples / self.ofdm_rate_hz

    @property
    def packet_s(self) -> float:
        """From one packet to the next."""
        return self.packet_symbols * self.symbol_s

    @property
    def packet_samples(self) -> int:
        """At the AWG's rate."""
        return self.packet_symbols * self.symbol_samples * self.oversampling

    @property
    def packets(self) -> int:
        """In a period."""
        least = self.period_s * self.sample_rate_hz - 0.5
        return repeats_needed(self.packet_samples, least, self.granularity)

    @property
    def period_samples(self) -> int:
        """At the AWG's rate."""
        return self.packets * self.packet_samples

    @property
    def carrier_hz(self) -> float:
        """`rf_hz` as it is sent."""
        period_s = self.packets * self.packet_s
        return round(self.rf_hz * period_s) / period_s

    @property
    def ook_packet_bits(self) -> int:
        """An OOK packet lasts as long as an OFDM one."""
        return round(self.ook_rate_bps * self.packet_s)

    @property
    def ook_training_bits(self) -> int:
        """And so does its training."""
        return self.ook_packet_bits * self.training_symbols // self.packet_symbols
