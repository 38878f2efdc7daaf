import errno
import os
from dataclasses import replace

import h5py
import numpy as np
import pytest

import labdsp
from labdsp.records import Spectrum


def write_minimal(path, counts, **changes):
    """A capture as a lab's own script writes it."""
    attributes = {
        "sample_rate_hz": np.array([50e9]),
        "channels": np.array([b"XI", b"XQ", b"YI", b"YQ"]),
        "volts_per_count": np.full((4, 1), 1e-3),
        "offset_volts": [0, 0, 0, 0],
    }
    with h5py.File(path, "w") as file:
        file.attrs.update(
            format=np.bytes_("labdsp-capture"), format_version=changes.pop("version", 1)
        )
        file["samples"] = counts
        file["samples"].attrs.update(
            {k: v for k, v in (attributes | changes).items() if v is not None}
        )
    return path


def test_a_capture_comes_back_whole(capture, tmp_path):
    spectrum = Spectrum(np.linspace(1549, 1551, 5), np.arange(5.0), 0.05)
    full = replace(capture, spectrum=spectrum, skew_ps=(0, 1, 2, 3), metadata={"note": "é <b>"})
    labdsp.write_capture(tmp_path / "é c.h5", full)
    back = labdsp.read_capture(tmp_path / "é c.h5")
    np.testing.assert_array_equal(back.volts(), full.volts())
    np.testing.assert_array_equal(back.spectrum.level_dbm, spectrum.level_dbm)
    assert back.reference.digest == full.reference.digest
    for name in ("channels", "skew_ps", "lane_gains", "simulated", "time", "metadata"):
        assert getattr(back, name) == getattr(full, name)


def test_a_transmit_file_has_the_documented_layout(transmission, tmp_path):
    labdsp.write_transmission(tmp_path / "tx.h5", transmission)
    with h5py.File(tmp_path / "tx.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("labdsp-tx", 1)
        assert (file["waveform"].dtype, file["waveform"].attrs["sample_rate_hz"]) == ("f4", 12e9)
    back = labdsp.read_transmission(tmp_path / "tx.h5")
    np.testing.assert_array_equal(back.waveform, transmission.waveform)
    assert back.reference.digest == transmission.reference.digest


def test_a_large_payload_is_never_taken_for_an_earlier_one(transmission, tmp_path):
    """Such arrays are compressed, and one that recurs is inflated only once."""
    first = np.random.default_rng(0).integers(16, size=(300, 1000), dtype=np.int16)
    last_differs = np.append(first.ravel()[:-1], np.int16(99)).reshape(first.shape)
    for payload in (first, first, last_differs, first.view(np.uint16), first.T, first):
        sent = replace(transmission, reference=labdsp.Reference("none", {}, {"payload": payload}))
        labdsp.write_transmission(path := tmp_path / "tx.h5", sent, overwrite=True)
        back = labdsp.read_transmission(path).reference.arrays["payload"]
        np.testing.assert_array_equal(back, payload, strict=True)
        back[:] = 0

    with h5py.File(path) as file:
        place = file["reference/payload"].id.get_chunk_info(3).byte_offset + 50
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)
    with pytest.raises(labdsp.FileError, match="damaged"):
        labdsp.read_transmission(path)


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "f4", "f8"])
def test_a_minimal_capture_decodes(capture, tmp_path, dtype):
    minimal = labdsp.read_capture(write_minimal(tmp_path / "c.h5", capture.samples.astype(dtype)))
    errors = [
        labdsp.process(c, capture.reference).schemes["uncoded"].count for c in (minimal, capture)
    ]
    assert errors[0] == errors[1]
    assert not minimal.simulated


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "a newer labdsp wrote it"),
        ({"sample_rate_hz": None}, "lacks the attribute 'sample_rate_hz'"),
        ({"sample_rate_hz": -1}, "must be positive"),
        ({"offset_volts": [0, 0]}, "offset_volts has 2 values for 4 lanes"),
    ],
)
def test_a_malformed_capture_is_named(tmp_path, changes, message):
    with pytest.raises(labdsp.FileError, match=message):
        labdsp.read_capture(write_minimal(tmp_path / "c.h5", np.zeros((4, 9), "i1"), **changes))


@pytest.mark.parametrize("share", [1e-5, 0.01, 0.5, 0.999])
def test_a_cut_file_is_named(capture, tmp_path, share):
    path = tmp_path / "c.h5"
    labdsp.write_capture(path, capture)
    os.truncate(path, int(path.stat().st_size * share))
    with pytest.raises(labdsp.FileError, match="cut short"):
        labdsp.read_capture(path)


def test_nothing_is_replaced_unasked_or_left_half_written(capture, tmp_path, monkeypatch):
    path = tmp_path / "c.h5"
    path.write_text("precious")
    with pytest.raises(labdsp.FileError, match="exists already"):
        labdsp.write_capture(path, capture)

    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(labdsp.FileError, match="No space left"):
        labdsp.write_capture(path, capture, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
