import re
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import labdsp
from labdsp import codes
from labdsp.analysis import margins, snr_matrix
from labdsp.analysis.prediction import Predictor
from labdsp.dsp.whitening import whitening_matrices
from labdsp.link.line import draw_channel
from labdsp.link.presets import LOOP_LINK
from labdsp.link.rare_states import draw_states
from labdsp.predictions.link_fit import fit_link
from labdsp.report.sample import Sample
from tests.synthetic_channels import channel_rows, haar, loop_jones, store_campaign, true_pdl_db

NOISY_LOOP = {"osnr_db": 17, "pdl_db": 1, "loop": {"circulations": 4, "span_pdl_db": 0.7}}


def simulated_states(link, count, rng):
    """H and the whitened H, from the simulator that makes the records."""
    drawn = np.array([draw_channel(link, np.zeros(1), 12.5e9, rng) for _ in range(count)])[:, :, 0]
    return drawn[:, 0], whitening_matrices(drawn[:, 1]) @ drawn[:, 0]


@pytest.mark.parametrize(
    "values", [NOISY_LOOP, LOOP_LINK | {"loop": {"scrambler_fault": "repeating"}}]
)
def test_the_weighted_states_are_those_of_the_simulator(values):
    rng, link = np.random.default_rng(0), labdsp.LinkSettings.parse(values | {"pmd_ps_sqrt_km": 0})
    jones, whitened = simulated_states(link, 300, rng)
    states = draw_states(link, 1e-2, 20_000, rng)
    plain = rng.choice(20_000, 3000, p=states.weights / states.weights.sum())
    theirs = snr_matrix.of_channel(whitened) / 10 ** ((link.osnr_db - link.excess_noise_db) / 10)
    assert states.weights.mean() == pytest.approx(1, abs=0.05)
    assert stats.ks_2samp(states.pdl_db[plain], true_pdl_db(jones)).pvalue > 1e-3
    for figure in (snr_matrix.determinant, lambda snr: snr[:, 0], lambda snr: snr[:, 1]):
        assert stats.ks_2samp(figure(states.snr[plain]), figure(theirs)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("values", "elements_db", "probability"),
    [
        ({"pdl_db": 3, "end_pdl_db": 1}, [3, 1], 1e-5),
        ({"pdl_db": 3, "loop": {"circulations": 3, "spans": 1}}, [3, 2, 2, 2], 1e-9),
        (
            {
                "pdl_db": 0,
                "loop": {"circulations": 1, "spans": 12, "span_pdl_db": 0.5, "pdl_db": 0},
            },
            [0.5] * 12,
            1e-5,
        ),
    ],
)
def test_rare_states_follow_the_exact_law(values, elements_db, probability):
    states = draw_states(
        labdsp.LinkSettings.parse(values), probability, 16_000, np.random.default_rng(1)
    )
    found = margins.exceeded(states.pdl_db, states.weights, probability)
    assert found.value == pytest.approx(
        codes.pdl_distribution(elements_db).isf(probability), abs=0.015
    )


@pytest.mark.slow
@pytest.mark.parametrize("probability", [1e-2, 1e-3])
def test_outage_agrees_with_plain_counting(probability):
    rng, link = np.random.default_rng(2), {"pdl_db": 0, "launch_power_dbm": 25, "loop": {}}
    found = labdsp.outage(link, probability, ["uncoded", "silver"], ngmi_limit=0.9)
    jones = loop_jones(haar(rng, 5, round(200 / probability)))
    snr, pdl_db = snr_matrix.of_channel(jones), true_pdl_db(jones)

    def holds(outages_at_low, outages_at_high):
        expected = stats.binom(len(jones), probability)
        return outages_at_low >= expected.ppf(0.005) and outages_at_high <= expected.ppf(0.995)

    assert holds(*((pdl_db > found[f"pdl_db_{end}"]).sum() for end in ("low", "high")))
    # Only the states of the lowest SNR in a polarization, or the most PDL, can be outages.
    weakness = {
        "uncoded": (snr[:, 0] + abs(snr[:, 1])) / snr_matrix.determinant(snr),
        "silver": pdl_db,
    }
    for name in ("uncoded", "silver"):
        risky = snr[weakness[name] > np.quantile(weakness[name], 1 - 20 * probability)]
        predictor, outages = Predictor(codes.named_code(name), "ml", rng), []
        for end in ("low", "high"):
            raised = risky * 10 ** ((5.7505 + found[f"margin_db_{end}"][name]) / 10)
            for codewords, slack in ((256, 0.015), (2048, 0.005), (8192, 0)):
                ngmi = predictor.of_channels(raised, codewords).ngmi
                raised = raised[ngmi < 0.9 + slack]
            outages.append(len(raised))
        assert holds(*outages), (name, outages)


