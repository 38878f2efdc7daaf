"""The diagnostic plots of one record, as data."""

import numpy as np

from labdsp._types import Complex, Real
from labdsp.systems.pt_ofdm.chain import Equalised, Synchronised
from labdsp.systems.pt_ofdm.decode import whiten
from labdsp.systems.pt_ofdm.frame import Frame, Scheme
from labdsp.systems.result import Panel

_POINTS = 20_000
_FREQUENCY = "Frequency from the carrier (GHz)"


def panels(record: Synchronised, equalised: Equalised, frame: Frame) -> list[Panel]:
    """Spectrum, sync metric, channel, PDL, phase, SNR, and a constellation a scheme."""
    spectra, channel, found = record.spectra, equalised.channel, record.acquisition
    if found.inverted:
        spectra = spectra.conjugated()
    ghz = frame.subcarriers * frame.spacing_hz / 1e9
    gain = np.square(np.abs(channel.matrices))
    snr = gain.sum(axis=2) / np.einsum("kpp->kp", channel.noise).real
    time_us = (record.lock.start_s + record.symbols * record.lock.symbol_s(frame)) * 1e6
    density = spectra.power / spectra.sample_rate_hz
    return [
        Panel(
            "Spectrum",
            "Frequency from the local oscillator (GHz)",
            "Density (dB V²/Hz)",
            {name: (spectra.frequency_hz / 1e9, _db(density[p])) for p, name in enumerate("XY")},
        ),
        Panel(
            "Sync metric",
            "Time (µs)",
            "Match over its median",
            {"": (found.time_s * 1e6, found.metric)},
        ),
        Panel(
            "Channel",
            _FREQUENCY,
            "Gain over the mean (dB)",
            {
                f"{'XY'[c]} to {'XY'[p]}": (ghz, _db(gain[:, p, c] / channel.signal_power))
                for c in (0, 1)
                for p in (0, 1)
            },
        ),
        Panel("PDL", _FREQUENCY, "PDL (dB)", {"": (ghz, channel.pdl_db)}),
        Panel(
            "Phase track",
            "Time (µs)",
            "Phase (rad)",
            {"": (time_us, equalised.phase_rad.mean(axis=0))},
        ),
        Panel(
            "SNR a subcarrier",
            _FREQUENCY,
            "SNR (dB)",
            {name: (ghz, _db(snr[:, p])) for p, name in enumerate("XY")},
            "points",
        ),
        *(
            Panel(
                f"{name}, zero-forced", "I", "Q", {"": (points.real, points.imag)}, "constellation"
            )
            for name, scheme in frame.schemes.items()
            for points in [_zero_forced(record, equalised, frame, scheme)]
        ),
    ]


def _db(power: Real) -> Real:
    return 10 * np.log10(np.maximum(power, 1e-6 * power.mean()))


def _zero_forced(
    record: Synchronised, equalised: Equalised, frame: Frame, scheme: Scheme
) -> Complex:
    """The code's symbols by least squares. This is for the eye; decoding does not use it."""
    seen = whiten(equalised.grid, frame, scheme, equalised.channel)
    rows = len(seen.channel)
    images = np.einsum("krp,apt->kart", seen.channel, scheme.code.basis).reshape(rows, -1, 4)
    data = seen.received[:, :, ~frame.is_training(record.symbols)].reshape(rows, 2, -1, 2)
    vectors = np.ascontiguousarray(data.swapaxes(1, 2), np.complex128).reshape(rows, -1, 4)
    inverse = np.linalg.pinv(np.ascontiguousarray(images).view(np.float64))
    points = (vectors.view(np.float64) @ inverse).view(np.complex128).ravel()
    return np.asarray(points[:: max(1, len(points) // _POINTS)])
