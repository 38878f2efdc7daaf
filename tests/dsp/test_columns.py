import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp.columns import correlate_with_inverse, transform_columns
from labdsp.errors import SettingsError
from tests.dsp.test_grids import noise

SIZES = st.sampled_from([1, 2, 4, 8, 14, 24, 32, 45, 250, 256, 2048, 4096])
WIDTHS = st.integers(1, 70)
SHARES = st.sampled_from([1, 0.7, 0.3])


def nearest(size, share):
    """The bins nearest to zero, in the FFT's order."""
    bins = max(1, int(share * size))
    return np.rint(np.fft.fftfreq(bins, 1 / bins)).astype(int)


@given(SIZES, WIDTHS, SHARES, st.sampled_from([0, 1, 8]), st.booleans(), st.booleans())
def test_columns_equal_numpys_transform(size, width, share, segments, inverse, in_place):
    values, turns = noise(0, size, 2, width), None
    wanted = values.astype(complex)
    if segments:
        turns = np.exp(1j * noise(1, math.gcd(size, segments), width).real)
        wanted *= turns.repeat(size // len(turns), axis=0)[:, None]
    wanted = (np.fft.ifft if inverse else np.fft.fft)(wanted, axis=0, norm="ortho")
    out, kept = values if in_place else None, nearest(size, share)
    result = transform_columns(values, inverse=inverse, turns=turns, bins=len(kept), out=out)
    np.testing.assert_allclose(result, wanted[kept], atol=3e-6)


@given(SIZES, WIDTHS, SHARES, st.integers(1, 2))
def test_correlating_on_the_way_equals_numpys_sums(size, width, share, outputs):
    windows, grid = noise(0, size, outputs, width), noise(1, size, outputs, width)
    kept = nearest(size, share)
    grid[np.setdiff1d(np.arange(size), kept % size)] = 0
    products = windows * np.fft.ifft(grid.astype(complex), axis=0, norm="ortho").conj()
    wanted = products.reshape(math.gcd(size, 8), -1, width).sum(axis=1)
    result = correlate_with_inverse(windows, grid[kept], len(wanted))
    np.testing.assert_allclose(result, wanted, atol=1e-5 * size**0.5)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(SettingsError, match="16 samples cannot have 32 bins"):
        correlate_with_inverse(noise(0, 16, 2, 9), noise(1, 32, 2, 9), 8)
    with pytest.raises(SettingsError, match="3 equal segments"):
        transform_columns(noise(0, 16, 2, 9), turns=noise(1, 3, 9))
