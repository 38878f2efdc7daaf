import itertools
from dataclasses import replace

import numpy as np
import pytest

import labdsp


def edited(capture, edit):
    samples = capture.samples.astype(np.float32)
    edit(samples, np.random.default_rng(0).standard_normal(samples.shape))
    return replace(capture, samples=samples)


def put(where, value):
    return lambda samples, noise: samples.__setitem__(where, value(samples, noise))


FAULTS = {
    "noise only": put(np.s_[:], lambda s, n: 20 * n),
    "lane XQ is dead": put(1, lambda s, n: 3),
    "lane YI is dark": put(2, lambda s, n: n[0]),
    "lanes YI and YQ are dark": put(np.s_[2:], lambda s, n: n[:2]),
    "lanes XI and XQ are not an I and a Q": put(1, lambda s, n: s[0]),
    "lane YQ holds 1 NaN": put((3, 77), lambda s, n: np.nan),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_record_is_refused_by_its_cause(capture, message):
    with pytest.raises(labdsp.DecodeError, match=message):
        labdsp.process(edited(capture, FAULTS[message]))


@pytest.mark.parametrize(
    ("edit", "share"),
    [
        (put(np.s_[:, 250_000:], lambda s, n: n[:, 250_000:]), 0.625),
        (put(np.s_[:, 220_000:-5000], lambda s, n: s[:, 225_000:]), 0.55),
    ],
    ids=["dark", "jump"],
)
def test_a_signal_that_drops_out_or_jumps_is_counted_until_then(capture, edit, share):
    result, whole = labdsp.process(edited(capture, edit)), labdsp.process(capture)
    assert share - 0.04 < result.figures["used_fraction"] <= share
    ber = whole.schemes["uncoded"].count.ber
    assert result.schemes["uncoded"].count.ber == pytest.approx(ber, rel=0.15)


@pytest.mark.parametrize("length", [0, 10, 100_000])
def test_a_short_record_is_refused(capture, length):
    with pytest.raises(labdsp.DecodeError, match="too short"):
        labdsp.process(capture.cut(0, length))


@pytest.mark.parametrize(
    "other",
    [
        {"seed": 1},
        {"settings": {"iq": True}},
        {"settings": {"qam": 16}},
        {"settings": {"cyclic_prefix": 20}},
        {"settings": {"frame_symbols": 32}},
        {"settings": {"data_subcarriers": 190}},
        {"settings": {"sample_rate_hz": 10e9}},
        {"settings": {"schemes": ["uncoded", "golden", "silver", "alamouti"]}},
    ],
    ids=str,
)
def test_the_wrong_transmit_file_is_refused(capture, other):
    with pytest.raises(labdsp.DecodeError, match="transmit file"):
        labdsp.process(capture, labdsp.transmit(**other).reference)


def test_a_dark_awg_output_is_refused(transmission):
    half = replace(transmission, waveform=transmission.waveform * np.float32([[1], [0]]))
    capture = labdsp.simulate(half, {"scope": {"samples": 300_000}}, rng=np.random.default_rng(0))
    with pytest.raises(labdsp.DecodeError, match="transmitter's Y polarization is dark"):
        labdsp.process(capture)


def test_clipping_is_a_warning(capture):
    assert not labdsp.process(capture).warnings
    result = labdsp.process(edited(capture, put(0, lambda s, n: s[0].clip(-55, 55))))
    assert [warning[:19] for warning in result.warnings] == ["lane XI is clipping"]


def test_a_wrong_length_is_a_warning(capture):
    assert "dispersion is left" in labdsp.process(capture, length_km=0).warnings[0]


# With two outputs and no offset, crossed lanes are a valid channel; `process` warns of that.
@pytest.mark.parametrize(
    ("iq", "cfo_hz"), [(True, 0), *itertools.product([False, True], [50e6, 1.7e9, -3e9])]
)
@pytest.mark.parametrize("order", [[0, 2, 1, 3], [0, 3, 2, 1]])
def test_lanes_in_the_wrong_pairs_are_put_right(iq, cfo_hz, order):
    link = {"osnr_db": 15, "cfo_hz": cfo_hz, "scope": {"samples": 250_000}}
    capture = labdsp.simulate(labdsp.transmit({"iq": iq}), link, rng=np.random.default_rng(1))
    result = labdsp.process(replace(capture, samples=capture.samples[order]))
    assert "miswired" in result.warnings[0]
    assert result.figures["pdl_db"] == pytest.approx(3, abs=0.15)
    assert result.schemes["silver"].count.ber < 1e-4


def test_a_rate_in_gigasamples_is_named(capture):
    with pytest.raises(labdsp.DecodeError, match="sample_rate_hz"):
        labdsp.process(replace(capture, sample_rate_hz=50))


@pytest.mark.parametrize(("cfo_hz", "warned"), [(19e6, True), (30e6, False)])
def test_an_offset_too_small_to_check_the_pairing_is_a_warning(transmission, cfo_hz, warned):
    link = {"cfo_hz": cfo_hz, "scope": {"samples": 250_000}}
    result = labdsp.process(labdsp.simulate(transmission, link, rng=0))
    assert any("crossed lanes" in warning for warning in result.warnings) == warned
