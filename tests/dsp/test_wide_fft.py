import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp.wide_fft import transform_band, transform_columns


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view("c8")[..., 0]


@given(
    st.sampled_from([1, 2, 4, 8, 24, 32, 256, 2048]),
    st.integers(1, 21),
    st.booleans(),
    st.booleans(),
)
def test_columns_equal_numpys_transform(size, width, inverse, in_place):
    values = noise(size, 2, width)
    wanted = (np.fft.ifft if inverse else np.fft.fft)(values.astype(complex), axis=0, norm="ortho")
    result = transform_columns(values, inverse=inverse, out=values if in_place else None)
    np.testing.assert_allclose(result, wanted, atol=3e-6)


@given(st.sampled_from([32, 512, 1024, 8192]), st.floats(0.1, 1))
def test_a_band_equals_that_of_numpys_transform(size, share):
    rows, half = noise(3, size), int(share * size / 2)
    wanted = np.fft.fft(rows.astype(complex))[:, np.arange(-half, half)]
    band = np.empty((3, 2 * half), np.complex64)
    transform_band(rows, band)
    np.testing.assert_allclose(band, wanted, atol=3e-6 * size**0.5)
