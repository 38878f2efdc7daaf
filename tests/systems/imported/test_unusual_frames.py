"""Frames beyond plain OFDM on an even grid. Each is found unaided, and counted as theory says."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import freqz, lfilter, resample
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
    "BPSK before QPSK": (DMT | {"training": "bpsk", "bits": 2, "frames": 1, "size": 512}, {}),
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


@pytest.mark.parametrize("name", [name for name in FRAMES if "clip_db" not in FRAMES[name][0]])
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


def test_shaped_qam_delivers_the_gmi_of_a_gaussian_channel(tmp_path):
    rng = np.random.default_rng(3)
    points, priors = shaped(6, 1.75)
    sent = rng.choice(64, 40_000, p=priors)
    seen = points[sent] + rng.normal(size=2 * len(sent)).view(complex) * (0.5 * 10**-1.4) ** 0.5
    odds = priors * np.exp(-(abs(seen[:, None] - points) ** 2) * 10**1.4)
    places = np.arange(64)
    gray = places ^ (places >> 1 & 0b011011)
    alike = [(gray[sent, None] ^ gray) >> bit & 1 == 0 for bit in range(6)]
    loss = sum(-np.log2((odds * each).sum(1) / odds.sum(1)).mean() for each in alike)

    foreign = foreign_waveform(
        rng, **FRAMES["shaped"][0] | {"pilots": "constant"}, data_symbols=150
    )
    link = {"snr_db": 14, "lanes": 2, "linewidth_hz": 0}
    result = labdsp.process(coherent(foreign, imported(foreign, tmp_path), rng, **link)[0])
    figures, bits = result.to_json()["schemes"]["data"], entropy(priors, base=2)
    assert result.figures["entropy"] == pytest.approx(bits, abs=0.02)
    assert figures["snr_db"] == pytest.approx(14, abs=0.15)
    assert figures["gmi"] == pytest.approx(bits - loss, abs=0.05)
    assert figures["ngmi"] == pytest.approx(1 - loss / 6, abs=0.01)
    assert np.mean(abs(result.symbols()) ** 2) == pytest.approx(1 + 10**-1.4, rel=0.02)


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


def test_empty_symbols_stay_on_the_grid_when_oversampling_leaks_into_them(tmp_path):
    rng = np.random.default_rng(6)
    cells = np.zeros((60, 256), complex)
    cells[:, np.r_[-70:0, 1:71]] = rng.choice([-1, 1], (60, 140, 2)) @ [1, 1j]
    cells[:24] *= (np.arange(24) % 3 == 1)[:, None]
    field = resample(np.fft.ifft(cells)[:, np.r_[-16:256]].ravel(), 2 * 272 * 60)
    settings = {"y_delay_s": 544 / RATE_HZ, "training_symbols": 24}
    sent = imported(SimpleNamespace(field=field), tmp_path, **settings)
    assert "symbols_off_the_grid" not in summarise(sent)


@pytest.mark.parametrize("fault", ["no prefix", "baseline wander"])
def test_interference_is_cancelled_and_noise_is_not(fault, tmp_path):
    rng = np.random.default_rng(7)
    frame = DMT | {"prefix": 0 if fault == "no prefix" else 16, "data_symbols": 60}
    foreign = foreign_waveform(rng, **frame)
    sent = imported(foreign, tmp_path, fft_size=128, cyclic_prefix=frame["prefix"])
    taps = ([1, 0.5 * (fault == "no prefix")], [1])
    clean = np.tile(foreign.field[0], 3)
    noise = rng.normal(0, 10**-1.5, len(clean))

    def evm_db(volts):
        capture = labdsp.Capture(
            resample(volts, 2 * len(volts))[None], 2 * RATE_HZ, ("PD",), (1,), (0,)
        )
        return 20 * np.log10(
            labdsp.process(capture, sent).to_json()["schemes"]["data"]["evm_percent"] / 100
        )

    def one_tap_db(volts):
        seen, wanted = (
            np.fft.rfft(x.reshape(-1, 128 + frame["prefix"])[:, -128:])[:, 1:45]
            for x in (volts, clean)
        )
        gain = (seen * wanted.conj()).sum(0) / (abs(wanted) ** 2).sum(0)
        return 10 * np.log10(np.mean(abs(seen / gain - wanted) ** 2) / np.mean(abs(wanted) ** 2))

    spoilt = lfilter(*taps, clean) + noise
    spoilt += (fault == "baseline wander") * 0.5 * np.sin(np.arange(len(clean)) / 200)
    response = freqz(*taps, 2 * np.pi * np.arange(1, 45) / 128)[1]
    noise_db = -30 + 10 * np.log10(np.mean(abs(response) ** -2))
    assert noise_db - 0.25 < evm_db(spoilt) < one_tap_db(spoilt) - 1
    assert evm_db(clean + noise) == pytest.approx(-30, abs=0.25)
