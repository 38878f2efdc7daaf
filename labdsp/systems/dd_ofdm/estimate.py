"""The channel and the noise from the training, and the common phase from the pilots."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.dsp.phase import follow_phase, phasor
from labdsp.dsp.smoothing import local_mean, smooth_response
from labdsp.systems.dd_ofdm.frame import Frame
from labdsp.systems.dd_ofdm.settings import ReceiverSettings
from labdsp.systems.dd_ofdm.timing import best_delay_s

_NOISE_WIDTH = 4.0
"""In subcarriers, for smoothing the noise's variance."""
_DEVIATIONS = 5.0


@dataclass(frozen=True, eq=False)
class Demodulated:
    """A record's data symbols, and what the receiver believes of them.

    Attributes:
        symbols: (symbols,), their numbers from the record's first whole training.
        received: (symbols, subcarriers).
        channel: Likewise, the estimate that applies to each.
        noise: (subcarriers,), the variance of `received`, the estimate's error included.
        change: The training's scatter between packets over what noise explains; 1 if unknown.
        phase_rad: (symbols,), the common phase that the pilots took out.
    """

    symbols: Integer
    received: Complex
    channel: Complex
    noise: Real
    change: float
    phase_rad: Real


def estimate(
    grid: Complex, symbols: Integer, frame: Frame, receiver: ReceiverSettings
) -> Demodulated:
    """From all symbols (symbols, subcarriers), by least squares on the whole trainings."""
    settings = frame.settings
    packet, place = np.divmod(symbols, settings.packet_symbols)
    is_data = place >= settings.training_symbols
    whole = packet[place == settings.training_symbols - 1].max() + 1
    looks = grid[~is_data & (packet >= 0) & (packet < whole)].reshape(-1, *frame.training.shape)
    looks = looks * frame.training.conj()
    noise, change = _noise(looks, settings.indices)

    span, each = min(receiver.packets, whole), looks.mean(axis=1)
    sums = np.cumsum(np.vstack([np.zeros_like(each[:1]), each]), axis=0, dtype=np.complex128)
    means = (sums[span:] - sums[:-span]) / span
    # Distortion is the same in every packet, so averaging over packets leaves it.
    fresh = min(change, 1)
    error = noise * (fresh / span + 1 - fresh) / settings.training_symbols
    if receiver.smoothing:
        smoothed, share = smooth_response(means.T, settings.indices, error.mean())
        means, error = smoothed.T, error * share
    channel = means.astype(np.complex64)[np.clip(packet[is_data] - span // 2, 0, whole - span)]
    noise = noise + error * frame.qam.power
    return Demodulated(
        symbols[is_data], grid[is_data], channel, noise, change, np.zeros(len(channel))
    )


def _noise(looks: Complex, subcarriers: Integer) -> tuple[Real, float]:
    """The variance of `looks` (packets, symbols, subcarriers), and `Demodulated.change`."""
    packets, count, _ = looks.shape
    if count > 1:
        noise, degrees = looks.var(axis=1, ddof=1).mean(axis=0), packets * (count - 1)
        change = float(looks.mean(axis=1).var(axis=0, ddof=1).sum() * count / noise.sum())
    else:
        noise = np.square(np.abs(np.diff(looks[:, 0], axis=0))).mean(axis=0) / 2
        degrees, change = packets - 1, 1.0
    smooth = local_mean(noise, subcarriers, _NOISE_WIDTH)
    has_spur = noise > smooth * (1 + _DEVIATIONS / degrees**0.5)
    return np.where(has_spur, noise, smooth), change


def slipped_cycles(data: Demodulated, frame: Frame) -> int:
    """How many cycles of the RF carrier the clock estimate misses in every packet.

    The training cannot tell, because it comes once a packet. The data's fourth power can.
    """
    settings = frame.settings
    matched = (data.received * data.channel.conj()).astype(np.complex128)
    scale = np.square(np.abs(data.channel) ** 2 + data.noise).clip(min=1e-300)
    fourth = np.square(np.square(matched) / scale) @ frame.qam.fourth_moments()
    cycles = np.arange(1 - settings.packet_symbols // 8, settings.packet_symbols // 8)
    since = (data.symbols - (settings.training_symbols - 1) / 2) / settings.packet_symbols
    scores = np.array([(fourth @ phasor(-8 * np.pi * each * since)).real for each in cycles])
    is_clear = scores.max() > _DEVIATIONS * np.linalg.norm(fourth) / 2**0.5
    return int(cycles[scores.argmax()]) if is_clear else 0


def follow_pilots(data: Demodulated, frame: Frame) -> Demodulated:
    """Take out each symbol's common phase, smoothed as far as its wander allows."""
    pilots = frame.settings.is_pilot
    if not pilots.any():
        return data
    wanted = data.channel[:, pilots] * frame.training[0, pilots]
    weights = wanted.conj() / data.noise[pilots]
    measured = np.unwrap(np.angle((data.received[:, pilots] * weights).sum(axis=1)))
    precision = 2 * (wanted * weights).real.sum(axis=1)
    phase_rad = follow_phase(measured, precision, np.diff(data.symbols), detrend=False)
    return replace(data, received=data.received * phasor(-phase_rad)[:, None], phase_rad=phase_rad)


def flattened(data: Demodulated, frame: Frame) -> Demodulated:
    """What a receiver without channel estimation believes: one gain, one phase and one delay."""
    mean = data.channel.mean(axis=0)
    ray = np.exp(-2j * np.pi * frame.offset_hz * best_delay_s(mean, frame))
    channel = (data.channel @ ray.conj())[:, None] * ray / len(ray)
    misfit = np.square(np.abs(data.channel - channel)).mean(axis=0) * frame.qam.power
    noise = np.full(len(ray), (data.noise + misfit).mean())
    return replace(data, channel=channel.astype(np.complex64), noise=noise)
