import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.coding.differential import QPSK
from labdsp.dsp.butterfly import AlamoutiButterfly, Butterfly
from labdsp.dsp.pulses import matched_filter, shape_periodic
from labdsp.errors import SettingsError

ODD = st.integers(0, 12).map(lambda half: 2 * half + 1)
SEEDS = st.integers(0, 1000)


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def window(signal, centre, taps):
    return np.pad(signal, taps)[centre + taps - taps // 2 :][:taps]


def nearest(value, points):
    return points[np.abs(points - value).argmin()]


def paper_equaliser(signal, known, taps, mu, mu_p, published):
    """The update equations one by one, with the paper's two phase factors."""
    w11, w12, w21, w22 = np.zeros((4, taps), complex)
    p = p1 = p2 = 1
    for n, (d_o, d_e) in enumerate(known.T):
        u_o, u_e = window(signal, 4 * n, taps), window(signal, 4 * n + 2, taps).conj()
        u11, u12, u21, u22 = map(np.vdot, (w11, w12, w21, w22), (u_o, u_e) * 2)
        v_o, v_e = p * u11 + np.conj(p) * u12, p * u21 + np.conj(p) * u22
        yield v_o, v_e
        e_o, e_e = (d_o or nearest(v_o, QPSK)) - v_o, (d_e or nearest(v_e, QPSK)) - v_e
        w11 += mu * p / abs(p) * e_o.conj() * u_o
        w12 += mu * np.conj(p) / abs(p) * e_o.conj() * u_e
        w21 += mu * p / abs(p) * e_e.conj() * u_o
        w22 += mu * np.conj(p) / abs(p) * e_e.conj() * u_e
        if published:
            p1, p2 = p1 + mu_p * e_o * u11.conj(), p2 + mu_p * e_o * u12.conj()
            p = (p1 + p2.conj()) / 2
        else:
            slope = e_o * u11.conj() + e_e * u21.conj() + e_o.conj() * u12 + e_e.conj() * u22
            p = np.exp(1j * np.angle(p + mu_p / 4 * slope))


@given(ODD, st.booleans(), SEEDS)
def test_alamouti_follows_the_equations(taps, published, seed):
    rng = np.random.default_rng(seed)
    signal, known = noise(rng, 240), rng.choice(QPSK, (2, 60)) * (np.arange(60) < 40)
    butterfly = AlamoutiButterfly(taps, published=published)
    outputs = butterfly.run(signal, 0, known, step=0.01, phase_step=0.2).outputs
    wanted = list(paper_equaliser(signal, known, taps, 0.01, 0.2, published))
    np.testing.assert_allclose(outputs.T, wanted, atol=1e-4)


@given(ODD, SEEDS)
def test_conventional_follows_the_equations(taps, seed):
    rng, levels = np.random.default_rng(seed), np.array([-0.9, -0.3, 0.3, 0.9])
    points = np.add.outer(levels, 1j * levels).ravel()
    signal, known = 2 * noise(rng, 2, 125), rng.choice(points, (2, 60)) * (np.arange(60) < 40)
    outputs = Butterfly(taps).run(signal, 5, known, points, step=0.005, phase_step=0.1).outputs
    for row in range(2):
        w, p = np.zeros(2 * taps, complex), 1
        for n in range(60):
            u = np.concatenate([window(each, 5 + 2 * n, taps) for each in signal])
            y = np.vdot(w, u)
            assert outputs[row, n] == pytest.approx(p * y, abs=1e-4)
            error = (known[row, n] or nearest(p * y, points)) - p * y
            w += 0.005 * p * error.conj() * u
            p = np.exp(1j * np.angle(p + 0.1 * error * y.conj()))


@pytest.mark.parametrize("recover", [False, True])
def test_a_quarter_turn_exchanges_the_outputs_until_a_known_pair(recover):
    s1, s2 = pairs = np.random.default_rng(0).choice(QPSK, (2, 3000))
    slots = np.stack([s1 + s2, s1.conj() - s2.conj()], axis=1) / 2**0.5
    slots[2010:] *= 1j
    places = np.arange(3000)
    known = pairs * ((places < 2000) | (places % 64 == 0))
    butterfly = AlamoutiButterfly(1, recover=recover)
    done = butterfly.run(slots.repeat(2), 0, known, step=0.003, phase_step=0.3)
    np.testing.assert_allclose(done.outputs[:, 2010:2048], 1j * pairs[::-1, 2010:2048], atol=0.02)
    assert np.flatnonzero(done.restarted).tolist() == [2048] * recover
    assert np.allclose(done.outputs[:, 2048:], pairs[:, 2048:], atol=0.02) == recover


def test_taps_are_odd():
    with pytest.raises(SettingsError, match="odd"):
        Butterfly(16)


def test_pulses_are_the_closed_form():
    t, beta = (np.arange(1, 60) + 0.0) / 7, 0.3
    top = np.sin(np.pi * t * (1 - beta)) + 4 * beta * t * np.cos(np.pi * t * (1 + beta))
    pulse = shape_periodic(np.eye(512)[0], 7 * 512, beta)[1:60]
    np.testing.assert_allclose(pulse, top / (np.pi * t * (1 - (4 * beta * t) ** 2)), atol=1e-4)


@given(st.floats(0, 1), st.integers(130, 400), st.integers(-60, 60))
def test_matched_pulses_leave_no_interference(roll_off, samples, carrier):
    symbols = noise(np.random.default_rng(samples), 2, 64)
    size = samples + 2 * abs(carrier)
    waveform = shape_periodic(symbols, size, roll_off)
    spectrum = np.fft.fft(waveform * np.exp(2j * np.pi * carrier * np.arange(size) / size))
    np.testing.assert_allclose(
        matched_filter(spectrum, 192, 3, roll_off, carrier)[:, ::3], symbols, atol=1e-4
    )
