"""Back-propagation: its gain on another propagation's fields, and the speed of a step.

The fibre is that of `tests/outside_fibre.py`. The least SNRs are 0.2 dB below those of a plain
back-propagation with equal nonlinear phases and the best of four coefficients.
"""

import functools

import numpy as np
import scipy.fft
from optic.dsp.equalization import manakovDBP
from optic.utils import parameters

import labdsp
from benchmarks.harness import Row, best_times
from labdsp.dsp import wide_fft
from labdsp.dsp.split_step import split_step
from labdsp.frontend.back_propagation import steps
from labdsp.frontend.fibre import Fibre, FibreSettings
from tests import outside_fibre as outside

FIBRE = {"spans": 8, "span_km": 80, "launch_power_dbm": 7}
PLAIN_DB = {1: 17.3, 2: 18.4, 4: 20.0, 8: 21.1}
SAMPLES, RATE_HZ = 1 << 16, 128e9


def snr_db(result):
    return np.mean([each.snr_db for each in result.schemes.values()])


def single_carrier(rng):
    nonlinear, linear = (
        outside.Line(rng, [80] * 8, 7, pmd_ps_sqrt_km=0, **options).capture(
            rng, 22, periods=4, linewidth_hz=5e4
        )
        for options in ({}, {"gamma": 0, "step_km": 10})
    )
    yield Row("64 GBd, 8 x 80 km, 7 dBm: SNR, linear", snr_db(labdsp.process(nonlinear)), "dB")
    for count, plain_db in PLAIN_DB.items():
        plain, filtered = (
            labdsp.process(nonlinear, **FIBRE, steps_per_span=count, low_pass=x)
            for x in (False, True)
        )
        width_ghz = filtered.figures["back_propagation"]["low_pass_hz"] / 1e9
        scale = plain.figures["back_propagation"]["gamma_scale"]
        note = (
            f"{snr_db(plain):.2f} at a scale of {scale:.2f}; "
            f"{snr_db(filtered):.2f} dB with a filter of {width_ghz:.0f} GHz"
        )
        yield Row(f"SNR, {count} steps a span", snr_db(plain), "dB", note, at_least=plain_db - 0.2)
    figures = labdsp.process(linear, **FIBRE, steps_per_span=4).figures["back_propagation"]
    yield Row("Cost on a linear link", -figures["snr_gain_db"], "dB", at_most=0.05)


def ofdm(rng):
    sent = labdsp.transmit({"period_s": 5.85e-6, "schemes": ["uncoded", "silver"]})
    for power_dbm in (-3, 0):
        capture = outside.carried(sent, rng, [100] * 10, power_dbm, 18, 4e8, samples=600_000)
        fibre = {"spans": 10, "span_km": 100, "launch_power_dbm": power_dbm, "steps_per_span": 1}
        result = labdsp.process(capture, **fibre)
        gain_db = result.figures["back_propagation"]["snr_gain_db"]
        name = f"pt-ofdm, 10 x 100 km, {power_dbm} dBm: gain, 1 step a span"
        yield Row(name, gain_db, "dB", f"to an SNR of {snr_db(result):.2f} dB", at_least=0.1)


def speed(rng):
    """Both take 32 steps on the same two rows of single-precision samples."""
    field = (0.03 * rng.normal(size=(2, 2 * SAMPLES))).view(complex).astype(np.complex64)
    dispersions_s2, rad_per_w = steps(Fibre.of(FibreSettings(**FIBRE, steps_per_span=4)))
    frequency_hz = np.fft.fftfreq(SAMPLES, 1 / RATE_HZ)[None]
    spectra = scipy.fft.fft(field, norm="ortho")[None]
    settings = parameters()
    vars(settings).update(
        Ltotal=640, Lspan=80, hz=20, Fs=RATE_HZ, nlprMethod=False, prgsBar=False, prec=np.complex64
    )
    # By default OptiCommPy repeats each step until it converges. Once is the least that it can do.
    settings.maxIter, settings.tol = 1, np.inf

    def transforms(transform):
        for _ in rad_per_w:
            transform(field)

    own_s, their_s, fft_s, wide_s = best_times(
        functools.partial(
            split_step, spectra, frequency_hz, -dispersions_s2[::-1], -rad_per_w[::-1]
        ),
        lambda: manakovDBP(field.T.copy(), settings),
        lambda: transforms(scipy.fft.fft),
        lambda: transforms(wide_fft.fft),
        repeats=3,
    )
    note = f"{1e3 * own_s / len(rad_per_w):.2f} ms a step, for 2 x {SAMPLES} samples"
    yield Row("A step, in passes of scipy's FFT", own_s / fft_s, "passes", note, at_most=3)
    yield Row("A step, in passes of labdsp's own FFT", own_s / wide_s, "passes")
    yield Row("A step, over OptiCommPy's manakovDBP", their_s / own_s, "times", at_least=10)


def run():
    for number, part in enumerate((speed, single_carrier, ofdm)):
        yield from part(np.random.default_rng([1000, number]))
