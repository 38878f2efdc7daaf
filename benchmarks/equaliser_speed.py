"""The 17-tap equalisers against OptiCommPy's `mimoAdaptEqualizer`, in updates a second.

An update puts out two symbols and adapts four filters. All train on known QPSK in complex64 on one
thread, and ours track the carrier's phase too. The baseline is the faster of their two domains.
"""

import functools
import logging

import numpy as np
from optic.dsp.equalization import mimoAdaptEqualizer
from optic.utils import parameters

from benchmarks.harness import Row, best_times
from labdsp.coding.differential import QPSK
from labdsp.dsp.butterfly import AlamoutiButterfly, Butterfly
from labdsp.dsp.pulses import shape_periodic
from labdsp.link.jones import turn
from labdsp.systems.single_carrier.alamouti.frame import polarizations

TAPS, UPDATES, STEP, NOISE = 17, 50_000, 1e-3, 0.01


def received(streams, rng):
    signal = turn(0.4, 0.3) @ shape_periodic(streams, 2 * streams.shape[1], 0.1)
    noise = rng.normal(size=(2, 2 * signal.shape[1])).view(complex) * (NOISE / 2) ** 0.5
    return (signal + noise).astype(np.complex64)


def theirs(signal, sent, domain):
    settings = parameters()
    settings.nTaps, settings.SpS, settings.M, settings.prgsBar = TAPS, 2, 4, False
    settings.alg, settings.mu, settings.L = ["nlms"], [TAPS * STEP], [len(sent)]
    settings.domain = domain
    return mimoAdaptEqualizer(signal, settings, sent).T


def run():
    logging.getLogger().setLevel(logging.WARNING)
    rng = np.random.default_rng(0)
    sent = rng.choice(QPSK, (2, UPDATES))
    both, one = received(sent, rng), received(polarizations(sent), rng)[0]
    columns = (np.ascontiguousarray(both.T), np.ascontiguousarray(sent.T))
    steps = {"step": STEP, "phase_step": 0.05}
    jobs = {
        "Alamouti": lambda: AlamoutiButterfly(TAPS).run(one, 0, sent, **steps).outputs,
        "Conventional": lambda: Butterfly(TAPS).run(both, 0, sent, **steps).outputs,
        **{domain: functools.partial(theirs, *columns, domain) for domain in ("time", "freq")},
    }
    seconds = dict(zip(jobs, best_times(*jobs.values(), repeats=3), strict=True))
    domain = min(("time", "freq"), key=seconds.get)
    settled = slice(UPDATES // 2, UPDATES - 1000)
    error = {
        name: np.square(np.abs(jobs[name]()[:, settled] - sent[:, settled])).mean()
        for name in ("Alamouti", "Conventional", domain)
    }
    for name in ("Alamouti", "Conventional"):
        ours, other = (UPDATES / seconds[each] / 1e6 for each in (name, domain))
        rates = f"{ours:.1f} M updates/s against {other:.2f} M ({domain} domain)"
        yield Row(f"{name} equaliser", ours / other, "times", rates, at_least=10)
        excess_db = 10 * np.log10(error[name] / error[domain])
        yield Row(f"{name} equaliser, error power over theirs", excess_db, "dB", at_most=0.5)
