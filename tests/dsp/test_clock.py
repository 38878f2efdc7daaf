import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp.clock import find_clock
from labdsp.errors import DecodeError, SettingsError

SYMBOLS = 20_000


def raised_cosine_signal(symbols, first, step, roll_off=0.5):
    """Summed pulse by pulse in time, with symbol k at the sample `first + step * k`."""
    time = (np.arange(int((len(symbols) - 1) * step)) - first) / step
    nearest = np.floor(time).astype(int) + np.arange(-6, 8)[:, None]
    t = time - nearest + 1e-9
    pulse = np.sinc(t) * np.cos(np.pi * roll_off * t) / (1 - (2 * roll_off * t) ** 2)
    return (symbols.take(nearest, mode="wrap") * pulse).sum(axis=0)


@given(st.floats(-200, 200), st.floats(0, 1), st.floats(1.6, 3), st.booleans())
def test_finds_rate_and_phase(ppm, phase, nominal, is_complex):
    rng = np.random.default_rng(0)
    symbols = rng.choice([1, 1j, -1, -1j] if is_complex else [3.0, 5.0], SYMBOLS // 2)
    step = nominal / (1 + ppm * 1e-6)
    signal = raised_cosine_signal(symbols, phase * step, step)
    clock = find_clock(-(signal + 0.2 * rng.normal(size=len(signal))), nominal)
    assert clock.ppm == pytest.approx(ppm, abs=3)
    assert (clock.first / step - phase + 0.5) % 1 == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("dgd", [0.5, 0.6, 0.75, 1.0, 1.25])
def test_pmd_does_not_hide_the_rate(dgd):
    rng = np.random.default_rng(1)
    symbols, step = rng.choice([0.0, 1.0], SYMBOLS), 4 / (1 + 80e-6)
    signal = sum(raised_cosine_signal(symbols, delay * step, step, 1.0) for delay in (0, dgd))
    assert find_clock(signal + 0.1 * rng.normal(size=len(signal)), 4).ppm == pytest.approx(
        80, abs=3
    )


def test_two_lanes_that_each_lose_their_clock():
    rng = np.random.default_rng(2)
    x, y = (raised_cosine_signal(rng.choice([1j, -1j], SYMBOLS), at, 2.0001) for at in (0, 1))
    assert find_clock(np.stack([x + y, x - y]), 2).ppm == pytest.approx(-50, abs=1)


@pytest.mark.parametrize("scale", [1.0, 0.0])
def test_noise_has_no_clock(scale):
    with pytest.raises(DecodeError, match="no symbol clock"):
        find_clock(scale * np.random.default_rng(3).normal(size=100_000), 5)


def test_refusals():
    with pytest.raises(DecodeError, match="too short"):
        find_clock(np.ones(100), 5)
    with pytest.raises(SettingsError, match="samples a symbol"):
        find_clock(np.ones(10_000), 1.2)
