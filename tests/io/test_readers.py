"""Each format in the variants that its maker describes."""

import io
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import labdsp
from labdsp.io.readers.any_file import read_array, read_traces
from tests.io import writers

CODES = np.random.default_rng(1).integers(-100, 100, (4, 300))
VOLTS = CODES * 0.002 + 0.25
FIELDS = CODES[0::2] + 1j * CODES[1::2]
AXES = (2e-11, -1.5e-9, 0.002, 0.25)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mesure été.dat"


def check(path, volts, interval_s=2e-11, first_s=-1.5e-9):
    content = read_traces(path)
    assert not content.warnings
    found = np.concatenate([trace.values() for trace in content.traces])
    np.testing.assert_allclose(found, np.atleast_2d(volts), rtol=1e-6, atol=1e-7)
    for trace in content.traces:
        assert trace.sample_interval_s == (
            interval_s and pytest.approx(interval_s, rel=1e-9, abs=0)
        )
        if first_s is not None:
            assert trace.t_first_s[0] == pytest.approx(first_s, abs=1e-16)
    return content.traces


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "f4"])
def test_wfm(path, version, order, dtype):
    fractions = [0.0, 0.5, 0.25, 0.75]
    options = {"version": version, "order": order, "fractions": fractions}
    (trace,) = check(writers.wfm(path, CODES.astype(dtype), *AXES, **options), VOLTS)
    assert (trace.t_first_s + 1.5e-9) / 2e-11 == pytest.approx(fractions)
    assert trace.codes.dtype.name == np.dtype(dtype).name


@pytest.mark.parametrize("version", ["TWO", "THREE"])
@pytest.mark.parametrize("mark", [b"\x0f\x0f", b"\xf0\xf0"])
def test_wfm_from_the_makers_own_library(tmp_path, version, mark):
    """It cannot write version 1, and never swaps samples' bytes: so these have one byte each."""
    library = pytest.importorskip("tm_data_types")
    from tm_data_types.helpers import enums, instrument_series

    style = instrument_series.InstrumentSeries.TEKSCOPE.value._replace(
        byte_order=enums.ByteOrderFormat(mark), version=enums.VersionNumber[version]
    )
    waveform = library.AnalogWaveform()
    waveform.y_axis_values = CODES[0].astype(np.int8)
    waveform.y_axis_spacing, waveform.y_axis_offset = 0.002, 0.25
    waveform.x_axis_spacing, waveform.trigger_index = 2e-11, 75.0
    library.write_file(str(tmp_path / "a.wfm"), waveform, SimpleNamespace(name="any", value=style))
    check(tmp_path / "a.wfm", VOLTS[0], first_s=-1.49e-9)  # it always writes a fraction of 0.5


def test_wfm_iq_and_summary_frame(path):
    interleaved = CODES[:2].T.ravel().astype("i2")
    check(writers.wfm(path, interleaved, *AXES, iq=True), VOLTS[:2], 4e-11)
    content = read_traces(writers.wfm(path, CODES.astype("i2"), *AXES, summary=1))
    assert content.traces[0].frames == 3
    assert "summary" in content.warnings[0]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["i1", "i2"])
def test_isf_and_trc(path, order, dtype):
    check(writers.isf(path, CODES[0].astype(dtype), *AXES, order=order), VOLTS[0])
    check(writers.trc(path, CODES[0].astype(dtype), *AXES, order=order), VOLTS[0])
    (trace,) = check(writers.trc(path, CODES.astype(dtype), *AXES, order=order), VOLTS)
    assert np.diff(trace.t_first_s) * 1e12 == pytest.approx([1, 1, 1])


def test_isf_in_ascii(path):
    head = ":WFMP:BYT_N 1;ENC ASC;NR_P 300;XIN 2E-11;XZE -1.5E-9;YMU 2E-3;YOF 0;YZE 0.25;:CURV "
    check(writers.text(path, head + ",".join(map(str, CODES[0])) + "\n"), VOLTS[0])


