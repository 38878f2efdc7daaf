import numpy as np
import pytest

from labdsp.coding.fec.random_ldpc import random_regular
from labdsp.errors import SettingsError


def test_columns_are_regular_and_share_at_most_one_row():
    dense = random_regular(400, 90, 4, np.random.default_rng(0)).to_dense().astype(int)
    overlaps = dense.T @ dense
    assert (overlaps.diagonal() == 4).all()
    assert np.triu(overlaps, 1).max() == 1
    assert np.ptp(dense.sum(axis=1)) <= 2


def test_more_columns_than_pairs_of_rows_allow_are_refused():
    with pytest.raises(SettingsError, match="4-cycles"):
        random_regular(8, 7, 3, np.random.default_rng(0))
