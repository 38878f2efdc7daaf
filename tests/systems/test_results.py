"""What every system's result holds, on the stored captures."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import labdsp
from labdsp.report.sample import Sample
from labdsp.report.statistics import describe
from labdsp.systems import get_system

FIXTURES = Path(__file__).parents[1] / "fixtures"
PINNED = json.loads(Path(__file__).with_name("pinned_figures.json").read_text(encoding="utf-8"))


@functools.cache
def decoded(name):
    return labdsp.process(FIXTURES / name)


@pytest.mark.parametrize("name", PINNED)
def test_the_figures_of_stored_captures_stay(name):
    schemes = decoded(name).to_json()["schemes"]
    for scheme, pinned in PINNED[name].items():
        found = {key: schemes[scheme][key] for key in pinned}
        assert found == pytest.approx(pinned, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("name", PINNED)
def test_the_arrays_give_the_figures_again(name):
    result = decoded(name)
    for scheme, figures in result.to_json()["schemes"].items():
        llr, sent = result.llr(scheme), result.sent_bits(scheme)
        assert llr.shape == sent.shape == (figures["bits"],)
        wrong = np.count_nonzero((llr > 0) != sent)
        assert wrong == pytest.approx(figures["errors"], rel=0.05, abs=3)
        if figures["gmi"] is not None:
            loss = np.logaddexp(0, (1 - 2.0 * sent) * llr).mean() / np.log(2)
            assert 1 - loss == pytest.approx(figures["ngmi"], abs=1e-3)
        assert np.isfinite(result.symbols(scheme)).all()
    assert np.isfinite(result.channel()).all()


@pytest.mark.parametrize("system", ["pt-ofdm", "sc-coherent", "sc-alamouti", "dd-ofdm", "dmt"])
def test_the_net_rate_is_the_ngmi_times_the_rate_of_the_sent_bits(system):
    sent = labdsp.transmit(system=system)
    bits = get_system(system).sent(sent.reference).sent_bits
    line_bps = sum(map(len, bits.values())) * sent.sample_rate_hz / sent.waveform.shape[1]
    result = labdsp.process(labdsp.simulate(sent, {"scope": {"samples": 460_000}}, rng=0))
    for name, figures in result.to_json()["schemes"].items():
        share = 0.5 if name in "xy" else 1
        assert figures["net_rate_bps"] == pytest.approx(share * line_bps * figures["ngmi"])


def test_symbols_are_in_the_order_of_the_bits(capture):
    result = labdsp.process(capture)
    axes, sent = result.symbols("uncoded").view(np.float32), result.sent_bits("uncoded")
    error = axes - (2.0 * sent - 1) / np.sqrt(2)
    evm = result.schemes["uncoded"].extra["evm_percent"]
    assert 100 * np.sqrt(2 * np.mean(error**2)) == pytest.approx(evm, rel=0.02)
    assert result.channel().shape == (len(result.figures["subcarriers"]), 2, 2)
    assert result.phase_track().ndim == 1


def test_a_result_prints_as_a_short_table_and_plots(capture):
    result = labdsp.process(capture)
    assert len(repr(result)) < 800
    assert str(result.schemes["silver"].count.errors) in repr(result)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    page = labdsp.Result({"<b>": result.schemes["silver"]}, {}, ("<i>",))._repr_html_()
    assert "<table>" in page
    assert "<b>" not in page
    assert "<i>" not in page
    with pytest.raises(labdsp.SettingsError, match="silver"):
        result.llr("silvr")


@pytest.mark.parametrize("name", [name for name in PINNED if "sc-" in name])
def test_soft_q_follows_the_snr_where_no_error_is_counted(name):
    for scheme in decoded(name).to_json()["schemes"].values():
        ber = special.ndtr(-(10 ** (scheme["snr_db"] / 20))) * (2 if "alamouti" in name else 1)
        assert scheme["errors"] == 0
        assert scheme["q_soft_db"] == pytest.approx(20 * np.log10(-special.ndtri(ber)), abs=0.05)


def test_scattered_errors_of_one_turbo_block_are_no_burst():
    sent = labdsp.transmit({"precoder": False}, system="turbo-pmd")
    count = labdsp.process(labdsp.simulate(sent, {"osnr_db": 13}, rng=0)).schemes["turbo"].count
    assert count.errors > 20
    assert count.burst < 8


def test_a_bound_is_the_same_in_a_report_as_for_one_capture():
    figures = decoded("format-1/captures/pt-ofdm.h5").to_json()
    reported = describe(Sample([figures] * 3, {}), 1e-3, {})["schemes"]["silver"]
    for key in ("q_db_mean", "q_db_p1", "q_db_p50"):
        assert reported[key] == pytest.approx(figures["schemes"]["silver"]["q_db_low"])
