import numpy as np
import pytest
import scipy.io
from scipy import special

import labdsp
from labdsp import DecodeError, SettingsError
from labdsp.analysis.gmi import gmi
from labdsp.coding.constellation import Constellation
from labdsp.systems.single_carrier.coherent.arrays import process_single_carrier

RATES = {"sample_rate_hz": 96e9, "symbol_rate_hz": 32e9, "roll_off": 0.2}
MIXING = np.array([[0.8, 0.6j], [0.6j, 0.8]])


def qam(levels=(-3, -1, 1, 3), count=8192, seed=0, p=None):
    axes = np.random.default_rng(seed).choice(levels, (2, 2 * count), p=p)
    return axes.astype(float).view(complex)


def link(symbols, snr_db=15, jones=MIXING, offset_hz=1.3e9, repeats=3, skip=5000):
    """A second link model, in numpy alone, at three samples a symbol."""
    rng = np.random.default_rng(1)
    spectrum = np.tile(np.fft.fft(symbols / symbols.std()), 3)
    edge = np.clip((np.abs(np.fft.fftfreq(spectrum.shape[1], 1 / 3)) - 0.4) / 0.2, 0, 1)
    field = jones @ np.tile(3 * np.fft.ifft(spectrum * np.cos(np.pi / 2 * edge)), repeats)[:, skip:]
    noise = rng.normal(size=(len(field), 2 * field.shape[1])).view(complex)
    field = field + noise * (1.5 / 10 ** (snr_db / 10)) ** 0.5
    return field * np.exp(2j * np.pi * offset_hz / 96e9 * np.arange(field.shape[1]))


@pytest.mark.parametrize(("swapped", "conjugated"), [(False, False), (True, False), (True, True)])
def test_it_finds_the_link_and_meets_theory(swapped, conjugated):
    sent = qam()
    field = link(sent, jones=MIXING[::-1] if swapped else MIXING)
    result = process_single_carrier(1e-9 * (field.conj() if conjugated else field).T, sent, **RATES)
    figures = result.figures
    assert (figures["swapped"], figures["conjugated"]) == (swapped, conjugated)
    assert figures["cfo_hz"] == pytest.approx(-1.3e9 if conjugated else 1.3e9, abs=1e5)
    assert figures["delay_s"] * 96e9 == pytest.approx(3 * 8192 - 5000, abs=1)
    assert figures["data_aided"]
    assert any("data-aided" in text for text in result.notes)
    assert not result.warnings
    for scheme in result.schemes.values():
        assert scheme.snr_db == pytest.approx(15, abs=0.15)
        assert scheme.count.ber == pytest.approx(3 / 8 * special.erfc(10**0.25), rel=0.2)
        assert scheme.gmi == pytest.approx(gmi(Constellation.qam(16), 15), abs=0.02)


def test_after_training_the_symbols_serve_only_to_count():
    sent = qam(count=16_384)
    field, other = link(sent, repeats=1, skip=0), sent.copy()
    other[:, 6000::40] *= -1
    right, wrong = (
        process_single_carrier(field, each, **RATES, training_symbols=4096)
        for each in (sent, other)
    )
    assert not right.figures["data_aided"]
    (note,) = right.notes
    assert "still fitted to the sent symbols" in note
    assert right.schemes["x"].count.bits <= 4 * (16_384 - 4096)
    assert right.schemes["x"].snr_db == pytest.approx(15, abs=0.25)
    assert wrong.schemes["x"].count.ber > 2 * right.schemes["x"].count.ber
    np.testing.assert_allclose(
        *(each.panels()[1].series["w11"] for each in (right, wrong)), atol=2e-3
    )


def test_one_polarization_a_late_one_and_shaped_or_turned_symbols():
    sent = qam()
    lone = process_single_carrier(link(sent, jones=np.array([[0, 1]]))[0], sent, **RATES)
    assert list(lone.schemes) == ["y"]
    late = process_single_carrier(link(np.stack([sent[0], np.roll(sent[1], 300)])), sent, **RATES)
    turned = qam((-1, 1)) * (1 + 1j)
    shaped = qam(p=[0.1, 0.4, 0.4, 0.1])
    results = [process_single_carrier(link(each), each, **RATES) for each in (turned, shaped)]
    for result in [lone, late, *results]:
        assert result.schemes["y"].snr_db == pytest.approx(15, abs=0.15)
    entropy = -4 * (0.1 * np.log2(0.1) + 0.4 * np.log2(0.4))
    assert results[1].schemes["y"].gmi == pytest.approx(entropy, abs=0.03)


