"""Split-step propagation against OptiCommPy's `manakovSSF`, at equal accuracy.

Both solve the whole Manakov equation for one wide field: seven channels over one span. The truth is
OptiCommPy in double precision with very short steps. It shortens its adaptive steps until its error
is under `ERROR_DB`, and labdsp then does until its error is no larger than that.
"""

import functools

import numpy as np
import scipy.fft
from optic.models.channels import manakovSSF
from optic.utils import parameters

from benchmarks.harness import Row, best_times
from labdsp.dsp.dispersion import SPEED_OF_LIGHT_M_S, WAVELENGTH_M
from labdsp.dsp.split_step import Span, manakov, step_edges

SPAN = Span(length_km=100, loss_db_km=0.2, dispersion_ps_nm_km=17, gamma_per_w_km=1.3)
RATE_HZ, SAMPLES, POWER_W, ERROR_DB = 512e9, 4096, 14e-3, -50
FREQUENCY_HZ = np.fft.fftfreq(SAMPLES, 1 / RATE_HZ)


def comb():
    """(2, samples): Gaussian channels 9.6 GHz wide on a 50 GHz grid."""
    carriers_hz = 50e9 * np.arange(-3, 4)[:, None]
    lit = (np.abs(FREQUENCY_HZ - carriers_hz) < 4.8e9).any(axis=0)
    field = np.fft.ifft(np.random.default_rng(0).normal(size=(2, 2 * SAMPLES)).view(complex) * lit)
    return field * np.sqrt(POWER_W / (2 * np.mean(np.abs(field) ** 2)))


def theirs(field, step_rad, **options):
    """OptiCommPy's fields go as exp(-jωt), so they are conjugated on the way in and out."""
    settings = parameters()
    vars(settings).update(
        Ltotal=SPAN.length_km,
        Lspan=SPAN.length_km,
        alpha=SPAN.loss_db_km,
        D=SPAN.dispersion_ps_nm_km,
        gamma=SPAN.gamma_per_w_km,
        Fc=SPEED_OF_LIGHT_M_S / WAVELENGTH_M,
        Fs=RATE_HZ,
        amp="ideal",
        prgsBar=False,
        maxNlinPhaseRot=step_rad,
        **options,
    )
    return manakovSSF(field.conj().T.astype(options.get("prec", complex)), settings).conj().T


def ours(field, step_rad):
    edges_km = step_edges(SPAN, POWER_W, step_rad, SPAN.length_km)
    spectra = scipy.fft.fft(field.astype(np.complex64)[None], norm="ortho")
    return scipy.fft.ifft(manakov(spectra, FREQUENCY_HZ[None], SPAN, edges_km)[0], norm="ortho")


def coarsest(solve, truth, limit_db):
    """The solver with the longest steps that err by at most `limit_db`, and its error."""
    for step_rad in 0.004 * 0.8 ** np.arange(16):
        error_db = 20 * np.log10(np.linalg.norm(solve(step_rad) - truth) / np.linalg.norm(truth))
        if error_db <= limit_db:
            return functools.partial(solve, step_rad), error_db
    raise AssertionError(f"no step reaches {limit_db:.1f} dB")


def run():
    field = comb()
    truth = theirs(field, 0, nlprMethod=False, hz=0.04)
    for precision in (np.complex128, np.complex64):
        rival, their_db = coarsest(
            functools.partial(theirs, field, prec=precision), truth, ERROR_DB
        )
        own, own_db = coarsest(functools.partial(ours, field), truth, their_db)
        their_s, own_s = best_times(rival, own, repeats=1)
        note = f"{own_s:.2f} s at {own_db:.1f} dB, against {their_s:.2f} s at {their_db:.1f} dB"
        yield Row(
            f"Over manakovSSF in {precision.__name__}", their_s / own_s, "times", note, at_least=5
        )
