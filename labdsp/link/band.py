"""How wide a waveform is, and whether a WDM grid and a scope can hold it."""

import numpy as np
import scipy.fft

from labdsp._types import Real
from labdsp.errors import SettingsError
from labdsp.link.settings import LinkSettings

_BLOCK, _MOST_BLOCKS = 512, 1024
_OCCUPIED = 0.99


def band_edges_hz(waveform: Real, rate_hz: float) -> tuple[float, float]:
    """The frequency at which the spectrum has fallen by 3 dB, and that below which 99 % lies.

    The first is half the symbol rate of a single carrier, whatever its roll-off.

    >>> from labdsp.dsp.pulses import shape_periodic
    >>> symbols = np.random.default_rng(0).choice([-1.0, 1.0], (4, 1 << 15))
    >>> edges_hz = band_edges_hz(shape_periodic(symbols, 1 << 17, 0.5).real, 40e9)
    >>> [round(each / 1e9) for each in edges_hz]
    [5, 6]
    """
    size = min(_BLOCK, waveform.shape[1])
    blocks = waveform[:, : waveform.shape[1] // size * size].reshape(len(waveform), -1, size)
    blocks = blocks[:, :: 1 + blocks.shape[1] // _MOST_BLOCKS] - waveform.mean(1)[:, None, None]
    density = np.square(np.abs(scipy.fft.rfft(blocks * np.hanning(size)))).sum(axis=(0, 1))
    if not density.any():
        return 0.0, 0.0
    occupied = int(np.searchsorted(density.cumsum(), _OCCUPIED * density.sum()))
    half_power = np.flatnonzero(density >= np.median(density[: occupied + 1]) / 2)[-1]
    return float(min(half_power, occupied) * rate_hz / size), occupied * rate_hz / size


def check_band(waveform: Real, rate_hz: float, link: LinkSettings) -> None:
    """Refuse a signal that overlaps its WDM neighbours, or whose band the scope would cut."""
    edge_hz, occupied_hz = band_edges_hz(waveform, rate_hz)
    loop = link.loop
    if loop and loop.nonlinear and loop.channels > 1 and 2 * occupied_hz > loop.spacing_hz:
        raise SettingsError(
            f"the signal is {2 * occupied_hz / 1e9:.3g} GHz wide, so the channels would overlap: "
            f"raise loop.spacing_hz from {loop.spacing_hz / 1e9:g} GHz"
        )
    offset_hz = 0.0 if link.is_direct else abs(link.cfo_hz)
    least_hz = 2 * (edge_hz + (link.if_hz if link.detector == "heterodyne" else offset_hz))
    if link.scope.sample_rate_hz < least_hz:
        raise SettingsError(
            f"a scope of {link.scope.sample_rate_hz / 1e9:g} GS/s is too slow for this signal, "
            f"which reaches {least_hz / 2e9:.3g} GHz at its inputs: raise its sample_rate_hz "
            f"above {least_hz / 1e9:.3g} GS/s"
        )
