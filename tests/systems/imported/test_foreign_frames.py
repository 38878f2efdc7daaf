"""Frames that labdsp did not make, through links that share no code with its simulator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import labdsp
from labdsp.systems.imported.transmit import summarise
from tests.foreign_ofdm import RATE_HZ, coherent, foreign_waveform, imported, one_lane

LINK = {"pdl_db": 3, "dgd_ps": 10, "length_km": 300, "linewidth_hz": 1e4}
FRAMES = {
    **{f"fft {n}": {"size": n, "data_symbols": 12 + 4096 // n} for n in (64, 128, 1024, 4096)},
    "fft 200": {"size": 200, "prefix": 7},
    **{
        f"{kind}, pilots {pilots}": {"training": kind, "pilots": pilots}
        for kind in ("in turn", "at once", "one symbol", "many", "schmidl-cox", "802.11", "chirp")
        for pilots in ("constant", "none")
    },
    "weak training": {"training_db": -9},
    "strong training": {"training_db": 6, "training": "at once"},
    "strong pilots": {"pilot_db": 4},
    "weak pilots": {"pilot_db": -3, "pilots": "polarity"},
    "hermitian": {"hermitian": True},
    "one frame": {"frames": 1, "data_symbols": 100},
    "one frame, 802.11": {"frames": 1, "training": "802.11", "pilots": "polarity", "size": 64},
    "full band": {"fill": 0.94},
    "windowed": {"ramp": 8},
    "oversampled": {"oversampling": 2, "size": 128},
    "oversampled 1.2": {"oversampling": 1.2, "size": 128, "prefix": 18, "data_symbols": 38},
    "oversampled 92/64": {"oversampling": 92 / 64, "prefix": 16, "frames": 2},
    "emphasised": {"emphasis_db": 6},
    "clipped": {"clip_db": 9.5},
    "padded": {"padding": 1001},
    "padded by symbols": {"padding": 5 * 288},
    "gaps": {"gap": 333, "pilots": "none"},
    "long gaps": {"gap": 40_000, "frames": 2},
    "loaded": {"bits": (5, 1), "loading_db": 1.5},
}


def check(foreign, capture, evm, pdl_db=None):
    result = labdsp.process(capture).to_json()
    assert 20 * np.log10(result["schemes"]["data"]["evm_percent"] / evm) == pytest.approx(
        0, abs=0.5
    )
    assert result["pdl_db"] == (None if pdl_db is None else pytest.approx(pdl_db, abs=0.15))
    assert result["warnings"] == []
    return result


@pytest.mark.parametrize("name", FRAMES)
def test_two_polarizations(name, tmp_path):
    rng = np.random.default_rng(0)
    foreign = foreign_waveform(rng, **FRAMES[name])
    transmission = imported(foreign, tmp_path)
    facts = summarise(transmission)
    if float(foreign.size).is_integer():
        assert (facts["fft_size"], facts["cyclic_prefix"]) == (foreign.size, foreign.prefix)
    assert facts["frame_symbols"] == foreign.frame_symbols
    assert facts["training_symbols"] == foreign.training_symbols
    assert facts["pilot_subcarriers"] == foreign.pilots.tolist()
    link = LINK | {"linewidth_hz": min(1e4, 5e6 / foreign.size)}
    result = check(foreign, *coherent(foreign, transmission, rng, snr_db=18, **link), pdl_db=3)
    assert result["schemes"]["data"]["bits"] > 2 * foreign.frame_bits
    assert result["cfo_hz"] == pytest.approx(3e8, abs=1e6)


@pytest.mark.parametrize(("fill", "prefix"), [(0.8, 18), (0.86, 40)])
def test_a_wide_band_has_no_ringing_or_aliased_noise(fill, prefix, tmp_path):
    rng = np.random.default_rng(0)
    foreign = foreign_waveform(rng, fill=fill, prefix=prefix)
    capture, _ = coherent(foreign, imported(foreign, tmp_path), rng, snr_db=38, linewidth_hz=0)
    result = labdsp.process(capture).to_json()
    assert result["schemes"]["data"]["snr_db"] == pytest.approx(38, abs=0.2)
    edges = np.array(result["subcarrier_snr_db"])[[0, 1, -2, -1]]
    assert edges.mean() == pytest.approx(38, abs=0.5)


@pytest.mark.parametrize("periods", [1.7, 6])
def test_an_offset_that_the_records_mean_leaves_is_removed(periods, tmp_path):
    rng = np.random.default_rng(0)
    foreign = foreign_waveform(rng)
    capture, evm = coherent(foreign, imported(foreign, tmp_path), rng, snr_db=25, periods=periods)
    lit = capture.samples.astype(np.float32)
    dark = (0.3 + 0.01 * rng.standard_normal((4, capture.length // 4), np.float32)) * lit.std()
    result = labdsp.process(replace(capture, samples=np.hstack([lit, dark]))).to_json()
    assert result["schemes"]["data"]["evm_percent"] == pytest.approx(evm, rel=0.05)


@pytest.mark.parametrize("pilots", ["random", "none"])
@pytest.mark.parametrize("bits", range(1, 11))
def test_every_constellation_gives_its_textbook_ber(bits, pilots, tmp_path):
    rng = np.random.default_rng(bits)
    foreign = foreign_waveform(rng, bits=bits, pilots=pilots, polarizations=1)
    transmission, snr_db = imported(foreign, tmp_path), 2 + 3 * bits
    capture, evm = coherent(foreign, transmission, rng, snr_db=snr_db, lanes=2, periods=5)
    figures = check(foreign, capture, evm)["schemes"]["data"]
    assert figures["snr_db"] == pytest.approx(snr_db, abs=0.3)
    assert figures["q_soft_db"] == pytest.approx(figures["q_db"], abs=0.3)
    if bits % 2 == 0:
        distance = np.sqrt(3 * 10 ** (snr_db / 10) / (2**bits - 1))
        ber = 4 / bits * (1 - 2 ** (-bits / 2)) * norm.sf(distance)
        assert figures["ber"] == pytest.approx(ber, rel=0.2)


@pytest.mark.parametrize(
    ("frame", "symbols"),
    [
        ({"training": "with a gap"}, 1),
        ({"training": "with a gap", "pilots": "none", "frames": 1}, 1.02),
        ({"training": "with a gap", "padding": 777}, 1),
        ({"training": "with a gap", "hermitian": True}, 0.98),
        ({"training": "many"}, 2),
        ({"training": "schmidl-cox"}, 1),
        ({"training": "at once", "bits": 2}, 7),
    ],
    ids=str,
)
def test_split_and_delay(frame, symbols, tmp_path):
    rng = np.random.default_rng(1)
    foreign = foreign_waveform(rng, polarizations=1, **frame)
    transmission = imported(foreign, tmp_path, y_delay_s=symbols * foreign.symbol_s)
    delay = symbols * foreign.symbol_s * RATE_HZ
    check(foreign, *coherent(foreign, transmission, rng, snr_db=18, delay=delay, **LINK), pdl_db=3)


def test_one_polarization_on_four_lanes(tmp_path):
    rng = np.random.default_rng(2)
    foreign = foreign_waveform(rng, polarizations=1, training="schmidl-cox")
    check(foreign, *coherent(foreign, imported(foreign, tmp_path), rng, snr_db=15, **LINK))


@pytest.mark.parametrize(
    ("frame", "link"),
    [
        ({"size": 512, "bits": (8, 1)}, {}),
        ({"size": 1024, "bits": (7, 2), "loading_db": 2, "pilots": "none", "fill": 0.98}, {}),
        ({"size": 64, "bits": (6, 2), "training": "many", "pilots": "none"}, {"scope_hz": 16e9}),
        (
            {"bits": (6, 2), "frames": 1, "data_symbols": 200, "pilots": "constant"},
            {"periods": 1.9, "sfo_ppm": -80},
        ),
    ],
    ids=str,
)
def test_bit_loaded_dmt(frame, link, tmp_path):
    rng = np.random.default_rng(3)
    foreign = foreign_waveform(rng, polarizations=1, hermitian=True, **frame)
    transmission = imported(foreign, tmp_path)
    rate = foreign.frame_bits / 2 / (foreign.frame_symbols * foreign.symbol_s)
    assert summarise(transmission)["net_rate_bps"] == pytest.approx(rate)
    result = check(foreign, *one_lane(foreign, transmission, rng, snr_db=28, **link))
    assert result["cfo_hz"] is None
    snr_db = dict(zip(result["subcarriers"], result["subcarrier_snr_db"], strict=True))
    upper = foreign.data > 0
    truth = 28 + 10 * np.log10(foreign.power / foreign.power.mean())
    truth -= 10 * np.log10(1 + (foreign.data / foreign.size / 0.3) ** 2)
    assert np.std([snr_db[k] for k in foreign.data[upper]] - truth[upper]) < 0.5


@pytest.mark.parametrize("pilots", ["constant", "none"])
@pytest.mark.parametrize(
    "starts", [[0], [700_000], [2_400_000], [5000, 30_011, 41_234, 90_000, 2_090_000]], ids=str
)
def test_bursts_in_a_quiet_record(starts, pilots, tmp_path):
    rng = np.random.default_rng(4)
    frame = {"size": 64, "prefix": 16, "training": "802.11", "frames": 1, "data_symbols": 80}
    foreign = foreign_waveform(rng, polarizations=1, pilots=pilots, **frame)
    burst = np.pad(foreign.field[0], (0, 50))
    noise = 10**-2.2
    light = rng.normal(0, np.sqrt(noise / 2), 2 * (starts[-1] + 300_000)).view(complex)
    for start in starts:
        delay = np.exp(-2j * np.pi * np.fft.fftfreq(len(burst)) * rng.uniform() * (start > 0))
        turn = np.exp(2j * np.pi * rng.uniform())
        light[start : start + len(burst)] += np.fft.ifft(np.fft.fft(burst) * delay) * turn
    light *= np.exp(2j * np.pi * 0.013 * np.arange(len(light)))
    lanes = np.array([light.real, light.imag], "f4")
    reference = imported(foreign, tmp_path).reference
    capture = labdsp.Capture(lanes, RATE_HZ, ("XI", "XQ"), (1, 1), (0, 0), reference=reference)
    result = check(foreign, capture, 100 * noise**0.5)
    assert result["schemes"]["data"]["bits"] == len(starts) * foreign.frame_bits


@pytest.mark.parametrize("cfo_hz", [0, 2e9])
def test_lane_errors_and_an_inverted_spectrum_are_undone(cfo_hz, tmp_path):
    rng = np.random.default_rng(5)
    foreign = foreign_waveform(rng, pilots="constant")
    faults = {"iq_gain": 1.1, "iq_phase_deg": 5, "skew_ps": (0, 4, 0, -4), "cfo_hz": cfo_hz}
    capture, evm = coherent(foreign, imported(foreign, tmp_path), rng, snr_db=20, **LINK, **faults)
    capture = replace(
        capture, volts_per_count=tuple(np.multiply(capture.volts_per_count, [1, -1] * 2))
    )
    assert check(foreign, capture, evm, pdl_db=3)["spectrum_inverted"]


def test_another_payload_is_refused_and_changes_no_estimate(tmp_path):
    rng = np.random.default_rng(6)
    foreign = foreign_waveform(rng)
    transmission = imported(foreign, tmp_path)
    capture, _ = coherent(foreign, transmission, rng, snr_db=18, **LINK)
    arrays = transmission.reference.arrays

    def with_payload(payload):
        return replace(transmission.reference, arrays={**arrays, "payload": payload})

    with pytest.raises(labdsp.DecodeError, match="payload"):
        labdsp.process(capture, with_payload(rng.permuted(arrays["payload"], axis=2)))
    honest, misled = (
        labdsp.process(capture),
        labdsp.process(capture, with_payload(arrays["payload"] ^ 1)),
    )
    assert misled.figures == honest.figures
    assert misled.schemes["data"].count.ber == pytest.approx(1 / 4, abs=0.01)


def random_case(seed, folder):
    rng = np.random.default_rng([7, seed])
    size, bits = int(rng.choice([64, 96, 128, 256, 512])), int(rng.integers(1, 9))
    lanes = int(rng.choice([1, 2, 4, 4]))
    kinds = ["in turn", "at once", "one symbol", "many", "schmidl-cox", "802.11", "chirp"]
    frame = {
        "size": size,
        "prefix": int(rng.integers(6, size // 4)),
        "fill": rng.uniform(0.4, 0.9),
        "polarizations": 2 if lanes == 4 and rng.random() < 0.8 else 1,
        "hermitian": lanes == 1 or rng.random() < 0.2,
        "training": rng.choice(kinds),
        "training_db": rng.uniform(-4, 4),
        "pilots": rng.choice(["random", "constant", "polarity", "none"]),
        "pilot_db": rng.uniform(-1, 4),
        "bits": bits if rng.random() < 0.7 else (bits, max(1, bits - 3)),
        "data_symbols": int(rng.integers(16, 80)),
        "frames": int(rng.integers(1, 4)),
        "padding": int(rng.integers(3000) * (rng.random() < 0.4)),
        "ramp": int(rng.integers(3)),
        "emphasis_db": rng.uniform(0, 3),
    }
    foreign, snr_db = foreign_waveform(rng, **frame), 3 * bits + rng.uniform(4, 12)
    # Random pilots in a single frame look like data, so an operator has to name them.
    is_hidden = frame["frames"] == 1 and frame["pilots"] == "random"
    named = {"pilot_subcarriers": foreign.pilots.tolist()} if is_hidden else {}
    transmission = imported(foreign, folder, **named)
    if lanes == 1:
        return foreign, *one_lane(foreign, transmission, rng, snr_db=snr_db + 3), None
    pdl_db = rng.uniform(1, 5) * (lanes == 4)
    link = {"pdl_db": pdl_db, "cfo_hz": rng.uniform(-3e9, 3e9), "sfo_ppm": rng.uniform(-60, 60)}
    link |= {"length_km": rng.uniform(0, 1000), "linewidth_hz": 1e5 * 10 ** (-snr_db / 20)}
    periods = max(3.3, 60_000 / foreign.field.size)
    made = coherent(foreign, transmission, rng, snr_db=snr_db, lanes=lanes, periods=periods, **link)
    return foreign, *made, pdl_db if frame["polarizations"] == 2 else None


@pytest.mark.slow
def test_random_frames_are_decoded_rightly_or_refused(tmp_path):
    refusals = []
    for seed in range(30):
        try:
            check(*random_case(seed, tmp_path))
        except labdsp.LabdspError as refusal:
            refusals.append(str(refusal))
    assert len(refusals) <= 4, refusals
    assert all("training" in text for text in refusals), refusals
