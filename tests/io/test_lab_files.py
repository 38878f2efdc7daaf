"""Files as scripts and spreadsheets leave them, and those of other labs."""

import json

import numpy as np
import pytest
import scipy.io

import labdsp
from labdsp.errors import FileError, SettingsError
from labdsp.io.awg_import import read_awg_samples
from labdsp.io.file_sets import values_in
from labdsp.io.readers.time_column import fit_times

RNG = np.random.default_rng(0)
LANE = RNG.normal(size=200)
LANES = RNG.normal(size=(200, 4))


@pytest.fixture
def mat(tmp_path):
    def save(name="a.mat", **variables):
        scipy.io.savemat(tmp_path / name, variables)
        return tmp_path / name

    return save


def names(path):
    return [trace.name for trace in labdsp.read_traces(path).traces]


@pytest.mark.parametrize(
    "rates",
    [
        {"Fs": 12e9, "Fs_scope": 50e9},
        {"tx": {"fs": 12e9}, "rx": {"scoperate": 50e9}},
        {"fs_awg": 12e9, "fs": 50e9},
        {"DACRate_GHz": 12, "adcSampleRate": 50e9},
        {"p": {"awg": {"rate": 12e9}, "dso": {"dt": 2e-11}}},
    ],
)
def test_each_side_takes_its_own_rate(mat, rates):
    path = mat(x=LANE, **rates)
    assert labdsp.import_captures(path)[0].sample_rate_hz == 50e9
    assert read_awg_samples([path])[1] == 12e9


@pytest.mark.parametrize(
    "rates",
    [{"txparams": {"fs": 12e9}}, {"fs": 12e9, "Fs2": 50e9}, {"fs": 12e9, "sample_rate": 50e9}],
)
def test_a_rate_that_may_be_the_transmitters_is_a_question(mat, rates):
    with pytest.raises(SettingsError, match=r"fs = 1.2e\+10 Hz.*--sample-rate"):
        labdsp.import_captures(mat(x=LANE, **rates))


def test_import_says_where_the_rate_came_from(cli, mat):
    said = cli("import", mat(x=LANE, Fs=12e9, Fs_scope=50e9)).err
    assert "from the setting Fs_scope" in said


@pytest.mark.parametrize("form", ["%.2e", "%.3e", "%.5e"])
@pytest.mark.parametrize("interval", [2.5e-5, 2e-11, 1 / 256e9, 1 / 3e9])
@pytest.mark.parametrize("start", [0, -1000, -333.3])
def test_rounded_times_give_the_round_rate(form, interval, start):
    times = np.array([float(form % t) for t in (start + np.arange(2000)) * interval])
    fit = fit_times(times, None)
    assert fit.interval == pytest.approx(interval, rel=1e-9 + fit.doubt, abs=0)
    assert fit.doubt < 5e-6


def test_axes_and_indices_are_not_lanes(mat, tmp_path):
    times = np.arange(200) * 2e-11
    (lane,) = labdsp.read_traces(mat(Y=LANE, k=np.arange(200), X=times)).traces
    assert (lane.name, lane.sample_interval_s) == ("Y", 2e-11)
    table = np.column_stack([np.arange(1, 201), LANE, times])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="row,v,when")
    assert names(tmp_path / "a.csv") == ["v"]


@pytest.mark.parametrize("length", [100, 200])
def test_an_unrelated_time_vector_blocks_nothing(mat, length):
    log = {"t": np.cumsum(RNG.exponential(size=length)), "heat": RNG.normal(size=length)}
    path = mat(rx=LANES, fs=50e9, **log)
    (capture,) = labdsp.import_captures(path, traces=["rx"])
    assert (capture.sample_rate_hz, capture.samples.shape) == (50e9, (4, 200))


def test_a_lone_index_or_log_of_times_is_no_lane(mat):
    stamps = np.cumsum(RNG.exponential(size=100))
    assert names(mat(rx=LANE, idx=np.arange(300), timestamps=stamps)) == ["rx"]


def test_a_gap_in_a_records_own_times_is_still_refused(mat):
    with pytest.raises(FileError, match="gap"):
        labdsp.import_captures(mat(x=LANE, fs=1e9, t=np.delete(np.arange(201), 70) * 1e-9))


def test_codes_are_scaled_or_called_codes(mat):
    codes = np.round(LANE * 20)
    preamble = {"YMULT": 0.004, "YOFF": 3, "YZERO": 0.1}
    for path in (mat(c=codes.astype("i1"), **preamble), mat("b.mat", c=codes, pre=preamble)):
        (trace,) = labdsp.read_traces(path).traces
        np.testing.assert_allclose(trace.values()[0], (codes - 3) * 0.004 + 0.1, atol=1e-12)
    assert labdsp.read_traces(mat(c=codes.astype("i1"))).traces[0].unit == "codes"


