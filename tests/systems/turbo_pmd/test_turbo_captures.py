from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import labdsp
from labdsp.analysis.path_bound import union_bound
from labdsp.errors import DecodeError, SettingsError
from labdsp.link.on_off import level_table
from labdsp.records import Capture
from labdsp.systems import get_system
from labdsp.systems.turbo_pmd.model import SymbolLink, osnr_db_of


def send(seed=0, **values):
    return labdsp.transmit({"block_bits": 10_000, **values}, system="turbo-pmd", seed=seed)


def record(transmission, seed=0, samples=150_000, scope=None, **link):
    link["scope"] = {"samples": samples, **(scope or {})}
    return labdsp.simulate(transmission, link, rng=np.random.default_rng(seed))


@pytest.fixture(scope="module")
def sent():
    return send()


@pytest.fixture(scope="module")
def good(sent):
    return record(sent)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 1000),
    dgd_ps=st.floats(0, 180),
    power_split=st.floats(0, 1),
    pulse=st.sampled_from(["half-sine", "nrz"]),
    rate=st.sampled_from([20e9, 25e9, 40e9, 50e9, 80e9]),
    ppm=st.floats(-100, 100),
)
def test_decodes_any_link_and_scope(sent, seed, rate, ppm, **link):
    scope = {"sample_rate_hz": rate, "sfo_ppm": ppm}
    result = labdsp.process(record(sent, seed, int(rate * 3e-6), scope, osnr_db=18, **link))
    assert result.figures["sfo_ppm"] == pytest.approx(ppm, abs=2)
    assert (result.schemes["turbo"].count.bits, result.schemes["turbo"].count.errors) == (18000, 0)


@pytest.mark.parametrize(("modulator", "amplifier"), [(1, 1), (-1, 1), (1, -1)])
def test_decodes_a_bench_that_shares_nothing_with_the_simulator(sent, modulator, amplifier):
    """NRZ, a Bessel receiver, thermal noise, a DC offset and either polarity, in time steps."""
    rng, fine = np.random.default_rng(1), 20
    power = np.repeat(np.tile(0.55 + modulator * 0.45 * sent.waveform[0], 3), fine)
    rays = np.sqrt([0.6 * power, 0.4 * np.roll(power, 23)])
    noise = 0.1 * rng.normal(size=(2, 2, len(power) // 4)).repeat(4, axis=2)
    current = ((rays + noise[0]) ** 2 + noise[1] ** 2).sum(axis=0)
    current = scipy.signal.lfilter(*scipy.signal.bessel(4, 0.75, norm="mag", fs=fine), current)
    step = fine * sent.sample_rate_hz / 40e9 * (1 - 70e-6)
    volts = np.interp(np.arange(54321.7, len(power) - 1, step), np.arange(len(power)), current)
    volts = amplifier * 0.03 * (volts + 0.05 * rng.normal(size=len(volts))) + 1.5
    capture = Capture(volts[None].astype(np.float32), 40e9, ("CH3",), (1.0,), (0.0,))
    result = labdsp.process(capture, sent.reference)
    assert result.figures["sfo_ppm"] == pytest.approx(-70, abs=2)
    assert result.schemes["bcjr"].count.errors > 0 == result.schemes["turbo"].count.errors
    assert result.warnings == ("lanes CH3 were taken as PD",)


@pytest.mark.parametrize(("dgd_bits", "osnr_db"), [(0, 8), (0.5, 10), (1.25, 15)])
def test_a_raw_capture_is_within_half_a_db_of_the_model(dgd_bits, osnr_db):
    link = {"osnr_db": osnr_db_of(osnr_db, 10e9), "dgd_ps": 100 * dgd_bits}
    result = labdsp.process(record(send(coded=False, block_bits=100_000), 0, 530_000, **link))
    model, rng = SymbolLink(settings={"coded": False}, dgd_bits=dgd_bits), np.random.default_rng(0)
    fewest, most = (model.run(osnr_db + each, rng).errors[0] for each in (0.5, -0.5))
    bcjr = result.schemes["bcjr"]
    assert fewest < bcjr.count.errors < most
    assert bcjr.soft_ber == pytest.approx(bcjr.count.ber, rel=0.15)


def test_the_best_instant_at_one_bit_of_dgd_makes_the_channel_duobinary():
    transmission = send(coded=False, block_bits=100_000, receiver={"sampling": "best"})
    capture = record(transmission, 0, 530_000, dgd_ps=100, osnr_db=osnr_db_of(15, 10e9))
    ber = labdsp.process(capture).schemes["bcjr"].count.ber
    at_centre = SymbolLink(settings={"coded": False}, dgd_bits=1).channel(15 - 0.5)
    duobinary = replace(at_centre, levels=level_table(np.array([0.5, 0.5]), 13))
    assert 0 < ber < union_bound(duobinary, "bcjr")


@pytest.mark.parametrize("memory", [1, 3, 4])
def test_other_memories(memory):
    capture = record(send(coded=False, receiver={"memory": memory}), dgd_ps=20, osnr_db=17)
    result = labdsp.process(capture)
    assert result.figures["channel_levels"].shape == (2, 2**memory)
    assert [scheme.count.errors for scheme in result.schemes.values()] == [0, 0, 0]


def test_reed_solomon_removes_the_floor():
    transmission = send(block_bits=50_000, precoder=False, fec={"family": "reed-solomon"})
    turbo = labdsp.process(record(transmission, 0, 520_000, osnr_db=13.7)).schemes["turbo"]
    assert turbo.count.errors > 0 == turbo.extra["post_fec_errors"]
    assert turbo.extra["frames"] == turbo.extra["words_by_byte_errors"].sum() == 2 * 22
    assert 0 < turbo.extra["most_byte_errors"] <= 8


def test_a_stalled_loop_is_a_figure(sent):
    turbo = labdsp.process(record(sent, osnr_db=9)).schemes["turbo"]
    assert turbo.extra["block_errors"] == turbo.extra["blocks"] == 2
    assert 0.05 < turbo.count.ber < 0.4


def test_the_payload_does_not_help_the_decoder():
    plain = send(precoder=False)
    arrays = {**plain.reference.arrays, "payload": plain.reference.arrays["payload"].copy()}
    arrays["payload"][-3:] ^= 1
    capture = record(plain, osnr_db=22)
    result = labdsp.process(capture, replace(plain.reference, arrays=arrays))
    assert result.schemes["turbo"].extra["errors_by_iteration"][-1] == 2 * 3


def spoiled(capture, how):
    samples = capture.samples.copy()
    if how == "noise":
        samples[:] = np.random.default_rng(0).normal(0, 20, samples.shape)
    elif how == "dark":
        samples[:, 20_000:45_000] = np.random.default_rng(0).normal(0, 2, 25_000)
    elif how == "gap":
        samples = np.delete(samples, np.s_[90_000:90_009], axis=1)
    else:
        samples = samples[:, : {"short": 60_000, "tiny": 10}[how]]
    return replace(capture, samples=samples)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("noise", "no symbol clock"),
        ("dark", "synchronisation was lost"),
        ("short", "too short"),
        ("tiny", "too short"),
    ],
)
def test_bad_records_give_no_figure(good, how, message):
    with pytest.raises(DecodeError, match=message):
        labdsp.process(spoiled(good, how))


