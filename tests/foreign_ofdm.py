"""OFDM waveforms as another lab's script makes them, and links that tell their truth."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import scipy.signal

import labdsp
from tests.outside_link import outside_link

RATE_HZ = 16e9


def constellation(bits):
    if bits == 1:
        return np.array([-1.0 + 0j, 1.0])
    side = 2 ** (bits // 2) if bits % 2 == 0 else 4 if bits == 3 else 3 * 2 ** ((bits - 3) // 2)
    axis = np.arange(1 - side, side, 2)
    points = (axis[:, None] + 1j * axis).ravel()
    if bits == 3:
        points = points[abs(points.imag) == 1]
    elif bits % 2:
        points = points[np.minimum(abs(points.real), abs(points.imag)) < 2 * side / 3]
    assert len(points) == 2**bits
    return points / np.sqrt(np.mean(abs(points) ** 2))


def shaped(bits, nu):
    """Points of unit mean energy, and how often each is sent."""
    priors = np.exp(-nu * abs(constellation(bits)) ** 2)
    priors /= priors.sum()
    return constellation(bits) / np.sqrt(priors @ abs(constellation(bits)) ** 2), priors


@dataclass
class Foreign:
    field: np.ndarray  # (polarizations, samples); real for a Hermitian signal
    size: int
    prefix: int
    data: np.ndarray  # the data subcarriers, of both sidebands
    pilots: np.ndarray
    power: np.ndarray  # of each data subcarrier's cells, in the unitary FFT of `field`
    bits: np.ndarray
    training_symbols: int
    frame_symbols: int

    @property
    def symbol_s(self):
        return (self.size + self.prefix) / RATE_HZ

    @property
    def frame_bits(self):
        return self.bits.sum() * (self.frame_symbols - self.training_symbols) * len(self.field)


def _training(kind, used, polarizations, rng):
    """(polarizations, symbols, subcarriers)."""

    def qpsk():
        return np.exp(0.5j * np.pi * (rng.integers(4, size=len(used)) + 0.5))

    def each(make):
        return np.array([make() for _ in range(polarizations)])

    a, dark, sign = qpsk(), np.zeros(len(used)), rng.choice([-1.0, 1.0], len(used))
    if kind == "in turn":
        return np.array([[a, dark], [dark, qpsk()]])[:polarizations, :polarizations] * 2**0.5
    if kind == "at once":
        return np.array([[a, a], [a, -a]])[:polarizations]
    if kind == "one symbol":
        return each(lambda: [qpsk()])
    if kind == "many":
        return each(lambda: [qpsk() for _ in range(6)])
    if kind == "schmidl-cox":
        return each(lambda: [qpsk() * 2**0.5 * (used % 2 == 0), qpsk()])
    if kind == "802.11":
        short = qpsk() * 2 * (used % 4 == 0)
        return np.array([[short, short, sign, sign], [short, short, sign, -sign]])[:polarizations]
    if kind == "bpsk":
        return each(lambda: rng.choice([-1.0, 1.0], (3, len(used))))
    if kind == "chirp":
        chirp = np.exp(1j * np.pi * np.arange(len(used)) ** 2 / len(used))
        return np.array([[chirp, chirp], [chirp, -chirp]])[:polarizations]
    if kind == "none":
        return np.zeros((polarizations, 0, len(used)))
    if kind == "long twice":  # the caller leaves out the second one's prefix
        return each(lambda: [qpsk()] + 2 * [qpsk()])
    assert kind == "with a gap"  # for split and delay
    return np.array([[dark, a * 2**0.5, dark]])


def foreign_waveform(
    rng,
    *,
    size=256,
    prefix=None,
    fill=0.7,
    polarizations=2,
    hermitian=False,
    training="in turn",
    training_db=0,
    pilots="random",
    pilot_db=0,
    bits=4,
    loading_db=0,
    data_symbols=40,
    frames=3,
    gap=0,
    padding=0,
    oversampling=1,
    ramp=0,
    clip_db=None,
    emphasis_db=0,
    shaping=0,
    turn_deg=0,
    dft_blocks=0,
    filler=None,
    frame_spread=0,
    bins="usual",
    carrier=0,
):
    """`bits` is one number, or the first and the last of a staircase across the band.

    `shaping` is the nu of Maxwell and Boltzmann, `filler` the samples before each prefix, and
    `carrier` is in cycles a sample. `bins` may be "with dc", "upper" or "aco".
    """
    prefix, edge = size // 8 if prefix is None else prefix, int(fill * size / 2)
    used = np.arange(1, edge + 1) if hermitian else np.delete(np.arange(-edge, edge + 1), edge)
    used = {"with dc": np.arange(-edge, edge), "upper": used[used > 3], "aco": used[::2]}.get(
        bins, used
    )
    count = 0 if pilots == "none" else max(4 - 2 * hermitian, len(used) // 24)
    is_pilot = np.isin(np.arange(len(used)), (np.arange(count) + 0.5) * len(used) // max(count, 1))
    loaded = np.rint(np.interp(abs(used), [1, edge], np.resize(bits, 2))).astype(int)
    gains = 10 ** (rng.uniform(-loading_db, loading_db, len(used)) / 20)
    known = _training(training, used, polarizations, rng) * 10 ** (training_db / 20)
    shape = (polarizations, data_symbols, count)
    values = {
        "random": np.exp(0.5j * np.pi * rng.integers(4, size=shape)),
        "constant": np.ones(shape),
        "polarity": rng.choice([-1, 1], (1, data_symbols, 1)) * rng.choice([-1, 1], (1, 1, count)),
        "none": np.ones(shape),
    }[pilots] * 10 ** (pilot_db / 20)
    emphasis = 10 ** (emphasis_db / 20 * (used / edge) ** 2)

    parts = []
    for _ in range(frames):
        cells = np.empty((polarizations, data_symbols, len(used)), complex)
        for k, each in enumerate(loaded):
            points, priors = shaped(each, shaping) if shaping else (constellation(each), None)
            cells[..., k] = gains[k] * rng.choice(points, shape[:2], p=priors)
        cells[:, 1::2] *= np.exp(1j * np.radians(turn_deg))
        for block in np.split(np.flatnonzero(~is_pilot), dft_blocks) if dft_blocks else ():
            cells[..., block] = np.fft.fft(cells[..., block], norm="ortho")
        cells[..., is_pilot] = values
        grid = np.zeros((polarizations, known.shape[1] + data_symbols, size), complex)
        grid[..., used] = np.concatenate([known, cells], axis=1) * emphasis
        if hermitian:
            grid[..., -used] = grid[..., used].conj()
        windows = np.fft.ifft(grid, norm="ortho")
        symbols = np.concatenate([windows[..., size - prefix :], windows], axis=2)
        if ramp:  # raised-cosine edges, which overlap within the prefix
            rise = np.sin(np.pi / 2 * (np.arange(ramp) + 0.5) / ramp) ** 2
            symbols[..., :ramp] *= rise
            symbols[:, 1:, :ramp] += windows[:, :-1, :ramp] * (1 - rise)
        if filler is not None:
            symbols = np.concatenate([np.tile(filler, (*symbols.shape[:2], 1)), symbols], axis=2)
        burst = symbols.reshape(polarizations, -1)
        if training == "long twice":
            burst = np.delete(burst, 2 * (size + prefix) + np.arange(prefix), axis=1)
        burst = burst * (1 + rng.uniform(-frame_spread, frame_spread)) if frame_spread else burst
        parts += [burst, np.zeros((polarizations, gap))]
    field = np.pad(np.concatenate(parts, axis=1), [(0, 0), (0, padding)])
    if oversampling != 1:
        field = scipy.signal.resample(field, round(field.shape[1] * oversampling), axis=1)
    field = field.real if hermitian else field
    field = 2 * np.maximum(field, 0) if bins == "aco" else field
    if carrier:
        field = 2 * (field * np.exp(2j * np.pi * carrier * np.arange(field.shape[1]))).real
    if clip_db:
        limit = np.sqrt(np.mean(abs(field) ** 2)) * 10 ** (clip_db / 20)
        field = field / np.maximum(abs(field) / limit, 1)

    def sides(x, sign=1):
        return np.concatenate([sign * x[::-1], x]) if hermitian else x

    return Foreign(
        field,
        size * oversampling,
        prefix * oversampling,
        sides(used[~is_pilot], -1),
        sides(used[is_pilot], -1),
        sides((gains * emphasis)[~is_pilot] ** 2 * oversampling),
        sides(loaded[~is_pilot]),
        known.shape[1],
        known.shape[1] + data_symbols,
    )


def imported(foreign, folder, **settings):
    np.save(folder / "waveform.npy", foreign.field)
    return labdsp.import_transmission(
        folder / "waveform.npy", settings, system="ofdm", sample_rate_hz=RATE_HZ
    )


def coherent(foreign, transmission, rng, *, snr_db, periods=3.3, lanes=4, delay=None, **link):
    """A capture, and the EVM (%) that its noise alone gives. `delay` is in samples."""
    x, count = foreign.field[0] + 0j, len(foreign.field) + (delay is not None)
    y = foreign.field[1] + 0j if len(foreign.field) == 2 else 0 * x
    if delay is not None:
        y = np.fft.ifft(np.fft.fft(x) * np.exp(-2j * np.pi * np.fft.fftfreq(len(x)) * delay))
    sent = SimpleNamespace(
        waveform=np.array([x.real, x.imag, y.real, y.imag]),
        sample_rate_hz=RATE_HZ,
        reference=transmission.reference,
    )
    cell = foreign.power.mean() / np.mean(abs(x) ** 2 + abs(y) ** 2)
    osnr_db = snr_db + 10 * np.log10(RATE_HZ / (2 * 12.5e9 * cell))
    link = {"scope_hz": 40e9, "cfo_hz": 3e8, "sfo_ppm": 20, "mix": lanes == 4} | link
    samples = int(periods * len(x) * link["scope_hz"] / RATE_HZ)
    outcome = outside_link(sent, rng, samples=samples, osnr_db=osnr_db, bits=12, **link)
    jones = outcome.jones(foreign.data * RATE_HZ / foreign.size)[:, : lanes // 2, :count]
    boost = np.square(abs(np.linalg.pinv(jones))).sum(axis=2).mean()
    capture = outcome.capture
    parts = ("samples", "channels", "volts_per_count", "offset_volts")
    capture = replace(capture, **{name: getattr(capture, name)[:lanes] for name in parts})
    return capture, 100 * np.sqrt(boost * 10 ** (-snr_db / 10))


def one_lane(foreign, transmission, rng, *, snr_db, periods=3.3, scope_hz=40e9, sfo_ppm=20):
    """Direct detection through a first-order low-pass filter; as `coherent`."""

    def response(frequency_hz):
        return 1 / (1 + 1j * frequency_hz / (0.3 * RATE_HZ))

    count = int(periods * foreign.field.shape[1])
    drive = foreign.field[0].take(rng.integers(count) + np.arange(count), mode="wrap")
    spectrum = np.fft.rfft(drive) * response(np.fft.rfftfreq(count, 1 / RATE_HZ))
    length = round(count * scope_hz / RATE_HZ / (1 + sfo_ppm * 1e-6))
    noise = foreign.power.mean() * 10 ** (-snr_db / 10)
    volts = np.fft.irfft(spectrum, length) * length / count + 3
    volts += rng.normal(0, np.sqrt(noise * scope_hz / RATE_HZ), length)
    capture = labdsp.Capture(
        volts[None].astype("f4"), scope_hz, ("CH1",), (1.0,), (0.0,), simulated=True
    )
    boost = np.mean(abs(response(foreign.data * RATE_HZ / foreign.size)) ** -2)
    capture = replace(capture, reference=transmission.reference)
    return capture, 100 * np.sqrt(boost * 10 ** (-snr_db / 10))
