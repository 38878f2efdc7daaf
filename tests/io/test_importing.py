import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import labdsp
from labdsp.io import exporting
from labdsp.io.exporting import export_capture
from labdsp.io.importing import import_captures
from tests.io import writers

LANES = ("XI", "XQ", "YI", "YQ")
CODES = np.random.default_rng(4).integers(-100, 100, (4, 200)).astype("i1")


def each_lane(write, raw=True, **options):
    def save(folder, capture):
        scale = [capture.volts_per_count[0]] if raw else []
        lanes = capture.samples if raw else capture.volts()
        return [
            write(folder / f"{n}", x, 2e-11, 0.0, *scale, **options) for n, x in enumerate(lanes)
        ]

    return save


def fields(capture):
    return capture.volts()[0::2] + 1j * capture.volts()[1::2]


def exported(name):
    return lambda folder, capture: export_capture(folder / name, capture) or folder / name


FORMATS = {
    "wfm 1": each_lane(writers.wfm, version=1, order=">"),
    "wfm 2": each_lane(writers.wfm, version=2),
    "wfm 3": each_lane(writers.wfm),
    "wfm iq": lambda folder, c: [
        writers.wfm(folder / f"{n}", c.samples[n : n + 2].T.ravel(), 1e-11, iq=True) for n in (0, 2)
    ],
    "isf": each_lane(writers.isf),
    "trc": each_lane(writers.trc),
    "tek mat": each_lane(writers.tek_mat, raw=False),
    "tek h5": each_lane(writers.tek_h5, raw=False),
    "mso csv": lambda folder, c: writers.mso_csv(folder / "a", c.volts(), 2e-11, form="%.6e"),
    "dpo csv": lambda folder, c: writers.dpo_csv(folder / "a", c.volts(), 2e-11),
    "keysight bin": lambda folder, c: writers.keysight_bin(folder / "a", c.volts(), 2e-11),
    "keysight h5": lambda folder, c: writers.keysight_h5(folder / "a", c.samples, 2e-11),
    "mat": lambda folder, c: writers.mat(folder / "a", Y=fields(c)[1], X=fields(c)[0], fs=5e10),
    "mat 7.3": lambda folder, c: writers.mat73(folder / "a", rx=fields(c).T, fs=5e10),
    "npy": lambda folder, c: writers.npy(folder / "a", (c.samples + np.int16(128)).astype("u1").T),
    "npz": lambda folder, c: writers.npz(folder / "a", **dict(zip(LANES, c.volts(), strict=True))),
    "text": lambda folder, c: writers.text(folder / "a", writers.rows_text(c.samples, "%d", "\t")),
    "export mat": exported("a.mat"),
    "export csv": exported("a.csv"),
}


def errors(capture, reference):
    return {name: s.count.errors for name, s in labdsp.process(capture, reference).schemes.items()}


@pytest.fixture(scope="module")
def short(transmission):
    link = {"osnr_db": 7, "scope": {"samples": 250_000}}
    record = labdsp.simulate(transmission, link, rng=np.random.default_rng(0))
    return record, errors(record, record.reference)


@pytest.mark.parametrize("name", FORMATS)
def test_one_record_in_each_format_has_the_same_errors(short, tmp_path, name):
    record, counted = short
    rate_hz = 50e9 if name in ("npy", "npz", "text") else None
    (imported,) = import_captures(FORMATS[name](tmp_path, record), sample_rate_hz=rate_hz)
    assert (imported.channels, imported.sample_rate_hz) == (LANES, 50e9)
    assert counted["uncoded"] > 100
    assert errors(imported, record.reference) == counted


def test_time_offsets_become_the_skew_that_undoes_them(transmission, tmp_path):
    skew_ps = np.array([0, 187.0, 44, -155])
    link = {"osnr_db": 30, "scope": {"samples": 250_000, "skew_ps": skew_ps.tolist()}}
    record = labdsp.simulate(transmission, link, rng=np.random.default_rng(0))
    # A lane that shows the signal late was sampled early.
    wholes, fractions = np.divmod(-skew_ps / 20, 1)
    paths = [
        writers.wfm(tmp_path / f"{name}.wfm", lane, 2e-11, whole * 2e-11, fractions=[fraction])
        for name, lane, whole, fraction in zip(
            LANES, record.samples, wholes, fractions, strict=True
        )
    ]
    (imported,) = import_captures(paths, reference=record.reference)
    assert imported.skew_ps == pytest.approx(skew_ps)
    result = labdsp.process(imported)
    assert result.schemes["uncoded"].snr_db > 25
    assert not result.warnings
    found = labdsp.process(imported, skew_ps=(0, 0, 0, 0)).figures["iq_skew_ps"]
    assert found == pytest.approx(skew_ps[1::2] - skew_ps[0::2], abs=1)


