"""Traces whose noise is filtered, crowded or ragged. Each is built from its definition."""

import itertools
import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from labdsp.analysis.osnr import HiddenNoiseError, measure_osnr_db, read_osnr, read_signal_off

NM = np.linspace(1548, 1552, 2001)
GHZ = (NM - 1550) / 0.008


def light(osnr_db, band_ghz, offsets_ghz=(0,), roll_off=0.05):
    """Raised-cosine channels, as a density over a noise density of 1."""
    edges = [(band_ghz / 2 - np.abs(GHZ - at)) / (roll_off * band_ghz) for at in offsets_ghz]
    shapes = [(1 + np.sin(np.pi * np.clip(edge, -0.5, 0.5))) / 2 for edge in edges]
    return sum(10 ** (osnr_db / 10) * 0.1 * shape / np.trapezoid(shape, NM) for shape in shapes)


def passband(width_ghz, order, at_ghz=0):
    return 0.5 ** (np.abs(2 * (GHZ - at_ghz) / width_ghz) ** (2 * order))


def swept(density, resolution_nm, floor=0.0, detector=0.0, seed=0):
    rng = np.random.default_rng(seed)
    seen = gaussian_filter1d(density, resolution_nm / 2.355 / 0.002)
    seen = seen * rng.normal(1, 0.005, len(NM)) + floor * rng.normal(1, 0.09, len(NM))
    seen += rng.normal(0, detector, len(NM))
    return 10 * np.log10(np.maximum(seen, 1e-18)) - 30


@pytest.mark.parametrize("width_ghz", [37.5, 50, 62.5, 100])
@pytest.mark.parametrize("stated_nm", [None, 0.02])
def test_the_published_channel_behind_its_filter(width_ghz, stated_nm):
    for osnr_db, order in itertools.product((6, 12, 20, 28), (2, 3, 6)):
        level = swept((1 + light(osnr_db, 9.6)) * passband(width_ghz, order), 0.02, floor=2e-4)
        assert measure_osnr_db(NM, level, stated_nm) == pytest.approx(osnr_db, abs=0.3)


@pytest.mark.parametrize("resolution_nm", [0.02, 0.05, 0.1])
@pytest.mark.parametrize("band_ghz", [9.6, 32])
def test_behind_any_filter_a_figure_is_right_or_absent(resolution_nm, band_ghz):
    cases = itertools.product((8, 20), (25, 37.5, 50, 62.5, 75, 100), (1, 2, 4), (0, 3))
    for osnr_db, width_ghz, order, at_ghz in cases:
        shape = passband(width_ghz, order, at_ghz)
        level = swept((1 + light(osnr_db, band_ghz)) * shape, resolution_nm, floor=2e-4)
        passed = np.trapezoid(light(osnr_db, band_ghz) * shape, NM) / 0.1
        reading = read_osnr(NM, level, resolution_nm)
        assert reading.doubt or reading.ratio_db == pytest.approx(10 * np.log10(passed), abs=0.3)
        assert not reading.is_bound or reading.ratio_db < osnr_db


def test_a_noise_offset_outside_the_filter_is_refused():
    level = swept((1 + light(12, 9.6)) * passband(50, 4), 0.02, floor=1e-2)
    assert measure_osnr_db(NM, level, 0.02, noise_offset_nm=0.09) == pytest.approx(12, abs=0.1)
    with pytest.raises(HiddenNoiseError, match="outside the channel filter"):
        measure_osnr_db(NM, level, 0.02, noise_offset_nm=0.5)


@pytest.mark.parametrize("resolution_nm", [0.02, 0.05, 0.1])
@pytest.mark.parametrize("spacing_ghz", [42, 50, 62.5, 75, 100])
def test_between_neighbours_a_figure_is_right_or_a_bound(resolution_nm, spacing_ghz):
    density = 1 + light(20, 32, spacing_ghz * np.arange(-1, 2), roll_off=0.1)
    reading = read_osnr(NM, swept(density, resolution_nm), resolution_nm, 1550)
    if (spacing_ghz - 35.2) * 0.008 > 4 * resolution_nm:
        assert not reading.doubt
    if reading.doubt:
        assert reading.is_bound
        assert reading.ratio_db < 20.1
    else:
        assert reading.ratio_db == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize("detector", [0.05, 0.2, 0.45])
def test_a_ragged_floor_is_averaged_in_power(detector):
    for seed in range(20):
        level = swept(1 + light(20, 9.6), 0.02, detector=detector, seed=seed)
        assert measure_osnr_db(NM, level, 0.02) == pytest.approx(20, abs=0.3)


def test_the_signal_off_method_sees_through_a_narrow_filter():
    shape = passband(37.5, 6)
    on, off = (swept(d * shape, 0.1, floor=2e-4) for d in (1 + light(15, 28), np.ones(len(NM))))
    assert read_osnr(NM, on, 0.1).doubt
    assert read_signal_off(NM, on, (NM, off), 0.1).osnr_db() == pytest.approx(15, abs=0.1)


def test_noise_that_rises_with_the_signal_off_is_noticed():
    on, off = swept(1 + light(15, 28), 0.1), swept(np.full(len(NM), 1.3), 0.1)
    assert "rises" in read_signal_off(NM, on, (NM, off), 0.1).doubt


@pytest.mark.parametrize("resolution_nm", [0.02, 0.05, 0.1])
def test_sidelobes_are_not_taken_for_filtered_noise(resolution_nm):
    for osnr_db, baud_ghz in itertools.product((10, 20, 30), (10, 28)):
        shape = np.sinc(GHZ / baud_ghz) ** 2 / (1 + (GHZ / (0.9 * baud_ghz)) ** 4)
        density = 1 + 10 ** (osnr_db / 10) * 0.1 * shape / np.trapezoid(shape, NM)
        found_db = measure_osnr_db(NM, swept(density, resolution_nm), resolution_nm)
        assert found_db == pytest.approx(osnr_db, abs=0.3)


def test_other_labs_spectra(cli, field, tmp_path):
    def inspect(name, *options):
        summary = json.loads(cli("inspect", field / "files" / name, "--json", *options).out)
        (trace,) = summary["traces"]
        assert bool(summary["warnings"]) == (trace["osnr_db"] is None)
        return trace["osnr_db"], trace["osnr_at_least_db"]

    assert inspect("filtered_channel.csv", "--plot", "a.png")[0] == pytest.approx(12, abs=0.3)
    assert (tmp_path / "a.png").exists()
    assert inspect("wdm_50ghz.csv")[1] < 20
    outside = inspect("wdm_50ghz.csv", "--channel", 1550.4, "--noise-offset", 2.5)
    assert outside[0] == pytest.approx(20, abs=0.3)
    assert inspect("ragged_floor.CSV") == (None, pytest.approx(60.5, abs=0.3))