@pytest.mark.parametrize("empty", [["XQ"], ["YQ"], ["YI", "YQ"]])
def test_empty_lanes_are_named(mat, tmp_path, empty):
    lanes = {name: [] if name in empty else LANE for name in ("XI", "XQ", "YI", "YQ")}
    rows = [",".join(f"{v[i]:.4f}" if len(v) else "" for v in lanes.values()) for i in range(200)]
    (tmp_path / "a.csv").write_text("\n".join([",".join(lanes), *rows, ""]))
    for path in (tmp_path / "a.csv", mat(**lanes)):
        assert [warning.split()[2] for warning in labdsp.read_traces(path).warnings] == empty


@pytest.mark.parametrize(
    ("name", "content", "called"),
    [
        ("a.bin", b'<?xml version="1.0"?>\n<Database SaveItemType="Data">', "Rohde & Schwarz"),
        ("a.sigmf-meta", b'{\n "global": {\n "core:sample_rate": 1e6\n}}', "SigMF"),
        ("a.sigmf-data", bytes(range(256)), "SigMF"),
        ("a.tdms", b"TDSm\x0e\0\0\0" + bytes(99), "TDMS"),
        ("a.txt", b"Some notes\non the day\n", "no format that labdsp reads"),
    ],
)
def test_unread_formats_are_named(tmp_path, name, content, called):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FileError, match=called):
        labdsp.read_traces(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("two_rates.mat", {"sample_interval_s": 2e-11}),
        ("codes_with_scale.mat", {"unit": "V", "sample_interval_s": 2e-11}),
        ("rounded_times.csv", {"sample_interval_s": 2.5e-5, "t_first_s": -0.025}),
        ("time_axis.mat", {"name": "Y", "sample_interval_s": 4e-5, "t_first_s": -0.05}),
        ("two_axes.csv", {"name": "S", "first_nm": 720, "last_nm": 1700}),
        ("rsa_spectrum.csv", {"points": 801, "first_hz": 1e6, "step_hz": 12500}),
        ("mso_iq.mat", {"sample_interval_s": 8.00003488e-7, "t_first_s": -1.4494075e-3}),
    ],
)
def test_other_labs_files(cli, field, name, right):
    for trace in json.loads(cli("inspect", field / "files" / name, "--json").out)["traces"]:
        for key, value in right.items():
            assert trace[key] == (
                value if isinstance(value, str) else pytest.approx(value, 1e-7, 0)
            )


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("tek0003", {}),
        ("16QAM_run2", {}),
        ("OSNR_12dB_003", {"osnr_db": 12}),
        ("osnr_db_12.5", {"osnr_db": 12.5}),
        ("pdl-3dB-osnr-14", {"pdl_db": 3, "osnr_db": 14}),
        ("rop-20dBm", {"rop_dbm": -20}),
        ("x_m3p5dBm_80km", {"power_dbm": -3.5, "length_km": 80}),
        ("bias=-2", {"bias": -2}),
    ],
)
def test_sweep_values_in_names(name, values):
    assert values_in(name) == values


def test_a_failed_export_leaves_no_file(cli, mat, tmp_path):
    assert cli("import", mat(x=LANES, fs=5e10)).status == 0
    assert cli("export", "capture.h5", "--results", "-o", "r.csv").status == 1
    assert not (tmp_path / "r.csv").exists()


def test_many_records_need_each(cli, mat, tmp_path):
    files = [mat(f"osnr{db}.mat", rx=LANES + db, fs=5e10) for db in (10, 12, 14)]
    refusal = cli("import", *files)
    assert refusal.status == 2
    assert "--each" in refusal.err
    assert cli("import", *files, "--each", "--set", "fibre=old", "-o", "out").status == 0
    points = [labdsp.read_capture(p).metadata["point"] for p in sorted(tmp_path.glob("out/*"))]
    assert points == [{"osnr_db": db, "fibre": "old"} for db in (10, 12, 14)]


def test_a_folder_of_channel_files_gives_a_capture_a_record(cli, mat, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/notes.txt").write_text("Some notes")
    for name in ("a5_ch1", "a5_ch2", "a6_ch1", "a6_ch2"):
        mat(f"in/{name}.mat", x=LANE, fs=5e10)
    assert cli("import", "in", "--from-name", "a{tap}").status == 0
    capture = labdsp.read_capture(tmp_path / "captures/a6.h5")
    assert (len(capture.channels), capture.metadata["point"]) == (2, {"tap": 6})
    (tmp_path / "in/a5_ch2.mat").write_bytes(b"cut")
    assert cli("import", "in", "-o", "again").status == 1
    assert [path.name for path in tmp_path.glob("again/*")] == ["a6.h5"]
