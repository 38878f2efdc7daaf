"""Direct detection, on links that are not labdsp's."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import optimize, special

import labdsp
from labdsp import DecodeError, SettingsError, process_single_carrier
from labdsp.coding.prbs import prbs
from labdsp.coding.trellis import bcjr
from labdsp.dsp.pam_equaliser import PamEqualiser
from labdsp.dsp.volterra import VolterraTerms
from tests.outside_direct import IMDD_RATES, SPACED, imdd_task, through

KINDS = ("dfe", "volterra", "mlse")
OOK, PAM4 = np.array([-1.0, 1]), np.array([-3.0, -1, 1, 3])


@pytest.fixture
def rng(request):
    return np.random.default_rng(list(request.node.name.encode()))


def decode(received, sent, **more):
    result = process_single_carrier(received, sent, **(SPACED | more))
    return result.to_json()["schemes"]["x"] | {"warnings": " ".join(result.warnings)}


@pytest.mark.parametrize("oversampling", [1, 2])
def test_the_filter_is_the_sum_of_its_products(rng, oversampling):
    symbols = int(rng.integers(1100, 2500))
    signal, equalised = rng.normal(size=symbols * oversampling), rng.normal(size=symbols)
    taps = [np.roll(signal, -n)[::oversampling] for n in range(-2, 3)]
    near = [np.roll(signal[::oversampling], -n) for n in range(-2, 2)]
    after = [np.roll(equalised, -n) for n in range(-1, 2)]
    products = [
        np.prod(each, axis=0)
        for rows, order in ((near, 2), (after, 3))
        for each in itertools.combinations_with_replacement(rows, order)
    ]
    table = np.array([np.ones(symbols), *taps, *products]).T[5:-5]
    expansion = VolterraTerms(5, oversampling, 4, 3).of(signal, equalised)
    weights = rng.normal(size=table.shape[1])
    assert expansion.at(np.arange(5, symbols - 5)) == pytest.approx(table, abs=1e-4)
    assert expansion.filtered(weights, 5, symbols - 5) == pytest.approx(table @ weights, abs=1e-3)


def test_the_trellis_gives_the_llrs_of_a_search_of_all_sequences(rng):
    values, priors = np.array([-3.0, -1, 3, 1]), np.array([0.1, 0.4, 0.2, 0.3])
    sent = rng.choice(4, 4000, p=priors)
    received, terms = through(values[sent], [1, 0.7], 1.2, rng), VolterraTerms(3, 1)
    fitted = PamEqualiser.fit(terms.of(received), sent, np.arange(2, 3990), values, 1, True)
    short = terms.of(received[:6])
    found = fitted.by_trellis(short, 0, 6, priors).llr
    paths = np.array(list(itertools.product(range(4), repeat=7)))
    logs = fitted.branches.log_likelihoods(short.filtered(fitted.forward, 0, 6))
    scores = logs[4 * paths[:, 1:] + paths[:, :-1], np.arange(6)] + np.log(priors[paths[:, 1:]])
    for bit, symbol in np.ndindex(2, 6):
        is_one = paths[:, symbol + 1] >> 1 - bit & 1 == 1
        one, zero = (scores.sum(axis=1)[x].max() for x in (is_one, ~is_one))
        assert found[bit, symbol] == pytest.approx(one - zero, abs=0.01)


def test_blocks_of_the_trellis_agree_with_one_unbroken_bcjr(rng):
    sent = rng.integers(2, size=int(rng.integers(11_000, 14_000)))
    signal = VolterraTerms(9, 1).of(through(OOK[sent], [0.5, 0.7, 0.5], 0.4, rng))
    fitted = PamEqualiser.fit(signal, sent, np.arange(5, 5000), OOK, 3, True)
    metrics = fitted.branches.log_likelihoods(signal.filtered(fitted.forward, 0, len(sent))).T
    (whole,) = bcjr(3, [8], np.zeros((1, len(sent))), metrics, "max-log")
    (found,) = fitted.by_trellis(signal, 700, len(sent), np.full(2, 0.5)).llr
    assert found == pytest.approx(whole[700:], abs=1e-3)


def test_feedback_and_the_trellis_meet_their_theory(rng):
    sent, response, deviation = rng.choice(OOK, 150_000), [0.6, 0.8], 0.33
    received = np.roll(through(sent, response, deviation, rng), rng.integers(len(sent)))
    linear, dfe, mlse = (decode(received, sent, kind=x) for x in ("linear", "dfe", "mlse"))
    snr = np.abs(np.fft.fft(response, 512)) ** 2 / deviation**2
    salz = np.exp(np.log1p(snr).mean()) - 1  # the SNR with perfect feedback
    assert linear["snr_db"] == pytest.approx(10 * np.log10(1 / np.mean(1 / (1 + snr)) - 1), abs=0.1)
    assert (dfe["snr_linear_db"], dfe["ber_linear"]) == pytest.approx(
        (linear["snr_db"], linear["ber"])
    )
    # Its own wrong decisions spread, so it must do clearly worse than perfect feedback.
    assert 1.3 < dfe["ber"] / special.ndtr(-(salz**0.5)) < 3
    assert special.ndtr(-1 / deviation) < mlse["ber"] < dfe["ber"] / 2
    for each in (dfe, mlse):
        assert each["q_soft_db"] == pytest.approx(each["q_db"], abs=0.2)
        assert "learnt" not in each["warnings"]


def test_the_pam4_benchmark_reaches_17_db(rng):
    sent, current, spaced = imdd_task(rng)
    for received, rates in ((current, IMDD_RATES), (spaced, SPACED)):
        for cubic in (None, 0):
            found = decode(received, sent, kind="volterra", cubic_symbols=cubic, **rates)
            assert found["snr_db"] > 17 > 15.2 > found["snr_linear_db"]
            assert found["ber"] < 1.4e-3
            assert "read too well" not in found["warnings"]


def test_thresholds_follow_the_levels_and_their_noise(rng):
    ranks = rng.integers(4, size=200_000)
    means, deviations = np.array([0, 1, 2.4, 3.7]), np.array([0.08, 0.17, 0.24, 0.28])
    found = decode(means[ranks] + deviations[ranks] * rng.normal(size=len(ranks)), PAM4[ranks])

    def wrong(threshold, low):
        pair = slice(low, low + 2)
        return special.ndtr((means[pair] - threshold) * [1, -1] / deviations[pair]).sum() / 8

    best = sum(
        optimize.minimize_scalar(wrong, bounds=means[n : n + 2], args=(n,)).fun for n in range(3)
    )
    assert found["ber"] == pytest.approx(best, rel=0.1)
    assert found["q_soft_db"] == pytest.approx(found["q_db"], abs=0.15)
    steps = np.diff(found["levels"])
    assert steps / steps[0] == pytest.approx(np.diff(means), rel=0.01)
    assert found["level_deviations"] / steps[0] == pytest.approx(deviations, rel=0.03)


def test_a_large_filter_gains_nothing_from_noise(rng):
    sent = rng.choice(OOK, 5000)
    received = through(sent, [1], 0.7, rng)
    found = decode(received, sent, kind="volterra", quadratic_symbols=21, cubic_symbols=0)
    assert found["snr_db"] < 10 * np.log10(1 / np.var(received - sent))
    assert found["ber"] > np.mean(np.sign(received) != sent)


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_training_the_sent_symbols_decide_nothing(rng, kind):
    sent = rng.choice(PAM4, 12_000)
    received, wrong = through(sent, [1, 0.5], 0.4, rng), sent.copy()
    wrong[6000::50] *= -1
    right, other = (
        process_single_carrier(received, x, kind=kind, training_symbols=4000, **SPACED)
        for x in (sent, wrong)
    )
    assert 7900 < right.schemes["x"].count.bits / 2 <= 8000
    assert np.array_equal(right.signals().decided_bits["x"], other.signals().decided_bits["x"])
    errors = right.signals().decided_bits["x"] != right.signals().sent_bits["x"]
    assert errors.sum() == right.schemes["x"].count.errors > 0


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        *(("prbs7", {"kind": kind}, "short enough to be learnt") for kind in KINDS),
        (
            "prbs15",
            {"kind": "volterra", "quadratic_symbols": 29, "taps": 5, "cubic_symbols": 0},
            "rule can be learnt",
        ),
        ("prbs15", {"kind": "volterra"}, None),
    ],
)
def test_a_prbs_that_could_be_learnt_is_named(rng, name, settings, words):
    sent = np.resize(2.0 * prbs(name) - 1, 20_000)  # not whole repeats, so the period is hidden
    warnings = decode(through(sent, [1, 0.5], 0.4, rng), sent, **settings)["warnings"]
    assert words in warnings if words else "learnt" not in warnings


def test_what_cannot_serve_is_refused(rng):
    sent, qam = rng.choice(PAM4, 5000), rng.choice(OOK, (8000, 2)).view(complex)
    received = through(sent, [1], 0.1, rng)
    for arguments, more, words in (
        ((qam, qam), {"kind": "dfe"}, "for direct detection"),
        ((received, None), {"kind": "dfe", "constellation": "4pam"}, "needs the sent symbols"),
        ((received, sent), {"kind": "zf"}, "'linear', 'dfe', 'volterra' or 'mlse'"),
        ((received, sent), {"feedback_taps": 4}, "needs the kind 'dfe'"),
        ((received, sent), {"kind": "mlse", "memory_symbols": 5}, "1024 states"),
        ((qam, qam), {"kind": "dfe", "pilot_spacing": 32}, "not for PAM or its equalisers"),
    ):
        with pytest.raises(SettingsError, match=words):
            decode(*arguments, **more)
    with pytest.raises(DecodeError, match="use fewer taps"):
        decode(received, sent, kind="volterra", quadratic_symbols=31, cubic_symbols=11)


@pytest.mark.parametrize(
    ("settings", "outputs"),
    [
        ({"constellation": "ook", "prbs": "prbs11"}, 1),
        ({"constellation": "8pam", "blind": True}, 1),
        ({"constellation": "4pam", "outputs": 4}, 4),
        ({"constellation": "bpsk"}, 4),
    ],
)
def test_pam_has_one_output_unless_it_is_for_a_field(settings, outputs):
    assert len(labdsp.transmit(settings, system="sc-coherent").waveform) == outputs
    with pytest.raises(SettingsError, match="one stream of PAM"):
        labdsp.transmit({"outputs": 1}, system="sc-coherent")


def test_pam_goes_from_the_transmitter_to_each_equaliser(cli):
    Path("pam.toml").write_text('constellation = "4pam"\nsymbol_rate_hz = 56e9\n')
    link = "osnr_db = 36\n[transmitter]\nbandwidth_hz = 18e9\n[scope]\nsamples = 200000\n"
    Path("link.toml").write_text(link)
    assert cli("tx-generate", "pam.toml", "--system", "sc-coherent").status == 0
    assert cli("simulate", "link.toml", "--seed", "0").status == 0
    (linear,) = cli("process", "capture.h5", "--json").lines
    (mlse,) = cli("process", "capture.h5", "--json", "--set", "kind=mlse", "--plot", "plots").lines
    assert (mlse["equaliser_kind"], mlse["data_aided"]) == ("mlse", False)
    assert mlse["schemes"]["x"]["ber"] < linear["schemes"]["x"]["ber"] / 2


@pytest.mark.parametrize(
    ("name", "kind", "plain_ber"),
    [
        ("ook", "dfe", 1.1e-3),
        ("ook", "volterra", 3.8e-2),
        ("ook", "mlse", 1.1e-3),
        ("ook_56g", "dfe", 0),
        ("ook_56g", "mlse", 0),
        pytest.param(
            "ook_56g", "volterra", 4.8e-4, marks=pytest.mark.xfail(reason="6.2e-4", strict=True)
        ),
    ],
)
def test_measured_records_reach_a_plain_receiver(field, name, kind, plain_ber):
    folder = field / "signals"
    if name == "ook":
        arrays = scipy.io.loadmat(folder / "ook.mat")
        received, sent = (arrays[key].ravel()[:120_000] for key in ("PAMsymRx", "PAMsymTx"))
    else:
        received = np.fromfile(folder / "ook_56g_record.bin", np.int8)[:120_000]
        sent = np.loadtxt(folder / "ook_56g_bits.csv")
    found = decode(received, sent, kind=kind)
    assert found["ber"] <= plain_ber
    assert ("read too well" in found["warnings"]) == (kind == "volterra")
