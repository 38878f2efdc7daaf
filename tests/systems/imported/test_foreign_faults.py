"""The bench's faults on frames that labdsp did not make. EVM is held to what the noise gives."""

import numpy as np
import pytest

import labdsp
from tests.foreign_ofdm import coherent, foreign_waveform, imported
from tests.outside_link import joined, rewired

LINK = {"snr_db": 18, "pdl_db": 3, "length_km": 300, "linewidth_hz": 1e4, "periods": 2.3}


@pytest.fixture(scope="module", params=["in turn random", "at once none"])
def link(request, tmp_path_factory):
    training, pilots = request.param.rsplit(" ", 1)
    foreign = foreign_waveform(np.random.default_rng(0), training=training, pilots=pilots)
    transmission = imported(foreign, tmp_path_factory.mktemp("frame"))
    return lambda seed=1, **faults: coherent(
        foreign, transmission, np.random.default_rng(seed), **LINK | faults
    )


def decoded(capture, evm):
    result = labdsp.process(capture).to_json()
    loss_db = 20 * np.log10(result["schemes"]["data"]["evm_percent"] / evm)
    assert loss_db == pytest.approx(0, abs=0.5)
    assert result["pdl_db"] == pytest.approx(3, abs=0.15)
    return result


@pytest.mark.parametrize(
    ("fault", "key", "value", "tolerance"),
    [
        ({"lit": (0.1, 0.7)}, "used_fraction", 0.53, 0.07),
        ({"padding": 900}, "used_fraction", 0.88, 0.1),
        ({"sop_rad_s": 1e6}, "sop_rad_s", 1e6, 1e5),
        ({"skew_ps": (0, 300, 0, -60)}, "iq_skew_ps", [300, -60], 1),
        ({"skew_ps": (0, 0, 8000, 8000)}, "y_lanes_delay_ps", 8000, 20),
        ({"cfo_hz": 7e9}, "cfo_hz", 7e9, 1e6),
        ({"tx_iq_skew_ps": 20, "tx_iq_gain": 1.05}, "tx_iq_skew_ps", [20, 20], 1),
        ({"xy_delay_ps": 1200}, "xy_delay_ps", 1200, 20),
    ],
    ids=lambda each: "-".join(each) if isinstance(each, dict) else "",
)
def test_a_fault_is_measured_and_undone(link, fault, key, value, tolerance):
    assert decoded(*link(**fault))[key] == pytest.approx(value, abs=tolerance)


def test_miswired_lanes(link):
    capture, evm = link()
    result = decoded(rewired(capture, [0, 2, 1, 3], [1] * 4), evm)
    assert "they carry XI, YI, XQ, YQ" in result["warnings"][0]


def test_the_next_circulation(link):
    (capture, evm), (other, _) = link(), link(2, snr_db=16)
    result = decoded(joined(capture, other, 0.68), evm)
    assert 0.4 < result["used_fraction"] < 0.68
    assert "next circulation" in result["warnings"][0]


@pytest.mark.parametrize(
    ("fault", "named"), [({"xy_delay_ps": 25e3}, "delay of 25"), ({"awg_hz": 12e9}, "of 12 GS/s")]
)
def test_what_cannot_be_undone_is_named(link, fault, named):
    with pytest.raises(labdsp.DecodeError, match=named):
        labdsp.process(link(**fault)[0])


@pytest.mark.parametrize("seed", range(4))
def test_a_phase_too_fast_for_the_nearest_quadrant_is_followed_without_pilots(seed, tmp_path):
    """The common phase steps by 0.3 rad r.m.s., and so by over 45° once in 100 symbols."""
    rng = np.random.default_rng(seed)
    foreign = foreign_waveform(rng, size=512, prefix=16, pilots="none", bits=2)
    link = {"snr_db": 16, "linewidth_hz": 6.5e5, "periods": 2.3}
    capture, _ = coherent(foreign, imported(foreign, tmp_path), rng, **link)
    assert labdsp.process(capture).schemes["data"].count.ber < 1e-5
