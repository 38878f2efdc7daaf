"""The share of an OFDM signal's noise that each cause accounts for."""

import numpy as np

from labdsp._ranks import median
from labdsp._types import Integer
from labdsp.dsp.dispersion import delay_spread_s
from labdsp.dsp.downconvert import FLAT
from labdsp.dsp.wide_fft import ifft
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.budget import CAUSES, scope_noise
from labdsp.systems.ofdm.chain import Synchronised
from labdsp.systems.ofdm.channel.phase import untracked_phase
from labdsp.systems.ofdm.channel.refine import Equalised
from labdsp.systems.ofdm.channel.training import training_of, training_places
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.timing import early_start

_ECHO = 12.0
"""An echo stands this many times above the impulse response's median; distortion does not."""


def noise_shares(
    lanes: RawLanes, record: Synchronised, equalised: Equalised, frame: Frame
) -> dict[str, float]:
    """Each of `CAUSES` as a share of the noise, and as `doubt` the relative error of the floor.

    Empty if the record has no room beside the band.
    """
    if (measured := _floor(record, equalised, frame)) is None:
        return {}
    (floor, doubt), channel = measured, equalised.channel
    total, signal = channel.noise_power, _signal_power(equalised, frame)
    phase = most_phase = 0.0
    if not frame.is_real:
        values = equalised.grid.shape[1] * len(frame.subcarriers)
        spread_s = delay_spread_s(record.lock.dispersion_s2, 2 * frame.edge_hz)
        snr = values * signal / total
        left = untracked_phase(equalised.phase_rad, record.symbols, frame, snr, spread_s)
        phase, most_phase = signal * np.array(left)
    isi = signal * _interference(equalised, frame)
    steps, far, clipping = scope_noise(lanes.counts, lanes.gains)
    steps, far = np.array([steps, far]) * frame.sample_rate_hz / lanes.sample_rate_hz
    white = min(floor, max(steps, far if far < 0.6 * floor else 0))

    # Phase noise differs from frame to frame, whereas distortion repeats with the training.
    if channel.training.shape[3] > 1 and not training_of(frame).kernels:
        scatter = channel.training.var(axis=3, ddof=1).mean(axis=(1, 2))
        random = float((scatter / training_of(frame).noise_gain).mean())
        phase = max(phase, min(random - floor * (1 + 2 * doubt) - isi, most_phase))
    known = np.array([phase, isi, white + signal * clipping])
    # These causes leak into the floor too. The phase's part is the least sure, so it gives way.
    optical = max(min(floor - white, total - known.sum() + phase / 2), 0)
    known *= min(1, (total - optical) / max(known.sum(), 1e-30))
    powers = (optical, *known[:2], total - optical - known.sum(), known[2])
    shares = {
        name: max(float(power / total), 0.0) for name, power in zip(CAUSES, powers, strict=True)
    }
    return shares | {"doubt": doubt}


def _signal_power(equalised: Equalised, frame: Frame) -> float:
    power = np.square(np.abs(equalised.channel.matrices)).mean(axis=1)
    loading = frame.cells.power if frame.cells else np.ones(1)
    return float((power * loading).sum(axis=1).mean())


def _beside(record: Synchronised, frame: Frame) -> list[tuple[Integer, slice]]:
    """For each side with room: its empty bins, and the used rows next to them."""
    used, spacing_hz = frame.subcarriers, frame.spacing_hz
    reach = min(int(FLAT * frame.edge_hz / spacing_hz), frame.fft_size // 2 - 1)
    steps, near = np.arange(1, max(3, len(used) // 16)), max(2, len(used) // 12)
    sides = []
    for bins, rows in (used[-1] + steps, np.s_[-near:]), (used[0] - steps, np.s_[:near]):
        scope_hz = np.abs(record.lock.carrier_hz + bins * spacing_hz)
        is_free = (np.abs(bins) <= reach) & (scope_hz < 0.47 * record.spectra.sample_rate_hz)
        is_free &= (bins > (1 if frame.is_real else -reach)) & ~np.isin(bins, frame.strays)
        if frame.has_image:  # the filter closes towards the image
            is_free &= bins * np.sign(record.lock.carrier_hz if frame.has_one_lane else 1) > 0
        sides.append((bins[is_free & (bins != 0)], rows))
    return [side for side in sides if len(side[0])]


def _floor(record: Synchronised, equalised: Equalised, frame: Frame) -> tuple[float, float] | None:
    """The noise on a subcarrier that the empty bins beside the band imply; its relative error."""
    if not (sides := _beside(record, frame)):
        return None
    empty = equalised.grid[np.concatenate([bins for bins, _ in sides])]
    power = np.square(empty.view(np.float32)).sum(axis=2) / empty.shape[2]
    power -= np.square(np.abs(empty.mean(axis=2)))
    floor, doubt = float(median(power.mean(axis=1))), 1.3 / np.sqrt(empty.size)
    # Distortion spills beside the band too, but there it also repeats with the training.
    looks = empty[:, :, training_places(frame, record.symbols)]
    if looks.shape[3] > 1:
        quiet = float(median(looks.var(axis=3, ddof=1).mean(axis=(1, 2))))
        error = 1.3 / np.sqrt(looks[..., 1:].size)
        if floor > quiet * (1 + 3 * error):
            floor, doubt = quiet * (1 + error), error
    # The noise rolls off with the receiver, so the floor is followed inwards from the band's edges.
    noise = np.einsum("kpp->k", equalised.channel.noise).real
    edges = np.mean([median(noise[rows]) for _, rows in sides])
    cells = len(noise) * max(len(record.symbols) // 8, 4)
    return floor * max(1, median(noise) / edges), float(np.sqrt(doubt**2 + 1 / cells))


def _interference(equalised: Equalised, frame: Frame) -> float:
    """The share of the signal that arrives too early or too late for the prefix to protect."""
    channel, places = equalised.channel, frame.subcarriers - frame.subcarriers[0]
    taper = np.sin(np.pi * (places + 1) / (places[-1] + 2)) * early_start(frame).conj()
    both = np.reshape([channel.training.mean(axis=3), channel.matrices], (2, len(places), -1))
    spread = np.zeros((2, both.shape[2], 2 * frame.fft_size), np.complex64)
    spread[..., places // frame.stride] = both.swapaxes(1, 2) * taper
    profile, modelled = np.square(np.abs(ifft(spread))).sum(axis=1)
    delays = np.abs(np.fft.fftfreq(len(profile))) / frame.stride
    beyond = np.maximum(delays - frame.cyclic_prefix / 2 / frame.fft_size - 0.5 / places[-1], 0)
    usual = median(profile)
    clear = np.where(profile > _ECHO * usual, profile - usual, 0)
    # An echo too late for the channel estimate to follow is noise altogether.
    missed = np.maximum(clear - modelled, 0) @ (beyond > 0)
    return float((clear @ (beyond * (2 - beyond)) + missed) / (clear.sum() + 1e-30))
