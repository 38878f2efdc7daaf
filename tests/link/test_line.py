import math

import numpy as np
import pytest

import labdsp
from labdsp.errors import SettingsError
from labdsp.link.chain import propagate
from labdsp.link.line import draw_channel
from labdsp.link.presets import LAUNCH_POWER_LINK, LOOP_LINK
from labdsp.link.settings import LinkSettings

SHORT = {"scope": {"samples": 200_000}}


@pytest.fixture(scope="module")
def one_frame():
    return labdsp.transmit({"period_s": 1e-6, "schemes": ["uncoded", "silver"]})


def lanes(transmission, values, seed=0):
    link = LinkSettings.parse(SHORT | {"cfo_hz": 0, "receiver": {"dc_offset": 0}} | values)
    return propagate(transmission.waveform, 12e9, link, np.random.default_rng(seed))


def covariances(record):
    """Of the field, a Hz: in the signal's band, and just beside it."""
    spectrum = np.fft.fft(record.volts[0::2] + 1j * record.volts[1::2], norm="ortho")
    distance = np.abs(np.fft.fftfreq(spectrum.shape[1], 1 / record.sample_rate_hz))
    bands = (distance < 4.8e9, (distance > 5.5e9) & (distance < 7.1e9))
    return [np.cov(spectrum[:, band]) for band in bands]


def osa_db(record):
    return -10 * math.log10(record.optical.noise * 12.5e9)


@pytest.mark.parametrize(
    ("values", "true_db"),
    [
        ({"osnr_db": 9}, 9),
        ({"osnr_db": 9, "excess_noise_db": 2}, 9),
        ({"osnr_db": 9, "loop": {}, "launch_power_dbm": -9, "excess_noise_db": 1}, 9),
        # Each span's amplifier adds 3.6 % in 50 GHz, and the switches' 0.036 %: 4 / (1.428 - 1).
        ({"osnr_db": 30, "loop": {"pdl_db": 0}, "launch_power_dbm": -12}, 9.71),
    ],
)
def test_the_osa_sees_the_true_osnr_and_the_lanes_the_excess_too(transmission, values, true_db):
    record = lanes(transmission, values)
    lit, dark = (np.trace(each).real for each in covariances(record))
    measured_db = 10 * np.log10((lit - dark) * 9.6 / (dark * 12.5))
    assert osa_db(record) == pytest.approx(true_db, abs=0.05)
    assert measured_db == pytest.approx(true_db - values.get("excess_noise_db", 0), abs=0.25)


def test_the_lanes_hold_the_channel_and_the_polarized_noise_of_their_state(transmission):
    values = {"osnr_db": 50, "launch_power_dbm": -12, "pmd_ps_sqrt_km": 0, "loop": {"pdl_db": 4}}
    ratios = {"lanes": [], "states": []}
    link, rng = LinkSettings.parse(values), np.random.default_rng(0)
    for seed in range(30):
        lit, dark = covariances(lanes(transmission, values | {"scope": {"samples": 50_000}}, seed))
        ratios["lanes"].append([dark, np.linalg.solve(dark, lit - dark)])
    for _ in range(300):
        (response,), (noise,) = draw_channel(link, np.zeros(1), 9.6e9, rng)
        ratios["states"].append([noise, np.linalg.solve(noise, response @ response.conj().T)])
    seen, drawn = (10 * np.log10(np.sort(np.abs(np.linalg.eigvals(x)))) for x in ratios.values())
    assert np.diff(drawn[:, 0]).mean() > 4
    assert np.diff(seen[:, 0]).mean() == pytest.approx(np.diff(drawn[:, 0]).mean(), abs=1.2)
    assert seen[:, 1].mean() == pytest.approx(drawn[:, 1].mean(), abs=0.7)


def test_subcarriers_have_the_snr_of_the_osnr_less_the_excess():
    link = LinkSettings.parse({"pdl_db": 0, "excess_noise_db": 1, "loop": {"pdl_db": 0}})
    response, noise = draw_channel(link, np.array([-4e9, 3e9]), 9.5625e9, np.random.default_rng(0))
    snr = np.linalg.eigvals(np.linalg.solve(noise, response @ response.conj().swapaxes(1, 2)))
    np.testing.assert_allclose(10 * np.log10(snr.real), 13.16 - 1, atol=0.01)


def test_the_published_link_without_pdl_has_the_published_q(transmission):
    link = LOOP_LINK | {"loop": {"pdl_db": 0}}
    rng = np.random.default_rng(0)
    results = [labdsp.process(labdsp.simulate(transmission, link, rng=rng)) for _ in range(4)]
    q_db = [result.to_json()["schemes"]["uncoded"]["q_soft_db"] for result in results]
    assert np.mean(q_db) == pytest.approx(11.8, abs=0.2)
    assert results[0].figures["length_km"] == pytest.approx(1000, rel=0.02)


