"""A link in plain numpy that shares no code with `labdsp.link`, and tells its truth.

It works on whole periods in double precision, with exact resampling and delays by FFT.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy.stats import norm, unitary_group

from labdsp.coding.detection import detect
from labdsp.records import Capture
from labdsp.systems.pt_ofdm.frame import restore

HARD_LINK = {
    "length_km": 1000,
    "pdl_db": 6,
    "dgd_ps": 30,
    "linewidth_hz": 200e3,
    "cfo_hz": 1.7e9,
    "sfo_ppm": 40,
    "iq_gain": 1.1,
    "iq_phase_deg": 5,
    "carrier_db": -25,
}


@dataclass
class Outcome:
    capture: Capture
    jones: object  # frequency in Hz -> (frequencies, 2, 2), dispersion aside
    sfo_ppm: float
    osnr_db: float


def outside_link(
    transmission,
    rng,
    *,
    samples=2_000_000,
    scope_hz=50e9,
    osnr_db=12,
    length_km=0,
    pdl_db=0,
    dgd_ps=0,
    linewidth_hz=0,
    cfo_hz=0,
    sfo_ppm=0,
    iq_gain=1,
    iq_phase_deg=0,
    carrier_db=-200,
    skew_ps=(0, 0, 0, 0),
    turn_rad_s=0,
    mix=True,
    bits=8,
    sop_rad_s=0,
    pdl_before_db=0,
    xy_delay_ps=0,
    tx_iq_gain=1,
    tx_iq_phase_deg=0,
    tx_iq_skew_ps=0,
    saturation=None,
    echo=(0, 0),
    padding=0,
    awg_hz=None,
    lit=(0, 1),
    scope_rms=None,
):
    """`sop_rad_s` turns the light between `pdl_before_db` and `pdl_db`, and `turn_rad_s` turns its
    Jones vector after both. `echo` is an amplitude and a delay (s). `lit` are shares of the record.
    """
    drive = np.pad(transmission.waveform.astype(float), [(0, 0), (0, padding)])
    awg_hz = awg_hz or transmission.sample_rate_hz
    if saturation:  # in units of the drive's r.m.s. value
        drive = np.tanh(drive / (saturation * drive.std()))
    field = drive + 0j if len(drive) == 2 else drive[0::2] + 1j * drive[1::2]
    count = int(samples * awg_hz / scope_hz * 1.01) + 4000
    count = scipy.fft.next_fast_len(count + count % 2)
    field = field.take(rng.integers(field.shape[1]) + np.arange(count), axis=1, mode="wrap")
    frequency = np.fft.fftfreq(count, 1 / awg_hz)

    def delayed(values, delay_ps):
        turn = np.outer(np.resize(delay_ps, len(values)), frequency) * 1e-12
        return scipy.fft.ifft(scipy.fft.fft(values) * np.exp(-2j * np.pi * turn))

    q_arm = delayed(field.imag, tx_iq_skew_ps) if np.any(tx_iq_skew_ps) else field.imag
    field = field.real + 1j * tx_iq_gain * np.exp(-1j * np.radians(tx_iq_phase_deg)) * q_arm
    field = delayed(field, [0, xy_delay_ps]) if xy_delay_ps else field
    field = field + echo[0] * delayed(field, echo[1] * 1e12) if echo[0] else field
    field /= np.sqrt(
        2 * np.mean(np.abs(field) ** 2) * (1 + padding / transmission.waveform.shape[1])
    )
    carrier = 10 ** (carrier_db / 10)

    def laser(length, rate_hz):
        steps = rng.normal(0, np.sqrt(np.pi * linewidth_hz / rate_hz), length)
        return np.exp(1j * np.cumsum(steps))

    before, between, after = (unitary_group.rvs(2, random_state=rng) for _ in range(3))
    if not mix:
        before = between = after = np.eye(2)
    gamma = np.tanh(pdl_db * np.log(10) / 20)
    loss = between @ np.diag(np.sqrt([1 + gamma, 1 - gamma])) @ before

    def jones(frequency_hz):
        delays = np.exp(1j * np.pi * dgd_ps * 1e-12 * np.outer(frequency_hz, [1, -1]))
        return (after * delays[:, None]) @ loss

    field = (field + np.sqrt(carrier / 2)) * laser(count, awg_hz)
    if sop_rad_s or pdl_before_db:
        first, axes = (unitary_group.rvs(2, random_state=seed) for seed in (rng.spawn(2)))
        weak = np.tanh(pdl_before_db * np.log(10) / 20)
        field = axes.conj().T @ np.diag(np.sqrt([1 + weak, 1 - weak])) @ first @ field
        spin = np.exp(0.5j * sop_rad_s * np.outer([1, -1], np.arange(count)) / awg_hz)
        field = axes @ (spin * field)
    sent = scipy.fft.fft(field)
    spectrum = np.einsum("fpq,qf->pf", jones(frequency), sent)
    spectrum *= np.exp(0.5j * 21.7e-24 * length_km * (2 * np.pi * frequency) ** 2)

    length = round(count * scope_hz / awg_hz / (1 + sfo_ppm * 1e-6))
    wide = np.zeros((2, length), complex)
    wide[:, np.rint(frequency / awg_hz * count).astype(int)] = spectrum * length / count
    light = scipy.fft.ifft(wide)[:, 2000 : 2000 + samples]
    time = np.arange(light.shape[1]) / scope_hz
    cosine, sine = np.cos(turn_rad_s * time), np.sin(turn_rad_s * time)
    light = np.array([cosine * light[0] - sine * light[1], sine * light[0] + cosine * light[1]])
    light *= (time >= lit[0] * time[-1]) & (time <= lit[1] * time[-1])
    noise_power = scope_hz / (2 * 12.5e9 * 10 ** (osnr_db / 10))
    light += rng.normal(0, np.sqrt(noise_power / 2), (2, 2 * len(time))).view(complex)
    light *= np.exp(2j * np.pi * cfo_hz * time) * laser(len(time), scope_hz)

    lanes = np.empty((4, len(time)))
    lanes[0::2] = light.real
    lanes[1::2] = iq_gain * (light * np.exp(1j * np.radians(iq_phase_deg))).imag
    if any(skew_ps):
        turn = np.outer(skew_ps, np.fft.rfftfreq(len(time), 1e12 / scope_hz))
        lanes = scipy.fft.irfft(scipy.fft.rfft(lanes) * np.exp(-2j * np.pi * turn), len(time))
    rail = 2 ** (bits - 1)
    # Each lane is on its own range, as an operator sets them.
    scale = (scope_rms or (4.6 if bits == 8 else 12)) * lanes.std(axis=1) / (rail - 1)
    counts = np.clip(np.rint(lanes / scale[:, None] + [[3], [-2], [0], [1]]), -rail, rail - 1)
    capture = Capture(
        counts.astype(np.int8 if bits == 8 else np.int16),
        scope_hz,
        ("XI", "XQ", "YI", "YQ"),
        tuple(scale * 1e-2),
        (0.01, 0.0, -0.02, 0.0),
        reference=transmission.reference,
        simulated=True,
    )
    return Outcome(capture, jones, (count * scope_hz / awg_hz / length - 1) * 1e6, osnr_db)


def rewired(capture, order, signs):
    """The capture with its cables moved, and the same names on the scope's channels."""
    scale = np.array(capture.volts_per_count)[order] * signs
    return replace(capture, samples=capture.samples[order], volts_per_count=tuple(scale))