def test_keysight_channels_and_segments(path):
    assert len(check(writers.keysight_bin(path, VOLTS, *AXES[:2]), VOLTS)) == 4
    assert len(check(writers.keysight_bin(path, VOLTS.reshape(2, 2, -1), *AXES[:2]), VOLTS)) == 2
    segments = CODES.astype("i2").reshape(1, 12, 100)
    check(writers.keysight_h5(path, segments, *AXES), VOLTS.reshape(12, 100))
    channel = dict(zip(("XInc", "XOrg", "YInc", "YOrg"), AXES, strict=True))
    structures = {f"Channel_{n + 1}": channel | {"Data": CODES[n].astype("i2")} for n in range(4)}
    for write in (writers.mat, writers.mat73):
        assert check(write(path, **structures), VOLTS)[1].name == "Channel_2"


def test_tektronix_text_and_exports(path):
    check(writers.mso_csv(path, VOLTS, *AXES[:2]), VOLTS)
    check(writers.dpo_csv(path, VOLTS[:1], *AXES[:2]), VOLTS[0])
    check(writers.dpo_csv(path, VOLTS, *AXES[:2]), VOLTS)
    (trace,) = check(writers.dpo_csv(path, VOLTS.reshape(1, -1), *AXES[:2], frames=4), VOLTS)
    assert trace.frames == 4
    check(writers.tek_mat(path, VOLTS[0], *AXES[:2]), VOLTS[0])
    check(writers.tek_h5(path, VOLTS[0], *AXES[:2]), VOLTS[0])
    preamble = "300\n2e-11\n75\n0\n-1.5e-9\n"
    check(writers.text(path, preamble + writers.rows_text([VOLTS[0]])), VOLTS[0], first_s=None)


TIME = -1.5e-9 + 2e-11 * np.arange(300)


@pytest.mark.parametrize(
    "content",
    [
        "LECROYWM,1,Waveform\nSegments,1,SegmentSize,300\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,24-Feb-2016 16:34:36,0\nTime,Ampl\n" + writers.rows_text([TIME, VOLTS[0]]),
        "x-axis,1\nsecond,Volt\n" + writers.rows_text([TIME, VOLTS[0]], "%+.6E"),
        "Revision:,0\nPoints:,300\nXInc:,2E-11\nXOrg:,-1.5E-9\nYUnits:,Volt\nData:,\n"
        + "".join(f",{volts}\n" for volts in VOLTS[0]),
        "Time (ns)\tsignal [V]\n" + writers.rows_text([TIME * 1e9, VOLTS[0]], "%g", "\t"),
        "Time,Channel A\n(us),(V)\n\n" + writers.rows_text([TIME * 1e6, VOLTS[0]]),
        writers.rows_text([TIME, VOLTS[0]], "%16.7e", " "),
        ",t,v\n" + writers.rows_text([np.arange(300), TIME, VOLTS[0]], "%.10g"),
        "0,1\n" + writers.rows_text([TIME, VOLTS[0]]),
    ],
    ids=["lecroy", "infiniivision", "infiniium", "ns", "units", "matlab", "index", "pandas"],
)
def test_other_text_layouts(path, content):
    check(writers.text(path, content), VOLTS[0])


def savetxt(array, **options):
    stream = io.StringIO()
    np.savetxt(stream, array, **options)
    return stream.getvalue()


@pytest.mark.parametrize("array", [CODES, CODES.T, FIELDS, FIELDS.T], ids=lambda a: str(a.shape))
@pytest.mark.parametrize(
    "write",
    [
        writers.npy,
        lambda path, array: writers.npz(path, compressed=True, rx=array),
        lambda path, array: writers.mat(path, rx=array),
        lambda path, array: writers.mat(path, compressed=True, rx={"signal": array}),
        lambda path, array: writers.mat73(path, rx=array),
        lambda path, array: writers.text(path, savetxt(array, delimiter=",")),
        lambda path, array: writers.text(path, savetxt(array)),
    ],
    ids=["npy", "npz", "mat", "struct", "mat73", "csv", "spaces"],
)
def test_lanes_in_rows_or_columns(path, write, array):
    check(write(path, array), CODES, None, None)
    np.testing.assert_array_equal(read_array(path), array)


