"""The settings of a simulated link."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from labdsp._settings import Settings, merged
from labdsp.dsp.dispersion import beta2_s2_per_km
from labdsp.errors import SettingsError
from labdsp.link.loop import LoopModel
from labdsp.link.scope import ScopeModel

_LONGEST_KM = 20_000
_LEAST_OSNR_DB = -100
_MOST_INTERPOLATED_DGD_PS = 500
_LEAST_MISMATCH_PER_KM = 0.4
"""Where neighbours dephase by fewer radians, the four-wave mixing that is left out matters."""

_BEATING = ("channel_filter", "polarization_deg", "y_delay_s")
_SQUARING = ("power_split", "rotation_rad_s")
_AMPLIFIER = ("loss_db", "responsivity_a_w", "thermal_noise_pa_sqrt_hz", "bandwidth_hz")
_OWN_KEYS = {
    "coherent": (*_BEATING, "cfo_hz", "receiver"),
    "heterodyne": (*_BEATING, "if_hz", "dc_offset"),
    "photodiode": (*_SQUARING, "filter_bandwidth_hz", "electrical_bandwidth_hz"),
    "amplified-photodiode": (*_SQUARING, *_AMPLIFIER),
    "on-off": ("extinction_db", "pulse"),
}
"""The keys that serve only some detectors or modulators."""
_FLAT_KEYS = ("dac_bits", "drive_vpi")
"""These keys of `transmitter` may stand beside it, where `dd-ofdm` has them."""


class TransmitterModel(Settings):
    """The analogue side of a transmitter. An on-off modulator has no converter, drive or carrier.

    Attributes:
        dac_bits: The AWG's resolution.
        dac_hold: Whether each sample is held, which droops the band by sinc and leaves images.
            By default the response is flat, as after pre-emphasis and a reconstruction filter.
        drive_vpi: The drive at full scale, over the modulator's V-pi.
        carrier_db: The residual carrier's power over the signal's.
        sample_rate_hz: The rate at which the AWG really plays; by default the waveform's own.
        padding_samples: The zeros that the AWG adds to each period.
        bandwidth_hz: Where the outputs are 3 dB down: one value for all, or one for each.
        bandwidth_order: The order of that Butterworth low-pass filter.
        xy_delay_ps: How much later Y leaves than X.
        iq_skew_ps: How much later each Q arm is than its I arm.
        iq_gain: Each Q arm's gain over its I arm's.
        iq_phase_deg: How far each Q arm is turned towards I.

    Example:
        >>> link = LinkSettings(transmitter=TransmitterModel(dac_bits=6, bandwidth_hz=3.5e9))
    """

    dac_bits: int = Field(default=8, ge=2, le=24)
    dac_hold: bool = False
    drive_vpi: float = Field(default=0.4, gt=0, le=2)
    carrier_db: float = Field(default=-25.0, le=10)
    sample_rate_hz: PositiveFloat | None = None
    padding_samples: int = Field(default=0, ge=0, le=1 << 24)
    bandwidth_hz: PositiveFloat | tuple[PositiveFloat, ...] | None = None
    bandwidth_order: int = Field(default=3, ge=1, le=10)
    xy_delay_ps: float = Field(default=0.0, ge=-1e6, le=1e6)
    iq_skew_ps: float = Field(default=0.0, ge=-1e4, le=1e4)
    iq_gain: float = Field(default=1.0, gt=0, le=100)
    iq_phase_deg: float = Field(default=0.0, gt=-90, lt=90)


class ReceiverModel(Settings):
    """The faults of a coherent receiver's optical hybrids and photodiodes.

    Attributes:
        iq_gain: Each Q lane's gain over its I lane's.
        iq_phase_deg: How far each Q lane is turned towards I.
        y_gain_db: The Y lanes' gain over the X lanes', which reads as PDL until calibrated.
        inverted: Whether the Q lanes have the opposite sign, which mirrors the spectrum.
        dc_offset: Each lane's offset, over its r.m.s. value.

    Example:
        >>> link = LinkSettings(receiver=ReceiverModel(iq_gain=1.1, iq_phase_deg=5))
    """

    iq_gain: float = Field(default=1.0, gt=0)
    iq_phase_deg: float = Field(default=0.0, gt=-90, lt=90)
    y_gain_db: float = 0.0
    inverted: bool = False
    dc_offset: float = 0.05


class GateModel(Settings):
    """How a loop's switch cuts into the record. Each instant is a share of the record's length.

    Attributes:
        opens_at: The record is dark before this.
        closes_at: The record is dark after this.
        next_circulation_at: From here on the light has gone round once more. Without a loop it
            has passed the same line in another state.

    Example:
        The first tenth of the record is dark:

        >>> link = LinkSettings(gate=GateModel(opens_at=0.1))
    """

    opens_at: float = Field(default=0.0, ge=0, le=1)
    closes_at: float = Field(default=1.0, ge=0, le=1)
    next_circulation_at: float | None = Field(default=None, gt=0, lt=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.opens_at >= self.closes_at:
            raise ValueError("opens_at must be less than closes_at")
        return self


class LinkSettings(Settings):
    """A modulator, a line, a detector and a scope, for `simulate`.

    What you leave out takes the default of the system that is simulated. The defaults of this
    class are those of `pt-ofdm`.

    Attributes:
        modulator: "field" is one Mach-Zehnder modulator a polarization, and "iq" two. "intensity"
            and "on-off" set the power. By default four outputs take "iq", and fewer "field".
        y_delay_s: Y is a copy of X, this much later.
        extinction_db: On-off: the power of a one over that of a zero.
        pulse: On-off: the power within a bit. Integrated over a bit, a half sine gives the
            response cos^2(pi t / 2T), and flat NRZ gives a triangle.
        transmitter: The AWG and the modulator's faults.
        osnr_db: What noise loading brings the light down to, in 0.1 nm and over both polarizations.
            Nothing is added to a line that is noisier already.
        excess_noise_db: The receiver's implementation penalty: unpolarized noise that raises the
            total by this much, and that the OSA does not see.
        launch_power_dbm: The channel's power into each span of `loop`, and before `loss_db`.
        length_km: Of noiseless, linear fibre, where there is no `loop`.
        loop: Amplified spans, a scrambler and a PDL element, in place of that fibre.
        dispersion_ps_nm_km: The fibre's coefficient.
        pmd_ps_sqrt_km: Gives the mean DGD of 20 random sections.
        dgd_ps: A further, fixed DGD: about random axes, or as `power_split` says.
        pdl_db: The lumped PDL before the fibre.
        pdl_axes: Any polarization state, a real rotation, or the transmitter's own axes.
        end_pdl_db: A second lumped element, after the fibre and on random axes.
        sop_rad_s: How fast a scrambler turns the Poincaré sphere about a random axis.
        scrambler: Whether that is "before" all PDL, or "between" `pdl_db` and the rest of the line.
        polarization_deg: The angles theta and phi of the last turn before the detector, whose x
            is x cos(theta) + y sin(theta) exp(-j phi). By default it is any state.
        power_split: Photodiodes: the share of the power in the slow state of `dgd_ps`.
        rotation_rad_s: Photodiodes: how fast the light turns from that state to the other.
        linewidth_hz: That of all lasers together.
        gate: The part of the record that is lit.
        detector: "coherent" gives four lanes, and the others one. "photodiode" is noiseless and
            AC-coupled. It is the default for "intensity" and "on-off", and "coherent" otherwise.
        cfo_hz: Coherent: the signal's frequency above the local oscillator's.
        receiver: Coherent: the receiver's faults.
        if_hz: Heterodyne: the signal's frequency above the local oscillator's.
        dc_offset: Heterodyne: the lane's offset, over its r.m.s. value.
        channel_filter: Whether an optical filter closes at 0.6 to 0.75 of the AWG's rate from the
            carrier. Without it noise fills both sides of the oscillator, the image band included.
        filter_bandwidth_hz: Photodiode: the full width of the rectangular optical filter; by
            default 2.5 times the AWG's rate.
        electrical_bandwidth_hz: Photodiode: its bandwidth; by default 0.68 times the AWG's rate.
        loss_db: Amplified photodiode: the loss from the launch to it.
        responsivity_a_w: Amplified photodiode: its responsivity.
        thermal_noise_pa_sqrt_hz: Amplified photodiode: the noise current at the amplifier's input.
        bandwidth_hz: Amplified photodiode: the amplifier's bandwidth.
        scope: The scope and its cables.

    Example:
        >>> LinkSettings(osnr_db=14, loop=LoopModel(circulations=3)).fibre_km
        600.0
    """

    modulator: Literal["field", "iq", "intensity", "on-off"] | None = None
    y_delay_s: PositiveFloat | None = None
    extinction_db: float = Field(default=13.0, gt=0, le=100)
    pulse: Literal["half-sine", "nrz"] = "half-sine"
    transmitter: TransmitterModel = TransmitterModel()

    osnr_db: float = Field(default=12.0, ge=_LEAST_OSNR_DB, le=200)
    excess_noise_db: float = Field(default=0.0, ge=0, le=30)
    launch_power_dbm: float = Field(default=-3.0, ge=-60, le=25)
    length_km: float = Field(default=1000.0, ge=0, le=_LONGEST_KM)
    loop: LoopModel | None = None
    dispersion_ps_nm_km: float = Field(default=17.0, ge=-200, le=200)
    pmd_ps_sqrt_km: float = Field(default=0.05, ge=0, le=5)
    dgd_ps: float = Field(default=0.0, ge=0, le=50_000)
    pdl_db: float = Field(default=3.0, ge=0, le=60)
    pdl_axes: Literal["random", "real", "aligned"] = "random"
    end_pdl_db: float = Field(default=0.0, ge=0, le=60)
    sop_rad_s: float = Field(default=0.0, ge=-1e8, le=1e8)
    scrambler: Literal["before", "between"] = "before"
    polarization_deg: tuple[float, float] | None = None
    power_split: float = Field(default=0.5, ge=0, le=1)
    rotation_rad_s: float = Field(default=0.0, ge=-1e7, le=1e7)
    linewidth_hz: float = Field(default=200e3, ge=0)
    gate: GateModel = GateModel()

    detector: Literal["coherent", "heterodyne", "photodiode", "amplified-photodiode"] | None = None
    cfo_hz: float = Field(default=400e6, ge=-200e9, le=200e9)
    receiver: ReceiverModel = ReceiverModel()
    if_hz: float = Field(default=5e9, ge=-200e9, le=200e9)
    dc_offset: float = 0.05
    channel_filter: bool = True
    filter_bandwidth_hz: PositiveFloat | None = None
    electrical_bandwidth_hz: PositiveFloat | None = None
    loss_db: float = Field(default=22.0, ge=0, le=100)
    responsivity_a_w: float = Field(default=1.0, gt=0, le=100)
    thermal_noise_pa_sqrt_hz: float = Field(default=20.0, ge=0, le=1e6)
    bandwidth_hz: PositiveFloat = 16e9
    scope: ScopeModel = ScopeModel()

    @model_validator(mode="before")
    @classmethod
    def _nest(cls, values: Any) -> Any:
        if not isinstance(values, Mapping) or not any(key in values for key in _FLAT_KEYS):
            return values
        nested = {f"transmitter.{key}": values[key] for key in _FLAT_KEYS if key in values}
        return merged({k: v for k, v in values.items() if k not in _FLAT_KEYS}, nested)

    @model_validator(mode="after")
    def _check_loop(self) -> Self:
        if self.loop is None:
            return self
        if "length_km" in self.model_fields_set:
            raise ValueError(
                "length_km contradicts loop, whose circulations, spans and span_km give the length"
            )
        if self.fibre_km > _LONGEST_KM:
            raise ValueError(
                f"the loop makes {self.fibre_km:g} km; at most {_LONGEST_KM} are modelled"
            )
        if self.line_osnr_db < _LEAST_OSNR_DB:
            raise ValueError(
                "no signal is left after this loop: raise launch_power_dbm or lower the loss"
            )
        beta2 = abs(beta2_s2_per_km(self.dispersion_ps_nm_km))
        mixes = beta2 * (2 * math.pi * self.loop.spacing_hz) ** 2 < _LEAST_MISMATCH_PER_KM
        if self.loop.nonlinear and self.loop.channels > 1 and mixes:
            raise ValueError(
                "four-wave mixing between channels is not modelled, and would matter here: "
                "raise dispersion_ps_nm_km or loop.spacing_hz, or set loop.channels = 1"
            )
        if self.loop.nonlinear and (self.sop_rad_s or self.rotation_rad_s):
            raise ValueError("loop.nonlinear propagates one period, so the light cannot turn in it")
        return self

    @classmethod
    def over(cls, defaults: Mapping[str, Any], given: Mapping[str, Any], source: str) -> Self:
        """A system's `defaults` with the `given` changes; one that has no effect is refused.

        Args:
            defaults: The system's link settings, by key.
            given: The user's link settings, whose keys may be dotted paths.
            source: Where `given` came from, for error messages.
        """
        values, given = merged(merged({}, defaults), given), merged({}, given)
        if values.get("loop") is not None and "length_km" not in given:
            values.pop("length_km", None)
        link = cls.parse(values, source)
        for key in sorted(link._idle_keys() & given.keys()):
            if getattr(link, key) != cls.model_fields[key].default:
                users = " or ".join(part for part, keys in _OWN_KEYS.items() if key in keys)
                raise SettingsError(
                    f"{source}: {key} has no effect on this link, whose detector is "
                    f"{link.detector_kind}; it is a setting of {users} links"
                )
        if link.dgd_ps > _MOST_INTERPOLATED_DGD_PS and not link.is_direct:
            raise SettingsError(f"{source}: dgd_ps must be at most {_MOST_INTERPOLATED_DGD_PS}")
        return link

    def stored(self) -> dict[str, Any]:
        """The settings that had an effect, as JSON values that `simulate` takes again."""
        unused = self._idle_keys() | ({"length_km"} if self.loop else set())
        flat = _FLAT_KEYS if self.detector == "amplified-photodiode" else ()
        values = self.model_dump(mode="json", exclude=unused)
        return values | {key: values["transmitter"][key] for key in flat}

    @property
    def detector_kind(self) -> str:
        """`detector`, or the one that suits the modulator."""
        return self.detector or ("photodiode" if self.sets_power else "coherent")

    @property
    def sets_power(self) -> bool:
        """Whether the modulator sets the light's power, rather than its field."""
        return self.modulator in ("intensity", "on-off")

    @property
    def is_direct(self) -> bool:
        """Whether the detector sees the power alone."""
        return self.detector_kind.endswith("photodiode")

    @property
    def fibre_km(self) -> float:
        """The length that the light travels, with or without a loop."""
        return self.loop.length_km if self.loop else self.length_km

    @property
    def line_osnr_db(self) -> float:
        """The OSNR before noise loading, PDL aside; infinite without a loop."""
        return self.loop.osnr_db(self.launch_power_dbm) if self.loop else math.inf

    def _idle_keys(self) -> set[str]:
        used = _OWN_KEYS[self.detector_kind] + _OWN_KEYS.get(self.modulator or "", ())
        return {key for keys in _OWN_KEYS.values() for key in keys} - set(used)
