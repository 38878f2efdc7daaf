"""Codes and subcarriers on a single carrier in FFT passes, and their parts beside other packages.

commkit needs Python 3.12, so its rows appear only where it is installed.
"""

import functools
import importlib.util

import numpy as np

import labdsp
from benchmarks.harness import Row, best_times
from labdsp.coding.matcher import Matcher
from labdsp.coding.points import named_points
from labdsp.dsp.butterfly import Butterfly
from labdsp.dsp.cpe import averaged_factors
from labdsp.dsp.pulses import shape_periodic
from labdsp.dsp.single_carrier.pair_fit import Training, fit_filter
from labdsp.systems.single_carrier.coherent.joint.equalise import FITTED

LINK = {"osnr_db": 25, "pdl_db": 3, "length_km": 500, "scope.samples": 2_000_000}
CARRIER = {"symbol_rate_hz": 64e9, "order": 16}
COMB = {"symbol_rate_hz": 8e9, "order": 16, "subcarriers": 8}
SIGNALS = {
    "Four codes, 64 GBd 16-QAM": CARRIER | {"schemes": ["uncoded", "silver", "golden", "alamouti"]},
    "Eight subcarriers of 8 GBd": COMB,
    "The same with pilots": COMB | {"pilot_spacing": 32},
}
TAPS, SYMBOLS, WORDS, AMPLITUDES = 17, 800_000, 1000, 1024


def capture_rows():
    from benchmarks.receiver_speed import passes

    for name, settings in SIGNALS.items():
        sent = labdsp.transmit(settings, system="sc-coherent")
        for rate_hz in (160e9, 100e9):
            taken = passes({}, LINK | {"scope.sample_rate_hz": rate_hz}, sent, count=2)
            yield Row(f"{name}, at {rate_hz / 1e9:g} GS/s", *taken, at_most=30)


def equaliser_rows():
    """Each learns from known 16-QAM. Ours also fits and removes the carrier's phase."""
    rng = np.random.default_rng(0)
    sent = rng.choice(named_points("16qam").values, (2, SYMBOLS)).astype(np.complex64)
    signal = np.array([[0.8, 0.6j], [0.6j, 0.8]]) @ shape_periodic(sent, 2 * SYMBOLS, 0.1)
    signal = (signal + 0.07 * rng.normal(size=(2, 4 * SYMBOLS)).view(complex)).astype(np.complex64)

    def ours():
        training = Training(signal[None], sent[None], np.arange(SYMBOLS), None)
        parts = fit_filter(training.thinned(FITTED), TAPS).run(training.signal)
        return parts.joined(averaged_factors(parts.products(training.known)[None])[0], True)[0]

    def error(outputs):
        settled = slice(SYMBOLS // 2, SYMBOLS - 1000)
        return np.square(np.abs(outputs[:, settled] - sent[:, settled])).mean()

    def lms():
        return Butterfly(TAPS).run(signal, 0, sent, step=2e-4, phase_step=0.05).outputs

    for name, theirs in peers(signal, sent).items():
        *own_s, other_s = best_times(ours, lms, theirs, repeats=2)
        for kind, job, taken_s in zip(("joint", "LMS"), (ours, lms), own_s, strict=True):
            rates = f"{SYMBOLS / taken_s / 1e6:.1f} M symbols/s, {SYMBOLS / other_s / 1e6:.2f} M"
            yield Row(
                f"The {kind} equaliser against {name}",
                other_s / taken_s,
                "times",
                rates,
                at_least=2,
            )
            excess_db = 10 * np.log10(error(job()) / error(theirs()))
            yield Row("  its error power over theirs", excess_db, "dB", at_most=0.5)


def peers(signal, sent):
    found = {}
    if importlib.util.find_spec("optic"):
        from benchmarks import equaliser_speed

        columns = (np.ascontiguousarray(signal.T), np.ascontiguousarray(sent.T))
        found["OptiCommPy's"] = functools.partial(equaliser_speed.theirs, *columns, "freq")
    if importlib.util.find_spec("commkit"):
        from commkit import equalization
        from commkit.mapping import Constellation

        def theirs(function):
            options = {"num_taps": TAPS, "sps": 2, "constellation": Constellation.qam(16)}
            return function(signal, sent, step_size=2e-4, **options).y_hat

        for function in (equalization.lms, equalization.block_lms):
            found[f"commkit's {function.__name__}"] = functools.partial(theirs, function)
    return found


def matcher_rows():
    """Words of 1024 amplitudes of 64-QAM at 5 bits a symbol; commkit's have 1024 symbols."""
    rng, matcher = np.random.default_rng(0), Matcher.of_entropy(4, 1.5, AMPLITUDES)
    bits = rng.integers(2, size=(WORDS, matcher.k), dtype=np.uint8)
    words = matcher.encode(bits)
    times = best_times(lambda: matcher.encode(bits), lambda: matcher.decode(words))
    rates = [bits.size / each / 1e6 for each in times]
    yield Row("The matcher", rates[0], "Mbit/s")
    yield Row("The inverse matcher", rates[1], "Mbit/s")
    if not importlib.util.find_spec("commkit"):
        return
    from commkit import coding
    from commkit.mapping import Constellation

    code = coding.CCDM(Constellation.qam(64).shaped(entropy=5), AMPLITUDES)
    data = rng.integers(2, size=WORDS // 4 * code.k, dtype=np.uint8)
    own_s, other_s = best_times(
        lambda: matcher.encode(bits), lambda: coding.encode(data, code=code)
    )
    ratio, rate = (bits.size / own_s) / (data.size / other_s), data.size / other_s / 1e6
    yield Row("The matcher against commkit's", ratio, "times", f"{rate:.0f} Mbit/s", at_least=2)


def run():
    yield from matcher_rows()
    yield from equaliser_rows()
    yield from capture_rows()
