import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.analysis.osnr import HiddenNoiseError
from labdsp.bench.levels import load_noise
from labdsp.bench.station import BenchError
from labdsp.errors import DecodeError


def settle(target_db, line_db, source_db, scatter_db=0.0, rng=None):
    """The true OSNR at which the loop stops, with an OSA that reads 3 to 40 dB."""
    true_db = []

    def measure(loss_db):
        added = 0 if loss_db is None else 10 ** (-(source_db + loss_db) / 10)
        true_db.append(-10 * np.log10(10 ** (-line_db / 10) + added))
        if not 3 < true_db[-1] < 40:
            raise DecodeError("no channel")
        return true_db[-1] + (rng.normal(0, scatter_db) if rng else 0)

    load_noise(measure, target_db, (0, 60))
    return true_db[-1]


@given(st.floats(5, 30), st.floats(0, 30), st.floats(-15, 4))
def test_any_reachable_target_is_reached(target_db, margin_db, source_db):
    found_db = settle(target_db, target_db + margin_db, source_db)
    assert found_db == pytest.approx(target_db, abs=0.05)


def test_scattered_readings_do_not_stop_a_campaign():
    rng = np.random.default_rng(0)
    found_db = np.array([settle(12, 20, -5, 0.2, rng) for _ in range(300)])
    assert np.sqrt(np.mean((found_db - 12) ** 2)) < 0.2


def test_no_noise_is_loaded_on_a_trace_that_hides_it():
    losses = []

    def measure(loss_db):
        losses.append(loss_db)
        raise HiddenNoiseError("a filter hides the noise")

    with pytest.raises(BenchError, match=r"a filter hides.*signal-off"):
        load_noise(measure, 12, (0, 60))
    assert losses == [None, 20, None]


def test_a_weak_noise_source_is_named():
    with pytest.raises(BenchError, match=r"attenuator at 0 dB .* it is 14\.\d+ dB"):
        settle(12, 30, 15)
