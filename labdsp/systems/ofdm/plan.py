"""How a record is to be read. A good one needs no plan; after a failure we look further."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes, select_lanes
from labdsp.records import Capture
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.ofdm import gating
from labdsp.systems.ofdm.awg_rate import check_awg_rate
from labdsp.systems.ofdm.chain import Synchronised, lock_on
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync import tuning
from labdsp.systems.ofdm.sync.acquire import NoFrameError
from labdsp.systems.ofdm.sync.delays import PREFIX_SHARE
from labdsp.systems.ofdm.wiring import REACH_S, NamedFaultError, Wiring, survey

NEXT_CIRCULATION = (
    "the signal changes abruptly within the record, as when it runs into the next circulation, so "
    "only the longest steady part was counted: check the trigger delay and the record's length"
)
_FEWEST_FRAMES = 2.2
_EXCERPT_FRAMES = 2.4
_PLACES = (0.9, 0.1)
"""Where in the record the training is sought, if the middle of its lit part has none."""
_RATE_SAMPLES = 1 << 18
_STRETCH_FRAMES = 32
_BLIND_SKEW_S = 38e-12


@dataclass(frozen=True, eq=False)
class Plan:
    """A record, and what is known of its faults.

    Attributes:
        capture: The record.
        names: The lanes that are wanted.
        frame: What was sent.
        options: What the operator said.
        first: The first sample that is used.
        stop: The sample after the last.
        wiring: What must be done to the lanes, if they have been surveyed.
        is_final: Whether we have looked further already, so that doubts no longer stop us.
        warnings: What was found.
    """

    capture: Capture
    names: tuple[str, ...]
    frame: Frame
    options: ReceiverOptions
    first: int
    stop: int
    wiring: Wiring | None = None
    is_final: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def carrier_hz(self) -> float | None:
        """The carrier offset, if it has been found."""
        return self.wiring.carrier_hz if self.wiring else None

    @property
    def fewest(self) -> int:
        """The fewest samples that can be decoded."""
        frame = self.frame
        if frame.may_burst:
            return self.samples((frame.training_places[-1] + 2) * frame.symbol_s)
        return self.samples(_FEWEST_FRAMES * frame.duration_s + 4 * frame.symbol_s)

    def samples(self, duration_s: float) -> int:
        """How many samples last this long."""
        return int(duration_s * self.capture.sample_rate_hz)

    def lanes(self, first: int, stop: int) -> RawLanes:
        """The lanes between two samples, put right as far as is known."""
        lanes = select_lanes(self.capture.cut(first, stop), self.names, self.options.skew_ps)
        return self.wiring.mend(lanes) if self.wiring else lanes

    def check_plain(self, record: Synchronised, lanes: RawLanes) -> None:
        """Raise `DecodeError` where the quick estimates are at the ends of their ranges."""
        frame, delays = self.frame, record.acquisition.delays
        longest_s = max(abs(record.lane_delay_s), abs(record.lock.xy_delay_s))
        skew_s = (
            record.errors.skew_s - np.diff(np.resize(lanes.delay_s, 4))[::2][: len(lanes.gains)]
        )
        if not self.is_final and (
            record.lock.slip_s
            or longest_s > PREFIX_SHARE * frame.cyclic_prefix / frame.sample_rate_hz
            or (frame.polarizations == 2 and delays.arms_s is None and not delays.unmixed)
            or np.abs(skew_s).max() > _BLIND_SKEW_S
        ):
            raise DecodeError("the record's timing or skew needs a closer look")


def first_plan(
    capture: Capture, names: tuple[str, ...], frame: Frame, options: ReceiverOptions
) -> Plan:
    """Take the lanes as they are named, wherever they are lit."""
    tuning.check_rate(capture.sample_rate_hz, frame)
    return Plan(capture, names, frame, options, *gating.lit_span(capture, frame))


def look_further(plan: Plan, failure: DecodeError) -> Plan:
    """Survey the lanes and the whole record's frames, after `plan` has failed.

    Raises:
        DecodeError: A fault that can only be named, or `failure` if no training is to be found.
    """
    if plan.capture.length < plan.fewest:
        raise failure
    plan, length_km = replace(plan, is_final=True), plan.options.length_km
    surveyed = None
    size = plan.samples(_EXCERPT_FRAMES * plan.frame.duration_s + 2 * REACH_S)
    for look, first in enumerate(_places(plan, size)):
        try:
            if not look:
                early = max(plan.first, first - _RATE_SAMPLES // 2)
                check_awg_rate(plan.lanes(early, early + max(size, _RATE_SAMPLES)), plan.frame)
            lanes = plan.lanes(first, first + size)
            if wiring := survey(lanes, plan.frame, length_km):
                surveyed = replace(plan, wiring=wiring, warnings=wiring.warnings())
                return _steadied(surveyed, wiring.mend(lanes))
        except NamedFaultError as fault:
            raise fault from None
        except DecodeError:
            continue  # this excerpt is dark, or holds two circulations
    if isinstance(failure, NoFrameError) and not surveyed:
        raise failure
    return surveyed or plan


def _places(plan: Plan, size: int) -> list[int]:
    """Where excerpts start. A burst is sought where the record is loudest."""
    length = plan.capture.length
    room = max(0, length - size)
    places = [int(share * room) for share in _PLACES if room > size / 2]
    if plan.frame.may_burst and room > 2 * size:
        step, samples = max(size // 4, room // 4096), plan.capture.samples
        starts = range(0, length - step, step)
        power = [samples[:, n : n + step : 7].var(axis=1, dtype=np.float32).sum() for n in starts]
        places = [int(np.clip(starts[int(np.argmax(power))] - size // 2, 0, room))]
    return [max(plan.first, (plan.first + plan.stop - size) // 2), *places]


def _steadied(plan: Plan, excerpt: RawLanes) -> Plan:
    """The plan for the longest steady part of the record."""
    frame, length_km, rate_hz = plan.frame, plan.options.length_km, plan.capture.sample_rate_hz
    lanes, _, errors, found = lock_on(excerpt, frame, length_km, plan.carrier_hz)
    assert plan.wiring is not None
    plan = replace(plan, wiring=replace(plan.wiring, late_y_s=lanes.found_delay_s))

    length = plan.capture.length

    def stretches() -> Iterator[list[gating.Sighting]]:
        step = max(plan.samples(_STRETCH_FRAMES * frame.duration_s), _RATE_SAMPLES)
        for start in range(0, length, step):
            first = max(0, min(start - step // 8, length - step))
            if not np.ptp(plan.capture.samples[:, first : start + step : 7], axis=1).all():
                continue
            part = plan.lanes(first, start + step)
            spectra = tuning.transform(part, frame, length_km, plan.carrier_hz)
            spectra = spectra.conjugated() if found.inverted else spectra
            field = tuning.tune(spectra, frame, found.lock, errors)
            yield gating.sightings(field, frame, found.lock, first / rate_hz)

    part = gating.steady_part(gating.join(stretches(), frame), frame)
    first, stop = np.clip(np.array([part.first_s, part.stop_s]) * rate_hz, 0, length)
    if plan.first < (first + stop) / 2 < plan.stop:  # otherwise what looked dark was only weaker
        first, stop = max(first, plan.first), min(stop, plan.stop)
    return replace(
        plan,
        frame=replace(frame, has_gaps=True) if part.has_gaps and not frame.cells else frame,
        first=int(first),
        stop=int(stop),
        warnings=(*plan.warnings, *[NEXT_CIRCULATION] * part.has_rival),
    )
