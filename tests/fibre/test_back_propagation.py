import functools
import json
from dataclasses import replace

import numpy as np
import pytest

import labdsp
from labdsp.errors import SettingsError
from labdsp.settings import FibreSettings
from labdsp.systems.single_carrier import common
from tests import outside_fibre as outside

FIBRE = {"spans": 3, "span_km": 70, "launch_power_dbm": 8}


@functools.cache
def line(gamma=1.3):
    rng = np.random.default_rng(0)
    return outside.Line(rng, [70] * 3, 8, symbols=8192, baud=32e9, gamma=gamma, step_km=2.5)


def field(gamma=1.3, **options):
    return line(gamma).field(np.random.default_rng(1), 22, **{"periods": 2} | options)


def captured(samples):
    return outside.as_capture(samples, line().rate_hz, line().reference)


def snr_db(result):
    return np.mean([each.snr_db for each in result.schemes.values()])


def undone(capture, **changes):
    return labdsp.process(capture, settings={"fibre": FIBRE | {"steps_per_span": 6} | changes})


def test_it_is_off_unless_it_is_asked_for():
    capture = captured(field())
    plain, described = labdsp.process(capture), labdsp.process(capture, **FIBRE)
    assert "back_propagation" not in described.figures
    assert (snr_db(described), described.warnings) == (pytest.approx(snr_db(plain), abs=0.02), ())


def best_db(faulty=captured, **options):
    """The linear fibre's SNR, less what the noise costs by going back through the Kerr effect.

    That effect is cubic, so it adds three times its own share of the signal to the noise.
    """
    linear, kerr = (snr_db(labdsp.process(faulty(field(x, **options)))) for x in (0, 1.3))
    return linear - 10 * np.log10(1 + 3 * (10 ** (-kerr / 10) - 10 ** (-linear / 10)))


@pytest.mark.parametrize("error_db", [-3, 4])
def test_it_restores_the_snr_of_a_linear_fibre_and_measures_the_coefficient(error_db):
    result = undone(captured(field()), launch_power_dbm=8 + error_db)
    figures = result.figures["back_propagation"]
    assert snr_db(result) == pytest.approx(best_db(), abs=0.15)
    assert figures["gamma_per_w_km"] * 10 ** (error_db / 10) == pytest.approx(1.3, rel=0.06)
    linear_db = np.mean([each["snr_db"] for each in figures["linear"].values()])
    assert figures["snr_gain_db"] == pytest.approx(snr_db(result) - linear_db, abs=0.01)
    assert figures["snr_gain_db"] > 3
    assert any("tuned" in note for note in result.notes)


def test_on_a_linear_link_it_costs_nothing():
    figures = undone(captured(field(0))).figures["back_propagation"]
    assert abs(figures["snr_gain_db"]) < 0.05
    assert figures["gamma_scale"] < 0.05


def with_iq_errors(samples):
    late = np.exp(-2j * np.pi * np.fft.fftfreq(samples.shape[1], 1 / line().rate_hz) * 4e-12)
    q = 1.2 * (samples.imag * np.cos(0.15) + samples.real * np.sin(0.15))
    return samples.real + 1j * np.fft.ifft(np.fft.fft(q) * late).real + 0.3


def with_dark_start(samples):
    dark = np.random.default_rng(0).normal(0, 0.01, (2, 18_000)).view(complex)
    return np.hstack([dark, samples])


