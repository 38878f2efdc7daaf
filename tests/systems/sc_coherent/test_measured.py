"""Laboratory records of 50 GBd signals.

Their listed SNRs come from fixed taps, and the records' clock drifts by 0.4 symbols. The receiver
follows the clock, so it does better. A naive fit, written here, shows that this is the difference.
"""

import numpy as np
import pytest
import scipy.io
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from labdsp.systems.single_carrier.coherent.arrays import process_single_carrier

QAM, QPSK = "coherent/rx_trace_16QAM50G.mat", "coherent/rx_trace_QPSK50G_2.mat"
PART = "coherent/source_symbols_0403_Pol{}_{}_1.csv"


def load(samples, name):
    traces = scipy.io.loadmat(samples / name)
    received = np.array([traces[key][:, 0] for key in ("X_payload", "Y_payload") if key in traces])
    if name == QPSK:
        return received, scipy.io.loadmat(samples / "coherent/source_symbols_2.mat")["source"]
    real, imag = (
        np.array([np.loadtxt(samples / PART.format(row, part)) for row in range(2)])
        for part in ("real", "imag")
    )
    return received, real + 1j * imag


def naive_snr_db(received, sent, offset_hz, ppm):
    """61 fixed taps by least squares and a 65-symbol phase average, after a change of clock."""
    times = np.arange(received.shape[1])
    shifted = received * np.exp(-2j * np.pi * offset_hz / 100e9 * times)
    timed = [ndimage.map_coordinates(z, [times / (1 + ppm * 1e-6)], order=5) for z in shifted]
    windows = [sliding_window_view(np.pad(z, 30), 61)[2048::2] for z in timed]
    terms, carrier = np.hstack(windows).astype(np.complex64), 1
    adjoint = terms.conj().T
    gram = (adjoint @ terms).astype(complex)
    gram += 1e-6 * gram[0, 0] * np.eye(len(gram))
    for _ in range(3):
        fitted = terms @ np.linalg.solve(gram, adjoint @ np.complex64(sent * carrier)).astype("c8")
        carrier = np.exp(1j * np.angle(np.convolve(fitted * sent.conj(), np.ones(65), "same")))
    gain = np.vdot(sent * carrier, fitted) / np.vdot(sent, sent)  # least squares falls short of 1
    return 10 * np.log10(sent.var() / (fitted / carrier / gain - sent).var())


@pytest.mark.parametrize("name", [QAM, QPSK])
def test_the_receiver_reaches_the_listed_figures(samples, expected, name):
    listed, (received, sent) = expected[name]["estimates"], load(samples, name)
    rates = {"sample_rate_hz": 100e9, "symbol_rate_hz": 50e9, "roll_off": 0.1}
    result = process_single_carrier(received, sent, **rates)
    figures, offset_hz = result.figures, listed["frequency_offset_hz"]
    assert figures["cfo_hz"] == pytest.approx(offset_hz, abs=2e6)
    assert figures["conjugated"] == listed["reference_is_conjugated"]
    assert figures["swapped"] == (True if name == QAM else None)
    assert figures["delay_s"] * 100e9 == pytest.approx(listed["payload_start_sample"], abs=1.5)
    assert len(result.schemes) == len(listed["snr_db"])
    for row, scheme in enumerate(result.schemes.values()):
        assert scheme.snr_db > listed["snr_db"][row] - 1
        assert scheme.extra["snr_widely_linear_db"] > listed["snr_widely_linear_db"][row] - 1
        symbols = sent[row].conj() if figures["conjugated"] else sent[row]
        fixed, timed = (
            naive_snr_db(received, symbols, offset_hz, ppm) for ppm in (0, figures["sfo_ppm"])
        )
        assert fixed == pytest.approx(listed["snr_db"][row], abs=0.3)
        assert scheme.snr_db == pytest.approx(timed, abs=1)


