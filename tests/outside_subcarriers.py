"""A coherent link for any AWG waveform, in numpy alone. It shares no code with the simulator."""

from dataclasses import dataclass

import numpy as np

import labdsp
from labdsp.coding.detection import detect
from tests.outside_single_carrier import unitary

BETA2_S2_KM = -21.7e-24


@dataclass
class Record:
    """A capture, and the truth about it: `jones` has unit mean gain, in white noise."""

    capture: labdsp.Capture
    jones: np.ndarray


def field_of(sent):
    return sent.waveform[0::2] + 1j * sent.waveform[1::2].astype(float)


def own_comb(symbols, baud, spacing_hz, roll_off=0.1, per_symbol=16):
    """Another lab's period and its rate, from (subcarriers, 2, symbols)."""
    count, size = symbols.shape[2], per_symbol * symbols.shape[2]
    bins = np.rint(np.fft.fftfreq(size) * size).astype(int)
    pulse = np.cos(np.pi / 2 * np.clip((np.abs(bins / count) - 0.5) / roll_off + 0.5, 0, 1))
    centres = (np.arange(len(symbols)) - (len(symbols) - 1) / 2) * spacing_hz / baud * count
    spectra = np.fft.fft(symbols)[..., bins % count] * pulse
    total = sum(np.roll(x, round(at), axis=1) for x, at in zip(spectra, centres, strict=True))
    return np.fft.ifft(total), per_symbol * baud


def carry(
    period,
    awg_hz,
    rng,
    snr_db,
    *,
    baud,
    samples=400_000,
    scope_hz=160e9,
    reference=None,
    tx_skew_s=0.0,
    rx_skew_s=0.0,
    y_delay_s=0.0,
    pdl_db=0.0,
    dgd_s=0.0,
    sop_rad_s=0.0,
    length_km=0.0,
    cfo_hz=7e8,
    linewidth_hz=2e5,
    ppm=0.0,
    mirrored=False,
):
    """One record. `snr_db` is a symbol's without PDL, and `baud` is the sum over subcarriers."""
    frequency = np.fft.fftfreq(period.shape[1], 1 / awg_hz)
    late = np.fft.ifft(np.fft.fft(period.imag) * np.exp(-2j * np.pi * frequency * tx_skew_s)).real
    period = (period.real + 1j * late) / np.sqrt(np.mean(np.abs(period) ** 2))
    stretch = np.roll(period, rng.integers(period.shape[1]), axis=1)
    stretch = np.tile(stretch, -(-int(1.1 * samples * awg_hz / scope_hz) // period.shape[1]))
    size = round(stretch.shape[1] * scope_hz / awg_hz)
    kept = np.arange(1 - min(size, stretch.shape[1]) // 2, min(size, stretch.shape[1]) // 2)
    spectrum = np.zeros((2, size), complex)
    spectrum[:, kept] = np.fft.fft(stretch, norm="forward")[:, kept]
    frequency, time_s = np.fft.fftfreq(size, 1 / scope_hz), np.arange(size) / scope_hz
    spectrum *= np.exp(-2j * np.pi * frequency * (rng.random() / baud + np.c_[[0, y_delay_s]]))

    gains = 10 ** (np.array([pdl_db, -pdl_db]) / 40)
    jones = unitary(rng) @ np.diag(gains / np.sqrt(np.mean(gains**2))) @ unitary(rng)
    spectrum = jones @ spectrum * np.exp(np.c_[[1j, -1j]] * np.pi * frequency * dgd_s)
    spectrum *= np.exp(-2j * np.pi**2 * BETA2_S2_KM * length_km * frequency**2)
    first = (size - samples) // 2
    field = unitary(rng) @ np.fft.ifft(spectrum, norm="forward")[:, first : first + samples]
    time_s = time_s[:samples]
    if sop_rad_s:
        field = unitary(rng) @ (field * np.exp(np.c_[[0.5j, -0.5j]] * sop_rad_s * time_s))
    walk = rng.normal(0, np.sqrt(2 * np.pi * linewidth_hz / scope_hz), samples).cumsum()
    field *= np.exp(1j * (2 * np.pi * cfo_hz * time_s + walk))
    deviation = np.sqrt(scope_hz / baud / 10 ** (snr_db / 10) / 2)
    field += deviation * rng.standard_normal((2, 2 * samples)).view(complex)

    lanes = np.stack([field.real, -field.imag if mirrored else field.imag], 1).reshape(4, -1)
    if rx_skew_s:
        turns = np.exp(-2j * np.pi * np.fft.rfftfreq(samples, 1 / scope_hz) * rx_skew_s)
        lanes[1::2] = np.fft.irfft(np.fft.rfft(lanes[1::2]) * turns, samples)
    counts = np.rint(lanes * 3000 / lanes.std()).astype(np.int16)
    # A scope whose clock is slow says that its samples are closer together than they are.
    rate_hz = scope_hz * (1 + ppm * 1e-6)
    names = ("XI", "XQ", "YI", "YQ")
    capture = labdsp.Capture(counts, rate_hz, names, (1e-4,) * 4, (0.0,) * 4, reference=reference)
    return Record(capture, jones)


def record(sent, rng, snr_db, **link):
    """Of a transmission."""
    settings = sent.reference.settings
    baud = settings["symbol_rate_hz"] * settings.get("subcarriers", 1)
    period, awg_hz = field_of(sent), sent.sample_rate_hz
    return carry(period, awg_hz, rng, snr_db, baud=baud, reference=sent.reference, **link)


def ideal_ber(code, jones, snr_db, rng, count=60_000):
    """That of maximum likelihood, with the true channel and nothing but white noise.

    Up to 256 codewords are all tried. More are left to labdsp's detector, which its own tests
    compare with such a search.
    """
    sent = rng.integers(1 << code.bits, size=count)

    def arriving(words):
        return jones @ np.einsum("wa,apt->wpt", code.coordinates(words), code.basis)

    deviation = (2 * 10 ** (snr_db / 10)) ** -0.5
    noisy = arriving(sent) + rng.normal(0, deviation, (count, 2, 4)).view(complex)
    if code.bits > 8:
        (found,) = detect(code, noisy.swapaxes(0, 1).reshape(1, 2, -1), jones[None])
    else:
        every = arriving(np.arange(1 << code.bits)).reshape(-1, 4).astype(np.complex64)
        every, noisy = (
            x.view(np.float32) for x in (every, noisy.reshape(-1, 4).astype(np.complex64))
        )
        found = (noisy @ every.T - np.square(every).sum(axis=1) / 2).argmax(axis=1)
    return np.bitwise_count(found ^ sent).sum() / count / code.bits
