import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp.wide_fft import fast_size, fft, ifft


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view("c8")[..., 0]


@given(st.integers(1, 40_000), st.floats(0.3, 1.2), st.booleans(), st.booleans())
def test_rows_equal_numpys_transform(least, share, is_fast, inverse):
    size = fast_size(least) if is_fast else least
    rows = noise(2, 1, 1 + int(share * size))
    wanted = (np.fft.ifft if inverse else np.fft.fft)(rows.astype(complex), size)
    result = (ifft if inverse else fft)(rows, size)
    assert result.dtype == np.complex64
    np.testing.assert_allclose(result, wanted, atol=3e-6 * size ** (-0.5 if inverse else 0.5))