def test_skew_lines_up_a_tone_that_each_lane_samples_at_its_own_times(tmp_path):
    firsts, time = [3e-12, 11e-12], 2e-11 * np.arange(200)
    tones = [np.cos(2e10 * (first + time)) for first in firsts]
    paths = [writers.tek_h5(tmp_path / f"{n}", tones[n], 2e-11, firsts[n]) for n in (0, 1)]
    (capture,) = import_captures(paths)
    delayed = np.cos(2e10 * (firsts[0] + time - capture.skew_ps[1] * 1e-12))
    np.testing.assert_allclose(capture.volts()[1], delayed, atol=1e-6)


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", ">u2"])
def test_codes_stay_codes(tmp_path, dtype):
    codes = np.array([np.iinfo(dtype).min, 5, np.iinfo(dtype).max] * 30, dtype)
    (capture,) = import_captures(writers.isf(tmp_path / "a", codes, 2e-11, 0.0, 0.5, 3.0))
    assert (capture.samples.dtype.kind, capture.samples.itemsize) == ("i", codes.itemsize)
    np.testing.assert_array_equal(capture.volts()[0], codes * 0.5 + 3)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((CODES[1], 4e-11), "differ in sample rate"),
        ((CODES[1, :150], 2e-11), "differ in length.* 200 points.* 150"),
        ((CODES[:2], 2e-11), "1 frames"),
        ((CODES[1], 2e-11, 1e-6), "50,000.0 samples apart"),
    ],
)
def test_files_of_different_acquisitions_are_refused(tmp_path, second, message):
    paths = [writers.wfm(tmp_path / "a", CODES[0], 2e-11), writers.wfm(tmp_path / "b", *second)]
    with pytest.raises(labdsp.FileError, match=message):
        import_captures(paths)


@pytest.mark.parametrize("channels", [None, LANES])
def test_names_in_the_files_give_the_lane_order(tmp_path, channels):
    order = [3, 0, 2, 1]
    names = [LANES[index].lower() for index in order]
    table = writers.text(tmp_path / "a", ",".join(names) + "\n" + writers.rows_text(CODES[order]))
    files = [writers.npy(tmp_path / f"run 1_{LANES[n].title()}.npy", CODES[n]) for n in order]
    for paths in (table, files):
        (capture,) = import_captures(paths, sample_rate_hz=5e10, channels=channels)
        assert capture.channels == LANES
        np.testing.assert_array_equal(capture.samples, CODES)


def test_traces_are_picked_by_name(tmp_path):
    path = writers.mat(tmp_path / "a", tx=np.ones(999), rx=CODES, taps=np.ones(5), fs=5e10)
    with pytest.raises(labdsp.FileError, match="--traces"):
        import_captures(path)
    (capture,) = import_captures(path, traces=["RX[3]", "rx[1]"], channels=["i", "q"])
    assert capture.channels == ("I", "Q")
    np.testing.assert_array_equal(capture.samples, CODES[[2, 0]])
    assert len(import_captures(path, traces=["rx"])[0].samples) == 4


@pytest.mark.parametrize("name", ["a.mat", "large.mat", "a.CSV"])
def test_an_export_comes_back(capture, tmp_path, monkeypatch, name):
    if name == "large.mat":
        monkeypatch.setattr(exporting, "_LARGEST_V5_BYTES", 0)
    extras = {"skew_ps": (0, 1.5, -2, 3), "lane_gains": (1, 1.1, 0.9, 1)}
    record = replace(capture.cut(0, 500), offset_volts=(0, 0.1, 0.2, 0.3), **extras)
    export_capture(tmp_path / name, record)
    (back,) = import_captures(tmp_path / name)
    np.testing.assert_allclose(back.volts(), record.volts(), atol=1e-7)
    for field in ("sample_rate_hz", "channels", "skew_ps", "lane_gains", "simulated", "time"):
        assert getattr(back, field) == getattr(record, field)
    if name == "a.mat":
        saved = scipy.io.loadmat(tmp_path / name)
        volts = saved["samples"] * saved["volts_per_count"] + saved["offset_volts"]
        np.testing.assert_allclose(volts.T, record.volts(), atol=1e-7)
    export_capture(tmp_path / name, replace(record, simulated=False), overwrite=True)
    assert not import_captures(tmp_path / name)[0].simulated


def test_writing_a_capture_needs_no_copy_of_it(capture, tmp_path):
    record = replace(capture, samples=np.tile(capture.samples, 10), reference=None)
    tracemalloc.start()
    labdsp.write_capture(tmp_path / "c.h5", record)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < record.samples.nbytes / 10


@pytest.mark.parametrize("room_bytes", [100, 5000, 1_000_000, 1_620_000])
def test_a_disk_that_fills_midway_fails_cleanly(capture, tmp_path, room_bytes):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, limits[1]))
        with pytest.raises(labdsp.FileError, match=r"cannot write .* too large"):
            labdsp.write_capture(tmp_path / "c.h5", capture)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
