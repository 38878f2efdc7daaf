"""The response from each AWG output to each scope lane, from a record of a known waveform.

Lane l is Re(exp(j theta(t)) sum over outputs o of h[l, o] * w[o]), where theta is the lasers' beat.
Each lane is fitted alone, so no skew, imbalance or frame format has to be known first. The beat
must turn, or h could not be told from its conjugate.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.stats import siegelslopes

from labdsp._types import Array, Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.resample import resample
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes

_LEAST_OFFSET_HZ = 25e6

# All lengths are in samples at twice the AWG's rate.
_MOST_SAMPLES, _LEAST_SAMPLES = 1 << 19, 1 << 15
_REACH = 4096
"""The longest delay between two paths: 170 ns at 12 GS/s."""
_CLOCK_BLOCK = 2048
_PHASE_BLOCK = 256
_BINS = 256
_ROUNDS = 6
_CANDIDATES = 4
_LEAST_EXPLAINED = 0.4
_LIT = 0.03
"""A bin with this share of the usual power in the waveform's band is measured."""
_ALIKE = 0.3


@dataclass(frozen=True, eq=False)
class Sounding:
    """Each path is `gains * shapes * exp(-2j pi frequency_hz delays_s)`.

    Attributes:
        frequency_hz: (bins,), ascending and symmetric about the carrier.
        gains: (lanes, outputs), complex.
        delays_s: (lanes, outputs), from an arbitrary zero.
        shapes: (lanes, outputs, bins), of mean 1 and mean delay 0 over the waveform's power.
    """

    frequency_hz: Real
    gains: Complex
    delays_s: Real
    shapes: Complex


