"""Diagnosing the bench from a record that did not decode well, with the whole sent waveform."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM
from labdsp.frontend import follow
from labdsp.frontend.follow import Follower, Run
from labdsp.frontend.lanes import RawLanes, pick_lanes
from labdsp.frontend.locate import RATIOS, Location, Locator
from labdsp.frontend.paths import Paths, measure_paths
from labdsp.frontend.pauses import Pause
from labdsp.frontend.power import power_course
from labdsp.frontend.reader import Reader
from labdsp.frontend.template import Template
from labdsp.frontend.wiring import BenchFaultError, Wiring, arm_delay_s, can_pair, find_wiring
from labdsp.records import Capture

_SAME_RATE = 6e-4
"""Rates this close are one rate on two clocks."""
_SEAM_SLACK = 96
"""How many samples the end of a run may be misplaced by."""
_Cut = Callable[[int, int], RawLanes]


@dataclass(frozen=True, eq=False)
class BenchFaults:
    """The few numbers that describe the bench. The channel and the phase are not among them.

    Attributes:
        wiring: What must be done to the lanes.
        carrier_hz: The CFO that the lanes then show.
        dispersion_s2: The dispersion that they then show, roughly.
        arm_delay_s: How much later Y leaves the transmitter than X.
        first: The first sample of the longest steady part of the record.
        stop: The sample after its last.
        followed: The same two without dark ends, which a signal in bursts may otherwise keep.
        pauses: Those of the AWG within that part.
        has_other_part: Whether the waveform is also elsewhere, with another timing or channel.
        is_paired: False where the signs of the Q lanes could not be told.
    """

    wiring: Wiring
    carrier_hz: float
    dispersion_s2: float
    arm_delay_s: float
    first: int
    stop: int
    followed: tuple[int, int] | None = None
    pauses: tuple[Pause, ...] = ()
    has_other_part: bool = False
    is_paired: bool = True

    def __str__(self) -> str:
        length_km = abs(self.dispersion_s2 / STANDARD_FIBRE_S2_PER_KM)
        if not self.carrier_hz:
            return "the sent waveform is in the record"
        return (
            f"the sent waveform is in the record, {abs(self.carrier_hz) / 1e9:.4g} GHz from the "
            f"local oscillator and with the dispersion of about {length_km:.0f} km"
        )


def diagnose_bench_faults(
    capture: Capture,
    names: tuple[str, ...],
    skew_ps: tuple[float, ...] | None,
    template: Template,
    lit: tuple[int, int],
    ratios: tuple[float, float] = RATIOS,
) -> BenchFaults | None:
    """Find the template in a record, and measure what is wrong with the bench.

    Args:
        capture: The record.
        names: The lanes that the receiver needs.
        skew_ps: Their known delays, in place of the capture's.
        template: What was sent.
        lit: The samples between which the record seems to be lit.
        ratios: The AWG's rates to try, over the right one. The whole range takes seconds.

    Returns:
        None if the template is not found.

    Raises:
        BenchFaultError: The AWG's rate is wrong, or a lane is dark.
    """

    def cut(first: int, stop: int) -> RawLanes:
        return pick_lanes(capture.cut(first, stop), names, skew_ps)

    faults = _diagnosed(capture, cut, names, template, lit, ratios)
    if faults and faults.has_other_part and (faults.arm_delay_s or faults.wiring.late_y_s):
        # Paths that were measured across two circulations may take their offset for a delay.
        return _diagnosed(capture, cut, names, template, (faults.first, faults.stop)) or faults
    return faults


def _diagnosed(
    capture: Capture,
    cut: _Cut,
    names: tuple[str, ...],
    template: Template,
    lit: tuple[int, int],
    ratios: tuple[float, float] | None = None,
) -> BenchFaults | None:
    locator, rate_hz = Locator(template), capture.sample_rate_hz
    size = int(locator.duration_s * rate_hz) + 2
    firsts = _excerpts(capture, template, lit, size)
    found = (locator.find(cut(first, first + size), first / rate_hz) for first in firsts)
    measured = (_measured(cut, capture.length, template, each) for each in found if each)
    if (first_found := next(filter(None, measured), None)) is None:
        middle = firsts[0] + min(size, capture.length) // 3
        if ratios and (ratio := locator.find_ratio(cut(middle, middle + size), ratios)):
            _check_rate(ratio, template)
        return None
    location, paths = first_found
    _check_rate(location.ratio, template)
    wiring = find_wiring(paths, template, location.carrier_hz, names)
    if wiring.is_inverted:
        location = _mirrored(location) if template.is_real else location
        wiring = replace(wiring, is_inverted=not template.is_real)
    arms_s = arm_delay_s(paths, wiring)
    sign, is_paired = -1 if wiring.is_inverted else 1, can_pair(template, location.carrier_hz)
    faults = BenchFaults(
        wiring, sign * location.carrier_hz, sign * location.dispersion_s2, arms_s, *lit
    )
    faults = replace(faults, is_paired=is_paired or len(names) == 1)
    follower = _follower(cut, capture.length, template, location, faults)
    runs = [x for run in follower.runs() for x in follower.split_at_seams(run)]
    if not runs:
        return faults
    faults = _with_runs(faults, runs, follower, template, location, capture)
    # The next circulation may have too much more dispersion to be followed.
    for first, stop in (0, faults.first), (faults.stop, capture.length):
        if not (faults.has_other_part or template.is_bursty) and stop - first > size / 16:
            first = max(first, (first + stop - size) // 2)
            other = locator.find(cut(first, min(stop, first + size)), 0.0)
            faults = replace(faults, has_other_part=other is not None)
    return faults


def _excerpts(capture: Capture, template: Template, lit: tuple[int, int], size: int) -> list[int]:
    """Where to look. The middle of the lit part lies in the longer of two circulations."""
    middles = [np.average(lit, weights=[1 - share, share]) for share in (0.5, 0.15, 0.85)]
    if template.is_bursty:
        places, power = power_course(capture, size // 4, *lit)
        middles.insert(0, places[power.argmax()])
    firsts: list[int] = []
    for middle in middles:
        first = max(min(int(middle - size / 2), lit[1] - size), lit[0])
        first = min(first, max(capture.length - size, 0))
        firsts += [first] * all(abs(first - other) > size / 2 for other in firsts)
    return firsts


def _measured(
    cut: _Cut, length: int, template: Template, location: Location
) -> tuple[Location, Paths] | None:
    """The location with the AWG's clock, and the paths on that clock; None if there are none."""
    for _ in range(2):
        reader = Reader(cut, length, template, location, is_paired=False)
        paths = measure_paths(reader, template, location)
        if not paths.exists.any():
            return None
        location = replace(location, ratio=location.ratio * (1 - paths.drift))
    return location, paths


