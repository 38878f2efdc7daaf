import numpy as np
import pytest
from scipy import stats

from labdsp.analysis.monte_carlo import count_errors, find_threshold
from labdsp.analysis.q_factor import ber_from_q_db
from labdsp.coding.fec.bch import Bch
from labdsp.coding.pt_codes import named_code
from labdsp.studies.plan import Plan
from labdsp.studies.pt_ofdm import launch_power, loop, lumped
from labdsp.studies.rows import Row
from labdsp.studies.symbol_link import lumped_trial

QUICK = Plan("pt-ofdm", quick=True)


def rows(findings):
    return [each.widened() for each in findings if isinstance(each, Row)]


def test_an_attenuated_arm_gives_the_ber_of_two_plain_channels():
    trial = lumped_trial(named_code("uncoded"), 6, "aligned", np.random.default_rng(0))
    gains_db = 10 * np.log10(2 * np.array([1, 10**0.6]) / (1 + 10**0.6))
    assert count_errors(trial, 10, 20_000, 1e8).ber == pytest.approx(
        ber_from_q_db(10 + gains_db).mean(), rel=0.03
    )


def test_silvers_penalty():
    trial = lumped_trial(named_code("silver"), 6, "real", np.random.default_rng(1))
    assert find_threshold(trial, 1e-3, 9, 0.5, 3000).value == pytest.approx(9.8 + 0.28, abs=0.06)


def test_interleaved_hard_bch_follows_the_binomial_law():
    """Frames with more than t errors keep them, and gain at most t more."""
    code, rng, snr_db = named_code("uncoded"), np.random.default_rng(2), 10.0
    raw = count_errors(
        lumped_trial(code, 6, "real", rng), snr_db + 10 * np.log10(45 / 63), 5e4, 1e8
    )
    decoded = count_errors(
        lumped.bch_trial(code, Bch(63, 45), rng, interleaved=True), snr_db, 5000, 1e8
    )
    wrong = np.arange(4, 64)
    chance = stats.binom.pmf(wrong, 63, raw.ber)
    assert chance @ wrong / 63 < decoded.ber < chance @ (wrong + 1) / 63


@pytest.mark.parametrize("part", [lumped.distances, lambda: loop.states(QUICK)])
def test_a_part_passes(part):
    verdicts = [row.ok for row in rows(part())]
    assert False not in verdicts
    assert verdicts.count(True) > 5


def test_a_quick_run_claims_nothing_that_it_did_not_measure():
    skipped = rows(launch_power.sweep(QUICK)) + rows(loop.records(QUICK))
    assert {(row.value, row.ok, row.note) for row in skipped} == {
        (None, None, "Needs the full run.")
    }


def test_the_fit_finds_the_peak_past_refused_records():
    power_dbm = np.arange(-12.0, 2)

    def q_db(power_dbm):
        power = 10 ** (power_dbm / 10)
        return -10 * np.log10(0.01 / power + 0.07 * power**2)

    peak = launch_power.fit_peak(power_dbm, np.where(power_dbm < 1, q_db(power_dbm), np.nan))
    fine_dbm = np.linspace(-12, 1, 13_001)
    assert peak.power_dbm.value == pytest.approx(fine_dbm[q_db(fine_dbm).argmax()], abs=2e-3)
    assert peak.q_db.value == pytest.approx(q_db(fine_dbm).max())
