"""Following the sent waveform through a record, to find where it starts, stops and jumps."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.fft

from labdsp._types import Complex
from labdsp.frontend.paths import best_delay
from labdsp.frontend.reader import Reader
from labdsp.frontend.template import Template, correlate

BLOCK = 1024
EDGE = 3 * BLOCK
"""A run's end is sought over this many samples, and may be misplaced by as many."""
REACH = 24
"""The channel's response lasts this many samples either side, once dispersion is removed."""
_BLOCKS_AT_ONCE, _SEAMS_TRIED = 32, 9
_SIGNIFICANT = 40.0
"""A correlation with unrelated samples exceeds its mean power this many times once in 10^17."""
_SLIP = 0.35
"""A step of this many inverse bandwidths is a jump, where the clock's drift makes a hundredth."""
_MEMORY = 0.25
"""The weight of each new block in the running response and delay."""


@dataclass(frozen=True)
class Instant:
    """The template's sample `place` arrives at `time_s` in the record."""

    time_s: float
    place: int


@dataclass(frozen=True)
class Run:
    """A stretch in which the waveform plays unbroken, through one channel."""

    first: Instant
    stop: Instant

    @property
    def duration_s(self) -> float:
        """How long it lasts."""
        return self.stop.time_s - self.first.time_s

    @property
    def middle_s(self) -> float:
        """When half of it has passed."""
        return self.first.time_s + self.duration_s / 2


