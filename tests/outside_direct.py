"""Direct-detection links in plain numpy, which share no code with the simulator."""

import numpy as np

IMDD_RATES = {"sample_rate_hz": 336e9, "symbol_rate_hz": 112e9, "roll_off": 0.2}
SPACED = {"sample_rate_hz": 1e9, "symbol_rate_hz": 1e9}


def root_raised_cosine(samples, oversampling, roll_off):
    cycles = np.abs(np.fft.fftfreq(samples, 1 / oversampling))
    return np.cos(np.pi / 2 * np.clip((cycles - 0.5) / roll_off + 0.5, 0, 1))


def imdd_task(rng, symbols=60_000):
    """The public benchmark of arXiv:2412.03129: 112 GBd PAM4 over 4 km at 1270 nm.

    Returns the symbols, the photocurrent at three samples a symbol, and that current after the
    matched filter at one sample a symbol.
    """
    sent, pulse = rng.choice([-3.0, -1, 1, 3], symbols), root_raised_cosine(3 * symbols, 3, 0.2)
    field = np.tile(np.fft.fft(sent), 3) * pulse
    frequency_hz = np.fft.fftfreq(3 * symbols, 1 / 336e9)
    field *= np.exp(1j * np.pi * 1270e-9**2 * -5e-6 * 4e3 / 299_792_458 * frequency_hz**2)
    power = np.abs(np.fft.ifft(field) + 2.25) ** 2
    current = power / power.mean() + rng.normal(0, 0.1, len(power))
    return sent, current, np.fft.ifft(np.fft.fft(current) * pulse).real[::3]


def through(sent, response, deviation, rng):
    """One sample a symbol, after a linear channel and white noise."""
    signal = sum(tap * np.roll(sent, n) for n, tap in enumerate(response))
    return signal + deviation * rng.normal(size=len(sent))
