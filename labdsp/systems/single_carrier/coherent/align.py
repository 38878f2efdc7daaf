"""Where each polarization's pattern lies in a record, and which symbols match it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from labdsp._jit import kernel
from labdsp._refusals import NoSignalError
from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.symbol_sync import correlate
from labdsp.dsp.sync import peak_offset
from labdsp.systems.single_carrier.coherent.pattern import Pattern

_COHERENT_SYMBOLS = 4096
"""The lasers' phase holds well enough over this many symbols to correlate them directly."""
_SIGNIFICANT = 30.0
_CANDIDATES = 64
_SKEW_SAMPLES, _NEAR_SAMPLES, _LEAST_COPY_SAMPLES = 32, 8, 6
_WEAKEST_COPY = 0.02
_LEAST_NOISE = 0.25
"""The match test allows for the noise, so that a low SNR is not taken for loss of lock."""
_SWITCH, _WORST, _MARGIN = 16.0, 8.0, 12


@dataclass(frozen=True, eq=False)
class Stream:
    """One sent polarization, as found in a record.

    Attributes:
        name: "x" or "y".
        pattern: What it carries.
        delay: A sample at which the pattern's first symbol is. Streams within four symbols of
            each other share one.
        conjugated: Whether it arrives as the pattern's conjugate.
        skew: The symbols by which its modulator sent Q later than I.
    """

    name: str
    pattern: Pattern
    delay: int
    conjugated: bool = False
    skew: float = 0.0

    def sent(self, places: Integer) -> Complex:
        """The symbols at these places in the period, as the lanes show them."""
        values = self.pattern.values.take(places)
        return values.conj() if self.conjugated else values


