"""Other labs' measured records and transmitters. The figures to reach are a plain receiver's."""

import numpy as np
import pytest
import scipy.io
from scipy.signal import resample

import labdsp


def decode(path, volts, awg_hz, scope_hz, **settings):
    sent = labdsp.import_transmission(path, settings, system="ofdm", sample_rate_hz=awg_hz)
    lanes = np.array([volts.real, volts.imag] if np.iscomplexobj(volts) else [volts], "f4")
    names, count = ("XI", "XQ")[: len(lanes)], len(lanes)
    capture = labdsp.Capture(lanes, scope_hz, names, (1,) * count, (0,) * count)
    return labdsp.process(capture, sent).to_json()["schemes"]["data"]


def test_the_measured_record_with_filler(field):
    volts = scipy.io.loadmat(field / "signals/ofdm_filler_record.mat")["rcvdSignal"].ravel()
    data = decode(field / "signals/ofdm_filler_sent.mat", volts, 1e6, 1e6)
    assert (data["bits"], data["errors"]) == (34 * 18 * 80 * 4, 0)
    assert data["evm_percent"] < 1.05 * 100 * 10 ** (-28.9 / 20)


@pytest.mark.parametrize(("rate", "plain_db"), [(56, 24.4), (4, 28.4)])
def test_the_measured_dmt_records(field, rate, plain_db):
    (path,) = (field / "signals").glob(f"dmt_{rate}gs_record.*")
    volts = np.fromfile(path, "i1") if path.suffix == ".bin" else np.loadtxt(path, delimiter=",")
    frame = {"fft_size": 192, "cyclic_prefix": 0, "training_symbols": 2, "payload_known": False}
    data = decode(field / f"signals/dmt_{rate}gs_decided.csv", volts, 1.5e9, rate * 1e9, **frame)
    assert data["ber"] is None
    assert data["snr_db"] > plain_db - 0.3


@pytest.mark.parametrize(
    ("name", "snr_db", "bits"),
    [
        ("data_on_dc.npy", 14, 4),
        ("real_stored_as_complex.npy", 14, 4),
        ("on_a_carrier.npy", 9, 2),
        ("long_preamble.txt", 23, 6),
    ],
)
def test_other_transmitters_in_white_noise(field, name, snr_db, bits):
    path = field / "frames" / name
    sent = np.real_if_close((np.load if "npy" in name else np.loadtxt)(path).ravel(), 1e6)
    volts = resample(np.tile(sent, 3), 6 * len(sent))[len(sent) // 2 :]
    noise = np.random.default_rng(0).normal(size=2 * len(volts)).view(complex)
    noise = noise if np.iscomplexobj(sent) else 2**0.5 * noise.real
    data = decode(path, volts + noise * sent.std() * 10 ** (-snr_db / 20), 1e10, 2e10)
    assert data["gmi"] / data["ngmi"] == pytest.approx(bits)
    assert data["q_db"] == pytest.approx(data["q_soft_db"], abs=0.2)
    assert data["snr_db"] == pytest.approx(-20 * np.log10(data["evm_percent"] / 100), abs=0.1)
    assert snr_db - 0.5 < data["snr_db"] < snr_db + 3.5  # up to half of the band is empty