def test_the_split_step_path_is_linear_without_the_kerr_effect(one_frame):
    loop = {"circulations": 1, "nonlinear": True, "channels": 3, "gamma_per_w_km": 0, "pdl_db": 0}
    link = SHORT | {"loop": loop, "launch_power_dbm": -16, "osnr_db": 50, "pdl_db": 6}
    split, fast = (
        labdsp.process(labdsp.simulate(one_frame, each, rng=np.random.default_rng(1)))
        for each in (link, link | {"loop": loop | {"nonlinear": False}})
    )
    assert split.schemes["silver"].snr_db == pytest.approx(fast.schemes["silver"].snr_db, abs=0.25)
    assert split.figures["pdl_db"] == pytest.approx(6, abs=0.2)
    assert split.figures["length_km"] == pytest.approx(200, abs=20)


def test_launch_power_has_an_optimum_and_neighbours_lower_it(one_frame):
    def snr_db(power_dbm, channels):
        loop = LAUNCH_POWER_LINK["loop"] | {"channels": channels}
        link = LAUNCH_POWER_LINK | SHORT | {"launch_power_dbm": power_dbm, "loop": loop}
        capture = labdsp.simulate(one_frame, link, rng=np.random.default_rng(2))
        return labdsp.process(capture).schemes["silver"].snr_db

    low, best, high = (snr_db(power_dbm, 1) for power_dbm in (-11, -4, 2))
    assert best > max(low, high) + 3
    assert snr_db(2, 7) < high - 0.3


def test_a_dark_awg_leaves_only_noise_in_a_nonlinear_loop():
    link = LinkSettings.parse({"loop": {"nonlinear": True}, "scope": {"samples": 1000}})
    volts = propagate(np.zeros((2, 640)), 12e9, link, np.random.default_rng(0)).volts
    assert 0 < volts.std() < 1


def test_stored_settings_parse_again_and_a_plain_link_has_no_line_noise():
    link = LinkSettings.parse(LAUNCH_POWER_LINK).replace(loop={"circulations": 3})
    assert LinkSettings.parse(link.stored()).stored() == link.stored()
    assert (link.fibre_km, LinkSettings().line_osnr_db) == (600, math.inf)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"length_km": 1000, "loop": {}}, "length_km contradicts loop"),
        ({"loop": {"circulation": 3}}, "did you mean 'circulations'"),
        ({"loop": {"channels": 4}}, "must be odd"),
        ({"loop": {"circulations": 200}}, "40000 km"),
        ({"loop": {"loss_db_km": 1}}, "no signal is left"),
        ({"loop": {"nonlinear": True}, "dispersion_ps_nm_km": 1}, "four-wave mixing"),
    ],
)
def test_impossible_links_are_refused(values, message):
    with pytest.raises(SettingsError, match=message):
        LinkSettings.parse(values)


@pytest.fixture(scope="module")
def fast_carrier():
    values = {"symbol_rate_hz": 64e9, "order": 16, "period_symbols": 4096}
    return labdsp.transmit(values, system="sc-coherent")


def test_the_grid_must_hold_the_signal_and_not_the_awgs_rate(fast_carrier):
    loop = {"nonlinear": True, "channels": 3, "circulations": 1, "spans": 1, "pdl_db": 0}
    link = {"osnr_db": 25, "loop": loop | {"spacing_hz": 75e9}, "scope": {"samples": 40_000}}
    result = labdsp.process(labdsp.simulate(fast_carrier, link, rng=0))
    assert result.schemes["x"].snr_db == pytest.approx(25 - 10 * math.log10(64 / 12.5), abs=1.2)
    with pytest.raises(SettingsError, match=r"6[56].* GHz wide, so the channels would overlap"):
        labdsp.simulate(fast_carrier, link | {"loop": loop | {"spacing_hz": 62.5e9}})


@pytest.mark.parametrize(
    "link",
    [
        {"scope": {"sample_rate_hz": 60e9}},
        {"scope": {"sample_rate_hz": 80e9}, "cfo_hz": -10e9},
        {"scope": {"sample_rate_hz": 100e9}, "detector": "heterodyne", "if_hz": 40e9},
    ],
)
def test_a_scope_that_would_cut_the_band_is_refused(fast_carrier, link):
    with pytest.raises(SettingsError, match="GS/s is too slow for this signal"):
        labdsp.simulate(fast_carrier, link)


def test_simulate_takes_a_shipped_name_even_beside_a_folder_of_that_name(cli, tmp_path):
    (tmp_path / "loop-1000km").mkdir()
    assert cli("simulate", "loop-1000km").status == 0
    capture = labdsp.read_capture(tmp_path / "capture.h5")
    assert capture.simulated
    assert capture.metadata["link"]["loop"]["circulations"] == 5
    typo = cli("simulate", "loop-1000", "-o", "other.h5")
    assert typo.status == 2
    assert "did you mean 'loop-1000km'" in " ".join(typo.err.split())
