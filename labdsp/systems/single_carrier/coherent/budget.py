"""The share of a single carrier's noise that each cause accounts for.

Each cause but the optical noise leaves its own trace in the error of the known symbols, or in the
raw samples. Whatever leaves no trace is put down to the optical noise.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from labdsp._types import Complex, Integer
from labdsp.coding.points import Points
from labdsp.dsp.phase import diffusion_rate
from labdsp.dsp.single_carrier.record import Record
from labdsp.dsp.sync import chi2_threshold
from labdsp.systems.budget import CAUSES, scope_noise
from labdsp.systems.single_carrier.coherent.recover import Decoded

WARNED_LOSS_DB = 3.0
_SYMBOLS, _PHASE_STEP = 1 << 14, 256
_FALSE_ALARM = 1e-7


def noise_shares(decoded: Decoded, pdl_db: float | None) -> dict[str, float]:
    """Each of `CAUSES` as a share of the noise, and as `doubt` their relative error."""
    found, rows = decoded.found, []
    for stream, row, labels in zip(found.streams, decoded.outputs, decoded.labels, strict=True):
        places = np.flatnonzero(labels >= 0)[:_SYMBOLS]
        rows.append((row[places], labels[places], stream.pattern.points))
    record, acquired = found.record, found.acquired
    eepn = most_eepn(decoded.recovered.phasors[0], record.symbol_rate_hz, acquired.dispersion_s2)
    return shares_of(rows, record, acquired.scale**-2, pdl_db, eepn)


def most_eepn(phasors: Complex, symbol_rate_hz: float, dispersion_s2: float) -> float:
    """Equalisation-enhanced phase noise over the signal, if the phase's walk is all the LO's.

    Undoing dispersion spreads that laser's phase noise over many symbols, and it then looks like
    additive noise. After W. Shieh and K.-P. Ho, Opt. Express 16, 15718 (2008).
    """
    spread = 2 * np.pi * abs(dispersion_s2) * symbol_rate_hz**2
    step = _PHASE_STEP * max(1, round(spread / 2 / _PHASE_STEP))
    if not spread or len(phasors) < 4 * step:
        return 0.0
    turns = phasors[::_PHASE_STEP][1:] * phasors[::_PHASE_STEP][:-1].conj()
    phase_rad = np.angle(turns * turns.sum().conj()).cumsum(dtype=float)[:: step // _PHASE_STEP]
    return spread * diffusion_rate(phase_rad, step) / 4


def shares_of(
    rows: Sequence[tuple[Complex, Integer, Points]],
    record: Record,
    power: float,
    pdl_db: float | None,
    eepn: float,
) -> dict[str, float]:
    """As `noise_shares`, from rows of symbols, their labels, and the matched filter's `power`."""
    powers = np.zeros(4)
    for symbols, labels, points in rows:
        sent = points.values.astype(np.complex64)[labels[:_SYMBOLS]]
        powers += _traces(symbols[:_SYMBOLS] - sent, sent, labels[:_SYMBOLS])
    total, phase, isi, transmitter = powers / len(rows)
    total = max(total, 1e-12)
    rest = max(total - phase - isi - transmitter, 0)
    signal = power / (1 + total) / _enhancement(pdl_db or 0.0, total)
    scope = _scope_power(record, signal, rest - eepn)
    phase += min(eepn, rest) / 2  # the two lasers are taken to be alike
    known = np.array([phase, isi, transmitter, scope]) / total
    known /= max(known.sum(), 1)
    shares = dict(zip(CAUSES, [max(1 - known.sum(), 0.0), *known], strict=True))
    return {name: float(x) for name, x in shares.items()} | {"doubt": 2 / len(sent) ** 0.5}


def _traces(error: Complex, sent: Complex, labels: Integer) -> tuple[float, float, float, float]:
    """The error's power, and those of phase noise, interference and the transmitter in it."""
    count, total = len(error), float(np.square(np.abs(error)).mean())
    # A modulator that distorts moves each point of the constellation by its own constant.
    numbers = np.maximum(np.bincount(labels), 1)
    moved = (np.bincount(labels, error.real) + 1j * np.bincount(labels, error.imag)) / numbers
    distortion = max(numbers @ np.square(np.abs(moved)) - total * len(numbers), 0) / count
    error = error - moved[labels]

    # Other symbols in the error are echoes, and their conjugates come from the modulator's IQ skew.
    spectrum, energy = scipy.fft.fft(error), np.square(np.abs(sent)).sum() * count
    echoes, images = (
        np.square(np.abs(scipy.fft.ifft(spectrum * scipy.fft.fft(each).conj()))) / energy
        for each in (sent, sent.conj())
    )
    least = chi2_threshold(1, _FALSE_ALARM) * total / count * (1 if sent.imag.any() else 2)
    isi = float(echoes[echoes > least].sum())
    if not sent.imag.any():
        return total, 0.0, isi, distortion

    # Phase noise moves a symbol along its circle, and additive noise in all directions alike.
    turned = error * np.exp(-1j * np.angle(sent))
    phase = max(float(np.square(turned.imag).mean() - np.square(turned.real).mean()), 0.0)
    return total, phase, isi, distortion + float(images[images > least].sum())


def _enhancement(pdl_db: float, noise: float) -> float:
    """How much an MMSE equaliser raises white noise in undoing this PDL.

    >>> _enhancement(0, 0.1), round(_enhancement(6, 0), 2)
    (1.0, 1.56)
    """
    gains = 1 + np.tanh(pdl_db * np.log(10) / 20) * np.array([1, -1])
    return float((1 / (gains + noise)).sum() / (gains / (gains + noise)).sum())


def _scope_power(record: Record, signal: float, noise: float) -> float:
    """The scope's noise and clipping, over the signal. `noise` is what has no other cause."""
    steps, far, clipping = scope_noise(record.lanes, record.gains)
    steps, far = np.array([steps, far]) * record.symbol_rate_hz / record.sample_rate_hz
    # Where the spectrum's lowest level is near the noise in the band, it is optical too.
    return float(max(steps, far if far < 0.6 * noise * signal else 0) / signal + clipping)