def _check_rate(ratio: float, template: Template) -> None:
    if abs(ratio - 1) < _SAME_RATE:
        return
    meant = template.awg_rate_hz / 1e9
    played, rounded = ratio * meant, float(f"{ratio * meant:.3g}")
    played = rounded if abs(rounded / played - 1) < _SAME_RATE else played
    raise BenchFaultError(
        f"the signal fits an AWG rate of {played:.4g} GS/s, but the transmit file is for "
        f"{meant:.4g} GS/s: set the AWG to the file's rate. If it is set so already, the "
        "capture's sample rate is wrong in that ratio"
    )


def _mirrored(location: Location) -> Location:
    return replace(location, carrier_hz=-location.carrier_hz, dispersion_s2=-location.dispersion_s2)


def _follower(
    cut: _Cut, length: int, template: Template, location: Location, faults: BenchFaults
) -> Follower:
    """One that sees upright fields, and a template whose Y is as late as the record's."""
    wiring, samples = faults.wiring, template.samples.copy()
    upright = wiring.inverting(np.s_[1::2]) if wiring.is_inverted else wiring
    samples[1:] = np.roll(samples[1:], round(faults.arm_delay_s * template.rate_hz), axis=1)
    reader = functools.partial(
        Reader,
        lambda first, stop: upright.mend(cut(first, stop)),
        length,
        template,
        is_paired=len(wiring.order) > 1,
    )
    locations = [location] if faults.is_paired else [location, _mirrored(location)]
    followers = [Follower(reader(each), replace(template, samples=samples)) for each in locations]
    return max(followers, key=lambda each: each.search(location.time_s)[0])


def _with_runs(
    faults: BenchFaults,
    runs: list[Run],
    follower: Follower,
    template: Template,
    location: Location,
    capture: Capture,
) -> BenchFaults:
    """Join the runs that only a pause or a fade divides, and keep the longest such chain."""
    rate_hz = template.rate_hz * location.ratio
    chains = _chains(runs, follower, template, location)
    chain, pauses = max(chains, key=lambda each: _duration_s(each[0]))
    if len(chains) > 2 and _duration_s(chain) < _duration_s(runs) / 3:
        return faults  # the channel moves too fast for runs to mean anything
    margin_s = _SEAM_SLACK / rate_hz + abs(location.dispersion_s2) * 2 * np.pi * template.edge_hz
    first_s, stop_s = chain[0].first.time_s, chain[-1].stop.time_s
    scope_hz = capture.sample_rate_hz
    is_whole = stop_s > capture.length / scope_hz - margin_s
    first = int((first_s + margin_s) * scope_hz) if first_s > margin_s else 0
    stop = capture.length if is_whole else int((stop_s - margin_s) * scope_hz)
    # Each burst is sought anyway, so only another part must be left out.
    return replace(
        faults,
        first=0 if template.is_bursty and chain[0] is runs[0] else first,
        stop=capture.length if template.is_bursty and chain[-1] is runs[-1] else stop,
        followed=(first, stop),
        pauses=_evened(pauses, follow.REACH / rate_hz, (template.period - follow.BLOCK) / rate_hz),
        has_other_part=len(chains) > 1,
    )


