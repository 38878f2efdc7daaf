import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp.columns import correlate_with_inverse, transform_columns
from tests.dsp.test_grids import noise

SIZES = st.sampled_from([1, 2, 4, 8, 14, 24, 32, 45, 250, 256, 2048, 4096])
WIDTHS = st.integers(1, 70)


@given(SIZES, WIDTHS, st.sampled_from([0, 1, 8]), st.booleans(), st.booleans())
def test_columns_equal_numpys_transform(size, width, segments, inverse, in_place):
    values, turns = noise(0, size, 2, width), None
    wanted = values.astype(complex)
    if segments:
        turns = np.exp(1j * noise(1, math.gcd(size, segments), width).real)
        wanted *= turns.repeat(size // len(turns), axis=0)[:, None]
    wanted = (np.fft.ifft if inverse else np.fft.fft)(wanted, axis=0, norm="ortho")
    out = values if in_place else None
    result = transform_columns(values, inverse=inverse, turns=turns, out=out)
    np.testing.assert_allclose(result, wanted, atol=3e-6)


@given(SIZES, WIDTHS, st.integers(1, 2))
def test_correlating_on_the_way_equals_numpys_sums(size, width, outputs):
    windows, grid = noise(0, size, outputs, width), noise(1, size, outputs, width)
    products = windows * np.fft.ifft(grid.astype(complex), axis=0, norm="ortho").conj()
    wanted = products.reshape(math.gcd(size, 8), -1, width).sum(axis=1)
    result = correlate_with_inverse(windows, grid, len(wanted))
    np.testing.assert_allclose(result, wanted, atol=1e-5 * size**0.5)
