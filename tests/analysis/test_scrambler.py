import numpy as np
import pytest

from labdsp.analysis import snr_matrix
from labdsp.analysis.loop_fit import REJECTED_BELOW, fit_loop
from labdsp.analysis.scrambler import scrambler_fault
from labdsp.link.loop import LoopModel, draw_scramblers
from tests.synthetic_channels import haar, loop_jones, true_pdl_db


def fault_of(jones, rng, circulations=5):
    measured = jones + 0.004 * rng.normal(size=(len(jones), 2, 4)).view(complex)
    return scrambler_fault(snr_matrix.of_channel(measured), true_pdl_db(measured), circulations)


def sound_campaign(rng):
    """Of any size and loop. Some have unequal X and Y powers, or a lumped element besides."""
    count, circulations = int(10 ** rng.uniform(1, 3.3)), int(rng.integers(1, 12))
    jones = loop_jones(haar(rng, circulations, count), rng.uniform(0.3, 3))
    extra = [np.eye(2), np.diag([1, rng.uniform(0.6, 1)]), loop_jones(haar(rng, 1, count), 3)]
    return jones @ extra[rng.integers(3)], rng, circulations if rng.random() < 0.9 else None


@pytest.mark.parametrize("fault", ["still", "partial", "repeating"])
@pytest.mark.parametrize("circulations", [5, None])
def test_each_fault_of_the_simulator_is_named(fault, circulations):
    rng = np.random.default_rng(0)
    turns = draw_scramblers(LoopModel(scrambler_fault=fault), rng, (300,))
    assert fault_of(loop_jones(turns), rng, circulations) == fault


def test_faults_are_named_though_the_arms_drift_in_phase():
    rng = np.random.default_rng(1)
    arms = np.exp(2j * np.pi * rng.random((100, 1, 2)))
    assert fault_of(loop_jones(haar(rng, 5, 1)) * arms, rng) == "still"
    angles = rng.uniform(0, 2 * np.pi, (5, 100))  # one waveplate, so only a great circle
    turns = np.moveaxis(
        [[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]], (0, 1), (2, 3)
    )
    assert fault_of(loop_jones(turns), rng) in ("partial", "repeating")


def test_unequal_arms_and_a_link_without_pdl_are_no_fault():
    rng = np.random.default_rng(2)
    assert fault_of(haar(rng, 100) @ np.diag([1, 0.5]), rng) is None
    assert fault_of(haar(rng, 100), rng) is None


@pytest.mark.slow
def test_sound_campaigns_raise_at_most_one_alarm_in_a_hundred():
    rng = np.random.default_rng(3)
    assert sum(fault_of(*sound_campaign(rng)) is not None for _ in range(100)) <= 1


@pytest.mark.parametrize(("circulations", "element_db"), [(2, 3.0), (5, 2.0), (30, 0.4)])
def test_the_element_is_found(circulations, element_db):
    rng = np.random.default_rng(circulations)
    fit = fit_loop(true_pdl_db(loop_jones(haar(rng, circulations, 2000), element_db)), circulations)
    assert fit.element_db.value == pytest.approx(element_db, rel=0.03)
    assert (fit.p_value > REJECTED_BELOW, fit.beyond) == (True, 0)


def test_another_law_is_rejected():
    rng = np.random.default_rng(0)
    assert fit_loop(rng.uniform(3, 6, 200), 5).p_value < REJECTED_BELOW
    assert fit_loop(np.append(true_pdl_db(loop_jones(haar(rng, 5, 500))), 15), 5).beyond == 1


@pytest.mark.slow
def test_the_interval_and_the_p_value_hold_their_levels():
    """So many campaigns that each share is known to 0.6 %."""
    rng = np.random.default_rng(4)
    fits = [fit_loop(true_pdl_db(loop_jones(haar(rng, 5, 200))), 5) for _ in range(1500)]
    assert np.mean([abs(fit.element_db.value - 2) < 0.1 for fit in fits]) > 0.93
    assert np.mean([fit.element_db.low < 2 < fit.element_db.high for fit in fits]) > 0.9
    assert np.mean([fit.p_value < 0.05 for fit in fits]) < 0.1
