"""A nonlinear line in numpy and scipy alone, which shares no code with labdsp's simulator.

Its fields go as exp(-jωt), as in the textbooks, and their power really falls along each span.
"""

import itertools

import numpy as np
from scipy.fft import fft, ifft

from labdsp import Capture, Reference
from tests.outside_single_carrier import square, unitary

BAUD, ROLL_OFF, PER_SYMBOL = 64e9, 0.1, 2.5
_WAVEPLATE_KM = 10


def shaped(symbols):
    """One period at `PER_SYMBOL` samples a symbol, of unit power in both polarizations together."""
    count = symbols.shape[1]
    samples = round(PER_SYMBOL * count)
    bins = np.rint(np.fft.fftfreq(samples) * samples).astype(int)
    pulse = np.cos(np.pi / 2 * np.clip((np.abs(bins / count) - 0.5) / ROLL_OFF + 0.5, 0, 1))
    field = ifft(fft(symbols)[:, bins % count] * pulse)
    return field / np.sqrt(2 * np.mean(np.abs(field) ** 2))


def propagate(
    field,
    rate_hz,
    rng,
    spans_km,
    power_dbm,
    *,
    losses=(),
    pdls=(),
    pmd_ps_sqrt_km=0.05,
    loss_db_km=0.2,
    dispersion_ps_nm_km=17,
    gamma=1.3,
    restores=True,
    step_km=1.25,
):
    """A periodic field of unit power after amplified spans.

    `losses` and `pdls` are pairs of km and dB. A PDL element is passive. Amplifiers restore the
    launch power, or else make up only the fibre's own loss.
    """
    power_w, omega = 1e-3 * 10 ** (power_dbm / 10), 2 * np.pi * np.fft.fftfreq(len(field[0]))
    omega *= rate_hz
    beta2 = -dispersion_ps_nm_km * 1e-3 * 1550e-9**2 / (2 * np.pi * 299_792_458)
    alpha, ends = loss_db_km * np.log(10) / 10, np.cumsum(spans_km)
    plates = np.arange(0, ends[-1], _WAVEPLATE_KM)
    delay_s = pmd_ps_sqrt_km * 1e-12 * np.sqrt(_WAVEPLATE_KM * 3 * np.pi / 8)
    plate = np.exp(0.5j * np.outer([1, -1], omega * delay_s)).astype(np.complex64)
    stops = np.unique([*plates, *ends, *(z for z, _ in (*losses, *pdls))])
    spectrum = fft(field.conj() * power_w**0.5).astype(np.complex64)
    for start, stop in itertools.pairwise(stops):
        if start in plates:
            spectrum = plate * (unitary(rng).astype(np.complex64) @ spectrum)
        for db in (db for z, db in losses if z == start):
            spectrum *= np.float32(10 ** (-db / 20))
        for db in (db for z, db in pdls if z == start):
            spectrum = (np.diag([1, 10 ** (-db / 20)]) @ unitary(rng)).astype("F") @ spectrum
        steps = int(np.ceil((stop - start) / step_km))
        h = (stop - start) / steps
        half = np.exp((0.5j * beta2 * omega**2 - alpha / 2) * h / 2).astype(np.complex64)
        for _ in range(steps):
            u = ifft(spectrum * half)
            phase = np.float32(8 / 9 * gamma * h) * (u.real**2 + u.imag**2).sum(axis=0)
            spectrum = fft(u * (np.cos(phase) + 1j * np.sin(phase))) * half
        for span_km in np.array(spans_km)[ends == stop]:
            now_w = np.sum(np.abs(spectrum) ** 2, dtype=float) / len(omega) ** 2
            spectrum *= np.float32(power_w / now_w if restores else np.exp(alpha * span_km)) ** 0.5
    arrived = ifft(spectrum).conj()
    return arrived / np.sqrt(2 * np.mean(np.abs(arrived) ** 2))


def record(arrived, rate_hz, rng, snr_db, periods=8, linewidth_hz=1e5, cfo_hz=3e8, band_hz=BAUD):
    """Repeats of a period from a random start, with noise and the lasers, as (2, samples)."""
    count = round(periods * arrived.shape[1])
    field = arrived.take(rng.integers(arrived.shape[1]) + np.arange(count), 1, mode="wrap")
    noise = rng.standard_normal((2, 2 * count), np.float32).view(np.complex64)
    field = unitary(rng) @ field + noise * np.sqrt(rate_hz / band_hz / 4 / 10 ** (snr_db / 10))
    walk = rng.normal(0, np.sqrt(2 * np.pi * linewidth_hz / rate_hz), count).cumsum()
    return field * np.exp(1j * (walk + 2 * np.pi * cfo_hz / rate_hz * np.arange(count)))


def as_capture(field, rate_hz, reference):
    lanes = np.stack([field.real, field.imag], 1, dtype=np.float32).reshape(-1, field.shape[1])
    names, count = ("XI", "XQ", "YI", "YQ")[: len(lanes)], len(lanes)
    return Capture(
        lanes, rate_hz, names, (1.0,) * count, (0.0,) * count, reference=reference, simulated=True
    )


def carried(sent, rng, spans_km, power_dbm, snr_db, cfo_hz, samples=200_000):
    """A capture of any transmission about 10 GHz wide, from a modulator that is linear."""
    drive = sent.waveform.astype(float)
    launched = drive if len(drive) == 2 else drive[::2] + 1j * drive[1::2]
    count, rate_hz = launched.shape[1], 4 * sent.sample_rate_hz
    wide = np.zeros((2, 4 * count), complex)
    wide[:, np.fft.fftfreq(count, 1 / count).round().astype(int)] = fft(launched)
    wide = ifft(wide)
    wide /= np.sqrt(2 * np.mean(np.abs(wide) ** 2))
    arrived = propagate(wide, rate_hz, rng, spans_km, power_dbm, step_km=5)
    field = record(arrived, rate_hz, rng, snr_db, samples / (4 * count), 2e4, cfo_hz, 1e10)
    return as_capture(field, rate_hz, sent.reference)


class Line:
    """One period of 16-QAM through one line, of which any number of captures can be taken."""

    def __init__(self, rng, spans_km, power_dbm, symbols=32_768, baud=BAUD, **line):
        sent = (square(rng, count=symbols) / 10**0.5).astype(np.complex64)
        settings = {"symbol_rate_hz": baud, "roll_off": ROLL_OFF, "order": 16}
        self.reference = Reference("sc-coherent", settings, {"symbols": sent})
        self.baud, self.rate_hz = baud, PER_SYMBOL * baud
        self.arrived = propagate(shaped(sent), self.rate_hz, rng, spans_km, power_dbm, **line)

    def field(self, rng, snr_db=20, **options):
        return record(self.arrived, self.rate_hz, rng, snr_db, band_hz=self.baud, **options)

    def capture(self, rng, snr_db=20, **options):
        return as_capture(self.field(rng, snr_db, **options), self.rate_hz, self.reference)