def joined(first, second, share):
    """A record that changes from one capture to another after this share of its length."""
    before, after = (each.volts() for each in (first, second))
    before, after = (volts - volts.mean(axis=1, keepdims=True) for volts in (before, after))
    volts = np.where(np.arange(first.length) < share * first.length, before, after)
    return replace(first, samples=volts, volts_per_count=(1,) * len(volts))


def known_channel_ber(outcome, rng, codewords=4000):
    """Each scheme's BER for a receiver that is handed H, with no phase noise or other fault."""
    frame, _ = restore(outcome.capture.reference)
    snr = 10 ** (outcome.osnr_db / 10) * 12.5e9 / (len(frame.subcarriers) * frame.spacing_hz)
    ber = {}
    for name, scheme in frame.schemes.items():
        channel = np.sqrt(snr) * outcome.jones(
            frame.both_sidebands(scheme.subcarriers) * frame.spacing_hz
        )
        sent = rng.integers(2**scheme.code.bits, size=(len(channel), codewords))
        noise = rng.normal(0, 0.5**0.5, (len(channel), 2, 4 * codewords)).view(complex)
        decided = detect(scheme.code, channel @ scheme.code.encode(sent) + noise, channel)
        ber[name] = np.bitwise_count(decided ^ sent).mean() / scheme.code.bits
    return ber


def q_db(ber):
    return 20 * np.log10(norm.isf(ber))
