"""Where the SNR went: the share of the noise that each cause accounts for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.fft
from scipy import special

from labdsp._ranks import median
from labdsp._types import Integer, Real
from labdsp.dsp.dispersion import delay_spread_s
from labdsp.dsp.downconvert import FLAT
from labdsp.dsp.wide_fft import ifft
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.ofdm.chain import Synchronised
from labdsp.systems.ofdm.channel.phase import untracked_phase
from labdsp.systems.ofdm.channel.refine import Equalised
from labdsp.systems.ofdm.channel.training import training_of, training_places
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.timing import early_start

CAUSES = {
    "optical": "optical noise",
    "phase": "phase noise",
    "isi": "interference between symbols",
    "transmitter": "transmitter distortion",
    "scope": "the scope",
}
"""By the word in each one's JSON key."""
_ADVICE = {
    "phase": "check the lasers' linewidth, or use a shorter FFT",
    "isi": "check for reflections, delays and dispersion that outlast the prefix",
    "transmitter": "check the drive level, the clipping and the bias, and then the launch power, "
    "since the fibre's nonlinearity looks the same",
    "scope": "set its vertical scale so that the signal fills it without clipping",
}
_WARNED_DB = 1.0
_NEGLIGIBLE = 1e-3
"""A loss is not worth a warning while its noise is weaker than this share of the signal."""
_ECHO = 12.0
"""An echo stands this many times above the impulse response's median; distortion does not."""
_BLOCKS, _BLOCK = 16, 256
_RAIL_SAMPLES = 1 << 15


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
    steps, far, clipping = _scope_noise(lanes)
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


def budget_figures(shares: Mapping[str, float], snr: float) -> dict[str, Any]:
    """By JSON key: the SNR, that which each cause alone would allow, and the loss."""
    figures: dict[str, Any] = {"snr_total_db": 10 * np.log10(snr)}
    for name in CAUSES:
        share = shares.get(name, 0.0)
        figures[f"snr_{name}_db"] = 10 * np.log10(snr / share) if share > 1e-4 else None
    if not shares:
        return figures | {"snr_loss_db": None, "snr_loss_cause": None}
    loss_db = -10 * np.log10(max(shares["optical"], 1e-4))
    return figures | {
        "snr_loss_db": loss_db,
        "snr_loss_cause": max(_ADVICE, key=shares.__getitem__),
    }


def budget_warnings(shares: Mapping[str, float], snr: float) -> tuple[str, ...]:
    """Name the likeliest cause of an SNR that is well below what the noise floor allows."""
    figures = budget_figures(shares, snr)
    loss_db, cause = figures["snr_loss_db"], figures["snr_loss_cause"]
    if not shares or 1 - shares["optical"] < _NEGLIGIBLE * snr:
        return ()
    if loss_db < max(_WARNED_DB, 10 * np.log10(1 + 5 * shares["doubt"])):
        return ()
    return (
        f"the SNR is lower than the noise floor allows (by {loss_db:.1f} dB), most likely through "
        f"{CAUSES[cause]}: {_ADVICE[cause]}",
    )


def _signal_power(equalised: Equalised, frame: Frame) -> float:
    power = np.square(np.abs(equalised.channel.matrices)).mean(axis=1)
    loading = np.square(np.abs(frame.cells.gains)) if frame.cells else np.ones(1)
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


def _scope_noise(lanes: RawLanes) -> tuple[float, float, float]:
    """The scope's own part, from the raw samples.

    Returns:
        The variance of a complex sample's rounding, the same for the lowest level of the spectrum,
        and the power of the distortion from clipping over the signal's.
    """
    blocks = min(_BLOCKS, len(lanes.counts[0]) // _BLOCK)
    if not blocks:
        return 0.0, 0.0, 0.0
    middle = max(0, len(lanes.counts[0]) - _RAIL_SAMPLES) // 2
    parts = np.array([lane[middle : middle + _RAIL_SAMPLES] for lane in lanes.counts])
    some = parts[:, : blocks * _BLOCK].astype(np.float32)
    gaps = np.diff(np.sort(some[:, :1024]))
    steps = np.where(gaps > 0, gaps, gaps.max()).min(axis=1) * lanes.gains
    window = np.hanning(_BLOCK).astype(np.float32)
    volts = (some * lanes.gains[:, None].astype(np.float32)).reshape(-1, _BLOCK)
    power = np.square(np.abs(scipy.fft.rfft(volts * window)[:, 1:])).mean(axis=0)
    far = power.reshape(8, -1).mean(axis=1).min() / np.square(window).sum()

    # A Gaussian signal of which this share is on the rails (Bussgang's theorem).
    ends = [end(axis=1, keepdims=True) for end in (parts.min, parts.max)]
    railed: Real = np.minimum(
        sum(np.count_nonzero(parts == end, axis=1) for end in ends) / len(parts.T), 0.9
    )
    rail = -special.ndtri(railed / 2)
    clipped = (1 + rail**2) * railed - 2 * rail * np.exp(-(rail**2) / 2) / np.sqrt(2 * np.pi)
    in_band = 0.6 * float(((clipped - railed**2) / (1 - railed) ** 2).mean())
    per_sample = min(2, len(parts))
    return per_sample * float(np.square(steps).mean()) / 12, per_sample * float(far), in_band