def find_streams(signal: Complex, patterns: list[Pattern], start: int, stop: int) -> list[Stream]:
    """Correlate a signal with the patterns' I and Q, and find up to one stream a polarization.

    The second stream is sought in the polarization at right angles to the first. So it is found
    even where one modulator feeds both, and Y is a late copy of X.

    Args:
        signal: (polarizations, samples), at two samples a symbol and with no CFO.
        patterns: From `read_patterns`.
        start: The first symbol of a stretch that holds the patterns.
        stop: Its end.

    Returns:
        For each sent polarization, its `delay` in samples, its conjugation and its IQ skew.

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> [each.name for each in sc.find_streams(x.signal, x.patterns, 100, 4000)]
        ['x', 'y']
    """
    start += max(stop - start - _COHERENT_SYMBOLS, 0) // 2
    part = signal[:, 2 * start : 2 * min(stop, start + _COHERENT_SYMBOLS)]
    period, lanes = 2 * len(patterns[0].values), len(signal)
    is_copied = len(patterns) == 1 or _is_shifted(*(each.values for each in patterns))
    matches = [_correlations(part, each, 2 * start) for each in patterns[: 2 - is_copied]]
    peaks = [_peak(each) for each in matches]
    row = int(np.argmax([height for _, height in peaks]))
    delay, height = peaks[row]
    if height < _SIGNIFICANT * _noise(part):
        raise NoSignalError(
            "no synchronisation: the known symbols were found by their differences, but not by "
            "their phase, so the carrier or the dispersion is not yet right"
        )
    found = [_stream("xy"[row], patterns[row], matches[row], delay)]
    if lanes == 1:
        return found

    jones = matches[row][0, :, delay]
    across = np.array([[-jones[1], jones[0]]]) / np.linalg.norm(jones)
    other, row = across @ matches[row - 1], (row + 1) % len(matches)
    if is_copied:
        other[
            ..., np.arange(delay - _LEAST_COPY_SAMPLES + 1, delay + _LEAST_COPY_SAMPLES) % period
        ] = 0
    second, second_height = _peak(other, delay)
    if second_height < max(
        _SIGNIFICANT * _noise(across @ part), _WEAKEST_COPY * height * is_copied
    ):
        return found
    lag = (second - delay + period // 2) % period - period // 2
    name = "y" if found[0].name == "x" else "x"
    stream = _stream(name, patterns[row], other, second)
    found.append(replace(stream, delay=delay + lag * (is_copied or abs(lag) > _NEAR_SAMPLES)))
    if is_copied and lag < 0:
        found = [replace(each, name=name) for each, name in zip(found, "yx", strict=True)]
    return sorted(found, key=lambda each: each.name)


def _is_shifted(x: Complex, y: Complex) -> bool:
    return bool(np.abs(correlate(x, y)).max() > 0.99 * np.linalg.norm(x) * np.linalg.norm(y))


def _correlations(part: Complex, pattern: Pattern, start: int) -> Complex:
    """(I and, unless it is real, Q; lanes; delays), for axes of unit power."""
    axes = np.array([pattern.values.real, pattern.values.imag][: 2 - pattern.points.is_real])
    axes -= axes.mean(axis=1, keepdims=True)
    return correlate(part, (axes / axes.std(axis=1, keepdims=True))[:, None], 2, start)


def _noise(part: Complex) -> float:
    """The mean power of a lane's correlation with unrelated symbols."""
    return max(float(np.square(np.abs(part[:, n::2])).sum()) for n in (0, 1)) / len(part)


def _peak(correlations: Complex, near: int | None = None) -> tuple[int, float]:
    """The delay at which I matches with Q close by, and the power there.

    A PRBS often serves as both I and Q, so I alone can match in two places. The one with no
    skew is then the right one.
    """
    power = np.square(np.abs(correlations)).sum(axis=1)
    period = power.shape[1]
    delays = np.argpartition(power[0], -_CANDIDATES)[-_CANDIDATES:]
    lags = np.arange(-_SKEW_SAMPLES, _SKEW_SAMPLES + 1)
    q = power[1:].take(delays[:, None] + lags, 1, mode="wrap") * (1 - 0.1 * np.abs(lags).clip(0, 2))
    scores = power[0, delays] + q.max(axis=2).sum(axis=0)
    if near is not None:  # of a payload's repeats, the one that the other stream is in
        apart = np.abs((delays - near + period // 2) % period - period // 2)
        scores *= 1 - 0.1 * apart / period
    delay = int(delays[scores.argmax()])
    return delay, float(power[0, delay])


def _stream(name: str, pattern: Pattern, correlations: Complex, delay: int) -> Stream:
    """Q's response is I's, times +j or -j and later by the skew, whatever the channel."""
    if len(correlations) == 1:
        return Stream(name, pattern, delay)
    size = 4 * _SKEW_SAMPLES
    i, q = scipy.fft.fft(correlations.take(delay + np.arange(size) - size // 2, 2, mode="wrap"))
    frequency, lags = scipy.fft.fftfreq(size, 0.5), np.arange(-size, size) / 8
    cross = (q * i.conj()).sum(axis=0) * (np.abs(frequency) < 0.45)
    match = (phasor(2 * np.pi * lags[:, None] * frequency) @ cross).imag
    best = int(np.abs(match[1:-1]).argmax()) + 1
    skew = lags[best] + peak_offset(*np.abs(match[best - 1 : best + 2])) / 8
    return Stream(name, pattern, delay, bool(match[best] < 0), float(skew))


def follow(outputs: Complex, period: Complex, offset: int, trusted: slice) -> Integer:
    """(symbols,): each output's place in the period, where the pattern may jump.

    It jumps where the AWG plays less than the whole of it, or something more between repeats.

    Args:
        outputs: (symbols,), equalised, at any phase.
        period: The pattern, as the lanes show it.
        offset: A symbol at which the period starts, as seen from `trusted`.
        trusted: A stretch that matches.
    """
    seen, wanted = (each * np.roll(each, 1).conj() for each in (outputs, period))
    wanted -= wanted.mean()
    size, count = len(period), len(outputs)

    def agreement(offset: int, start: int, stop: int) -> Real:
        due = wanted.take(np.arange(start, min(stop, count)) - offset, mode="wrap")
        return np.asarray((seen[start:stop] * due.conj()).real)

    usual = agreement(offset, trusted.start, trusted.stop)
    level = usual.mean()
    block = int(np.clip((10 * usual.std() / level) ** 2, 128, 4096))
    places, good, span, search_at = np.arange(count) - offset, 0, 2 * block, 0
    for start in range(0, count, block):
        if agreement(offset, start, start + block).mean() > level / 2:
            good, span = start, 2 * block
        elif start >= search_at:
            part = seen[start : start + span]
            match = correlate(part, wanted, 1, start).real
            if match.max() < max(0.3 * level * len(part), 6 * usual.std() * len(part) ** 0.5):
                search_at, span = start + span // 2, min(2 * span, 16 * block)
                continue
            new, stop = int(match.argmax()), start + len(part)
            lead = (agreement(offset, good, stop) - agreement(new, good, stop)).cumsum()
            good += int(np.r_[0, lead].argmax())
            places[good:] += offset - new
            offset = new
    return np.asarray(places % size)


def matching(outputs: Complex, sent: Complex, trusted: slice, jumps: Mask) -> Mask:
    """(symbols,): false in each stretch, however short, whose outputs are unrelated to `sent`.

    The stretches are the likeliest path between two states, and are then widened a little.
    Each of `jumps` starts one. `trusted` gives the gain and the noise.
    """
    gain = np.vdot(sent[trusted], outputs[trusted]) / np.vdot(sent[trusted], sent[trusted])
    noise = _LEAST_NOISE + float(np.square(np.abs(outputs[trusted] / gain - sent[trusted])).mean())
    lost = ~_likeliest(_odds(outputs, complex(1 / gain), sent, noise, jumps))
    for start, stop in runs(lost):
        lost[max(start - _MARGIN, 0) : stop + _MARGIN] = True
    return ~lost


def runs(mask: Array) -> list[list[int]]:
    """The start and the end of each run of true values."""
    return list(np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist())


@kernel
def _odds(outputs: Complex, scale: complex, sent: Complex, noise: float, jumps: Mask) -> Real:
    """The log-odds that each output is the symbol that was sent, and not any other."""
    odds, wide = np.empty(len(outputs), np.float32), noise + 1 - _LEAST_NOISE
    prior, factor = np.log(wide / noise), np.complex64(scale)
    for n in range(len(odds)):
        seen = outputs[n] * factor
        miss = seen - sent[n]
        value = (
            prior + (seen * seen.conjugate()).real / wide - (miss * miss.conjugate()).real / noise
        )
        value = value if value > -_WORST else -_WORST
        odds[n] = -3 * _SWITCH if jumps[n] else value
    return odds


@kernel
def _likeliest(odds: Real) -> Mask:
    """Viterbi's algorithm, which for two states needs only the difference of their scores."""
    lead, total = np.empty(len(odds)), 0.0
    for n in range(len(odds)):
        lead[n] = total = min(max(total, -_SWITCH), _SWITCH) + odds[n]
    path, state = np.empty(len(odds), np.bool_), total > 0
    for n in range(len(odds) - 1, -1, -1):
        if abs(lead[n]) > _SWITCH:
            state = lead[n] > 0
        path[n] = state
    return path
