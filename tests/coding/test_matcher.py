import itertools
import math

import numpy as np
import pytest

from labdsp import SettingsError
from labdsp.coding.matcher import Matcher


@pytest.mark.parametrize(("n", "bits"), [(100, 175), (1000, 1831), (10_000, 18_444)])
def test_it_carries_all_the_bits_that_the_composition_allows(n, bits):
    assert Matcher((4 * n // 10, 3 * n // 10, n // 5, n // 10)).k == bits


def test_random_compositions_come_back_bit_for_bit():
    rng = np.random.default_rng(0)
    for _ in range(150):
        shares = rng.dirichlet(np.full(rng.integers(2, 17), 0.5))
        counts = rng.multinomial(int(2 ** rng.uniform(1, 13)), shares).tolist()
        matcher = Matcher(tuple(counts))
        total = math.factorial(matcher.n) // math.prod(map(math.factorial, counts))
        assert matcher.k == max((total - 1).bit_length() - 1, 0)
        bits = rng.integers(2, size=(6, matcher.k))
        bits[0], bits[1] = 0, 1
        words = matcher.encode(bits)
        assert all(np.bincount(x, minlength=len(counts)).tolist() == counts for x in words)
        np.testing.assert_array_equal(matcher.decode(words), bits)


def test_every_message_has_its_own_word_in_lexical_order():
    matcher = Matcher((5, 3, 2, 1))
    words = matcher.encode(np.array(list(itertools.product((0, 1), repeat=matcher.k))))
    assert (np.diff(words.astype(int) @ 4 ** np.arange(11)[::-1]) > 0).all()


def test_a_word_of_another_composition_gives_wrong_bits_and_no_error():
    matcher = Matcher((500, 300, 0, 200))
    words = np.random.default_rng(1).integers(4, size=(20, 1000))
    assert matcher.decode(words).shape == (20, matcher.k)


@pytest.mark.parametrize(("amplitudes", "nu"), [(2, 0.1036), (4, 0.0517), (8, 0.0135)])
def test_an_entropy_gives_the_maxwell_boltzmann_law(amplitudes, nu):
    shares = np.exp(-nu * np.arange(1, 2 * amplitudes, 2) ** 2)
    shares /= shares.sum()
    matcher = Matcher.of_entropy(amplitudes, -shares @ np.log2(shares), 4000)
    np.testing.assert_allclose(matcher.composition, 4000 * shares, atol=3)


def test_bad_input_is_refused():
    matcher = Matcher((3, 2))
    for call in (
        lambda: Matcher((3, -1)),
        lambda: Matcher.of_entropy(2, 1.2, 100),
        lambda: matcher.encode(np.full((1, 3), 2)),
        lambda: matcher.decode(np.full((1, 5), 2)),
    ):
        with pytest.raises(SettingsError):
            call()
