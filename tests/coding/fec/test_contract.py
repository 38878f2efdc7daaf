"""What every code and decoder must do."""

import numpy as np
import pytest

from labdsp import SettingsError
from labdsp.coding.fec.bch import Bch
from labdsp.coding.fec.ldpc import Ldpc
from labdsp.coding.fec.ldpc_families import affine_plane, difference_system, product_of_designs
from labdsp.coding.fec.reed_solomon import ReedSolomon
from labdsp.coding.fec.repeat_accumulate import repeat_accumulate, substitute_addresses

# Each code, with an Es/N0 in dB at which the channel makes errors and the decoder leaves none.
CODES = {
    "bch-hard": (lambda: Bch(63, 45), 6),
    "bch-soft": (lambda: Bch(63, 45, "soft"), 4.5),
    "bch-shortened": (lambda: Bch(200, 168), 6.5),
    "bch-soft-wide": (lambda: Bch(127, 50, "soft"), 2),
    "reed-solomon": (ReedSolomon, 7),
    "reed-solomon-shortened": (lambda: ReedSolomon(40, 29), 6),
    "sum-product": (lambda: Ldpc(difference_system(14)), 5),
    "min-sum": (lambda: Ldpc(difference_system(14), "min-sum"), 5),
    "rank-deficient": (lambda: Ldpc(product_of_designs([affine_plane(3), affine_plane(5)])), 5.5),
    "repeat-accumulate": (lambda: Ldpc(repeat_accumulate(substitute_addresses(5400))), -3),
}


@pytest.fixture(scope="module", params=CODES)
def case(request):
    build, snr_db = CODES[request.param]
    code, rng, snr = build(), np.random.default_rng(0), 10 ** (snr_db / 10)
    messages = rng.integers(2, size=(37, code.k))
    words = code.encode(messages)
    llr = 4 * snr * (2.0 * words - 1 + rng.normal(size=words.shape) / np.sqrt(2 * snr))
    return code, messages, words, llr


def test_encoding_is_systematic_and_linear(case):
    code, messages, words, _ = case
    assert (words.shape, words.dtype) == ((37, code.n), np.uint8)
    np.testing.assert_array_equal(words[:, code.message_positions], messages)
    np.testing.assert_array_equal(code.encode(messages[1:] ^ messages[0]), words[1:] ^ words[0])


def test_errors_are_mended_and_the_input_is_left_alone(case):
    code, messages, words, llr = case
    given = llr.astype(np.float32)
    assert ((llr > 0) != words).any()
    np.testing.assert_array_equal(code.decode(given), messages)
    np.testing.assert_array_equal(code.correct(given), words)
    np.testing.assert_array_equal(given, llr.astype(np.float32))


def test_a_frame_does_not_depend_on_its_neighbours(case):
    code, _, _, llr = case
    mixed = llr[:19].copy()
    mixed[::3] = np.random.default_rng(1).normal(size=mixed[::3].shape)
    together = code.decode(mixed)
    np.testing.assert_array_equal(code.decode(mixed[::-1])[::-1], together)
    np.testing.assert_array_equal(code.decode(mixed[18:]), together[18:])


def test_certain_erased_and_no_frames(case):
    code, messages, words, _ = case
    np.testing.assert_array_equal(code.decode(np.where(words, np.inf, -np.inf)), messages)
    assert code.decode(np.zeros((1, code.n))).shape == (1, code.k)
    assert code.decode(np.zeros((0, code.n))).shape == (0, code.k)
    assert code.encode(messages[:0]).shape == (0, code.n)


def test_bad_arrays_are_refused(case):
    code, messages, _, llr = case
    with pytest.raises(SettingsError, match=f"frames, {code.k}"):
        code.encode(messages[:, 1:])
    with pytest.raises(SettingsError, match="only 0 and 1"):
        code.encode(2 * messages)
    with pytest.raises(SettingsError, match=f"frames, {code.n}"):
        code.decode(llr[0])
    with pytest.raises(SettingsError, match="NaN"):
        code.decode(llr * np.nan)
