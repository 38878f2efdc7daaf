"""Real instruments' files against values that other readers gave."""

import numpy as np
import pytest

import labdsp
from labdsp.io.importing import import_captures
from labdsp.io.readers.any_file import read_array, read_traces

SCOPES = ("tek_wfm", "tek_isf", "tek_csv", "tek_mat_h5", "lecroy", "keysight")


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-15)


def check_values(values, right):
    values = np.ravel(values)
    assert values[:3] == near(right["first3"])
    assert [values.min(), values.max(), values.mean()] == near(
        [right[key] for key in ("min", "max", "mean")]
    )


def files_in(expected, folder):
    found = {name: right for name, right in expected.items() if name.startswith(f"{folder}/")}
    assert found
    return found.items()


@pytest.mark.parametrize("folder", SCOPES)
def test_every_scope_file(samples, expected, folder):
    for name, right in files_in(expected, folder):
        content = read_traces(samples / name)
        first = content.traces[0]
        assert not content.warnings
        assert (first.points, first.frames) == (right["points"], right["frames"]), name
        if "step_hz" in right:
            assert first.frequency_axis_hz == (right["first_hz"], right["step_hz"])
        else:
            assert first.sample_interval_s == near(right["sample_interval_s"])
            start_s = right.get("t_first_with_trigger_fraction_s", right["t_first_s"])
            assert first.t_first_s[0] == near(start_s)
        if "first3_bytes" in right:
            assert first.codes[0, :3].tolist() == right["first3_bytes"]
            assert np.unpackbits(first.codes).mean() == near(right["fraction_of_bits_set"])
            continue
        assert first.unit == right["unit"] or name.endswith("tek1.h5")  # which has no unit
        if "channels" in right:
            assert [trace.name for trace in content.traces] == list(right["channels"])
        parts = [right["I"], right["Q"]] if "I" in right else [right]
        for trace, part in zip(
            content.traces, right.get("channels", {}).values() or parts, strict=False
        ):
            check_values(trace.values(), part)
        if "last_frame" in right:
            check_values(first.values()[-1], right["last_frame"])
            fractions = (first.t_first_s[:3] - right["t_first_s"]) / first.sample_interval_s
            assert fractions == pytest.approx(right["trigger_fraction_first3"], abs=1e-6)


def test_every_osa_file(samples, expected):
    for name, right in files_in(expected, "osa"):
        traces = read_traces(samples / name).traces
        if "traces" in right:
            assert [trace.name for trace in traces] == list(right["traces"])
        for trace, part in zip(traces, right.get("traces", {"": right}).values(), strict=True):
            check_values(trace.level, part)
            nm = trace.wavelength_nm
            assert [len(nm), nm[0], nm[-1], nm[trace.level.argmax()]] == near(
                [part[key] for key in ("points", "first_nm", "last_nm", "peak_nm")]
            )
            resolution_nm = part.get("resolution_nm") or part["actual_resolution_nm"]
            assert trace.resolution_nm == pytest.approx(resolution_nm, rel=1e-5)
            assert trace.unit in part["unit"].replace(",", "").split()
            assert np.isnan(trace.level_db()).sum() == part.get("points_at_minus_210", 0)


def test_every_array_file(samples, expected):
    for name, right in files_in(expected, "coherent"):
        if "variables" not in right:
            check_values(read_array(samples / name), right)
        for variable, part in right.get("variables", {}).items():
            array = read_array(samples / name, variable)
            assert list(array.shape) == [size for size in part["shape"] if size > 1]
            check_values(array.real, part["I"])
            check_values(array.imag, part["Q"])


def test_every_bare_file(samples, expected):
    for name, right in files_in(expected, "ofdm_rf"):
        for trace, part in zip(
            read_traces(samples / name, raw="int16:2").traces, "IQ", strict=True
        ):
            check_values(trace.values(), right[part])


@pytest.mark.parametrize(("name", "lanes"), [("16QAM50G", 4), ("QPSK50G_2", 2)])
def test_complex_variables_become_lanes(samples, name, lanes):
    path = samples / f"coherent/rx_trace_{name}.mat"
    (capture,) = import_captures(path, sample_rate_hz=100e9)
    assert capture.channels == ("XI", "XQ", "YI", "YQ")[:lanes]
    volts = capture.volts()
    np.testing.assert_allclose(volts[0] + 1j * volts[1], read_array(path, "X_payload"), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("tek_wfm/digital_waveform.wfm", "a logic record"),
        ("tek_isf/tek0002NRM.isf", "a spectrum"),
        ("tek_isf/data1.isf", "an envelope"),
        ("osa/aq6370b_EDFA.CSV", "an optical spectrum"),
    ],
)
def test_what_is_not_a_capture_is_refused_by_name(samples, name, kind):
    with pytest.raises(labdsp.FileError, match=f"is {kind}"):
        import_captures(samples / name)
