"""The modelled bench, from the AWG's samples to the scope's inputs."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import scipy.fft
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from labdsp._settings import Settings
from labdsp._types import Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.resample import REAL_BAND
from labdsp.errors import SettingsError
from labdsp.link import jones
from labdsp.link.comb import circulate, comb_frequencies, narrowed
from labdsp.link.fibre import beta2_s2_per_km, disperse, fibre_pmd
from labdsp.link.laser import phase_noise
from labdsp.link.light import Light, noise_density
from labdsp.link.loop import LoopModel, LoopState, draw_state
from labdsp.link.receiver import ReceiverModel, detect
from labdsp.link.scope import Lanes, ScopeModel
from labdsp.link.transmitter import TransmitterModel, modulated_period
from labdsp.records import COHERENT_LANES

_FILTER_OPEN, _FILTER_CLOSED = 0.6, 0.75
"""The channel filter's skirt, in units of the AWG's rate either side of the carrier."""
_VOLTS_PER_FIELD = 0.1
_LONGEST_KM = 20_000
_LEAST_OSNR_DB = -100
_SPLIT_STEP_BAND = 2
"""In units of the AWG's rate: third-order products then alias only outside the signal's band."""
_LEAST_MISMATCH_PER_KM = 0.4
"""Where neighbours dephase by fewer radians, the four-wave mixing that is left out matters."""


class PtOfdmLink(Settings):
    """A coherent link with PDL at the transmitter, plain fibre or a loop, and noise loading.

    Attributes:
        osnr_db: What noise loading brings the light down to, in 0.1 nm and over both polarizations.
            Nothing is added to a line that is noisier already.
        excess_noise_db: The receiver's implementation penalty: unpolarized noise that raises the
            total by this much, and that the OSA does not see.
        launch_power_dbm: The channel's power into each span. It matters only with `loop`.
        length_km: Of noiseless, linear fibre, where there is no `loop`.
        dispersion_ps_nm_km: The fibre's coefficient.
        pmd_ps_sqrt_km: Gives the mean DGD of 20 random sections.
        dgd_ps: A further, fixed DGD about random axes.
        pdl_db: The lumped PDL at the transmitter.
        pdl_axes: Any polarization state, a real rotation, or the transmitter's own axes.
        linewidth_hz: That of the two lasers together.
        cfo_hz: The signal's frequency above the local oscillator's.
    """

    osnr_db: float = Field(default=12.0, ge=_LEAST_OSNR_DB, le=200)
    excess_noise_db: float = Field(default=0.0, ge=0, le=30)
    launch_power_dbm: float = Field(default=-3.0, ge=-60, le=25)
    length_km: float = Field(default=1000.0, ge=0, le=_LONGEST_KM)
    dispersion_ps_nm_km: float = Field(default=17.0, ge=-200, le=200)
    pmd_ps_sqrt_km: float = Field(default=0.05, ge=0, le=5)
    dgd_ps: float = Field(default=0.0, ge=0, le=500)
    pdl_db: float = Field(default=3.0, ge=0, le=60)
    pdl_axes: Literal["random", "real", "aligned"] = "random"
    linewidth_hz: float = Field(default=200e3, ge=0)
    cfo_hz: float = Field(default=400e6, ge=-20e9, le=20e9)
    loop: LoopModel | None = None
    transmitter: TransmitterModel = TransmitterModel()
    receiver: ReceiverModel = ReceiverModel()
    scope: ScopeModel = ScopeModel()

    @model_validator(mode="after")
    def _check(self) -> Self:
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
        mixes = beta2 * (2 * np.pi * self.loop.spacing_hz) ** 2 < _LEAST_MISMATCH_PER_KM
        if self.loop.nonlinear and self.loop.channels > 1 and mixes:
            raise ValueError(
                "four-wave mixing between channels is not modelled, and would matter here: "
                "raise dispersion_ps_nm_km or loop.spacing_hz, or set loop.channels = 1"
            )
        return self

    @model_serializer(mode="wrap")
    def _without_unused_length(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Stored settings must say nothing false, and must parse again."""
        return {
            key: value for key, value in dump(self).items() if key != "length_km" or not self.loop
        }

    @property
    def fibre_km(self) -> float:
        """The length that the light travels, with or without a loop."""
        return self.loop.length_km if self.loop else self.length_km

    @property
    def line_osnr_db(self) -> float:
        """The OSNR before noise loading, PDL aside; infinite without a loop."""
        return self.loop.osnr_db(self.launch_power_dbm) if self.loop else math.inf


@dataclass(frozen=True, eq=False)
class _State:
    """The polarization effects of one record, in the order that the light meets them."""

    launch: Complex
    line: LoopState
    last: Complex

    def at_receiver(self) -> tuple[Complex, Complex]:
        """The Jones matrices and the line's noise a Hz, scaled to a signal of unit power."""
        last = self.last / jones.mean_gain(self.line.jones) ** 0.5
        return last @ self.line.jones, last @ self.line.noise @ jones.adjoint(last)


