"""Frames beyond plain OFDM on an even grid. Each is found unaided, and counted as theory says."""

import numpy as np
import pytest
from scipy.stats import entropy

import labdsp
from labdsp.systems.imported.transmit import summarise
from tests.foreign_ofdm import RATE_HZ, coherent, foreign_waveform, imported, one_lane, shaped

ONE = {"polarizations": 1, "size": 128, "training": "many", "pilots": "none"}
DMT = ONE | {"hermitian": True}
HEADER = np.sign(np.sin(np.arange(37) ** 2)) * 0.7
FRAMES = {
    "leakage": (DMT | {"size": 512, "bits": 2, "oversampling": 2, "frames": 2}, {}),
    "clipped": (DMT | {"bits": 2, "clip_db": 7}, {}),
    "clipped 256-QAM": (DMT | {"bits": 8, "clip_db": 8, "data_symbols": 60}, {}),
    "clipped 64-QAM": (ONE | {"bits": 6, "clip_db": 4.5, "size": 256}, {}),
    "data on DC": (ONE | {"bins": "with dc"}, {}),
    "no training": (
        ONE | {"training": "none", "pilots": "constant", "frames": 1, "data_symbols": 80},
        {"data_symbols_as_training": 4},
    ),
    "turned": (ONE | {"bits": 2, "turn_deg": 45}, {"turn_per_symbol_deg": 45}),
    "turned DMT": (DMT | {"bits": 2, "turn_deg": 45, "pilots": "constant"}, {}),
    "turned BPSK": (ONE | {"bits": 1, "turn_deg": 90}, {"turn_per_symbol_deg": 90}),
    "own gains": (ONE | {"frame_spread": 0.06, "gap": 500}, {"frames_differ_in_gain": True}),
    "own gains, DMT": (DMT | {"frame_spread": 0.1, "frames": 4}, {"frames": 4}),
    "long twice": (DMT | {"training": "long twice", "bits": 6}, {"symbols_off_the_grid": [1]}),
    "long twice, X and Y": ({"training": "long twice", "prefix": 64}, {"frames": 3}),
    "filler": (ONE | {"filler": HEADER}, {"filler_samples": 37, "cyclic_prefix": 16}),
    "zeros": (DMT | {"filler": np.zeros(20)}, {"filler_samples": 20, "cyclic_prefix": 16}),
    "zeros alone": (ONE | {"filler": np.zeros(16), "prefix": 0}, {"filler_samples": 16}),
    "ACO": (DMT | {"bins": "aco", "size": 256}, {}),
    "one-sided": (ONE | {"bins": "upper"}, {}),
    "spread": (ONE | {"dft_blocks": 1}, {"dft_blocks": 1}),
    "spread DMT": (DMT | {"dft_blocks": 1, "oversampling": 2, "bits": 6}, {"dft_blocks": 1}),
    "spread twice": ({"dft_blocks": 2, "size": 128, "pilots": "constant"}, {"dft_blocks": 2}),
    "carrier": (ONE | {"oversampling": 4, "carrier": 0.1873}, {"carrier_hz": 0.1873 * RATE_HZ}),
    "carrier on a bin": (
        ONE | {"oversampling": 4, "carrier": 101 / 512, "pilots": "constant"},
        {"carrier_hz": 101 / 512 * RATE_HZ},
    ),
    "shaped": (ONE | {"bits": 6, "shaping": 1.75}, {}),
    "strongly shaped": (DMT | {"bits": 6, "shaping": 7}, {}),
    "shaped X and Y": ({"bits": 8, "shaping": 3, "size": 128}, {}),
}


@pytest.mark.parametrize("name", FRAMES)
def test_the_frame_is_found(name, tmp_path):
    frame, expected = FRAMES[name]
    foreign = foreign_waveform(np.random.default_rng(0), **frame)
    facts = summarise(imported(foreign, tmp_path))
    points = f"{2 ** frame.get('bits', 4)}qam".replace("2qam", "bpsk")
    assert facts["constellations"] == {points: len(foreign.data) * len(foreign.field)}
    assert facts["fft_size"] == foreign.size
    for key, value in expected.items():
        assert np.abs(facts[key]) == pytest.approx(value, rel=1e-3)
    if nu := frame.get("shaping"):
        bits = entropy(shaped(frame["bits"], nu)[1], base=2)
        assert facts["entropy"] == pytest.approx(bits, abs=0.05)
    else:
        assert "entropy" not in facts