def test_named_rows_and_matlabs_complex_text(path):
    rows = [f"{name}," + ",".join(map(str, row)) for name, row in zip("ABCD", CODES, strict=True)]
    traces = check(
        writers.text(path, "Sample rate,50,GS/s\n" + "\n".join(rows)), CODES, 2e-11, None
    )
    assert [trace.name for trace in traces] == list("ABCD")
    writers.text(path, "1+2i,3\n-0.5-1e-2i,4i\n")
    np.testing.assert_array_equal(read_array(path), [[1 + 2j, 3], [-0.5 - 0.01j, 4j]])


@pytest.mark.parametrize("write", [writers.mat, writers.mat73, writers.npz])
def test_a_rate_or_a_time_vector_among_variables(path, write):
    check(write(path, rx=CODES, Fs=50e9, note="x"), CODES, first_s=None)
    check(write(path, rx=CODES, t=TIME), CODES)
    check(write(path, rx=CODES, Fs=50e9, sample_rate=12e9), CODES, None, None)
    assert read_array(write(path, a=CODES, b=FIELDS[0]), "b").shape == (300,)
    with pytest.raises(labdsp.SettingsError, match="holds a, b"):
        read_array(path)


def test_cells_and_structures_of_settings(path):
    cells = np.empty(4, object)
    cells[:] = list(CODES)
    check(writers.mat(path, rx=cells, scope={"fs": 50e9}), CODES, first_s=None)
    names = ["YI", "YQ", "XI", "XQ"]
    for write, texts in ((writers.mat73, names), (writers.mat, np.array(names, object))):
        traces = check(write(path, rx=CODES, channels=texts), CODES, None, None)
        assert [trace.name for trace in traces] == names


class Bomb:
    def __reduce__(self):
        return (pytest.fail, ("it was unpickled",))


def test_nothing_is_unpickled(path):
    objects = np.array([Bomb(), Bomb()])
    for write in (writers.npy, lambda path, array: writers.npz(path, a=array)):
        with pytest.raises(labdsp.FileError, match="never unpickled"):
            read_traces(write(path, objects))
    assert "never unpickled" in read_traces(writers.npz(path, a=objects, b=CODES)).warnings[0]


def test_other_files_are_never_followed(path, tmp_path):
    (tmp_path / "private").write_bytes(bytes(400))
    with h5py.File(path, "w") as file:
        file.create_dataset("rx", (400,), "i1", external=[(tmp_path / "private", 0, 400)])
    with pytest.raises(labdsp.FileError, match="other files"):
        read_traces(path)


NM = np.linspace(1549, 1551, 401)
DBM = np.where(abs(NM - 1550.2) < 0.05, -10 - abs(NM - 1550.2), -40.0)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("name", "axis"),
    [("Wavelength (nm)", NM), ("wavelength_m", NM * 1e-9), ("Frequency [THz]", 299792.458 / NM)],
)
def test_a_plain_spectrum_in_any_unit(path, name, axis, named):
    head = f"{name},Power (dBm)\n" * named
    (trace,) = read_traces(
        writers.text(path, head + writers.rows_text([axis, DBM], "%.10e"))
    ).traces
    np.testing.assert_allclose(trace.wavelength_nm, NM, atol=1e-6)
    np.testing.assert_allclose(trace.level_db(), DBM, atol=1e-8)


def test_microseconds_are_not_taken_for_metres(path):
    check(writers.text(path, writers.rows_text([TIME + 1.55e-6, VOLTS[0]])), VOLTS[0], first_s=None)
