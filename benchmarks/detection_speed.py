"""ML detection of the 256-word codes, against a float32 numpy search of all words.

In the baseline one real matrix product gives every word's ||HX||^2 - 2 Re<Y, HX>. It takes one
channel at a time, so that the metrics stay in the cache.
"""

import numpy as np

from benchmarks.harness import Row, best_times
from labdsp.analysis.code_design import design_for_distance
from labdsp.coding.detection import detect, detect_soft
from labdsp.coding.pt_codes import CODE_NAMES, named_code
from labdsp.studies.symbol_link import lumped_channels, send

CHANNELS, CODEWORDS = 194, 848
"""As in a record of 2 M samples a lane."""


def numpy_metrics(code, received, channels):
    """For each channel, (codewords, 9) and (256, 9) whose product is the metric."""
    book = code.encode(np.arange(256)[:, None])
    seen = np.einsum("crp,wpt->cwrt", channels, book).reshape(len(channels), 256, 4)
    seen = np.ascontiguousarray(seen).view(np.float32)
    tables = np.concatenate([-2 * seen, np.square(seen).sum(axis=2, keepdims=True)], axis=2)
    rows = np.ones((len(channels), received.shape[2] // 2, 9), np.float32)
    parts = received.view(np.float32).reshape(len(channels), 2, -1, 4)
    rows[..., :4], rows[..., 4:8] = parts[:, 0], parts[:, 1]
    return zip(rows, tables, strict=True)


def numpy_hard(code, received, channels):
    pairs = numpy_metrics(code, received, channels)
    return np.array([(rows @ table.T).argmin(axis=1) for rows, table in pairs])


def numpy_max_log(code, received, channels):
    """Minima over each half of the word first, which leaves 16 terms a bit instead of 256."""
    llr = np.empty((len(channels), 8, received.shape[2] // 2), np.float32)
    for out, (rows, table) in zip(llr, numpy_metrics(code, received, channels), strict=True):
        metric = (table @ rows.T).reshape(16, 16, -1)
        for half, least in enumerate([metric.min(axis=1), metric.min(axis=0)]):
            for bit in range(4):
                zero, one = least.reshape(1 << bit, 2, 8 >> bit, -1).min(axis=(0, 2))
                out[4 * half + bit] = zero - one
    return llr


def compare(name, code, rng):
    channels = (3 * lumped_channels(6, "any", CHANNELS, rng)).astype(np.complex64)
    received = send(code, rng.integers(0, 256, (CHANNELS, CODEWORDS)), channels, rng)
    inputs = code, received, channels
    assert np.mean(detect(*inputs) != numpy_hard(*inputs)) < 1e-4  # ties within rounding
    assert np.allclose(detect_soft(*inputs, "max-log").llr, numpy_max_log(*inputs), atol=1e-2)
    contests = {
        "hard": (5, lambda: detect(*inputs), lambda: numpy_hard(*inputs)),
        "max-log": (3, lambda: detect_soft(*inputs, "max-log"), lambda: numpy_max_log(*inputs)),
    }
    for kind, (target, *jobs) in contests.items():
        ours, theirs = np.array(best_times(*jobs, repeats=9)) * 1e9 / (CHANNELS * CODEWORDS)
        times = f"{ours:.1f} ns a codeword; numpy {theirs:.0f} ns"
        yield Row(f"{name}, {kind}", theirs / ours, "x numpy", times, at_least=target)


def run():
    rng = np.random.default_rng(0)
    for name in CODE_NAMES:
        yield from compare(name, named_code(name), rng)
    yield from compare("a designed code", design_for_distance(10, 10, rng), rng)
