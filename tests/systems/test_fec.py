"""The `[fec]` settings, their stored form, and counting frames in a stream of bits."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp import SettingsError
from labdsp.systems import fec
from labdsp.systems.fec_settings import FecSettings

BCH = {"family": "bch", "n": 63, "k": 45}


def design(values, bits=40_000):
    return fec.design(FecSettings.parse(values), None, bits, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("values", "description"),
    [
        (BCH, "bch (63, 45), hard decoder, random interleaver of depth 65"),
        ({**BCH, "decoder": "soft", "interleaver": "none"}, "soft decoder, no interleaver"),
        ({"family": "reed-solomon", "interleaver": "block"}, "(255, 239), block interleaver"),
        ({"family": "difference-system", "t": 14, "circulants": 4}, "(1124, 843)"),
        ({"family": "product", "orders": [5, 17], "classes": 5}, "(7225, 6804), sum-product"),
        (
            {"family": "girth-8", "decoder": "min-sum", "iterations": 9},
            "min-sum decoder of up to 9",
        ),
        ({"family": "repeat-accumulate", "k": 4320}, "(16200, 4320)"),
    ],
)
def test_what_is_stored_decodes_what_was_sent(values, description):
    chosen = design(values)
    sent = chosen.fill(40_000, np.random.default_rng(0))
    restored = fec.restore(FecSettings.parse(chosen.settings.model_dump()), chosen.arrays())
    assert description in str(restored)
    llr = 16 * (sent - 0.5)
    llr[::2500] *= -1
    counter = fec.FrameCounter(restored, sent)
    counter.add(llr[None], 0)
    assert (counter.frames, counter.errors) == (chosen.frames_in(40_000), 0)
    assert counter.frames


@given(st.integers(0, 3000), st.lists(st.integers(1, 700), min_size=1, max_size=5))
def test_each_whole_block_counts_once_however_the_record_is_cut(start, lengths):
    chosen = design({**BCH, "interleaver": "block", "interleaver_frames": 3}, 1000)
    sent = chosen.fill(1000, np.random.default_rng(0))
    received = sent.copy()
    received[189:378:3] ^= 1  # turns the second block's first frame into another codeword
    counter, edges = fec.FrameCounter(chosen, sent), start + np.cumsum([0, *lengths])
    for first, stop in itertools.pairwise(edges):
        counter.add(received.take([range(first, stop)] * 2, mode="wrap") - 0.5, first % 1000)
    whole = [p % 1000 for p in range(start, edges[-1] - 188) if p % 1000 in range(0, 945, 189)]
    assert counter.frames == 2 * 3 * len(whole)
    assert (counter.frame_errors, counter.errors) == (2 * whole.count(189), 90 * whole.count(189))


def test_a_block_across_a_gap_is_not_counted():
    chosen = design({**BCH, "interleaver": "none"}, 630)
    sent = chosen.fill(630, np.random.default_rng(0))
    counter = fec.FrameCounter(chosen, sent)
    counter.add(sent[None, :100] - 0.5, 0)
    counter.add(sent[None, 101:] - 0.5, 101)
    assert (counter.frames, counter.errors) == (9, 0)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"family": "turbo"}, "family: input should be 'bch'"),
        ({"family": "bch", "n": 63}, "needs k"),
        ({**BCH, "k": 46}, "fec: there is no BCH code with n = 63 and k = 46"),
        ({**BCH, "iterations": 5}, "iterations does not apply to the bch family"),
        ({**BCH, "decoder": "min-sum"}, "'hard' or 'soft', got 'min-sum'"),
        ({**BCH, "interleaver": "none", "interleaver_frames": 2}, "contradicts"),
        ({**BCH, "interleaver_frames": 1000}, "make period_s over 1.5. times as long"),
        ({"family": "girth-8", "min_sum_scale": 0.8}, "needs decoder"),
        ({"family": "product", "orders": [61, 67]}, "orders"),
        ({"family": "difference-system", "t": 9}, "t = 9"),
    ],
)
def test_bad_settings_are_named(values, message):
    with pytest.raises(SettingsError, match=message):
        design(values)
