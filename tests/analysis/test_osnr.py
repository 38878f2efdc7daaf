import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import labdsp
from labdsp.analysis.osnr import measure_osnr_db
from labdsp.errors import DecodeError

NM = np.linspace(1548, 1552, 2001)


def channel(osnr_db, width_nm, resolution_nm, centre_nm=1550.0):
    """A flat channel seen through a Gaussian filter, over a noise level of 1."""
    sigma = resolution_nm / 2.355
    shape = ndtr((NM - centre_nm + width_nm / 2) / sigma)
    shape -= ndtr((NM - centre_nm - width_nm / 2) / sigma)
    return 10 ** (osnr_db / 10) * 0.1 / width_nm * shape


def dbm(power):
    return 10 * np.log10(power) - 50


@given(
    st.floats(5, 40), st.floats(0.02, 0.4), st.sampled_from([0.02, 0.05, 0.1]), st.floats(-0.5, 0.5)
)
def test_closed_form_on_tilted_noise(osnr_db, width_nm, resolution_nm, tilt_db_per_nm):
    noise = 10 ** (tilt_db_per_nm * (NM - 1550) / 10)
    level = dbm(noise + channel(osnr_db, width_nm, resolution_nm))
    assert measure_osnr_db(NM, level, resolution_nm) == pytest.approx(osnr_db, abs=0.15)


def test_one_channel_of_a_comb():
    level = dbm(1 + sum(channel(15 + k, 0.08, 0.02, 1550 + 0.4 * k) for k in range(-3, 4)))
    assert measure_osnr_db(NM, level, 0.02) == pytest.approx(18, abs=0.05)
    assert measure_osnr_db(NM[::-1], level[::-1], centre_nm=1550) == pytest.approx(15, abs=0.05)
    given_offset = measure_osnr_db(NM, level, 0.02, centre_nm=1549.6, noise_offset_nm=0.2)
    assert given_offset == pytest.approx(14, abs=0.05)


def test_floor_points_count_as_no_power():
    level = dbm(1 + channel(20, 0.08, 0.1))
    level[::50] = -210
    assert measure_osnr_db(NM, level, 0.1) == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("name", ["flat", "dark", "floor", "dome", "edge"])
def test_no_channel_is_refused(name):
    reading = np.random.default_rng(0).normal(size=len(NM))
    level = {
        "flat": -40 + 0.05 * reading,
        "dark": np.where(reading > 0, dbm(np.abs(reading)), -210),
        "floor": np.full(len(NM), -210.0),
        "dome": dbm(1 + 500 * np.exp(-(((NM - 1550) / 0.8) ** 2))),
        "edge": dbm(1 + channel(20, 0.1, 0.02, 1548.0)),
    }[name]
    with pytest.raises(DecodeError):
        measure_osnr_db(NM, level, 0.02)


def test_two_real_analysers_agree_on_one_signal(samples):
    def read(name, resolution_nm):
        path = samples / f"osa/channel_on_ase_{name}.csv"
        return measure_osnr_db(*np.loadtxt(path, delimiter=",", skiprows=2).T, resolution_nm)

    assert read("HP2", 0.08) == pytest.approx(read("ID2", 0.025), abs=1.0)
    assert 5 < read("HP1", 0.08) < 7  # 6 dB of contrast, about 0.12 nm wide


def test_an_amplifier_that_lases_fitfully_is_no_channel(samples):
    (trace,) = labdsp.read_traces(samples / "osa/aq6370b_EDFA.CSV").traces
    with pytest.raises(DecodeError, match="no steady channel"):
        measure_osnr_db(trace.wavelength_nm, trace.level, trace.resolution_nm)
