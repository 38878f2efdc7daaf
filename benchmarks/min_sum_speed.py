"""Min-sum in 16-bit integers against float32, on the codes of 16200 bits.

Each is timed from LLRs to message bits, on 128 frames near the code's threshold. The threshold is
the SNR of QPSK at which half of those frames fail within 40 iterations.
"""

import functools

import numpy as np

from benchmarks.harness import Row, best_times
from labdsp import fec

FRAMES, STEPS, MARGIN_DB = 128, 7, 0.2
BRACKETS_DB = {5400: (-0.5, 0.5), 11880: (3.2, 4.2), 14040: (5.1, 6.1)}


def in_floats(code, llr):
    return (code.beliefs(llr).llr > 0).view(np.uint8).take(code.message_positions, axis=1)


def threshold_db(decode, llr_at, messages, low, high):
    for _ in range(STEPS):
        middle = (low + high) / 2
        fails = (decode(llr_at(middle)) != messages).any(axis=1).mean() > 0.5
        low, high = (middle, high) if fails else (low, middle)
    return (low + high) / 2


def rows(k, rng):
    code = fec.Ldpc(fec.repeat_accumulate(fec.substitute_addresses(k)), "min-sum")
    messages = rng.integers(2, size=(FRAMES, k))
    levels, noise = 2.0 * code.encode(messages) - 1, rng.normal(size=(FRAMES, code.n))

    def llr_at(snr_db):
        snr = 10 ** (snr_db / 10)
        return (2 * snr * (levels + noise / np.sqrt(snr))).astype(np.float32)

    decoders = code.decode, functools.partial(in_floats, code)
    ours, exact = (threshold_db(each, llr_at, messages, *BRACKETS_DB[k]) for each in decoders)
    llr = llr_at(exact + MARGIN_DB)
    our_s, exact_s = best_times(*(functools.partial(each, llr) for each in decoders))
    rate = f"{messages.size / our_s / 1e6:.0f} Mb/s"
    yield Row(f"Speed at k = {k}", exact_s / our_s, "times", rate, at_least=2)
    yield Row("Its threshold's shift", abs(ours - exact), "dB", f"from {exact:.2f} dB", at_most=0.1)


def run():
    rng = np.random.default_rng(2026)
    for k in BRACKETS_DB:
        yield from rows(k, rng)
