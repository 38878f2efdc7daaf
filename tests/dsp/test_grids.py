import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp.grids import apply_into, by_symbol, correlation, error_correlation, take_symbols


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view("c8")[..., 0]


@given(st.integers(1, 50), st.integers(1, 2))
def test_sums_and_products_equal_numpys(count, polarizations):
    left, right = noise(0, 5, 2, count), noise(1, 5, polarizations, count)
    counted = np.arange(count) % 3 != 1
    wanted = np.einsum("kis,kjs,s->kij", left, right.conj(), counted)
    np.testing.assert_allclose(correlation(left, right, counted), wanted, atol=1e-4)

    matrices, grid, bins = noise(2, 5, 2, polarizations), noise(3, 8, 2, count), np.arange(-2, 3)
    wanted = np.einsum("kis,kjs,s->kij", grid[bins], right.conj(), counted)
    np.testing.assert_allclose(correlation(grid, right, counted, bins), wanted, atol=1e-4)
    error = grid[bins] - matrices @ right
    wanted = np.einsum("kis,kjs,s->kij", error, error.conj(), counted)
    found = error_correlation(matrices, right, grid, bins, counted)
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-4)
    apply_into(matrices, right, grid, bins)
    np.testing.assert_allclose(grid[bins], matrices @ right, atol=1e-5)
    wanted = np.einsum("kps,kps->s", left, grid[bins].conj())
    np.testing.assert_allclose(by_symbol(left, grid[bins]), wanted, atol=1e-4)


@given(st.integers(-30, 30), st.lists(st.sampled_from([1, 1, 1, 0, 2, -5, 9]), max_size=40))
def test_symbols_are_taken_round_the_period(first, steps):
    cells, places = noise(0, 3, 2, 7), first + np.cumsum(steps, dtype=int)
    np.testing.assert_array_equal(take_symbols(cells, places), cells[..., places % 7])
