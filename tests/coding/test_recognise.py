"""Constellations are recognised from exact lists of symbols, and from rows of distorted cells."""

import numpy as np
import pytest

from labdsp.coding.points import POINTS_NAMES, named_points
from labdsp.coding.recognise import recognise


@pytest.mark.parametrize("name", POINTS_NAMES)
@pytest.mark.parametrize("gain", [1, 0.37 * np.exp(0.2j)])
def test_every_named_shape_is_recognised_in_any_order(name, gain):
    points = named_points(name)
    if points.is_real:
        gain = abs(gain)
    for seed in range(40 if len(points.values) <= 64 else 2):
        values = np.random.default_rng(seed).permutation(points.values) * gain
        fit = recognise(values, np.full(len(values), 100))
        assert len(fit.points.values) == len(values)
        assert fit.points.values[fit.labels] == pytest.approx(fit.gain * values + fit.offset)


def test_a_cross_of_whole_numbers_whose_squares_cancel_exactly():
    plane = np.add.outer(np.arange(-5, 6, 2), 1j * np.arange(-5, 6, 2)).ravel()
    fit = recognise(plane[abs(plane) < 7], np.full(32, 100))
    assert fit.points.name == "32qam"
    assert abs(fit.gain) == pytest.approx(20**-0.5)