def test_a_raw_capture_through_long_fibre_and_a_faulty_receiver():
    faults = {
        "osnr_db": 12,
        "length_km": 4000,
        "dgd_ps": 83,
        "linewidth_hz": 2e4,
        "transmitter": {"carrier_db": -60},
        "receiver": {"iq_gain": 1.2, "iq_phase_deg": 8},
        "scope": {"samples": 150_000, "sfo_ppm": -100, "skew_ps": [0, 30, 10, -20]},
    }
    capture = labdsp.simulate(
        labdsp.transmit(system="sc-coherent"), faults, rng=np.random.default_rng(0)
    )
    result = labdsp.process(capture, skew_ps=(0, 30, 10, -20))
    assert result.figures["length_km"] == pytest.approx(4000, abs=150)
    assert result.figures["sfo_ppm"] == pytest.approx(-100, abs=2)
    for scheme in result.schemes.values():
        assert scheme.snr_db == pytest.approx(12 + 10 * np.log10(12.5 / 6), abs=0.5)


def test_one_inverted_q_lane_is_put_right():
    sent = qam()
    field = link(sent)
    result = process_single_carrier(np.stack([field[0], field[1].conj()]), sent, **RATES)
    assert "they carry XI, XQ, YI, -YQ" in result.warnings[0]
    assert [each.snr_db for each in result.schemes.values()] == pytest.approx([15, 15], abs=0.15)


def test_refusals_name_their_cause():
    sent = qam()
    field = link(sent)
    dark = field * ((np.arange(field.shape[1]) // 2000) != 15)
    for received, symbols, error, cause in [
        (field, qam(seed=1), DecodeError, "not the known symbols"),
        (link(sent, -60), sent, DecodeError, "only noise"),
        (field[:, :9000], sent, DecodeError, "too short"),
        (dark, sent, DecodeError, "loss of lock"),
        (field.real * (1 + 1j), sent, DecodeError, "same signal"),
        (field.real[0, ::2].astype(str), sent, SettingsError, "must be numbers"),
        (field * np.nan, sent, SettingsError, "finite"),
        (field, field, SettingsError, "not square QAM"),
        (field, qam((-1, 1)).real + 1j * np.arange(8192), SettingsError, "not square QAM"),
        (field, sent[:, :100], SettingsError, "repeat a shorter"),
        (field, sent.reshape(4, -1), SettingsError, "one or two polarizations"),
    ]:
        with pytest.raises(error, match=cause):
            process_single_carrier(received, symbols, **RATES)


def test_every_layout_of_symbol_files_gives_the_same_reference(tmp_path):
    sent = qam(count=1025)
    np.save(tmp_path / "both.npy", sent.T)
    scipy.io.savemat(tmp_path / "s.mat", {"x": sent[0], "y": sent[1]})
    np.savetxt(tmp_path / "four.csv", sent.T.copy().view(float), delimiter=",")
    np.savetxt(tmp_path / "i.csv", sent.real.T, delimiter=",")
    np.savetxt(tmp_path / "q.csv", sent.imag.T, delimiter=",")

    def transmit(*files, **more):
        settings = {"symbol_rate_hz": 32e9, "symbols": files, **more}
        return labdsp.transmit(settings, system="sc-coherent", folder=tmp_path)

    for files in (
        [{"file": "both.npy"}],
        [{"file": "s.mat", "variable": name} for name in "xy"],
        [{"file": "four.csv"}],
        [{"file": "i.csv", "imaginary_file": "q.csv"}],
    ):
        made = transmit(*files)
        np.testing.assert_allclose(made.reference.arrays["symbols"], sent / sent.std(), rtol=1e-3)
        assert made.waveform.shape[1] % 64 == 0
    with pytest.raises(SettingsError, match="two of one length"):
        transmit({"file": "both.npy"}, {"file": "both.npy"})
    with pytest.raises(SettingsError, match="real numbers in one shape"):
        transmit({"file": "i.csv", "imaginary_file": "four.csv"})
    with pytest.raises(SettingsError, match="order is for random"):
        transmit({"file": "both.npy"}, order=16)


def test_a_clean_record_has_no_errors_at_its_ends_and_shows_the_documented_floor():
    sent = qam(np.arange(-15, 16, 2))
    result = process_single_carrier(link(sent, 100), sent, **RATES, taps=121)
    for scheme in result.schemes.values():
        assert scheme.count.errors == 0
        assert scheme.snr_db > 40
