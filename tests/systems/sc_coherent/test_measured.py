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
