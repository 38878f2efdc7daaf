"""BCH and Reed-Solomon codes against komm, galois and exhaustive search."""

import komm
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp import SettingsError
from labdsp.fec import Bch, Interleaver, ReedSolomon


def with_errors(words, counts, rng, symbol_values=2):
    noisy = words.copy()
    for word, count in zip(noisy, counts, strict=True):
        places = rng.choice(len(word), count, replace=False)
        word[places] ^= rng.integers(1, symbol_values, count, np.uint8)
    return noisy


def gaussian_ratios(words, snr_db, rng):
    snr = 10 ** (snr_db / 10)
    return 4 * snr * (2.0 * words - 1 + rng.normal(size=words.shape) / np.sqrt(2 * snr))


@pytest.mark.parametrize(
    ("n", "k", "t", "octal"),
    [
        (7, 4, 1, "13"),
        (15, 5, 3, "2467"),
        (31, 11, 5, "5423325"),
        (63, 45, 3, "1701317"),
        (127, 113, 2, "41567"),
        (255, 239, 2, "267543"),
    ],
)
def test_bch_generators_are_those_of_the_textbook_tables(n, k, t, octal):
    code = Bch(n, k)
    assert (code.t, "".join(map(str, code.generator))) == (t, f"{int(octal, 8):b}")


@pytest.mark.parametrize(("bits", "n", "k"), [(6, 63, 45), (5, 31, 11), (6, 50, 26)])
def test_bch_agrees_with_komm(bits, n, k):
    code, rng = Bch(n, k), np.random.default_rng(0)
    theirs, cut = komm.BCHCode(bits, 2 * code.t + 1), 2**bits - 1 - n

    def turned(words):  # komm starts with the lowest power, and has no shortening
        return np.pad(words, ((0, 0), (cut, 0)))[:, ::-1]

    messages = rng.integers(2, size=(60, k))
    words = code.encode(messages)
    np.testing.assert_array_equal(turned(words), theirs.encode(turned(messages)))

    noisy = with_errors(words, np.arange(60) % (code.t + 3), rng)
    expected = komm.BerlekampDecoder(theirs).decode_to_codeword(turned(noisy))
    failed = theirs.check(expected).any(axis=1) | expected[:, n:].any(axis=1)
    failed |= (expected != turned(noisy)).sum(axis=1) > code.t
    assert 0 < failed.sum() < 30
    expected[failed] = turned(noisy)[failed]
    np.testing.assert_array_equal(turned(code.correct(noisy - 0.5)), expected)


@pytest.mark.parametrize("n", [255, 60])
def test_reed_solomon_agrees_with_galois(n):
    import galois

    field = galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate")
    theirs = galois.ReedSolomon(255, 239, field=field, c=0)
    code, rng = ReedSolomon(n, n - 16), np.random.default_rng(0)
    messages = rng.integers(256, size=(6, n - 16), dtype=np.uint8)
    words = np.packbits(code.encode(np.unpackbits(messages, axis=1)), axis=1)
    np.testing.assert_array_equal(words, theirs.encode(field(messages)))

    noisy = with_errors(words, [0, 1, 7, 8, 9, 30], rng, 256)
    decoded = np.packbits(code.decode(np.unpackbits(noisy, axis=1) - 0.5), axis=1)
    np.testing.assert_array_equal(decoded, theirs.decode(field(noisy)))
    assert (decoded == messages).all(axis=1).tolist() == [True] * 4 + [False] * 2


@given(st.integers(3, 255), st.data())
def test_any_reed_solomon_code_mends_t_bytes(n, data):
    code = ReedSolomon(n, data.draw(st.integers(1, n - 2)))
    rng = np.random.default_rng(n)
    words = code.encode(rng.integers(2, size=(3, code.k)))
    noisy = with_errors(np.packbits(words, axis=1), [code.t] * 3, rng, 256)
    np.testing.assert_array_equal(code.correct(np.unpackbits(noisy, axis=1) - 0.5), words)


@pytest.mark.parametrize("bits", range(4, 17))
def test_bch_mends_t_bits_in_every_field(bits):
    n, rng = 2**bits - 2, np.random.default_rng(bits)
    code = Bch(n, n - 2 * bits)
    words = code.encode(rng.integers(2, size=(4, code.k)))
    np.testing.assert_array_equal(code.correct(with_errors(words, [2] * 4, rng) - 0.5), words)


@pytest.mark.parametrize(("n", "k"), [(15, 7), (31, 11), (30, 10), (127, 8)])
def test_soft_bch_is_maximum_likelihood_where_every_word_can_be_tried(n, k):
    code, rng = Bch(n, k, "soft"), np.random.default_rng(0)
    book = code.encode(np.arange(1 << k)[:, None] >> np.arange(k) & 1)
    llr = gaussian_ratios(book[rng.integers(1 << k, size=500)], 10 * np.log10(k / n), rng)
    np.testing.assert_array_equal(code.correct(llr), book[(llr @ book.T).argmax(axis=1)])


def test_soft_bch_63_45_errs_only_where_maximum_likelihood_would():
    code, rng = Bch(63, 45, "soft"), np.random.default_rng(0)
    words = code.encode(rng.integers(2, size=(10_000, 45)))
    llr = gaussian_ratios(words, 1.5, rng)
    decoded = code.correct(llr)
    np.testing.assert_array_equal(code.encode(decoded[:, :45]), decoded)
    wrong = (decoded != words).any(axis=1).sum()
    avoidable = ((llr * words).sum(axis=1) > (llr * decoded).sum(axis=1)).sum()
    assert wrong > 100
    assert avoidable <= 0.02 * wrong


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Bch(63, 44), "n = 63 and k = 44; the nearest have k = 36, 39, 45, 51"),
        (lambda: Bch(63, 63), "k = 63"),
        (lambda: Bch(2, 1), "n must be from 3"),
        (lambda: Bch(63, 45, "chase"), "'chase'"),
        (lambda: ReedSolomon(256, 239), "n = 256"),
        (lambda: ReedSolomon(255, 254), "k = 254"),
        (lambda: Interleaver(np.array([0, 2, 2])), "once each"),
        (lambda: Interleaver.block(0, 4), "rows"),
        (lambda: Interleaver.block(2, 4).deinterleave(np.zeros(9)), r"\.\.\., 8"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(SettingsError, match=message):
        build()


@given(st.integers(1, 500))
def test_deinterleaving_undoes_interleaving(size):
    rng = np.random.default_rng(size)
    interleaver, values = Interleaver.random(size, rng), rng.normal(size=(2, size))
    np.testing.assert_array_equal(interleaver.deinterleave(interleaver.interleave(values)), values)


def test_a_block_interleaver_shares_a_burst_among_frames():
    code, interleaver = Bch(63, 45), Interleaver.block(10, 63)
    messages = np.random.default_rng(0).integers(2, size=(10, 45))
    sent = interleaver.interleave(code.encode(messages).ravel())
    sent[103:133] ^= 1
    received = interleaver.deinterleave(sent).reshape(10, 63)
    np.testing.assert_array_equal(code.decode(received - 0.5), messages)