def test_a_jump_of_the_clock_ends_the_count(good):
    result, whole = labdsp.process(spoiled(good, "gap")), labdsp.process(good)
    assert "longest steady part" in result.warnings[0]
    ber = whole.schemes["threshold"].count.ber
    assert result.schemes["threshold"].count.ber == pytest.approx(ber, rel=0.1)


def test_wrong_transmit_files_and_rates(good):
    reference = good.reference
    other_training = {**reference.arrays, "training": reference.arrays["training"][::-1]}
    for capture, wrong, message in [
        (good, send(seed=1).reference, "not the transmit file"),
        (good, send(group_bits=19).reference, "AWG rate of 11.1 GS/s"),
        (good, replace(reference, arrays=other_training), "transmit file may differ"),
        (good, replace(reference, arrays={}), "incomplete"),
        (replace(good, sample_rate_hz=12.5e9), reference, "needs a scope rate"),
    ]:
        with pytest.raises(DecodeError, match=message):
            labdsp.process(capture, wrong)


@given(st.integers(1024, 3000), st.integers(1, 40), st.booleans())
def test_waveforms_suit_an_awg(block_bits, group_bits, coded):
    transmission = send(
        block_bits=block_bits, group_bits=group_bits, coded=coded, training_bits=1024
    )
    samples = transmission.waveform.shape[1]
    assert samples % 64 == 0
    assert samples >= 4800
    assert transmission.markers.shape == (2, samples)
    assert set(np.unique(transmission.waveform)) == {-1, 1}
    facts = get_system("turbo-pmd").summarise(transmission)
    assert facts["raw_rate_bps"] * facts["code_rate"] == pytest.approx(10e9)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"feedback": 19}, "feedback"),
        ({"feedback": 7}, "same length"),
        ({"precoder": False, "doping_period": 4}, "needs the precoder"),
        ({"receiver": {"detector": "threshold"}}, "precoder = false"),
        ({"receiver": {"memory": 5}, "training_bits": 2000}, "training_bits"),
    ],
)
def test_bad_settings(values, message):
    with pytest.raises(SettingsError, match=message):
        send(**values)


def test_commands_and_the_warning_of_a_weak_code(cli, tmp_path):
    text = 'system = "turbo-pmd"\nblock_bits = 10000\nfeedback = 7\nfeed_forward = 5\n'
    (tmp_path / "tx.toml").write_text(text, encoding="utf-8")
    (tmp_path / "link.toml").write_text("[scope]\nsamples = 80000\n", encoding="utf-8")
    assert "period 3" in cli("tx-generate", "tx.toml").err
    assert cli("simulate", "link.toml", "-o", "c.h5").status == 0
    (row,) = cli("process", "c.h5", "--json", "--plot", "plots").lines
    assert [*row["schemes"]] == ["threshold", "sove", "bcjr", "turbo"]
    assert "period 3" in row["warnings"][0]
    assert (tmp_path / "plots/c.png").exists()
