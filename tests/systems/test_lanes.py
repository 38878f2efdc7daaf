import numpy as np
import pytest

from labdsp.frontend.lanes import select_lanes
from labdsp.records import Capture


@pytest.mark.parametrize(("highest", "warnings"), [(127, 0), (41, 1)])
def test_a_clean_on_off_signal_clips_only_at_a_rail(highest, warnings):
    rng = np.random.default_rng(0)
    counts = np.rint(rng.choice([-40, 40], 20_000) + rng.normal(0, 0.5, 20_000).clip(-1.4, 9))
    counts = np.minimum(counts + (counts > 0) * rng.integers(3, size=20_000), highest)
    capture = Capture(counts.astype(np.int8)[None], 1e9, ("PD",), (1.0,), (0.0,))
    assert len(select_lanes(capture, ("PD",)).warnings) == warnings
