"""`labdsp tx-import` as an operator runs it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal

import labdsp
from labdsp.systems.imported.transmit import summarise
from tests.foreign_ofdm import RATE_HZ, coherent, foreign_waveform, imported

OFDM = ("--system", "ofdm", "--sample-rate", RATE_HZ)


@pytest.mark.parametrize(
    ("sent", "record", "bits", "plain_evm"),
    [
        (
            ["ofdm_qpsk_burst.mat", "--traces", "sig_100"],
            ["ofdm_qpsk_burst.mat", "--traces", "buffer_CFO"],
            9600,
            1.26,
        ),
        (["ofdm_16qam_sent.mat"], ["ofdm_16qam_record.mat"], 768, 4.1),
    ],
)
@pytest.mark.parametrize("rate", [1, 20e6, 10e9])
@pytest.mark.parametrize(
    "settings", ["", "fft_size = 64\ntraining_symbols = 4\npilot_subcarriers = [-21, -7, 7, 21]"]
)
def test_measured_radio_records(cli, field, sent, record, bits, plain_evm, rate, settings):
    Path("frame.toml").write_text(settings, encoding="utf-8")
    sent, record = ([field / "signals" / each[0], *each[1:]] for each in (sent, record))
    options = ["--sample-rate", rate, "--system", "ofdm", "--settings", "frame.toml", "--json"]
    (facts,) = cli("tx-import", *sent, *options).lines
    assert (facts["training_symbols"], facts["pilot_subcarriers"]) == (4, [-21, -7, 7, 21])
    assert cli("import", *record, "--sample-rate", rate, "--tx", "tx.h5").status == 0
    (row,) = cli("process", "capture.h5", "--json", "--plot", "plots").lines
    figures = row["schemes"]["data"]
    assert (figures["bits"], figures["errors"], row["simulated"]) == (bits, 0, False)
    # The plain receiver leaves the transmitter's IQ image in, which is 2.5° in the second record.
    image = 50 * np.hypot(np.radians(row["tx_iq_phase_deg"][0]), np.log(row["tx_iq_gain"][0]))
    assert 0.5 * plain_evm < np.hypot(figures["evm_percent"], image)
    assert figures["evm_percent"] < 1.05 * plain_evm
    assert row["warnings"] == []


@pytest.mark.parametrize("iq", [False, True])
@pytest.mark.parametrize("sidebands", ["separate", "combined"])
def test_the_published_frame_as_bare_samples_gives_its_own_q(tmp_path, iq, sidebands):
    own = labdsp.transmit({"schemes": ["uncoded"], "iq": iq})
    np.save(tmp_path / "bare.npy", own.waveform)
    bare = labdsp.import_transmission(tmp_path / "bare.npy", system="ofdm", sample_rate_hz=12e9)
    assert bare.outputs == own.outputs
    capture = labdsp.simulate(own, {"osnr_db": 9, "pdl_db": 4, "scope": {"samples": 10**6}}, rng=0)
    ours, theirs = (labdsp.process(capture, x, sidebands=sidebands).to_json() for x in (own, bare))
    assert theirs["pdl_db"] == pytest.approx(ours["pdl_db"], abs=0.1)
    assert theirs["subcarriers"] == ours["subcarriers"]
    ours, theirs = ours["schemes"]["uncoded"], theirs["schemes"]["data"]
    assert theirs["bits"] == pytest.approx(ours["bits"], rel=0.005)
    for key in ("q_db", "q_soft_db", "snr_db"):
        assert theirs[key] == pytest.approx(ours[key], abs=0.1)
    assert theirs["evm_percent"] == pytest.approx(ours["evm_percent"], rel=0.02)


def test_with_no_system_it_is_played_and_recorded_but_not_decoded(cli):
    samples = np.random.default_rng(0).normal(0, 0.01, (5001, 2)) @ [1, 1j]
    scipy.io.savemat("mine.mat", {"waveform": samples, "fs": 12e9})
    (facts,) = cli("tx-import", "mine.mat", "--awg-format", "wfmx", "--json").lines
    assert (facts["outputs"], len(facts["awg_files"])) == (["XI", "XQ"], 2)
    waveform = labdsp.read_transmission("tx.h5").waveform
    peak = abs(samples.view(float)).max()
    assert waveform[0] + 1j * waveform[1] == pytest.approx(samples / peak, abs=1e-6)

    Path("link.toml").write_text("scope.samples = 50000", encoding="utf-8")
    assert cli("simulate", "link.toml").status == 0
    assert "no receiver" in cli("process", "capture.h5").err
    Path("plan.toml").write_text("count = 2\nconditions.samples = 50000", encoding="utf-8")
    run = ["run", "plan.toml", "--bench", "simulated", "--tx", "tx.h5"]
    assert "--record-only" in cli(*run).err
    assert cli(*run, "--record-only", "--json").lines[0]["captures"] == 2
    assert labdsp.read_capture("plan/captures/capture-00002.h5").reference.system == "none"


@pytest.mark.parametrize(
    ("frame", "settings"),
    [
        ({}, ""),
        ({"polarizations": 1}, ""),
        ({"polarizations": 1, "hermitian": True}, ""),
        ({"polarizations": 1, "training": "with a gap"}, "y_delay_s = 18e-9\ntraining_symbols = 3"),
    ],
    ids=str,
)
def test_from_samples_to_report_on_the_simulated_bench(cli, frame, settings):
    np.save("mine.npy", foreign_waveform(np.random.default_rng(1), bits=2, **frame).field)
    Path("frame.toml").write_text(settings, encoding="utf-8")
    run = cli("tx-import", "mine.npy", *OFDM, "--settings", "frame.toml", "--plot", "grid.png")
    assert "cyclic prefix" in run.out
    assert Path("grid.png").exists()
    Path("plan.toml").write_text("count = 2\nconditions.samples = 200000", encoding="utf-8")
    arguments = ["--bench", "simulated", "--tx", "tx.h5", "--jobs", 0, "--json"]
    (summary,) = cli("run", "plan.toml", *arguments).lines
    assert (summary["captures"], summary["failed"]) == (2, 0)


def test_two_unnamed_rows_are_told_apart_by_their_cells(tmp_path):
    foreign = foreign_waveform(np.random.default_rng(2), polarizations=1)
    rows = replace(foreign, field=np.concatenate([foreign.field.real, foreign.field.imag]))
    assert imported(rows, tmp_path).outputs == ("XI", "XQ")


def reshaped(change, **frame):
    foreign = foreign_waveform(np.random.default_rng(3), **frame)
    return replace(foreign, field=change(foreign.field))


CHANGES = {
    "rotated": lambda x: np.roll(x, 5000, axis=1),
    "tiled": lambda x: np.tile(x, 3),
    "led by zeros": lambda x: np.pad(x, [(0, 0), (1234, 77)]),
    "in DAC codes": lambda x: np.round(x * 127 / abs(x).max()),
    "biased": lambda x: x + 0.5,
    "filtered": lambda x: scipy.signal.lfilter(scipy.signal.firwin(21, 0.75), 1, x),
    "echoed": lambda x: x + 0.3 * np.roll(x, 3, axis=1),
    "behind a header": lambda x: np.hstack([np.sign(np.sin(np.arange(200) ** 2)) * [[1], [1]], x]),
}


@pytest.mark.parametrize("frames", [1, 3])
@pytest.mark.parametrize("change", CHANGES)
def test_waveforms_as_labs_leave_them(tmp_path, change, frames):
    foreign = reshaped(CHANGES[change], frames=frames, pilots="constant")
    transmission = imported(foreign, tmp_path)
    facts = summarise(transmission)
    assert (facts["frame_symbols"], facts["training_symbols"]) == (42, 2)
    assert facts["constellations"] == {"16qam": 2 * len(foreign.data)}
    capture, _ = coherent(foreign, transmission, np.random.default_rng(4), snr_db=30)
    assert labdsp.process(capture).schemes["data"].count.errors == 0


@pytest.mark.parametrize("frames", [1, 3])
def test_a_symbol_that_a_filter_cut_short_is_not_counted(tmp_path, frames):
    foreign = reshaped(
        lambda x: scipy.signal.lfilter(scipy.signal.firwin(81, 0.9), 1, x), frames=frames
    )
    transmission = imported(foreign, tmp_path)
    bits = summarise(transmission)["net_rate_bps"] * foreign.field.shape[1] / RATE_HZ
    assert bits == pytest.approx(frames * foreign.frame_bits * 39 / 40)
    capture, _ = coherent(foreign, transmission, np.random.default_rng(4), snr_db=30)
    assert labdsp.process(capture).schemes["data"].count.errors == 0


def test_scattered_pilots_are_known_and_never_counted(tmp_path):
    def scatter(field):
        grid = np.fft.fft(field.reshape(1, -1, 288)[..., 32:], norm="ortho")
        for symbol in range(1, grid.shape[1]):
            grid[0, symbol, 1 + symbol % 4 * 3 : 89 : 12] = 4 / 3
        windows = np.fft.ifft(grid, norm="ortho")
        return np.concatenate([windows[..., -32:], windows], axis=2).reshape(1, -1)

    foreign = reshaped(scatter, frames=1, polarizations=1, pilots="none")
    facts = summarise(imported(foreign, tmp_path))
    assert facts["scattered_pilots"] == sum(len(range(1 + s % 4 * 3, 89, 12)) for s in range(1, 41))


@pytest.mark.parametrize(
    ("foreign", "settings", "key"),
    [
        (reshaped(np.copy, frames=1, training="one symbol", bits=2), {}, "training_symbols"),
        (reshaped(np.copy, prefix=0), {}, "cyclic_prefix"),
        (reshaped(lambda x: x[:, :-2000]), {}, "frame_symbols"),
        (reshaped(np.copy), {"fft_size": 200}, "fft_size = 256"),
        (reshaped(np.copy), {"training_symbols": 3}, "training_symbols"),
        (reshaped(np.copy), {"pilot_subcarriers": [120]}, "pilot_subcarriers"),
        (reshaped(np.copy), {"y_delay_s": 18e-9}, "y_delay_s"),
        (reshaped(np.copy, polarizations=1), {"y_delay_s": 27e-9}, "y_delay_s"),
        (reshaped(np.copy, bits=10, clip_db=3, fill=0.98), {}, "constellation"),
        (reshaped(np.copy), {"fft": 256}, "fft_size"),
    ],
)
def test_what_cannot_be_settled_is_asked_for_by_its_key(tmp_path, foreign, settings, key):
    with pytest.raises(labdsp.SettingsError, match=key):
        imported(foreign, tmp_path, **settings)


@pytest.mark.parametrize(
    ("frame", "settings"),
    [
        ({"frames": 1, "training": "one symbol", "bits": 2}, {"training_symbols": 1}),
        ({"prefix": 0}, {"fft_size": 256, "cyclic_prefix": 0}),
    ],
)
def test_the_key_then_settles_it(tmp_path, frame, settings):
    foreign = reshaped(np.copy, **frame)
    transmission = imported(foreign, tmp_path, **settings)
    capture, _ = coherent(foreign, transmission, np.random.default_rng(5), snr_db=30)
    assert labdsp.process(capture).schemes["data"].count.errors == 0


@pytest.mark.parametrize("pilots", ["1 dB up", "constant"])
def test_pt_ofdm_takes_any_pilots(transmission, pilots):
    from labdsp.dsp.ofdm import modulate
    from labdsp.systems.pt_ofdm.frame import restore
    from labdsp.systems.pt_ofdm.transmit import fill_grid

    arrays = dict(transmission.reference.arrays)
    arrays["pilots"] = arrays["pilots"] * 10**0.05 if "dB" in pilots else arrays["pilots"] ** 0
    reference = replace(transmission.reference, arrays=arrays)
    drive = modulate(fill_grid(*restore(reference)), 18).real
    other = replace(transmission, waveform=drive / abs(drive).max(), reference=reference)
    link = {"osnr_db": 10, "scope": {"samples": 10**6}}
    usual, changed = (
        labdsp.process(labdsp.simulate(each, link, rng=0)).schemes["alamouti"].to_json()["q_db"]
        for each in (transmission, other)
    )
    assert changed == pytest.approx(usual, abs=0.2)