def propagate(
    waveform: Real, sample_rate_hz: float, link: PtOfdmLink, rng: np.random.Generator
) -> Lanes:
    """One record's worth of light, from a random instant of the AWG's period."""
    oversampling = math.ceil((_FILTER_CLOSED + abs(link.cfo_hz) / sample_rate_hz) / REAL_BAND)
    rate_hz = oversampling * sample_rate_hz
    period = modulated_period(waveform, link.transmitter, oversampling)
    # Filters wrap around the ends of the simulated stretch, so a guard is cut off each.
    beta2_s2 = beta2_s2_per_km(link.dispersion_ps_nm_km) * link.fibre_km
    guard = 256 + int(abs(beta2_s2) * np.pi * rate_hz**2)
    count = scipy.fft.next_fast_len(int(link.scope.duration_s * rate_hz) + 2 * guard, real=True)

    if link.loop and link.loop.nonlinear:
        period, noise = _nonlinear_period(period, rate_hz, sample_rate_hz, link, link.loop, rng)
        light = _repeated(period, count, rate_hz, link, rng)
    else:
        light = _repeated(period, count, rate_hz, link, rng)
        response, noise = _draw_state(link, light.response_grid_hz, rng).at_receiver()
        light = light.transformed(response)
    light = disperse(light, link.fibre_km, link.dispersion_ps_nm_km)

    osnr_db, noise = _load_noise(link, noise, light.power or 1.0)
    optical = light.as_seen_by_osa(osnr_db)
    light += light.noise(1.0, rng).transformed(np.linalg.cholesky(noise))

    distance = np.abs(light.frequency_hz) / sample_rate_hz
    skirt = np.clip((_FILTER_CLOSED - distance) / (_FILTER_CLOSED - _FILTER_OPEN), 0, 1)
    field = light.filtered(_VOLTS_PER_FIELD * skirt).field()[:, guard:]
    beat = 2 * np.pi * link.cfo_hz / rate_hz * np.arange(count - guard)
    field *= phasor(beat - phase_noise(link.linewidth_hz / 2, rate_hz, count - guard, rng))
    return Lanes(detect(field, link.receiver), rate_hz, COHERENT_LANES, optical)


def draw_channel(
    link: PtOfdmLink, frequency_hz: Real, bandwidth_hz: float, rng: np.random.Generator
) -> tuple[Complex, Complex]:
    """One state of the link as subcarriers see it, Y = H X + N, for symbol-level studies.

    Dispersion, the Kerr effect, the lasers and the converters are left out.

    Args:
        link: The link.
        frequency_hz: (frequencies,), from the carrier and spread over the band.
        bandwidth_hz: That of all used subcarriers, which share the signal's power equally.
        rng: Draws the state.

    Returns:
        H of unit mean power gain, and the covariance of N for entries of X of unit energy;
        each is (frequencies, 2, 2).
    """
    response, noise = _draw_state(link, frequency_hz, rng).at_receiver()
    return response, 2 * bandwidth_hz * _load_noise(link, noise, 1.0)[1]


def _repeated(
    period: Complex, count: int, rate_hz: float, link: PtOfdmLink, rng: np.random.Generator
) -> Light:
    """`count` samples of the period from a random instant, on the transmitter's laser."""
    field = period.take(rng.integers(period.shape[1]) + np.arange(count), axis=1, mode="wrap")
    field *= phasor(phase_noise(link.linewidth_hz / 2, rate_hz, count, rng))
    return Light.of_field(field, rate_hz)


def _draw_state(link: PtOfdmLink, frequency_hz: Real, rng: np.random.Generator) -> _State:
    """The PDL element, then the fibre or the loop, then a random state at the receiver."""
    axes = {
        "random": jones.random_unitary(rng),
        "real": jones.rotation(rng.uniform(0, 2 * np.pi)),
        "aligned": jones.rotation(0.0),
    }[link.pdl_axes]
    launch = jones.pdl_element(link.pdl_db, axes)
    last = jones.random_unitary(rng) @ jones.dgd_element(
        link.dgd_ps * 1e-12, jones.random_unitary(rng), frequency_hz
    )
    if link.loop:
        power_dbm, pmd = link.launch_power_dbm, link.pmd_ps_sqrt_km
        return _State(
            launch, draw_state(link.loop, launch, power_dbm, pmd, frequency_hz, rng), last
        )
    fibre = fibre_pmd(link.length_km, link.pmd_ps_sqrt_km, frequency_hz, rng)
    return _State(launch, LoopState((), fibre @ launch, np.zeros_like(fibre)), last)


def _nonlinear_period(
    period: Complex,
    rate_hz: float,
    awg_rate_hz: float,
    link: PtOfdmLink,
    loop: LoopModel,
    rng: np.random.Generator,
) -> tuple[Complex, Complex]:
    """The period at the receiver but for dispersion, and the line's noise on the response grid."""
    if loop.channels > 1 and awg_rate_hz > loop.spacing_hz:
        raise SettingsError(
            f"at {awg_rate_hz / 1e9:g} GS/s the channels would overlap: raise loop.spacing_hz"
        )
    sent = Light.of_field(period, rate_hz)
    light = narrowed(sent, _SPLIT_STEP_BAND * awg_rate_hz)
    grid_hz = light.response_grid_hz
    state = _draw_state(link, comb_frequencies(loop, grid_hz).ravel(), rng)
    light = circulate(
        light.transformed(state.launch),
        loop,
        state.line.stages,
        link.launch_power_dbm,
        link.dispersion_ps_nm_km,
        rng,
    )
    # From the comb's frequencies to the nearest of them for each point of the wider grid.
    places = np.interp(sent.response_grid_hz, grid_hz, np.arange(len(grid_hz))).round()
    own = loop.channels // 2 * len(grid_hz) + np.arange(len(grid_hz))
    light = light.transformed(state.last[own] / jones.mean_gain(state.line.jones) ** 0.5)
    return light.resized(period.shape[1]).field(), state.at_receiver()[1][own[places.astype(int)]]


def _load_noise(link: PtOfdmLink, line: Complex, signal_power: float) -> tuple[float, Complex]:
    """The OSNR after loading, and the covariance a Hz of all noise, the receiver's included."""
    in_line = jones.mean_variance(line)
    wanted = noise_density(signal_power, link.osnr_db)
    optical = max(wanted, in_line)
    white = optical * 10 ** (link.excess_noise_db / 10) - in_line
    return link.osnr_db - 10 * math.log10(optical / wanted), line + white * np.eye(2)