def test_from_the_command_line(samples, expected, cli, tmp_path):
    tables = [
        f"[[symbols]]\nfile = '{samples / PART.format(row, 'real')}'\n"
        f"imaginary_file = '{samples / PART.format(row, 'imag')}'\n"
        for row in range(2)
    ]
    (tmp_path / "s.toml").write_text("symbol_rate_hz = 50e9\n" + "".join(tables), encoding="utf-8")
    assert cli("tx-generate", "s.toml", "--system", "sc-coherent").status == 0
    arguments = (samples / QAM, "--sample-rate", "100e9", "--tx", "tx.h5", "-o", "c.h5")
    assert cli("import", *arguments).status == 0
    (row,) = cli("process", "c.h5", "--json").lines
    assert row["data_aided"]
    for name, snr_db in zip("xy", expected[QAM]["estimates"]["snr_db"], strict=True):
        assert row["schemes"][name]["snr_db"] > snr_db - 1


def table(file, variable=None, **more):
    keys = {"file": str(file), "variable": variable, **more}
    return "[[symbols]]\n" + "".join(f"{k} = {v!r}\n" for k, v in keys.items() if v)


BLIND = "blind = true\ncarrier_hz = 6.25e9\nconstellation = '{}'\n"
OTHER_LABS = {
    # the record: its traces, the two rates, its symbols or settings, and a plain receiver's SNR
    "coherent_qpsk_record.mat": (None, 50e9, 10e9, ["coherent_qpsk_sent.mat"], 15.8),
    "subcarrier_16qam.mat": (None, 50e9, 3.125e9, BLIND.format("16qam"), 20.7),
    "subcarrier_qpsk.mat": (None, 50e9, 2.5e9, BLIND.format("4qam"), 17.4),
    "pam4.mat": ("PAMRxSig", 8e6, 1e6, ["pam4.mat", "PAMsymTx"], 23.2),
    "ook.mat": ("PAMsymRx", 6e8, 6e8, ["ook.mat", "PAMsymTx"], 4.0),
    "vlc_64qam_record.npy": (None, 1e6, 1e6, ["vlc_64qam_sent.npy"], 27.8),
}


def from_the_command_line(cli, folder, record, traces, sample_rate_hz, symbol_rate_hz, settings):
    text = f"symbol_rate_hz = {symbol_rate_hz}\n{settings}"
    (folder / "s.toml").write_text(text, encoding="utf-8")
    picked = ("--traces", traces) if traces else ()
    for command in (
        ("tx-generate", "s.toml", "--system", "sc-coherent"),
        (
            "import",
            record,
            "--sample-rate",
            str(sample_rate_hz),
            *picked,
            "--tx",
            "tx.h5",
            "-o",
            "c.h5",
        ),
    ):
        run = cli(*command)
        assert run.status == 0, run.err
    (row,) = cli("process", "c.h5", "--json").lines
    assert row["ok"], row
    assert row["used_fraction"] > 0.95
    return row["schemes"]["x"]


@pytest.mark.parametrize("name", OTHER_LABS)
def test_other_labs_records(field, cli, tmp_path, name):
    *arguments, sent, snr_db = OTHER_LABS[name]
    folder = field / "signals"
    settings = sent if isinstance(sent, str) else table(folder / sent[0], *sent[1:])
    figures = from_the_command_line(cli, tmp_path, folder / name, *arguments, settings)
    assert figures["snr_db"] > snr_db - 0.3
    if name == "ook.mat":
        assert figures["ber"] <= 0.05624  # 31 taps, by least squares on 200,000 symbols
    if name == "subcarrier_qpsk.mat":
        assert "17.4" in cli("process", "c.h5").out


def test_radio_over_fibre(samples, cli, tmp_path):
    path, traces = samples / "coherent/arof_10km_16QAM_28_3.mat", "dataToSave[1].I,dataToSave[1].Q"
    settings = table(path, column=2) + "[equaliser]\nwidely_linear = true\n"
    figures = from_the_command_line(cli, tmp_path, path, traces, 1e9, 1e9, settings)
    assert figures["snr_db"] > 19.4
    assert figures["tx_iq_skew_ps"] == pytest.approx(1000, abs=200)  # I leads by about a symbol
