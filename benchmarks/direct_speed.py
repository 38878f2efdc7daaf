"""The equalisers of direct detection against OptiCommPy's, on PAM4 at one sample a symbol.

Each pair has the same taps, and the times include the training. labdsp fits 20,000 symbols by least
squares, and OptiCommPy adapts on the same ones by LMS. Its Viterbi detector is given the channel,
and makes hard decisions. labdsp's trellis has as many states, measures them, and gives LLRs.
"""

import functools

import numpy as np
from optic.comm.modulation import mlse
from optic.dsp.equalization import dfe, volterra
from optic.utils import parameters

from benchmarks.harness import Row, best_times
from labdsp.dsp.pam_equaliser import PamEqualiser
from labdsp.dsp.volterra import VolterraTerms
from tests.outside_direct import through

SYMBOLS, TRAINED, TAPS = 300_000, 20_000, 31
VALUES, RESPONSE = np.array([-3, -1, 3, 1]) / 5**0.5, np.array([0.85, 0.5, 0.17])


def ours(received, labels, terms, feedback_taps=0, has_trellis=False):
    signal, fitted = terms.of(received), np.arange(TAPS, TRAINED)
    equaliser = PamEqualiser.fit(signal, labels, fitted, VALUES, feedback_taps, has_trellis)
    if has_trellis:
        return VALUES[equaliser.by_trellis(signal, 0, SYMBOLS, np.full(4, 0.25)).labels]
    return equaliser.by_feedback(signal, 0, SYMBOLS).outputs


def theirs(function, received, labels, **values):
    settings = parameters()
    vars(settings).update(values, nTrain=TRAINED, M=4, mu=1e-3)
    return function(received.copy(), VALUES[labels].astype(np.float32), settings)[0]


def run():
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=SYMBOLS)
    received = through(VALUES[labels], RESPONSE, 0.13, rng).astype(np.float32)
    own = functools.partial(ours, received, labels)
    pairs = {
        "Decision feedback": (
            lambda: own(VolterraTerms(TAPS, 1), 8),
            lambda: theirs(dfe, received, labels, nTapsFF=TAPS, nTapsFB=8),
        ),
        "Volterra filter": (
            lambda: own(VolterraTerms(TAPS, 1, quadratic=7)),
            lambda: theirs(volterra, received, labels, n1Taps=TAPS, n2Taps=7, order=2),
        ),
        "Trellis of 16 states": (
            lambda: own(VolterraTerms(TAPS, 1), 2, has_trellis=True),
            lambda: mlse(received.astype(float), RESPONSE, VALUES),
        ),
    }
    for name, jobs in pairs.items():
        rates = [SYMBOLS / seconds / 1e6 for seconds in best_times(*jobs, repeats=3)]
        wrong = [
            (np.abs(job()[:, None] - VALUES).argmin(axis=1) != labels)[TRAINED:].mean()
            for job in jobs
        ]
        words = "{:.2f} M symbols/s against {:.2f} M; symbol errors {:.1e} and {:.1e}"
        yield Row(name, rates[0] / rates[1], "times", words.format(*rates, *wrong), at_least=2)
