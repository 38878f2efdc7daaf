import numpy as np
import pytest
from scipy import linalg

from labdsp.analysis.gmi import gmi, snr_for_rate_db
from labdsp.analysis.pdl import pdl_db
from labdsp.coding.constellation import Constellation
from labdsp.coding.fec.ldpc import Ldpc
from labdsp.coding.fec.repeat_accumulate import repeat_accumulate, substitute_addresses
from labdsp.errors import SettingsError
from labdsp.link import jones
from labdsp.link.sectioned_link import sectioned_links
from labdsp.studies import shaping

RATES = [3 / 15, 4 / 15, 5 / 15]


def test_the_link_is_a_product_of_matrix_exponentials():
    frequency_hz = np.array([-5e9, 1e9])
    found = sectioned_links(22.4e-12, 3, frequency_hz, 1, np.random.default_rng(0))[0]
    axes = jones.random_unitary(np.random.default_rng(0), (2, 20))
    spins = axes @ np.diag([1, -1]) @ jones.adjoint(axes)
    delay_s, alpha = 5.436e-12, 3 * 0.2427 / 8.686
    for matrix, omega in zip(found, 2 * np.pi * frequency_hz, strict=True):
        link = np.eye(2)
        for n, m in zip(*spins, strict=True):
            loss = linalg.expm(alpha * m / 2) / np.sqrt(np.cosh(alpha))
            link = loss @ linalg.expm(-0.5j * omega * delay_s * n) @ link
        assert matrix == pytest.approx(link, abs=1e-3)


def test_the_links_means_are_those_asked_for():
    rng, step_hz = np.random.default_rng(1), 1e6
    lossy = sectioned_links(22.4e-12, 3, np.zeros(1), 4000, rng)
    assert pdl_db(lossy).mean() == pytest.approx(3, rel=0.03)
    assert jones.mean_gain(lossy) == pytest.approx(1, abs=0.005)
    here, there = sectioned_links(22.4e-12, 0, np.array([0, step_hz]), 4000, rng).swapaxes(0, 1)
    turns = np.angle(np.linalg.eigvals(there @ jones.adjoint(here))) / (2 * np.pi)
    assert np.ptp(turns, axis=1).mean() / step_hz == pytest.approx(22.4e-12, rel=0.03, abs=0)


def test_known_gmi_limits():
    found = [snr_for_rate_db(Constellation.qam(16), rate) for rate in RATES]
    assert found == pytest.approx([-0.65, 0.98, 2.36], abs=0.006)
    assert gmi(Constellation.non_uniform(1), 5) == pytest.approx(gmi(Constellation.qam(4), 5))


def test_a_rate_beyond_the_constellation_is_refused():
    with pytest.raises(SettingsError, match=r"rate of 0\.6"):
        snr_for_rate_db(Constellation.non_uniform(1), 0.6)


def test_without_pdl_the_simulated_gmi_is_the_quadratures():
    rng, ratios = np.random.default_rng(2), np.array([1.0, 2.2, 3.0])
    found = shaping.search_by_gmi(RATES, shaping.OfdmLink(0).draw(64, rng), rng, ratios)
    exact = [[snr_for_rate_db(Constellation.non_uniform(a), r) for r in RATES] for a in ratios]
    assert found == pytest.approx(np.array(exact), abs=0.04)


def test_a_rate_that_a_ratio_cannot_carry_has_no_figure():
    rng = np.random.default_rng(3)
    found = shaping.search_by_gmi([0.8], shaping.OfdmLink(1).draw(4, rng), rng, np.array([1, 3]))
    assert np.isnan(found[:, 0]).tolist() == [True, False]


def test_decoding_finds_the_known_threshold_and_the_gain_of_shaping():
    fec = Ldpc(repeat_accumulate(substitute_addresses(3240)))
    link = shaping.DecodedLink(fec, shaping.OfdmLink(0), 16, np.random.default_rng(4))
    square, shaped = shaping.search_by_decoding(link, map(shaping.shaped_code, (3, 1)))
    assert square.value == pytest.approx(0.28, abs=0.1)
    assert (square - shaped).value == pytest.approx(0.47, abs=0.1)
