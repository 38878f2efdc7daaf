import logging
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

from labdsp.analysis import snr_matrix
from labdsp.campaign.scrambler_watch import ScramblerWatch
from labdsp.report.capacity import with_gaps
from labdsp.report.derived import with_derived
from labdsp.report.sample import Campaign
from labdsp.report.summary import summarise
from tests.synthetic_channels import channel_rows, haar, loop_jones, store_campaign


def turns_of(fault, rng, captures=200):
    turns = haar(rng, 5, captures)
    if fault == "partial":  # the first rotation keeps the PDL's axis on one half of the sphere
        jones = loop_jones(turns)
        is_swapped = np.linalg.norm(jones[..., 0], axis=1) < np.linalg.norm(jones[..., 1], axis=1)
        turns[0, is_swapped] = turns[0, is_swapped] @ [[0, 1], [-1, 0]]
        turns[0] = turns[0] @ (np.array([[1, 1], [-1, 1]]) / 2**0.5)
    chosen = {"still": np.s_[:, :1], "repeating": np.s_[:1]}.get(fault, ...)
    return np.broadcast_to(turns[chosen], turns.shape)


def summary_of(rows):
    return summarise(Campaign.of_rows(with_gaps(with_derived(rows))), Path(), 3.8e-3)


def test_a_loop_gets_its_exact_law_and_its_gaps(cli):
    rng = np.random.default_rng(0)
    jones = loop_jones(turns_of(None, rng))
    store_campaign(Path("night"), jones, rng, snr_db=3.0, codewords=500)
    (summary,) = cli("report", "night", "--json").lines
    law = summary["pdl_db"]["loop_law"]
    assert (law["circulations"], law["element_pdl_db"]) == (5, pytest.approx(2, abs=0.1))
    gram = 10**0.3 * jones.conj().swapaxes(1, 2) @ jones
    capacity = np.log2(np.linalg.det(np.eye(2) + gram).real).mean()
    assert summary["capacity"]["mean"] == pytest.approx(capacity)
    scheme = summary["schemes"]["uncoded"]
    assert scheme["capacity_gap_mean"] == pytest.approx(capacity - 4 * scheme["ngmi_mean"])
    assert 0.5 < scheme["capacity_gap_db_mean"] < 1.5
    assert not any("scrambler" in text for text in summary["caveats"])
    page = Path("night/report.html").read_text()
    assert "Gap to capacity" in page
    assert f"5 x {law['element_pdl_db']:.2f}" in page


def test_the_gap_in_decibels_is_the_snr_that_capacity_can_spare():
    rng = np.random.default_rng(0)
    for snr_db, bits in zip(rng.uniform(-10, 40, 20), rng.uniform(0.01, 16, 20), strict=True):
        channel = 10 ** (snr_db / 20) * rng.normal(size=(30, 2, 4)).view(complex)
        values = np.linalg.svd(channel, compute_uv=False) ** 2
        true_db = optimize.brentq(
            lambda x: np.log2(1 + 10 ** (x / 10) * values).sum() / 30 - bits,  # noqa: B023
            -99,
            99,
        )
        (gain,) = snr_matrix.gain_for_band_capacity(
            snr_matrix.of_channel(channel), np.array([bits])
        )
        assert 10 * np.log10(gain) == pytest.approx(true_db, abs=1e-3)


@pytest.mark.parametrize(
    ("system", "gmi", "holder"),
    [
        ("pt-ofdm", {"silver": 6}, "silver"),
        ("ofdm", {"data": 1.5}, "data"),
        ("sc-coherent", {"x": 1, "y": 2}, "x+y"),
    ],
)
def test_each_system_counts_its_gmi_over_both_polarizations(system, gmi, holder):
    (row,) = channel_rows(np.eye(2, dtype=complex)[None], np.random.default_rng(0), 4.7712, 10)
    row |= {"system": system, "schemes": {name: {"gmi": x} for name, x in gmi.items()}}
    schemes = with_gaps(with_derived([row]))[0]["schemes"]
    gaps = {name: each["capacity_gap"] for name, each in schemes.items() if "capacity_gap" in each}
    assert gaps == {holder: pytest.approx(1, abs=1e-3)}


@pytest.mark.parametrize(
    ("fault", "words", "after"),
    [
        ("still", "stands still", 20),
        ("partial", "only part", 200),
        ("repeating", "between circulations", 200),
    ],
)
def test_a_faulty_scrambler_is_named_by_the_run_and_the_report(fault, words, after, caplog):
    rng = np.random.default_rng(0)
    rows = channel_rows(loop_jones(turns_of(fault, rng)), rng, codewords=50)
    summary = summary_of(rows)
    assert summary["points"][0]["scrambler_fault"] == fault
    assert sum(words in text for text in summary["caveats"]) == 1
    watch, warned = ScramblerWatch(), []
    logging.getLogger("labdsp").addHandler(caplog.handler)
    try:
        for row in rows:
            watch.add(row)
            warned.append(words in caplog.text)
    finally:
        logging.getLogger("labdsp").removeHandler(caplog.handler)
    assert warned.index(True) + 1 == after


def test_a_pdl_that_is_swept_may_stand_still():
    rng = np.random.default_rng(0)
    jones = loop_jones(turns_of("still", rng, 20))
    rows = channel_rows(jones, rng, codewords=50, point={"tx_pdl_db": 4})
    assert summary_of(rows)["points"][0]["scrambler_fault"] is None