def _chains(
    runs: list[Run], follower: Follower, template: Template, location: Location
) -> list[tuple[list[Run], list[Pause]]]:
    """The runs in groups that each keep one timing, with the pauses in each group."""

    def resumes(before: Run, after: Run) -> bool:
        """After a fade, or data so uniform that it matched elsewhere. Neither is left out."""
        gap = (after.first.time_s - before.stop.time_s) * template.rate_hz * location.ratio
        offset = template.offset(before.stop.place + gap, after.first.place, follow.REACH)
        return gap > follow.BLOCK / 4 and (template.is_bursty or offset is not None)

    def is_cut_short(before: Run, after: Run) -> bool:
        """Whether the AWG left out the last few samples of the period."""
        skipped = template.offset(before.stop.place, after.first.place, follow.BLOCK)
        return (skipped or 0) > 0 and abs(_to_seam(after.first, template)) <= follow.BLOCK

    chains: list[tuple[list[Run], list[Pause]]] = [([runs[0]], [])]
    for before, after in itertools.pairwise(runs):
        if pause := _pause(before, after, follower, template, location):
            chains[-1][1].append(pause)
        elif not is_cut_short(before, after):
            # What lies between is put down to chance only if it is shorter than what resumes.
            between = np.cumsum([0, *(_duration_s(each) for each, _ in chains[:0:-1])])
            recent = len(chains) - 1 - np.flatnonzero(between < after.duration_s)
            number = next((n for n in recent if resumes(chains[n][0][-1], after)), None)
            if number is None:
                chains.append(([], []))
            else:
                pauses = [each for _, own in chains[number:] for each in own]
                chains[number:] = [(chains[number][0], pauses)]
        chains[-1][0].append(after)
    return chains


def _evened(pauses: list[Pause], slack_s: float, soonest_s: float) -> tuple[Pause, ...]:
    """An AWG pads every period alike, and once.

    A pause that is a little off was timed on another ray. If it also comes too soon after or
    before another, it is no more than a change of ray.
    """
    if not pauses:
        return ()
    usual = sorted(pauses, key=lambda each: each.duration_s)[len(pauses) // 2]
    exact_s = np.array([x.start_s for x in pauses if x.duration_s == usual.duration_s])
    evened = []
    for pause in pauses:
        if not 0 < abs(pause.duration_s - usual.duration_s) < slack_s:
            evened.append(pause)
        elif np.abs(exact_s - pause.start_s).min() > soonest_s:
            evened.append(replace(usual, start_s=pause.start_s))
    return tuple(evened)


def _to_seam(instant: follow.Instant, template: Template) -> int:
    """In samples, how much later the nearest period starts."""
    return (template.period // 2 - instant.place) % template.period - template.period // 2


def _duration_s(runs: list[Run]) -> float:
    return sum(run.duration_s for run in runs)


def _pause(
    before: Run, after: Run, follower: Follower, template: Template, location: Location
) -> Pause | None:
    """The pause between two runs, if the second takes the waveform up where the first left it."""
    skipped = template.offset(before.stop.place, after.first.place, follow.EDGE)
    if skipped is None:
        return None
    rate_hz = template.rate_hz * location.ratio
    # An AWG pads at the end of its period, which is known more exactly than a run's end.
    to_seam = _to_seam(before.stop, template)
    starts_there, abut = abs(to_seam - skipped) <= _SEAM_SLACK, abs(skipped) <= _SEAM_SLACK
    to_seam *= abs(to_seam) <= (follow.EDGE if starts_there or abut else follow.BLOCK)
    if not (abut or to_seam):
        return None
    stop = follow.Instant(before.stop.time_s + to_seam / rate_hz, before.stop.place + to_seam)
    start = follow.Instant(after.first.time_s + (to_seam - skipped) / rate_hz, stop.place)
    delay, _ = follower.step(stop, start, 2 * follow.BLOCK)
    awg_hz = template.awg_rate_hz * location.ratio
    padding = round((start.time_s + delay / rate_hz - stop.time_s) * awg_hz)
    if padding < 1:
        return None
    start = follow.Instant(stop.time_s + padding / awg_hz, stop.place)
    _, turn_rad = follower.step(stop, start, follow.BLOCK // 4)
    turn_rad += 2 * np.pi * location.carrier_hz * padding / awg_hz
    return Pause(stop.time_s, padding / awg_hz, float(turn_rad * np.sign(location.carrier_hz)))