@pytest.mark.parametrize(
    ("faulty", "cfo_hz"),
    [
        (lambda x: captured(x.conj()), -9e9),
        (lambda x: captured(with_iq_errors(x)), 3e8),
        (lambda x: captured(with_dark_start(x)), 3e8),
        pytest.param(
            lambda x: replace(captured(x), channels=("XI", "YI", "XQ", "YQ")),
            3e8,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["inverted and far off", "IQ errors", "dark start", "crossed lanes"],
)
def test_the_faults_of_a_bench_do_not_lessen_the_gain(faulty, cfo_hz):
    result = undone(faulty(field(cfo_hz=cfo_hz)))
    assert snr_db(result) == pytest.approx(best_db(faulty, cfo_hz=cfo_hz), abs=0.15)


@pytest.mark.slow
def test_every_piece_of_a_long_record_is_back_propagated(monkeypatch):
    capture = captured(field(periods=7))
    whole = undone(capture)
    monkeypatch.setattr(common, "_PIECE_SYMBOLS", 1 << 14)
    cut = undone(capture)
    assert cut.figures["pieces"] > whole.figures["pieces"]
    assert snr_db(cut) == pytest.approx(snr_db(whole), abs=0.1)


@pytest.mark.slow
def test_the_filter_helps_where_steps_are_few():
    plain, filtered = (
        undone(captured(field()), steps_per_span=1, low_pass=x) for x in (False, True)
    )
    assert plain.figures["back_propagation"]["low_pass_hz"] is None
    assert 2e9 < filtered.figures["back_propagation"]["low_pass_hz"] < 32e9
    assert snr_db(filtered) > snr_db(plain) + 0.3


@pytest.mark.slow
@pytest.mark.parametrize("is_inverted", [False, True])
def test_it_gains_on_ofdm(is_inverted):
    sent = labdsp.transmit({"period_s": 1e-6, "schemes": ["uncoded", "silver"]})
    capture = outside.carried(sent, np.random.default_rng(2), [100] * 5, 2, 20, 4e8)
    capture.samples[1::2] *= -1 if is_inverted else 1
    result = undone(capture, spans=5, span_km=100, launch_power_dbm=2, steps_per_span=2)
    assert result.figures["back_propagation"]["snr_gain_db"] > 3
    assert result.figures["back_propagation"]["gamma_scale"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_it_gains_on_the_one_lane_of_a_heterodyne_receiver():
    sent = labdsp.transmit({"pairs": 4096}, system="sc-alamouti")
    capture = outside.carried(sent, np.random.default_rng(2), [100] * 3, 6, 22, 9e9)
    capture = labdsp.Capture(
        capture.samples[:1], capture.sample_rate_hz, ("PD",), (1,), (0,), reference=sent.reference
    )
    result = undone(capture, span_km=100, launch_power_dbm=6, steps_per_span=2)
    assert result.figures["back_propagation"]["snr_gain_db"] > 0.3


def test_plain_arrays_can_be_back_propagated():
    result = labdsp.process_single_carrier(
        field(),
        line().reference.arrays["symbols"],
        sample_rate_hz=line().rate_hz,
        symbol_rate_hz=line().baud,
        fibre=FibreSettings(**FIBRE, steps_per_span=6),
    )
    assert snr_db(result) == pytest.approx(best_db(), abs=0.15)


@pytest.mark.slow
def test_it_gains_on_digital_subcarriers():
    settings = {"subcarriers": 2, "symbol_rate_hz": 5e9, "order": 16, "period_symbols": 4096}
    sent = labdsp.transmit(settings, system="sc-coherent")
    capture, faint = (
        outside.carried(sent, np.random.default_rng(2), [100] * 4, x, 22, 4e8) for x in (3, -30)
    )
    result = undone(capture, spans=4, span_km=100, launch_power_dbm=3, steps_per_span=2)
    assert snr_db(labdsp.process(capture)) + 2 < snr_db(result)
    assert snr_db(result) == pytest.approx(snr_db(labdsp.process(faint)), abs=0.2)
    assert result.figures["back_propagation"]["gamma_scale"] == pytest.approx(1, abs=0.1)


def test_a_record_without_the_field_stays_linear_and_says_so():
    sent = labdsp.transmit(system="dd-ofdm")
    result = undone(labdsp.simulate(sent, {"scope": {"samples": 500_000}}, rng=0))
    assert "back_propagation" not in result.figures
    assert ["has no effect on dd-ofdm" in each for each in result.warnings].count(True) == 1


@pytest.mark.parametrize(
    ("changes", "is_wrong"),
    [
        ({"span_km": [60, 70, 80]}, False),
        ({"span_km": 73}, False),
        ({"spans": 4}, True),
        ({"spans": 2}, True),
        ({"dispersion_ps_nm_km": 4}, True),
        ({"dispersion_ps_nm_km": 0}, True),
    ],
)
def test_a_length_that_the_record_contradicts_is_a_warning(changes, is_wrong):
    result = labdsp.process(captured(field()), settings=FibreSettings(**FIBRE | changes))
    assert any("contradicts the described fibre" in x for x in result.warnings) == is_wrong
    assert result.figures["length_km"] == pytest.approx(210, abs=10)


def test_the_search_starts_from_the_described_length():
    rng = np.random.default_rng(3)
    sent = labdsp.transmit(
        {"symbol_rate_hz": 32e9, "roll_off": 0, "period_symbols": 4096}, system="sc-coherent"
    )
    link = {"length_km": 800, "osnr_db": 20, "scope": {"sample_rate_hz": 80e9, "samples": 60_000}}
    result = labdsp.process(labdsp.simulate(sent, link, rng=rng), spans=10, span_km=80)
    assert result.figures["length_km"] == pytest.approx(800, abs=2)


@pytest.mark.parametrize(
    ("fibre", "message"),
    [
        ({"steps_per_span": 2}, "not described"),
        ({"spans": 3, "span_km": 70, "steps_per_span": 2}, "launch_power_dbm"),
        ({"spans": 3, "span_km": [70, 80]}, "do not divide"),
        ({"spans": 3, "span_km": 70, "circulations": 2}, "do not divide"),
        ({"spans": 300, "span_km": 300}, "length of one span"),
        (FIBRE | {"step_per_span": 2}, "did you mean 'steps_per_span'"),
        (FIBRE | {"steps_per_span": 1.5}, "whole number"),
    ],
)
def test_a_bad_description_is_refused(fibre, message):
    with pytest.raises(SettingsError, match=message):
        labdsp.process(captured(field()), settings={"fibre": fibre})


def test_the_report_compares_it_with_the_linear_receiver(cli, tmp_path):
    (tmp_path / "night").mkdir()
    for n in range(3):
        capture = line().capture(np.random.default_rng(n), periods=1.5)
        labdsp.write_capture(f"night/{n}.h5", replace(capture, metadata={"fibre": FIBRE}))
    run = cli("process", "night", "--jobs", 1, "--set", "fibre.steps_per_span=2")
    assert (run.status, run.out.count("back-propagation, 2 steps a span: +")) == (0, 3)
    gains_db = labdsp.read_results("night")["back_propagation.snr_gain_db"]
    summary = json.loads(cli("report", "night", "--json").out)
    entries = [each for each in summary["comparison"] if each["figure"] == "snr_db"]
    entries = [each for each in entries if each["scheme"] in ("x", "y")]
    assert [(each["paired"], each["captures"]) for each in entries] == [(True, 3)] * 2
    assert np.mean([x["difference"] for x in entries]) == pytest.approx(gains_db.mean(), abs=0.02)
    assert summary["captures"] == 3
