import itertools

import numpy as np
import pytest

from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import CODE_NAMES, Code, named_code
from labdsp.errors import SettingsError


def codebook(code):
    return code.encode(np.arange(2**code.bits)[:, None]).astype(complex)


@pytest.mark.parametrize("name", CODE_NAMES)
def test_default_codes_carry_8_bits_at_unit_energy_in_every_entry(name):
    book = codebook(named_code(name))
    assert len(book) == 256
    np.testing.assert_allclose(np.mean(np.abs(book) ** 2, axis=0), 1, atol=1e-6)


@pytest.mark.parametrize(("name", "published"), [("golden", 1 / 5), ("silver", 1 / 7)])
def test_minimum_determinants_are_the_published_ones(name, published):
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=8)))
    differences = np.einsum("wa,apt->wpt", steps[steps.any(axis=1)], named_code(name).basis)
    assert np.min(np.abs(np.linalg.det(differences)) ** 2) == pytest.approx(published)


def test_uncoded_sends_symbols_down_the_columns():
    x = named_code("uncoded").encode(np.array([[0b11_10_01_00]]))[0] * np.sqrt(2)
    np.testing.assert_allclose(x, [[1 + 1j, -1 + 1j], [1 - 1j, -1 - 1j]], atol=1e-6)


@pytest.mark.parametrize("order", [4, 16, 64])
def test_neighbouring_levels_differ_in_one_bit(order):
    labels = np.argsort(Constellation.qam(order).by_label)
    assert (np.bitwise_count(labels[1:] ^ labels[:-1]) == 1).all()


def test_bad_codes_are_named():
    with pytest.raises(SettingsError, match="did you mean 'silver'"):
        named_code("sliver")
    with pytest.raises(SettingsError, match="got 8"):
        Constellation.qam(8)
    with pytest.raises(SettingsError, match="not independent"):
        Code(np.ones((8, 8)), Constellation.qam(4))
