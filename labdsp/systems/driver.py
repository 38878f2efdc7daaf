"""The one driver of all receivers: try, check, and if need be diagnose and try again."""

import functools
from collections.abc import Iterator
from dataclasses import replace

from labdsp._refusals import (
    DoubtError,
    NoSignalError,
    TooShortError,
    UnsteadyError,
    UnusableError,
    WrongPayloadError,
)
from labdsp.errors import DecodeError
from labdsp.frontend.diagnose import BenchFaults, diagnose_bench_faults
from labdsp.frontend.fibre import described_fibre
from labdsp.frontend.locate import RATIOS
from labdsp.frontend.pauses import without_pauses
from labdsp.frontend.power import lit_span
from labdsp.records import Capture
from labdsp.systems.fibre import back_propagated, on_fibre
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.merge import merge
from labdsp.systems.receiver import Receiver
from labdsp.systems.result import Result
from labdsp.systems.segments import SEGMENT_SAMPLES, Plan

NEXT_CIRCULATION = (
    "the signal changes abruptly within the record, as when it runs into the next circulation, so "
    "only the longest steady part was counted: check the trigger delay and the record's length"
)
_SEAMLESS = "give the period a length that the AWG plays seamlessly"
_NEAR_RATIOS = (0.95, 1.05)
_WORTH_A_WARNING = 0.002
"""The share of a record that may be left out at its ends without a word."""


def run_receiver(receiver: Receiver, capture: Capture, options: ReceiverOptions) -> Result:
    """Decode a record of any length. A good one is decoded once, and is not diagnosed.

    Raises:
        DecodeError: No figure can be trusted. Its `panels` draw what was found.
    """
    if capture.length <= SEGMENT_SAMPLES:  # one read is faster than several probes and a read
        capture = capture.cut()
    lit = lit_span(capture, receiver.sizes(None).probe)
    fibre = described_fibre(capture, options.fibre)
    plan = Plan(on_fibre(receiver, fibre), capture, options.skew_ps, (lit,), fibre=fibre)
    try:
        try:
            return _decoded(plan, capture)
        except UnusableError:
            raise
        except DecodeError as error:
            failure = error.with_traceback(None)  # its frames hold the first try's arrays
        return _second_try(plan, failure)
    except DecodeError as error:
        from labdsp.frontend.panels import record_panels  # slow to import

        error.panels = functools.partial(record_panels, capture, *lit)
        raise


def _second_try(plan: Plan, failure: DecodeError) -> Result:
    receiver, capture, faults = plan.receiver, plan.capture, None
    if capture.length >= plan.sizes.fewest and (template := receiver.template()):
        # A receiver that has found its training rules out all but a slightly wrong rate.
        ratios = _NEAR_RATIOS if isinstance(failure, WrongPayloadError) else RATIOS
        faults = diagnose_bench_faults(
            capture, receiver.lanes, plan.skew_ps, template, plan.spans[0], ratios
        )
    plans = list(_mended_plans(plan, faults)) if faults else []
    if faults:
        receiver.check_faults(faults)
    if isinstance(failure, DoubtError | UnsteadyError):
        plans.append(replace(plan, is_final=True))
    failures = []
    for each in plans:
        try:
            return _decoded(each, capture)
        except DecodeError as error:
            failures.append(error.with_traceback(None))
    failure = failures[0] if failures else failure
    if faults and faults.pauses and isinstance(failure, TooShortError):
        raise DecodeError(f"{_padding(faults)}, and one period is too short to decode: {_SEAMLESS}")
    if faults and type(failure) is NoSignalError:
        raise DecodeError(
            f"no synchronisation: {faults}, but the receiver could not lock on it. The record may "
            "be too short to hold the training, or too weak or distorted, or the transmit file may "
            "differ from it in part"
        )
    raise failure from None


def _mended_plans(plan: Plan, faults: BenchFaults) -> Iterator[Plan]:
    """The ways to read a record with these faults, the likeliest first."""
    plan = replace(plan, spans=((faults.first, faults.stop),), faults=faults, is_final=True)
    rate_hz, pauses = plan.capture.sample_rate_hz, faults.pauses
    must_skip = bool(pauses) and not plan.receiver.expects_gaps
    if must_skip and len(plan.receiver.lanes) == 1:
        stop = faults.stop - int(sum(each.duration_s for each in pauses) * rate_hz) - 1
        spliced = without_pauses(plan.capture, pauses)
        yield replace(plan, capture=spliced, spans=((faults.first, min(stop, spliced.length)),))
    firsts = (faults.first, *(round((x.start_s + x.duration_s) * rate_hz) for x in pauses))
    stops = (*(round(each.start_s * rate_hz) for each in pauses), faults.stop)
    runs = [(a, b) for a, b in zip(firsts, stops, strict=True) if b - a >= 2 * plan.sizes.fewest]
    if must_skip and sum(stop - first for first, stop in runs) > (faults.stop - faults.first) / 2:
        yield replace(plan, spans=tuple(runs))
    yield plan
    if faults.followed and faults.followed != plan.spans[0]:  # the light may cut a burst's training
        yield replace(plan, spans=(faults.followed,))
    if pauses and not must_skip:  # a frame that the record cuts may straddle a pause
        yield replace(
            plan, spans=(max(zip(firsts, stops, strict=True), key=lambda x: x[1] - x[0]),)
        )
    if not faults.is_paired and len(plan.receiver.lanes) == 4:
        yield replace(plan, faults=replace(faults, wiring=faults.wiring.inverting(slice(3, 4))))


def _decoded(plan: Plan, capture: Capture) -> Result:
    """The result of one plan for `capture`, with what was done to the record among its warnings."""
    length, fewest = plan.spans[-1][1] - plan.spans[0][0], plan.sizes.fewest
    if length < fewest:
        what = "it has" if length == capture.length else "its lit and steady part has"
        raise TooShortError(
            f"the record is too short: {what} {length} samples a lane, and this signal "
            f"needs {fewest} at {capture.sample_rate_hz / 1e9:g} GS/s"
        )
    result = back_propagated(plan, merge(plan, capture.length), capture.length)
    return replace(
        result, warnings=tuple(dict.fromkeys((*_warnings(plan, capture.length), *result.warnings)))
    )


def _warnings(plan: Plan, length: int) -> Iterator[str]:
    faults = plan.faults
    if faults:
        yield from faults.wiring.warnings(plan.receiver.lanes)
    first, stop = (faults.first, faults.stop) if faults else plan.spans[0]
    dark = 1 - (stop - first) / length
    if faults and faults.has_other_part:
        yield NEXT_CIRCULATION
    elif dark > _WORTH_A_WARNING and not plan.receiver.expects_gaps:
        yield (
            f"the record's start or end is dark ({dark:.1%} of it), and was left out: check the "
            "trigger delay and the record's length"
        )
    if faults and faults.pauses and not plan.receiver.expects_gaps:
        is_skipped = len(plan.spans) > 1 or plan.capture.length < length
        outcome = "and the pauses were left out" if is_skipped else "which may lower every figure"
        yield f"{_padding(faults)}, {outcome}: {_SEAMLESS}"


def _padding(faults: BenchFaults) -> str:
    return (
        f"the waveform pauses between its periods (for {faults.pauses[0].duration_s * 1e9:.3g} "
        "ns), as when the AWG adds padding"
    )
