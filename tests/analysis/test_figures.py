import numpy as np
import pytest
from scipy import special, stats

from labdsp.analysis.pdl import pdl_db
from labdsp.analysis.q_factor import ErrorCount, ber_from_q_db, q_db_from_ber
from labdsp.analysis.soft import soft_sums
from labdsp.analysis.union_bound import predicted_ber
from labdsp.coding.detection import detect
from labdsp.coding.pt_codes import CODE_NAMES, named_code


def test_q_of_6_is_a_ber_of_1e_9():
    assert q_db_from_ber(9.8659e-10) == pytest.approx(20 * np.log10(6), abs=1e-4)
    assert ber_from_q_db(20 * np.log10(6)) == pytest.approx(9.8659e-10, rel=1e-4)
    assert np.isnan(q_db_from_ber(np.array([0, 0.5]))).all()


@pytest.mark.parametrize("errors", [0, 1, 17])
def test_single_errors_get_the_exact_binomial_interval(errors):
    wanted = stats.binomtest(errors, 5000).proportion_ci()
    assert ErrorCount(5000, errors, errors).interval() == pytest.approx(tuple(wanted))


def test_the_interval_covers_the_truth_when_errors_come_in_bursts():
    rng = np.random.default_rng(0)
    blocks = (rng.random((1000, 4000)) < 0.005) * rng.integers(1, 6, (1000, 4000))
    intervals = np.array([ErrorCount.of_blocks(row, 8).interval() for row in blocks])
    truth = 0.005 * 3 / 8
    assert 0.94 < np.mean((intervals[:, 0] < truth) & (truth < intervals[:, 1])) < 0.99


def test_soft_sums_equal_their_definitions():
    rng = np.random.default_rng(1)
    llr, sent = rng.normal(0, 9, (3, 4, 37)), rng.integers(16, size=(3, 37))
    signs = 2 * (sent[:, None] >> np.arange(3, -1, -1)[:, None] & 1) - 1
    wanted = special.expit(-np.abs(llr)).sum(), np.sum(1 - np.log2(1 + np.exp(-signs * llr)))
    assert soft_sums(llr, sent) == pytest.approx(wanted, rel=1e-4)


def test_soft_sums_of_a_long_record_leave_out_what_is_not_counted():
    rng = np.random.default_rng(2)
    llr, counted = rng.normal(0.5, 1, (1, 1, 100_003)), rng.random(100_003) < 0.7
    kept = llr[..., counted]
    wanted = special.expit(-np.abs(kept)).sum(), np.sum(1 - np.log2(1 + np.exp(-kept)))
    llr[..., ~counted] = np.nan
    assert soft_sums(llr, np.ones((1, 100_003), int), counted) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("true_db", [0.5, 3.0, 10.0])
def test_pdl_of_noisy_matrices_is_unbiased(true_db):
    rng = np.random.default_rng(2)
    left, right = stats.unitary_group.rvs(2, size=2, random_state=rng)
    channel = left @ np.diag([1, 10 ** (-true_db / 20)]) @ right
    assert pdl_db(channel) == pytest.approx(true_db)
    noisy = channel + rng.normal(0, 0.015 / np.sqrt(2), (40_000, 2, 4)).view(complex)
    assert pdl_db(noisy, 0.015**2).mean() == pytest.approx(true_db, abs=0.01)


@pytest.mark.parametrize("name", CODE_NAMES)
def test_the_union_bound_meets_a_count_where_errors_are_rare(name):
    code, rng = named_code(name), np.random.default_rng(3)
    channel = (7.8 if name == "alamouti" else 4.2) * np.array([[[1.1, 0.3j], [0.2, 0.8]]])
    sent = rng.integers(256, size=(1, 1_500_000))
    noise = rng.standard_normal((1, 2, 4 * sent.size), np.float32).view("c8") * 0.5**0.5
    decided = detect(code, channel @ code.encode(sent) + noise, channel)
    counted = np.bitwise_count(decided ^ sent).mean() / 8
    assert q_db_from_ber(predicted_ber(code, channel)) == pytest.approx(
        q_db_from_ber(counted), abs=0.15
    )