@pytest.mark.parametrize(
    "name", [name for name in FRAMES if not {"clip_db", "prefix"} & {*FRAMES[name][0]}]
)
def test_the_figures_are_those_of_the_noise(name, tmp_path):
    frame, rng = FRAMES[name][0], np.random.default_rng(1)
    foreign = foreign_waveform(rng, **frame)
    snr_db = 3 + 3 * frame.get("bits", 4) - frame.get("shaping", 0)
    link = {"snr_db": snr_db, "lanes": 2 * len(foreign.field), "linewidth_hz": 1e4}
    capture, evm = coherent(foreign, imported(foreign, tmp_path), rng, **link)
    result = labdsp.process(capture).to_json()
    data = result["schemes"]["data"]
    gain_db = 0.3 + 10 * frame.get("frame_spread", 0)
    assert 20 * np.log10(data["evm_percent"] / evm) == pytest.approx(0, abs=gain_db)
    assert data["snr_db"] == pytest.approx(-20 * np.log10(data["evm_percent"] / 100), abs=0.15)
    assert data["q_db"] == pytest.approx(data["q_soft_db"], abs=0.4)
    assert result["cfo_hz"] == pytest.approx(3e8, abs=1e6)
    assert result["warnings"] == []


@pytest.mark.parametrize("name", ["one-sided", "ACO", "spread DMT", "own gains, DMT", "carrier"])
def test_on_a_photodiode_the_snr_and_the_evm_agree(name, tmp_path):
    rng = np.random.default_rng(2)
    foreign = foreign_waveform(rng, **FRAMES[name][0])
    transmission = imported(foreign, tmp_path)
    if np.iscomplexobj(foreign.field):
        foreign.field = 2 * foreign.field.real
    foreign.data = foreign.data + FRAMES[name][0].get("carrier", 0) * foreign.size
    capture, evm = one_lane(foreign, transmission, rng, snr_db=28)
    result = labdsp.process(capture).to_json()
    assert 20 * np.log10(result["schemes"]["data"]["evm_percent"] / evm) == pytest.approx(
        0, abs=0.3
    )
    noise = np.mean(10 ** (-np.array(result["subcarrier_snr_db"]) / 10))
    assert 20 * np.log10(100 * noise**0.5 / evm) == pytest.approx(0, abs=0.3)
    assert result["warnings"] == []


@pytest.mark.parametrize(("snr_db", "is_hidden"), [(22, False), (12, True)])
def test_an_unknown_payload_gives_an_snr_and_no_ber(snr_db, is_hidden, tmp_path):
    rng = np.random.default_rng(4)
    shown = foreign_waveform(np.random.default_rng(5), **ONE, frames=1)
    played = foreign_waveform(np.random.default_rng(5), **ONE, frames=4)
    played.field = played.field[:, shown.field.shape[1] :]  # the same training, and other data
    settings = {"training_symbols": 6}
    link = {"snr_db": snr_db, "lanes": 2, "linewidth_hz": 1e4}
    capture, evm = coherent(played, imported(shown, tmp_path, **settings), rng, **link)
    with pytest.raises(labdsp.DecodeError, match="payload_known = false"):
        labdsp.process(capture)
    result = labdsp.process(capture, imported(shown, tmp_path, **settings, payload_known=False))
    data = result.to_json()["schemes"]["data"]
    assert [data[key] for key in ("errors", "ber", "q_db", "q_soft_db", "gmi")] == [None] * 5
    assert data["against_decisions"]
    assert "own decisions" in repr(result)
    assert data["snr_db"] == pytest.approx(snr_db, abs=0.3)
    assert (data["evm_percent"] < 0.97 * evm) == is_hidden
    assert ["reads too low" in each for each in result.warnings] == [True] * is_hidden
    with pytest.raises(labdsp.SettingsError, match="no sent bits"):
        result.sent_bits()