def sound(lanes: RawLanes, waveform: Real, rate_hz: float) -> Sounding:
    """Fit every path of a record of `waveform` (outputs, samples), played at `rate_hz`."""
    sent = _oversampled(waveform, rate_hz)
    step = lanes.sample_rate_hz / (2 * rate_hz)
    count = min(int((len(lanes.counts[0]) - 20) / step / 1.001) // _REACH * _REACH, _MOST_SAMPLES)
    if count < _LEAST_SAMPLES:
        raise DecodeError(
            f"the record is too short to calibrate with: take {1.1 * _LEAST_SAMPLES * step:.0f} "
            "samples a lane or more"
        )
    volts = [
        np.float32(g) * (x - np.float32(x.mean()))
        for x, g in zip(lanes.counts, lanes.gains, strict=True)
    ]

    def on_awg_clock(ratio: float) -> Real:
        return np.stack([resample(lane, 10, step / ratio, count) for lane in volts])

    seen = on_awg_clock(1.0)
    lane, output, start, turns = _acquire(seen, sent)
    beat = 2 * np.pi * turns * np.arange(count)
    late, drift = _clock(seen[lane] * phasor(-beat), sent[output], start)
    seen, beat = on_awg_clock(1 + drift), beat / (1 + drift)
    sent = sent.take(start + round(late) + np.arange(count), axis=1, mode="wrap")
    turned = _in_blocks(seen[lane] * phasor(-beat) * sent[output].conj(), (1, 2, 3, 2, 1))
    beat += _between_blocks(np.unwrap(np.angle(turned)))

    responses, delays, power, explained = _fit(seen, scipy.fft.fft(sent), beat)
    if explained < _LEAST_EXPLAINED:
        raise DecodeError(
            "the record does not match the waveform: check the transmit file and the AWG's rate, "
            "and bypass the link, its scrambler and its noise loading"
        )
    if abs(turns) * 2 * rate_hz < _LEAST_OFFSET_HZ:
        raise DecodeError(
            "to calibrate, tune the local oscillator at least 100 MHz off the carrier"
        )
    return _summarised(responses, delays, power, 2 * rate_hz)


def _oversampled(waveform: Real, rate_hz: float) -> Complex:
    """The outputs at twice their rate, in whole periods that outlast the first search."""
    count = waveform.shape[1]
    spectrum = scipy.fft.rfft(waveform - waveform.mean(axis=1, keepdims=True))
    spectrum = spectrum.astype(np.complex64)
    unit = spectrum / (np.sqrt(np.square(np.abs(spectrum)).sum(axis=1, keepdims=True)) + 1e-30)
    near = np.arange(-min(_REACH, count) // 2, min(_REACH, count) // 2)
    for row in range(len(unit)):
        alike = scipy.fft.irfft(unit[row] * unit[:row].conj(), count)[:, near] * count / 2
        if not unit[row].any() or (np.abs(alike) > _ALIKE).any():
            raise DecodeError("to calibrate, each AWG output must carry a signal of its own")
    sent = scipy.fft.irfft(2 * spectrum, 2 * count).astype(np.complex64)
    return np.tile(sent, -(-_LEAST_SAMPLES // count))


def _acquire(seen: Real, sent: Complex) -> tuple[int, int, int, float]:
    """A strong path's lane and output, its place in the period, and the beat in turns a sample.

    Powers correlate whatever the beat is. Their best matches are then tried on the fields.
    """
    period = sent.shape[1]
    pattern = scipy.fft.rfft(np.square(np.abs(sent))).conj()
    pattern[:, : period // 100] = 0  # a frame's slow pattern of power would match in many places
    trials = []
    for length in (_LEAST_SAMPLES, _LEAST_SAMPLES // 4):  # the short one bears a worse clock
        powers = np.square(seen[:, :length])
        powers = scipy.fft.rfft(powers - powers.mean(axis=1, keepdims=True), period)
        peaks = []
        for lane, output in np.ndindex(len(seen), len(sent)):
            match = scipy.fft.irfft(powers[lane] * pattern[output], period)
            peaks.append((match.max() / match.std(), lane, output, -int(match.argmax())))
        for _, lane, output, start in sorted(peaks)[-_CANDIDATES:]:
            part = sent[output].take(start + np.arange(length), mode="wrap")
            tones = np.abs(scipy.fft.fft(seen[lane, :length] * part.conj(), 4 * length))
            turns = float(np.fft.fftfreq(4 * length)[tones.argmax()])
            trials.append((tones.max() / tones.mean(), lane, output, start, turns))
    return max(trials)[1:]


def _clock(seen: Complex, sent: Complex, start: int) -> tuple[float, float]:
    """Sample n of `seen` is sample `start + late + (1 + drift) n` of `sent`: late and drift."""
    blocks, half = seen.reshape(-1, _CLOCK_BLOCK), _CLOCK_BLOCK // 2
    firsts = _CLOCK_BLOCK * np.arange(len(blocks))
    around = sent.take(start - half + firsts[:, None] + np.arange(4 * half), mode="wrap")
    match = scipy.fft.ifft(scipy.fft.fft(around) * scipy.fft.fft(blocks, 4 * half).conj())
    drift, late = siegelslopes(_peak(np.abs(match[:, : 2 * half])) - half, firsts + half)
    return float(late), float(np.clip(drift, -9e-4, 9e-4))


def _fit(seen: Real, sent: Complex, beat: Real) -> tuple[Complex, Real, Real, float]:
    """Least squares for the paths and the beat, by turns, given the outputs' spectra.

    Returns:
        Responses (lanes, outputs, bins) in FFT order, the whole samples of delay that they are
        without, each output's power in each bin, and the share of the lanes' power explained.
    """
    count, near = seen.shape[1], np.arange(-_REACH, _REACH)
    inside = np.zeros(count, np.float32)
    inside[_REACH:-_REACH] = 1  # delays wrap around the ends
    power = np.square(np.abs(sent)).reshape(len(sent), _BINS, -1).sum(axis=2)
    scale = 2 / inside.mean() / (power + 1e-4 * power.max())
    left, ramp = seen * inside, -2 * np.pi * np.fft.fftfreq(count)

    delays = np.zeros((len(seen), len(sent)))
    paths = np.zeros((*delays.shape, _BINS, count // _BINS), np.complex64)
    responses = np.zeros(paths.shape[:3], np.complex64)
    for number in range(_ROUNDS):
        turn = phasor(beat)
        spectra = scipy.fft.fft(left * turn.conj())
        # Strong paths are placed first, and weak ones in what two rounds have left.
        for lane in range(len(seen)) if number in (0, 2) else ():
            match = np.abs(scipy.fft.ifft(spectra[lane] * sent.conj())[:, near])
            is_due = match.max(axis=1) > (number == 0) * 1.2 * _ALIKE * match.max()
            for output in np.flatnonzero(is_due & ~responses[lane].any(axis=1)):
                delays[lane, output] = delay = near[match[output].argmax()]
                paths[lane, output] = (sent[output] * phasor(ramp * delay)).reshape(_BINS, -1)
        spectra = spectra.reshape(len(seen), _BINS, -1)
        responses += scale * np.einsum("lobk,lbk->lob", paths, spectra.conj()).conj()
        model = np.einsum("lobk,lob->lbk", paths, responses).reshape(seen.shape)
        model = scipy.fft.ifft(model) * (turn * inside)
        left = seen * inside - model.real
        slope, weight = (_in_blocks((x * model.imag).sum(axis=0)) for x in (-left, model.imag))
        change = _between_blocks(slope / (weight + 0.01 * weight.mean())).astype(np.float32)
        beat, left = beat + change, left + change * model.imag
    explained = 1 - np.square(left).sum() / np.square(seen * inside).sum()
    return responses, delays, power, float(explained)


def _summarised(responses: Complex, delays: Real, power: Real, rate_hz: float) -> Sounding:
    """Split each response into a gain, a delay and a shape, over the bins that have power."""
    responses, power = np.fft.fftshift(responses, -1), np.fft.fftshift(power, -1)
    is_lit = (power > _LIT * np.average(power, weights=power)).all(axis=0)
    is_lit = np.logical_and(is_lit, np.flip(is_lit))
    # Dispersion bends every path's phase alike, and would blur their delays.
    lit, gap = responses * is_lit, 4
    bend = np.angle(
        (lit[..., 2 * gap :] * lit[..., : -2 * gap] * lit[..., gap:-gap].conj() ** 2).sum()
    )
    responses = responses * np.exp(
        -0.5j * bend * np.square((np.arange(_BINS) + 0.5 - _BINS / 2) / gap)
    )
    cycles, responses = (np.flatnonzero(is_lit) + 0.5) / _BINS - 0.5, responses[..., is_lit]
    weighted = responses * power[:, is_lit] / power[:, is_lit].sum(axis=1, keepdims=True)
    trials = np.linspace(-40, 40, 1601)
    places = _peak(np.abs(weighted @ np.exp(2j * np.pi * np.outer(cycles, trials))))
    fractions = np.interp(places, np.arange(len(trials)), trials)
    advance = np.exp(2j * np.pi * cycles * fractions[..., None])
    gains = (weighted * advance).sum(axis=2)
    shapes = responses * advance / gains[..., None]
    return Sounding(cycles * rate_hz, gains, (delays + fractions) / rate_hz, shapes)


def _peak(values: Real) -> Real:
    """Where each row has its maximum, between its samples."""
    best = values[..., 1:-1].argmax(axis=-1)[..., None] + 1
    before, at, after = (np.take_along_axis(values, best + i, -1)[..., 0] for i in (-1, 0, 1))
    return np.asarray(best[..., 0] + (after - before) / (2 * (2 * at - before - after) + 1e-30))


def _in_blocks(values: Array, window: tuple[int, ...] = (1, 2, 1)) -> Array:
    return np.convolve(values.reshape(-1, _PHASE_BLOCK).sum(axis=1), window, "same")


def _between_blocks(values: Real) -> Real:
    places = (np.arange(len(values) * _PHASE_BLOCK) + 0.5) / _PHASE_BLOCK - 0.5
    return np.asarray(np.interp(places, np.arange(len(values)), values))