def test_one_element_gives_the_margin_of_a_closed_form(cli):
    Path("link.toml").write_text('pdl_db = 6\npdl_axes = "aligned"\n')
    (found,) = cli(
        "outage", "link.toml", "--scheme", "uncoded", "--fec-limit", 1e-4, "--json"
    ).lines
    gains = 2 * np.array([1, 10**0.6]) / (1 + 10**0.6)
    needed = optimize.brentq(lambda x: stats.norm.sf(np.sqrt(x * gains)).mean() - 1e-4, 1, 1e3)
    assert found["margin_db"]["uncoded"] == pytest.approx(
        10 * np.log10(needed / stats.norm.isf(1e-4) ** 2), abs=0.04
    )
    assert (found["pdl_db"], found["model"]["element_pdl_db"]) == pytest.approx((6, 6))
    assert found["extrapolated"]


def test_a_campaign_is_fitted_and_its_model_is_a_link_file(tmp_path, cli):
    rng = np.random.default_rng(3)
    store_campaign(tmp_path / "night", loop_jones(haar(rng, 5, 200)), rng, codewords=32)
    options = ("--scheme", "silver", "--detector", "sic", "--probability", 1e-3)
    (found,) = cli("outage", "night", "-o", "loop.toml", *options, "--json").lines
    model = found["model"]
    assert model["element_pdl_db_low"] < 2 < model["element_pdl_db_high"] < 2.2
    assert (model["snr_db"], model["loop_noise_share"]) == pytest.approx((9, 0), abs=0.02)
    assert found["pdl_db_low"] < 8.96 < found["pdl_db_high"]
    assert found["margin_db_low"]["silver"] < found["margin_db"]["silver"] - 0.05
    run = cli("outage", "loop.toml", *options)
    assert "Extrapolated" in run.out
    assert float(re.search(r"PDL ([\d.]+) dB", run.out)[1]) == pytest.approx(
        found["pdl_db"], abs=0.02
    )
    assert "exists already" in cli("outage", "night", "-o", "loop.toml").err


def test_the_noise_from_inside_the_loop_is_fitted():
    rng, link = np.random.default_rng(4), labdsp.LinkSettings(osnr_db=16.3, pdl_db=0, loop={})
    states = draw_states(link, 1, 300, rng)
    rows = channel_rows(snr_matrix.as_channel(states.snr), rng, codewords=1)
    rows = [row | {"pdl_db": pdl_db} for row, pdl_db in zip(rows, states.pdl_db, strict=True)]
    fit = fit_link(Sample(rows, {}), 5)
    assert (fit.noise_share.value, fit.snr_db) == pytest.approx((0.5, 9), abs=0.04)


@pytest.mark.parametrize(
    ("shape", "facts", "words"),
    [
        ((5, 1), {}, "scrambler stands still"),
        ((1, 200), {}, "does not change between circulations"),
        ((5, 60), {"conditions": {}}, "give --circulations"),
        ((5, 200), {"conditions": {"circulations": 2}}, "reject the model"),
        ((5, 60), {"conditions": {"circulations": 1}}, "reject the model"),
        ((5, 12), {}, "at least 20 captures"),
    ],
)
def test_captures_that_do_not_support_the_model_are_refused(tmp_path, cli, shape, facts, words):
    rng = np.random.default_rng(5)
    turns = np.broadcast_to(haar(rng, *shape), (5, shape[1] if shape[1] > 1 else 30, 2, 2))
    store_campaign(tmp_path / "night", loop_jones(turns), rng, codewords=1, **facts)
    run = cli("outage", "night", "-o", "loop.toml", "--json")
    assert (bool(run.status), run.out, words in run.err) == (True, "", True), run.err
    assert not Path("loop.toml").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["loop-1000"], "did you mean 'loop-1000km'"),
        (["loop-1000km", "--probability", 0], "probability must be"),
        (["loop-1000km", "--probability", "nan"], "probability must be"),
        (["loop-1000km", "--fec-limit", 1e-3, "--ngmi-limit", 0.9], "not both"),
        (["loop-1000km", "--ngmi-limit", 1], "NGMI limit must be"),
        (["loop-1000km", "--circulations", 3], "this is a link"),
    ],
)
def test_bad_input_is_refused(cli, arguments, words):
    run = cli("outage", *arguments)
    assert (run.status, words in run.err) == (2, True)


def test_what_a_sample_cannot_resolve_is_refused():
    values = np.random.default_rng(0).normal(size=1000)
    with pytest.raises(labdsp.LabdspError, match="too few"):
        margins.exceeded(values, np.ones(1000), 1e-5)
