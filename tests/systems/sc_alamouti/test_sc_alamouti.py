import dataclasses

import numpy as np
import pytest
from scipy import signal, special

import labdsp
from labdsp import DecodeError, SettingsError
from labdsp.studies.alamouti_link import Model, theory_snr_db

OSNR_TO_SNR_DB = 10 * np.log10(12.5 / 6)


def transmit(seed=0, **settings):
    return labdsp.transmit({"pairs": 4096} | settings, system="sc-alamouti", seed=seed)


def simulate(sent, samples=150_000, **link):
    link["scope"] = {"samples": samples} | link.get("scope", {})
    return labdsp.simulate(sent, link, rng=np.random.default_rng(1))


def penalty_db(result, snr_db):
    wrong = (1 - np.sqrt(1 - 2 * result.schemes["alamouti"].count.ber)) / 2
    return snr_db - 10 * np.log10(4 * special.erfcinv(2 * wrong) ** 2)


@pytest.fixture(scope="module")
def sent():
    return transmit()


@pytest.fixture(scope="module")
def record(sent):
    return simulate(sent)


@pytest.mark.parametrize(("if_hz", "gain", "ppm"), [(4.1e9, 3e-3, 100), (-7.7e9, -40.0, -100)])
def test_a_second_link_model_decodes_near_theory(sent, if_hz, gain, ppm):
    """Built with scipy alone: 48 GS/s, read at a rate that is wrong by the clock's offset."""
    rng, snr_db = np.random.default_rng(0), 11.5
    drive = signal.resample(sent.waveform.astype(float), 4 * sent.waveform.shape[1], axis=1)
    x, y = np.tile(drive[0::2] + 1j * drive[1::2], 8)[:, 12_345:]
    field = (0.6 * x + 0.8j * y) / x.std()
    field += rng.normal(size=(len(x), 2)).view(complex)[:, 0] * (4 / 10 ** (snr_db / 10)) ** 0.5
    current = gain * ((field * np.exp(2j * np.pi * if_hz / 48e9 * np.arange(len(x)))).real + 1)
    rate_hz = 48e9 * (1 + ppm * 1e-6)
    capture = labdsp.Capture(np.float32([current]), rate_hz, ("CH3",), (1.0,), (0.0,))
    result = labdsp.process(capture, sent.reference)
    assert -0.2 < penalty_db(result, snr_db) < 0.3
    assert result.figures["cfo_hz"] == pytest.approx(if_hz * rate_hz / 48e9, abs=1e5)
    assert result.figures["sfo_ppm"] == pytest.approx(ppm, abs=1)
    scheme = result.schemes["alamouti"]
    assert scheme.snr_db == pytest.approx(snr_db - 3.01, abs=0.25)
    assert scheme.soft_ber == pytest.approx(scheme.count.ber, rel=0.15)


def test_a_raw_capture_is_within_half_a_decibel_of_the_model(sent):
    rng, state = np.random.default_rng(0), (0.6, 0.3)
    model = Model.draw(64, rng)
    detected = model.detect(11.2, 1e-4, state, rng)
    ideal = model.decode(detected, 3e-4, 0.3, published=False, recover=True).count
    link = {"linewidth_hz": 6e5, "polarization_deg": np.degrees(state).tolist()}
    raw = labdsp.process(simulate(sent, 400_000, osnr_db=11.2 - OSNR_TO_SNR_DB, **link))
    assert penalty_db(raw, 11.2) == pytest.approx(11.2 - theory_snr_db(ideal.ber), abs=0.5)


def test_known_pairs_hold_a_link_that_loses_lock_without_them():
    link = {"osnr_db": 8.5, "linewidth_hz": 3e6, "polarization_deg": [35, 0], "samples": 1_000_000}
    result = labdsp.process(simulate(transmit(pairs=16_384), **link))
    assert result.figures["recoveries"] > 0
    assert result.schemes["alamouti"].count.ber < 0.025
    with pytest.raises(DecodeError, match=r"loss of lock .* exchanged"):
        labdsp.process(simulate(transmit(pairs=16_384, known_pair_spacing=0), **link))


def test_the_payload_serves_only_to_count(sent, record):
    payload = sent.reference.arrays["payload"].copy()
    payload[0, ::20] ^= 1
    other = dataclasses.replace(
        sent.reference, arrays={**sent.reference.arrays, "payload": payload}
    )
    right, wrong = labdsp.process(record), labdsp.process(record, other)
    assert wrong.schemes["alamouti"].count.ber > right.schemes["alamouti"].count.ber + 0.01
    assert wrong.figures == right.figures
    assert wrong.schemes["alamouti"].snr_db == right.schemes["alamouti"].snr_db


def test_fec_corrects_what_the_count_finds():
    coded = transmit(fec={"family": "bch", "n": 255, "k": 191})
    scheme = labdsp.process(simulate(coded, osnr_db=9.5)).schemes["alamouti"]
    assert scheme.count.errors > 50
    assert scheme.extra["frames"] > 50
    assert scheme.extra["post_fec_errors"] == 0


def test_refusals_name_their_cause(sent, record):
    gap = record.samples.copy()
    gap[:, 100_000:106_000] = np.random.default_rng(0).normal(0, 25, 6000)
    for capture, reference, cause in [
        (simulate(sent, osnr_db=-60), None, "only noise"),
        (simulate(sent, if_hz=2.8e9), None, "own image"),
        (record.cut(0, 5000), None, "too short"),
        (record.cut(0, 12_000), None, "too short|longer than its period"),
        (record, transmit(seed=1).reference, "payload does not"),
        (dataclasses.replace(record, samples=gap), None, "loss of lock"),
        (dataclasses.replace(record, sample_rate_hz=20e9), None, "sample rate is wrong"),
        (dataclasses.replace(record, sample_rate_hz=10e9), None, "cannot hold"),
    ]:
        with pytest.raises(DecodeError, match=cause):
            labdsp.process(capture, reference)


@pytest.mark.parametrize(
    "settings",
    [
        {"known_pair_spacing": 1},
        {"pairs": 1100},
        {"equaliser": {"taps": 16}},
        {"sample_rate_hz": 6e9},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(SettingsError, match=next(iter(settings))):
        transmit(**settings)


@pytest.mark.parametrize("rate_hz", [12e9, 25e9, 7e9])
def test_the_waveform_is_seamless_and_suits_an_awg(rate_hz):
    waveform = transmit(sample_rate_hz=rate_hz).waveform
    assert waveform.shape[1] % 64 == 0
    assert np.abs(waveform).max() == 1
    power = np.abs(np.fft.rfft(waveform)) ** 2
    assert (
        power[:, np.fft.rfftfreq(waveform.shape[1], 1 / rate_hz) > 3.3e9].sum()
        < 1e-10 * power.sum()
    )


def test_from_the_command_line(cli, tmp_path):
    (tmp_path / "link.toml").write_text("[scope]\nsamples = 200_000\n")
    facts = cli("tx-generate", "--system", "sc-alamouti", "--json").lines[0]
    assert facts["net_rate_bps"] == pytest.approx(12e9 * 15 / 16 * 63 / 64)
    assert cli("simulate", "link.toml", "--tx", "tx.h5", "-o", "c.h5").status == 0
    (row,) = cli("process", "c.h5", "--json", "--plot", "plots").lines
    assert row["if_hz"] == pytest.approx(5e9, abs=1e6)
    assert row["schemes"]["alamouti"]["q_db"] > 8.5
    assert list((tmp_path / "plots").glob("*.png"))
