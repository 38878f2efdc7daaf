"""A single-carrier link in numpy alone, which shares no code with labdsp's simulator."""

import numpy as np

RATES = {"sample_rate_hz": 80e9, "symbol_rate_hz": 32e9, "roll_off": 0.1}
RATE, BAUD = RATES["sample_rate_hz"], RATES["symbol_rate_hz"]


def square(rng, side=4, count=16_384, rows=2, p=None):
    return rng.choice(np.arange(1.0 - side, side, 2), (rows, 2 * count), p=p).view(complex)


def unitary(rng):
    return np.linalg.qr(rng.normal(size=(2, 4)).view(complex))[0]


def delayed(signal, delay_s):
    turn = np.exp(-2j * np.pi * np.fft.fftfreq(signal.shape[-1], 1 / RATE) * delay_s)
    return np.fft.ifft(np.fft.fft(signal) * turn)


def shaped(played, rng, symbols):
    """`played` again and again from a random start, at 2.5 samples a symbol on RRC pulses."""
    stream = played.take(rng.integers(played.shape[1]) + np.arange(symbols), 1, mode="wrap")
    bins = np.rint(np.fft.fftfreq(symbols * 5 // 2) * (symbols * 5 // 2)).astype(int)
    pulse = np.cos(np.pi / 2 * np.clip((np.abs(bins / symbols) - 0.45) / 0.1, 0, 1))
    field = 2.5 * np.fft.ifft(np.fft.fft(stream)[:, bins % symbols] * pulse)
    return delayed(field, rng.random() / BAUD)


def coherent(
    played,
    rng,
    snr_db=18,
    *,
    symbols=36_000,
    power=None,
    y_db=0,
    y_delay_s=0,
    tx_skew_s=0,
    rx_skew_s=0,
    pdl_db=0,
    dgd_s=0,
    sop_rad_s=0,
    cfo_hz=7e8,
    linewidth_hz=1e5,
):
    """(rows, samples). The SNR is that of a symbol of `power`, by default each row's mean."""
    field = shaped(played / np.sqrt(power or played.var(axis=1, keepdims=True)), rng, symbols)
    field = field.real + 1j * delayed(field.imag, tx_skew_s).real
    time_s = np.arange(field.shape[1]) / RATE
    if len(field) == 2:
        field[1] = delayed(field[1], y_delay_s) * 10 ** (y_db / 20)
        field = unitary(rng) @ field
        field = unitary(rng) @ np.array(
            [delayed(field[0], dgd_s / 2), delayed(field[1], -dgd_s / 2)]
        )
        gains = 10 ** (np.array([[pdl_db], [-pdl_db]]) / 40)
        field = unitary(rng) @ (gains * field)
        field = unitary(rng) @ (field * np.exp([[0.5j], [-0.5j]] * time_s * sop_rad_s))
    noise = rng.normal(size=(len(field), 2 * field.shape[1])).view(complex)
    walk = rng.normal(0, np.sqrt(2 * np.pi * linewidth_hz / RATE), len(time_s)).cumsum()
    field = field + noise * np.sqrt(1.25 / 10 ** (snr_db / 10))
    field = field * np.exp(1j * (2 * np.pi * cfo_hz * time_s + walk + rng.uniform(0, 7)))
    return (field.real + 1j * delayed(field.imag, rx_skew_s).real)[:, 100:-100]  # delays wrap


def one_lane(played, rng, snr_db=18, carrier_hz=0, symbols=36_000):
    """A photodiode's current, with an offset: PAM, or QAM on a subcarrier."""
    (field,) = shaped((played - played.mean()) / played.std(), rng, symbols)
    if carrier_hz:
        field = 2**0.5 * field * np.exp(2j * np.pi * carrier_hz / RATE * np.arange(len(field)) + 1j)
    variance = (1.25 if carrier_hz else 2.5) / 10 ** (snr_db / 10)
    return 3 - field.real + rng.normal(0, variance**0.5, len(field))
