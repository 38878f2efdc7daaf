"""Nothing is silently misread: cut, corrupted and boastful files."""

import struct
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labdsp
from labdsp.io.importing import import_captures
from labdsp.io.readers.any_file import read_traces
from labdsp.io.summary import summarise
from tests.io import writers

CODES = np.random.default_rng(2).integers(-100, 100, (2, 120)).astype("i2")
VOLTS = CODES * 0.002
AXES = (2e-11, -1.5e-9)
FORMATS = {
    "wfm": lambda path: writers.wfm(path, CODES, *AXES),
    "wfm1": lambda path: writers.wfm(path, CODES[0], *AXES, version=1, order=">"),
    "isf": lambda path: writers.isf(path, CODES[0], *AXES),
    "trc": lambda path: writers.trc(path, CODES, *AXES),
    "bin": lambda path: writers.keysight_bin(path, VOLTS, *AXES),
    "h5": lambda path: writers.keysight_h5(path, CODES, *AXES),
    "mat": lambda path: writers.mat(path, rx={"x": VOLTS[0] + 1j * VOLTS[1], "fs": 5e10}),
    "matz": lambda path: writers.mat(path, compressed=True, rx=VOLTS),
    "mat73": lambda path: writers.mat73(path, rx=VOLTS),
    "npy": lambda path: writers.npy(path, CODES),
    "npz": lambda path: writers.npz(path, compressed=True, rx=CODES),
    "mso": lambda path: writers.mso_csv(path, VOLTS, *AXES),
    "dpo": lambda path: writers.dpo_csv(path, VOLTS[:1], *AXES),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    paths = {name: write(folder / name) for name, write in FORMATS.items()}
    return {name: (path, path.read_bytes(), values_in(path)) for name, path in paths.items()}


def values_in(path):
    return np.concatenate([trace.values() for trace in read_traces(path).traces])


def peak_bytes_of_refusal(job, message):
    tracemalloc.start()
    try:
        with pytest.raises(labdsp.FileError, match=message):
            job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", FORMATS)
@given(st.data())
def test_a_cut_file_is_refused(files, name, data):
    path, content, whole = files[name]
    lost = data.draw(st.integers(1, 30) | st.integers(1, len(content)))
    path.write_bytes(content[:-lost])
    try:
        values = values_in(path)
    except labdsp.FileError:
        return
    assert not content[-lost:].strip(b"\r\n")
    np.testing.assert_array_equal(values, whole)


# Damage within HDF5's own structures is that library's to survive.
@pytest.mark.parametrize("name", sorted(set(FORMATS) - {"h5", "mat73"}))
@given(st.data())
def test_a_corrupted_file_is_read_or_refused_and_nothing_else(files, name, data):
    path, content, whole = files[name]
    damaged = bytearray(content)
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, min(len(content), 1000) - 4))
        patch = data.draw(st.binary(min_size=1, max_size=4) | st.just(b"\xff\xff\xff\x7f"))
        damaged[at : at + len(patch)] = patch
    path.write_bytes(damaged)
    try:
        content = read_traces(path)
        summarise(content)
        import_captures(path, sample_rate_hz=50e9)
    except labdsp.LabdspError:
        return
    if name == "npz" or (name.startswith("wfm") and not content.warnings):  # they have checksums
        np.testing.assert_array_equal(values_in(path), whole)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("wfm", 72, 2**31),
        ("wfm", 830, 2**31),
        ("trc", 11 + 60, 2**31),
        ("trc", 11 + 116, 2**31),
        ("bin", 8, 2**31),
        ("bin", 24, 2**29),
        ("mat", 132, 2**31),
        ("isf", b"#3240", b"#9900000000"),
        ("isf", b"NR_PT 120", b"NR_PT 900000000"),
        ("npy", b"(2, 120), }        ", b"(2, 9000000000), } "),
        ("mso", b"Length,120", b"Length,9000000000"),
        ("dpo", b'Count",1', b'Count",900000000'),
    ],
)
def test_a_header_that_claims_too_much_costs_no_memory(files, name, old, new):
    path, content, _ = files[name]
    if isinstance(old, int):
        path.write_bytes(content[:old] + struct.pack("<I", new) + content[old + 4 :])
    else:
        path.write_bytes(content.replace(old, new))
    assert peak_bytes_of_refusal(lambda: read_traces(path), "claims") < 5e6


@pytest.mark.parametrize("chunks", [None, True])
@pytest.mark.parametrize("name", ["samples", "osa/level_dbm", "reference/training", "metadata"])
def test_a_capture_that_claims_too_much_costs_no_memory(capture, tmp_path, name, chunks):
    path = tmp_path / "c.h5"
    labdsp.write_capture(path, capture.cut(0, 100))
    with h5py.File(path, "r+") as file:
        file["osa/wavelength_nm"] = [1.0]
        file.pop(name, None)
        file.create_dataset(name, (4, 10**9), "i1", chunks=chunks)
    for read in (labdsp.read_capture, read_traces):
        assert peak_bytes_of_refusal(lambda read=read: read(path), "claims") < 5e6


@given(st.integers(1, 997), st.integers(1, 40), st.booleans(), st.sampled_from([2e-11, 1.25e-11]))
def test_a_gap_in_time_is_refused(tmp_path_factory, at, lost, named, interval):
    time = np.delete(np.arange(1040) * interval, range(at, at + lost))
    content = "time,volts\n" * named + writers.rows_text([time, np.sin(time * 1e12)], "%.6g")
    path = writers.text(tmp_path_factory.getbasetemp() / "gap.csv", content)
    with pytest.raises(labdsp.FileError, match=f"gap or a repeat.* at sample {at + 1},"):
        read_traces(path)


@pytest.mark.parametrize("form", ["%.3e", "%.4e", "%.11f", "single"])
def test_rounded_times_are_not_gaps(tmp_path, form):
    time = 1.25e-11 * np.arange(20_000) + (1e-4 if form == "single" else 0)
    if form == "single":
        path = writers.mat(tmp_path / "a.mat", t=time.astype("f4"), v=np.cos(time * 1e12))
    else:
        path = writers.text(
            tmp_path / "a.csv", writers.rows_text([time, np.cos(time * 1e12)], form)
        )
    (trace,) = read_traces(path).traces
    assert abs(trace.sample_interval_s / 1.25e-11 - 1) * len(time) < 1  # a sample over the record


@pytest.mark.parametrize(
    ("row", "text", "message"),
    [
        (0, "0.1x,0.2", "line 1 holds something other"),
        (0, "n/a,0.2", "line 1 holds something other"),
        (7, "(0.1),0.2", "line 8 holds something other"),
        (1, "#VALUE!,0.2", "line 2 holds something other"),
        (50, "a,b", "line 51 holds something other"),
        (50, "0.1,", "blank or NaN at sample 51"),
        (50, "0.1,0.2,0.3", "line 51 does not have the 2 numbers"),
        (119, "0.1", "blank or NaN at sample 120"),
        (119, "\0\0\0\0", "line 120 holds something other"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, row, text, message):
    lines = writers.rows_text(VOLTS).splitlines()
    lines[row] = text
    with pytest.raises(labdsp.FileError, match=message):
        read_traces(writers.text(tmp_path / "a.csv", "\n".join(lines) + "\n"))