class Follower:
    """Finds the runs of a template, whose polarizations must arrive at about the same time."""

    def __init__(self, reader: Reader, template: Template) -> None:
        self._reader, self._template = reader, template
        self._lit = 0.3 * np.square(np.abs(template.samples)).mean()

    def runs(self) -> list[Run]:
        """Every run of the record, in order."""
        reader, time_s, runs = self._reader, 0.0, list[Run]()
        block_s = BLOCK / reader.rate_hz
        while time_s < reader.duration_s - block_s:
            _, found = self.search(time_s)
            if found is None:
                time_s += max(block_s, self._template.period / 16 / reader.rate_hz)
                continue
            first = self._end(found, -1, runs[-2].stop.time_s if runs[1:] else 0.0)
            # A training that the period repeats matches in several places, but only one lasts.
            if runs and first.time_s < min(runs[-1].first.time_s + block_s, runs[-1].middle_s):
                runs.pop()
            overlap_s = max(runs[-1].stop.time_s - first.time_s, 0) if runs else 0
            first = self._moved(first, round(overlap_s * reader.rate_hz))
            run = Run(first, self._end(found, 1, reader.duration_s))
            runs += [run] * (run.stop.place - run.first.place > 2 * REACH)
            time_s = max(run.stop.time_s, time_s + block_s)
        return runs

    def search(self, time_s: float) -> tuple[float, Instant | None]:
        """The strength of the best match in the period, and an instant of its run if it is one."""
        template, count = self._template, 2 * BLOCK
        seen = self._reader.read(time_s, count)
        if not seen.any():
            return 0.0, None
        sent = template.at(np.arange(template.period + count - 1))
        power = np.square(np.abs(correlate(seen[:, None], sent))).sum(axis=(0, 1))[::-1]
        # A period shorter than the block matches itself by chance more often.
        strength = float(power.max() / power.mean()) / max(1, count / template.period)
        if strength < min(_SIGNIFICANT, template.period / 16):
            return strength, None
        # The run may fill only a part of what was searched, so its strongest two blocks are taken.
        first = self._moved(Instant(time_s, int(power.argmax())), -2 * BLOCK)
        spectra, _ = self._responses(first, 1, 6)
        shared = np.abs((spectra[1:] * spectra[:-1].conj()).sum(axis=(1, 2, 3)))
        return strength, self._moved(first, BLOCK * (int(shared.argmax()) + 1))

    def split_at_seams(self, run: Run) -> list[Run]:
        """The run's periods, if each starts late by a padding too short to have ended the run."""
        (first, stop), period = (run.first, run.stop), self._template.period
        places = range(((first.place + EDGE) // period + 1) * period, stop.place - EDGE, period)
        sample_s = run.duration_s / (stop.place - first.place)
        seams = [Instant(first.time_s + (each - first.place) * sample_s, each) for each in places]
        delays = [self.step(each, each, 2 * BLOCK)[0] for each in seams[:_SEAMS_TRIED]]
        if not seams or np.median(delays) * sample_s * self._template.awg_rate_hz < 0.5:
            return [run]
        return [Run(*each) for each in itertools.pairwise([first, *seams, stop])]

    def step(self, before: Instant, after: Instant, count: int) -> tuple[float, float]:
        """The delay in samples and the turn of phase, from `count` samples either side of a gap."""
        early, late = self._responses(before, -1, 1, count), self._responses(after, 1, 1, count)
        delay, common = best_delay((late[0][0] * early[0][0].conj()).sum(axis=(0, 1)))
        return delay, float(np.angle(common))

    def _responses(
        self, start: Instant, direction: int, blocks: int, size: int = BLOCK
    ) -> tuple[Complex, Complex]:
        """Going outwards: spectra (blocks, fields, polarizations, bins), and which are lit."""
        back = blocks * size * (direction < 0)
        seen = self._reader.read(start.time_s - back / self._reader.rate_hz, blocks * size)
        firsts = start.place - back - REACH + size * np.arange(blocks)[:, None]
        sent = self._template.at(firsts + np.arange(size + 2 * REACH))
        power = np.square(np.abs(sent)).mean(axis=(0, 2))
        match = (
            correlate(seen.reshape(-1, 1, blocks, size), sent)
            / np.maximum(power, self._lit / 3)[:, None]
        )
        spectra = scipy.fft.fft(np.fft.ifftshift(np.moveaxis(match, 2, 0), 3))
        return spectra[::direction], (power > self._lit)[::direction]

    def _end(self, start: Instant, direction: int, limit_s: float) -> Instant:
        """Where the run through `start` ends in this direction, or `limit_s` if that is sooner."""
        rate_hz, template = self._reader.rate_hz, self._template
        slip = _SLIP * template.rate_hz / template.bandwidth_hz
        ramp = 2j * np.pi * np.fft.fftfreq(2 * REACH + 1)
        usual = self._responses(self._moved(start, -BLOCK), 1, 1, 2 * BLOCK)[0][0] / 2
        good, misses = self._moved(start, -direction * BLOCK // 2), 0
        while misses < 2 and direction * (limit_s - good.time_s) > 0:
            late = 0.0
            spectra, lit = self._responses(start, direction, _BLOCKS_AT_ONCE)
            for number in np.flatnonzero(lit).tolist():
                spectrum = spectra[number] * np.exp(ramp * late)
                delay, common = best_delay((spectrum * usual.conj()).sum(axis=(0, 1)))
                due = np.square(np.abs(usual)).sum(axis=(0, 1)).mean()
                misses = misses + 1 if abs(common) < due / 2 or abs(delay) > slip else 0
                if misses == 2:
                    break
                if not misses:
                    late += _MEMORY * delay
                    aligned = spectrum * np.exp(ramp * delay - 1j * np.angle(common))
                    usual = usual + _MEMORY * (aligned - usual)
                    good = self._moved(start, direction * number * BLOCK, late)
            start = self._moved(start, direction * _BLOCKS_AT_ONCE * BLOCK, late)
        end = self._edge(good, direction, usual)
        return self._moved(
            end, min(int(direction * (limit_s - end.time_s) * rate_hz), 0) * direction
        )

    def _edge(self, start: Instant, direction: int, usual: Complex) -> Instant:
        """The sample, within `EDGE` of `start`, up to which `usual` explains the record."""
        count = EDGE
        first = self._moved(start, -count * (direction < 0))
        seen = self._reader.read(first.time_s, count)
        sent = self._template.at(first.place - REACH + np.arange(count + 2 * REACH))
        taps = np.fft.fftshift(scipy.fft.ifft(usual), 2)
        expected = correlate(taps[..., ::-1].conj(), sent).conj()[..., ::-1].sum(axis=1)
        match, energy = (
            (each * expected.conj()).sum(axis=0)[::direction] for each in (seen, expected)
        )
        # The first block is known to match, and gives the gain and the phase.
        gain = match[:BLOCK].sum() / (energy[:BLOCK].sum().real or 1)
        evidence = (match * gain.conjugate() - 0.7 * abs(gain) ** 2 * energy).real.cumsum()
        return self._moved(start, direction * (int(evidence.argmax()) + 1))

    def _moved(self, instant: Instant, samples: int, late: float = 0.0) -> Instant:
        time_s = instant.time_s + (samples + late) / self._reader.rate_hz
        return Instant(time_s, instant.place + samples)
