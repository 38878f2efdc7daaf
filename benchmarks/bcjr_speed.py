"""4-state BCJR against komm's batched decoder, on the same received words and one thread.

Both decode the recursive (7, 5) code of rate 1/2 exactly, in 128 blocks of 2000 data bits. komm
takes them as one batch and returns the data bits' ratios; ours takes them one by one and returns
the parity bits' as well. Only komm knows the first state, so the first steps are not compared.
"""

import komm
import numpy as np

from benchmarks.harness import Row, best_times
from labdsp.coding.convolutional import RecursiveCode
from labdsp.dsp.turbo import Equaliser
from labdsp.link.on_off import draw_samples
from labdsp.systems.turbo_pmd.model import SymbolLink

BLOCKS, BITS, SNR = 128, 2000, 1.2


def run():
    rng = np.random.default_rng(0)
    code = RecursiveCode(0o7, 0o5, group_bits=1)
    words = np.array([code.encode(rng.integers(2, size=BITS)) for _ in range(BLOCKS)])
    llr = 2 * SNR * (2.0 * words - 1 + rng.normal(size=words.shape) / SNR**0.5)
    same_code = komm.ConvolutionalCode([[0o7, 0o5]], [0o7])
    theirs = komm.BCJRDecoder(
        komm.TerminatedConvolutionalCode(same_code, BITS, "direct-truncation")
    )
    bits, channel = rng.integers(2, size=BLOCKS * BITS), SymbolLink(dgd_bits=1.2).channel(14.5)
    samples = draw_samples(channel, bits, rng)

    def ours():
        return [code.data_of(code.posteriors(word)) for word in llr]

    their_s, our_s, equaliser_s = best_times(
        lambda: theirs.decode(-llr),
        ours,
        lambda: Equaliser(channel.metrics(samples)).detect(len(bits)),
    )
    rates = f"{len(bits) / our_s / 1e6:.1f} Mb/s against {len(bits) / their_s / 1e6:.2f}"
    yield Row("4-state BCJR decoder", their_s / our_s, "times", rates, at_least=10)
    difference = np.abs(ours() + theirs.decode(-llr))[:, 100:].max()
    yield Row("Largest difference of their LLRs", difference, "", at_most=1e-4)
    rate = f"{len(bits) / equaliser_s / 1e6:.1f} Mb/s"
    yield Row("4-state equaliser with its chi-square metric", their_s / equaliser_s, "times", rate)
