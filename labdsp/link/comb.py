"""A channel's way round a nonlinear loop, between its WDM neighbours."""

from collections.abc import Iterable

import numpy as np
import scipy.fft

from labdsp._types import Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.split_step import Span, manakov, step_edges
from labdsp.link.fibre import disperse
from labdsp.link.light import Light
from labdsp.link.loop import LoopModel, Stage


def narrowed(period: Light, bandwidth_hz: float) -> Light:
    """The period in the fewest samples that cover a bandwidth and transform quickly."""
    count = period.spectrum.shape[1] * bandwidth_hz / period.sample_rate_hz
    return period.resized(scipy.fft.next_fast_len(round(count), real=True))


def comb_frequencies(loop: LoopModel, frequency_hz: Real) -> Real:
    """(channels, frequencies): the same frequencies about each carrier of the comb."""
    carriers_hz = loop.spacing_hz * (np.arange(loop.channels) - loop.channels // 2)
    return np.asarray(carriers_hz[:, None] + frequency_hz)


def circulate(
    launched: Light,
    loop: LoopModel,
    stages: Iterable[Stage],
    launch_power_dbm: float,
    dispersion_ps_nm_km: float,
    rng: np.random.Generator,
) -> Light:
    """One period of the middle channel at the loop's end, with the dispersion undone.

    The neighbours carry the same signal, each delayed by a random part of the period.

    Args:
        launched: One period, in units of the launch power; so is the result.
        loop: The loop.
        stages: Drawn at the flattened `comb_frequencies` of `launched.response_grid_hz`.
        launch_power_dbm: Of each channel.
        dispersion_ps_nm_km: The fibre's coefficient.
        rng: Draws the delays.
    """
    rate_hz, middle = launched.sample_rate_hz, loop.channels // 2
    power_w = 10 ** (launch_power_dbm / 10 - 3)
    span = Span(loop.span_km, loop.loss_db_km, dispersion_ps_nm_km, loop.gamma_per_w_km)
    edges_km = step_edges(span, loop.channels * power_w, loop.step_rad, loop.step_km)
    frequency_hz = comb_frequencies(loop, launched.frequency_hz)

    delays_s = rng.uniform(0, launched.spectrum.shape[1] / rate_hz, (loop.channels, 1, 1))
    delays_s[middle] = 0
    spectra: Complex = (
        power_w**0.5 * launched.spectrum * phasor(-2 * np.pi * delays_s * launched.frequency_hz)
    )
    for stage in stages:
        if stage.fibre_km:
            start_km, stop_km = stage.start_km, stage.start_km + stage.fibre_km
            inner_km = edges_km[(start_km < edges_km) & (edges_km < stop_km)]
            spectra = manakov(spectra, frequency_hz, span, np.r_[start_km, inner_km, stop_km])
        for channel, matrices in enumerate(np.split(stage.jones, loop.channels)):
            spectra[channel] = Light(spectra[channel], rate_hz).transformed(matrices).spectrum
    arrived = Light(spectra[middle] / power_w**0.5, rate_hz)
    return disperse(arrived, -loop.length_km, dispersion_ps_nm_km)
