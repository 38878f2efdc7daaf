"""From the modulator to the detector: PDL, fibre or a loop, and noise loading."""

import math
from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.link import jones
from labdsp.link.comb import circulate, comb_frequencies, narrowed
from labdsp.link.direct_detection import first_order_pmd
from labdsp.link.fibre import disperse, fibre_pmd
from labdsp.link.laser import phase_noise
from labdsp.link.light import Light, OpticalSpectrum, noise_density
from labdsp.link.loop import LoopModel, LoopState, draw_state
from labdsp.link.settings import LinkSettings

_SPLIT_STEP_BAND = 2
"""In units of a channel's width: third-order products then alias only outside its band."""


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


def carry(
    period: Complex,
    awg_rate_hz: float,
    oversampling: int,
    count: int,
    link: LinkSettings,
    rng: np.random.Generator,
) -> tuple[Light, Complex, OpticalSpectrum]:
    """`count` samples at the line's end, from a random instant of the modulated period.

    Returns:
        The signal, the noise's covariance a Hz at its `response_grid_hz`, and the OSA's view.
    """
    rate_hz = oversampling * awg_rate_hz
    if link.loop and link.loop.nonlinear:
        sent = _launched(period, rate_hz, link)
        period, noise = _nonlinear_period(sent, awg_rate_hz, link, link.loop, rng)
        light = Light.of_field(_repeated(period, count, rate_hz, oversampling, link, rng), rate_hz)
    else:
        light = _launched(_repeated(period, count, rate_hz, oversampling, link, rng), rate_hz, link)
        state = _draw_state(link, light.response_grid_hz, rng)
        if link.sop_rad_s:
            light = _scrambled(light, state.launch, link, rng.spawn(1)[0])
        response, noise = state.at_receiver()
        light = light.transformed(response)
    light = disperse(light, link.fibre_km, link.dispersion_ps_nm_km)
    osnr_db, noise = _load_noise(link, noise, light.power or 1.0)
    return light, noise, light.as_seen_by_osa(osnr_db)


def draw_channel(
    link: LinkSettings, frequency_hz: Real, bandwidth_hz: float, rng: np.random.Generator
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
    period: Complex,
    count: int,
    rate_hz: float,
    per_bit: int,
    link: LinkSettings,
    rng: np.random.Generator,
) -> Complex:
    """`count` samples of the period from a random instant, on the transmitter's laser."""
    per_bit = per_bit if link.modulator == "on-off" else 1
    start = per_bit * rng.integers(period.shape[1] // per_bit) + rng.integers(per_bit)
    field = period.take(start + np.arange(count), axis=1, mode="wrap")
    if link.linewidth_hz or not link.is_direct:
        lasers = 1 if link.is_direct else 2
        field *= phasor(phase_noise(link.linewidth_hz / lasers, rate_hz, count, rng))
    return field


def _launched(field: Complex, rate_hz: float, link: LinkSettings) -> Light:
    """The light as it enters the line. For a photodiode it is split over two principal states."""
    if not link.is_direct:
        return Light.of_field(field, rate_hz)
    if not link.rotation_rad_s:
        return first_order_pmd(field[0], rate_hz, link.dgd_ps * 1e-12, link.power_split)
    turned = link.rotation_rad_s / rate_hz * np.arange(field.shape[1])
    state = phasor(math.acos(link.power_split**0.5) + turned)
    even = first_order_pmd(field[0], rate_hz, link.dgd_ps * 1e-12, 0.5).field()
    return Light.of_field(2**0.5 * np.stack([state.real, state.imag]) * even, rate_hz)


def _scrambled(
    light: Light, launch: Complex, link: LinkSettings, rng: np.random.Generator
) -> Light:
    """The light that, through `launch`, gives what leaves that element and the scrambler."""
    axes = jones.random_unitary(rng) @ (launch if link.scrambler == "between" else np.eye(2))
    field = light.transformed(axes).field()
    turned = phasor(link.sop_rad_s / 2 / light.sample_rate_hz * np.arange(field.shape[1]))
    field *= [turned, turned.conj()]
    return Light.of_field(field, light.sample_rate_hz).transformed(np.linalg.inv(axes))


def _draw_state(link: LinkSettings, frequency_hz: Real, rng: np.random.Generator) -> _State:
    """The PDL element, then the fibre or the loop, then the state at the detector."""
    launch = last = fibre = jones.rotation(0.0)
    # Which absent elements still draw from `rng` is fixed, so that a seed keeps its record.
    draws_all = link.channel_filter and not link.is_direct
    if link.pdl_db or draws_all:
        axes = {
            "random": jones.random_unitary(rng),
            "real": jones.rotation(rng.uniform(0, 2 * np.pi)),
            "aligned": launch,
        }[link.pdl_axes]
        launch = jones.pdl_element(link.pdl_db, axes)
    if not link.is_direct:
        angles = link.polarization_deg
        state = jones.turn(*np.radians(angles)) if angles else jones.random_unitary(rng)
        dgd = jones.dgd_element(link.dgd_ps * 1e-12, jones.random_unitary(rng), frequency_hz)
        last = state @ dgd
    if link.end_pdl_db:
        last = last @ jones.pdl_element(link.end_pdl_db, jones.random_unitary(rng))
    last = np.broadcast_to(last, (len(frequency_hz), 2, 2))
    if link.loop:
        power_dbm, pmd = link.launch_power_dbm, link.pmd_ps_sqrt_km
        line = draw_state(link.loop, launch, power_dbm, pmd, frequency_hz, rng)
        return _State(launch, line, last)
    if link.length_km * link.pmd_ps_sqrt_km or draws_all:
        fibre = fibre_pmd(link.length_km, link.pmd_ps_sqrt_km, frequency_hz, rng)
    return _State(launch, LoopState((), fibre @ launch, np.zeros_like(last)), last)


def _nonlinear_period(
    sent: Light, awg_rate_hz: float, link: LinkSettings, loop: LoopModel, rng: np.random.Generator
) -> tuple[Complex, Complex]:
    """The period at the detector but for dispersion, and the line's noise on the response grid."""
    width_hz = min(awg_rate_hz, loop.spacing_hz) if loop.channels > 1 else awg_rate_hz
    # A field whose power follows the drive is wider than the drive.
    light = narrowed(sent, _SPLIT_STEP_BAND * (1 + link.sets_power) * width_hz)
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
    noise = state.at_receiver()[1][own[places.astype(int)]]
    return light.resized(sent.spectrum.shape[1]).field(), noise


def _load_noise(link: LinkSettings, line: Complex, signal_power: float) -> tuple[float, Complex]:
    """The OSNR after loading, and the covariance a Hz of all noise, the receiver's included."""
    in_line = jones.mean_variance(line)
    wanted = noise_density(signal_power, link.osnr_db)
    optical = max(wanted, in_line)
    white = optical * 10 ** (link.excess_noise_db / 10) - in_line
    return link.osnr_db - 10 * math.log10(optical / wanted), line + white * np.eye(2)
