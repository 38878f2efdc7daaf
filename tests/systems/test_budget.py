"""A loss in the SNR budget is a difference between figures that the budget gives."""

import re

import pytest

from labdsp.systems.budget import budget_figures, budget_warnings


@pytest.mark.parametrize(
    ("optical", "scope", "floor"),
    [(0.2, 0.1, "optical"), (0, 0.16, "scope"), (0, 0.9, None), (0, 0, None)],
)
def test_the_warning_quotes_only_a_floor_that_was_seen(optical, scope, floor):
    shares = {"optical": optical, "scope": scope, "transmitter": 1 - optical - scope}
    shares |= {"phase": 0, "isi": 0, "doubt": 0.01}
    figures, (warning,) = budget_figures(shares, 100), budget_warnings(shares, 100)
    quoted = [float(each) for each in re.findall(r"([\d.]+) dB", warning)]
    assert quoted == ([round(figures[f"snr_{floor}_db"] - 20, 1)] if floor else [])
