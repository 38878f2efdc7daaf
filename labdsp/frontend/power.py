"""What the power alone shows of a record: dark ends, the loudest part and other channels."""

import numpy as np

from labdsp._ranks import median
from labdsp._types import Real
from labdsp.records import Capture

_PROBES = 8
_DARK = 0.45
"""An end of the record with less than this share of its highest power is dark."""
_MOST_PROBES = 4096
_RUN, _SKIP = 32, 4


def power_at(capture: Capture, first: int, size: int) -> float:
    """The variance of all lanes together, over `size` samples from `first` on."""
    part = capture.samples[:, first : first + size]
    # Evenly spaced samples could all meet the same point of a pulse, so short runs are taken.
    if runs := part.shape[1] // (_SKIP * _RUN):
        part = part[:, : runs * _SKIP * _RUN].reshape(len(part), runs, -1)[..., :_RUN]
    return float(
        part.astype(np.float32).reshape(len(part), -1).var(axis=1)
        @ np.square(capture.volts_per_count)
    )


def lit_span(capture: Capture, size: int) -> tuple[int, int]:
    """The samples between a dark start and a dark end, from a few probes of `size` samples."""
    if not 0 < 2 * _PROBES * size <= capture.length:
        return 0, capture.length
    probes = np.linspace(0, capture.length - size, _PROBES).astype(int).tolist()
    powers = np.array([power_at(capture, first, size) for first in probes])
    limit = _DARK * np.sort(powers)[-2]

    def edge(dark: int, lit: int) -> int:
        while abs(lit - dark) > size // 8 + 1:
            middle = (dark + lit) // 2
            dark, lit = (middle, lit) if power_at(capture, middle, size) < limit else (dark, middle)
        return lit

    first, *_, last = np.flatnonzero(~(powers < limit))
    return (
        edge(probes[first - 1], probes[first]) + size if first else 0,
        edge(probes[last + 1], probes[last]) if last < _PROBES - 1 else capture.length,
    )


def power_course(
    capture: Capture, size: int, first: int = 0, stop: int | None = None
) -> tuple[Real, Real]:
    """The middle sample and the power of each stretch of about `size` samples."""
    stop = capture.length if stop is None else stop
    size = max(min(size, stop - first), (stop - first) // _MOST_PROBES, 1)
    starts = range(first, stop - size + 1, size)
    return np.array(starts) + size / 2, np.array([power_at(capture, n, size) for n in starts])


def may_hide_nearer_channel(
    frequency_hz: Real, density: Real, carrier_hz: float, edge_hz: float
) -> bool:
    """Whether another band as wide as the one at `carrier_hz` may lie nearer to the oscillator.

    WDM neighbours often carry the same waveform, so only their place tells them apart.
    """
    distance = np.abs(frequency_hz - carrier_hz) / edge_hz
    nearer = (np.abs(frequency_hz) < abs(carrier_hz)) & (distance > 1.8)
    if not nearer.any() or not (distance < 0.8).any():
        return False
    own, other = median(density[distance < 0.8]), np.quantile(density[nearer], 0.8)
    return bool(other > max(own / 4, 1.5 * np.quantile(density, 0.05)))
